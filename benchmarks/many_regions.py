"""The cases of the multilayer boards with many components."""

from dataclasses import replace
from typing import Any

import exact
import setups
from jobs import Job, Request, Run, launch
from results import Figure, Table, certified, fastest

VIAS = {"layers": 10, "landed": True}


def grouping(request: Request) -> list[Table]:
    """The same work on the first mesh for each number of regions, then with them grouped."""
    sites, counts, modes = (2, (2, 4), 3) if request.quick else (10, (10, 100), 20)
    few, full, grouped = (
        launch(
            Job(
                "pgd",
                "components",
                {"count": count, "sites": sites, "grouped": grouped},
                {"modes": (modes, modes)},
            ),
            f"{count} component(s), " + ("grouped by layer" if grouped else "a region each"),
        )
        for count, grouped in [*((count, False) for count in counts), (counts[-1], True)]
    )
    by_group, by_count = (full["seconds"] / run["seconds"] for run in (grouped, few))
    figures = [
        Figure("our time, a region each / the same layout grouped", by_group, "≤", 1.25),
        Figure(f"our time, {counts[-1]} components / {counts[0]}", by_count, "≤", 1.25),
    ]
    return [Table("grouping", "Twelve-layer board, at equal ranks", [few, full, grouped], figures)]


def _ours(size: dict[str, Any], rtol: float, ranks: int = 1) -> Run:
    extras = ("energy",) if ranks == 1 else ()
    job = Job("pgd", "components", size, {"rtol": rtol}, extras, ranks)
    return launch(job, f"{size['count']} components to {100 * rtol:g} %, {ranks} rank(s)")


def _peers(
    request: Request,
    ours: list[Run],
    size: dict[str, Any],
    rtol: float,
    ladders: list[list[setups.Setup]],
) -> list[Run]:
    """dolfinx up each ladder until a mesh may have the error, and then with hypre on that mesh."""
    runs: list[Run] = []
    exact.add_bracketed_errors(ours)
    for ladder in ladders if request.peers else []:
        for setup in ladder[: 1 if request.quick else None]:
            runs.append(setup.run("dolfinx", "components", **size))
            exact.add_bracketed_errors(ours + runs)
            if runs[-1]["error"] <= rtol:
                runs.append(replace(setup, solver="hypre").run("dolfinx", "components", **size))
                exact.add_bracketed_errors(ours + runs)
                break
    return runs


def _against_3d(ours: Run, peers: list[Run], rtol: float, *memory_target: Any) -> list[Figure]:
    """A true error is a range here, and a 3D solve counts once its lower end meets `rtol`."""
    peer, seconds = (
        fastest(run for run in peers if run["error"] <= rtol),
        certified(ours)["seconds"],
    )
    return [
        Figure("our bound, %", 100 * ours["bound"], "≤", 100 * rtol),
        Figure(f"time, ours / 3D ({peer.setup})", seconds / peer["seconds"], "≤", 1),
        Figure("the same without the 3D meshing", seconds / (peer["seconds"] - peer["meshing"])),
        Figure("memory, ours / 3D", ours["memory"] / peer["memory"], *memory_target),
    ]


def regions(request: Request) -> list[Table]:
    """The twelve-layer board against 3D at about the same true error, and on two ranks."""
    sites, rtol = (2, 0.3) if request.quick else (10, 0.02)
    size = {"count": sites**2, "sites": sites}
    one, two = (_ours(size, rtol, ranks) for ranks in (1, 2))
    peers = _peers(request, [one], size, rtol, [setups.COMPONENTS])
    speedup = certified(one)["seconds"] / certified(two)["seconds"]
    figures = [
        *_against_3d(one, peers, rtol, "≤", 1.5),
        Figure("our time, 1 rank / 2 ranks", speedup, "≥", 1.6),
    ]
    title = f"Twelve-layer board with {sites**2} components, at contrast 1000"
    return [Table("regions", title, [one, two, *peers], figures, "", (rtol,))]


def _via_board(request: Request) -> tuple[dict[str, Any], float]:
    sites, rtol = (2, 0.3) if request.quick else (4, 0.02)
    return {"count": sites**2, "sites": sites} | VIAS, rtol


def vias(request: Request) -> list[Table]:
    """The ten-layer board whose via fields end on copper, against 3D at the same true error.

    A second solve, to a third of the tolerance, narrows the ranges of the true errors.
    """
    size, rtol = _via_board(request)
    ours = [_ours(size, rtol), _ours(size, rtol / 3)]
    peers = _peers(request, ours, size, rtol, setups.VIAS)
    title = f"Ten-layer board with {size['count']} components"
    return [Table("vias", title, ours + peers, _against_3d(ours[0], peers, rtol), "", (rtol,))]


def growth(request: Request) -> list[Table]:
    """The board of `vias` against one with ten times the components, as densely placed."""
    size, rtol = _via_board(request)
    larger = {"count": 9, "sites": 3} if request.quick else {"count": 160, "sites": 13}
    few, many = _ours(size, rtol), _ours(size | larger, rtol)
    label = f"{larger['count']} components / {size['count']}"
    figures = [
        Figure(f"our {name}, {label}", certified(many)[key] / certified(few)[key], "≤", 12)
        for name, key in (("time", "seconds"), ("memory", "memory"))
    ]
    return [Table("growth", "Ten-layer boards of two sizes", [few, many], figures)]
