"""Cellwise L² projection of data onto polynomials, with the size of what is left."""

from collections.abc import Iterable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.composite import Integrand, project_by_patches
from pgd_fenicsx.data.formulas import Evaluator
from pgd_fenicsx.data.tables import Data, Factor, Factors
from pgd_fenicsx.mesh.meshes import Meshes, Zone
from pgd_fenicsx.mesh.simplices import (
    Simplices,
    polynomial_count,
    polynomials,
    quadrature,
)
from pgd_fenicsx.parallel import together, total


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

    def evaluator(self, factors: Factors) -> Integrand:
        """The product of some factors. What it returns does not communicate."""
        for factor in factors:
            if factor not in self._evaluators:
                self._evaluators[factor] = factor.on(self.meshes)
        return Integrand(factors, tuple(self._evaluators[factor] for factor in factors))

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
                part, rest = project_by_patches(comm, function, on[rows], degree)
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
