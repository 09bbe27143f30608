"""What is stated wrongly, or cannot be certified, is refused with its name and a remedy."""

import cases
import dolfinx
import numpy as np
import pytest
import ufl
from cases import COMM

import pgd_fenicsx as pgd
from pgd_fenicsx import Bottom, Dirichlet, Layer, Neumann, Robin, Separated, Side, Top, Volume

LAYERS = [Layer("base", 0.1), Layer("coat", 0.1)]
HELD = {Bottom(): Dirichlet()}


def plate(mesh=None, **changes):
    names = {"regions": {"chip": lambda x: x[0] < 0.5}, "sides": {"left": cases.at(0, 0)}}
    return pgd.Plate(mesh or cases.square(2), LAYERS, **names | changes)


def problem(conductivity=1, source=1, boundary=HELD):
    return pgd.Diffusion(plate(), conductivity, source=source, boundary=boundary)


def solve(goal=None, **changes):
    return pgd.solve(problem(**changes), goal=goal)


def function(mesh, value):
    result = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    result.x.array[:] = 1
    result.x.array[: COMM.rank == COMM.size - 1] = value
    return result


def with_function(value):
    own = plate()
    return pgd.Diffusion(own, function(own.mesh, value))


def moved(change):
    mesh = cases.square(2)
    change(mesh.geometry.x)
    return plate(mesh)


def foreign_tags():
    none = np.zeros(0, dtype=np.int32)
    return dolfinx.mesh.meshtags(cases.square(2), 2, none, none)


def refusals(table):
    return pytest.mark.parametrize(("message", "call"), table, ids=[row[0] for row in table])


def refused(message, call):
    with pytest.raises(pgd.ProblemError, match=message):
        call()


@refusals(
    [
        ("'a' must be positive", lambda: Layer("a", 0)),
        ("'b' must be positive", lambda: Layer("b", -1)),
        ("layer 'a' must be a finite", lambda: Layer("a", np.nan)),
        ("cells of 'a' must be a whole", lambda: Layer("a", 1, 0.5)),
        ("name must be a string", lambda: Layer(0.1, 1)),
        ("one or more Layer", lambda: pgd.Plate(cases.line(2), [])),
        ("'base' is repeated", lambda: pgd.Plate(cases.line(2), LAYERS * 2)),
        ("lost in the rounding", lambda: plate(z0=1e12)),
        ("z0 must be a finite", lambda: plate(z0=np.inf)),
        ("use read_plate", lambda: plate("plate.msh")),
        ("volume mesh", lambda: plate(dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2))),
        ("is degenerate", lambda: moved(lambda x: np.minimum(x[:, 1], 0.5, out=x[:, 1]))),
        ("coordinates that are NaN", lambda: moved(lambda x: x[: COMM.rank == 0].fill(np.nan))),
        ("region 'far' selects no", lambda: plate(regions={"far": lambda x: x[0] > 2})),
        ("side 'inner' selects no", lambda: plate(sides={"inner": cases.at(0, 0.5)})),
        ("one boolean for each", lambda: plate(regions={"all": lambda x: True})),
        ("pass cell_tags", lambda: plate(regions={"chip": 1})),
        ("belong to another mesh", lambda: plate(cell_tags=foreign_tags())),
        ("facet_tags must be", lambda: plate(facet_tags=foreign_tags())),
    ]
)
def test_bad_plates(message, call):
    refused(message, call)


@refusals(
    [
        ("not positive in layer 'coat'", lambda: problem({Volume(): 1, Volume(layer="coat"): -1})),
        ("zero or not given .*'chip'", lambda: problem({Volume(): 1, Volume("chip"): 0})),
        ("zero or not given in layer 'coat'", lambda: problem({Volume(layer="base"): 1})),
        ("positive definite", lambda: problem([1, 0, 1])),
        ("is not positive", lambda: problem([[1, 2, 0], [2, 1, 0], [0, 0, 1]])),
        ("is not symmetric", lambda: problem([[2, 1, 0], [0, 2, 0], [0, 0, 2]])),
        ("a diagonal of length 3", lambda: problem([1, 1])),
        ("conductivity .* is NaN", lambda: problem(np.nan)),
        ("source .* NaN or infinite", lambda: problem(source=np.inf)),
        ("ambient on Top.* NaN", lambda: problem(boundary={Top(): Robin(1, np.nan)})),
        ("h is not positive", lambda: problem(boundary={Top(): Robin(-1)})),
        ("must be a real number", lambda: problem("copper")),
        ("not positive in layer", lambda: problem(Separated(lambda x: x[0] - 0.4))),
        ("different profiles", lambda: problem(Separated(lambda x: x[0], lambda z: z) + 1)),
        ("such as ufl.sin", lambda: problem(source=Separated(lambda x: np.floor(x[0])))),
        ("NaN or infinite at", lambda: solve(source=Separated(lambda x: ufl.ln(x[0] - 0.5)))),
        ("on another mesh", lambda: problem(function(cases.square(2), 1))),
        ("values that are NaN", lambda: with_function(np.nan)),
        ("conductivity is not positive", lambda: with_function(-1)),
        ("no region 'cip'. Its regions are 'chip'", lambda: problem({Volume("cip"): 1})),
        ("layers are 'base', 'coat'", lambda: problem({Volume(layer="top"): 1})),
        ("no side 3. Its sides are 'left'", lambda: problem(boundary={Side(3): Dirichlet()})),
        (r"hide Volume\(region='chip'\)", lambda: problem({Volume("chip"): 2, Volume(): 1})),
        ("hide Side", lambda: problem(boundary={Side("left"): Neumann(1), Side(): Dirichlet()})),
        ("with the brackets", lambda: problem(boundary={Top: Dirichlet()})),
        ("cannot be given on Top", lambda: problem({Top(): 1})),
        ("must be Dirichlet", lambda: problem(boundary={Top(): 20})),
        ("needs a Plate", lambda: pgd.Diffusion(cases.square(2), 1)),
    ]
)
def test_bad_data(message, call):
    refused(message, call)


@refusals(
    [
        ("values jump", lambda: solve(boundary={Top(): Dirichlet(), Top("chip"): Dirichlet(1)})),
        ("infinite energy", lambda: solve(boundary=HELD | {Side("left"): Dirichlet(1e-6)})),
        (
            "no bound exists",
            lambda: solve(boundary={Side(): Dirichlet(), Side("left"): Dirichlet(1)}),
        ),
        (
            "not polynomials",
            lambda: solve(boundary={Top(): Dirichlet(Separated(lambda x: ufl.sin(x[0])))}),
        ),
        ("a net 0.2 flows in", lambda: solve(boundary={})),
        (
            "cannot be integrated reliably",
            lambda: solve(source=Separated(lambda x: 1 / (x[0] - 0.3))),
        ),
        (
            "touches another Dirichlet",
            lambda: solve(pgd.BoundaryFlux(Bottom()), boundary=HELD | {Side(): Dirichlet()}),
        ),
        ("on a surface", lambda: solve(pgd.MeanGradient(Top(), 0))),
    ]
)
def test_what_cannot_be_certified(message, call):
    refused(message, call)


@refusals(
    [
        ("needs a Top", lambda: solve(pgd.BoundaryFlux(Volume()))),
        ("axes of this plate are 0 to 2", lambda: solve(pgd.MeanGradient(Volume(), 3))),
        ("vector of length 3", lambda: solve(pgd.Goal(flux=1))),
        ("must be a Mean", lambda: solve(Top())),
        ("has no region", lambda: solve(pgd.Mean(Top("cpu")))),
        ("must be a Diffusion", lambda: pgd.solve(plate())),
        ("both zero", lambda: pgd.solve(problem(), rtol=0)),
        ("rtol must be", lambda: pgd.solve(problem(), rtol=-1)),
        ("atol must be", lambda: pgd.solve(problem(), atol=np.nan)),
        ("must be an Options", lambda: pgd.solve(problem(), options={"degree": 2})),
        ("modes must be", lambda: pgd.approximate(problem(), -1)),
        ("from 1 to 5", lambda: pgd.Options(degree=0)),
        ("max_modes must be", lambda: pgd.Options(max_modes=True)),
        ("between 0 and 1", lambda: pgd.Options.published(marking=1)),
        ('"tuned" or "published"', lambda: pgd.Options(algorithm="fast")),
    ]
)
def test_bad_requests(message, call):
    refused(message, call)


def stack(*footprints, **data):
    """Layers a, b and c over the given quarters of a square."""
    regions = {"chip": cases.box(0, 0.5, 0, 0.5), "far": cases.box(0.5, 1, 0.5, 1)}
    layers = [Layer(name, 0.1, footprint=f) for name, f in zip("abc", footprints, strict=False)]
    own = pgd.Plate(cases.square(2), layers, regions=regions, sides={"left": cases.at(0, 0)})
    return pgd.Diffusion(own, data.pop("conductivity", 1), **{"boundary": HELD} | data)


JOINT = pgd.Interface("a", "b")


@refusals(
    [
        ("footprint of layer 'b' is empty", lambda: stack(None, "cpu")),
        ("footprint of .*'b'", lambda: stack(None, [])),
        ("layer 'b' touch only along .*0.5, 0.5", lambda: stack(None, ["chip", "far"])),
        (
            r"Top\(region='chip', layer='a'\) is nowhere exposed",
            lambda: stack(None, "chip", boundary={Top("chip", "a"): Robin(1)}),
        ),
        (
            r"Side\(name='left', layer='b'\) is nowhere exposed",
            lambda: stack(None, "far", boundary={Side("left", "b"): Robin(1)}),
        ),
        ("holds no solid", lambda: stack(None, "chip", source={Volume("far", "b"): 1})),
        ("upper='b'. is empty: .* do not touch", lambda: stack("far", "chip", contact={JOINT: 1})),
        (
            "upper='c'. do not touch",
            lambda: stack(None, None, None, contact={pgd.Interface("a", "c"): 1}),
        ),
        (
            "holds layer 'b' .region 'chip'. do not balance",
            lambda: pgd.solve(stack("far", "chip", source=1, boundary={Top("far"): Robin(1)})),
        ),
        ("resistance on Interface.* at least 0", lambda: stack(None, None, contact={JOINT: -1})),
        ("resistance on Interface.* finite", lambda: stack(None, None, contact={JOINT: np.inf})),
        ("contact must be a dict", lambda: stack(None, None, contact={Top(): 1})),
        (
            "A source cannot lie on the interface between 'a' and 'b'",
            lambda: stack(None, None, contact={JOINT: 1}, source={JOINT: 1}),
        ),
        (
            "A goal cannot lie on the interface between 'a' and 'b'",
            lambda: pgd.solve(stack(None, None, contact={JOINT: 1}), goal=pgd.Mean(JOINT)),
        ),
        ("needs a Top", lambda: pgd.solve(stack(None, None), goal=pgd.BoundaryFlux(JOINT))),
        ("goals must be a dict", lambda: pgd.solve(stack(None), goals=[pgd.Mean(Top())])),
        (
            "since a layer has a footprint",
            lambda: pgd.solve(stack(None, "chip"), options=pgd.Options.published()),
        ),
        (
            "Dirichlet values jump",
            lambda: pgd.solve(
                stack(None, "chip", boundary={Top(): Dirichlet(), Side(layer="b"): Dirichlet(1)})
            ),
        ),
        ("outside the plate", lambda: pgd.solve(stack(None, "chip")).eval([0.7, 0.7, 0.15])),
    ]
)
def test_bad_stacks(message, call):
    refused(message, call)


def test_bad_points_and_indices():
    solution = pgd.approximate(problem(), 1)
    refused(r"\[0.5, 0.5, 0.3\] is outside", lambda: solution.eval([[0, 0, 0], [0.5, 0.5, 0.3]]))
    refused("outside the plate", lambda: solution.eval_flux([1.5, 0.5, 0.1]))
    for points in ([[0.5, 0.5]], [[0, 0, np.nan]], "centre", [[0, 0, 0], [0]]):
        refused(r"shape \(n, 3\)", lambda points=points: solution.eval(points))
    refused("from 0 to 0", lambda: solution.mode(1))
    plane = dolfinx.fem.functionspace(solution.plate.mesh, ("P", 1))
    refused("3D mesh of the plate", lambda: solution.interpolate(plane))
    if COMM.size > 1:
        refused(
            "points: the ranks passed different", lambda: solution.eval([0.1 * COMM.rank, 0, 0])
        )
    assert solution.eval([0.5, 0.5, 0.2]) == pytest.approx([0.02])


def test_a_point_in_a_hole_is_outside():
    solution = pgd.approximate(cases.l_shape(), 1)
    refused("outside the plate", lambda: solution.eval([0.01, -0.01, 0]))


def test_a_locator_that_cuts_through_cells_draws_a_warning():
    with pytest.warns(UserWarning, match="region 'disc' cuts through") as caught:
        plate(regions={"disc": lambda x: x[0] ** 2 + x[1] ** 2 < 0.4})
    assert caught[0].filename == __file__
