"""Turns the contents of a mesh file into simplices in a plane that know their groups."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.errors import ProblemError, warn
from pgd_fenicsx.io.readers.contents import Contents, Elements
from pgd_fenicsx.io.readers.shapes import is_curved, simplices
from pgd_fenicsx.mesh.meshes import Name
from pgd_fenicsx.mesh.simplices import FACETS

# How far from its plane, relative to its size, a mesh may stray.
_FLATNESS = 1e-9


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


def marked_mesh(contents: Contents) -> MarkedMesh:
    """The elements of the highest dimension, once each, on the nodes that they use."""
    dim = contents.dim
    if dim == 0:
        raise ProblemError("The file holds no lines, triangles or quadrilaterals. Mesh it first.")
    blocks = [block for block in contents.blocks if block.dim == dim and len(block.nodes)]
    used = np.unique(np.concatenate([block.nodes[:, : block.corners].ravel() for block in blocks]))
    x = contents.points[:, _axes(contents.points[used], dim)]
    if any(is_curved(contents.points, block) for block in blocks):
        warn(
            "The mesh has curved cells, which are taken by their corners. The bounds hold for that "
            "straight-sided shape; a finer mesh brings it closer to the curved one."
        )
    cells, regions = _distinct([simplices(x, block) for block in blocks])
    sides = _sides(contents, cells, regions)
    return MarkedMesh(x[used], np.searchsorted(used, cells), regions, sides)


def _axes(points: Array, dim: int) -> Array:
    """The coordinates that vary, in their order."""
    if not np.isfinite(points).all():
        raise ProblemError("The mesh has coordinates that are NaN or infinite.")
    spans = np.ptp(points, axis=0)
    varying = spans > _FLATNESS * spans.max() + 8 * EPS * np.abs(points).max(axis=0)
    if varying.sum() <= dim:
        return np.sort(np.argsort(-spans * varying, kind="stable")[:dim])
    if dim == 1:
        raise ProblemError(
            "The file holds only lines, and they are not parallel to one axis. If it should hold "
            "a surface, put that in a physical group too: gmsh saves only what is in one."
        )
    thinnest = spans.argmin()
    raise ProblemError(
        f"The surface is not parallel to a coordinate plane: {'xyz'[thinnest]} runs from "
        f"{points[:, thinnest].min():g} to {points[:, thinnest].max():g}. Turn it so that one "
        "coordinate is constant."
    )


def _distinct(blocks: Sequence[Elements]) -> tuple[Array, Marks]:
    """Each simplex once, with the groups of all its copies."""
    nodes = np.concatenate([block.nodes for block in blocks])
    ordered = np.sort(nodes)
    order = np.lexsort(ordered.T[::-1])
    first = np.append(True, np.diff(ordered[order], axis=0).any(axis=1))
    numbers = np.empty(len(nodes), dtype=np.int64)
    numbers[order] = np.cumsum(first) - 1
    members = np.split(numbers, np.cumsum([len(block.nodes) for block in blocks])[:-1])
    return nodes[order[first]], _marks(int(first.sum()), _by_group(blocks, members))


def _by_group(blocks: Sequence[Elements], members: Sequence[Array]) -> dict[Name, Array]:
    """The members of each group, from those of each block."""
    parts = defaultdict(list)
    for block, rows in zip(blocks, members, strict=True):
        for name in block.groups:
            parts[name].append(rows)
    return {name: np.concatenate(rows) for name, rows in parts.items()}


def _marks(count: int, groups: dict[Name, Array]) -> Marks:
    """Mark `count` entities, given the members of each group. Names come before numbers."""
    names: list[Name] = [name for name in groups if isinstance(name, str)]
    names += sorted(name for name in groups if not isinstance(name, str))
    values, unused = np.zeros(count, dtype=np.int64), 1
    for members in groups.values():
        before, inverse = np.unique(values[members], return_inverse=True)
        values[members] = unused + inverse
        unused += len(before)
    return Marks(values, {name: np.unique(values[groups[name]]) for name in names})


def _sides(contents: Contents, cells: Array, regions: Marks) -> Marks:
    """Mark the facets on the boundary, by the groups of elements and the node sets."""
    count, dim = len(contents.points), contents.dim

    def keys(nodes: Array) -> Array:
        return nodes.min(axis=-1) * count + nodes.max(axis=-1)

    facets, numbers, neighbours = np.unique(
        keys(cells[:, FACETS[dim]]), return_inverse=True, return_counts=True
    )
    # dolfinx cannot partition such a mesh, so this must not wait for the plate's own check.
    if neighbours.max() > 2:
        raise ProblemError("More than two cells share a facet. Remove the cells that overlap.")
    boundary = np.flatnonzero(neighbours == 1)
    blocks = [block for block in contents.blocks if block.dim == dim - 1]
    groups = {}
    for name, wanted in _by_group(blocks, [keys(b.nodes[:, :dim]) for b in blocks]).items():
        groups[name] = boundary[np.isin(facets[boundary], wanted)]
        _warn_of_part(name, len(groups[name]), len(np.unique(wanted)), ("points", "lines")[dim - 1])
    ends = np.stack(np.divmod(facets[boundary], count), axis=1)
    corners = np.unique(cells) if contents.node_sets else cells[:0]
    for name, nodes in contents.node_sets.items():
        if name in groups:
            continue
        covered = np.isin(ends, nodes).all(axis=1)
        taken, listed = len(np.unique(ends[covered])), int(np.isin(corners, nodes).sum())
        # Programs write the nodes of each region, and of the whole mesh, as sets too.
        if taken == listed or (name not in regions.groups and listed < len(corners)):
            groups[name] = boundary[covered]
            _warn_of_part(name, taken, listed, "nodes")
    marks = _marks(len(facets), groups)
    return Marks(marks.values[numbers].reshape(cells.shape), marks.groups)


def _warn_of_part(name: Name, taken: int, listed: int, entities: str) -> None:
    """A group with nothing on the boundary is no side at all, so its use is refused later."""
    if 0 < taken < listed:
        warn(
            f"The side {name!r} leaves out {listed - taken} of its group's {listed} {entities}, "
            "which are inside the plate or on no stretch of its boundary. A condition on the side "
            "does not hold there. Put them in a group of their own, or cut the plate along them."
        )
