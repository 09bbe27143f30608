"""Block diagonal matrices whose blocks are combinations of a few fixed ones."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from pgd_fenicsx.arrays import Array, chunks


@dataclass(frozen=True)
class BlockSum:
    """The matrix whose block for cell c is Σₖ weights[c, k] blocks[k].

    It takes a few numbers a cell, and is applied by dense products that stay in the cache.

    Attributes:
        root: If given, the one block is rootᵀ root. Applied in these two steps, it stays zero on
            its kernel to the square of rounding, which matters if its weights dwarf other terms.
    """

    weights: Array
    blocks: Array
    root: Array | None = None

    @cached_property
    def _side_by_side(self) -> Array:
        return np.ascontiguousarray(self.blocks.transpose(2, 0, 1)).reshape(
            self.blocks.shape[1], -1
        )

    def __matmul__(self, vector: Array) -> Array:
        count, size, _ = self.blocks.shape
        x = vector.reshape(-1, size)
        if self.root is not None:
            return ((x @ self.root.T * self.weights) @ self.root).ravel()
        if count == 1:
            product = x @ self._side_by_side
            product *= self.weights
            return product.ravel()
        product = np.empty_like(x)
        for cells in chunks(len(x), 20_000 // size):
            parts = (x[cells] @ self._side_by_side).reshape(-1, count, size)
            np.einsum("ck,cki->ci", self.weights[cells], parts, out=product[cells])
        return product.ravel()

    @property
    def T(self) -> "BlockSum":
        return BlockSum(self.weights, self.blocks.swapaxes(1, 2))

    def diagonal(self) -> Array:
        return (self.weights @ np.einsum("kii->ki", self.blocks)).ravel()


Matrix: TypeAlias = sp.sparray | BlockSum


def dense_blocks(matrix: Matrix, cells: Array) -> Array:
    """The diagonal blocks of some cells, of a BlockSum or of a block diagonal BSR matrix."""
    if isinstance(matrix, BlockSum):
        return np.tensordot(matrix.weights[cells], matrix.blocks, 1)
    blocks = np.zeros((len(cells), *matrix.blocksize))
    stored = matrix.indptr[cells + 1] > matrix.indptr[cells]
    blocks[stored] = matrix.data[matrix.indptr[cells[stored]]]
    return blocks


def alike_cells(matrices: list[Matrix], count: int) -> tuple[Array, Array]:
    """One cell of each kind, and the kind of each cell: its blocks agree to about 1e-9.

    Refinement makes few kinds, however many cells it makes.
    """
    key, random = np.zeros(count, dtype=np.uint64), np.random.default_rng(0)
    for matrix in matrices:
        if isinstance(matrix, BlockSum):
            size = np.abs(matrix.weights).sum(axis=1) + np.finfo(float).tiny
            features = [np.log2(size), *(matrix.weights.T / size)]
            columns = [np.rint(feature * 2.0**30 + 0.3) for feature in features]
        else:
            columns = [np.diff(matrix.indptr) * np.arange(1, count + 1)]
        for column in columns:
            key += column.astype(np.int64).view(np.uint64)
            key *= random.integers(2**63, dtype=np.uint64) | np.uint64(1)
            key ^= key >> np.uint64(29)
    _, examples, kinds = np.unique(key, return_index=True, return_inverse=True)
    return examples, kinds
