"""The vertical faces at which the columns' fluxes must be joined."""

import numpy as np
import scipy.sparse as sp

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.problem import Kind
from pgd_fenicsx.engines.layerwise.cells import CellSolver
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.tensor.hybrid import FacetConstraints
from pgd_fenicsx.tensor.krylov import TensorLayout


class Faces:
    """The vertical faces between columns, and on their walls.

    Attributes:
        index: The constraint of each unknown on each cell's facets.
        active: Where flow is constrained: on faces of the solid that are not Dirichlet.
        transfer: h times the facet's size on Robin walls; 0 elsewhere.
        mixed: The constraints at which the columns' modes couple: between unlike columns, on
            Robin or partly Dirichlet walls, and between ranks.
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
        count = 1.0 * (self.transfer.any(axis=1) | (self.solid & ~self.active).any(axis=1))
        for column in cells.columns.kinds:
            count[self.index[column.cells]] += bool(column.runs)
        count[constraints.layout.owned :] = 2
        self.mixed = (constraints.layout.accumulate(count) > 1) & self.active.any(axis=1)

    def own_sums(self, values: Array) -> Array:
        """This rank's sum at each constraint, of (loads, cells, facet unknowns, any) values."""
        return np.array(
            [self._sum @ each.reshape(self.index.size, values.shape[3]) for each in values]
        )

    def summed(self, flows: Array) -> Array:
        """The sum of all cells' flows at each constraint."""
        return self.layout.accumulate(self.own_sums(flows))
