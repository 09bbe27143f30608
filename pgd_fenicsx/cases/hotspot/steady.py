"""Writes temperatures in the formats of HotSpot's steady files."""

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.cases.hotspot.package import Package
from pgd_fenicsx.cases.hotspot.settings import Settings
from pgd_fenicsx.cases.text import at
from pgd_fenicsx.options import whole_number
from pgd_fenicsx.solution.solution import Solution

_MAX_GRID_SIDE = 2048

# Means that are not certified come from this many Gauss points in each direction.
_POINTS = 8


def steady_text(package: Package, solution: Solution) -> str:
    """The text of -steady_file. Only the lines of powered units are certified. Collective."""
    rows: list[tuple[str, float]] = []
    heights = _heights(package)
    for layer, z in zip(package.layers, heights, strict=True):
        names = [layer.prefix + unit.name for unit in layer.units]
        if layer.powered:
            rows += [(name, solution.goals[name].value) for name in names]
        else:
            corners = np.array([_corners(unit.box) for unit in layer.units])
            rows += zip(names, _means(solution, corners, z), strict=True)
    # The sink may be narrower than the spreader, and then ends within it.
    under = max(package.spreader, package.sink)
    overhangs = [
        *_means(solution, _trapezoids(package.die, package.spreader), heights[-2]),
        *_means(solution, _trapezoids(package.die, under), heights[-1]),
        *_means(solution, _trapezoids(under, package.sink), heights[-1]),
    ]
    rows += [(f"inode_{index}", mean) for index, mean in enumerate(overhangs)]
    return "".join(f"{name}\t{kelvin:.2f}\n" for name, kelvin in rows)


def grid_shape(settings: Settings) -> tuple[int, int]:
    """The numbers of rows and of columns of -grid_steady_file."""

    def count(key: str) -> int:
        number = settings.number(key)
        with at(settings.place(key)):
            return whole_number(key, number, 1, _MAX_GRID_SIDE)

    return count("grid_rows"), count("grid_cols")


def grid_text(package: Package, shape: tuple[int, int], solution: Solution) -> str:
    """The text of -grid_steady_file: u_m at the middles of a grid's cells. Collective."""
    (x0, y0, x1, y1), (rows, columns) = package.die, shape
    x, y = np.meshgrid(
        x0 + (x1 - x0) * (np.arange(columns) + 0.5) / columns,
        y1 - (y1 - y0) * (np.arange(rows) + 0.5) / rows,
    )
    text = []
    for number, z in enumerate(_heights(package)):
        values = solution.eval(np.stack([x.ravel(), y.ravel(), np.full(x.size, z)], axis=1))
        text += [f"Layer {number}:\n", *(f"{i}\t{u:.2f}\n" for i, u in enumerate(values))]
    return "".join(text)


def _heights(package: Package) -> Array:
    """The height of each layer's face away from the sink."""
    return np.cumsum([0.0, *(layer.thickness for layer in package.layers[:-1])])


def _corners(box: tuple[float, ...]) -> Array:
    """South-west, south-east, north-west and north-east."""
    x0, y0, x1, y1 = box
    return np.array([[x0, y0], [x1, y0], [x0, y1], [x1, y1]])


def _trapezoids(inner: tuple[float, ...], outer: tuple[float, ...]) -> Array:
    """The corners of what lies between two rectangles to the west, east, north and south."""
    edges = [[0, 2], [1, 3], [2, 3], [0, 1]]
    return np.concatenate([_corners(inner)[edges], _corners(outer)[edges]], axis=1)


def _means(solution: Solution, corners: Array, z: float) -> Array:
    """The mean of u_m on level trapezoids, each given by one parallel edge and then the other."""
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS)
    blend = np.stack([1 - nodes, 1 + nodes], axis=1) / 2
    x = (np.kron(blend, blend) @ corners).reshape(-1, 2)
    values = solution.eval(np.column_stack([x, np.full(len(x), z)])).reshape(-1, _POINTS, _POINTS)
    widths = np.linalg.norm(corners[:, 1::2] - corners[:, 0::2], axis=2) @ blend.T
    return np.average(values @ weights / 2, axis=1, weights=widths * weights)
