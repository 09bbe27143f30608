"""The values of a scalar UFL expression at points, and its range over simplices.

Quadrature can step over a narrow peak. The range of each operand, by interval arithmetic, shows
where one may hide.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
from ufl import classes as op
from ufl.corealg.traversal import unique_post_traversal

from pgd_fenicsx.arrays import Array

_MONOTONE: dict[type, Callable] = {
    op.Exp: np.exp,
    op.Ln: np.log,
    op.Sqrt: np.sqrt,
    op.Sinh: np.sinh,
    op.Tanh: np.tanh,
    op.Erf: scipy.special.erf,
    op.Atan: np.arctan,
    op.Asin: np.arcsin,
    op.Acos: np.arccos,
    op.MinValue: np.minimum,
    op.MaxValue: np.maximum,
    op.AndCondition: np.minimum,
    op.OrCondition: np.maximum,
    op.NotCondition: lambda a: 1.0 - a,
}
_COMPARISONS: dict[type, Callable] = {
    op.LT: np.less,
    op.LE: np.less_equal,
    op.GT: np.greater,
    op.GE: np.greater_equal,
    op.EQ: np.equal,
    op.NE: np.not_equal,
}
FUNCTIONS: dict[type, Callable] = (
    _MONOTONE
    | _COMPARISONS
    | {op.Sum: np.add, op.Product: np.multiply, op.Division: np.divide, op.Power: np.power}
    | {op.Abs: np.abs, op.Cosh: np.cosh, op.Sin: np.sin, op.Cos: np.cos, op.Tan: np.tan}
    | {op.Atan2: np.arctan2, op.Conditional: np.where}
)
LEAVES = (op.RealValue, op.Zero, op.Indexed, op.SpatialCoordinate, op.MultiIndex)

# An operand that moves by more than this across a simplex, or by this factor, may hide a feature.
_SPAN, _FACTOR = 6.0, 4.0


def _walk(expression: Any, x: Array, leaf: Callable, apply: Callable) -> Any:
    """Fold an expression whose indices are expanded; x has its coordinates last."""
    results: dict[Any, Any] = {}
    with np.errstate(all="ignore"):
        for node in unique_post_traversal(expression):
            if isinstance(node, op.Indexed):
                results[node] = leaf(x[..., int(node.ufl_operands[1][0])])
            elif isinstance(node, op.ConstantValue):
                results[node] = leaf(np.array(float(node)))
            elif type(node) in FUNCTIONS:
                results[node] = apply(type(node), *(results[a] for a in node.ufl_operands))
    return results[expression]


def evaluate(expression: Any, points: Array) -> Array:
    values = _walk(expression, points, np.asarray, lambda kind, *args: FUNCTIONS[kind](*args))
    return np.broadcast_to(values, points.shape[:-1])


@dataclass(frozen=True)
class Range:
    """Values whose least and greatest, along the first axis, enclose a function on each simplex.

    Attributes:
        affine: Whether they are its values at the vertices, and it is affine.
        rough: Where it may hold a feature that is narrow beside the simplex.
    """

    values: Array
    affine: bool = False
    rough: Array | bool = False

    @property
    def ends(self) -> Array:
        values = np.atleast_2d(self.values)
        return np.array([values.min(axis=0), values.max(axis=0)])


def enclose(expression: Any, vertices: Array) -> Range:
    """The range over the insides of simplices with (vertices, simplices, coordinates)."""
    inside = vertices + 1e-9 * (vertices.mean(axis=0) - vertices)
    return _walk(expression, inside, lambda values: Range(values, affine=True), _apply)


def _apply(kind: type, *operands: Range) -> Range:
    a, b = operands[0], operands[-1]
    scaled = b.values.ndim == 0 or (kind is op.Product and a.values.ndim == 0)
    if a.affine and b.affine and (kind is op.Sum or (kind in (op.Product, op.Division) and scaled)):
        return Range(FUNCTIONS[kind](a.values, b.values), affine=True)
    if kind in _COMPARISONS or kind in (op.MinValue, op.MaxValue):
        gap = _apply(op.Sum, a, _apply(op.Product, b, Range(np.array(-1.0), True))).ends
        undecided = (gap[0] < 0) & (gap[1] > 0)
        if kind in _COMPARISONS:
            values = np.where(undecided, [[0.0], [1.0]], FUNCTIONS[kind](gap, 0))
            return Range(values, rough=a.rough | b.rough)
        return Range(FUNCTIONS[kind](a.ends, b.ends), rough=undecided | a.rough | b.rough)
    if kind is op.Conditional:
        (always, ever), first = a.ends > 0, operands[1]
        both = np.broadcast_arrays(first.ends, b.ends, a.ends)[:2]
        values = np.concatenate([np.where(ever, *both), np.where(always, *both)])
        return Range(values, rough=(ever & ~always) | (ever & first.rough) | (~always & b.rough))
    if kind is op.Product and a is b:
        kind, b = op.Power, Range(np.array(2.0), True)
    values, rough = _unary(kind, a.ends) if len(operands) == 1 else _binary(kind, a.ends, b.ends)
    return Range(values, rough=rough | a.rough | b.rough)


def _near_zero(ends: Array) -> Array:
    return (ends[0] * ends[1] <= 0) | (
        np.abs(ends).max(axis=0) > _FACTOR * np.abs(ends).min(axis=0)
    )


def _with_zero(ends: Array) -> Array:
    """The ends, and the point between them that is nearest to zero."""
    return np.vstack([ends, np.clip(0, *ends)])


def _unary(kind: type, ends: Array) -> tuple[Array, Array]:
    function, (low, high) = FUNCTIONS[kind], ends
    wide, distance = high - low > _SPAN, np.abs(np.clip(0, low, high))
    if kind in (op.Sin, op.Cos):
        quarters = np.ceil(low / (np.pi / 2)) + np.arange(4)[:, None]
        return function(np.vstack([ends, np.minimum(quarters * np.pi / 2, high)])), wide
    if kind is op.Tan:
        pole = np.floor(low / np.pi + 0.5) != np.floor(high / np.pi + 0.5)
        return np.where(pole, [[-np.inf], [np.inf]], function(ends)), pole
    rough = {
        op.Exp: wide & (high > -60),
        op.Tanh: wide & (distance < 20),
        op.Erf: wide & (distance < 7),
        op.Atan: wide & _near_zero(ends),
        op.Abs: (low < 0) & (high > 0),
        op.Ln: _near_zero(ends),
        op.Sqrt: _near_zero(ends),
    }.get(kind, wide)
    return function(_with_zero(np.maximum(ends, 0) if kind in (op.Ln, op.Sqrt) else ends)), rough


def _binary(kind: type, a: Array, b: Array) -> tuple[Array, Array | bool]:
    function = FUNCTIONS[kind]
    if kind in _MONOTONE or kind is op.Sum:
        return function(a, b), False
    values = np.concatenate([function(_with_zero(a), end) for end in b])
    if kind is op.Division:
        return np.where(
            b[0] * b[1] <= 0, np.inf * (-1.0) ** np.arange(6)[:, None], values
        ), _near_zero(b)
    if kind is op.Atan2:
        cut = (a[0] <= 0) & (a[1] >= 0) & (b[0] <= 0)
        return np.where(cut, np.pi * (-1.0) ** np.arange(6)[:, None], values), cut
    if kind is op.Power:
        polynomial = (b[0] == b[1]) & np.isin(b[0], np.arange(13))
        spread = np.log(np.abs(values).max(axis=0) / np.abs(values).min(axis=0))
        return values, ~polynomial & (_near_zero(a) | ~(spread <= _SPAN))
    return values, False
