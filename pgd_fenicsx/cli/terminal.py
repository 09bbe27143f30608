"""What the command line says while it works. Only rank 0 speaks."""

import io
import logging
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout

from mpi4py import MPI

import click

# A run shows a line for each mesh once it has taken this many seconds.
_LONG = 3.0

# Where the solver's live line cannot be shown, no more than this many seconds pass without a line.
_SILENCE = 10.0


def say(text: str, *, err: bool = False) -> None:
    """Print on rank 0, on standard error with `err`. What the terminal cannot show is escaped."""
    if MPI.COMM_WORLD.rank == 0:
        encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
        click.echo(text.encode(encoding, "backslashreplace").decode(encoding), err=err)


def complain(kind: str, message: object) -> None:
    """Print an error or a warning on one line."""
    text = " ".join(str(message).splitlines())
    shown = (each if each.isprintable() else repr(each)[1:-1] for each in text)
    say(f"{kind}: {''.join(shown)}", err=True)


def silent_on_other_ranks() -> AbstractContextManager[object]:
    """Keep click from printing its help once for each rank."""
    return redirect_stdout(io.StringIO()) if MPI.COMM_WORLD.rank else nullcontext()


class _Progress(logging.Handler):
    """Shows the solver's log on a long run. Unlike its live line, it needs no terminal."""

    def __init__(self) -> None:
        super().__init__()
        self._start = self._spoken = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno > logging.INFO or time.monotonic() - self._start > _LONG:
            self._spoken = time.monotonic()
            say(record.getMessage(), err=True)

    def break_silences(self, done: threading.Event) -> None:
        """Show that a slow mesh is being worked on. It runs in a thread, and so calls no MPI."""
        while not done.wait(self._spoken + _SILENCE - time.monotonic()):
            if (now := time.monotonic()) >= self._spoken + _SILENCE:
                self._spoken = now
                click.echo(f"still solving, {now - self._start:.0f} s", err=True)


@contextmanager
def progress() -> Iterator[None]:
    """Show the progress of a solve on standard error."""
    logger, handler = logging.getLogger("pgd_fenicsx"), _Progress()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    done = threading.Event()
    if MPI.COMM_WORLD.rank == 0 and not sys.stderr.isatty():
        threading.Thread(target=handler.break_silences, args=[done], daemon=True).start()
    try:
        yield
    finally:
        done.set()
        logger.removeHandler(handler)
        logger.setLevel(level)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning once, on one line, without the source code that gave it."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            complain("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
