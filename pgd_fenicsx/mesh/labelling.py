"""Resolves the user's regions and sides into labels, once, on the user's mesh."""

import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh, MeshTags
from scipy.sparse.csgraph import connected_components

from pgd_fenicsx import compat
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Labels, Name
from pgd_fenicsx.mesh.topology import cell_entities, facet_layout, owned_cells
from pgd_fenicsx.parallel import lasting, together

# A locator, as in dolfinx, or one or more tag values.
Selector = Callable[[Array], Any] | int | Iterable[int]

# The vertices of each facet of an interval, a triangle and a quadrilateral.
_FACET_VERTICES = {2: [[0], [1]], 3: [[1, 2], [0, 2], [0, 1]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}


def selected_groups(
    mesh: Mesh,
    regions: Mapping[str, Selector] | None,
    sides: Mapping[str, Selector] | None,
    cell_tags: MeshTags | None,
    facet_tags: MeshTags | None,
) -> tuple[dict[Name, Array], dict[Name, Array]]:
    """The cells of each region, and the facets of each cell that belong to each side."""
    dim, count = mesh.topology.dim, owned_cells(mesh)
    facets, layout = cell_entities(mesh, dim - 1), facet_layout(mesh)
    neighbours = layout.accumulate(np.bincount(facets.ravel(), minlength=layout.size) * 1.0)
    cells, local = np.nonzero(neighbours[facets] == 1)
    corners = mesh.geometry.x[compat.geometry_dofmap(mesh)[:count]]
    ends = corners[cells[:, None], np.array(_FACET_VERTICES[corners.shape[1]])[local]]

    def tagged_cells(indices: Array) -> Array:
        return np.bincount(indices[indices < count], minlength=count) > 0

    def tagged_facets(indices: Array) -> Array:
        marks = layout.accumulate(np.bincount(indices, minlength=layout.size) * 1.0)
        return marks[facets[cells, local]] > 0

    _check_tags(mesh, "cell_tags", cell_tags, dim)
    _check_tags(mesh, "facet_tags", facet_tags, dim - 1)
    of_regions = dict(
        _masks(lasting(mesh.comm), "region", regions, cell_tags, tagged_cells, corners)
    )
    of_sides = {}
    for name, mask in _masks(lasting(mesh.comm), "side", sides, facet_tags, tagged_facets, ends):
        of_sides[name] = np.zeros(facets.shape, dtype=bool)
        of_sides[name][cells, local] = mask
    return of_regions, of_sides


def label_mesh(
    mesh: Mesh, regions: Mapping[Name, Array], sides: Mapping[Name, Array]
) -> tuple[Array, Array, Labels, Labels]:
    """The label of each cell and of each cell's facets (-1 inside), and what they stand for."""
    facets, layout = cell_entities(mesh, mesh.topology.dim - 1), facet_layout(mesh)
    neighbours = layout.accumulate(np.bincount(facets.ravel(), minlength=layout.size) * 1.0)
    if lasting(mesh.comm).allreduce(bool((neighbours > 2).any()), MPI.LOR):
        raise ProblemError("More than two cells of the mesh share a facet. Remove repeated cells.")
    cells, local = np.nonzero(neighbours[facets] == 1)
    pieces = _pieces(lasting(mesh.comm), facets, layout.size, layout.accumulate)
    cell_labels, region_labels = _classify(lasting(mesh.comm), pieces, regions.items())
    masks = ((name, mask[cells, local]) for name, mask in sides.items())
    facet_labels = np.full(facets.shape, -1, dtype=np.int32)
    facet_labels[cells, local], side_labels = _classify(lasting(mesh.comm), pieces[cells], masks)
    return cell_labels, facet_labels, region_labels, side_labels


def _check_tags(mesh: Mesh, name: str, tags: MeshTags | None, dim: int) -> None:
    if tags is None:
        return
    if not isinstance(tags, MeshTags) or tags.dim != dim:
        raise ProblemError(f"{name} must be dolfinx MeshTags on entities of dimension {dim}.")
    if tags.topology.index_map(dim) is not mesh.topology.index_map(dim):
        raise ProblemError(f"{name} belong to another mesh. Make them on the plate's mesh.")


def _pieces(comm: MPI.Comm, facets: Array, size: int, accumulate: Callable) -> Array:
    """Number the connected pieces of ω; cells are connected through facets."""
    count, width = facets.shape
    links = (np.repeat(facets[:, 0], width - 1), facets[:, 1:].ravel())
    graph = sp.coo_array((np.ones(count * (width - 1), dtype=bool), links), shape=(size, size))
    of_facet = connected_components(graph, directed=False)[1] if size else np.zeros(0, dtype=int)
    found, local = np.unique(of_facet[facets[:, 0]], return_inverse=True)
    counts = comm.allgather(len(found))
    local += sum(counts[: comm.rank])
    # A facet has two cells at most, so the sum of their numbers tells each the other's.
    mine = np.zeros(size)
    mine[facets] = local[:, None] + 1
    other = accumulate(mine) - mine
    shared = (mine > 0) & (other > 0)
    pairs = np.unique(np.stack([mine[shared], other[shared]], axis=1), axis=0).astype(int) - 1
    first, second = np.concatenate(comm.allgather(pairs)).T
    graph = sp.coo_array((np.ones(len(first)), (first, second)), shape=(sum(counts),) * 2)
    return connected_components(graph, directed=False)[1][local]


def _masks(
    comm: MPI.Comm,
    kind: str,
    selectors: Mapping[str, Selector] | None,
    tags: MeshTags | None,
    tagged: Callable[[Array], Array],
    corners: Array,
) -> Iterator[tuple[Name, Array]]:
    """Each name and each tag value, with the entities that it covers."""
    entity = "cell" if kind == "region" else "boundary facet"
    if not isinstance(selectors, Mapping | None):
        raise ProblemError(f"{kind}s must be a dict from names to locators or tag values.")
    for name, selector in (selectors or {}).items():
        if not isinstance(name, str):
            raise ProblemError(f"A {kind}'s name must be a string, not {name!r}.")
        if callable(selector):
            mask = _locate(comm, f"{kind} {name!r}", entity, selector, corners)
        else:
            values = list(selector) if isinstance(selector, Iterable) else [selector]
            if not all(isinstance(value, numbers.Integral) for value in values):
                raise ProblemError(f"The {kind} {name!r} needs a locator or tag values.")
            if tags is None:
                argument = "cell_tags" if kind == "region" else "facet_tags"
                raise ProblemError(f"The {kind} {name!r} is given by tag values: pass {argument}.")
            mask = tagged(tags.indices[np.isin(tags.values, values)])
        if not comm.allreduce(bool(mask.any()), MPI.LOR):
            raise ProblemError(
                f"The {kind} {name!r} selects no {entity}. Check its tag values, or that its "
                f"locator holds at the midpoint of some {entity}."
            )
        yield name, mask
    if tags is not None:
        for value in np.unique(np.concatenate(comm.allgather(np.unique(tags.values)))):
            mask = tagged(tags.indices[tags.values == value])
            if comm.allreduce(bool(mask.any()), MPI.LOR):
                yield int(value), mask


def _locate(comm: MPI.Comm, name: str, entity: str, locator: Callable, corners: Array) -> Array:
    def ask(points: Array) -> Array:
        answer = np.asarray(locator(np.ascontiguousarray(points.T)))
        if answer.shape != (len(points),) or not np.isin(answer, (0, 1)).all():
            raise ProblemError(
                f"The locator of {name} must return one boolean for each column of x, as in "
                "lambda x: x[0] < 0.5."
            )
        return answer.astype(bool)

    mask, cut = np.zeros(len(corners), dtype=bool), np.zeros(len(corners), dtype=bool)
    with together(comm):
        if len(corners):
            middle = np.einsum("nvc->nc", corners) / corners.shape[1]
            mask = ask(middle)
            for corner in corners.transpose(1, 0, 2):
                cut |= ask(0.98 * corner + 0.02 * middle) != mask
    count = comm.allreduce(int(cut.sum()))
    if count:
        warnings.warn(
            f"The locator of {name} cuts through {count} {entity}(s). Each goes where its midpoint "
            "lies, and the bounds hold for that shape. Use a mesh that follows the outline.",
            stacklevel=5,
        )
    return mask


def _classify(
    comm: MPI.Comm, pieces: Array, masks: Iterable[tuple[Name, Array]]
) -> tuple[Array, Labels]:
    """Give one label to the entities that lie in the same piece and carry the same names."""
    found, labels = np.unique(pieces, return_inverse=True)
    table, names = found[:, None].astype(np.int64), []
    for name, mask in masks:
        if not comm.allreduce(bool(mask.any()), MPI.LOR):
            continue
        split = 2 * labels + mask
        present = np.bincount(split, minlength=2 * len(table)) > 0
        kept = np.flatnonzero(present)
        labels, table = (
            (np.cumsum(present) - 1)[split],
            np.column_stack([table[kept // 2], kept % 2]),
        )
        names.append(name)
    tables = comm.allgather(table)
    rows, inverse = np.unique(np.concatenate(tables), axis=0, return_inverse=True)
    start = sum(len(other) for other in tables[: comm.rank])
    meaning = Labels(dict(zip(names, rows[:, 1:].T > 0, strict=True)), rows[:, 0])
    return inverse.ravel()[start + labels].astype(np.int32), meaning
