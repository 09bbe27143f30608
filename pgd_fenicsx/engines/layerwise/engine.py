"""The layerwise engine: from a load to a pair, and from mesh to mesh."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pgd_fenicsx.adapt.engine import Engine
from pgd_fenicsx.adapt.history import History
from pgd_fenicsx.adapt.limits import memory_limit
from pgd_fenicsx.adapt.mark import Marks, tuned_marks
from pgd_fenicsx.adapt.outcome import GoalOutcome, Outcome, Task, assess, goal_outcome
from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.certificate.admissibility import require_admissible
from pgd_fenicsx.certificate.energy import certify_energy
from pgd_fenicsx.certificate.pair import Pair
from pgd_fenicsx.certificate.primal import Primal
from pgd_fenicsx.data.problem import Functional, Load
from pgd_fenicsx.engines.layerwise.budget import Budget
from pgd_fenicsx.engines.layerwise.solver import Guess, PairSolver, WarmStart
from pgd_fenicsx.errors import PrecisionError
from pgd_fenicsx.forms.discretisation import Discretisation, degrees
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.options import MAX_DEGREE, Options

# Bytes for each unknown of the flux's full tensor, with all matrices and factorisations.
_BYTES = 200

# Loads are solved for together while they have fewer unknowns than this in all.
_BLOCK = 3_000_000

# The steps that a flux is expected to take, until a solve has shown how many it does.
_FIRST_STEPS = 20

# A goal whose half-width is this many times its tolerance needs two more refinements.
_FAR = 4

# From this many waiting goals on, a second primal pair with so many more degrees repays its cost.
_MANY_GOALS, _EXTRA_DEGREES = 14, 2

# By the number of the goal, or None for the primal problem.
_WarmStarts = dict[int | None, WarmStart]


class Layerwise(Engine):
    """Solves for full tensors by conjugate gradients, and compresses the result to modes."""

    def __init__(self, options: Options, history: History) -> None:
        super().__init__(options, history)
        self._warm: _WarmStarts = {}
        self._parents = np.zeros(0, dtype=int)
        self._goals: dict[int, GoalOutcome] = {}
        self._flux_steps, self._doing = _FIRST_STEPS, "solving"
        self._sharpens = False

    def refined(self, parents: Array) -> None:
        self._parents = parents

    def _solver(self, d: Discretisation, loads: int = 1) -> PairSolver:
        spare = memory_limit(d.comm, self.options) - _BYTES * _unknowns(d.meshes, _degree(d))
        budget = Budget(loads, self._flux_steps, spare / 2)
        return PairSolver(
            d, self.options.petsc_prefix, lambda: self.history.show(self._doing), budget
        )

    def solve(self, d: Discretisation, task: Task) -> Outcome:
        self._doing, most = _cells(d), self.options.max_modes
        self._goals = {number: goal.carried() for number, goal in self._goals.items()}
        solver, warm, self._warm = self._solver(d, 1 + len(self._waiting(task))), self._warm, {}
        guess = warm.pop(None).on(solver, self._parents) if None in warm else Guess()
        (full,) = solver.solve([task.load], [guess], adjoint=False)
        self._flux_steps = solver.flux_steps or self._flux_steps
        if self.may_refine:
            self._warm[None] = WarmStart.of(solver, full)
        pair = solver.compressed(full, (most, most))
        del full, guess
        outcome = assess(d, pair, directions=self.may_refine)
        self._bound_goals(solver, task, outcome, warm)
        goals = tuple(self._goals[number] for number in range(len(task.goals)))
        return replace(outcome, goals=goals, out_of_modes=max(pair.rank, pair.flux_rank) >= most)

    def _sharper_primal(self, d: Discretisation, load: Load) -> Primal | None:
        """A primal pair of higher degrees, which narrows every interval for the cost of one solve.

        None if the degrees, the coefficients, the memory or rounding do not allow one.
        """
        degree = min(_degree(d) + _EXTRA_DEGREES, MAX_DEGREE)
        need = _BYTES * (_unknowns(d.meshes, degree) + _unknowns(d.meshes, _degree(d)))
        if d.varying or degree == _degree(d) or need > memory_limit(d.comm, self.options):
            return None
        options = replace(self.options, degree=degree - 1, flux_degree=degree)
        with suppress(PrecisionError), Discretisation(d.meshes, d.medium, options) as rich:
            solver = self._solver(rich)
            (full,) = solver.solve([load], [Guess()], adjoint=False)
            pair = solver.compressed(full, (options.max_modes,) * 2)
            require_admissible(rich, pair)
            error = certify_energy(rich, pair, lambda *_: None).error
            return Primal.of(rich, pair, error).for_lower_degrees(d)
        return None

    def _excess(self, task: Task, number: int) -> float:
        return task.excess(self._goals[number]) if number in self._goals else np.inf

    def _waiting(self, task: Task) -> list[int]:
        """The goals that do not meet their tolerance yet, the worst first."""
        unmet = (number for number in range(len(task.goals)) if self._excess(task, number) > 1)
        return sorted(unmet, key=lambda number: -self._excess(task, number))

    def _bound_goals(
        self, solver: PairSolver, task: Task, outcome: Outcome, warm: _WarmStarts
    ) -> None:
        """Solve the adjoints that can tell something new.

        An interval from earlier meshes still holds, so a goal that is met is not solved for again.
        The worst goals go first. While they are far from their tolerance, only those others follow
        that a like gain would bring within theirs.
        """
        d, waiting = solver.d, self._waiting(task)
        primal = Primal.of(d, outcome.pair, outcome.error)
        # Once used it stays, since the meshes are then refined for the intervals that it gives.
        self._sharpens = self._sharpens or len(waiting) >= _MANY_GOALS
        if self._sharpens and (sharper := self._sharper_primal(d, task.load)):
            primal = min(primal, sharper, key=lambda each: each.error.bound)
        count = max(4, len(waiting) // 6) if self._goals and self.may_refine else 0
        worst, others = waiting[:count], waiting[count:]
        before = [self._excess(task, number) for number in worst]
        self._solve_adjoints(solver, task, outcome, primal, worst, warm)
        after = np.array([self._excess(task, number) for number in worst])
        if after.max(initial=0) > _FAR:
            left = np.median(after / before)
            others = [number for number in others if left * self._excess(task, number) <= 1]
        self._solve_adjoints(solver, task, outcome, primal, others, warm)

    def _solve_adjoints(
        self,
        solver: PairSolver,
        task: Task,
        outcome: Outcome,
        primal: Primal,
        numbers: list[int],
        warm: _WarmStarts,
    ) -> None:
        """Find new intervals for some goals, with their adjoints solved in blocks."""
        d, refining = solver.d, self.may_refine
        room = max(1, _BLOCK // _unknowns(d.meshes, _degree(d)))
        for block in chunks(len(numbers), room):
            self._doing = f"{_cells(d)}, goal {block.start + 1} of {len(numbers)}"
            own = numbers[block]
            guesses = [warm.pop(i).on(solver, self._parents) if i in warm else Guess() for i in own]
            found = solver.solve([task.goals[i].load for i in own], guesses, adjoint=True)
            for i, full in zip(own, found, strict=True):
                goal, pair = task.goals[i], solver.pair(full)
                new = goal_outcome(d, outcome, primal, goal, pair, directions=refining)
                self._goals[i] = new.no_wider_than(self._goals.get(i, new))
                if refining and self._excess(task, i) > 1 and len(self._warm) <= 4 * room:
                    self._warm[i] = WarmStart.of(solver, full)

    def with_ranks(self, d: Discretisation, load: Load, ranks: tuple[int, int]) -> Outcome:
        solver = self._solver(d)
        (full,) = solver.solve([load], [Guess()], adjoint=False)
        return assess(d, solver.compressed(full, ranks), directions=False)

    def adjoint(self, d: Discretisation, goal: Functional, primal: Pair) -> Pair:
        solver = self._solver(d)
        return solver.pair(solver.solve([goal.load], [Guess()], adjoint=True)[0])

    def marks(self, meshes: Meshes, task: Task, outcome: Outcome) -> Marks:
        return tuned_marks(meshes, task, outcome, costly_thickness=True)

    def memory(self, meshes: Meshes) -> float:
        return _BYTES * _unknowns(meshes, max(degrees(self.options)))


def _cells(d: Discretisation) -> str:
    return "{} × {} cells".format(*d.meshes.counts)


def _degree(d: Discretisation) -> int:
    return max(d.degree, d.flux_degree)


def _unknowns(meshes: Meshes, degree: int) -> int:
    """The size of a flux's full tensor."""
    in_plane, thickness = meshes.counts
    return (
        in_plane * thickness * degree * (degree + 1 if meshes.dim == 2 else degree * (degree + 2))
    )
