"""Bounds on what the part of the load that the flux does not balance adds to the error.

That part has zero mean on each cell of one mesh or the other, but for the proven error of the
load's projection. So it acts on v less its mean there, which Poincaré's inequality on convex cells
bounds by diameter / π times the gradient. docs/method.md derives each term.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.constants import Resistances
from pgd_fenicsx.certificate.pair import DiscreteLoad, data_degree
from pgd_fenicsx.data.projection import Projection
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.shares import Shares
from pgd_fenicsx.forms.sweep import Products
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.parallel import largest, total
from pgd_fenicsx.tensor.lowrank import LowRank


def oscillation(d: Discretisation, load: DiscreteLoad) -> Iterator[Shares]:
    """The squares, cell by cell, of terms whose sum bounds the unbalanced load's dual norm."""
    terms, degree = _Terms(d), d.flux_degree - 1
    bounds = {Zone.VOLUME: terms.source, Zone.FACES: terms.face, Zone.SIDES: terms.side}
    for zone, products in load.heat.items():
        for x, z in products:
            if _exceeds(d, x, z, degree):
                yield from bounds[zone](x, z, degree)
    for component, products in enumerate(load.flux):
        for x, z in products:
            if _exceeds(d, x, z, data_degree(d)):
                yield from terms.flux(x, z, x.remainder, z.remainder, component)
    if mass := load_error_mass(d, load):
        shares = _error_shares(d, load.heat)
        yield terms.projection_error(mass, shares)


def _exceeds(d: Discretisation, x: Projection, z: Projection, degree: int) -> bool:
    return bool(largest(d.comm, x.beyond(degree)) or z.beyond(degree).any())


def _error_shares(d: Discretisation, data: Mapping[Zone, Products]) -> Shares:
    shares = Shares.zero(d.meshes)
    for zone, products in data.items():
        plane, line = d.meshes.factors(zone)
        for x, z in products:
            if largest(d.comm, x.error) or z.error.any():
                x_mass, z_mass = total(d.comm, x.beyond(-1) @ plane.size), z.beyond(-1) @ line.size
                np.add.at(shares.in_plane, plane.cells, x.error * plane.size * z_mass)
                np.add.at(shares.thickness, line.cells, z.error * line.size * x_mass)
    return shares


def error_mass(d: Discretisation, data: Mapping[Zone, Products]) -> float:
    """Σ size · rms(e) over prisms or faces, where e is the error of the data's projection."""
    return _error_shares(d, data).sum(d.meshes)


def load_error_mass(d: Discretisation, load: DiscreteLoad) -> float:
    """The same for a load. On a floating body, the sink that balances it is in error too."""
    mass = error_mass(d, load.heat)
    if (mass or load.stated.net_error) and d.medium.floating_bodies(d.meshes).any():
        return 2 * (mass + load.stated.net_error)
    return mass


def pairing_error(d: Discretisation, mass: float, u: LowRank) -> float:
    """|∫ e u| ≤ mass · max rms(u), and each basis function's rms is at most 1 anywhere."""
    if not mass:
        return 0.0
    peaks = np.array([largest(d.comm, r) for r in u.in_plane]) @ np.abs(u.thickness)
    return float(mass * d.r.element.size * (d.degree + 1) * np.max(peaks))


def flux_error(d: Discretisation, load: DiscreteLoad) -> float:
    """A bound on the dual norm of the error in the projection of a goal's `flux`."""
    terms = _Terms(d)
    return sum(
        float(np.sqrt(shares.sum(d.meshes)))
        for component, products in enumerate(load.flux)
        for x, z in products
        if largest(d.comm, x.error) or z.error.any()
        for shares in terms.flux(x, z, x.error, z.error, component)
    )


class _Terms:
    """The bounds for one product X(x) Z(z) of a load: first for δX Z, then for ΠX δZ."""

    def __init__(self, d: Discretisation) -> None:
        self._d, self._meshes, self._resistances = d, d.meshes, Resistances(d)
        self._cells, self._line = d.meshes.cells, d.meshes.thickness_cells

    def _in_plane(self, squares: Array) -> Shares:
        return Shares(squares, np.zeros(len(self._line)))

    def _thickness(self, squares: Array) -> Shares:
        return Shares(np.zeros(len(self._cells)), total(self._d.comm, squares))

    def _by_layer(self, rms: Array) -> Array:
        """∫ Z² over each layer."""
        return np.bincount(self._line.labels, rms**2 * self._line.size)

    def _by_cell(self, weights: Array, table: Array) -> Array:
        """A weighted sum of a table's rows, for each cell of I."""
        return (weights @ table)[self._line.labels]

    def source(self, x: Projection, z: Projection, degree: int) -> Iterator[Shares]:
        """‖δX‖ min((h_K/π) √(∫ α Z²), √R ∫ |Z|), and ‖δZ‖ (h_L/π) √(∫ β X²)."""
        cells, line, resistances = self._cells, self._line, self._resistances
        heated = self._by_layer(z.beyond(-1))
        factor = (cells.diameter / np.pi) ** 2 * (resistances.along @ heated)
        if mass := z.beyond(-1) @ line.size:
            factor = np.minimum(factor, mass**2 * resistances.column[:, heated > 0].max(axis=1))
        yield self._in_plane(x.beyond(degree) ** 2 * cells.size * factor)
        weight = self._by_cell(x.beyond(-1) ** 2 * cells.size, resistances.across)
        yield self._thickness((z.beyond(degree) * line.size / np.pi) ** 2 * line.size * weight)

    def face(self, x: Projection, z: Projection, degree: int) -> Iterator[Shares]:
        """‖δX‖ min((h_K/π) √(α/t) + √(β t/3), √R), for the best depth t within the layer."""
        cells, resistances, values = self._cells, self._resistances, z.beyond(-1)
        for face in np.flatnonzero(values):
            layer, factor = face // 2, np.zeros(len(cells))
            solid = resistances.across[:, layer] > 0
            spread = (resistances.along[:, layer] * (cells.diameter / np.pi) ** 2)[solid]
            across = resistances.across[solid, layer]
            depth = np.minimum(resistances.thickness[layer], np.sqrt(3 * spread / across))
            factor[solid] = (np.sqrt(spread / depth) + np.sqrt(across * depth / 3)) ** 2
            factor = np.minimum(factor, resistances.column[:, layer])
            yield self._in_plane((values[face] * x.beyond(degree)) ** 2 * cells.size * factor)

    def side(self, x: Projection, z: Projection, degree: int) -> Iterator[Shares]:
        """By the trace inequality on a simplex, for v less its mean on K, and then on L."""
        facets, line, resistances = self._meshes.boundary, self._line, self._resistances
        along, across = resistances.along[facets.cells], resistances.across[facets.cells]
        h, reach = self._cells.diameter[facets.cells], 2 / self._cells.dim
        # Up to three facets of a cell draw on its energy.
        trace = self._meshes.dim * facets.size**2 / self._cells.size[facets.cells]
        squares = x.beyond(degree) ** 2 * trace * h**2 * (1 / np.pi**2 + reach / np.pi)
        squares *= along @ self._by_layer(z.beyond(-1))
        yield self._in_plane(np.bincount(facets.cells, squares, len(self._cells)).astype(float))
        weight, short = x.beyond(-1) ** 2 * trace, line.size / np.pi
        factor = short**2 * self._by_cell(weight, across)
        factor += short * reach * self._by_cell(weight * h, np.sqrt(along * across))
        yield self._thickness(z.beyond(degree) ** 2 * line.size * factor)

    def flux(
        self, x: Projection, z: Projection, x_rest: Array, z_rest: Array, component: int
    ) -> Iterator[Shares]:
        """Cauchy–Schwarz, for rests of these sizes in one component of a goal's `flux`."""
        cells, resistances = self._cells, self._resistances
        table = resistances.across if component == cells.dim else resistances.along
        yield self._in_plane(x_rest**2 * cells.size * (table @ self._by_layer(z.beyond(-1))))
        weight = self._by_cell(x.beyond(-1) ** 2 * cells.size, table)
        yield self._thickness(z_rest**2 * self._line.size * weight)

    def projection_error(self, mass: float, shares: Shares) -> Shares:
        """|∫ e v| ≤ mass · ρ ‖v‖, shared out as the mass is, or else evenly along z."""
        if not shares.sum(self._meshes):
            shares = Shares(shares.in_plane, self._line.size)
        return shares * ((mass * self._resistances.anywhere) ** 2 / shares.sum(self._meshes))
