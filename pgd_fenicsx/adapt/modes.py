"""SOLVE: add modes on given meshes until they meet the tolerance, or stop helping."""

import os
from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.adapt.history import History
from pgd_fenicsx.adapt.pair import Pair
from pgd_fenicsx.bounds.energy import Estimate, estimate
from pgd_fenicsx.bounds.goal import GoalEstimate, goal_estimate, multiple
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.state import State, initial_state
from pgd_fenicsx.model.levelling import Adjoint, Levelled
from pgd_fenicsx.options import Options

# Modes have stopped helping when they look able to gain less than this share of η².
_PLATEAU = float(os.environ.get("PLAT", 0.1))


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


def saturate(pair: Pair, task: Task | None, options: Options, patience: int = 0) -> bool:
    """Enrich where most is left to gain, until little is. True if `max_modes` got in the way.

    With a task, stop sooner once its tolerance is met and the flux is good enough for the bound
    to be sharp.
    """
    while streams := pair.open_streams([pair.primal, pair.flux], options.max_modes):
        outlooks = [stream.outlook(patience) for stream in streams]
        if max(outlooks) < np.inf:
            square, last = pair.square(), pair.last_measure
            slack = last.oscillation + last.rounding
            if sum(outlooks) <= _PLATEAU * (np.sqrt(square) + slack) ** 2:
                break
            if task is not None and np.sqrt(square) + slack <= 0.1 * task.tolerance(last.floor):
                break
        pair.enrich(streams[int(np.argmax(outlooks))])
    full = [s for s in pair.streams if s.expansion.rank >= options.max_modes]
    return sum(stream.outlook() for stream in full) > 0.5 * pair.measure().cre ** 2


class _Dual:
    """The adjoint's pair, or the primal modes scaled where the adjoint is their multiple."""

    def __init__(
        self, d: Discretisation, goal: Adjoint, primal: State, options: Options, history: History
    ) -> None:
        self._d, self._goal = d, goal
        self._start = initial_state(d, goal.levelled, adjoint=True)
        self._factor = multiple(d, primal.with_modes_of(self._start, 0.0), self._start)
        self.pair = (
            None if self._factor is not None else Pair(d, self._start, options, history, False)
        )

    def bound(self, state: State, energy: Estimate) -> GoalEstimate:
        if self.pair is not None:
            dual = self.pair.state, self.pair.measure()
        else:
            scaled = self._start.with_modes_of(state, self._factor or 0.0)
            dual = scaled, estimate(self._d, scaled)
        return goal_estimate(self._d, self._goal, (state, energy), dual)


def bound_goal(
    d: Discretisation,
    goal: Adjoint,
    primal: Outcome,
    options: Options,
    history: History,
    patience: int = 0,
) -> Outcome:
    """Add a goal's interval to an outcome, with the adjoint on the same meshes."""
    dual, state, crowded = _Dual(d, goal, primal.state, options, history), primal.state, False
    if dual.pair is not None and options.algorithm == "published":
        dual.pair.grow_to(state.rank, state.flux_rank)
    elif dual.pair is not None:
        crowded = saturate(dual.pair, None, options, patience)
    return Outcome(
        state, primal.energy, dual.bound(state, primal.energy), crowded or primal.crowded
    )


def tuned_modes(d: Discretisation, task: Task, history: History, patience: int) -> Outcome:
    """Saturate the primal pair, and then the adjoint's."""
    pair = Pair(d, initial_state(d, task.load), task.options, history, record=True)
    crowded = saturate(pair, None if task.goal else task, task.options, patience)
    outcome = Outcome(pair.state, pair.measure(), None, crowded)
    del pair
    if task.goal is not None:
        outcome = bound_goal(d, task.goal, outcome, task.options, history, patience)
        assert outcome.goal is not None
        history.set_goal(outcome.goal.interval)
    return outcome


def published_modes(d: Discretisation, task: Task, history: History) -> Outcome:
    """The article's Algorithm 1: n = m + 1, until the tolerance is met or δ < ε_M."""
    options = task.options
    pair = Pair(d, initial_state(d, task.load), options, history, record=True)
    dual = task.goal and _Dual(d, task.goal, pair.state, options, history)
    pairs = [pair, dual.pair] if dual and dual.pair else [pair]
    previous = np.inf
    for m in range(options.max_modes + 1):
        for each in pairs:
            each.grow_to(m, m + 1)
        outcome = Outcome(pair.state, pair.measure())
        if dual:
            outcome = Outcome(
                outcome.state, outcome.energy, dual.bound(outcome.state, outcome.energy)
            )
        error = outcome.error
        if outcome.goal is not None:
            history.set_goal(outcome.goal.interval)
            error = outcome.goal.uncorrected
        if error <= task.tolerance(outcome.size) or abs(error / previous - 1) < options.stagnation:
            break
        previous = error
    return outcome
