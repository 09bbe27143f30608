"""The fields on the same grid of points in each of many cells of ω × I."""

from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.mesh.simplices import polynomials, quadrature
from pgd_fenicsx.solution.separable import Separable, SolvedFields


@dataclass(frozen=True)
class Grid:
    """Products of cells, and of reference points in them.

    Samples have the shape (cells, z cells, points, z points), followed by that of the value.
    """

    cells: slice
    z_cells: slice
    reference: Array
    z_reference: Array


def coordinates(fields: SolvedFields, grid: Grid) -> Array:
    x = fields.meshes.cells[grid.cells].points(grid.reference)
    z = fields.meshes.thickness_cells[grid.z_cells].points(grid.z_reference)
    parts = (*(c[:, None, :, None] for c in x.T), z.T[0][None, :, None, :])
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def samples(fields: SolvedFields, grid: Grid) -> dict[str, Array]:
    """u, A∇u, q̂, and the error density (q̂ − A∇u)·A⁻¹(q̂ − A∇u)."""
    u, d = _values(fields.temperature, grid), fields.meshes.dim
    conductivity = np.zeros((*u.shape, d, d))
    for (i, j), entry in fields.conductivity.items():
        conductivity[..., i, j] = conductivity[..., j, i] = _values(entry, grid)
    flux = np.einsum("...ij,...j->...i", conductivity, _gradient(fields, grid))
    equilibrated = np.stack([_values(part, grid) for part in fields.equilibrated_flux], axis=-1)
    gap = equilibrated - flux
    density = (gap * np.linalg.solve(conductivity, gap[..., None])[..., 0]).sum(axis=-1)
    return {"u": u, "flux": flux, "equilibrated_flux": equilibrated, "error_density": density}


def mean_error_density(fields: SolvedFields, cells: slice, z_cells: slice, degree: int) -> Array:
    """The mean on each (cell, z cell), exact where both fluxes have at most this degree."""
    (x, weights), (z, z_weights) = (quadrature(n, 2 * degree) for n in (fields.meshes.dim - 1, 1))
    return samples(fields, Grid(cells, z_cells, x, z))["error_density"] @ z_weights @ weights


def _factors(scalar: Separable, grid: Grid, derivatives: bool = False) -> tuple[Array, Array]:
    """Each factor as (cells, terms, points), or its reference gradient with one axis more."""
    degree, z_degree = scalar.degrees(grid.reference.shape[1])
    x = polynomials(degree, grid.reference, derivatives)[..., None, :, :]
    z = polynomials(z_degree, grid.z_reference, derivatives)[..., None, :, :]
    return scalar.in_plane[grid.cells] @ x, scalar.thickness[grid.z_cells] @ z


def _product(x: Array, z: Array) -> Array:
    return np.tensordot(x, z, (1, 1)).transpose(0, 2, 1, 3)


def _values(scalar: Separable, grid: Grid) -> Array:
    return _product(*_factors(scalar, grid))


def _gradient(fields: SolvedFields, grid: Grid) -> Array:
    meshes, u = fields.meshes, fields.temperature
    (x, z), slopes = _factors(u, grid), _factors(u, grid, derivatives=True)
    x_slopes, (z_slope,) = (
        np.einsum("acn,anip->cnip", on.inverse, slope)
        for on, slope in zip(
            (meshes.cells[grid.cells], meshes.thickness_cells[grid.z_cells]), slopes, strict=True
        )
    )
    return np.stack([*(_product(slope, z) for slope in x_slopes), _product(x, z_slope)], axis=-1)
