"""Values that vary in space, and boundary conditions."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pgd_fenicsx.errors import ProblemError

# A number, an array, a dolfinx Function on the plate's mesh, or a Separated.
Value = Any

_Factor = Callable[[Any], Any] | None


class Separated:
    """in_plane(x) · thickness(z). Such values add, to each other and to numbers, with `+`.

    Args:
        in_plane: Takes the UFL vector x to a UFL expression; 1 if None.
        thickness: Takes the UFL scalar z to a scalar UFL expression; 1 if None.
    """

    def __init__(self, in_plane: _Factor = None, thickness: _Factor = None) -> None:
        for name, factor in (("in_plane", in_plane), ("thickness", thickness)):
            if factor is not None and not callable(factor):
                raise ProblemError(
                    f"Separated's {name} must be a callable, such as lambda x: 1 + x[0], "
                    f"not {factor!r}."
                )
        self._products: tuple[tuple[_Factor, _Factor], ...] = ((in_plane, thickness),)

    def __add__(self, other: "Separated | float") -> "Separated":
        if isinstance(other, numbers.Real):
            number = float(other)
            other = Separated(lambda x: number)
        if not isinstance(other, Separated):
            return NotImplemented
        both = Separated()
        both._products = self._products + other._products
        return both

    __radd__ = __add__

    def __repr__(self) -> str:
        return " + ".join(f"Separated({x!r}, {z!r})" for x, z in self._products)


@dataclass(frozen=True)
class Dirichlet:
    """u = value."""

    value: Value = 0.0


@dataclass(frozen=True)
class Neumann:
    """q·n = flux, which is positive where it flows in."""

    flux: Value


@dataclass(frozen=True)
class Robin:
    """q·n = flux + h (ambient − u)."""

    h: Value
    ambient: Value = 0.0
    flux: Value = 0.0
