"""Many goals in one solve: factorised systems, and the primal pair of higher degrees."""

from itertools import pairwise

import cases
import numpy as np
import pytest
import ufl

import pgd_fenicsx as pgd
from pgd_fenicsx.engines.layerwise import engine
from pgd_fenicsx.engines.layerwise.budget import Budget

THICKNESS, TRANSFER, WAVE = 0.2, 3.0, 3 * np.pi
EDGES = np.linspace(0, 1, 17)


def strips(plane):
    """The heat cos(a x) enters the top, so u = cos(a x) Z(z). Gives goals and their values too."""
    bounds = dict(enumerate(pairwise(EDGES)))
    regions = {str(i): lambda x, a=a, b=b: (a < x[0]) & (x[0] < b) for i, (a, b) in bounds.items()}
    mesh = cases.line(EDGES) if plane == "line" else cases.grid(EDGES, [0, 1])
    heat = pgd.Neumann(pgd.Separated(lambda x: ufl.cos(WAVE * x[0])))
    problem = pgd.Diffusion(
        pgd.Plate(mesh, [pgd.Layer("all", THICKNESS)], regions=regions),
        1,
        boundary={pgd.Top(): heat, pgd.Bottom(): pgd.Robin(TRANSFER)},
    )
    cosh, sinh = np.cosh(WAVE * THICKNESS), np.sinh(WAVE * THICKNESS)
    bottom = 1 / (WAVE * sinh + TRANSFER * cosh)
    top = bottom * (cosh + TRANSFER / WAVE * sinh)
    goals = {}
    for i, (a, b) in bounds.items():
        wave = (np.sin(WAVE * b) - np.sin(WAVE * a)) / WAVE
        goals[str(i)] = [
            (pgd.Mean(pgd.Top(str(i))), top * wave / (b - a)),
            (pgd.BoundaryFlux(pgd.Bottom(str(i))), -TRANSFER * bottom * wave),
            (pgd.MeanGradient(pgd.Volume(str(i)), -1), (top - bottom) * wave / (b - a) / THICKNESS),
        ][i % 3]
    return problem, {n: goal for n, (goal, _) in goals.items()}, [v for _, v in goals.values()]


@pytest.mark.parametrize("plane", ["line", "square"])
@pytest.mark.parametrize("degree", [1, 3])
def test_a_primal_pair_of_higher_degrees_narrows_every_interval(plane, degree, monkeypatch):
    problem, goals, exact = strips(plane)

    def intervals():
        options = pgd.Options(degree=degree, max_refinements=0)
        return pgd.solve(problem, goals=goals, atol=1e3, options=options).goals.values()

    narrow = intervals()
    monkeypatch.setattr(engine, "_MANY_GOALS", np.inf)
    for value, first, second in zip(exact, narrow, intervals(), strict=True):
        assert value in first and value in second
        assert first.half_width < second.half_width / 5


@pytest.mark.parametrize("plane", ["line", "square"])
def test_every_one_of_many_goals_meets_a_tight_tolerance(plane):
    problem, goals, exact = strips(plane)
    solution = pgd.solve(problem, goals=goals, rtol=0, atol=1e-7)
    assert solution.history[-1].refinement > 0
    for value, interval in zip(exact, solution.goals.values(), strict=True):
        assert value in interval and interval.half_width <= 1e-7


def test_factorisations_find_the_pair_that_the_iterations_do(monkeypatch):
    plate = pgd.draw_plate(
        [pgd.Layer("base", 0.1), pgd.Layer("die", 0.05, footprint="die")],
        outline=(0, 0, 1, 1),
        regions={"die": (0.2, 0.3, 0.6, 0.7)},
    )
    problem = pgd.Diffusion(
        plate,
        {pgd.Volume(): 1, pgd.Volume(layer="die"): [20, 20, 5]},
        contact={pgd.Interface("base", "die"): 0.01},
        boundary={
            pgd.Top(layer="die"): pgd.Neumann(1),
            pgd.Side(layer="die"): pgd.Robin(2),
            pgd.Side(layer="base"): pgd.Dirichlet(),
        },
    )
    bounds = []
    for factorise in (True, False):
        monkeypatch.setattr(Budget, "_pays", lambda *_, yes=factorise: yes)
        bounds.append(pgd.approximate(problem, 100).error_bound)
    assert bounds[0] == pytest.approx(bounds[1], rel=0.03) and bounds[0] != bounds[1]
