"""Reads and checks the shapes that a user draws a plate with."""

from typing import Any

import numpy as np
import shapely

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.model.expressions import plain_numbers
from pgd_fenicsx.model.values import Geometry


def is_interval(shape: Geometry, name: str) -> bool:
    """Whether a shape is a pair of numbers, as those of a 2D plate are."""
    numbers = plain_numbers(shape, name)
    return numbers is not None and numbers.shape == (2,)


def interval(shape: Geometry, name: str, *, may_be_a_point: bool = False) -> Array:
    """The two ends of a shape of a 2D plate."""
    ends = plain_numbers(shape, name)
    if may_be_a_point and ends is not None and not ends.shape:
        return np.array([ends, ends])
    if ends is None or ends.shape != (2,):
        wanted = "a locator, x or (x0, x1)" if may_be_a_point else "(x0, x1)"
        raise ProblemError(f"{name} must be {wanted}, as the plate is 2D, not {shape!r}.")
    if ends[1] < ends[0] or (ends[1] == ends[0] and not may_be_a_point):
        raise ProblemError(f"{name} is empty: (x0, x1) needs x0 < x1, not {shape!r}.")
    return ends


def polygons(shape: Geometry, name: str) -> list[Any]:
    """The valid shapely polygons whose union is a shape."""
    if not isinstance(shape, shapely.Geometry):
        numbers = plain_numbers(shape, name)
        if numbers is not None and numbers.shape == (4,):
            if (numbers[2:] <= numbers[:2]).any():
                raise ProblemError(
                    f"{name} is empty: (x0, y0, x1, y1) needs x0 < x1 and y0 < y1, not {shape!r}. "
                    "The last two are the upper right corner, and not the width and the height."
                )
            shape = shapely.box(*numbers)
        elif numbers is not None and numbers.shape[1:] == (2,) and len(numbers) >= 3:
            shape = shapely.Polygon(numbers)
        else:
            raise ProblemError(
                f"{name} must be (x0, y0, x1, y1), a list of three or more points (x, y), or a "
                f"shapely polygon, not {shape!r}."
            )
    parts = _parts(shape, name)
    for part in parts:
        if not isinstance(part, shapely.Polygon):
            raise ProblemError(
                f"{name} is or holds a {part.geom_type}, which has no area. Give a polygon, or "
                "widen it with its method `buffer`."
            )
        if part.convex_hull.area == 0:
            raise ProblemError(f"{name} is empty: its points lie on one line.")
        if not part.is_valid:
            reason = shapely.is_valid_reason(part)
            fault = "crosses itself" if "intersection" in reason else "is no valid polygon"
            raise ProblemError(
                f"{name} {fault} ({reason}). List its corners in their order round it, and keep "
                "its holes inside it and apart."
            )
    return parts


def side_parts(shape: Geometry, name: str) -> list[Any]:
    """The shapely lines that a side runs along, or the polygons that hold it."""
    if isinstance(shape, shapely.Geometry):
        parts = _parts(shape, name)
        is_line = all(isinstance(part, shapely.LineString) for part in parts)
        return parts if is_line else polygons(shape, name)
    numbers = plain_numbers(shape, name)
    if numbers is not None and numbers.shape == (4,):
        if (numbers[2:] != numbers[:2]).all():
            return polygons(shape, name)
        numbers = numbers.reshape(2, 2)
    if numbers is None or numbers.shape[1:] != (2,) or len(numbers) < 2:
        raise ProblemError(
            f"{name} must be a locator, a line through two or more points (x, y), a box "
            f"(x0, y0, x1, y1), or a shapely line or polygon, not {shape!r}."
        )
    return [shapely.LineString(numbers)]


def _parts(geometry: Any, name: str) -> list[Any]:
    if geometry.is_empty:
        raise ProblemError(f"{name} is empty.")
    if hasattr(geometry, "geoms"):
        return [p for part in geometry.geoms if not part.is_empty for p in _parts(part, name)]
    if not np.isfinite(shapely.get_coordinates(geometry)).all():
        raise ProblemError(f"{name} has coordinates that are NaN or infinite.")
    return [shapely.force_2d(geometry)]
