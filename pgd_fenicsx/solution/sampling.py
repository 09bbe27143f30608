"""Samples the fields at the same reference points in each of many cells of ω × I."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from pgd_fenicsx.arrays import Array, chunks
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.simplices import polynomials
from pgd_fenicsx.solution.separable import Separable, SolvedFields


@dataclass(frozen=True)
class Block:
    """Some cells of ω times some cells of I, all of them solid."""

    cells: Array
    z_cells: Array

    def __len__(self) -> int:
        return len(self.cells) * len(self.z_cells)


def solid_blocks(meshes: Meshes, size: int) -> Iterator[Block]:
    """Blocks of at most `size` cells that cover this rank's part of the solid."""
    solid, layers = meshes.regions.solid, range(len(meshes.layer_names))
    for _, group in groupby(layers, lambda layer: solid[:, layer].tobytes()):
        alike = list(group)
        cells = np.flatnonzero(solid[meshes.cell_labels, alike[0]])
        z_cells = np.flatnonzero(np.isin(meshes.z_layers, alike))
        for rows in chunks(len(cells), max(1, size // len(z_cells))):
            for z_rows in chunks(len(z_cells), size):
                yield Block(cells[rows], z_cells[z_rows])


class Sampling:
    """The fields at the products of reference points in ω and in I, a block at a time.

    A sample has the shape (z cells, cells, points, z points), or broadcasts to it. A vector is a
    list of samples.
    """

    def __init__(self, fields: SolvedFields, reference: Array, z_reference: Array) -> None:
        self._fields, self._references = fields, (reference, z_reference)
        self._tables: dict[tuple[int, int, bool], Array] = {}

    def coordinates(self, block: Block) -> list[Array]:
        """x, y if there is one, and z."""
        meshes, (reference, z_reference) = self._fields.meshes, self._references
        x = meshes.cells[block.cells].points(reference)
        z = meshes.thickness_cells[block.z_cells].points(z_reference)
        return [*(c[None, :, :, None] for c in x.T), z.T[0][:, None, None, :]]

    def temperature(self, block: Block) -> Array:
        """u_m."""
        return self._values(self._fields.temperature, block)

    def fluxes(self, block: Block) -> tuple[list[Array], list[Array], Array]:
        """A∇u_m, q̂, and the error density (q̂ − A∇u_m)·A⁻¹(q̂ − A∇u_m)."""
        fields, gradient = self._fields, self._gradient(block)
        matrix = {ij: self._values(entry, block) for ij, entry in fields.conductivity.items()}
        flux = [matrix[i, i] * slope for i, slope in enumerate(gradient)]
        for (i, j), entry in matrix.items():
            if i != j:
                flux[i] += entry * gradient[j]
                flux[j] += entry * gradient[i]
        equilibrated = [self._values(component, block) for component in fields.equilibrated_flux]
        gap = [ours - theirs for ours, theirs in zip(equilibrated, flux, strict=True)]
        return flux, equilibrated, _inverse_form(matrix, gap)

    def _table(self, factor: int, degree: int, derivatives: bool = False) -> Array:
        """The polynomials at the points of ω (factor 0) or of I (factor 1)."""
        key = factor, degree, derivatives
        if key not in self._tables:
            self._tables[key] = polynomials(degree, self._references[factor], derivatives)
        return self._tables[key]

    def _values(self, scalar: Separable, block: Block) -> Array:
        x, z = scalar.in_plane[block.cells], scalar.thickness[block.z_cells]
        degree, z_degree = scalar.degrees(self._fields.meshes.dim - 1)
        if degree == z_degree == 0:
            return _product(x, z)
        return _product(x @ self._table(0, degree), z @ self._table(1, z_degree))

    def _gradient(self, block: Block) -> list[Array]:
        meshes, u = self._fields.meshes, self._fields.temperature
        x, z = u.in_plane[block.cells], u.thickness[block.z_cells]
        degree, z_degree = u.degrees(meshes.dim - 1)
        inverse = meshes.cells.inverse[:, :, block.cells]
        x_slopes = x @ np.tensordot(inverse, self._table(0, degree, derivatives=True), (0, 0))
        heights = meshes.thickness_cells.size[block.z_cells, None, None]
        z_slope = z @ self._table(1, z_degree, derivatives=True)[0] / heights
        x, z = x @ self._table(0, degree), z @ self._table(1, z_degree)
        return [*(_product(slope, z) for slope in x_slopes), _product(x, z_slope)]


def _product(x: Array, z: Array) -> Array:
    """Σᵢ Xᵢ Zᵢ as a sample, from factors of shape (cells, i, points)."""
    cells, terms, points = x.shape
    rows = x.transpose(0, 2, 1).reshape(cells * points, terms)
    return (rows @ z).reshape(len(z), cells, points, z.shape[2])


def _inverse_form(matrix: dict[tuple[int, int], Array], vector: list[Array]) -> Array:
    """v·A⁻¹v by Gaussian elimination, from the entries i ≤ j of A that are not zero."""
    matrix, vector, size = dict(matrix), list(vector), len(vector)
    for i in range(size):
        coupled = [j for j in range(i + 1, size) if (i, j) in matrix]
        for j in coupled:
            factor = matrix[i, j] / matrix[i, i]
            vector[j] = vector[j] - factor * vector[i]
            for k in coupled[coupled.index(j) :]:
                matrix[j, k] = matrix.get((j, k), 0) - factor * matrix[i, k]
    return np.asarray(sum(vector[i] ** 2 / matrix[i, i] for i in range(size)))
