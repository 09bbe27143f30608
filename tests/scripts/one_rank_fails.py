"""Faults that only the last rank sees. Every rank must raise, and the next solve must work."""

import cases
import dolfinx
import numpy as np
import ufl
from cases import COMM

import pgd_fenicsx as pgd
from pgd_fenicsx.parallel import collective

last = COMM.rank == COMM.size - 1
mesh, layers = cases.square(4), [pgd.Layer("a", 1)]
plate, held = pgd.Plate(mesh, layers), {pgd.Bottom(): pgd.Dirichlet()}
problem = pgd.Diffusion(plate, 1, source=1, boundary=held)
solution = pgd.solve(problem)

k = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
k.x.array[:] = -1 if last else 1
corner = pgd.Separated(lambda x: ufl.sqrt(x[0] + x[1] - 0.2))
faults = [
    lambda: pgd.Plate(mesh, layers, regions={"a": lambda x: x[0] < 2 / int(not last)}),
    lambda: pgd.Plate(mesh, [] if last else layers),
    lambda: pgd.Diffusion(plate, k),
    lambda: pgd.Diffusion(plate, np.nan if last else 1),
    lambda: pgd.Diffusion(plate, {pgd.Volume("b" if last else None): 1}),
    lambda: pgd.solve(pgd.Diffusion(plate, 1, source=corner, boundary=held)),
    lambda: pgd.solve(problem, rtol=-1 if last else 1),
    lambda: solution.bound(pgd.Mean(pgd.Top("b" if last else None))),
    lambda: solution.eval([0, 0, np.nan if last else 0]),
    lambda: pgd.Plate(mesh, [pgd.Layer("a", 1 + last)]),
    lambda: pgd.Diffusion(plate, 1 + last),
    lambda: pgd.Diffusion(plate, 1, boundary={} if last else held),
    lambda: pgd.solve(problem, options=pgd.Options(degree=1 + last)),
    lambda: solution.bound(pgd.Goal(source=1 + last)),
    lambda: collective(lambda plate: 1 / int(not last))(plate),
]
for fault in faults:
    try:
        fault()
    except (pgd.ProblemError, ZeroDivisionError) as error:
        assert len(set(COMM.allgather(repr(error)))) == 1
    else:
        COMM.Abort(1)
assert abs(pgd.solve(problem).energy_norm ** 2 - 1 / 3) < 1e-12  # u = z − z²/2
if COMM.rank == 0:
    print(len(faults), "raised everywhere")
