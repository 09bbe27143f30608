"""Pictures of what lives on ω and on I apart: the modes, and the meshes with their indicators."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.simplices import Simplices, polynomials
from pgd_fenicsx.options import whole_number
from pgd_fenicsx.parallel import collective, together
from pgd_fenicsx.plot import output
from pgd_fenicsx.plot.curves import shade_layers
from pgd_fenicsx.plot.output import Target
from pgd_fenicsx.plot.patches import divisions, gathered, lattice
from pgd_fenicsx.solution.separable import Separable
from pgd_fenicsx.solution.solution import Solution

_ALONG = np.linspace(0, 1, 9)[:, None]


@dataclass(frozen=True)
class _Samples:
    """Factors of modes: (cells, points, dim) points and (cells, modes, points) values."""

    points: Array
    values: Array
    triangles: Array | None = None

    def curve(self, index: int) -> tuple[Array, Array]:
        """A function on intervals, as one line that breaks between the cells."""
        x, y = (
            np.pad(rows, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
            for rows in (self.points[:, :, 0], self.values[:, index])
        )
        return x, y


@collective
def modes(
    solution: Solution, path: Target = None, *, count: int = 4, flux: bool = False
) -> Path | None:
    """Draw both factors of the first `count` modes: r and s, or with `flux`, φ and ψ.

    On triangles φ is a vector, and its length is drawn.
    """
    comm = output.begin(solution, path)
    fields, rank = solution._fields, solution.flux_rank if flux else solution.rank
    with together(comm):
        count = min(whole_number("count", count, 1), rank)
        if rank == 0:
            raise ProblemError("This expansion has no modes to draw.")
    terms, on = np.arange(count) - rank, fields.meshes
    *along, across = fields.equilibrated_flux if flux else (fields.temperature,) * 2
    plane = _in_plane(comm, on.cells, along, terms)
    table = polynomials(across.thickness.shape[2] - 1, _ALONG)
    z = on.thickness_cells.points(_ALONG).swapaxes(0, 1)
    thickness = _Samples(z, across.thickness[:, terms] @ table)
    symbols = (r"\varphi", r"\psi") if flux else ("r", "s")

    def draw(figure: Any) -> None:
        for index, (upper, lower) in enumerate(figure.subplots(2, count, squeeze=False).T):
            first, second = (f"{symbol}_{{{index + 1}}}" for symbol in symbols)
            _draw_in_plane(upper, plane, index, signed=len(along) == 1)
            upper.set_title(f"${first}$" if len(along) == 1 else f"$|{first}|$")
            lower.plot(*thickness.curve(index)[::-1])
            lower.set(title=f"${second}$", ylabel="" if index else "$z$")
            lower.locator_params(axis="x", nbins=4)
            lower.ticklabel_format(axis="x", scilimits=(-2, 3))
            shade_layers(lower, on, named=index == count - 1)

    return output.chart(comm, path, "modes", (0.8 + 3 * count, 5.8), draw)


def _in_plane(
    comm: MPI.Comm, cells: Simplices, components: Sequence[Separable], terms: Array
) -> _Samples:
    """Some terms' in-plane factors on rank 0: their values, or their lengths if vectors."""
    reference, triangles = _ALONG, None
    if cells.dim == 2:
        weights, triangles = lattice(3, divisions(comm, 4 * len(cells)))
        reference = weights[:, 1:]
    table = polynomials(components[0].degrees(cells.dim)[0], reference)
    values = np.array([component.in_plane[:, terms] @ table for component in components])
    values = values[0] if len(values) == 1 else np.linalg.norm(values, axis=0)
    points = cells.points(reference).swapaxes(0, 1)
    return _Samples(gathered(comm, points), gathered(comm, values), triangles)


def _draw_in_plane(axes: Any, samples: _Samples, index: int, *, signed: bool) -> None:
    """Draw one in-plane factor, as a curve or in colours."""
    axes.locator_params(nbins=4)
    if samples.triangles is None:
        axes.plot(*samples.curve(index))
        axes.set_xlabel("$x$")
        return
    cells, count, _ = samples.points.shape
    triangles = (samples.triangles + count * np.arange(cells)[:, None, None]).reshape(-1, 3)
    values = samples.values[:, index].ravel()
    most = np.abs(values).max() or 1.0
    style = {"cmap": "RdBu_r", "vmin": -most} if signed else {"cmap": "viridis", "vmin": 0}
    x, y = samples.points.reshape(-1, 2).T
    image = axes.tripcolor(x, y, triangles, values, shading="gouraud", vmax=most, **style)
    axes.set(aspect="equal", xlabel="$x$", ylabel="" if index else "$y$", xmargin=0, ymargin=0)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))


@collective
def meshes(solution: Solution, path: Target = None) -> Path | None:
    """Draw the meshes of ω and of I, with the indicators η_K and η_L on their cells."""
    comm = output.begin(solution, path)
    on, (in_plane, thickness) = solution._fields.meshes, solution._fields.indicators
    vertices, in_plane = gathered(comm, on.cells.vertices), gathered(comm, in_plane)

    def draw(figure: Any) -> None:
        left, right = figure.subplots(1, 2, width_ratios=(2, 1))
        (_draw_intervals if on.dim == 2 else _draw_triangles)(left, vertices, in_plane)
        left.set_title(f"ω: {len(vertices)} cells")
        right.barh(on.z[:-1], thickness, np.diff(on.z), align="edge", **_bars(len(thickness)))
        right.set(title=f"I: {len(thickness)} cells", xlabel=r"$\eta_L$", ylabel="$z$")
        right.locator_params(axis="x", nbins=4)
        right.ticklabel_format(axis="x", scilimits=(-2, 3))
        shade_layers(right, on, named=True)

    return output.chart(comm, path, "meshes", (10.5, 4.4 if on.dim == 2 else 5.6), draw)


def _bars(count: int) -> dict[str, Any]:
    """The style of a bar chart, with lines thin enough for so many bars."""
    return {"facecolor": "#9ecae1", "edgecolor": "#08306b", "linewidth": min(0.7, 30 / count**0.9)}


def _draw_intervals(axes: Any, vertices: Array, indicators: Array) -> None:
    from matplotlib.collections import PolyCollection

    corners = np.stack([vertices[:, [0, 1, 1, 0], 0], np.outer(indicators, [0, 0, 1, 1])], axis=2)
    axes.add_collection(PolyCollection(list(corners), **_bars(len(corners))))
    axes.set(xlim=(vertices.min(), vertices.max()), ylim=(0, 1.05 * indicators.max() or 1))
    axes.set(xlabel="$x$", ylabel=r"$\eta_K$")


def _draw_triangles(axes: Any, vertices: Array, indicators: Array) -> None:
    x, y = vertices.reshape(-1, 2).T
    image = axes.tripcolor(
        x,
        y,
        np.arange(len(x)).reshape(-1, 3),
        facecolors=indicators,
        cmap="YlOrRd",
        vmin=0,
        edgecolors="0.25",
        linewidth=min(0.6, 12 / np.sqrt(len(vertices))),
        antialiased=True,
    )
    axes.set(aspect="equal", xlabel="$x$", ylabel="$y$", xmargin=0, ymargin=0)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1))).ax.set_title(r"$\eta_K$")
