"""The record of a solve, and its reports."""

import logging
import signal
import sys
import threading
import time
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

from pgd_fenicsx.adapt.outcome import Outcome
from pgd_fenicsx.certificate.energy import relative
from pgd_fenicsx.certificate.goal import Interval
from pgd_fenicsx.errors import LimitError
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.options import Options
from pgd_fenicsx.parallel import total

logger = logging.getLogger("pgd_fenicsx")


@dataclass(frozen=True)
class Step:
    """The state of a solve after one more mode, or on one more pair of meshes.

    Attributes:
        refinement: How many times the meshes have been refined.
        cells: The numbers of cells of ω and of I.
        dofs: The numbers of unknowns of one temperature mode, on ω and on I.
        rank: The number of temperature modes.
        flux_rank: The number of flux modes.
        error_bound: The bound in the energy norm.
        relative_error_bound: The same, relative to the norm of the exact solution.
        goal: The goal's interval, at the steps where it was computed.
        time: Seconds since the solve began.
        certified: Whether the bounds and the interval are guaranteed, as they are at the last step
            on each pair of meshes. At the others they are estimates.
    """

    refinement: int
    cells: tuple[int, int]
    dofs: tuple[int, int]
    rank: int
    flux_rank: int
    error_bound: float
    relative_error_bound: float
    goal: Interval | None
    time: float
    certified: bool = False

    def __str__(self) -> str:
        goal = "" if self.goal is None else f", goal in {self.goal}"
        return (
            f"mesh {self.refinement}: {self.cells[0]} × {self.cells[1]} cells, {self.rank} + "
            f"{self.flux_rank} modes, bound {100 * self.relative_error_bound:.3g} %{goal}, "
            f"{self.time:.2f} s"
        )


class History:
    """Collects the steps. Rank 0 logs a line for each mesh, and shows progress on a terminal."""

    def __init__(self, comm: MPI.Comm, options: Options) -> None:
        self.steps: list[Step] = []
        self.refinement = 0
        self._comm, self._start = comm, time.perf_counter()
        terminal = sys.stderr is not None and sys.stderr.isatty()
        self._live, self._shown = options.progress and terminal and comm.rank == 0, False
        self._interruptible, self._interrupted = options.interruptible, False
        self._handler: Any = None

    def __enter__(self) -> "History":
        if self._interruptible and threading.current_thread() is threading.main_thread():
            self._handler = signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
        self._clear()

    def _interrupt(self, *_: object) -> None:
        """The first Ctrl-C is noted for `show`, and the second acts as usual."""
        self._interrupted = True
        signal.signal(signal.SIGINT, self._handler)

    def elapsed(self) -> float:
        return self._comm.bcast(time.perf_counter() - self._start)

    def record(
        self, d: Discretisation, ranks: tuple[int, int], bound: float, floor: float, time: float
    ) -> None:
        """Add a step whose bound is an estimate."""
        dofs = d.r.layout.global_size, d.degree * len(d.meshes.z_layers) + 1
        bounds = bound, relative(bound, floor)
        self.steps.append(Step(self.refinement, d.meshes.counts, dofs, *ranks, *bounds, None, time))

    def set_goal(self, outcome: Outcome) -> None:
        """Add the interval to the last step, if there is just one goal."""
        interval = outcome.goals[0].interval if len(outcome.goals) == 1 else None
        self.steps[-1] = replace(self.steps[-1], goal=interval, time=self.elapsed())

    def show(self, activity: str) -> None:
        """Rewrite the terminal's last line if the solve is long, or stop it after a Ctrl-C."""
        if self._interruptible and self.refinement and total(self._comm, self._interrupted):
            raise LimitError("it was interrupted")
        seconds = time.perf_counter() - self._start
        if self._live and seconds > 1:
            bound = (
                f", bound {100 * self.steps[-1].relative_error_bound:.3g} %" if self.steps else ""
            )
            line = f"mesh {self.refinement}: {activity}{bound}, {seconds:.0f} s"
            print(f"\r\x1b[K{line[:79]}", end="", file=sys.stderr, flush=True)
            self._shown = True

    def _clear(self) -> None:
        if self._shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._shown = False

    def finish_mesh(self, d: Discretisation, outcome: Outcome) -> None:
        """Make a certified outcome the last step, and log it."""
        if self.steps and self.steps[-1].refinement == self.refinement:
            self.steps.pop()
        ranks = outcome.pair.rank, outcome.pair.flux_rank
        self.record(d, ranks, outcome.error.bound, outcome.floor, 0.0)
        self.set_goal(outcome)
        self.steps[-1] = replace(self.steps[-1], certified=True)
        if self._comm.rank == 0 and logger.isEnabledFor(logging.INFO):
            self._clear()
            widest = f"; the widest of {len(outcome.goals)} goals is ± {outcome.errors.max():.3g}"
            logger.info("%s" + (widest if len(outcome.goals) > 1 else ""), self.steps[-1])
