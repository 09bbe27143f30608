"""Collective building blocks: shared errors, sums, and moving rows between ranks."""

import hashlib
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError

_LASTING: list[MPI.Comm] = []


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """The package's own communicator of the same ranks, which is never freed.

    Use it in place of a mesh's communicator. That one dies with its mesh, and mpi4py's lower-case
    calls attach a lock to it, whose release hangs the interpreter if an exception is on its way.
    The first call for a set of ranks is collective.
    """
    if comm.size == 1:
        return MPI.COMM_SELF
    for known in _LASTING:
        if MPI.Comm.Compare(known, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _LASTING.append(comm.Dup())
    return _LASTING[-1]


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what any rank raises in the block, which must not communicate."""
    comm = lasting(comm)
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    copy = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
    raise failure if comm.rank == first and failure is not None else copy


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def require_same(comm: MPI.Comm, name: str, *values: Any) -> None:
    """Refuse numbers, strings or arrays that differ between ranks, which would then part ways."""
    if comm.size == 1:
        return
    digest = hashlib.sha256()
    for value in map(np.asarray, values):
        digest.update((value + 0.0 if value.dtype.kind == "f" else value).tobytes())
    if len(set(lasting(comm).allgather(digest.digest()))) > 1:
        raise ProblemError(f"{name}: the ranks passed different ones. All must pass the same.")


def total(comm: MPI.Comm, values: Any, op: MPI.Op = MPI.SUM) -> Any:
    """The sum, or another reduction, of a number or an array over the ranks."""
    result = np.array(values, dtype=np.float64, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result if result.ndim else float(result)


def largest(comm: MPI.Comm, values: Array) -> float:
    """The largest magnitude in an array that is spread over the ranks; 0 if there is none."""
    return total(comm, np.abs(values).max(initial=0), MPI.MAX)


def send(comm: MPI.Comm, ranks: Array, *columns: Array) -> list[Array]:
    """Send row i of each column to ranks[i]. Rows arrive sorted by sender, then as sent."""
    comm, order = lasting(comm), np.argsort(ranks, kind="stable")
    cuts = np.cumsum(np.bincount(ranks, minlength=comm.size))[:-1]
    return [np.concatenate(comm.alltoall(np.split(column[order], cuts))) for column in columns]


def fetch(comm: MPI.Comm, indices: Array, *columns: Array) -> list[Array]:
    """Rows `indices` of arrays whose rows are spread over the ranks, in rank order."""
    if comm.size == 1:
        return [column[indices] for column in columns]
    starts = np.cumsum([0, *lasting(comm).allgather(len(columns[0]))])
    wanted, inverse = np.unique(indices, return_inverse=True)
    owners = np.searchsorted(starts, wanted, side="right") - 1
    rows, askers = send(comm, owners, wanted, np.full(len(wanted), comm.rank))
    answers = send(comm, askers, *(column[rows - starts[comm.rank]] for column in columns))
    return [answer[inverse] for answer in answers]


class Layout:
    """How the entries of a vector are shared: each rank holds its own, then copies of others'."""

    def __init__(self, comm: MPI.Comm, index_map: dolfinx.common.IndexMap, block: int = 1) -> None:
        self.comm = lasting(comm)
        self.owned = index_map.size_local * block
        self.size = self.owned + index_map.num_ghosts * block
        self.global_size = index_map.size_global * block
        self._map, self._block = index_map, block

    @cached_property
    def _vector(self) -> dolfinx.la.Vector:
        return dolfinx.la.vector(self._map, self._block)

    @cached_property
    def global_indices(self) -> Array:
        """The global index of each local entry."""
        blocks = np.concatenate([np.arange(*self._map.local_range), self._map.ghosts])
        return (blocks[:, None] * self._block + np.arange(self._block)).ravel()

    @property
    def owners(self) -> Array:
        """The rank that owns each copied entry."""
        return np.repeat(self._map.owners, self._block)

    def share(self, values: Array) -> Array:
        """The vector whose copies equal the owners' `values`."""
        if self.comm.size == 1:
            return values
        self._vector.array[: self.owned] = values[: self.owned]
        self._vector.scatter_forward()
        return self._vector.array.copy()

    def accumulate(self, values: Array) -> Array:
        """The sum of every rank's contribution to each entry, copies included."""
        if self.comm.size == 1:
            return values
        self._vector.array[:] = values
        self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
        self._vector.scatter_forward()
        return self._vector.array.copy()
