"""The cases on given meshes, at degree 1."""

import math

import exact
import stacks
from grids import Uniform
from jobs import Job, Request, Run, has_hypre, launch
from results import Figure, Table, certified, fastest, with_earlier
from setups import Setup

OPTIONS = {"degree": 1, "flux_degree": 1, "max_refinements": 0}


def _dolfinx(request: Request, problem: str, grid: Uniform, solvers: list[str]) -> list[Run]:
    """The runs in 3D. GAMG and MUMPS are left out: at these sizes both are slower than ICC."""
    return [Setup(grid, 1, solver).run("dolfinx", problem) for solver in solvers if request.peers]


def _speedups(ours: Run, peer: Run, target: float) -> list[Figure]:
    seconds = certified(ours)["seconds"]
    return [
        Figure(f"time, 3D ({peer.setup}) / ours", peer["seconds"] / seconds, "≥", target),
        Figure("the same without the 3D meshing", (peer["seconds"] - peer["meshing"]) / seconds),
    ]


def _with_ranks(problem: str, n: int, cells: int, modes: tuple[int, int], **job: object) -> Job:
    size, settings = {"n": n, "cells": cells}, {"options": OPTIONS, "modes": modes}
    return Job("pgd", problem, size, settings, **job)


def fixed(request: Request) -> list[Table]:
    """The laminated plate with its bound, against 3D on the matching hexahedra."""
    n, cells, rtol = (16, 8, 0.2) if request.quick else (256, 32, 0.0176)
    size, settings = {"n": n, "cells": cells}, {"options": OPTIONS, "rtol": rtol}
    job = Job("pgd", "laminated", size, settings, ("energy",))
    versions, gains = with_earlier(request, job, f"to {100 * rtol:g} %")
    settings = {"options": OPTIONS | {"flux_degree": 2}, "rtol": 0.89 * rtol}
    sharper = launch(Job("pgd", "laminated", size, settings, ("energy",)), "flux degree 2")
    peers = _dolfinx(request, "laminated", Uniform(n, cells), ["hypre", "icc"])
    floors = [
        launch(Job("poisson", "square", {"n": n}, {"solver": solver}), f"2D, P1, {solver}")
        for solver in ("mumps", "hypre" if has_hypre() else "gamg")
        if request.peers
    ]
    runs, ours = [*versions, sharper, *peers, *floors], versions[0]
    exact.add_errors(runs, exact.LAMINATED_ENERGY)
    least = min((run["memory"] for run in peers if run.answer), default=math.nan)
    figures = [
        Figure("our bound, %", 100 * ours["bound"], "≤", 100 * rtol),
        *gains,
        *_speedups(ours, fastest(peers), 10),
        Figure("memory, ours / the least in 3D", ours["memory"] / least, "≤", 0.2),
        Figure("time, ours / one 2D Poisson solve", ours["seconds"] / fastest(floors)["seconds"]),
    ]
    title = f"Laminated plate on {n} × {n} × 2 triangles and {cells} thickness cells"
    return [Table("fixed", title, runs, figures)]


def plies(request: Request) -> list[Table]:
    """32 cross-plies. The plane is smaller than in `fixed`, for the 3D solve to fit in 12 GB."""
    n, stack = 8 if request.quick else 192, stacks.plies()
    count = stack.conductivity.shape[2]

    def job(cells: int) -> Job:
        return _with_ranks("plies", n, count * cells, (8, 9), extras=("energy",))

    versions, gains = with_earlier(request, job(4), "cells a ply: 4")
    thin, thick = (launch(job(cells), f"cells a ply: {cells}") for cells in (1, 16))
    rtol = 0.1 if request.quick else 0.01
    adapted = launch(
        Job("pgd", "plies", {"n": 4, "cells": count}, {"rtol": rtol}, ("energy",)),
        f"adapted to {100 * rtol:g} % with default options",
    )
    peers = _dolfinx(request, "plies", Uniform(n, 4 * count), ["hypre" if has_hypre() else "icc"])
    runs, ours, peer = [*versions, thin, thick, adapted, *peers], versions[0], fastest(peers)
    exact.add_errors(runs, exact.series_energy(stack))
    figures = [
        *gains,
        *_speedups(ours, peer, 40),
        Figure("true error, ours / 3D", ours["error"] / peer["error"], "≤", 1.25),
        Figure("our time, 16 cells a ply / 1", thick["seconds"] / thin["seconds"], "≤", 1.5),
        Figure("memory, ours / 3D", ours["memory"] / peer["memory"]),
    ]
    title = f"{count} cross-plies of 4 cells on {n} × {n} × 2 triangles"
    return [Table("plies", title, runs, figures)]


def export(request: Request) -> list[Table]:
    """The file for ParaView, of a solution with the default degrees. The solve is not timed."""
    n = 4 if request.quick else 48
    settings = {"options": {"max_refinements": 0}, "modes": (5, 6)}
    job = Job("pgd", "laminated", {"n": n, "cells": 8}, settings, ("export",))
    runs, figures = with_earlier(request, job, "export", speedup=10)
    figures += [Figure(f"MB written, {run.solver}", run["bytes"] / 1e6) for run in runs]
    return [Table("export", f"ParaView export of {2 * n * n} × 8 cells", runs, figures)]


def _large(n: int, ranks: int = 1) -> Run:
    job = _with_ranks("laminated", n, 32, (5, 6), ranks=ranks)
    return launch(job, f"{2 * n * n:,} triangles, {ranks} rank(s)")


def scaling(request: Request) -> list[Table]:
    """Ten times the triangles, at the same ranks."""
    small, large = (_large(n) for n in ((10, 32) if request.quick else (224, 707)))
    figures = [
        Figure("time, largest / smallest", large["seconds"] / small["seconds"], "≤", 11),
        Figure("memory, largest / smallest", large["memory"] / small["memory"], "≤", 12),
    ]
    return [Table("scaling", "Laminated plate on finer planes", [small, large], figures)]


def ranks(request: Request) -> list[Table]:
    """Two MPI ranks against one."""
    one, two = (_large(32 if request.quick else 707, count) for count in (1, 2))
    figures = [
        Figure("time, 1 rank / 2 ranks", one["seconds"] / two["seconds"], "≥", 1.5),
        Figure("change in the bound, % of it", 100 * abs(two["bound"] / one["bound"] - 1), "≤", 1),
    ]
    return [Table("ranks", "Laminated plate on one rank and on two", [one, two], figures)]
