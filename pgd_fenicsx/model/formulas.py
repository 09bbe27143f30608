"""Functions of x alone, or of z alone, that the user gives as UFL."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_pre_traversal

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.model import enclosure
from pgd_fenicsx.model.meshes import Meshes, affine_domain

# Takes cells (n) and points in them (points, n, coordinates) to values (points, n).
Evaluator = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Formula:
    """A scalar UFL expression of the coordinates, without tensors or derivatives."""

    expression: Any
    name: str

    @cached_property
    def degree(self) -> int | None:
        """The polynomial degree; None if it is no polynomial, or a very high one."""
        for node in unique_pre_traversal(self.expression):
            if isinstance(node, classes.Division):
                polynomial = isinstance(node.ufl_operands[1], classes.ScalarValue)
            elif isinstance(node, classes.Power):
                exponent = node.ufl_operands[1]
                polynomial = isinstance(exponent, classes.IntValue) and int(exponent) >= 0
            else:
                polynomial = isinstance(node, (classes.Sum, classes.Product, *enclosure.LEAVES))
            if not polynomial:
                return None
        degree = estimate_total_polynomial_degree(self.expression)
        return degree if degree <= 12 else None

    def derivative(self, axis: int) -> "Formula":
        return replace(self, expression=_plain(self.expression.dx(axis)))

    def on(self, meshes: Meshes) -> Evaluator:
        return lambda cells, points: self.evaluate(points)

    def evaluate(self, points: Array) -> Array:
        values = enclosure.evaluate(self.expression, points)
        if not np.isfinite(values).all():
            where = points[~np.isfinite(values)][0].tolist()
            raise ProblemError(f"{self.name} is NaN or infinite at {where}.")
        return values

    def doubt(self, vertices: Array) -> Array:
        """How far it may stray from its samples on simplices that may hide a feature; else 0."""
        found = enclosure.enclose(self.expression, vertices)
        low, high = found.ends
        with np.errstate(invalid="ignore"):
            width = np.nan_to_num(high - low, nan=1e200, posinf=1e200)
        return np.broadcast_to(np.where(found.rough, width, 0.0), vertices.shape[1:2])


def _plain(expression: Any) -> Any:
    return expand_indices(remove_complex_nodes(expand_derivatives(expression)))


@cache
def _coordinate(dim: int) -> Any:
    return ufl.SpatialCoordinate(affine_domain(dim))


def formulas(function: Callable[[Any], Any], dim: int, scalar: bool, name: str) -> Array:
    """What a callable makes of the vector x or the scalar z, as an array of Formulas and floats."""
    expression = _symbolic(function, _coordinate(dim), scalar, name)
    components = np.empty(expression.ufl_shape, dtype=object)
    for index in np.ndindex(components.shape):
        formula = Formula(_plain(expression[index] if index else expression), name)
        for node in unique_pre_traversal(formula.expression):
            if type(node) not in enclosure.FUNCTIONS and not isinstance(node, enclosure.LEAVES):
                raise ProblemError(
                    f"{name} uses {type(node).__name__}, whose range cannot be bounded. "
                    "Interpolate it into a Function."
                )
        constant = formula.degree == 0
        components[index] = formula.evaluate(np.zeros((1, dim))).item() if constant else formula
    return components


def _symbolic(function: Callable[[Any], Any], x: Any, scalar: bool, name: str) -> Any:
    try:
        result = function(x[0] if scalar else x)
        if isinstance(result, np.ndarray):
            result = result.tolist()
        expression = (
            ufl.as_tensor(result) if isinstance(result, list | tuple) else ufl.as_ufl(result)
        )
    except Exception as error:
        raise ProblemError(
            f"{name} cannot be made a UFL expression ({type(error).__name__}: {error}). Use UFL's "
            f"functions, such as ufl.sin; x has {len(x)} component(s) and z is a scalar."
        ) from error
    constants = {}
    for node in unique_pre_traversal(expression):
        if isinstance(node, dolfinx.fem.Constant):
            value = node.value.tolist()
            constants[node] = ufl.as_tensor(value) if node.ufl_shape else ufl.as_ufl(value)
        elif isinstance(node, classes.FormArgument | classes.GeometricQuantity) and node is not x:
            raise ProblemError(
                f"{name} may depend only on its argument and on constants. Pass a Function as a "
                "value of its own."
            )
        elif isinstance(node, classes.ComplexValue):
            raise ProblemError(f"{name} holds {node}, which is not a real number.")
    return ufl.replace(expression, constants)
