"""The layout of a multilayer board with an array of components, at contrast 1000.

Dielectric and copper alternate from the bottom up. Under about a third of the components a copper
layer has a clearance, and under about a third a dielectric layer has a field of vias. The choice
differs from layer to layer, so no two layers are alike in the plane. On a `landed` board, only
those via fields are kept that end on copper above and below.
"""

import random
from dataclasses import dataclass

import numpy as np
from stacks import Stack

STEP = 2.5e-3
CONVECTION = 10.0
FLUXES = (1e3, 2e3, 5e3)
COPPER, DIELECTRIC, VIAS = [385.0] * 3, [0.385] * 3, [0.385, 0.385, 20.0]


@dataclass(frozen=True)
class Component:
    """A footprint in grid steps, the heat flux into it, and the layers that change under it."""

    x: slice
    y: slice
    flux: float
    layers: frozenset[int]


def thickness(layer: int) -> float:
    return 35e-6 if layer % 2 else 0.25e-3


def material(layer: int, changed: bool) -> list[float]:
    """The diagonal of A in a layer, or in its clearances or via fields."""
    plain, feature = (COPPER, DIELECTRIC) if layer % 2 else (DIELECTRIC, VIAS)
    return feature if changed else plain


def steps(sites: int) -> int:
    """The number of grid steps along one side of a board with sites × sites places."""
    return 4 * sites + 1


def _landed(changed: set[int]) -> frozenset[int]:
    """The changed layers, less the via fields that end on a clearance or on the bottom face."""
    return frozenset(i for i in changed if i % 2 or (i > 0 and not changed & {i - 1, i + 1}))


def layout(count: int, sites: int, layers: int = 12, landed: bool = False) -> list[Component]:
    """Components on `count` of the sites × sites places. Footprints never touch."""
    # Only `random()` is promised to give the same numbers in every version of Python.
    draw = random.Random(1).random

    def span(site: int) -> slice:
        start, stop = [(1, 3), (2, 4), (1, 4)][int(3 * draw())]
        return slice(4 * site + start, 4 * site + stop)

    keep = _landed if landed else frozenset
    components = [
        Component(
            span(i),
            span(j),
            FLUXES[int(len(FLUXES) * draw())],
            keep({layer for layer in range(layers) if draw() < 1 / 3}),
        )
        for i, j in np.ndindex(sites, sites)
    ]
    return sorted(components, key=lambda _: draw())[:count]


def stack(count: int = 100, sites: int = 10, layers: int = 12, landed: bool = False) -> Stack:
    """The board as blocks, with only those grid lines that bound a footprint."""
    components, n = layout(count, sites, layers, landed), steps(sites)
    conductivity = np.tile([material(layer, False) for layer in range(layers)], (n, n, 1, 1))
    flux = np.zeros((n, n))
    for c in components:
        flux[c.x, c.y] = c.flux
        for layer in c.layers:
            conductivity[c.x, c.y, layer] = material(layer, True)
    i = np.unique([0, n, *(end for c in components for end in (c.x.start, c.x.stop))])
    j = np.unique([0, n, *(end for c in components for end in (c.y.start, c.y.stop))])
    x, y, z = STEP * i, STEP * j, np.cumsum([0.0, *map(thickness, range(layers))])
    kept = np.ix_(i[:-1], j[:-1])
    return Stack((x, y, z), conductivity[kept], flux[kept], CONVECTION, (x[1:-1], y[1:-1], z[1:]))
