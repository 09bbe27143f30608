"""Reads text files however they were saved, and words the mistakes in them."""

import codecs
import difflib
import io
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO, TypeVar

from mpi4py import MPI

from pgd_fenicsx.errors import ProblemError, warn
from pgd_fenicsx.parallel import lasting, together

MAX_BYTES = 20_000_000
MAX_LAYERS = 500
MAX_UNITS = 10_000

# Products of larger numbers would overflow in a solve.
MAX_NUMBER = 1e30

NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)

# What a spreadsheet leaves in place of a number is no comment: a trace would silently lose the row.
_COMMENT = re.compile(r"(^|\s)#(?!N/A|NAME\?|[A-Z/0]+!(\s|$)).*")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

_Result = TypeVar("_Result")


def open_text(path: Path, *, max_bytes: int = MAX_BYTES) -> TextIO:
    """A file's text, in any Unicode encoding that is marked, or else UTF-8 or Windows-1252."""
    too_large = ProblemError(f"{path}: the file is larger than the limit of {max_bytes:,} bytes.")
    try:
        if path.stat().st_size > max_bytes:
            raise too_large
        with path.open("rb") as file:
            data = file.read() if path.is_file() else file.read(max_bytes + 1)
    except OSError as error:
        raise ProblemError(f"{path}: cannot be read: {error.strerror}.{_near_file(path)}") from None
    if len(data) > max_bytes:
        raise too_large
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None:
        if b"\0" in data:
            raise ProblemError(f"{path}: this is not a text file. Save it as plain UTF-8 text.")
        encoding = "utf-8-sig" if _is_utf8(data) else "cp1252"
    return io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace")


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _near_file(path: Path) -> str:
    try:
        return "" if path.exists() else near(path.name, (p.name for p in path.parent.iterdir()))
    except OSError:
        return ""


@dataclass(frozen=True)
class Line:
    """A line of a file without its comment, and where it stands."""

    place: str
    text: str

    @property
    def fields(self) -> list[str]:
        return self.text.split()

    def mistake(self, cause: str) -> ProblemError:
        return ProblemError(f"{self.place}: {cause}")

    @property
    def advice(self) -> str:
        """A sentence for a line that was refused, if it looks as a CSV file's does."""
        is_csv = re.search(r'[;,"].*[;,"]', self.text)
        return " Put blanks or tabs between fields, and no quotes round them." if is_csv else ""

    def number(self, name: str, index: int = 0, *, positive: bool = False) -> float:
        """One of the fields as a finite number."""
        word = self.fields[index]
        if not NUMBER.fullmatch(word) or not math.isfinite(float(word)):
            advice = " Write decimals with a point." if re.search(r"\d,\d", word) else ""
            raise self.mistake(f"{name} must be a finite number, not {quoted(word)}.{advice}")
        if abs(float(word)) > MAX_NUMBER:
            raise self.mistake(f"{name} must be at most {MAX_NUMBER:g} in size, not {word}.")
        if positive and float(word) < 1 / MAX_NUMBER:
            raise self.mistake(f"{name} must be positive, not {word}.")
        return float(word)


def lines(path: Path, text: TextIO | None = None) -> Iterator[Line]:
    """The lines of a file that hold more than blanks and comments."""
    for number, line in enumerate(text or open_text(path), 1):
        content = (_COMMENT.sub("", line) if "#" in line else line).strip().strip("\ufeff\x1a")
        if content.strip():
            yield Line(f"{path}, line {number}", content.strip())


def quoted(value: object) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def near(name: object, known: Iterable[object]) -> str:
    """A sentence that suggests the known name which is most like a wrong one, if any is."""
    folded = {str(each).casefold(): each for each in known}
    matches = difflib.get_close_matches(str(name)[:200].casefold(), folded, n=1)
    return f" Did you mean {folded[matches[0]]!r}?" if matches else ""


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """The cause of a mistake in a name, with the near name or else some of the choices."""
    choices = list(known)
    listed = ", ".join(map(repr, choices[:16])) + (" and more" if len(choices) > 16 else "")
    otherwise = f" The choices are {listed}." if choices else " There are none."
    return f"there is no {kind} {quoted(name)}.{near(name, choices) or otherwise}"


@contextmanager
def at(place: object) -> Iterator[None]:
    """Say where in the input a ProblemError arose."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{place}: {error}") from None


def read_once(comm: MPI.Comm, read: Callable[[], _Result]) -> _Result:
    """Read on rank 0. The result or the error, and the warnings, reach every rank."""
    if not isinstance(comm, MPI.Comm):
        raise ProblemError(f"comm must be an MPI communicator, not {comm!r}.")
    with together(comm), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        own = read() if comm.rank == 0 else None
    result, notes = lasting(comm).bcast((own, [str(warning.message) for warning in caught]))
    for note in dict.fromkeys(notes):
        warn(note)
    return result
