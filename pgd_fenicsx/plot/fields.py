"""Pictures of the temperature and of both fluxes."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pgd_fenicsx.arrays import Array, single_threaded
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.options import real_number
from pgd_fenicsx.parallel import collective, together
from pgd_fenicsx.plot import output, patches
from pgd_fenicsx.plot.output import Target
from pgd_fenicsx.plot.patches import Patches, Sampler
from pgd_fenicsx.plot.view import View, axis_names
from pgd_fenicsx.solution.precision import plane_tolerance
from pgd_fenicsx.solution.solution import Solution
from pgd_fenicsx.units import require_plain

Slices = Mapping[str, float | Sequence[float]]


@collective
def temperature(
    solution: Solution,
    path: Target = None,
    *,
    slices: Slices | None = None,
    edges: bool = False,
    stretch: float | None = None,
    exact: Callable[[Array], Array] | None = None,
) -> Path | None:
    """Draw u_m on the plate.

    Args:
        solution: What to draw.
        path: The PNG file to write; None for a window.
        slices: Planes of a 3D plate to draw instead of its boundary, such as
            `{"x": 0.5, "z": [0.0, 0.1]}`.
        edges: Whether to draw the product of the two meshes too.
        stretch: The factor on the thickness. By default a thin plate is stretched until its
            layers show.
        exact: A solution to draw beside it, as a function from (n, d) points to n values.
    """
    output.begin(solution, path, "pyvista")
    fields = solution._fields
    panels: dict[str, Sampler] = {"PGD solution": lambda places, _: fields.temperature_at(places)}
    if exact is not None:
        panels = {"Exact solution": lambda _, x: _called(exact, x, (len(x),))} | panels
    return _draw(
        fields.meshes,
        path,
        panels,
        name="temperature",
        symbol="u",
        slices=slices,
        edges=edges,
        stretch=stretch,
    )


@collective
def flux(
    solution: Solution,
    path: Target = None,
    *,
    component: str | None = None,
    slices: Slices | None = None,
    edges: bool = False,
    stretch: float | None = None,
    exact: Callable[[Array], Array] | None = None,
) -> Path | None:
    """Draw A∇u_m beside the equilibrated flux q̂, on one colour scale.

    `component` is "x", "y" (in 3D) or "z"; None draws the magnitude. `exact` gives (n, d) values.
    The other arguments are those of `temperature`.
    """
    comm = output.begin(solution, path, "pyvista")
    fields = solution._fields
    with together(comm):
        axis = None if component is None else _axis("component", component, fields.meshes.dim)

    def scalar(q: Array) -> Array:
        return np.linalg.norm(q, axis=1) if axis is None else q[:, axis]

    panels: dict[str, Sampler] = {
        "PGD flux": lambda places, _: scalar(fields.flux_at(places)),
        "Equilibrated flux": lambda places, _: scalar(fields.equilibrated_flux_at(places)),
    }
    if exact is not None:
        panels = {"Exact flux": lambda _, x: scalar(_called(exact, x, x.shape))} | panels
    symbol = "magnitude of q" if component is None else f"{component} component of q"
    return _draw(
        fields.meshes,
        path,
        panels,
        name="flux",
        symbol=symbol,
        slices=slices,
        edges=edges,
        stretch=stretch,
    )


def _called(exact: Any, x: Array, shape: tuple[int, ...]) -> Array:
    result = exact(x.copy()) if callable(exact) else ()
    require_plain("The result of exact", result)
    values = np.asarray(result, dtype=float)
    if values.shape != shape:
        wanted = "n values" if len(shape) == 1 else f"(n, {shape[1]}) values"
        raise ProblemError(f"exact must be a function from (n, {x.shape[1]}) points to {wanted}.")
    return values


def _axis(what: str, name: object, dim: int) -> int:
    names = axis_names(dim)
    if name not in names:
        raise ProblemError(f"{what} must be one of {names} on a {dim}D plate, not {name!r}.")
    return names.index(name)


def _sections(meshes: Meshes, box: Array, slices: Slices, tie: float) -> list[Patches]:
    """This rank's patches on the planes that the user asks for."""
    if meshes.dim == 2:
        raise ProblemError("A 2D plate is drawn whole. For values along a line, use plot.profile.")
    sections = []
    for name, positions in slices.items() if isinstance(slices, Mapping) else ():
        axis = _axis("A key of slices", name, 3)
        low, high = box[:, axis]
        for position in np.ravel(positions).tolist():
            inside = min(max(real_number(f"The slice's {name}", position), low), high)
            if abs(position - inside) > 1e-9 * (high - low) + tie * (axis < 2):
                raise ProblemError(
                    f"The slice {name} = {position:g} misses the plate, where {name} runs from "
                    f"{low:g} to {high:g}."
                )
            if axis == 2:
                sections.append(patches.horizontal_section(meshes, inside))
            else:
                sections += patches.vertical_section(meshes, axis, inside, tie)
    if not sections:
        raise ProblemError(f'slices must be like {{"x": 0.5, "z": [0, 0.1]}}, not {slices!r}.')
    return sections


def _hangs(meshes: Meshes) -> bool:
    """Whether the solid has ceilings but no ledges, so that its shape shows from below only."""
    steps = np.diff(meshes.regions.solid.astype(int), axis=1)
    return bool((steps > 0).any() and not (steps < 0).any())


def _draw(
    meshes: Meshes,
    path: Target,
    panels: dict[str, Sampler],
    *,
    name: str,
    symbol: str,
    slices: Slices | None,
    edges: bool,
    stretch: float | None,
) -> Path | None:
    """Sample each panel's field on the boundary or on slices, and let rank 0 render them."""
    comm, box = meshes.comm, np.column_stack([meshes.box, meshes.z[[0, -1]]])
    tie, from_below = plane_tolerance(meshes).tie, _hangs(meshes)
    with together(comm):
        view = View.of(box, stretch, from_below=from_below)
        groups = patches.skin(meshes) if slices is None else _sections(meshes, box, slices, tie)
    parts = patches.divisions(comm, sum(len(group.cells) for group in groups))
    with together(comm), single_threaded():
        own = patches.joined(list(patches.sampled(meshes, groups, list(panels.values()), parts)))
    surfaces = comm.gather(own)
    lines = patches.gathered(comm, patches.outline(meshes, between_layers=slices is None))

    def draw() -> Path | None:
        from pgd_fenicsx.plot.scene import Scene

        surface = patches.joined(surfaces or [])
        if len(surface.points) == 0:
            raise ProblemError(f"The slices {slices} meet no solid of the plate.")
        return Scene(surface, lines, view, name, symbol, tuple(panels), edges).deliver(path)

    return output.on_first_rank(comm, draw)
