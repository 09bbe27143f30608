"""Whether quadrature can be trusted with a coefficient that varies within cells."""

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.problem import Medium
from pgd_fenicsx.data.projection import Projector
from pgd_fenicsx.data.tables import Factors
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.simplices import Simplices, polynomials, quadrature
from pgd_fenicsx.parallel import together

# What such a coefficient adds to the degree of the quadrature.
EXTRA_DEGREE = 10

# On each cell the coefficient and its inverse must be this close, relative to their size, to
# polynomials of degree EXTRA_DEGREE - 2. Bounds are widened by ten times as much.
RESOLUTION = 1e-5


def unresolved_cells(meshes: Meshes, medium: Medium) -> tuple[Array, Array]:
    """The cells of ω and of I on which a coefficient varies too fast."""
    projector = Projector(meshes)
    marks = [np.zeros(len(meshes.cells), dtype=bool), np.zeros(len(meshes.z_layers), dtype=bool)]
    for zone, data in medium.coefficients.items():
        plane, thickness = meshes.factors(zone)
        for product in () if data.cellwise_constant else data.products():
            layers = {product.thickness: product.profile}
            for side, columns, on in ((0, product.in_plane, plane), (1, layers, thickness)):
                if on.dim and any(factor.degree != 0 for key in columns for factor in key):
                    marks[side][on.cells[_rough(projector, columns, on, side == 0)]] = True
    return marks[0], marks[1]


def _rough(
    projector: Projector, columns: dict[Factors, Array], on: Simplices, in_plane: bool
) -> Array:
    degree = EXTRA_DEGREE - 2
    points, weights = quadrature(on.dim, 2 * degree + 6)
    size = 1 if next(iter(columns.values())).ndim == 1 else projector.meshes.dim
    values, rest = np.zeros((len(points), len(on), size, size)), np.zeros(len(on))
    for factors, column in columns.items():
        column = column.reshape(-1, size, size)
        scale = np.abs(column).max(axis=(1, 2))
        part = projector.project([(factors, 1.0 * (scale > 0))], on, degree, in_plane)
        values += part.at(points)[:, :, None, None] * column[on.labels]
        rest += part.remainder * scale[on.labels]
    outside = ~values.any(axis=(0, 2, 3))
    values[:, outside] = np.eye(size)
    with together(projector.meshes.comm):
        least = np.linalg.eigvalsh(values)[:, :, 0].min(axis=0)
        values[:, least <= 0] = np.eye(size)
        inverse = np.linalg.inv(values).reshape(len(points), -1)
    table = polynomials(degree, points)
    misfit = (inverse - table.T @ ((table * weights) @ inverse)).reshape(values.shape)
    diagonal = np.einsum("qnii->qni", inverse.reshape(values.shape)).min(axis=0)
    relative = np.abs(misfit) / np.sqrt(diagonal[:, :, None] * diagonal[:, None])
    return (rest > RESOLUTION * least) | (relative.max(axis=(0, 2, 3)) > RESOLUTION)
