"""The system for the potentials on the vertical faces, which join the columns' fluxes.

It is symmetric and positive definite, like the temperature's, and has a preconditioner of the same
three parts. Blocks have the shape (loads, constraints, coefficients along z).
"""

import numpy as np
import scipy.sparse as sp

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.data.problem import Kind
from pgd_fenicsx.engines.layerwise.cells import CellSolver
from pgd_fenicsx.engines.layerwise.coarse import CoarseSolver
from pgd_fenicsx.engines.layerwise.profiles import STIFF, flux_profiles
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.mesh.simplices import FACETS, polynomials, quadrature
from pgd_fenicsx.parallel import send
from pgd_fenicsx.tensor.hybrid import FacetConstraints
from pgd_fenicsx.tensor.krylov import TensorLayout
from pgd_fenicsx.tensor.planes import PlaneEntries, PlaneSolver


class Faces:
    """The vertical faces between columns, and on their walls.

    Attributes:
        index: The constraint of each unknown on each cell's facets.
        active: Where flow is constrained: on faces of the solid that are not Dirichlet.
        transfer: h times the facet's size on Robin walls; 0 elsewhere.
    """

    def __init__(self, d: Discretisation, constraints: FacetConstraints, cells: CellSolver) -> None:
        meshes, layers, self.index = d.meshes, cells.columns.layers, constraints.index
        self.layout = TensorLayout(constraints.layout, len(layers))
        self.width, self.size = self.index.shape[1] // meshes.dim, constraints.layout.size
        entries = (np.ones(self.index.size), (self.index.ravel(), np.arange(self.index.size)))
        self._sum = sp.csr_array(entries, shape=(self.size, self.index.size))
        boundary, solid = meshes.boundary, meshes.regions.solid[:, layers][meshes.cell_labels]
        self.walls = self.index.reshape(-1, meshes.dim, self.width)[boundary.cells, boundary.facets]
        on_walls = np.zeros((2, self.size, len(layers)))
        fixed = d.medium.kinds[Zone.SIDES][:, layers][boundary.labels] == Kind.DIRICHLET
        for sums, values in zip(
            on_walls, (fixed, cells.columns.wall_transfer * boundary.size[:, None]), strict=True
        ):
            np.add.at(sums, self.walls, values[:, None])
        fixed, self.transfer = self.layout.accumulate(on_walls)
        touched = self.summed(1.0 * solid[None, :, None].repeat(self.index.shape[1], axis=2))[0]
        self.solid = touched > 0
        self.active = self.solid & (fixed == 0)

    def own_sums(self, values: Array) -> Array:
        """This rank's sum at each constraint, of (loads, cells, facet unknowns, any) values."""
        return np.array(
            [self._sum @ each.reshape(self.index.size, values.shape[3]) for each in values]
        )

    def summed(self, flows: Array) -> Array:
        """The sum of all cells' flows at each constraint."""
        return self.layout.accumulate(self.own_sums(flows))


class MultiplierSystem:
    """The Schur complement of the columns, on the active potentials."""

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
        self._indices = [faces.index[batch.cells] for batch in cells.batches]
        self._robin = np.flatnonzero(faces.transfer.any(axis=1))
        self._lines = _Lines(faces, cells)
        self._planes = self._plane_solver(prefix)
        d.cleanup.callback(self._planes.close)
        self._interpolation = self._from_coarse(sign)

    def apply(self, potentials: Array) -> Array:
        faces = self._faces
        flows = np.zeros((len(potentials), *faces.index.shape, potentials.shape[2]))
        for batch, index in zip(self._cells.batches, self._indices, strict=True):
            flows[:, batch.cells] = batch.response(potentials.take(index, axis=1))
        image = faces.summed(flows)
        image[:, self._robin] += faces.transfer[self._robin] * potentials[:, self._robin]
        image *= faces.active
        return image

    def precondition(self, residual: Array) -> Array:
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
        diagonals, stiff = np.zeros((2, *faces.index.shape, len(profiles)))
        factors = []
        for batch in self._cells.batches:
            squares = (batch.column.slopes @ profiles.T) ** 2
            compliance = batch.compliance[:, :, : len(squares)] @ squares
            diagonals[batch.cells] = diagonal = batch.modal_diagonal() @ squares
            # A uniform potential drives flow along z alone.
            reaction = np.einsum(
                "ca,cap->cp", batch.outflow[:, :: faces.width].sum(axis=1) ** 2, compliance
            )
            stiff[batch.cells] = (diagonal[:, :: faces.width].sum(axis=1) > STIFF * reaction)[
                :, None
            ]
            factors.append((squares.sum(axis=0), compliance))
        diagonals, stiff = layout.accumulate(faces.own_sums(np.array([diagonals, stiff])))
        diagonals += faces.transfer @ profiles.T**2
        chosen = (stiff > 0) & (1.0 * (faces.solid & ~faces.active) @ (profiles != 0).T == 0)
        parts: list[list[tuple[Array, Array]]] = [
            [(faces.index[:0], np.zeros((0, count, count)))] for _ in profiles
        ]
        for batch, index, (free, compliance) in zip(
            self._cells.batches, self._indices, factors, strict=True
        ):
            needed = chosen[index[:, :: faces.width]].any(axis=1) & (free > 0)
            for p in np.flatnonzero(needed.any(axis=0)):
                rows = np.flatnonzero(needed[:, p])
                outflow = batch.outflow[rows]
                blocks = outflow * compliance[rows, None, :, p] @ outflow.swapaxes(1, 2)
                parts[p].append((index[rows], blocks + free[p] * batch.free_response[rows]))
        entries = []
        for part in parts:
            index, blocks = map(np.concatenate, zip(*part, strict=True))
            entries.append(
                PlaneEntries(
                    index.repeat(count, axis=1).ravel(),
                    np.tile(index, count).ravel(),
                    blocks.ravel(),
                )
            )
        return PlaneSolver(faces.layout.in_plane, profiles, chosen, diagonals, entries, prefix)


class _Lines:
    """Exact solves along z for each constraint on its own.

    Between like columns these are diagonal in the columns' modes. The others are dense.
    """

    def __init__(self, faces: Faces, cells: CellSolver) -> None:
        layout, kinds = faces.layout.in_plane, cells.columns.kinds
        members = []
        for column in kinds:
            own = [batch for batch in cells.batches if batch.column is column]
            if own:
                index = np.concatenate([faces.index[batch.cells].ravel() for batch in own])
                values = np.concatenate(
                    [b.modal_diagonal().reshape(-1, len(column.slopes)) for b in own]
                )
                rows, inverse = np.unique(index, return_inverse=True)
                gather = sp.csr_array((np.ones(len(index)), (inverse, np.arange(len(index)))))
                members.append((column, rows, gather @ values))
        count = np.bincount(
            np.concatenate([[], *(rows for _, rows, _ in members)]).astype(int),
            minlength=faces.size,
        )
        mixed = (layout.accumulate(1.0 * count) > 1) | faces.transfer.any(axis=1)
        mixed |= (faces.solid & ~faces.active).any(axis=1)
        mixed[layout.owned :] = True
        mixed = (layout.accumulate(1.0 * mixed) > 0) & faces.active.any(axis=1)
        self._modal, self._mixed = [], np.flatnonzero(mixed)
        depth = faces.active.shape[1]
        blocks = np.zeros((len(self._mixed), depth, depth))
        for column, rows, diagonal in members:
            plain = ~mixed[rows] & faces.active[rows].any(axis=1)
            inverse = column.slopes / np.where(column.along > 0, column.along, 1)
            self._modal.append((rows[plain], inverse, 1 / _floored(diagonal[plain])))
            places, diagonal = (
                np.searchsorted(self._mixed, rows[mixed[rows]]),
                _floored(diagonal[mixed[rows]]),
            )
            for part in chunks(len(places), 256):
                blocks[places[part]] += column.slopes.T * diagonal[part, None] @ column.slopes
        owned = np.searchsorted(self._mixed, layout.owned)
        if layout.comm.size > 1:
            ghosts = self._mixed[owned:]
            numbers, theirs = send(
                layout.comm,
                layout.owners[ghosts - layout.owned],
                layout.global_indices[ghosts],
                blocks[owned:],
            )
            np.add.at(
                blocks, np.searchsorted(layout.global_indices[self._mixed[:owned]], numbers), theirs
            )
        self._mixed, self._inverses = self._mixed[:owned], blocks[:owned]
        for part in chunks(int(owned), 256):
            active, own = faces.active[self._mixed[part]], self._inverses[part]
            own *= active[:, :, None] & active[:, None]
            diagonal = np.einsum("nii->ni", own)
            diagonal += np.where(active, faces.transfer[self._mixed[part]] + 1e-13 * diagonal, 1)
            own[:] = np.linalg.inv(own)

    def add_correction(self, residual: Array, guess: Array) -> None:
        for rows, inverse, scale in self._modal:
            guess[:, rows] += (residual[:, rows] @ inverse.T * scale) @ inverse
        dense = self._inverses @ residual[:, self._mixed].transpose(1, 2, 0)
        guess[:, self._mixed] += dense.transpose(2, 0, 1)


def _floored(diagonal: Array) -> Array:
    """On an interval with no outlet a mode can have no stiffness at all."""
    return np.maximum(diagonal, 1e-15 * diagonal.max(axis=1, keepdims=True))
