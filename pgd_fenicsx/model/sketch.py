"""Checks the shapes of a plate against each other, and meshes them on one rank."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.arrangement import arrange, snapped
from pgd_fenicsx.mesh.simplices import FACETS
from pgd_fenicsx.model import shapes
from pgd_fenicsx.model.values import Geometry

# Shares of the outline's size. Edges nearer than _JOINED are one edge, which covers the rounding
# of single precision. Nearer than _NOISE, they are joined without a warning.
_JOINED, _NOISE = 2e-7, 1e-9


@dataclass(frozen=True)
class Drawing:
    """A whole mesh with its groups, and what the user should be warned of.

    Attributes:
        x: The nodes.
        cells: The nodes of each cell.
        regions: Which regions each cell is in: (cells, regions).
        sides: Which sides each facet of each cell is in: (cells, facets, sides).
        notes: The warnings.
    """

    x: Array
    cells: Array
    regions: Array
    sides: Array
    notes: list[str]


class Sketch:
    """What the shapes of 2D and 3D plates share: their precision, and what can be wrong."""

    def __init__(self, low: Array, high: Array) -> None:
        self._extent = f"The outline reaches from {low.tolist()} to {high.tolist()}."
        size, rounding = np.max(high - low), 16 * EPS * np.abs([low, high]).max()
        if size < 1e4 * rounding:
            raise ProblemError(f"{self._extent} Its size is lost in rounding: move it nearer to 0.")
        self._noise = _NOISE * size + rounding
        self._tolerance = _JOINED * size + 4 * rounding

    def _drawing(
        self,
        x: Array,
        cells: Array,
        regions: dict[str, Array],
        sides: dict[str, Array],
        *,
        beyond: list[str],
        moved: float,
    ) -> Drawing:
        """Check the masks of a mesh. The regions `beyond` stick out, and corners have `moved`."""
        for name, mask in regions.items():
            if not mask.any():
                raise ProblemError(
                    f"The region {name!r} is empty: it lies outside the outline, or is less than "
                    f"{self._tolerance:.1g} wide. {self._extent}"
                )
        for name, mask in sides.items():
            if not mask.any():
                raise ProblemError(
                    f"The side {name!r} holds no part of the outline's boundary. {self._extent}"
                )
        notes = []
        if beyond:
            listed = ", ".join(map(repr, beyond))
            notes.append(f"The outline cuts off a part of the region(s) {listed}. {self._extent}")
        if moved > 2 * self._noise:
            notes.append(
                f"Edges of the drawing that are {moved:.2g} apart were taken for one. If the gap "
                f"is meant, widen it to over {self._tolerance:.2g}; if not, close it."
            )
        in_regions = np.array(list(regions.values()), bool).reshape(len(regions), len(cells))
        on_sides = np.array(list(sides.values()), bool).reshape(len(sides), *cells.shape)
        return Drawing(x, cells, in_regions.T, np.moveaxis(on_sides, 0, -1), notes)


class Intervals(Sketch):
    """The shapes of a 2D plate."""

    def __init__(
        self, outline: Geometry, regions: dict[str, Geometry], sides: dict[str, Geometry]
    ) -> None:
        self._outline = shapes.interval(outline, "The outline")
        self._regions = {n: shapes.interval(s, f"The region {n!r}") for n, s in regions.items()}
        self._sides = {
            name: shapes.interval(shape, f"The side {name!r}", may_be_a_point=True)
            for name, shape in sides.items()
        }
        super().__init__(*self._outline)

    def coordinates(self) -> Array:
        return np.array([self._outline, *self._regions.values(), *self._sides.values()])

    def draw(self) -> Drawing:
        given = np.array([self._outline, *self._regions.values()])
        ends = snapped(given.ravel(), self._tolerance).reshape(given.shape)
        x = np.unique(np.clip(ends, *ends[0]))
        cells = np.arange(len(x) - 1)[:, None] + np.arange(2)
        spans = dict(zip(self._regions, ends[1:], strict=True))
        is_end, slack = np.isin(x[cells], ends[0]), self._tolerance
        return self._drawing(
            x[:, None],
            cells,
            regions={name: (x[:-1] >= a) & (x[1:] <= b) for name, (a, b) in spans.items()},
            sides={
                name: is_end & (x[cells] >= a - slack) & (x[cells] <= b + slack)
                for name, (a, b) in self._sides.items()
            },
            beyond=[name for name, (a, b) in spans.items() if a < x[0] or b > x[-1]],
            moved=np.abs(ends - given).max(),
        )


class Polygons(Sketch):
    """The shapes of a 3D plate, each as a list of shapely geometries."""

    def __init__(
        self, outline: Geometry, regions: dict[str, Geometry], sides: dict[str, Geometry]
    ) -> None:
        self._outline = shapes.polygons(outline, "The outline")
        self._regions = {n: shapes.polygons(s, f"The region {n!r}") for n, s in regions.items()}
        self._sides = {n: shapes.side_parts(s, f"The side {n!r}") for n, s in sides.items()}
        super().__init__(*shapely.total_bounds(self._outline).reshape(2, 2))

    def coordinates(self) -> Array:
        groups = [self._outline, *self._regions.values(), *self._sides.values()]
        return shapely.get_coordinates([part for parts in groups for part in parts])

    def draw(self) -> Drawing:
        # A shape that is widened by this holds all that has been joined to it.
        slack = 2 * self._tolerance
        plate = shapely.union_all(self._outline)
        marks = [self._ends(name, plate) for name in self._sides]
        mesh = arrange(
            self._outline,
            self._regions.values(),
            np.vstack([np.zeros((0, 2)), *marks]),
            noise=self._noise,
            tolerance=self._tolerance,
        )
        facets = np.sort(mesh.cells[:, FACETS[2]], axis=2)
        _, which, counts = np.unique(
            facets.reshape(-1, 2), axis=0, return_inverse=True, return_counts=True
        )
        outer = counts[which].reshape(mesh.cells.shape) == 1
        edges, sides = shapely.linestrings(mesh.x[facets[outer]]), {}
        for name, parts in self._sides.items():
            sides[name] = np.zeros_like(outer)
            sides[name][outer] = shapely.covers(_widened(parts, slack), edges)
        filled = _widened(
            shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(plate))), slack
        )
        return self._drawing(
            mesh.x,
            mesh.cells,
            dict(zip(self._regions, mesh.regions, strict=True)),
            sides,
            beyond=[name for name, p in self._regions.items() if not filled.covers(p).all()],
            moved=mesh.moved,
        )

    def _ends(self, name: str, plate: Any) -> Array:
        """The points of the plate's boundary where a side may begin or end."""
        parts, rim = self._sides[name], plate.boundary
        corners = shapely.get_coordinates(parts)
        corners = corners[shapely.dwithin(rim, shapely.points(corners), self._tolerance)]
        if isinstance(parts[0], shapely.Polygon):
            crossings = shapely.intersection(shapely.boundary(parts), rim)
            return np.vstack([corners, shapely.get_coordinates(crossings)])
        inside = shapely.intersection(parts, plate.buffer(-2 * self._tolerance))
        if not shapely.is_empty(inside).all():
            raise ProblemError(
                f"The side {name!r} runs through the plate, from "
                f"{shapely.get_coordinates(inside)[0].tolist()}. Lead it along the outline, or "
                "give a box that holds its edges. Side(layer=...) has the walls of a footprint."
            )
        return corners


def sketch(
    outline: Geometry, regions: dict[str, Geometry], sides: dict[str, Geometry]
) -> Intervals | Polygons:
    """The checked shapes of a plate, whose outline decides whether it is 2D or 3D."""
    kind = Intervals if shapes.is_interval(outline, "The outline") else Polygons
    return kind(outline, regions, sides)


def _widened(parts: Any, distance: float) -> Any:
    return shapely.union_all(shapely.buffer(parts, distance, quad_segs=2))
