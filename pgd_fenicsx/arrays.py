"""Array types and the dense algebra that several layers share."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np
import numpy.typing as npt
import scipy.linalg
from threadpoolctl import ThreadpoolController

Array = npt.NDArray[Any]

EPS = float(np.finfo(np.float64).eps)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread for a while: its threads fight with MPI's ranks over small arrays."""
    return _thread_pools().limit(limits=1)


def chunks(count: int, size: int) -> Iterator[slice]:
    """Slices of at most `size` that cover range(count)."""
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def compress(rows: Array) -> tuple[Array, Array]:
    """Write rows = C Q, with as few orthonormal rows in Q as rounding allows.

    Each row is reproduced to a few units of rounding of its own length, however small it is.
    """
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        return np.zeros((len(rows), 0)), np.zeros((0, rows.shape[1]))
    unit = rows / np.where(lengths > 0, lengths, 1)[:, None]
    q, r, order = scipy.linalg.qr(unit.T, mode="economic", pivoting=True, check_finite=False)
    rank = int(np.count_nonzero(np.abs(np.diag(r)) > 4 * EPS))
    return lengths[:, None] * r[:rank, np.argsort(order)].T, np.ascontiguousarray(q[:, :rank].T)
