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
from pgd_fenicsx.errors import PrecisionError
from pgd_fenicsx.parallel import Layout, largest, total
from pgd_fenicsx.tensor.blocks import alike_cells, dense_blocks
from pgd_fenicsx.tensor.operator import Operator
from pgd_fenicsx.tensor.petsc import SparseSolver

# Jumps, relative to the largest entry, at which a constrained function is exact, and is accepted.
_EXACT, _ACCEPTED = 2e-15, 1e-13

# A function that shrinks this much as it is brought into the space had no part in it.
_NOTHING = 1e-12

# The share of a solution's energy that averaging its jumps may add.
_HARMLESS = 1e-2


@dataclass(frozen=True)
class FacetConstraints:
    """The conditions Σ sign · entry = 0 that join the first entries of each cell.

    Attributes:
        layout: The layout of the constraints.
        index: The constraint of each cell's first entries.
        sign: Their signs, ±1.
        count: How many entries cancel at each constraint: 2, 1 (it is zero), or 0 (it is free).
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
        """Σ entry at each constraint, without signs."""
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
        constraints: How the cells are joined.
        basis: A basis for the entries of one cell, as columns.
        kernel: How many columns at the start of `basis` the `across` terms vanish on. Those
            may outweigh the others by more than rounding can resolve, so their zeros are made
            exact.
        prefix: The prefix of PETSc options.
        pins: None for the whole space. Otherwise the space is constrained to the kernel in every
            cell, and these constraints follow from the others.
    """

    operator: Operator
    constraints: FacetConstraints
    basis: Array
    kernel: int
    prefix: str
    pins: Array | None = None

    def constrained(self, pins: Array) -> "Hybrid":
        return replace(self, pins=pins)

    def _cells(self, r: Array) -> Array:
        return r.reshape(-1, len(self.basis))

    @cached_property
    def kinds(self) -> tuple[Array, Array]:
        """One cell of each kind, and the kind of each cell."""
        matrices = [term.in_plane for term in self.operator.terms if term.definite]
        return alike_cells(matrices, len(self.constraints.index))

    def _blocks(self, weights: Array, cells: Array) -> Array:
        """These cells' blocks of Σⱼ weights[j] Aⱼ."""
        blocks = np.zeros((len(cells), *self.basis.shape))
        for weight, term in zip(weights, self.operator.terms, strict=True):
            if weight:
                blocks += weight * dense_blocks(term.in_plane, cells)
        return blocks

    def inverses(self, weights: Array) -> Array:
        """The inverse of the block of each kind of cell, within the constraint if there is one."""
        size, kernel, (examples, _) = len(self.basis), self.kernel, self.kinds
        basis = self.basis if self.pins is None else self.basis[:, :kernel]
        inverses = np.empty((len(examples), size, size))
        for rows in chunks(len(inverses), 1 + 50_000 // size**2):
            blocks = _congruent(
                self._blocks(weights * ~self.operator.across, examples[rows]), basis
            )
            if self.pins is None:
                stiff = self._blocks(weights * self.operator.across, examples[rows])
                blocks[:, kernel:, kernel:] += _congruent(stiff, basis[:, kernel:])
            inverses[rows] = _congruent(np.linalg.inv(blocks), basis.T)
        return inverses

    @cached_property
    def _groups(self) -> list[Array] | None:
        """The cells of each kind, if the kinds are few enough for a matrix product each."""
        examples, kinds = self.kinds
        if len(examples) * 4000 > len(kinds) * len(self.basis) ** 2:
            return None
        return np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])

    def per_cell(self, blocks: Array, x: Array) -> Array:
        """Apply the first columns of the block of each cell's kind to that cell's row of x."""
        result, blocks = np.empty((len(x), len(self.basis))), blocks[:, :, : x.shape[1]]
        if self._groups is not None:
            for block, cells in zip(blocks, self._groups, strict=False):
                result[cells] = x.take(cells, axis=0) @ block.T
            return result
        for rows in chunks(len(x), 1 + 50_000 // len(self.basis) ** 2):
            np.einsum("cij,cj->ci", blocks[self.kinds[1][rows]], x[rows], out=result[rows])
        return result

    def factorise(self, weights: Array) -> "HybridSolver":
        return HybridSolver(self, weights)

    def relax(self, diagonal: Array, rhs: Array) -> Array:
        constraints, diagonal = self.constraints, self._cells(diagonal)
        shared = slice(constraints.index.shape[1])
        # With the jump shared out in proportion to 1 / diagonal, this is the joined space's step.
        x, compliance = self._cells(rhs) / diagonal, constraints.sums(1 / diagonal)
        force = constraints.jumps(x) / np.where(compliance > 0, compliance, 1)
        x[:, shared] -= constraints.sign * force[constraints.index] / diagonal[:, shared]
        return x.ravel()

    @cached_property
    def _projector(self) -> Array:
        kernel = self.basis[:, : self.kernel]
        return kernel @ np.linalg.pinv(kernel)

    def restore(self, r: Array, solver: Callable[[], "HybridSolver"]) -> Array:
        if self.pins is None:
            return self.constraints.join(self._cells(r)).ravel()
        x, comm = self._cells(r), self.operator.comm
        size = start = largest(comm, x)
        retries = 2
        # What cancels leaves rounding outside the kernel, so the last step must cancel little.
        while size > _NOTHING * start:
            x = x @ self._projector
            if largest(comm, self.constraints.jumps(x) * ~self.pins) <= _ACCEPTED * largest(
                comm, x
            ):
                x = self.constraints.join(x)
            else:
                x = self._cells(solver().balance(x))
            size, before = largest(comm, x), size
            if size >= before / 10:
                # At high contrast, closing large jumps can itself take x out of the kernel.
                if not retries or largest(comm, x - x @ self._projector) <= _ACCEPTED * size:
                    return x.ravel()
                retries -= 1
        return np.zeros(len(r))


def _congruent(blocks: Array, basis: Array) -> Array:
    """basisᵀ · block · basis for each symmetric block, as two large matrix products."""
    rows, columns = basis.shape
    half = (blocks.reshape(-1, rows) @ basis).reshape(-1, rows, columns).transpose(0, 2, 1)
    return (half.reshape(-1, rows) @ basis).reshape(-1, columns, columns)


class HybridSolver:
    """Solves with Σⱼ weights[j] Aⱼ in a hybrid space."""

    def __init__(self, space: Hybrid, weights: Array) -> None:
        self._space, constraints = space, space.constraints
        self._inverses = space.inverses(weights)
        shared, self._tighter = constraints.index.shape[1], 1.0
        self._free = constraints.count > 0
        if space.pins is None:
            diagonal = (weights @ space.operator.diagonals).reshape(-1, len(space.basis))
            self._stiffness = constraints.sums(diagonal)[: constraints.layout.owned]
        else:
            self._free = self._free & ~space.pins
        blocks = self._inverses[:, :shared, :shared][space.kinds[1]] * constraints.sign[:, :, None]
        blocks *= constraints.sign[:, None, :]
        rows, columns = (
            np.repeat(constraints.index, shared, axis=1),
            np.tile(constraints.index, shared),
        )
        matrix = sp.csr_array(
            (blocks.ravel(), (rows.ravel(), columns.ravel())), shape=(constraints.layout.size,) * 2
        )
        self._multipliers = SparseSolver(constraints.layout, matrix, self._free, space.prefix)

    def _close_jumps(self, x: Array, prescribed: Array | float = 0.0) -> Array:
        """x plus the change of least energy that removes its jumps."""
        constraints = self._space.constraints
        multipliers = self._multipliers.solve(
            constraints.local_jumps(x - prescribed), self._tighter
        )
        forces = constraints.sign * multipliers[constraints.index]
        return x - self._space.per_cell(self._inverses, forces)

    def solve(self, rhs: Array) -> Array:
        space, comm = self._space, self._space.operator.comm
        x = space.per_cell(self._inverses, rhs.reshape(-1, len(space.basis)))
        if space.pins is not None:
            return self.balance(x)
        # Averaging away the jumps of an inexact solve can cost more than the mode gains. What that
        # took last time sets the accuracy asked for next time.
        for _ in range(4):
            x = self._close_jumps(x)
            jumps = space.constraints.jumps(x)[: len(self._stiffness)]
            harm, energy = total(comm, [self._stiffness @ jumps**2 / 4, x.ravel() @ rhs])
            if harm <= _HARMLESS * energy:
                break
            needed = np.sqrt(_HARMLESS * max(energy, 0) / harm) if harm else 1.0
            self._tighter = max(self._tighter * needed / 3, 1e-6)
        return space.constraints.join(x).ravel()

    def complete(self, x: Array, weights: Array, prescribed: Array | float) -> Array:
        """Add to x the kernel functions of least energy that give it the jumps of `prescribed`."""
        space = self._space
        forces = space.operator.apply(weights * ~space.operator.across, x.ravel()).reshape(x.shape)
        return self.balance(x - space.per_cell(self._inverses, forces), prescribed)

    def balance(self, x: Array, prescribed: Array | float = 0.0) -> Array:
        """Add kernel functions to x until, to within rounding, it has the jumps of `prescribed`."""
        constraints, comm = self._space.constraints, self._space.operator.comm
        least = largest(comm, np.asarray(prescribed))
        start, previous = largest(comm, x), np.inf
        for left in reversed(range(30)):
            jump = largest(comm, constraints.jumps(x - prescribed) * self._free)
            size = max(least, largest(comm, x))
            if size <= _NOTHING * start and not least:
                return np.zeros(x.size)
            if jump <= size * (_EXACT if left and jump <= previous / 2 else _ACCEPTED):
                return (constraints.join(x - prescribed) + prescribed).ravel()
            x, previous = self._close_jumps(x, prescribed), jump
        raise PrecisionError(
            f"An in-plane constraint holds only to {jump / size:.1e}, which is too loose to "
            f"certify. PETSc options with the prefix {self._space.prefix!r} choose another solver."
        )

    def close(self) -> None:
        self._multipliers.close()
