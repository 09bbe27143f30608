"""Reads gmsh's formats 2.2 and 4.1 through meshio.

Given a whole file, meshio keeps one physical group for each entity and one for each name, and fails
where only some entities are in a group. So it gets the nodes and elements apart from the groups.
"""

import codecs
import re
import tempfile
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io.elements import Elements
from pgd_fenicsx.io.files import optional
from pgd_fenicsx.mesh.meshes import Name

_PURPOSE = "Reading a mesh file"
_PARAMETRIC = "The nodes have parametric coordinates. Save with Mesh.SaveParametric = 0."
_SECTION = re.compile(rb"^\$(\w+)\r?\n", re.MULTILINE)
_BINARY = re.compile(rb"\$MeshFormat\s+\S+\s+1\s")
_NAME = re.compile(r'^(\d)[ \t]+(\d+)[ \t]+"?(.*?)"?[ \t\r]*$', re.MULTILINE)


def unmarked(data: bytes) -> bytes:
    """Text without its byte-order mark, and as UTF-8 if that marked it as UTF-16."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def read_gmsh(path: Path) -> tuple[Array, list[Elements]]:
    """The nodes and the elements, whose groups are physical names and tags."""
    sections = dict(_sections(_tidied(path.read_bytes())))
    version, mode, size = sections["MeshFormat"].decode("latin-1").split()[:3]
    _require_supported(version, sections)
    names = _physical_names(sections.get("PhysicalNames", b""))
    mesh = _nodes_and_elements(sections)
    entities = None
    if version == "4.1" and "Entities" in sections:
        entities = _physical_tags(sections["Entities"], mode == "0", int(size))
    key = "gmsh:physical" if entities is None else "gmsh:geometrical"
    blocks = []
    for index, block in enumerate(mesh.cells):
        values = mesh.cell_data[key][index] if key in mesh.cell_data else np.zeros(len(block))
        for value in np.unique(values):
            tags = [value] if entities is None else entities[block.dim][value]
            nodes = block.data[values == value].astype(np.int64)
            blocks.append(Elements(block.type, block.dim, nodes, _groups(block.dim, tags, names)))
    return mesh.points, blocks


def _tidied(data: bytes) -> bytes:
    data = unmarked(data)
    if _BINARY.search(data):
        return data
    return b"\n".join(filter(None, map(bytes.strip, data.splitlines())))


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := _SECTION.search(data, position):
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise EOFError(f"${start[1].decode()} has no end")
        yield start[1].decode(), data[start.end() : end]
        position = end + 1


def _require_supported(version: str, sections: dict[str, bytes]) -> None:
    if version != "4.1" and version.split(".")[0] != "2":
        raise ProblemError(
            f"The file is in gmsh's format {version}. Save it as 4.1 or 2.2 (gmsh -format msh41)."
        )
    if "PartitionedEntities" in sections:
        raise ProblemError("The mesh is partitioned. Save it whole: it is divided as it is read.")
    if "ParametricNodes" in sections:
        raise ProblemError(_PARAMETRIC)
    if not {"Nodes", "Elements"} <= sections.keys():
        raise ProblemError("The file lacks its $Nodes or its $Elements. Mesh it and save it again.")


def _nodes_and_elements(sections: dict[str, bytes]) -> Any:
    meshio = optional("meshio", _PURPOSE)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "bare.msh")
        with path.open("wb") as file:
            for name in ("MeshFormat", "Nodes", "Elements"):
                file.writelines([f"${name}\n".encode(), sections[name], f"$End{name}\n".encode()])
        try:
            return meshio.gmsh.read(path)
        except meshio.ReadError as error:
            if "parametric" not in str(error):
                raise
    raise ProblemError(_PARAMETRIC)


def _physical_tags(section: bytes, is_ascii: bool, size: int) -> Any:
    """For each dimension, the physical tags of each entity. meshio has no public way to them."""
    reader = optional("meshio.gmsh._gmsh41", _PURPOSE)
    with tempfile.TemporaryFile() as file:
        file.write(section + b"$EndEntities\n")
        file.seek(0)
        return reader._read_entities(file, is_ascii, size)[0]


def _physical_names(section: bytes) -> dict[tuple[int, int], str]:
    try:
        text = section.decode()
    except UnicodeDecodeError:
        warnings.warn(
            "The physical names are not in UTF-8, and were read as Windows-1252. Check them in "
            "plate.regions and plate.sides, or use the tag numbers.",
            stacklevel=5,
        )
        text = section.decode("cp1252", errors="replace")
    found = _NAME.findall(unicodedata.normalize("NFC", text))
    return {(int(dim), int(tag)): name for dim, tag, name in found if name}


def _groups(dim: int, tags: list[int], names: dict[tuple[int, int], str]) -> tuple[Name, ...]:
    """A tag's sign gives only an orientation, and 0 stands for no group."""
    numbers = [abs(int(tag)) for tag in tags if tag]
    return (*(names[dim, n] for n in numbers if (dim, n) in names), *numbers)
