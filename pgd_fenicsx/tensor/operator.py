"""Operators Σⱼ Aⱼ ⊗ Bⱼ."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.tensor.banded import Bands
from pgd_fenicsx.tensor.blocks import Matrix

# Least share of the flat terms in a matrix that is factorised: without them it may be singular.
_FLOOR = 1e-6

# Up to this many thickness unknowns, dense products are faster than sparse ones.
_DENSE = 80


@dataclass(frozen=True)
class Term:
    """A ⊗ B, which takes r ⊗ s and v ⊗ t to (vᵀ A r)(tᵀ B s).

    Attributes:
        in_plane: A, this rank's part.
        thickness: B.
        size: The order of rᵀ A r for a slowly varying r of unit size.
        flat: Whether B is symmetric and vanishes on constants.
        across: Whether A is made of the scalar part of the in-plane functions' jets alone.
        definite: Whether A and B are symmetric and positive semi-definite. The other terms come
            in transposed pairs, and are left out of preconditioners.
    """

    in_plane: Matrix
    thickness: sp.csr_array
    size: float
    flat: bool = False
    across: bool = False
    definite: bool = True

    @cached_property
    def transposed(self) -> Matrix:
        """Aᵀ."""
        return self.in_plane if self.definite else self.in_plane.T


class Operator:
    """A symmetric positive semi-definite sum of terms.

    Args:
        comm: The communicator of the in-plane vectors.
        terms: The terms.
        coordinate: Where each thickness unknown lies, from 0 to 1.
    """

    def __init__(self, comm: MPI.Comm, terms: Sequence[Term], coordinate: Array) -> None:
        self.comm, self.terms, self.coordinate = comm, tuple(terms), coordinate
        self.bands = Bands([term.thickness for term in terms], np.argsort(coordinate))
        self.flat = np.array([term.flat for term in terms])
        self.across = np.array([term.across for term in terms])
        self.definite = np.array([term.definite for term in terms])
        self._sizes = np.array([term.size for term in terms]) * self.definite
        self._dense = None
        if len(coordinate) <= _DENSE:
            self._dense = np.array([term.thickness.toarray().T for term in terms])
        self.reference = self.weights(1 + coordinate) * self.definite

    def in_plane_products(self, r: Array, transposed: bool = False) -> Array:
        """Aⱼ r, or Aⱼᵀ r, for each j."""
        products = np.empty((len(self.terms), len(r)))
        for product, term in zip(products, self.terms, strict=True):
            product[:] = (term.transposed if transposed else term.in_plane) @ r
        return products

    def thickness_products(self, rows: Array) -> Array:
        """Bⱼ s for each j and each row s.

        In a thin plate s is nearly constant and Bⱼ is huge. Taking the constant out first keeps
        its rounding from swamping the other terms.
        """
        if self._dense is not None:
            return (rows - rows[:, :1] * self.flat[:, None, None]) @ self._dense
        columns, varying = np.ascontiguousarray(rows.T), (rows - rows[:, :1]).T.copy()
        return np.stack([(t.thickness @ (varying if t.flat else columns)).T for t in self.terms])

    def weights(self, s: Array) -> Array:
        """sᵀ Bⱼ s for each j."""
        weights = self.thickness_products(s[None])[:, 0] @ s
        return np.where(self.definite, np.maximum(weights, 0), weights)

    def safe_weights(self, weights: Array) -> Array:
        """Weights close to the given ones whose in-plane matrix can be factorised."""
        weights = weights * self.definite
        flat, other = self._sizes * self.flat, self._sizes * ~self.flat
        missing = _FLOOR * (other @ weights) - flat @ weights
        if missing > 0:
            weights = weights + missing / (flat @ self.reference) * self.reference * self.flat
        return weights

    def apply(self, weights: Array, r: Array) -> Array:
        """Σⱼ weights[j] Aⱼ r."""
        return weights @ self.in_plane_products(r)

    @cached_property
    def diagonals(self) -> Array:
        """The diagonal of each Aⱼ, or zero where the term is not definite."""
        return np.stack([term.in_plane.diagonal() * term.definite for term in self.terms])
