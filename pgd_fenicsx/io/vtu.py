"""Writes arrays on Lagrange wedges or quadrilaterals as a .vtu file.

VTK's own writer gives all arrays one encoding. In base64 it takes several times as long as this,
and meshio cannot read most of its raw files on Python 3.14.
"""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from sys import byteorder
from typing import BinaryIO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement
from xml.sax.saxutils import quoteattr

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.io.files import optional

# A multiple of 3, so that the parts of an array join in base64.
_PART_BYTES = 3 * 2**16


@dataclass(frozen=True)
class LagrangeCell:
    """A quadrilateral or a wedge, whose nodes are those of ω's cell times those of an interval.

    Attributes:
        orders: The nodes in VTK's order: for a cell of ω with a positive determinant, and for one
            with a negative, which is mirrored so that no volume is negative.
    """

    degree: int
    vtk_type: int
    reference: Array
    z_reference: Array
    orders: Array

    @property
    def size(self) -> int:
        return self.orders.shape[1]


@cache
def lagrange_cell(dim: int, degree: int) -> LagrangeCell:
    """VTK's cell of a degree, where ω has dimension `dim`."""
    # Unlike the whole of VTK, this module needs no OpenGL.
    model = optional("vtkmodules.vtkCommonDataModel", "Exporting for ParaView")
    steps = range(degree + 1)
    kind = model.vtkLagrangeWedge if dim == 2 else model.vtkLagrangeQuadrilateral
    lattice = [index for index in np.ndindex((degree + 1,) * dim) if sum(index) <= degree]
    mirrored = [index[::-1] if dim == 2 else (degree - index[0],) for index in lattice]
    places = [
        [kind.PointIndexFromIJK(*index, k, [degree] * 3 + [0]) for index in nodes for k in steps]
        for nodes in (lattice, mirrored)
    ]
    x, z = np.array(lattice) / degree, np.array(steps)[:, None] / degree
    return LagrangeCell(degree, kind().GetCellType(), x, z, np.argsort(places))


@dataclass(frozen=True)
class Grid:
    """Cells that share no nodes, with their data.

    Attributes:
        cell: The kind of every cell.
        points: The nodes of one cell after another, of shape (nodes, 3).
        mirrored: For each cell, which of the cell's `orders` it has.
        point_data: Arrays with a row for each node. The first is the one that ParaView shows.
        cell_data: Arrays with a value for each cell.
        legend: What the values of some arrays of `cell_data` stand for.
    """

    cell: LagrangeCell
    points: Array
    mirrored: Array
    point_data: Mapping[str, Array]
    cell_data: Mapping[str, Array]
    legend: Mapping[str, Sequence[str]]


def write(file: BinaryIO, grid: Grid) -> None:
    """Write a grid as one Piece, which is all that meshio reads.

    The vectors, which are most of the data, are appended raw. With a header of 4 bytes they are the
    only arrays that meshio reads in that form whatever their length. The others are in base64.
    """
    header = np.dtype(np.uint32 if grid.points.nbytes < 2**32 else np.uint64)
    appended: list[Array] = []

    def line(text: str) -> None:
        file.write(f"{text}\n".encode())

    def section(tag: str, arrays: Mapping[str, Array], attributes: str = "") -> None:
        line(f"<{tag}{attributes}>")
        for name, values in arrays.items():
            start = f'<DataArray type="{_type(values.dtype)}" Name={quoteattr(name)}'
            if values.ndim == 2:
                offset = sum(header.itemsize + earlier.nbytes for earlier in appended)
                line(f'{start} NumberOfComponents="3" format="appended" offset="{offset}"/>')
                appended.append(values)
            else:
                line(f'{start} NumberOfTuples="{len(values)}" format="binary">')
                _write_base64(file, np.array(values.nbytes, header).tobytes(), values)
                line("\n</DataArray>")
        line(f"</{tag}>")

    form = f'byte_order="{byteorder.capitalize()}Endian" header_type="{_type(header)}"'
    line(f'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" {form}>')
    line("<UnstructuredGrid>")
    section("FieldData", _legend(grid))
    line(f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{len(grid.mirrored)}">')
    section("PointData", grid.point_data, f' Scalars="{next(iter(grid.point_data))}"')
    section("CellData", grid.cell_data)
    section("Points", {"Points": grid.points})
    section("Cells", _cells(grid))
    file.write(b'</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_')
    for values in appended:
        file.writelines([np.array(values.nbytes, header).tobytes(), values.data])
    line("\n</AppendedData>\n</VTKFile>")


def _type(dtype: np.dtype) -> str:
    """VTK's name for a type of numbers."""
    return dtype.name.capitalize().replace("Ui", "UI")


def _write_base64(file: BinaryIO, header: bytes, values: Array) -> None:
    data, first = values.data.cast("B"), _PART_BYTES - len(header)
    file.write(b64encode(header + data[:first]))
    for start in range(first, len(data), _PART_BYTES):
        file.write(b64encode(data[start : start + _PART_BYTES]))


def _cells(grid: Grid) -> dict[str, Array]:
    """The nodes of each cell in VTK's order, where each cell's nodes end, and its type."""
    cell, count = grid.cell, len(grid.mirrored)
    kind = np.int32 if len(grid.points) < 2**31 else np.int64
    starts = cell.size * np.arange(count, dtype=kind)
    nodes = cell.orders.astype(kind)[grid.mirrored.astype(int)]
    nodes += starts[:, None]
    types = np.full(count, cell.vtk_type, dtype=np.uint8)
    return {"connectivity": nodes.ravel(), "offsets": starts + cell.size, "types": types}


def _legend(grid: Grid) -> dict[str, Array]:
    """One named number for each entry of the legend, since meshio refuses arrays of strings."""
    arrays = {}
    for array, meanings in grid.legend.items():
        for number, meaning in enumerate(meanings):
            # XML cannot hold control characters.
            text = "".join(character if character.isprintable() else " " for character in meaning)
            arrays[f"{array} {number}: {text}"] = np.array([number], dtype=np.int32)
    return arrays


def index(like: Grid, sources: Sequence[str]) -> bytes:
    """A .pvtu file that joins .vtu files whose arrays are those of a given grid."""
    root = Element("VTKFile", type="PUnstructuredGrid", version="1.0")
    grid = SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    for group, arrays in (
        (SubElement(grid, "PPointData", Scalars=next(iter(like.point_data))), like.point_data),
        (SubElement(grid, "PCellData"), like.cell_data),
        (SubElement(grid, "PPoints"), {"Points": like.points}),
    ):
        for name, values in arrays.items():
            kind, width = _type(values.dtype), str(np.prod(values.shape[1:], dtype=int))
            SubElement(group, "PDataArray", type=kind, Name=name, NumberOfComponents=width)
    for source in sources:
        SubElement(grid, "Piece", Source=source)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)
