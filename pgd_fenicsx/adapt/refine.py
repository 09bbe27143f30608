"""REFINE: halve marked cells, and hand their labels down."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from pgd_fenicsx import compat
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.model.meshes import Meshes, cell_entities, cell_vertices, follow_cells, subdivided
from pgd_fenicsx.model.simplices import FACETS, Simplices


def refine(meshes: Meshes, in_plane: Array, thickness: Array) -> Meshes:
    """Halve each cell of ω and of I as many times as asked. ω is rebalanced, never gathered."""
    levels = in_plane.astype(np.int8)
    while meshes.comm.allreduce(bool(levels.any()), MPI.LOR):
        meshes, levels = _refine_plane(meshes, levels)
    z, parents = subdivided(meshes.z, 2 ** thickness.astype(int))
    return replace(meshes, z=z, z_layers=meshes.z_layers[parents])


def _refine_plane(meshes: Meshes, levels: Array) -> tuple[Meshes, Array]:
    edges = np.unique(cell_entities(meshes.omega, 1)[levels > 0]).astype(np.int32)
    omega, parents = compat.refine(meshes.omega, edges)
    columns = (meshes.cells.vertices, meshes.cell_labels, meshes.facet_labels, levels)
    origins = (cells for _, cells in meshes.ancestors)
    vertices, labels, facet_labels, levels, *origin = follow_cells(
        omega, *(column[parents] for column in (*columns, *origins))
    )
    child = replace(
        meshes,
        omega=omega,
        cell_labels=labels,
        facet_labels=_inherited(
            Simplices(vertices, labels, labels), facet_labels, cell_vertices(omega)
        ),
        ancestors=tuple(zip((mesh for mesh, _ in meshes.ancestors), origin, strict=True)),
    )
    return child, np.maximum(levels - 1, 0)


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
