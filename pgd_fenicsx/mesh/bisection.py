"""Divides cells by halving any chosen set of their edges, which always leaves a conforming mesh.

A plate's error lies in narrow bands along its edges and its jumps of material, and varies only
across them. Halving only the edges that cross such a band adds few cells, which grow thin.
Elsewhere the cells keep their shape, as in the method of Plaza and Carey.
"""

from typing import NamedTuple

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.mesh.grading import NEAR
from pgd_fenicsx.mesh.plane import Plane
from pgd_fenicsx.mesh.simplices import FACETS
from pgd_fenicsx.mesh.topology import cell_entities, entity_layout
from pgd_fenicsx.parallel import anywhere, rows_before

# A needle has edges this many times as long as its shortest.
_NEEDLE = 100

# The vertices of each edge of a cell.
_EDGES = {1: np.array([[0, 1]]), 2: FACETS[2]}

# The ways to divide a cell, by the nodes of the children. A cell's nodes are its vertices and then
# the middles of its edges. A triangle is first turned so that node 0 faces the one edge that is
# halved, the one that is not, or the longest of three.
_CHILDREN = {
    1: ([[0, 1]], [[0, 2], [2, 1]]),
    2: (
        [[0, 1, 2]],
        [[0, 1, 3], [0, 3, 2]],
        [[0, 5, 4], [5, 1, 2], [5, 2, 4]],
        [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]],
        [[0, 5, 4], [5, 1, 4], [1, 2, 4]],  # two edges, with the other diagonal
        [[0, 5, 3], [5, 1, 3], [0, 3, 4], [4, 3, 2]],  # three edges, the longest first
    ),
}


def _facets_in_parent(dim: int, children: list[list[int]]) -> Array:
    """The parent's facet that each facet of each child lies on, or -1."""
    nodes_on = [{0}, {1}] if dim == 1 else [{*ends, 3 + i} for i, ends in enumerate(FACETS[2])]
    found = np.full((len(children), dim + 1), -1)
    for facet, nodes in enumerate(nodes_on):
        found[np.isin(np.array(children)[:, FACETS[dim]], list(nodes)).all(axis=2)] = facet
    return found


_FACETS_IN_PARENT = {
    dim: [_facets_in_parent(dim, children) for children in ways] for dim, ways in _CHILDREN.items()
}


class Children(NamedTuple):
    """The cells that this rank's cells divide into.

    Attributes:
        cells: Their global node numbers.
        x: This rank's share of the nodes.
        parents: The cell that each came from.
        facets: The parent's facet that each of their facets lies on, or -1.
    """

    cells: Array
    x: Array
    parents: Array
    facets: Array


def bisect(
    plane: Plane, chosen: Array, *, keep_shape: bool, towards: Array | None = None
) -> Children:
    """Halve the edges that some cell has `chosen`, of shape (cells, edges of a cell).

    With `keep_shape`, a cell that has an edge halved has its longest edge halved too. With
    `towards`, a number for each vertex of each cell, an edge is cut near its end with the higher.
    """
    mesh, dim = plane.mesh, plane.dim
    edges, layout = cell_entities(mesh, 1), entity_layout(mesh, 1)
    ends = plane.vertices[:, _EDGES[dim]]
    squares = ((ends[:, :, 1] - ends[:, :, 0]) ** 2).sum(axis=2)
    # Of edges that are equally long but for rounding, the first counts as the longest.
    longest = (squares >= (1 - 1e-9) * squares.max(axis=1, keepdims=True)).argmax(axis=1)
    # Halving one long edge of a needle, and not the other, would leave an angle of nearly 180°.
    is_long = squares > _NEEDLE**2 * squares.min(axis=1, keepdims=True)
    halved = np.zeros(layout.size, dtype=bool)
    halved[edges[chosen]] = True
    while True:
        halved = layout.accumulate(1.0 * halved) > 0
        needed = is_long & (is_long & halved[edges]).any(axis=1, keepdims=True)
        needed[np.arange(len(edges)), longest] |= keep_shape & halved[edges].any(axis=1)
        if not anywhere(plane.comm, (needed & ~halved[edges]).any()):
            break
        halved[edges[needed]] = True

    # The new nodes are the old vertices and then the middles, rank by rank.
    vertices, vertex_layout = cell_entities(mesh, 0), entity_layout(mesh, 0)
    middles = np.flatnonzero(halved[: layout.owned])
    x = np.zeros((vertex_layout.size + layout.size, dim))
    cuts = ends.sum(axis=2) / 2
    if towards is not None:
        side = np.sign(np.diff(towards[:, _EDGES[dim]]))
        cuts += side * (0.5 - NEAR) * (ends[:, :, 1] - ends[:, :, 0])
    x[vertices], x[vertex_layout.size + edges] = plane.vertices, cuts
    x = np.concatenate([x[: vertex_layout.owned], x[vertex_layout.size + middles]])
    start = rows_before(plane.comm, len(x))
    vertex_numbers = vertex_layout.share(start + np.arange(vertex_layout.size, dtype=float))
    middle_numbers = layout.share(start + vertex_layout.owned + np.cumsum(halved) - 1.0)
    nodes = np.hstack([vertex_numbers[vertices], middle_numbers[edges]]).astype(np.int64)

    if dim == 1:
        ways, turns = halved[edges[:, 0]].astype(int), np.broadcast_to([0, 1], vertices.shape)
    else:
        ways, turns = _ways(halved[edges], squares, longest, keep_shape=keep_shape)
        nodes = np.take_along_axis(nodes, np.hstack([turns, turns + 3]), axis=1)
    cells, parents, facets = [], [], []
    for way, (children, on) in enumerate(zip(_CHILDREN[dim], _FACETS_IN_PARENT[dim], strict=True)):
        rows = np.flatnonzero(ways == way)
        cells.append(nodes[rows][:, children].reshape(-1, dim + 1))
        parents.append(np.repeat(rows, len(children)))
        facets.append(np.where(on < 0, -1, turns[rows][:, on]).reshape(-1, dim + 1))
    return Children(np.concatenate(cells), x, np.concatenate(parents), np.concatenate(facets))


def _ways(
    halved: Array, squares: Array, longest: Array, *, keep_shape: bool
) -> tuple[Array, Array]:
    """Each triangle's entry of `_CHILDREN`, and the order of its vertices once it is turned."""
    count = halved.sum(axis=1)
    first = np.select(
        [count == 1, count == 2, count == 3],
        [halved.argmax(axis=1), halved.argmin(axis=1), longest],
    )
    turns = (first[:, None] + np.arange(3)) % 3
    squares = np.take_along_axis(squares, turns, axis=1)
    # The shorter diagonal gives the less obtuse angles.
    other_diagonal = (count == 2) & (squares[:, 2] < (1 - 1e-9) * squares[:, 1])
    # Four similar children would be as slender as their parent.
    slender = (count == 3) & keep_shape & (squares.min(axis=1) < (0.5 - 1e-9) * squares[:, 0])
    return np.select([other_diagonal, slender], [4, 5], count), turns
