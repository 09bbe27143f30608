"""A ZIP file of a JSON manifest and arrays, which any number of ranks write and read.

A table is a set of arrays whose rows are spread over the ranks. It is stored in blocks of rows, so
that no rank needs room for more than its own share and one block.
"""

import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.io.files import reading, relay, replacing
from pgd_fenicsx.parallel import together

FORMAT = "pgd_fenicsx solution"
VERSION = 1

_MANIFEST = "manifest.json"
_BLOCK_BYTES = 2**24

Table = Mapping[str, Array]


def write(
    comm: MPI.Comm, path: Path, manifest: dict[str, Any], whole: Table, tables: Mapping[str, Table]
) -> None:
    """Write rank 0's manifest and `whole` arrays, and every rank's rows of the tables."""
    with replacing(comm, path) as file, _zipping(file) as archive:
        blocks = {name: _write_table(comm, archive, name, table) for name, table in tables.items()}
        with together(comm):
            if archive is not None:
                for name, array in whole.items():
                    _write_array(archive, name, array)
                content = {"format": FORMAT, "version": VERSION, **manifest, "blocks": blocks}
                archive.writestr(_member(_MANIFEST), json.dumps(content, allow_nan=False))
                archive.close()


@contextmanager
def _zipping(file: BinaryIO | None) -> Iterator[zipfile.ZipFile | None]:
    archive = None if file is None else zipfile.ZipFile(file, "w")
    try:
        yield archive
    finally:
        # It is still open only after an error, which every rank is raising already.
        with suppress(OSError, ValueError):
            if archive is not None:
                archive.close()


def _write_table(
    comm: MPI.Comm, archive: zipfile.ZipFile | None, name: str, table: Table
) -> list[int]:
    """Write the rows in rank order, and return the number in each block."""
    row_bytes = sum(array.itemsize * int(np.prod(array.shape[1:])) for array in table.values())
    own = list(chunks(len(next(iter(table.values()))), max(1, _BLOCK_BYTES // row_bytes)))
    blocks = [(rank, rows) for rank, parts in enumerate(comm.allgather(own)) for rows in parts]
    for number, (rank, rows) in enumerate(blocks):
        block = relay(comm, rank, {column: array[rows] for column, array in table.items()})
        with together(comm):
            if archive is not None:
                for column, array in block.items():
                    _write_array(archive, f"{name}/{number}/{column}", array)
    return [rows.stop - rows.start for _, rows in blocks]


def _member(name: str) -> zipfile.ZipInfo:
    """It has a fixed date, so that the same solution gives the same bytes."""
    member = zipfile.ZipInfo(name)
    member.external_attr = 0o644 << 16
    return member


def _write_array(archive: zipfile.ZipFile, name: str, array: Array) -> None:
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(array), allow_pickle=False)
    archive.writestr(_member(f"{name}.npy"), buffer.getvalue())


@dataclass(frozen=True)
class Contents:
    """An open file, as one rank sees it. Nothing here communicates."""

    comm: MPI.Comm
    archive: zipfile.ZipFile
    manifest: dict[str, Any]

    def whole(self, name: str) -> Array:
        # Read to its end first, for only then is the checksum compared.
        return np.load(io.BytesIO(self.archive.read(f"{name}.npy")), allow_pickle=False)

    def row_count(self, table: str) -> int:
        return sum(self.manifest["blocks"][table])

    def share(self, table: str, column: str) -> Array:
        """This rank's even share of the rows of an array."""
        counts = self.manifest["blocks"][table]
        first, last = (
            self.row_count(table) * (self.comm.rank + i) // self.comm.size for i in (0, 1)
        )
        parts, start = [], 0
        for number, count in enumerate(counts):
            # An empty share still needs a block, for the shape of a row.
            if start <= first < start + count or first < start < last:
                block = self.whole(f"{table}/{number}/{column}")
                if len(block) != count:
                    raise ValueError(f"block {number} of {column} does not have {count} rows")
                parts.append(block[max(first - start, 0) : last - start])
            start += count
        return np.concatenate(parts)


@contextmanager
def opened(comm: MPI.Comm, path: Path) -> Iterator[Contents]:
    """Whatever goes wrong in the block, which must not communicate, is raised on every rank."""
    with together(comm), reading(path, "a saved solution"), zipfile.ZipFile(path) as archive:
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] != FORMAT:
            raise ValueError(f"its format is {manifest['format']!r}")
        if manifest["version"] > VERSION:
            raise ProblemError(
                f"{path} has format version {manifest['version']}, and this pgd_fenicsx reads up "
                f"to version {VERSION}. Install a newer one."
            )
        yield Contents(comm, archive, manifest)
