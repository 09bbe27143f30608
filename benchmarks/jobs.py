"""One measurement, and its launch in a process of its own."""

import functools
import json
import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
NGSOLVE = "ngsolve==6.2.2608"
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NGS_NUM_THREADS")


@dataclass(frozen=True)
class Request:
    """What the command line asks of every case. `run.py --help` describes the attributes."""

    quick: bool = False
    peers: bool = True
    earlier: Path | None = None
    hotspot: Path | None = None
    hotspot_files: list[Path] | None = None


@dataclass(frozen=True)
class Job:
    """What a worker does.

    Attributes:
        solver: "pgd", "dolfinx", "ngsolve" or "poisson".
        problem: "laminated", "plies", "board", "iso", "components", "checkerboard" or "chip".
        size: The problem's parameters.
        settings: The arguments of the solver's `solve`.
        extras: What to do after the solve: compute its "energy", or time its "export" instead.
        ranks: The number of MPI processes.
        limit: The seconds after which the worker is stopped.
        earlier: Another checkout to take pgd_fenicsx from.
    """

    solver: str
    problem: str
    size: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    extras: tuple[str, ...] = ()
    ranks: int = 1
    limit: float = 300.0
    earlier: Path | None = None


@dataclass(frozen=True)
class Run:
    """A job's outcome: its `answer`, or a `note` of why there is none."""

    solver: str
    setup: str
    answer: dict[str, Any] = field(default_factory=dict)
    note: str = ""
    crashed: bool = False

    def __getitem__(self, key: str) -> float:
        """NaN where there is no figure, so that no target is met by a missing run."""
        return self.answer.get(key, float("nan"))


_answers: dict[str, dict[str, Any]] = {}


def launch(job: Job, setup: str) -> Run:
    """Run a job, unless an earlier case has."""
    solver = "earlier" if job.earlier else job.solver
    print(f"  {solver}, {job.problem}: {setup}", file=sys.stderr, flush=True)
    try:
        if repr(job) not in _answers:
            _answers[repr(job)] = _work(job)
    except subprocess.TimeoutExpired:
        return Run(solver, setup, note=f"stopped after {job.limit:g} s")
    except (subprocess.CalledProcessError, OSError) as error:
        print(getattr(error, "output", None) or error, file=sys.stderr)
        reason = getattr(error, "returncode", type(error).__name__)
        return Run(solver, setup, note=f"failed ({reason})", crashed=True)
    return Run(solver, setup, dict(_answers[repr(job)]))


@functools.cache
def has_hypre() -> bool:
    """Asked of another process, since a worker's peak memory starts from that of this one."""
    script = "import mpi4py.MPI, petsc4py.PETSc as p; print(p.Sys.hasExternalPackage('hypre'))"
    return "True" in subprocess.check_output([sys.executable, "-c", script], text=True).split()


def one_thread(checkout: Path | None = None) -> dict[str, str]:
    """The environment of a timed process, with pgd_fenicsx from this checkout or from another."""
    path = filter(None, [str(checkout or HERE.parent), os.environ.get("PYTHONPATH")])
    return os.environ | dict.fromkeys(_THREADS, "1") | {"PYTHONPATH": os.pathsep.join(path)}


def _work(job: Job) -> dict[str, Any]:
    environment = one_thread(job.earlier)
    python = sys.executable
    if job.solver == "ngsolve":
        environment.pop("PYTHONPATH", None)
        python = _ngsolve_python(environment)
    launcher = ["mpiexec", "-n", str(job.ranks)] if job.ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        question, answer = Path(folder, "job"), Path(folder, "answer")
        question.write_bytes(pickle.dumps(job))
        command = [*launcher, python, str(HERE / "worker.py"), str(question), str(answer)]
        with subprocess.Popen(
            command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        ) as process:
            try:
                output, _ = process.communicate(timeout=job.limit)
            finally:
                _stop(process)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command, output)
        return json.loads(answer.read_text())


def _stop(process: subprocess.Popen) -> None:
    # mpiexec ends its ranks when it is terminated, but not when it is killed.
    process.terminate()
    try:
        process.wait(5)
    except subprocess.TimeoutExpired:
        process.kill()


def _ngsolve_python(environment: dict[str, str]) -> str:
    """NGSolve ships libraries that clash with dolfinx's, so it has an environment of its own."""
    folder = HERE.parent / "build" / "ngsolve"
    python, stamp = str(folder / "bin" / "python"), folder / "installed.txt"
    if not stamp.exists() or stamp.read_text() != NGSOLVE:
        print(f"  installing {NGSOLVE} into {folder}", file=sys.stderr, flush=True)
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        install = [python, "-m", "pip", "install", "--quiet", NGSOLVE, "numpy"]
        subprocess.run(install, env=environment, check=True)
        stamp.write_text(NGSOLVE)
    return python
