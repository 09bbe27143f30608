"""Conductivity and heat transfer coefficients, as sums of products with disjoint supports."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.integrand import polynomial_degree
from pgd_fenicsx.data.projection import Projector
from pgd_fenicsx.data.standins import StandIn, cholesky, is_skew, stand_in
from pgd_fenicsx.data.tables import Data, Factors
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.mesh.simplices import Simplices, polynomials, quadrature
from pgd_fenicsx.parallel import together, total


@dataclass(frozen=True)
class CoefficientBounds:
    """What is proven, on each simplex, of one factor C of a coefficient and its stand-in C̃.

    Attributes:
        deviation: δ < 1, with (1 − δ) C̃ ⪯ C ⪯ (1 + δ) C̃ everywhere.
        distortion: κ ≥ 1. The exact ∫ r·C̃⁻¹r and the rule's sum are within a factor κ of each
            other, for every r whose degree is at most C̃'s plus (the rule's − EXTRA_DEGREE) / 2.
        floor: A constant matrix below C, of shape (c, c, simplices); zero outside the support.
    """

    deviation: Array
    distortion: Array
    floor: Array

    @cached_property
    def ceiling(self) -> Array:
        """A constant matrix above C⁻¹, of shape (c, c, simplices); zero outside the support."""
        root = np.where(self.floor[0, 0] > 0, cholesky(self.floor)[1], 0.0)
        return np.einsum("kin,kjn->ijn", root, root)


@dataclass(frozen=True)
class Block:
    """The polynomial stand-in C(x) b(z) of a coefficient on part of a zone, and zero elsewhere.

    The supports of a zone's blocks are disjoint, so the inverse is Σ C⁻¹(x) / b(z). Both factors
    are given at quadrature points, or at one point where they are constant in each cell.

    Attributes:
        zone: The zone.
        matrix: C, of shape (c, c, points, simplices); c is d in the volume and 1 on the boundary.
        profile: b, of shape (points, simplices).
        support: The in-plane simplices on which C is not zero.
        coupled: Which entries of C are not zero on some rank.
        plane_bounds: How C differs from the true factor.
        thickness_bounds: The same for b, as a 1 × 1 matrix.
    """

    zone: Zone
    matrix: Array
    profile: Array
    support: Array
    coupled: Array
    plane_bounds: CoefficientBounds
    thickness_bounds: CoefficientBounds

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        """L and L⁻¹, for the Cholesky factor of C = L Lᵀ; NaN where there is none."""
        identity = np.eye(len(self.matrix))[:, :, None, None]
        root, inverse = cholesky(np.where(self.support, self.matrix, identity))
        return root * self.support, inverse * self.support

    def root(self, inverse: bool) -> Array:
        """W with WᵀW = C, or with WᵀW = C⁻¹; the one is the inverse transpose of the other."""
        return self._roots[1] if inverse else self._roots[0].swapaxes(0, 1)

    def pattern(self, inverse: bool) -> Array:
        """Which entries of `root` may differ from zero; the same on every rank."""
        return self._linked if inverse else self._linked.T

    @cached_property
    def _linked(self) -> Array:
        return np.tril(self.coupled @ self.coupled)

    def in_plane(self, inverse: bool) -> Array:
        """C or C⁻¹."""
        root = self._roots[1]
        return np.einsum("ki...,kj...->ij...", root, root) if inverse else self.matrix

    def thickness(self, inverse: bool) -> Array:
        """b or 1 / b."""
        if not inverse:
            return self.profile
        return np.divide(1, self.profile, out=np.zeros_like(self.profile), where=self.profile > 0)


def sample_blocks(projector: Projector, data: Data, zone: Zone, degree: int) -> list[Block]:
    """The blocks of a coefficient, at the points of the quadrature of `degree`, checked."""
    meshes = projector.meshes
    plane, thickness = meshes.factors(zone)
    blocks = []
    for product in data.products():
        columns = {
            factors: column if column.ndim == 3 else column[:, None, None]
            for factors, column in product.in_plane.items()
        }
        layers = {product.thickness: product.profile[:, None, None]}
        x = _sample(projector, meshes.comm, columns, plane, degree)
        z = _sample(projector, MPI.COMM_SELF, layers, thickness, degree)
        support = np.any([column.any(axis=(1, 2)) for column in columns.values()], axis=0)
        coupled = total(meshes.comm, x.values.any(axis=(2, 3))) > 0
        block = Block(
            zone, x.values, z.values[0, 0], support[plane.labels], coupled, x.bounds, z.bounds
        )
        active = product.profile[thickness.labels] > 0
        faults = [
            *((wanted, rows, active) for wanted, rows in x.faults),
            *((wanted, block.support, levels) for wanted, levels in z.faults),
            ("positive", np.isnan(block.root(inverse=False)).any(axis=(0, 1, 2)), active),
            ("positive", block.support, active & (block.profile <= 0).any(axis=0)),
        ]
        with together(meshes.comm):
            for wanted, rows, levels in faults:
                if rows.any() and levels.any():
                    place = meshes.describe(
                        zone, plane.labels[rows][0], thickness.labels[levels][0]
                    )
                    raise ProblemError(_refusal(zone, wanted, place))
        blocks.append(block)
    return blocks


def _refusal(zone: Zone, wanted: str, place: str) -> str:
    name = "The conductivity" if zone is Zone.VOLUME else "The heat transfer coefficient h"
    if wanted == "bounded":
        remedy = (
            "Cap it with ufl.min_value, and keep divisors and the arguments of ln away from zero, "
            "as in 1 / ufl.max_value(r, 1e-6)."
        )
    elif wanted == "symmetric":
        remedy = "It must be symmetric positive definite."
    elif zone is Zone.VOLUME:
        remedy = (
            "It must be symmetric positive definite, up to the edges of each cell, and not fall by "
            "a factor of 1e13 within one. If it vanishes somewhere, as on an axis, add a small "
            "floor, as in ufl.max_value(r, 1e-6), or cut that place out of the mesh."
        )
    else:
        remedy = (
            "Use Neumann on a face or side that exchanges no heat. If h vanishes only in places, "
            "add a small floor, as in ufl.max_value(h, 1e-6)."
        )
    return f"{name} is not {wanted} in {place}. {remedy}"


@dataclass(frozen=True)
class _Samples:
    """One factor's stand-in as (c, c, points, simplices), and where it lacks a wanted property."""

    values: Array
    bounds: CoefficientBounds
    faults: list[tuple[str, Array]]


def _sample(
    projector: Projector, comm: MPI.Comm, columns: dict[Factors, Array], on: Simplices, degree: int
) -> _Samples:
    varying = {factors for factors in columns if on.dim and polynomial_degree(factors) != 0}
    size = next(iter(columns.values())).shape[1]
    values = np.zeros((size, size, 1, len(on)))
    for factors, column in columns.items():
        if factors in varying:
            continue
        scale = np.moveaxis(column, 0, -1)[:, :, None, on.labels]
        if not factors:
            values += scale
            continue
        rows, function = column.any(axis=(1, 2))[on.labels], projector.evaluator(factors)
        with together(comm):
            values[..., rows] += scale[..., rows] * function.sample(
                on[rows], quadrature(on.dim, 0)[0]
            )
    skew, values = is_skew(values[:, :, 0]), (values + values.swapaxes(0, 1)) / 2
    bounds = CoefficientBounds(np.zeros(len(on)), np.ones(len(on)), values[:, :, 0])
    faults = [("symmetric", skew)]
    if varying:
        points, _ = quadrature(on.dim, degree)
        values = np.repeat(values, len(points), axis=2)
        for rows, found in _stand_ins(projector, comm, columns, on):
            values[..., rows] = polynomials(found.degree, points).T @ found.coefficients
            bounds.deviation[rows], bounds.distortion[rows] = found.deviation, found.distortion
            bounds.floor[..., rows], skew[rows] = found.floor, False
            for wanted, faulty in found.faults.items():
                if faulty.any():
                    faults.append((wanted, np.bincount(rows, faulty, len(on)) > 0))
    return _Samples(values, bounds, faults)


def _stand_ins(
    projector: Projector, comm: MPI.Comm, columns: dict[Factors, Array], on: Simplices
) -> Iterator[tuple[Array, StandIn]]:
    """The stand-ins where a factor varies, for each set of simplices that share their terms."""
    used = np.array([column.any(axis=(1, 2)) for column in columns.values()]).T
    patterns, groups = np.unique(used, axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        terms = [factors for factors, is_used in zip(columns, pattern, strict=True) if is_used]
        if all(polynomial_degree(factors) == 0 for factors in terms):
            continue
        rows = np.flatnonzero(groups.ravel()[on.labels] == index)
        functions = [projector.evaluator(factors) for factors in terms]
        matrices = np.moveaxis(np.array([columns[key][on.labels[rows]] for key in terms]), 1, -1)
        with together(comm):
            found = stand_in(functions, matrices, on[rows]) if len(rows) else None
        if found:
            yield rows, found


def mean_size(comm: MPI.Comm, matrix: Array, on: Simplices) -> float:
    """∫ trace(matrix) / c over the simplices, roughly."""
    return total(comm, np.trace(matrix).mean(axis=0) @ on.size / len(matrix))
