"""Problems and requests at the edge of what makes sense, all of which must work."""

import cases
import numpy as np
import pytest
import ufl
from manufactured import Manufactured, full_tensor

import pgd_fenicsx as pgd

BOTH_ALGORITHMS = pytest.mark.parametrize(
    "options", [pgd.Options(), pgd.Options.published()], ids=["default", "published"]
)
PLANES = pytest.mark.parametrize("plane", [cases.line, cases.square])


def wall(mesh, cold=0.0, scale=1.0):
    """Unit flux through two layers in series, so that u is linear in each."""
    plate = pgd.Plate(mesh, [pgd.Layer("a", 0.25 * scale), pgd.Layer("b", 0.5 * scale)])
    boundary = {pgd.Top(): pgd.Neumann(1 / scale), pgd.Bottom(): pgd.Dirichlet(cold)}
    return pgd.Diffusion(plate, {pgd.Volume(): 1, pgd.Volume(layer="b"): 4}, boundary=boundary)


@BOTH_ALGORITHMS
@PLANES
@pytest.mark.parametrize(
    ("condition", "level"),
    [(pgd.Dirichlet(), 0), (pgd.Dirichlet(293.15), 293.15), (pgd.Robin(3, 20), 20), (None, 0)],
)
def test_zero_load(plane, condition, level, options):
    plate = pgd.Plate(plane(2), [pgd.Layer("a", 1)])
    problem = pgd.Diffusion(plate, 1, boundary=condition and {pgd.Top(): condition})
    solution = pgd.solve(problem, options=options)
    assert solution.converged
    assert solution.error_bound == solution.relative_error_bound == solution.energy_norm == 0
    assert solution.rank == 0
    assert solution.eval([0.3] * (plate.mesh.topology.dim + 1)) == pytest.approx([level])
    interval = solution.bound(pgd.Mean(pgd.Bottom()))
    assert level in interval and interval.half_width < 1e-10


@BOTH_ALGORITHMS
@PLANES
def test_a_solution_that_the_space_holds(plane, options):
    solution = pgd.solve(wall(plane(1)), rtol=1e-9, options=options)
    assert 0 < solution.relative_error_bound <= 1e-9
    assert solution.history[-1].refinement == 0
    assert solution.energy_norm**2 == pytest.approx(0.375, rel=1e-9)
    assert 0.375 in solution.bound(pgd.Mean(pgd.Top()))


@BOTH_ALGORITHMS
@pytest.mark.parametrize("goal", [None, pgd.Mean(pgd.Top())])
@pytest.mark.parametrize("problem", [lambda: wall(cases.line(2)), cases.laminated])
def test_a_tolerance_below_rounding_stops_and_says_why(problem, goal, options):
    with pytest.warns(pgd.ConvergenceWarning, match="rounding"):
        solution = pgd.solve(problem(), rtol=1e-17, goal=goal, options=options)
    assert not solution.converged
    assert 0 < solution.relative_error_bound < 1


def test_a_goal_whose_value_is_zero():
    problem, goal = cases.uniform_source(2), pgd.MeanGradient(pgd.Volume(), 0)
    interval = pgd.solve(problem, goal=goal, atol=1e-8).goal
    assert 0 in interval and interval.half_width <= 1e-8
    with pytest.warns(pgd.ConvergenceWarning, match="give atol"):
        assert 0 in pgd.solve(problem, goal=goal).goal


@pytest.mark.parametrize("goal", [pgd.Goal(), pgd.Mean(pgd.Bottom()), pgd.BoundaryFlux(pgd.Side())])
def test_a_goal_that_the_data_make_zero(goal):
    interval = pgd.solve(wall(cases.square(1)), goal=goal).goal
    assert (interval.lower, interval.upper) == (0, 0)


@BOTH_ALGORITHMS
def test_more_modes_than_exist(options):
    """One layer of two cells has at most seven thickness functions."""
    few, many = (pgd.approximate(cases.uniform_source(2), m, options=options) for m in (9, 500))
    assert many.rank <= 7
    assert many.error_bound == pytest.approx(few.error_bound, rel=1e-4)


@PLANES
def test_a_mesh_without_a_free_unknown(plane):
    held = dict.fromkeys([pgd.Top(), pgd.Bottom(), pgd.Side()], pgd.Dirichlet())
    problem = pgd.Diffusion(pgd.Plate(plane(1), [pgd.Layer("a", 1)]), 1, source=1, boundary=held)
    solution = pgd.approximate(problem, 3, options=pgd.Options(degree=1))
    assert solution.rank == 0 and solution.relative_error_bound == np.inf
    assert pgd.solve(problem, rtol=0.3, options=pgd.Options(degree=1)).converged


def test_a_mesh_on_which_only_one_flux_is_admissible():
    case = Manufactured("NNNN", full_tensor(3), thickness=0.004, frequency=6.5, cells=1)
    options = pgd.Options(degree=2, flux_degree=1, engine="layerwise")
    solution = pgd.approximate(case.problem(), 3, options=options)
    assert case.error(solution)[0] <= solution.error_bound


def test_a_mesh_on_which_no_flux_but_zero_is_admissible():
    plate = pgd.Plate(cases.square(1), [pgd.Layer("a", 0.05)], sides={"end": cases.at(0, 0)})
    problem = pgd.Diffusion(plate, 1.43, source=1, boundary={pgd.Side("end"): pgd.Dirichlet()})
    options = pgd.Options(degree=1, flux_degree=1, engine="layerwise")
    solution = pgd.approximate(problem, 3, options=options)
    assert 0.5 / 1.43 in solution.bound(pgd.MeanGradient(pgd.Volume(), [1, 0.3, 0.7]))


def test_numpy_scalars_integers_and_lists():
    layers = (pgd.Layer(np.str_("a"), t, np.int64(2)) for t in [np.float32(0.5)])
    plate = pgd.Plate(cases.square(1), layers, z0=np.int8(-1))
    problem = pgd.Diffusion(
        plate,
        [[2, 0, 0], [0, np.float16(3), 0], [0, 0, np.uint8(4)]],
        source=np.array(0),
        boundary={pgd.Top(): pgd.Neumann(np.int32(8)), pgd.Bottom(): pgd.Robin(4, np.float32(1))},
    )
    options = pgd.Options(degree=np.int64(2), max_dofs=1e6)
    goal = pgd.MeanGradient(pgd.Volume(), np.int64(2))
    solution = pgd.solve(problem, rtol=np.float32(1e-3), atol=0, goal=goal, options=options)
    assert 2 in solution.goal
    assert solution.eval([[0, 1, -1], (1, 0, np.float32(-0.5))]) == pytest.approx([3, 4])
    assert pgd.approximate(problem, np.int16(1), 2.0).rank == 1


@pytest.mark.parametrize("scale", [1e-6, 1, 1e5])
def test_points_on_the_boundary_and_on_interfaces(scale):
    edges = scale * np.linspace(0, 1, 4)
    solution = pgd.solve(wall(cases.grid(edges, edges), 10, scale), rtol=1e-6)
    heights = {0: 10, 0.25 * scale: 10.25, 0.75 * scale: 10.375}
    points = np.array([(x, y, z) for x in edges for y in edges for z in heights])
    assert solution.eval(points) == pytest.approx([heights[z] for z in points[:, 2]])
    for flux in (solution.eval_flux(points), solution.eval_equilibrated_flux(points)):
        assert flux[:, 2] == pytest.approx(1 / scale, rel=1e-4)
    assert solution.eval([]).shape == (0,)
    assert solution.eval_flux(np.zeros((0, 3))).shape == (0, 3)
    with pytest.raises(pgd.ProblemError, match="outside the plate"):
        solution.eval([scale * (1 + 1e-7), 0, 0])


def test_a_formula_that_jumps_where_the_mesh_does():
    step = pgd.Separated(lambda x: ufl.conditional(x[0] < 0.5, 3, 1))
    plate = pgd.Plate(cases.square(2), [pgd.Layer("a", 1)])
    problem = pgd.Diffusion(plate, 1, source=step, boundary={pgd.Bottom(): pgd.Dirichlet()})
    assert -2 in pgd.solve(problem, goal=pgd.BoundaryFlux(pgd.Bottom())).goal


def test_runs_repeat_exactly():
    first, second = (pgd.solve(cases.laminated(), rtol=0.05) for _ in range(2))
    # On several ranks the order of the sums in a parallel solve is not fixed.
    rounding = 0 if cases.COMM.size == 1 else 1e-10
    bounds = [[step.error_bound for step in each.history] for each in (first, second)]
    np.testing.assert_allclose(*bounds, rtol=rounding)


def test_dirichlet_values_that_cancel_to_rounding_on_their_side():
    plate = pgd.Plate(cases.square(3), [pgd.Layer("all", 0.1)], sides={"end": cases.at(0, 1)})
    zero = pgd.Separated(lambda x: ufl.sin(np.pi * x[0]) * ufl.exp(x[1]))
    problem = pgd.Diffusion(plate, 1, source=1, boundary={pgd.Side("end"): pgd.Dirichlet(zero)})
    assert pgd.solve(problem).energy_norm ** 2 == pytest.approx(0.1 / 3, rel=1e-10)


def test_a_prescribed_flow_that_cancels_lies_in_its_interval():
    plate = pgd.Plate(cases.line([0, 0.3, 0.7, 1]), [pgd.Layer("all", 0.1)])
    flux = pgd.Neumann(pgd.Separated(lambda x: 3 * x[0] ** 2 - 1))
    problem = pgd.Diffusion(plate, 1, boundary={pgd.Top(): flux, pgd.Bottom(): pgd.Dirichlet()})
    flow = pgd.approximate(problem, 1).bound(pgd.BoundaryFlux(pgd.Top()))
    assert 0 in flow and flow.half_width < 1e-13


def block_on_a_base(conductivity, heat):
    layers = [pgd.Layer("base", 0.1), pgd.Layer("block", 0.1, footprint="block")]
    plate = pgd.draw_plate(layers, outline=(0, 0, 1, 1), regions={"block": (0.2, 0.2, 0.5, 0.5)})
    boundary = {pgd.Top("block"): pgd.Neumann(heat), pgd.Bottom(): pgd.Robin(10)}
    return pgd.Diffusion(
        plate, {pgd.Volume(): 1, pgd.Volume(layer="block"): conductivity}, boundary=boundary
    )


@pytest.mark.parametrize("heat", [1e-100, 1e100])
def test_the_bound_scales_with_extreme_loads(heat):
    unit, scaled = (pgd.approximate(block_on_a_base(1, each), 50) for each in (1, heat))
    assert scaled.error_bound / heat == pytest.approx(unit.error_bound, rel=0.05)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("heat", [1e-170, 1e250])
def test_an_energy_that_underflows_or_overflows_is_refused(heat):
    with pytest.raises(pgd.SolverError, match="range of double precision"):
        pgd.solve(block_on_a_base(1, heat))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("conductivity", [1e-20, 1e14])
def test_a_contrast_beyond_double_precision_gets_advice(conductivity):
    with pytest.raises(pgd.SolverError, match="footprint"):
        pgd.solve(block_on_a_base(conductivity, 1))
