"""Turns the elements of a mesh file into simplices that know their groups. Runs on one rank."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Name
from pgd_fenicsx.mesh.simplices import FACETS

_STRAIGHT = ("vertex", "line", "triangle", "quad")

# How far from its plane, relative to its size, a mesh may stray.
_FLATNESS = 1e-9


@dataclass(frozen=True)
class Elements:
    """Elements of one of meshio's kinds that all belong to the same groups.

    An element may occur several times, here or in other `Elements`; it is in all their groups.
    """

    kind: str
    dim: int
    nodes: Array
    groups: tuple[Name, ...] = ()


@dataclass(frozen=True)
class Marks:
    """A number for each entity, shared by those in the same groups, and each group's numbers."""

    values: Array
    groups: dict[Name, Array]


@dataclass(frozen=True)
class MarkedMesh:
    """Intervals or triangles, with marks on the cells and on each cell's facets."""

    x: Array
    cells: Array
    regions: Marks
    sides: Marks


def marked_mesh(points: Array, blocks: Sequence[Elements]) -> MarkedMesh:
    """The elements of the highest dimension, once each, on the nodes that they use."""
    blocks = [block for block in blocks if len(block.nodes)]
    dim = _dimension(blocks, len(points))
    elements, regions = _distinct([block for block in blocks if block.dim == dim])
    cells, parents = _simplices(points, elements, dim)
    sides = _facet_marks(cells, [block for block in blocks if block.dim == dim - 1], len(points))
    used, renumbered = np.unique(cells, return_inverse=True)
    x = _in_plane(points[used], dim)
    _warn_of_seams(x)
    regions = Marks(regions.values[parents], regions.groups)
    return MarkedMesh(x, renumbered.reshape(cells.shape), regions, sides)


def _dimension(blocks: Sequence[Elements], node_count: int) -> int:
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise ProblemError("The file holds no lines, triangles or quadrilaterals. Mesh it first.")
    if dim == 3:
        raise ProblemError(
            "The file holds a volume mesh. Mesh only the plate's plane (gmsh -2); the layers give "
            "the thickness."
        )
    for block in blocks:
        if block.kind not in _STRAIGHT:
            raise ProblemError(
                f"The mesh has curved cells ({block.kind}). Mesh the plane with straight ones "
                "(gmsh -order 1)."
            )
        if block.nodes.min() < 0 or block.nodes.max() >= node_count:
            raise ProblemError("The file is damaged: an element has a node that is not listed.")
    return dim


def _distinct(blocks: Sequence[Elements]) -> tuple[Array, Marks]:
    """Each element once, in rows of four nodes that are padded with -1."""
    padded = [
        np.pad(b.nodes, ((0, 0), (0, 4 - b.nodes.shape[1])), constant_values=-1) for b in blocks
    ]
    nodes = np.concatenate(padded)
    _, first, numbers = np.unique(np.sort(nodes), axis=0, return_index=True, return_inverse=True)
    members = np.split(numbers.ravel(), np.cumsum([len(rows) for rows in padded])[:-1])
    return nodes[first], _marks(len(first), blocks, members)


def _marks(count: int, blocks: Sequence[Elements], members: Sequence[Array]) -> Marks:
    """Mark `count` entities, of which each block holds its `members`."""
    values = np.zeros(count, dtype=np.int32)
    numbers: dict[frozenset[Name], int] = {frozenset(): 0}
    meanings = list(numbers)
    for block, rows in zip(blocks, members, strict=True):
        before, inverse = np.unique(values[rows], return_inverse=True)
        after = [meanings[value].union(block.groups) for value in before]
        for groups in after:
            if groups not in numbers:
                numbers[groups] = len(meanings)
                meanings.append(groups)
        values[rows] = np.array([numbers[groups] for groups in after], dtype=np.int32)[inverse]
    names = dict.fromkeys(name for block in blocks for name in block.groups)
    ordered = [n for n in names if isinstance(n, str)] + sorted(
        n for n in names if isinstance(n, int)
    )
    return Marks(values, {n: np.flatnonzero([n in groups for groups in meanings]) for n in ordered})


def _simplices(points: Array, elements: Array, dim: int) -> tuple[Array, Array]:
    """The cells, with quadrilaterals split, and the element that each comes from."""
    whole, split = np.flatnonzero(elements[:, 3] < 0), np.flatnonzero(elements[:, 3] >= 0)
    cells = elements[whole, : dim + 1]
    if len(split):
        cells = np.concatenate([cells, _halves(points, elements[split])])
    repeated = (np.diff(np.sort(cells)) == 0).any(axis=1)
    if repeated.any():
        raise ProblemError(
            f"The cell with vertices {points[cells[repeated][0]].tolist()} is degenerate. Mend or "
            "remove it."
        )
    return cells, np.concatenate([whole, np.repeat(split, 2)])


def _halves(points: Array, quads: Array) -> Array:
    """Cut along the diagonal 0–2, unless it runs outside. The nodes go round each cell."""
    a, b, c = ((points[quads[:, i]] - points[quads[:, 0]]).T for i in (1, 2, 3))
    outside = (a[0] * b[1] - a[1] * b[0]) * (b[0] * c[1] - b[1] * c[0]) <= 0
    quads = np.where(outside[:, None], np.roll(quads, 1, axis=1), quads)
    return quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def _facet_marks(cells: Array, blocks: Sequence[Elements], node_count: int) -> Marks:
    """Elements that are no facet of any cell are passed over."""

    def keys(nodes: Array) -> Array:
        return nodes.min(axis=-1) * node_count + nodes.max(axis=-1)

    own = keys(cells[:, FACETS[cells.shape[1] - 1]])
    known, numbers, counts = np.unique(own, return_inverse=True, return_counts=True)
    # dolfinx cannot partition such a mesh, so this must not wait for the plate's own check.
    if counts.max() > 2:
        raise ProblemError("More than two cells share a facet. Remove the cells that overlap.")
    members = []
    for block in blocks:
        wanted = keys(block.nodes)
        rows = np.searchsorted(known[:-1], wanted)
        members.append(rows[known[rows] == wanted])
    marks = _marks(len(known), blocks, members)
    return Marks(marks.values[numbers].reshape(cells.shape), marks.groups)


def _in_plane(points: Array, dim: int) -> Array:
    """The coordinates without those that are constant."""
    if not np.isfinite(points).all():
        raise ProblemError("The mesh has coordinates that are NaN or infinite.")
    spans, spare = np.ptp(points, axis=0), np.abs(points[:, dim:]).max(initial=0)
    if spans[dim:].max(initial=0) <= _FLATNESS * spans.max() + 8 * EPS * spare:
        return points[:, :dim]
    if dim == 1:
        raise ProblemError(
            "The file holds only lines, and they are not parallel to the x axis. If it should hold "
            "a surface, put that in a physical group too: gmsh saves only what is in one."
        )
    raise ProblemError(
        f"The surface is not parallel to the x–y plane: z runs from {points[:, 2].min():g} to "
        f"{points[:, 2].max():g}. Turn it so that z is constant."
    )


def _warn_of_seams(x: Array) -> None:
    places, counts = np.unique(x, axis=0, return_counts=True)
    if counts.max() > 1:
        warnings.warn(
            f"The mesh has several nodes at {places[counts > 1][0].tolist()}, so the cells there "
            "are not joined and nothing flows between them. Unless that is a slit, merge the "
            "nodes (gmsh: Coherence, or BooleanFragments).",
            stacklevel=4,
        )
