"""The benchmark plates as arrays on a rectangular grid, which every solver can read."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Stack:
    """A box of blocks, heated through its top.

    Attributes:
        axes: The blocks' boundaries along x, y and z.
        conductivity: The diagonal of A in each block, (nx, ny, nz, 3).
        flux: The heat that enters the top of each column of blocks, (nx, ny).
        convection: h on both faces, with insulated sides. If it is 0, then u = 0 on the bottom and
            on the sides of largest x and largest y instead.
        edges: Where u is not smooth along each axis, so that meshes are graded towards it.
        probe: The columns on whose top the mean of u is wanted, if any.
    """

    axes: tuple[Array, Array, Array]
    conductivity: Array
    flux: Array
    convection: float
    edges: tuple[Array, Array, Array]
    probe: Array | None = None

    def blocks(self, axis: int, coordinates: Array) -> NDArray[np.intp]:
        """The indices, along one axis, of the blocks that hold these coordinates."""
        return np.searchsorted(self.axes[axis][1:-1], coordinates)


def _cooled_square(thicknesses: list[float], diagonals: list[list[float]]) -> Stack:
    unit, z = np.array([0.0, 1.0]), np.cumsum([0.0, *thicknesses])
    edges = (unit[1:], unit[1:], z[-1:])
    return Stack((unit, unit, z), np.array([[diagonals]]), np.ones((1, 1)), 0.0, edges)


def laminated() -> Stack:
    """A quarter of the article's laminated plate."""
    return _cooled_square([0.025, 0.05, 0.025], [[k] * 3 for k in (0.5, 5.0, 0.5)])


def plies(count: int = 32) -> Stack:
    """The same plate made of plies whose fibres lie along x and y in turn."""
    diagonals = [[0.5, 5.0, 0.5] if i % 2 else [5.0, 0.5, 0.5] for i in range(count)]
    return _cooled_square([0.1 / count] * count, diagonals)


def circuit_board() -> Stack:
    """Four copper layers and three cores under two heaters. The probe is the smaller one, A."""
    x, y = np.array([0, 20, 30, 60, 80, 100]) * 1e-3, np.array([0, 20, 30, 40, 50, 80]) * 1e-3
    z = np.cumsum([0.0, *(0.5e-3 if i % 2 else 35e-6 for i in range(7))])
    diagonals = [[0.8, 0.8, 0.3] if i % 2 else [385.0] * 3 for i in range(7)]
    a, b = np.zeros((2, 5, 5))
    a[1, 1] = b[3, 3] = 1
    conductivity = np.broadcast_to(diagonals, (5, 5, 7, 3))
    return Stack((x, y, z), conductivity, 1e4 * (a + b), 10.0, (x[1:-1], y[1:-1], z[-1:]), a)
