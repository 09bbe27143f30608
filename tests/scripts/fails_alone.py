"""The last rank meets an error that nobody foresaw, at the place that the argument names."""

import sys

import cases
from cases import COMM

import pgd_fenicsx as pgd
from pgd_fenicsx import parallel
from pgd_fenicsx.mesh import refine

parallel._PATIENCE = 1.0
problem, last = cases.laminated(), COMM.rank == COMM.size - 1
if sys.argv[1] == "inside" and last:
    refine.bisect = None
if sys.argv[1] == "script" and last:
    problem()
if sys.argv[1] == "typo":
    pgd.Diffusion(pgd.Plate(cases.line(2), [pgd.Layer("a", 1)]), problem())
pgd.solve(problem)
