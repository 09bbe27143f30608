"""A ZIP file of a JSON manifest and arrays, which any number of ranks write and read.

A table is a set of arrays whose rows are spread over the ranks. It is stored in blocks of rows, so
that no rank needs room for more than its own share and one block.

A ZIP file's own checksums are made anew whenever it is packed again. So the manifest also holds a
digest of each array, and one of itself.
"""

import hashlib
import io
import json
import math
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
VERSION = 2

_MANIFEST = "manifest.json"
_BLOCK_BYTES = 2**24

Table = Mapping[str, Array]


def write(
    comm: MPI.Comm, path: Path, manifest: dict[str, Any], whole: Table, tables: Mapping[str, Table]
) -> None:
    """Write rank 0's manifest and `whole` arrays, and every rank's rows of the tables."""
    with replacing(comm, path) as file, _zipping(file) as archive:
        writer = None if archive is None else _Writer(archive, {})
        blocks = {name: _write_table(comm, writer, name, table) for name, table in tables.items()}
        with together(comm):
            if writer is not None:
                for name, array in whole.items():
                    writer.add(name, array)
                writer.finish({**manifest, "format": FORMAT, "version": VERSION, "blocks": blocks})


@dataclass(frozen=True)
class _Writer:
    """Adds members to an open ZIP file, and notes their digests for the manifest."""

    archive: zipfile.ZipFile
    digests: dict[str, str]

    def add(self, name: str, array: Array) -> None:
        buffer = io.BytesIO()
        np.save(buffer, np.ascontiguousarray(array), allow_pickle=False)
        self.digests[name] = hashlib.sha256(buffer.getvalue()).hexdigest()
        self.archive.writestr(_member(f"{name}.npy"), buffer.getvalue())

    def finish(self, manifest: dict[str, Any]) -> None:
        manifest = manifest | {"digests": self.digests}
        text = json.dumps(manifest | {"digest": _digest(manifest)}, allow_nan=False)
        self.archive.writestr(_member(_MANIFEST), text)
        self.archive.close()


def _digest(manifest: dict[str, Any]) -> str:
    """The digest of a manifest's content, however its text is laid out."""
    content = {key: value for key, value in manifest.items() if key != "digest"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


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


def _write_table(comm: MPI.Comm, writer: _Writer | None, name: str, table: Table) -> list[int]:
    """Write the rows in rank order, and return the number in each block."""
    row_bytes = sum(array.itemsize * int(np.prod(array.shape[1:])) for array in table.values())
    own = list(chunks(len(next(iter(table.values()))), max(1, _BLOCK_BYTES // row_bytes)))
    blocks = [(rank, rows) for rank, parts in enumerate(comm.allgather(own)) for rows in parts]
    for number, (rank, rows) in enumerate(blocks):
        block = relay(comm, rank, {column: array[rows] for column, array in table.items()})
        with together(comm):
            if writer is not None:
                for column, array in block.items():
                    writer.add(f"{name}/{number}/{column}", array)
    return [rows.stop - rows.start for _, rows in blocks]


def _member(name: str) -> zipfile.ZipInfo:
    """A member of a ZIP file with a fixed date, so that the same solution gives the same bytes."""
    member = zipfile.ZipInfo(name)
    member.external_attr = 0o644 << 16
    return member


def require(condition: object, fault: str) -> None:
    """Raise an error for `blamed` to report, unless a condition on a file's content holds."""
    if not condition:
        raise ValueError(fault)


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    # Other methods can unpack a small file to any size; deflation, to 1000 times its size at most.
    method = archive.getinfo(name).compress_type
    require(method in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), "it is packed in an unusual way")
    return archive.read(name)


def _parse_array(name: str, data: bytes) -> Array:
    """The array of a .npy file. `numpy.load` would allocate whatever the header claims."""
    stream = io.BytesIO(data)
    require(np.lib.format.read_magic(stream) == (1, 0), f"{name} has an unknown header")
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    whole = math.prod(shape) * dtype.itemsize == len(data) - stream.tell()
    require(whole and dtype.kind in "if", f"{name} does not hold the numbers that it claims")
    return np.load(io.BytesIO(data), allow_pickle=False).astype(dtype.newbyteorder("="), copy=False)


@dataclass(frozen=True)
class Contents:
    """An open file, as one rank sees it. Nothing here communicates."""

    comm: MPI.Comm
    archive: zipfile.ZipFile
    manifest: dict[str, Any]

    def whole(self, name: str) -> Array:
        """An array that every rank reads in full."""
        data = _read_member(self.archive, f"{name}.npy")
        if "digests" in self.manifest:
            digest = hashlib.sha256(data).hexdigest()
            require(digest == self.manifest["digests"][name], f"{name} has been changed")
        return _parse_array(name, data)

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
                require(len(block) == count, f"block {number} of {column} lacks its {count} rows")
                parts.append(block[max(first - start, 0) : last - start])
            start += count
        return np.concatenate(parts)


@contextmanager
def blamed(comm: MPI.Comm, path: Path) -> Iterator[None]:
    """Report an error in the block, which must not communicate, as damage, and on every rank."""
    with together(comm), reading(path, "a saved solution"):
        yield


@contextmanager
def opened(comm: MPI.Comm, path: Path) -> Iterator[Contents]:
    """Open a file, and check its format, its version and its manifest's digest."""
    with zipfile.ZipFile(path) as archive:
        manifest = json.loads(_read_member(archive, _MANIFEST))
        require(manifest["format"] == FORMAT, f"its format is {manifest['format']!r}")
        version = manifest["version"]
        require(isinstance(version, int) and version >= 1, f"its version is {version!r}")
        if version > VERSION:
            raise ProblemError(
                f"{path} has format version {version}, and this pgd_fenicsx reads up to version "
                f"{VERSION}. Install a newer one."
            )
        if version > 1 or "digest" in manifest:
            require(manifest["digest"] == _digest(manifest), "its manifest has been changed")
        yield Contents(comm, archive, manifest)
