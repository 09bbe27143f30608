"""Cellwise L² projection of data onto polynomials, with the size of what is left."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from math import prod

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.model.data import Data, Factors
from pgd_fenicsx.model.factors import Evaluator, Factor
from pgd_fenicsx.model.meshes import Meshes, Zone
from pgd_fenicsx.model.simplices import (
    Simplices,
    polynomial_count,
    polynomials,
    quadrature,
    reference_vertices,
)
from pgd_fenicsx.parallel import together, total

# A formula that is no polynomial is integrated on patches no wider than 1/_PATCHES of the plate.
# They are halved until two rules agree to _TOLERANCE of the whole integral, within a _BUDGET.
_PATCHES = {1: 512, 2: 24}
_TOLERANCE = 1e-12
_BUDGET = 40_000


@dataclass(frozen=True)
class Projection:
    """A function on simplices.

    Attributes:
        dim: The dimension of the simplices.
        degree: The degree of its polynomial part.
        coefficients: That part, in `polynomials`: (polynomials, simplices).
        remainder: On each simplex, a bound on the root mean square of the rest, which is
            orthogonal to the polynomials that were asked for.
    """

    dim: int
    degree: int
    coefficients: Array
    remainder: Array

    def __getitem__(self, rows: slice) -> "Projection":
        return Projection(self.dim, self.degree, self.coefficients[:, rows], self.remainder[rows])

    def up_to(self, degree: int) -> Array:
        """The coefficients of the part up to `degree`, with zeros for any that are not stored."""
        count = polynomial_count(self.dim, degree)
        kept = self.coefficients[:count]
        return np.concatenate([kept, np.zeros((count - len(kept), kept.shape[1]))])

    def at(self, points: Array, degree: int | None = None) -> Array:
        """The part up to `degree` at reference points: (points, simplices)."""
        table = polynomials(self.degree if degree is None else min(degree, self.degree), points)
        return table.T @ self.coefficients[: len(table)]

    def beyond(self, degree: int) -> Array:
        """The root mean square, on each simplex, of what is not of `degree`; all for -1."""
        higher = self.coefficients[polynomial_count(self.dim, degree) if degree >= 0 else 0 :]
        return np.sqrt((higher**2).sum(axis=0) + self.remainder**2)


class Projector:
    """Evaluates and projects data on one pair of meshes. Every method is collective."""

    def __init__(self, meshes: Meshes) -> None:
        self.meshes = meshes
        self._evaluators: dict[Factor, Evaluator] = {}

    def evaluator(self, factors: Factors) -> Evaluator:
        """The product of some factors. What it returns does not communicate."""
        for factor in factors:
            if factor not in self._evaluators:
                self._evaluators[factor] = factor.on(self.meshes)
        parts = [self._evaluators[factor] for factor in factors]
        return lambda cells, x: prod((f(cells, x) for f in parts), start=np.ones(x.shape[:-1]))

    def products(self, data: Data, zone: Zone, degree: int) -> list[tuple[Projection, Projection]]:
        """Scalar data as a sum of products of an in-plane and a thickness projection."""
        plane, thickness = self.meshes.factors(zone)
        return [
            (
                self.project(product.in_plane.items(), plane, degree, in_plane=True),
                self.project([(product.thickness, product.profile)], thickness, degree, False),
            )
            for product in data.products()
        ]

    def integrals(self, data: Data, zone: Zone) -> tuple[Array, Array]:
        """∫ data over each entry of the zone's table, and a bound on ∫ |data|."""
        shape, factors = self.meshes.table_shape(zone), self.meshes.factors(zone)
        result = np.zeros((2, *shape))
        for pair in self.products(data, zone, 0):
            plane, thickness = (
                [np.bincount(on.labels, on.size * v, n) for v in (p.coefficients[0], p.beyond(-1))]
                for p, on, n in zip(pair, factors, shape, strict=True)
            )
            result += np.einsum("ka,kb->kab", total(self.meshes.comm, plane), thickness)
        return result[0], result[1]

    def project(
        self, terms: Iterable[tuple[Factors, Array]], on: Simplices, degree: int, in_plane: bool
    ) -> Projection:
        """Project Σ column[label] · factors onto polynomials of `degree`."""
        meshes, terms = self.meshes, list(terms)
        own_degrees = [_degree(factors) if on.dim else 0 for factors, _ in terms]
        degree = min(degree, max(degree if own is None else own for own in own_degrees))
        coefficients = np.zeros((polynomial_count(on.dim, degree), len(on)))
        remainder = np.zeros(len(on))
        for (factors, column), own in zip(terms, own_degrees, strict=True):
            scale = column[on.labels]
            if not factors:
                coefficients[0] += scale
                continue
            rows, function = np.flatnonzero(scale), self.evaluator(factors)
            comm = meshes.comm if in_plane else MPI.COMM_SELF
            if own is None:
                extent = meshes.extent if in_plane else meshes.z[-1] - meshes.z[0]
                names = " times ".join(factor.name for factor in factors)
                part, rest = _adaptive(comm, function, on[rows], degree, extent, names)
            else:
                with together(comm):
                    part, rest = _exact(function, on[rows], degree, own)
            coefficients[:, rows] += scale[rows] * part
            remainder[rows] += np.abs(scale[rows]) * rest
        return Projection(on.dim, degree, coefficients, remainder)


def _degree(factors: Factors) -> int | None:
    degrees = [factor.degree for factor in factors]
    return None if None in degrees else sum(degree or 0 for degree in degrees)


def _exact(function: Evaluator, on: Simplices, degree: int, own: int) -> tuple[Array, Array]:
    """Coefficients and remainder of a polynomial of degree `own`."""
    points, weights = quadrature(on.dim, 2 * max(degree, own))
    values, table = function(on.cells, on.points(points)), polynomials(degree, points)
    coefficients = (table * weights) @ values
    if own <= degree:
        return coefficients, np.zeros(len(on))
    return coefficients, np.sqrt(weights @ (values - table.T @ coefficients) ** 2)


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


def _adaptive(
    comm: MPI.Comm, function: Evaluator, on: Simplices, degree: int, extent: float, name: str
) -> tuple[Array, Array]:
    """Coefficients and remainder of any function, by composite quadrature."""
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
            leaves = _patches(function, on[rows], degree, extent, mass, name)
            coefficients[:, rows], remainder[rows] = _project_patches(leaves, on[rows], degree)
    return coefficients, remainder


# Patches of one size: their simplices, reference vertices, and the values at the points of _rule.
_Patches = tuple[Array, Array, Array]


def _rule(dim: int, degree: int) -> tuple[Array, Array]:
    points, weights = quadrature(dim, 2 * degree + 14)
    return _barycentric(points), weights


def _patches(
    function: Evaluator, on: Simplices, degree: int, extent: float, mass: float, name: str
) -> list[_Patches]:
    """Subdivide until quadrature has converged; one entry for each depth."""
    fine, fine_weights = _rule(on.dim, degree)
    coarse, coarse_weights = _rule(on.dim, degree - 2)
    owners = np.arange(len(on))
    corners = np.broadcast_to(reference_vertices(on.dim), (len(on), on.dim + 1, on.dim))
    leaves: list[_Patches] = []
    spent, found = 0, 0.0
    for depth in range(50):
        ready = on.diameter[owners] <= 2**depth * extent / _PATCHES[on.dim]
        cells, size = on.cells[owners[ready]], on.size[owners[ready]] / 2 ** (on.dim * depth)
        simplex = on.vertices[owners[ready]]
        vertices = simplex[:, :1] + corners[ready] @ (simplex[:, 1:] - simplex[:, :1])
        values = function(cells, np.tensordot(fine, vertices, (1, 1)))
        check = function(cells, np.tensordot(coarse, vertices, (1, 1)))
        masses = size * (fine_weights @ np.abs(values))
        error = size * np.abs(fine_weights @ values - coarse_weights @ check)
        good = error <= _TOLERANCE * max(mass, found + masses.sum())
        found, spent = found + masses[good].sum(), spent + int((~good).sum())
        done = ready.copy()
        done[ready] = good
        leaves.append((owners[done], corners[done], values[:, good]))
        if done.all():
            return leaves
        if spent > _BUDGET:
            break
        corners = (_children(on.dim) @ corners[~done, None]).reshape(-1, on.dim + 1, on.dim)
        owners = np.repeat(owners[~done], 2**on.dim)
    raise ProblemError(
        f"{name} cannot be integrated reliably: it jumps or is singular inside a cell. Let the "
        "mesh follow the jump, and give the value by region or by layer."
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
