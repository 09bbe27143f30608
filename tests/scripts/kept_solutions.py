"""Prints how many more communicators are in use once twice as many solutions are kept."""

import cases
from many_solves import free_communicator

import pgd_fenicsx as pgd
from pgd_fenicsx.mesh import plane


def solved():
    solution = pgd.solve(cases.prescribed_flux(2, 1), rtol=0.05)
    assert solution.plate.cells[0] > 2
    solution.eval([0.5, 0.5])
    solution.mode(0)
    return solution


plane._KEPT = 4
kept = [solved() for _ in range(20)]
before = free_communicator()
kept += [solved() for _ in range(20)]
print(free_communicator() - before)
