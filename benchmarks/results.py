"""What a case returns: its runs, and the ratios between them."""

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass, field

from jobs import Run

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
