"""The limits on the size of a solve."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from pgd_fenicsx.forms.discretisation import degrees
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.options import Options

# The share of the machines' memory that a solve may plan to use, unless `max_memory` is given.
_SHARE = 0.7

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def count_dofs(meshes: Meshes, options: Options) -> int:
    """About how many unknowns one temperature mode and one flux mode have together.

    One in the thickness counts 200 times: the update's matrix holds rank² numbers for each.
    """
    (p, k), (in_plane, thickness) = degrees(options), meshes.counts
    per_cell = p + k if meshes.dim == 2 else p**2 / 2 + k * (k + 0.5)
    return int(per_cell * in_plane + 200 * (p + k) * thickness)


def memory_limit(comm: MPI.Comm, options: Options) -> float:
    """The bytes that a solve may plan to use, on all ranks together."""
    if options.max_memory is not None:
        return options.max_memory
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(path).read_text()))
    return _SHARE * sum(dict(comm.allgather((MPI.Get_processor_name(), memory))).values())
