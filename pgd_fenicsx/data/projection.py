"""Cellwise L² projection of data onto polynomials, with proven bounds on what it leaves."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.composite import Projected, project_by_patches
from pgd_fenicsx.data.formulas import Evaluator
from pgd_fenicsx.data.integrand import Integrand, polynomial_degree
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
    """A function f on simplices, as a polynomial p on each and bounds on the rest.

    Attributes:
        dim: The dimension of the simplices.
        degree: The degree of p.
        coefficients: p, in `polynomials`: (polynomials, simplices).
        remainder: On each simplex, a bound on the root mean square of f − p.
        error: The same for Πf − p, where Π is the exact projection that was asked for.
    """

    dim: int
    degree: int
    coefficients: Array
    remainder: Array
    error: Array

    def __getitem__(self, rows: slice) -> "Projection":
        parts = self.coefficients[:, rows], self.remainder[rows], self.error[rows]
        return Projection(self.dim, self.degree, *parts)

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
        """A bound on the root mean square of f less the part of p up to `degree`; of f for -1.

        f − p is orthogonal to the higher part of p, but for `error`.
        """
        higher = self.coefficients[polynomial_count(self.dim, degree) if degree >= 0 else 0 :]
        squares = (higher**2).sum(axis=0)
        if self.error.any():
            squares += 2 * self.error * np.sqrt(squares)
        return np.sqrt(squares + self.remainder**2)


class Projector:
    """Evaluates and projects data on one pair of meshes. Every method is collective."""

    def __init__(self, meshes: Meshes) -> None:
        self.meshes = meshes
        self._evaluators: dict[Factor, Evaluator] = {}
        self._projected: dict[tuple, tuple[Simplices, Projected]] = {}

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
                self.project(
                    [(product.thickness, product.profile)], thickness, degree, in_plane=False
                ),
            )
            for product in data.products()
        ]

    def integrals(self, data: Data, zone: Zone) -> tuple[Array, Array]:
        """∫ data over each entry of the zone's table, and a bound on ∫ |data|."""
        net, gross = np.zeros((2, *self.meshes.table_shape(zone)))
        for x, z in self._by_label(data, zone, lambda p: (p.coefficients[0], p.beyond(-1))):
            net += np.outer(x[0], z[0])
            gross += np.outer(x[1], z[1])
        return net, gross

    def integral_errors(self, data: Data, zone: Zone) -> Array:
        """Bounds on the errors of the integrals that `integrals` gives; 0 for polynomials."""
        errors = np.zeros(self.meshes.table_shape(zone))
        if all(polynomial_degree(x + z) is not None for x, z in data.tables):
            return errors
        for x, z in self._by_label(data, zone, lambda p: (p.coefficients[0], p.error)):
            errors += np.outer(x[1], np.abs(z[0]) + z[1]) + np.outer(np.abs(x[0]), z[1])
        return errors

    def _by_label(
        self, data: Data, zone: Zone, means: Callable[[Projection], tuple[Array, ...]]
    ) -> Iterator[tuple[Array, Array]]:
        """For each product, the integrals of its two factors' `means` over each of their labels."""
        shape, factors = self.meshes.table_shape(zone), self.meshes.factors(zone)
        for pair in self.products(data, zone, 0):
            plane, thickness = (
                np.array([np.bincount(on.labels, on.size * mean, count) for mean in means(p)])
                for p, on, count in zip(pair, factors, shape, strict=True)
            )
            yield total(self.meshes.comm, plane), thickness

    def project(
        self, terms: Iterable[tuple[Factors, Array]], on: Simplices, degree: int, in_plane: bool
    ) -> Projection:
        """Project Σ column[label] · factors onto polynomials of `degree`."""
        terms, comm = list(terms), self.meshes.comm if in_plane else MPI.COMM_SELF
        own_degrees = [polynomial_degree(factors) if on.dim else 0 for factors, _ in terms]
        degree = min(degree, max(degree if own is None else own for own in own_degrees))
        coefficients = np.zeros((polynomial_count(on.dim, degree), len(on)))
        remainder, error = np.zeros(len(on)), np.zeros(len(on))
        for (factors, column), own in zip(terms, own_degrees, strict=True):
            scale = column[on.labels]
            if not factors:
                coefficients[0] += scale
                continue
            rows, function = np.flatnonzero(scale), self.evaluator(factors)
            if own is None:
                # The key is alike on every rank. Keeping `on` keeps its id from being used again.
                key = factors, id(on), (column != 0).tobytes(), degree
                if key not in self._projected:
                    self._projected[key] = on, project_by_patches(comm, function, on[rows], degree)
                part = self._projected[key][1]
            else:
                with together(comm):
                    part = _exact(function, on[rows], degree, own)
            coefficients[:, rows] += scale[rows] * part.coefficients
            remainder[rows] += np.abs(scale[rows]) * part.remainder
            error[rows] += np.abs(scale[rows]) * part.error
        return Projection(on.dim, degree, coefficients, remainder, error)


def _exact(function: Integrand, on: Simplices, degree: int, own: int) -> Projected:
    """Project a polynomial of degree `own`."""
    points, weights = quadrature(on.dim, 2 * max(degree, own))
    values, table = function.sample(on, points), polynomials(degree, points)
    coefficients, zero = (table * weights) @ values, np.zeros(len(on))
    if own <= degree:
        return Projected(coefficients, zero, zero)
    return Projected(coefficients, np.sqrt(weights @ (values - table.T @ coefficients) ** 2), zero)
