"""The cases that adapt from a coarse mesh to a tolerance."""

import math
from statistics import geometric_mean

import exact
import setups
from jobs import Job, Request, Run, launch
from results import Figure, Table, certified, fastest, with_earlier
from setups import Setup

COARSE = {"n": 4, "cells": 4}


def _climb(ladders: dict[str, list[Setup]], problem: str, request: Request) -> list[Run]:
    return [
        setup.run(peer, problem)
        for peer, ladder in ladders.items()
        for setup in (ladder[:1] if request.quick else ladder)
        if request.peers
    ]


def _leads(
    ours: Run, peers: list[Run], tolerance: float, targets: dict[str, float]
) -> list[Figure]:
    """Each peer's fastest set-up that has the true error, against our certified run."""
    figures = []
    for peer in ("dolfinx", "ngsolve"):
        best = fastest(run for run in peers if run.solver == peer and run["error"] <= tolerance)
        ratio = best["seconds"] / certified(ours)["seconds"]
        target = (">", targets[peer]) if peer in targets else ()
        figures.append(Figure(f"time {ours.setup}, {peer} ({best.setup}) / ours", ratio, *target))
    return figures


def _laminated(request: Request) -> Table:
    rtols = (0.1, 0.05) if request.quick else (0.01, 0.001)
    peers = _climb(setups.LAMINATED, "laminated", request)
    exact.add_errors(peers, exact.LAMINATED_ENERGY)
    runs, figures = [], []
    for rtol, speedup, targets in zip(rtols, (3, 1), ({}, {"ngsolve": 1}), strict=True):
        job = Job("pgd", "laminated", COARSE, {"rtol": rtol}, ("energy",))
        versions, gains = with_earlier(request, job, f"to {100 * rtol:g} %", speedup)
        runs += versions
        figures += gains + _leads(versions[0], peers, rtol, targets)
    exact.add_errors(runs, exact.LAMINATED_ENERGY)
    return Table("laminated", "Laminated plate", runs + peers, figures, tolerances=rtols)


def _board(request: Request) -> Table:
    atol = 0.5 if request.quick else 0.01
    job = Job("pgd", "board", {}, {"rtol": 0, "atol": atol})
    versions, figures = with_earlier(request, job, f"to ± {atol:g} K")
    peers = _climb(setups.BOARD, "board", request)
    for run in versions + peers:
        if run.answer:
            run.answer["error"] = abs(run["value"] - exact.BOARD_MEAN)
    figures += _leads(versions[0], peers, atol, {"dolfinx": 1, "ngsolve": 1 / 1.5})
    return Table("board", "Circuit board, mean on A", versions + peers, figures, "K", (atol,))


def tolerance(request: Request) -> list[Table]:
    """Our certified answers against peers that reach the same true error without a bound."""
    return [_laminated(request), _board(request)]


def checkerboard(request: Request) -> list[Table]:
    """The flow through a checkerboard, whose centre is very singular. It is √(k₁ k₂) t."""
    contrast, thickness, rtol = 100, 0.1, 0.7 if request.quick else 0.01
    job = Job("pgd", "checkerboard", {"contrast": contrast, "thickness": thickness}, {"rtol": rtol})
    run = launch(job, f"to {100 * rtol:g} %")
    if run.answer:
        run.answer["error"] = abs(abs(run["value"]) - math.sqrt(contrast) * thickness)
    figures = [Figure("our time, s", certified(run)["seconds"], "≤", 60)]
    title = f"Checkerboard at contrast {contrast}, its flow"
    return [Table("checkerboard", title, [run], figures, "W")]


def goals(request: Request) -> list[Table]:
    """The mean temperatures of all the units of a packaged chip, against that of one."""
    count, atol = (3, 5) if request.quick else (30, 0.1)
    one, many = (
        launch(Job("pgd", "chip", {"goals": n}, {"rtol": 0, "atol": atol}), f"{n} goal(s)")
        for n in (1, count)
    )
    ratio = certified(many)["seconds"] / certified(one)["seconds"]
    figures = [Figure(f"our time, {count} goals / 1", ratio, "≤", 4)]
    return [Table("goals", f"Packaged chip, its units to ± {atol:g} K", [one, many], figures, "K")]


def degrees(request: Request) -> list[Table]:
    """Our time at each degree, from which the default is chosen."""
    loosen = 30 if request.quick else 1
    tasks = [
        ("laminated", COARSE, {"rtol": 0.01 * loosen}, ""),
        ("laminated", COARSE, {"rtol": 0.001 * loosen}, ""),
        ("board", {}, {"rtol": 0, "atol": 0.01 * loosen}, "K"),
        ("iso", {}, {"rtol": 0, "atol": 0.001 * loosen}, "W/m"),
        ("components", {"count": 4, "sites": 2}, {"rtol": 0.02 * loosen}, ""),
    ]
    tables, times = [], {degree: [] for degree in ((2, 3) if request.quick else (1, 2, 3, 4))}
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
