"""Makes dolfinx meshes, and reads their cells and entities as arrays."""

from functools import cache
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from pgd_fenicsx import compat
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.mesh.simplices import CELL_TYPES
from pgd_fenicsx.parallel import Layout, fetch, total


@cache
def _coordinate_element(dim: int) -> Any:
    return basix.ufl.element("Lagrange", CELL_TYPES[dim], 1, shape=(dim,))


def affine_domain(dim: int) -> ufl.Mesh:
    """A new UFL domain of straight intervals or triangles."""
    return ufl.Mesh(_coordinate_element(dim))


def owned_cells(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def cell_vertices(mesh: Mesh) -> Array:
    """The coordinates of the vertices of each owned cell."""
    return mesh.geometry.x[:, : mesh.topology.dim][
        compat.geometry_dofmap(mesh)[: owned_cells(mesh)]
    ]


def cell_entities(mesh: Mesh, dim: int) -> Array:
    """The local indices of the vertices, edges or facets of each owned cell."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    width = len(basix.topology(mesh.basix_cell())[dim])
    return topology.connectivity(topology.dim, dim).array.reshape(-1, width)[: owned_cells(mesh)]


def entity_layout(mesh: Mesh, dim: int, block: int = 1) -> Layout:
    """How the ranks share a vector with `block` entries for each vertex, edge or facet."""
    mesh.topology.create_entities(dim)
    return Layout(mesh.comm, mesh.topology.index_map(dim), block)


def facet_layout(mesh: Mesh, block: int = 1) -> Layout:
    return entity_layout(mesh, mesh.topology.dim - 1, block)


def original_cells(mesh: Mesh) -> Array:
    """The place of each owned cell among those that the mesh was made from, in rank order."""
    return np.asarray(mesh.topology.original_cell_index)[: owned_cells(mesh)]


def simplex_mesh(comm: MPI.Comm, cells: Array, x: Array, ranks: Array | None = None) -> Mesh:
    """A mesh from this rank's share of the cells and nodes. Vertex order is kept.

    Each cell goes to its entry of `ranks`. Without them, the mesh is balanced.
    """
    cells, x = np.ascontiguousarray(cells, np.int64), np.ascontiguousarray(x, np.float64)
    mesh = compat.create_mesh(comm, cells, x, affine_domain(x.shape[1]), ranks)
    if comm.size > 1:
        # If every cell arrives once and unchanged, every label that follows it keeps its measure.
        (nodes,) = fetch(comm, original_cells(mesh), cells)
        (expected,) = fetch(comm, nodes.ravel(), x)
        same = np.array_equal(expected, cell_vertices(mesh).reshape(expected.shape), equal_nan=True)
        if total(comm, [len(cells) - len(nodes), not same]).any():
            raise RuntimeError("dolfinx changed the cells of a mesh as it shared them out.")
    return mesh
