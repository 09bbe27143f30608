"""The elementary functions of UFL, with the bounds that ball arithmetic needs of each."""

from collections.abc import Callable

import numpy as np
import scipy.special
from ufl import classes as op

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.balls import Analytic

_Pairwise = Callable[[Array, Array], Array]


def _monotone(function: Callable, start: float = -np.inf, end: float = np.inf) -> _Pairwise:
    """The extremes of a monotone function, on the part of an interval where it is defined."""
    return lambda low, high: function(np.clip([low, high], start, end))


def _wave(function: Callable) -> _Pairwise:
    def extremes(low: Array, high: Array) -> Array:
        quarters = (np.ceil(low / (np.pi / 2)) + np.arange(4)[:, None]) * (np.pi / 2)
        values = function(np.vstack([low, high, np.minimum(quarters, high)]))
        return np.where(high - low < 2 * np.pi, values, (-1.0) ** np.arange(6)[:, None])

    return extremes


def _tan_extremes(low: Array, high: Array) -> Array:
    regular = (high - low < np.pi) & (np.cos(low) * np.cos(high) > 0)
    return np.where(regular, np.tan([low, high]), [[-np.inf], [np.inf]])


def _positive(values: Array) -> Array:
    return np.maximum(values, 0.0)


def _quotient_curvature(square: Array) -> Array:
    """|g″| = 2 |sin| / |cos|³ for g = tan, if |cos|² ≥ square; and the same for tanh."""
    return 2 * np.sqrt(1 + 1 / square) / square


def _tan_curvature(c: Array, r: Array) -> Array:
    """|cos(x + iy)| ≥ |cos x|, the sine of the distance from x to a pole."""
    return _quotient_curvature(np.sin(_positive(np.arcsin(np.abs(np.cos(c))) - r)) ** 2)


def _tanh_curvature(c: Array, r: Array) -> Array:
    """|cosh(x + iy)|² = sinh² x + cos² y."""
    square = np.sinh(_positive(np.abs(c) - r)) ** 2 + np.sin(_positive(np.pi / 2 - r)) ** 2
    return _quotient_curvature(square)


def _erf_curvature(c: Array, r: Array) -> Array:
    """|g″| = (4/√π) |x + iy| exp(y² − x²), whose exponent peaks at |x| = |c| − shift."""
    shift = np.minimum(np.abs(c) / 2, r)
    exponent = (r - shift) * (r + shift) - (np.abs(c) - shift) ** 2
    return 4 / np.sqrt(np.pi) * (np.abs(c) + r) * np.exp(exponent)


def _asin_curvature(c: Array, r: Array) -> Array:
    return (np.abs(c) + r) / _positive(1 - (np.abs(c) + r) ** 2) ** 1.5


ANALYTIC: dict[type, Analytic] = {
    op.Exp: Analytic(np.exp, np.exp, lambda c, r: np.exp(c + r), _monotone(np.exp)),
    op.Ln: Analytic(
        np.log, np.reciprocal, lambda c, r: 1 / _positive(c - r) ** 2, _monotone(np.log, 0.0)
    ),
    op.Sin: Analytic(np.sin, np.cos, lambda c, r: np.cosh(r), _wave(np.sin)),
    op.Cos: Analytic(np.cos, lambda c: -np.sin(c), lambda c, r: np.cosh(r), _wave(np.cos)),
    op.Tan: Analytic(np.tan, lambda c: np.cos(c) ** -2, _tan_curvature, _tan_extremes),
    op.Sinh: Analytic(np.sinh, np.cosh, lambda c, r: np.cosh(np.abs(c) + r), _monotone(np.sinh)),
    op.Cosh: Analytic(
        np.cosh,
        np.sinh,
        lambda c, r: np.cosh(np.abs(c) + r),
        lambda low, high: np.cosh([low, high, np.clip(0, low, high)]),
    ),
    op.Tanh: Analytic(np.tanh, lambda c: np.cosh(c) ** -2, _tanh_curvature, _monotone(np.tanh)),
    op.Erf: Analytic(
        scipy.special.erf,
        lambda c: 2 / np.sqrt(np.pi) * np.exp(-(c**2)),
        _erf_curvature,
        _monotone(scipy.special.erf),
    ),
    op.Atan: Analytic(
        np.arctan,
        lambda c: 1 / (1 + c**2),
        lambda c, r: 2 * (np.abs(c) + r) / _positive(np.hypot(1, c) - r) ** 4,
        _monotone(np.arctan),
    ),
    op.Asin: Analytic(
        np.arcsin, lambda c: (1 - c**2) ** -0.5, _asin_curvature, _monotone(np.arcsin, -1.0, 1.0)
    ),
    op.Acos: Analytic(
        np.arccos, lambda c: -((1 - c**2) ** -0.5), _asin_curvature, _monotone(np.arccos, -1.0, 1.0)
    ),
}
