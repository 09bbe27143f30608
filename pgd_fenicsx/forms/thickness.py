"""Lagrange functions on the mesh of the thickness, which may jump between layers."""

from functools import cached_property

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.forms.elements import element
from pgd_fenicsx.forms.spaces import PointValues, point_weights
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.simplices import Simplices, polynomials, quadrature


class ThicknessSpace:
    """The functions of z of one degree. Their unknowns are values at nodes, from the bottom up.

    Args:
        meshes: The meshes.
        degree: The degree.
        rule: The degree of the quadrature at whose points functions are sampled.
        breaks: For each interface between layers, or for all, whether functions may jump there.

    Attributes:
        dofs: The unknowns of each cell, rising: (cells, degree + 1).
        face_dofs: The unknown at the bottom and at the top of each layer, as in `meshes.ends`.
    """

    def __init__(self, meshes: Meshes, degree: int, rule: int, *, breaks: Array | bool) -> None:
        self._meshes, self.cells = meshes, meshes.thickness_cells
        self.degree, self.rule = degree, rule
        jumps = np.cumsum([0, *np.broadcast_to(breaks, len(meshes.interfaces))])
        first = degree * np.arange(len(self.cells)) + jumps[meshes.z_layers]
        self.dofs = first[:, None] + np.arange(degree + 1)
        self.size = int(self.dofs[-1, -1]) + 1
        self.face_dofs = self.dofs[meshes.ends.cells, np.resize([0, -1], len(meshes.ends))]
        self._element = element(1, degree)
        self._order = np.argsort(self._element.nodes[:, 0])
        self.nodes = self._element.nodes[self._order]

    @cached_property
    def height(self) -> Array:
        """Where each unknown lies, from exactly 0 to exactly 1."""
        z = self.from_cells(self.cells.points(self.nodes)[:, :, 0])
        return (z - z[0]) / (z[-1] - z[0])

    def from_cells(self, values: Array) -> Array:
        """The functions with these (..., nodes, cells) values."""
        functions = np.empty((*values.shape[:-2], self.size))
        functions[..., self.dofs.T] = values
        return functions

    def embedded(self, functions: Array, space: "ThicknessSpace") -> Array:
        """Functions of this space, in one of the same degree that has more breaks."""
        return space.from_cells(functions[..., self.dofs.T])

    def prolongation(self, finer: "ThicknessSpace") -> Array:
        """Takes rows of functions of this space to the same functions on a finer mesh."""
        bottoms, z = self.cells.vertices[:, 0, 0], finer.cells.points(finer.nodes)
        parents = np.searchsorted(bottoms, finer.cells.vertices[:, :, 0].mean(axis=1)) - 1
        table = self.basis(self.cells[parents].pull_back(z).reshape(-1, 1)).reshape(
            *z.shape[:2], -1
        )
        return finer.from_cells(
            np.einsum("qni,fni->fqn", table, np.eye(self.size)[:, self.dofs[parents]])
        )

    def basis(self, points: Array, *, slope: bool = False) -> Array:
        """A cell's basis functions, or their reference derivatives: (points, functions)."""
        return self._element.jets(points)[0 if slope else 1][:, self._order]

    def primitive(self, coefficients: Array) -> Array:
        """The functions that vanish at the bottom and have these derivatives.

        The derivatives are given in `polynomials`, with the shape (..., polynomials, cells).
        """
        count, (points, weights) = coefficients.shape[-2], quadrature(1, self.degree)
        table = polynomials(count - 1, np.outer(self.nodes, points).reshape(-1, 1))
        partial = table.reshape(count, len(self.nodes), -1) @ weights * self.nodes.T
        within = partial.T @ coefficients * self.cells.size
        below = np.zeros_like(within[..., -1, :])
        below[..., 1:] = np.cumsum(within[..., -1, :-1], axis=-1)
        return self.from_cells(within + below[..., None, :])

    def _values(self, on: Simplices, table: Array, dofs: Array) -> PointValues:
        return PointValues(table, dofs, self.size, point_weights(on, self.rule))

    @cached_property
    def value(self) -> PointValues:
        """s, in the cells."""
        table = self.basis(quadrature(1, self.rule)[0])
        return self._values(self.cells, table[None].repeat(len(self.cells), axis=0), self.dofs)

    @cached_property
    def slope(self) -> PointValues:
        """s′, in the cells."""
        table = self.basis(quadrature(1, self.rule)[0], slope=True)
        return self._values(self.cells, table / self.cells.size[:, None, None], self.dofs)

    def on_faces(self, *, bottom: float = 1.0, top: float = 1.0) -> PointValues:
        """Multiples of s at the bottom and at the top of each layer."""
        signs = np.resize([bottom, top], (len(self.face_dofs), 1, 1))
        return self._values(self._meshes.ends, signs, self.face_dofs[:, None])

    def on_interfaces(self, *, below: float, above: float) -> PointValues:
        """The sum of multiples of s just below and just above each interface."""
        dofs = self.face_dofs[1:-1].reshape(-1, 2)
        return self._values(
            self._meshes.interfaces, np.tile([below, above], (len(dofs), 1, 1)), dofs
        )
