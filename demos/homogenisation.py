"""Guaranteed intervals for the effective properties of a layered material.

    −div(A∇u) = 0 in Ω = (0, 1)²,    A∇u·n = e_α·n on the boundary,    ∫ u = 0,

where A = 1 for ¼ < x < ¾ and 10 elsewhere. The goal is Q_α = (1/|Ω|) ∫ ∇u·e_α, the inverse of the
apparent conductivity along e_α. Across the layers Q₁ is the mean of 1/A, which is 0.55.

The effectivity is the interval's width over the distance from its lower end to the exact value.
The published figures are from Ruel, Chamoin, Legoll and Lebée, "Certification of PGD reduced-order
models with separated spatial variables". Its effectivity on the first mesh is reproduced; the one
on its last mesh, which it does not list, is not.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from common import last_steps, pictures, say, show_log, table

import pgd_fenicsx as pgd
from pgd_fenicsx import plot

EXACT_Q2 = 0.2813775  # ± 3.5e-6, from converged independent solves

plate = pgd.Plate(
    dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 8),
    [pgd.Layer("cell", 1.0, 8)],
    regions={"soft": lambda x: abs(x[0] - 0.5) < 0.25},
    sides={"left": lambda x: np.isclose(x[0], 0), "right": lambda x: np.isclose(x[0], 1)},
)


def corrector(axis: int, options: pgd.Options) -> pgd.Solution:
    """Solve until the mean gradient along an axis is known to 1 %."""
    start, end = [(pgd.Side("left"), pgd.Side("right")), (pgd.Bottom(), pgd.Top())][axis]
    problem = pgd.Diffusion(
        plate,
        conductivity={pgd.Volume(): 10.0, pgd.Volume("soft"): 1.0},
        boundary={start: pgd.Neumann(-1.0), end: pgd.Neumann(1.0)},
    )
    return pgd.solve(problem, goal=pgd.MeanGradient(pgd.Volume(), axis), rtol=0.01, options=options)


def effectivity(interval: pgd.Interval) -> float:
    return (interval.upper - interval.lower) / (EXACT_Q2 - interval.lower)


show_log()
across = corrector(0, pgd.Options())
say(f"Q₁ lies in {across.goal}.\n")

solution = corrector(1, pgd.Options.published())
first, *_, last = last_steps(solution)
table(
    f"Q₂ = {EXACT_Q2:.5f} to 1 %, by the article's algorithm",
    ["mesh", "cells", "modes", "interval", "effectivity", "published"],
    [
        [
            name,
            "{} × {}".format(*step.cells),
            step.rank,
            step.goal,
            f"{effectivity(step.goal):.2f}",
            it,
        ]
        for name, step, it in [("first", first, "1.74"), ("last", last, "1.38, with 4 modes")]
    ],
)

with pictures() as folder:
    plot.meshes(solution, folder / "homogenisation_meshes.png")
    plot.convergence(solution, folder / "homogenisation_convergence.png")
    plot.temperature(solution, folder / "homogenisation_u.png", edges=True)
    for axis in "xz":
        plot.flux(solution, folder / f"homogenisation_flux_{axis}.png", component=axis)
