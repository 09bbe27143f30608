import codecs
import subprocess
import sys
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from cases import COMM
from mesh_files import LAYERS, Model, assert_sizes, gmsh_bytes, written

import pgd_fenicsx as pgd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FORMATS = pytest.mark.parametrize(
    "form", [("2.2", False), ("2.2", True), ("4.1", False), ("4.1", True)], ids=str
)

# (0, 7) × (0, 2) at z = 5, cut at x = 1 and x = 3. The first node is unused, and out of the plane.
STRIP = Model(
    [(9, 9, 9), *((x, y, 5) for y in (0, 2) for x in (0, 1, 3, 7))],
    [
        ("point", [[1]], [1]),
        ("line", [[5, 1]], [1, 3]),
        ("line", [[4, 8]], [-2, 3]),
        ("line", [[2, 6]], [4]),
        ("line", [[1, 2], [2, 3]], [5]),
        ("line", [[0, 1]], [6]),
        ("line", [[7, 8]], []),
        ("triangle", [[1, 2, 6], [1, 5, 6]], [1, 7]),
        ("quad", [[2, 3, 7, 6]], [7, 8]),
        ("triangle", [[3, 4, 8], [3, 8, 7]], []),
    ],
    {
        (0, 1): "corner",
        (1, 1): "côté gauche",
        (1, 3): "both",
        (1, 4): "seam",
        (2, 1): "the chip",
        (2, 7): "both",
    },
)
AREAS = {None: 14, "the chip": 2, "both": 6, 1: 2, 7: 6, 8: 4}
LENGTHS = {None: 18, "côté gauche": 2, "both": 4, 1: 2, 2: 2, 3: 4, 5: 3}
CORNERS = [(0, 0, 0), (1, 0, 0), (0, 1, 0)]
TRIANGLE = [("triangle", [[0, 1, 2]], [])]


def read(folder, model, form=(), **options):
    return pgd.read_plate(written(folder / "a.msh", gmsh_bytes(model, *form)), LAYERS, **options)


def conductance(plate, conductivity, left, right):
    boundary = {pgd.Side(left): pgd.Dirichlet(0), pgd.Side(right): pgd.Dirichlet(1)}
    problem = pgd.Diffusion(plate, conductivity, boundary=boundary)
    return pgd.approximate(problem, 2, options=pgd.Options(degree=1)).energy_norm ** 2


@FORMATS
def test_groups_become_regions_and_sides(shared_path, form):
    plate = read(shared_path, STRIP, form)
    assert plate.cells == (6, 1)
    assert_sizes(plate, AREAS, LENGTHS)


def test_a_problem_is_stated_by_names_and_numbers(shared_path):
    conductivity = {pgd.Volume(): 8, pgd.Volume("both"): 1, pgd.Volume(8): 4}
    value = conductance(read(shared_path, STRIP), conductivity, "côté gauche", 2)
    assert value == pytest.approx(2 / (1 / 1 + 2 / 4 + 4 / 8))


@FORMATS
def test_a_file_without_groups(shared_path, form):
    bare = Model(STRIP.points, [(kind, cells, []) for kind, cells, _ in STRIP.entities])
    assert_sizes(read(shared_path, bare, form), {None: 14}, {None: 18})


@FORMATS
def test_lines_make_a_2d_plate_whose_sides_are_points(shared_path, form):
    entities = [
        ("point", [[0]], [1]),
        ("point", [[1]], [2]),
        ("line", [[1, 0]], [1]),
        ("line", [[1, 2]], [2]),
    ]
    model = Model([(0, 2, 3), (100, 2, 3), (400, 2, 3)], entities, {(0, 1): "end", (1, 2): "long"})
    plate = read(shared_path, model, form, scale=0.01)
    assert_sizes(plate, {None: 4, "long": 3, 1: 1, 2: 3}, {None: 2, "end": 1, 1: 1})


@pytest.mark.parametrize("start", range(4))
def test_a_quadrilateral_that_is_not_convex_keeps_its_area(shared_path, start):
    dart = [(0, 0, 0), (4, 0, 0), (1, 1, 0), (0, 4, 0)]
    plate = read(shared_path, Model(dart, [("quad", [np.roll(range(4), start)], [])]))
    assert_sizes(plate, {None: 4}, {None: 8 + 2 * np.sqrt(10)})


def test_each_rank_may_read_its_own_file(tmp_path):
    path = tmp_path / f"{COMM.rank}.msh"
    path.write_bytes(gmsh_bytes(Model(CORNERS, TRIANGLE)))
    plate = pgd.read_plate(str(path), LAYERS, comm=MPI.COMM_SELF, scale=COMM.rank + 1)
    assert plate.mesh.geometry.x.max() == COMM.rank + 1


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: codecs.BOM_UTF8 + text.rstrip(),
        lambda text: text.decode().encode("utf-16"),
        lambda text: b"$Comments\nmine\n$EndComments\n" + text.replace(b"\n", b" \n\n"),
    ],
    ids=["windows", "byte-order mark", "utf-16", "comments and blanks"],
)
def test_text_as_editors_save_it(shared_path, version, resave):
    path = written(shared_path / "plaque é.MSH", resave(gmsh_bytes(STRIP, version)))
    assert_sizes(pgd.read_plate(path, LAYERS), AREAS, LENGTHS)


def test_names_in_a_windows_code_page_are_read_with_a_warning(shared_path):
    path = written(shared_path / "a.msh", gmsh_bytes(STRIP).decode().encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252") as caught:
        assert_sizes(pgd.read_plate(path, LAYERS), AREAS, LENGTHS)
    assert caught[0].filename == __file__


def test_cells_that_touch_without_being_joined_draw_a_warning(shared_path):
    points = [*CORNERS, (1, 1, 0), *CORNERS[1:]]
    with pytest.warns(UserWarning, match="Coherence"):
        read(shared_path, Model(points, [("triangle", [[0, 1, 2], [3, 4, 5]], [])]))


@pytest.mark.parametrize("stray", [[3, 7], [0, 1]], ids=["inside", "outside"])
def test_a_group_that_is_only_partly_on_the_boundary_draws_a_warning(shared_path, stray):
    model = replace(STRIP, entities=[*STRIP.entities, ("line", [stray], [5])])
    with pytest.warns(UserWarning, match="side 5 leaves out 1 of its group's 3 lines"):
        assert_sizes(read(shared_path, model), AREAS, LENGTHS)


@FORMATS
@pytest.mark.parametrize(
    "spelling",
    [
        {"first": 0},
        {"first": 500_000_000},
        {"byte_order": ">"},
        {"sections": 2},
        {"parametric": True},
        {"partitions": (1, 2)},
    ],
    ids=str,
)
def test_every_spelling_of_a_gmsh_file_gives_the_same_plate(shared_path, form, spelling):
    path = written(shared_path / "a.msh", gmsh_bytes(STRIP, *form, **spelling))
    assert_sizes(pgd.read_plate(path, LAYERS), AREAS, LENGTHS)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("spelling", [{"first": 2**63 - 45}, {"size": 4}], ids=str)
def test_tags_may_fill_a_size_t_of_any_width(shared_path, binary, spelling):
    path = written(shared_path / "a.msh", gmsh_bytes(STRIP, "4.1", binary, **spelling))
    assert_sizes(pgd.read_plate(path, LAYERS), AREAS, LENGTHS)


@FORMATS
@pytest.mark.parametrize("part", [1, 2])
def test_one_part_of_a_split_mesh_is_refused(shared_path, form, part):
    path = written(shared_path / f"a_{part}.msh", gmsh_bytes(STRIP, *form, partitions=(part,)))
    with pytest.raises(pgd.ProblemError, match="of a split mesh"):
        pgd.read_plate(path, LAYERS)


def test_a_surface_without_elements_draws_a_warning(shared_path):
    with pytest.warns(UserWarning, match=r"entities \[2\] are in a physical group"):
        read(shared_path, Model(CORNERS, [*TRIANGLE, ("quad", [], [4])]))
    with pytest.warns(UserWarning, match="holds only lines"):
        read(shared_path, Model(CORNERS, [("line", [[0, 2]], [1]), ("quad", [], [])]))


def test_a_renamed_first_part_draws_a_warning(shared_path):
    path = written(shared_path / "a.msh", gmsh_bytes(STRIP, "2.2", partitions=(1,)))
    with pytest.warns(UserWarning, match="of a split mesh"):
        pgd.read_plate(path, LAYERS)


def test_files_that_are_put_end_to_end_must_not_reuse_node_tags(shared_path):
    moved = Model(np.add(CORNERS, 2).tolist(), TRIANGLE)
    data = gmsh_bytes(Model(CORNERS, TRIANGLE), "2.2") + gmsh_bytes(moved, "2.2")
    with pytest.raises(pgd.ProblemError, match="node 30 at two places"):
        pgd.read_plate(written(shared_path / "a.msh", data), LAYERS)


@pytest.mark.parametrize("axes", [(0, 2, 1), (2, 0, 1)], ids=["x–z", "y–z"])
def test_the_mesh_may_lie_in_any_coordinate_plane(shared_path, axes):
    plate = read(shared_path, replace(STRIP, points=np.array(STRIP.points)[:, axes].tolist()))
    assert_sizes(plate, AREAS, LENGTHS)
    assert COMM.allreduce(plate.mesh.geometry.x[:, 0].max(initial=0), MPI.MAX) == 7


@pytest.mark.parametrize(
    ("kind", "points", "area", "length"),
    [
        ("triangle6", [(0, 0), (4, 0), (0, 3), (1.5, 0), (2, 1.5), (0, 1.5)], 6, 12),
        ("quad9", [(0, 0), (4, 0), (4, 2), (0, 2), (2, 0), (4, 1), (2, 2), (0, 1), (2, 1)], 8, 12),
        ("line3", [(0, 0), (4, 0), (2, 0)], 4, 2),
    ],
)
def test_second_order_cells_are_taken_by_their_corners(shared_path, kind, points, area, length):
    points = np.pad(np.array(points, float), ((0, 0), (0, 1)))
    entities = [(kind, [range(len(points))], [])]
    assert_sizes(read(shared_path, Model(points, entities)), {None: area}, {None: length})
    points[-2 if kind == "quad9" else -1] += (0.01, 0.01, 0)
    with pytest.warns(UserWarning, match="curved"):
        assert_sizes(read(shared_path, Model(points, entities)), {None: area}, {None: length})


def test_a_quadrilateral_with_a_repeated_node_is_a_triangle(shared_path):
    plate = read(shared_path, Model(CORNERS, [("quad", [[0, 1, 2, 2]], [])]))
    assert_sizes(plate, {None: 0.5}, {None: 2 + np.sqrt(2)})


@pytest.mark.parametrize(
    ("points", "entities", "cause"),
    [
        ([*CORNERS, (0, 0, 1)], [*TRIANGLE, ("tetra", [range(4)], [])], "volume mesh"),
        ([*CORNERS, (1, 1, 0)], [("quad", [range(4)], [])], "do not go round"),
        ([(0, 0, 0), (1, 0, 0), (0, 1, 1e-6)], TRIANGLE, "not parallel to a coordinate plane"),
        (CORNERS, [("line", [[0, 1], [1, 2]], [1])], "only lines.*physical group"),
        (CORNERS, [("point", [[0]], [1])], "no lines, triangles"),
        ([(0, 0, 0), (1, 0, 0), (0, np.nan, 0)], TRIANGLE, "NaN"),
        (CORNERS, [("triangle", [[0, 1, 1]], [])], "degenerate"),
        ([(0, 0, 0), (1, 0, 0), (2, 0, 0)], TRIANGLE, "degenerate"),
        (CORNERS, [("triangle", [[0, 1, 3]], [])], "another base"),
        (STRIP.points, [("triangle", [[1, 2, n] for n in (5, 6, 7)], [])], "More than two"),
    ],
)
def test_unusable_meshes_are_refused_with_the_cause(shared_path, points, entities, cause):
    with pytest.raises(pgd.ProblemError, match=cause):
        read(shared_path, Model(points, entities))


@FORMATS
def test_a_file_cut_short_is_refused(shared_path, form):
    data = gmsh_bytes(STRIP, *form)
    for length in range(0, len(data) - 1, 23):
        with pytest.raises(pgd.ProblemError, match=r"damaged|lacks|empty"):
            pgd.read_plate(written(shared_path / "a.msh", data[:length]), LAYERS)


def test_other_files_are_refused_and_never_run(shared_path):
    script = f'SystemCall "touch {shared_path}/ran";\nPoint(1) = {{0, 0, 0}};\n'.encode()
    good = gmsh_bytes(STRIP)
    for path, cause in [
        (written(shared_path / "a.geo", script), "never run"),
        (written(shared_path / "a.msh", script), "neither a gmsh mesh"),
        (written(shared_path / "b.msh", good.replace(b"4.1 0", b"3 0")), "format 3. Save"),
        (written(shared_path / "a.xdmf", b"<Xdmf><Domain>"), "damaged"),
        (shared_path / "missing.msh", "No such file"),
        (shared_path, "directory"),
        (None, "path must be"),
    ]:
        with pytest.raises(pgd.ProblemError, match=cause):
            pgd.read_plate(path, LAYERS)
    assert not (shared_path / "ran").exists()


@pytest.mark.parametrize("scale", [0, -1, np.inf, "mm"])
def test_scale_is_checked(shared_path, scale):
    with pytest.raises(pgd.ProblemError, match="scale"):
        read(shared_path, STRIP, scale=scale)


def test_a_scale_changes_the_plane_only(shared_path):
    plate = read(shared_path, replace(STRIP, names={}), scale=1e-3)
    assert conductance(plate, 7, 1, 2) == pytest.approx(2)
    assert plate.z.tolist() == [0, 1]


@pytest.mark.serial
def test_a_missing_library_is_named_with_the_remedy(shared_path):
    path = written(shared_path / "a.vtu", b"<VTKFile>")
    code = (
        "import sys; sys.modules.update(meshio=None, h5py=None, vtkmodules=None)\n"
        "import pgd_fenicsx as pgd; pgd.read_plate(sys.argv[1], [pgd.Layer('all', 1)])"
    )
    run = subprocess.run([sys.executable, "-c", code, path], capture_output=True, timeout=60)
    assert b"ImportError: Reading this mesh file needs meshio" in run.stderr
    assert b"pip install meshio" in run.stderr
