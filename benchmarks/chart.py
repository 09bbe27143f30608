"""Error against time."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from results import Table

STYLES = {"pgd": ("#0072b2", "o"), "dolfinx": ("#d55e00", "s"), "ngsolve": ("#009e73", "^")}


def draw(table: Table, path: Path) -> bool:
    """Each run's true error, and our bound as it falls. False if no error is known."""
    runs = [run for run in table.runs if "error" in run.answer]
    if not runs:
        return False
    scale = 1 if table.unit else 100
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    for solver, (colour, marker) in STYLES.items():
        own = [run for run in runs if run.solver == solver]
        if not own:
            continue
        seconds = [run["seconds"] for run in own]
        errors = scale * np.array([run["error"] for run in own])
        axes.plot(seconds, errors, marker, color=colour, label=f"{solver}: true error")
        axes.vlines(seconds, errors, [scale * run["error_at_most"] for run in own], color=colour)
        if solver == "pgd":
            last = own[-1]
            times, bounds = np.array(last.answer["steps"]).T
            # The history is that of the last repeat, and the seconds are those of the best.
            times *= last["seconds"] / times[-1]
            best = scale * np.minimum.accumulate(bounds)
            axes.step(times, best, where="post", color=colour, label="pgd: best bound so far")
            axes.plot(seconds, [scale * run["bound"] for run in own], "_", color=colour, ms=12)
    for tolerance in table.tolerances:
        axes.axhline(scale * tolerance, color="grey", linestyle=":")
    error = f"error ({table.unit})" if table.unit else "error in the energy norm (%)"
    axes.set(xscale="log", yscale="log", xlabel="time (s)", ylabel=error, title=table.title)
    axes.legend()
    figure.savefig(path, dpi=150)
    return True
