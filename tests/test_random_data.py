"""Random loads and coefficients with kinks, jumps, spikes and symmetries, against exact integrals.

Each problem reduces to one dimension, where a goal is an integral of the data. It may be refused,
though seldom; otherwise its interval must hold that integral. PGD_EXAMPLES sets how many are drawn.
"""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import pgd_fenicsx as pgd

EXAMPLES = int(os.environ.get("PGD_EXAMPLES", 20))
COMM = MPI.COMM_WORLD
ZERO = pgd.Dirichlet(0.0)
ENDS = {"left": lambda x: np.isclose(x[0], 0), "right": lambda x: np.isclose(x[0], 1)}
ROUGHLY = pgd.Options(max_refinements=2)


@dataclass(frozen=True)
class Profile:
    """A function from (0, 1) into [−1, 1], in UFL and in numpy, that is smooth between `breaks`."""

    name: str
    symbolic: Callable
    numeric: Callable
    breaks: tuple[float, ...] = ()

    def integral(self, integrand):
        """∫ integrand(t, f(t)) dt, by Gauss rules that crowd towards each break from both sides."""
        nodes, weights = np.polynomial.legendre.leggauss(24)
        s = (np.arange(40)[:, None] + (nodes + 1) / 2).ravel() / 40
        weights = np.tile(weights / 80, 40) * 6 * s * (1 - s)
        ends = np.unique(np.clip([0, *self.breaks, 1], 0, 1))
        t = ends[:-1, None] + np.diff(ends)[:, None] * s * s * (3 - 2 * s)
        return float(np.diff(ends) @ integrand(t, self.numeric(t)) @ weights)


def draw_profile(random):
    a = float(random.uniform(0.05, 0.95))
    width, rate = float(10 ** random.uniform(-4.5, -1.5)), float(random.uniform(3, 30))
    middle = float(random.choice([0.5, 0.25, 1 / 6]))
    profiles = [
        Profile("kink", lambda t: abs(t - a), lambda t: abs(t - a), (a,)),
        Profile("ramp", lambda t: ufl.max_value(t - a, 0), lambda t: np.maximum(t - a, 0), (a,)),
        Profile("root", lambda t: ufl.sqrt(abs(t - a)), lambda t: np.sqrt(abs(t - a)), (a,)),
        Profile("step", lambda t: ufl.conditional(t < a, 1, 0), lambda t: 1.0 * (t < a), (a,)),
        Profile(
            "spike",
            lambda t: ufl.exp(-(((t - a) / width) ** 2)),
            lambda t: np.exp(-(((t - a) / width) ** 2)),
            (a - 7 * width, a + 7 * width),
        ),
        Profile(
            "pulse under a root",
            lambda t: ufl.conditional((t * t - 2 * a * t + a * a) ** 0.5 < 0.01, 1, 0),
            lambda t: 1.0 * (abs(t - a) < 0.01),
            (a - 0.01, a + 0.01),
        ),
        Profile(
            "odd about a cell's middle",
            lambda t: ufl.tanh(rate * (t - middle)),
            lambda t: np.tanh(rate * (t - middle)),
        ),
        Profile(
            "even about a cell's middle",
            lambda t: ufl.cos(rate * (t - middle)),
            lambda t: np.cos(rate * (t - middle)),
        ),
    ]
    return profiles[random.integers(len(profiles))]


def draw_plate(random):
    """A unit square or cube with few cells, though enough for every rank to have one."""
    cells = max(int(random.integers(1, 4)), COMM.size)
    if random.random() < 0.25:
        mesh = dolfinx.mesh.create_unit_square(COMM, cells, cells)
    else:
        mesh = dolfinx.mesh.create_unit_interval(COMM, cells)
    return pgd.Plate(mesh, [pgd.Layer("sheet", 1.0, int(random.integers(1, 3)))], sides=ENDS)


def along_x(function):
    return pgd.Separated(lambda x: function(x[0]))


def flux_on_top(plate, f, random):
    boundary = {pgd.Bottom(): ZERO, pgd.Top(): pgd.Neumann(along_x(f.symbolic))}
    problem = pgd.Diffusion(plate, 1.0, boundary=boundary)
    return problem, pgd.BoundaryFlux(pgd.Bottom()), -f.integral(lambda t, value: value)


def source_between_sides(plate, f, random):
    boundary = {pgd.Side(name): ZERO for name in ENDS}
    problem = pgd.Diffusion(plate, 1.0, source=along_x(f.symbolic), boundary=boundary)
    return problem, pgd.BoundaryFlux(pgd.Side("right")), -f.integral(lambda t, value: t * value)


def source_by_depth(plate, f, random):
    source = pgd.Separated(thickness=f.symbolic)
    problem = pgd.Diffusion(plate, 1.0, source=source, boundary={pgd.Bottom(): ZERO})
    return problem, pgd.Mean(pgd.Top()), f.integral(lambda t, value: t * value)


def conductivity_by_depth(plate, f, random):
    size = float(10 ** random.uniform(-4, -0.1))
    k = pgd.Separated(thickness=lambda z: 1 + size * f.symbolic(z))
    problem = pgd.Diffusion(plate, k, boundary={pgd.Bottom(): ZERO, pgd.Top(): pgd.Neumann(1.0)})
    return problem, pgd.Mean(pgd.Top()), f.integral(lambda t, value: 1 / (1 + size * value))


def conductivity_between_sides(plate, f, random):
    size = float(10 ** random.uniform(-4, -0.1))
    boundary = {pgd.Side("left"): ZERO, pgd.Side("right"): pgd.Dirichlet(1.0)}
    problem = pgd.Diffusion(plate, along_x(lambda t: 1 + size * f.symbolic(t)), boundary=boundary)
    resistance = f.integral(lambda t, value: 1 / (1 + size * value))
    return problem, pgd.BoundaryFlux(pgd.Side("right")), 1 / resistance


def film_on_top(plate, f, random):
    """u = z, if the flux makes up for what an h that varies takes away."""
    size = float(10 ** random.uniform(-4, -0.1))
    h, flux = (along_x(lambda t, c=c: c + size * f.symbolic(t)) for c in (1, 2))
    boundary = {pgd.Bottom(): ZERO, pgd.Top(): pgd.Robin(h, 0.0, flux)}
    return pgd.Diffusion(plate, 1.0, boundary=boundary), pgd.Mean(pgd.Top()), 1.0


@pytest.mark.parametrize(
    "build",
    [
        flux_on_top,
        source_between_sides,
        source_by_depth,
        conductivity_by_depth,
        conductivity_between_sides,
        film_on_top,
    ],
)
def test_an_interval_holds_the_exact_integral_of_rough_data(build):
    count, misses, refusals = max(EXAMPLES // 2, 1), [], []
    for seed in range(count):
        random = np.random.default_rng([seed, *build.__name__.encode()])
        f, plate = draw_profile(random), draw_plate(random)
        try:
            problem, goal, exact = build(plate, f, random)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pgd.ConvergenceWarning)
                interval = pgd.solve(problem, goal=goal, atol=1e-3, options=ROUGHLY).goal
        except pgd.ProblemError as error:
            refusals.append(f"{seed}, {f.name}: {error}")
            continue
        # The reference is good to about this.
        if not interval.lower - 1e-14 <= exact <= interval.upper + 1e-14:
            misses.append(f"{seed}, {f.name}: {interval} misses {exact!r}")
    assert not misses
    assert len(refusals) <= count // 10, refusals
