"""Finds the solid of a plate whose layers have footprints: its bodies and its walls."""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.labelling import connected_pieces
from pgd_fenicsx.mesh.meshes import Labels, Meshes, Name
from pgd_fenicsx.mesh.simplices import FACETS
from pgd_fenicsx.mesh.topology import cell_entities, facet_layout
from pgd_fenicsx.parallel import Layout, together


def with_footprints(meshes: Meshes, footprints: Sequence[tuple[Name, ...] | None]) -> Meshes:
    """The plate in which each layer exists only over its regions, or everywhere for None.

    Labels are split until each lies in one body in every layer, and walls get labels of sides.
    """
    if all(footprint is None for footprint in footprints):
        return meshes
    solid = np.column_stack(
        [_covered(meshes, *layer) for layer in zip(meshes.layer_names, footprints, strict=True)]
    )
    shapes, shape_of_layer = np.unique(solid, axis=1, return_inverse=True)
    facets, layout = cell_entities(meshes.omega, meshes.dim - 2), facet_layout(meshes.omega)
    islands = np.full((len(facets), shapes.shape[1]), -1)
    for index, shape in enumerate(shapes.T):
        inside = shape[meshes.cell_labels]
        islands[inside, index] = connected_pieces(
            meshes.comm, facets[inside], layout.size, layout.accumulate
        )
        layer = meshes.layer_names[shape_of_layer.ravel().tolist().index(index)]
        _refuse_pinch(meshes, inside, layer)
    cell_labels, rows = _distinct(meshes.comm, np.column_stack([meshes.cell_labels, islands]))
    before, old = rows[:, 0], meshes.regions
    regions = Labels(
        {name: covers[before] for name, covers in old.names.items()},
        old.piece[before],
        _bodies(rows[:, 1:][:, shape_of_layer.ravel()]),
    )
    return _with_walls(replace(meshes, cell_labels=cell_labels, regions=regions), facets, layout)


def _covered(meshes: Meshes, layer: str, footprint: tuple[Name, ...] | None) -> Array:
    """Which labels a layer covers."""
    known = meshes.regions.names
    if footprint is None:
        return np.ones(len(meshes.regions), dtype=bool)
    for name in footprint:
        if name not in known:
            listed = f"Its regions are {', '.join(map(repr, known))}" if known else "It has none"
            raise ProblemError(
                f"The footprint of layer {layer!r} is empty: the plate has no region {name!r}. "
                f"{listed}."
            )
    return np.any([known[name] for name in footprint], axis=0)


def _distinct(comm: MPI.Comm, rows: Array) -> tuple[Array, Array]:
    """A number for each row, which equal rows on all ranks share, and the row of each number."""
    own, local = np.unique(rows, axis=0, return_inverse=True)
    gathered = comm.allgather(own)
    every, numbers = np.unique(np.concatenate(gathered), axis=0, return_inverse=True)
    start = sum(map(len, gathered[: comm.rank]))
    return numbers.ravel()[start + local.ravel()].astype(np.int32), every


def _bodies(islands: Array) -> Array:
    """Join the islands of each layer, given by label and layer, where one lies on another."""
    solid = islands >= 0
    nodes = islands * islands.shape[1] + np.arange(islands.shape[1])
    touching = solid[:, :-1] & solid[:, 1:]
    links = nodes[:, :-1][touching], nodes[:, 1:][touching]
    graph = sp.coo_array((np.ones(len(links[0])), links), shape=(nodes.max() + 1,) * 2)
    body = np.full_like(islands, -1)
    components = connected_components(graph, directed=False)[1][nodes[solid]]
    body[solid] = np.unique(components, return_inverse=True)[1]
    return body


def _with_walls(meshes: Meshes, facets: Array, layout: Layout) -> Meshes:
    """Label every facet of a cell that is exposed in some layer."""
    regions, own = meshes.regions, np.broadcast_to(meshes.cell_labels[:, None], facets.shape)
    sums = np.bincount(facets.ravel(), own.ravel() + 1, layout.size).astype(float)
    # The neighbour's label; -1, which picks the appended row of voids, on the boundary of ω.
    other = layout.accumulate(sums)[facets].astype(int) - own - 2
    solid = np.vstack([regions.solid, np.zeros(len(meshes.layer_names), dtype=bool)])
    shapes, shape = np.unique(solid, axis=0, return_inverse=True)
    shape = shape.ravel()
    is_wall = (shapes[:, None] & ~shapes).any(axis=2)
    chosen = (other < 0) | is_wall[shape[own], shape[other]]
    keys = np.column_stack([meshes.facet_labels[chosen], own[chosen], shape[other[chosen]]])
    facet_labels = np.full_like(meshes.facet_labels, -1)
    facet_labels[chosen], rows = _distinct(meshes.comm, keys)
    before, label, beyond = rows.T
    sides = Labels(
        {name: covers[before] & (before >= 0) for name, covers in meshes.sides.names.items()},
        regions.piece[label],
        np.where(shapes[beyond], -1, regions.body[label]),
    )
    return replace(meshes, facet_labels=facet_labels, sides=sides)


def _refuse_pinch(meshes: Meshes, inside: Array, layer: str) -> None:
    """Refuse a footprint whose outline passes twice through a vertex.

    No heat crosses such a corner, but a continuous temperature would have one value there.
    """
    if meshes.dim == 2 or not meshes.comm.allreduce(bool((~inside).any()), MPI.LOR):
        return
    omega, layout = meshes.omega, facet_layout(meshes.omega)
    facets, vertices = cell_entities(omega, 1)[inside], cell_entities(omega, 0)[inside]
    outline = layout.accumulate(1.0 * np.bincount(facets.ravel(), minlength=layout.size)) == 1
    layout = Layout(meshes.comm, omega.topology.index_map(0))
    ends = vertices[:, FACETS[2]][outline[facets]].ravel()
    pinched = layout.accumulate(1.0 * np.bincount(ends, minlength=layout.size))[vertices] > 2
    with together(meshes.comm):
        if pinched.any():
            raise ProblemError(
                f"Parts of layer {layer!r} touch only along the vertical line at "
                f"{meshes.cells.vertices[inside][pinched][0].tolist()}, where no heat can cross. "
                "Move them apart, or let them overlap."
            )
