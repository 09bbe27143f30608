"""Curves: a profile through the thickness, and the convergence of a solve."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from pgd_fenicsx.adapt.history import Step
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.parallel import collective, require_same, together
from pgd_fenicsx.plot import output
from pgd_fenicsx.plot.output import Target
from pgd_fenicsx.plot.patches import interfaces
from pgd_fenicsx.plot.view import axis_names
from pgd_fenicsx.solution.solution import Solution
from pgd_fenicsx.units import require_plain

# The most meshes that a legend names, and the most layers that an axis does.
_NAMED = 10

_MEASURES = {False: "relative error bound (%)", True: "half-width of the goal's interval"}


@collective
def profile(solution: Solution, path: Target = None, *, at: float | Sequence[float]) -> Path | None:
    """Draw u_m and each component of both fluxes through the thickness, `at` a point of ω."""
    comm = output.begin(solution, path)
    meshes = solution._fields.meshes
    with together(comm):
        x = _point(at, meshes.dim - 1)
    require_same(comm, "The point", x)
    # Just inside each cell, so that a jump is drawn from both of its sides.
    z = meshes.thickness_cells.points(np.linspace(1e-6, 1 - 1e-6, 9)[:, None]).T.ravel()
    points = np.column_stack([np.tile(x, (len(z), 1)), z])
    solid, names = solution._locator.in_solid(points), axis_names(meshes.dim)
    # NaN breaks the curves in a void. With no solid at all, `eval` gives the reason.
    rows = solid if solid.any() else ~solid
    u, q, balanced = (np.full(shape, np.nan) for shape in (len(z), points.shape, points.shape))
    u[rows], q[rows] = solution.eval(points[rows]), solution.eval_flux(points[rows])
    balanced[rows] = solution.eval_equilibrated_flux(points[rows])

    def draw(figure: Any) -> None:
        first, *others = figure.subplots(1, 1 + meshes.dim, sharey=True)
        first.plot(u, z, color="black")
        first.set(xlabel="$u$", ylabel="$z$")
        for axis, axes in enumerate(others):
            axes.plot(q[:, axis], z, label=r"PGD flux $A\nabla u_m$")
            axes.plot(balanced[:, axis], z, "--", label=r"equilibrated flux $\hat{q}$")
            axes.set_xlabel(f"$q_{names[axis]}$")
        for axes in (first, *others):
            axes.locator_params(axis="x", nbins=4)
            shade_layers(axes, meshes, named=axes is others[-1])
        figure.legend(handles=others[0].lines, loc="outside lower center", ncols=2, frameon=False)
        place = ", ".join(f"${name}$ = {c:g}" for name, c in zip(names, x, strict=False))
        figure.suptitle(f"Through the thickness at {place}")

    return output.chart(comm, path, "profile", (3.6 + 2.4 * meshes.dim, 4.4), draw)


def _point(at: Any, dim: int) -> Array:
    require_plain("at", at)
    try:
        return np.asarray_chkfinite(at, dtype=float).reshape(dim)
    except (TypeError, ValueError):
        wanted = "x" if dim == 1 else "(x, y)"
        raise ProblemError(f"at must be a point {wanted} of the plane, not {at!r}.") from None


def shade_layers(axes: Any, meshes: Meshes, *, named: bool) -> None:
    """Mark the layers on axes whose vertical coordinate is z."""
    heights = interfaces(meshes)
    for low, high in zip(heights[1:-1:2], heights[2::2], strict=False):
        axes.axhspan(low, high, color="0.92", linewidth=0, zorder=0)
    axes.set_ylim(heights[0], heights[-1])
    if named and 1 < len(meshes.layer_names) <= _NAMED:
        side = axes.secondary_yaxis("right")
        side.set_ticks((heights[1:] + heights[:-1]) / 2, meshes.layer_names, parse_math=False)
        side.tick_params(length=0, labelsize="small")


@collective
def convergence(
    solution: Solution, path: Target = None, *, uniform: Iterable[Solution] = ()
) -> Path | None:
    """Draw the bound against the modes on each mesh, and against the size of the meshes.

    For a solve with a goal it is the half-width of the goal's interval, wherever that was computed.
    `uniform` are solutions of the same problem on uniformly refined meshes, to compare with.
    """
    comm = output.begin(solution, path)
    goal = solution.goal is not None
    with together(comm):
        others = list(uniform) if isinstance(uniform, Iterable) else [uniform]
        if not all(isinstance(s, Solution) and (s.goal or not goal) for s in others):
            kind = "Solutions, each solved for the goal" if goal else "Solutions"
            raise ProblemError(f"uniform must be a list of {kind}.")
    runs = _by_mesh(solution.history, goal=goal)
    ends = {"adaptive": [steps[-1] for steps in runs]}
    if others:
        ends["uniform"] = sorted((s.history[-1] for s in others), key=lambda step: sum(step.dofs))
    # The default algorithm bounds a goal once on each mesh, which makes no curve.
    goal_by_mode = goal and max(map(len, runs)) > 1

    def draw(figure: Any) -> None:
        left, right = figure.subplots(1, 2, sharey=goal == goal_by_mode)
        _draw_modes(left, _by_mesh(solution.history, goal=goal_by_mode), goal=goal_by_mode)
        _draw_sizes(right, ends, goal=goal)
        for axis in (left.yaxis, right.xaxis, right.yaxis):
            _plain_numbers(axis)

    return output.chart(comm, path, "convergence", (10.5, 4.4), draw)


def _by_mesh(history: Sequence[Step], *, goal: bool) -> list[list[Step]]:
    """For each mesh, the last step with each number of modes."""
    known = (step for step in history if step.goal is not None or not goal)
    by_mesh = groupby(known, lambda step: step.refinement)
    return [list({step.rank: step for step in steps}.values()) for _, steps in by_mesh]


def _errors(steps: Sequence[Step], *, goal: bool) -> Array:
    """The bound of each step, with NaN, which is not drawn, where a logarithm cannot show it."""
    errors = np.array(
        [s.goal.half_width if goal and s.goal else 100 * s.relative_error_bound for s in steps]
    )
    return np.where((errors > 0) & np.isfinite(errors), errors, np.nan)


def _draw_modes(axes: Any, runs: list[list[Step]], *, goal: bool) -> None:
    from matplotlib import colormaps

    named = np.linspace(0, len(runs) - 1, _NAMED).round()
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(runs)))
    for index, (steps, colour) in enumerate(zip(runs, colours, strict=True)):
        steps = [step for step in steps if step.rank] or steps
        label = "{} × {}".format(*steps[0].cells) if index in named else None
        ranks = [step.rank for step in steps]
        axes.plot(ranks, _errors(steps, goal=goal), "o-", color=colour, markersize=4, label=label)
    axes.set(xlabel="modes", ylabel=_MEASURES[goal], yscale="log", title="Enrichment on each mesh")
    axes.grid(which="both", color="0.9")
    axes.locator_params(axis="x", integer=True)
    axes.legend(title="cells", fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _draw_sizes(axes: Any, curves: dict[str, list[Step]], *, goal: bool) -> None:
    for (label, steps), style in zip(curves.items(), ("o-", "s--"), strict=False):
        axes.plot([sum(step.dofs) for step in steps], _errors(steps, goal=goal), style, label=label)
    axes.set(xscale="log", yscale="log", title="Refinement")
    axes.set(xlabel="unknowns of one mode, on ω and I", ylabel=_MEASURES[goal])
    axes.tick_params(labelleft=True)
    axes.grid(which="both", color="0.9")
    axes.legend()


def _plain_numbers(axis: Any) -> None:
    """Label a logarithmic axis with 20 rather than 2 × 10¹."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps = (1,) if decades > 2.5 else (1, 2, 5) if decades > 0.8 else (1, 1.5, 2, 3, 4, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps) if decades > 0.3 else MaxNLocator(5))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
