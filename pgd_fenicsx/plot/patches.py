"""Surfaces in the plate, as flat patches that each lie within one cell of both meshes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.simplices import FACETS
from pgd_fenicsx.solution.separable import Places

# A field's values, from the places and the coordinates of some points.
Sampler = Callable[[Places, Array], Array]

# Patches are divided to show their polynomials only while a picture has fewer points than this.
_POINTS = 100_000

_BATCH = 20_000


@dataclass(frozen=True)
class Patches:
    """Triangles, or rectangles whose corners run (0, 0), (1, 0), (0, 1), (1, 1) with z second.

    Attributes:
        corners: Coordinates, of shape (patches, 3 or 4, d).
        cells: The cell of ω that holds each patch.
        z_cells: The cell of I that holds each patch.
    """

    corners: Array
    cells: Array
    z_cells: Array


@dataclass(frozen=True)
class Surface:
    """Triangles with the values of some fields, on all ranks' patches.

    Attributes:
        points: Coordinates, of shape (points, d). Patches share none, so jumps stay sharp.
        triangles: Rows of three points.
        values: Of shape (points, fields).
        edges: The sides of the patches, of shape (sides, 2, d).
    """

    points: Array
    triangles: Array
    values: Array
    edges: Array


def level(meshes: Meshes, z: float) -> Patches:
    """The plane at a height."""
    x = meshes.cells.vertices
    corners = np.concatenate([x, np.full((*x.shape[:2], 1), z)], axis=2)
    z_cell = np.searchsorted(meshes.z[1:-1], z, side="right")
    return Patches(corners, np.arange(len(x)), np.full(len(x), z_cell))


def curtain(meshes: Meshes, segments: Array, cells: Array) -> Patches:
    """Segments of ω, of shape (segments, 2, d − 1), times I."""
    rows, z_cells = np.divmod(np.arange(len(cells) * len(meshes.z_layers)), len(meshes.z_layers))
    x, z = segments[rows][:, [0, 1, 0, 1]], meshes.z[z_cells[:, None] + [0, 0, 1, 1]]
    return Patches(np.concatenate([x, z[:, :, None]], axis=2), cells[rows], z_cells)


def skin(meshes: Meshes) -> list[Patches]:
    """The boundary of a 3D plate, or the whole of a 2D one."""
    if meshes.dim == 2:
        return [curtain(meshes, meshes.cells.vertices, meshes.cells.cells)]
    walls = curtain(meshes, meshes.boundary.vertices, meshes.boundary.cells)
    return [level(meshes, meshes.z[0]), level(meshes, meshes.z[-1]), walls]


def section(meshes: Meshes, axis: int, position: float) -> Patches:
    """The plane of a 3D plate on which a coordinate is constant."""
    if axis == 2:
        return level(meshes, position)
    ends = meshes.cells.vertices[:, FACETS[2]]
    offsets = ends[..., axis] - position
    # Edges that lie in the plane go to the cell on one side, which must be inside the plate.
    beyond = offsets > 0 if position < meshes.box[1, axis] else offsets >= 0
    cells, edges = np.nonzero(beyond[..., 0] != beyond[..., 1])
    (a, b), (s, t) = ends[cells, edges].swapaxes(0, 1), offsets[cells, edges].T
    crossings = a + (b - a) * (s / (s - t))[:, None]
    return curtain(meshes, crossings.reshape(-1, 2, 2), cells[::2])


def lattice(corners: int, parts: int) -> tuple[Array, Array]:
    """Points of a divided patch, as weights of its corners, and the triangles between them."""
    j, i = np.divmod(np.arange((parts + 1) ** 2), parts + 1)
    first = np.flatnonzero((i < parts) & (j < parts))[:, None, None]
    triangles = (first + np.array([[0, 1, parts + 1], [1, parts + 2, parts + 1]])).reshape(-1, 3)
    s, t = i / parts, j / parts
    if corners == 4:
        return np.stack([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t], axis=1), triangles
    inside = i + j <= parts
    triangles = (np.cumsum(inside) - 1)[triangles[inside[triangles].all(axis=1)]]
    return np.stack([1 - s - t, s, t], axis=1)[inside], triangles


def divisions(comm: MPI.Comm, count: int) -> int:
    """Into how many parts to divide each side of this rank's `count` patches."""
    return int(np.clip(np.sqrt(_POINTS / max(comm.allreduce(count), 1)) - 1, 1, 6))


def _values(meshes: Meshes, patches: Patches, points: Array, fields: Sequence[Sampler]) -> Array:
    """The fields at points of shape (patches, points, d), as (all points, fields)."""
    count, x = points.shape[1], points.reshape(-1, meshes.dim)
    cells, z_cells = np.repeat(patches.cells, count), np.repeat(patches.z_cells, count)
    values = np.empty((len(x), len(fields)))
    for rows in chunks(len(x), _BATCH):
        places = Places(
            cells[rows],
            meshes.cells[cells[rows]].pull_back(x[rows, :-1]),
            z_cells[rows],
            meshes.thickness_cells[z_cells[rows]].pull_back(x[rows, -1:]),
        )
        for column, field in enumerate(fields):
            values[rows, column] = field(places, x[rows])
    return values


def sampled(
    meshes: Meshes, groups: Sequence[Patches], fields: Sequence[Sampler], parts: int
) -> Iterator[Surface]:
    """A Surface for each group of this rank's patches."""
    for patches in groups:
        count, corners, d = patches.corners.shape
        weights, triangles = lattice(corners, parts)
        points = weights @ patches.corners
        sides = FACETS[2] if corners == 3 else np.array([[0, 1], [2, 3], [0, 2], [1, 3]])
        yield Surface(
            points.reshape(-1, d),
            (triangles + len(weights) * np.arange(count)[:, None, None]).reshape(-1, 3),
            _values(meshes, patches, points, fields),
            patches.corners[:, sides].reshape(-1, 2, d),
        )


def joined(surfaces: Sequence[Surface]) -> Surface:
    starts = np.cumsum([0, *(len(surface.points) for surface in surfaces)])[:-1]
    return Surface(
        np.concatenate([surface.points for surface in surfaces]),
        np.concatenate([s.triangles + start for s, start in zip(surfaces, starts, strict=True)]),
        np.concatenate([surface.values for surface in surfaces]),
        np.concatenate([surface.edges for surface in surfaces]),
    )


def gathered(comm: MPI.Comm, rows: Array) -> Array:
    """Every rank's rows on rank 0, and none elsewhere."""
    return np.concatenate(comm.gather(rows) or [rows[:0]])


def interfaces(meshes: Meshes) -> Array:
    """The heights of both faces, and of the interfaces between layers."""
    return meshes.z[np.flatnonzero(np.diff(meshes.z_layers, prepend=-1, append=-1))]


def outline(meshes: Meshes, heights: Array) -> Array:
    """This rank's part of the plate's contour at some heights, of shape (segments, 2, d)."""
    x = (meshes.cells if meshes.dim == 2 else meshes.boundary).vertices
    return np.concatenate([np.insert(x, x.shape[2], z, axis=2) for z in heights])
