"""The flux's problem in each column on its own, solved in eigenvectors of both factors.

Blocks of fluxes have the shape (loads, cells, unknowns of φ, nodes of ψ). Their flows through the
facets of the cells have the shape (loads, cells, unknowns on facets, coefficients of ψ′).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.engines.layerwise.columns import Column, Columns
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.parallel import total
from pgd_fenicsx.tensor.blocks import alike_cells, dense_blocks

# Values that are worked on at once: few enough to stay in the cache.
_CHUNK = 60_000


@dataclass(frozen=True)
class Batch:
    """Some cells with the same column.

    Attributes:
        basis: Each cell's eigenvectors, as columns: first the divergence-free ones, of unit mass.
        compliance: For each of the others and each thickness mode, 1 over their product's energy.
        free_response: What the first ones give on the facets for a unit load there.
        outflow: The signed unknowns on the facets of each of the others.
    """

    column: Column
    cells: Array
    basis: Array
    compliance: Array
    free_response: Array
    outflow: Array

    @cached_property
    def _tested(self) -> Array:
        return np.concatenate([self.free_response, self.outflow.swapaxes(1, 2)], axis=1)

    def response(self, potentials: Array) -> Array:
        """The flows that potentials on the facets drive: the Schur complement of the column."""
        slopes, width = self.column.slopes, self.outflow.shape[1]
        both = self._tested @ _along_z(potentials, slopes.T)
        flows = self.outflow @ (both[:, :, width:] * self.compliance[:, :, : len(slopes)])
        flows += both[:, :, :width]
        return _along_z(flows, slopes)

    def modal_blocks(self) -> Array:
        """`response` for each of the column's modes: (cells, facet unknowns, the same, modes)."""
        products = self.outflow[:, :, None] * self.outflow[:, None]
        compliance = self.compliance[:, None, :, : len(self.column.slopes)]
        return products @ compliance + self.free_response[..., None]

    def modal_diagonal(self) -> Array:
        """The diagonal of `response`, in the column's modes: (cells, facet unknowns, modes)."""
        diagonal = self.outflow**2 @ self.compliance[:, :, : len(self.column.slopes)]
        return diagonal + np.einsum("cii->ci", self.free_response)[:, :, None]


def _along_z(block: Array, matrix: Array) -> Array:
    """block @ matrix as one product, which is faster than one for each cell."""
    rows = block.reshape(int(np.prod(block.shape[:-1])), block.shape[-1])
    return (rows @ matrix).reshape(*block.shape[:-1], matrix.shape[1])


class CellSolver:
    """Minimises the flux's energy in each column, with no regard for its neighbours.

    `outflow` and `free_response` are those of the batches, for all cells.
    """

    def __init__(self, d: Discretisation, columns: Columns, sign: Array) -> None:
        self._d, self.columns, self._sign = d, columns, sign
        element, vector = d.phi.element, slice(0, d.meshes.dim - 1)
        inverse = np.linalg.inv(columns.shape.transpose(2, 0, 1)).transpose(1, 2, 0)
        mass = d.phi.matrix(vector, vector, inverse[:, :, None])
        examples, kinds = alike_cells([mass], len(sign))
        self._mass, self._kernel = mass, element.split_basis[1]
        basis, masses = self._eigenvectors(dense_blocks(mass, examples))
        scale = np.abs(d.meshes.cells.determinant)
        on_facets = basis[kinds, : sign.shape[1]] * sign[:, :, None]
        free, self.outflow = on_facets[:, :, : self._kernel], on_facets[:, :, self._kernel :].copy()
        self.free_response = free @ free.swapaxes(1, 2)
        self.batches = []
        size = max(_CHUNK // (sign.shape[1] * len(columns.layers)), 8)
        for column in (column for column in columns.kinds if column.runs):
            moving = np.arange(len(column.psi)) < len(column.slopes)
            for cells in (column.cells[rows] for rows in chunks(len(column.cells), size)):
                energy = masses[kinds[cells], :, None] * moving
                energy += column.resistance / scale[cells, None, None]
                responses = self.free_response[cells], self.outflow[cells]
                self.batches.append(
                    Batch(column, cells, basis[kinds[cells]], 1 / energy, *responses)
                )

    def _eigenvectors(self, mass: Array) -> tuple[Array, Array]:
        """Bases in which both forms are diagonal, and the masses of those of unit divergence."""
        element = self._d.phi.element
        free, rest = (
            element.split_basis[0][:, : self._kernel],
            np.linalg.pinv(element.divergence_root),
        )
        free = free @ np.linalg.inv(np.linalg.cholesky(free.T @ mass @ free)).swapaxes(1, 2)
        rest = rest - free @ (free.swapaxes(1, 2) @ (mass @ rest))
        masses, rotation = np.linalg.eigh(rest.swapaxes(1, 2) @ mass @ rest)
        masses = np.maximum(masses, 1e-15 * masses[:, -1:])
        return np.concatenate([free, rest @ rotation], axis=2), masses

    def solve(self, load: Array, potentials: Array | None = None) -> Array:
        """The fluxes that answer a load, less the work of potentials on the facets."""
        flux, width = np.zeros_like(load), self._sign.shape[1]
        for batch in self.batches:
            column, moving = batch.column, len(batch.column.slopes)
            tested = _along_z(load[:, batch.cells], column.psi.T)
            if potentials is not None:
                on_facets = _along_z(potentials[:, batch.cells], column.slopes.T)
                tested[:, :, :width, :moving] -= on_facets * self._sign[batch.cells, :, None]
            modal = batch.basis.swapaxes(1, 2) @ tested
            modal[:, :, : self._kernel, moving:] = 0
            modal[:, :, self._kernel :] *= batch.compliance
            flux[:, batch.cells] = _along_z(batch.basis @ modal, column.psi)
        return flux

    def flows(self, flux: Array) -> Array:
        """The signed flows of fluxes through the facets of solid cells."""
        flows = _along_z(flux[:, :, : self._sign.shape[1]], self.columns.derivative)
        flows *= self._sign[:, :, None]
        flows *= self._d.meshes.regions.solid[:, self.columns.layers][
            self._d.meshes.cell_labels, None
        ]
        return flows

    def energy(self, flux: Array) -> Array:
        """The energy of each flux in the volume and on the horizontal faces."""
        return total(self._d.comm, sum(self._energies(flux), np.zeros(len(flux))))

    def _energies(self, flux: Array) -> Iterator[Array]:
        d, derivative = self._d, self.columns.derivative
        scale = np.abs(d.meshes.cells.determinant)
        for batch in self.batches:
            own, solid = flux[:, batch.cells], batch.column.along > 0
            along = _along_z(own, derivative[:, solid] / np.sqrt(batch.column.along[solid]))
            across = _along_z(d.phi.element.divergence_root @ own, batch.column.root.T)
            yield np.einsum("lcim,lcim->l", along, dense_blocks(self._mass, batch.cells) @ along)
            yield np.einsum("lcim,lcim->lc", across, across) @ (1 / scale[batch.cells])
