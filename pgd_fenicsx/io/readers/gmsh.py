"""Reads gmsh's formats 2.2, 4.0 and 4.1, as its manual defines them under "MSH file format".

meshio's reader does not serve: it keeps one physical group for each entity and one of each repeated
section, and its memory grows with the largest node tag.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError, warn
from pgd_fenicsx.io.readers.contents import (
    LINE,
    POINT,
    QUADRILATERAL,
    TRIANGLE,
    VOLUME_MESH,
    Contents,
    Elements,
    Numbering,
    rows_by_value,
)
from pgd_fenicsx.io.readers.streams import (
    BinaryNumbers,
    Kind,
    Numbers,
    TextNumbers,
    decoded,
    records,
    unmarked,
)
from pgd_fenicsx.mesh.meshes import Name

# For each shape, the number of nodes of each of gmsh's element types, up to order 10.
_NODE_COUNTS = {
    POINT: {15: 1},
    LINE: {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    TRIANGLE: {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21}
    | {42: 28, 43: 36, 44: 45, 45: 55, 46: 66, 52: 18, 53: 21, 54: 24, 55: 27, 56: 30},
    QUADRILATERAL: {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20}
    | {47: 49, 48: 64, 49: 81, 50: 100, 51: 121, 57: 24, 58: 28, 59: 32, 60: 36, 61: 40},
}
_VOLUME_TYPES = {*range(4, 8), *range(11, 15), *range(17, 20), *range(29, 34), *range(90, 133)}

_SECTION = re.compile(rb"(?<![^\r\n])[ \t]*\$(\w+)[ \t]*(?:\r\n|\r|\n|\Z)")
_NAME = re.compile(r'(?:(\d)\s+)?(-?\d+)\s+"?(.*?)"?')
# What a group is renamed to, in each partition, with Mesh.PartitionOldStyleMsh2 = 0.
_PARTITION_NAME = re.compile(r"_part\{([\d,]+)\}_physical\{(-?\d+)\}_dim\{\d\}")
_SAVE_WHOLE = "Save the mesh whole (Mesh.PartitionSplitMeshFiles = 0): it is divided as it is read."


@dataclass(frozen=True)
class _Format:
    """How a file stores its numbers. Text has no byte order."""

    version: str
    byte_order: str | None
    size: int

    def numbers(self, section: bytes) -> Numbers:
        if self.byte_order is None:
            return TextNumbers(section)
        return BinaryNumbers(section, byte_order=self.byte_order, size=self.size)


@dataclass(frozen=True)
class _Entity:
    """A point, curve or surface of the model, or the part of one that lies in `partitions`."""

    physical_tags: tuple[int, ...] = ()
    partitions: tuple[int, ...] = ()


Sections = dict[str, list[bytes]]
# The tags of some nodes, and their coordinates.
Nodes = tuple[Array, Array]


def read_gmsh(path: Path) -> Contents:
    """The nodes and the elements, whose groups are physical names and tags."""
    sections = _sections(unmarked(path.read_bytes()))
    form = _format(sections["MeshFormat"][0])
    if form.version == "2":
        nodes, blocks = [*_nodes_2(sections, form)], _elements_2(sections, form, path)
    else:
        nodes, blocks = [*_nodes_4(sections, form)], _elements_4(sections, form)
    if not nodes or not blocks:
        raise ProblemError("The file lacks its $Nodes or its $Elements. Mesh it and save it again.")
    tags, points = map(np.concatenate, zip(*nodes, strict=True))
    numbering, names = Numbering(tags.ravel(), points), _physical_names(sections)
    return Contents(
        points,
        [replace(b, nodes=numbering.rows(b.nodes), groups=_groups(b, names)) for b in blocks],
    )


def _sections(data: bytes) -> Sections:
    """The bodies of the sections of each name. Any section may be repeated."""
    sections, position = defaultdict(list), 0
    while start := _SECTION.search(data, position):
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise EOFError(f"${start[1].decode()} has no end")
        sections[start[1].decode()].append(data[start.end() : end])
        position = end + len(b"$End" + start[1])
    if data[position:].strip().startswith(b"$"):
        raise EOFError("its last section has no end")
    return sections


def _format(section: bytes) -> _Format:
    version, binary, size, *one = section.decode("latin-1").split()
    known = {"2": "2", "2.0": "2", "2.1": "2", "2.2": "2", "4": "4.0", "4.0": "4.0", "4.1": "4.1"}
    if version not in known:
        raise ProblemError(
            f"The file is in gmsh's format {version}. Save it as 4.1 or 2.2 (gmsh -format msh41)."
        )
    byte_order = {"\1\0\0\0": "<", "\0\0\0\1": ">"}[one[0]] if int(binary) else None
    return _Format(known[version], byte_order, int(size))


def _shape(element_type: int) -> tuple[int, int]:
    """The numbers of corners and of nodes."""
    for corners, counts in _NODE_COUNTS.items():
        if element_type in counts:
            return corners, counts[element_type]
    if element_type in _VOLUME_TYPES:
        raise ProblemError(VOLUME_MESH)
    raise ProblemError(
        f"The file is damaged, or has elements of gmsh's type {element_type}, which cannot be "
        "read. Mesh the plane with triangles or quadrilaterals."
    )


def _physical_names(sections: Sections) -> dict[tuple[int, int], str]:
    names: dict[tuple[int, int], str] = {}
    for section in sections["PhysicalNames"]:
        count, *lines = filter(None, map(str.strip, re.split("[\r\n]", decoded(section))))
        found = [match.groups() for match in map(_NAME.fullmatch, lines) if match]
        if not int(count) == len(lines) == len(found):
            raise ValueError(f"$PhysicalNames announces {count} names, and has {len(found)}")
        # Format 2.0 states no dimension.
        for dims, tag, name in found:
            names |= {(int(dim), abs(int(tag))): name for dim in dims or "012" if name}
    return names


def _groups(block: Elements, names: dict[tuple[int, int], str]) -> tuple[Name, ...]:
    """The names and numbers of a block's physical tags, whose signs give only an orientation."""
    tags = []
    for tag in (abs(int(tag)) for tag in block.groups):
        renamed = _PARTITION_NAME.fullmatch(names.get((block.dim, tag), ""))
        if not renamed:
            tags.append(tag)
        elif "," not in renamed[1]:
            tags.append(abs(int(renamed[2])))
    tags = [tag for tag in tags if tag]
    return (*(names[block.dim, tag] for tag in tags if (block.dim, tag) in names), *tags)


def _counted(section: bytes, form: _Format) -> tuple[int, Numbers]:
    """Format 2 starts a section with a count, which is text even in a binary file."""
    count = re.match(rb"\s*(\d+)[ \t]*(?:\r\n|\s)", section)
    if not count:
        raise ValueError("a section does not start with its count")
    return int(count[1]), form.numbers(section[count.end() :])


def _nodes_2(sections: Sections, form: _Format) -> Iterator[Nodes]:
    for section in sections["Nodes"]:
        count, numbers = _counted(section, form)
        tags, points = numbers.table(count, ("int", 1), ("real", 3))
        numbers.finish()
        yield tags, points
    for section in sections["ParametricNodes"]:
        count, numbers = _counted(section, form)
        for _ in range(count):
            tags, points, entity = numbers.table(1, ("int", 1), ("real", 3), ("int", 2))
            numbers.take("real", int(entity[0, 0]) % 3)
            yield tags, points
        numbers.finish()


def _rows_2(section: bytes, form: _Format) -> list[tuple[int, int, Array]]:
    """For each element type and count of tags, rows of an element's number, tags and nodes."""

    def width(element_type: int, tag_count: int) -> int:
        return 1 + max(tag_count, 0) + _shape(element_type)[1]

    count, numbers = _counted(section, form)
    entries = numbers.take("int", numbers.left())
    if form.byte_order is None:
        found = records(
            entries, lambda e, at: (e[at + 1], e[at + 2]), lambda kind, tags: 2 + width(kind, tags)
        )
        tables = [(kind, tags, rows[:, 2:]) for (kind, tags), (_, rows) in found.items()]
    else:
        found = records(
            entries,
            lambda e, at: (e[at], e[at + 1], e[at + 2]),
            lambda kind, n, tags: 3 + n * width(kind, tags),
        )
        tables = [
            (kind, tags, rows[:, 3:].reshape(-1, width(kind, tags)))
            for (kind, _, tags), (_, rows) in found.items()
        ]
    held = sum(len(rows) for _, _, rows in tables)
    if held != count or any(tags < 0 for _, tags, _ in tables):
        raise ValueError(f"$Elements announces {count} elements, and has {held}")
    return tables


def _elements_2(sections: Sections, form: _Format, path: Path) -> list[Elements]:
    """An element's tags are its group, its entity, and its count of partitions, then those."""
    blocks, partitions = [], set()
    for section in sections["Elements"]:
        for element_type, tag_count, rows in _rows_2(section, form):
            tags = rows[:, 1 : 1 + tag_count]
            block = Elements(_shape(element_type)[0], rows[:, 1 + tag_count :])
            physical = tags[:, 0] if tag_count else np.zeros(len(rows), dtype=int)
            blocks += [block.subset(part, tag) for tag, part in rows_by_value(physical).items()]
            if tag_count > 3:
                partitions |= set(np.unique(tags[tags[:, 2] > 0, 3:]).tolist())
    _require_all_partitions_2(partitions - {0}, path)
    return blocks


def _require_all_partitions_2(partitions: set[int], path: Path) -> None:
    """Format 2 does not say how many partitions there are. Neighbouring ones are negative."""
    held = {partition for partition in partitions if partition > 0}
    if len(held) != 1:
        return
    if partitions != {1} or path.stem.endswith("_1"):
        raise ProblemError(f"The file holds only part {min(held)} of a split mesh. {_SAVE_WHOLE}")
    warn(
        "All elements are in partition 1, so the file may hold only one part of a split mesh. "
        + _SAVE_WHOLE
    )


def _size(numbers: Numbers) -> int:
    return int(numbers.take("size")[0])


def _blocks_4(
    sections: Sequence[bytes], form: _Format
) -> Iterator[tuple[Numbers, tuple[int, int], int, int]]:
    """For each block of nodes or elements: its numbers, its entity, its type and its length."""
    for section in sections:
        numbers = form.numbers(section)
        block_count, announced, *_ = numbers.take("size", 4 if form.version == "4.1" else 2)
        held = 0
        for _ in range(block_count):
            first, second, kind = numbers.take("int", 3).tolist()
            count = _size(numbers)
            held += count
            entity = (first, second) if form.version == "4.1" else (second, first)
            yield numbers, entity, kind, count
        numbers.finish()
        if held != announced:
            raise ValueError(f"a section announces {announced} nodes or elements, and has {held}")


def _nodes_4(sections: Sections, form: _Format) -> Iterator[Nodes]:
    for numbers, (dim, _), parametric, count in _blocks_4(sections["Nodes"], form):
        coordinates: tuple[Kind, int] = ("real", 3 + min(dim, 3) * bool(parametric))
        if form.version == "4.1":
            tags, points = numbers.take("size", count), numbers.table(count, coordinates)[0]
        else:
            tags, points = numbers.table(count, ("int", 1), coordinates)
        yield tags, points[:, :3]


def _entities(
    numbers: Numbers, form: _Format, *, partitioned: bool
) -> Iterator[tuple[tuple[int, int], _Entity]]:
    for dim, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            tag, parent_dim, partitions = int(numbers.take("int")[0]), dim, []
            if partitioned:
                parent_dim = int(numbers.take("int", 2)[0])
                partitions = numbers.take("int", _size(numbers)).tolist()
            numbers.take("real", 3 if dim == 0 and form.version == "4.1" else 6)
            physical = numbers.take("int", _size(numbers)).tolist()
            if dim:
                numbers.take("int", _size(numbers))
            # A cut between partitions may carry the tags of the surface that it cuts.
            yield (dim, tag), _Entity(tuple(physical) * (parent_dim == dim), tuple(partitions))
    numbers.finish()


def _elements_4(sections: Sections, form: _Format) -> list[Elements]:
    entities: dict[tuple[int, int], _Entity] = {}
    partition_count, ghosts = 0, set()
    for numbers in map(form.numbers, sections["Entities"]):
        entities.update(_entities(numbers, form, partitioned=False))
    for numbers in map(form.numbers, sections["PartitionedEntities"]):
        partition_count = _size(numbers)
        ghosts |= set(numbers.take("int", 2 * _size(numbers))[::2].tolist())
        entities.update(_entities(numbers, form, partitioned=True))
    blocks, meshed = [], set()
    for numbers, entity, element_type, count in _blocks_4(sections["Elements"], form):
        corners, node_count = _shape(element_type)
        (rows,) = numbers.table(count, ("size" if form.version == "4.1" else "int", 1 + node_count))
        if entity not in entities and entity[1] in ghosts:
            continue
        block = Elements(corners, rows[:, 1:], entities.get(entity, _Entity()).physical_tags)
        if block.dim != entity[0] or (entities and entity not in entities):
            raise ValueError(f"it has elements in an entity {entity} that cannot hold them")
        blocks.append(block)
        meshed |= {entity} if count else set()
    _require_whole_4(entities, meshed, partition_count)
    return blocks


def _require_whole_4(
    entities: dict[tuple[int, int], _Entity], meshed: set[tuple[int, int]], partition_count: int
) -> None:
    """Compare the entities that have elements with all those that the file lists."""
    dim = max((dim for dim, _ in meshed), default=0)
    cells = {key: entity for key, entity in entities.items() if key[0] == dim}
    held = {partition for key in meshed & cells.keys() for partition in cells[key].partitions}
    listed = {p for entity in cells.values() if entity.physical_tags for p in entity.partitions}
    if listed - held or len(held) == 1 < partition_count:
        raise ProblemError(
            f"The file holds only {len(held)} of the {partition_count} parts of a split mesh. "
            + _SAVE_WHOLE
        )
    bare = [key[1] for key in cells.keys() - meshed if cells[key].physical_tags]
    if bare and meshed and not partition_count:
        warn(
            f"The model's entities {sorted(bare)} are in a physical group, but the file has no "
            "elements on them, so the plate lacks them. Check that gmsh meshed them."
        )
    if dim == 1 and any(key[0] == 2 for key in entities):
        warn(
            "The model has surfaces, but the file holds only lines, which give a 2D plate. To save "
            "a surface, put it in a physical group too."
        )
