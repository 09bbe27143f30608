"""Writes gmsh files from the format's definition, with groups that meshio cannot write."""

import struct
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np

# gmsh's number and the dimension of each kind of element.
KINDS = {
    "point": (15, 0),
    "line": (1, 1),
    "triangle": (2, 2),
    "quad": (3, 2),
    "tetra": (4, 3),
    "triangle6": (9, 2),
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


def gmsh_bytes(model, version="4.1", binary=False):
    def row(layout, *values):
        if binary:
            return struct.pack(f"={layout}", *values)
        return " ".join(map(str, values)).encode() + b"\n"

    names = [f'{dim} {tag} "{name}"\n'.encode() for (dim, tag), name in model.names.items()]
    sections = {"MeshFormat": [f"{version} {int(binary)} 8\n".encode(), row("i", 1) * binary]}
    if names:
        sections["PhysicalNames"] = [b"%d\n" % len(names), *names]
    sections |= _version_2(model, row, binary) if version == "2.2" else _version_4(model, row)
    text = b""
    for name, rows in sections.items():
        gap = "\n" * (binary and name != "PhysicalNames")
        text += f"${name}\n".encode() + b"".join(rows) + f"{gap}$End{name}\n".encode()
    return text


def _version_2(model, row, binary):
    """An element is repeated for each of its physical groups."""
    elements = []
    for entity, (kind, cells, tags) in enumerate(model.entities, 1):
        for tag in tags or [0]:
            for cell in cells:
                number, code = len(elements) + 1, KINDS[kind][0]
                head = (code, 1, 2, number) if binary else (number, code, 2)
                values = (*head, abs(tag), entity, *np.add(cell, 1))
                elements.append(row(f"{len(values)}i", *values))
    nodes = [row("i3d", number, *x) for number, x in enumerate(model.points, 1)]
    return {
        "Nodes": [b"%d\n" % len(nodes), *nodes],
        "Elements": [b"%d\n" % len(elements), *elements],
    }


def _version_4(model, row):
    """The nodes are numbered 10, 20, 30, since the format allows gaps."""
    entities, elements, count = [[], [], [], []], [], 0
    for kind, cells, tags in model.entities:
        code, dim = KINDS[kind]
        entity, box, outline = len(entities[dim]) + 1, [0] * (6 if dim else 3), [0] * (dim > 0)
        layout = f"i{len(box)}dQ{len(tags)}i{len(outline)}Q"
        entities[dim].append(row(layout, entity, *box, len(tags), *tags, *outline))
        elements.append(row("3iQ", dim, entity, code, len(cells)))
        for cell in cells:
            count += 1
            elements.append(row(f"{len(cell) + 1}Q", count, *(10 * np.add(cell, 1))))
    size, top = len(model.points), max(KINDS[kind][1] for kind, _, _ in model.entities)
    return {
        "Entities": [row("4Q", *map(len, entities)), *(e for rows in entities for e in rows)],
        "Nodes": [
            row("4Q", 1, size, 10, 10 * size),
            row("3iQ", top, 1, 0, size),
            *(row("Q", 10 * (number + 1)) for number in range(size)),
            *(row("3d", *x) for x in model.points),
        ],
        "Elements": [row("4Q", len(model.entities), count, 1, count), *elements],
    }
