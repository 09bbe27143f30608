"""The heat flow through insulation that an iron bar pierces: ISO 10211, case 4.

    −div(k∇T) = 0 in a wall of 1 × 1 × 0.2 m and a bar of 0.1 × 0.05 × 0.6 m,
    k∇T·n = h (T_air − T),    h = 10 W/(m² K),

with air at 0 °C on the cold face, which the bar is flush with, and at 1 °C on the warm face and all
round the bar. The wall's rim is insulated. The goal is the heat flow, to ± 0.0005 W.
"""

from common import pictures, say, show_log

import pgd_fenicsx as pgd
from pgd_fenicsx import plot

INSULATION, IRON = 0.1, 50.0  # W/(m K)

plate = pgd.draw_plate(
    [pgd.Layer("wall", 0.2), pgd.Layer("protrusion", 0.4, footprint="bar")],
    outline=(0, 0, 1, 1),
    regions={"bar": (0.45, 0.475, 0.55, 0.525)},
)
warm_air = pgd.Robin(h=10.0, ambient=1.0)
problem = pgd.Diffusion(
    plate,
    conductivity={pgd.Volume(): INSULATION, pgd.Volume("bar"): IRON},
    boundary={
        pgd.Bottom(): pgd.Robin(h=10.0, ambient=0.0),
        pgd.Top(): warm_air,
        pgd.Side(layer="protrusion"): warm_air,
    },
)

show_log()
solution = pgd.solve(problem, goal=pgd.BoundaryFlux(pgd.Bottom()), rtol=0, atol=0.0005)
say(f"The heat flow into the cold face lies in {solution.goal} W. The standard has 0.540 W leave.")

with pictures() as folder:
    plot.temperature(solution, folder / "bar_u.png")
    plot.temperature(solution, folder / "bar_slices.png", slices={"y": 0.5, "z": 0})
