"""The guaranteed bound on the error in the energy norm."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.coefficients import StandInError
from pgd_fenicsx.certificate.oscillation import error_mass, oscillation, pairing_error
from pgd_fenicsx.certificate.pair import Pair, data_degree
from pgd_fenicsx.certificate.rounding import ROUNDING, magnitude, require_in_range
from pgd_fenicsx.data.problem import BOUNDARY
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.loads import work
from pgd_fenicsx.forms.shares import Shares
from pgd_fenicsx.forms.sweep import Slab, Sweep
from pgd_fenicsx.parallel import total

# Is shown E = q̂ − A∇u_m during a sweep, as `Sweep` gives it. It must not change it.
Observer = Callable[[Slab, slice, Array], None]


@dataclass(frozen=True)
class ErrorBound:
    """‖u − u_m‖ ≤ bound = cre + data + rounding.

    Attributes:
        cre: The error in the constitutive relation, η = ‖q̂ − A∇u_m‖, as quadrature gives it.
        data: What the unbalanced part of the load, and the coefficients' stand-ins, may add.
        rounding: An allowance for floating-point arithmetic.
        norm: ‖u_m‖, with the stand-ins.
        drift: A bound on |‖u_m‖² − norm²|.
        data_shares: data², split by the cells whose size causes it.
        drift_shares: The drift, likewise.
    """

    cre: float
    data: float
    rounding: float
    norm: float
    drift: float
    data_shares: Shares
    drift_shares: Shares

    @property
    def bound(self) -> float:
        return self.cre + self.data + self.rounding

    @property
    def norm_ceiling(self) -> float:
        """An upper bound on ‖u_m‖."""
        return float(np.sqrt(self.norm**2 + self.drift))


class ErrorSums:
    """Gathers, during a sweep, what the bound of one pair needs."""

    def __init__(self, d: Discretisation, pair: Pair) -> None:
        self._d, self._pair = d, pair
        self._squares, self._stand_in = np.zeros(2), StandInError(d)

    def add(self, slab: Slab, rows: slice, error: Array, gradient: Array) -> None:
        self._squares += np.vdot(error, error), np.vdot(gradient, gradient)
        if self._d.varying:
            self._stand_in.add(slab, rows, error, gradient)

    def result(self) -> ErrorBound:
        """Prager and Synge: ‖u − u_m‖² + ‖q − q̂‖² = η² for an admissible pair."""
        d, meshes = self._d, self._d.meshes
        cre, norm = map(float, np.sqrt(total(d.comm, self._squares)))
        excess, mismatch, drift = self._stand_in.result()
        terms = [(np.sqrt(t.sum(meshes)), t) for t in (mismatch, *oscillation(d, self._pair.load))]
        if more := excess.sum(meshes):
            rise = more / (np.sqrt(cre**2 + more) + cre)
            terms.append((rise, excess * (rise**2 / more)))
        data = float(sum(size for size, _ in terms))
        shares = sum((term * (data / size) for size, term in terms if size), Shares.zero(meshes))
        gross = cre + norm + magnitude(d, self._pair)
        require_in_range(d, self._pair, gross + data)
        rounding = ROUNDING * gross
        return ErrorBound(cre, data, rounding, norm, drift.sum(meshes), shares, drift)


@dataclass(frozen=True)
class EnergyCertificate:
    """The bound for the user's problem, with the norms that it is compared to.

    Attributes:
        energy_norm: The square root of ∫ A∇u_m·∇u_m + ∫ [u_m]²/R + ∫ h (u_m − ambient)².
        floor: A lower bound on that norm of u, by the triangle inequality.
        sharp_floor: The same, or a better one by the principle of least energy.
    """

    error: ErrorBound
    energy_norm: float
    floor: float
    sharp_floor: float


def certify_energy(d: Discretisation, pair: Pair, observe: Observer) -> EnergyCertificate:
    """Bound the error of an admissible pair, and the norm of the exact solution from below."""
    sums, products = ErrorSums(d, pair), np.zeros(3)
    for slab, rows, (error, gradient, ambient) in Sweep(
        d, [pair.flux(d), pair.gradient(d), pair.load.ambient_field(d)]
    ):
        error -= gradient
        sums.add(slab, rows, error, gradient)
        observe(slab, rows, error)
        products[0] += np.vdot(error, gradient)
        if slab.block.zone in BOUNDARY:
            products[1:] += np.vdot(gradient, gradient), np.vdot(*[gradient - ambient] * 2)
        else:
            products[1:] += np.vdot(gradient, gradient)
    bound, (residual, square, energy) = sums.result(), total(d.comm, products)
    doubt = bound.drift
    if not _ambient_is_exact(d, pair):
        energy, doubt = _energy_by_expansion(d, pair, square, bound.drift)
    floor = max(np.sqrt(max(energy - doubt, 0)) - bound.bound - bound.rounding, 0.0)
    sharp = _least_energy_floor(bound, residual) if pair.load.homogeneous else 0.0
    return EnergyCertificate(bound, float(np.sqrt(energy)), float(floor), float(max(floor, sharp)))


def _ambient_is_exact(d: Discretisation, pair: Pair) -> bool:
    """Whether the sweep's ∫ h (u_m − ambient)² is exact, but for the drift of u_m."""
    zones = [zone for zone in BOUNDARY if pair.load.ambient[zone]]
    rests = [f.remainder.sum() for zone in zones for both in pair.load.ambient[zone] for f in both]
    constant = all(d.medium.coefficients[zone].cellwise_constant for zone in zones)
    return constant and not total(d.comm, sum(rests))


def _energy_by_expansion(
    d: Discretisation, pair: Pair, square: float, drift: float
) -> tuple[float, float]:
    """‖u_m‖² − 2 ∫ h ambient u_m + ∫ h ambient² with the true data, and a bound on its error."""
    terms, doubt, u = [np.array([square])], drift, pair.temperature
    for zone in BOUNDARY:
        ambient = pair.load.stated.ambient[zone]
        heat = d.medium.coefficients[zone].times(ambient)
        products, own = d.projector.products(heat, zone, data_degree(d)), heat.times(ambient)
        terms += [-2 * work(d, products, zone, u), d.projector.integrals(own, zone)[0].ravel()]
        doubt += d.projector.integral_errors(own, zone).sum()
        doubt += 2 * pairing_error(d, error_mass(d, {zone: products}), u)
    every = np.concatenate(terms)
    return max(float(every.sum()), 0.0), float(doubt + ROUNDING * np.abs(every).sum())


def _least_energy_floor(bound: ErrorBound, residual: float) -> float:
    """‖u‖² ≥ 2 L(u_m) − ‖u_m‖² = ‖u_m‖² + 2 (E, ∇u_m), less what the data may take from it."""
    slack = bound.drift + 4 * (bound.data + bound.rounding) * bound.norm_ceiling
    return float(np.sqrt(max(bound.norm**2 + 2 * residual - slack, 0.0)))


def relative(bound: float, floor: float) -> float:
    """bound / ‖u‖ at worst: infinite while ‖u‖ may be zero."""
    return bound / floor if floor > 0 else np.inf if bound > 0 else 0.0
