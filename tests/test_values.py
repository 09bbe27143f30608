"""Every way to give a value means what it says, against integrals worked out by hand."""

import math
import pickle
import warnings

import basix.ufl
import cases
import numpy as np
import pytest
import ufl
from cases import COMM
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_cube

import pgd_fenicsx as pgd
from pgd_fenicsx import (
    Bottom,
    Dirichlet,
    Layer,
    Neumann,
    Robin,
    Separated,
    Side,
    Top,
    Total,
    Volume,
)

LAYERS = [Layer("base", 0.5), Layer("coat", 0.5)]
HELD = {Bottom(): Dirichlet()}
X, Z = Separated(lambda x: x[0]), Separated(thickness=lambda z: z)


def unit_cube(mesh=None):
    regions = {"chip": lambda x: x[0] < 0.5}
    sides = {"left": cases.at(0, 0), "right": cases.at(0, 1)}
    return pgd.Plate(mesh or cases.square(2), LAYERS, regions=regions, sides=sides)


@pytest.fixture(scope="module")
def cube():
    return unit_cube()


def function(mesh, element, values):
    result = fem.Function(fem.functionspace(mesh, element))
    result.interpolate(values)
    return result


def assert_heat(exact, plate, source=0.0, boundary=None):
    """All the heat that is put in leaves through the bottom."""
    problem = pgd.Diffusion(plate, 1.0, source=source, boundary=HELD | (boundary or {}))
    outflow = pgd.approximate(problem, 1).bound(pgd.BoundaryFlux(Bottom()))
    assert -exact in outflow
    assert outflow.half_width < 1e-4 * abs(exact)


@pytest.mark.parametrize(
    ("source", "exact"),
    [
        (lambda x: 3.0, 3),
        (lambda x: x[0] * x[1] ** 2, 1 / 6),
        (lambda x: x[2] ** 2, 1 / 3),
        (lambda x: (x[0] + 2 * x[2]) ** 2, 8 / 3),
        (lambda x: (x[0] * x[2] ** 3).dx(2), 1 / 2),
        (lambda x: x[0] / ((1 + x[1]) * (1 + x[2])), math.log(2) ** 2 / 2),
        (lambda x: ufl.exp(x[0] - x[2]), (math.e - 1) * (1 - 1 / math.e)),
        (lambda x: ufl.conditional(ufl.Or(x[0] < 0.5, x[2] > 0.5), 1, x[2]), 3 / 4 + 1 / 16),
        (lambda x: np.sin(np.pi * x[0]) * np.exp(x[2]), 2 / math.pi * (math.e - 1)),
        (lambda x: np.full(x.shape[1], 2.0), 2),
        (lambda x: np.ones_like(x[0]) + np.sum(x[:2] ** 2, axis=0), 5 / 3),
        (lambda x: np.where((x[0] < 0.5) & ~(x[2] < 0.5), 8.0, x[1]), 2 + 3 / 8),
        (lambda x: (x[0] < 0.5).astype(float) + np.clip(x[1], 0.5, None), 1 / 2 + 5 / 8),
        (lambda x: ((x[0] < 0.5) + (x[1] < 0.5)) * 4, 3),
        (lambda x: np.zeros(x.shape[1]) + (x[0] > 0.5), 1 / 2),
        (Separated(thickness=lambda z: np.interp(z, [0, 0.5, 1], [0, 2, 1])), 5 / 4),
        (np.float64(3) * X - Z / 2, 5 / 4),
        (1 - X * Z * X, 5 / 6),
        (-((X + Z) ** 2), -7 / 6),
        (sum([X, Z, X]) - (lambda x: x[1]), 1),
        (2**Z, 1 / math.log(2)),
        (X / (1 + Z) + 1 / (1 + X), 1.5 * math.log(2)),
    ],
)
def test_formulas(cube, source, exact):
    assert_heat(exact, cube, source)


def test_the_height_is_the_second_coordinate_of_a_2d_plate():
    strip = pgd.Plate(cases.line([0, 1, 2]), LAYERS)
    assert_heat(2 / 3, strip, lambda x: x[0] * x[1] ** 2)
    assert_heat(2 / 3, strip, lambda x: x[0] * np.square(x[1]))


def test_expressions_of_constants_coordinates_and_functions(cube):
    mesh = cube.mesh
    x, three = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 3.0)
    y = function(mesh, ("P", 1), lambda x: x[1])
    steps = function(mesh, ("DG", 0), lambda x: np.where(x[0] < 0.5, 1.0, 4.0))
    point = ufl.SpatialCoordinate(create_unit_cube(COMM, 2, 2, 2))
    for source, exact in [
        (2 * three * ufl.variable(x[0]), 3),
        (y**2 + y.dx(1), 4 / 3),
        (y * ufl.sin(x[0]) / ufl.sqrt(steps), (1 - (math.cos(0.5) + math.cos(1)) / 2) / 2),
        (Separated(y, lambda z: z**2), 1 / 6),
        (y * Z - Z / steps, 1 / 4 - 5 / 16),
        (lambda x: three * y * x[2], 3 / 4),
        (point[0] * point[2] ** 2, 1 / 6),
    ]:
        assert_heat(exact, cube, source)


def test_parts_of_functions(cube):
    linear = basix.ufl.element("Lagrange", "triangle", 1)
    mixed = fem.Function(fem.functionspace(cube.mesh, basix.ufl.mixed_element([linear, linear])))
    mixed.sub(1).interpolate(lambda x: 3 * x[0])
    vector = function(cube.mesh, ("P", 1, (2,)), lambda x: [x[0], 3 * x[1]])
    flux = function(cube.mesh, ("RT", 1), lambda x: 3 * x[:2])
    for source in (mixed.sub(1), ufl.split(mixed)[1], vector.sub(1), vector[1], flux[0]):
        assert_heat(3 / 2, cube, source)


def test_cubic_and_single_precision_functions(cube):
    assert_heat(1 / 6, cube, function(cube.mesh, ("P", 3), lambda x: x[0] * x[1] ** 2))
    mesh = cases.square(2, dtype=np.float32)
    single = fem.Function(fem.functionspace(mesh, ("P", 1)), dtype=np.float32)
    single.x.array[:] = single.function_space.tabulate_dof_coordinates()[:, 0].round(3)
    assert_heat(1 / 2, unit_cube(mesh), single)
    with pytest.raises(pgd.ProblemError, match="single precision"):
        pgd.Diffusion(unit_cube(mesh), 1 + single)


def test_long_sums(cube):
    assert_heat(1200 / 4, cube, sum([X] * 1200) * Z)
    with pytest.raises(pgd.ProblemError, match="sum of Separated"):
        pgd.Diffusion(cube, lambda x: sum((x[0] + i) ** 2 for i in range(1200)))


def test_functions_on_quadrilaterals():
    mesh = cases.square(2, cell_type=CellType.quadrilateral)
    steps = function(mesh, ("DG", 0), lambda x: np.where(x[0] < 0.5, 1.0, 4.0))
    assert_heat(13 / 8, unit_cube(mesh), steps * ufl.SpatialCoordinate(mesh)[0])
    with pytest.raises(pgd.ProblemError, match="varies within quadrilaterals"):
        pgd.Diffusion(unit_cube(mesh), steps + function(mesh, ("Q", 1), lambda x: x[0]))


def test_conductivities_with_mixed_entries(cube):
    """Along x the resistances add, and across the height the conductances."""
    k = function(cube.mesh, ("DG", 0), lambda x: np.where(x[0] < 0.5, 1.0, 4.0))
    driven = {Side("left"): Dirichlet(0), Side("right"): Dirichlet(1)}
    for conductivity, exact in [
        ([k, 2 * k, 7], 8 / 5),
        ([[k, 0, 0], [0, 2, 0], [0, 0, lambda x: 1 + x[1]]], 8 / 5),
        ([k, 1, 2] * (1 + Z), 12 / 5),
        (lambda x: np.stack([1 + x[2], 2 * (1 + x[2]), (1 + x[2]) / 3]), 3 / 2),
        (np.array([2, 1, 1]) * (1 + Z), 3),
    ]:
        problem = pgd.Diffusion(cube, conductivity, boundary=driven)
        flow = pgd.solve(problem, goal=pgd.BoundaryFlux(Side("right")), rtol=1e-4).goal
        assert exact in flow


def test_a_separated_value_can_go_to_a_worker(cube):
    source = pickle.loads(pickle.dumps(2 * Separated(thickness=np.exp) - 1))
    assert_heat(2 * math.e - 3, cube, source)


def test_a_total_is_spread_over_the_part_where_its_entry_holds(cube):
    assert_heat(7, cube, Total(7))
    assert_heat(7 + 2, cube, {Volume(): Total(7), Volume("chip", "coat"): 8})
    assert_heat(5 - 3, cube, 0, {Top("chip"): Neumann(Total(5)), Side("left"): Neumann(Total(-3))})
    strip = pgd.Plate(cases.line([0, 1, 4]), LAYERS)
    boundary = {Top(): Robin(2, flux=Total(12))}
    mean = pgd.solve(pgd.Diffusion(strip, 1, boundary=boundary), goal=pgd.Mean(Top())).goal
    assert 12 / 4 / 2 in mean


def test_totals_and_potentials_leave_out_voids():
    layers = [LAYERS[0], Layer("coat", 0.5, footprint="chip")]
    step = pgd.Plate(cases.square(2), layers, regions={"chip": lambda x: x[0] < 0.5})
    boundary = {Top(): Neumann(Total(2)), Side(layer="coat"): Neumann(Total(3))}
    problem = pgd.Diffusion(step, 1.0, source=Total(7), boundary=HELD | boundary)
    solution = pgd.solve(problem, rtol=0.1)
    assert -12 in solution.bound(pgd.BoundaryFlux(Bottom()))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # ∫ ∇z·∇u is the work of the loads on z.
        work = 7 * 5 / 12 + 2 * 3 / 4 + 3 * 3 / 4
        assert work in solution.bound(pgd.Goal(potential=Z))


def on(plate, element):
    return fem.Function(fem.functionspace(plate.mesh, element))


@pytest.mark.parametrize(
    ("message", "value"),
    [
        ("not with `math`", lambda _: lambda x: math.sin(x[0])),
        ("np.where", lambda _: lambda x: 1 if x[0] < 0.5 else 2),
        ("depends on other points", lambda _: lambda x: x[0] / x[0].sum()),
        ("different results", lambda _: lambda x: np.linspace(0, 1, x.shape[1])),
        ("one argument", lambda _: lambda x, y: x * y),
        ("whether the height is meant", lambda _: lambda z: 1 + np.exp(z)),
        ("whether the height is meant", lambda _: lambda x: ufl.dot(x, x)),
        ("belongs in the thickness factor", lambda _: Separated(lambda x: x[2])),
        ("no sum of products", lambda _: lambda x: ufl.sin(x[0] * x[2])),
        ("no sum of products", lambda _: 1 / (X + Z)),
        ("different profiles", lambda _: [1, 1, 1 + Z]),
        ("shapes of its terms", lambda _: [1, [1, X]]),
        ("divided by zero", lambda _: X / 0),
        ("NaN or infinite", lambda _: np.nan * X),
        ("masked", lambda _: np.ma.array([1, 2, 3], mask=[0, 1, 0])),
        ("masked", lambda _: [1, np.ma.masked, 3]),
        ("whole source or flux", lambda _: Total(1)),
        ("another mesh", lambda plate: 1 + ufl.SpatialCoordinate(plate.thickness_mesh)[0]),
        ("uses UFL.s CellDiameter", lambda plate: ufl.CellDiameter(plate.mesh)),
        ("applies Exp to a Function", lambda plate: ufl.exp(on(plate, ("P", 1)))),
        ("macro element", lambda plate: on(plate, basix.ufl.element("iso", "triangle", 1))),
        ("quadrature", lambda plate: on(plate, basix.ufl.quadrature_element("triangle", degree=2))),
    ],
)
def test_refused_conductivities(cube, message, value):
    with pytest.raises(pgd.ProblemError, match=message):
        pgd.Diffusion(cube, value(cube))


def test_refused_totals(cube):
    for condition in (Dirichlet(Total(1)), Robin(Total(1)), Robin(1, Total(1)), Neumann(Total(X))):
        with pytest.raises(pgd.ProblemError, match="Total"):
            pgd.Diffusion(cube, 1, boundary={Top(): condition})


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_ranks_that_disagree_on_a_formula(cube):
    for source in (lambda x: x[0] + COMM.rank, [1.0, on(cube, ("P", 1))][COMM.rank > 0]):
        with pytest.raises(pgd.ProblemError, match="ranks passed different"):
            pgd.Diffusion(cube, 1, source=source)


class Metres(float):
    unit = "m"


class Measured(np.ndarray):
    """Like the quantities of astropy and unyt, this passes for an array."""

    units = "cm"


def test_units_are_never_stripped(cube):
    pint = pytest.importorskip("pint")
    solution = pgd.approximate(pgd.Diffusion(cube, 1, source=1, boundary=HELD), 1)
    for q in (pint.Quantity(0.5, "cm"), Metres(0.5), np.array(0.5).view(Measured)):
        for call in (
            lambda q: pgd.Diffusion(cube, q),
            lambda q: pgd.Diffusion(cube, [1, q, 1]),
            lambda q: pgd.Diffusion(cube, 1, source=Total(q)),
            lambda q: pgd.Diffusion(cube, 1, boundary={Top(): Robin(1, q)}),
            lambda q: pgd.Diffusion(cube, lambda x: q),
            lambda q: pgd.Diffusion(cube, lambda x: np.exp(x[0]) * q),
            lambda q: X * q,
            lambda q: Layer("a", q),
            lambda q: pgd.solve(pgd.Diffusion(cube, 1), atol=q),
            lambda q: solution.eval([[q, q, q]]),
            lambda q: solution.bound(pgd.MeanGradient(Volume(), [q, q, q])),
        ):
            with pytest.raises(pgd.ProblemError, match="carries a unit"):
                call(q)


def bound_of_potential(plate, potential):
    """Here u = z, so the goal is the integral of the potential's slope in z."""
    problem = pgd.Diffusion(plate, 1.0, boundary=HELD | {Top(): Neumann(1.0)})
    return pgd.approximate(problem, 1).bound(pgd.Goal(potential=potential))


@pytest.mark.parametrize(
    ("place", "potential"),
    [
        ("one layer", lambda _: {Volume(layer="coat"): 1.0}),
        ("one layer", lambda _: lambda x: ufl.conditional(x[2] > 0.5, 1.0, 0.0)),
        ("one region", lambda _: {Volume("chip"): Z}),
        ("one region", lambda plate: function(plate.mesh, ("DG", 0), lambda x: x[1])),
        ("inside a cell", lambda _: lambda x: 9 * x[2] - ufl.conditional(x[2] > 0.3, 0.01, 0)),
        ("inside a cell", lambda _: lambda x: np.sign(x[0] + x[1] - 0.7)),
    ],
)
def test_a_potential_that_jumps_draws_a_warning(cube, place, potential):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(UserWarning, match=f"potential jumps (from )?{place}"):
            bound_of_potential(cube, potential(cube))


@pytest.mark.filterwarnings("error")
def test_a_continuous_potential_in_pieces_does_not(cube):
    for potential, exact in [
        ({Volume(layer="coat"): Z - 0.5}, 1 / 2),
        ({Volume("chip"): (0.5 - X) * Z}, 1 / 8),
        ({Volume(layer="coat"): lambda x: (x[2] - 0.5) * ufl.ln(4 * x[2] - 1)}, math.log(3) / 2),
        (function(cube.mesh, ("DG", 1), lambda x: x[0] + 2 * x[1]) * Z, 3 / 2),
        (lambda x: ufl.conditional(x[2] > 0.5, x[2] * x[0], x[0] / 2), 1 / 4),
    ]:
        assert exact in bound_of_potential(cube, potential)
