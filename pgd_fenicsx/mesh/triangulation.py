"""Adds points to a constrained Delaunay triangulation until it is fit to start a solve from.

Wide angles spoil both the approximation and the linear systems; narrow ones do not. So this
Delaunay refinement leaves a sliver as a row of thin right triangles, whose number does not depend
on its width. It does break up fans of needles that reach from fine detail to a distant corner: the
solution varies on the scale of the detail there, and adaptation mends a fan only slowly.
"""

from collections import deque
from collections.abc import Iterable
from math import atan2, hypot, inf, pi, radians

import numpy as np

from pgd_fenicsx.arrays import Array

_WIDEST_ANGLE = radians(135)

# A triangle in a fan is refined if its longest edge is more than this many times its shortest.
_LONGEST = 3

# Refinement stops at about this many points for each given one, with a valid mesh.
_GROWTH = 30

Point = tuple[float, float]
Edge = tuple[int, int]


def improved(x: Array, cells: Array, faces: Array, shortest: float) -> tuple[Array, Array, Array]:
    """Refine a triangulation, and keep the lines between its faces.

    Args:
        x: The points.
        cells: The vertices of each triangle, anticlockwise.
        faces: The face of the drawing that each triangle lies in.
        shortest: No edge is split nearer to its end than this.

    Returns:
        The same three arrays, of the refined triangulation.
    """
    mesh = _Triangulation(x, cells, faces)
    mesh.make_delaunay(list(mesh.apex))
    detail = _typical_detail(mesh, extent=np.ptp(x, axis=0).max())
    while mesh.unchecked and len(mesh.x) < _GROWTH * len(x) + 1000:
        a, b, c = mesh.unchecked.popleft()
        if mesh.apex.get((a, b)) != c:
            continue
        short, middle, long = sorted([(a, b), (b, c), (c, a)], key=mesh.length)
        angle = mesh.opposite_angle(long)
        if angle > _WIDEST_ANGLE + 1e-6:
            if mesh.is_fixed(long):
                mesh.split_edge(long, mesh.x[mesh.apex[long]], shortest)
            else:
                _insert_circumcentre(mesh, long, shortest, is_wide=True)
        elif mesh.length(long) > _LONGEST * max(mesh.length(short), detail):
            if mesh.is_fixed(long) or mesh.is_fixed(middle):
                continue  # It lies along a line, perhaps in a sliver, and not across a fan.
            splits_lines = mesh.length(short) > detail / 4
            _insert_circumcentre(mesh, long, detail if splits_lines else inf, is_wide=False)
    triangles = [(a, b, c) for (a, b), c in mesh.apex.items() if a < min(b, c)]
    return np.array(mesh.x), np.array(triangles), np.array([mesh.face[t[:2]] for t in triangles])


def _typical_detail(mesh: "_Triangulation", extent: float) -> float:
    """The length below which edges ask for no grading: a short one of those that were drawn."""
    lengths = np.array([mesh.length(edge) for edge in mesh.apex if mesh.is_fixed(edge)])
    floor = extent / 1000
    return float(np.quantile(lengths[lengths > floor], 0.25)) if lengths.max() > floor else floor


def _insert_circumcentre(
    mesh: "_Triangulation", edge: Edge, shortest: float, *, is_wide: bool
) -> None:
    """Remove the triangle to the left of its longest edge, by a point at its circumcentre.

    If a line of the drawing is in the way, split that instead, but not within `shortest` of an end.
    A wide angle splits it right opposite, which leaves right angles.
    """
    tip = mesh.x[mesh.apex[edge]]
    centre = _circumcentre(mesh.x[edge[0]], mesh.x[edge[1]], tip)
    radius = _distance(centre, tip)
    inside, lines = mesh.cavity(edge, centre)
    for line in lines:
        p, q = mesh.x[line[0]], mesh.x[line[1]]
        height = _cross(p, q, centre) / _distance(p, q)
        hides = height <= 0 and _cross(tip, centre, p) * _cross(tip, centre, q) <= 0
        crowds = 0 < height < radius / 2 and _angle(centre, p, q) > pi / 2
        if hides or crowds:
            if mesh.split_edge(line, tip if hides and is_wide else centre, shortest):
                mesh.unchecked.append((*edge, mesh.apex.get(edge, -1)))
            return
    for a, b in inside:
        c = mesh.apex[a, b]
        sides = [(mesh.x[i], mesh.x[j]) for i, j in ((a, b), (b, c), (c, a))]
        if all(_cross(p, q, centre) >= -1e-12 * radius * _distance(p, q) for p, q in sides):
            mesh.split_triangle((a, b), centre)
            return


class _Triangulation:
    """Triangles, stored as the apex and the face that lie to the left of each directed edge."""

    def __init__(self, x: Array, cells: Array, faces: Array) -> None:
        self.x: list[Point] = [(a, b) for a, b in x.tolist()]
        self.apex: dict[Edge, int] = {}
        self.face: dict[Edge, int] = {}
        self.unchecked: deque[tuple[int, int, int]] = deque()
        for (a, b, c), face in zip(cells.tolist(), faces.tolist(), strict=True):
            self._add(a, b, c, face)

    def _add(self, a: int, b: int, c: int, face: int) -> None:
        self.apex[a, b], self.apex[b, c], self.apex[c, a] = c, a, b
        self.face[a, b] = self.face[b, c] = self.face[c, a] = face
        self.unchecked.append((a, b, c))

    def _remove(self, a: int, b: int) -> tuple[int, int]:
        """Remove the triangle to the left of an edge, and return its apex and its face."""
        c, face = self.apex[a, b], self.face[a, b]
        for edge in ((a, b), (b, c), (c, a)):
            del self.apex[edge], self.face[edge]
        return c, face

    def is_fixed(self, edge: Edge) -> bool:
        """Whether an edge lies on a line of the drawing."""
        return self.face.get(edge[::-1]) != self.face[edge]

    def length(self, edge: Edge) -> float:
        return _distance(self.x[edge[0]], self.x[edge[1]])

    def opposite_angle(self, edge: Edge) -> float:
        return _angle(self.x[self.apex[edge]], self.x[edge[0]], self.x[edge[1]])

    def make_delaunay(self, edges: Iterable[Edge]) -> None:
        """Flip edges, from these outwards, whose two opposite angles add up to over 180°."""
        stack = list(edges)
        while stack:
            a, b = stack.pop()
            if (a, b) not in self.apex or self.is_fixed((a, b)):
                continue
            if self.opposite_angle((a, b)) + self.opposite_angle((b, a)) <= pi + 1e-9:
                continue
            (c, face), (d, _) = self._remove(a, b), self._remove(b, a)
            self._add(c, a, d, face)
            self._add(d, b, c, face)
            stack += [(c, a), (a, d), (d, b), (b, c)]

    def cavity(self, edge: Edge, point: Point) -> tuple[list[Edge], list[Edge]]:
        """An edge of each triangle that a new point would replace, and the lines round them."""
        inside, lines, seen = [edge], [], set()
        for a, b in inside:
            c = self.apex[a, b]
            seen.update([(a, b), (b, c), (c, a)])
            for i, j in ((a, b), (b, c), (c, a)):
                if self.is_fixed((i, j)):
                    lines.append((i, j))
                elif (j, i) not in seen:
                    angle = _angle(point, self.x[i], self.x[j]) % (2 * pi)
                    if angle + self.opposite_angle((j, i)) > pi:  # The point is in its circle.
                        seen.add((j, i))
                        inside.append((j, i))
        return inside, lines

    def split_triangle(self, edge: Edge, point: Point) -> None:
        (a, b), (c, face), new = edge, self._remove(*edge), len(self.x)
        self.x.append(point)
        for i, j in ((a, b), (b, c), (c, a)):
            self._add(i, j, new, face)
        self.make_delaunay([(a, b), (b, c), (c, a)])

    def split_edge(self, edge: Edge, towards: Point, shortest: float) -> bool:
        """Split an edge at the foot of the perpendicular from a point, unless that is by an end."""
        p, q = self.x[edge[0]], self.x[edge[1]]
        length = _distance(p, q)
        along = _dot(p, q, towards) / length
        if not shortest < along < length - shortest:
            return False
        # On a line along an axis, the foot has one coordinate of the line and one of the point.
        foot = [p[i] + along / length * (q[i] - p[i]) for i in (0, 1)]
        foot = [towards[i] if p[1 - i] == q[1 - i] else foot[i] for i in (0, 1)]
        new, outer = len(self.x), []
        self.x.append((foot[0], foot[1]))
        for a, b in (edge, edge[::-1]):
            if (a, b) in self.apex:
                c, face = self._remove(a, b)
                self._add(a, new, c, face)
                self._add(new, b, c, face)
                outer += [(b, c), (c, a)]
        self.make_delaunay(outer)
        return True


def _distance(a: Point, b: Point) -> float:
    return hypot(b[0] - a[0], b[1] - a[1])


def _cross(origin: Point, a: Point, b: Point) -> float:
    return (a[0] - origin[0]) * (b[1] - origin[1]) - (a[1] - origin[1]) * (b[0] - origin[0])


def _dot(origin: Point, a: Point, b: Point) -> float:
    return (a[0] - origin[0]) * (b[0] - origin[0]) + (a[1] - origin[1]) * (b[1] - origin[1])


def _angle(tip: Point, a: Point, b: Point) -> float:
    """The angle at `tip`, anticlockwise from a to b; from −90° to 270°."""
    angle = atan2(_cross(tip, a, b), _dot(tip, a, b))
    return angle + 2 * pi if angle < -pi / 2 else angle


def _circumcentre(a: Point, b: Point, c: Point) -> Point:
    (ax, ay), (bx, by) = (a[0] - c[0], a[1] - c[1]), (b[0] - c[0], b[1] - c[1])
    aa, bb, twice = ax * ax + ay * ay, bx * bx + by * by, 2 * (ax * by - ay * bx)
    return c[0] + (aa * by - bb * ay) / twice, c[1] + (bb * ax - aa * bx) / twice
