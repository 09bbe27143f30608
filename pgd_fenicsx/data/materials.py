"""Conductivity and heat transfer coefficients, as sums of products with disjoint supports."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.projection import Projector
from pgd_fenicsx.data.tables import Data, Factors
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.mesh.simplices import Simplices, quadrature
from pgd_fenicsx.parallel import together, total


@dataclass(frozen=True)
class Block:
    """The coefficient C(x) b(z) on part of a zone, and zero elsewhere.

    The supports of a zone's blocks are disjoint, so the inverse is Σ C⁻¹(x) / b(z). Both factors
    are given at quadrature points, or at one point where they are constant in each cell.

    Attributes:
        zone: The zone.
        matrix: C, of shape (c, c, points, simplices); c is d in the volume and 1 on the boundary.
        profile: b, of shape (points, simplices).
        support: The in-plane simplices on which C is not zero.
        coupled: Which entries of C are not zero on some rank.
    """

    zone: Zone
    matrix: Array
    profile: Array
    support: Array
    coupled: Array

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        """L and L⁻¹, for the Cholesky factor of C = L Lᵀ; NaN where there is none."""
        size = len(self.matrix)
        matrix = np.where(self.support, self.matrix, np.eye(size)[:, :, None, None])
        root, inverse = np.zeros_like(matrix), np.zeros_like(matrix)
        with np.errstate(invalid="ignore", divide="ignore"):
            for i in range(size):
                for j in range(i + 1):
                    rest = matrix[i, j] - (root[i, :j] * root[j, :j]).sum(axis=0)
                    if i == j:
                        rest = np.where(rest > 1e-13 * matrix[i, i], rest, np.nan)
                    root[i, j] = np.sqrt(rest) if i == j else rest / root[j, j]
                inverse[i, i] = 1 / root[i, i]
                for j in range(i):
                    inverse[i, j] = -(root[i, :i] * inverse[:i, j]).sum(axis=0) / root[i, i]
        return root * self.support, inverse * self.support

    def root(self, inverse: bool) -> Array:
        """W with WᵀW = C, or with WᵀW = C⁻¹; the one is the inverse transpose of the other."""
        return self._roots[1] if inverse else self._roots[0].swapaxes(0, 1)

    def pattern(self, inverse: bool) -> Array:
        """Which entries of `root` may differ from zero; the same on every rank."""
        linked = np.tril(self.coupled @ self.coupled)
        return linked if inverse else linked.T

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
    name = "The conductivity" if zone is Zone.VOLUME else "The heat transfer coefficient h"
    blocks = []
    for product in data.products():
        columns = {
            factors: column if column.ndim == 3 else column[:, None, None]
            for factors, column in product.in_plane.items()
        }
        matrix = _sample(projector, meshes.comm, columns, plane, degree)
        layers = {product.thickness: product.profile[:, None, None]}
        profile = _sample(projector, MPI.COMM_SELF, layers, thickness, degree)[0, 0]
        support = np.any([column.any(axis=(1, 2)) for column in columns.values()], axis=0)
        transposed = matrix.swapaxes(0, 1)
        coupled = total(meshes.comm, matrix.any(axis=(2, 3))) > 0
        block = Block(zone, (matrix + transposed) / 2, profile, support[plane.labels], coupled)
        active = product.profile[thickness.labels] > 0
        skew = np.abs(matrix - transposed).max(axis=(0, 1)) > 1e-12 * np.abs(matrix).max(
            axis=(0, 1)
        )
        faults = (
            ("symmetric", skew.any(axis=0), active),
            ("positive", np.isnan(block.root(False)).any(axis=(0, 1, 2)), active),
            ("positive", block.support, active & (profile <= 0).any(axis=0)),
        )
        with together(meshes.comm):
            for wanted, rows, levels in faults:
                if rows.any() and levels.any():
                    place = meshes.describe(
                        zone, plane.labels[rows][0], thickness.labels[levels][0]
                    )
                    raise ProblemError(f"{name} is not {wanted} in {place}. {_REMEDY[zone]}")
        blocks.append(block)
    return blocks


_REMEDY = dict.fromkeys(Zone, "Use Neumann on a face or side that exchanges no heat.") | {
    Zone.VOLUME: "It must be symmetric positive definite; for a void, use a small conductivity."
}


def _sample(
    projector: Projector, comm: MPI.Comm, columns: dict[Factors, Array], on: Simplices, degree: int
) -> Array:
    varies = any(factor.degree != 0 for factors in columns for factor in factors)
    points, _ = quadrature(on.dim, degree if varies else 0)
    size = next(iter(columns.values())).shape[1]
    values = np.zeros((size, size, len(points), len(on)))
    for factors, column in columns.items():
        scale = np.moveaxis(column, 0, -1)[:, :, None, on.labels]
        if not factors:
            values += scale
            continue
        rows, function = column.any(axis=(1, 2))[on.labels], projector.evaluator(factors)
        with together(comm):
            values[..., rows] += scale[..., rows] * function(
                on.cells[rows], on[rows].points(points)
            )
    return values


def mean_size(comm: MPI.Comm, matrix: Array, on: Simplices) -> float:
    """∫ trace(matrix) / c over the simplices, roughly."""
    return total(comm, np.trace(matrix).mean(axis=0) @ on.size / len(matrix))
