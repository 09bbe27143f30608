"""Some cells of ω × I as VTK's Lagrange cells, in the text of a .vtu file."""

from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.io.files import optional
from pgd_fenicsx.mesh.meshes import Labels
from pgd_fenicsx.solution.sampling import Grid, coordinates, mean_error_density, samples
from pgd_fenicsx.solution.separable import SolvedFields

# The number of components of each array.
POINT_DATA = {"u": 1, "flux": 3, "equilibrated_flux": 3, "error_density": 1}
CELL_DATA = {"layer": "Int32", "region": "Int32", "mean_error_density": "Float64"}


def vtk(module: str) -> ModuleType:
    """One of VTK's modules. Unlike the whole of it, those used here need no OpenGL."""
    return optional(f"vtkmodules.{module}", "Exporting for ParaView")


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

    @property
    def bytes(self) -> int:
        """The memory that one cell takes, with its coordinates, connectivity and data."""
        return 8 * self.size * (4 + sum(POINT_DATA.values())) + 25


def lagrange_cell(fields: SolvedFields) -> LagrangeCell:
    """The cell of the lowest degree that holds u and q̂ exactly."""
    dim, scalars = fields.meshes.dim - 1, (fields.temperature, *fields.equilibrated_flux)
    return _lagrange_cell(dim, max(max(scalar.degrees(dim)) for scalar in scalars))


@cache
def _lagrange_cell(dim: int, degree: int) -> LagrangeCell:
    model, steps = vtk("vtkCommonDataModel"), range(degree + 1)
    kind = model.vtkLagrangeWedge if dim == 2 else model.vtkLagrangeQuadrilateral
    lattice = [index for index in np.ndindex((degree + 1,) * dim) if sum(index) <= degree]
    mirrored = [index[::-1] if dim == 2 else (degree - index[0],) for index in lattice]
    places = [
        [kind.PointIndexFromIJK(*index, k, [degree] * 3 + [0]) for index in nodes for k in steps]
        for nodes in (lattice, mirrored)
    ]
    x, z = np.array(lattice) / degree, np.array(steps)[:, None] / degree
    return LagrangeCell(degree, kind().GetCellType(), x, z, np.argsort(places))


def region_numbers(regions: Labels) -> tuple[Array, list[str]]:
    """A number for each label, shared by those with the same names, and the names of each."""
    names = [
        ", ".join(str(name) for name, covers in regions.names.items() if covers[label]) or "(none)"
        for label in range(len(regions))
    ]
    distinct, numbers = np.unique(names, return_inverse=True)
    return numbers, distinct.tolist()


def document(fields: SolvedFields, cell: LagrangeCell, cells: slice, z_cells: slice) -> bytes:
    """A whole .vtu file of these cells. They share no nodes, since the fluxes jump."""
    meshes, grid = fields.meshes, Grid(cells, z_cells, cell.reference, cell.z_reference)
    numbers, region_names = region_numbers(meshes.regions)
    region, layer = np.meshgrid(
        numbers[meshes.cell_labels[cells]], meshes.z_layers[z_cells], indexing="ij"
    )
    mirrored = np.repeat(meshes.cells[cells].determinant < 0, layer.shape[1])
    dataset = _dataset(cell, _rows(coordinates(fields, grid)), mirrored)
    for name, values in samples(fields, grid).items():
        dataset.GetPointData().AddArray(_array(name, _rows(values)))
    dataset.GetPointData().SetActiveScalars("u")
    means = mean_error_density(fields, cells, z_cells, cell.degree)
    for (name, kind), values in zip(CELL_DATA.items(), (layer, region, means), strict=True):
        dataset.GetCellData().AddArray(_array(name, values.ravel().astype(kind.lower())))
    dataset.GetFieldData().AddArray(_strings("layer_names", list(meshes.layer_names)))
    dataset.GetFieldData().AddArray(_strings("region_names", region_names))
    return _text(dataset)


def _rows(values: Array) -> Array:
    """A row for each node. VTK's vectors have three components, also in 2D."""
    if values.ndim == 4:
        return values.ravel()
    return np.pad(values.reshape(-1, values.shape[-1]), ((0, 0), (0, 3 - values.shape[-1])))


def _array(name: str, values: Array) -> Any:
    array = vtk("util.numpy_support").numpy_to_vtk(values, deep=True)
    array.SetName(name)
    return array


def _strings(name: str, values: list[str]) -> Any:
    array = vtk("vtkCommonCore").vtkStringArray()
    array.SetName(name)
    for value in values:
        array.InsertNextValue(value)
    return array


def _dataset(cell: LagrangeCell, x: Array, mirrored: Array) -> Any:
    model, offsets = vtk("vtkCommonDataModel"), cell.size * np.arange(len(mirrored) + 1)
    nodes = offsets[:-1, None] + cell.orders[mirrored.astype(int)]
    points, cells = vtk("vtkCommonCore").vtkPoints(), model.vtkCellArray()
    points.SetData(_array("Points", x))
    cells.SetData(_array("offsets", offsets), _array("connectivity", nodes.ravel()))
    dataset = model.vtkUnstructuredGrid()
    dataset.SetPoints(points)
    dataset.SetCells(cell.vtk_type, cells)
    return dataset


def _text(dataset: Any) -> bytes:
    """The data is inline, so that the pieces of several files can be joined into one."""
    writer = vtk("vtkIOXML").vtkXMLUnstructuredGridWriter()
    writer.SetInputData(dataset)
    writer.SetDataModeToBinary()
    writer.SetCompressionLevel(1)
    writer.WriteToOutputStringOn()
    if not writer.Write():
        raise OSError("VTK could not encode the export.")
    return writer.GetOutputString().encode()
