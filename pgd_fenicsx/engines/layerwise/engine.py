"""The layerwise engine: from a load to a pair, and from mesh to mesh."""

import os
from dataclasses import replace

import numpy as np

from pgd_fenicsx.adapt.engine import Engine
from pgd_fenicsx.adapt.history import History
from pgd_fenicsx.adapt.mark import Marks, tuned_marks
from pgd_fenicsx.adapt.outcome import Outcome, Task, assess, with_goal
from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.certificate.pair import Pair
from pgd_fenicsx.data.problem import Functional, Load
from pgd_fenicsx.engines.layerwise.solver import PairSolver, WarmStart
from pgd_fenicsx.forms.discretisation import Discretisation, degrees
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.options import Options

# Bytes for each unknown of the flux's full tensor, with all matrices and factorisations.
_BYTES = 200

# Loads are solved for together while they have fewer unknowns than this in all.
_BLOCK = 3_000_000

# Thickness cells cost as much as triangles here, so they leave this share of the triangles' error.
_THICKNESS_SHARE = float(os.environ.get("TS", 0.3))


class Layerwise(Engine):
    """Solves for full tensors by conjugate gradients, and compresses the result to modes."""

    def __init__(self, options: Options, history: History) -> None:
        super().__init__(options, history)
        self._warm: WarmStart | None = None
        self._parents = np.zeros(0, dtype=int)

    def refined(self, parents: Array) -> None:
        self._parents = parents

    def _solver(self, d: Discretisation) -> PairSolver:
        activity = "{} × {} cells".format(*d.meshes.counts)
        return PairSolver(d, self.options.petsc_prefix, lambda: self.history.show(activity))

    def solve(self, d: Discretisation, task: Task) -> Outcome:
        solver, most = self._solver(d), self.options.max_modes
        guess = self._warm and self._warm.on(solver, self._parents)
        (full,) = solver.solve([task.load], adjoint=False, guess=guess)
        self._warm = WarmStart.of(solver, full) if self.may_refine else None
        outcome = assess(d, solver.compressed(full, (most, most)), directions=self.may_refine)
        del full
        for block in chunks(len(task.goals), max(1, int(_BLOCK // self._unknowns(d.meshes)))):
            goals = task.goals[block]
            for goal, full in zip(
                goals, solver.solve([g.load for g in goals], adjoint=True), strict=True
            ):
                outcome = with_goal(d, outcome, goal, solver.pair(full), directions=self.may_refine)
        return replace(outcome, out_of_modes=max(outcome.pair.rank, outcome.pair.flux_rank) >= most)

    def with_ranks(self, d: Discretisation, load: Load, ranks: tuple[int, int]) -> Outcome:
        solver = self._solver(d)
        (full,) = solver.solve([load], adjoint=False)
        return assess(d, solver.compressed(full, ranks), directions=False)

    def adjoint(self, d: Discretisation, goal: Functional, primal: Pair) -> Pair:
        solver = self._solver(d)
        return solver.pair(solver.solve([goal.load], adjoint=True)[0])

    def marks(self, meshes: Meshes, task: Task, outcome: Outcome) -> Marks:
        return tuned_marks(meshes, task, outcome, _THICKNESS_SHARE)

    def memory(self, meshes: Meshes) -> float:
        return _BYTES * self._unknowns(meshes)

    def _unknowns(self, meshes: Meshes) -> int:
        k, (in_plane, thickness) = max(degrees(self.options)), meshes.counts
        return in_plane * thickness * k * (k + 1 if meshes.dim == 2 else k * (k + 2))
