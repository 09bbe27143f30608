"""Modes by inexact steps and Galerkin updates, carried from mesh to mesh."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pgd_fenicsx.adapt.history import History
from pgd_fenicsx.adapt.loop import STALLED
from pgd_fenicsx.adapt.outcome import Outcome, Task, assess, with_goal
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.pair import Pair
from pgd_fenicsx.data.problem import Functional
from pgd_fenicsx.engines.modes.base import Adjoint, ModeEngine
from pgd_fenicsx.engines.modes.growth import Attempts, GrowingPair, Start, error_loads
from pgd_fenicsx.engines.modes.spaces import ModeSpaces
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.transfer import Cellwise
from pgd_fenicsx.options import Options
from pgd_fenicsx.tensor.enrichment import add_updated_mode
from pgd_fenicsx.tensor.expansion import Expansion

# Modes have stopped helping when they look able to gain less than a share of η². The share is
# rough where refinement has brought η² down to what was expected of it, and fine elsewhere.
_ROUGH, _FINE, _EXPECTED = 0.15, 0.02, 0.45

# Once the tolerance is met, the flux modes go on until this share, which keeps the bound sharp.
_SHARP = 0.04

# If finer meshes have not helped, the modes may have stalled rather than run out. At high contrast
# many poor ones can come before a good one, so this many more are tried, in turn.
_PATIENCE = (0, 6, 20)

# The share of η² that each expansion may lose on its way to the next meshes.
_FORGOTTEN = 0.005

# An expansion is condensed from this rank on, each time it has grown by this factor, and may lose
# this share of η². It is then tried for at most this many times `max_modes`.
_MANY, _GROWTH, _CONDENSED, _TRIES = 50, 1.4, 1e-5, 3


@dataclass(frozen=True)
class WarmStart:
    """The principal in-plane vectors of both expansions with their families, and the η² reached."""

    bases: list[tuple[Cellwise, Array]]
    square: float

    @staticmethod
    def of(growing: GrowingPair) -> "WarmStart":
        bases, square, d = [], growing.square(), growing.spaces.d
        for expansion, space in ((growing.primal, d.r), (growing.flux, d.phi)):
            vectors, families = expansion.principal(_FORGOTTEN * square)
            bases.append((Cellwise.of(space, vectors), families))
        return WarmStart(bases, square)


class TunedModes(ModeEngine):
    """Adds modes where most is left to gain, until they meet the tolerance or stop helping."""

    def __init__(self, options: Options, history: History) -> None:
        super().__init__(options, history)
        self._warm: dict[int, WarmStart] = {}
        self._parents = np.zeros(0, dtype=int)
        self._last_errors = np.array(np.inf)

    def refined(self, parents: Array) -> None:
        self._parents = parents

    def growing(self, spaces: ModeSpaces, start: Start, number: int) -> GrowingPair:
        d, loads = spaces.d, error_loads(spaces, start.pair)
        expansions = (
            Expansion(spaces.primal, loads[0]),
            Expansion(spaces.complementary, loads[1], start.seeds),
        )
        for index, (expansion, space) in enumerate(zip(expansions, (d.r, d.phi), strict=True)):
            if number in self._warm:
                vectors, families = self._warm[number].bases[index]
                expansion.adopt(vectors.on(space, self._parents), families)
            expansion.update()
        steps = self.options.max_fixed_point_steps
        return GrowingPair(
            spaces,
            start.pair,
            *expansions,
            attempts=[Attempts(e, i) for e in expansions for i in range(len(e.space.families))],
            add_mode=lambda a: add_updated_mode(a.expansion, a.family, len(a.gains), steps),
            assess=partial(assess, d, directions=self.may_refine and number == 0),
            history=self.history,
            recorded=number == 0,
        )

    def solve(self, d: Discretisation, task: Task) -> Outcome:
        """Saturate the primal pair, and then each adjoint's."""
        spaces = self.spaces(d)
        pairs = {0: self.primal(spaces, task.load)}
        adjoints: dict[int, Adjoint] = {}
        for patience in _PATIENCE:
            self._saturate(pairs[0], self._expected(0), patience, None if task.goals else task)
            outcome = pairs[0].measure()
            for number, goal in enumerate(task.goals, 1):
                if number not in adjoints:
                    adjoints[number] = self.dual(spaces, goal, outcome.pair, number)
                if growing := adjoints[number].growing:
                    pairs[number] = growing
                    self._saturate(growing, self._expected(number), patience)
                adjoint = adjoints[number].pair(outcome.pair)
                outcome = with_goal(d, outcome, goal, adjoint, directions=self.may_refine)
            self.history.set_goal(outcome)
            met = outcome.errors <= task.tolerances(outcome)
            if met.all() or (outcome.errors <= STALLED * self._last_errors)[~met].any():
                break
        if self.may_refine and not met.all():
            self._warm = {number: WarmStart.of(growing) for number, growing in pairs.items()}
            self._last_errors = outcome.errors
        return replace(outcome, out_of_modes=any(map(self._is_out_of_modes, pairs.values())))

    def adjoint(self, d: Discretisation, goal: Functional, primal: Pair) -> Pair:
        adjoint = self.dual(self.spaces(d), goal, primal)
        if adjoint.growing:
            self._saturate(adjoint.growing, 0.0)
        return adjoint.pair(primal)

    def _expected(self, number: int) -> float:
        """The η² that refinement should have led to."""
        if not self.may_refine:
            return 0.0
        return _EXPECTED * self._warm[number].square if number in self._warm else np.inf

    def _is_out_of_modes(self, growing: GrowingPair) -> bool:
        """Whether `max_modes` has stopped an expansion that could still gain much."""
        full = [a for a in growing.attempts if a.expansion.rank >= self.options.max_modes]
        return bool(full) and sum(a.expected_gain() for a in full) > 0.5 * growing.square()

    def _saturate(
        self, growing: GrowingPair, expected: float, patience: int = 0, task: Task | None = None
    ) -> None:
        """Enrich where most is left to gain, until the task is done or little is left.

        While η² is above `expected`, the modes are the likelier culprit, and are tried for longer.
        """
        most = self.options.max_modes
        while choices := [
            a for a in growing.open_attempts((most, most)) if len(a.gains) < _TRIES * most
        ]:
            gains = np.array([attempts.expected_gain(patience) for attempts in choices])
            if gains.max() < np.inf:
                square, last = growing.square(), growing.last_measure
                slack = last.error.data + last.error.rounding
                bound, tolerance = (
                    np.sqrt(square) + slack,
                    task.tolerance(last.floor) if task else 0.0,
                )
                if bound <= tolerance:
                    gains *= [attempts.expansion is growing.flux for attempts in choices]
                    share = _SHARP if bound > 0.1 * tolerance else np.inf
                else:
                    in_reach = task and np.sqrt(max(square - gains.sum(), 0)) + slack <= tolerance
                    share = _FINE if in_reach or square > expected else _ROUGH
                if not bound or gains.sum() <= share * bound**2:
                    return
            attempts = choices[int(np.argmax(gains))]
            expansion = attempts.expansion
            if expansion.rank >= max(_MANY, _GROWTH * expansion.condensed_rank):
                expansion.condense(_CONDENSED * growing.square())
                growing.changed(0.0)
            growing.enrich(attempts)
