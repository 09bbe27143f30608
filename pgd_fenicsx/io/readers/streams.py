"""Takes text and numbers from a file's bytes, and never more than the bytes can hold."""

import codecs
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.errors import warn

# The C types of numbers: int, size_t and double.
Kind = Literal["int", "size", "real"]

_CUT_SHORT = "it holds fewer numbers than it announces"
_LEFT_OVER = "it holds more numbers than it announces"


def unmarked(data: bytes) -> bytes:
    """Text without its byte-order mark, and as UTF-8 if that marked it as UTF-16."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decoded(names: bytes) -> str:
    """The text of a file's names, which older programs write in a Windows code page."""
    try:
        return unicodedata.normalize("NFC", names.decode())
    except UnicodeDecodeError:
        warn(
            "The file's names are not in UTF-8, and were read as Windows-1252. Check them in "
            "plate.regions and plate.sides."
        )
        return names.decode("cp1252", errors="replace")


class TextNumbers:
    """Reads numbers in turn from text, in which any white space separates them."""

    def __init__(self, data: bytes, *, base: int = 10) -> None:
        filled = np.concatenate([[False], np.frombuffer(data, np.uint8) > ord(" ")])
        self._starts = np.append(np.flatnonzero(filled[1:] > filled[:-1]), len(data))
        self._data, self._base, self._position = data, base, 0

    def left(self) -> int:
        """How many integers remain."""
        return len(self._starts) - 1 - self._position

    def table(self, rows: int, *columns: tuple[Kind, int]) -> list[Array]:
        """The next rows, as an array for each run of columns, given by their kind and count."""
        width = sum(count for _, count in columns)
        if not 0 <= rows * width <= self.left():
            raise EOFError(_CUT_SHORT)
        arrays = [np.empty((rows, n), float if kind == "real" else np.int64) for kind, n in columns]
        for part in chunks(rows, 2**16):
            first, last = (self._position + width * row for row in (part.start, part.stop))
            words = self._data[self._starts[first] : self._starts[last]].split()
            if len(words) != last - first:
                raise ValueError("it has control characters among its numbers")
            offset = 0
            for (kind, count), array in zip(columns, arrays, strict=True):
                for column in range(count):
                    array[part, column] = self._parsed(kind, words[offset + column :: width])
                offset += count
        self._position += rows * width
        return arrays

    def _parsed(self, kind: Kind, words: list[bytes]) -> Array:
        if kind == "real":
            return np.fromiter(map(float, words), np.float64)
        numbers = map(int, words) if self._base == 10 else (int(w, self._base) for w in words)
        return np.fromiter(numbers, np.uint64 if kind == "size" else np.int64).view(np.int64)

    def take(self, kind: Kind, count: int = 1) -> Array:
        return self.table(count, (kind, 1))[0].ravel()

    def finish(self) -> None:
        if self.left():
            raise ValueError(_LEFT_OVER)


class BinaryNumbers:
    """Reads numbers in turn from bytes, in which a size_t takes `size` bytes."""

    def __init__(self, data: bytes, *, byte_order: str, size: int) -> None:
        self._data, self._position = data, 0
        codes = {"int": "i4", "size": f"u{size}", "real": "f8"}
        self._types = {kind: np.dtype(byte_order + code) for kind, code in codes.items()}

    def left(self) -> int:
        """How many integers remain."""
        return (len(self._data) - self._position) // 4

    def table(self, rows: int, *columns: tuple[Kind, int]) -> list[Array]:
        """The next rows, as an array for each run of columns, given by their kind and count."""
        layout = np.dtype([("", self._types[kind], (count,)) for kind, count in columns])
        if not 0 <= rows * layout.itemsize <= len(self._data) - self._position:
            raise EOFError(_CUT_SHORT)
        table = np.frombuffer(self._data, layout, rows, self._position)
        self._position += table.nbytes
        return [
            table[f"f{index}"].astype(np.float64 if kind == "real" else np.int64)
            for index, (kind, _) in enumerate(columns)
        ]

    def take(self, kind: Kind, count: int = 1) -> Array:
        return self.table(count, (kind, 1))[0].ravel()

    def finish(self) -> None:
        if self._data[self._position :].strip(b"\r\n"):
            raise ValueError(_LEFT_OVER)


Numbers = TextNumbers | BinaryNumbers


def records(
    numbers: Array,
    head: Callable[[memoryview, int], tuple[int, ...]],
    width: Callable[..., int],
) -> dict[tuple[int, ...], tuple[Array, Array]]:
    """Cut a list of integers into records of several kinds and widths.

    Args:
        numbers: The list.
        head: Given the list and the start of a record, the entries that tell its kind.
        width: Given those entries, the length of the record.

    Returns:
        For each kind, the places of its records among all, and those records as rows.
    """
    numbers = np.ascontiguousarray(numbers, dtype=np.int64)
    entries, start = numbers.data, 0
    starts: list[int] = []
    widths: dict[tuple[int, ...], int] = {}
    places = defaultdict(list)
    while start < len(numbers):
        kind = head(entries, start)
        if kind not in widths:
            widths[kind] = width(*kind)
        if not len(kind) <= widths[kind] <= len(numbers) - start:
            raise EOFError(_CUT_SHORT)
        places[kind].append(len(starts))
        starts.append(start)
        start += widths[kind]
    offsets = np.array(starts)
    return {
        kind: (np.array(rows), sliding_window_view(numbers, widths[kind])[offsets[rows]])
        for kind, rows in places.items()
    }
