"""Cuts the plane along the edges of polygons that may touch and overlap, and meshes the faces."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import shapely
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.triangulation import without_wide_angles


@dataclass(frozen=True)
class Arrangement:
    """A mesh that follows the edges of some shapes, which cut the outline into faces.

    Attributes:
        x: The nodes.
        cells: The nodes of each cell.
        faces: The face that each cell lies in.
        probes: For each face, a point well inside it.
        moved: The widest gap that was closed, between a given corner and another corner or edge.
    """

    x: Array
    cells: Array
    faces: Array
    probes: Array
    moved: float


def arrange(
    outline: Sequence[Any], polygons: Sequence[Any], marks: Array, *, noise: float, tolerance: float
) -> Arrangement:
    """Mesh the union of the `outline` polygons, along their edges and those of `polygons`.

    Args:
        outline: Valid shapely polygons.
        polygons: More of them. What lies outside the outline is left out.
        marks: Points that become nodes if they lie on an edge.
        noise: Coordinates that differ by no more than this are made equal.
        tolerance: A corner this near to another, or to an edge, joins it.
    """
    rings = shapely.get_rings([*outline, *polygons])
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    starts = np.flatnonzero(ring[:-1] == ring[1:])
    x, edges, moved = _noded(
        np.vstack([corners, marks]), np.column_stack([starts, starts + 1]), noise, tolerance
    )
    faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(x[edges])))
    cells, face = _triangles(x, faces)
    probes = _probes(x[cells], face)
    kept = covered(outline, probes)[face]
    if not kept.any():
        raise ProblemError("The outline is too thin to tell from a line.")
    used, cells = np.unique(cells[kept], return_inverse=True)
    x, cells, face = without_wide_angles(x[used], cells.reshape(-1, 3), face[kept], tolerance / 4)
    return Arrangement(x, cells, face, probes, moved)


def covered(polygons: Sequence[Any], points: Array) -> Array:
    """Which points lie in any of the polygons."""
    return np.any([shapely.contains_xy(polygon, *points.T) for polygon in polygons], axis=0)


def snapped(values: Array, tolerance: float) -> Array:
    """Give each run of nearly equal numbers the value of the one that comes first in the array."""
    order = np.argsort(values, kind="stable")
    is_start = np.diff(values[order], prepend=-np.inf) > tolerance
    firsts = np.minimum.reduceat(order, np.flatnonzero(is_start))
    result = np.empty_like(values)
    result[order] = values[firsts][np.cumsum(is_start) - 1]
    return result + 0.0


def _noded(x: Array, edges: Array, noise: float, tolerance: float) -> tuple[Array, Array, float]:
    """Split and join edges until they meet only at their ends. Earlier points keep their place."""
    moved = None
    for _ in range(20):
        x = np.column_stack([snapped(coordinate, noise) for coordinate in x.T])
        x, edges, joined = _join_points(x, edges, tolerance)
        split, bent = _split_at_points(x, edges, tolerance)
        moved = max(joined, bent) if moved is None else moved
        lines = shapely.linestrings(x[split])
        first, second = shapely.STRtree(lines).query(lines, predicate="crosses")
        if not len(first) and np.array_equal(split, edges):
            return x, edges, moved
        crossings = shapely.intersection(
            lines[first[first < second]], lines[second[first < second]]
        )
        x, edges = np.vstack([x, shapely.get_coordinates(crossings)]), split
    gaps, _ = KDTree(x).query(x, k=2)
    place = x[gaps[:, 1].argmin()]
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
    return x[kept], _distinct(number[edges]), float(np.hypot(*(x - x[leaders]).T).max())


def _split_at_points(x: Array, edges: Array, tolerance: float) -> tuple[Array, float]:
    """Lead each edge through the points that lie by it. Also returns the farthest such point."""
    points, lines = shapely.points(x), shapely.linestrings(x[edges])
    edge, point = shapely.STRtree(points).query(lines, predicate="dwithin", distance=tolerance)
    start, stop = x[edges[edge, 0]], x[edges[edge, 1]]
    order = np.lexsort([((x[point] - start) * (stop - start)).sum(axis=1), edge])
    edge, point = edge[order], point[order]
    parts = np.column_stack([point[:-1], point[1:]])[edge[:-1] == edge[1:]]
    return _distinct(parts), float(shapely.distance(points[point], lines[edge]).max(initial=0))


def _distinct(edges: Array) -> Array:
    return np.unique(np.sort(edges[edges[:, 0] != edges[:, 1]], axis=1), axis=0)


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
