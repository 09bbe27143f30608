"""Reads the nodes, elements, sets and surfaces of an Abaqus input file.

meshio's reader does not serve: it lacks the heat transfer elements, keeps only the last *NODE
block, and can give a set to the wrong block of elements.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError, warn
from pgd_fenicsx.io.readers.contents import (
    LINE,
    QUADRILATERAL,
    TRIANGLE,
    VOLUME_MESH,
    Contents,
    Elements,
    Numbering,
)
from pgd_fenicsx.io.readers.streams import decoded, unmarked
from pgd_fenicsx.mesh.meshes import Name

_LINE_TYPE = re.compile(r"T[23]D[23]|B[23][123]|DCC?1D[23]|RB?2D2|RB3D2")
_PLANE_TYPE = re.compile(r"(?:CP[SE]G?|CG?AX|DCC?(?:AX|2D)|AC2D|S?F?M3D|R3D|DS|STRI|S)([34689])")
_VOLUME_TYPE = re.compile(r"(?:DC?|A)?C3D|SC[68]")

_PART = "part."

# Keywords that make or move nodes and elements.
_GENERATING = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")


@dataclass(frozen=True)
class _Keyword:
    """A keyword line with its parameters, and the fields of the data lines that follow it."""

    name: str
    parameters: dict[str, str]
    rows: list[list[str]]


@dataclass
class _Model:
    """The mesh so far, in the file's own numbers.

    Sets are kept by their name in upper case, since Abaqus ignores case. A set of the assembly
    may have the name of one of the part, so the part's names start with `_PART`.
    """

    nodes: list[list[str]] = field(default_factory=list)
    elements: dict[int, tuple[int, list[int]]] = field(default_factory=dict)
    node_sets: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    element_sets: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))
    surfaces: dict[str, list[list[int]]] = field(default_factory=lambda: defaultdict(list))
    spellings: dict[str, str] = field(default_factory=dict)
    shift: Array = field(default_factory=lambda: np.zeros(3))
    prefix: str = ""

    def key(self, keyword: _Keyword, parameter: str) -> str:
        """The key of the set that a keyword defines."""
        name = keyword.parameters[parameter]
        key = self.prefix + name.upper()
        if "INTERNAL" not in keyword.parameters:
            self.spellings.setdefault(key, name)
        return key

    def members(self, sets: dict[str, set[int]], entry: str) -> set[int]:
        """What an entry of a data line stands for: one number, or a set, maybe of the instance."""
        last = entry.upper().rpartition(".")[2]
        if last.isdigit():
            return {int(last)}
        for key in (self.prefix + entry.upper(), _PART + last):
            if key in sets:
                return sets[key]
        raise ValueError(f"it uses the set {entry!r}, which it does not define")


def read_abaqus(path: Path) -> Contents:
    """The nodes and the elements, whose groups are element sets and surfaces; and node sets."""
    model, keywords = _Model(), _keywords(path)
    _require_plain_mesh(keywords)
    in_assembly = False
    for keyword in keywords:
        if keyword.name in ("PART", "INSTANCE", "ENDPART", "ENDINSTANCE"):
            model.prefix = "" if keyword.name.startswith("END") else _PART
        if keyword.name == "INSTANCE" and keyword.rows:
            model.shift = _coordinates(keyword.rows[0])
        in_assembly = in_assembly or keyword.name == "ASSEMBLY"
        # The assembly's own nodes and elements are reference points and connectors.
        foreign = in_assembly and not model.prefix and "INSTANCE" not in keyword.parameters
        if keyword.name == "NODE" and not foreign:
            _add_nodes(model, keyword)
        elif keyword.name == "ELEMENT" and not foreign:
            _add_elements(model, keyword)
        elif keyword.name in ("NSET", "ELSET"):
            _add_set(model, keyword, foreign=foreign)
        elif keyword.name == "SURFACE":
            _add_surface(model, keyword)
    return _contents(model)


def _lines(path: Path) -> Iterator[str]:
    """The lines without comments, and with the included files in place."""
    for line in map(bytes.strip, unmarked(path.read_bytes()).splitlines()):
        if line.upper().startswith(b"*INCLUDE"):
            included = path.parent / decoded(line).partition("=")[2].strip(' "')
            if not included.is_file():
                raise ProblemError(f"{path} includes {included}, which is missing. Copy that too.")
            yield from _lines(included)
        elif line and not line.startswith(b"**"):
            yield line.decode() if line.isascii() else decoded(line)


def _keywords(path: Path) -> list[_Keyword]:
    keywords = [_Keyword("HEADING", {}, [])]
    # A keyword line that ends in a comma goes on in the next.
    text = re.sub(r"(?m)^(\*.*,)\n(?=[A-Za-z][\w ]*=)", r"\1", "\n".join(_lines(path)))
    for line in text.split("\n"):
        if not line.startswith("*"):
            fields = line.rstrip(", \t").split(",")
            keywords[-1].rows.append([entry.strip(' \t"') for entry in fields])
            continue
        name, *entries = re.findall(r'(?:"[^"]*"|[^,])+', line[1:])
        pairs = [entry.partition("=") for entry in entries]
        parameters = {key.strip().upper(): value.strip(' \t"') for key, _, value in pairs}
        keywords.append(_Keyword("".join(name.upper().split()), parameters, []))
    return keywords


def _require_plain_mesh(keywords: list[_Keyword]) -> None:
    names = [keyword.name for keyword in keywords]
    for name in ("PART", "INSTANCE", "ASSEMBLY"):
        if names.count(name) > names.count("END" + name):
            raise EOFError(f"its *{name} has no end")
    turned = any(keyword.name == "INSTANCE" and len(keyword.rows) > 1 for keyword in keywords)
    if names.count("PART") > 1 or names.count("INSTANCE") > 1 or turned:
        raise ProblemError(
            "The file assembles several parts, or turns one. Merge them, and write the file with "
            'the model attribute "Do not use parts and assemblies in input files".'
        )
    for keyword in keywords:
        indirect = keyword.name in ("NODE", "ELEMENT") and (
            "INPUT" in keyword.parameters or keyword.parameters.get("SYSTEM", "R").upper() != "R"
        )
        if indirect or (keyword.name in _GENERATING and keyword.rows):
            raise ProblemError(
                f"The file's *{keyword.name} does not list the mesh in Cartesian coordinates. "
                "Import the file in Abaqus/CAE and write it again, which lists every node."
            )


def _coordinates(fields: list[str]) -> Array:
    """Blank fields are zero, and Fortran's exponents may have a D."""
    return np.array([float(x.upper().replace("D", "E") or 0) for x in [*fields, "", "", ""][:3]])


def _add_nodes(model: _Model, keyword: _Keyword) -> None:
    model.nodes += keyword.rows
    if "NSET" in keyword.parameters:
        model.node_sets[model.key(keyword, "NSET")].update(int(row[0]) for row in keyword.rows)


def _add_elements(model: _Model, keyword: _Keyword) -> None:
    kind = keyword.parameters["TYPE"].upper()
    if plane := _PLANE_TYPE.match(kind):
        count = int(plane[1])
        corners = TRIANGLE if count in (3, 6) else QUADRILATERAL
    elif _LINE_TYPE.match(kind):
        # Programs disagree on the number of nodes that goes with a type of beam.
        corners, count = LINE, len(keyword.rows[0]) - 1 if keyword.rows else 2
    elif _VOLUME_TYPE.match(kind):
        raise ProblemError(VOLUME_MESH)
    else:
        raise ProblemError(
            f"The file has elements of type {kind}, which cannot be read. Remove them, or mesh "
            "the plane with triangles or quadrilaterals."
        )
    rows = np.array([int(n) for row in keyword.rows for n in row]).reshape(-1, 1 + count).tolist()
    for number, *nodes in rows:
        if model.elements.setdefault(number, (corners, nodes)) != (corners, nodes):
            raise ValueError(f"it has two elements with the number {number}")
    if "ELSET" in keyword.parameters:
        model.element_sets[model.key(keyword, "ELSET")].update(row[0] for row in rows)


def _add_set(model: _Model, keyword: _Keyword, *, foreign: bool) -> None:
    """Add to a set. A `foreign` one numbers the assembly's own entities, which are left out."""
    sets = model.node_sets if keyword.name == "NSET" else model.element_sets
    found = sets[model.key(keyword, keyword.name)]
    if keyword.name == "NSET" and "ELSET" in keyword.parameters:
        for number in model.members(model.element_sets, keyword.parameters["ELSET"]):
            found.update(model.elements[number][1])
    for row in keyword.rows:
        if "GENERATE" not in keyword.parameters:
            for entry in filter(None, row):
                found |= set() if foreign and entry.isdigit() else model.members(sets, entry)
        elif not foreign:
            first, last, step = map(int, [*row, "1"][:3])
            span = range(first, last + 1, step)
            known = model.elements if keyword.name == "ELSET" else (int(n[0]) for n in model.nodes)
            found.update(number for number in known if number in span)


def _add_surface(model: _Model, keyword: _Keyword) -> None:
    """Edge S1 of an element, or E1 of a shell, runs from its first corner to its second."""
    key, kind = model.key(keyword, "NAME"), keyword.parameters.get("TYPE", "ELEMENT").upper()
    for entry, face, *_ in ([*row, ""] for row in keyword.rows):
        if kind == "NODE":
            model.node_sets[key] |= model.members(model.node_sets, entry)
        elif kind == "ELEMENT" and re.fullmatch(r"[SE][1-4]", face.upper()):
            for number in model.members(model.element_sets, entry):
                corners, nodes = model.elements[number]
                model.surfaces[key].append([nodes[int(face[1]) - 1], nodes[int(face[1]) % corners]])


def _contents(model: _Model) -> Contents:
    if not model.nodes or not model.elements:
        raise ProblemError("The file lacks its *NODE or its *ELEMENT. Mesh it and save it again.")
    points = np.array([_coordinates(row[1:]) for row in model.nodes]) + model.shift
    numbering = Numbering(np.array([int(row[0]) for row in model.nodes]), points)

    def blocks_of(numbers: set[int], *groups: Name) -> Iterator[Elements]:
        by_shape = defaultdict(list)
        for number in numbers:
            if number not in model.elements:
                raise ValueError(f"a set has element {number}, which the file does not list")
            corners, row = model.elements[number]
            by_shape[corners, len(row)].append(row)
        for (corners, _), rows in by_shape.items():
            nodes = numbering.rows(np.array(rows))
            yield Elements(
                corners, _ends_first(points, nodes) if corners == LINE else nodes, groups
            )

    blocks = list(blocks_of(set(model.elements)))
    node_sets: dict[Name, Array] = {}
    for key, name in model.spellings.items():
        if key.startswith(_PART) and key.removeprefix(_PART) in model.spellings:
            name = _PART + name
        blocks += blocks_of(model.element_sets[key], name)
        if model.surfaces[key]:
            blocks.append(Elements(LINE, numbering.rows(np.array(model.surfaces[key])), (name,)))
        if model.node_sets[key]:
            node_sets[name] = numbering.rows(np.array(list(model.node_sets[key])))
    contents = Contents(points, blocks, node_sets)
    _warn_of_unused_nodes(contents)
    return contents


def _ends_first(points: Array, lines: Array) -> Array:
    """Abaqus puts the middle node of a line second, and meshio's files put it last."""
    if lines.shape[1] != 3:
        return lines
    second, third = (
        np.linalg.norm(points[lines[:, i]] - points[lines[:, 0]], axis=1) for i in (1, 2)
    )
    return np.where((third > second)[:, None], lines[:, [0, 2, 1]], lines)


def _warn_of_unused_nodes(contents: Contents) -> None:
    """The format states no counts, so nothing else shows that elements were lost."""
    used = np.concatenate([block.nodes.ravel() for block in contents.blocks])
    references = [nodes for nodes in contents.node_sets.values() if not np.isin(nodes, used).any()]
    accounted = np.unique(np.concatenate([used, *references]))
    unused = len(np.unique(contents.points, axis=0)) - len(accounted)
    if unused > 0:
        warn(
            f"{unused} of the file's nodes are in no element. If the file was cut "
            "short, part of the plate is missing."
        )
