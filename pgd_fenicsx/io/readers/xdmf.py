"""Reads the grids of an XDMF file, as "XDMF Model and Format" defines them.

meshio's reader does not serve: it takes one grid, where dolfinx writes each set of tags as another.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io.readers.contents import (
    LINE,
    POINT,
    QUADRILATERAL,
    TRIANGLE,
    VOLUME_MESH,
    Contents,
    Elements,
    in_space,
    joined,
    with_tags,
)
from pgd_fenicsx.io.readers.streams import records
from pgd_fenicsx.io.readers.xdmf_arrays import Document, dimensions, option
from pgd_fenicsx.mesh.meshes import Name

_CORNERS = {"polyvertex": POINT, "polyline": LINE, "edge": LINE, "tri": TRIANGLE}
_CORNERS |= {"triangle": TRIANGLE, "quad": QUADRILATERAL, "quadrilateral": QUADRILATERAL}

# Among mixed cells, the types that are followed by their count of nodes, and those that have one.
_COUNTED_TYPES = {1: "polyvertex", 2: "polyline", 3: "polygon"}
_FIXED_TYPES = {4: ("tri", 3), 5: ("quad", 4), 34: ("edge", 3)}
_FIXED_TYPES |= {35: ("quad", 9), 36: ("tri", 6), 37: ("quad", 8)}

# A regular grid takes a few bytes to describe, however large it is.
_MOST_GRID_NODES = 10**7


@dataclass(frozen=True)
class _Cells:
    """Elements, and for each the number of the grid's cell that it is, or is a segment of."""

    block: Elements
    numbers: Array


def read_xdmf(path: Path, mesh_points: Array | None = None) -> Contents:
    """The nodes and the elements, whose groups are named sets, and cell data in whole numbers.

    Args:
        path: The file.
        mesh_points: The nodes of the mesh, for a file of tags that has none of its own.
    """
    document = Document(path)
    domains = document.children(document.root, "Domain")
    grids = [grid for domain in domains for grid in document.children(domain, "Grid")]
    # Beside a mesh, a series in time holds only functions on it.
    grids = [grid for grid in grids if not _is_series(grid)] or grids
    meshes = _sharing_points([m for grid in grids for m in _read(document, grid)], mesh_points)
    dim = max((mesh.dim for mesh in meshes), default=0)
    count = sum(mesh.dim == dim for mesh in meshes)
    if not meshes:
        raise ProblemError(f"{path} is damaged, or holds no mesh. Write the mesh to it.")
    if count > 1:
        raise ProblemError(
            f"{path} holds {count} meshes. Write one mesh and its tags to a file of their own."
        )
    return with_tags(joined(meshes))


def _is_series(grid: Element) -> bool:
    return option(grid, "CollectionType") == "temporal"


def _read(document: Document, grid: Element) -> list[Contents]:
    """What a grid holds. Those that state no nodes have an empty array of points."""
    kind, members = option(grid, "GridType", default="uniform"), document.children(grid, "Grid")
    if kind == "uniform":
        return [_uniform(document, grid)] if document.children(grid, "Topology") else []
    if kind not in ("collection", "tree"):
        raise ProblemError(
            f"The file has a grid of type {kind!r}. Write the mesh as a uniform one."
        )
    if _is_series(grid):
        first, last = _read(document, members[0]), _read(document, members[-1])
        for before, after in zip(first, last, strict=True):
            if len(after.points) and not np.array_equal(before.points, after.points):
                raise ProblemError("The mesh changes in time. Write one step to a file of its own.")
        return first
    pieces = [piece for member in members for piece in _read(document, member)]
    if any(len(piece.points) for piece in pieces):
        return [joined(_sharing_points(pieces, None))]
    return pieces


def _sharing_points(grids: list[Contents], default: Array | None) -> list[Contents]:
    """One `Contents` for all the grids that have the same points, or none of their own."""
    meshes: list[Contents] = []
    for grid in sorted(grids, key=lambda grid: not len(grid.points)):
        if not len(grid.points):
            if not grid.blocks:
                continue
            points = meshes[0].points if meshes else default
            if points is None:
                raise ProblemError(
                    "The file has no nodes. If it holds the tags of a mesh in another file, read "
                    "that one, and give this one as facet_tags."
                )
            grid = replace(grid, points=points)
        same = next((m for m in meshes if np.array_equal(m.points, grid.points)), None)
        if same is None:
            meshes.append(grid)
            continue
        same.blocks.extend(grid.blocks)
        for name, nodes in grid.node_sets.items():
            same.node_sets[name] = np.union1d(nodes, same.node_sets.get(name, nodes))
    return meshes


def _uniform(document: Document, grid: Element) -> Contents:
    (topology,) = document.children(grid, "Topology")
    geometry = document.children(grid, "Geometry")
    points = _points(document, geometry[0], topology) if geometry else np.zeros((0, 3))
    parts = list(_topology(document, topology))
    count = max((int(part.numbers.max()) + 1 for part in parts), default=0)
    data = {}
    for attribute in document.children(grid, "Attribute"):
        scalar = option(attribute, "AttributeType", "Type", default="scalar") == "scalar"
        if count and scalar and option(attribute, "Center") == "cell":
            values = document.arrays(attribute)[0].ravel()
            if len(values) % count:
                raise ValueError(f"it has {len(values)} values for {count} cells")
            data[attribute.get("Name", "")] = values.reshape(count, -1)
    blocks = [
        replace(part.block, data={name: values[part.numbers] for name, values in data.items()})
        for part in parts
    ]
    node_sets: dict[Name, Array] = {}
    for group in document.children(grid, "Set"):
        name, kind = group.get("Name", ""), option(group, "SetType", "Type", default="node")
        members = [_whole(array).ravel() for array in document.arrays(group)]
        if kind == "node":
            node_sets[name] = members[0]
        elif kind == "cell":
            if not ((members[0] >= 0) & (members[0] < count)).all():
                raise ValueError(f"the set {name!r} has a cell that the grid lacks")
            blocks += [p.block.subset(np.isin(p.numbers, members[0]), name) for p in parts]
    return Contents(points, blocks, node_sets)


def _whole(values: Array) -> Array:
    whole = values.astype(np.int64)
    if (whole != values).any():
        raise ValueError("it has node or cell numbers that are not whole")
    return whole


def _grid_shape(topology: Element) -> list[int]:
    """The numbers of nodes of a structured grid along z, y and x."""
    shape = dimensions(topology)
    if prod(shape) > _MOST_GRID_NODES or min(shape) < 1:
        raise ProblemError(f"The file states a grid of {shape} nodes. Write a coarser one.")
    return shape


def _points(document: Document, geometry: Element, topology: Element) -> Array:
    kind = option(geometry, "GeometryType", "Type", default="xyz")
    arrays = [array.astype(np.float64).ravel() for array in document.arrays(geometry)]
    if kind in ("x", "xy", "xyz"):
        return in_space(arrays[0].reshape(-1, len(kind)))
    if kind in ("x_y", "x_y_z"):
        return in_space(np.stack(arrays, axis=1))
    shape = _grid_shape(topology)
    if kind in ("origin_dxdy", "origin_dxdydz"):
        axes = [at + step * np.arange(n) for at, step, n in zip(*arrays, shape, strict=False)]
    elif kind in ("vxvy", "vxvyvz"):
        axes = arrays[::-1]
    else:
        raise ValueError(f"its geometry is of the unknown type {kind!r}")
    if prod(map(len, axes)) != prod(shape):
        raise ValueError("its axes do not fit its grid")
    return in_space(np.stack([x.ravel() for x in np.meshgrid(*axes, indexing="ij")[::-1]], axis=1))


def _topology(document: Document, topology: Element) -> Iterator[_Cells]:
    kind = option(topology, "TopologyType", "Type")
    if re.fullmatch(r"[23]d(s|rect|corect)mesh", kind):
        yield _structured(_grid_shape(topology))
        return
    name, _, size = kind.partition("_")
    if name not in (*_CORNERS, "polygon", "mixed"):
        raise _unusable(kind)
    base = int(option(topology, "BaseOffset", "Offset", default="0"))
    arrays, stated = document.arrays(topology), dimensions(topology)
    width = int(size or option(topology, "NodesPerElement") or _CORNERS.get(name, 0))
    # Without connectivity, the cells take the nodes in turn.
    entries = _whole(arrays[0]) if arrays else np.arange(min(stated[0] * width, _MOST_GRID_NODES))
    if name == "mixed":
        parts = list(_mixed(entries.ravel()))
    else:
        if name in ("tri", "triangle", "quad", "quadrilateral") and not size and entries.ndim == 2:
            width = entries.shape[1] if stated[:1] == [len(entries)] else width
        nodes = entries.reshape(-1, width or entries.shape[-1])
        if order := option(topology, "Order"):
            nodes = nodes[:, [int(index) for index in order.split()]]
        parts = [(name, np.arange(len(nodes)), nodes)]
    count = sum(len(numbers) for _, numbers, _ in parts)
    if stated and count not in (stated[0], prod(stated)):
        raise ValueError(f"it announces {stated[0]} cells, and has {count}")
    for name, numbers, nodes in parts:
        if len(numbers):
            yield _cells(name, numbers, nodes - base)


def _unusable(kind: str) -> Exception:
    if kind.startswith(("tet", "pyramid", "wedge", "hex", "polyhedron")):
        return ProblemError(VOLUME_MESH)
    return ValueError(f"its cells are of the unknown type {kind!r}")


def _mixed(entries: Array) -> Iterator[tuple[str, Array, Array]]:
    """The name, the cell numbers and the nodes of each type of cell in a mixed list."""

    def width(code: int, following: int) -> int:
        if code in _COUNTED_TYPES:
            return 2 + following
        if code in _FIXED_TYPES:
            return 1 + _FIXED_TYPES[code][1]
        raise _unusable("tetrahedron" if 6 <= code <= 9 or 38 <= code <= 72 else str(code))

    def head(view: memoryview, start: int) -> tuple[int, int]:
        return view[start], view[start + 1] if view[start] in _COUNTED_TYPES else 0

    for (code, _), (numbers, rows) in records(entries, head, width).items():
        if code in _COUNTED_TYPES:
            yield _COUNTED_TYPES[code], numbers, rows[:, 2:]
        else:
            yield _FIXED_TYPES[code][0], numbers, rows[:, 1:]


def _cells(name: str, numbers: Array, nodes: Array) -> _Cells:
    if name == "polyline":
        segments = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2)
        return _Cells(Elements(LINE, segments), np.repeat(numbers, nodes.shape[1] - 1))
    if name == "polyvertex":
        return _Cells(Elements(POINT, nodes.reshape(-1, 1)), np.repeat(numbers, nodes.shape[1]))
    return _Cells(Elements(nodes.shape[1] if name == "polygon" else _CORNERS[name], nodes), numbers)


def _structured(shape: list[int]) -> _Cells:
    index = np.arange(prod(shape)).reshape(shape).squeeze()
    if index.ndim == 3:
        raise ProblemError(VOLUME_MESH)
    if index.ndim == 2:
        corners = [index[:-1, :-1], index[:-1, 1:], index[1:, 1:], index[1:, :-1]]
    else:
        corners = [index[:-1], index[1:]]
    nodes = np.stack([corner.ravel() for corner in corners], axis=1)
    return _Cells(Elements(len(corners), nodes), np.arange(len(nodes)))
