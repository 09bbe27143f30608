"""What a mesh file holds, whatever its format: nodes, elements, and groups of them."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError, warn
from pgd_fenicsx.mesh.meshes import Name

# The numbers of corners.
POINT, LINE, TRIANGLE, QUADRILATERAL = 1, 2, 3, 4

VOLUME_MESH = (
    "The file holds a volume mesh. Mesh only the plate's plane (gmsh -2); the layers give the "
    "thickness."
)

# Whole numbers with more values than this number the cells, and do not group them.
_MOST_TAGS = 1000

# Cell data in whole numbers that programs add for their own use.
_BOOKKEEPING = ("gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds")


@dataclass(frozen=True)
class Elements:
    """Elements of one shape that all belong to the same groups.

    An element may occur several times, here or in other `Elements`; it is in all their groups.

    Attributes:
        corners: How many each element has.
        nodes: Rows of the file's points: the corners in turn, then any nodes of higher order.
        groups: Names and tag numbers.
        data: Named arrays with a value for each element, which `with_tags` turns into groups.
    """

    corners: int
    nodes: Array
    groups: tuple[Name, ...] = ()
    data: dict[str, Array] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.nodes.shape[1] < self.corners:
            raise ValueError("it has elements with fewer nodes than corners")

    @property
    def dim(self) -> int:
        return min(self.corners - 1, 2)

    def subset(self, rows: Array, *groups: Name) -> "Elements":
        """Some of the elements, as members of `groups`."""
        return Elements(self.corners, self.nodes[rows], groups)


@dataclass(frozen=True)
class Contents:
    """A file's points, its elements of all dimensions, and its named sets of points."""

    points: Array
    blocks: list[Elements]
    node_sets: dict[Name, Array] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks if len(block.nodes)), default=0)

    def require_listed_nodes(self) -> None:
        for nodes in [*(block.nodes for block in self.blocks), *self.node_sets.values()]:
            if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(self.points):
                raise _unlisted(nodes.min() if nodes.min() < 0 else nodes.max())


class Numbering:
    """Finds nodes by the numbers that a file gives them, however large or sparse those are."""

    def __init__(self, numbers: Array, points: Array) -> None:
        self._numbers, self._rows, copies = np.unique(
            numbers, return_index=True, return_inverse=True
        )
        first = points[self._rows[copies]]
        moved = ((first != points) & ~np.isnan(points)).any(axis=1)
        if moved.any():
            raise ProblemError(
                f"The file lists node {numbers[moved][0]} at two places. If it was put together "
                "from several files, give their nodes different numbers."
            )

    def rows(self, numbers: Array) -> Array:
        """The rows of `points` that have these numbers."""
        found = np.searchsorted(self._numbers[:-1], numbers)
        missing = self._numbers[found] != numbers
        if missing.any():
            raise _unlisted(numbers[missing][0])
        return self._rows[found]


def _unlisted(node: int) -> ProblemError:
    return ProblemError(
        f"The file uses node {node}, which it does not list. It is damaged, or its elements count "
        "the nodes from another base (0 or 1) than its list of nodes does."
    )


def in_space(points: Array) -> Array:
    """The points with three coordinates in float64."""
    return np.pad(np.asarray(points, dtype=np.float64), ((0, 0), (0, 3 - points.shape[1])))


def rows_by_value(values: Array) -> dict[int, Array]:
    """The rows at which an array of whole numbers takes each of its values."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(map(int, distinct), np.split(order, starts)[1:], strict=True))


def joined(pieces: Sequence[Contents]) -> Contents:
    """The pieces of a partitioned mesh as one, in which nodes at the same place are one."""
    if len(pieces) == 1:
        return pieces[0]
    points, merged = np.unique(
        np.concatenate([piece.points for piece in pieces]), axis=0, return_inverse=True
    )
    ends = np.cumsum([len(piece.points) for piece in pieces])
    blocks, node_sets = [], defaultdict(list)
    for piece, rows in zip(pieces, np.split(merged.ravel(), ends[:-1]), strict=True):
        piece.require_listed_nodes()
        if len(np.unique(rows)) < len(rows):
            warn(
                "A piece of the mesh has several nodes at one place. They were merged as the "
                "pieces were joined, which closes any slit. To keep one, save the mesh whole."
            )
        blocks += [replace(block, nodes=rows[block.nodes]) for block in piece.blocks]
        for name, nodes in piece.node_sets.items():
            node_sets[name].append(rows[nodes])
    return Contents(points, blocks, {name: np.concatenate(n) for name, n in node_sets.items()})


def with_tags(contents: Contents) -> Contents:
    """The contents, with a group for each value of the element data that is in whole numbers.

    Where a dimension has several sets of tags, a group is also named "set:tag". A number that two
    sets use would be ambiguous, so it names nothing.
    """
    sources = _sets_of_tags(contents.blocks)
    tagged = [
        (block, rows, source, tag)
        for block in contents.blocks
        for source, values in block.data.items()
        if (block.dim, source) in sources
        for tag, rows in rows_by_value(values.ravel()).items()
        if tag or source != "gmsh:physical"
    ]
    sets = Counter(dim for dim, _ in sources)
    groups = {(block.dim, source, tag) for block, _, source, tag in tagged}
    uses = Counter((dim, tag) for dim, _, tag in groups)
    blocks = list(contents.blocks)
    for block, rows, source, tag in tagged:
        names: list[Name] = [f"{source}:{tag}"] if sets[block.dim] > 1 else []
        names += [tag] if uses[block.dim, tag] == 1 else []
        blocks.append(block.subset(rows, *names))
    return replace(contents, blocks=blocks)


def _sets_of_tags(blocks: Sequence[Elements]) -> list[tuple[int, str]]:
    """The dimension and the name of the data that counts as tags."""
    data = defaultdict(list)
    for block in blocks:
        for name, values in block.data.items():
            if name not in _BOOKKEEPING and values.size == len(block.nodes):
                data[block.dim, name].append(values.ravel())
    found = []
    for (dim, name), arrays in data.items():
        values = np.unique(np.concatenate(arrays)).astype(np.float64)
        whole = np.isfinite(values).all() and (values == np.rint(values)).all()
        outranked = name != "gmsh:physical" and (dim, "gmsh:physical") in data
        if whole and len(values) <= _MOST_TAGS and not outranked:
            found.append((dim, name))
    return found
