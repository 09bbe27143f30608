"""Times PETSc's solvers on the kinds of systems that a solve meets:  linear_solvers.py [UNKNOWNS]

The defaults in pgd_fenicsx/tensor/petsc.py follow from this table. Times are milliseconds of
processor time, summed over the ranks: for the set-up, for one solve, and for each of a block of
solves. Iterative solvers reduce the residual a thousandfold. It also runs under mpiexec.
"""

import sys
import time

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from petsc4py import PETSc

from pgd_fenicsx import SolverError
from pgd_fenicsx.arrays import single_threaded
from pgd_fenicsx.parallel import Layout, total
from pgd_fenicsx.tensor import petsc

COMM = MPI.COMM_WORLD
THICKNESS, LEVELS, LOADS = 0.05, 10, 16
PREFIX = "trial_"

SOLVERS = {
    "PETSc": petsc.CHOLESKY,
    "CHOLMOD": petsc.CHOLMOD,
    "MUMPS, AMD": petsc.MUMPS,
    "MUMPS, METIS": petsc.MUMPS_METIS,
    "GAMG": petsc.GAMG,
    "hypre": petsc.HYPRE,
}


def plane(element, cells_across, stretch=1):
    """The index map, stiffness matrix and mass matrix of a rectangle with inclusions."""
    n = max(2, round(cells_across))
    mesh = dolfinx.mesh.create_unit_square(COMM, n, n, ghost_mode=dolfinx.mesh.GhostMode.none)
    space = dolfinx.fem.functionspace(mesh, element)
    k = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    k.interpolate(lambda x: np.where(np.sin(15 * x[0]) * np.sin(15 * x[1]) > 0.5, 1000.0, 1.0))
    mesh.geometry.x[:, 1] /= stretch
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    forms = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, k * u * v * ufl.dx
    matrices = [dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)) for form in forms]
    return space.dofmap.index_map, *(sp.csr_array(a.to_scipy(True), copy=True) for a in matrices)


def systems(unknowns):
    """The name, layout and matrix of each kind of system, with about so many unknowns."""
    for element, per_square in ((("P", 1), 1), (("P", 2), 4), (("CR", 1), 3)):
        index_map, stiffness, mass = plane(element, (unknowns / per_square) ** 0.5)
        yield f"plane, {element[0]}{element[1]}", Layout(COMM, index_map), stiffness + mass

    index_map, stiffness, mass = plane(("P", 2), (unknowns / 4) ** 0.5, stretch=30)
    yield "stretched, P2", Layout(COMM, index_map), stiffness + mass

    index_map, stiffness, mass = plane(("P", 1), (unknowns / LEVELS) ** 0.5)
    layout = Layout(COMM, index_map, LEVELS)
    decays = sp.diags_array((np.arange(1, LEVELS + 1) / THICKNESS) ** 2)
    yield (
        "set of planes",
        layout,
        sp.kron(stiffness, sp.eye_array(LEVELS), "csr") + sp.kron(mass, decays, "csr"),
    )

    h, line = THICKNESS / LEVELS, {"offsets": [-1, 0, 1], "shape": (LEVELS, LEVELS)}
    line_mass = sp.diags_array([h / 6, 2 * h / 3, h / 6], **line)
    line_stiffness = sp.diags_array([-1 / h, 2 / h, -1 / h], **line)
    yield (
        "thin 3D",
        layout,
        sp.kron(stiffness, line_mass, "csr") + sp.kron(mass, line_stiffness, "csr"),
    )


def milliseconds(layout, matrix, options):
    """The times of the set-up, of one solve, and of each solve of a block."""
    database = PETSc.Options(PREFIX)
    for key, value in options.items():
        database[key] = value
    loads = np.random.default_rng(0).random((LOADS, layout.size))
    direct, copy = options["ksp_type"] == "preonly", sp.csr_array(matrix, copy=True)
    try:
        clock = [time.process_time()]
        solver = petsc.SparseSolver(layout, copy, np.ones(layout.size, dtype=bool), PREFIX)
        clock.append(time.process_time())
        for load in loads[:2]:
            solver.solve(load)
        clock.append(time.process_time())
        if direct:
            solver.solve(loads)
        clock.append(time.process_time())
        solver.close()
    finally:
        for key in options:
            del database[key]
    return 1000 * total(COMM, np.diff(clock)) / [1, 2, LOADS if direct else np.nan]


def report(line):
    if COMM.rank == 0:
        print(line, flush=True)


def main(unknowns):
    for name, layout, matrix in systems(unknowns):
        report(f"\n{f'{name}, {layout.global_size} unknowns':34}  set-up   solve   block")
        for label, options in SOLVERS.items():
            if label == "PETSc" and unknowns > 50_000:
                continue  # it would take minutes
            repeats = max(1, min(10, 20_000 // unknowns))
            try:
                times = np.min([milliseconds(layout, matrix, options) for _ in range(repeats)], 0)
            except SolverError:
                report(f"  {label:32}  missing from this build, or failed")
            else:
                report(f"  {label:32}" + "".join(f"{value:8.2f}" for value in times))


if __name__ == "__main__":
    with single_threaded():
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 30_000)
