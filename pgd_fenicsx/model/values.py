"""Values that vary in space, loads given as a total, and boundary conditions."""

import numbers
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from ufl.classes import Expr

from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.units import require_plain

# A number, a callable, a dolfinx Function, a UFL expression, a Separated, or a list of those.
Value = Any

# (x0, y0, x1, y1), a list of points or a shapely geometry; for a 2D plate, (x0, x1).
Geometry = Any


@dataclass(frozen=True, eq=False)
class FactorPair:
    """The two factors that a Separated was made from."""

    in_plane: Value
    thickness: Callable[[Any], Any] | None

    def __repr__(self) -> str:
        return f"Separated({self.in_plane!r}, {self.thickness!r})"


@dataclass(frozen=True, eq=False)
class Operation:
    """Arithmetic on two values, which is carried out when a problem reads them."""

    function: Callable[[Any, Any], Any]
    left: Value
    right: Value

    def __repr__(self) -> str:
        return f"{self.function.__name__}({self.left!r}, {self.right!r})"


class Separated:
    """The value in_plane(x) · thickness(z).

    Such values combine by `+`, `-`, `*`, `/` and `**`, with each other and with any other value.

    Args:
        in_plane: A callable of the vector x in the plane, a Function or a UFL expression; 1 if
            None.
        thickness: A callable of the scalar z, with a scalar result; 1 if None.
    """

    # This makes numpy leave `array * separated` to __rmul__.
    __array_ufunc__ = None

    def __init__(
        self, in_plane: Value = None, thickness: Callable[[Any], Any] | None = None
    ) -> None:
        if in_plane is not None and not _is_value(in_plane):
            raise ProblemError(
                "Separated's in_plane must be a callable, such as lambda x: 1 + x[0], a Function "
                f"or a UFL expression, not {in_plane!r}."
            )
        if thickness is not None and (isinstance(thickness, Expr) or not callable(thickness)):
            raise ProblemError(
                "Separated's thickness must be a callable, such as lambda z: 1 + z, or "
                f"lambda z: np.interp(z, heights, values) for a table, not {thickness!r}."
            )
        self._terms: tuple[Value, ...] = (FactorPair(in_plane, thickness),)

    def __add__(self, other: Value) -> "Separated":
        if not _is_value(other):
            return NotImplemented
        return _sum([*self._terms, *(other._terms if isinstance(other, Separated) else [other])])

    __radd__ = __add__

    def __neg__(self) -> "Separated":
        return self * -1.0

    def __pos__(self) -> "Separated":
        return self

    def __sub__(self, other: Value) -> "Separated":
        return self + _operate(operator.mul, other, -1.0) if _is_value(other) else NotImplemented

    def __rsub__(self, other: Value) -> "Separated":
        return (-self).__add__(other)

    def __mul__(self, other: Value) -> "Separated":
        return _operate(operator.mul, self, other)

    def __rmul__(self, other: Value) -> "Separated":
        if isinstance(other, numbers.Real):
            return self * other
        return _operate(operator.mul, other, self)

    def __truediv__(self, other: Value) -> "Separated":
        return _operate(operator.truediv, self, other)

    def __rtruediv__(self, other: Value) -> "Separated":
        return _operate(operator.truediv, other, self)

    def __pow__(self, other: Value) -> "Separated":
        return _operate(operator.pow, self, other)

    def __rpow__(self, other: Value) -> "Separated":
        return _operate(operator.pow, other, self)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))


def _is_value(value: object) -> bool:
    require_plain("A term or a factor of a Separated", value)
    kinds = (numbers.Real, Separated, list, tuple, np.ndarray)
    return callable(value) or isinstance(value, kinds)


def _sum(terms: Iterable[Value]) -> Separated:
    result = Separated()
    result._terms = tuple(terms)
    return result


def _operate(function: Callable, left: Value, right: Value) -> Separated:
    """function(left, right). A sum that is only scaled stays a sum."""
    if not (_is_value(left) and _is_value(right)):
        return NotImplemented
    scaled = function is not operator.pow and isinstance(right, numbers.Real)
    terms = left._terms if scaled and isinstance(left, Separated) else [left]
    return _sum(Operation(function, term, right) for term in terms)


@dataclass(frozen=True)
class Total:
    """A source or a flux given by its integral, such as a power in watts.

    The amount is spread evenly over the part where its entry holds: what later entries of the
    same dict override gets none of it.
    """

    amount: float


@dataclass(frozen=True)
class Dirichlet:
    """The condition u = value."""

    value: Value = 0.0


@dataclass(frozen=True)
class Neumann:
    """The condition q·n = flux, which is positive where it flows in."""

    flux: Value


@dataclass(frozen=True)
class Robin:
    """The condition q·n = flux + h (ambient − u)."""

    h: Value
    ambient: Value = 0.0
    flux: Value = 0.0
