"""MARK: how many times to halve each cell of the two meshes."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.adapt.indicators import Causes
from pgd_fenicsx.adapt.outcome import Outcome, Task
from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.forms.shares import Shares
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.parallel import largest, total

# By the plate's dimension: the share of the in-plane error that one step aims to leave at least,
# and the most halvings of one cell. Triangles multiply too fast to be halved twice on a guess.
_STEP = {2: (0.1, 2), 3: (0.35, 1)}

# The share of a cell's squared error that a halving leaves, as it does at an edge of the plate.
_QUARTER = 0.25

# The same for a graded cut of a thickness cell. It is counted on only where those cells are costly.
_GRADED = 0.12

# An edge is spared if the squared change of the error along it is less than this share of that
# along another, unless the cell is this many times longer than wide.
_ACROSS, _ASPECT = 0.3, 1000

# The error of a thickness cell lies at one end if its centre is this share of the way there.
_LEANING = 0.15


@dataclass(frozen=True)
class Marks:
    """How many times to halve each cell of ω and of I.

    Attributes:
        edges: If given, the only edges of each triangle to halve: (cells, 3).
        graded: Whether to cut cells near the places that may be singular, rather than halve them.
        ends: The end of each thickness cell that holds its error: −1, 1, or 0 for neither.
    """

    in_plane: Array
    thickness: Array
    edges: Array | None = None
    graded: bool = False
    ends: Array | int = 0


def published_marks(meshes: Meshes, indicators: Shares, fraction: float) -> Marks:
    """The article's rules: one maximum for both meshes in 2D, a rule for each mesh in 3D."""
    in_plane, thickness = np.abs(indicators.in_plane), np.abs(indicators.thickness)
    if meshes.dim == 2:
        limits = (max(largest(meshes.comm, in_plane), thickness.max()),) * 2
    else:
        mean_square = total(meshes.comm, in_plane @ in_plane) / meshes.counts[0]
        limits = (np.sqrt(mean_square), thickness.max())
    marks = 1 * (in_plane > fraction * limits[0]), 1 * (thickness > fraction * limits[1])
    return Marks(*_divisible(meshes, *marks))


def tuned_marks(
    meshes: Meshes, task: Task, outcome: Outcome, *, costly_thickness: bool = False
) -> Marks:
    """Aim at the tolerance, or at a large step towards it."""
    # The share of the error that the thickness mesh may leave. Its error is mostly the flux's, and
    # so makes the energy bound less sharp.
    thickness_share = (0.3 if task.goals else 0.2) if costly_thickness else 0.1
    left = _GRADED if costly_thickness else _QUARTER
    causes, wanted = _causes(task, outcome)
    shares = causes.shares
    in_plane, thickness = total(meshes.comm, shares.in_plane.sum()), shares.thickness.sum()
    aim = 0.8 * wanted * (in_plane + thickness)
    (step, levels), graded = _STEP[meshes.dim], task.options.degree > 1
    plane_aim = max(aim - min(thickness_share * aim, thickness), step * in_plane, 0.02 * thickness)
    marks = _divisible(
        meshes,
        _levels(meshes.comm, shares.in_plane, plane_aim, levels, _QUARTER),
        _levels(MPI.COMM_SELF, shares.thickness, thickness_share * plane_aim, 3, left),
    )
    return Marks(
        *marks,
        _edge_marks(meshes, marks[0] > 0, shares.in_plane, causes.along),
        graded,
        np.sign(causes.lean).astype(int) * (np.abs(causes.lean) > _LEANING * shares.thickness),
    )


def _causes(task: Task, outcome: Outcome) -> tuple[Causes, float]:
    """The causes of all errors that exceed their tolerance, and the fraction of them to keep."""
    if not outcome.goals:
        return outcome.causes, (task.tolerance(outcome.floor) / outcome.error.bound) ** 2
    unmet = [(goal.causes, task.excess(goal)) for goal in outcome.goals if goal.causes]
    unmet = [(causes, excess) for causes, excess in unmet if excess > 1] or [(outcome.causes, 1.0)]
    first, *others = (causes * excess for causes, excess in unmet)
    return sum(others, first), 1 / max(excess for _, excess in unmet)


def _levels(comm: MPI.Comm, errors: Array, aim: float, most: int, left: float) -> Array:
    """The fewest halvings, of the worst cells first, that should bring the errors' sum to `aim`.

    Each is taken to leave the share `left` of a cell's squared error. The errors are put in bins,
    so the choice needs no sort and does not depend on the ranks.
    """
    worst, width, count = largest(comm, errors), 8, 256
    if worst == 0:
        return np.zeros(len(errors), dtype=int)
    # Bins are 1/8 of a factor of 2 wide, and off the powers of two that symmetric cells share.
    depth = -np.log2(np.maximum(errors / worst, 2.0 ** (-count / width)))
    bins = np.minimum(width * depth + 0.37, count - 1).astype(int)
    sums = total(comm, np.bincount(bins, errors, count))
    # A cell gets one halving if its bin comes before a threshold, and more the further ahead it is.
    levels = np.clip(np.ceil(np.arange(1 - count, count) / (3.5 * width)), 0, most)
    predicted = np.convolve(left**levels, sums, "valid")
    threshold = np.argmax(predicted <= max(aim, 1.1 * predicted[-1]))
    return levels[threshold - bins + count - 1].astype(int)


def _edge_marks(meshes: Meshes, marked: Array, errors: Array, along: Array) -> Array | None:
    """Which edges of the marked triangles to halve; None if there are none."""
    cells, rows = meshes.cells, np.arange(len(marked))
    spared = along.argmin(axis=0)
    layered = marked & (along[spared, rows] < _ACROSS * errors)
    layered &= cells.diameter**2 < _ASPECT * 2 * cells.size
    if meshes.dim == 2 or not total(meshes.comm, marked.sum()):
        return None
    return marked[:, None] & ~(layered[:, None] & (np.arange(3) == spared[:, None]))


def _divisible(meshes: Meshes, in_plane: Array, thickness: Array) -> tuple[Array, Array]:
    """Unmark the cells whose vertices would be lost in rounding."""
    least = 1e4 * EPS
    return (
        in_plane * (meshes.cells.diameter > least * np.abs(meshes.box).max()),
        thickness * (np.diff(meshes.z) > least * np.abs(meshes.z).max()),
    )
