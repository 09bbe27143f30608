"""The record of a solve, and its reports."""

import logging
import sys
import time
from dataclasses import dataclass, replace

from mpi4py import MPI

from pgd_fenicsx.bounds.goal import GoalEstimate, Interval

logger = logging.getLogger("pgd_fenicsx")


@dataclass(frozen=True)
class Step:
    """The state of a solve after one more mode. Its bounds are guaranteed too.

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

    def __str__(self) -> str:
        goal = "" if self.goal is None else f", goal in {self.goal}"
        return (
            f"mesh {self.refinement}: {self.cells[0]} × {self.cells[1]} cells, {self.rank} + "
            f"{self.flux_rank} modes, bound {100 * self.relative_error_bound:.3g} %{goal}, "
            f"{self.time:.2f} s"
        )


class History:
    """Collects the steps. Rank 0 logs a line for each mesh, and shows progress on a terminal."""

    def __init__(self, comm: MPI.Comm, progress: bool) -> None:
        self.steps: list[Step] = []
        self.refinement = 0
        self._comm, self._start = comm, time.perf_counter()
        terminal = sys.stderr is not None and sys.stderr.isatty()
        self._live, self._shown = progress and terminal and comm.rank == 0, False

    def __enter__(self) -> "History":
        return self

    def __exit__(self, *exception: object) -> None:
        self._clear()

    def elapsed(self) -> float:
        return self._comm.bcast(time.perf_counter() - self._start)

    def set_goal(self, goal: GoalEstimate | None) -> None:
        interval = goal.interval if goal else None
        self.steps[-1] = replace(self.steps[-1], goal=interval, time=self.elapsed())

    def show(self, activity: str) -> None:
        """Rewrite the terminal's last line, once a solve has taken long enough to need one."""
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

    def finish_mesh(self) -> None:
        if self._comm.rank == 0 and logger.isEnabledFor(logging.INFO):
            self._clear()
            logger.info("%s", self.steps[-1])
