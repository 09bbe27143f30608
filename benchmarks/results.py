"""What a case returns: its runs, and the ratios between them."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from statistics import median

from jobs import Job, Request, Run, launch

_RELATIONS = {"≥": operator.ge, "≤": operator.le, ">": operator.gt}


@dataclass(frozen=True)
class Figure:
    """A number that is drawn from the runs, with its target if it has one."""

    name: str
    value: float
    relation: str = ""
    target: float = math.nan

    @property
    def verdict(self) -> str:
        if not self.relation:
            return ""
        if math.isnan(self.value):
            return "not measured"
        return "met" if _RELATIONS[self.relation](self.value, self.target) else "MISSED"


@dataclass(frozen=True)
class Table:
    """The runs on one problem. Errors are relative, in the energy norm, unless there is a `unit`.

    A table with `tolerances` is drawn as error against time too.
    """

    name: str
    title: str
    runs: list[Run]
    figures: list[Figure] = field(default_factory=list)
    unit: str = ""
    tolerances: tuple[float, ...] = ()


def fastest(runs: Iterable[Run]) -> Run:
    """The fastest of the runs that have an answer, or else a run without figures."""
    finished = [run for run in runs if run.answer]
    return min(finished, key=lambda run: run["seconds"], default=Run("", "no set-up"))


def certified(run: Run) -> Run:
    """The run if it met its tolerance, or else a run without figures."""
    return fastest([run] if run.answer.get("converged") else [])


def with_earlier(
    request: Request, job: Job, setup: str, speedup: float = 1
) -> tuple[list[Run], list[Figure]]:
    """Our run, followed by that of the earlier version if there is one, and their ratio."""
    ours = launch(job, setup)
    if request.earlier is None:
        return [ours], []
    earlier = launch(replace(job, earlier=request.earlier), setup)
    ratio = earlier["seconds"] / certified(ours)["seconds"]
    return [ours, earlier], [Figure(f"time ({setup}), earlier version / ours", ratio, "≥", speedup)]


def sharpness(tables: list[Table]) -> list[Table]:
    """Bound over true error in the energy norm, of our runs with the default degrees.

    An error that is bracketed counts if its range is narrower than a tenth, by its lower end.
    """
    figures = [
        Figure(f"{table.title}, {run.setup}", run["bound"] / run["error"], "≤", 1.2)
        for table in tables
        for run in table.runs
        if run.solver == "pgd" and run.answer.get("default_degrees") and not table.unit
        if run["error"] > run.answer.get("error_at_most", 0) / 1.1
    ]
    if not figures:
        return []
    middle = Figure("median", median(figure.value for figure in figures), "≤", 1.1)
    return [Table("sharpness", "Bound / true error, with default degrees", [], [*figures, middle])]
