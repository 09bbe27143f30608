"""Affine points, intervals and triangles: their geometry, quadrature and polynomials."""

from dataclasses import dataclass
from functools import cache, cached_property
from math import comb, factorial

import basix
import basix.polynomials
import numpy as np

from pgd_fenicsx.arrays import Array

CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle}

# The vertices of each facet of a cell, in dolfinx's order.
FACETS = {1: np.array([[0], [1]]), 2: np.array([[1, 2], [0, 2], [0, 1]])}


def reference_vertices(dim: int) -> Array:
    return np.eye(dim + 1)[:, 1:]


@cache
def quadrature(dim: int, degree: int) -> tuple[Array, Array]:
    """Reference points, and positive weights that sum to 1, exact up to `degree`."""
    if dim == 0:
        return np.zeros((1, 0)), np.ones(1)
    rule = basix.QuadratureType.default if degree <= 30 else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(CELL_TYPES[dim], degree, rule=rule)
    if weights.min() <= 0:
        return quadrature(dim, degree + 1)
    return points, weights / weights.sum()


def polynomial_count(dim: int, degree: int) -> int:
    return comb(degree + dim, dim)


def polynomials(degree: int, points: Array, derivatives: bool = False) -> Array:
    """Orthogonal polynomials of unit mean square, by rising degree: (polynomials, points).

    With `derivatives`, their reference gradients instead: (dim, polynomials, points).
    """
    count, dim = points.shape
    if dim == 0 or degree == 0 or count == 0:
        shape = (polynomial_count(dim, degree), count)
        return np.zeros((dim, *shape)) if derivatives else np.ones(shape)
    table = basix.polynomials.tabulate_polynomial_set(
        CELL_TYPES[dim],
        basix.PolysetType.standard,
        degree,
        int(derivatives),
        np.ascontiguousarray(points),
    )
    return (table[1:] if derivatives else table[0]) / np.sqrt(factorial(dim))


@cache
def derivatives(dim: int, degree: int) -> Array:
    """Takes coefficients in `polynomials` to those of the reference gradient, a degree lower."""
    points, weights = quadrature(dim, 2 * degree)
    gradients = polynomials(degree, points, derivatives=True).swapaxes(1, 2)
    return (polynomials(degree - 1, points) * weights) @ gradients


@dataclass(frozen=True)
class Simplices:
    """Cells of a mesh, or boundary facets.

    Attributes:
        vertices: Coordinates, of shape (simplices, vertices, coordinates).
        labels: The row or column of each simplex in the tables of data.
        cells: The cell that each simplex is, or belongs to.
        facets: Which facet of its cell each simplex is; None for cells.
    """

    vertices: Array
    labels: Array
    cells: Array
    facets: Array | None = None

    def __len__(self) -> int:
        return len(self.vertices)

    def __getitem__(self, rows: Array | slice) -> "Simplices":
        facets = None if self.facets is None else self.facets[rows]
        return Simplices(self.vertices[rows], self.labels[rows], self.cells[rows], facets)

    @property
    def dim(self) -> int:
        return self.vertices.shape[1] - 1

    @cached_property
    def jacobian(self) -> Array:
        """∂x/∂X, of shape (coordinates, dim, simplices)."""
        return np.ascontiguousarray((self.vertices[:, 1:] - self.vertices[:, :1]).T)

    @cached_property
    def determinant(self) -> Array:
        """det ∂x/∂X, for cells."""
        j = self.jacobian
        return j[0, 0] if self.dim == 1 else j[0, 0] * j[1, 1] - j[0, 1] * j[1, 0]

    @cached_property
    def inverse(self) -> Array:
        """∂X/∂x for cells, of shape (dim, coordinates, simplices)."""
        j = self.jacobian
        if self.dim == 1:
            return 1 / j
        return np.array([[j[1, 1], -j[0, 1]], [-j[1, 0], j[0, 0]]]) / self.determinant

    @cached_property
    def diameter(self) -> Array:
        edges = self.vertices - np.roll(self.vertices, 1, axis=1)
        return np.sqrt(np.einsum("nvc,nvc->vn", edges, edges).max(axis=0))

    @cached_property
    def size(self) -> Array:
        """Area, length, or 1 for a point."""
        if self.dim == 2:
            return np.abs(self.determinant) / 2
        return self.diameter if self.dim else np.ones(len(self))

    def points(self, reference: Array) -> Array:
        """The images of reference points, of shape (points, simplices, coordinates)."""
        return self.vertices[:, 0] + np.tensordot(reference, self.jacobian.transpose(1, 2, 0), 1)

    def pull_back(self, points: Array) -> Array:
        """The reference coordinates of points of shape (..., cells, coordinates)."""
        return np.einsum("acn,...nc->...na", self.inverse, points - self.vertices[:, 0])

    def boundary(self, cells: Array, facets: Array, labels: Array) -> "Simplices":
        """The given facets of the given cells."""
        vertices = self.vertices[cells[:, None], FACETS[self.dim][facets]]
        return Simplices(vertices, labels, cells, facets)
