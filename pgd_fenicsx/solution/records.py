"""The records of a solution as JSON. Keys are spelt out, so that renaming code breaks no file."""

import math
from typing import Any

import numpy as np

from pgd_fenicsx.adapt.history import Step
from pgd_fenicsx.certificate.goal import Interval
from pgd_fenicsx.io.container import require
from pgd_fenicsx.mesh.meshes import Labels
from pgd_fenicsx.model.plate import Layer

Record = dict[str, Any]


def _number(value: float) -> float | str:
    """JSON has no infinity, so it is written as a string that `float` reads."""
    return float(value) if math.isfinite(value) else str(float(value))


def _count(value: Any) -> int:
    require(isinstance(value, int) and value >= 0, f"{value!r} is not a count")
    return value


def _size(value: Any) -> float:
    require(not float(value) < 0, "a norm is negative")
    return float(value)


def _interval_record(interval: Interval) -> list[float | str]:
    return [_number(value) for value in (interval.lower, interval.value, interval.upper)]


def _interval(record: list[float | str]) -> Interval:
    lower, value, upper = map(float, record)
    require(not (lower > value or value > upper), "an interval is out of order")
    return Interval(lower, value, upper)


def _bounds_record(source: Any) -> Record:
    """What a Solution and a Step have in common."""
    return {
        "rank": int(source.rank),
        "flux_rank": int(source.flux_rank),
        "error_bound": _number(source.error_bound),
        "relative_error_bound": _number(source.relative_error_bound),
        "goal": None if source.goal is None else _interval_record(source.goal),
    }


def _bounds(record: Record) -> Record:
    return {
        "rank": _count(record["rank"]),
        "flux_rank": _count(record["flux_rank"]),
        "error_bound": _size(record["error_bound"]),
        "relative_error_bound": _size(record["relative_error_bound"]),
        "goal": None if record["goal"] is None else _interval(record["goal"]),
    }


def _step_record(step: Step) -> Record:
    return _bounds_record(step) | {
        "refinement": int(step.refinement),
        "cells": [int(count) for count in step.cells],
        "dofs": [int(count) for count in step.dofs],
        "time": _number(step.time),
        "certified": bool(step.certified),
    }


def _step(record: Record, *, last: bool) -> Step:
    """Version 1 does not say which steps are certified; the last one, which is the result, is."""
    (cells, z_cells), (dofs, z_dofs) = (map(_count, record[key]) for key in ("cells", "dofs"))
    return Step(
        refinement=_count(record["refinement"]),
        cells=(cells, z_cells),
        dofs=(dofs, z_dofs),
        time=float(record["time"]),
        certified=bool(record.get("certified", last)),
        **_bounds(record),
    )


def result_record(solution: Any) -> Record:
    """The numbers that a Solution reports."""
    return _bounds_record(solution) | {
        "converged": bool(solution.converged),
        "energy_norm": _number(solution.energy_norm),
        "goals": [[name, _interval_record(goal)] for name, goal in solution.goals.items()],
        "history": [_step_record(step) for step in solution.history],
    }


def result_of(record: Record) -> Record:
    """The arguments of a Solution, but for its plate and its fields."""
    steps = record["history"]
    require(isinstance(record["converged"], bool) and steps, "it has no result")
    return _bounds(record) | {
        "converged": record["converged"],
        "energy_norm": _size(record["energy_norm"]),
        "goals": {name: _interval(goal) for name, goal in record.get("goals", ())},
        "history": tuple(_step(step, last=step is steps[-1]) for step in steps),
    }


def layer_record(layer: Layer) -> Record:
    return {
        "name": layer.name,
        "thickness": layer.thickness,
        "cells": layer.cells,
        "footprint": layer.footprint,
    }


def layer_of(record: Record) -> Layer:
    footprint = record.get("footprint")
    return Layer(record["name"], record["thickness"], record["cells"], footprint=footprint)


def labels_record(labels: Labels) -> Record:
    names = [[name, np.flatnonzero(covers).tolist()] for name, covers in labels.names.items()]
    return {"piece": labels.piece.tolist(), "body": labels.body.tolist(), "names": names}


def labels_of(record: Record, layer_count: int) -> Labels:
    piece = np.array([_count(piece) for piece in record["piece"]], dtype=np.int64)
    require(piece.max() < len(piece), "it has more pieces than labels")
    names = {}
    for name, covered in record["names"]:
        require(isinstance(name, str | int) and name not in names, f"{name!r} is not a new name")
        names[name] = np.zeros(len(piece), dtype=bool)
        names[name][[_count(label) for label in covered]] = True
    # Version 1 has full plates only, with one body on each piece of ω.
    body = np.array(record.get("body", np.repeat(piece[:, None], layer_count, axis=1)))
    fits = body.dtype.kind == "i" and body.shape == (len(piece), layer_count)
    require(fits and body.min() >= -1 and body.max() < body.size, "its bodies do not fit")
    return Labels(names, piece, body)
