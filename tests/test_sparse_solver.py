"""Every sparse solver that the build has agrees with dense algebra, or says why it cannot."""

from contextlib import closing, contextmanager

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from cases import line, square
from petsc4py import PETSc

from pgd_fenicsx import SolverError, compat
from pgd_fenicsx.parallel import Layout
from pgd_fenicsx.tensor import petsc

COMM = MPI.COMM_WORLD
PREFIX = "sparse_test_"

needs_mumps = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="needs MUMPS")


@contextmanager
def options(**settings):
    database = PETSc.Options(PREFIX)
    for key, value in settings.items():
        database[key] = value
    try:
        yield database
    finally:
        for key in settings:
            del database[key]


class System:
    """The graph Laplacian of a mesh's nodes plus a mass, with every seventh node held."""

    def __init__(self, mesh, mass=0.1, unit=1.0):
        self.layout = Layout(COMM, mesh.geometry.index_map())
        cells = compat.geometry_dofmap(mesh)[
            : mesh.topology.index_map(mesh.topology.dim).size_local
        ]
        corners = cells.shape[1]
        block = unit * ((corners + mass) * np.eye(corners) - 1)
        places = np.repeat(cells, corners, axis=1).ravel(), np.tile(cells, corners).ravel()
        values = np.tile(block.ravel(), len(cells))
        self.matrix = sp.csr_array((values, places), shape=(self.layout.size,) * 2)
        self.free = self.layout.global_indices % 7 != 6

    def solver(self, **keywords):
        copy = self.matrix.copy()
        return closing(petsc.SparseSolver(self.layout, copy, self.free, PREFIX, **keywords))

    def loads(self, count):
        return np.random.default_rng(COMM.rank).standard_normal((count, self.layout.size))

    def dense_solutions(self, loads):
        size, indices = self.layout.global_size, self.layout.global_indices
        matrix, rhs = np.zeros((size, size)), np.zeros((size, len(loads)))
        matrix[np.ix_(indices, indices)], rhs[indices] = self.matrix.toarray(), loads.T
        matrix, rhs, free = COMM.allreduce(matrix), COMM.allreduce(rhs), np.arange(size) % 7 != 6
        result = np.zeros_like(rhs)
        result[free] = np.linalg.solve(matrix[np.ix_(free, free)], rhs[free])
        return result[indices].T

    def check(self, solver, count=3):
        loads = self.loads(count)
        expected = self.dense_solutions(loads)
        tolerance = 1e-7 * COMM.allreduce(np.abs(expected).max(initial=0), MPI.MAX)
        together, alone = solver.solve(loads), solver.solve(loads[0])
        assert (together.shape, alone.shape) == (loads.shape, loads[0].shape)
        np.testing.assert_allclose(together, expected, rtol=0, atol=tolerance)
        np.testing.assert_allclose(alone, expected[0], rtol=0, atol=tolerance)
        np.testing.assert_array_equal(loads, self.loads(count))


@pytest.mark.parametrize("kept", ["cholmod suitesparse mumps hypre", "mumps hypre", "hypre", ""])
@pytest.mark.parametrize("cells", [3, 24])
def test_direct_solves_whatever_the_build_lacks(monkeypatch, kept, cells):
    has = petsc._has
    monkeypatch.setattr(petsc, "_has", lambda name: has(name) and name in kept)
    monkeypatch.setattr(petsc, "_DIRECT_LIMITS", (0, 0))
    system = System(square(cells))
    with system.solver(direct=True) as solver:
        system.check(solver, count=35)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_one_cell_in_any_unit(unit):
    system = System(line(1), unit=unit)
    with system.solver() as solver:
        system.check(solver)
        assert solver.solve(system.loads(0)).shape == (0, system.layout.size)


@pytest.mark.parametrize("settings", [{"ksp_rtol": 1e-11}, {"ksp_rtol": 1e-11, "ksp_max_it": 1}])
def test_multigrid_converges_or_a_factorisation_takes_over(monkeypatch, settings):
    if "ksp_max_it" in settings and COMM.size > 1 and not petsc._has("mumps"):
        pytest.skip("needs MUMPS")
    monkeypatch.setattr(petsc, "_DIRECT_LIMITS", (0, 0))
    system = System(square(24))
    with options(**settings), system.solver() as solver:
        system.check(solver)


@needs_mumps
def test_a_pivot_below_zero_is_survived():
    # Rounding does this to matrices that are nearly singular, and CHOLMOD then gives up.
    system = System(square(110), mass=-1e-9)
    system.free[:] = True
    values = np.sin(system.layout.global_indices)
    with system.solver(direct=True) as solver:
        solution = solver.solve(system.matrix @ values)
    np.testing.assert_allclose(solution, values, atol=1e-5)


@needs_mumps
def test_mumps_gets_the_workspace_that_it_asks_for(monkeypatch):
    system = System(square(24))
    mumps = petsc.MUMPS | {"mat_mumps_icntl_14": -95}
    with options(**mumps) as database:
        with system.solver() as solver:
            system.check(solver)
        assert database["mat_mumps_icntl_14"] == "-95"
        monkeypatch.setattr(petsc, "_MOST_WORKSPACE", -100)
        with pytest.raises(SolverError, match=r"MUMPS stopped with INFOG\(1\) = -(8|9),"):
            system.solver()


@needs_mumps
def test_other_errors_of_mumps_are_reported_with_their_code():
    system = System(square(110))
    one_megabyte = petsc.MUMPS | {"mat_mumps_icntl_23": 1}
    with options(**one_megabyte), pytest.raises(SolverError, match=r"INFOG\(1\) = -\d+, INFOG"):
        system.solver()


def test_loads_that_are_not_finite_are_an_error_on_every_rank():
    system = System(square(3))
    loads = system.loads(2)
    loads[1] = np.nan if COMM.rank == 0 else 0
    with system.solver() as solver, pytest.raises(SolverError, match="solve failed"):
        solver.solve(loads)
