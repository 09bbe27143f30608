"""Where a picture goes: which rank draws it, and into which file or window."""

import importlib
import logging
import os
import sys
from collections.abc import Callable
from io import BytesIO
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.parallel import together
from pgd_fenicsx.solution.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger("pgd_fenicsx")

Target = str | os.PathLike[str] | None

DPI = 110

_FILE_BACKENDS = {"agg", "cairo", "pdf", "pgf", "ps", "svg", "template"}


def begin(solution: Solution, path: Target, *packages: str) -> MPI.Comm:
    """Check what every picture of a solution needs, and return its communicator."""
    if not isinstance(solution, Solution):
        raise ProblemError(f"A plot needs a Solution, not {solution!r}.")
    comm = solution.plate._meshes.comm
    check(comm, path, *packages)
    return comm


def check(comm: MPI.Comm, path: Target, *packages: str) -> None:
    """Check the path of a picture, and that matplotlib and some other packages are there."""
    with together(comm):
        if path is not None and not (
            isinstance(path, str | os.PathLike) and Path(path).suffix.lower() == ".png"
        ):
            raise ProblemError(f"The path of a picture must end in .png, not {path!r}.")
        for package in ("matplotlib", *packages) if comm.rank == 0 else ():
            _require(package)


def _require(package: str) -> None:
    try:
        importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"This plot needs {package}, which cannot be imported ({error}). Install pgd-fenicsx "
            "with its extra `all`, or run: pip install matplotlib pyvista"
        ) from None


def on_first_rank(comm: MPI.Comm, draw: Callable[[], Path | None]) -> Path | None:
    """Draw on rank 0. Its result, or its error, reaches every rank."""
    written = None
    with together(comm):
        if comm.rank == 0:
            written = draw()
    return comm.bcast(written)


def destination(path: Target, name: str, suffix: str = ".png") -> Path:
    """The file to write. With no path it is named after the plot, and replaces nothing."""
    if path is None:
        names = (Path(f"{name}{f'-{n}' if n > 1 else ''}{suffix}") for n in count(1))
        return next(file for file in names if not file.exists())
    file = Path(path) if suffix == ".png" else Path(path).with_suffix(suffix)
    file.parent.mkdir(parents=True, exist_ok=True)
    return file


def _in_notebook() -> bool:
    """Whether this process is a Jupyter kernel. IPython in a terminal is none."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None


def wants_window(path: Target) -> bool:
    """Whether a picture should open in a window, if there is a display."""
    return path is None and not _in_notebook()


def deliver(path: Target, name: str, write_png: Callable[[Path | BytesIO], None]) -> Path | None:
    """Write a picture to its file. With no path, show it in the notebook, or say where it went."""
    if path is None and _in_notebook():
        display, buffer = importlib.import_module("IPython.display"), BytesIO()
        write_png(buffer)
        display.display(display.Image(buffer.getvalue()))
        return None
    file = destination(path, name)
    write_png(file)
    if path is None:
        logger.warning("There is no display, so the picture was written to %s", file.resolve())
    return file


def chart(
    comm: MPI.Comm, path: Target, name: str, size: tuple[float, float], draw: Callable[..., None]
) -> Path | None:
    """Let `draw` fill a matplotlib figure on rank 0, then write or show it."""

    def finish() -> Path | None:
        figure, show = _figure(window=path is None, figsize=size, layout="constrained")
        draw(figure)
        if show is not None:
            show()
            return None
        return deliver(path, name, lambda file: figure.savefig(file, dpi=DPI, format="png"))

    return on_first_rank(comm, finish)


def _figure(*, window: bool, **style: Any) -> tuple["Figure", Callable[[], None] | None]:
    """A figure, and the way to show it if a window is wanted and can be had."""
    from matplotlib.figure import Figure

    if window:
        from matplotlib import pyplot

        if pyplot.get_backend().lower() not in _FILE_BACKENDS:
            return pyplot.figure(**style), pyplot.show
    return Figure(**style), None
