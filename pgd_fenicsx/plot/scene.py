"""Renders fields on surfaces with pyvista, side by side. Only rank 0 imports this."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pyvista
from matplotlib.image import imsave
from matplotlib.ticker import MaxNLocator
from vtkmodules.vtkCommonCore import VTK_FONT_FILE

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.plot import opengl, output
from pgd_fenicsx.plot.colours import Scale, flux_scale, full_scale
from pgd_fenicsx.plot.opengl import Graphics
from pgd_fenicsx.plot.patches import Surface
from pgd_fenicsx.plot.view import View, axis_names

# VTK's own fonts have no ×.
_FONT = str(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"))

# Room round the plate for the title, the numbers and the colour bar, in pixels.
_LEFT, _RIGHT, _ABOVE, _BELOW = 105, 55, 50, 145


@dataclass(frozen=True)
class Scene:
    """A picture of a surface, with a panel for each of its fields.

    Attributes:
        surface: The triangles and their values.
        outline: Segments that show the plate's shape and its layers.
        view: The scaling and the camera.
        name: "temperature" or "flux".
        symbol: The colour bar's title.
        titles: One for each field.
        edges: Whether to draw the meshes.
    """

    surface: Surface
    outline: Array
    view: View
    name: str
    symbol: str
    titles: tuple[str, ...]
    edges: bool

    def deliver(self, path: output.Target) -> Path | None:
        """Show the picture in a window or a notebook, or write a PNG; without OpenGL, a .vtp."""
        graphics = opengl.graphics()
        if graphics is Graphics.NONE:
            return self._write_surface(output.destination(path, self.name, ".vtp"))
        window = (
            output.wants_window(path) and graphics is Graphics.WINDOW and not pyvista.OFF_SCREEN
        )
        width, height, _ = self._panel
        # VTK complains of each kind of window that it tries before the one that works.
        with pyvista.vtk_verbosity("error"):
            plotter = pyvista.Plotter(
                shape=(1, len(self.titles)),
                window_size=[width * len(self.titles), height],
                off_screen=not window,
                notebook=False,
                border=False,
                lighting="none",
                theme=pyvista.themes.DocumentTheme(),
            )
            try:
                self._fill(plotter)
                if window:
                    plotter.show(title=self.name)
                    return None
                pixels = plotter.screenshot()
            finally:
                plotter.close()
        return output.deliver(path, self.name, lambda file: imsave(file, pixels, format="png"))

    def _write_surface(self, file: Path) -> Path:
        points = self.surface.points
        mesh = self._mesh(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))
        mesh.save(file)
        output.logger.warning(
            "No picture was drawn, because OpenGL is not available. %s The surfaces were written "
            "to %s, which ParaView opens.",
            opengl.REMEDY,
            file.resolve(),
        )
        return file

    def _mesh(self, points: Array) -> Any:
        mesh = pyvista.PolyData.from_regular_faces(points, self.surface.triangles)
        for title, values in zip(self.titles, self.surface.values.T, strict=True):
            mesh.point_data[title] = values
        return mesh

    @cached_property
    def _panel(self) -> tuple[int, int, float]:
        """A panel's width and height in pixels, and the pixels in a unit of the scene."""
        size = np.ptp(self.view.screen_box, axis=0)[:2]
        most = (800, 520) if len(self.titles) == 1 else (1300 / len(self.titles) - 80, 420)
        zoom = float((most / size).min())
        width, height = zoom * size + (_LEFT + _RIGHT, _ABOVE + _BELOW)
        return max(int(width), 480), int(height), zoom

    def _scale(self, points: Array) -> Scale:
        if self.name == "temperature":
            return full_scale(self.surface.values, "inferno")
        a, b, c = points[self.surface.triangles.T]
        areas = np.repeat(np.linalg.norm(np.cross(b - a, c - a), axis=1), 3)
        areas = np.bincount(self.surface.triangles.ravel(), areas, len(points))
        return flux_scale(self.surface.values, areas)

    def _fill(self, plotter: Any) -> None:
        points = self.view.place(self.surface.points)
        mesh, scale = self._mesh(points), self._scale(points)
        for index, (title, array) in enumerate(zip(self.titles, mesh.array_names, strict=True)):
            plotter.subplot(0, index)
            actor = plotter.add_mesh(
                mesh.copy(deep=False),
                scalars=array,
                cmap=scale.colour_map(),
                clim=(scale.low, scale.high),
                lighting=self.view.dim == 3,
                ambient=0.72,
                diffuse=0.3,
                show_scalar_bar=False,
            )
            # Level faces keep their true colours, and walls are shaded a little to show the shape.
            plotter.add_light(
                pyvista.Light(position=(0, -0.38, self.view.facing)), only_active=True
            )
            self._add_lines(plotter, self.outline, "#444444" if self.view.dim == 2 else "#999999")
            if self.edges:
                self._add_lines(plotter, self.surface.edges, "#777777")
            for axis in range(self.view.dim):
                self._add_ruler(plotter, axis)
            self._add_title(plotter, title)
            self._add_colour_bar(plotter, actor, title, scale)
            self._aim(plotter)
        plotter.link_views()

    def _add_lines(self, plotter: Any, segments: Array, colour: str) -> None:
        # Drawn a little nearer to the camera than the surfaces that they lie in.
        ends = self.view.place(segments.reshape(-1, self.view.dim)) + 2e-3 * self.view.frame[2]
        plotter.add_mesh(pyvista.line_segments_from_points(ends), color=colour, lighting=False)

    def _add_ruler(self, plotter: Any, axis: int) -> None:
        """Number an axis. The labels of pyvista's `show_bounds` overlap on a thin plate."""
        view, pixel = self.view, 1 / self._panel[2]
        ends, outwards = view.ruler(axis)
        (low, high), (start, end) = view.box[:, axis], view.place(ends)
        upright = axis == view.dim - 1
        length = np.linalg.norm((view.frame @ (end - start))[:2]) / pixel
        ticks = _ticks(low, high, int(np.clip(length / (35 if upright else 70), 1, 5)))
        feet = start + np.outer((ticks - low) / (high - low), end - start)
        outwards = outwards * pixel / np.linalg.norm((view.frame @ outwards)[:2])
        marks = np.stack([feet, feet + 6 * outwards], axis=1).reshape(-1, 3)
        lines = pyvista.line_segments_from_points(np.vstack([start, end, marks]))
        plotter.add_mesh(lines, color="black", lighting=False)
        labels = [f"{tick:.10g}" for tick in ticks]
        gap = 10 if upright else 18 if view.dim == 2 else 26
        for foot, label in zip(feet, labels, strict=True):
            _add_label(plotter, foot + gap * outwards, label, "right" if upright else "center")
        gap += 12 + 8 * max(map(len, labels)) if upright else 20 if view.dim == 2 else 38
        _add_label(plotter, (start + end) / 2 + gap * outwards, axis_names(view.dim)[axis], size=17)

    def _add_title(self, plotter: Any, title: str) -> None:
        if self.view.stretch != 1:
            title += f"  (thickness × {self.view.stretch:g})"
        _add_text(plotter, title, 1 - 34 / self._panel[1], 18)

    def _add_colour_bar(self, plotter: Any, actor: Any, name: str, scale: Scale) -> None:
        height = self._panel[1]
        bar = plotter.add_scalar_bar(
            name,
            mapper=actor.mapper,
            vertical=False,
            position_x=0.15,
            position_y=34 / height,
            width=0.7,
            height=44 / height,
            fmt="{0:.10g}" if pyvista.vtk_version_info >= (9, 6) else "%.10g",
            unconstrained_font_size=True,
        )
        bar.SetTitle("")
        bar.SetCustomLabels(pyvista.convert_array(_ticks(scale.low, scale.high, 7), deep=True))
        bar.SetUseCustomLabels(True)
        bar.SetTextPad(3)
        _style(bar.GetLabelTextProperty(), 14)
        note = "  (peaks lie beyond this scale)" if scale.clipped else ""
        _add_text(plotter, self.symbol + note, 10 / height, 16)

    def _aim(self, plotter: Any) -> None:
        _, height, zoom = self._panel
        shift = np.array([_RIGHT - _LEFT, _ABOVE - _BELOW, 0]) / (2 * zoom)
        focus = (self.view.screen_box.mean(axis=0) + shift) @ self.view.frame
        _, up, towards = self.view.frame
        plotter.enable_parallel_projection()
        plotter.camera_position = [focus + 4 * towards, focus, up]
        plotter.camera.parallel_scale = height / (2 * zoom)
        plotter.camera.clipping_range = (1, 7)


def _ticks(low: float, high: float, most: int) -> Array:
    ticks = np.asarray(MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high))
    slack = 1e-9 * (high - low)
    ticks[np.abs(ticks) < slack] = 0
    return np.clip(ticks[(low - slack <= ticks) & (ticks <= high + slack)], low, high)


def _style(font: Any, size: int) -> Any:
    font.SetFontFamily(VTK_FONT_FILE)
    font.SetFontFile(_FONT)
    font.SetFontSize(size)
    font.SetColor(0, 0, 0)
    return font


def _add_label(plotter: Any, point: Array, text: str, side: str = "center", size: int = 14) -> None:
    label = pyvista.Label(text, position=point)
    _style(label.prop, size)
    label.prop.justification_horizontal, label.prop.justification_vertical = side, "center"
    plotter.add_actor(label)


def _add_text(plotter: Any, text: str, height: float, size: int) -> None:
    """Centred in the panel, at a fraction of its height."""
    actor = pyvista.Text(text)
    actor.GetPositionCoordinate().SetCoordinateSystemToNormalizedViewport()
    actor.position = (0.5, height)
    _style(actor.prop, size).SetJustificationToCentered()
    plotter.add_actor(actor)
