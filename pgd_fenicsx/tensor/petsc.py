"""Sparse symmetric positive definite solves, by the best solver that this PETSc has.

benchmarks/linear_solvers.py measures what the choices here rest on.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.errors import SolverError
from pgd_fenicsx.parallel import Layout, largest, send, total

Settings = dict[str, object]

# Unknowns below which PETSc's own Cholesky is quicker than MUMPS.
_SMALL = 500

# Unknowns above which multigrid is used. The first is for MUMPS at the lowest degree, whose rows
# have about 7 entries and suit multigrid best; the second is for everything else.
_DIRECT_LIMITS = 50_000, 400_000

# Unknowns, and entries in a row, above which a thin 3D system repays a nested dissection.
_DISSECTION_SIZE, _DISSECTION_ROW = 30_000, 15

# Keeps a matrix that is singular to within rounding positive definite.
_SHIFT = 1e-14

# Right-hand sides that go through a factorisation together. More would only take more memory.
_BLOCK = 32

# MUMPS's codes for a workspace that is too small, and the most that is added to it, in per cent.
_WORKSPACE_CODES = (-8, -9, -11, -12, -14, -15, -17, -20)
_MOST_WORKSPACE = 2000

_FACTORISE: Settings = {"ksp_type": "preonly", "pc_type": "cholesky"}
_ITERATE: Settings = {"ksp_type": "cg", "ksp_rtol": 1e-3, "ksp_max_it": 5000}
_ACCURATE: Settings = {"ksp_rtol": 1e-10}  # where iterations must stand in for a factorisation

CHOLESKY = _FACTORISE | {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0}
# CHOLMOD orders by AMD, and turns to nested dissection by itself when that leaves much fill.
CHOLMOD = _FACTORISE | {"pc_factor_mat_solver_type": "cholmod"}
# On plane meshes AMD orders in a fraction of the time that better orderings take.
MUMPS = _FACTORISE | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 0}
MUMPS_METIS = MUMPS | {"mat_mumps_icntl_7": 5}
# One sweep forwards on the way down and one backwards on the way up keep the cycle symmetric.
HYPRE = _ITERATE | {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_no_CF": True,
    "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
    "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
}
GAMG = _ITERATE | {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


@cache
def _has(package: str) -> bool:
    return PETSc.Sys.hasExternalPackage(package)


def _choices(layout: Layout, entries: float, *, direct: bool) -> list[Settings]:
    """The solvers to try in turn, for a matrix with so many entries."""
    size, serial = layout.global_size, layout.comm.size == 1
    cholmod = serial and (_has("cholmod") or _has("suitesparse"))  # PETSc's versions differ
    factorisations = [CHOLMOD] if cholmod else []
    if serial and not cholmod and (size < _SMALL or not _has("mumps")):
        factorisations.append(CHOLESKY)
    if _has("mumps"):
        thin_3d = direct and size > _DISSECTION_SIZE and entries > _DISSECTION_ROW * size
        factorisations.append(MUMPS_METIS if thin_3d else MUMPS)
    multigrid = HYPRE if _has("hypre") else GAMG
    if not factorisations:
        return [multigrid | _ACCURATE if direct else multigrid]
    if direct or size <= _DIRECT_LIMITS[cholmod or entries > 8 * size]:
        return factorisations
    # Multigrid may stall on stretched cells.
    return [multigrid | {"ksp_max_it": 300}, *factorisations]


@contextmanager
def _petsc_options(database: PETSc.Options, settings: Settings) -> Iterator[None]:
    """Put settings into PETSc's options for a while."""
    before = {key: database[key] for key in settings if key in database}
    for key, value in settings.items():
        database[key] = value
    try:
        yield
    finally:
        for key in settings:
            del database[key]
        for key, value in before.items():
            database[key] = value


class _MumpsStatus(NamedTuple):
    """How MUMPS ended: INFOG(1), negative for an error, INFOG(2), and its setting ICNTL(14)."""

    code: int
    detail: int
    workspace: int


def _mumps_status(ksp: PETSc.KSP) -> _MumpsStatus | None:
    """The status of a solver that is set up, the same on every rank, if it is MUMPS."""
    pc = ksp.getPC()
    if pc.getFactorSolverType() != "mumps":
        return None
    factor = pc.getFactorMatrix()
    return _MumpsStatus(factor.getMumpsInfog(1), factor.getMumpsInfog(2), factor.getMumpsIcntl(14))


def _owned_rows(layout: Layout, matrix: sp.csr_array) -> sp.csr_array:
    """This rank's rows of the sum of every rank's matrix, with global columns."""
    if layout.comm.size == 1:
        return matrix
    indices, shape = layout.global_indices, (layout.owned, layout.global_size)
    own, other = matrix[: layout.owned], matrix[layout.owned :].tocoo()
    rows, columns, values = send(
        layout.comm,
        layout.owners[other.row],
        indices[layout.owned + other.row],
        indices[other.col],
        other.data,
    )
    first = indices[0] if layout.owned else 0
    mine = sp.csr_array((own.data, indices[own.indices], own.indptr), shape=shape)
    mine.sort_indices()
    return mine + sp.csr_array((values, (rows - first, columns)), shape=shape)


def _hold(layout: Layout, matrix: sp.csr_array, free: Array) -> sp.csr_array:
    """The matrix with only a diagonal in the rows and columns that are not `free`."""
    diagonal = layout.accumulate(matrix.diagonal())
    if not free.all():
        matrix.data *= free[matrix.indices] & np.repeat(free, np.diff(matrix.indptr))
    addition = np.where(free, _SHIFT * diagonal, np.where(diagonal > 0, diagonal, 1.0))
    addition[layout.owned :] = 0
    places = np.arange(layout.size + 1, dtype=matrix.indices.dtype)
    return matrix + sp.csr_array((addition, places[:-1], places), matrix.shape)


class SparseSolver:
    """Solves with the sum of every rank's `matrix`, holding the entries that are not `free` at 0.

    It overwrites `matrix`. Large systems are solved roughly, by multigrid, unless `direct` asks
    for a factorisation at any size. PETSc options that start with `prefix` override the defaults.
    """

    def __init__(
        self,
        layout: Layout,
        matrix: sp.csr_array,
        free: Array,
        prefix: str,
        *,
        direct: bool = False,
    ) -> None:
        self._layout, self._free, self._prefix = layout, free, prefix
        # PETSc's thresholds for small pivots are absolute, and units are the user's choice.
        self._scale = 1 / (largest(layout.comm, matrix.diagonal()) or 1.0)
        matrix.data *= self._scale
        rows = _owned_rows(layout, _hold(layout, matrix, free))
        self._choices = _choices(layout, total(layout.comm, rows.nnz), direct=direct)
        self._database = PETSc.Options(prefix)
        # The defaults belong together: a user who names a preconditioner gets none of its details.
        if "pc_type" in self._database:
            self._choices = [_ITERATE | _ACCURATE if direct else _ITERATE]
        by_user = "pc_type" in self._database or "pc_factor_mat_solver_type" in self._database
        if layout.comm.size == 1 and (by_user or CHOLESKY in self._choices):
            # PETSc's own orderings never return if rounding has left an entry without its mirror.
            rows = (rows + rows.T) / 2
        rows.sort_indices()
        sizes = (layout.owned, layout.global_size)
        starts, columns = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
        self._matrix = PETSc.Mat().createAIJ(
            (sizes, sizes), csr=(starts, columns, rows.data), comm=layout.comm
        )
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._x, self._b = self._matrix.createVecs()
        self._ksp = PETSc.KSP()
        try:
            self._set_up_next()
        except SolverError:
            self.close()
            raise

    def _set_up_next(self) -> None:
        """Set up the first of the remaining solvers that takes the matrix."""
        while failure := self._set_up(self._choices.pop(0)):
            if not self._choices:
                raise SolverError(f"PETSc cannot set up the in-plane solver: {failure}")
        self._tolerance = self._ksp.rtol
        self._factorised = self._ksp.type == "preonly" and self._ksp.pc.type in ("cholesky", "lu")

    def _set_up(self, defaults: Settings) -> str | None:
        """Set up one solver, and say why if that fails. MUMPS gets the workspace it asks for."""
        settings = {key: value for key, value in defaults.items() if key not in self._database}
        while True:
            self._ksp.destroy()
            self._ksp.create(self._layout.comm)
            self._ksp.setOperators(self._matrix)
            self._ksp.setOptionsPrefix(self._prefix)
            try:
                with _petsc_options(self._database, settings):
                    self._ksp.setFromOptions()
                    self._ksp.setUp()
                status = _mumps_status(self._ksp)
            except PETSc.Error as error:
                return str(error)
            if status is None or status.code >= 0:
                return None
            if status.code not in _WORKSPACE_CODES or status.workspace >= _MOST_WORKSPACE:
                return f"MUMPS stopped with INFOG(1) = {status.code}, INFOG(2) = {status.detail}."
            settings["mat_mumps_icntl_14"] = max(2 * status.workspace, 50)

    def solve(self, rhs: Array, tighter: float = 1.0) -> Array:
        """The function that the matrix takes to the functional `rhs`, or one for each of its rows.

        `tighter` multiplies the relative tolerance of an iterative solver.
        """
        layout, loads = self._layout, np.atleast_2d(rhs)
        if layout.comm.size > 1:
            loads = np.reshape([layout.accumulate(load) for load in loads], loads.shape)
        result = np.ascontiguousarray(loads * self._free, dtype=np.float64)
        for block in chunks(len(result), _BLOCK):
            owned = result[block, : layout.owned]
            while failure := self._solve_in_place(owned, tighter):
                if not self._choices:
                    raise SolverError(
                        f"An in-plane solve failed ({failure}). PETSc options with the prefix "
                        f"{self._prefix!r} choose another solver."
                    )
                self._set_up_next()
        if layout.comm.size > 1:
            for row in result:
                row[:] = layout.share(row)
        result *= self._scale * self._free
        return result.reshape(rhs.shape)

    def _solve_in_place(self, loads: Array, tighter: float) -> str | None:
        """Replace the loads by their solutions, or leave them and say why that failed."""
        if self._factorised and len(loads) > 1:
            solutions = self._solve_block(loads)
        else:
            if not self._factorised:
                self._ksp.setTolerances(rtol=self._tolerance * tighter)
            solutions = np.empty_like(loads)
            for load, solution in zip(loads, solutions, strict=True):
                self._b.array[:] = load
                self._ksp.solve(self._b, self._x)
                solution[:] = self._x.array_r
                if self._ksp.reason < 0:
                    break
        if (reason := self._ksp.reason) < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            return str(names.get(reason, reason))
        if total(self._layout.comm, not np.isfinite(solutions).all()):
            return "the solution is not finite"
        loads[:] = solutions
        return None

    def _solve_block(self, loads: Array) -> Array:
        """The solutions for several loads, in one pass through the factors."""
        layout = self._layout
        sizes = (layout.owned, layout.global_size), (PETSc.DECIDE, len(loads))
        b, x = (PETSc.Mat().createDense(sizes, comm=layout.comm).setUp() for _ in range(2))
        try:
            b.getDenseArray()[:] = loads.T
            b.assemble()
            x.assemble()
            self._ksp.matSolve(b, x)
            return x.getDenseArray().T.copy()
        finally:
            b.destroy()
            x.destroy()

    def close(self) -> None:
        """Free the PETSc objects. This is collective, so it cannot be left to the collector."""
        for item in (self._ksp, self._matrix, self._x, self._b):
            item.destroy()
