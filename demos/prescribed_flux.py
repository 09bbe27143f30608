"""The bound, and then adaptivity, for a flux into the top of the unit square.

    −Δu = 0 in (0, 1)²,    ∂u/∂z = 1 at z = 1,    u = 0 on the rest of the boundary.

The exact solution is, summed over odd k,

    u = (4/π²) Σ sin(kπx) sinh(kπz) / (k² cosh(kπ)).

With u_h the finite element solution on the product of the meshes, the error splits as
‖u − u_m‖² = ‖u − u_h‖² + ‖u_h − u_m‖². Modes reduce the second part, and only refinement the
first. The published figures are from Ruel, Chamoin, Legoll and Lebée, "Certification of PGD
reduced-order models with separated spatial variables".
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from common import FIRST_RANK, beside, describe, last_steps, pictures, show_log, table, true_error

import pgd_fenicsx as pgd
from pgd_fenicsx import plot

EXACT_SQUARE = 0.270415406999  # ‖u‖², from the series

RANKS = [1, 2, 3, 4, 5]
PUBLISHED = {1: (1.14, 1.34, 1.35, 1.35, 1.35), 2: (1.06, 1.08, 1.03, 1.03, 1.03)}


def problem(cells: int) -> pgd.Diffusion:
    omega = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    boundary = {
        pgd.Top(): pgd.Neumann(1.0),
        pgd.Bottom(): pgd.Dirichlet(0.0),
        pgd.Side(): pgd.Dirichlet(0.0),
    }
    plate = pgd.Plate(omega, [pgd.Layer("square", 1.0, cells)])
    return pgd.Diffusion(plate, conductivity=1.0, boundary=boundary)


def exact(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """u and ∇u, with the hyperbolic functions written so that they cannot overflow."""
    x, z = points.T
    k = np.pi * np.arange(1, 400, 2)[:, None]
    rising, falling = (4 * np.exp(k * (s - 1)) / (k * (1 + np.exp(-2 * k))) for s in (z, -z))
    sine = np.sin(k * x)
    gradient = [np.cos(k * x) * (rising - falling), sine * (rising + falling)]
    return (sine * (rising - falling) / k).sum(axis=0), np.sum(gradient, axis=1).T


def draw_errors(path: Path, curves: dict[str, np.ndarray]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4.2), layout="constrained")
    axes = figure.subplots()
    for (label, values), style in zip(curves.items(), ("o-", "s-", "k:", "^--"), strict=True):
        axes.semilogy(RANKS, 100 * values / np.sqrt(EXACT_SQUARE), style, label=label)
    axes.set(xlabel="modes", ylabel="relative to ‖u‖ (%)", xticks=RANKS)
    axes.legend()
    if FIRST_RANK:
        figure.savefig(path, dpi=110)


show_log()
article = pgd.Options.published()

fixed = {
    p: [
        pgd.approximate(problem(16), m, options=pgd.Options.published(flux_degree=p)) for m in RANKS
    ]
    for p in PUBLISHED
}
errors = np.array([true_error(solution, EXACT_SQUARE, load="top") for solution in fixed[1]])
bounds = {p: np.array([solution.error_bound for solution in row]) for p, row in fixed.items()}
effectivities = {p: bounds[p] / errors for p in PUBLISHED}
table(
    "Effectivity on 16 × 16 cells with m + 1 flux modes of degree p (published)",
    ["p", *(f"m = {m}" for m in RANKS)],
    [[p, *beside(effectivities[p], PUBLISHED[p], ".2f")] for p in PUBLISHED],
)

solution = pgd.solve(problem(8), rtol=0.03, options=article)
first, second, *_, last = last_steps(solution)
table(
    "Adapting to 3 %",
    ["mesh", "here", "published"],
    [
        ["first", describe(first), "8 × 8 cells, 3 modes, 28 %"],
        ["second", describe(second), "10 × 9 cells, 4 modes"],
        ["last", describe(last), "6 modes, 2.96 %"],
    ],
)

uniform = [pgd.approximate(problem(cells), 6, options=article) for cells in (8, 32, 128)]
# With as many modes as there are cells, the Galerkin update leaves no reduction error.
full = pgd.approximate(problem(16), 16, 0, options=pgd.Options(degree=1))
discretisation = np.full(len(RANKS), true_error(full, EXACT_SQUARE, load="top"))

with pictures() as folder:
    three = fixed[1][2]
    plot.meshes(uniform[0], folder / "prescribed_first_meshes.png")
    plot.meshes(solution, folder / "prescribed_meshes.png")
    plot.convergence(solution, folder / "prescribed_convergence.png", uniform=uniform)
    curves = {
        "bound": bounds[1],
        "error": errors,
        "from the meshes": discretisation,
        "from the modes": np.sqrt(errors**2 - discretisation**2),
    }
    draw_errors(folder / "prescribed_errors.png", curves)
    plot.temperature(three, folder / "prescribed_u.png", edges=True, exact=lambda x: exact(x)[0])
    plot.flux(three, folder / "prescribed_flux.png", component="z", exact=lambda x: exact(x)[1])
