"""The benchmark problems as a user of pgd_fenicsx states them.

Each takes an existing mesh, from the function beside it, because making that is not timed:

    problem = component_board(component_mesh())
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import chip
import components
import dolfinx
import numpy as np
import stacks
from dolfinx.mesh import Mesh
from stacks import Array, Stack

import pgd_fenicsx as pgd

MM = 1e-3


def square_mesh(n: int) -> Mesh:
    return dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, n, n)


def cooled_square(mesh: Mesh, stack: Stack, cells: int) -> pgd.Diffusion:
    """The laminated plate or the cross-plies, with `cells` equal cells through the thickness."""
    z = stack.axes[2]
    layers = [
        pgd.Layer(f"layer{i}", high - low, round(cells * (high - low) / z[-1]))
        for i, (low, high) in enumerate(pairwise(z))
    ]
    sides = {"rim": lambda x: np.isclose(x[0], 1) | np.isclose(x[1], 1)}
    conductivity = {
        pgd.Volume(layer=layer.name): diagonal.tolist()
        for layer, diagonal in zip(layers, stack.conductivity[0, 0], strict=True)
    }
    boundary = {
        pgd.Top(): pgd.Neumann(1),
        pgd.Bottom(): pgd.Dirichlet(),
        pgd.Side("rim"): pgd.Dirichlet(),
    }
    return pgd.Diffusion(pgd.Plate(mesh, layers, sides=sides), conductivity, boundary=boundary)


def _box(x0: float, x1: float, y0: float, y1: float) -> Callable[[Array], Array]:
    return lambda x: (x0 < x[0]) & (x[0] < x1) & (y0 < x[1]) & (x[1] < y1)


def circuit_mesh() -> Mesh:
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.1, 0.08]], [10, 8])


def circuit_board(mesh: Mesh) -> pgd.Diffusion:
    """Four copper layers and three cores, heated on the regions A and B."""
    layers = [
        pgd.Layer(f"core{i}", 0.5e-3) if i % 2 else pgd.Layer(f"copper{i}", 35e-6) for i in range(7)
    ]
    regions = {"A": _box(0.02, 0.03, 0.02, 0.03), "B": _box(0.06, 0.08, 0.04, 0.05)}
    cores = {pgd.Volume(layer=f"core{i}"): [0.8, 0.8, 0.3] for i in (1, 3, 5)}
    boundary = {pgd.Bottom(): pgd.Robin(10), pgd.Top(): pgd.Robin(10)}
    boundary |= {pgd.Top(name): pgd.Robin(10, flux=1e4) for name in regions}
    plate = pgd.Plate(mesh, layers, regions=regions)
    return pgd.Diffusion(plate, {pgd.Volume(): 385} | cores, boundary=boundary)


def iso_mesh() -> Mesh:
    mesh = dolfinx.mesh.create_interval(MPI.COMM_WORLD, 3, [0, 3])
    x = mesh.geometry.x[:, 0]
    x[:] = np.array([0, 1.5, 15, 500])[np.rint(x).astype(int)] * MM
    return mesh


def iso_10211(mesh: Mesh) -> pgd.Diffusion:
    """Case 2 of ISO 10211: an aluminium bridge through a roof's insulation."""
    names = {"foot": 1.5, "web": 33.5, "flange": 1.5, "wood": 5, "concrete": 6}
    plate = pgd.Plate(
        mesh,
        [pgd.Layer(name, thickness * MM) for name, thickness in names.items()],
        regions={"web": lambda x: x[0] < 1.5 * MM, "joist": lambda x: x[0] < 15 * MM},
    )
    conductivity = {
        pgd.Volume(): 0.029,
        pgd.Volume(layer="concrete"): 1.15,
        pgd.Volume("joist", "wood"): 0.12,
        pgd.Volume(layer="foot"): 230,
        pgd.Volume("web", "web"): 230,
        pgd.Volume("joist", "flange"): 230,
    }
    boundary = {pgd.Top(): pgd.Robin(1 / 0.06, 0), pgd.Bottom(): pgd.Robin(1 / 0.11, 20)}
    return pgd.Diffusion(plate, conductivity, boundary=boundary)


def component_mesh(sites: int = 10) -> Mesh:
    n = components.steps(sites)
    side = n * components.STEP
    return dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [side, side]], [n, n])


def _under(members: list[components.Component], sites: int) -> Callable[[Array], Array]:
    covered = np.zeros((components.steps(sites),) * 2, dtype=bool)
    for c in members:
        covered[c.x, c.y] = True
    return lambda x: covered[tuple((x[:2] / components.STEP).astype(int))]


def component_board(
    mesh: Mesh,
    count: int = 100,
    sites: int = 10,
    layers: int = 12,
    landed: bool = False,
    grouped: bool = False,
) -> pgd.Diffusion:
    """The multilayer board with `count` components, each of them a region.

    `grouped` states the same problem with one region for each layer and one for each heat flux.
    """
    layout = components.layout(count, sites, layers, landed)
    indices = range(layers)
    if grouped:
        changed = {f"in{i}": {i} for i in indices}
        heated = {f"flux{flux:g}": flux for flux in components.FLUXES}
        members = {f"in{i}": [c for c in layout if i in c.layers] for i in indices}
        members |= {name: [c for c in layout if c.flux == q] for name, q in heated.items()}
    else:
        members = {f"U{i}": [c] for i, c in enumerate(layout)}
        changed = {name: set(c.layers) for name, (c,) in members.items()}
        heated = {name: c.flux for name, (c,) in members.items()}
    regions = {name: _under(group, sites) for name, group in members.items() if group}
    stack = [pgd.Layer(f"layer{i}", components.thickness(i)) for i in indices]
    conductivity = {pgd.Volume(layer=f"layer{i}"): components.material(i, False) for i in indices}
    conductivity |= {
        pgd.Volume(name, f"layer{i}"): components.material(i, True)
        for name in regions
        for i in sorted(changed.get(name, ()))
    }
    h = components.CONVECTION
    boundary = {pgd.Bottom(): pgd.Robin(h), pgd.Top(): pgd.Robin(h)}
    boundary |= {pgd.Top(name): pgd.Robin(h, flux=q) for name, q in heated.items() if members[name]}
    return pgd.Diffusion(pgd.Plate(mesh, stack, regions=regions), conductivity, boundary=boundary)


def checkerboard(mesh: Mesh, contrast: float, thickness: float) -> pgd.Diffusion:
    """Two by two squares of conductivity 1 and `contrast`, between sides at 0 and at 1."""
    plate = pgd.Plate(
        mesh,
        [pgd.Layer("sheet", thickness)],
        regions={"black": lambda x: (x[0] < 0.5) == (x[1] < 0.5)},
        sides={"cold": lambda x: np.isclose(x[0], 0), "hot": lambda x: np.isclose(x[0], 1)},
    )
    boundary = {pgd.Side("cold"): pgd.Dirichlet(0), pgd.Side("hot"): pgd.Dirichlet(1)}
    return pgd.Diffusion(plate, {pgd.Volume(): 1, pgd.Volume("black"): contrast}, boundary=boundary)


def plane(name: str, size: dict[str, Any]) -> Mesh | pgd.Plate:
    """The first in-plane mesh of the problem that a job names. The chip's comes in a plate."""
    if name == "components":
        return component_mesh(size["sites"])
    if name in ("laminated", "plies"):
        return square_mesh(size["n"])
    if name == "checkerboard":
        return square_mesh(4)
    return {"board": circuit_mesh, "iso": iso_mesh, "chip": chip.plate}[name]()


def stated(
    name: str, mesh: Mesh | pgd.Plate, size: dict[str, Any]
) -> tuple[pgd.Diffusion, dict[str, Any]]:
    """The problem that a job names, and its goal or goals as keywords of `solve`."""
    if name == "components":
        return component_board(mesh, **size), {}
    if name == "board":
        return circuit_board(mesh), {"goal": pgd.Mean(pgd.Top("A"))}
    if name == "iso":
        return iso_10211(mesh), {"goal": pgd.BoundaryFlux(pgd.Bottom())}
    if name == "checkerboard":
        return checkerboard(mesh, **size), {"goal": pgd.BoundaryFlux(pgd.Side("hot"))}
    if name == "chip":
        return chip.problem(mesh), {"goals": chip.hottest_units(size["goals"])}
    stack = {"laminated": stacks.laminated, "plies": stacks.plies}[name]()
    return cooled_square(mesh, stack, size["cells"]), {}
