"""Cuts the plane along the edges of polygons that may touch and overlap, and meshes the faces."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import shapely
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.triangulation import improved


@dataclass(frozen=True)
class Arrangement:
    """A mesh that follows the edges of some shapes.

    Attributes:
        x: The nodes.
        cells: The nodes of each cell.
        regions: For each region, which cells it holds.
        moved: The widest gap that was closed, between a given corner and another corner or edge.
    """

    x: Array
    cells: Array
    regions: list[Array]
    moved: float


def arrange(
    outline: Sequence[Any],
    regions: Iterable[Sequence[Any]],
    marks: Array,
    *,
    noise: float,
    tolerance: float,
) -> Arrangement:
    """Mesh an outline along its own edges and those of some regions.

    Args:
        outline: Valid shapely polygons, whose union is meshed.
        regions: Such a list for each region. What lies outside the outline is left out.
        marks: Points that become nodes if they lie on an edge.
        noise: Coordinates that differ by no more than this are made equal.
        tolerance: A corner this near to another, or to an edge, joins it.
    """
    shapes = [outline, *regions]
    rings, polygon = shapely.get_rings([p for shape in shapes for p in shape], return_index=True)
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    starts = np.flatnonzero(ring[:-1] == ring[1:])
    edges = np.column_stack([starts, starts + 1, polygon[ring[starts]]])
    x, edges, moved = _noded(np.vstack([corners, marks]), edges, noise, tolerance)
    if not (edges[:, 2] < len(outline)).any():
        raise ProblemError("The outline is too thin to tell from a line.")
    lines = shapely.linestrings(x[np.unique(edges[:, :2], axis=0)])
    cells, face = _triangles(x, shapely.get_parts(shapely.polygonize(lines)))
    # The edges as they now are decide, since a face may be thinner than they have moved.
    probes = _probes(x[cells], face)
    in_shape = np.zeros((len(shapes), len(probes)), dtype=bool)
    for number, shape in enumerate(np.repeat(np.arange(len(shapes)), list(map(len, shapes)))):
        in_shape[shape] |= _enclosed(x[edges[edges[:, 2] == number, :2]], probes)
    kept = in_shape[0, face]
    used, cells = np.unique(cells[kept], return_inverse=True)
    x, cells, face = improved(x[used], cells.reshape(-1, 3), face[kept], tolerance / 4)
    return Arrangement(x, cells, list(in_shape[1:, face]), moved)


def _enclosed(edges: Array, points: Array) -> Array:
    """Which points have an odd number of these (n, 2 ends, 2 coordinates) edges to their right."""
    inside, (x, y) = np.zeros(len(points), dtype=bool), points.T
    for (x0, y0), (x1, y1) in edges[edges[:, 0, 1] != edges[:, 1, 1]].tolist():
        inside ^= ((y0 > y) != (y1 > y)) & (x - x0 < (y - y0) * ((x1 - x0) / (y1 - y0)))
    return inside


def snapped(values: Array, tolerance: float) -> Array:
    """Give each run of nearly equal numbers the value of the one that comes first in the array."""
    order = np.argsort(values, kind="stable")
    is_start = np.diff(values[order], prepend=-np.inf) > tolerance
    firsts = np.minimum.reduceat(order, np.flatnonzero(is_start))
    result = np.empty_like(values)
    result[order] = values[firsts][np.cumsum(is_start) - 1]
    return result + 0.0


def _noded(x: Array, edges: Array, noise: float, tolerance: float) -> tuple[Array, Array, float]:
    """Split and join edges until they meet only at their ends. Earlier points keep their place.

    Each edge is a row of its two points and its polygon.
    """
    moved = None
    for _ in range(20):
        x = np.column_stack([snapped(coordinate, noise) for coordinate in x.T])
        x, edges, joined = _join_points(x, edges, tolerance)
        split, bent = _split_at_points(x, edges, tolerance)
        moved = max(joined, bent) if moved is None else moved
        lines = shapely.linestrings(x[split[:, :2]])
        first, second = shapely.STRtree(lines).query(lines, predicate="crosses")
        if not len(first) and np.array_equal(split, edges):
            return x, edges, moved
        crossings = shapely.intersection(
            lines[first[first < second]], lines[second[first < second]]
        )
        x, before, edges = np.vstack([x, shapely.get_coordinates(crossings)]), edges, split
    # The trouble is at a short edge that has just changed, or else at the last crossing.
    changed = set(map(tuple, before)) ^ set(map(tuple, edges))
    place = x[min(changed, key=lambda e: np.abs(x[e[0]] - x[e[1]]).max(), default=[-1])[0]]
    raise ProblemError(
        f"Several edges of the drawing pass within about {tolerance:.1g} of each other near "
        f"{place.tolist()}, without meeting. Let them meet exactly, or move them apart."
    )


def _join_points(x: Array, edges: Array, tolerance: float) -> tuple[Array, Array, float]:
    pairs = KDTree(x).query_pairs(tolerance, output_type="ndarray")
    graph = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(x), len(x)))
    _, group = connected_components(graph, directed=False)
    leaders = np.unique(group, return_index=True)[1][group]
    kept, number = np.unique(leaders, return_inverse=True)
    edges = _tidied(np.column_stack([number[edges[:, :2]], edges[:, 2]]))
    return x[kept], edges, float(np.hypot(*(x - x[leaders]).T).max())


def _split_at_points(x: Array, edges: Array, tolerance: float) -> tuple[Array, float]:
    """Lead each edge through the points that lie by it. Also returns the farthest such point."""
    points, lines = shapely.points(x), shapely.linestrings(x[edges[:, :2]])
    edge, point = shapely.STRtree(points).query(lines, predicate="dwithin", distance=tolerance)
    start, stop = x[edges[edge, 0]], x[edges[edge, 1]]
    order = np.lexsort([((x[point] - start) * (stop - start)).sum(axis=1), edge])
    edge, point = edge[order], point[order]
    parts = np.column_stack([point[:-1], point[1:], edges[edge[1:], 2]])[edge[:-1] == edge[1:]]
    return _tidied(parts), float(shapely.distance(points[point], lines[edge]).max(initial=0))


def _tidied(edges: Array) -> Array:
    """Sort edges, and drop those of no length and pairs where a polygon doubles back on itself."""
    rows = np.column_stack([np.sort(edges[:, :2], axis=1), edges[:, 2]])
    rows, counts = np.unique(rows, axis=0, return_counts=True)
    return rows[(rows[:, 0] != rows[:, 1]) & (counts % 2 == 1)]


def _triangles(x: Array, faces: Array) -> tuple[Array, Array]:
    """The nodes, anticlockwise, and the face of each triangle of the faces' triangulations."""
    triangles, face = shapely.get_parts(
        shapely.constrained_delaunay_triangles(faces), return_index=True
    )
    triangles = shapely.orient_polygons(triangles)
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    return KDTree(x).query(corners)[1], face


def _probes(corners: Array, face: Array) -> Array:
    """For each face, the centre of the largest circle that is inscribed in one of its triangles."""
    sides = np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1)
    lengths = np.hypot(sides[..., 0], sides[..., 1])
    areas = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0])
    order = np.lexsort([-areas / lengths.sum(axis=1), face])
    best = order[np.unique(face[order], return_index=True)[1]]
    weights = lengths[best] / lengths[best].sum(axis=1, keepdims=True)
    return corners[best, 0] + np.einsum("nv,nvc->nc", weights, corners[best] - corners[best, :1])
