"""The adaptive loop: SOLVE, ESTIMATE, MARK, REFINE."""

from dataclasses import dataclass, replace

import numpy as np

from pgd_fenicsx.adapt.engine import Engine
from pgd_fenicsx.adapt.limits import count_dofs, memory_limit
from pgd_fenicsx.adapt.outcome import Outcome, Task
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.admissibility import require_admissible
from pgd_fenicsx.data.problem import Kind, Medium
from pgd_fenicsx.errors import LimitError, PrecisionError, ProblemError
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.mesh.meshes import Meshes, Zone
from pgd_fenicsx.mesh.refine import refine
from pgd_fenicsx.parallel import largest

# An interval round zero this narrow, relative to ‖u‖ ‖ũ‖, says that the goal's value is zero.
_ZERO_GOAL = 1e-6

# Finer meshes that leave this share of the error have not helped.
STALLED = 0.93


@dataclass(frozen=True)
class Result:
    """The best outcome of a solve, its meshes, and why it fell short if it did."""

    meshes: Meshes
    outcome: Outcome
    shortfall: str | None = None


def adapt(meshes: Meshes, medium: Medium, task: Task, engine: Engine) -> Result:
    """The article's Algorithm 2, with an engine's way of solving and of marking."""
    require_room(meshes, engine)
    best: Result | None = None
    try:
        while True:
            with Discretisation(meshes, medium, task.options) as d:
                outcome = engine.solve(d, task)
                require_admissible(d, outcome.pair)
                engine.history.finish_mesh(d, outcome)
            del d
            if engine.is_done(task, outcome):
                return Result(meshes, outcome)
            left = 0.0 if best is None else _share_left(task, outcome, best.outcome)
            if left <= 1:
                best = Result(meshes, outcome)
            meshes = _next_meshes(meshes, medium, task, outcome, engine, stalled=left > STALLED)
            engine.history.refinement += 1
    except (LimitError, PrecisionError) as stop:
        if best is None:
            raise
        failed = isinstance(stop, PrecisionError)
        reason = f"the next meshes cannot be certified ({stop})" if failed else str(stop)
        return replace(best, shortfall=None if task.is_met_by(best.outcome) else reason)


def require_room(meshes: Meshes, engine: Engine) -> None:
    """Refuse first meshes that would not fit in memory."""
    if reason := _lack_of_memory(meshes, engine):
        raise ProblemError(
            f"The plate's meshes {reason}. Start from coarser ones, or lower the degree."
        )


def _lack_of_memory(meshes: Meshes, engine: Engine) -> str | None:
    need, limit = engine.memory(meshes), memory_limit(meshes.comm, engine.options)
    if need <= limit:
        return None
    return f"would need about {need / 1e9:.3g} GB, and max_memory is {limit / 1e9:.3g} GB"


def _share_left(task: Task, outcome: Outcome, earlier: Outcome) -> float:
    """The worst new error relative to its tolerance, as a share of what that was earlier."""
    new = [goal.causes is not None for goal in outcome.goals] or [True]
    scales = np.maximum(task.tolerances(outcome), 1e-9 * outcome.errors + np.finfo(float).tiny)
    with np.errstate(all="ignore"):
        now, then = ((each.errors / scales)[new].max(initial=0) for each in (outcome, earlier))
        return float(now / then)


def _next_meshes(
    meshes: Meshes, medium: Medium, task: Task, outcome: Outcome, engine: Engine, *, stalled: bool
) -> Meshes:
    options = task.options
    _require_reachable(task, outcome)
    if not engine.may_refine:
        raise LimitError(f"max_refinements = {options.max_refinements} was reached")
    if outcome.out_of_modes and stalled:
        raise LimitError(f"max_modes = {options.max_modes} was reached")
    marks = engine.marks(meshes, task, outcome)
    if not (largest(meshes.comm, marks.in_plane) or marks.thickness.any()):
        raise LimitError(
            "the cells that hold the error are too small to divide in double precision"
        )
    if stalled:
        marks = replace(marks, edges=None, graded=False)
    sides = _singular_sides(medium) if marks.graded else None
    finer, parents = refine(
        meshes, marks.in_plane, marks.thickness, marks.edges, singular_sides=sides, ends=marks.ends
    )
    if count_dofs(finer, options) > options.max_dofs:
        raise LimitError(f"the next meshes would exceed max_dofs = {options.max_dofs}")
    engine.refined(parents)
    if reason := _lack_of_memory(finer, engine):
        raise LimitError(f"the next meshes {reason}")
    return finer


def _singular_sides(medium: Medium) -> Array:
    """The labels of all sides but those that are Neumann in every layer, which act as mirrors."""
    return (medium.kinds[Zone.SIDES] != Kind.NEUMANN).any(axis=1)


def _require_reachable(task: Task, outcome: Outcome) -> None:
    """Stop if no refinement can help any of the errors that are too large."""
    reasons, goals = [], outcome.goals
    for i in np.flatnonzero(outcome.errors > task.tolerances(outcome)):
        error, goal = outcome.errors[i], goals[i] if goals else None
        size = abs(goal.interval.value) if goal else outcome.energy_norm
        if goal and 0 in goal.interval and not task.atol and error <= _ZERO_GOAL * goal.scale:
            reasons.append(
                "the goal's value may be zero, so no relative tolerance can be met; give atol"
            )
        elif (goal or outcome.error).rounding > task.tolerance(size + error):
            reasons.append("the tolerance lies below the rounding error of double precision")
        else:
            return
    if reasons:
        raise LimitError(reasons[0])
