"""The values of a scalar UFL expression at points, and proven enclosures of it on simplices."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from ufl import classes as op
from ufl.corealg.traversal import unique_post_traversal

from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.data.balls import Ball, affine, between, constant, either, power, where
from pgd_fenicsx.data.elementary import ANALYTIC

_COMPARISONS: dict[type, Callable] = {
    op.LT: np.less,
    op.LE: np.less_equal,
    op.GT: np.greater,
    op.GE: np.greater_equal,
    op.EQ: np.equal,
    op.NE: np.not_equal,
}


def _compare(comparison: Callable, a: Array, b: Array) -> Array:
    return np.where(np.isnan(a) | np.isnan(b), np.nan, comparison(a, b))


# A condition is 0 or 1. One that compares a NaN is NaN, and so is all that depends on it.
FUNCTIONS: dict[type, Callable] = {
    **{kind: function.value for kind, function in ANALYTIC.items()},
    **{kind: partial(_compare, comparison) for kind, comparison in _COMPARISONS.items()},
    op.Sum: np.add,
    op.Product: np.multiply,
    op.Division: np.divide,
    op.Power: np.power,
    op.Sqrt: np.sqrt,
    op.Abs: np.abs,
    op.Atan2: np.arctan2,
    op.MinValue: np.minimum,
    op.MaxValue: np.maximum,
    op.AndCondition: lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    op.OrCondition: lambda a, b: np.where((a == 1) | (b == 1), 1.0, a + b),
    op.NotCondition: lambda a: 1.0 - a,
    op.Conditional: lambda test, a, b: np.where(test == 1, a, np.where(test == 0, b, np.nan)),
}
LEAVES = (op.RealValue, op.Zero, op.Indexed, op.SpatialCoordinate, op.MultiIndex)
_LOGICAL = {op.Sum: op.OrCondition, op.Product: op.AndCondition}

# Level lines count as straight where a function's linear part is this many times its rest.
_STRAIGHT = 20.0


def _walk(expression: Any, coordinate: Callable, number: Callable, apply: Callable) -> Any:
    """Fold an expression whose indices are expanded. Conditions add as in numpy, by `or`."""
    results: dict[Any, Any] = {}
    conditions: set[Any] = set()
    with np.errstate(all="ignore"):
        for node in unique_post_traversal(expression):
            if isinstance(node, op.Indexed):
                results[node] = coordinate(int(node.ufl_operands[1][0]))
            elif isinstance(node, op.ConstantValue):
                results[node] = number(float(node))
            elif type(node) in FUNCTIONS:
                logical = conditions.issuperset(node.ufl_operands) and type(node) in _LOGICAL
                if logical or isinstance(node, op.Condition):
                    conditions.add(node)
                kind = _LOGICAL[type(node)] if logical else type(node)
                results[node] = apply(kind, *(results[a] for a in node.ufl_operands))
    return results[expression]


def evaluate(expression: Any, points: Array) -> Array:
    """The values at points whose last axis holds the coordinates."""
    values = _walk(
        expression, lambda i: points[..., i], np.float64, lambda kind, *a: FUNCTIONS[kind](*a)
    )
    return np.broadcast_to(values, points.shape[:-1])


@dataclass(frozen=True)
class Enclosure:
    """A function on simplices, and where to divide them.

    Attributes:
        ball: What is proven of it, wherever it has a value.
        cut: The (vertices, simplices) values of an affine function that vanishes along a kink or a
            jump, or just beside it; zeros if none is known. No bound depends on it.
    """

    ball: Ball
    cut: Array


def better_cut(first: Array, second: Array) -> Array:
    """On each simplex, the cut nearer its middle, so that many kinks take few rounds."""

    def balance(cut: Array) -> Array:
        low, high = cut.min(axis=0), cut.max(axis=0)
        return np.minimum(-low, high) / np.where(high > low, high - low, 1.0)

    return np.where(balance(second) > balance(first), second, first)


def enclose(expression: Any, vertices: Array, extent: Array) -> Enclosure:
    """Enclose an expression on simplices with (vertices, simplices, coordinates).

    The coordinates are known to the rounding of numbers as large as `extent`, which has the shape
    (simplices, coordinates).
    """
    arithmetic = _Arithmetic(np.zeros(vertices.shape[:2]))
    ball = _walk(
        expression,
        lambda i: affine(vertices[..., i], noise=8 * EPS * extent[:, i]),
        constant,
        arithmetic.apply,
    )
    return Enclosure(ball, np.where(ball.near_singularity, arithmetic.cut, 0.0))


class _Arithmetic:
    """Applies UFL's operators to balls, and notes where a branch is undecided.

    Where a branch is decided on the real simplex, the function continues as that branch does.
    """

    def __init__(self, cut: Array) -> None:
        self.cut = cut

    def apply(self, kind: type, *operands: Ball) -> Ball:
        result = self._result(kind, *operands)
        if len(self.cut) == 3 and (kind in ANALYTIC or kind in (op.Sqrt, op.Power, op.Division)):
            # A singularity along a line is approached in strips, by halving the argument's range.
            argument = operands[-1] if kind is op.Division else operands[0]
            if (singular := result.near_singularity & ~argument.near_singularity).any():
                middle = (argument.slopes.max(axis=0) + argument.slopes.min(axis=0)) / 2
                self._suggest(argument.slopes - middle, argument, singular)
        return result

    def _result(self, kind: type, *operands: Ball) -> Ball:
        if kind in ANALYTIC:
            return ANALYTIC[kind](*operands)
        if kind in _COMPARISONS:
            return self._compare(_COMPARISONS[kind], *operands)
        rules: dict[type, Callable] = {
            op.Sum: operator.add,
            op.Product: operator.mul,
            op.Division: operator.truediv,
            op.Power: _power,
            op.Sqrt: lambda a: power(a, 0.5),
            op.Abs: lambda a: self._maximum(a, -a).within(0.0, np.inf),
            op.Atan2: self._angle,
            op.MinValue: lambda a, b: -self._maximum(-a, -b),
            op.MaxValue: self._maximum,
            op.AndCondition: lambda a, b: between(a.low * b.low, a.high * b.high),
            op.OrCondition: lambda a, b: between(np.fmax(a.low, b.low), np.fmax(a.high, b.high)),
            op.NotCondition: lambda a: between(1 - a.high, 1 - a.low),
            op.Conditional: _conditional,
        }
        return rules[kind](*operands)

    def _signs(self, gap: Ball) -> tuple[Array, Array]:
        """The range of a sign. Where it is open, note a line that leaves one side decided."""
        least, most = gap.signs()
        values = gap.centre + gap.slopes
        side = np.where(values.max(axis=0) > -values.min(axis=0), 1.0, -1.0)
        cut = values - 3 * side * np.where(gap.rest[-1] == 0, 0.0, gap.rest[0] + gap.noise)
        self._suggest(np.where(np.abs(cut) > gap.noise, cut, 0.0), gap, least < most)
        return least, most

    def _suggest(self, cut: Array, function: Ball, wanted: Array) -> None:
        """Note a cut along a level line of a function, where those lines are nearly straight."""
        straight = np.abs(function.slopes).max(axis=0) > _STRAIGHT * function.rest[0]
        useful = wanted & straight & (cut.min(axis=0) < 0) & (cut.max(axis=0) > 0)
        self.cut = better_cut(self.cut, np.where(useful, cut, 0.0))

    def _compare(self, comparison: Callable, a: Ball, b: Ball) -> Ball:
        least, most = self._signs(a - b)
        outcomes = 1.0 * comparison([least, most, np.clip(0, least, most)], 0)
        return between(outcomes.min(axis=0), outcomes.max(axis=0))

    def _maximum(self, a: Ball, b: Ball) -> Ball:
        gap = a - b
        least, most = self._signs(gap)
        mixed = either(a, b, np.zeros_like(gap.high), gap.high)
        mixed = mixed.within(np.maximum(a.low, b.low), np.inf)
        return where(least >= 0, a, where(most <= 0, b, mixed))

    def _angle(self, y: Ball, x: Ball) -> Ball:
        """atan2(y, x), from the angle to the direction at the centre, away from the branch cut."""
        least, most = self._signs(y)
        x0, y0 = constant(x.centre), constant(y.centre)
        along, across = x * x0 + y * y0, y * x0 - x * y0
        angle = constant(np.arctan2(y.centre, x.centre)) + ANALYTIC[op.Atan](across / along)
        continuous = (along.low > 0) & ((least * most > 0) | ((x.low > 0) & (x.centre > 0)))
        continuous &= (x.centre > 0) | (least * y.centre > 0)
        half_turn = np.full_like(along.low, np.pi)
        return where(continuous, angle, between(-half_turn, half_turn))


def _conditional(test: Ball, a: Ball, b: Ball) -> Ball:
    gap = a - b
    mixed = either(a, b, np.minimum(gap.low, 0), np.maximum(gap.high, 0))
    return where(test.low == 1, a, where(test.high == 0, b, mixed))


def _power(base: Ball, exponent: Ball) -> Ball:
    if exponent.low.min() == exponent.high.max():
        return power(base, float(exponent.low[0]))
    result = ANALYTIC[op.Exp](exponent * ANALYTIC[op.Ln](base))
    # A negative base has powers where the exponent is whole, and the logarithm misses them.
    anything = np.full_like(result.low, np.inf)
    return where(base.signs()[0] >= 0, result, between(-anything, anything))
