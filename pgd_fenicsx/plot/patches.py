"""Surfaces in the plate, as flat patches that each lie within one cell of both meshes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.simplices import FACETS, Simplices
from pgd_fenicsx.solution.precision import thickness_tolerance, z_cells_at
from pgd_fenicsx.solution.separable import Places

# Gives a field's values, from the places and the coordinates of some points.
Sampler = Callable[[Places, Array], Array]

# Patches are divided to show their polynomials only while a picture has fewer points than this.
_POINTS = 100_000

_BATCH = 20_000

# The sides of a patch, by its number of corners.
_SIDES = {2: [[0, 1]], 3: [[1, 2], [0, 2], [0, 1]], 4: [[0, 1], [2, 3], [0, 2], [1, 3]]}


@dataclass(frozen=True)
class Patches:
    """Segments, triangles, or rectangles whose corners run (0, 0), (1, 0), (0, 1), (1, 1).

    Attributes:
        corners: Coordinates, of shape (patches, 2 to 4, d).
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


def level(meshes: Meshes, z: float, cells: Array, z_cells: Array | int) -> Patches:
    """Some cells of ω at a height, with the values of the given cells of I."""
    x = meshes.cells.vertices[cells]
    corners = np.concatenate([x, np.full((*x.shape[:2], 1), z)], axis=2)
    return Patches(corners, cells, np.broadcast_to(z_cells, len(cells)))


def curtain(meshes: Meshes, segments: Array, cells: Array, layers: Array) -> Patches:
    """Segments of ω, of shape (segments, 2, d − 1), times the layers that a mask gives for each."""
    rows, z_cells = np.nonzero(layers[:, meshes.z_layers])
    x, z = segments[rows][:, [0, 1, 0, 1]], meshes.z[z_cells[:, None] + np.arange(4) // 2]
    return Patches(np.concatenate([x, z[:, :, None]], axis=2), cells[rows], z_cells)


def walls(meshes: Meshes, facets: Simplices) -> Patches:
    """The exposed parts of some labelled facets of a 3D plate."""
    return curtain(meshes, facets.vertices, facets.cells, meshes.sides.solid[facets.labels])


def face(meshes: Meshes, layer: int, *, top: bool, exposed: bool = False) -> Patches:
    """The top or the bottom face of a layer's solid; with `exposed`, where no solid touches it."""
    solid = np.pad(meshes.regions.solid, ((0, 0), (1, 1)))
    own, beyond = solid[meshes.cell_labels, layer + 1], solid[meshes.cell_labels, layer + 2 * top]
    z_cell = int(np.flatnonzero(meshes.z_layers == layer)[-1 if top else 0])
    return level(meshes, meshes.z[z_cell + top], np.flatnonzero(own & ~(exposed & beyond)), z_cell)


def skin(meshes: Meshes) -> list[Patches]:
    """The boundary of a 3D plate's solid, or the whole solid of a 2D one."""
    cells, layers = meshes.cells, range(len(meshes.layer_names))
    if meshes.dim == 2:
        return [curtain(meshes, cells.vertices, cells.cells, meshes.regions.solid[cells.labels])]
    faces = (face(meshes, n, top=top, exposed=True) for n in layers for top in (False, True))
    return [*faces, walls(meshes, meshes.boundary)]


def horizontal_section(meshes: Meshes, z: float) -> Patches:
    """The solid of a 3D plate at a height. On an interface it is the upper layer's, if possible."""
    choices = z_cells_at(meshes.z, np.array([z]), thickness_tolerance(meshes), below=False)
    solid = meshes.regions.solid[meshes.cell_labels, meshes.z_layers[choices]]
    cells = np.flatnonzero(solid.any(axis=0))
    return level(meshes, z, cells, np.where(solid[0], *choices)[cells])


def vertical_section(meshes: Meshes, axis: int, position: float, tie: float) -> list[Patches]:
    """The solid of a 3D plate where x or y is constant. Vertices within `tie` lie in the plane."""

    def offsets_of(vertices: Array) -> Array:
        offsets = vertices[..., axis] - position
        return np.where(abs(offsets) <= tie, 0, offsets)

    ends = meshes.cells.vertices[:, FACETS[2]]
    offsets = offsets_of(ends)
    cells, edges = np.nonzero((offsets[..., 0] > 0) != (offsets[..., 1] > 0))
    (a, b), (s, t) = ends[cells, edges].swapaxes(0, 1), offsets[cells, edges].T
    segments, cells = (a + (b - a) * (s / (s - t))[:, None]).reshape(-1, 2, 2), cells[::2]
    cut = curtain(meshes, segments, cells, meshes.regions.solid[meshes.cell_labels[cells]])
    # An edge in the plane went to the cell beyond it. Where that is void, the wall before it shows.
    facets = meshes.boundary
    before = offsets[facets.cells].min(axis=(1, 2)) < 0
    return [cut, walls(meshes, facets[before & ~offsets_of(facets.vertices).any(axis=1)])]


def lattice(corners: int, parts: int) -> tuple[Array, Array]:
    """Points of a divided patch, as weights of its corners, and the triangles between them."""
    if corners == 2:
        s = np.linspace(0, 1, parts + 1)
        return np.stack([1 - s, s], axis=1), np.zeros((0, 3), dtype=int)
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
        places = Places.of(meshes, x[rows], cells[rows], z_cells[rows])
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
        yield Surface(
            points.reshape(-1, d),
            (triangles + len(weights) * np.arange(count)[:, None, None]).reshape(-1, 3),
            _values(meshes, patches, points, fields),
            patches.corners[:, _SIDES[corners]].reshape(-1, 2, d),
        )


def joined(surfaces: Sequence[Surface]) -> Surface:
    """One surface with the triangles of several."""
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


def outline(meshes: Meshes, *, between_layers: bool) -> Array:
    """This rank's level edges of the solid, of shape (segments, 2, d).

    With `between_layers`, also the lines where one layer's wall goes on into the next one's.
    """
    on = meshes.cells if meshes.dim == 2 else meshes.boundary
    present = np.pad((meshes.regions if meshes.dim == 2 else meshes.sides).solid, ((0, 0), (1, 1)))
    below, above = present[:, :-1], present[:, 1:]
    rows, levels = np.nonzero((below | above if between_layers else below ^ above)[on.labels])
    z = interfaces(meshes)[levels].repeat(2).reshape(-1, 2, 1)
    return np.concatenate([on.vertices[rows], z], axis=2)
