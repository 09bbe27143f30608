"""Dirichlet values at the nodes of the temperature, and the refusal of those that none meets."""

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.admissibility import meets_dirichlet, resolves_dirichlet
from pgd_fenicsx.certificate.pair import DiscreteLoad
from pgd_fenicsx.data.projection import Projection
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.spaces import Space
from pgd_fenicsx.mesh.simplices import FACETS, reference_vertices
from pgd_fenicsx.tensor.lowrank import LowRank


def nodal_sums(space: Space, dofs: Array, values: Array) -> Array:
    """The sum of the values at each unknown, over all ranks, and how many there are."""
    sums = (np.bincount(dofs.ravel(), weights, space.size) for weights in (values.ravel(), None))
    return np.array([space.layout.accumulate(each.astype(float)) for each in sums])


def on_cells(space: Space, function: Projection, chosen: Array | slice = slice(None)) -> Array:
    """The `nodal_sums` of a function on some cells."""
    return nodal_sums(space, space.dofs[chosen].T, function.at(space.element.nodes)[:, chosen])


def on_facets(space: Space, function: Projection, chosen: Array) -> Array:
    """The `nodal_sums` of a function on some boundary facets."""
    dim, boundary = space.element.dim, space.boundary
    dofs, values = [], []
    for facet, local in enumerate(space.element.ufl.basix_element.entity_closure_dofs[dim - 1]):
        corners = reference_vertices(dim)[FACETS[dim][facet]]
        edges = corners[1:] - corners[0]
        along = (space.element.nodes[local] - corners[0]) @ edges.T / (edges**2).sum(axis=1)
        rows = chosen & (boundary.facets == facet)
        dofs.append(space.dofs[boundary.cells[rows]][:, local].T)
        values.append(function.at(along)[:, rows])
    return nodal_sums(space, np.hstack(dofs), np.hstack(values))


def require_dirichlet(
    d: Discretisation, load: DiscreteLoad, lifting: LowRank, *, adjoint: bool
) -> None:
    """Refuse Dirichlet values that their own interpolant misses."""
    if not any(load.fixed.values()) or meets_dirichlet(d, load, lifting):
        return
    if not resolves_dirichlet(d, load):
        raise ProblemError(
            f"The Dirichlet values are not polynomials of degree {d.degree} on each cell, so no "
            "approximation meets them and the bound would not hold. Interpolate them into a "
            f"Lagrange Function of degree {d.degree} or less, or raise Options.degree."
        )
    raise ProblemError(_ADJOINT_JUMPS if adjoint else _JUMPS)


_JUMPS = (
    "The Dirichlet values jump, within a face or side or where two meet. The solution then has "
    "infinite energy, and no bound exists. Make them continuous, or use Robin with a large h."
)
_ADJOINT_JUMPS = (
    "BoundaryFlux cannot be bounded on a Dirichlet part that touches another Dirichlet part: its "
    "adjoint has infinite energy. Ask for a whole connected Dirichlet boundary, or use Robin."
)
