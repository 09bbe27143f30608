"""The cases on given meshes, at degree 1."""

import exact
import stacks
from grids import Uniform
from jobs import Job, Run, launch
from results import Figure, Table, certified, fastest
from setups import Setup

OPTIONS = {"degree": 1, "flux_degree": 1, "max_refinements": 0}

# MUMPS is already slower than GAMG well below this size, and its cost grows faster.
MUMPS_LIMIT = 500_000


def _dolfinx(problem: str, grid: Uniform) -> tuple[list[Run], Run]:
    """The runs with GAMG and MUMPS, and the one with incomplete Cholesky."""
    gamg, icc = (Setup(grid, 1, solver).run("dolfinx", problem) for solver in ("gamg", "icc"))
    if (grid.n + 1) ** 2 * (grid.cells + 1) <= MUMPS_LIMIT:
        return [gamg, Setup(grid, 1, "mumps").run("dolfinx", problem)], icc
    note = f"skipped above {MUMPS_LIMIT:,} unknowns"
    return [gamg, Run("dolfinx", f"Q1, {grid}, mumps", note=note)], icc


def _speedups(ours: Run, peer: Run, icc: Run, target: float) -> list[Figure]:
    seconds = ours["seconds"]
    return [
        Figure("time, 3D (GAMG or MUMPS) / ours", peer["seconds"] / seconds, "≥", target),
        Figure("the same without the 3D meshing", (peer["seconds"] - peer["meshing"]) / seconds),
        Figure("time, 3D (ICC) / ours", icc["seconds"] / seconds, "≥", target),
    ]


def _with_ranks(problem: str, n: int, cells: int, modes: tuple[int, int], **job: object) -> Job:
    size, settings = {"n": n, "cells": cells}, {"options": OPTIONS, "modes": modes}
    return Job("pgd", problem, size, settings, **job)


def fixed(quick: bool) -> list[Table]:
    """The laminated plate with its bound, against 3D on the matching hexahedra."""
    n, cells, rtol = (16, 8, 0.2) if quick else (256, 32, 0.0176)
    size, settings = {"n": n, "cells": cells}, {"options": OPTIONS, "rtol": rtol}
    ours = launch(Job("pgd", "laminated", size, settings, ("energy",)), f"to {100 * rtol:g} %")
    settings = {"options": OPTIONS | {"flux_degree": 2}, "rtol": 0.89 * rtol}
    sharper = launch(Job("pgd", "laminated", size, settings, ("energy",)), "flux degree 2")
    peers, icc = _dolfinx("laminated", Uniform(n, cells))
    floors = [
        launch(Job("poisson", "square", {"n": n}, {"solver": solver}), f"2D, P1, {solver}")
        for solver in ("mumps", "gamg")
    ]
    exact.add_errors([ours, sharper, *peers, icc], exact.LAMINATED_ENERGY)
    peer = fastest(peers)
    figures = [
        Figure("our bound, %", 100 * ours["bound"], "≤", 100 * rtol),
        *_speedups(certified(ours), peer, icc, 10),
        Figure("memory, ours / 3D (GAMG or MUMPS)", ours["memory"] / peer["memory"], "≤", 0.2),
        Figure("memory, ours / 3D (ICC)", ours["memory"] / icc["memory"], "≤", 0.2),
        Figure("time, ours / one 2D Poisson solve", ours["seconds"] / fastest(floors)["seconds"]),
    ]
    title = f"Laminated plate on {n} × {n} × 2 triangles and {cells} thickness cells"
    return [Table("fixed", title, [ours, sharper, *peers, icc, *floors], figures)]


def plies(quick: bool) -> list[Table]:
    """32 cross-plies. The plane is smaller than in `fixed`, for GAMG to fit in 20 GB."""
    n, stack = 8 if quick else 192, stacks.plies()
    count = stack.conductivity.shape[2]
    ours = {
        cells: launch(
            _with_ranks("plies", n, count * cells, (8, 9), extras=("energy",)),
            f"cells a ply: {cells}",
        )
        for cells in (1, 4, 16)
    }
    peers, icc = _dolfinx("plies", Uniform(n, 4 * count))
    runs, peer = [*ours.values(), *peers, icc], fastest(peers)
    exact.add_errors(runs, exact.series_energy(stack))
    growth = ours[16]["seconds"] / ours[1]["seconds"]
    figures = [
        *_speedups(ours[4], peer, icc, 40),
        Figure("true error, ours / 3D", ours[4]["error"] / peer["error"], "≤", 1.25),
        Figure("our time, 16 cells a ply / 1", growth, "≤", 1.5),
        Figure("memory, ours / 3D (GAMG or MUMPS)", ours[4]["memory"] / peer["memory"]),
    ]
    title = f"{count} cross-plies of 4 cells on {n} × {n} × 2 triangles"
    return [Table("plies", title, runs, figures)]


def _large(n: int, ranks: int = 1) -> Run:
    job = _with_ranks("laminated", n, 32, (5, 6), ranks=ranks)
    return launch(job, f"{2 * n * n:,} triangles, {ranks} rank(s)")


def scaling(quick: bool) -> list[Table]:
    """Ten times the triangles, at the same ranks."""
    small, middle, large = (_large(n) for n in ((10, 18, 32) if quick else (224, 400, 707)))
    figures = [
        Figure("time, largest / smallest", large["seconds"] / small["seconds"], "≤", 15),
        Figure("memory, largest / smallest", large["memory"] / small["memory"], "≤", 12),
    ]
    return [Table("scaling", "Laminated plate on finer planes", [small, middle, large], figures)]


def ranks(quick: bool) -> list[Table]:
    """Two MPI ranks against one."""
    one, two = (_large(32 if quick else 707, count) for count in (1, 2))
    figures = [
        Figure("time, 1 rank / 2 ranks", one["seconds"] / two["seconds"], "≥", 1.5),
        Figure("change in the bound, % of it", 100 * abs(two["bound"] / one["bound"] - 1), "≤", 1),
    ]
    return [Table("ranks", "Laminated plate on one rank and on two", [one, two], figures)]
