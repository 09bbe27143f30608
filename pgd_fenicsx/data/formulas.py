"""Functions of x alone, or of z alone, that the user gives as UFL."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data import enclosure
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.topology import affine_domain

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
        """The values at points whose last axis holds the coordinates, if all are finite."""
        values = enclosure.evaluate(self.expression, points)
        if not np.isfinite(values).all():
            where = points[~np.isfinite(values)][0].tolist()
            raise ProblemError(
                f"{self.name} is NaN or infinite at {where}. Keep divisors away from zero, and "
                "roots and logarithms within their domains, as in ufl.sqrt(ufl.max_value(a, 0))."
            )
        return values

    def __reduce__(self) -> tuple[Callable, tuple]:
        """Pickle the operations one by one: UFL's coordinates hold an element, which cannot be."""
        nodes = {node: i for i, node in enumerate(unique_post_traversal(self.expression))}
        steps: list[tuple] = []
        for node in nodes:
            if isinstance(node, classes.SpatialCoordinate):
                steps.append((type(node), len(node)))
            elif isinstance(node, classes.MultiIndex):
                steps.append((type(node), *map(int, node)))
            elif isinstance(node, classes.ConstantValue):
                whole = isinstance(node, classes.IntValue)
                steps.append((classes.ConstantValue, int(node) if whole else float(node)))
            else:
                steps.append((type(node), *(nodes[operand] for operand in node.ufl_operands)))
        return _restored, (steps, self.name)


def _restored(steps: list[tuple], name: str) -> Formula:
    """The Formula that `Formula.__reduce__` took apart."""
    nodes: list[Any] = []
    for kind, *arguments in steps:
        if kind is classes.SpatialCoordinate:
            nodes.append(kind(affine_domain(*arguments)))
        elif kind is classes.MultiIndex:
            nodes.append(kind(tuple(map(classes.FixedIndex, arguments))))
        elif kind is classes.ConstantValue:
            nodes.append(ufl.as_ufl(*arguments))
        else:
            nodes.append(kind(*(nodes[i] for i in arguments)))
    return Formula(nodes[-1], name)


def expanded(expression: Any, index: tuple[int, ...] = ()) -> Any:
    """A scalar, or one entry of a tensor, with its derivatives taken and its indices expanded."""
    scalar = expression[index] if index else expression
    return expand_indices(remove_complex_nodes(expand_derivatives(scalar)))
