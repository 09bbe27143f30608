"""The mean temperatures of a die and of its core, under a lid and a heat sink, each to ± 0.1 K.

    −div(k∇T) = 0 in the die, the lid and the sink, each wider than the last,
    k ∂T/∂z = [T]/R across the solder and the grease between them,
    k∇T·n = h (35 °C − T) on the sink's far face,    h = 1200 W/(m² K).

The transistors are on the die's lower face: 12 W in the core, and 30 W on the rest of it. Every
other face is insulated. `cases/packaged_chip.toml` states the same problem for the command line.
"""

import numpy as np
from common import pictures, show_log, table

import pgd_fenicsx as pgd
from pgd_fenicsx import plot

MM = 1e-3
SILICON, COPPER, ALUMINIUM = 130.0, 390.0, 200.0  # W/(m K)
SOLDER, GREASE = 5e-6, 2e-5  # m² K/W

plate = pgd.draw_plate(
    [
        pgd.Layer("die", 0.5 * MM, footprint="die"),
        pgd.Layer("lid", 1.5 * MM, footprint="lid"),
        pgd.Layer("sink", 6 * MM),
    ],
    outline=MM * np.array([-30, -30, 30, 30]),
    regions={
        "lid": MM * np.array([-15, -15, 15, 15]),
        "die": MM * np.array([-6, -5, 6, 5]),
        "core": MM * np.array([1, 0, 4, 3]),
    },
)
parts = {"core": pgd.Bottom("core"), "die": pgd.Bottom("die"), "fins": pgd.Top(layer="sink")}
problem = pgd.Diffusion(
    plate,
    conductivity={
        pgd.Volume(layer="die"): SILICON,
        pgd.Volume(layer="lid"): COPPER,
        pgd.Volume(layer="sink"): ALUMINIUM,
    },
    contact={pgd.Interface("die", "lid"): SOLDER, pgd.Interface("lid", "sink"): GREASE},
    boundary={
        parts["die"]: pgd.Neumann(pgd.Total(30.0)),
        parts["core"]: pgd.Neumann(pgd.Total(12.0)),
        parts["fins"]: pgd.Robin(h=1200.0, ambient=35.0),
    },
)

show_log()
goals = {name: pgd.Mean(part) for name, part in parts.items()}
solution = pgd.solve(problem, goals=goals, rtol=0, atol=0.1)
table("Mean temperature, in °C", ["face", "guaranteed"], solution.goals.items())

with pictures() as folder:
    plot.profile(solution, folder / "chip_profile.png", at=(2.5 * MM, 1.5 * MM))
    plot.temperature(solution, folder / "chip_u.png")
    plot.temperature(solution, folder / "chip_slices.png", slices={"y": 1.5 * MM})
