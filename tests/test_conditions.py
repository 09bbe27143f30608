"""Every combination of conditions, and every kind of data, against manufactured solutions."""

from itertools import product

import cases
import dolfinx
import numpy as np
import pytest
import ufl
from manufactured import Manufactured, full_tensor

import pgd_fenicsx as pgd

KINDS = ["".join(kinds) + kinds[-1] for kinds in product("DNR", repeat=3)]
MIXED_SIDES = ["NNDN", "NNRN", "RDND", "DNDR"]


def check(case, solution, rtol=np.inf):
    error, norm = case.error(solution)
    assert error <= solution.error_bound <= rtol * norm
    assert error / norm <= solution.relative_error_bound <= rtol


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize(("index", "kinds"), list(enumerate(KINDS + MIXED_SIDES)))
def test_bound_holds_and_falls_to_the_tolerance(index, kinds, d):
    case, rtol = Manufactured(kinds, full_tensor(d)), {2: 0.005, 3: 0.02}[d]
    problem = case.problem()
    solution = pgd.solve(problem, rtol=rtol)
    check(case, solution, rtol)
    goals = case.goals(problem.plate)
    goal, exact = goals[(index + d) % len(goals)]
    assert exact in solution.bound(goal)


@pytest.mark.parametrize("kinds", ["DRND", "NNNN", "RDRR"])
def test_each_goal_drives_adaptation_to_its_exact_value(kinds):
    case = Manufactured(kinds, full_tensor(2))
    problem = case.problem()
    for goal, exact in case.goals(problem.plate):
        interval = pgd.solve(problem, rtol=0, atol=1e-5, goal=goal).goal
        assert exact in interval
        assert interval.half_width <= 1e-5


@pytest.mark.parametrize("kinds", ["NNDD", "DDNN", "RNRN"])
def test_published_algorithm_converges_where_the_articles_modes_do_not(kinds):
    case = Manufactured(kinds, full_tensor(2))
    check(case, pgd.solve(case.problem(), rtol=0.15, options=pgd.Options.published()), 0.15)


@pytest.mark.parametrize("d", [2, 3])
def test_conductivity_as_a_separated_product(d):
    case = Manufactured("DRNR", full_tensor(d), graded=True)
    problem = case.problem()
    solution = pgd.solve(problem, rtol=0.03, options=pgd.Options(degree=2))
    check(case, solution, 0.03)
    goal, exact = case.goals(problem.plate)[4]
    assert exact in solution.bound(goal)


def test_conductivity_that_varies_fast():
    """The flow through k = 1 / (2 + sin 20πx) is ½."""
    plate = pgd.Plate(
        cases.line(1), [pgd.Layer("a", 1)], sides={"l": cases.at(0, 0), "r": cases.at(0, 1)}
    )
    k = pgd.Separated(lambda x: 1 / (2 + ufl.sin(20 * np.pi * x[0])))
    problem = pgd.Diffusion(
        plate, k, boundary={pgd.Side("l"): pgd.Dirichlet(0), pgd.Side("r"): pgd.Dirichlet(1)}
    )
    assert 0.5 in pgd.solve(problem, rtol=1e-5, goal=pgd.BoundaryFlux(pgd.Side("r"))).goal
    assert 0.5 in pgd.approximate(problem, 1).bound(pgd.BoundaryFlux(pgd.Side("r")))


@pytest.mark.parametrize("width", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("d", [2, 3])
def test_a_narrow_source_on_a_coarse_mesh_is_not_missed(d, width):
    """All of a Gaussian's heat leaves through the bottom."""
    mesh = cases.line(1) if d == 2 else cases.square(1)
    centre = ufl.as_vector([0.3719, 0.6123][: d - 1])
    spot = pgd.Separated(lambda x: ufl.exp(-ufl.dot(x - centre, x - centre) / width**2))
    plate = pgd.Plate(mesh, [pgd.Layer("a", 1)])
    problem = pgd.Diffusion(plate, 1, source=spot, boundary={pgd.Bottom(): pgd.Dirichlet()})
    interval = pgd.approximate(problem, 2).bound(pgd.BoundaryFlux(pgd.Bottom()))
    assert interval.value == pytest.approx(-((np.sqrt(np.pi) * width) ** (d - 1)), rel=1e-8)


def function(mesh, element, expression):
    result = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
    result.interpolate(expression)
    return result


@pytest.mark.parametrize("options", [pgd.Options(), pgd.Options(degree=2, flux_degree=1)])
def test_data_as_functions(options):
    """u = x² + y with k = 2 + x, so f = −4 − 4x. The sides hold u, and the faces add nothing."""
    mesh = cases.square(2)
    u = function(mesh, ("P", 2), lambda x: x[0] ** 2 + x[1])
    problem = pgd.Diffusion(
        pgd.Plate(mesh, [pgd.Layer("a", 0.5)]),
        function(mesh, ("P", 1), lambda x: 2 + x[0]),
        source=function(mesh, ("DG", 1), lambda x: -4 - 4 * x[0]),
        boundary={
            pgd.Side(): pgd.Dirichlet(u),
            pgd.Top(): pgd.Robin(function(mesh, ("DG", 0), lambda x: 1 + x[1]), u),
        },
    )
    goal = pgd.Goal(potential=u, boundary={pgd.Top(): function(mesh, ("P", 1), lambda x: x[0])})
    solution = pgd.solve(problem, rtol=0.005, goal=goal, options=options)
    assert 0.5 * (8 / 3 + 1 + 2.5) + 0.5 in solution.goal
    assert solution.eval([0.3, 0.4, 0.2])[0] == pytest.approx(0.49, abs=1e-3)


def test_tensor_conductivity_by_cell():
    """Two strips in series: only the x–x entry matters."""
    mesh = cases.square(2)
    k = function(
        mesh, ("DG", 0, (3, 3)), lambda x: np.outer(np.diag([1, 7, 9]), 1 + 2 * (x[0] > 0.5))
    )
    plate = pgd.Plate(mesh, [pgd.Layer("a", 1)], sides={"l": cases.at(0, 0), "r": cases.at(0, 1)})
    problem = pgd.Diffusion(
        plate, k, boundary={pgd.Side("l"): pgd.Dirichlet(0), pgd.Side("r"): pgd.Dirichlet(1)}
    )
    assert 1.5 in pgd.solve(problem, rtol=1e-6, goal=pgd.BoundaryFlux(pgd.Side("r"))).goal
