"""Every difference between dolfinx 0.9 and 0.11."""

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import GhostMode, Mesh

from pgd_fenicsx.arrays import Array

_OLD = dolfinx.__version__.startswith("0.9")


def geometry_dofmap(mesh: Mesh) -> Array:
    """The geometry nodes of each cell."""
    return mesh.geometry.dofmap if _OLD else mesh.geometry.dofmaps[0]


def geometry_degree(mesh: Mesh) -> int:
    """The polynomial degree of the cells' shape."""
    return (mesh.geometry.cmap if _OLD else mesh.geometry.cmaps[0]).degree


def _partitioner(comm: MPI.Comm) -> object:
    if comm.size == 1:
        return None
    if _OLD:
        return dolfinx.mesh.create_cell_partitioner(GhostMode.none)
    return dolfinx.mesh.create_cell_partitioner(GhostMode.none, 2)


def create_mesh(comm: MPI.Comm, cells: Array, x: Array, domain: ufl.Mesh) -> Mesh:
    """A balanced mesh from this rank's share of the cells and of the nodes."""
    return dolfinx.mesh.create_mesh(comm, cells, x=x, e=domain, partitioner=_partitioner(comm))


def refine(mesh: Mesh, edges: Array) -> tuple[Mesh, Array]:
    """The refined, rebalanced mesh, and each new cell's parent before it was renumbered."""
    child, parents, _ = dolfinx.mesh.refine(
        mesh,
        edges,
        partitioner=_partitioner(mesh.comm),
        option=dolfinx.mesh.RefinementOption.parent_cell,
    )
    return child, np.asarray(parents)


def interpolation_points(space: dolfinx.fem.FunctionSpace) -> Array:
    """The reference points at which a space's element interpolates."""
    points = space.element.interpolation_points
    return points() if _OLD else points


# Ranks compile on their own, and all but one wait for the cache.
JIT_OPTIONS = {"timeout": 120}
