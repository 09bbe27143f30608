"""The allowance for floating-point arithmetic. It is generous, but not proven."""

import numpy as np

from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.certificate.pair import Pair
from pgd_fenicsx.errors import SolverError
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.parallel import anywhere, total
from pgd_fenicsx.tensor.lowrank import LowRank

# Units of rounding allowed for on every term that is summed, before any cancellation.
ROUNDING = 64 * EPS

# Norms between these have squares that neither underflow nor overflow, even if 16 digits cancel.
_SMALLEST, _LARGEST = 1e-135, 1e135


def require_in_range(d: Discretisation, pair: Pair, size: float) -> None:
    """Refuse a pair whose size is lost when it is squared: an underflow would pass for no error."""
    tensors = pair.lifting, pair.modes, pair.along, pair.across, pair.flux_modes
    if _SMALLEST < size < _LARGEST:
        return
    products = [(t.in_plane, t.thickness) for t in tensors]
    for data in (*pair.load.heat.values(), *pair.load.flux):
        products += [(x.coefficients, z.coefficients) for x, z in data]
    if anywhere(d.comm, any(x.any() and z.any() for x, z in products)):
        raise SolverError(
            "The solution's energy is beyond the range of double precision. State the problem in "
            "units that bring its loads nearer to 1."
        )


def magnitude(d: Discretisation, pair: Pair) -> float:
    """The norms that u_m and q̂ would have if nothing in them cancelled."""
    temperatures, fluxes = (pair.lifting, pair.modes), (pair.along, pair.across, pair.flux_modes)
    return sum(_magnitude(d, d.gradient_diagonals, u) for u in temperatures) + sum(
        _magnitude(d, d.flux_diagonals, q) for q in fluxes
    )


def _magnitude(d: Discretisation, diagonals: tuple[Array, Array], tensor: LowRank) -> float:
    """Σᵢ ‖rᵢ ⊗ sᵢ‖, with the energy's diagonal in place of its matrix."""
    if not len(tensor):
        return 0.0
    in_plane = total(d.comm, [diagonals[0] @ r**2 for r in tensor.in_plane])
    return float(np.sqrt((in_plane * (tensor.thickness**2 @ diagonals[1].T)).sum(axis=1)).sum())
