"""The cases that adapt from a coarse mesh to a tolerance."""

import math
from statistics import geometric_mean

import exact
import setups
from jobs import Job, Run, launch
from results import Figure, Table, certified, fastest
from setups import Setup

COARSE = {"n": 4, "cells": 4}


def _climb(ladders: dict[str, list[Setup]], problem: str, quick: bool) -> list[Run]:
    return [
        setup.run(peer, problem)
        for peer, ladder in ladders.items()
        for setup in (ladder[:1] if quick else ladder)
    ]


def _leads(ours: Run, peers: list[Run], tolerance: float, label: str) -> list[Figure]:
    """Each peer's fastest set-up that has the true error, against our certified run."""
    figures = []
    for peer in ("dolfinx", "ngsolve"):
        best = fastest(run for run in peers if run.solver == peer and run["error"] <= tolerance)
        ratio = best["seconds"] / certified(ours)["seconds"]
        figures.append(Figure(f"time to {label}, {peer} ({best.setup}) / ours", ratio, ">", 1))
    return figures


def _laminated(quick: bool) -> Table:
    rtols = (0.1, 0.05) if quick else (0.01, 0.001)
    ours = [
        launch(Job("pgd", "laminated", COARSE, {"rtol": rtol}, ("energy",)), f"to {100 * rtol:g} %")
        for rtol in rtols
    ]
    peers = _climb(setups.LAMINATED, "laminated", quick)
    exact.add_errors(ours + peers, exact.LAMINATED_ENERGY)
    figures = [
        figure
        for run, rtol in zip(ours, rtols, strict=True)
        for figure in _leads(run, peers, rtol, f"{100 * rtol:g} %")
    ]
    return Table("laminated", "Laminated plate", ours + peers, figures, tolerances=rtols)


def _board(quick: bool) -> Table:
    atol = 0.5 if quick else 0.01
    ours = launch(Job("pgd", "board", {}, {"rtol": 0, "atol": atol}), f"to ± {atol:g} K")
    peers = _climb(setups.BOARD, "board", quick)
    for run in (ours, *peers):
        if run.answer:
            run.answer["error"] = abs(run["value"] - exact.BOARD_MEAN)
    figures = _leads(ours, peers, atol, f"± {atol:g} K")
    return Table("board", "Circuit board, mean on A", [ours, *peers], figures, "K", (atol,))


def tolerance(quick: bool) -> list[Table]:
    """Our certified answers against peers that reach the same true error without a bound."""
    return [_laminated(quick), _board(quick)]


def degrees(quick: bool) -> list[Table]:
    """Our time at each degree, from which the default is chosen."""
    loosen = 30 if quick else 1
    tasks = [
        ("laminated", COARSE, {"rtol": 0.01 * loosen}, ""),
        ("laminated", COARSE, {"rtol": 0.001 * loosen}, ""),
        ("board", {}, {"rtol": 0, "atol": 0.01 * loosen}, "K"),
        ("iso", {}, {"rtol": 0, "atol": 0.001 * loosen}, "W/m"),
        ("components", {"count": 4, "sites": 2}, {"rtol": 0.02 * loosen}, ""),
    ]
    tables, times = [], {degree: [] for degree in ((2, 3) if quick else (1, 2, 3, 4))}
    for problem, size, aim, unit in tasks:
        runs = []
        for degree in times:
            job = Job("pgd", problem, size, aim | {"options": {"degree": degree}}, limit=30)
            if degree == 1 and 0 < aim["rtol"] < 0.01:
                runs.append(Run("pgd", "degree 1", note="skipped: it needs far more cells"))
            else:
                runs.append(launch(job, f"degree {degree}"))
            times[degree].append(certified(runs[-1])["seconds"])
        label = f"± {aim['atol']:g} {unit}" if unit else f"{100 * aim['rtol']:g} %"
        tables.append(Table("degrees", f"By degree: {problem} to {label}", runs, unit=unit))
    means = [
        Figure(
            f"geometric mean of the seconds at degree {degree}",
            math.nan if math.isnan(sum(seconds)) else geometric_mean(seconds),
        )
        for degree, seconds in times.items()
    ]
    return [*tables, Table("degrees", "By degree: all cases", [], means)]
