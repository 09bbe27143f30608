"""Standard cases and real plates, with default options, against values known from elsewhere."""

import cases
import numpy as np
import pytest

import pgd_fenicsx as pgd


def meets(interval, lowest, highest):
    return interval.lower <= highest and lowest <= interval.upper


def test_iso_10211_case_2():
    goal = pgd.BoundaryFlux(pgd.Bottom())
    solution = pgd.solve(cases.iso_10211(), rtol=0, atol=1e-3, goal=goal)
    assert solution.goal.half_width <= 1e-3
    assert 9.49143 in solution.goal and 9.49148 in solution.goal
    x = [0, 500, 0, 15, 500, 0, 15, 0, 500]
    z = [47.5, 47.5, 41.5, 41.5, 41.5, 36.5, 36.5, 0, 0]
    standard = [7.1, 0.8, 7.9, 6.3, 0.8, 16.4, 16.3, 16.8, 18.3]
    np.testing.assert_allclose(solution.eval(np.column_stack([x, z]) / 1000), standard, atol=0.1)


def test_iso_10211_case_1_is_refused():
    plate = pgd.Plate(cases.line(2), [pgd.Layer("all", 2)], sides={"left": cases.at(0, 0)})
    cold = dict.fromkeys([pgd.Bottom(), pgd.Side("left")], pgd.Dirichlet(0))
    problem = pgd.Diffusion(plate, 1, boundary=cold | {pgd.Top(): pgd.Dirichlet(20)})
    with pytest.raises(pgd.ProblemError, match="infinite energy"):
        pgd.solve(problem)


def test_nafems_t4():
    y = (np.arange(1, 4001) - 1) * np.pi + 1.0
    for _ in range(60):
        y = np.arange(4000) * np.pi + np.arctan(750 * 0.6 / 52 / y)
    a, b = y / 0.6, 750 / 52
    amplitudes = 200 * np.sin(y) / (y + np.sin(y) * np.cos(y))
    mean_top = amplitudes * np.sin(y) / y * 2 * a * np.exp(-a) / (a + b + (a - b) * np.exp(-2 * a))

    solution = pgd.solve(cases.nafems_t4(), rtol=1e-4, goal=pgd.Mean(pgd.Top()))
    assert mean_top.sum() in solution.goal
    assert solution.eval([0.6, 0.2])[0] == pytest.approx(18.2537565, abs=2e-3)


def test_l_shape():
    solution = pgd.solve(cases.l_shape(0.1), rtol=1e-4, goal=pgd.Integral(pgd.Volume()))
    assert 0.2140758 * 0.1 in solution.goal
    assert solution.goal.half_width <= 1e-4 * solution.goal.value


def test_checkerboard():
    goal = pgd.BoundaryFlux(pgd.Side("right"))
    solution = pgd.solve(cases.checkerboard(1, 10, 0.1), rtol=1e-4, goal=goal)
    assert np.sqrt(10) * 0.1 in solution.goal
    assert solution.goal.half_width <= 1e-4 * solution.goal.value


@pytest.mark.parametrize(("name", "exact"), [("A", 26.405087), ("B", 31.531532)])
def test_circuit_board(name, exact):
    solution = pgd.solve(cases.circuit_board(), rtol=0, atol=0.01, goal=pgd.Mean(pgd.Top(name)))
    assert exact in solution.goal
    assert solution.goal.half_width <= 0.01


@pytest.mark.parametrize(("axis", "exact"), [(0, (0.55, 0.55)), (1, (0.281374, 0.281381))])
def test_homogenisation(axis, exact):
    goal = pgd.MeanGradient(pgd.Volume(), axis)
    solution = pgd.solve(cases.homogenisation(axis), rtol=1e-3, goal=goal)
    assert all(value in solution.goal for value in exact)
    assert 0 in solution.bound(pgd.Mean(pgd.Volume()))
    assert solution.eval([[0.2, 0.3], [0.8, 0.7]]).sum() == pytest.approx(0, abs=1e-3)


def test_a_goal_that_is_a_multiple_of_the_load_needs_no_adjoint(monkeypatch):
    solution = pgd.solve(cases.laminated(), rtol=0.05, options=pgd.Options(engine="modes"))
    monkeypatch.delattr("pgd_fenicsx.engines.modes.tuned.GrowingPair")
    assert meets(solution.bound(pgd.Mean(pgd.Top())), *cases.LAMINATED)


def test_flow_round_a_hole_and_through_separate_pieces():
    """Two strips side by side, one with a slot along the flow, which changes nothing in it."""
    mesh = cases.grid(
        [0, 1, 2, 3], [0, 1, 2, 3, 4, 5], lambda x, y: y != 1.5 and (x, y) != (1.5, 3.5)
    )
    sides = {"in": cases.at(0, 0), "out": cases.at(0, 3)}
    sides |= {"ahead": cases.at(0, 1), "behind": cases.at(0, 2)}
    plate = pgd.Plate(mesh, [pgd.Layer("a", 0.1), pgd.Layer("b", 0.3)], sides=sides)
    conductivity = {pgd.Volume(layer="a"): 100, pgd.Volume(layer="b"): 1}
    boundary = {pgd.Side("in"): pgd.Dirichlet(0), pgd.Side("out"): pgd.Dirichlet(3)}
    for name, sign in (("ahead", 1), ("behind", -1)):
        boundary |= {
            pgd.Side(name, "a"): pgd.Neumann(100 * sign),
            pgd.Side(name, "b"): pgd.Neumann(sign),
        }
    problem = pgd.Diffusion(plate, conductivity, boundary=boundary)
    solution = pgd.solve(problem, rtol=1e-5, goal=pgd.BoundaryFlux(pgd.Side("out")))
    assert 4 * (100 * 0.1 + 0.3) in solution.goal
    assert solution.history[-1].refinement == 0


@pytest.mark.parametrize("faces", [pgd.Dirichlet(), pgd.Robin(4), pgd.Neumann(-0.5)], ids=str)
def test_pieces_with_insulated_sides(faces):
    """Each piece's heat crosses it and nothing else: u = (z − z²) / 2 plus a constant."""
    mesh = cases.grid([0, 1, 2, 4], [0, 1], lambda x, y: x != 1.5)
    boundary = {pgd.Top(): faces, pgd.Bottom(): faces}
    problem = pgd.Diffusion(pgd.Plate(mesh, [pgd.Layer("a", 1)]), 1, source=1, boundary=boundary)
    solution = pgd.solve(problem, rtol=1e-8)
    constant = {pgd.Dirichlet: 0, pgd.Robin: 1 / 8, pgd.Neumann: -1 / 12}[type(faces)]
    np.testing.assert_allclose(
        solution.eval([[0.3, 0.3, 0.5], [3, 1, 0.5]]), 1 / 8 + constant, atol=1e-8
    )
    assert solution.history[-1].refinement == 0


@pytest.mark.parametrize("thickness", [1, 1e-2, 1e-4])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_thin_fin_at_high_contrast(thickness, unit):
    """Layers in parallel between two temperatures: the flow is Σ k t exactly."""
    mesh = cases.grid(np.linspace(0, unit, 4), np.linspace(0, unit, 3))
    layers = [
        pgd.Layer(name, share * thickness * unit) for name, share in (("a", 0.01), ("b", 0.99))
    ]
    plate = pgd.Plate(mesh, layers, sides={"in": cases.at(0, 0), "out": cases.at(0, unit)})
    boundary = {pgd.Side("in"): pgd.Dirichlet(300), pgd.Side("out"): pgd.Dirichlet(301)}
    problem = pgd.Diffusion(plate, {pgd.Volume(): 1, pgd.Volume(layer="a"): 1e4}, boundary=boundary)
    solution = pgd.solve(problem, rtol=1e-4, goal=pgd.BoundaryFlux(pgd.Side("out")))
    assert 100.99 * thickness * unit in solution.goal
