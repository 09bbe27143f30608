"""The algorithms of Ruel, Chamoin, Legoll and Lebée, with their parameters."""

from dataclasses import replace
from functools import partial

import numpy as np

from pgd_fenicsx.adapt.mark import Marks, published_marks
from pgd_fenicsx.adapt.outcome import Outcome, Task, assess, with_goal
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.pair import Pair
from pgd_fenicsx.data.problem import Functional
from pgd_fenicsx.engines.modes.base import ModeEngine
from pgd_fenicsx.engines.modes.growth import Attempts, GrowingPair, Start, error_loads
from pgd_fenicsx.engines.modes.spaces import ModeSpaces
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.shares import Shares
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.tensor.enrichment import add_greedy_mode
from pgd_fenicsx.tensor.expansion import Expansion


class PublishedModes(ModeEngine):
    """Adds the best single product to each expansion in turn, and starts anew on each mesh."""

    def growing(self, spaces: ModeSpaces, start: Start, number: int) -> GrowingPair:
        options, loads = self.options, error_loads(spaces, start.pair)
        expansions = (
            Expansion(replace(spaces.primal, seeds=()), loads[0]),
            Expansion(spaces.complementary, loads[1]),
        )
        for expansion in expansions:
            expansion.update()
        limits = options.fixed_point_tolerance, options.max_fixed_point_steps
        return GrowingPair(
            spaces,
            start.pair,
            *expansions,
            attempts=[Attempts(expansion, 0) for expansion in expansions],
            add_mode=lambda attempts: add_greedy_mode(attempts.expansion, *limits),
            assess=partial(assess, spaces.d, directions=False, sharp=False),
            history=self.history,
            recorded=number == 0,
        )

    def solve(self, d: Discretisation, task: Task) -> Outcome:
        """The article's Algorithm 1: n = m + 1, until the tolerance is met or δ < ε_M."""
        spaces, previous = self.spaces(d), np.array(np.inf)
        primal = self.primal(spaces, task.load)
        adjoints = [self.dual(spaces, goal, primal.pair) for goal in task.goals]
        for m in range(self.options.max_modes + 1):
            for growing in filter(None, [primal, *(adjoint.growing for adjoint in adjoints)]):
                growing.grow_to((m, m + 1))
            outcome = primal.measure()
            for goal, adjoint in zip(task.goals, adjoints, strict=True):
                outcome = with_goal(d, outcome, goal, adjoint.pair(outcome.pair), directions=False)
            self.history.set_goal(outcome)
            errors = _errors(outcome)
            if self.is_done(task, outcome):
                break
            if (np.abs(errors - previous) < self.options.stagnation * previous).all():
                break
            previous = errors
        return outcome

    def adjoint(self, d: Discretisation, goal: Functional, primal: Pair) -> Pair:
        adjoint = self.dual(self.spaces(d), goal, primal)
        if adjoint.growing:
            adjoint.growing.grow_to((primal.rank, primal.flux_rank))
        return adjoint.pair(primal)

    def is_done(self, task: Task, outcome: Outcome) -> bool:
        return bool((_errors(outcome) <= task.tolerances(outcome)).all())

    def marks(self, meshes: Meshes, task: Task, outcome: Outcome) -> Marks:
        if outcome.goals:
            tolerances = np.maximum(task.tolerances(outcome), 1e-9 * _errors(outcome) + 1e-300)
            indicators = outcome.goals[np.argmax(_errors(outcome) / tolerances)].contributions
        else:
            squares = outcome.local + outcome.error.data_shares
            indicators = Shares(
                np.sqrt(np.abs(squares.in_plane)), np.sqrt(np.abs(squares.thickness))
            )
        return published_marks(meshes, indicators, self.options.marking)


def _errors(outcome: Outcome) -> Array:
    """With a goal, the article stops on the bound for Q(u_m) and not for the corrected value."""
    return np.array([goal.uncorrected for goal in outcome.goals] or outcome.errors)
