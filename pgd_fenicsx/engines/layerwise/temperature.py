"""The temperature's linear system, Σ Aⱼ ⊗ Bⱼ on full tensors, and its preconditioner."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.engines.layerwise.assembled import AssembledSolver
from pgd_fenicsx.engines.layerwise.budget import Budget
from pgd_fenicsx.engines.layerwise.coarse import CoarseSolver
from pgd_fenicsx.engines.layerwise.profiles import STIFF, temperature_profiles
from pgd_fenicsx.engines.layerwise.unknowns import Unknowns, breaks
from pgd_fenicsx.errors import PrecisionError, SolverError
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.operators import energy_terms, gradient_channels
from pgd_fenicsx.forms.thickness import ThicknessSpace
from pgd_fenicsx.parallel import total
from pgd_fenicsx.tensor.krylov import TensorLayout
from pgd_fenicsx.tensor.operator import Term
from pgd_fenicsx.tensor.planes import PlaneEntries, PlaneSolver


@dataclass(frozen=True)
class _Product:
    """A term, on the range of thickness unknowns that it acts on."""

    in_plane: sp.csr_array
    thickness: Array
    levels: slice
    flat: bool

    @staticmethod
    def of(term: Term) -> "_Product":
        used = np.concatenate(term.thickness.nonzero())
        levels = slice(used.min(), used.max() + 1) if len(used) else slice(0, 0)
        return _Product(
            term.in_plane, term.thickness.toarray()[levels, levels].T, levels, term.flat
        )


class TemperatureSystem:
    """The energy of temperatures that vanish on the Dirichlet boundary.

    The preconditioner is a factorisation if the budget allows one. Otherwise it adds three
    corrections: along each in-plane unknown's line through z, in the plane for some thickness
    profiles, and at the lowest order.
    """

    def __init__(self, d: Discretisation, prefix: str, budget: Budget) -> None:
        self._d, self._prefix = d, prefix
        self.s = ThicknessSpace(d.meshes, d.degree, d.rule, breaks=breaks(d))
        self.unknowns = Unknowns.of(d, self.s)
        self.layout = TensorLayout(d.r.layout, self.s.size)
        channels = gradient_channels(d.r, self.s)
        self._terms = list(energy_terms(d.meshes, channels, d.blocks, inverse=False))
        d.r.finish_assembly()
        self._products = [_Product.of(term) for term in self._terms]
        self.factorised = self._factorisation(budget)
        if not self.factorised:
            terms = [term for term in self._terms if term.definite]
            diagonals = np.array([term.in_plane.diagonal() for term in terms]).T.copy()
            diagonals = TensorLayout(d.r.layout, len(terms)).accumulate(diagonals[None])[0]
            self._lines = self._factorised_lines(terms, diagonals)
            self._planes = self._plane_solver(terms, diagonals, prefix)
        d.cleanup.callback((self.factorised or self._planes).close)

    @cached_property
    def coarse(self) -> CoarseSolver:
        return CoarseSolver(self._d, self.s, self.unknowns, self._terms, self._prefix)

    def _factorisation(self, budget: Budget) -> AssembledSolver | None:
        """None if it would not pay, or if rounding has left the matrix indefinite."""
        layout = self._d.r.layout
        with suppress(SolverError):
            if budget.allows_temperature(layout, self.s.size, self._d.meshes.dim):
                products = ((term.in_plane, term.thickness.toarray()) for term in self._terms)
                return AssembledSolver(layout, self.unknowns, products, self._prefix, direct=True)
        return None

    def apply(self, block: Array) -> Array:
        """The operator, as functionals on the free unknowns."""
        loads, size, _ = block.shape
        image = np.zeros((size, loads, self.s.size))
        for term in self._products:
            part = (
                block[:, :, term.levels].swapaxes(0, 1).reshape(size * loads, len(term.thickness))
            )
            # In a thin plate u is nearly constant along z, and that constant's rounding would swamp
            # the other terms.
            part = (part - part[:, :1] if term.flat else part) @ term.thickness
            part = term.in_plane @ part.reshape(size, loads * len(term.thickness))
            image[:, :, term.levels] += part.reshape(size, loads, len(term.thickness))
        return self.unknowns.fold(
            self.layout.accumulate(np.ascontiguousarray(image.swapaxes(0, 1)))
        )

    def precondition(self, residual: Array) -> Array:
        owned = self._d.r.layout.owned
        if self.factorised:
            return self.factorised.solve(residual * (np.arange(self._d.r.size) < owned)[:, None])
        coarse = self.coarse
        guess = coarse.correction(residual, coarse.in_plane, coarse.thickness, owned)
        guess += self._planes.solve(residual)
        if guess.size:
            lines = lapack.dpbtrs(self._lines, residual.reshape(len(guess), -1).T, lower=1)[0]
            guess += lines.T.reshape(guess.shape)
        return self.unknowns.expand(self.layout.share(guess))

    def _factorised_lines(self, terms: list[Term], diagonals: Array) -> Array:
        """The Cholesky factor of all lines, as one banded matrix."""
        unknowns, size = self.unknowns, self.s.size
        depth = self.s.degree + 1 + (len(unknowns.below) > 0)
        lower = np.zeros((len(terms), size, depth))
        for band, term in zip(lower, terms, strict=True):
            for offset in range(min(depth, size)):
                band[: size - offset, offset] = term.thickness.diagonal(-offset)
        band = np.tensordot(diagonals, lower, 1)
        for below, tied in zip(unknowns.below[::-1], unknowns.tied.T[::-1], strict=True):
            band[tied, below, 0] += band[tied, below + 1, 0] + 2 * band[tied, below, 1]
            band[tied, below, 2:] += band[tied, below + 1, 1:-1]
        free, band = (
            np.append(unknowns.free.ravel(), np.zeros(depth, bool)),
            band.reshape(-1, depth),
        )
        windows = np.lib.stride_tricks.sliding_window_view(free, depth)[:-1]
        band *= windows & windows[:, :1]
        band[:, 0] = np.where(windows[:, 0], band[:, 0] * (1 + 1e-13), 1.0)
        factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1) if len(band) else (band, 0)
        if total(self._d.comm, failed):
            raise PrecisionError("A line through the thickness is not positive definite.")
        return factor

    def _plane_solver(self, terms: list[Term], diagonals: Array, prefix: str) -> PlaneSolver:
        profiles = temperature_profiles(self._d.meshes, self.s, self.coarse)
        weights = np.array(
            [np.einsum("pi,ip->p", profiles, t.thickness @ profiles.T) for t in terms]
        )
        weights, across = np.maximum(weights, 0), np.array([[term.across] for term in terms])
        whole, reaction = diagonals @ weights, diagonals @ (weights * across)
        chosen = self.unknowns.admits(profiles) & (whole > STIFF * reaction)
        # All terms but those of the sides have the pattern of the first. Of the sides, only the
        # diagonal is kept.
        matrices = [sp.csr_array(term.in_plane) for term in terms]
        first = matrices[0]
        full = np.array([np.array_equal(matrix.indices, first.indices) for matrix in matrices])
        rows = np.repeat(np.arange(first.shape[0], dtype=np.int32), np.diff(first.indptr))

        def entries(own: Array, column: Array) -> PlaneEntries:
            kept = np.flatnonzero(own[rows]) if own.any() else rows[:0]
            values = np.zeros(len(kept))
            for index in np.flatnonzero(column * full):
                values += column[index] * matrices[index].data[kept]
            return PlaneEntries(rows[kept], first.indices[kept], values)

        planes = map(entries, chosen.T, weights.T)
        return PlaneSolver(self._d.r.layout, profiles, chosen, whole, planes, prefix)
