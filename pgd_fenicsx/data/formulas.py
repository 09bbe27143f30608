"""Functions of x alone, or of z alone, that the user gives as UFL."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_pre_traversal

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data import enclosure
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes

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
        return replace(self, expression=expanded(self.expression.dx(axis)))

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


def expanded(expression: Any) -> Any:
    return expand_indices(remove_complex_nodes(expand_derivatives(expression)))
