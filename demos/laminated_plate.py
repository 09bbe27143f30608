"""A certified solution in a laminated plate, in 3D. It runs under mpiexec too.

    −div(A∇u) = 0 in (−1, 1)² × (−t/2, t/2),    t = 0.1,

with a unit flux into the top and u = 0 on the rest of the boundary. A is 0.5 in two skins of
thickness t/4, and 5 in the core. By symmetry only the quarter (0, 1)² is solved, with its cuts
insulated.

First the algorithm of Ruel, Chamoin, Legoll and Lebée, "Certification of PGD reduced-order models
with separated spatial variables", certifies 5 %. Then the default options certify 1 %.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from common import describe, last_steps, pictures, say, show_log, table, true_error

import pgd_fenicsx as pgd
from pgd_fenicsx import plot

EXACT_SQUARE = 0.09543008  # ‖u‖² on the quarter, ± 2e-8, from converged independent solves


def problem(fineness: int = 1) -> pgd.Diffusion:
    n, diagonal = 4 * fineness, dolfinx.mesh.DiagonalType.left_right
    plate = pgd.Plate(
        dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n, diagonal=diagonal),
        [
            pgd.Layer("lower", 0.025, fineness),
            pgd.Layer("core", 0.05, 2 * fineness),
            pgd.Layer("upper", 0.025, fineness),
        ],
        sides={"rim": lambda x: np.isclose(x[0], 1) | np.isclose(x[1], 1)},
        z0=-0.05,
    )
    return pgd.Diffusion(
        plate,
        conductivity={pgd.Volume(): 0.5, pgd.Volume(layer="core"): 5.0},
        boundary={
            pgd.Top(): pgd.Neumann(1.0),
            pgd.Bottom(): pgd.Dirichlet(0.0),
            pgd.Side("rim"): pgd.Dirichlet(0.0),
        },
    )


def true_percentage(solution: pgd.Solution) -> str:
    return f"{100 * true_error(solution, EXACT_SQUARE, load='top') / np.sqrt(EXACT_SQUARE):.3f} %"


show_log()
say("The article's algorithm, to 5 %")
article = pgd.Options.published()
published = pgd.solve(problem(), rtol=0.05, options=article)
first, *_, last = last_steps(published)
table(
    "The article does not give its first mesh. Ours is chosen for a first bound near its 51 %.",
    ["", "here", "published"],
    [
        ["first mesh", describe(first), "51 %"],
        ["last mesh", describe(last), "1628 × 33 cells, 3 modes, 4.94 %"],
        ["true error", true_percentage(published), ""],
    ],
)

say("The default options, to 1 %")
solution = pgd.solve(problem(), rtol=0.01)
say(f"\n{solution}")
say(f"  true error   {true_percentage(solution)}")
say(f"The mean of u on the top lies in {solution.bound(pgd.Mean(pgd.Top()))}.")

say("\nThe article's algorithm on uniform meshes, for comparison")
uniform = [pgd.approximate(problem(fineness), 3, options=article) for fineness in (1, 3, 9)]
with pictures() as folder:
    plot.meshes(uniform[0], folder / "laminated_first_meshes.png")
    plot.meshes(published, folder / "laminated_meshes.png")
    plot.convergence(published, folder / "laminated_convergence.png", uniform=uniform)
    plot.modes(solution, folder / "laminated_modes.png", count=3)
    plot.profile(solution, folder / "laminated_profile.png", at=(0.95, 0.9))
    plot.temperature(solution, folder / "laminated_u.png")
    plot.flux(solution, folder / "laminated_flux_x.png", component="x")
    plot.flux(solution, folder / "laminated_flux_z.png", component="z", slices={"x": 0.5, "y": 0.5})
