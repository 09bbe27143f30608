"""A packaged chip: a die of 30 units, under a wider lid, under a wider heat sink."""

from itertools import pairwise, product

import pgd_fenicsx as pgd

MM = 1e-3

# The floorplan's lines in mm, and the heat fluxes in W/mm² that its units have in turn.
COLUMNS, ROWS = (-8, -4, -2.5, -1, 1.5, 3, 8), (-8, -3, 0, 1.5, 4, 8)
FLUXES = (0.05, 0.3, 0.1, 0.8, 0.2, 0.15, 0.5)

UNITS = {
    f"unit{i}": (x0 * MM, y0 * MM, x1 * MM, y1 * MM)
    for i, ((x0, x1), (y0, y1)) in enumerate(product(pairwise(COLUMNS), pairwise(ROWS)))
}
HEAT = {name: FLUXES[i % len(FLUXES)] / MM**2 for i, name in enumerate(UNITS)}


def _square(side: float) -> tuple[float, float, float, float]:
    return (-side / 2, -side / 2, side / 2, side / 2)


def plate() -> pgd.Plate:
    layers = [
        pgd.Layer("die", 0.15 * MM, footprint="die"),
        pgd.Layer("lid", 1 * MM, footprint="lid"),
        pgd.Layer("sink", 7 * MM),
    ]
    regions = {"lid": _square(30 * MM), "die": _square(16 * MM)} | UNITS
    return pgd.draw_plate(layers, outline=_square(60 * MM), regions=regions)


def problem(plate: pgd.Plate) -> pgd.Diffusion:
    """The heat enters the die's free face, and crosses a contact resistance into the lid."""
    boundary = {pgd.Bottom(name, "die"): pgd.Neumann(flux) for name, flux in HEAT.items()}
    return pgd.Diffusion(
        plate,
        conductivity={pgd.Volume(): 400, pgd.Volume(layer="die"): 130},
        contact={pgd.Interface("die", "lid"): 5e-6},
        boundary=boundary | {pgd.Top(layer="sink"): pgd.Robin(2800, ambient=45)},
    )


def hottest_units(count: int) -> dict[str, pgd.Mean]:
    """The mean temperatures of the `count` units with the highest heat flux."""
    names = sorted(HEAT, key=HEAT.__getitem__, reverse=True)[:count]
    return {name: pgd.Mean(pgd.Bottom(name, "die")) for name in names}
