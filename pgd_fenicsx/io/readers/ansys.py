"""Reads the mesh files of ANSYS Fluent, which give the faces and the cells on either side of each.

meshio's reader does not serve: it finds cells only in its own files, which list their nodes, it
skips the zones, and it never returns from a file that was cut short.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io.readers.contents import (
    LINE,
    QUADRILATERAL,
    TRIANGLE,
    VOLUME_MESH,
    Contents,
    Elements,
    Numbering,
    in_space,
    rows_by_value,
)
from pgd_fenicsx.io.readers.streams import TextNumbers, decoded, records, unmarked
from pgd_fenicsx.mesh.meshes import Name

_NODES, _CELLS, _FACES = 10, 12, 13
_ZONE_NAMES, _REFINEMENT_TREES = (39, 45), (58, 59)
_CELL_CORNERS = {1: TRIANGLE, 3: QUADRILATERAL}

_START = re.compile(rb"\s*\(\s*(\d+)")
_HEADER = re.compile(rb"\s*\(([^()]*)\)\s*(\(?)")
_BRACKET = re.compile(rb'"[^"\n]*"|[()]')


@dataclass(frozen=True)
class _Section:
    """A zone of nodes, cells or faces. Zone 0 only states how many there are in all.

    Attributes:
        kind: `_NODES`, `_CELLS` or `_FACES`.
        precision: The bytes of a real number in a binary body, or 0 for text.
        header: The zone, its first and last index, its type, and its dimension or element type.
        body: Empty if there is none.
    """

    kind: int
    precision: int
    header: list[int]
    body: bytes

    @property
    def count(self) -> int:
        return self.header[2] - self.header[1] + 1

    def integers(self, size: int = 4) -> Array:
        if self.precision:
            return np.frombuffer(self.body, f"<i{size}", len(self.body) // size).astype(np.int64)
        numbers = TextNumbers(self.body, base=16)
        return numbers.take("int", numbers.left())


def read_ansys(path: Path) -> Contents:
    """The nodes and the elements, whose groups are the names and numbers of zones."""
    sections, names = _parsed(unmarked(path.read_bytes()))
    zones = {
        kind: [s for s in sections if s.kind == kind and s.header[0]]
        for kind in (_NODES, _CELLS, _FACES)
    }
    for total in (section for section in sections if section.header[0] == 0):
        held = sum(zone.count for zone in zones[total.kind])
        if held != total.count:
            raise ValueError(f"it announces {total.count} nodes, cells or faces, and has {held}")

    def groups(zone: _Section) -> tuple[Name, ...]:
        number = zone.header[0]
        return (names[number], number) if number in names else (number,)

    points = np.concatenate([_points(zone) for zone in zones[_NODES]])
    numbers = np.concatenate([zone.header[1] + np.arange(zone.count) for zone in zones[_NODES]])
    numbering = Numbering(numbers, points)
    faces = [_faces(zone) for zone in zones[_FACES]]
    blocks = [
        Elements(LINE, numbering.rows(rows[:, :2]), groups(zone))
        for zone, rows in zip(zones[_FACES], faces, strict=True)
        if zone.header[3] != 2  # Interior faces are no side.
    ]
    for zone in zones[_CELLS]:
        cells = _cells_between(np.concatenate(faces), zone) if faces else [_listed_cells(zone)]
        blocks += [Elements(c.shape[1], numbering.rows(c), groups(zone)) for c in cells]
    if not zones[_CELLS]:
        raise ProblemError("The file lacks its cells. Mesh it and save it again.")
    return Contents(points, blocks)


def _parsed(data: bytes) -> tuple[list[_Section], dict[int, str]]:
    """The sections of the mesh, and the names of the zones."""
    sections, names, position = [], {}, 0
    while start := _START.match(data, position):
        encoding, kind = divmod(int(start[1]), 1000)
        precision = {2: 4, 3: 8}.get(encoding, 0)
        header = _HEADER.match(data, start.end())
        if precision and header and header[2]:
            end = data.index(b"End of Binary Section", header.end())
            body, position = (
                data[header.end() : data.rindex(b")", 0, end)],
                data.index(b")", end) + 1,
            )
            # meshio puts a line break on each side of the numbers, which take 4 or 8 bytes each.
            body = body[1:-1] if len(body) % 4 == 2 else body
        else:
            position = _closed(data, start.end())
            body = data[header.end() : position].rstrip(b") \t\r\n") if header else b""
        if kind in _REFINEMENT_TREES:
            raise ProblemError("The mesh has hanging nodes. Save it as it was before adaption.")
        if header and kind in _ZONE_NAMES:
            number, _, name, *_ = decoded(header[1]).split()
            names[int(number)] = name
        elif header and kind in (_NODES, _CELLS, _FACES):
            sections.append(
                _Section(kind, precision, [int(n, 16) for n in header[1].split()], body)
            )
    if data[position:].strip():
        raise ValueError("it has text outside its sections")
    return sections, names


def _closed(data: bytes, position: int) -> int:
    """The position after the bracket that closes the open one."""
    depth = 1
    for bracket in _BRACKET.finditer(data, position):
        depth += {b"(": 1, b")": -1}.get(bracket[0], 0)
        if depth == 0:
            return bracket.end()
    raise EOFError("a section has no end")


def _points(zone: _Section) -> Array:
    if zone.precision:
        values = np.frombuffer(zone.body, f"<f{zone.precision}")
    else:
        numbers = TextNumbers(zone.body)
        values = numbers.take("real", numbers.left())
    return in_space(values.reshape(zone.count, zone.header[4] if len(zone.header) > 4 else -1))


def _faces(zone: _Section) -> Array:
    """Rows of a face's two nodes and its two cells, of which 0 stands for none."""
    entries, face_type = zone.integers(), zone.header[4]
    if face_type == LINE:
        return entries.reshape(zone.count, 4)
    # In a mixed zone, each face starts with its number of nodes.
    mixed = face_type in (0, 5)
    if not mixed or set(records(entries, lambda e, at: (e[at],), lambda n: n + 3)) != {(LINE,)}:
        raise ProblemError(VOLUME_MESH)
    return entries.reshape(zone.count, 5)[:, 1:]


def _listed_cells(zone: _Section) -> Array:
    """The cells as meshio writes them: by their nodes, in integers of the section's precision."""
    if zone.header[4] not in _CELL_CORNERS:
        raise ProblemError(VOLUME_MESH if zone.header[4] else "The file lacks its faces.")
    return zone.integers(zone.precision).reshape(zone.count, _CELL_CORNERS[zone.header[4]])


def _cells_between(faces: Array, zone: _Section) -> Iterator[Array]:
    """The corners of a zone's cells, found by walking round the faces of each."""
    cells, edges = faces[:, 2:].T.ravel(), np.tile(faces[:, :2], (2, 1))
    rows = np.flatnonzero((cells >= zone.header[1]) & (cells <= zone.header[2]))
    rows = rows[np.argsort(cells[rows], kind="stable")]
    _, starts, counts = np.unique(cells[rows], return_index=True, return_counts=True)
    if len(counts) != zone.count or counts.min() < 3:
        raise ValueError("some of its cells lack faces")
    for count, members in rows_by_value(counts).items():
        outline = edges[rows[starts[members, None] + np.arange(count)]]
        walk = [outline[:, 0, 0], outline[:, 0, 1]]
        for _ in range(count - 1):
            last, before = ((outline == node[:, None, None]).any(axis=2) for node in walk[:-3:-1])
            onward = last & ~before
            if (onward.sum(axis=1) != 1).any():
                raise ValueError("the faces of a cell do not close")
            walk.append(outline[onward].sum(axis=1) - walk[-1])
        yield np.stack(walk[:-1], axis=1)
