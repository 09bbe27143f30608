"""Mesh files of Abaqus, ANSYS, VTK and Salome, and the others that meshio reads."""

import struct

import dolfinx
import meshio
import numpy as np
import pytest
from cases import COMM
from mesh_files import (
    ABAQUS,
    FLUENT,
    LAYERS,
    POINTS,
    QUADS,
    TRIANGLES,
    assert_sizes,
    on_first_rank,
    written,
)

import pgd_fenicsx as pgd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CELLS = [("triangle", TRIANGLES), ("quad", QUADS)]
IN_SPACE = np.pad(POINTS, ((0, 0), (0, 1)))
SQUARE = (
    b"*NODE, NSET=all\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n5, 0.5, 0.5\n"
    b"*ELEMENT, TYPE=CPS3\n1, 1, 2, 5\n2, 2, 3, 5\n3, 3, 4, 5\n4, 4, 1, 5\n"
)


def read(path, data):
    return pgd.read_plate(written(path, data), LAYERS)


def through_meshio(path, mesh, **options):
    on_first_rank(lambda: mesh.write(path, **options))
    return pgd.read_plate(path, LAYERS)


@pytest.mark.parametrize("included", [False, True])
def test_abaqus_sets_and_surfaces(shared_path, included):
    written(shared_path / "mesh.txt", ABAQUS)
    plate = read(shared_path / "a.inp", b"*Include, input=mesh.txt" if included else ABAQUS)
    areas = {None: 3, "Copper": 1, "part.Set-1": 2.5, "Set-1": 3}
    assert_sizes(plate, areas, {None: 8, "Upper": 3, "Copper": 3, "left, hot": 1, "right": 1})
    assert plate.mesh.geometry.x[:, 0].min(initial=5) == 5


def test_a_node_set_is_a_side_only_where_it_runs_along_the_boundary(shared_path):
    plate = read(shared_path / "a.inp", SQUARE + b"*NSET, NSET=corner\n1\n*NSET, NSET=left\n1, 4")
    assert_sizes(plate, {None: 1}, {None: 4, "left": 1})
    with pytest.warns(UserWarning, match="'left' leaves out 1 of its group's 3 nodes"):
        read(shared_path / "a.inp", SQUARE + b"*NSET, NSET=left\n1, 4, 5")


def test_abaqus_nodes_that_have_lost_their_elements_draw_a_warning(shared_path):
    with pytest.warns(UserWarning, match="1 of the file's nodes are in no element"):
        read(shared_path / "a.inp", SQUARE[: SQUARE.index(b"3, 3, 4")])


@pytest.mark.parametrize("nodes", [b"1, 2, 3", b"1, 3, 2"], ids=["Abaqus", "meshio"])
def test_the_middle_node_of_an_abaqus_line(shared_path, nodes):
    text = b"*NODE\n1, 0, 0\n2, 0, 1\n3, 0, 2\n*ELEMENT, TYPE=T2D3\n1, " + nodes
    assert_sizes(read(shared_path / "a.inp", text), {None: 2}, {None: 2})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (SQUARE + b"*NGEN\n1, 9", r"\*NGEN"),
        (SQUARE + b"*ELEMENT, TYPE=C3D4\n", "volume"),
        (SQUARE + b"*ELSET, ELSET=a\n9", "element 9"),
        (SQUARE + b"*NSET, NSET=a\nb", "set 'b'"),
        (SQUARE + b"*INCLUDE, INPUT=b.inp", r"b\.inp, which is missing"),
        (ABAQUS + b"*Instance, name=Strip-2, part=Strip\n*End Instance", "several parts"),
        (ABAQUS[: ABAQUS.index(b" 3, 11")], "PART has no end"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_abaqus_files_are_refused_with_the_cause(shared_path, text, cause):
    with pytest.raises(pgd.ProblemError, match=cause):
        read(shared_path / "a.inp", text)


def binary_fluent():
    text = FLUENT[FLUENT.index(b"(10 (1") : FLUENT.index(b"(12 (2")]
    nodes = b"(3010 (1 1 6 1 2)\n(" + POINTS.tobytes() + b")\nEnd of Binary Section   3010)\n"
    face = b"(3013 (c 3 3 3 2)(" + struct.pack("<4i", 4, 1, 2, 0) + b")End of Binary Section 3013)"
    return FLUENT.replace(text, nodes).replace(b"(13 (c 3 3 3 2)(\n4 1 2 0\n))", face)


@pytest.mark.parametrize("data", [FLUENT, binary_fluent()], ids=["text", "binary"])
def test_fluent_zones(shared_path, data):
    areas, lengths = {None: 3, "copper": 1, 2: 1, 11: 2}, {None: 8, "left": 1, 12: 1, 5: 7}
    assert_sizes(read(shared_path / "a.msh", data), areas, lengths)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_ansys_as_meshio_writes_it(shared_path, binary, dtype):
    mesh = meshio.Mesh(POINTS, [(kind, np.array(cells, dtype)) for kind, cells in CELLS])
    plate = through_meshio(shared_path / "a.msh", mesh, file_format="ansys", binary=binary)
    assert_sizes(plate, {None: 3, 1: 3}, {None: 8})


@pytest.mark.parametrize("suffix", ["inp", "vtu", "vtk"])
def test_sets_as_meshio_writes_them(shared_path, suffix):
    regions = {"copper": [[0, 1], []], "fr4_core": [[], [0]]}
    regions = {name: [np.array(rows, int) for rows in sets] for name, sets in regions.items()}
    sides = {"left": np.array([0, 3]), "inner": np.array([1]), "right": np.array([2, 5])}
    mesh = meshio.Mesh(IN_SPACE, CELLS, cell_sets=regions, point_sets=sides)
    areas = {None: 3, "copper": 1, "fr4_core": 2} | ({} if suffix == "inp" else {0: 1, 1: 2})
    plate = through_meshio(shared_path / f"a.{suffix}", mesh)
    assert_sizes(plate, areas, {None: 8, "left": 1, "right": 1})


def test_med_groups(shared_path):
    mesh = meshio.Mesh(
        POINTS,
        [*CELLS, ("line", [[0, 3]])],
        cell_data={"cell_tags": [[-1, -1], [-2], [-3]]},
        point_data={"point_tags": [1, 1, 2, 0, 0, 3]},
    )
    mesh.cell_tags = {-1: ["copper", "board"], -2: ["board"], -3: ["left"]}
    mesh.point_tags = {1: ["lower"], 2: ["lower", "right"], 3: ["right"]}
    lengths = {None: 8, "left": 1, "lower": 3, "right": 1}
    plate = through_meshio(shared_path / "a.med", mesh)
    assert_sizes(plate, {None: 3, "copper": 1, "board": 3}, lengths)


def test_a_polygon_that_is_not_convex_and_has_straight_corners(shared_path):
    outline = [(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 1)]
    mesh = meshio.Mesh(np.pad(np.array(outline, float), ((0, 0), (0, 1))), {"polygon": [range(8)]})
    assert_sizes(through_meshio(shared_path / "a.vtu", mesh), {None: 3}, {None: 8})


@pytest.mark.parametrize("options", [{"binary": False}, {"compression": None}], ids=str)
def test_a_vtu_file_without_compression(shared_path, options):
    plate = through_meshio(shared_path / "a.vtu", meshio.Mesh(IN_SPACE, CELLS), **options)
    assert_sizes(plate, {None: 3}, {None: 8})


def test_a_vtu_file_as_vtk_writes_it(shared_path):
    def write():
        from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

        meshio.Mesh(IN_SPACE, CELLS, cell_data={"tags": [[1, 1], [2]]}).write(shared_path / "a.vtu")
        reader, writer = vtkXMLUnstructuredGridReader(), vtkXMLUnstructuredGridWriter()
        reader.SetFileName(str(shared_path / "a.vtu"))
        writer.SetInputConnection(reader.GetOutputPort())
        writer.SetFileName(str(shared_path / "b.vtu"))
        writer.Write()

    on_first_rank(write)
    assert_sizes(pgd.read_plate(shared_path / "b.vtu", LAYERS), {None: 3, 1: 1, 2: 2}, {None: 8})


def test_a_vtu_file_of_several_pieces(shared_path):
    def write():
        texts = []
        for cells in CELLS:
            meshio.Mesh(IN_SPACE, [cells]).write(shared_path / "a.vtu")
            texts.append((shared_path / "a.vtu").read_bytes())
        return texts[0][: texts[0].index(b"</Unstr")] + texts[1][texts[1].index(b"<Piece") :]

    assert_sizes(read(shared_path / "a.vtu", on_first_rank(write)), {None: 3}, {None: 8})


def test_vtk_files_from_dolfinx(shared_path):
    with dolfinx.io.VTKFile(COMM, shared_path / "a.pvd", "w") as file:
        file.write_mesh(dolfinx.mesh.create_unit_square(COMM, 4, 4))
    COMM.barrier()
    assert_sizes(pgd.read_plate(shared_path / "a000000.pvtu", LAYERS), {None: 1}, {None: 4})
    if COMM.size > 1:
        with pytest.raises(pgd.ProblemError, match="one part of a split mesh"):
            pgd.read_plate(shared_path / "a_p0_000000.vtu", LAYERS)


def test_a_reader_of_meshio_neither_prints_nor_exits(shared_path, capfd):
    for name in "a.vtu", "a.off":
        with pytest.raises(pgd.ProblemError, match="damaged"):
            read(
                shared_path / name, b'<VTKFile type="a"><Piece NumberOfCells="1"></Piece></VTKFile>'
            )
    assert capfd.readouterr() == ("", "")
