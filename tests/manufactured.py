"""Problems on a box that are made from their solution, with any kinds of condition."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np
import ufl
from cases import at, grid, line
from truth import rules

import pgd_fenicsx as pgd

WIDTHS = (1.0, 0.75)


def vanishing(lib, t, low, high, frequency):
    """A smooth function on (0, 1) that is exactly zero at the chosen ends."""
    value = lib.cos(frequency * t + 0.3) + 0.2
    return value * (t if low else 1) * ((1 - t) if high else 1)


@dataclass
class Manufactured:
    """u = (level + slope·x) + X(x) Z(z), where the product vanishes on the Dirichlet boundary.

    `kinds` has a letter D, N or R for the bottom, the top, the side x = 0 and the other sides.
    The conductivity is `tensor`, times (1 + x/2) exp(z/t) if `graded`.
    """

    kinds: str
    tensor: np.ndarray
    thickness: float = 0.4
    frequency: float = 3.1
    level: float = 2.0
    h: float = 1.7
    graded: bool = False
    cells: int = 2

    def __post_init__(self):
        self.d = len(self.tensor)
        self.slope = np.array([0.7, -0.4, 0.9])[-self.d :]

    def products(self, lib):
        """The terms of u, as pairs of functions of x and of z."""
        bottom, top, left, rest = (kind == "D" for kind in self.kinds)

        def wave(x):
            value = vanishing(lib, x[0], left, rest, self.frequency)
            return (
                value * vanishing(lib, x[1] / WIDTHS[1], rest, rest, 2.3) if self.d == 3 else value
            )

        return [
            (
                lambda x: (
                    self.level + sum(s * x[i] for i, s in enumerate(self.slope[:-1].tolist()))
                ),
                None,
            ),
            (None, lambda z: float(self.slope[-1]) * z),
            (wave, lambda z: vanishing(lib, z / self.thickness, bottom, top, 1.9)),
        ]

    def u(self, points):
        x, z = points.T[:-1], points.T[-1]
        return sum((X(x) if X else 1) * (Z(z) if Z else 1) for X, Z in self.products(np))

    def gradient(self, points):
        return np.stack([self.u(points + 1e-30j * e).imag / 1e-30 for e in np.eye(self.d)], axis=1)

    def grading(self, lib):
        if not self.graded:
            return (lambda x: 1.0), (lambda z: 1.0)
        return (lambda x: 1 + 0.5 * x[0]), (lambda z: lib.exp(z / self.thickness))

    def conductivity(self, points):
        a, b = self.grading(np)
        return (a(points.T) * b(points.T[-1]) * np.ones(len(points)))[:, None, None] * self.tensor

    def flux(self, points):
        return np.einsum("nij,nj->ni", self.conductivity(points), self.gradient(points))

    def _flux_products(self, i):
        """The terms of the flux's component i, as pairs of UFL callables."""
        (a, b), last = self.grading(ufl), self.d - 1
        for X, Z in self.products(ufl):
            row = self.tensor[i].tolist()
            if X and any(row[:-1]):
                yield (
                    lambda x, X=X, row=row: a(x) * sum(row[j] * X(x).dx(j) for j in range(last)),
                    lambda z, Z=Z: b(z) * (Z(z) if Z else 1.0),
                )
            if Z and row[-1]:
                yield (
                    lambda x, X=X, row=row: row[-1] * a(x) * (X(x) if X else 1.0),
                    lambda z, Z=Z: b(z) * Z(z).dx(0),
                )

    def _source(self):
        def slope(f, axis):
            return lambda t: (
                -ufl.as_ufl(f(t)).dx(axis) if isinstance(f(t), ufl.core.operator.Operator) else 0.0
            )

        last = self.d - 1
        terms = [(slope(X, i), Z) for i in range(last) for X, Z in self._flux_products(i)]
        return separated(terms + [(X, slope(Z, 0)) for X, Z in self._flux_products(last)])

    def _condition(self, kind, axis, sign):
        if kind == "D":
            return pgd.Dirichlet(separated(self.products(ufl)[:2]))
        flux = separated((lambda x, X=X: sign * X(x), Z) for X, Z in self._flux_products(axis))
        if kind == "N":
            return pgd.Neumann(flux)
        return pgd.Robin(self.h, separated(self.products(ufl)), flux)

    def problem(self):
        axes = [np.linspace(0, width, self.cells + 1) for width in WIDTHS[: self.d - 1]]
        mesh = line(axes[0]) if self.d == 2 else grid(*axes)
        sides = {
            f"{axis}{end}": at(axis, end * WIDTHS[axis])
            for axis in range(self.d - 1)
            for end in (0, 1)
        }
        layers = [
            pgd.Layer("lower", 0.25 * self.thickness),
            pgd.Layer("upper", 0.75 * self.thickness),
        ]
        plate = pgd.Plate(
            mesh,
            layers[: self.cells] if self.cells > 1 else [pgd.Layer("upper", self.thickness)],
            sides=sides,
        )
        boundary = {
            pgd.Bottom(): self._condition(self.kinds[0], self.d - 1, -1.0),
            pgd.Top(): self._condition(self.kinds[1], self.d - 1, 1.0),
        }
        for name in sides:
            kind = self.kinds[2 if name == "00" else 3]
            boundary[pgd.Side(name)] = self._condition(kind, int(name[0]), 2.0 * int(name[1]) - 1)
        conductivity = self.tensor
        if self.graded:
            a, b = self.grading(ufl)
            conductivity = pgd.Separated(lambda x: a(x) * ufl.as_matrix(self.tensor.tolist()), b)
        return pgd.Diffusion(plate, conductivity, source=self._source(), boundary=boundary)

    def kind_at(self, normals):
        which = np.select(
            [normals[:, -1] < -0.5, normals[:, -1] > 0.5, normals[:, 0] < -0.5], [0, 1, 2], 3
        )
        return np.array(list(self.kinds))[which]

    def error(self, solution):
        """‖u − u_m‖ and the energy norm of u."""
        volume, boundary = rules(solution.plate, 12)
        robin = boundary.where(self.kind_at(boundary.normals) == "R")
        flux, inverse = self.flux(volume.points), np.linalg.inv(self.conductivity(volume.points))
        squares = [
            volume(np.einsum("ni,nij,nj->n", q, inverse, q))
            for q in (flux - solution.eval_flux(volume.points), flux)
        ]
        squares[0] += self.h * robin((self.u(robin.points) - solution.eval(robin.points)) ** 2)
        return np.sqrt(squares)

    def goals(self, plate):
        """Goals of every kind that can be bounded here, with their exact values."""
        volume, boundary = rules(plate, 24)
        mean = volume(self.u(volume.points)) / volume.weights.sum() if self.kinds == "NNNN" else 0
        top, left = (
            boundary.where(boundary.normals[:, i] * s > 0.5) for i, s in ((-1, 1), (0, -1))
        )
        upper = volume.where(volume.points[:, -1] > plate.z[-1] - plate.layers[-1].thickness)
        x, z, direction = volume.points[:, 0], volume.points[:, -1], np.arange(1.0, self.d + 1)

        def u(rule):
            return self.u(rule.points) - mean

        def inflow(rule):
            return rule((self.flux(rule.points) * rule.normals).sum(axis=1))

        extractors = pgd.Goal(
            source=pgd.Separated(lambda x: ufl.sin(5.0 * x[0]), lambda z: ufl.exp(z)),
            flux=pgd.Separated(lambda x: ufl.cos(4.0 * x[0]) * ufl.as_vector(direction.tolist())),
            boundary={pgd.Top(): pgd.Separated(lambda x: x[0] ** 2), pgd.Side("00"): 2},
            potential=pgd.Separated(lambda x: x[0] ** 2, lambda z: z),
        )
        gradient, flux = self.gradient(volume.points), self.flux(volume.points)
        extracted = (
            volume(np.sin(5 * x) * np.exp(z) * u(volume) + np.cos(4 * x) * (gradient @ direction))
            + top(top.points[:, 0] ** 2 * u(top))
            + 2 * left(u(left))
            + volume(2 * x * z * flux[:, 0] + x**2 * flux[:, -1])
        )
        zero_mean = self.kinds == "NNNN" and len(plate.layers) == 1  # quadrature gives 1e-17
        goals = [
            (pgd.Mean(pgd.Top()), top(u(top)) / top.weights.sum()),
            (pgd.Integral(pgd.Side("00")), left(u(left))),
            (pgd.Integral(pgd.Volume(layer="upper")), 0.0 if zero_mean else upper(u(upper))),
            (
                pgd.MeanGradient(pgd.Volume(layer="upper"), direction),
                upper(self.gradient(upper.points) @ direction) / upper.weights.sum(),
            ),
            (extractors, extracted),
        ]
        if self.kinds[1] != "D" or "D" not in self.kinds[2:]:
            goals.append((pgd.BoundaryFlux(pgd.Top()), inflow(top)))
        if "D" not in self.kinds[2:] or "D" not in self.kinds[:2]:
            sides = boundary.where(np.abs(boundary.normals[:, -1]) < 0.5)
            goals.append((pgd.BoundaryFlux(pgd.Side()), inflow(sides)))
        return goals


def separated(products):
    return reduce(add, (pgd.Separated(X, Z) for X, Z in products))


def full_tensor(d):
    return np.array([[2.0, 0.4, -0.5], [0.4, 1.1, 0.3], [-0.5, 0.3, 0.8]])[-d:, -d:]
