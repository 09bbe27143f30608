"""Reads VTU, and the other formats that meshio knows, with meshio's reader for each.

`meshio.read` is never called, since it ends the process if it fails.
"""

import io
import os
import pickle
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io.files import optional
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
from pgd_fenicsx.mesh.meshes import Name

_PURPOSE = "Reading this mesh file"
_SHAPES = {
    "vertex": POINT,
    "line": LINE,
    "curve": LINE,
    "triangle": TRIANGLE,
    "quad": QUADRILATERAL,
}
_PIECE = re.compile(rb"<Piece\b.*?</Piece>", re.DOTALL)

# Many of meshio's readers loop or allocate without end on a damaged file, so this runs apart.
_SCRIPT = """
import contextlib, pickle, resource, sys
import meshio
module, source, target, memory = sys.argv[1:]
with contextlib.suppress(ValueError, OSError):
    resource.setrlimit(resource.RLIMIT_DATA, (int(memory), int(memory)))
with open(target, "wb") as file:
    pickle.dump(getattr(meshio, module).read(source), file)
"""


def meshio_format(path: Path) -> str | None:
    """The name of meshio's module for a file's extension, if it has one."""
    known = optional("meshio", _PURPOSE).extension_to_filetypes
    names = known.get("".join(path.suffixes[-2:]).lower()) or known.get(path.suffix.lower(), [])
    return names[0].removesuffix("-xml") if names else None


def read_other(path: Path, module: str) -> Contents:
    """A file in the format of one of meshio's modules."""
    with path.open("rb") as file:
        sets_as_data = b"written by meshio" in file.read(200)
    return with_tags(_contents(_read_apart(path, module), sets_as_data=sets_as_data))


def _read_apart(path: Path, module: str) -> Any:
    """meshio's mesh, read in a process whose time and memory follow the file's size."""
    size = path.stat().st_size
    seconds, memory = 10 + size // 10**5, 2**30 + 200 * size
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder, "mesh.pickle")
        run = subprocess.run(
            [sys.executable, "-P", "-c", _SCRIPT, module, path, result, str(memory)],
            capture_output=True,
            timeout=seconds,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        )
        complaints = run.stderr.decode(errors="replace").strip()
        if run.returncode or "cannot handle" in complaints:
            cause = complaints.rpartition("\n")[2]
            raise ProblemError(
                f"The file is damaged, or has something that meshio cannot read ({cause}). Copy "
                "it again, or save it in another format."
            )
        return pickle.loads(result.read_bytes())


def read_vtu(path: Path) -> Contents:
    """An unstructured grid of VTK: one .vtu file, or a .pvtu file and the pieces that it lists."""
    data = path.read_bytes()
    if b"<PUnstructuredGrid" not in data:
        return with_tags(joined(list(_pieces(data, alone=True))))
    files = [path.parent / p.attrib["Source"] for p in ElementTree.fromstring(data).iter("Piece")]
    for file in files:
        if not file.is_file():
            raise ProblemError(f"{path} keeps its data in {file}, which is missing. Copy that too.")
    return with_tags(joined([p for file in files for p in _pieces(file.read_bytes(), alone=False)]))


def _pieces(data: bytes, *, alone: bool) -> Iterator[Contents]:
    """meshio keeps only the last piece of a file, so it gets them one at a time."""
    data = _inlined(data)
    meshio, pieces = optional("meshio", _PURPOSE), list(_PIECE.finditer(data))
    if not pieces:
        raise ValueError("it has no piece of an unstructured grid")
    # Later versions, which dolfinx writes, differ only in the nodes of volume cells.
    head = re.sub(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", data[: pieces[0].start()])
    for piece in pieces:
        count = int(re.findall(rb"""NumberOfCells\s*=\s*["']\s*(\d+)""", piece[0])[0])
        if not count:
            continue
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "piece.vtu")
            path.write_bytes(head + piece[0] + data[pieces[-1].end() :])
            if _has_sound_offsets(piece[0], compressed=b"compressor=" in head):
                with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
                    mesh = meshio.vtu.read(path)
            else:
                mesh = _read_apart(path, "vtu")
        if sum(map(len, mesh.cells)) != count:
            raise ProblemError(
                "The file is damaged, or has cells that meshio cannot read, such as strips. Save "
                "it with triangles (ParaView: Triangulate)."
            )
        ghosts = [mesh.point_data.get("vtkGhostType", 0), *mesh.cell_data.get("vtkGhostType", ())]
        if alone and len(pieces) == 1 and any(np.any(flags) for flags in ghosts):
            raise ProblemError("The file holds only one part of a split mesh. Read the .pvtu file.")
        yield _contents(mesh, sets_as_data=b"created by meshio" in head)


def _inlined(data: bytes) -> bytes:
    """The file with its appended base64 data, VTK's default, moved into the arrays.

    meshio decodes past the end of an appended array, which fails on recent versions of Python.
    """
    if not re.search(rb"<AppendedData[^>]*base64", data):
        return data
    root = ElementTree.fromstring(data)
    (appended,) = root.findall("AppendedData")
    text = (appended.text or "").strip().removeprefix("_")
    arrays = root.findall(".//*[@format='appended']")
    starts = sorted({int(array.attrib["offset"]) for array in arrays})
    ends = dict(pairwise([*starts, len(text)]))
    for array in arrays:
        start = int(array.attrib.pop("offset"))
        array.attrib["format"], array.text = "binary", text[start : ends[start]]
    root.remove(appended)
    return ElementTree.tostring(root)


def _has_sound_offsets(piece: bytes, *, compressed: bool) -> bool:
    """Whether the offsets of a piece's cells, which meshio trusts, are known to be undamaged."""
    cells = ElementTree.fromstring(piece).findall("Cells/DataArray")
    arrays = {array.get("Name"): array for array in cells}
    if any(array.get("format", "ascii") != "ascii" for array in cells):
        # Compressed data has a checksum.
        return compressed
    offsets, nodes = ((arrays[name].text or "").split() for name in ("offsets", "connectivity"))
    if int(offsets[-1]) != len(nodes) or np.diff([0, *map(int, offsets)]).min() < 0:
        raise ValueError("the offsets of its cells do not fit their nodes")
    return True


def _contents(mesh: Any, *, sets_as_data: bool) -> Contents:
    """The contents of a meshio mesh, from a file in which meshio may have stored sets as data."""
    blocks, node_sets = [], dict(mesh.point_sets)
    cell_sets = {name: rows for name, rows in mesh.cell_sets.items() if "gmsh:" not in name}
    if sets_as_data:
        for key, arrays in mesh.cell_data.items():
            cell_sets |= _sets(key, arrays)
        for key, values in mesh.point_data.items():
            node_sets |= {name: rows[0] for name, rows in _sets(key, [values]).items()}
    for index, cells in enumerate(mesh.cells):
        if cells.dim == 3:
            raise ProblemError(VOLUME_MESH)
        nodes = np.asarray(cells.data).astype(np.int64).reshape(len(cells), -1)
        shapes = [corners for word, corners in _SHAPES.items() if word in cells.type.lower()]
        data = {name: np.asarray(arrays[index]) for name, arrays in mesh.cell_data.items()}
        block = Elements(shapes[0] if shapes else nodes.shape[1], nodes, data=data)
        blocks.append(block)
        for name, rows in cell_sets.items():
            if rows[index] is not None:
                blocks.append(block.subset(np.asarray(rows[index], dtype=np.int64), name))
    node_sets = {name: np.asarray(rows, dtype=np.int64) for name, rows in node_sets.items()}
    return Contents(in_space(mesh.points), blocks, node_sets)


def _sets(key: str, arrays: list[Array]) -> dict[Name, list[Array]]:
    """meshio stores sets "a" and "b" in VTK as data "a-b": 0 in a, 1 in b, and -1 in neither."""
    if any(values.dtype.kind != "i" or values.ndim != 1 for values in arrays):
        return {}
    values = np.unique(np.concatenate(arrays))
    count = int(values[-1]) + 1
    if values[0] < -1 or ":" in key or np.count_nonzero(values >= 0) != count:
        return {}
    names = _joined_names(key, count)
    return {name: [np.flatnonzero(a == i) for a in arrays] for i, name in enumerate(names)}


def _joined_names(key: str, count: int) -> list[str]:
    """The names in a key, which are joined by underscores if one of them has a hyphen."""
    for separator in "-_" if "-" in key else "-":
        parts = key.split(separator)
        # For sets of points, meshio 5.3.5 joins the names by the whole key: "aa-bb".
        first, last = (part[: len(part) // 2] for part in (parts[0], parts[-1]))
        names = [first, *parts[1 : count - 1], last]
        if separator.join(names).join(names) == key:
            return names
        if len(parts) == count:
            return parts
    return []
