"""Splits a scalar UFL expression of x, z and Functions into a sum of products of simple factors."""

from dataclasses import dataclass
from math import isfinite
from typing import Any

import dolfinx
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from pgd_fenicsx.data.snapshots import cellwise_degree
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.model.expressions import Coordinates

_MOST_TERMS = 2000

ONE = ufl.as_ufl(1)


@dataclass(frozen=True)
class Monomial:
    """A product of a formula in x, a formula in z, and cellwise polynomials of Functions."""

    plane: Any = ONE
    height: Any = ONE
    functions: tuple[Any, ...] = ()

    def __mul__(self, other: "Monomial") -> "Monomial":
        return Monomial(
            self.plane * other.plane, self.height * other.height, self.functions + other.functions
        )


# A sum of monomials, with the coefficient of each.
Terms = dict[Monomial, float]


def separate(expression: Any, symbols: Coordinates, name: str) -> Terms:
    """The terms of an expression whose indices and derivatives are expanded."""
    terms = _Separation(expression, symbols, name).terms(expression)
    if not all(map(isfinite, terms.values())):
        raise ProblemError(f"{name} is NaN or infinite.")
    return terms


class _Separation:
    def __init__(self, expression: Any, symbols: Coordinates, name: str) -> None:
        self._symbols, self._name = symbols, name
        # What each node depends on: coordinates, and for a Function the domain of its mesh.
        self._variables: dict[Any, frozenset] = {}
        for node in unique_post_traversal(expression):
            found = [self._variables[operand] for operand in node.ufl_operands]
            if isinstance(node, classes.SpatialCoordinate):
                found.append(frozenset([node]))
            elif isinstance(node, dolfinx.fem.Function):
                found.append(frozenset([node.function_space.mesh.ufl_domain()]))
            self._variables[node] = frozenset().union(*found)
        if symbols.spare in self._variables[expression]:
            raise ProblemError(
                f"{name} uses a coordinate that is constant on the plate's mesh, and is not the "
                "height. For the height use Separated(thickness=lambda z: ...)."
            )

    def terms(self, node: Any) -> Terms:
        variables, operands = self._variables[node], node.ufl_operands
        if not variables:
            return self._sum({Monomial(): self._number(node)})
        if isinstance(node, classes.Product) and any(map(self._is_positive, operands)):
            # So that multiples of one factor share it.
            return self._product(*map(self.terms, operands))
        if isinstance(node, classes.Division) and self._is_positive(operands[1]):
            return self._product(self.terms(operands[0]), {Monomial(): 1 / float(operands[1])})
        if (whole := self._whole(node, variables)) is not None:
            return {whole: 1.0}
        if isinstance(node, classes.Sum):
            return self._sum(*map(self.terms, operands))
        if isinstance(node, classes.Product):
            return self._product(*map(self.terms, operands))
        if isinstance(node, classes.Division):
            return self._product(self.terms(operands[0]), self._power(operands[1], -1, node))
        if isinstance(node, classes.Power) and not self._variables[operands[1]]:
            return self._power(operands[0], self._number(operands[1]), node)
        if isinstance(node, classes.Conditional):
            condition, first, second = operands
            return self._sum(
                self._product(self._indicator(condition, holds=True), self.terms(first)),
                self._product(self._indicator(condition, holds=False), self.terms(second)),
            )
        if isinstance(node, classes.Exp):
            return self._exponential(node)
        raise self._refusal(node)

    def _whole(self, node: Any, variables: frozenset) -> Monomial | None:
        """An expression as one factor, if it is one."""
        if variables == {self._symbols.plane}:
            return Monomial(plane=node)
        if variables == {self._symbols.height}:
            return Monomial(height=node)
        if len(variables) == 1 and cellwise_degree(node) is not None:
            return Monomial(functions=(node,))
        return None

    def _number(self, node: Any) -> float:
        try:
            return float(node)
        except (TypeError, ValueError, ArithmeticError) as error:
            raise ProblemError(f"{self._name} holds {node}, which is no real number.") from error

    def _is_positive(self, node: Any) -> bool:
        return isinstance(node, classes.RealValue) and float(node) > 0

    def _sum(self, *parts: Terms) -> Terms:
        result: Terms = {}
        for part in parts:
            for monomial, coefficient in part.items():
                result[monomial] = result.get(monomial, 0.0) + coefficient
        return {monomial: coefficient for monomial, coefficient in result.items() if coefficient}

    def _product(self, first: Terms, second: Terms) -> Terms:
        if len(first) * len(second) > _MOST_TERMS:
            raise ProblemError(
                f"{self._name} has over {_MOST_TERMS} terms when it is multiplied out. Write it as "
                "a shorter sum of Separated values."
            )
        return self._sum(*({m * n: a * b} for m, a in first.items() for n, b in second.items()))

    def _power(self, base: Any, exponent: float, node: Any) -> Terms:
        terms = self.terms(base)
        if not float(exponent).is_integer() or abs(exponent) > 32:
            raise self._refusal(node)
        if exponent < 0:
            terms = self._inverse(terms, node)
        result = {Monomial(): 1.0}
        for _ in range(abs(int(exponent))):
            result = self._product(result, terms)
        return result

    def _inverse(self, terms: Terms, node: Any) -> Terms:
        if len(terms) != 1:
            raise self._refusal(node)
        ((monomial, coefficient),) = terms.items()
        functions = tuple(1 / function for function in monomial.functions)
        if any(cellwise_degree(function) is None for function in functions):
            raise self._refusal(node)
        plane, height = (ONE if f == ONE else 1 / f for f in (monomial.plane, monomial.height))
        return {Monomial(plane, height, functions): 1 / coefficient}

    def _indicator(self, condition: Any, *, holds: bool) -> Terms:
        """The function that is 1 where a condition holds, or fails, and 0 elsewhere."""
        node = ufl.conditional(condition, float(holds), float(not holds))
        variables, operands = self._variables[condition], condition.ufl_operands
        if not variables:
            return self._sum({Monomial(): self._number(node)})
        if (whole := self._whole(node, variables)) is not None:
            return {whole: 1.0}
        if isinstance(condition, classes.NotCondition):
            return self._indicator(operands[0], holds=not holds)
        if not isinstance(condition, classes.AndCondition | classes.OrCondition):
            raise self._refusal(condition)
        first, second = (self._indicator(operand, holds=holds) for operand in operands)
        if isinstance(condition, classes.AndCondition) == holds:
            return self._product(first, second)
        return self._sum(
            first, self._product(self._indicator(operands[0], holds=not holds), second)
        )

    def _exponential(self, node: Any) -> Terms:
        """exp(f(x) + g(z)) = exp f(x) · exp g(z)."""
        plane, height = ufl.zero(), ufl.zero()
        for monomial, coefficient in self.terms(node.ufl_operands[0]).items():
            if monomial.functions or ONE not in (monomial.plane, monomial.height):
                raise self._refusal(node)
            if monomial.height == ONE:
                plane += coefficient * monomial.plane
            else:
                height += coefficient * monomial.height
        plane, height = (ufl.as_ufl(ufl.exp(part)) for part in (plane, height))
        return {Monomial(plane, height): 1.0}

    def _refusal(self, node: Any) -> ProblemError:
        operation = type(node).__name__
        if self._symbols.height in self._variables[node]:
            return ProblemError(
                f"{self._name} mixes the height with the place in the plane (in {operation}), so "
                "it is no sum of products f(x) g(z). Write it as such a sum, or approximate it by "
                "one, or give a value of x alone for each of several layers."
            )
        return ProblemError(
            f"{self._name} applies {operation} to a Function, and the result is no polynomial in "
            "each cell. Interpolate the result into a Lagrange or DG Function on the plate's mesh."
        )
