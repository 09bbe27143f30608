"""A solver for temperatures whose operator is assembled from its Kronecker products."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.engines.layerwise.unknowns import Unknowns
from pgd_fenicsx.parallel import Layout
from pgd_fenicsx.tensor.petsc import SparseSolver


class AssembledSolver:
    """Solves with Σ A ⊗ B on the free unknowns.

    Args:
        layout: The layout of the in-plane unknowns.
        unknowns: The constraints.
        products: This rank's part of each A, with its B.
        prefix: The prefix of PETSc options.
        direct: Whether to factorise the matrix at any size.
    """

    def __init__(
        self,
        layout: Layout,
        unknowns: Unknowns,
        products: Iterable[tuple[sp.sparray, Array]],
        prefix: str,
        *,
        direct: bool,
    ) -> None:
        self._unknowns, self._depth = unknowns, unknowns.free.shape[1]
        free, whole = unknowns.free.ravel(), layout.widened(self._depth)
        self._solver = SparseSolver(whole, self._matrix(products), free, prefix, direct=direct)

    def _matrix(self, products: Iterable[tuple[sp.sparray, Array]]) -> sp.csr_array:
        parts = []
        for in_plane, thickness in products:
            plane, (i, j) = in_plane.tocoo(), np.nonzero(thickness)
            plane.eliminate_zeros()
            rows, columns = self._merged(plane.row, i), self._merged(plane.col, j)
            parts.append((np.outer(plane.data, thickness[i, j]).ravel(), rows, columns))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sp.csr_array((values, (rows, columns)), shape=(self._unknowns.free.size,) * 2)

    def _merged(self, in_plane: Array, nodes: Array) -> Array:
        """The number of each in-plane unknown at each node; at the node below if they are tied."""
        numbers = in_plane[:, None] * self._depth + nodes.astype(np.int32)
        for below, tied in zip(self._unknowns.below, self._unknowns.tied.T, strict=True):
            numbers[:, nodes == below + 1] -= tied[in_plane, None]
        return numbers.ravel()

    def solve(self, loads: Array) -> Array:
        """The temperatures for a block of functionals, of which each rank gives its part."""
        solutions = self._solver.solve(self._unknowns.fold(loads).reshape(len(loads), -1))
        return self._unknowns.expand(solutions.reshape(loads.shape))

    def close(self) -> None:
        self._solver.close()
