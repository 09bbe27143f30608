"""Collective building blocks: shared errors, sums, and moving rows between ranks."""

import atexit
import hashlib
import inspect
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

from mpi4py import MPI

import dolfinx
import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError

_LASTING: list[MPI.Comm] = []

# How long a rank that has failed waits for the others, beyond the time that its call has taken.
_PATIENCE = 10.0

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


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
    _raise_first(comm, failure)


def _raise_first(comm: MPI.Comm, failure: BaseException | None) -> None:
    """Raise on every rank the failure of the first rank that has one."""
    first = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if first == comm.size:
        return
    copy = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
    raise failure if comm.rank == first and failure is not None else copy


class _Watch:
    """Has the ranks meet as they enter and leave a public call, and say how they fare.

    They meet on a communicator of its own, so that a rank that has failed cannot be taken for one
    that is still at work.
    """

    WELL, FAILED, GONE = range(3)

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm, self.busy, self.broken = comm.Dup(), False, False

    def announce(self, state: int) -> tuple[MPI.Request, Array]:
        worst = np.array([state])
        return self.comm.Iallreduce(MPI.IN_PLACE, worst, MPI.MAX), worst

    def meet(self, state: int, seconds: float | None = None) -> int:
        """The worst state of any rank. The run is aborted if they do not all come in time."""
        request, worst = self.announce(state)
        if seconds is None:
            request.Wait()
        elif not _completes([request], seconds):
            traceback.print_exc()
            print(
                f"pgd_fenicsx: rank {self.comm.rank} met this error alone, and the others would "
                "wait for it for ever. The run is aborted.",
                file=sys.stderr,
                flush=True,
            )
            time.sleep(0.2)  # The launcher drops output that it has not yet passed on.
            MPI.COMM_WORLD.Abort(1)
        return int(worst[0])

    @contextmanager
    def over_a_call(self) -> Iterator[None]:
        self.broken = self.broken or self.meet(self.WELL) == self.GONE
        if self.broken:
            raise RuntimeError("Another rank has ended, and this call needs every rank.")
        self.busy, start = True, time.monotonic()
        try:
            yield
        except BaseException:
            self.meet(self.FAILED, _PATIENCE + time.monotonic() - start)
            _raise_first(self.comm, sys.exception())
        else:
            if self.meet(self.WELL) == self.FAILED:
                _raise_first(self.comm, None)
        finally:
            self.busy = False


_WATCHES: dict[int, _Watch] = {}


def _completes(requests: list[MPI.Request], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not MPI.Request.Testall(requests):
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-3)
    return True


@atexit.register
def _take_leave() -> None:
    """Tell ranks that enter another call that this one will not come, as after its own error."""
    if _WATCHES and not MPI.Is_finalized():
        pending = [watch.announce(watch.GONE) for watch in _WATCHES.values() if not watch.broken]
        _completes([request for request, _ in pending], np.inf)


def collective(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Mark a public call that all ranks make, so that no error on some of them hangs the others.

    An error is raised on every rank if they all reach the end of the call. If a rank fails and the
    others wait for it inside the call, it prints its error and aborts the run. The ranks are those
    of the first argument that is a communicator, mesh, plate, problem or solution, or else of the
    default of the parameter `comm`.
    """
    parameter = inspect.signature(function).parameters.get("comm")

    @wraps(function)
    def watched(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if MPI.COMM_WORLD.size == 1:
            return function(*args, **keywords)
        given = (*args, *keywords.values(), parameter and parameter.default)
        comm = lasting(next((c for c in map(_comm_of, given) if c is not None), MPI.COMM_SELF))
        if comm.size > 1 and id(comm) not in _WATCHES:
            _WATCHES[id(comm)] = _Watch(comm)
        watch = _WATCHES.get(id(comm))
        with nullcontext() if watch is None or watch.busy else watch.over_a_call():
            return function(*args, **keywords)

    return watched


def _comm_of(value: Any) -> MPI.Comm | None:
    for attribute in ("plate", "_meshes", "comm"):
        value = getattr(value, attribute, value)
    return value if isinstance(value, MPI.Comm) else None


def _portable(error: BaseException | None) -> BaseException:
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


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Whether a condition holds on some rank."""
    return total(comm, bool(condition)) > 0


def bounding_box(comm: MPI.Comm, points: Array) -> Array:
    """The lowest and the highest coordinates of points that are spread over the ranks."""
    local = [[(sign * c).max(initial=-np.inf) for c in points.T] for sign in (-1, 1)]
    return total(comm, local, MPI.MAX) * np.array([[-1], [1]])


def rows_before(comm: MPI.Comm, count: int) -> int:
    """The global index of this rank's first row, if each rank has its `count` of rows."""
    return sum(lasting(comm).allgather(count)[: comm.rank])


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

    def widened(self, width: int) -> "Layout":
        """The layout of vectors that have `width` entries for each of these."""
        return Layout(self.comm, self._map, self._block * width)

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
