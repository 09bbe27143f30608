"""What every reader and writer needs: paths, optional libraries, and writing all or nothing."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, BinaryIO

from mpi4py import MPI

from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.parallel import lasting, together

PathLike = str | os.PathLike[str]


def optional(module: str, purpose: str) -> ModuleType:
    """A module that the `all` extra installs."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.split(".")[0].removesuffix("modules")
        raise ImportError(
            f"{purpose} needs {package}, which cannot be imported ({error}). Install pgd-fenicsx "
            f"with its `all` extra, or run: pip install {package}"
        ) from None


def shared_path(comm: MPI.Comm, path: PathLike) -> Path:
    """Rank 0's path, on every rank."""
    with together(comm):
        if not isinstance(path, str | os.PathLike):
            raise ProblemError(f"path must be a string or a Path, not {path!r}.")
        own = Path(os.fsdecode(path)).expanduser().absolute()
    return lasting(comm).bcast(own)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into a ProblemError."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise ProblemError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        yield
    except (ProblemError, ImportError, Warning):
        raise
    except Exception as error:
        raise ProblemError(
            f"{path} is damaged, or is not {kind} ({type(error).__name__}: {error}). Write or "
            "copy it again."
        ) from error


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    target = path.resolve()
    if target.exists() and not target.is_file():
        raise ProblemError(f"{path} exists and is not a file. Give the name of a file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f"{target.name[:50]}.{secrets.token_hex(4)}.partial")
    file = draft.open("xb")
    try:
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        with suppress(OSError):
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        # Closing flushes, which on a full disk would fail again, and on this rank alone.
        with suppress(OSError):
            file.close()
        draft.unlink(missing_ok=True)


@contextmanager
def replacing(comm: MPI.Comm, path: Path) -> Iterator[BinaryIO | None]:
    """A file on rank 0, None elsewhere, that takes the place of `path` only once it is whole."""
    with ExitStack() as stack:
        with together(comm):
            file = stack.enter_context(_replacing(path)) if comm.rank == 0 else None
        yield file
        with together(comm):
            stack.close()


def relay(comm: MPI.Comm, source: int, item: Any) -> Any:
    """On rank 0, the item of rank `source`; None elsewhere."""
    if comm.rank == 0:
        return item if source == 0 else comm.recv(source=source)
    if comm.rank == source:
        comm.send(item, dest=0)
    return None
