"""Exact solves in the plane for fixed thickness profiles, as part of a preconditioner."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
from dolfinx.common import IndexMap

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.parallel import Layout, together
from pgd_fenicsx.tensor.krylov import TensorLayout
from pgd_fenicsx.tensor.petsc import SparseSolver

# Keeps a plane that has no outlet positive definite.
_SHIFT = 1e-11


@dataclass(frozen=True)
class PlaneEntries:
    """This rank's entries of the in-plane matrix of one profile. Repeated ones add up."""

    rows: Array
    columns: Array
    values: Array


class PlaneSolver:
    """Solves for rᵢ ⊗ profiles[i], each i on its own and each rank on its own unknowns.

    Args:
        layout: The layout of the in-plane unknowns.
        profiles: The thickness vectors, as rows.
        chosen: By in-plane unknown and profile, whether to solve for it.
        diagonals: The diagonals of the whole matrices, of the same shape.
        entries: The other entries of each matrix. Those of unknowns not chosen are passed over.
        prefix: The prefix of PETSc options.
    """

    def __init__(
        self,
        layout: Layout,
        profiles: Array,
        chosen: Array,
        diagonals: Array,
        entries: Sequence[PlaneEntries],
        prefix: str,
    ) -> None:
        self._layout, self._profiles = TensorLayout(layout, len(profiles)), profiles
        profile, unknown = np.nonzero(chosen.T)
        self._places, count = unknown * len(profiles) + profile, len(unknown)
        numbers = np.full(chosen.T.shape, -1, dtype=np.int32)
        numbers[profile, unknown] = every = np.arange(count, dtype=np.int32)
        parts = [(diagonals[unknown, profile] * (1 + _SHIFT), every, every)]
        for own, plane in zip(numbers, entries, strict=True):
            rows, columns = own[plane.rows], own[plane.columns]
            kept = (rows >= 0) & (columns >= 0) & (rows != columns)
            parts.append((plane.values[kept], rows[kept], columns[kept]))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        self._solver = None
        with together(layout.comm):
            if count:
                matrix = sp.csr_array((values, (rows, columns)), shape=(count, count))
                serial = Layout(MPI.COMM_SELF, IndexMap(MPI.COMM_SELF, count))
                self._solver = SparseSolver(serial, matrix, every >= 0, prefix, direct=True)

    def solve(self, residual: Array) -> Array:
        """The sum of the planes' corrections."""
        tested = residual @ self._profiles.T
        factors = np.zeros(tested.shape)
        if self._solver is not None:
            loads = tested.reshape(len(tested), -1).take(self._places, axis=1)
            factors.reshape(len(tested), -1)[:, self._places] = self._solver.solve(loads)
        return self._layout.accumulate(factors) @ self._profiles

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
