"""The guaranteed interval for a quantity of interest."""

from collections.abc import Callable
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.energy import ErrorBound, ErrorSums
from pgd_fenicsx.certificate.oscillation import (
    error_mass,
    flux_error,
    load_error_mass,
    pairing_error,
)
from pgd_fenicsx.certificate.pair import DiscreteLoad, Pair, data_degree
from pgd_fenicsx.certificate.primal import Primal
from pgd_fenicsx.certificate.rounding import ROUNDING
from pgd_fenicsx.data.problem import BOUNDARY, Functional
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.loads import work
from pgd_fenicsx.forms.sweep import Slab, Sweep
from pgd_fenicsx.parallel import total
from pgd_fenicsx.tensor.lowrank import LowRank

# Is shown E, Ẽ and ∇ũ_m during a sweep, as `Sweep` gives them. It must not change them.
GoalObserver = Callable[[Slab, slice, Array, Array, Array], None]


@dataclass(frozen=True)
class Interval:
    """An interval that holds the exact value of a goal; `value` is its middle."""

    lower: float
    value: float
    upper: float

    @property
    def half_width(self) -> float:
        return (self.upper - self.lower) / 2

    def __contains__(self, number: float) -> bool:
        return bool(self.lower <= number <= self.upper)

    def __str__(self) -> str:
        size, width = max(abs(self.lower), abs(self.upper)), self.half_width
        finite = 0 < width < np.inf
        digits = int(np.clip(np.ceil(np.log10(size / width)) + 2, 3, 16)) if finite else 16
        # Rounded outwards, so that the printed interval holds the value too.
        lower = Context(digits, ROUND_FLOOR).create_decimal(self.lower)
        upper = Context(digits, ROUND_CEILING).create_decimal(self.upper)
        return f"[{lower:g}, {upper:g}]"


@dataclass(frozen=True)
class GoalCertificate:
    """An interval, and what it is made of.

    Attributes:
        adjoint: The bound on the adjoint's error.
        drift: The part of the half-width that allows for the stand-ins in B(u_m, ũ_m).
        rounding: The part that allows for floating-point arithmetic.
        scale: ‖u‖ ‖ũ‖, roughly: how large the value could be.
    """

    interval: Interval
    adjoint: ErrorBound
    drift: float
    rounding: float
    scale: float


def certify_goal(
    d: Discretisation, goal: Functional, primal: Primal, adjoint: Pair, observe: GoalObserver
) -> GoalCertificate:
    """Q(u) = Q(u_m) + F(ũ_m) − B(u_m, ũ_m) + B(e, ẽ), and B(e, ẽ) = ½ (E, Ẽ) ± the half-width.

    Both pairs must be admissible. Q and F are taken with the true data, so the unbalanced parts of
    the loads widen the interval only in products of errors.
    """
    fields = [primal.flux, primal.gradient, adjoint.flux(d), adjoint.gradient(d)]
    sums, products, error = ErrorSums(d, adjoint), np.zeros(2), primal.error
    for slab, rows, (q, grad_u, p, grad_z) in Sweep(d, fields):
        q -= grad_u
        p -= grad_z
        sums.add(slab, rows, p, grad_z)
        observe(slab, rows, q, p, grad_z)
        products += np.vdot(grad_u, grad_z), np.vdot(q, p)
    adjoint_error, (energy, errors) = sums.result(), total(d.comm, products)
    load = adjoint.load if primal.d is d else DiscreteLoad.of(primal.d, goal.load)
    extracted, extractor_norm = _extracted(primal, load)
    goal_terms, goal_error = _goal_work(primal, goal, load)
    load_terms, load_error = _work(d, primal.load, adjoint.temperature)
    terms = np.array([extracted, -energy, errors / 2, *goal_terms, *load_terms])
    u_norm, z_norm = error.norm_ceiling, float(np.hypot(adjoint_error.norm, extractor_norm))
    data_error = goal_error + load_error + goal.constant_error + flux_error(primal.d, load) * u_norm
    drift = float(np.sqrt(error.drift * adjoint_error.drift))
    rounding = ROUNDING * float(goal.magnitude + np.abs(terms).sum())
    rounding += error.rounding * z_norm + adjoint_error.rounding * u_norm
    value = float(goal.constant + terms.sum())
    width = float(hypercircle(error, adjoint_error) + drift + data_error + rounding)
    interval = Interval(value - width, value, value + width)
    return GoalCertificate(interval, adjoint_error, drift, rounding, u_norm * z_norm)


def hypercircle(primal: ErrorBound, adjoint: ErrorBound) -> float:
    """|B(e, ẽ) − ½ (E, Ẽ)| ≤ (η + o)(η̃ + õ) − ½ η η̃, which is ½ η η̃ for exact data."""
    return primal.bound * adjoint.bound - primal.cre * adjoint.cre / 2


def _extracted(primal: Primal, load: DiscreteLoad) -> tuple[float, float]:
    """∫ flux·∇u_m for the part of a goal that acts on the gradient, and the norm of that flux."""
    d, products = primal.d, np.zeros(2)
    if any(load.flux):
        for _, _, (flux, gradient) in Sweep(d, [load.given_flux(d), primal.pair.gradient(d)]):
            products += np.vdot(flux, gradient), np.vdot(flux, flux)
    extracted, square = total(d.comm, products)
    return float(extracted), float(np.sqrt(square))


def _goal_work(primal: Primal, goal: Functional, load: DiscreteLoad) -> tuple[Array, float]:
    """The terms of ∫ weights · u_m, on Dirichlet faces too, and a bound on their sum's error."""
    d, u = primal.d, primal.pair.temperature
    terms, error = _work(d, load, u)
    on_fixed = {
        zone: d.projector.products(goal.on_fixed[zone], zone, data_degree(d)) for zone in BOUNDARY
    }
    more = [work(d, products, zone, u) for zone, products in on_fixed.items()]
    return np.concatenate([terms, *more]), error + pairing_error(d, error_mass(d, on_fixed), u)


def _work(d: Discretisation, load: DiscreteLoad, u: LowRank) -> tuple[Array, float]:
    """The terms of ∫ heat · u, and a bound on the error of their sum."""
    terms = [work(d, products, zone, u) for zone, products in load.heat.items()]
    return np.concatenate(terms), pairing_error(d, load_error_mass(d, load), u)
