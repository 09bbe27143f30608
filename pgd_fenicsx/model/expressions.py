"""Reads the callables and UFL expressions that a user gives as values."""

from collections.abc import Callable
from functools import cache
from typing import Any

import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data import enclosure
from pgd_fenicsx.data.formulas import Formula, expanded
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.topology import affine_domain


@cache
def _coordinate(dim: int) -> Any:
    return ufl.SpatialCoordinate(affine_domain(dim))


def formulas(function: Callable[[Any], Any], dim: int, scalar: bool, name: str) -> Array:
    """What a callable makes of the vector x or the scalar z, as an array of Formulas and floats."""
    expression = _symbolic(function, _coordinate(dim), scalar, name)
    components = np.empty(expression.ufl_shape, dtype=object)
    for index in np.ndindex(components.shape):
        formula = Formula(expanded(expression[index] if index else expression), name)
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
