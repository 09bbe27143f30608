"""The plate with pgd_fenicsx."""

import warnings
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix
import dolfinx
import numpy as np
from stacks import Stack

import pgd_fenicsx as pgd

# No temperature has a higher degree, so a rule of this one integrates it exactly.
HIGHEST_DEGREE = 6


def solve(
    problem: pgd.Diffusion,
    options: dict[str, Any],
    modes: tuple[int, int] | None = None,
    **aim: Any,
) -> pgd.Solution:
    """Solve with given ranks, or else to the `aim`: the tolerances and goals of `pgd.solve`."""
    chosen = pgd.Options(progress=False, **options)
    if modes is not None:
        return pgd.approximate(problem, *modes, options=chosen)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pgd.ConvergenceWarning)
        return pgd.solve(problem, options=chosen, **aim)


def summary(solution: pgd.Solution, options: dict[str, Any]) -> dict[str, Any]:
    """The bound and the sizes, and the seconds and the bound at every step on the way."""
    last, goal = solution.history[-1], solution.goal
    answer = {
        "default_degrees": not {"degree", "flux_degree"} & options.keys(),
        "absolute_bound": solution.error_bound,
        "converged": solution.converged,
        "bound": solution.relative_error_bound,
        "shape": f"{last.cells[0]} × {last.cells[1]} cells, {last.rank} + {last.flux_rank} modes",
        "steps": [(step.time, step.relative_error_bound) for step in solution.history],
    }
    if goal is not None:
        steps = [(s.time, (s.goal.upper - s.goal.lower) / 2) for s in solution.history if s.goal]
        answer |= {"value": goal.value, "bound": (goal.upper - goal.lower) / 2, "steps": steps}
    # Earlier versions of the package have no named goals.
    elif goals := getattr(solution, "goals", None):
        answer["bound"] = max(each.upper - each.lower for each in goals.values()) / 2
    return answer


def energy(solution: pgd.Solution, stack: Stack) -> float:
    """2 L(u_m) − ‖u_m‖², which is ‖u‖² less the squared error. For one rank only."""
    mesh = solution.plate.mesh
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    corners = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, 2, cells), :2]
    sides = corners[:, 1:] - corners[:, :1]
    reference, weights = basix.make_quadrature(basix.CellType.triangle, HIGHEST_DEGREE)
    x, y = (corners[:, :1] + reference @ sides).reshape(-1, 2).T
    u = solution.eval(np.column_stack([x, y, np.full_like(x, stack.axes[2][-1])]))
    heat = stack.flux[stack.blocks(0, x), stack.blocks(1, y)] * u
    work = np.abs(np.linalg.det(sides)) @ heat.reshape(len(cells), -1) @ weights
    return float(2 * work - solution.energy_norm**2)
