"""Projects a function that is no polynomial, by composite quadrature that checks itself."""

from dataclasses import dataclass
from functools import cache
from math import prod

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.data.formulas import Evaluator
from pgd_fenicsx.data.tables import Factors
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.simplices import (
    Simplices,
    polynomial_count,
    polynomials,
    quadrature,
    reference_vertices,
)
from pgd_fenicsx.parallel import together, total

# A cell is cut into patches until, on each, two rules agree to _AGREED of the whole integral and
# at most _HIDDEN of it can hide between their points. _BUDGET limits the cuts for 4096 cells.
_AGREED, _HIDDEN, _BUDGET = 1e-12, 1e-10, 40_000


@dataclass(frozen=True)
class Integrand:
    """A product of factors, with the evaluator of each."""

    factors: Factors
    evaluators: tuple[Evaluator, ...]

    def __call__(self, cells: Array, points: Array) -> Array:
        return prod((f(cells, points) for f in self.evaluators), start=np.ones(points.shape[:-1]))

    def doubt(self, cells: Array, vertices: Array, points: Array) -> Array:
        """How far it may stray, on simplices with these vertices, from its values at `points`."""
        doubts = np.array([factor.doubt(vertices) for factor in self.factors])
        if len(doubts) == 1:
            return doubts[0]
        sizes = np.array([np.abs(f(cells, points)).max(axis=0) for f in self.evaluators])
        return np.minimum(sizes + doubts, 1e100).prod(axis=0) - np.minimum(sizes, 1e100).prod(
            axis=0
        )


@cache
def _children(dim: int) -> Array:
    """The vertices of a simplex's halves or quarters, as weights of its own vertices."""
    pairs = {
        1: [[(0, 0), (0, 1)], [(0, 1), (1, 1)]],
        2: [
            [(0, 0), (0, 1), (0, 2)],
            [(0, 1), (1, 1), (1, 2)],
            [(0, 2), (1, 2), (2, 2)],
            [(1, 2), (0, 2), (0, 1)],
        ],
    }
    return np.eye(dim + 1)[np.array(pairs[dim])].mean(axis=2)


def _barycentric(points: Array) -> Array:
    return np.column_stack([1 - points.sum(axis=1), points])


def project_by_patches(
    comm: MPI.Comm, function: Integrand, on: Simplices, degree: int
) -> tuple[Array, Array]:
    """The coefficients in `polynomials`, and the root mean square of the rest, on each simplex."""
    points, weights = quadrature(on.dim, 8)
    with together(comm):
        mass = weights @ np.abs(function(on.cells, on.points(points))) @ on.size
    mass = total(comm, mass)
    coefficients, remainder = (
        np.empty((polynomial_count(on.dim, degree), len(on))),
        np.empty(len(on)),
    )
    with together(comm):
        for rows in chunks(len(on), 4096):
            leaves = _patches(function, on[rows], degree, mass)
            coefficients[:, rows], remainder[rows] = _project_patches(leaves, on[rows], degree)
    return coefficients, remainder


# Patches of one size: their simplices, reference vertices, and the values at the points of _rule.
_Patches = tuple[Array, Array, Array]


def _rule(dim: int, degree: int) -> tuple[Array, Array]:
    points, weights = quadrature(dim, 2 * degree + 14)
    return _barycentric(points), weights


def _patches(function: Integrand, on: Simplices, degree: int, mass: float) -> list[_Patches]:
    """Subdivide until quadrature has converged; one entry for each depth."""
    fine, fine_weights = _rule(on.dim, degree)
    coarse, coarse_weights = _rule(on.dim, degree - 2)
    owners = np.arange(len(on))
    corners = np.broadcast_to(reference_vertices(on.dim), (len(on), on.dim + 1, on.dim))
    leaves: list[_Patches] = []
    spent, found = 0, 0.0
    for depth in range(48):
        cells, simplex = on.cells[owners], on.vertices[owners]
        size = on.size[owners] / 2 ** (on.dim * depth)
        vertices = (simplex[:, :1] + corners @ (simplex[:, 1:] - simplex[:, :1])).swapaxes(0, 1)
        values, points = (
            function(cells, np.tensordot(fine, vertices, 1)),
            np.tensordot(coarse, vertices, 1),
        )
        masses = size * (fine_weights @ np.abs(values))
        whole = max(mass, found + masses.sum())
        error = np.abs(fine_weights @ values - coarse_weights @ function(cells, points))
        good = size * error <= _AGREED * whole
        good &= size * function.doubt(cells, vertices, points) <= _HIDDEN * whole
        found, spent = found + masses[good].sum(), spent + int((~good).sum())
        leaves.append((owners[good], corners[good], values[:, good]))
        if good.all():
            return leaves
        if spent > _BUDGET:
            break
        corners = (_children(on.dim) @ corners[~good, None]).reshape(-1, on.dim + 1, on.dim)
        owners = np.repeat(owners[~good], 2**on.dim)
    raise ProblemError(
        f"{' times '.join(factor.name for factor in function.factors)} cannot be integrated "
        "reliably: it jumps, is singular or varies too fast inside a cell. Let the mesh follow "
        "any jump and give the value by region or layer, or interpolate it into a Function."
    )


def _project_patches(leaves: list[_Patches], on: Simplices, degree: int) -> tuple[Array, Array]:
    points, weights = _rule(on.dim, degree)
    coefficients, squares = np.zeros((len(on), polynomial_count(on.dim, degree))), np.zeros(len(on))
    tables = []
    for depth, (owners, corners, values) in enumerate(leaves):
        distinct, which = np.unique(corners, axis=0, return_inverse=True)
        table = polynomials(degree, (points @ distinct).reshape(-1, on.dim))
        tables.append(table.T.reshape(len(distinct), len(points), len(table))[which.ravel()])
        moments = np.einsum("qn,nqp->np", values * weights[:, None], tables[-1])
        np.add.at(coefficients, owners, moments / 2 ** (on.dim * depth))
    for depth, ((owners, _, values), table) in enumerate(zip(leaves, tables, strict=True)):
        rest = values - np.einsum("nqp,np->qn", table, coefficients[owners])
        np.add.at(squares, owners, weights @ rest**2 / 2 ** (on.dim * depth))
    return coefficients.T, np.sqrt(squares)
