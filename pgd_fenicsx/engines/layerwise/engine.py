"""The layerwise engine: from a load to a pair, and from mesh to mesh."""

from dataclasses import replace

import numpy as np

from pgd_fenicsx.adapt.engine import Engine
from pgd_fenicsx.adapt.history import History
from pgd_fenicsx.adapt.limits import memory_limit
from pgd_fenicsx.adapt.mark import Marks, tuned_marks
from pgd_fenicsx.adapt.outcome import GoalOutcome, Outcome, Task, assess, goal_outcome
from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.certificate.pair import Pair
from pgd_fenicsx.data.problem import Functional, Load
from pgd_fenicsx.engines.layerwise.budget import Budget
from pgd_fenicsx.engines.layerwise.solver import Guess, PairSolver, WarmStart
from pgd_fenicsx.forms.discretisation import Discretisation, degrees
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.options import Options

# Bytes for each unknown of the flux's full tensor, with all matrices and factorisations.
_BYTES = 200

# Loads are solved for together while they have fewer unknowns than this in all.
_BLOCK = 3_000_000

# The steps that a flux is expected to take, until a solve has shown how many it does.
_FIRST_STEPS = 20

# A goal whose half-width is this many times its tolerance needs finer meshes in any case.
_FAR = 1.5

# Thickness cells cost as much as triangles here, so they leave this share of the triangles' error.
_THICKNESS_SHARE = 0.3


class Layerwise(Engine):
    """Solves for full tensors by conjugate gradients, and compresses the result to modes."""

    def __init__(self, options: Options, history: History) -> None:
        super().__init__(options, history)
        self._warm: dict[int | None, WarmStart] = {}
        self._parents = np.zeros(0, dtype=int)
        self._goals: dict[int, GoalOutcome] = {}
        self._flux_steps = _FIRST_STEPS

    def refined(self, parents: Array) -> None:
        self._parents = parents

    def _solver(self, d: Discretisation, loads: int = 1) -> PairSolver:
        spare = memory_limit(d.comm, self.options) - self.memory(d.meshes)
        budget = Budget(loads, self._flux_steps, spare / 2)
        activity = "{} × {} cells".format(*d.meshes.counts)
        return PairSolver(d, self.options.petsc_prefix, lambda: self.history.show(activity), budget)

    def solve(self, d: Discretisation, task: Task) -> Outcome:
        met = sum(task.excess(goal) <= 1 for goal in self._goals.values())
        solver, most = self._solver(d, 1 + len(task.goals) - met), self.options.max_modes
        warm, self._warm = self._warm, {}
        guess = warm.pop(None).on(solver, self._parents) if None in warm else Guess()
        (full,) = solver.solve([task.load], [guess], adjoint=False)
        self._flux_steps = solver.flux_steps or self._flux_steps
        if self.may_refine:
            self._warm[None] = WarmStart.of(solver, full)
        pair = solver.compressed(full, (most, most))
        del full, guess
        outcome = assess(d, pair, directions=self.may_refine)
        goals = self._bound_goals(solver, task, outcome, warm)
        return replace(outcome, goals=goals, out_of_modes=max(pair.rank, pair.flux_rank) >= most)

    def _bound_goals(
        self, solver: PairSolver, task: Task, outcome: Outcome, warm: dict[int | None, WarmStart]
    ) -> tuple[GoalOutcome, ...]:
        """Solve the adjoints that can tell something new, the worst goals first.

        An interval from earlier meshes still holds. So a goal that is met is not solved for again,
        and while the worst goals are far from their tolerance the others wait.
        """
        d, known = solver.d, {i: goal.carried() for i, goal in self._goals.items()}

        def excess(number: int) -> float:
            return task.excess(known[number]) if number in known else np.inf

        waiting = sorted((i for i in range(len(task.goals)) if excess(i) > 1), key=excess)[::-1]
        room = max(1, int(_BLOCK // self._unknowns(d.meshes)))
        sample = len(waiting) if not (known and self.may_refine) else max(4, len(waiting) // 6)
        for group in (waiting[:sample], waiting[sample:]):
            for numbers in (group[block] for block in chunks(len(group), room)):
                guesses = [
                    warm.pop(i).on(solver, self._parents) if i in warm else Guess() for i in numbers
                ]
                loads = [task.goals[i].load for i in numbers]
                for i, full in zip(
                    numbers, solver.solve(loads, guesses, adjoint=True), strict=True
                ):
                    known[i] = goal_outcome(
                        d, outcome, task.goals[i], solver.pair(full), directions=self.may_refine
                    )
                    if self.may_refine and excess(i) > 1 and len(self._warm) <= 4 * room:
                        self._warm[i] = WarmStart.of(solver, full)
            if max(map(excess, group), default=0) > _FAR:
                break
        self._goals = known
        return tuple(known[i] for i in range(len(task.goals)))

    def with_ranks(self, d: Discretisation, load: Load, ranks: tuple[int, int]) -> Outcome:
        solver = self._solver(d)
        (full,) = solver.solve([load], [Guess()], adjoint=False)
        return assess(d, solver.compressed(full, ranks), directions=False)

    def adjoint(self, d: Discretisation, goal: Functional, primal: Pair) -> Pair:
        solver = self._solver(d)
        return solver.pair(solver.solve([goal.load], [Guess()], adjoint=True)[0])

    def marks(self, meshes: Meshes, task: Task, outcome: Outcome) -> Marks:
        return tuned_marks(meshes, task, outcome, _THICKNESS_SHARE)

    def memory(self, meshes: Meshes) -> float:
        return _BYTES * self._unknowns(meshes)

    def _unknowns(self, meshes: Meshes) -> int:
        k, (in_plane, thickness) = max(degrees(self.options)), meshes.counts
        return in_plane * thickness * k * (k + 1 if meshes.dim == 2 else k * (k + 2))
