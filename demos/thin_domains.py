"""The bound stays sharp as the plate gets thinner.

    −Δu = 0 in (0, 1) × (0, t),    ∂u/∂z = 1 at z = t,    u = 0 on the rest of the boundary,

for which ‖u‖² = (8/π³) Σ tanh(kπt)/k³, summed over odd k. There are 124 × 16 linear cells, and as
many flux modes as temperature modes.

The published figures are from Ruel, Chamoin, Legoll and Lebée, "Certification of PGD reduced-order
models with separated spatial variables". Ours differ from them by up to 0.1 in effectivity, as do
those of an independent implementation of the same algorithm.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from common import beside, pictures, show_log, table, true_error

import pgd_fenicsx as pgd
from pgd_fenicsx import plot

RANKS = [1, 2, 3]
PUBLISHED_EFFECTIVITIES = {1: (1.65, 1.56, 1.43), 0.1: (1.20, 1.30, 1.36), 0.01: (1.33, 1.41, 1.41)}
PUBLISHED_ERRORS = {1: (16, 6.9, 6.0), 0.1: (8.3, 2.8, 2.1), 0.01: (3.8, 3.2, 3.2)}


def problem(thickness: float) -> pgd.Diffusion:
    omega = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, 124)
    boundary = {
        pgd.Top(): pgd.Neumann(1.0),
        pgd.Bottom(): pgd.Dirichlet(0.0),
        pgd.Side(): pgd.Dirichlet(0.0),
    }
    plate = pgd.Plate(omega, [pgd.Layer("strip", thickness, 16)])
    return pgd.Diffusion(plate, conductivity=1.0, boundary=boundary)


def exact_square(thickness: float) -> float:
    k = np.pi * np.arange(1, 1e6, 2)
    return float(8 * np.sum(np.tanh(k * thickness) / k**3))


show_log()
effectivities, percentages = {}, {}
for t in PUBLISHED_ERRORS:
    solutions = [pgd.approximate(problem(t), m, m, options=pgd.Options.published()) for m in RANKS]
    square = exact_square(t)
    errors = np.array([true_error(solution, square, load="top") for solution in solutions])
    effectivities[t] = np.array([solution.error_bound for solution in solutions]) / errors
    percentages[t] = 100 * errors / np.sqrt(square)

header = ["t", *(f"m = {m}" for m in RANKS)]
table(
    "Effectivity (published)",
    header,
    [[t, *beside(row, PUBLISHED_EFFECTIVITIES[t], ".2f")] for t, row in effectivities.items()],
)
table(
    "True error in % (published)",
    header,
    [[t, *beside(row, PUBLISHED_ERRORS[t], ".1f")] for t, row in percentages.items()],
)

with pictures() as folder:
    plot.modes(solutions[-1], folder / "thin_modes.png")
    plot.temperature(solutions[-1], folder / "thin_u.png")
