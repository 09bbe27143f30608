"""A factorisation of the system for the potentials, in the modes of the columns.

Among like columns each thickness mode has a plane to itself, and modes couple only at the mixed
faces. So where those are few, the factors are little larger than those of the separate planes.
"""

import numpy as np
import scipy.sparse as sp

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.engines.layerwise.cells import CellSolver
from pgd_fenicsx.engines.layerwise.columns import Column
from pgd_fenicsx.engines.layerwise.faces import Faces
from pgd_fenicsx.tensor.petsc import SparseSolver

# Keeps the matrix of a body that has no outlet positive definite.
_SHIFT = 1e-12


class ModalFactorisation:
    """The unknowns are the coefficients along z at mixed faces, and the modes at all others."""

    def __init__(self, faces: Faces, cells: CellSolver, prefix: str) -> None:
        self._faces, self._depth = faces, faces.active.shape[1]
        free, plain = faces.active & faces.mixed[:, None], faces.active.any(axis=1) & ~faces.mixed
        owned = np.arange(faces.size)[:, None] < faces.layout.in_plane.owned
        matrix = sp.csr_array(sp.diags_array((faces.transfer * owned).ravel()))
        self._bases: list[tuple[Array, Array]] = []
        for column in (column for column in cells.columns.kinds if column.runs):
            rows, index = np.unique(faces.index[column.cells], return_inverse=True)
            free[rows[plain[rows]], : len(column.slopes)] = True
            self._bases.append((rows[plain[rows]], column.potentials))
            planes = _planes(cells, column, index.reshape(len(column.cells), -1))
            to_modes = self._to_modes(column, rows)
            matrix += to_modes.T.tocsr() @ (planes @ to_modes)
        matrix += sp.diags_array(_SHIFT * matrix.diagonal())
        layout = faces.layout.in_plane.widened(self._depth)
        self._solver = SparseSolver(layout, sp.csr_array(matrix), free.ravel(), prefix, direct=True)

    def _to_modes(self, column: Column, rows: Array) -> sp.csr_array:
        """Takes the unknowns to their work on each of a column's modes, at some constraints."""
        parts, mixed = [], self._faces.mixed[rows]
        for chosen, block in ((mixed, column.slopes), (~mixed, np.eye(*column.slopes.shape))):
            places, shape = np.flatnonzero(chosen), (len(rows), self._faces.size)
            picked = sp.coo_array((np.ones(len(places)), (places, rows[places])), shape)
            parts.append(sp.kron(picked, sp.coo_array(block), "csr"))
        return sp.csr_array(parts[0] + parts[1])

    def solve(self, residual: Array) -> Array:
        loads = residual.copy()
        loads[:, self._faces.layout.in_plane.owned :] = 0
        for rows, potentials in self._bases:
            loads[:, rows, : len(potentials)] = residual[:, rows] @ potentials.T
        found = self._solver.solve(loads.reshape(len(loads), -1)).reshape(loads.shape)
        for rows, potentials in self._bases:
            found[:, rows] = found[:, rows, : len(potentials)] @ potentials
        return found

    def close(self) -> None:
        self._solver.close()


def _planes(cells: CellSolver, column: Column, index: Array) -> sp.csr_array:
    """The Schur complements of one kind of column, by constraint and then by mode."""
    modes, width = len(column.slopes), index.shape[1]
    blocks = np.concatenate([b.modal_blocks() for b in cells.batches if b.column is column])
    size = int(index.max()) + 1
    pairs = (size * index.astype(np.int64)[:, :, None] + index[:, None]).ravel()
    pairs, places = np.unique(pairs, return_inverse=True)
    summing = sp.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
    values = summing @ blocks.reshape(len(index) * width**2, modes)
    rows, columns = (
        (modes * each[:, None] + np.arange(modes)).ravel() for each in np.divmod(pairs, size)
    )
    return sp.csr_array((values.ravel(), (rows, columns)), shape=(size * modes,) * 2)
