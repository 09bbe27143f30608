"""Writes a run's files, so that a failure leaves those of an earlier run whole."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import click

from pgd_fenicsx.cases.case import METRES, Case
from pgd_fenicsx.cli.report import Report
from pgd_fenicsx.cli.survey import heated_faces
from pgd_fenicsx.errors import ProblemError, warn
from pgd_fenicsx.io.files import replacing
from pgd_fenicsx.parallel import lasting, together
from pgd_fenicsx.plot import plans

COMM = MPI.COMM_WORLD

_IN_FOLDER = _TABLE, _SOLUTION, _FIELDS = "goals.csv", "solution.pgd", "solution.vtu"


def is_stdout(path: Path | None) -> bool:
    """Whether a file's name stands for standard output, as `stdout` does in HotSpot."""
    return str(path) in ("-", "stdout", "/dev/stdout")


def require_writable(
    files: Iterable[Path | None], folder: Path | None, *, inputs: Sequence[Path | None] = ()
) -> None:
    """Refuse, before a long solve, places that cannot or must not be written. Collective."""
    wanted = [(path, False) for path in files if path and not is_stdout(path)]
    wanted += [(folder, True)] if folder else []
    with together(COMM):
        for index, (path, is_folder) in enumerate(wanted if COMM.rank == 0 else []):
            whole = path.resolve()
            if any(whole == given.resolve() for given in inputs if given):
                raise ProblemError(f"{path}: an output would overwrite this input.")
            nearest = next(each for each in (whole, *whole.parents) if each.exists())
            if nearest.is_dir() != (is_folder or nearest != whole):
                kind = "a folder" if nearest.is_dir() else "a file"
                raise ProblemError(f"{path}: cannot be written, since {nearest} is {kind}.")
            if not os.access(nearest, os.W_OK):
                raise ProblemError(f"{path}: cannot be written: permission denied.")
            if not is_folder and not path.is_char_device():
                others = [other.resolve() for other, _ in wanted[:index] + wanted[index + 1 :]]
                others += [folder.resolve() / name for name in _IN_FOLDER] if folder else []
                if any(other.is_relative_to(whole) for other in others):
                    raise ProblemError(f"{path}: two outputs have this name.")


def write_text(path: Path, text: str) -> None:
    """Write rank 0's text. Collective."""
    if lasting(COMM).bcast(is_stdout(path) or path.is_char_device() or path.is_fifo()):
        with together(COMM):
            if COMM.rank == 0:
                with click.open_file("-" if is_stdout(path) else path, "w", "utf-8") as stream:
                    stream.write(text)
        return
    with replacing(COMM, path) as file, together(COMM):
        if file:
            file.write(text.encode())


@contextmanager
def _staged(folder: Path) -> Iterator[Path]:
    """A hidden folder, whose files move into `folder` once all of them are written."""
    draft = Path()
    with together(COMM):
        if COMM.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
            draft = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
    draft = lasting(COMM).bcast(draft)
    try:
        yield draft
        with together(COMM):
            for file in list(draft.iterdir()) if COMM.rank == 0 else []:
                file.replace(folder / file.name)
    finally:
        if COMM.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)


@contextmanager
def _if_matplotlib() -> Iterator[None]:
    try:
        yield
    except ImportError:
        warn("The pictures are left out, since they need matplotlib: pip install matplotlib")


def _units(case: Case) -> plans.Units:
    labels = case._labels
    return plans.Units(labels.length_unit, METRES[labels.length_unit], labels.temperature_unit)


def write_stack(case: Case, folder: Path) -> bool:
    """Draw the plate as it was stated, and say whether that could be done. Collective."""
    with _staged(folder) as draft, _if_matplotlib():
        plans.stack(case.problem.plate, draft / "stack.png", units=_units(case))
        return True
    return False


def write_folder(report: Report, folder: Path) -> None:
    """Write the table, the solution, the ParaView file and the heat maps. Collective."""
    case, solution = report.case, report.solution
    layers = [layer.name for layer in solution.plate.layers]
    with _staged(folder) as draft:
        write_text(draft / _TABLE, report.as_csv())
        solution.save(draft / _SOLUTION)
        solution.export(draft / _FIELDS)
        with _if_matplotlib():
            for layer, face in heated_faces(case.problem):
                # The number keeps apart layers whose names differ only in their punctuation.
                stem = "{}_{}".format(layers.index(layer) + 1, re.sub(r"\W+", "_", layer)[:50])
                plans.heat_map(
                    solution,
                    draft / f"heat_map_{stem}_{face}.png",
                    layer=layer,
                    face=face,
                    units=_units(case),
                    regions=case._labels.regions.get(layer),
                )
