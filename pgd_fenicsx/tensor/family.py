"""The tensor-product spaces in which modes are sought."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.parallel import Layout, total
from pgd_fenicsx.tensor.operator import Operator
from pgd_fenicsx.tensor.petsc import SparseSolver

# Factorisations are kept while their vectors hold fewer entries than this in all; 2 at least.
_KEPT_ENTRIES = 1_000_000
_KEPT_COUNT = 12

# The condition number that asks for a factorisation of the very matrix.
EXACT = 1 + 1e-9


class Solver(Protocol):
    """An approximate inverse of an in-plane matrix, from functionals to functions of the space."""

    def solve(self, rhs: Array) -> Array: ...

    def close(self) -> None: ...


class InPlaneSpace(Protocol):
    """A subspace of the in-plane vectors."""

    def factorise(self, weights: Array) -> Solver:
        """A solver for Σⱼ weights[j] Aⱼ."""

    def relax(self, diagonal: Array, rhs: Array) -> Array:
        """One Jacobi step from zero."""

    def restore(self, r: Array, solver: Callable[[], Any]) -> Array:
        """Undo rounding that took r out of the space; `solver` gives any one of its solvers."""


@dataclass(frozen=True)
class Conforming:
    """The functions that vanish on the entries that are not `free`."""

    operator: Operator
    layout: Layout
    free: Array
    prefix: str

    def factorise(self, weights: Array) -> Solver:
        terms = zip(weights, self.operator.terms, strict=True)
        first, *others = (weight * term.in_plane for weight, term in terms if weight)
        return SparseSolver(self.layout, sum(others, first), self.free, self.prefix)

    def relax(self, diagonal: Array, rhs: Array) -> Array:
        diagonal = self.layout.accumulate(diagonal)
        return self.free * self.layout.accumulate(rhs) / np.where(diagonal > 0, diagonal, 1)

    def restore(self, r: Array, solver: Callable[[], Any]) -> Array:
        return self.layout.share(r) * self.free


class Factorisations:
    """The solvers made so far for one space, so that similar matrices share one."""

    def __init__(self, operator: Operator, factorise: Callable[[Array], Solver]) -> None:
        self._operator, self._factorise = operator, factorise
        self._kept: list[tuple[Array, Solver]] = []
        diagonals = operator.diagonals
        entries = total(operator.comm, diagonals.shape[1])
        self._capacity = int(np.clip(_KEPT_ENTRIES // entries, 2, _KEPT_COUNT))
        sample = diagonals[:, :: max(1, diagonals.shape[1] // 600) | 1]
        flat = operator.flat[:, None]
        self._probes = np.hstack([sample * flat, sample * ~flat])

    def near(self, weights: Array, tolerated: float) -> Solver:
        """A solver that, going by the diagonals, leaves at most this condition number."""
        weights = self._operator.safe_weights(weights)
        probe = weights @ self._probes
        if self._kept:
            kept = np.array([other for other, _ in self._kept])
            used = (probe > 0) & (kept > 0).all(axis=0)
            ratios = np.log(probe[used] / kept[:, used])
            extremes = [ratios.max(axis=1, initial=-np.inf), -ratios.min(axis=1, initial=np.inf)]
            spreads = np.exp(total(self._operator.comm, extremes, MPI.MAX).sum(axis=0))
            best = int(np.argmin(spreads))
            if spreads[best] <= tolerated:
                self._kept.append(self._kept.pop(best))
                return self._kept[-1][1]
        if len(self._kept) == self._capacity:
            self._kept.pop(0)[1].close()
        self._kept.append((probe, self._factorise(weights)))
        return self._kept[-1][1]

    def close(self) -> None:
        while self._kept:
            self._kept.pop()[1].close()


class Family:
    """An in-plane space times the thickness vectors that vanish where they are not `free`."""

    def __init__(self, operator: Operator, space: InPlaneSpace, free: Array) -> None:
        self.space, self.free = space, free
        self.solvers = Factorisations(operator, space.factorise)
        self._reference = operator.reference

    def restore(self, r: Array) -> Array:
        """Bring back into the in-plane space a function that rounding took out of it."""
        return self.space.restore(r, lambda: self.solvers.near(self._reference, np.inf))
