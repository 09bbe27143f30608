"""Warms up, times one job and writes its answer:  worker.py JOB ANSWER

Solvers are imported only when a job names them, since no environment holds them all.
"""

import gc
import importlib
import json
import pickle
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import components
import stacks
from grids import Graded
from jobs import Job

Answer = dict[str, Any]

STACKS = {
    "laminated": stacks.laminated,
    "plies": stacks.plies,
    "board": stacks.circuit_board,
    "components": components.stack,
}
TINY = {"n": 4, "count": 4, "sites": 2, "goals": 2}

# Short runs are noisy, so the best of several counts.
REPEATS, SHORT = 5, 2.0


def measured(
    prepare: Callable[[], Any], work: Callable[[Any], Any], comm: Any = None
) -> tuple[Any, Answer]:
    """work(prepare()), with the seconds of `work` and the peak memory of all ranks in bytes."""
    gather = (lambda value: [value]) if comm is None else comm.allgather
    times, peaks = [], []
    while not times or (len(times) < REPEATS and times[-1] < SHORT):
        result = given = None
        gc.collect()
        given = prepare()
        if comm is not None:
            comm.barrier()
        start = time.perf_counter()
        result = work(given)
        times.append(max(gather(time.perf_counter() - start)))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peaks.append(sum(gather(peak * (1 if sys.platform == "darwin" else 1024))))
    return result, {"seconds": min(times), "memory": peaks[0]}


def _tiny(size: dict[str, Any]) -> dict[str, Any]:
    return {key: TINY.get(key, value) for key, value in size.items()}


def run_peer(job: Job) -> Answer:
    solve = importlib.import_module(f"solve_{job.solver}").solve
    build = STACKS[job.problem]
    solve(build(**_tiny(job.size)), **job.settings | {"grid": Graded()})
    answer, cost = measured(lambda: build(**job.size), lambda stack: solve(stack, **job.settings))
    return answer | cost


def run_poisson(job: Job) -> Answer:
    from mpi4py import MPI

    from dolfinx.mesh import create_unit_square
    from solve_dolfinx import poisson

    poisson(create_unit_square(MPI.COMM_SELF, 4, 4), **job.settings)
    answer, cost = measured(
        lambda: create_unit_square(MPI.COMM_SELF, job.size["n"], job.size["n"]),
        lambda mesh: poisson(mesh, **job.settings),
    )
    return answer | cost


def _export(solution: Any) -> Answer:
    with tempfile.TemporaryDirectory() as folder:
        _, cost = measured(lambda: Path(folder, "plate.vtu"), solution.export)
        return cost | {"bytes": sum(file.stat().st_size for file in Path(folder).iterdir())}


def run_pgd(job: Job) -> Answer | None:
    from mpi4py import MPI

    import problems
    import solve_pgd

    def solve(mesh: Any, size: dict[str, Any], options: dict[str, Any]) -> Any:
        problem, goals = problems.stated(job.problem, mesh, size)
        return solve_pgd.solve(problem, **goals, **job.settings | {"options": options})

    options, tiny = job.settings.get("options", {}), _tiny(job.size)
    solve(problems.plane(job.problem, tiny), tiny, {"max_refinements": 1} | options)
    solution, cost = measured(
        lambda: problems.plane(job.problem, job.size),
        lambda mesh: solve(mesh, job.size, options),
        MPI.COMM_WORLD,
    )
    answer = solve_pgd.summary(solution, options) | cost
    if "energy" in job.extras:
        board = job.size if job.problem == "components" else {}
        answer["energy"] = solve_pgd.energy(solution, STACKS[job.problem](**board))
    if "export" in job.extras:
        answer |= _export(solution)
    return answer if MPI.COMM_WORLD.rank == 0 else None


def main(question: str, reply: str) -> None:
    job = pickle.loads(Path(question).read_bytes())
    answer = {"pgd": run_pgd, "poisson": run_poisson}.get(job.solver, run_peer)(job)
    if answer is not None:
        Path(reply).write_text(json.dumps(answer, default=lambda scalar: scalar.item()))


if __name__ == "__main__":
    main(*sys.argv[1:])
