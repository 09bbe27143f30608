"""The hexahedral meshes of the 3D solvers, as nodes along each axis."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from stacks import Array, Stack

Nodes = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Uniform:
    """n × n × cells equal hexahedra."""

    n: int
    cells: int

    def nodes(self, stack: Stack) -> Nodes:
        counts = (self.n, self.n, self.cells)
        x, y, z = (
            np.linspace(axis[0], axis[-1], count + 1)
            for axis, count in zip(stack.axes, counts, strict=True)
        )
        return x, y, z

    def __str__(self) -> str:
        return f"{self.n} × {self.n} × {self.cells}"


@dataclass(frozen=True)
class Graded:
    """The stack's blocks, cut at distances from each edge that grow geometrically.

    Attributes:
        plane: The first distance in the plane. None leaves the blocks whole.
        depth: The same through the thickness.
        growth: The ratio of one distance to the one before.
    """

    plane: float | None = None
    depth: float | None = None
    growth: float = 4.0

    def nodes(self, stack: Stack) -> Nodes:
        firsts = (self.plane, self.plane, self.depth)
        x, y, z = (
            axis if first is None else _graded(axis, edges, first, self.growth)
            for axis, edges, first in zip(stack.axes, stack.edges, firsts, strict=True)
        )
        return x, y, z

    def __str__(self) -> str:
        firsts = {"in plane": self.plane, "in depth": self.depth}
        graded = ", ".join(f"{first:g} {name}" for name, first in firsts.items() if first)
        return f"graded × {self.growth:g} from {graded}" if graded else "one cell a block"


def _graded(axis: Array, edges: Array, first: float, growth: float) -> Array:
    nodes = [axis]
    for low, high in pairwise(axis):
        ends = [(end, sign) for end, sign in ((low, 1), (high, -1)) if end in edges]
        distances = first * growth ** np.arange(40.0)
        # A cut that came closer to the far end, or to its mirror image, would leave a sliver.
        distances = distances[distances < (high - low) / (len(ends) + 0.5)]
        nodes += [end + sign * distances for end, sign in ends]
    return np.unique(np.concatenate(nodes))
