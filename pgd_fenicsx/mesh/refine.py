"""REFINE: halve marked cells, and hand their labels down."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from pgd_fenicsx import compat
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.mesh.meshes import Meshes, subdivided
from pgd_fenicsx.mesh.simplices import FACETS, Simplices
from pgd_fenicsx.mesh.stretch import split_edges
from pgd_fenicsx.mesh.topology import cell_entities, cell_vertices, follow_cells


def refine(
    meshes: Meshes, in_plane: Array, thickness: Array, edges: Array | None = None
) -> tuple[Meshes, Array]:
    """Halve each cell of ω and of I as many times as asked. ω is rebalanced, never gathered.

    With `edges`, of shape (cells, 3), only those edges of ω are halved instead. Also returns, for
    each new cell of ω, the global index of the cell that it came from.
    """
    levels, parents = in_plane.astype(np.int8), meshes.cell_numbers
    if edges is not None:
        meshes, (parents,) = _child(meshes, *split_edges(meshes.omega, edges), parents)
    while edges is None and meshes.comm.allreduce(bool(levels.any()), MPI.LOR):
        marked = np.unique(cell_entities(meshes.omega, 1)[levels > 0]).astype(np.int32)
        meshes, (levels, parents) = _child(
            meshes, *compat.refine(meshes.omega, marked), levels, parents
        )
        levels = np.maximum(levels - 1, 0)
    z, coarse = subdivided(meshes.z, 2 ** thickness.astype(int))
    return replace(meshes, z=z, z_layers=meshes.z_layers[coarse]), parents


def _child(
    meshes: Meshes, omega: Mesh, parents: Array, *extra: Array
) -> tuple[Meshes, list[Array]]:
    """The meshes with a refined ω. Each new cell inherits its parent's row of each `extra` too."""
    ancestors, origins = zip(*meshes.ancestors, strict=True)
    columns = (meshes.cells.vertices, meshes.cell_labels, meshes.facet_labels, *origins, *extra)
    vertices, labels, facet_labels, *rest = follow_cells(omega, *(c[parents] for c in columns))
    facet_labels = _inherited(
        Simplices(vertices, labels, labels), facet_labels, cell_vertices(omega)
    )
    child = replace(
        meshes,
        omega=omega,
        cell_labels=labels,
        facet_labels=facet_labels,
        ancestors=tuple(zip(ancestors, rest, strict=False)),
    )
    return child, rest[len(ancestors) :]


def _inherited(parents: Simplices, labels: Array, vertices: Array) -> Array:
    """Give each child's facet the label of the parent's facet that it lies on."""
    inherited, dim = np.full_like(labels, -1), parents.dim
    rows = np.flatnonzero((labels >= 0).any(axis=1))
    reference = parents[rows].pull_back(vertices[rows].swapaxes(0, 1))
    # A child's vertices have barycentric coordinates 0, ½ or 1 in its parent.
    weights = np.concatenate([1 - reference.sum(axis=2, keepdims=True), reference], axis=2)
    for facet, corners in enumerate(FACETS[dim]):
        (opposite,) = set(range(dim + 1)) - set(corners)
        on = (weights[:, :, opposite] < 0.25)[FACETS[dim]].all(axis=1).T
        inherited[rows] = np.where(on, labels[rows, facet, None], inherited[rows])
    return inherited
