"""The thickness problems: small, banded, and the same on every rank."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import PrecisionError

# Relative shifts of the diagonal, tried in turn: a basis may be redundant to within rounding.
_SHIFTS = (4e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


class Bands:
    """Matrices Bⱼ that are banded when their unknowns are taken in the given order."""

    def __init__(self, matrices: Sequence[sp.csr_array], order: Array) -> None:
        self._order, self._rank = order, np.argsort(order)
        entries = [matrix.tocoo() for matrix in matrices]
        offsets = [self._rank[e.row] - self._rank[e.col] for e in entries]
        width = max(int(offset.max(initial=0)) for offset in offsets)
        # _lower[j, i, d] = Bⱼ[i + d, i]
        self._lower = np.zeros((len(matrices), len(order), width + 1))
        for lower, entry, offset in zip(self._lower, entries, offsets, strict=True):
            below = offset >= 0
            lower[self._rank[entry.col[below]], offset[below]] = entry.data[below]

    def factorise(self, blocks: Array, free: Array) -> Callable[[Array], Array]:
        """An approximate inverse of Σⱼ blocks[j] ⊗ Bⱼ on the `free` entries of (m, n) arrays."""
        m, n = free.shape
        band = self._band(blocks, free[:, self._order].T.ravel())
        for shift in _SHIFTS:
            shifted = band.copy()
            shifted[:, 0] *= 1 + shift
            factor, failed = lapack.dpbtrf(shifted.T, lower=1, overwrite_ab=1)
            if not failed:
                break
        else:
            raise PrecisionError("The thickness problem is not positive definite.")

        def solve(rhs: Array) -> Array:
            x, _ = lapack.dpbtrs(factor, (rhs * free)[:, self._order].T.ravel(), lower=1)
            return x.reshape(n, m).T[:, self._rank]

        return solve

    def _band(self, blocks: Array, free: Array) -> Array:
        """LAPACK's lower band, transposed, with the m unknowns of one node side by side."""
        _, n, depth = self._lower.shape
        m = blocks.shape[1]
        # Entry (b, c) of the block that lies d below the diagonal goes to row c of node i, at an
        # offset of d m + b − c. Padding each row and reading with a longer stride skews them so.
        width = depth * m
        padded = np.zeros((n, m * (width + m + 1)))
        columns = padded[:, : m * (width + m)].reshape(n, m, width + m)
        products = self._lower.reshape(len(blocks), -1).T @ blocks.reshape(len(blocks), -1)
        columns[:, :, :width] = (
            products.reshape(n, depth, m, m).transpose(0, 3, 1, 2).reshape(n, m, -1)
        )
        band = padded.reshape(n * m, -1)[:, :width].copy()
        kept = np.concatenate([free & (band[:, 0] > 0), np.zeros(width - 1, dtype=bool)])
        rows = np.ndarray(band.shape, bool, kept, strides=(1, 1))
        band *= rows & rows[:, :1]
        band[~rows[:, 0], 0] = np.finfo(float).max ** 0.5
        return band
