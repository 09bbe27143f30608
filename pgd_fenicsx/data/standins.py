"""A positive definite polynomial that stands in for a coefficient, and how far the two differ.

On each patch, the coefficient and its stand-in are averages of their Bernstein coefficients, with
the same weights. So an inequality between those holds everywhere. docs/data.md has the proofs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.data.enclosure import better_cut
from pgd_fenicsx.data.integrand import Integrand, polynomial_degree
from pgd_fenicsx.data.patches import Patches, subdivide
from pgd_fenicsx.mesh.simplices import Simplices, polynomials, quadrature

# What a coefficient that varies within cells adds to the degree of the quadrature.
EXTRA_DEGREE = 12

# The highest degree of a stand-in, and that of the polynomials that enclose a formula on a patch.
STAND_IN_DEGREE, _PATCH_DEGREE = 4, 7

# A coefficient that falls to this share of its size, within one simplex, counts as vanishing.
_VANISHING = 1e-13

_BUDGET = 16_000


@dataclass(frozen=True)
class StandIn:
    """C̃ on each simplex. The bounds are those of `CoefficientBounds`, where no fault is found.

    Attributes:
        degree: That of C̃.
        coefficients: C̃ in `polynomials`: (c, c, polynomials, simplices).
        deviation: δ.
        distortion: κ.
        floor: A matrix below C: (c, c, simplices).
        faults: Where C is not shown to be "symmetric", "bounded" and "positive".
    """

    degree: int
    coefficients: Array
    deviation: Array
    distortion: Array
    floor: Array
    faults: dict[str, Array]


class _Findings(NamedTuple):
    """What is known of C on each patch, with R its rough mean on the simplex.

    Attributes:
        low: low · R ⪯ C; NaN if the samples of C are not positive.
        high: C ⪯ high · R.
        deviation: δ, for the polynomial.
        slack: The part of δ that is ignorance of C.
        seen_low: Roughly the best `low` that could be proven.
        seen_deviation: Roughly the best δ.
        skew: Whether the samples are not symmetric.
        cut: Where to divide the patch.
    """

    low: Array
    high: Array
    deviation: Array
    slack: Array
    seen_low: Array
    seen_deviation: Array
    skew: Array
    cut: Array


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """L and L⁻¹ with matrix = L Lᵀ, over the first two axes; NaN where there is none."""
    root, inverse = np.zeros_like(matrix), np.zeros_like(matrix)
    with np.errstate(invalid="ignore", divide="ignore"):
        for i in range(len(matrix)):
            for j in range(i + 1):
                rest = matrix[i, j] - (root[i, :j] * root[j, :j]).sum(axis=0)
                if i == j:
                    rest = np.where(rest > 1e-13 * matrix[i, i], rest, np.nan)
                root[i, j] = np.sqrt(rest) if i == j else rest / root[j, j]
            inverse[i, i] = 1 / root[i, i]
            for j in range(i):
                inverse[i, j] = -(root[i, :i] * inverse[:i, j]).sum(axis=0) / root[i, i]
    return root, inverse


def is_skew(matrix: Array) -> Array:
    """Where matrices, over the first two axes, are not symmetric to rounding."""
    difference = np.abs(matrix - matrix.swapaxes(0, 1)).max(axis=(0, 1))
    return difference > 1e-12 * np.abs(matrix).max(axis=(0, 1))


def stand_in(functions: Sequence[Integrand], matrices: Array, on: Simplices) -> StandIn:
    """The stand-in of C = Σ matrices[j] · functions[j], for (terms, c, c, simplices) matrices.

    It is a projection of C, or a constant where that has the smaller δ.
    """
    if len(functions) == 1 and matrices.shape[1] > 1:
        return _scalar_times_matrix(functions, matrices[0], on)
    coefficient = _Coefficient(functions, matrices, on)
    patches, found = subdivide(on, coefficient.examine, _urgency, _BUDGET + 4 * len(on))
    with np.errstate(all="ignore"):
        low, high = -_most(patches, -found.low), _most(patches, found.high)
        faults = {
            "symmetric": _most(patches, found.skew) > 0,
            "bounded": np.isinf(high),
            "positive": ~(low > _VANISHING * high),
        }
        high = np.maximum(high, low)
        deviation, flat_deviation = _most(patches, found.deviation), (high - low) / (high + low)
        flat = ~(deviation < flat_deviation)
        coefficients = np.einsum("jabn,jpn->abpn", coefficient.symmetric, coefficient.projections)
        coefficients[:, :, 1:, flat] = 0.0
        coefficients[:, :, 0, flat] = (coefficient.mean * (low + high) / 2)[..., flat]
        ratio = high / low * (1 + deviation) / (1 - deviation)
        return StandIn(
            coefficient.degree,
            coefficients,
            np.where(flat, flat_deviation * (1 + 4 * EPS), deviation),
            np.where(flat, 1.0, _distortion(ratio, coefficient.degree)),
            low * coefficient.mean,
            faults,
        )


def _scalar_times_matrix(functions: Sequence[Integrand], matrix: Array, on: Simplices) -> StandIn:
    """The stand-in of one function times a constant matrix, whose bounds are the function's."""
    sign = np.sign(matrix[0, 0])
    scalar = stand_in(functions, sign[None, None, None], on)
    symmetric = sign * (matrix + matrix.swapaxes(0, 1)) / 2
    with np.errstate(invalid="ignore"):
        coefficients, floor = scalar.coefficients * symmetric[:, :, None], scalar.floor * symmetric
    faults = scalar.faults | {"symmetric": is_skew(matrix)}
    return replace(scalar, coefficients=coefficients, floor=floor, faults=faults)


def _distortion(ratio: Array, degree: int) -> Array:
    """κ for a stand-in of `degree` with R ⪯ C̃ ⪯ ratio · R, for some constant R.

    Chebyshev's polynomial Tₙ gives one of degree n − 1 in C̃ that is close to C̃⁻¹. The rule is exact
    for that, and κ = coth²(n artanh(ratio^-½)).
    """
    n = (EXTRA_DEGREE - 2 * degree) // degree + 1
    return np.tanh(n * np.arctanh(ratio**-0.5)) ** -2


def _most(patches: Patches, values: Array) -> Array:
    """The greatest value on each simplex's patches; NaN if one is NaN."""
    result = np.full(len(patches.on), -np.inf)
    np.maximum.at(result, patches.owners, values.astype(float))
    return result


def _urgency(patches: Patches, found: _Findings) -> Array:
    """Positivity comes first. Then come the patches whose bounds lie far from their samples."""
    if np.isnan(found.low).any():
        return np.zeros(len(patches))
    least = -_most(patches, -np.where(found.seen_low > 0, found.seen_low, np.inf))[patches.owners]
    seen = _most(patches, found.seen_deviation)[patches.owners]
    loose = (found.slack > seen / 2 + 1e-14) | (found.deviation > 0.1)
    loose &= (found.deviation > 1.5 * seen) & (seen < 0.5)
    loose |= (found.low < 0.8 * least) | (found.slack > 1)
    unproven = ~(found.low > 0) | np.isinf(found.high)
    return np.where(unproven, 2 + patches.share, loose * np.clip(found.deviation, EPS, 1))


class _Coefficient:
    """C = Σ matrices[j] · functions[j] on simplices, with a rough projection of each function."""

    def __init__(self, functions: Sequence[Integrand], matrices: Array, on: Simplices) -> None:
        self._functions, self._matrices = functions, matrices
        degrees = [polynomial_degree(function.factors) for function in functions]
        self._degrees = [None if own is None or own > _PATCH_DEGREE else own for own in degrees]
        self._patch_degree = max(_PATCH_DEGREE if own is None else own for own in self._degrees)
        self.degree = min(self._patch_degree, STAND_IN_DEGREE)
        self._points, self._weights = quadrature(on.dim, 2 * self._patch_degree)
        table = polynomials(self.degree, self._points) * self._weights
        self.projections = np.array([table @ f.sample(on, self._points) for f in functions])
        self.symmetric = (matrices + matrices.swapaxes(1, 2)) / 2
        self.mean = np.einsum("jabn,jn->abn", self.symmetric, self.projections[:, 0])
        self._to_mean = cholesky(self.mean)[1]

    def examine(self, patches: Patches) -> _Findings:
        """Compare C and C̃ on each patch, in the basis in which the patch's mean of C is 1."""
        owners, bernstein = patches.owners, _bernstein(patches.on.dim, self._patch_degree)
        values = np.array([f.sample(patches.simplices, self._points) for f in self._functions])
        mean = np.einsum("jabn,jn->abn", self._matrices[..., owners], self._weights @ values)
        skew, mean = is_skew(mean), (mean + mean.swapaxes(0, 1)) / 2
        to_patch = cholesky(mean)[1]
        terms = np.array([_congruent(to_patch, term) for term in self.symmetric[..., owners]])
        norms = np.abs(terms).sum(axis=2).max(axis=1)

        def combined(scalars: Array) -> Array:
            return np.einsum("jabn,jqn->abqn", terms, scalars)

        def norm(errors: Array) -> Array:
            return np.where(norms == 0, 0.0, norms * errors).sum(axis=0)

        known = self._enclosed(patches, values, bernstein)
        controls, slack = combined(known.controls), norm(known.slack)
        lows, highs = _gershgorin(controls)
        rounding = bernstein.noise * highs.max(axis=0)
        low, high = lows.min(axis=0) - slack - rounding, highs.max(axis=0) + slack
        (range_low,), (range_high,) = _gershgorin(combined(known.middle[:, None]))
        width = norm(known.half_width)
        low = np.fmax(low, range_low - width - 4 * EPS * range_high)
        high = np.fmin(np.fmin(high, range_high + width), np.inf)
        deviation, seen = np.zeros((2, len(patches)))
        if self._patch_degree > self.degree:
            table = patches.polynomials(self.degree, self._points)
            stand_ins = np.einsum("pqn,jpn->jqn", table, self.projections[..., owners])
            others = combined(bernstein.fit @ stand_ins)
            misfit = np.abs(controls - others).sum(axis=1).max(axis=0) + slack
            shares = misfit / np.maximum(_gershgorin(others)[0], 0)
            deviation = np.fmin(shares.max(axis=0), np.inf)
            seen = norm(np.abs(values - stand_ins).max(axis=1))
        least, most = _eigenvalue_range(_congruent(self._to_mean[..., owners], mean))
        # Only a scalar attains Gershgorin's bound. Its coefficients at the vertices are values.
        seen_low = np.minimum(lows[bernstein.vertices].min(axis=0), 1) if len(mean) == 1 else 1.0
        low = np.where(np.isnan(to_patch[-1, -1]), np.nan, np.fmax(low, 0) * least)
        high = np.where(np.isnan(low), np.nan, high * most)
        return _Findings(low, high, deviation, slack, seen_low * least, seen, skew, known.cut)

    def _enclosed(self, patches: Patches, values: Array, bernstein: "_Bernstein") -> "_Enclosed":
        """Enclose each function by a fit to its values, or by its linear part, or by its range."""
        controls = bernstein.fit @ values
        low, high = controls.min(axis=1), controls.max(axis=1)
        middle, slack = (low + high) / 2, np.zeros_like(low)
        half_width = (high - low) / 2 + bernstein.noise * np.maximum(high, -low)
        cut = np.zeros((patches.on.dim + 1, len(patches)))
        for j in (j for j, own in enumerate(self._degrees) if own is None):
            enclosure = self._functions[j].enclose(patches)
            ball, cut = enclosure.ball, better_cut(cut, enclosure.cut)
            middle[j], half_width[j] = (ball.low + ball.high) / 2, ball.half_width
            fitted = (1 + bernstein.lebesgue) * ball.distance(self._patch_degree)
            slack[j] = np.minimum(fitted, np.minimum(ball.rest[0], half_width[j]))
            linear = bernstein.lattice @ np.broadcast_to(ball.centre + ball.slopes, cut.shape)
            coarse = np.where(ball.rest[0] <= half_width[j], linear, middle[j])
            controls[j] = np.where(fitted <= slack[j], controls[j], coarse)
        return _Enclosed(controls, slack, middle, half_width, cut)


class _Enclosed(NamedTuple):
    """Functions that lie within `slack` of the polynomials with Bernstein coefficients `controls`,
    and within `half_width` of `middle`."""

    controls: Array
    slack: Array
    middle: Array
    half_width: Array
    cut: Array


class _Bernstein(NamedTuple):
    """The Bernstein basis of one degree.

    Attributes:
        fit: Takes values at the points of the rule of twice that degree to the coefficients of
            their least-squares fit.
        lebesgue: The fit is nowhere larger than this times the largest value.
        noise: An allowance for the rounding of the coefficients, as a share of the largest.
        lattice: Takes an affine function's values at the vertices to its coefficients.
        vertices: Which coefficients are the values at the vertices.
    """

    fit: Array
    lebesgue: float
    noise: float
    lattice: Array
    vertices: Array


@cache
def _bernstein(dim: int, degree: int) -> _Bernstein:
    points, weights = quadrature(dim, 2 * degree)
    powers = np.array([e for e in product(range(degree + 1), repeat=dim + 1) if sum(e) == degree])
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    counts = [factorial(degree) / prod(map(factorial, row)) for row in powers]
    table, roots = (barycentric[:, None] ** powers).prod(axis=2) * counts, np.sqrt(weights)
    fit = np.linalg.pinv(table * roots[:, None]) * roots
    lebesgue = float(np.linalg.norm(polynomials(degree, np.zeros((1, dim)))))
    noise = 4 * EPS * np.abs(fit).sum(axis=1).max()
    return _Bernstein(fit, lebesgue, noise, powers / degree, powers.max(axis=1) == degree)


def _congruent(basis: Array, matrix: Array) -> Array:
    """basis · matrix · basisᵀ, over the first two axes."""
    return np.einsum("acn,bcn->abn", np.einsum("abn,bcn->acn", basis, matrix), basis)


def _gershgorin(matrix: Array) -> tuple[Array, Array]:
    """Bounds on the eigenvalues of symmetric matrices, over the first two axes."""
    diagonal = np.einsum("aa...->a...", matrix)
    if len(matrix) == 1:
        return diagonal[0], diagonal[0]
    radius = np.abs(matrix).sum(axis=1) - np.abs(diagonal)
    return (diagonal - radius).min(axis=0), (diagonal + radius).max(axis=0)


def _eigenvalue_range(matrix: Array) -> tuple[Array, Array]:
    """Bounds on the eigenvalues of (c, c, n) matrices; the extreme ones, unless they are alike."""
    least, most = (np.array(bound) for bound in _gershgorin(matrix))
    unlike = np.isfinite(most) & (least < 0.999 * most)
    values = np.linalg.eigvalsh(matrix[..., unlike].T)
    least[unlike], most[unlike] = values[:, 0], values[:, -1]
    return least, most
