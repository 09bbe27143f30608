"""The guaranteed interval for a quantity of interest."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.bounds.energy import ROUNDING, Estimate, quadrature_margin
from pgd_fenicsx.bounds.local import Local, LocalProduct
from pgd_fenicsx.data.levelling import Adjoint
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.fields import Sweep, work
from pgd_fenicsx.forms.state import State, data_degree
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.parallel import total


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
class GoalEstimate:
    """An interval, and what adaptation needs to know of it.

    Attributes:
        rounding: The part of the half-width that allows for floating-point arithmetic.
        scale: ‖u‖ ‖ũ‖, roughly: how large the value could be.
        uncorrected: The article's η^Q, which bounds |Q(u) − Q(u_m)|.
        local: The article's local contributions to it.
        sources: Shares of the half-width by the cell whose size causes them.
        along: Each triangle's share, less where the error changes little along an edge: (3, cells).
    """

    interval: Interval
    rounding: float
    scale: float
    uncorrected: float
    local: Local
    sources: Local
    along: Array


def goal_estimate(
    d: Discretisation, goal: Adjoint, primal: tuple[State, Estimate], dual: tuple[State, Estimate]
) -> GoalEstimate:
    """Q(u) = Q(u_m) + R(ũ_m) + B(e, ẽ), and the hypercircle gives B(e, ẽ) = ½ (E, Ẽ) ± ½ η η̃.

    E = q̂ − A∇u_m. Q and the residual R = L − B(u_m, ·) are taken with the true data, so the
    unbalanced parts of the two loads widen the interval only in products with other errors.
    """
    (u, error), (z, dual_error) = primal, dual
    sweep = Sweep(d, [u.flux(d), u.gradient(d), z.flux(d), z.gradient(d), z.given_flux(d)])
    correction, sums = LocalProduct(d, sweep), np.zeros(6)
    for index, rows, (q, grad_u, p, grad_z, extractor) in sweep:
        q -= grad_u
        correction.add(index, rows, q, (p + grad_z) / 2)
        pairs = ((extractor, grad_u), (-grad_u, grad_z), (q, (p - grad_z) / 2))
        squares = ((field, field) for field in (grad_u, grad_z, extractor))
        sums += np.array([np.vdot(*pair) for pair in (*pairs, *squares)])
    sums = total(d.comm, sums)
    terms, u_m, z_m = [sums[:3]], u.temperature, z.temperature
    for zone in Zone:
        on_fixed = d.projector.products(goal.on_fixed[zone], zone, data_degree(d))
        terms += [work(d, [*z.load.heat[zone], *on_fixed], zone, u_m)]
        terms += [work(d, u.load.heat[zone], zone, z_m)]
    value = float(goal.constant + np.concatenate(terms).sum())
    u_norm, z_norm = np.sqrt([sums[3], sums[4] + sums[5]])
    rounding = ROUNDING * (goal.magnitude + np.abs(np.concatenate(terms)).sum())
    rounding += error.rounding * z_norm + dual_error.rounding * u_norm
    rounding += (quadrature_margin(d) - 1) ** 2 * u_norm * z_norm
    width = float(error.bound * dual_error.bound - error.cre * dual_error.cre / 2 + rounding)

    local = correction.result()
    shift = total(d.comm, local.in_plane.sum())
    spread = (error.local * dual_error.cre**2 + dual_error.local * error.cre**2) * 0.5
    half = np.copysign(0.5, shift)
    local += Local(
        half * np.sqrt(np.abs(spread.in_plane)), half * np.sqrt(np.abs(spread.thickness))
    )
    sources, along = Local.zero(d.meshes), np.zeros_like(error.along)
    for each in (error, dual_error):
        weight = width / 2 / each.bound**2 if each.bound else 0.0
        sources, along = sources + each.sources * weight, along + each.along * weight
    interval, scale = Interval(value - width, value, value + width), u_norm * z_norm
    return GoalEstimate(interval, rounding, scale, abs(shift) + width, local, sources, along)


def multiple(d: Discretisation, primal: State, dual: State) -> float | None:
    """The c for which the adjoint's error is c times the primal one before any mode; or None."""
    sweep = Sweep(d, [primal.flux(d), primal.gradient(d), dual.flux(d), dual.gradient(d)])
    gram = np.zeros((2, 2))
    for _, _, (q, grad_u, p, grad_z) in sweep:
        errors = np.stack([(q - grad_u).ravel(), (p - grad_z).ravel()])
        gram += errors @ errors.T
    (first, mixed), (_, second) = total(d.comm, gram)
    return mixed / first if first > 0 and mixed**2 >= (1 - 1e-13) * first * second else None
