"""Prints the communicators, PETSc objects and megabytes that many solves leave behind."""

import gc
import resource

import cases
from cases import COMM
from petsc4py import PETSc

import pgd_fenicsx as pgd


def free_communicator():
    """MPI hands out the lowest free handles, so the last of many rises with every one in use."""
    copies = [COMM.Dup() for _ in range(100)]
    handle = max(copy.py2f() for copy in copies)
    for copy in copies:
        copy.Free()
    return handle


def living_objects():
    PETSc.garbage_cleanup(COMM)
    return sum(isinstance(item, PETSc.Object) and bool(item.handle) for item in gc.get_objects())


def usage():
    gc.collect()
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return free_communicator(), living_objects(), megabytes


def solve(count):
    for index in range(count):
        if index % 25:
            pgd.approximate(cases.prescribed_flux(2, 1), 1, 1)
        else:
            solution = pgd.solve(cases.laminated(2), rtol=0.08)
            solution.bound(pgd.Mean(pgd.Volume()))
            solution.eval([0.5, 0.5, 0.05])
            solution.mode(0)


if __name__ == "__main__":
    solve(26)
    before = usage()
    solve(500 if COMM.size == 1 else 100)
    growth = [after - first for first, after in zip(before, usage(), strict=True)]
    if COMM.rank == 0:
        print(*growth)
