"""Locators and tags select what they say, or a message tells why not."""

from typing import NamedTuple

import cases
import dolfinx
import numpy as np
import pytest
from dolfinx.mesh import CellType
from test_meshes import SHEET, mesh_of, ring
from test_plate import tags

import pgd_fenicsx as pgd
from pgd_fenicsx.model.selection import select

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class PhysicalGroup(NamedTuple):
    """As dolfinx's gmsh reader returns it, from 0.10 on."""

    dim: int
    tag: int


def size(plate, part):
    zone, entries = select(plate._meshes, part)
    return plate._meshes.sizes(zone)[entries].sum()


@pytest.mark.parametrize(("length", "start"), [(1, 0), (1e-7, 0), (1e-9, 0), (1e4, 0), (0.01, 1e3)])
def test_isclose_means_the_same_at_any_scale(length, start):
    mesh, end = cases.square(10), start + length
    mesh.geometry.x[:, :2] = start + length * mesh.geometry.x[:, :2]
    sides = {
        "left": lambda x: np.isclose(x[0], start),
        "rim": lambda x: np.isclose(x[:2], end).any(axis=0),
        "ends": lambda x: np.isclose(np.linalg.norm(x[:1] - (start + end) / 2, axis=0), length / 2),
        "wide": lambda x: np.isclose(x[0], start, rtol=0, atol=0.1 * length),
    }
    plate = pgd.Plate(mesh, SHEET, sides=sides)
    lengths = [size(plate, pgd.Side(name)) / length for name in sides]
    assert lengths == pytest.approx([1, 2, 2, 1.2])


def test_a_locator_that_needs_numpys_whole_tolerance_draws_a_warning():
    mesh = cases.square(2)
    mesh.geometry.x[:, 0] += 1000.004
    with pytest.warns(UserWarning, match="default tolerance of np.isclose"):
        plate = pgd.Plate(mesh, SHEET, sides={"left": lambda x: np.isclose(x[0], 1000)})
    assert size(plate, pgd.Side("left")) == pytest.approx(1)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (cases.square, {"sides": {"a": lambda x: np.isclose(x[0], 0) & (x[2] < 0.5)}}),
        (cases.square, {"sides": {"a": lambda x: np.isclose(x, 0).any(axis=0)}}),
        (cases.square, {"regions": {"a": lambda x: (x[0] < 0.5) | (x[2] > 0.9)}}),
        (cases.line, {"regions": {"a": lambda x: (x[0] < 0.5) & (x[1] < 0.5)}}),
    ],
)
def test_a_locator_that_asks_for_a_height_draws_a_warning(make, named):
    with pytest.warns(UserWarning, match="'a' depends on the height"):
        pgd.Plate(make(4), SHEET, **named)


def test_a_locator_whose_heights_cover_the_plate_draws_no_warning():
    plate = pgd.Plate(cases.square(4), SHEET, regions={"a": lambda x: (x[0] < 0.5) & (x[2] < 2)})
    assert size(plate, pgd.Volume("a")) == pytest.approx(0.5)


def spot(x):
    return np.hypot(x[0] - 0.6, x[1] - 0.53) < 0.006


@pytest.mark.parametrize("cell_type", [CellType.triangle, CellType.quadrilateral])
@pytest.mark.parametrize(
    "named",
    [
        {"regions": {"a": lambda x: (x[0] < 0.25) | spot(x)}},
        {"regions": {"a": lambda x: ~spot(x)}},
        {"sides": {"a": lambda x: np.isclose(x[0], 0) | (np.hypot(x[0] - 0.6, x[1]) < 0.003)}},
    ],
    ids=["island", "hole", "side"],
)
def test_a_part_inside_one_cell_draws_a_warning(named, cell_type):
    with pytest.warns(UserWarning, match="'a' cuts through 1 "):
        pgd.Plate(cases.square(4, cell_type=cell_type), SHEET, **named)


def test_a_curve_that_only_the_vertices_lie_on_is_not_missed_in_silence():
    def both(x):
        return (np.hypot(x[0], x[1]) < 1.1) | np.isclose(np.hypot(x[0], x[1]), 2)

    mesh = mesh_of(*ring(1, 2, 12))
    with pytest.warns(UserWarning, match="both ends of 12 boundary facet"):
        pgd.Plate(mesh, SHEET, sides={"both": both})
    with pytest.raises(pgd.ProblemError, match="midpoints lie off the curve"):
        pgd.Plate(mesh, SHEET, sides={"rim": lambda x: np.isclose(np.hypot(x[0], x[1]), 2)})


def test_a_facet_between_two_stretches_of_a_side_draws_no_warning():
    plate = pgd.Plate(cases.square(1), SHEET, sides={"ends": lambda x: np.isclose(x[0] % 1, 0)})
    assert size(plate, pgd.Side("ends")) == 2


def tagged(**sides):
    mesh = cases.square(4)
    lines = {1: cases.at(0, 0), 2: lambda x: cases.at(0, 1)(x) & (x[1] < 0.6), 3: cases.at(0, 0.5)}
    lines[4] = lambda x: cases.at(1, 0.5)(x) | (cases.at(1, 0)(x) & (x[0] < 0.3))
    return pgd.Plate(mesh, SHEET, sides=sides, facet_tags=tags(mesh, 1, lines))


def test_a_physical_group_is_one_tag_and_a_tuple_is_several():
    first, second = PhysicalGroup(1, 1), PhysicalGroup(1, 2)
    plate = tagged(group=second, groups=[first, second], pair=(1, 2))
    assert [size(plate, pgd.Side(name)) for name in ("group", "groups", "pair")] == [0.5, 1.5, 1.5]
    with pytest.raises(pgd.ProblemError, match="sides have dimension 1"):
        tagged(surface=PhysicalGroup(2, 1))


def test_tag_values_that_select_nothing_are_named():
    with pytest.warns(UserWarning, match=r"lists \[9\]"):
        tagged(left=[1, 9])
    for value in (3, 9):
        with pytest.raises(pgd.ProblemError, match="selects no boundary facet"):
            tagged(inner=value)


def test_tags_must_be_whole_numbers():
    mesh = cases.square(2)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    halves = dolfinx.mesh.meshtags(mesh, 2, cells, np.full(len(cells), 1.5))
    with pytest.raises(pgd.ProblemError, match="whole numbers"):
        pgd.Plate(mesh, SHEET, cell_tags=halves)


def test_a_side_that_is_partly_inside_draws_a_warning_where_it_is_used():
    plate = tagged(cooled=[1, 3])
    pgd.Diffusion(plate, 1, boundary={pgd.Side(1): pgd.Dirichlet()})
    for name in ("cooled", 4):
        with pytest.warns(UserWarning, match="also has facets inside the plate"):
            pgd.Diffusion(plate, 1, boundary={pgd.Side(name): pgd.Dirichlet()})
