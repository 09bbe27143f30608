"""Exact solves along z for each constraint on its own, as part of the flux's preconditioner."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.engines.layerwise.cells import CellSolver
from pgd_fenicsx.engines.layerwise.columns import Column
from pgd_fenicsx.engines.layerwise.faces import Faces
from pgd_fenicsx.parallel import Layout, send


class _Diagonal(NamedTuple):
    """What the cells with one kind of column add to some lines, in that column's modes."""

    column: Column
    rows: Array
    values: Array


class FaceLines:
    """Between like columns a line is diagonal in their modes. Any other is inverted densely."""

    def __init__(self, faces: Faces, cells: CellSolver) -> None:
        layout, diagonals = faces.layout.in_plane, list(_diagonals(faces, cells))
        active, mixed = faces.active.any(axis=1), faces.mixed
        self._modal, dense = [], np.flatnonzero(mixed)
        blocks = np.zeros((len(dense), *[faces.active.shape[1]] * 2))
        for column, rows, values in diagonals:
            plain = (active & ~mixed)[rows]
            self._modal.append((rows[plain], column.potentials, 1 / values[plain]))
            places, values = np.searchsorted(dense, rows[mixed[rows]]), values[mixed[rows]]
            for part in chunks(len(places), 256):
                blocks[places[part]] += column.slopes.T * values[part, None] @ column.slopes
        self._dense, self._inverses = _on_owners(layout, dense, blocks)
        for part in chunks(len(self._dense), 256):
            free, block = faces.active[self._dense[part]], self._inverses[part]
            block *= free[:, :, None] & free[:, None]
            own = np.einsum("nii->ni", block)
            own += np.where(free, faces.transfer[self._dense[part]] + 1e-13 * own, 1)
            block[:] = np.linalg.inv(block)

    def add_correction(self, residual: Array, guess: Array) -> None:
        """Add the lines' solutions to the entries of `guess` that this rank owns."""
        for rows, inverse, scale in self._modal:
            guess[:, rows] += (residual[:, rows] @ inverse.T * scale) @ inverse
        dense = self._inverses @ residual[:, self._dense].transpose(1, 2, 0)
        guess[:, self._dense] += dense.transpose(2, 0, 1)


def _diagonals(faces: Faces, cells: CellSolver) -> Iterator[_Diagonal]:
    for column in cells.columns.kinds:
        if batches := [batch for batch in cells.batches if batch.column is column]:
            index = np.concatenate([faces.index[batch.cells].ravel() for batch in batches])
            values = np.concatenate([batch.modal_diagonal() for batch in batches])
            rows, inverse = np.unique(index, return_inverse=True)
            summing = sp.csr_array((np.ones(len(index)), (inverse, np.arange(len(index)))))
            values = summing @ values.reshape(len(index), -1)
            # On an interval with no outlet, a mode can have no stiffness at all.
            yield _Diagonal(column, rows, np.maximum(values, 1e-15 * values.max(axis=1)[:, None]))


def _on_owners(layout: Layout, rows: Array, blocks: Array) -> tuple[Array, Array]:
    """The rows that this rank owns, and their blocks summed over all ranks."""
    owned = np.searchsorted(rows, layout.owned)
    if layout.comm.size > 1:
        owners, numbers = layout.owners[rows[owned:] - layout.owned], layout.global_indices[rows]
        received, theirs = send(layout.comm, owners, numbers[owned:], blocks[owned:])
        np.add.at(blocks, np.searchsorted(numbers[:owned], received), theirs)
    return rows[:owned], blocks[:owned]
