"""Solved fields as cellwise polynomials, which need neither a function space nor the problem."""

from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.simplices import polynomial_count, polynomials


@dataclass(frozen=True)
class Places:
    """Points of the plate, each as a cell and reference coordinates on both meshes."""

    cells: Array
    reference: Array
    z_cells: Array
    z_reference: Array

    @staticmethod
    def of(meshes: Meshes, points: Array, cells: Array, z_cells: Array) -> "Places":
        """The places of (n, d) points whose cells are known."""
        reference = meshes.cells[cells].pull_back(points[:, :-1])
        z_reference = meshes.thickness_cells[z_cells].pull_back(points[:, -1:])
        return Places(cells, reference, z_cells, z_reference)


@dataclass(frozen=True)
class Separable:
    """The scalar Σᵢ Xᵢ(x) Zᵢ(z), each factor given in `polynomials` on each cell.

    Attributes:
        in_plane: The X, of shape (owned cells, i, polynomials).
        thickness: The Z, of shape (cells, i, polynomials).
    """

    in_plane: Array
    thickness: Array

    def degrees(self, dim: int) -> tuple[int, int]:
        """The degrees in x and in z, where ω has dimension `dim`."""
        count = self.in_plane.shape[2]
        degree = next(n for n in range(count) if polynomial_count(dim, n) == count)
        return degree, self.thickness.shape[2] - 1

    def at(self, places: Places) -> Array:
        """The values, one for each place."""
        degree, z_degree = self.degrees(places.reference.shape[1])
        x = _values(self.in_plane, places.cells, polynomials(degree, places.reference))
        z = _values(self.thickness, places.z_cells, polynomials(z_degree, places.z_reference))
        return (x * z).sum(axis=1)

    def gradient_at(self, places: Places, meshes: Meshes) -> Array:
        """The gradient, of shape (places, d)."""
        factors = []
        for coefficients, cells, reference, on, degree in zip(
            (self.in_plane, self.thickness),
            (places.cells, places.z_cells),
            (places.reference, places.z_reference),
            (meshes.cells, meshes.thickness_cells),
            self.degrees(meshes.dim - 1),
            strict=True,
        ):
            slopes = polynomials(degree, reference, derivatives=True)
            slopes = np.einsum("acn,apn->cpn", on.inverse[:, :, cells], slopes)
            tables = (polynomials(degree, reference), *slopes)
            factors.append([_values(coefficients, cells, table) for table in tables])
        (x, *x_slopes), (z, z_slope) = factors
        products = [*(slope * z for slope in x_slopes), x * z_slope]
        return np.stack([product.sum(axis=1) for product in products], axis=1)


def _values(coefficients: Array, cells: Array, table: Array) -> Array:
    return np.einsum("nip,pn->ni", coefficients[cells], table)


@dataclass(frozen=True)
class SolvedFields:
    """All that can be evaluated, plotted or exported of a solution.

    The fields may jump between cells of I, at a contact. Their values in a void mean nothing.

    Attributes:
        meshes: The final meshes.
        temperature: u_m. Its last `rank` terms are the modes.
        equilibrated_flux: The components of q̂. The last `flux_rank` terms of each are the modes.
        conductivity: A, by its entries (i, j) with i ≤ j that are not zero everywhere.
        indicators: η_K on each owned cell of ω, and η_L on each cell of I.
    """

    meshes: Meshes
    temperature: Separable
    equilibrated_flux: tuple[Separable, ...]
    conductivity: dict[tuple[int, int], Separable]
    indicators: tuple[Array, Array]

    def temperature_at(self, places: Places) -> Array:
        """u_m, one value for each place."""
        return self.temperature.at(places)

    def conductivity_at(self, places: Places) -> Array:
        """A, of shape (places, d, d)."""
        matrix = np.zeros((len(places.cells), self.meshes.dim, self.meshes.dim))
        for (i, j), entry in self.conductivity.items():
            matrix[:, i, j] = matrix[:, j, i] = entry.at(places)
        return matrix

    def flux_at(self, places: Places) -> Array:
        """A∇u_m, of shape (places, d)."""
        gradient = self.temperature.gradient_at(places, self.meshes)
        return np.einsum("nij,nj->ni", self.conductivity_at(places), gradient)

    def equilibrated_flux_at(self, places: Places) -> Array:
        """q̂, of shape (places, d)."""
        return np.stack([component.at(places) for component in self.equilibrated_flux], axis=1)
