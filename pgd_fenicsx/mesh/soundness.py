"""Checks that the cells of a mesh tile a part of the plane: none is flat, and none overlap.

If the two cells of every inner facet lie on its two sides, then the number of cells that cover a
point is the winding number of the boundary round it. So the rest needs the boundary only, and
every rank gets all of that.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.errors import ProblemError, warn
from pgd_fenicsx.mesh.labelling import on_boundary
from pgd_fenicsx.mesh.plane import Plane
from pgd_fenicsx.mesh.simplices import FACETS, Simplices
from pgd_fenicsx.mesh.topology import cell_entities, facet_layout
from pgd_fenicsx.parallel import bounding_box, together

# Points are complex numbers. Turned by this, few edges of ordinary meshes are level.
_TURN = np.exp(0.4j)

_PAIRS_AT_ONCE = 2**19


def check_cells(plane: Plane, precision: float) -> None:
    """Refuse degenerate and overlapping cells, and warn of parts that touch but are not joined.

    `precision` is the relative rounding of the coordinates.
    """
    mesh, comm = plane.mesh, plane.comm
    cells = Simplices(plane.vertices, plane.numbers, plane.numbers)
    box = bounding_box(comm, plane.vertices.reshape(-1, plane.dim))
    reach, extent = np.abs(box).max(), np.linalg.norm(box[1] - box[0])
    with together(comm):
        flat = cells.size <= 100 * EPS * reach * cells.diameter ** (cells.dim - 1)
        if flat.any():
            raise ProblemError(
                f"The cell with vertices {cells.vertices[flat][0].tolist()} is degenerate. Mend "
                "or remove it."
            )

    # The sign is 1 where a facet's vertices, in their order, have its cell on their left.
    nodes, outer = plane.nodes, on_boundary(mesh)
    signs = np.outer(np.sign(cells.determinant), [1, -1, 1][: plane.dim + 1])
    rising = 1 if plane.dim == 1 else np.sign(nodes[:, FACETS[2][:, 1]] - nodes[:, FACETS[2][:, 0]])
    facets, layout = cell_entities(mesh, plane.dim - 1), facet_layout(mesh)
    sums = layout.accumulate(
        1.0 * np.bincount(facets.ravel(), (signs * rising).ravel(), layout.size)
    )
    with together(comm):
        folded = ((sums[facets] != 0) & ~outer).any(axis=1)
        if folded.any():
            raise ProblemError(
                f"The cell with vertices {cells.vertices[folded][0].tolist()} overlaps its "
                "neighbour: the mesh is folded there, or a cell is repeated or has its nodes in "
                "the wrong order."
            )

    rows, local = np.nonzero(outer)
    corners = FACETS[plane.dim][local]
    corners = np.where(signs[rows, local, None] > 0, corners, corners[:, ::-1])
    owners = cells[rows]
    width = owners.size / owners.diameter ** (plane.dim - 1)
    # Mesh files often hold no more than six digits.
    slack = np.maximum(1e-6 * extent, 4 * precision * reach)
    own = (
        plane.vertices[rows[:, None], corners],
        nodes[rows[:, None], corners],
        owners.vertices.mean(axis=1),
        np.minimum(slack, 0.02 * width),
    )
    boundary = _Boundary(*map(np.concatenate, zip(*comm.allgather(own), strict=True)))
    with together(comm):
        joint = _check_ends(boundary) if plane.dim == 1 else _check_edges(boundary, comm)
    if joints := [place for place in comm.allgather(joint) if place is not None]:
        warn(
            f"Parts of the mesh touch near {_words(joints[0])} but do not share their nodes, so "
            "no heat crosses there. Unless that is a crack, mesh the parts together (in gmsh, "
            "with BooleanFragments or Coherence)."
        )


@dataclass(frozen=True)
class _Boundary:
    """All boundary facets. Edges run with their cell on their left.

    Attributes:
        ends: Their vertices, of shape (facets, dim, dim).
        nodes: The numbers of those vertices.
        inside: The middle of each facet's cell.
        slack: How near a point must come to count as on the facet.
    """

    ends: Array
    nodes: Array
    inside: Array
    slack: Array


def _words(point: Array) -> str:
    return "({})".format(", ".join(f"{coordinate:.6g}" for coordinate in point))


def _refuse_overlap(point: Array) -> NoReturn:
    raise ProblemError(
        f"Parts of the mesh overlap near {_words(point)}, where they would count twice and "
        "exchange no heat. Cut one out of the other and mesh them together (in gmsh, with "
        "BooleanFragments)."
    )


def _check_ends(boundary: _Boundary) -> Array | None:
    """Refuse intervals that overlap. Returns a place where two touch, if there is one."""
    x = boundary.ends[:, 0, 0]
    first = boundary.inside[:, 0] > x
    starts, stops = (np.flatnonzero(kind)[np.argsort(x[kind])] for kind in (first, ~first))
    starts, stops = starts[1:], stops[:-1]
    gaps = (x[starts] - x[stops]) / np.minimum(boundary.slack[starts], boundary.slack[stops])
    if (gaps < -1).any():
        _refuse_overlap(x[starts][gaps < -1][:1])
    return x[starts][gaps <= 1][:1] if (gaps <= 1).any() else None


def _check_edges(boundary: _Boundary, comm: MPI.Comm) -> Array | None:
    """Refuse triangles that overlap. Returns a place where two edges face each other, if any do.

    Each rank looks at a share of the edges.
    """
    ends, mine = boundary.ends @ [1, 1j] * _TURN, slice(comm.rank, None, comm.size)
    (left, low), (right, high) = (
        (pick(ends.real, axis=1) + margin, pick(ends.imag, axis=1) + margin)
        for pick, margin in ((np.min, -boundary.slack), (np.max, boundary.slack))
    )
    joint, edges = None, np.arange(len(ends))[mine]
    for rows, other in _within(low[mine], high[mine], low):
        one = edges[rows]
        near = (left[one] <= right[other]) & (left[other] <= right[one]) & (one != other)
        found = _compare(boundary, one[near], other[near])
        joint = found if joint is None else joint

    # Count the windings round a point just inside each edge, along a ray to the right.
    places = (0.9 * boundary.ends.mean(axis=1) + 0.1 * boundary.inside)[mine]
    points, windings = places @ [1, 1j] * _TURN, np.zeros(len(places))
    starts, steps = ends[:, 0], ends[:, 1] - ends[:, 0]
    for edge, point in _within(ends.imag.min(axis=1), ends.imag.max(axis=1), points.imag):
        side = np.sign((steps[edge].conj() * (points[point] - starts[edge])).imag)
        windings += np.bincount(point, side * (side == np.sign(steps[edge].imag)), len(points))
    if (windings > 1).any():
        _refuse_overlap(places[windings.argmax()])
    return joint


def _compare(boundary: _Boundary, one: Array, other: Array) -> Array | None:
    """Refuse pairs of edges that cross. Returns a place where a pair forms a joint, if one does."""
    a, b = boundary.ends[one] @ [1, 1j], boundary.ends[other] @ [1, 1j]
    slack = np.minimum(boundary.slack[one], boundary.slack[other])[:, None]
    shared = boundary.nodes[one][:, :, None] == boundary.nodes[other][:, None, :]
    crossing, touching = np.ones(len(one), dtype=bool), np.zeros(len(one), dtype=bool)
    for edge, points, merged in ((a, b, shared.any(axis=1)), (b, a, shared.any(axis=2))):
        step = edge[:, 1:] - edge[:, :1]
        length = np.abs(step)
        # In these coordinates the edge runs along the real axis, from 0 to its length.
        seen = (points - edge[:, :1]) * step.conj() / length
        crossing &= (seen.imag > slack).any(axis=1) & (seen.imag < -slack).any(axis=1)
        on = np.abs(seen - np.clip(seen.real, 0, length)) <= slack
        touching |= (on & ~merged).any(axis=1)
    if crossing.any():
        _refuse_overlap(boundary.ends[one[crossing][0]].mean(axis=0))
    # The two edges of a joint run against each other for a stretch, nearly so if it is curved.
    stretch = -np.diff(np.clip(seen.real, 0, length)) > slack
    joints = touching & stretch[:, 0] & (np.abs(np.angle(seen[:, 0] - seen[:, 1])) < 0.3)
    if not joints.any():
        return None
    both = boundary.ends[[one[joints][0], other[joints][0]]]
    return both[np.linalg.norm(both[:, 1] - both[:, 0], axis=1).argmin()].mean(axis=0)


def _within(low: Array, high: Array, values: Array) -> Iterator[tuple[Array, Array]]:
    """All pairs (i, j) with low[i] ≤ values[j] < high[i], in batches."""
    order = np.argsort(values)
    first = np.searchsorted(values[order], low)
    counts = np.searchsorted(values[order], high) - first
    batches = np.cumsum(counts) // _PAIRS_AT_ONCE
    for rows in np.split(np.arange(len(low)), np.flatnonzero(np.diff(batches)) + 1):
        i = np.repeat(rows, counts[rows])
        starts = np.repeat(np.cumsum(counts[rows]) - counts[rows], counts[rows])
        yield i, order[first[i] + np.arange(len(i)) - starts]
