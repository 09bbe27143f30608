"""Reads XDMF through meshio, which takes one grid at a time. dolfinx writes tags as more grids."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io.elements import Elements
from pgd_fenicsx.io.files import optional
from pgd_fenicsx.mesh.meshes import Name

_PURPOSE = "Reading an XDMF file"

# Whole numbers with more values than this number the cells, and do not group them.
_MOST_TAGS = 1000

# How many numbers a point, a line, a triangle and a quadrilateral take among mixed cells.
_MIXED_WIDTHS = {1: 3, 2: 4, 4: 4, 5: 5}


@dataclass(frozen=True)
class _Tagged:
    """The elements of a block on which the cell data `source` has the value `tag`."""

    block: Any
    rows: Array
    source: str
    tag: int


def read_xdmf(path: Path) -> tuple[Array, list[Elements]]:
    """The nodes and the elements, whose groups come from cell data in whole numbers."""
    optional("h5py", _PURPOSE)
    root = ElementTree.fromstring(path.read_bytes().lstrip())
    grids = [grid for grid in root.findall("Domain/Grid") if grid.find("Topology") is not None]
    geometries = [part for grid in grids for part in grid.findall("Geometry[DataItem]")]
    if len(geometries) != 1:
        raise ProblemError(
            f"{path} holds {len(geometries)} meshes outside time series. Write one mesh and its "
            "tags to a file of their own."
        )
    meshes = [_read_grid(path, grid, geometries[0]) for grid in grids]
    blocks = [_elements(block, slice(None), ()) for mesh in meshes for block in mesh.cells]
    tagged = [part for mesh in meshes for part in _tagged(mesh)]
    return np.asarray(meshes[0].points, dtype=np.float64), blocks + _grouped(tagged)


def _read_grid(path: Path, grid: Element, geometry: Element) -> Any:
    root = Element("Xdmf")
    alone = SubElement(SubElement(root, "Domain"), "Grid")
    alone.extend([geometry, *grid.findall("Topology"), *grid.findall("Attribute[@Center='Cell']")])
    for topology in alone.findall("Topology"):
        kind = topology.get("TopologyType") or topology.get("Type", "")
        topology.attrib = {"Type": kind.capitalize()}
    for item in alone.iter("DataItem"):
        _complete(item, path)
    reader = optional("meshio.xdmf.main", _PURPOSE).XdmfReader(path)
    for item in alone.findall("Topology[@Type='Mixed']/DataItem"):
        numbers = _without_point_counts(reader._read_data_item(item).ravel().tolist())
        item.attrib = {"Dimensions": str(len(numbers)), "DataType": "Int"}
        item.text = " ".join(map(str, numbers))
        _complete(item, path)
    return reader.read_xdmf3(root)


def _without_point_counts(numbers: list[int]) -> list[int]:
    """A point among mixed cells is 1, 1, node. meshio writes that, but reads only 1, node."""
    kept, start = [], 0
    while start < len(numbers):
        kind = int(numbers[start])
        if kind not in _MIXED_WIDTHS:
            raise ProblemError(
                f"The mesh has curved cells, polygons or volume cells (XDMF type {kind}). Mesh "
                "only the plate's plane, with straight triangles or quadrilaterals."
            )
        kept += numbers[start + (kind == 1) : start + _MIXED_WIDTHS[kind]]
        start += _MIXED_WIDTHS[kind]
    return [int(number) for number in kept]


def _complete(item: Element, path: Path) -> None:
    """Without this, meshio reads text as float32 and looks for raw data in the working folder."""
    storage, text = item.attrib.setdefault("Format", "XML"), (item.text or "").strip()
    if storage == "XML":
        item.set("Precision", "8")
        return
    data = path.resolve().parent / text.split(":")[0]
    if not data.is_file():
        raise ProblemError(f"{path} keeps its data in {data}, which is missing. Copy that too.")
    if storage == "Binary":
        item.text = str(data)


def _tagged(mesh: Any) -> list[_Tagged]:
    data = {name: arrays for name, arrays in mesh.cell_data.items() if _are_tags(name, arrays)}
    if "gmsh:physical" in data:
        data = {"gmsh:physical": data["gmsh:physical"]}
    return [
        _Tagged(block, np.flatnonzero(values == tag), source, int(tag))
        for source, arrays in data.items()
        for block, values in zip(mesh.cells, arrays, strict=True)
        for tag in np.unique(values)
        if tag or source != "gmsh:physical"
    ]


def _are_tags(name: str, arrays: list[Array]) -> bool:
    if name == "gmsh:geometrical" or any(values.size != len(values) for values in arrays):
        return False
    values = np.unique(np.concatenate(arrays))
    whole = np.isfinite(values).all() and (values == np.rint(values)).all()
    return bool(whole) and len(values) <= _MOST_TAGS


def _grouped(tagged: list[_Tagged]) -> list[Elements]:
    """Where a dimension has several sets of tags, a group is also named "set:tag".

    A number that two sets use would be ambiguous, so it names nothing.
    """
    groups = {(part.block.dim, part.source, part.tag) for part in tagged}
    sets = Counter(dim for dim, _ in {(dim, source) for dim, source, _ in groups})
    uses = Counter((dim, tag) for dim, _, tag in groups)
    blocks = []
    for part in tagged:
        names: list[Name] = [f"{part.source}:{part.tag}"] if sets[part.block.dim] > 1 else []
        names += [part.tag] if uses[part.block.dim, part.tag] == 1 else []
        blocks.append(_elements(part.block, part.rows, tuple(names)))
    return blocks


def _elements(block: Any, rows: Array | slice, groups: tuple[Name, ...]) -> Elements:
    nodes = block.data[rows].astype(np.int64)
    return Elements(block.type, block.dim, nodes[:, None] if nodes.ndim == 1 else nodes, groups)
