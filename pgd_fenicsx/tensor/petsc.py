"""Sparse symmetric positive definite solves, by PETSc."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import SolverError
from pgd_fenicsx.parallel import Layout, largest, send, total

# Unknowns above which multigrid is used: for the lowest degree, whose rows have about 7 entries,
# and for higher ones, on which it is less efficient.
_DIRECT_LIMITS = 50_000, 400_000

_ITERATIVE: dict[str, object] = {"ksp_type": "cg", "ksp_rtol": 1e-3, "ksp_max_it": 5000}

# Keeps a matrix that is singular to within rounding positive definite.
_SHIFT = 1e-14


_MUMPS: dict[str, object] = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    # On plane meshes AMD orders in a fraction of the time that better orderings take.
    "mat_mumps_icntl_7": 0,
}

_CHOLESKY: dict[str, object] = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_ordering_type": "nd",
    "pc_factor_zeropivot": 0,
}

_MULTIGRID: dict[str, object] = _ITERATIVE | {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def _default_options(layout: Layout, entries: float) -> list[dict[str, object]]:
    """The solvers to try in turn. Multigrid may stall on stretched cells."""
    mumps = PETSc.Sys.hasExternalPackage("mumps")
    if layout.global_size > _DIRECT_LIMITS[entries > 8 * layout.global_size]:
        return [_MULTIGRID | {"ksp_max_it": 300}, _MUMPS] if mumps else [_MULTIGRID]
    if layout.comm.size == 1 and (layout.global_size < 500 or not mumps):
        return [_CHOLESKY]
    return [_MUMPS if mumps else _MULTIGRID]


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


class SparseSolver:
    """Solves with the sum of every rank's `matrix`, holding the entries that are not `free` at 0.

    It overwrites `matrix`. PETSc options that start with `prefix` override the defaults.
    """

    def __init__(self, layout: Layout, matrix: sp.csr_array, free: Array, prefix: str) -> None:
        self._layout, self._free, self._prefix = layout, free, prefix
        # PETSc's thresholds for small pivots are absolute, and units are the user's choice.
        self._scale = 1 / (largest(layout.comm, matrix.diagonal()) or 1.0)
        matrix.data *= self._scale
        diagonal = layout.accumulate(matrix.diagonal())
        matrix.data *= free[matrix.indices] & np.repeat(free, np.diff(matrix.indptr))
        addition = np.where(free, _SHIFT * diagonal, np.where(diagonal > 0, diagonal, 1.0))
        addition[layout.owned :] = 0
        places = np.arange(layout.size + 1, dtype=matrix.indices.dtype)
        rows = _owned_rows(
            layout, matrix + sp.csr_array((addition, places[:-1], places), matrix.shape)
        )
        # The defaults belong together: a user who names a preconditioner gets none of its details.
        self._choices = _default_options(layout, total(layout.comm, rows.nnz))
        if "pc_type" in PETSc.Options(prefix):
            self._choices = [_ITERATIVE]
        if layout.comm.size == 1 and self._choices[0] in (_CHOLESKY, _ITERATIVE):
            # PETSc's own orderings never return if rounding has left an entry without its mirror.
            rows = (rows + rows.T) / 2
        rows.sort_indices()
        sizes = (layout.owned, layout.global_size)
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        self._matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=layout.comm)
        self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._x, self._b = self._matrix.createVecs()
        self._set_up()

    def _set_up(self) -> None:
        """Make the next solver of those to try."""
        self._ksp = PETSc.KSP().create(self._layout.comm)
        self._ksp.setOperators(self._matrix)
        self._ksp.setOptionsPrefix(self._prefix)
        database, defaults = PETSc.Options(self._prefix), self._choices.pop(0)
        added = {key: value for key, value in defaults.items() if key not in database}
        try:
            for key, value in added.items():
                database[key] = value
            self._ksp.setFromOptions()
            self._ksp.setUp()
        except PETSc.Error as error:
            self.close()
            raise SolverError(f"PETSc cannot set up the in-plane solver: {error}") from error
        finally:
            for key in added:
                del database[key]
        self._tolerance = self._ksp.rtol

    def solve(self, rhs: Array, tighter: float = 1.0) -> Array:
        """The function that the matrix takes to the functional `rhs`.

        `tighter` multiplies the relative tolerance of an iterative solver.
        """
        layout = self._layout
        self._ksp.setTolerances(rtol=self._tolerance * tighter)
        self._b.array[:] = (layout.accumulate(rhs) * self._free)[: layout.owned]
        self._ksp.solve(self._b, self._x)
        reason = self._ksp.getConvergedReason()
        if reason < 0 or not np.isfinite(self._x.norm()):
            if self._choices:
                self._ksp.destroy()
                self._set_up()
                return self.solve(rhs, tighter)
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            raise SolverError(
                f"An in-plane solve failed ({names.get(reason, reason)}). PETSc options with the "
                f"prefix {self._prefix!r} choose another solver."
            )
        return layout.share(self._scale * self._x.array) * self._free

    def close(self) -> None:
        """Free the PETSc objects. This is collective, so it cannot be left to the collector."""
        for item in (self._ksp, self._matrix, self._x, self._b):
            item.destroy()
