"""Every kind of mesh that dolfinx makes, meshes that change later, and meshes that are unsound."""

import warnings
from dataclasses import replace

import basix.ufl
import cases
import dolfinx
import numpy as np
import pytest
import ufl
from cases import COMM
from dolfinx.mesh import CellType, GhostMode

import pgd_fenicsx as pgd
from pgd_fenicsx import compat
from pgd_fenicsx.mesh import refine as refinement
from pgd_fenicsx.mesh.meshes import Zone

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHEET = [pgd.Layer("sheet", 1)]
SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], dtype=float)
HALVES = np.array([(0, 1, 2), (0, 2, 3)])


def mesh_of(x, cells, kind="triangle", degree=1, variant=basix.LagrangeVariant.unset):
    x, mine = np.array(x, dtype=float), slice(None if COMM.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", kind, degree, variant, shape=(x.shape[1],))
    return compat.create_mesh(COMM, np.array(cells, np.int64)[mine], x[mine], ufl.Mesh(element))


def squares(*corners):
    """Two triangles on each set of four corners, with nodes of their own."""
    return mesh_of(np.vstack(corners), np.vstack([HALVES + 4 * i for i in range(len(corners))]))


def outflow(plate, source=1):
    """The interval for the integral of the source, all of which leaves through the bottom."""
    problem = pgd.Diffusion(plate, 1, source=-source, boundary={pgd.Bottom(): pgd.Dirichlet()})
    return pgd.solve(problem, goal=pgd.BoundaryFlux(pgd.Bottom()), rtol=1e-3).goal


def second_order(bulge=0.0):
    middles = [(0.5, -bulge), (1, 0.5), (0.5, 0.5), (0.5, 1), (0, 0.5)]
    return mesh_of([*SQUARE, *middles], [(0, 1, 2, 5, 6, 4), (0, 2, 3, 7, 8, 6)], degree=2)


def boundary_of(mesh, axis, value):
    dim = mesh.topology.dim - 1
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim, cases.at(axis, value))
    return dolfinx.mesh.create_submesh(mesh, dim, facets)[0]


def cube(**options):
    return dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: mesh_of(SQUARE, HALVES, variant=basix.LagrangeVariant.equispaced),
        lambda: mesh_of([*SQUARE, (7, 7)], HALVES),
        lambda: cases.square(3, ghost_mode=GhostMode.shared_facet, dtype=np.float32),
        second_order,
        lambda: boundary_of(cube(), 2, 1),
        lambda: boundary_of(cube(), 1, 1),
        lambda: boundary_of(cube(cell_type=CellType.hexahedron), 0, 0),
        lambda: boundary_of(cases.square(3), 0, 1),
    ],
    ids=["equispaced", "stray", "float32", "order 2", "x-y", "x-z", "y-z quads", "y edge"],
)
def test_any_mesh_of_the_unit_square_or_interval_gives_the_same_answer(make):
    """The edge at 0 is held, so the mean of u = x − x²/2 is 1/3; refinement changes nothing."""
    mesh = make()
    spans = COMM.allreduce(np.ptp(mesh.geometry.x, axis=0) if len(mesh.geometry.x) else np.zeros(3))
    plate = pgd.Plate(mesh, SHEET, sides={"held": cases.at(np.flatnonzero(spans)[0], 0)})
    fine, _ = refinement.refine(plate._meshes, np.ones(len(plate._meshes.cells)), np.zeros(1))
    for each in (plate, pgd.Plate._on(fine, plate.layers)):
        problem = pgd.Diffusion(each, 1, source=1, boundary={pgd.Side("held"): pgd.Dirichlet()})
        mean = pgd.solve(problem, goal=pgd.Mean(pgd.Volume()), rtol=1e-6).goal
        assert 1 / 3 in mean


def test_the_coordinates_of_a_mesh_in_another_plane_are_its_own():
    mesh = boundary_of(cube(), 1, 0)
    mesh.geometry.x[:, 2] *= 3
    plate = pgd.Plate(mesh, SHEET)
    assert 4.5 in outflow(plate, ufl.SpatialCoordinate(mesh)[2])


def test_a_slanted_mesh_is_refused():
    with pytest.raises(pgd.ProblemError, match="not parallel to a coordinate plane"):
        pgd.Plate(mesh_of(np.column_stack([SQUARE, SQUARE[:, 0]]), HALVES), SHEET)


def test_curved_cells_are_taken_by_their_corners_with_a_warning():
    with pytest.warns(UserWarning, match="1 curved cell.*0.1 off"):
        plate = pgd.Plate(second_order(0.1), SHEET)
    assert 1 in outflow(plate)


@pytest.mark.parametrize("ghost_mode", [GhostMode.none, GhostMode.shared_facet])
def test_functions_go_in_and_come_out_on_the_users_own_mesh(ghost_mode):
    mesh = cases.square(5, ghost_mode=ghost_mode)
    plate = pgd.Plate(mesh, SHEET)
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    source.interpolate(lambda x: x[0] + 2 * x[1])
    assert plate.mesh is mesh
    assert 1.5 in outflow(plate, source)

    problem = pgd.Diffusion(plate, 1, source=source, boundary={pgd.Bottom(): pgd.Dirichlet()})
    solution = pgd.approximate(problem, 1)
    r, _ = solution.mode(0)
    assert r.function_space.mesh is solution.plate.mesh is mesh
    x = np.vstack(COMM.allgather(r.function_space.tabulate_dof_coordinates())) + np.array([0, 0, 1])
    ratios = solution.eval(x) / np.concatenate(COMM.allgather(r.x.array))
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-9)


@pytest.mark.parametrize("moment", ["plate", "problem"])
def test_a_plate_keeps_its_shape_when_the_mesh_moves_and_says_so(moment):
    mesh = cases.square(4)
    plate = pgd.Plate(mesh, SHEET)
    boundary = cases.heated_from_above(pgd.Side())
    problem = pgd.Diffusion(plate, 1, boundary=boundary)
    expected = pgd.solve(problem, rtol=0.1)
    mesh.geometry.x[:, 0] *= 2
    with pytest.warns(UserWarning, match="have moved") as caught:
        if moment == "plate":
            problem = pgd.Diffusion(plate, 1, boundary=boundary)
        solution = pgd.solve(problem, rtol=0.1)
    assert [warning.filename for warning in caught] == [__file__] * (1 + (moment == "plate"))
    assert solution.energy_norm == pytest.approx(expected.energy_norm, rel=1e-3)
    assert 2 in outflow(pgd.Plate(mesh, SHEET))


@pytest.mark.parametrize("refinements", [0, 2])
def test_a_solution_does_not_change_when_its_mesh_moves(refinements):
    def solved():
        with pytest.warns(pgd.ConvergenceWarning):
            return pgd.solve(problem, rtol=1e-9, options=pgd.Options(max_refinements=refinements))

    problem, point, goal = cases.laminated(), [0.3, 0.4, 0.1], pgd.Mean(pgd.Top())
    solution = solved()
    value, interval = solved().eval(point), solution.bound(goal)
    solution.plate.mesh.geometry.x[:] *= 1000
    assert solution.eval(point) == pytest.approx(value, rel=1e-3)
    assert solution.bound(goal).upper == pytest.approx(interval.upper, rel=1e-9)
    x = solution.mode(0)[0].function_space.mesh.geometry.x
    assert max(COMM.allgather(x.max(initial=0))) == 1


@pytest.mark.parametrize("field", ["cell_labels", "facet_labels"])
def test_a_refinement_that_loses_part_of_a_label_is_stopped(field):
    named = {"regions": {"left": lambda x: x[0] < 0.5}, "sides": {"left": cases.at(0, 0)}}
    coarse = pgd.Plate(cases.square(4), SHEET, **named)._meshes
    fine, _ = refinement.refine(coarse, np.full(len(coarse.cells), 2), np.zeros(1))
    np.testing.assert_allclose(fine.sizes(Zone.SIDES), coarse.sizes(Zone.SIDES))
    labels = getattr(fine, field).copy()
    labels.flat[np.flatnonzero(labels == 1)[:1]] = 0
    with pytest.raises(RuntimeError, match="changed the measure"):
        refinement.require_conserved(coarse, replace(fine, **{field: labels}))


def test_repeated_refinement_keeps_the_angles():
    meshes = pgd.Plate(cases.grid([0, 1, 3], [0, 0.7, 2], shuffle=True), SHEET)._meshes

    def worst_shape():
        return max(COMM.allgather((meshes.cells.diameter**2 / meshes.cells.size).max(initial=0)))

    first = worst_shape()
    for _ in range(8):
        at_corner = (meshes.cells.vertices == (1, 0.7)).all(axis=2).any(axis=1)
        meshes, _ = refinement.refine(meshes, 2 * at_corner, np.zeros(1))
    assert worst_shape() <= 2 * first


def ring(inner, outer, count, turn=0.0):
    """The corners of the quadrilaterals of a ring, and its cells with shared nodes."""
    angles = 2 * np.pi * np.arange(count) / count + turn
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    i, j = np.arange(count), (np.arange(count) + 1) % count
    cells = np.vstack(
        [np.column_stack([i, j, j + count]), np.column_stack([i, j + count, i + count])]
    )
    return np.vstack([inner * circle, outer * circle]), cells


def rings(first, second):
    return mesh_of(np.vstack([first[0], second[0]]), [*first[1], *(second[1] + len(first[0]))])


def placed(make, scale):
    """The mesh turned, scaled and moved, so that nothing is exact any more."""
    mesh = make()
    if scale != 1 and mesh.topology.dim == 2:
        mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ [[0.8, 0.6], [-0.6, 0.8]] + 30
    mesh.geometry.x[:] *= scale
    return pgd.Plate(mesh, [pgd.Layer("sheet", scale)])


def each(**makers):
    def decorate(test):
        test = pytest.mark.parametrize("scale", [1, 1e-7])(test)
        return pytest.mark.parametrize("make", makers.values(), ids=list(makers))(test)

    return decorate


@each(
    pad_on_a_board=lambda: squares(SQUARE, 0.01 * SQUARE + np.array([0.7, 0.1])),
    drawn_twice=lambda: squares(SQUARE, SQUARE[::-1]),
    cross=lambda: squares(
        SQUARE * (9, 0.1) + np.array([0, 1]), SQUARE * (0.1, 9) + np.array([1, 0])
    ),
    shifted_along=lambda: squares(SQUARE, SQUARE + np.array([0.9, 0])),
    folded=lambda: mesh_of([(0, 0), (1, 0), (0, 1), (0.2, 0.2)], [(0, 1, 2), (1, 2, 3)]),
    repeated_cell=lambda: mesh_of(SQUARE, [(0, 1, 2), (0, 2, 3), (1, 2, 3)]),
    bow_tie=lambda: mesh_of(SQUARE, [(0, 1, 2, 3)], "quadrilateral"),
    curved_joint=lambda: rings(ring(1, 2, 12), ring(2, 3, 17, 0.1)),
    intervals=lambda: mesh_of([[0], [1], [0.4], [0.6]], [(0, 1), (2, 3)], "interval"),
    folded_intervals=lambda: mesh_of([[0], [1], [0.4]], [(0, 1), (1, 2)], "interval"),
)
def test_overlapping_parts_are_refused(make, scale):
    with pytest.raises(pgd.ProblemError, match="overlap"):
        placed(make, scale)


@each(
    unmerged=lambda: squares(SQUARE, SQUARE + np.array([1, 0])),
    shorter=lambda: squares(SQUARE, 0.5 * SQUARE + np.array([1, 0.2])),
    six_digits=lambda: squares(SQUARE, SQUARE + np.array([1 + 5e-7, 0.5])),
    six_digits_over=lambda: squares(SQUARE, SQUARE + np.array([1 - 5e-7, 0.5])),
    hanging_node=lambda: mesh_of([*SQUARE, (0.5, 0.5)], [(0, 1, 2), (0, 4, 3), (4, 2, 3)]),
    curved_joint=lambda: rings(ring(1, 2, 12), ring(2, 3, 24)),
    intervals=lambda: mesh_of([[0], [1], [1], [2]], [(0, 1), (3, 2)], "interval"),
)
def test_parts_that_touch_without_sharing_nodes_draw_a_warning(make, scale):
    with pytest.warns(UserWarning, match="do not share their nodes"):
        placed(make, scale)


@each(
    island_in_a_hole=lambda: rings(ring(1, 2, 12), ring(2.5, 3, 17)),
    narrow_slot=lambda: squares(SQUARE, SQUARE + np.array([1.0001, 0])),
    corner_to_corner=lambda: squares(SQUARE, SQUARE + 1),
    thin_strip=lambda: squares(SQUARE * (1, 1e-7)),
    sharp_notch=lambda: mesh_of(
        [(0, 0), (1, 0.01), (0, 1), (1, -0.01), (0, -1)], [(0, 1, 2), (0, 3, 4)]
    ),
    chessboard=lambda: cases.grid(range(6), range(6), lambda x, y: (x + y) % 2, shuffle=True),
    intervals=lambda: mesh_of([[0], [1], [1.001], [2]], [(0, 1), (3, 2)], "interval"),
)
def test_sound_meshes_draw_no_word(make, scale):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        placed(make, scale)
    assert not caught
