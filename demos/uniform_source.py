"""How sharp the bound is, for a uniform source in the unit square.

    −Δu = 1 in (0, 1)²,    u = 0 on the boundary.

The exact solution is, summed over odd k,

    u = x (1 − x)/2 − (4/π³) Σ sin(kπx) [sinh(kπz) + sinh(kπ(1 − z))] / (k³ sinh(kπ)).

With m temperature modes and n flux modes the bound is η = ‖q̂_n − ∇u_m‖ ≥ ‖u − u_m‖, and its
effectivity is η / ‖u − u_m‖. This repeats the first two tables of Ruel, Chamoin, Legoll and Lebée,
"Certification of PGD reduced-order models with separated spatial variables".
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from common import beside, pictures, say, show_log, table, true_error

import pgd_fenicsx as pgd
from pgd_fenicsx import plot

EXACT_SQUARE = 0.0351442537388  # ‖u‖², from the series

# m: 100 × the error, then 100 η and the effectivity for n = m, m + 1 and m + 2.
PUBLISHED_BY_RANK = {
    1: (2.89, 6.18, 2.14, 3.66, 1.27, 3.63, 1.26),
    2: (2.85, 3.63, 1.27, 3.60, 1.26, 3.59, 1.26),
    3: (2.85, 3.60, 1.26, 3.59, 1.26, 3.59, 1.26),
    4: (2.85, 3.59, 1.26, 3.59, 1.26, 3.59, 1.26),
    5: (2.85, 3.59, 1.26, 3.59, 1.26, 3.59, 1.26),
}
# (flux degree, cells): 100 × the error, 100 η and the effectivity for m = n = 1, then m = n = 4.
PUBLISHED_BY_MESH = {
    (1, 8): (2.89, 6.18, 2.14, 2.85, 3.59, 1.26),
    (1, 16): (1.54, 5.48, 3.55, 1.43, 1.81, 1.27),
    (1, 32): (0.940, 5.29, 5.63, 0.715, 0.914, 1.28),
    (2, 8): (2.89, 5.94, 2.06, 2.85, 2.86, 1.00),
    (2, 16): (1.54, 5.41, 3.51, 1.43, 1.44, 1.01),
    (2, 32): (0.940, 5.27, 5.61, 0.715, 0.730, 1.02),
}


def approximate(cells: int, m: int, n: int, flux_degree: int = 1) -> pgd.Solution:
    omega = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    plate = pgd.Plate(omega, [pgd.Layer("square", 1.0, cells)])
    fixed = dict.fromkeys([pgd.Top(), pgd.Bottom(), pgd.Side()], pgd.Dirichlet(0.0))
    problem = pgd.Diffusion(plate, conductivity=1.0, source=1.0, boundary=fixed)
    return pgd.approximate(problem, m, n, options=pgd.Options.published(flux_degree=flux_degree))


def figures(solution: pgd.Solution) -> tuple[float, float, float]:
    """100 × the error, 100 η, and the effectivity."""
    error = true_error(solution, EXACT_SQUARE, load="source")
    return 100 * error, 100 * solution.error_bound, solution.error_bound / error


def exact(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """u and ∇u, with the hyperbolic functions written so that they cannot overflow."""
    x, z = points.T
    k = np.pi * np.arange(1, 100, 2)[:, None]
    below, above = (4 * np.exp(-k * s) / (k**3 * (1 + np.exp(-k))) for s in (z, 1 - z))
    u = x * (1 - x) / 2 - (np.sin(k * x) * (below + above)).sum(axis=0)
    u_x = 0.5 - x - (k * np.cos(k * x) * (below + above)).sum(axis=0)
    u_z = (k * np.sin(k * x) * (below - above)).sum(axis=0)
    return u, np.column_stack([u_x, u_z])


show_log()
by_rank = {}
for m in PUBLISHED_BY_RANK:
    same, one_more, two_more = (figures(approximate(8, m, n)) for n in (m, m + 1, m + 2))
    by_rank[m] = (*same, *one_more[1:], *two_more[1:])
by_mesh = {
    (p, cells): (*figures(approximate(cells, 1, 1, p)), *figures(approximate(cells, 4, 4, p)))
    for p, cells in PUBLISHED_BY_MESH
}

say("\nErrors and bounds are times 100. The published figures are in brackets.")
table(
    "By the number of flux modes, on 8 × 8 cells",
    ["m", "error", "η, n = m", "effectivity", "η, n = m+1", "effectivity", "η, n = m+2", "effect."],
    [[m, *beside(row, PUBLISHED_BY_RANK[m], ".2f")] for m, row in by_rank.items()],
)
table(
    "By the mesh and the flux degree p, with n = m",
    ["p", "cells", "error, m = 1", "η", "effectivity", "error, m = 4", "η", "effectivity"],
    [[*key, *beside(row, PUBLISHED_BY_MESH[key], "#.3g")] for key, row in by_mesh.items()],
)

solution = approximate(8, 3, 3)
with pictures() as folder:
    plot.temperature(solution, folder / "uniform_u.png", edges=True, exact=lambda x: exact(x)[0])
    plot.flux(
        solution,
        folder / "uniform_flux.png",
        component="x",
        edges=True,
        exact=lambda x: exact(x)[1],
    )
