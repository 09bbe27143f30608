"""Reduces elements of any order and shape to straight simplices on their corners."""

from math import isqrt

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io.readers.contents import LINE, QUADRILATERAL, TRIANGLE, Elements

# How far from a straight edge, relative to its length, the rounding in a file may put a node.
_STRAIGHTNESS = 1e-5


def is_curved(points: Array, block: Elements) -> bool:
    """Whether some node of an edge is off the straight line between the edge's ends.

    Every format lists the nodes of the edges after the corners, and before those inside.
    """
    count, corners = block.nodes.shape[1], block.corners
    if count == corners:
        return False
    starts = points[block.nodes[:, :corners]]
    edges = np.roll(starts, -1, axis=1) - starts
    lengths_squared = (edges**2).sum(axis=2)
    for column in range(corners, _outline_nodes(corners, count)):
        offsets = points[block.nodes[:, column], None] - starts
        distances_times_lengths = np.linalg.norm(np.cross(offsets, edges), axis=2)
        if not (distances_times_lengths <= _STRAIGHTNESS * lengths_squared).any(axis=1).all():
            return True
    return False


def _outline_nodes(corners: int, count: int) -> int:
    """How many of an element's `count` nodes lie on its edges."""
    if corners == LINE:
        return count
    order = (isqrt(8 * count + 1) - 3) // 2 if corners == TRIANGLE else isqrt(count) - 1
    complete = (order + 1) * (order + 2) // 2 if corners == TRIANGLE else (order + 1) ** 2
    return corners * (order if count == complete else count // corners)


def simplices(x: Array, block: Elements) -> Elements:
    """The intervals or triangles that make up a block. Copies of an element are cut alike."""
    nodes = block.nodes[:, : block.corners]
    if block.corners == QUADRILATERAL:
        nodes = _halves(x, nodes)
    elif block.corners > QUADRILATERAL:
        nodes = np.array([ear for polygon in nodes.tolist() for ear in _ears(x, polygon)])
    repeated = (np.diff(np.sort(nodes)) == 0).any(axis=1)
    if repeated.any():
        raise _degenerate(x[nodes[repeated][0]])
    return Elements(nodes.shape[1], nodes, block.groups)


def _degenerate(vertices: Array) -> ProblemError:
    return ProblemError(
        f"The cell with vertices {vertices.tolist()} is degenerate, or its corners do not go round "
        "it in turn. Mend or remove it."
    )


def _turn(a: Array, b: Array, c: Array) -> Array:
    """Twice the area of the triangle abc; negative if it runs clockwise."""
    u, v = b - a, c - a
    return u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]


def _halves(x: Array, quads: Array) -> Array:
    """Cut along the diagonal from the lowest node, unless the other cuts more evenly by far."""
    # Some programs write a triangle as a quadrilateral with a node repeated.
    doubled = quads == np.roll(quads, 1, axis=1)
    collapsed = doubled.sum(axis=1) == 1
    triangles, quads = quads[collapsed][~doubled[collapsed]].reshape(-1, 3), quads[~collapsed]
    quads = np.take_along_axis(quads, (quads.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    a, b, c, d = x[quads.T]
    # The product of the halves' areas is negative if the diagonal runs outside.
    own, other = _turn(a, b, c) * _turn(a, c, d), _turn(b, c, d) * _turn(b, d, a)
    crossed = np.maximum(own, other) <= 0
    if crossed.any():
        raise _degenerate(x[quads[crossed][0]])
    quads = np.where((own < 0.1 * other)[:, None], np.roll(quads, 1, axis=1), quads)
    return np.concatenate([triangles, quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)])


def _ears(x: Array, polygon: list[int]) -> list[list[int]]:
    """Triangulate a polygon by cutting off, in turn, the largest corner that holds no other."""
    start = polygon.index(min(polygon))
    left, triangles = polygon[start:] + polygon[:start], []
    if _turn(x[left[0]], x[left], x[np.roll(left, -1)]).sum() < 0:
        left = left[:1] + left[:0:-1]
    while len(left) > 2:
        b = x[left]
        a, c = np.roll(b, 1, axis=0), np.roll(b, -1, axis=0)
        areas = _turn(a, b, c)
        sides = [_turn(p[:, None], q[:, None], b) for p, q in ((a, b), (b, c), (c, a))]
        held = (np.min(sides, axis=0) >= -1e-12 * np.abs(areas)[:, None]).sum(axis=1)
        areas = np.where(held == 3, areas, 0)
        tip = int(areas.argmax())
        if areas[tip] <= 0:
            raise _degenerate(x[polygon])
        triangles.append([left[tip - 1], left[tip], left[(tip + 1) % len(left)]])
        del left[tip]
    return triangles
