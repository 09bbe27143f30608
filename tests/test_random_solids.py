"""Random stacks with voids, contacts and mixed conditions, against plain dolfinx on the solid.

`draws` says how to run more of them.
"""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from draws import EXAMPLES, FIRST_SEED, pick
from plain import Plain
from solids import random_solid

import pgd_fenicsx as pgd
from pgd_fenicsx.engines.layerwise import engine
from pgd_fenicsx.engines.layerwise.budget import Budget

# By dimension: the cells across each box and the degree of a fine and of a coarse plain solve.
PLAIN = {2: ((10, 4), (3, 4)), 3: ((3, 2), (1, 2))}


def rough(random, problem, goals):
    """A solution of any degree with few modes or few refinements, and its goals' intervals."""
    degree = int(random.integers(1, 4 if problem.plate.mesh.topology.dim == 2 else 6))
    options = pgd.Options(degree=degree, flux_degree=int(random.integers(1, degree + 2)))
    if random.random() < 0.4:
        ranks = pick(random, 0, 2, 30), pick(random, 1, 4, 30)
        solution = pgd.approximate(problem, *ranks, options=options)
        return solution, degree, {name: solution.bound(goal) for name, goal in goals.items()}
    options = replace(options, max_refinements=pick(random, 0, 1), engine="layerwise")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(max_refinements|give atol)", pgd.ConvergenceWarning)
        solution = pgd.solve(problem, rtol=1e-3, atol=1e-9, goals=goals, options=options)
    return solution, degree, solution.goals


def vary_the_engine(random, patch):
    """Draw the choices that the engine otherwise makes by a problem's size and its goals."""
    for system in ("flux", "temperature"):
        allowed = random.random() < 0.5
        patch.setattr(Budget, f"allows_{system}", lambda *_, allowed=allowed: allowed)
    if random.random() < 0.4:
        patch.setattr(engine, "_MANY_GOALS", 1)


def check_energy(case, solution, degree, plain):
    """‖u − u_m‖² = 2 (J(u_m) − J(u)), and any finite element solution has J(u_h) ≥ J(u)."""
    square = 2 * (case.potential(solution, degree) - plain.potential)
    rounding = 1e-12 * abs(plain.u) @ abs(plain.matrix) @ abs(plain.u)
    assert square - rounding <= solution.error_bound**2


def has_finite_adjoint(case, plain, held_faces):
    """A flow has none through a Dirichlet part that touches another."""
    if held_faces is None:
        return True
    return not (plain.on(held_faces) & plain.on((case.kinds == "D") & ~held_faces)).any()


def check_goal(interval, description, fine, coarse):
    """|Q(u) − Q(u_h)| ≤ ‖u − u_h‖ ‖ũ − ũ_h‖, which is less than what the finer mesh has gained."""
    (value, adjoint), (_, coarse_adjoint) = fine.goal(*description), coarse.goal(*description)
    margin = 2 * np.sqrt(abs((coarse.potential - fine.potential) * (coarse_adjoint - adjoint)))
    margin += 1e-8 * (1 + abs(value) + np.abs(fine.u).max())
    assert interval.lower - margin <= value <= interval.upper + margin


# Seed 65 is a floating body on one cell, 141 has an adjoint with no flux but zero, and 648 has a
# very singular corner.
@pytest.mark.parametrize("seed", sorted({*range(FIRST_SEED, FIRST_SEED + EXAMPLES), 65, 141, 648}))
def test_bounds_hold_and_fall_to_the_tolerance(seed, monkeypatch):
    random = np.random.default_rng(seed)
    case = random_solid(random)
    problem, (fine, coarse) = case.problem(), (Plain(case, *size) for size in PLAIN[case.d])
    drawn = {}
    while len(drawn) < 2:
        goal, *description = case.goal(random)
        if has_finite_adjoint(case, fine, description[-1]):
            drawn[str(len(drawn))] = goal, description
    with monkeypatch.context() as patch:
        vary_the_engine(np.random.default_rng([seed, 1]), patch)
        solution, degree, intervals = rough(random, problem, {n: g for n, (g, _) in drawn.items()})
    check_energy(case, solution, degree, fine)
    for name, interval in intervals.items():
        check_goal(interval, drawn[name][1], fine, coarse)

    rtol = {2: 0.05, 3: 0.2}[case.d]
    converged = pgd.solve(problem, rtol=rtol, atol=1e-9)
    assert converged.converged
    assert converged.relative_error_bound <= rtol or converged.error_bound <= 1e-9
    if np.prod(converged.plate.cells) < 200:
        check_energy(case, converged, 3, fine)
    if random.random() < 0.3:
        sharp = converged.bound(drawn["0"][0])
        check_goal(sharp, drawn["0"][1], fine, coarse)
        assert sharp.lower <= intervals["0"].upper and intervals["0"].lower <= sharp.upper
