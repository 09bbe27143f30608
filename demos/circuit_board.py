"""The mean temperatures under two chips on a four-layer circuit board, each to ± 0.01 K.

    −div(k∇T) = 0 in a board of 100 × 80 mm, whose edges are insulated,
    k∇T·n = g − h T on both faces,    h = 10 W/(m² K),

where T is the rise over the air's temperature, and g is 10⁴ W/m² under the chips and 0 elsewhere.
Four sheets of copper, 35 µm thick, enclose three cores of 0.5 mm that conduct better along the
board than across it. The exact means are from a Fourier series.
"""

from collections.abc import Callable

from mpi4py import MPI

import dolfinx
import numpy as np
from common import pictures, say, show_log, table

import pgd_fenicsx as pgd
from pgd_fenicsx import plot

MM = 1e-3
COPPER, CORE = 385.0, [0.8, 0.8, 0.3]  # W/(m K)
EXACT = {"A": 26.405087, "B": 31.531532}


def rectangle(x0: float, x1: float, y0: float, y1: float) -> Callable[[np.ndarray], np.ndarray]:
    """A locator, from millimetres."""
    return lambda x: (x0 * MM < x[0]) & (x[0] < x1 * MM) & (y0 * MM < x[1]) & (x[1] < y1 * MM)


layers = [pgd.Layer("copper 1", 0.035 * MM)]
for i in (1, 2, 3):
    layers += [pgd.Layer(f"core {i}", 0.5 * MM), pgd.Layer(f"copper {i + 1}", 0.035 * MM)]

plate = pgd.Plate(
    dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [100 * MM, 80 * MM]], [10, 8]),
    layers,
    regions={"A": rectangle(20, 30, 20, 30), "B": rectangle(60, 80, 40, 50)},
)
problem = pgd.Diffusion(
    plate,
    conductivity={pgd.Volume(): COPPER} | {pgd.Volume(layer=f"core {i}"): CORE for i in (1, 2, 3)},
    boundary={
        pgd.Bottom(): pgd.Robin(h=10.0),
        pgd.Top(): pgd.Robin(h=10.0),
        pgd.Top("A"): pgd.Robin(h=10.0, flux=1e4),
        pgd.Top("B"): pgd.Robin(h=10.0, flux=1e4),
    },
)

show_log()
means = {}
for chip in EXACT:
    say(f"Chip {chip}")
    solution = pgd.solve(problem, goal=pgd.Mean(pgd.Top(chip)), rtol=0, atol=0.01)
    means[chip] = solution.goal
table(
    "Mean rise in temperature, in K",
    ["chip", "guaranteed", "exact"],
    [[chip, means[chip], exact] for chip, exact in EXACT.items()],
)

with pictures() as folder:
    plot.profile(solution, folder / "board_profile.png", at=(62 * MM, 42 * MM))
    plot.temperature(solution, folder / "board_u.png")
    slices = {"x": 70 * MM, "y": 25 * MM, "z": 0}
    plot.temperature(solution, folder / "board_slices.png", slices=slices)
