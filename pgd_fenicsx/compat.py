"""Every difference between the supported versions and builds of dolfinx."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import GhostMode, Mesh

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.installation import release

_RELEASE = release(dolfinx.__version__)


def geometry_dofmap(mesh: Mesh) -> Array:
    """The geometry nodes of each cell."""
    return mesh.geometry.dofmap if _RELEASE < (0, 11) else mesh.geometry.dofmaps[0]


def geometry_degree(mesh: Mesh) -> int:
    """The polynomial degree of the cells' shape."""
    return (mesh.geometry.cmap if _RELEASE < (0, 11) else mesh.geometry.cmaps[0]).degree


def geometry_variant(mesh: Mesh) -> int:
    """The basix.LagrangeVariant that places the nodes of the cells' shape."""
    return int((mesh.geometry.cmap if _RELEASE < (0, 11) else mesh.geometry.cmaps[0]).variant)


def partition_any_graph(comm: MPI.Comm, parts: int, graph: Any, ghosting: bool) -> Any:
    """The rank of each cell by the build's default partitioner, where that is safe to call.

    ParMETIS fails on a rank whose cells have no neighbours, and the other ranks wait for ever.
    The cells are then dealt out in their order.
    """
    count = graph.num_nodes
    counts = np.empty((comm.size, 2), dtype=np.int64)
    comm.Allgather(np.array([count, len(graph.array)], dtype=np.int64), counts)
    if counts.all():
        return dolfinx.graph.partitioner()(comm, parts, graph, ghosting)
    cells = counts[: comm.rank, 0].sum() + np.arange(count)
    return _destinations(cells * parts // max(int(counts[:, 0].sum()), 1))


def _destinations(ranks: Any) -> Any:
    """One rank for each cell, as a partitioner returns them."""
    offsets = np.arange(len(ranks) + 1, dtype=np.int32)
    result = dolfinx.graph.adjacencylist(ranks.astype(np.int32), offsets)
    return result if _RELEASE < (0, 10) else result._cpp_object


def partitioner(comm: MPI.Comm) -> object:
    """A cell partitioner, without ghost cells, that copes with any mesh on any number of ranks."""
    if comm.size == 1:
        return None
    scotch = getattr(dolfinx.graph, "partitioner_scotch", None)
    of_graph = scotch() if scotch else partition_any_graph
    if _RELEASE < (0, 11):
        return dolfinx.mesh.create_cell_partitioner(of_graph, GhostMode.none)
    return dolfinx.mesh.create_cell_partitioner(of_graph, GhostMode.none, 2)


def create_mesh(
    comm: MPI.Comm, cells: Array, x: Array, domain: ufl.Mesh, ranks: Array | None = None
) -> Mesh:
    """A mesh from this rank's share of the cells and nodes: balanced, or on the given ranks."""
    given = ranks is not None and comm.size > 1
    deal = (lambda *_: _destinations(ranks)) if given else partitioner(comm)
    return dolfinx.mesh.create_mesh(comm, cells, x=x, e=domain, partitioner=deal)


def interpolation_points(space: dolfinx.fem.FunctionSpace) -> Array:
    """The reference points at which a space's element interpolates."""
    points = space.element.interpolation_points
    return points() if _RELEASE < (0, 10) else points


# Ranks compile on their own, and all but one wait for the cache.
JIT_OPTIONS = {"timeout": 120}
