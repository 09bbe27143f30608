"""Makes dolfinx meshes, and reads their cells and entities as arrays."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from pgd_fenicsx import compat
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.mesh.simplices import CELL_TYPES
from pgd_fenicsx.parallel import Layout, fetch


def affine_domain(dim: int) -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("Lagrange", CELL_TYPES[dim], 1, shape=(dim,)))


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


def facet_layout(mesh: Mesh, block: int = 1) -> Layout:
    mesh.topology.create_entities(mesh.topology.dim - 1)
    return Layout(mesh.comm, mesh.topology.index_map(mesh.topology.dim - 1), block)


def follow_cells(mesh: Mesh, *columns: Array) -> list[Array]:
    """Move rows that were given with the cells of a new mesh to where those cells are now."""
    original = np.asarray(mesh.topology.original_cell_index)[: owned_cells(mesh)]
    return fetch(mesh.comm, original, *columns)


def simplex_mesh(comm: MPI.Comm, cells: Array, x: Array) -> Mesh:
    """A balanced mesh from this rank's share of the cells and nodes. Vertex order is kept."""
    cells, x = np.ascontiguousarray(cells, np.int64), np.ascontiguousarray(x, np.float64)
    return compat.create_mesh(comm, cells, x, affine_domain(x.shape[1]))
