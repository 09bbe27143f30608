"""Ball arithmetic, which encloses a function on triangles and on complex discs round them.

How large a function gets on the discs says, by Cauchy's estimate, how close it is to a
polynomial. docs/data.md has the proofs. Callers silence numpy's warnings: whatever overflows or is
undefined here ends as an infinite bound.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from pgd_fenicsx.arrays import EPS, Array

# The radii ρ of the discs, in units of the simplex. The first stands for the real simplex itself.
RADII = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 64.0, 512.0])[:, None]


@dataclass(frozen=True)
class Ball:
    """What is known of a function f on each of some simplices, which run along the last axis.

    Let c be the centroid, and ℓ the linear function of x − c that has the values `slopes` at the
    vertices. For every x in the simplex, |f(c + t (x − c)) − centre − t ℓ| ≤ rest at t = 1 in the
    first row of `rest`. In the other rows it holds for all complex |t| ≤ ρ, where f is analytic.

    Attributes:
        centre: Of shape (simplices).
        slopes: Of shape (vertices, simplices).
        rest: Of shape (radii, simplices); infinite where nothing is known.
        low: At most f, on the simplex.
        high: At least f.
        noise: Roughly what the rounding of the coordinates adds to f. Only for an affine f does
            it enter a bound.
    """

    centre: Array
    slopes: Array
    rest: Array
    low: Array
    high: Array
    noise: Array

    @cached_property
    def reach(self) -> Array:
        """A bound on |f − centre|, for each radius."""
        return RADII * np.abs(self.slopes).max(axis=0) + self.rest

    @property
    def half_width(self) -> Array:
        """A bound on the distance from f to the middle of its range."""
        width = self.high - self.low
        return np.where(np.isnan(width), np.inf, np.abs(width) / 2)

    @property
    def near_singularity(self) -> Array:
        """Where f may not be analytic on the discs that a close approximation needs."""
        return np.isinf(self.rest[3])

    def distance(self, degree: int) -> Array:
        """A bound on max |f − p| over the simplex, for some polynomial p of `degree` ≥ 1.

        By Cauchy, f's Taylor terms of degree k ≥ 2 are at most rest / ρᵏ.
        """
        tails = self.rest[1:] / (RADII[1:] ** degree * (RADII[1:] - 1))
        return np.minimum(tails.min(axis=0), np.minimum(self.rest[0], self.half_width))

    def signs(self) -> tuple[Array, Array]:
        """The least and the greatest sign that f may have, but for a set of measure zero.

        An affine f that vanishes on the boundary, to rounding, has one sign.
        """
        noise = np.where(self.rest[-1] == 0, self.noise, -np.inf)
        positive = (self.low >= -noise) & (self.high > noise)
        negative = (self.high <= noise) & (self.low < -noise)
        sign = 1.0 * positive - negative
        return np.where(sign, sign, np.sign(self.low)), np.where(sign, sign, np.sign(self.high))

    def __add__(self, other: "Ball") -> "Ball":
        return tightened(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(Ball)))

    def __neg__(self) -> "Ball":
        return Ball(-self.centre, -self.slopes, self.rest, -self.high, -self.low, self.noise)

    def __sub__(self, other: "Ball") -> "Ball":
        return self + -other

    def __mul__(self, other: "Ball") -> "Ball":
        if other is self:
            return power(self, 2.0)
        a, b = np.abs(self.centre), np.abs(other.centre)
        ends = np.array([x * y for x in (self.low, self.high) for y in (other.low, other.high)])
        # Zero times a number without a bound is still zero.
        ends[np.isnan(ends)] = 0.0
        return tightened(
            self.centre * other.centre,
            self.centre * other.slopes + other.centre * self.slopes,
            a * other.rest + b * self.rest + self.reach * other.reach,
            ends.min(axis=0),
            ends.max(axis=0),
            a * other.noise + b * self.noise,
        )

    def __truediv__(self, other: "Ball") -> "Ball":
        return self * power(other, -1.0)

    def within(self, low: Array | float, high: Array | float) -> "Ball":
        """The same function, which is also known to lie in this range."""
        low, high = np.fmax(self.low, low), np.fmin(self.high, high)
        return tightened(self.centre, self.slopes, self.rest, low, high, self.noise)


def tightened(
    centre: Array, slopes: Array, rest: Array, low: Array, high: Array, noise: Array
) -> Ball:
    """A ball without NaN, whose range and linear part have each narrowed the other."""
    spread = np.abs(slopes).max(axis=0)
    lost, flat = ~np.isfinite(centre + spread), (low == high) & np.isfinite(low)
    rest = np.fmin(rest, np.inf)
    if (reset := lost | flat).any():
        centre = np.where(flat, low, np.where(lost, 0.0, centre))
        slopes, spread = np.where(reset, 0.0, slopes), np.where(reset, 0.0, spread)
        rest = np.where(flat, 0.0, np.where(lost, np.inf, rest))
        noise = np.where(reset, 0.0, noise)
    margin = rest[0] + 4 * EPS * (np.abs(centre) + spread)
    low = np.fmax(low, centre + slopes.min(axis=0) - margin)
    high = np.fmin(high, centre + slopes.max(axis=0) + margin)
    rest[0] = np.fmin(rest[0], np.maximum(high - centre, centre - low) + spread)
    return Ball(centre, slopes, rest, low, high, noise)


def affine(values: Array, noise: Array | float = 0.0) -> Ball:
    """The affine function with these (vertices, simplices) values."""
    centre, rest = values.mean(axis=0), np.zeros((len(RADII), values.shape[1]))
    low, high = values.min(axis=0), values.max(axis=0)
    return tightened(centre, values - centre, rest, low, high, np.asarray(noise))


def constant(values: Array | float) -> Ball:
    return affine(np.atleast_2d(values))


def between(low: Array, high: Array) -> Ball:
    """A function of which only the range is known."""
    rest = np.full((len(RADII), len(low)), np.inf)
    return tightened((low + high) / 2, np.zeros((1, len(low))), rest, low, high, np.zeros(1))


def where(condition: Array, first: Ball, second: Ball) -> Ball:
    """The first on the simplices that meet the condition, and the second on the others."""
    parts = ((getattr(first, f.name), getattr(second, f.name)) for f in fields(Ball))
    return Ball(*(np.where(condition, a, b) for a, b in parts))


def either(first: Ball, second: Ball, gap_low: Array, gap_high: Array) -> Ball:
    """A function that switches between two, and exceeds the second by gap_low to gap_high."""
    # The sum cancels if the first is much the smaller, and must not then narrow the range.
    rounding = 4 * EPS * (gap_high - gap_low)
    mixed = second + between(gap_low - rounding, gap_high + rounding)
    return mixed.within(np.minimum(first.low, second.low), np.maximum(first.high, second.high))


@dataclass(frozen=True)
class Analytic:
    """An analytic function g of one variable.

    Attributes:
        value: g.
        slope: g′.
        curvature: Takes c and r to a bound on |g″| in the disc of radius r round the real c. It is
            infinite or NaN if the disc may hold a singularity.
        extremes: Takes the ends of an interval to values whose least and greatest enclose g there.
    """

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    curvature: Callable[[Array, Array], Array]
    extremes: Callable[[Array, Array], Array]

    def __call__(self, inner: Ball) -> Ball:
        """g(f), by Taylor: |g(c + u) − g(c) − g′(c) u| ≤ ½ |u|² max |g″|."""
        centre, reach = inner.centre, inner.reach
        slope, ends = self.slope(centre), self.extremes(inner.low, inner.high)
        rest = np.abs(slope) * inner.rest + reach**2 / 2 * self.curvature(centre, reach)
        low, high = ends.min(axis=0), ends.max(axis=0)
        value = self.value(centre)
        noise = np.abs(slope) * inner.noise + 4 * EPS * np.abs(value)
        return tightened(value, slope * inner.slopes, rest, low, high, noise)


def power(base: Ball, exponent: float) -> Ball:
    """A fixed power. A fractional one is enclosed where its base is not negative."""
    if exponent in (0, 1):
        return base if exponent else constant(1.0)
    whole = exponent == round(exponent)

    def curvature(c: Array, r: Array) -> Array:
        size = np.abs(c) if whole else c
        bound = abs(exponent * (exponent - 1)) * (size + np.sign(exponent - 2) * r) ** (
            exponent - 2
        )
        return bound if whole and exponent > 0 else np.where(r < size, bound, np.inf)

    def extremes(low: Array, high: Array) -> Array:
        if not whole:
            return np.maximum([low, high], 0.0) ** exponent
        if exponent > 0:
            return np.array([low, high, np.clip(0, low, high)]) ** exponent
        # An end at zero is approached from inside the interval.
        ends = np.array([low + 0.0, np.where(high == 0, -0.0, high)]) ** exponent
        return np.where((low < 0) & (high > 0), [[-np.inf], [np.inf]], ends)

    return Analytic(
        lambda c: c**exponent, lambda c: exponent * c ** (exponent - 1), curvature, extremes
    )(base)
