"""The exact solve at the lowest order, which the temperature and the flux share."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.engines.layerwise.assembled import AssembledSolver
from pgd_fenicsx.engines.layerwise.unknowns import Unknowns, breaks
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.thickness import ThicknessSpace
from pgd_fenicsx.mesh.topology import cell_entities
from pgd_fenicsx.parallel import Layout
from pgd_fenicsx.tensor.operator import Term

# A factorisation has about this many entries for each vertex and pair of thickness nodes. Above
# this many in all, multigrid takes over.
_FILL, _MOST_ENTRIES = 35, 4e8


class CoarseSolver:
    """Solves for the temperatures that are linear on each cell of both meshes.

    Attributes:
        hats: Their functions of z.
        vertices: The vertices of each cell.
    """

    def __init__(
        self,
        d: Discretisation,
        s: ThicknessSpace,
        unknowns: Unknowns,
        terms: Sequence[Term],
        prefix: str,
    ) -> None:
        omega, dim = d.meshes.omega, d.meshes.dim - 1
        self.hats = ThicknessSpace(d.meshes, 1, d.rule, breaks=breaks(d))
        self.vertices, self._layout = (
            cell_entities(omega, 0),
            Layout(d.comm, omega.topology.index_map(0)),
        )
        nodes = d.r.element.nodes
        weights = np.column_stack([1 - nodes.sum(axis=1), nodes])
        self.in_plane = self.interpolation(
            d.r.size, d.r.dofs, np.where(weights > 1e-12, weights, 0)
        )
        self.thickness = s.from_cells(
            self.hats.basis(s.nodes) @ np.eye(self.hats.size)[:, self.hats.dofs.T]
        )
        rows = np.zeros(self._layout.size, dtype=int)
        rows[self.vertices] = d.r.dofs[:, : dim + 1]
        transposed, line = self.in_plane.T.tocsr(), self.thickness
        products = (
            (transposed @ (term.in_plane @ self.in_plane), line @ (term.thickness @ line.T))
            for term in terms
        )
        entries = _FILL * self._layout.global_size * self.hats.size**2
        self._solver = AssembledSolver(
            self._layout,
            unknowns.at(rows, np.unique(s.dofs[:, [0, -1]])),
            products,
            prefix,
            direct=dim == 1 or entries < _MOST_ENTRIES,
        )
        d.cleanup.callback(self._solver.close)

    def interpolation(self, size: int, dofs: Array, weights: Array) -> sp.csr_array:
        """The matrix that gives the unknowns `dofs` of each cell as sums over its vertices."""
        cell, local = np.divmod(np.unique(dofs, return_index=True)[1], dofs.shape[1])
        values = np.broadcast_to(weights, (*dofs.shape, self.vertices.shape[1]))[cell, local]
        places = np.repeat(dofs[cell, local], values.shape[1]), self.vertices[cell].ravel()
        matrix = sp.csr_array((values.ravel(), places), shape=(size, self._layout.size))
        matrix.eliminate_zeros()
        return matrix

    def correction(
        self, residual: Array, in_plane: sp.csr_array, thickness: Array, owned: int
    ) -> Array:
        """The coarse correction in a space that these two matrices interpolate into."""
        tested = residual @ thickness.T
        tested[:, owned:] = 0
        solutions = self._solver.solve(np.array([in_plane.T @ each for each in tested]))
        return np.array([in_plane @ each for each in solutions]) @ thickness
