"""Footprints, contacts, mixed conditions and several goals, against values known from elsewhere."""

import cases
import numpy as np
import pytest
import scipy.special
import ufl
from truth import all_cells, simplex_rule

import pgd_fenicsx as pgd
from pgd_fenicsx import Bottom, Dirichlet, Interface, Layer, Neumann, Robin, Side, Top, Volume

PLANES = pytest.mark.parametrize("plane", [cases.line, cases.square])
JOINT = Interface("a", "b")


def test_iso_10211_case_4():
    plate = pgd.draw_plate(
        [Layer("insulation", 0.2), Layer("bar", 0.4, footprint="bar")],
        outline=(0, 0, 1, 1),
        regions={"bar": (0.45, 0.475, 0.55, 0.525)},
    )
    warm = Robin(10, 1)
    boundary = {Bottom(): Robin(10, 0), Top(): warm, Side(layer="bar"): warm}
    problem = pgd.Diffusion(plate, {Volume(): 0.1, Volume("bar"): 50}, boundary=boundary)
    flow = pgd.solve(problem, goal=pgd.BoundaryFlux(Bottom()), rtol=0, atol=0.0005).goal
    assert flow.half_width <= 0.0005
    assert flow.lower <= -0.53995 and flow.upper >= -0.54004


@pytest.mark.parametrize("pad", [Neumann(1e3), Neumann(pgd.Total(0.2)), Robin(0, 25, 1e3)], ids=str)
def test_heated_pad(pad):
    mean = pgd.solve(heated_pad(pad), goal=pgd.Mean(Top("pad")), rtol=0, atol=1e-3).goal
    assert 58.2406941 in mean and mean.half_width <= 1e-3


@pytest.mark.parametrize("h", [1e-9, 1e-12, 1e-15])
def test_a_nearly_insulated_pad_needs_little_refinement(h):
    problem, options = heated_pad(Robin(h, 25, 1e3)), pgd.Options(max_refinements=3)
    solution = pgd.solve(problem, goal=pgd.Mean(Top("pad")), rtol=0, atol=0.01, options=options)
    assert solution.converged and 58.2406941 in solution.goal


def heated_pad(condition):
    mesh = cases.grid(np.linspace(0, 0.05, 6), np.linspace(0, 0.02, 3))
    layers = [Layer("core", 5e-4), Layer("copper", 5e-5)]
    plate = pgd.Plate(mesh, layers, regions={"pad": lambda x: x[0] < 0.01})
    boundary = {Top(): Robin(10, 25), Top("pad"): condition}
    return pgd.Diffusion(plate, {Volume(): 0.3, Volume(layer="copper"): 385}, boundary=boundary)


@pytest.mark.parametrize("upright", [False, True], ids=["face", "side"])
def test_strip_fixed_on_half_of_a_face(upright):
    """Motz's problem. Stood upright, its kind of condition changes along a side."""
    if upright:
        layers, sides = [Layer("a", 1), Layer("b", 1)], {"left": cases.at(0, 0)}
        plate, half, end = pgd.Plate(cases.line(1), layers, sides=sides), Side("left", "a"), Top()
    else:
        names = {"regions": {"half": lambda x: x[0] < 0}, "sides": {"end": cases.at(0, 1)}}
        plate = pgd.Plate(cases.line([-1, 0, 1]), [Layer("a", 1)], **names)
        half, end = Bottom("half"), Side("end")
    problem = pgd.Diffusion(plate, 1, boundary={half: Dirichlet(0), end: Dirichlet(1)})
    flow = pgd.solve(problem, goal=pgd.BoundaryFlux(end), rtol=1e-5).goal
    m = (2 - np.sqrt(2)) / 4
    assert scipy.special.ellipk(m) / scipy.special.ellipk(1 - m) in flow
    assert flow.half_width <= 1e-5 * flow.value


def test_checkerboard_at_contrast_100():
    goal = pgd.BoundaryFlux(Side("right"))
    flow = pgd.solve(cases.checkerboard(1, 100, 0.1), rtol=0.01, goal=goal).goal
    assert 1 in flow and flow.half_width <= 0.01 * flow.value


def wall(mesh, **data):
    """Two layers, whose resistances are 1/4 and 1/8."""
    plate = pgd.Plate(
        mesh, [Layer("a", 0.25), Layer("b", 0.5)], regions={"l": lambda x: x[0] < 0.5}
    )
    return pgd.Diffusion(plate, {Volume(): 1, Volume(layer="b"): 4}, **data)


@PLANES
@pytest.mark.parametrize("resistance", [0, 1e-10, 1e-5, 0.3, 1e6])
def test_a_contact_lies_in_series(plane, resistance):
    boundary = {Top(): Neumann(1), Bottom(): Dirichlet(20)}
    problem = wall(plane(2), boundary=boundary, contact={JOINT: resistance})
    solution = pgd.solve(problem, rtol=1e-6, goal=pgd.Mean(Top()))
    assert 20.375 + resistance in solution.goal
    assert solution.energy_norm**2 == pytest.approx(0.375 + resistance, rel=1e-5)
    point = [0.3] * solution.plate.mesh.topology.dim + [0.25]
    values = [solution.eval(point, side=side)[0] for side in ("below", "above")]
    assert values == pytest.approx([20.25, 20.25 + resistance], rel=1e-5)


@PLANES
@pytest.mark.parametrize("engine", ["modes", "layerwise"])
def test_heat_on_an_interface_leaves_both_ways(plane, engine):
    held = dict.fromkeys([Top(), Bottom()], Dirichlet(5))
    problem = wall(plane(2), source={JOINT: pgd.Total(12)}, boundary=held)
    goals = {
        "joint": (pgd.Mean(JOINT), 6),
        "half": (pgd.Integral(Interface("a", "b", "l")), 3),
        "down": (pgd.BoundaryFlux(Bottom()), -4),
        "up": (pgd.BoundaryFlux(Top()), -8),
    }
    named, options = {n: goal for n, (goal, _) in goals.items()}, pgd.Options(engine=engine)
    solution = pgd.solve(problem, rtol=1e-6, goals=named, options=options)
    assert list(solution.goals) == list(goals) and solution.goal is None
    for name, (_, exact) in goals.items():
        assert exact in solution.goals[name]
        assert solution.goals[name].half_width <= 1e-6 * abs(exact)


def test_every_goal_meets_its_tolerance():
    exact = {"A": 26.405087, "B": 31.531532}
    goals = {name: pgd.Mean(Top(name)) for name in exact}
    flow = pgd.BoundaryFlux(Side())
    solution = pgd.solve(cases.circuit_board(), rtol=0, atol=0.01, goal=flow, goals=goals)
    assert 0 in solution.goal
    for name, interval in solution.goals.items():
        assert exact[name] in interval and interval.half_width <= 0.01


@pytest.mark.parametrize("floating", [False, True], ids=["held", "floating"])
@pytest.mark.parametrize("waves", [1, 9])
def test_a_wave_of_heat_through_a_contact_beside_a_void(waves, floating):
    """cos(a x) enters a block on (0, 1), and u = Z cos(a x) on top. An idle block stands apart."""
    a, resistance = waves * np.pi, 0.2
    first, second = np.tanh(0.25 * a), np.tanh(0.05 * a)
    below = (1 / first if floating else first) / a + resistance
    square = (below + second / (4 * a)) / (1 + 4 * a * below * second) / 2

    regions = {"block": lambda x: x[0] < 1, "idle": lambda x: x[0] > 2}
    layers = [Layer("a", 0.25, footprint=list(regions)), Layer("b", 0.05, footprint="block")]
    wave = pgd.Separated(lambda x: ufl.cos(a * x[0]))
    problem = pgd.Diffusion(
        pgd.Plate(cases.line([0, 0.6, 1, 2, 3]), layers, regions=regions),
        {Volume(): 1, Volume(layer="b"): 4},
        boundary={Top("block"): Neumann(wave), Bottom("idle" if floating else None): Dirichlet()},
        contact={JOINT: resistance},
    )
    goal = pgd.Goal(boundary={Top("block"): wave})
    rough = [pgd.approximate(problem, 9, options=pgd.Options(degree=p)) for p in (1, 3)]
    sharp = pgd.solve(problem, rtol=1e-3)
    nodes = np.unique(all_cells(sharp.plate.mesh))
    nodes = np.union1d(nodes[nodes <= 1], np.linspace(0, 1, 21))
    x, weights = simplex_rule(np.stack([nodes[:-1], nodes[1:]], axis=1)[:, :, None], 20)
    for solution in (*rough, sharp):
        work = weights @ (np.cos(a * x[:, 0]) * solution.eval(np.column_stack([x, 0 * x + 0.3])))
        assert 0 < square + solution.energy_norm**2 - 2 * work <= solution.error_bound**2
        assert square in solution.bound(goal)


@PLANES
def test_layers_that_meet_along_a_line_exchange_no_heat(plane):
    regions = {"l": lambda x: x[0] < 0.5, "r": lambda x: x[0] > 0.5}
    layers = [Layer("a", 1, footprint="l"), Layer("b", 1, footprint="r")]
    boundary = {Bottom(layer="a"): Dirichlet(0), Top(layer="b"): Dirichlet(1)}
    problem = pgd.Diffusion(pgd.Plate(plane(2), layers, regions=regions), 1, boundary=boundary)
    solution = pgd.solve(problem, atol=1e-9, goal=pgd.BoundaryFlux(Top(layer="b")))
    assert 0 in solution.goal and solution.energy_norm <= solution.error_bound < 1e-4


def step(**data):
    """A die on the left half of a base, heated on top."""
    layers = [Layer("a", 0.1), Layer("b", 0.2, footprint="l")]
    plate = pgd.Plate(cases.line(8), layers, regions={"l": lambda x: x[0] < 0.5})
    boundary = {Top(layer="b"): Neumann(1), Bottom(): Robin(5)}
    return pgd.Diffusion(plate, 1, boundary=boundary, **data)


@pytest.mark.parametrize("contact", [{}, {JOINT: 0.1}], ids=["perfect", "poor"])
def test_few_modes_on_a_stack_keep_the_guarantee(contact):
    problem, goal = step(contact=contact), pgd.Integral(Top(layer="b"))
    sharp = pgd.solve(problem, rtol=1e-6, goal=goal).goal
    few, many = (pgd.approximate(problem, modes) for modes in (1, 50))
    with pytest.warns(pgd.ConvergenceWarning, match="max_modes = 3"):
        limited = pgd.solve(problem, rtol=1e-4, options=pgd.Options(max_modes=3))
    assert few.rank < many.rank and few.error_bound > many.error_bound
    for solution in (few, many, limited):
        interval = solution.bound(goal)
        assert interval.lower <= sharp.value <= interval.upper
        assert abs(solution.energy_norm - np.sqrt(sharp.value)) <= solution.error_bound


@pytest.mark.parametrize("contact", [{}, {JOINT: 0.1}], ids=["perfect", "poor"])
def test_the_modes_of_a_stack_sum_to_its_temperature(contact):
    solution, point = pgd.approximate(step(contact=contact), 50), [0.3, 0.23]
    factors = [solution.mode(i) for i in range(solution.rank)]
    total = sum(cases.value_at(r, point[0]) * cases.value_at(s, point[1]) for r, s in factors)
    assert total == pytest.approx(solution.eval(point)[0], rel=1e-10)


def test_the_energy_norm_takes_the_true_ambient_temperature():
    plate = pgd.Plate(cases.line(1), [Layer("a", 1)])
    boundary = {Top(): Robin(1, pgd.Separated(lambda x: ufl.sin(40 * x[0]))), Bottom(): Dirichlet()}
    solution = pgd.approximate(pgd.Diffusion(plate, 1, boundary=boundary), 5)
    x, weights = simplex_rule(np.array([[[0.0], [1.0]]]), 80)
    flux = solution.eval_flux([(a, b) for a in x[:, 0] for b in x[:, 0]])
    excess = solution.eval(np.column_stack([x, 1 + 0 * x])) - np.sin(40 * x[:, 0])
    square = np.kron(weights, weights) @ (flux**2).sum(axis=1) + weights @ excess**2
    assert solution.energy_norm == pytest.approx(np.sqrt(square), rel=1e-6)
    assert solution.energy_norm == pytest.approx(0.710, abs=2e-3)
