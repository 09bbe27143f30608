"""The guaranteed bound on the error in the energy norm."""

from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.bounds.local import EdgeShares, Local, LocalProduct
from pgd_fenicsx.bounds.oscillation import oscillation
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.fields import Sweep
from pgd_fenicsx.forms.resolution import RESOLUTION
from pgd_fenicsx.forms.state import State
from pgd_fenicsx.parallel import total

# Units of rounding allowed for on every term that is summed, before any cancellation.
ROUNDING = 64 * EPS

# The error in z shows mostly, but not wholly, in the highest degree of each thickness cell.
_THICKNESS_SHARE = 1.25


@dataclass(frozen=True)
class Estimate:
    """‖u − u_m‖ ≤ bound = cre + oscillation + rounding.

    Attributes:
        cre: The error in the constitutive relation, η = ‖q̂ − A∇u_m‖.
        oscillation: What the unbalanced part of the load may add.
        rounding: An allowance for floating-point arithmetic.
        norm: The energy norm of u_m.
        floor: A lower bound on that of u.
        local: η² over each K × I and each ω × L.
        sources: Shares of bound² by the cell whose size causes them, of the two meshes together.
        unbalanced: The same for oscillation² alone.
        along: Each triangle's share, less where the error changes little along an edge: (3, cells).
    """

    cre: float
    oscillation: float
    rounding: float
    norm: float
    floor: float
    local: Local
    sources: Local
    unbalanced: Local
    along: Array

    @property
    def bound(self) -> float:
        return self.cre + self.oscillation + self.rounding


def estimate(d: Discretisation, state: State, sharp: bool = True) -> Estimate:
    """Bound the error by Prager and Synge: ‖u − u_m‖² + ‖q − q̂‖² = η².

    ‖u‖ is at least ‖u_m‖ − bound. With `sharp`, and if the Dirichlet and ambient values vanish,
    also ‖u‖² ≥ ‖u_m‖² + 2 (q̂ − A∇u_m, ∇u_m), less what the unbalanced load may take from it.
    """
    sweep = Sweep(d, [state.flux(d), state.gradient(d), state.ambient(d)])
    whole, high = LocalProduct(d, sweep), LocalProduct(d, sweep, min(d.degree, d.flux_degree))
    edges, sums = EdgeShares(d, sweep), np.zeros(3)
    for index, rows, (error, gradient, ambient) in sweep:
        error -= gradient
        whole.add(index, rows, error, error)
        high.add(index, rows, error, error)
        edges.add(index, rows, error)
        if not state.load.homogeneous:
            gradient -= ambient
        sums += np.vdot(error, error), np.vdot(gradient, gradient), np.vdot(error, gradient)
    square, energy, residual = total(d.comm, sums)
    cre, norm = float(np.sqrt(square) * quadrature_margin(d)), float(np.sqrt(energy))
    unbalanced, shares = oscillation(d, state.load)
    rounding = ROUNDING * (cre + norm + magnitude(d, state))
    floor = norm / quadrature_margin(d) - cre - unbalanced - 2 * rounding
    if sharp and state.load.homogeneous:
        lowest = (
            energy / quadrature_margin(d) ** 4 + 2 * residual - 4 * (unbalanced + rounding) * norm
        )
        floor = max(floor, np.sqrt(max(lowest, 0.0)))
    local, in_z = whole.result(), high.result(whole)
    sources = Local(
        np.maximum(local.in_plane - _THICKNESS_SHARE * in_z.in_plane, 0),
        np.maximum(_THICKNESS_SHARE * in_z.thickness, 0),
    )
    along = edges.result() * sources.in_plane
    if unbalanced:
        own, other = 1 + unbalanced / cre if cre else 0, shares * (1 + cre / unbalanced)
        sources, along = sources * own + other, along * own + other.in_plane
    floor = max(float(floor), 0.0)
    return Estimate(cre, unbalanced, rounding, norm, floor, local, sources, shares, along)


def quadrature_margin(d: Discretisation) -> float:
    """A factor for norms whose coefficient varies within cells, and so are not exact."""
    return 1 + 10 * RESOLUTION * d.varying


def magnitude(d: Discretisation, state: State) -> float:
    """The norm that u_m and q̂ would have if nothing in them cancelled."""
    fluxes = (state.particular.along, state.particular.across, state.flux_modes)
    return sum(d.primal.operator.magnitude(u) for u in (state.lifting, state.modes)) + sum(
        d.complementary.operator.magnitude(q) for q in fluxes
    )


def relative(bound: float, floor: float) -> float:
    """bound / ‖u‖ at worst: infinite while ‖u‖ may be zero."""
    return bound / floor if floor > 0 else np.inf if bound > 0 else 0.0
