"""Drawn plates have the areas, the edges and the sides that were drawn, on few and good cells."""

import cases
import numpy as np
import pytest
import shapely
from cases import COMM

import pgd_fenicsx as pgd
from pgd_fenicsx import Bottom, Dirichlet, Layer, Side, Top
from pgd_fenicsx.mesh.topology import cell_vertices
from pgd_fenicsx.model.selection import select

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHEET = [Layer("sheet", 1.0)]
SQUARE = (0, 0, 1, 1)


def draw(outline=SQUARE, regions=None, sides=None):
    return pgd.draw_plate(SHEET, outline=outline, regions=regions, sides=sides)


def size(plate, part):
    zone, mask = select(plate._meshes, part)
    return plate._meshes.sizes(zone)[mask].sum()


def triangles(plate):
    return np.concatenate(COMM.allgather(cell_vertices(plate.mesh)))


def widest_angle(plate):
    corners = triangles(plate) @ [1, 1j]
    turns = (np.roll(corners, 1, axis=1) - corners) / (np.roll(corners, 2, axis=1) - corners)
    return np.abs(np.angle(turns, deg=True)).max()


def assert_as_drawn(plate, outline, regions, rel=1e-9):
    """A mesh that is not conforming has more boundary than its outline."""
    assert size(plate, Top()) == pytest.approx(outline.area, rel=rel, abs=0)
    assert size(plate, Side()) == pytest.approx(outline.length, rel=rel, abs=0)
    for name, region in regions.items():
        assert size(plate, Top(name)) == pytest.approx((region & outline).area, rel=rel, abs=0)
    assert widest_angle(plate) < 135.01


def test_shapes_of_every_kind_may_overlap_and_touch():
    outline = shapely.box(0, 0, 4, 3) - shapely.box(1, 1, 2, 2) | shapely.box(5, 0, 6, 1)
    regions = {
        "box": (0, 0, 1.5, 1.5),
        "triangle": [(0.5, 0.5), (1, 3), (4, 0.1)],
        "ring": shapely.Point(3, 2).buffer(0.7) - shapely.Point(3, 2).buffer(0.3),
        "pads": shapely.MultiPolygon([shapely.box(5, 0, 5.5, 1), shapely.box(3, 0, 4, 0.5)]),
    }
    drawn = regions | {
        "box": shapely.box(*regions["box"]),
        "triangle": shapely.Polygon(regions["triangle"]),
    }
    assert_as_drawn(draw(outline, regions), outline, drawn)


@pytest.mark.parametrize("seed", range(4))
def test_random_drawings_with_noise_at_any_scale_and_offset(seed):
    """Corners on a coarse grid give many shared edges, and corners on other edges."""
    random = np.random.default_rng(seed)
    scale, turn = 10.0 ** random.integers(-9, 4), np.exp(0.5j * seed)
    offset = [0, 1e3, -7, 1e5][seed]

    def placed(points, noise):
        z = (points @ [1, 1j]) * turn + offset
        exact = scale * np.column_stack([z.real, z.imag])
        return exact * (1 + noise * random.integers(-2, 3, exact.shape))

    hulls = [shapely.MultiPoint(random.integers(0, 7, (4, 2))).convex_hull for _ in range(12)]
    shapes = {str(i): hull for i, hull in enumerate(hulls) if hull.area}
    shapes["outline"] = shapely.box(0, 0, 6, 6)
    noisy = {n: placed(shapely.get_coordinates(s)[:-1], 2e-16) for n, s in shapes.items()}
    plate = draw(placed(shapely.get_coordinates(shapes["outline"]), 0), noisy)
    for name, shape in shapes.items():
        assert size(plate, Top(name)) / scale**2 == pytest.approx(shape.area, rel=1e-8)
    assert size(plate, Side()) / scale == pytest.approx(24, rel=1e-8)
    assert shapely.area(shapely.polygons(triangles(plate) / scale - offset)).min() > 1e-8
    assert widest_angle(plate) < 135.01


def test_edges_that_differ_by_rounding_are_one():
    exact = {"a": (0, 0, 0.3, 1), "b": (0.3, 0.2, 1, 0.6)}
    noisy = {"a": (0, 0, 0.1 + 0.2, 1), "b": (0.3, 0.2, 0.7 + 0.1 + 0.2, 0.6)}
    assert draw(regions=noisy).cells == draw(regions=exact).cells
    with pytest.warns(UserWarning, match="1.2e-08 apart were taken for one"):
        single = draw(regions=exact | {"a": np.float32(exact["a"])})
    assert single.cells == draw(regions=exact).cells


@pytest.mark.parametrize("degrees", [0, 25])
def test_a_sliver_is_kept_and_costs_few_cells(degrees):
    def turned(*box):
        return shapely.affinity.rotate(shapely.box(*box), degrees, origin=(0, 0))

    outline = turned(-0.03, -0.03, 0.03, 0.03)
    regions = {f"unit {i}": turned(-0.008, i * 1e-3, 0, (i + 1) * 1e-3) for i in range(-8, 8)}
    without = draw(outline, regions)
    regions["sliver"] = turned(0, -0.008, 1e-6, 0.008)
    plate = draw(outline, regions)
    assert_as_drawn(plate, outline, regions)
    assert plate.cells[0] < 1.5 * without.cells[0]


def test_a_sliver_does_not_stall_the_solve():
    layers = [Layer("die", 150e-6), Layer("sink", 7e-3)]
    means = []
    for sliver in ({}, {"sliver": (0, -0.008, 1e-6, 0.008)}):
        regions = {"die": (-0.008, -0.008, 0.008, 0.008), **sliver}
        plate = pgd.draw_plate(layers, outline=(-0.03, -0.03, 0.03, 0.03), regions=regions)
        source = {pgd.Volume("die", "die"): pgd.Total(40)}
        problem = pgd.Diffusion(plate, 400, source=source, boundary={Top(): pgd.Robin(2800)})
        solution = pgd.solve(problem, rtol=0.005, options=pgd.Options(max_refinements=7))
        assert solution.converged
        means.append(solution.bound(pgd.Mean(Bottom("die"))))
    assert means[0].lower <= means[1].upper
    assert means[1].lower <= means[0].upper


def test_cells_are_graded_away_from_fine_detail():
    regions = {str(i): (0.45 + i / 200, 0.45, 0.455 + i / 200, 0.455) for i in range(20)}
    corners = triangles(draw(regions=regions))
    edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
    assert (edges.max(axis=1) / edges.min(axis=1)).max() < 4
    assert len(corners) < 400


def test_the_cells_of_a_board_grow_only_with_its_components():
    random = np.random.default_rng(0)
    corners = np.array(list(np.ndindex(16, 10))) + random.uniform(0, 0.4, (160, 2))
    boxes = np.hstack([corners, corners + random.uniform(0.1, 0.55, (160, 2))])
    regions = {f"U{i}": shapely.box(*box) for i, box in enumerate(boxes)}
    plate = draw((0, 0, 16, 10), regions)
    assert_as_drawn(plate, shapely.box(0, 0, 16, 10), dict(list(regions.items())[::20]))
    assert plate.cells[0] < 12 * len(regions)


def test_sides():
    sides = {
        "segment": [(0, 0.25), (0, 0.7)],
        "round a corner": [(0.9, 0), (1, 0), (1, 0.2)],
        "flat box": (0.2, 1, 0.5, 1),
        "box": (0.6, 0.7, 2, 2),
        "too long": shapely.LineString([(-1, 0), (0.5, 0)]),
        "located": cases.at(0, 1),
    }
    plate = draw(sides=sides)
    lengths = [size(plate, Side(name)) for name in sides]
    assert lengths == pytest.approx([0.45, 0.3, 0.3, 0.7, 0.5, 1], rel=1e-12)
    hole = shapely.Point(0.5, 0.5).buffer(0.2)
    sides = {"hole": hole.exterior, "slant": [(0.1, 1.1), (1 / 3, 4 / 3)], "all": SQUARE}
    plate = draw(shapely.Polygon([(0, 0), (1, 0), (1, 2), (0, 1)]) - hole, sides=sides)
    lengths = [size(plate, Side(name)) for name in sides]
    assert lengths == pytest.approx([hole.length, 2**0.5 * 7 / 30, 3 + hole.length], rel=1e-12)


@pytest.mark.parametrize(
    ("outline", "glue", "sides"),
    [
        ((0, 2), (0.1 + 0.2, 0.5), {"in": 0, "out": (1, 3)}),
        ((0, 0, 2, 1), (0.3, 0, 0.5, 1), {"in": (0, 0, 0, 1), "out": cases.at(0, 2)}),
    ],
)
def test_resistances_in_series(outline, glue, sides):
    problem = pgd.Diffusion(
        draw(outline, {"glue": glue}, sides),
        {pgd.Volume(): 1, pgd.Volume("glue"): 0.1},
        boundary={Side("in"): Dirichlet(0), Side("out"): Dirichlet(1)},
    )
    flow = pgd.solve(problem, goal=pgd.BoundaryFlux(Side("out")), rtol=1e-6).goal
    assert 1 / (1.8 + 2) in flow


@pytest.mark.parametrize(("outline", "region"), [((0, 1), (0.75, 2)), (SQUARE, (0.5, 0.5, 2, 2))])
def test_a_region_that_sticks_out_is_cut_off(outline, region):
    with pytest.warns(UserWarning, match="cuts off a part of the region.* 'pad'") as caught:
        plate = draw(outline, {"pad": region})
    assert caught[0].filename == __file__
    assert size(plate, Bottom("pad")) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("outline crosses itself", {"outline": [(0, 0), (1, 1), (1, 0), (0, 1)]}),
        ("outline must be", {"outline": [(0, 0), (1, 1)]}),
        ("outline is NaN", {"outline": (0, 0, np.nan, 1)}),
        ("outline is empty", {"outline": (1, 0)}),
        ("lost in rounding", {"outline": (1e15, 0, 1e15 + 1, 1)}),
        ("outline is too thin", {"outline": (0, 0, 1, 1e-9)}),
        ("'a' crosses itself", {"regions": {"a": [(0, 0), (1, 1), (1, 0), (0, 1)]}}),
        ("'a' is empty.*not the width", {"regions": {"a": (0.5, 0.5, 0.1, 0.1)}}),
        ("'a' is empty.*outside", {"regions": {"a": (2, 2, 3, 3)}}),
        ("'a' is empty.*wide", {"regions": {"a": (0.5, 0, 0.5 + 1e-12, 1)}}),
        ("'a' is empty.*one line", {"regions": {"a": [(0, 0), (0.5, 0.5), (1, 1)]}}),
        ("'a' is empty", {"regions": {"a": shapely.Polygon()}}),
        ("'a' is or holds a Point", {"regions": {"a": shapely.Point(0.5, 0.5)}}),
        ("'a' must be .x0, y0", {"regions": {"a": lambda x: x[0] < 0.5}}),
        ("'a' must be .x0, x1", {"outline": (0, 1), "regions": {"a": SQUARE}}),
        ("'a' has masked", {"regions": {"a": np.ma.array(SQUARE, mask=[0, 0, 1, 0])}}),
        ("must be a dict", {"regions": [SQUARE]}),
        ("must be a string", {"regions": {1: SQUARE}}),
        ("'s' runs through the plate", {"sides": {"s": [(0, 0), (0, 1), (1, 0)]}}),
        ("'s' holds no part", {"sides": {"s": (0.2, 0.2, 0.8, 0.8)}}),
        ("'s' holds no part", {"outline": (0, 1), "sides": {"s": 0.5}}),
        ("'s' selects no", {"sides": {"s": cases.at(0, 3)}}),
        ("'s' must be a locator", {"sides": {"s": "left"}}),
    ],
)
def test_mistakes_are_named(message, arguments):
    with pytest.raises(pgd.ProblemError, match=message):
        draw(**arguments)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_ranks_that_draw_different_plates():
    with pytest.raises(pgd.ProblemError, match="ranks passed different"):
        draw((0, 0, 1, 1 + COMM.rank))
