"""The adaptive loop: SOLVE, ESTIMATE, MARK, REFINE."""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.adapt.history import History
from pgd_fenicsx.adapt.mark import divisible, edge_marks, published_marks, tuned_marks
from pgd_fenicsx.adapt.modes import STALLED, Memory, Outcome, Task, published_modes, tuned_modes
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.bounds.local import Local
from pgd_fenicsx.data.problem import Medium
from pgd_fenicsx.errors import PrecisionError, ProblemError
from pgd_fenicsx.forms.discretisation import Discretisation, count_dofs
from pgd_fenicsx.forms.resolution import unresolved_cells
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.refine import refine
from pgd_fenicsx.options import Options

# An interval round zero this narrow, relative to ‖u‖ ‖ũ‖, says that the goal's value is zero.
_ZERO_GOAL = 1e-6


@dataclass(frozen=True)
class Result:
    """The best outcome of a solve, its meshes, and why it fell short if it did."""

    meshes: Meshes
    outcome: Outcome
    shortfall: str | None = None


def adapt(meshes: Meshes, medium: Medium, task: Task, history: History) -> Result:
    """The article's Algorithm 2, with either its mode loop and marking or the tuned ones."""
    options, published = task.options, task.options.algorithm == "published"
    meshes = resolved(meshes, medium, options)
    best: Result | None = None
    memory = Memory()
    while True:
        try:
            with Discretisation(meshes, medium, options) as d:
                if published:
                    outcome = published_modes(d, task, history)
                else:
                    outcome, memory = tuned_modes(d, task, history, memory)
        except PrecisionError as failure:
            if best is None:
                raise
            return replace(best, shortfall=f"the next meshes cannot be certified ({failure})")
        del d
        history.finish_mesh()
        error = outcome.goal.uncorrected if published and outcome.goal else outcome.error
        if error <= task.tolerance(outcome.size):
            return Result(meshes, outcome)
        stalled = best is not None and outcome.error > STALLED * best.outcome.error
        if best is None or outcome.error <= best.outcome.error:
            best = Result(meshes, outcome)
        step = _next_meshes(meshes, outcome, task, history.refinement, stalled)
        if isinstance(step, str):
            met = best.outcome.error <= task.tolerance(best.outcome.size)
            return replace(best, shortfall=None if met else step)
        meshes, memory = step[0], memory.refined(step[1])
        history.refinement += 1


def _next_meshes(
    meshes: Meshes, outcome: Outcome, task: Task, done: int, stalled: bool
) -> tuple[Meshes, Array] | str:
    """The refined meshes and the parents of their cells, or the reason to stop."""
    options, energy, goal = task.options, outcome.energy, outcome.goal
    if goal and 0 in goal.interval and not task.atol and outcome.error <= _ZERO_GOAL * goal.scale:
        return "the goal's value may be zero, so no relative tolerance can be met; give atol"
    size = abs(goal.interval.value) if goal else energy.norm
    if (goal or energy).rounding > task.tolerance(size + outcome.error):
        return "the tolerance lies below the rounding error of double precision"
    if done == options.max_refinements:
        return f"max_refinements = {options.max_refinements} was reached"
    if outcome.crowded and stalled:
        return f"max_modes = {options.max_modes} was reached"
    marks = divisible(meshes, *_marks(meshes, outcome, task))
    if not _any(meshes, marks):
        return "the cells that hold the error are too small to divide in double precision"
    error = goal or energy
    edges = edge_marks(meshes, marks[0] > 0, error.sources.in_plane, error.along)
    finer, parents = refine(meshes, *marks, None if stalled else edges)
    if count_dofs(finer, options) > options.max_dofs:
        return f"the next meshes would exceed max_dofs = {options.max_dofs}"
    return finer, parents


def _marks(meshes: Meshes, outcome: Outcome, task: Task) -> tuple[Array, Array]:
    energy, goal = outcome.energy, outcome.goal
    if task.options.algorithm == "published":
        squares = energy.local + energy.unbalanced
        local = Local(np.sqrt(np.abs(squares.in_plane)), np.sqrt(np.abs(squares.thickness)))
        return published_marks(meshes, goal.local if goal else local, task.options.marking)
    wanted = task.tolerance(outcome.size) / outcome.error
    return tuned_marks(meshes, (goal or energy).sources, wanted if goal else wanted**2)


def _any(meshes: Meshes, marks: tuple[Array, Array]) -> bool:
    return meshes.comm.allreduce(bool(marks[0].any() or marks[1].any()), MPI.LOR)


def resolved(meshes: Meshes, medium: Medium, options: Options) -> Meshes:
    """Refine, if allowed, until quadrature can be trusted with the coefficients."""
    for done in range(13):
        marks = unresolved_cells(meshes, medium)
        if not _any(meshes, marks):
            return meshes
        if done == options.max_refinements or count_dofs(meshes, options) > options.max_dofs:
            break
        meshes, _ = refine(meshes, *marks)
    raise ProblemError(
        "The conductivity or h varies too fast within a cell to be integrated reliably. Start "
        "from finer meshes; if it jumps, let the mesh follow the jump and give it by region or "
        "layer."
    )
