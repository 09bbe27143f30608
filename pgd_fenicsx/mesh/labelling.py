"""Gives each cell and boundary facet a label, which stands for its names and its piece of ω."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh
from scipy.sparse.csgraph import connected_components

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.intake import Intake
from pgd_fenicsx.mesh.meshes import Labels, Name
from pgd_fenicsx.mesh.topology import cell_entities, facet_layout
from pgd_fenicsx.parallel import anywhere

# Names, each with the mask of the cells or facets that it covers.
Masks = Iterable[tuple[Name, Array]]


class Labelling(NamedTuple):
    """The fields of Meshes that have these names."""

    cell_labels: Array
    facet_labels: Array
    regions: Labels
    sides: Labels
    partly_inside: frozenset[Name]


def on_boundary(mesh: Mesh) -> Array:
    """Which facets of each owned cell belong to no other cell."""
    facets, layout = cell_entities(mesh, mesh.topology.dim - 1), facet_layout(mesh)
    cells = layout.accumulate(1.0 * np.bincount(facets.ravel(), minlength=layout.size))
    if anywhere(layout.comm, (cells > 2).any()):
        raise ProblemError("More than two cells of the mesh share a facet. Remove repeated cells.")
    return cells[facets] == 1


def label_mesh(intake: Intake, regions: Masks, sides: Masks) -> Labelling:
    """Label the plate's copy of a mesh, from masks of the user's cells and of their facets."""
    mesh, comm = intake.plane.mesh, intake.plane.comm
    facets, layout = cell_entities(mesh, intake.plane.dim - 1), facet_layout(mesh)
    pieces = connected_pieces(comm, facets, layout.size, layout.accumulate)
    masks = ((name, mask[intake.cells]) for name, mask in regions)
    cell_labels, region_labels = _classify(comm, pieces, masks)

    cells, local = np.nonzero(on_boundary(mesh))
    partly_inside = set()

    def outer_parts() -> Iterator[tuple[Name, Array]]:
        for name, mask in sides:
            outer = mask[intake.cells[cells], intake.facets[cells, local]]
            if anywhere(comm, np.count_nonzero(mask) > np.count_nonzero(outer)):
                partly_inside.add(name)
            yield name, outer

    facet_labels = np.full(facets.shape, -1, dtype=np.int32)
    facet_labels[cells, local], side_labels = _classify(comm, pieces[cells], outer_parts())
    return Labelling(
        cell_labels, facet_labels, region_labels, side_labels, frozenset(partly_inside)
    )


def connected_pieces(comm: MPI.Comm, facets: Array, size: int, accumulate: Callable) -> Array:
    """Number the connected pieces of ω; cells are connected through facets."""
    count, width = facets.shape
    links = (np.repeat(facets[:, 0], width - 1), facets[:, 1:].ravel())
    graph = sp.coo_array((np.ones(count * (width - 1), dtype=bool), links), shape=(size, size))
    of_facet = connected_components(graph, directed=False)[1] if size else np.zeros(0, dtype=int)
    found, local = np.unique(of_facet[facets[:, 0]], return_inverse=True)
    counts = comm.allgather(len(found))
    local += sum(counts[: comm.rank])
    # A facet has two cells at most, so the sum of their numbers tells each the other's.
    mine = np.zeros(size)
    mine[facets] = local[:, None] + 1
    other = accumulate(mine) - mine
    shared = (mine > 0) & (other > 0)
    pairs = np.unique(np.stack([mine[shared], other[shared]], axis=1), axis=0).astype(int) - 1
    first, second = np.concatenate(comm.allgather(pairs)).T
    graph = sp.coo_array((np.ones(len(first)), (first, second)), shape=(sum(counts),) * 2)
    return connected_components(graph, directed=False)[1][local]


def _classify(comm: MPI.Comm, pieces: Array, masks: Masks) -> tuple[Array, Labels]:
    """Give one label to the entities that lie in the same piece and carry the same names.

    Names that cover nothing are dropped.
    """
    found, labels = np.unique(pieces, return_inverse=True)
    table, names = found[:, None].astype(np.int64), []
    for name, mask in masks:
        if not anywhere(comm, mask.any()):
            continue
        split = 2 * labels + mask
        present = np.bincount(split, minlength=2 * len(table)) > 0
        kept = np.flatnonzero(present)
        labels, table = (
            (np.cumsum(present) - 1)[split],
            np.column_stack([table[kept // 2], kept % 2]),
        )
        names.append(name)
    tables = comm.allgather(table)
    rows, inverse = np.unique(np.concatenate(tables), axis=0, return_inverse=True)
    start = sum(len(other) for other in tables[: comm.rank])
    meaning = Labels(dict(zip(names, rows[:, 1:].T > 0, strict=True)), rows[:, 0])
    return inverse.ravel()[start + labels].astype(np.int32), meaning
