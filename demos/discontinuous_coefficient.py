"""Adaptivity finds a jump of the conductivity.

    −div(A∇u) = 0 in (0, 1)²,    A = 1 for x < ½ and 10 for x > ½,

with a unit flux into the top, the side x = 1 insulated, and u = 0 on the bottom and at x = 0. The
published figures are from Ruel, Chamoin, Legoll and Lebée, "Certification of PGD reduced-order
models with separated spatial variables".
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from common import describe, last_steps, pictures, show_log, table, true_error

import pgd_fenicsx as pgd
from pgd_fenicsx import plot

EXACT_SQUARE = 0.1575025  # ‖u‖², ± 1.5e-6, from converged independent solves


def problem(cells: int) -> pgd.Diffusion:
    plate = pgd.Plate(
        dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells),
        [pgd.Layer("square", 1.0, cells)],
        regions={"right half": lambda x: x[0] > 0.5},
        sides={"left": lambda x: np.isclose(x[0], 0)},
    )
    return pgd.Diffusion(
        plate,
        conductivity={pgd.Volume(): 1.0, pgd.Volume("right half"): 10.0},
        boundary={
            pgd.Top(): pgd.Neumann(1.0),
            pgd.Bottom(): pgd.Dirichlet(0.0),
            pgd.Side("left"): pgd.Dirichlet(0.0),
        },
    )


show_log()
article = pgd.Options.published()
solution = pgd.solve(problem(8), rtol=0.05, options=article)
first, *_, last = last_steps(solution)
error = true_error(solution, EXACT_SQUARE, load="top") / np.sqrt(EXACT_SQUARE)
table(
    "Adapting to 5 %",
    ["", "here", "published"],
    [
        ["first mesh", describe(first), "8 × 8 cells, 32 %"],
        ["last mesh", describe(last), "36 × 31 cells, 4 modes, 4.76 %"],
        ["true error", f"{100 * error:.2f} %", ""],
    ],
)

uniform = [pgd.approximate(problem(cells), 6, options=article) for cells in (8, 32, 128)]
with pictures() as folder:
    plot.meshes(solution, folder / "discontinuous_meshes.png")
    plot.convergence(solution, folder / "discontinuous_convergence.png", uniform=uniform)
    plot.temperature(solution, folder / "discontinuous_u.png", edges=True)
    for axis in "xz":
        plot.flux(solution, folder / f"discontinuous_flux_{axis}.png", component=axis)
