"""A temperature that meets the Dirichlet data exactly."""

from collections.abc import Mapping

import numpy as np

from pgd_fenicsx.arrays import Array, compress
from pgd_fenicsx.data.levelling import Levelled
from pgd_fenicsx.data.problem import BOUNDARY, Kind
from pgd_fenicsx.data.projection import Projection
from pgd_fenicsx.data.tables import Factors
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.forms.discretisation import Discretisation, height
from pgd_fenicsx.forms.fields import Products
from pgd_fenicsx.forms.spaces import Space
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.mesh.simplices import FACETS, Simplices, quadrature, reference_vertices
from pgd_fenicsx.parallel import largest, together
from pgd_fenicsx.tensor.lowrank import LowRank

# The mismatch, relative to the size of the data, that rounding explains.
_EXACT = 1e-12


def dirichlet_lifting(d: Discretisation, levelled: Levelled, adjoint: bool) -> LowRank:
    """Interpolate the sides' data, then add what each face still lacks, fading across the plate."""
    data = {
        zone: d.projector.products(levelled.load.fixed[zone], zone, d.degree) for zone in BOUNDARY
    }
    lifting, sides = LowRank.zero(d.r.size, d.s.size), d.facets(Kind.DIRICHLET)
    if not any(data.values()):
        return lifting
    for x, z in data[Zone.SIDES]:
        lifting += LowRank(_on_facets(d.r, x, sides)[None], _on_cells(d.s, z)[None])
    heights = height(d.s)
    for face in np.flatnonzero(d.medium.faces == Kind.DIRICHLET):
        lack = -lifting.thickness[:, heights == face][:, 0] @ lifting.in_plane
        for x, z in data[Zone.FACES]:
            lack += z.coefficients[0, face] * _on_cells(d.r, x)
        lifting += LowRank(lack[None], (heights if face else 1 - heights)[None])
    refusal = _refusal(d, data, lifting, abs(levelled.level), adjoint)
    # A formula may cancel on the boundary. What rounding leaves of it is then all that is there.
    if refusal and _refusal(d, data, lifting, abs(levelled.level) + _inside(d, levelled), adjoint):
        raise ProblemError(refusal)
    return lifting


def _average(space: Space, dofs: Array, values: Array) -> Array:
    sums, counts = (
        space.layout.accumulate(np.bincount(dofs.ravel(), weights, space.size).astype(float))
        for weights in (values.ravel(), None)
    )
    return sums / np.maximum(counts, 1)


def _on_cells(space: Space, function: Projection) -> Array:
    return _average(space, space.dofs.T, function.at(space.element.nodes))


def _on_facets(space: Space, function: Projection, chosen: Array) -> Array:
    dim, boundary = space.element.dim, space.boundary
    dofs, values = [], []
    for facet, local in enumerate(space.element.ufl.basix_element.entity_closure_dofs[dim - 1]):
        corners = reference_vertices(dim)[FACETS[dim][facet]]
        edges = corners[1:] - corners[0]
        along = (space.element.nodes[local] - corners[0]) @ edges.T / (edges**2).sum(axis=1)
        rows = chosen & (boundary.facets == facet)
        dofs.append(space.dofs[boundary.cells[rows]][:, local].T)
        values.append(function.at(along)[:, rows])
    return _average(space, np.hstack(dofs), np.hstack(values))


def _inside(d: Discretisation, levelled: Levelled) -> float:
    """Roughly, the largest value that the terms of the Dirichlet data take within the plate."""

    def size(factors: Factors, on: Simplices) -> float:
        function, points = d.projector.evaluator(factors), on.points(quadrature(on.dim, 2)[0])
        with together(d.comm):
            values = function(on.cells, points)
        return largest(d.comm, values)

    return sum(
        np.abs(table).max() * size(x, d.meshes.cells) * size(z, d.meshes.thickness_cells)
        for zone in BOUNDARY
        for (x, z), table in levelled.load.fixed[zone].tables.items()
    )


def _refusal(
    d: Discretisation, data: Mapping[Zone, Products], lifting: LowRank, scale: float, adjoint: bool
) -> str | None:
    """Why the lifting misses the data by more than the rounding of theirs and of `scale`."""

    def size(function: Projection, degree: int = -1) -> float:
        return largest(d.comm, function.beyond(degree))

    products = [pair for pairs in data.values() for pair in pairs]
    tolerance = _EXACT * (scale + sum(size(x) * size(z) for x, z in products))
    if any(
        size(x, d.degree) * size(z) + size(x) * size(z, d.degree) > tolerance for x, z in products
    ):
        return (
            f"The Dirichlet values are not polynomials of degree {d.degree} on each cell, so no "
            "approximation meets them and the bound would not hold. Interpolate them into a "
            f"Lagrange Function of degree {d.degree} or less, or raise Options.degree."
        )
    for zone, in_plane, thickness, rows, columns in (
        (Zone.FACES, d.r.scalar, d.s.trace(), slice(None), d.medium.faces == Kind.DIRICHLET),
        (Zone.SIDES, d.r.trace(), d.s.scalar, d.facets(Kind.DIRICHLET), slice(None)),
    ):
        x_points, z_points = (quadrature(on.dim, d.rule)[0] for on in d.meshes.factors(zone))
        xs = np.array(
            [*in_plane.sample(lifting.in_plane)[0], *(x.at(x_points) for x, _ in data[zone])]
        )
        zs = np.array(
            [*thickness.sample(lifting.thickness)[0], *(-z.at(z_points) for _, z in data[zone])]
        )
        zs = zs[..., columns].reshape(len(zs), -1)
        mismatch = np.tensordot(compress(zs)[0], xs[..., rows], (0, 0))
        if largest(d.comm, mismatch) > tolerance * np.sqrt(zs.shape[1]):
            return _ADJOINT_JUMPS if adjoint else _JUMPS
    return None


_JUMPS = (
    "The Dirichlet values jump, within a face or side or where two meet. The solution then has "
    "infinite energy, and no bound exists. Make them continuous, or use Robin with a large h."
)
_ADJOINT_JUMPS = (
    "BoundaryFlux cannot be bounded on a Dirichlet part that touches another Dirichlet part: its "
    "adjoint has infinite energy. Ask for a whole connected Dirichlet boundary, or use Robin."
)
