"""Checks that a pair is admissible, from its values alone and whatever made it.

Each condition says that a sum of products Σ Xᵢ(x) Zᵢ(z) vanishes on some entries of a table. Fluxes
are checked as polynomials in Cartesian components, with normals taken from the coordinates, so the
check shares neither signs nor numberings of unknowns with the engines.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import Array, chunks, compress
from pgd_fenicsx.certificate.oscillation import load_error_mass
from pgd_fenicsx.certificate.pair import DiscreteLoad, Pair
from pgd_fenicsx.data.problem import BOUNDARY, Kind
from pgd_fenicsx.data.projection import Projection
from pgd_fenicsx.data.tables import Factors
from pgd_fenicsx.errors import PrecisionError
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.loads import temperature_values
from pgd_fenicsx.forms.sweep import Products
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.mesh.simplices import (
    FACETS,
    Simplices,
    derivatives,
    polynomials,
    quadrature,
    reference_vertices,
)
from pgd_fenicsx.mesh.topology import cell_entities, facet_layout
from pgd_fenicsx.parallel import largest, together
from pgd_fenicsx.tensor.lowrank import LowRank

# The defect that rounding explains, relative to the size of the terms that should cancel.
EXACT = 1e-12


def require_admissible(d: Discretisation, pair: Pair) -> None:
    """Raise a PrecisionError unless every condition holds to within rounding."""
    u, balance = pair.temperature, _Balance(d, pair)
    peak = float(np.max(_peaks(d, u.in_plane) @ np.abs(u.thickness)))
    flows = EXACT * balance.gross_flow()
    if d.medium.floating_bodies(d.meshes).any():
        # Such a body's projected load balances only to within its error, which the bound includes.
        flows += load_error_mass(d, pair.load)
    for condition, holds in (
        ("The temperature jumps", _temperature_jump(d, u) <= EXACT * peak),
        ("The temperature misses the Dirichlet values", meets_dirichlet(d, pair.load, u, peak)),
        ("The flux does not balance the source", balance.in_volume() <= flows),
        ("The flux does not balance on a horizontal face", balance.on_faces() <= flows),
        ("The flux does not balance on a vertical face", balance.on_facets() <= flows),
    ):
        if not holds:
            raise PrecisionError(f"{condition}, by more than rounding explains.")


@dataclass(frozen=True)
class _Terms:
    """Σᵢ linear(functions[i]) ⊗ thickness[i], whose thickness factors are lists of values."""

    functions: Array
    thickness: Array
    linear: Callable[[Array], Array] = np.asarray


def _combinations(terms: Sequence[_Terms], entries: Array) -> Iterator[list[Array]]:
    """The in-plane factors of each term, a few at a time, for orthonormal thickness factors.

    The sum vanishes on these entries of the thickness if, and only if, their sums all do.
    """
    mixing = compress(np.concatenate([term.thickness[:, entries] for term in terms]))[0]
    parts = np.split(mixing, np.cumsum([len(term.thickness) for term in terms])[:-1])
    for rows in chunks(mixing.shape[1], 4):
        yield [
            term.linear(np.tensordot(part[:, rows], term.functions, (0, 0)))
            for term, part in zip(terms, parts, strict=True)
        ]


def _alike(table: Array, columns: Array) -> Iterator[tuple[Array, Array]]:
    """Each distinct column of a table but the empty one, and which of `columns` are like it."""
    for column in {column.tobytes(): column for column in table.T if column.any()}.values():
        yield column, (column == table.T).all(axis=1)[columns]


def _defect(
    d: Discretisation, terms: Sequence[_Terms], where: Array, on: Simplices, columns: Array
) -> float:
    """The largest value of a sum on the entries of a table; `columns` has each z value's column."""
    worst = [0.0]
    for labels, entries in _alike(where, columns) if terms else ():
        for parts in _combinations(terms, entries):
            worst.append(np.abs(sum(parts) * labels[on.labels]).max(initial=0))
    return largest(d.comm, np.nan_to_num(worst, nan=np.inf))


def _peaks(d: Discretisation, functions: Array) -> Array:
    return np.array([largest(d.comm, function) for function in functions])


def _temperature_jump(d: Discretisation, u: LowRank) -> float:
    """The largest jump of u: between the ranks' copies of an unknown, or at a perfect contact."""
    copies = np.array([largest(d.comm, d.r.layout.share(r) - r) for r in u.in_plane])
    perfect = d.meshes.bodies(Zone.INTERFACES) >= 0
    perfect &= d.medium.kinds[Zone.INTERFACES] == Kind.NEUMANN
    below, above = d.s.face_dofs[1:-1].reshape(-1, 2).T
    jumps = _Terms(
        u.in_plane, u.thickness[:, above] - u.thickness[:, below], lambda r: r[:, d.r.dofs.T]
    )
    between = _defect(d, [jumps], perfect, d.meshes.cells, np.arange(len(below)))
    return max(float(np.max(copies @ np.abs(u.thickness))), between)


def meets_dirichlet(d: Discretisation, load: DiscreteLoad, u: LowRank, peak: float = 0.0) -> bool:
    """Whether u has the Dirichlet values, to the rounding of theirs and of values up to `peak`."""
    defect = 0.0
    for zone in BOUNDARY:
        (plane, line), (r, s) = d.meshes.factors(zone), temperature_values(d, zone)
        if (fixed := d.medium.kinds[zone] == Kind.DIRICHLET).any():
            x_points, z_points = (quadrature(on.dim, d.rule)[0] for on in (plane, line))
            thickness = s.sample(u.thickness)[0].reshape(len(u), len(z_points) * len(line))
            terms = [_Terms(u.in_plane, thickness, lambda f, r=r: r.sample(f)[0])]  # type: ignore[misc]
            terms += [
                _Terms(x.at(x_points)[None], -z.at(z_points).reshape(1, -1))
                for x, z in load.fixed[zone]
            ]
            columns = np.tile(line.labels, len(z_points))
            defect = max(defect, _defect(d, terms, fixed, plane, columns) / np.sqrt(len(columns)))
    return resolves_dirichlet(d, load) and _is_rounding(d, load, defect - EXACT * peak)


def resolves_dirichlet(d: Discretisation, load: DiscreteLoad) -> bool:
    """Whether the Dirichlet values are polynomials of the temperature's degree on each cell."""
    rest = sum(
        _size(d, x, d.degree) * _size(d, z) + _size(d, x) * _size(d, z, d.degree)
        for products in load.fixed.values()
        for x, z in products
    )
    return _is_rounding(d, load, rest)


def _is_rounding(d: Discretisation, load: DiscreteLoad, defect: float) -> bool:
    """A formula may cancel on the boundary, so its size within the plate counts too."""
    products = [both for each in load.fixed.values() for both in each]
    scale = abs(load.stated.level) + sum(_size(d, x) * _size(d, z) for x, z in products)

    def inside(factors: Factors, on: Simplices) -> float:
        function, points = d.projector.evaluator(factors), on.points(quadrature(on.dim, 2)[0])
        with together(d.comm):
            values = function(on.cells, points)
        return largest(d.comm, values)

    return defect <= EXACT * scale or defect <= EXACT * scale + EXACT * sum(
        np.abs(table).max() * inside(x, d.meshes.cells) * inside(z, d.meshes.thickness_cells)
        for zone in BOUNDARY
        for (x, z), table in load.stated.fixed[zone].tables.items()
    )


def _size(d: Discretisation, function: Projection, beyond: int = -1) -> float:
    return largest(d.comm, function.beyond(beyond))


class _Balance:
    """The defects of q̂'s equilibrium, each as heat per prism or per face of one."""

    def __init__(self, d: Discretisation, pair: Pair) -> None:
        self._d, self._meshes, self._heat = d, d.meshes, pair.load.heat
        self._degree, self._cells, self._line = d.flux_degree - 1, d.meshes.cells, d.psi.cells
        self._along = [tensor for tensor in (pair.along, pair.flux_modes) if len(tensor)]
        self._across = [tensor for tensor in (pair.across, pair.flux_modes) if len(tensor)]
        self._z_points = quadrature(1, 2 * self._degree)[0]
        self._layers = np.tile(d.meshes.z_layers, len(self._z_points))

    def _rises(self, psi: Array) -> Array:
        """ψ′ times the cell's thickness, at points that determine it."""
        table = self._d.psi.basis(self._z_points, slope=True)
        return (table @ psi[:, self._d.psi.dofs.T]).reshape(len(psi), -1)

    def _vector(self, phi: Array) -> Array:
        return self._d.phi.vector.coefficients(phi, self._degree + 1)

    def _vertical(self, phi: Array) -> Array:
        """The in-plane factor of q̂_z, times the cell's size."""
        return self._d.phi.scalar.coefficients(phi, self._degree)[0] * self._cells.size

    def _divergence(self, phi: Array) -> Array:
        slopes = derivatives(self._cells.dim, self._degree + 1)[:, None, None] @ self._vector(phi)
        return np.einsum("acn,acrpn->rpn", self._cells.inverse * self._cells.size, slopes)

    def _data(self, products: Products, thickness: Callable[[Projection], Array]) -> list[_Terms]:
        return [
            _Terms((x.up_to(self._degree) * self._cells.size)[None], thickness(z).reshape(1, -1))
            for x, z in products
        ]

    def _through(self, z: Projection) -> Array:
        return z.at(self._z_points, self._degree) * self._line.size

    def gross_flow(self) -> float:
        """The most heat that would cross a face of a prism if nothing cancelled.

        A flux's unknowns are flows. A normal component loses digits on a stretched cell.
        """
        d, cells = self._d, self._cells
        stretch = np.repeat(cells.diameter**cells.dim / cells.size, d.phi.element.size)
        flow = sum(
            np.max([largest(d.comm, phi * stretch) for phi in q.in_plane] @ np.abs(q.thickness))
            for q in (*self._along, *self._across)
        )
        return float(flow)

    def in_volume(self) -> float:
        """div q̂ + source = 0 in the solid."""
        terms = self._data(self._heat[Zone.VOLUME], self._through)
        for tensors, linear in ((self._along, self._divergence), (self._across, self._vertical)):
            terms += [_Terms(q.in_plane, self._rises(q.thickness), linear) for q in tensors]
        return _defect(self._d, terms, self._meshes.regions.solid, self._cells, self._layers)

    def on_faces(self) -> float:
        """q̂·n = heat on Neumann faces, and where layers touch the two sides' defects cancel."""
        d, meshes = self._d, self._meshes
        outward = np.resize([-1.0, 1.0], len(meshes.ends))
        terms = self._data(self._heat[Zone.FACES], lambda z: -z.coefficients[0])
        terms += [
            _Terms(q.in_plane, q.thickness[:, d.psi.face_dofs] * outward, self._vertical)
            for q in self._across
        ]
        terms = [
            _Terms(t.functions, np.hstack([z := t.thickness, z[:, 1:-1:2] + z[:, 2::2]]), t.linear)
            for t in terms
        ]
        neumann = (meshes.bodies(Zone.FACES) >= 0) & (d.medium.kinds[Zone.FACES] == Kind.NEUMANN)
        where = np.hstack([neumann, meshes.bodies(Zone.INTERFACES) >= 0])
        return _defect(d, terms, where, self._cells, np.arange(where.shape[1]))

    def on_facets(self) -> float:
        """The flows out of the solid cells on a facet cancel, or are the Neumann data."""
        d, meshes, cells, boundary = self._d, self._meshes, self._cells, self._meshes.boundary
        points, _ = quadrature(cells.dim - 1, 2 * self._degree)
        points = points[np.argsort(points.sum(axis=1))]
        normals, backwards = _facet_geometry(cells)
        corners = reference_vertices(cells.dim)[FACETS[cells.dim]]
        table = [polynomials(self._degree + 1, c[0] + points @ (c[1:] - c[0])).T for c in corners]

        def outflow(phi: Array) -> Array:
            return np.einsum(
                "fcn,crfqn->rqnf", normals, np.array(table) @ self._vector(phi)[:, :, None]
            )

        def placed(values: Array) -> Array:
            flows = np.zeros((*values.shape[:2], *backwards.shape))
            flows[:, :, boundary.cells, boundary.facets] = values * boundary.size
            return flows

        terms = [_Terms(q.in_plane, self._rises(q.thickness), outflow) for q in self._along]
        terms += [
            _Terms(x.at(points, self._degree)[None], -self._through(z).reshape(1, -1), placed)
            for x, z in self._heat[Zone.SIDES]
        ]
        facets, layout = cell_entities(meshes.omega, cells.dim - 1), facet_layout(meshes.omega)

        def summed(values: Array) -> Array:
            sums = np.bincount(facets.ravel(), values.ravel(), layout.size)
            return layout.accumulate(sums.astype(float))

        worst, is_open = [0.0], d.medium.kinds[Zone.SIDES] != Kind.NEUMANN
        states = np.vstack([meshes.regions.solid, is_open])
        for state, entries in _alike(states, self._layers) if terms else ():
            solid, opened = np.split(state, [len(meshes.regions)])
            counted = solid[cells.labels, None] & ~np.append(opened, False)[meshes.facet_labels]
            for parts in _combinations(terms, entries):
                flows = np.asarray(sum(parts)) * counted
                flows = np.where(backwards, flows[:, ::-1], flows)
                worst += [np.abs(summed(each)).max(initial=0) for row in flows for each in row]
        return largest(d.comm, np.nan_to_num(worst, nan=np.inf))


def _facet_geometry(cells: Simplices) -> tuple[Array, Array]:
    """Outward normals as long as their facets, (facets, coordinates, cells), and directions.

    The second array, (cells, facets), says where a cell runs along a facet towards lower x, or at
    equal x towards lower y. The two cells of a facet then agree on the order of its points.
    """
    # The gradients of the barycentric coordinates, each of which vanishes on one facet.
    slopes = np.concatenate([-cells.inverse.sum(axis=0, keepdims=True), cells.inverse])
    opposite = [1, 0] if cells.dim == 1 else [0, 1, 2]
    ends = cells.vertices[:, FACETS[cells.dim]]
    step = ends[:, :, -1] - ends[:, :, 0]
    backwards = np.where(step[..., 0] != 0, step[..., 0], step[..., -1]) < 0
    return -cells.dim * cells.size * slopes[opposite], backwards
