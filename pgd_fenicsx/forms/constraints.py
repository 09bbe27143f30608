"""Normal continuity of the in-plane flux, and φ·n = 0 on Neumann sides."""

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.forms.spaces import Space
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.simplices import FACETS
from pgd_fenicsx.mesh.topology import cell_entities, facet_layout
from pgd_fenicsx.parallel import total
from pgd_fenicsx.tensor.hybrid import FacetConstraints


def flux_constraints(meshes: Meshes, space: Space, neumann: Array) -> FacetConstraints:
    """The moments of the outward flux through each facet must cancel between its cells.

    A facet's unknowns are moments against Legendre polynomials along it, with the normal turned
    from its direction. So their signs depend on the cell's orientation, and for odd moments on
    whether the cell runs along the facet from the lower to the higher global vertex.
    """
    mesh, dim = meshes.omega, meshes.dim - 1
    width = space.element.degree if dim == 2 else 1
    facets, layout = cell_entities(mesh, dim - 1), facet_layout(mesh, width)
    index = facets[:, :, None] * width + np.arange(width, dtype=np.int32)
    outward = np.array([-1.0, 1.0] if dim == 1 else [-1.0, 1.0, -1.0])
    sign = np.sign(meshes.cells.determinant)[:, None, None] * outward[:, None] * np.ones(width)
    if width > 1:
        vertices = cell_entities(mesh, 0)
        numbers = mesh.topology.index_map(0).local_to_global(vertices.ravel()).reshape(-1, 3)
        backwards = numbers[:, FACETS[2][:, 0]] > numbers[:, FACETS[2][:, 1]]
        sign[backwards, 1::2] *= -1
    closed = np.ones(facets.shape)
    closed[meshes.boundary.cells, meshes.boundary.facets] = neumann
    count = np.bincount(index.ravel(), np.repeat(closed, width), layout.size).astype(float)
    shape = (len(facets), (dim + 1) * width)
    return FacetConstraints(
        layout, index.reshape(shape), sign.reshape(shape), layout.accumulate(count)
    )


def pinned_constraints(meshes: Meshes, constraints: FacetConstraints, closed: Array) -> Array:
    """One mean flux on the boundary of each closed piece: conservation makes it redundant."""
    boundary, width = meshes.boundary, constraints.index.shape[1] // meshes.dim
    assert boundary.facets is not None
    candidates = constraints.layout.global_indices[
        constraints.index[boundary.cells, boundary.facets * width]
    ]
    first = np.full(len(closed), np.inf)
    np.minimum.at(first, meshes.sides.piece[boundary.labels], candidates)
    return np.isin(constraints.layout.global_indices, total(meshes.comm, first, MPI.MIN)[closed])
