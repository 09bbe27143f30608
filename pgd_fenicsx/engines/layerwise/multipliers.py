"""The system for the potentials on the vertical faces, which join the columns' fluxes.

It is symmetric and positive definite, like the temperature's, and has a preconditioner of the same
three parts. Blocks have the shape (loads, constraints, coefficients along z).
"""

import numpy as np
import scipy.sparse as sp

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.engines.layerwise.cells import CellSolver
from pgd_fenicsx.engines.layerwise.coarse import CoarseSolver
from pgd_fenicsx.engines.layerwise.faces import Faces
from pgd_fenicsx.engines.layerwise.lines import FaceLines
from pgd_fenicsx.engines.layerwise.profiles import STIFF, flux_profiles
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.mesh.simplices import FACETS, polynomials, quadrature
from pgd_fenicsx.tensor.krylov import TensorLayout
from pgd_fenicsx.tensor.planes import PlaneEntries, PlaneSolver


class MultiplierSystem:
    """The Schur complement of the columns, on the active potentials."""

    def __init__(self, faces: Faces, cells: CellSolver) -> None:
        self._faces, self._cells = faces, cells
        self._indices = [faces.index[batch.cells] for batch in cells.batches]
        self._robin = np.flatnonzero(faces.transfer.any(axis=1))

    def apply(self, potentials: Array) -> Array:
        faces = self._faces
        flows = np.zeros((len(potentials), *faces.index.shape, potentials.shape[2]))
        for batch, index in zip(self._cells.batches, self._indices, strict=True):
            flows[:, batch.cells] = batch.response(potentials.take(index, axis=1))
        image = faces.summed(flows)
        image[:, self._robin] += faces.transfer[self._robin] * potentials[:, self._robin]
        image *= faces.active
        return image


class ThreeCorrections:
    """Its preconditioner: the sum of solves along z, in the plane, and at the lowest order."""

    def __init__(
        self,
        d: Discretisation,
        faces: Faces,
        cells: CellSolver,
        sign: Array,
        coarse: CoarseSolver,
        prefix: str,
    ) -> None:
        self._d, self._faces, self._cells, self._coarse = d, faces, cells, coarse
        self._lines = FaceLines(faces, cells)
        self._planes = self._plane_solver(prefix)
        self._interpolation = self._from_coarse(sign)

    def close(self) -> None:
        self._planes.close()

    def solve(self, residual: Array) -> Array:
        faces = self._faces
        guess = self._coarse.correction(residual, *self._interpolation, faces.layout.in_plane.owned)
        guess += self._planes.solve(residual)
        self._lines.add_correction(residual, guess)
        guess *= faces.active
        return faces.layout.share(guess)

    def _from_coarse(self, sign: Array) -> tuple[sp.csr_array, Array]:
        """The matrices that give the potentials of a temperature of the lowest order."""
        meshes, faces, hats = self._d.meshes, self._faces, self._coarse.hats
        ends = np.eye(meshes.dim)[FACETS[meshes.dim - 1]]
        weights = np.zeros((len(sign), meshes.dim, faces.width, meshes.dim))
        weights[:, :, 0] = ends.mean(axis=1)
        if faces.width > 1:
            direction = sign[:, 1 :: faces.width] * sign[:, :: faces.width]
            weights[:, :, 1] = direction[:, :, None] * (ends[:, 1] - ends[:, 0]) / np.sqrt(12)
        weights = weights.reshape(*sign.shape, meshes.dim)
        points, rule = quadrature(1, 2 * self._d.flux_degree)
        moments = polynomials(self._d.flux_degree - 1, points) * rule @ hats.basis(points)
        thickness = moments @ np.eye(hats.size)[:, hats.dofs.T] * np.sqrt(hats.cells.size)
        in_plane = self._coarse.interpolation(faces.size, faces.index, weights)
        return in_plane, thickness.swapaxes(1, 2).reshape(hats.size, -1)

    def _plane_solver(self, prefix: str) -> PlaneSolver:
        faces, profiles = self._faces, flux_profiles(self._d.meshes, self._d.flux_degree)
        layout, count = TensorLayout(faces.layout.in_plane, len(profiles)), faces.index.shape[1]
        diagonals, stiff = np.zeros((2, 1, *faces.index.shape, len(profiles)))
        free = np.zeros((len(faces.index), len(profiles)))
        compliance = np.zeros((len(profiles), len(faces.index), self._cells.outflow.shape[2]))
        for batch in self._cells.batches:
            squares = (batch.column.slopes @ profiles.T) ** 2
            own = batch.compliance[:, :, : len(squares)] @ squares
            free[batch.cells], compliance[:, batch.cells] = (
                squares.sum(axis=0),
                own.transpose(2, 0, 1),
            )
            diagonals[0, batch.cells] = diagonal = batch.modal_diagonal() @ squares
            # A uniform potential drives flow along z alone.
            reaction = np.einsum(
                "ca,cap->cp", batch.outflow[:, :: faces.width].sum(axis=1) ** 2, own
            )
            stiff[0, batch.cells] = (diagonal[:, :: faces.width].sum(axis=1) > STIFF * reaction)[
                :, None
            ]
        diagonals, stiff = (
            layout.accumulate(faces.own_sums(each))[0] for each in (diagonals, stiff)
        )
        diagonals += faces.transfer @ profiles.T**2
        chosen = (stiff > 0) & (1.0 * (faces.solid & ~faces.active) @ (profiles != 0).T == 0)

        def entries(p: int) -> PlaneEntries:
            rows = np.flatnonzero(chosen[faces.index[:, :: faces.width], p].any(axis=1))
            index, outflow = faces.index[rows], self._cells.outflow[rows]
            blocks = outflow * compliance[p, rows, None] @ outflow.swapaxes(1, 2)
            blocks += free[rows, p, None, None] * self._cells.free_response[rows]
            places = index.repeat(count, axis=1).ravel(), np.tile(index, count).ravel()
            return PlaneEntries(*places, blocks.ravel())

        planes = map(entries, range(len(profiles)))
        return PlaneSolver(faces.layout.in_plane, profiles, chosen, diagonals, planes, prefix)
