"""Exact solves in the plane for fixed thickness profiles, as part of a preconditioner."""

from collections.abc import Iterable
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

# Small planes are factorised together, up to this many entries, to spare PETSc's overhead.
_TOGETHER = 200_000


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
        entries: Iterable[PlaneEntries],
        prefix: str,
    ) -> None:
        self._layout, self._profiles = TensorLayout(layout, len(profiles)), profiles
        self._prefix = prefix
        self._solvers: list[tuple[Array, SparseSolver]] = []
        parts: list[tuple[Array, sp.csr_array]] = []
        with together(layout.comm):
            for index, plane in enumerate(entries):
                if len(unknowns := np.flatnonzero(chosen[:, index])):
                    matrix = _matrix(plane, chosen[:, index], diagonals[unknowns, index])
                    parts.append((unknowns * len(profiles) + index, matrix))
                if sum(matrix.nnz for _, matrix in parts) > _TOGETHER:
                    self._factorise(parts)
            if parts:
                self._factorise(parts)

    def _factorise(self, parts: list[tuple[Array, sp.csr_array]]) -> None:
        """Take these planes out of the list, and factorise them as one matrix."""
        places = np.concatenate([places for places, _ in parts])
        matrix = (
            sp.block_diag([matrix for _, matrix in parts], "csr") if len(parts) > 1 else parts[0][1]
        )
        parts.clear()
        serial = Layout(MPI.COMM_SELF, IndexMap(MPI.COMM_SELF, len(places)))
        self._solvers.append(
            (places, SparseSolver(serial, matrix, places >= 0, self._prefix, direct=True))
        )

    def solve(self, residual: Array) -> Array:
        """The sum of the planes' corrections."""
        tested = residual @ self._profiles.T
        loads = tested.reshape(len(tested), -1)
        factors = np.zeros(loads.shape)
        for places, solver in self._solvers:
            factors[:, places] = solver.solve(loads.take(places, axis=1))
        return self._layout.accumulate(factors.reshape(tested.shape)) @ self._profiles

    def close(self) -> None:
        for _, solver in self._solvers:
            solver.close()


def _matrix(plane: PlaneEntries, chosen: Array, diagonal: Array) -> sp.csr_array:
    every = np.arange(len(diagonal), dtype=np.int32)
    numbers = np.full(len(chosen), -1, dtype=np.int32)
    numbers[chosen] = every
    rows, columns = numbers[plane.rows], numbers[plane.columns]
    kept = (rows >= 0) & (columns >= 0) & (rows != columns)
    places = np.append(every, rows[kept]), np.append(every, columns[kept])
    values = np.append(diagonal * (1 + _SHIFT), plane.values[kept])
    return sp.csr_array((values, places), shape=(len(every),) * 2)
