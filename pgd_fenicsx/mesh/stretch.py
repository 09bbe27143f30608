"""Divides triangles along chosen edges only, so that they grow thin along a boundary layer.

A plate's error lies in narrow bands along its edges and its jumps of material, and varies only
across them. dolfinx's refinement keeps the cells' shape, so each halving of such a band's cells
doubles their number. Here it adds few.
"""

import numpy as np
from dolfinx.mesh import Mesh

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.mesh.simplices import FACETS
from pgd_fenicsx.mesh.topology import cell_entities, cell_vertices, facet_layout, simplex_mesh
from pgd_fenicsx.parallel import Layout

# The children of a triangle. Nodes 0 to 2 are its vertices, and 3 to 5 the middles of the edges
# that face them. Node 0 faces the one edge that is split, or the one that is not.
_CHILDREN = (
    [[0, 1, 2]],
    [[0, 1, 3], [0, 3, 2]],
    [[0, 5, 4], [5, 1, 2], [5, 2, 4]],
    [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]],
    [[0, 5, 4], [5, 1, 4], [1, 2, 4]],  # two split edges again, with the other diagonal
)


def split_edges(mesh: Mesh, chosen: Array) -> tuple[Mesh, Array]:
    """Halve the edges that some cell has `chosen`, of shape (cells, 3), and no others.

    Returns the balanced new mesh, and each new cell's parent before it was renumbered.
    """
    nodes, x, split = _nodes(mesh, chosen)
    count = split.sum(axis=1)
    first = np.where(count == 1, split.argmax(axis=1), split.argmin(axis=1))
    turn = (first[:, None] + np.arange(3)) % 3
    nodes = np.take_along_axis(nodes, np.hstack([turn, turn + 3]), axis=1)
    a, b, c = np.take_along_axis(cell_vertices(mesh), turn[:, :, None], axis=1).swapaxes(0, 1)
    # The shorter diagonal gives the less obtuse angles.
    other = ((a - b) ** 2).sum(axis=1) < (1 - 1e-9) * ((a - c) ** 2).sum(axis=1)
    patterns = np.where((count == 2) & other, 4, count)
    cells, parents = [], []
    for pattern, children in enumerate(_CHILDREN):
        rows = np.flatnonzero(patterns == pattern)
        cells.append(nodes[rows][:, children].reshape(-1, 3))
        parents.append(np.repeat(rows, len(children)))
    return simplex_mesh(mesh.comm, np.concatenate(cells), x), np.concatenate(parents)


def _nodes(mesh: Mesh, chosen: Array) -> tuple[Array, Array, Array]:
    """Each cell's six global node numbers, this rank's nodes, and which edges are split."""
    corners = cell_vertices(mesh)
    vertices, edges = cell_entities(mesh, 0), cell_entities(mesh, 1)
    layouts = Layout(mesh.comm, mesh.topology.index_map(0)), facet_layout(mesh)
    marks = np.bincount(edges[chosen], minlength=layouts[1].size)
    split = layouts[1].accumulate(1.0 * marks) > 0
    needed = np.ones(layouts[0].owned, dtype=bool), split[: layouts[1].owned]
    start = layouts[0].comm.exscan(int(sum(map(np.count_nonzero, needed)))) or 0
    nodes, x = [], []
    for layout, entities, points, own in zip(
        layouts,
        (vertices, edges),
        (corners, corners[:, FACETS[2]].mean(axis=2)),
        needed,
        strict=True,
    ):
        numbers, places = np.zeros(layout.size), np.zeros((layout.size, 2))
        numbers[: layout.owned], places[entities] = start + np.cumsum(own) - 1, points
        nodes.append(layout.share(numbers)[entities].astype(np.int64))
        x.append(places[: layout.owned][own])
        start += len(x[-1])
    return np.hstack(nodes), np.concatenate(x), split[edges]
