"""A product of formulas and Functions on one pair of meshes: its values and its enclosures."""

import operator
from dataclasses import dataclass, fields
from functools import cache, reduce
from itertools import product
from math import prod

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.balls import RADII, Ball, tightened
from pgd_fenicsx.data.enclosure import Enclosure, better_cut, enclose
from pgd_fenicsx.data.formulas import Evaluator, Formula
from pgd_fenicsx.data.patches import Patches
from pgd_fenicsx.data.tables import Factors
from pgd_fenicsx.mesh.simplices import Simplices, quadrature, reference_vertices


def polynomial_degree(factors: Factors) -> int | None:
    """The degree of a product on each cell; None if it is no polynomial."""
    degrees = [factor.degree for factor in factors]
    return None if None in degrees else sum(degree or 0 for degree in degrees)


@dataclass(frozen=True)
class Integrand:
    """A product of factors, with the evaluator of each."""

    factors: Factors
    evaluators: tuple[Evaluator, ...]

    @property
    def name(self) -> str:
        return " times ".join(factor.name for factor in self.factors)

    def __call__(self, cells: Array, points: Array) -> Array:
        return prod((f(cells, points) for f in self.evaluators), start=np.ones(points.shape[:-1]))

    def sample(self, on: Simplices, reference: Array) -> Array:
        """The values at reference points: (points, simplices)."""
        return self(on.cells, on.points(reference))

    def enclose(self, patches: Patches) -> Enclosure:
        """What is proven of the product on each patch."""
        on = patches.simplices
        vertices = np.ascontiguousarray(on.vertices.swapaxes(0, 1))
        cut, balls = np.zeros(vertices.shape[:2]), []
        for factor, evaluator in zip(self.factors, self.evaluators, strict=True):
            if isinstance(factor, Formula):
                found = enclose(factor.expression, vertices, patches.extent)
                cut = better_cut(cut, found.cut)
                balls.append(found.ball)
            else:
                balls.append(_polynomial_ball(evaluator, factor.degree, on))
        ball = reduce(operator.mul, balls)
        parts = (np.atleast_1d(getattr(ball, field.name)) for field in fields(Ball))
        return Enclosure(Ball(*(np.broadcast_to(a, (*a.shape[:-1], len(on))) for a in parts)), cut)


def _polynomial_ball(evaluator: Evaluator, degree: int, on: Simplices) -> Ball:
    """Enclose a polynomial by its monomials about the centroid."""
    points, exponents, fit = _monomials(on.dim, max(degree, 1))
    coefficients, orders = fit @ evaluator(on.cells, on.points(points)), exponents.sum(axis=1)
    offsets = reference_vertices(on.dim) - 1 / (on.dim + 1)
    slopes = offsets @ exponents[orders == 1].T @ coefficients[orders == 1]
    rest = (RADII * np.abs(offsets).max()) ** orders[orders > 1] @ np.abs(coefficients[orders > 1])
    unknown = np.full(len(on), np.inf)
    return tightened(coefficients[0], slopes, rest, -unknown, unknown, np.zeros(1))


@cache
def _monomials(dim: int, degree: int) -> tuple[Array, Array, Array]:
    """Points, the exponents of the monomials, and what takes values there to their coefficients."""
    points, _ = quadrature(dim, 2 * degree)
    exponents = np.array([e for e in product(range(degree + 1), repeat=dim) if sum(e) <= degree])
    table = ((points[:, None] - 1 / (dim + 1)) ** exponents).prod(axis=2)
    return points, exponents, np.linalg.pinv(table)
