"""SOLVE: add modes on given meshes until they meet the tolerance, or stop helping."""

from dataclasses import dataclass, replace

import numpy as np

from pgd_fenicsx.adapt.history import History
from pgd_fenicsx.adapt.pair import Legacy, Pair
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.bounds.energy import Estimate, estimate
from pgd_fenicsx.bounds.goal import GoalEstimate, goal_estimate, multiple
from pgd_fenicsx.data.levelling import Adjoint, Levelled
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.state import State, initial_state
from pgd_fenicsx.options import Options

# Modes have stopped helping when they look able to gain less than a share of η². The share is
# rough where refinement has brought η² down to what was expected of it, and fine elsewhere.
_ROUGH, _FINE, _EXPECTED = 0.15, 0.02, 0.45

# Once the tolerance is met, the flux modes go on until this share, which keeps the bound sharp.
_SHARP = 0.15

# If finer meshes leave this share of the bound, the modes may have stalled rather than run out. At
# high contrast many poor ones can come before a good one, so this many more are tried, in turn.
STALLED, _PATIENCE = 0.93, (0, 6, 20)


@dataclass(frozen=True)
class Task:
    """A load, perhaps a goal, and the tolerance on the one or the other."""

    load: Levelled
    goal: Adjoint | None
    rtol: float
    atol: float
    options: Options

    def tolerance(self, size: float) -> float:
        return max(self.atol, self.rtol * size)


@dataclass(frozen=True)
class Outcome:
    """A certified approximation on one pair of meshes.

    Attributes:
        crowded: Whether `max_modes` cut short an expansion that was still gaining.
    """

    state: State
    energy: Estimate
    goal: GoalEstimate | None = None
    crowded: bool = False

    @property
    def error(self) -> float:
        """What the tolerance applies to."""
        return self.energy.bound if self.goal is None else self.goal.interval.half_width

    @property
    def size(self) -> float:
        """What a relative tolerance is relative to."""
        return self.energy.floor if self.goal is None else abs(self.goal.interval.value)


@dataclass(frozen=True)
class Memory:
    """What the mode loop carries from one pair of meshes to the next.

    Attributes:
        error: What the tolerance applies to, as it was there.
    """

    primal: Legacy | None = None
    dual: Legacy | None = None
    error: float = np.inf

    def refined(self, parents: Array) -> "Memory":
        primal, dual = (
            each and replace(each, parents=parents) for each in (self.primal, self.dual)
        )
        return replace(self, primal=primal, dual=dual)


def saturate(pair: Pair, expected: float, patience: int = 0, task: Task | None = None) -> None:
    """Enrich where most is left to gain, until the task is done or little is left.

    While η² is above `expected`, the modes are the likelier culprit, and are tried for longer.
    """
    while streams := pair.open_streams():
        outlooks = np.array([stream.outlook(patience) for stream in streams])
        if outlooks.max() < np.inf:
            square, last = pair.square(), pair.last_measure
            slack = last.oscillation + last.rounding
            bound, tolerance = np.sqrt(square) + slack, task.tolerance(last.floor) if task else 0.0
            if bound <= tolerance:
                outlooks *= [stream.expansion is pair.flux for stream in streams]
                share = _SHARP if bound > 0.1 * tolerance else np.inf
            else:
                in_reach = task and np.sqrt(max(square - outlooks.sum(), 0)) + slack <= tolerance
                share = _FINE if in_reach or square > expected else _ROUGH
            if not bound or outlooks.sum() <= share * bound**2:
                return
        stream = streams[int(np.argmax(outlooks))]
        pair.condense(stream.expansion)
        pair.enrich(stream)


class Dual:
    """The adjoint's pair, or the primal modes scaled where the adjoint is their multiple."""

    def __init__(
        self,
        d: Discretisation,
        goal: Adjoint,
        primal: State,
        options: Options,
        history: History,
        legacy: Legacy | None = None,
    ) -> None:
        self._d, self._goal = d, goal
        self._start = initial_state(d, goal.levelled, adjoint=True)
        self._factor = multiple(d, primal.with_modes_of(self._start, 0.0), self._start)
        self.pair = None
        if self._factor is None:
            self.pair = Pair(d, self._start, options, history, False, legacy)

    def bound(self, primal: Outcome) -> Outcome:
        """The outcome, with the goal's interval."""
        if self.pair is not None:
            dual = self.pair.state, self.pair.measure()
        else:
            scaled = self._start.with_modes_of(primal.state, self._factor or 0.0)
            dual = scaled, estimate(self._d, scaled)
        goal = goal_estimate(self._d, self._goal, (primal.state, primal.energy), dual)
        crowded = primal.crowded or (self.pair is not None and self.pair.crowded)
        return replace(primal, goal=goal, crowded=crowded)


def bound_goal(
    d: Discretisation, goal: Adjoint, primal: Outcome, options: Options, history: History
) -> Outcome:
    """Add a goal's interval to a finished outcome, with the adjoint on the same meshes."""
    dual = Dual(d, goal, primal.state, options, history)
    if dual.pair is not None and options.algorithm == "published":
        dual.pair.grow_to(primal.state.rank, primal.state.flux_rank)
    elif dual.pair is not None:
        saturate(dual.pair, 0.0)
    return dual.bound(primal)


def tuned_modes(
    d: Discretisation, task: Task, history: History, memory: Memory
) -> tuple[Outcome, Memory]:
    """Saturate the primal pair, and then the adjoint's."""
    options, last = task.options, history.refinement == task.options.max_refinements

    def expected(legacy: Legacy | None) -> float:
        return 0.0 if last else _EXPECTED * legacy.square if legacy else np.inf

    pair = Pair(d, initial_state(d, task.load), options, history, True, memory.primal)
    dual = None
    for patience in _PATIENCE:
        saturate(pair, expected(memory.primal), patience, None if task.goal else task)
        outcome = Outcome(pair.state, pair.measure(), None, pair.crowded)
        if task.goal is not None:
            dual = dual or Dual(d, task.goal, outcome.state, options, history, memory.dual)
            if dual.pair:
                saturate(dual.pair, expected(memory.dual), patience)
            outcome = dual.bound(outcome)
            history.set_goal(outcome.goal)
        met = outcome.error <= task.tolerance(outcome.size)
        if met or outcome.error <= STALLED * memory.error:
            break
    if last or met:
        return outcome, memory
    adjoint = dual.pair.legacy() if dual and dual.pair else None
    return outcome, Memory(pair.legacy(), adjoint, outcome.error)


def published_modes(d: Discretisation, task: Task, history: History) -> Outcome:
    """The article's Algorithm 1: n = m + 1, until the tolerance is met or δ < ε_M."""
    options = task.options
    pair = Pair(d, initial_state(d, task.load), options, history, record=True)
    dual = task.goal and Dual(d, task.goal, pair.state, options, history)
    previous = np.inf
    for m in range(options.max_modes + 1):
        for each in [pair, dual.pair] if dual and dual.pair else [pair]:
            each.grow_to(m, m + 1)
        outcome = Outcome(pair.state, pair.measure())
        if dual:
            outcome = dual.bound(outcome)
            history.set_goal(outcome.goal)
        error = outcome.goal.uncorrected if outcome.goal else outcome.error
        if error <= task.tolerance(outcome.size) or abs(error / previous - 1) < options.stagnation:
            break
        previous = error
    return outcome
