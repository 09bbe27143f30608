"""What it costs that a coefficient A which varies within cells has a polynomial stand-in Ã.

On each product of two cells, m Ã ⪯ A ⪯ M Ã with M − 1 ≥ 1 − m, and quadrature gives ∫ Ã⁻¹E·E within
a factor κ. All three numbers are proven, and all are 1 where A is constant.
"""

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.shares import Shares
from pgd_fenicsx.forms.sweep import Slab
from pgd_fenicsx.parallel import total


class StandInError:
    """Gathers three sums during a sweep, each split by the cells whose size causes it.

    The true η = ‖q̂ − A∇u_m‖ is at most √(computed η² + Σ excess) + √(Σ mismatch), and for any v
    |∫ (A − Ã)∇u_m·∇v| ≤ √(Σ drift of u_m) √(Σ drift of v).
    """

    def __init__(self, d: Discretisation) -> None:
        self._meshes = d.meshes
        self._excess, self._mismatch, self._drift = (Shares.zero(d.meshes) for _ in range(3))

    def add(self, slab: Slab, rows: slice, error: Array, gradient: Array) -> None:
        x, z = slab.block.plane_bounds, slab.block.thickness_bounds
        x_delta, x_kappa = x.deviation[rows, None], x.distortion[rows, None]
        z_delta, z_kappa = z.deviation[slab.layers], z.distortion[slab.layers]
        x_cause, z_cause = x_delta + (x_kappa - 1), z_delta + (z_kappa - 1)
        if not (x_cause.any() or z_cause.any()):
            return
        least, above = (1 - x_delta) * (1 - z_delta), x_delta + z_delta + x_delta * z_delta
        errors, gradients = slab.by_prism(error), slab.by_prism(gradient)
        plane, line = self._meshes.factors(slab.block.zone)
        of_plane = x_cause / np.maximum(x_cause + z_cause, np.finfo(float).tiny)
        for shares, table in (
            (self._excess, (x_kappa * z_kappa / least - 1) * errors),
            (self._mismatch, above**2 / least * gradients),
            (self._drift, above * gradients),
        ):
            np.add.at(shares.in_plane, plane.cells[rows], (table * of_plane).sum(axis=1))
            np.add.at(
                shares.thickness, line.cells[slab.layers], (table * (1 - of_plane)).sum(axis=0)
            )

    def result(self) -> list[Shares]:
        """The excess, the mismatch and the drift."""
        sums = self._excess, self._mismatch, self._drift
        return [Shares(each.in_plane, total(self._meshes.comm, each.thickness)) for each in sums]
