"""Writes any value that a user gives as one UFL expression of x, z and dolfinx Functions."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_unique_domain

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.formulas import expanded
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.model.tracing import pairwise_sum, trace
from pgd_fenicsx.model.values import FactorPair, Operation, Separated, Total, Value
from pgd_fenicsx.units import require_plain

_KEPT = (dolfinx.fem.Function, classes.ConstantValue, classes.MultiIndex)


@dataclass(frozen=True)
class Coordinates:
    """The UFL vectors that stand for a place in a plate.

    Attributes:
        plane: x, in the plane.
        height: z, as a vector of length 1.
        point: Both together, with z last.
        spare: The coordinates that a mesh of ω may have beyond its plane. They are not the height.
    """

    plane: Any
    height: Any
    point: Any
    spare: Any


@cache
def coordinates(dim: int) -> Coordinates:
    """The symbols for a plate of dimension 2 or 3."""

    def symbol(size: int) -> Any:
        cell = ("interval", "triangle", "tetrahedron")[size - 1]
        element = basix.ufl.element("Lagrange", cell, 1, shape=(size,))
        return ufl.SpatialCoordinate(ufl.Mesh(element))

    return Coordinates(plane=symbol(dim - 1), height=symbol(1), point=symbol(dim), spare=symbol(1))


def plain_numbers(value: Value, name: str) -> Array | None:
    """A value as an array of finite floats, or None if it is not made of real numbers alone."""
    if isinstance(value, dolfinx.fem.Constant):
        value = value.value
    require_plain(name, value)
    if _is_symbolic(value):
        return None
    if isinstance(value, Fraction):
        value = float(value)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind not in "iuf":
        return None
    if not np.isfinite(array).all():
        raise ProblemError(f"{name} is NaN or infinite.")
    return array.astype(float)


def _is_symbolic(value: Value) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_symbolic, value))
    return callable(value) or isinstance(value, Separated)


class Translator:
    """Translates the values of one entry, which errors call `name`. It does not communicate."""

    def __init__(self, meshes: Meshes, name: str) -> None:
        self._meshes, self._name = meshes, name
        self._symbols = coordinates(meshes.dim)

    def expression(self, value: Value) -> Any:
        """A value in terms of the symbols `plane` and `height`, Functions and numbers."""
        try:
            return self._translate(value)
        except ProblemError:
            raise
        except (ValueError, ArithmeticError) as error:
            raise ProblemError(
                f"{self._name} cannot be computed ({type(error).__name__}: {error}). Check that "
                "the shapes of its terms and entries agree, and that nothing is divided by zero."
            ) from error

    def _translate(self, value: Value) -> Any:
        numbers = plain_numbers(value, self._name)
        if numbers is not None:
            return _as_ufl(numbers.tolist())
        if isinstance(value, Separated):
            return pairwise_sum([self._translate(term) for term in value._terms])
        if isinstance(value, FactorPair):
            return self._product(value)
        if isinstance(value, Operation):
            return value.function(self._translate(value.left), self._translate(value.right))
        if isinstance(value, classes.Expr):
            return self._in_symbols(value)
        if isinstance(value, np.ndarray) and value.dtype == object:
            return self._translate(value.tolist())
        if isinstance(value, list | tuple):
            return ufl.as_tensor([self._translate(item) for item in value])
        if callable(value) and not isinstance(value, type | classes.BaseForm):
            return self._of_point(value)
        if isinstance(value, Total):
            raise ProblemError(
                f"{self._name} cannot be or hold a Total, which can only be a whole source or "
                "flux. Give the value that holds at each point."
            )
        hint = " Give its UFL expression." if isinstance(value, dolfinx.fem.Expression) else ""
        raise ProblemError(
            f"{self._name} must be a real number, a callable, a dolfinx Function, a UFL "
            f"expression, a Separated or a list of those, not {value!r}.{hint}"
        )

    def _product(self, pair: FactorPair) -> Any:
        x, z = self._symbols.plane, self._symbols.height[0]
        if callable(pair.in_plane) and not isinstance(pair.in_plane, classes.Expr):
            argument = f"x, of length {len(x)}; the height belongs in the thickness factor"
            result = self._call(pair.in_plane, x, argument)
        else:
            result = self._translate(1 if pair.in_plane is None else pair.in_plane)
        if pair.thickness is None:
            return result
        profile = self._call(pair.thickness, z, "the scalar z")
        if profile.ufl_shape:
            raise ProblemError(
                f"The thickness factor of {self._name} has shape {profile.ufl_shape}, but must be "
                "a scalar."
            )
        return result * profile

    def _of_point(self, function: Callable[[Any], Any]) -> Any:
        """A plain callable takes the whole point. It must not read as a callable of x as well."""
        symbols, last = self._symbols, self._meshes.dim - 1
        argument = f"the point x, of length {last + 1}, whose last component is the height"
        result = self._call(function, symbols.point, argument)
        if not _depends_on(result, symbols.height):
            return result
        try:
            self._call(function, symbols.plane, argument)
        except ProblemError:
            return result
        raise ProblemError(
            f"{self._name} uses its argument as a whole or from its end, so it is not clear "
            f"whether the height is meant. Write x[{last}] for the height, or give "
            "Separated(lambda x: ...) for the plane and Separated(thickness=lambda z: ...) for a "
            "profile."
        )

    def _call(self, function: Callable[[Any], Any], argument: Any, described: str) -> Any:
        """Call a function on a UFL symbol or, if it is written for numpy, on arrays of them."""
        name = f"The result of the callable in {self._name[0].lower()}{self._name[1:]}"
        failures = {}
        for library in ("UFL", "numpy"):
            try:
                result = function(argument) if library == "UFL" else trace(function, argument, name)
                require_plain(name, result)
                expression = _as_ufl(result)
            except (ProblemError, RecursionError):
                raise
            except Exception as error:
                failures[f"as {library}, {type(error).__name__}: {error}"] = error
            else:
                return self._in_symbols(expression)
        raise ProblemError(
            f"{self._name} cannot be read as a formula ({'; '.join(failures)}). Its one argument "
            f"is {described}. Write it with UFL's functions alone, such as ufl.sin and "
            "ufl.conditional, or with numpy's alone, such as np.sin and np.where; not with `math`, "
            "`if` or units. Or interpolate it into a Function on the plate's mesh."
        ) from next(iter(failures.values()))

    def _in_symbols(self, expression: Any) -> Any:
        """Put numbers in the place of Constants, and our symbols in the place of coordinates."""
        if isinstance(expression, classes.Condition):
            expression = ufl.conditional(expression, 1.0, 0.0)
        if expression.ufl_free_indices:
            raise ProblemError(f"{self._name} has free indices. Close them with ufl.as_tensor.")
        expression, mapping = strip_variables(expand_derivatives(expression)), {}
        for node in traverse_unique_terminals(expression):
            if isinstance(node, dolfinx.fem.Constant):
                mapping[node] = self._translate(node.value)
            elif isinstance(node, classes.SpatialCoordinate):
                mapping[node] = self._coordinate(node)
            elif isinstance(node, classes.ComplexValue):
                raise ProblemError(f"{self._name} holds {node}, which is not a real number.")
            elif not isinstance(node, _KEPT):
                raise ProblemError(
                    f"{self._name} uses UFL's {type(node).__name__}, but may depend only on the "
                    "coordinates, and on dolfinx Constants and Functions. Interpolate it into a "
                    "Function, or give the value part by part."
                )
        return ufl.replace(expression, mapping)

    def _coordinate(self, x: Any) -> Any:
        symbols, dim = self._symbols, self._meshes.dim
        if x in (symbols.plane, symbols.height):
            return x
        domain, in_plane = extract_unique_domain(x), [symbols.plane[i] for i in range(dim - 1)]
        if carrier := self._meshes.carrier_of(domain):
            along = dict(zip(carrier.axes, in_plane, strict=True))
            return ufl.as_vector([along.get(axis, symbols.spare[0]) for axis in range(len(x))])
        if len(x) == dim and len(basix.topology(domain.ufl_coordinate_element().cell_type)) > dim:
            return ufl.as_vector([*in_plane, symbols.height[0]])
        raise ProblemError(
            f"{self._name} uses the coordinates of another mesh. Use those of the plate's mesh, "
            f"or a callable of the point x, in which x[{dim - 1}] is the height."
        )


def _depends_on(expression: Any, symbol: Any) -> bool:
    """Whether the value of an expression depends on a symbol.

    The UFL of dolfinx 0.9 keeps a whole vector under an index, until the indices are expanded.
    """
    return symbol in set(traverse_unique_terminals(expression)) and any(
        symbol in set(traverse_unique_terminals(expanded(expression, index)))
        for index in np.ndindex(expression.ufl_shape)
    )


def _as_ufl(result: Any) -> Any:
    if isinstance(result, np.ndarray):
        result = result.tolist()
    if isinstance(result, list | tuple):
        return ufl.as_tensor([_as_ufl(item) for item in result])
    return ufl.as_ufl(result)
