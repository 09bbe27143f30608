"""Carries in-plane functions to a refined mesh, on which they are the same functions."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.forms.elements import Element
from pgd_fenicsx.forms.spaces import Space
from pgd_fenicsx.mesh.simplices import Simplices, quadrature
from pgd_fenicsx.parallel import fetch


@dataclass(frozen=True)
class Cellwise:
    """Functions as (owned cells, functions, unknowns) values, with the cells' vertices."""

    values: Array
    vertices: Array

    @staticmethod
    def of(space: Space, functions: Array) -> "Cellwise":
        return Cellwise(functions[:, space.dofs].swapaxes(0, 1), space.cells.vertices)

    def on(self, space: Space, parents: Array) -> Array:
        """The functions in a space whose cells lie in the cells with global indices `parents`."""
        values, vertices = fetch(space.layout.comm, parents, self.values, self.vertices)
        corners = Simplices(vertices, parents, parents).pull_back(
            space.cells.vertices.swapaxes(0, 1)
        )
        # The corners are multiples of a small power of ½, so a few patterns cover all cells.
        digits = np.rint(256 * corners).swapaxes(0, 1).astype(np.int64)
        keys = np.tensordot(
            digits, 257 ** np.arange(np.prod(digits.shape[1:])).reshape(digits.shape[1:])
        )
        functions = np.zeros((values.shape[1], space.size))
        for key in np.unique(keys):
            cells = np.flatnonzero(keys == key)
            restriction = _restriction(space.element, tuple(digits[cells[0]].ravel()))
            own = np.tensordot(values[cells], restriction, (2, 1))
            functions[:, space.dofs[cells]] = own.swapaxes(0, 1)
        return functions


@lru_cache(maxsize=4096)
def _restriction(kind: Element, digits: tuple[int, ...]) -> Array:
    """What takes the unknowns of the reference cell to those of its part with these corners."""
    corners = np.reshape(digits, (kind.dim + 1, kind.dim)) / 256
    points, _ = quadrature(kind.dim, 2 * kind.degree)
    jacobian = (corners[1:] - corners[0]).T
    child, parent = kind.jets(points), kind.jets(corners[0] + points @ jacobian.T)
    if not kind.flux:
        return np.linalg.lstsq(child[-1], parent[-1], rcond=None)[0]
    piola = np.tensordot(np.linalg.det(jacobian) * np.linalg.inv(jacobian), parent[:-1], 1)
    shape = (-1, kind.size)
    return np.linalg.lstsq(child[:-1].reshape(shape), piola.reshape(shape), rcond=None)[0]
