"""In-plane spaces whose functions are stored cell by cell and joined across facets.

Hybridisation turns a solve in such a space into one for multipliers on the facets. That matrix is
smaller, is symmetric positive definite even under a constraint in every cell, and suits multigrid.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.errors import SolverError
from pgd_fenicsx.parallel import Layout, largest, total
from pgd_fenicsx.tensor.operator import Operator
from pgd_fenicsx.tensor.petsc import SparseSolver

# Jumps, relative to the largest entry, at which a constrained function is exact, and is accepted.
_EXACT, _ACCEPTED = 2e-15, 1e-13


@dataclass(frozen=True)
class Joints:
    """The conditions Σ sign · entry = 0 that join the first entries of each cell.

    Attributes:
        layout: The layout of the joints.
        index: The joint of each cell's first entries.
        sign: Their signs, ±1.
        count: How many entries must cancel at each joint: 2, 1 (it is zero), or 0 (it is free).
    """

    layout: Layout
    index: Array
    sign: Array
    count: Array

    def _sum(self, values: Array) -> Array:
        sums = np.bincount(self.index.ravel(), values.ravel(), self.layout.size)
        return sums.astype(float, copy=False)

    def local_jumps(self, x: Array) -> Array:
        """This rank's part of Σ sign · entry, for x of shape (cells, entries)."""
        return self._sum(self.sign * x[:, : self.index.shape[1]])

    def jumps(self, x: Array) -> Array:
        return self.layout.accumulate(self.local_jumps(x)) * (self.count > 0)

    def sums(self, x: Array) -> Array:
        """Σ entry at each joint, without signs."""
        return self.layout.accumulate(self._sum(x[:, : self.index.shape[1]]))

    def join(self, x: Array) -> Array:
        """The nearest function without jumps."""
        joined = x.copy()
        excess = self.jumps(x) / np.maximum(self.count, 1)
        joined[:, : self.index.shape[1]] -= self.sign * excess[self.index]
        return joined


@dataclass(frozen=True)
class Hybrid:
    """The functions without jumps; the operator's in-plane matrices are block diagonal.

    Attributes:
        operator: The operator.
        joints: How the cells are joined.
        basis: A basis for the entries of one cell, as columns.
        kernel: How many columns at the start of `basis` the `blind` terms vanish on.
        blind: Those terms. They may outweigh the others by more than rounding can resolve, so
            their zeros are made exact.
        prefix: The prefix of PETSc options.
        pins: None for the whole space. Otherwise the space is constrained to the kernel in every
            cell, and these joints follow from the others.
    """

    operator: Operator
    joints: Joints
    basis: Array
    kernel: int
    blind: Array
    prefix: str
    pins: Array | None = None

    def constrained(self, pins: Array) -> "Hybrid":
        return replace(self, pins=pins)

    def _cells(self, r: Array) -> Array:
        return r.reshape(-1, len(self.basis))

    def _matrices(self, weights: Array, cells: slice) -> Array:
        """The cells' blocks of Σⱼ weights[j] Aⱼ."""
        size = len(self.basis)
        blocks = np.zeros((cells.stop - cells.start, size, size))
        for weight, term in zip(weights, self.operator.terms, strict=True):
            if weight:
                starts = term.in_plane.indptr[cells.start : cells.stop + 1]
                data = weight * term.in_plane.data[starts[0] : starts[-1]]
                blocks[slice(None) if len(data) == len(blocks) else np.diff(starts) > 0] += data
        return blocks

    def inverses(self, weights: Array) -> Array:
        """The inverse of each cell's block, within the constraint if there is one."""
        size, kernel = len(self.basis), self.kernel
        basis = self.basis if self.pins is None else self.basis[:, :kernel]
        inverses = np.empty((len(self.joints.index), size, size))
        for cells in chunks(len(inverses), 1 + 50_000 // size**2):
            blocks = _congruent(self._matrices(weights * ~self.blind, cells), basis)
            if self.pins is None:
                stiff = self._matrices(weights * self.blind, cells)
                blocks[:, kernel:, kernel:] += _congruent(stiff, basis[:, kernel:])
            inverses[cells] = _congruent(np.linalg.inv(blocks), basis.T)
        return inverses

    def factorise(self, weights: Array) -> "HybridSolver":
        return HybridSolver(self, weights)

    def relax(self, diagonal: Array, rhs: Array) -> Array:
        joints, diagonal, rhs = self.joints, self._cells(diagonal), self._cells(rhs)
        shared = slice(joints.index.shape[1])
        # With the jump shared out in proportion to 1 / diagonal, this is the joined space's step.
        x = rhs / diagonal
        compliance = joints.sums(1 / diagonal)
        force = joints.jumps(x) / np.where(compliance > 0, compliance, 1)
        x[:, shared] -= joints.sign * force[joints.index] / diagonal[:, shared]
        return x.ravel()

    @cached_property
    def _projector(self) -> Array:
        kernel = self.basis[:, : self.kernel]
        return kernel @ np.linalg.pinv(kernel)

    def restore(self, r: Array, solver: Callable[[], "HybridSolver"]) -> Array:
        if self.pins is None:
            return self.joints.join(self._cells(r)).ravel()
        x = self._cells(r) @ self._projector
        comm = self.operator.comm
        if largest(comm, self.joints.jumps(x) * ~self.pins) <= _ACCEPTED * largest(comm, x):
            return self.joints.join(x).ravel()
        return solver().balance(x)


def _congruent(blocks: Array, basis: Array) -> Array:
    """basisᵀ · block · basis for each symmetric block, as two large matrix products."""
    rows, columns = basis.shape
    half = (blocks.reshape(-1, rows) @ basis).reshape(-1, rows, columns).transpose(0, 2, 1)
    return (half.reshape(-1, rows) @ basis).reshape(-1, columns, columns)


class HybridSolver:
    """Solves with Σⱼ weights[j] Aⱼ in a hybrid space."""

    def __init__(self, space: Hybrid, weights: Array) -> None:
        self._space, joints = space, space.joints
        self._inverses = space.inverses(weights)
        shared = joints.index.shape[1]
        self._free = joints.count > 0
        if space.pins is None:
            diagonal = (weights @ space.operator.diagonals).reshape(-1, len(space.basis))
            self._stiffness = joints.sums(diagonal)[: joints.layout.owned]
        else:
            self._free = self._free & ~space.pins
        blocks = self._inverses[:, :shared, :shared] * joints.sign[:, :, None]
        blocks *= joints.sign[:, None, :]
        rows, columns = np.repeat(joints.index, shared, axis=1), np.tile(joints.index, shared)
        matrix = sp.csr_array(
            (blocks.ravel(), (rows.ravel(), columns.ravel())), shape=(joints.layout.size,) * 2
        )
        self._multipliers = SparseSolver(joints.layout, matrix, self._free, space.prefix)

    def _close_jumps(self, x: Array, prescribed: Array | float = 0.0) -> Array:
        """x plus the change of least energy that removes its jumps."""
        joints = self._space.joints
        multipliers = self._multipliers.solve(joints.local_jumps(x - prescribed))
        forces = joints.sign * multipliers[joints.index]
        return x - np.einsum("cij,cj->ci", self._inverses[:, :, : forces.shape[1]], forces)

    def solve(self, rhs: Array) -> Array:
        space, comm = self._space, self._space.operator.comm
        x = np.einsum("cij,cj->ci", self._inverses, rhs.reshape(-1, len(space.basis)))
        if space.pins is not None:
            return self.balance(x)
        # Averaging away a jump that an inexact solve leaves can cost more than the mode gains.
        for _ in range(4):
            x = self._close_jumps(x)
            jumps = space.joints.jumps(x)[: len(self._stiffness)]
            harm, energy = total(comm, [self._stiffness @ jumps**2 / 4, x.ravel() @ rhs])
            if harm <= 1e-3 * energy:
                break
        return space.joints.join(x).ravel()

    def complete(self, x: Array, weights: Array, prescribed: Array | float) -> Array:
        """Add to x the kernel functions of least energy that give it the jumps of `prescribed`."""
        space = self._space
        forces = space.operator.apply(weights * ~space.blind, x.ravel()).reshape(x.shape)
        return self.balance(x - np.einsum("cij,cj->ci", self._inverses, forces), prescribed)

    def balance(self, x: Array, prescribed: Array | float = 0.0) -> Array:
        """Add kernel functions to x until, to within rounding, it has the jumps of `prescribed`."""
        joints, comm = self._space.joints, self._space.operator.comm
        least = largest(comm, np.asarray(prescribed))
        start, previous = largest(comm, x), np.inf
        for _ in range(30):
            jump = largest(comm, joints.jumps(x - prescribed) * self._free)
            size = max(least, largest(comm, x))
            if size <= 1e-12 * start and not least:  # x had no part in the space
                return np.zeros(x.size)
            if jump <= _EXACT * size or (jump > previous / 2 and jump <= _ACCEPTED * size):
                return (joints.join(x - prescribed) + prescribed).ravel()
            x, previous = self._close_jumps(x, prescribed), jump
        raise SolverError(
            f"An in-plane constraint holds only to {jump / size:.1e}, which is too loose to "
            f"certify. PETSc options with the prefix {self._space.prefix!r} choose another solver."
        )

    def close(self) -> None:
        self._multipliers.close()
