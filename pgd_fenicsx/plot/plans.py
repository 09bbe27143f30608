"""Labelled drawings that need matplotlib only: a face's heat map, and a plate's stack."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pgd_fenicsx.arrays import Array, single_threaded
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.model.plate import Plate
from pgd_fenicsx.parallel import collective, together
from pgd_fenicsx.plot import output, patches
from pgd_fenicsx.plot.output import Target
from pgd_fenicsx.plot.patches import Surface
from pgd_fenicsx.plot.regions import RegionMap
from pgd_fenicsx.solution.solution import Solution

# A layer is drawn with at least this share of the height that equal layers would have.
_THINNEST = 0.4


@dataclass(frozen=True)
class Units:
    """How numbers are shown.

    Attributes:
        length: The name of the unit of length.
        scale: The size of that unit in the plate's coordinates, such as 1e-3 for mm in metres.
        temperature: The name of the unit of u.
    """

    length: str = ""
    scale: float = 1.0
    temperature: str = ""

    def axis(self, name: str) -> str:
        return f"{name} ({self.length})" if self.length else name

    def size(self, *lengths: float) -> str:
        numbers = " × ".join(f"{length / self.scale:.4g}" for length in lengths)
        return f"{numbers} {self.length}".strip()


_PLAIN = Units()


@collective
def heat_map(
    solution: Solution,
    path: Target = None,
    *,
    layer: str,
    face: str,
    units: Units = _PLAIN,
    regions: Mapping[str, str] | None = None,
) -> Path | None:
    """Draw u_m on the "top" or the "bottom" face of a layer's solid, with the regions there.

    The face of a 2D plate is a line, and gets a curve. `regions` gives the titles of the regions to
    show, if not all. Collective.
    """
    comm = output.begin(solution, path)
    fields, meshes = solution._fields, solution._fields.meshes
    with together(comm):
        if layer not in meshes.layer_names:
            raise ProblemError(f"layer must be one of {meshes.layer_names}, not {layer!r}.")
        if face not in ("top", "bottom"):
            raise ProblemError(f'face must be "top" or "bottom", not {face!r}.')
    index = meshes.layer_names.index(layer)
    group = patches.face(meshes, index, top=face == "top")
    parts = patches.divisions(comm, len(group.cells))
    with single_threaded():
        (own,) = patches.sampled(meshes, [group], [lambda at, _: fields.temperature_at(at)], parts)
    surfaces, plane = comm.gather(own), RegionMap.gathered(meshes, units.scale)
    if regions is not None:
        names: dict[Any, Array] = {new: meshes.regions.names[old] for old, new in regions.items()}
        plane = replace(plane, regions=replace(meshes.regions, names=names))

    def draw(figure: Any) -> None:
        axes, surface = figure.subplots(), patches.joined(surfaces or [])
        u, unit = surface.values[:, 0], units.temperature
        name = f"Temperature ({unit})" if unit else "Temperature"
        if meshes.dim == 2:
            axes.plot(*_curve(surface, units.scale, parts), color="black")
            axes.set_ylabel(name, parse_math=False)
        else:
            width, height = np.ptp(surface.points[:, :2], axis=0)
            figure.set_figheight(np.clip(7.8 * height / width, 2, 7.8) + 0.8)
            _draw_colours(axes, surface, units.scale).set_label(name, parse_math=False)
        _label_axes(axes, meshes, units)
        plane.within(meshes.regions.solid[:, index]).draw_regions(axes, size=560)
        span = f"{u.min():.5g} to {u.max():.5g} {units.temperature}".strip()
        axes.set_title(f"{face.capitalize()} of {layer}: {span}", parse_math=False)

    return output.chart(comm, path, "heat_map", (10, 5), draw)


def _curve(surface: Surface, scale: float, parts: int) -> list[Array]:
    """x and u on divided segments, as one line that breaks between them."""
    return [
        np.pad(values.reshape(-1, parts + 1), ((0, 0), (0, 1)), constant_values=np.nan).ravel()
        for values in (surface.points[:, 0] / scale, surface.values)
    ]


def _draw_colours(axes: Any, surface: Surface, scale: float) -> Any:
    """Colour a level surface by its values, and return the colour bar."""
    from pgd_fenicsx.plot.colours import full_scale

    colours, (x, y) = full_scale(surface.values, "inferno"), surface.points[:, :2].T / scale
    style = {"cmap": colours.colour_map(), "vmin": colours.low, "vmax": colours.high}
    image = axes.tripcolor(
        x, y, surface.triangles, surface.values[:, 0], shading="gouraud", **style
    )
    axes.margins(0.01)
    bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.formatter.set_useOffset(False)
    return bar


def _label_axes(axes: Any, meshes: Meshes, units: Units) -> None:
    axes.set_xlabel(units.axis("x"), parse_math=False)
    if meshes.dim == 3:
        axes.set_ylabel(units.axis("y"), parse_math=False)
        axes.set_aspect("equal")


@collective
def stack(plate: Plate, path: Target = None, *, units: Units = _PLAIN) -> Path | None:
    """Draw a plate as it was stated: its regions in plan, and its layers in section. Collective."""
    meshes = plate._meshes
    output.check(meshes.comm, path)
    plane, widths = RegionMap.gathered(meshes, units.scale), meshes.box[1] - meshes.box[0]

    def draw(figure: Any) -> None:
        from matplotlib import colormaps

        palette = colormaps["Set3"]
        colours = palette(np.arange(len(plate.layers)) % palette.N)
        *plan, section = figure.subplots(1, meshes.dim - 1, squeeze=False)[0]
        cut = plane.best_cut() if plan else 0.0
        _draw_section(section, plate, plane, cut, colours, units)
        for axes in plan:
            _draw_plan(axes, plane, colours)
            axes.axhline(cut, color="tab:red", linestyle="-.", linewidth=0.8)
            _label_axes(axes, meshes, units)
            axes.set_title(f"Plan: {units.size(*widths)}", parse_math=False)
        place = f" at y = {units.size(cut * units.scale)}" if plan else ""
        height = units.size(meshes.z[-1] - meshes.z[0])
        section.set_title(f"Section{place}: {height} thick, not to scale", parse_math=False)

    size = 13.0 if meshes.dim == 3 else 9.0, max(5.4, 0.3 * len(plate.layers))
    return output.chart(meshes.comm, path, "stack", size, draw)


def _draw_plan(axes: Any, plane: RegionMap, colours: Array) -> None:
    """Each cell has the colour of the layer with the smallest footprint over it."""
    from matplotlib.collections import PolyCollection

    solid = plane.regions.solid[plane.cells.labels]
    smallest = np.where(solid, plane.cells.size @ solid, np.inf)[:, ::-1].argmin(axis=1)
    shown = solid.any(axis=1)
    triangles, fill = list(plane.cells.vertices[shown]), colours[::-1][smallest[shown]]
    axes.add_collection(PolyCollection(triangles, color=fill, linewidth=0, antialiased=False))
    axes.autoscale_view()
    plane.draw_regions(axes, size=310)


def _draw_section(
    axes: Any, plate: Plate, plane: RegionMap, cut: float, colours: Array, units: Units
) -> None:
    """Solid that the section passes through is filled, and the rest is drawn pale behind it."""
    thicknesses = np.array([layer.thickness for layer in plate.layers])
    heights = np.maximum(thicknesses, _THINNEST * thicknesses.mean())
    faces, names = np.cumsum([0, *heights]), []
    for index, layer in enumerate(plate.layers):
        part, band = plane.within(plane.regions.solid[:, index]), (faces[index], heights[index])
        axes.broken_barh(part.spans(), band, facecolor=colours[index], alpha=0.35)
        axes.broken_barh(part.spans(cut), band, facecolor=colours[index], edgecolor="black", lw=0.7)
        widths = part.widths * units.scale
        names.append(f"{layer.name}: {units.size(*widths, layer.thickness)}")
    axes.set_yticks(faces, [f"{z / units.scale:.4g}" for z in patches.interfaces(plate._meshes)])
    axes.set_xlabel(units.axis("x"), parse_math=False)
    axes.set_ylabel(units.axis("z"), parse_math=False)
    side = axes.secondary_yaxis("right")
    side.set_ticks(faces[:-1] + heights / 2, names, parse_math=False)
    side.tick_params(length=0)
    if plane.cells.dim == 1:
        plane.draw_regions(axes, size=400)
