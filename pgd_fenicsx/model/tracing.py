"""Finds the formula of a callable that is written with numpy, by calling it on symbols.

Samples of a function cannot bound it between them. Its formula can.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import ufl
from ufl.classes import Condition

from pgd_fenicsx.units import require_plain

# The callable sees this many copies of the symbolic point. No vector of a plate is as long.
_POINTS = 5


def trace(function: Callable[[Any], Any], argument: Any, name: str) -> Any:
    """What a callable of arrays of points makes of a UFL scalar or vector, as nested lists."""
    points = np.empty((*argument.ufl_shape, _POINTS), dtype=object)
    for index in np.ndindex(points.shape):
        points[index] = argument[index[0]] if argument.ufl_shape else argument
    return _at_one_point(function(points.view(_Symbols)), name)


def _at_one_point(result: Any, name: str) -> Any:
    require_plain(name, result)
    if isinstance(result, list | tuple) or np.ndim(result) > 1:
        return [_at_one_point(item, name) for item in result]
    items = np.asarray(result).tolist()
    if not isinstance(items, list):
        return _number(items)
    if len(items) != _POINTS:
        return [_number(item) for item in items]
    if not all(item == items[0] for item in items):
        raise ValueError("it gives different results at the same point")
    return _number(items[0])


def _number(item: Any) -> Any:
    """A UFL scalar; a truth value becomes 1 or 0."""
    if isinstance(item, Condition):
        return ufl.conditional(item, 1.0, 0.0)
    return ufl.as_ufl(int(item) if isinstance(item, bool | np.bool_) else item)


def _truth(item: Any) -> Any:
    return item if isinstance(item, Condition) else ufl.ne(_number(item), 0)


def _of(convert: Callable, function: Callable) -> Callable:
    return lambda *items: function(*map(convert, items))


def _add(a: Any, b: Any) -> Any:
    """numpy adds two truth values by `or`."""
    truths = all(isinstance(item, Condition | bool) for item in (a, b))
    return ufl.Or(_truth(a), _truth(b)) if truths else _number(a) + _number(b)


def _multiply(a: Any, b: Any) -> Any:
    truths = all(isinstance(item, Condition | bool) for item in (a, b))
    return ufl.And(_truth(a), _truth(b)) if truths else _number(a) * _number(b)


_OF_NUMBERS: dict[Any, Callable] = {
    np.subtract: operator.sub,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.absolute: abs,
    np.fabs: abs,
    np.square: lambda a: a**2,
    np.reciprocal: lambda a: 1 / a,
    np.hypot: lambda a, b: ufl.sqrt(a**2 + b**2),
    np.log: ufl.ln,
    np.log10: lambda a: ufl.ln(a) / np.log(10),
    np.log2: lambda a: ufl.ln(a) / np.log(2),
    np.arcsin: ufl.asin,
    np.arccos: ufl.acos,
    np.arctan: ufl.atan,
    np.arctan2: ufl.atan2,
    np.minimum: ufl.min_value,
    np.maximum: ufl.max_value,
    np.heaviside: lambda a, _: ufl.conditional(a > 0, 1.0, 0.0),
    np.less: ufl.lt,
    np.less_equal: ufl.le,
    np.greater: ufl.gt,
    np.greater_equal: ufl.ge,
    scipy.special.erf: ufl.erf,
    **{
        getattr(np, name): getattr(ufl, name)
        for name in ("sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign")
    },
}
_UFUNCS: dict[Any, Callable] = {
    np.add: _add,
    np.multiply: _multiply,
    **{ufunc: _of(_number, function) for ufunc, function in _OF_NUMBERS.items()},
    **dict.fromkeys([np.logical_and, np.bitwise_and], _of(_truth, ufl.And)),
    **dict.fromkeys([np.logical_or, np.bitwise_or], _of(_truth, ufl.Or)),
    **dict.fromkeys([np.logical_not, np.invert], _of(_truth, ufl.Not)),
}


def _each(function: Callable, *arrays: Any) -> Any:
    """Apply a function of UFL scalars to each entry of broadcast arrays."""
    require_plain("A number in the callable", arrays)
    plain = [np.asarray(array) for array in arrays]
    return np.frompyfunc(function, len(plain), 1)(*plain).view(_Symbols)


def _where(condition: Any, first: Any, second: Any) -> Any:
    return _each(
        lambda c, a, b: ufl.conditional(_truth(c), _number(a), _number(b)), condition, first, second
    )


def _clip(a: Any, low: Any, high: Any) -> Any:
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _interp(x: Any, nodes: Any, values: Any) -> Any:
    require_plain("The table of np.interp", [nodes, values])
    nodes, values = np.asarray(nodes, float), np.asarray(values, float)
    if not (np.diff(nodes) > 0).all():
        raise ValueError("the nodes of np.interp must rise")
    slopes = np.diff(values) / np.diff(nodes)
    ramps = zip(nodes[:-1], nodes[1:], slopes, strict=True)
    return pairwise_sum([values[0], *(slope * (_clip(x, a, b) - a) for a, b, slope in ramps)])


def pairwise_sum(terms: list[Any]) -> Any:
    """A sum that is nested only logarithmically deep, since UFL recurses through it."""
    while len(terms) > 1:
        terms = [sum(terms[i : i + 2]) for i in range(0, len(terms), 2)]
    return terms[0]


_FUNCTIONS: dict[Any, Callable] = {
    np.where: _where,
    np.clip: _clip,
    np.interp: _interp,
    np.linalg.norm: lambda x, *, axis: np.sqrt(np.sum(x**2, axis=axis)),
}
# These only move entries, or call ufuncs.
_HARMLESS = {np.stack, np.vstack, np.concatenate, np.atleast_2d, np.copy, np.shape, np.ndim}
_HARMLESS |= {np.zeros_like, np.ones_like, np.full_like, np.empty_like, np.copyto, np.sum}


class _Symbols(np.ndarray):
    """An array of UFL scalars, with the points along its last axis."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if ufunc not in _UFUNCS or keywords.get("where", True) is not True:
            raise TypeError(f"UFL has nothing like this use of numpy's {ufunc.__name__}")
        if method == "__call__":
            result = _each(_UFUNCS[ufunc], *inputs)
        elif method == "reduce" and keywords.get("axis", 0) == 0 and self.ndim > 1:
            result, *others = _each(_number, self) if ufunc is np.add else self
            for row in others:
                result = ufunc(result, row)
        else:
            raise TypeError("the result at one point depends on other points")
        for out in keywords.get("out", ()):
            out[...] = result
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*args, **keywords)
        if function not in _HARMLESS:
            raise TypeError(f"UFL has nothing like numpy's {function.__name__}")
        result = super().__array_function__(function, types, args, keywords)
        return result.view(_Symbols) if isinstance(result, np.ndarray) else result

    def astype(self, dtype: Any, *args: Any, **keywords: Any) -> Any:
        truths = all(isinstance(item, Condition) for item in self.flat)
        if np.dtype(dtype) != np.float64 and not (truths and np.dtype(dtype).kind in "iuf"):
            raise TypeError(f"UFL cannot round to {np.dtype(dtype)}")
        return _each(_number, self)
