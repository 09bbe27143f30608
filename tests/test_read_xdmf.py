import zlib

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
from cases import COMM, at, line
from mesh_files import LAYERS, POINTS, TRIANGLES, assert_sizes, on_first_rank, written, xdmf_bytes
from mesh_files import xdmf_item as item

import pgd_fenicsx as pgd

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NODES = [(9, 9, 9), *((x, y, 5) for y in (0, 2) for x in (0, 1, 3, 7))]
CELLS = np.array([*TRIANGLES, [1, 2, 5], [1, 5, 4]])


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
    mesh, path = meshio.Mesh(np.array(NODES, float), cells, cell_data=data), shared_path
    on_first_rank(lambda: mesh.write(path / "a.xdmf", data_format=storage))
    areas = {None: 14, 3: 6} | ({} if name == "gmsh:physical" else {0: 8})
    assert_sizes(pgd.read_plate(path / "a.xdmf", LAYERS), areas, {None: 18, 1: 2, 2: 2})


@pytest.mark.parametrize("lines", [[], [("line", [[0, 1]])]], ids=["alone", "mixed"])
def test_a_volume_mesh_is_refused(shared_path, lines):
    mesh = meshio.Mesh(np.array(NODES, float), [*lines, ("tetra", [range(4)])])
    on_first_rank(mesh.write, shared_path / "a.xdmf")
    with pytest.raises(pgd.ProblemError, match="volume"):
        pgd.read_plate(shared_path / "a.xdmf", LAYERS)


def geometry(kind, *items):
    return f'<Geometry GeometryType="{kind}">{"".join(items)}</Geometry>'


def topology(attributes, *items):
    return f"<Topology {attributes}>{''.join(items)}</Topology>"


def grid(*children, attributes=""):
    return f"<Grid {attributes}>{''.join(children)}</Grid>"


def cell_data(values):
    return f'<Attribute Name="tags" Center="Cell">{item(values)}</Attribute>'


def read(folder, *grids):
    return pgd.read_plate(written(folder / "a.xdmf", xdmf_bytes(*grids)), LAYERS)


XY, TAGS = geometry("XY", item(POINTS)), cell_data([1, 1, 2, 2])
FOUR = 'TopologyType="Triangle" NumberOfElements="4"'
PLAIN = topology(FOUR, item(CELLS))
SLAB = item([[0, 1], [1, 1], [4, 3]]) + item(np.column_stack([range(4), CELLS]))
# A triangle, a polyline inside the plate, a polygon and a quadrilateral.
MIXED = [4, 0, 1, 4, 2, 3, 0, 4, 1, 3, 3, 0, 4, 3, 5, 1, 2, 5, 4]
SERIES = 'GridType="Collection" CollectionType="Temporal"'

LAYOUTS = {
    "flat arrays": grid(
        geometry("XY", item(POINTS.ravel())), topology(FOUR, item(CELLS.ravel())), TAGS
    ),
    "an array for each axis": grid(geometry("X_Y", *map(item, POINTS.T)), PLAIN, TAGS),
    "counted from 1": grid(XY, topology(FOUR + ' BaseOffset="1"', item(CELLS + 1)), TAGS),
    "reordered": grid(
        XY,
        topology('Type="QUADRILATERAL" Order="0 1 3 2"', item([[0, 1, 3, 4], [1, 2, 4, 5]])),
        cell_data([1, 2]),
    ),
    "hyperslab": grid(
        XY, topology(FOUR, f'<DataItem ItemType="HyperSlab">{SLAB}</DataItem>'), TAGS
    ),
    "functions": grid(
        geometry(
            "XY",
            '<DataItem ItemType="Function" Function="JOIN($0, $1)">',
            *map(item, POINTS.T),
            "</DataItem>",
        ),
        topology(FOUR, f'<DataItem Type="Function" Function="$0 - 1">{item(CELLS + 1)}</DataItem>'),
        TAGS,
    ),
    "reference": item(POINTS, 'Name="x"')
    + grid(
        geometry("XY", '<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="x"]</DataItem>'),
        PLAIN,
        TAGS,
    ),
    "mixed": grid(XY, topology('Type="Mixed"', item(MIXED)), cell_data([1, 1, 1, 2])),
    "rectilinear": grid(
        geometry("VXVY", item([0, 1, 3]), item([0, 1])),
        topology('Type="2DRectMesh" Dimensions="2 3"'),
        cell_data([[1, 2]]),
    ),
    "regular": grid(
        geometry("ORIGIN_DXDYDZ", item([5, 0, 0]), item([1, 1, 1])),
        topology('Type="3DCoRectMesh" Dimensions="1 2 4"'),
        cell_data([1, 2, 2]),
    ),
    "series in time": grid(*[grid(XY, PLAIN, TAGS)] * 2, attributes=SERIES),
    "partitions": grid(
        *(
            grid(
                geometry("XY", item(POINTS[nodes])),
                topology('Type="Quadrilateral"', item([range(4)])),
                cell_data([tag]),
            )
            for tag, nodes in [(1, [0, 1, 4, 3]), (2, [1, 2, 5, 4])]
        ),
        attributes='GridType="Collection" CollectionType="Spatial"',
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_plate(shared_path, layout):
    assert_sizes(read(shared_path, LAYOUTS[layout]), {None: 3, 1: 1, 2: 2}, {None: 8})


@pytest.mark.parametrize("dtype", ["u1", "i2", ">i4", "u8", ">u8"])
def test_cells_in_any_integer_type(shared_path, dtype):
    cells = CELLS.astype(dtype)

    def write_hdf5():
        with h5py.File(shared_path / "a.h5", "w") as file:
            file["cells"] = cells

    on_first_rank(write_hdf5)
    written(shared_path / "a.bin", zlib.compress(b"head" + cells.tobytes()))
    raw = (
        f'Format="Binary" NumberType="{"UInt" if "u" in dtype else "Int"}" Precision="{dtype[-1]}" '
        f'Endian="{"Big" if ">" in dtype else "Little"}" Seek="4" Compression="Zlib">a.bin'
    )
    for storage in raw, 'Format="HDF">a.h5:/cells':
        stored = topology(FOUR, f'<DataItem Dimensions="4 3" {storage}</DataItem>')
        assert_sizes(read(shared_path, grid(XY, stored)), {None: 3}, {None: 8})


def test_sets_are_regions_and_sides(shared_path):
    copper = f'<Set Name="copper" SetType="Cell">{item([0, 1])}</Set>'
    lower = f'<Set Name="lower" SetType="Node">{item([0, 1, 2])}</Set>'
    plate = read(shared_path, grid(XY, PLAIN, copper, lower))
    assert_sizes(plate, {None: 3, "copper": 1}, {None: 8, "lower": 3})


@pytest.mark.parametrize(
    ("grids", "cause"),
    [
        (grid(XY, topology(FOUR, item(CELLS + 1))), "another base"),
        (grid(XY, topology(FOUR, item(CELLS[:3]))), "announces 4 cells"),
        (grid(PLAIN, TAGS), "facet_tags"),
        (grid(XY, PLAIN) + grid(geometry("XY", item(2 * POINTS)), PLAIN), "2 meshes"),
        (
            grid(grid(XY, PLAIN), grid(geometry("XY", item(2 * POINTS)), PLAIN), attributes=SERIES),
            "changes in time",
        ),
    ],
    ids=["base", "count", "no nodes", "two meshes", "moving"],
)
def test_unusable_grids_are_refused_with_the_cause(shared_path, grids, cause):
    with pytest.raises(pgd.ProblemError, match=cause):
        read(shared_path, grids)


def write_lines(path, points, lines):
    mesh = meshio.Mesh(points, {"line": lines}, cell_data={"name_to_read": [[7, 8]]})
    on_first_rank(mesh.write, path)
    return path


@pytest.mark.parametrize("order", [np.arange(6), np.arange(6)[::-1]], ids=["same", "renumbered"])
def test_facet_tags_in_a_second_file_from_meshio(shared_path, order):
    path = written(shared_path / "a.xdmf", xdmf_bytes(grid(XY, PLAIN, TAGS)))
    lines = write_lines(shared_path / "b.xdmf", POINTS[order], order[[[0, 3], [1, 2]]])
    plate = pgd.read_plate(path, LAYERS, facet_tags=lines)
    assert_sizes(plate, {None: 3, 1: 1, 2: 2}, {None: 8, 7: 1, 8: 2})


@pytest.mark.parametrize("with_mesh", [True, False])
def test_facet_tags_in_a_second_file_from_dolfinx(shared_path, with_mesh):
    mesh = rectangle()
    facets = tags(mesh, "facets", 1, {1: at(0, 0), 2: at(1, 0)})
    with dolfinx.io.XDMFFile(COMM, shared_path / "b.xdmf", "w") as file:
        if with_mesh:
            file.write_mesh(mesh)
        file.write_meshtags(facets, mesh.geometry)
    path = dolfinx_file(shared_path / "a.xdmf", mesh)
    plate = pgd.read_plate(path, LAYERS, facet_tags=shared_path / "b.xdmf")
    assert_sizes(plate, {None: 0.03}, {None: 0.8, 1: 0.1, 2: 0.3})


def test_facet_tags_of_another_mesh_are_refused(shared_path):
    path = written(shared_path / "a.xdmf", xdmf_bytes(grid(XY, PLAIN, TAGS)))
    lines = write_lines(shared_path / "b.xdmf", 1.01 * POINTS, [[0, 3], [1, 2]])
    for second, cause in (lines, "do not match"), (path, "no tagged lines"):
        with pytest.raises(pgd.ProblemError, match=cause):
            pgd.read_plate(path, LAYERS, facet_tags=second)
