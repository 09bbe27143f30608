"""The records of a solution as JSON. Keys are spelt out, so that renaming code breaks no file."""

import math
from typing import Any

import numpy as np

from pgd_fenicsx.adapt.history import Step
from pgd_fenicsx.bounds.goal import Interval
from pgd_fenicsx.mesh.meshes import Labels
from pgd_fenicsx.model.plate import Layer
from pgd_fenicsx.solution.solution import Solution

Record = dict[str, Any]


def _number(value: float) -> float | str:
    """JSON has no infinity; `float` reads the string."""
    return float(value) if math.isfinite(value) else str(float(value))


def _bounds_record(source: Solution | Step) -> Record:
    goal = source.goal
    return {
        "rank": int(source.rank),
        "flux_rank": int(source.flux_rank),
        "error_bound": _number(source.error_bound),
        "relative_error_bound": _number(source.relative_error_bound),
        "goal": None
        if goal is None
        else [_number(v) for v in (goal.lower, goal.value, goal.upper)],
    }


def _bounds(record: Record) -> Record:
    return {
        "rank": record["rank"],
        "flux_rank": record["flux_rank"],
        "error_bound": float(record["error_bound"]),
        "relative_error_bound": float(record["relative_error_bound"]),
        "goal": None if record["goal"] is None else Interval(*map(float, record["goal"])),
    }


def _step_record(step: Step) -> Record:
    return _bounds_record(step) | {
        "refinement": int(step.refinement),
        "cells": [int(count) for count in step.cells],
        "dofs": [int(count) for count in step.dofs],
        "time": _number(step.time),
    }


def _step(record: Record) -> Step:
    return Step(
        refinement=record["refinement"],
        cells=tuple(record["cells"]),
        dofs=tuple(record["dofs"]),
        time=float(record["time"]),
        **_bounds(record),
    )


def result_record(solution: Solution) -> Record:
    return _bounds_record(solution) | {
        "converged": bool(solution.converged),
        "energy_norm": _number(solution.energy_norm),
        "history": [_step_record(step) for step in solution.history],
    }


def result_of(record: Record) -> Record:
    """The arguments of a Solution, but for its plate and its fields."""
    return _bounds(record) | {
        "converged": record["converged"],
        "energy_norm": float(record["energy_norm"]),
        "history": tuple(_step(step) for step in record["history"]),
    }


def layer_record(layer: Layer) -> Record:
    return {"name": layer.name, "thickness": layer.thickness, "cells": layer.cells}


def layer_of(record: Record) -> Layer:
    return Layer(record["name"], record["thickness"], record["cells"])


def labels_record(labels: Labels) -> Record:
    names = [[name, np.flatnonzero(covers).tolist()] for name, covers in labels.names.items()]
    return {"piece": labels.piece.tolist(), "names": names}


def labels_of(record: Record) -> Labels:
    piece = np.array(record["piece"], dtype=np.int64)
    every = np.arange(len(piece))
    return Labels({name: np.isin(every, covered) for name, covered in record["names"]}, piece)
