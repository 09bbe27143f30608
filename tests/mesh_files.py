"""Writes mesh files from the formats' definitions, and measures the plates read from them."""

import struct
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import pytest

import pgd_fenicsx as pgd
from pgd_fenicsx.model.selection import select

LAYERS = [pgd.Layer("all", 1)]

# gmsh's number and the dimension of each kind of element.
KINDS = {
    "point": (15, 0),
    "line": (1, 1),
    "triangle": (2, 2),
    "quad": (3, 2),
    "tetra": (4, 3),
    "line3": (8, 1),
    "triangle6": (9, 2),
    "quad9": (10, 2),
}


@dataclass(frozen=True)
class Model:
    """Points; entities as (kind, elements, physical tags); names by (dimension, tag)."""

    points: list
    entities: list
    names: dict = field(default_factory=dict)


def on_first_rank(action, *arguments):
    """What `action` returns on rank 0, once it has finished."""
    comm = MPI.COMM_WORLD
    comm.barrier()
    return comm.bcast(action(*arguments) if comm.rank == 0 else None)


def written(path, data):
    on_first_rank(path.write_bytes, data)
    return path


def sizes(plate):
    """The areas of the plate and its regions, and the lengths of its boundary and its sides."""

    def size(part):
        zone, rows = select(plate._meshes, part)
        return plate._meshes.sizes(zone)[rows].sum()

    areas = {name: size(pgd.Volume(name)) for name in (None, *plate.regions)}
    return areas, {name: size(pgd.Side(name)) for name in (None, *plate.sides)}


def assert_sizes(plate, areas, lengths):
    """The plate has just these regions and sides, of these sizes."""
    assert sizes(plate) == (pytest.approx(areas, rel=1e-13), pytest.approx(lengths, rel=1e-13))


@dataclass(frozen=True)
class Spelling:
    """One of the ways in which gmsh's formats let a model be written.

    The nodes are numbered in tens from `first`, and listed backwards. The nodes and the elements
    are each spread over `sections` sections. Entities go in turn to `partitions`, out of two.
    """

    binary: bool
    first: int = 10
    byte_order: str = "<"
    size: int = 8
    sections: int = 1
    parametric: bool = False
    partitions: tuple = ()

    def row(self, layout, *values):
        if self.binary:
            layout = layout.replace("Q", "I") if self.size == 4 else layout
            return struct.pack(self.byte_order + layout, *values)
        return " ".join(map(str, values)).encode() + b"\n"

    def tags(self, nodes):
        return [self.first + 10 * int(node) for node in nodes]

    def shares(self, rows):
        return [rows[start :: self.sections] for start in range(self.sections)]

    def partition(self, index):
        return self.partitions[index % len(self.partitions)]


def gmsh_bytes(model, version="4.1", binary=False, **choices):
    spelling = Spelling(binary, **choices)
    header = f"{version} {int(binary)} {spelling.size}\n".encode()
    names = [f'{dim} {tag} "{name}"\n'.encode() for (dim, tag), name in model.names.items()]
    sections = [("MeshFormat", [header, spelling.row("i", 1) * binary])]
    if names:
        sections += [("PhysicalNames", [b"%d\n" % len(s), *s]) for s in spelling.shares(names)]
    sections += (_version_2 if version == "2.2" else _version_4)(model, spelling)
    text = b""
    for name, rows in sections:
        gap = "\n" * (binary and name != "PhysicalNames")
        text += f"${name}\n".encode() + b"".join(rows) + f"{gap}$End{name}\n".encode()
    return text


def _version_2(model, spelling):
    """An element is repeated for each of its physical groups."""
    elements, nodes, row = [], [], spelling.row
    for entity, (kind, cells, physical) in enumerate(model.entities, 1):
        partition = [1, spelling.partition(entity)] if spelling.partitions else []
        for tags in ([abs(tag), entity, *partition] for tag in physical or [0]):
            for cell in cells:
                number, code = len(elements) + 1, KINDS[kind][0]
                head = (
                    (code, 1, len(tags), number) if spelling.binary else (number, code, len(tags))
                )
                values = (*head, *tags, *spelling.tags(cell))
                elements.append(row(f"{len(values)}i", *values))
    for index, x in reversed(list(enumerate(model.points))):
        dim = index % 3
        tail = (f"2i{dim}d", dim, 1, *[0.5] * dim) if spelling.parametric else ("",)
        nodes.append(row("i3d" + tail[0], *spelling.tags([index]), *x, *tail[1:]))
    for name, rows in ("Parametric" * spelling.parametric + "Nodes", nodes), ("Elements", elements):
        yield from ((name, [b"%d\n" % len(share), *share]) for share in spelling.shares(rows))


def _version_4(model, spelling):
    entities, parts, blocks, row = [[], [], [], []], [[], [], [], []], [], spelling.row
    numbers = iter(range(1, 1000))
    for index, (kind, cells, tags) in enumerate(model.entities):
        code, dim = KINDS[kind]
        entity, box, outline = len(entities[dim]) + 1, [0] * (6 if dim else 3), [0] * (dim > 0)
        layout = f"{len(box)}dQ{len(tags)}i{len(outline)}Q"
        tail = (*box, len(tags), *tags, *outline)
        entities[dim].append(row("i" + layout, entity, *tail))
        if spelling.partitions:
            head = (entity + 100, dim, entity, 1, spelling.partition(index))
            parts[dim].append(row("3iQi" + layout, *head, *tail))
            entity += 100
        rows = [row(f"{len(cell) + 1}Q", next(numbers), *spelling.tags(cell)) for cell in cells]
        blocks.append([row("3iQ", dim, entity, code, len(cells)), *rows])

    def listed(by_dimension):
        return [row("4Q", *map(len, by_dimension)), *(e for rows in by_dimension for e in rows)]

    yield "Entities", listed(entities)
    if spelling.partitions:
        yield "PartitionedEntities", [row("2Q", 2, 0), *listed(parts)]
    top = max(KINDS[kind][1] for kind, _, _ in model.entities)
    extra = [0.5] * top * spelling.parametric
    for share in spelling.shares(range(len(model.points))[::-1]):
        tags = spelling.tags(share)
        head = [row("4Q", 1, len(tags), min(tags), max(tags))]
        head.append(row("3iQ", top, 1, int(spelling.parametric), len(tags)))
        points = [row(f"{3 + len(extra)}d", *model.points[node], *extra) for node in share]
        yield "Nodes", [*head, *(row("Q", tag) for tag in tags), *points]
    for share in spelling.shares(blocks):
        count = sum(len(block) - 1 for block in share)
        yield "Elements", [row("4Q", len(share), count, 1, count), *(r for b in share for r in b)]


# The files below hold (0, 3) × (0, 1), with copper left of x = 1: two triangles and a rectangle.
POINTS = np.array([(x, y) for y in (0, 1) for x in (0, 1, 3)], float)
TRIANGLES, QUADS = [[0, 1, 4], [0, 4, 3]], [[1, 2, 5, 4]]

ABAQUS = b"""\
*Heading
 A strip, as Abaqus/CAE writes it
*Part, name=Strip
*Node
 11, 0., 0.
 12, 1., 0.
 13, 3.D0, 0.
** The upper row
*NODE, NSET=Upper
 21, 0., 1.
 22, 1., 1.
 23, 3., 1.
*Element, type=DC2D4
 7, 12, 13,
 23, 22
*Element, type=DC2D3,
 elset=Copper
 1, 11, 12, 22
 3, 11, 22, 21
*Nset, nset=copper
 11, 12, 21, 22
*Elset, elset=Set-1, generate
 3, 7000000000000, 4
*End Part
*Assembly, name=Assembly
*Instance, name=Strip-1, part=Strip
 5., 0., 0.
*End Instance
*Node
 11, 9., 9., 9.
*Nset, nset=Reference
 11,
*Nset, nset="left, hot", instance=Strip-1
 11, 21
*Elset, elset=Set-1, instance=Strip-1
 COPPER, 7
*Elset, elset=_right_S2, internal, instance=Strip-1
 7,
*Surface, type=ELEMENT, name=right
_right_S2, S2
*End Assembly
"""

FLUENT = b"""\
(0 "A strip :-)")
(2 2)
(10 (0 1 6 0 2))
(12 (0 1 3 0))
(13 (0 1 8 0))
(10 (1 1 6 1 2)
(
0 0
1 0
3 0
0 1
1 1
3 1
))
(12 (2 1 2 1 1))
(12 (b 3 3 1 0)(
3
))
(13 (3 1 2 2 2)(
1 5 2 1
2 5 1 3
))
(13 (c 3 3 3 2)(
4 1 2 0
))
(13 (5 4 8 3 0)(
2 1 2 1 0
2 2 3 3 0
2 3 6 3 0
2 6 5 3 0
2 4 5 0 2
))
(45 (2 solid copper)())
(39 (12 wall left 1)((a . 1) (b (c . 2))))
(45 (3 interior inside)())
"""


def xdmf_item(values, attributes=""):
    shape = " ".join(map(str, np.shape(values)))
    text = " ".join(map(str, np.ravel(values)))
    return f'<DataItem Dimensions="{shape}" {attributes}>{text}</DataItem>'


def xdmf_bytes(*grids):
    namespace = 'xmlns:xi="http://www.w3.org/2001/XInclude"'
    return f'<Xdmf Version="3.0" {namespace}><Domain>{"".join(grids)}</Domain></Xdmf>'.encode()
