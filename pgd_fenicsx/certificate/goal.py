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
from pgd_fenicsx.certificate.pair import Pair, data_degree
from pgd_fenicsx.certificate.rounding import ROUNDING
from pgd_fenicsx.data.problem import BOUNDARY, Functional
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.loads import work
from pgd_fenicsx.forms.sweep import Slab, Sweep
from pgd_fenicsx.parallel import total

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
        digits = int(np.clip(np.ceil(np.log10(size / width)) + 2, 3, 16)) if width else 16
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
    d: Discretisation,
    goal: Functional,
    primal: Pair,
    error: ErrorBound,
    adjoint: Pair,
    observe: GoalObserver,
) -> GoalCertificate:
    """Q(u) = Q(u_m) + L(ũ_m) − B(u_m, ũ_m) + B(e, ẽ), and B(e, ẽ) = ½ (E, Ẽ) ± the half-width.

    Both pairs must be admissible, and `error` is the primal one's bound. Q and L are taken with the
    true data, so the unbalanced parts of the loads widen the interval only in products of errors.
    """
    fields = [f(d) for pair in (primal, adjoint) for f in (pair.flux, pair.gradient)]
    sums, products = ErrorSums(d, adjoint), np.zeros(4)
    for slab, rows, (q, grad_u, p, grad_z, extractor) in Sweep(
        d, [*fields, adjoint.load.given_flux(d)]
    ):
        q -= grad_u
        p -= grad_z
        sums.add(slab, rows, p, grad_z)
        observe(slab, rows, q, p, grad_z)
        factors = ((extractor, grad_u), (grad_u, grad_z), (q, p), (extractor, extractor))
        products += [np.vdot(*both) for both in factors]
    adjoint_error, (extracted, energy, errors, square) = sums.result(), total(d.comm, products)
    works, data_error = _works(d, goal, primal, adjoint)
    terms = np.array([extracted, -energy, errors / 2, *works])
    u_norm, z_norm = error.norm_ceiling, float(np.hypot(adjoint_error.norm, np.sqrt(square)))
    data_error += goal.constant_error + flux_error(d, adjoint.load) * u_norm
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


def _works(d: Discretisation, goal: Functional, primal: Pair, adjoint: Pair) -> tuple[Array, float]:
    """The terms of ∫ weights · u_m + ∫ heat · ũ_m, and a bound on the error of their sum."""
    u, z = primal.temperature, adjoint.temperature
    on_fixed = {
        zone: d.projector.products(goal.on_fixed[zone], zone, data_degree(d)) for zone in BOUNDARY
    }
    terms = [
        work(d, products, zone, temperature)
        for data, temperature in ((adjoint.load.heat, u), (on_fixed, u), (primal.load.heat, z))
        for zone, products in data.items()
    ]
    error = pairing_error(d, load_error_mass(d, adjoint.load) + error_mass(d, on_fixed), u)
    return np.concatenate(terms), error + pairing_error(d, load_error_mass(d, primal.load), z)
