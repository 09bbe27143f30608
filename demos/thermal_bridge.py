"""The heat flow through a roof with an aluminium bridge: ISO 10211, case 2.

    −div(k∇T) = 0 in a section of 500 × 47.5 mm, whose ends are insulated,
    k∇T·n = (T_air − T)/R on both faces,

with 20 °C behind R = 0.11 m²K/W below, and 0 °C behind 0.06 m²K/W above. The conductivities span a
factor of 8000. The goal is the heat flow ∫ k∇T·n into the bottom, to ± 0.001 W/m. The standard
allows ± 0.1 W/m, and ± 0.1 K on nine temperatures; point values carry no guarantee.
"""

from mpi4py import MPI

import dolfinx
import numpy as np
from common import pictures, say, show_log, table

import pgd_fenicsx as pgd
from pgd_fenicsx import plot

MM = 1e-3
CONCRETE, WOOD, INSULATION, ALUMINIUM = 1.15, 0.12, 0.029, 230.0  # W/(m K)

# (x, z) in mm: the standard's temperature in °C.
STANDARD = {
    (0, 47.5): 7.1,
    (500, 47.5): 0.8,
    (0, 41.5): 7.9,
    (15, 41.5): 6.3,
    (500, 41.5): 0.8,
    (0, 36.5): 16.4,
    (15, 36.5): 16.3,
    (0, 0): 16.8,
    (500, 0): 18.3,
}

# Three cells, which end where the materials do.
omega = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 3, [0, 3])
x = omega.geometry.x[:, 0]
x[:] = MM * np.interp(x, [0, 1, 2, 3], [0, 1.5, 15, 500])

thicknesses = {"foot": 1.5, "web": 33.5, "flange": 1.5, "batten": 5, "concrete": 6}
plate = pgd.Plate(
    omega,
    [pgd.Layer(name, thickness * MM) for name, thickness in thicknesses.items()],
    regions={"narrow": lambda x: x[0] < 1.5 * MM, "wide": lambda x: x[0] < 15 * MM},
)
problem = pgd.Diffusion(
    plate,
    conductivity={
        pgd.Volume(): INSULATION,
        pgd.Volume(layer="foot"): ALUMINIUM,
        pgd.Volume("narrow", "web"): ALUMINIUM,
        pgd.Volume("wide", "flange"): ALUMINIUM,
        pgd.Volume("wide", "batten"): WOOD,
        pgd.Volume(layer="concrete"): CONCRETE,
    },
    boundary={
        pgd.Bottom(): pgd.Robin(h=1 / 0.11, ambient=20.0),
        pgd.Top(): pgd.Robin(h=1 / 0.06, ambient=0.0),
    },
)

show_log()
solution = pgd.solve(problem, goal=pgd.BoundaryFlux(pgd.Bottom()), rtol=0, atol=0.001)
say(f"\nThe heat flow lies in {solution.goal} W/m. The standard gives 9.5 ± 0.1.")

temperatures = dict(zip(STANDARD, solution.eval(MM * np.array(list(STANDARD))), strict=True))
table(
    "Temperatures in °C",
    ["x (mm)", "z (mm)", "here", "standard"],
    [[*point, f"{temperatures[point]:.2f}", value] for point, value in STANDARD.items()],
)

with pictures() as folder:
    plot.profile(solution, folder / "bridge_profile.png", at=10 * MM)
    plot.convergence(solution, folder / "bridge_convergence.png")
    plot.temperature(solution, folder / "bridge_u.png")
