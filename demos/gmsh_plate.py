"""From a gmsh file to a certified temperature, a picture and a ParaView file. Also under mpiexec.

    −div(k∇T) = 0 in a board with an aluminium base, a slot and four screw holes,
    k∇T·n = g + h (25 °C − T) on both faces,    k∇T·n = h_screw (25 °C − T) in the holes,

with the other edges insulated. g is each component's power over its footprint. The goal is the mean
temperature under the processor, to ± 0.1 K.

gmsh_plate.msh is meshed from gmsh_plate.geo, in millimetres; its physical groups name the regions
and sides. The guarantee is for the meshed shape, whose holes are polygons.
"""

from pathlib import Path

from common import pictures, say, show_log

import pgd_fenicsx as pgd
from pgd_fenicsx import plot

MM = 1e-3
AIR, H_AIR, H_SCREW = 25.0, 12.0, 4000.0  # °C, W/(m² K), W/(m² K)

# Watts, and square millimetres.
COMPONENTS = {"processor": (8.0, 22 * 22), "regulator": (2.5, 12 * 12), "memory": (2.0, 24 * 10)}

plate = pgd.read_plate(
    Path(__file__).with_suffix(".msh"),
    [
        pgd.Layer("aluminium", 1.0 * MM),
        pgd.Layer("dielectric", 0.3 * MM),
        pgd.Layer("copper", 0.07 * MM),
    ],
    scale=MM,
)
heated = {
    pgd.Top(name): pgd.Robin(H_AIR, AIR, flux=power / (area * MM**2))
    for name, (power, area) in COMPONENTS.items()
}
problem = pgd.Diffusion(
    plate,
    conductivity={
        pgd.Volume(layer="aluminium"): 140.0,
        pgd.Volume(layer="dielectric"): 1.0,
        pgd.Volume(layer="copper"): 385.0,
    },
    boundary={
        pgd.Side("screws"): pgd.Robin(H_SCREW, AIR),
        pgd.Bottom(): pgd.Robin(H_AIR, AIR),
        pgd.Top(): pgd.Robin(H_AIR, AIR),
        **heated,
    },
)

show_log()
solution = pgd.solve(problem, goal=pgd.Mean(pgd.Top("processor")), rtol=0, atol=0.1)
say(f"\n{solution}")
say(f"\nThe mean temperature under the processor lies in {solution.goal} °C.")

solution.export("output/gmsh_plate.vtu")
say("Open output/gmsh_plate.vtu in ParaView.")
with pictures() as folder:
    plot.meshes(solution, folder / "gmsh_meshes.png")
    plot.temperature(solution, folder / "gmsh_u.png", stretch=5)
