import codecs
import subprocess
import sys
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from cases import COMM, at, line
from mesh_files import Model, gmsh_bytes, on_first_rank, written

import pgd_fenicsx as pgd

LAYERS = [pgd.Layer("all", 1)]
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
        ("line", [[1, 2], [2, 3], [3, 7]], [5]),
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


def assert_sizes(plate, areas, lengths):
    """The plate has just these regions and sides, of these sizes."""
    meshes = plate._meshes
    for part, names, sizes in (pgd.Volume, plate.regions, areas), (pgd.Side, plate.sides, lengths):
        selected = {name: meshes.select(part(name)) for name in (None, *names)}
        found = {name: meshes.sizes(zone)[rows].sum() for name, (zone, rows) in selected.items()}
        assert found == pytest.approx(sizes, rel=1e-13)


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


def test_names_in_a_windows_code_page_are_read_with_a_warning(shared_path, recwarn):
    path = written(shared_path / "a.msh", gmsh_bytes(STRIP).decode().encode("cp1252"))
    assert_sizes(pgd.read_plate(path, LAYERS), AREAS, LENGTHS)
    assert any("Windows-1252" in str(w.message) for w in recwarn) == (COMM.rank == 0)


def test_cells_that_touch_without_being_joined_draw_a_warning(shared_path, recwarn):
    points = [*CORNERS, (1, 1, 0), *CORNERS[1:]]
    read(shared_path, Model(points, [("triangle", [[0, 1, 2], [3, 4, 5]], [])]))
    assert any("not joined" in str(w.message) for w in recwarn) == (COMM.rank == 0)


@pytest.mark.parametrize(
    ("points", "entities", "cause"),
    [
        ([*CORNERS, (0, 0, 1)], [*TRIANGLE, ("tetra", [range(4)], [])], "volume mesh"),
        (CORNERS * 2, [("triangle6", [range(6)], [])], "curved"),
        ([(0, 0, 0), (1, 0, 0), (0, 1, 1e-6)], TRIANGLE, "not parallel to the x–y plane"),
        (CORNERS, [("line", [[0, 1], [1, 2]], [1])], "only lines.*physical group"),
        (CORNERS, [("point", [[0]], [1])], "no lines, triangles"),
        ([(0, 0, 0), (1, 0, 0), (0, np.nan, 0)], TRIANGLE, "NaN"),
        (CORNERS, [("triangle", [[0, 1, 1]], [])], "degenerate"),
        ([(0, 0, 0), (1, 0, 0), (2, 0, 0)], TRIANGLE, "degenerate"),
        (CORNERS, [("triangle", [[0, 1, 3]], [])], "damaged"),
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
    parts = b"$PartitionedEntities\n2\n$EndPartitionedEntities\n"
    for path, cause in [
        (written(shared_path / "a.geo", script), "never run"),
        (written(shared_path / "a.msh", script), "neither a gmsh mesh"),
        (written(shared_path / "b.msh", good.replace(b"4.1 0", b"4 0")), "format 4. Save"),
        (written(shared_path / "c.msh", good + parts), "partitioned"),
        (written(shared_path / "d.msh", good.replace(b"2 1 0 9", b"2 1 1 9")), "SaveParametric"),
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


def tags(mesh, name, dim, locators):
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    found = {}
    for value, locator in locators.items():
        found |= dict.fromkeys(dolfinx.mesh.locate_entities(mesh, dim, locator), value)
    indices, values = np.array(sorted(found.items()), dtype=np.int32).reshape(-1, 2).T.copy()
    result = dolfinx.mesh.meshtags(mesh, dim, indices, values)
    result.name = name
    return result


def dolfinx_file(path, mesh, *meshtags, encoding="HDF5"):
    with dolfinx.io.XDMFFile(mesh.comm, path, "w", dolfinx.io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(mesh)
        for each in meshtags:
            file.write_meshtags(each, mesh.geometry)
    mesh.comm.barrier()
    return path


def rectangle(cell="triangle"):
    corners = [[0, 0], [0.3, 0.1]]
    return dolfinx.mesh.create_rectangle(COMM, corners, [3, 2], dolfinx.mesh.CellType[cell])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("encoding", ["HDF5", pytest.param("ASCII", marks=pytest.mark.serial)])
def test_xdmf_from_dolfinx(shared_path, cell, encoding):
    mesh = rectangle(cell)
    cells = tags(mesh, "cells", 2, {0: lambda x: x[0] < 0.11, 4: lambda x: x[0] > 0.19})
    facets = tags(mesh, "facets", 1, {1: at(0, 0), 2: at(1, 0), 3: at(0, 0.1)})
    corner = tags(mesh, "points", 0, {9: at(0, 0)})
    path = dolfinx_file(shared_path / "a.xdmf", mesh, facets, cells, corner, encoding=encoding)
    plate = pgd.read_plate(path, LAYERS)
    assert_sizes(plate, {None: 0.03, 0: 0.01, 4: 0.01}, {None: 0.8, 1: 0.1, 2: 0.3})


def test_xdmf_of_intervals(shared_path):
    mesh = line([0, 1, 3, 7])
    cells, ends = tags(mesh, "c", 1, {2: lambda x: x[0] < 4}), tags(mesh, "f", 0, {5: at(0, 7)})
    plate = pgd.read_plate(dolfinx_file(shared_path / "a.xdmf", mesh, cells, ends), LAYERS)
    assert_sizes(plate, {None: 7, 2: 3}, {None: 2, 5: 1})


def test_two_sets_of_xdmf_tags_are_kept_apart(shared_path):
    mesh = rectangle()
    metal = tags(mesh, "metal", 2, {1: lambda x: x[0] < 0.11, 2: lambda x: x[0] > 0.09})
    heat = tags(mesh, "heat", 2, {1: lambda x: x[1] < 0.06})
    plate = pgd.read_plate(dolfinx_file(shared_path / "a.xdmf", mesh, metal, heat), LAYERS)
    areas = {None: 0.03, "metal:1": 0.01, "metal:2": 0.02, "heat:1": 0.015, 2: 0.02}
    assert_sizes(plate, areas, {None: 0.8})


def test_xdmf_without_its_data_is_refused(shared_path):
    path = dolfinx_file(shared_path / "a.xdmf", rectangle())
    on_first_rank(path.with_suffix(".h5").unlink)
    with pytest.raises(pgd.ProblemError, match=r"a\.h5, which is missing"):
        pgd.read_plate(path, LAYERS)


@pytest.mark.parametrize("storage", ["HDF", "XML", "Binary"])
@pytest.mark.parametrize("name", ["gmsh:physical", "name_to_read"])
def test_xdmf_from_meshio(shared_path, storage, name):
    cells = [
        ("vertex", [[4], [5]]),
        ("line", [[1, 5], [4, 8]]),
        ("triangle", [[1, 2, 6], [1, 5, 6]]),
        ("quad", [[2, 3, 7, 6], [3, 4, 8, 7]]),
    ]
    data = {
        name: [[7, 7], [1, 2], [3, 3], [3, 0]],
        "gmsh:geometrical": [[1, 2], [1, 2], [1, 1], [2, 3]],
        "quality": [[0.5, 1.0]] * 4,
    }
    mesh, path = meshio.Mesh(np.array(STRIP.points, float), cells, cell_data=data), shared_path
    on_first_rank(lambda: mesh.write(path / "a.xdmf", data_format=storage))
    areas = {None: 14, 3: 6} | ({} if name == "gmsh:physical" else {0: 8})
    assert_sizes(pgd.read_plate(path / "a.xdmf", LAYERS), areas, {None: 18, 1: 2, 2: 2})


@pytest.mark.parametrize("lines", [[], [("line", [[0, 1]])]], ids=["alone", "mixed"])
@pytest.mark.parametrize(
    ("kind", "size", "cause"), [("triangle6", 6, "curved"), ("tetra", 4, "volume")]
)
def test_unusable_xdmf_is_refused_with_the_cause(shared_path, lines, kind, size, cause):
    mesh = meshio.Mesh(np.array(STRIP.points, float), [*lines, (kind, [range(size)])])
    on_first_rank(mesh.write, shared_path / "a.xdmf")
    with pytest.raises(pgd.ProblemError, match=cause):
        pgd.read_plate(shared_path / "a.xdmf", LAYERS)


def test_a_scale_changes_the_plane_only(shared_path):
    plate = read(shared_path, replace(STRIP, names={}), scale=1e-3)
    assert conductance(plate, 7, 1, 2) == pytest.approx(2)
    assert plate.z.tolist() == [0, 1]


@pytest.mark.serial
def test_a_missing_library_is_named_with_the_remedy(shared_path):
    path = written(shared_path / "a.msh", gmsh_bytes(STRIP))
    code = (
        "import sys; sys.modules.update(meshio=None, h5py=None, vtkmodules=None)\n"
        "import pgd_fenicsx as pgd; pgd.read_plate(sys.argv[1], [pgd.Layer('all', 1)])"
    )
    run = subprocess.run([sys.executable, "-c", code, path], capture_output=True, timeout=60)
    assert b"ImportError: Reading a mesh file needs meshio" in run.stderr
    assert b"pip install meshio" in run.stderr
