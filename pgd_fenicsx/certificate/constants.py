"""Constants with which the energy of a function v controls its values. All are upper bounds."""

from functools import cached_property

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.problem import BOUNDARY, Kind
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.parallel import total


class Resistances:
    """The constants of one discretisation. Tables are by cell of ω and layer, and 0 in voids."""

    def __init__(self, d: Discretisation) -> None:
        self._d, self._meshes = d, d.meshes
        self.thickness = np.bincount(d.meshes.z_layers, d.meshes.thickness_cells.size)

    def _inverse(self, zone: Zone, components: slice = slice(None)) -> Array:
        """A bound on the largest eigenvalue of some components of the coefficient's inverse."""
        plane, line = self._meshes.factors(zone)
        table = np.zeros((len(plane), self._meshes.table_shape(zone)[1]))
        for block in self._d.blocks:
            if block.zone is zone:
                matrix = np.abs(block.plane_bounds.ceiling[components, components])
                profile, active = np.zeros(table.shape[1]), block.profile[0] > 0
                np.maximum.at(profile, line.labels, block.thickness_bounds.ceiling[0, 0] * active)
                table += np.outer(matrix.sum(axis=1).max(axis=0) * block.support, profile)
        return table

    @cached_property
    def along(self) -> Array:
        """α, with |∇ₓv|² ≤ α A∇v·∇v."""
        return self._inverse(Zone.VOLUME, slice(0, -1))

    @cached_property
    def across(self) -> Array:
        """β, with |∂v/∂z|² ≤ β A∇v·∇v."""
        return self._inverse(Zone.VOLUME, slice(-1, None))

    @cached_property
    def column(self) -> Array:
        """R, with v(x, z)² ≤ R times the energy of v in the column at x; ∞ if it has no outlet.

        It is ∫ β dz and the contact resistances, from the layer to a Dirichlet face, or to a Robin
        face and through 1/h.
        """
        labels, faces = self._meshes.cell_labels, self._inverse(Zone.FACES)
        faces[self._d.medium.kinds[Zone.FACES][labels] == Kind.NEUMANN] = np.inf
        touching = self._meshes.bodies(Zone.INTERFACES)[labels] >= 0
        contacts = np.where(touching, self._inverse(Zone.INTERFACES), np.inf)
        own = self.across * self.thickness
        down, up = faces[:, 0::2] + own, faces[:, 1::2] + own
        for i in range(contacts.shape[1]):
            down[:, i + 1] = np.minimum(down[:, i + 1], down[:, i] + contacts[:, i] + own[:, i + 1])
            j = contacts.shape[1] - 1 - i
            up[:, j] = np.minimum(up[:, j], up[:, j + 1] + contacts[:, j] + own[:, j])
        return np.where(self._meshes.regions.solid[labels], np.minimum(down, up), 0.0)

    @cached_property
    def anywhere(self) -> float:
        """ρ, with rms(v) ≤ ρ ‖v‖ on every prism and face; on a floating body, of v less a constant.

        A prism's mean differs from v on any of its faces by at most √((h²α + t²β) / its volume)
        times the norm of v in it. A path to the boundary crosses each prism and contact once.
        """
        meshes, cells, line = self._meshes, self._meshes.cells, self._meshes.thickness_cells
        prisms = cells.diameter**2 * (self.along @ np.bincount(meshes.z_layers, 1 / line.size))
        prisms += self.across @ self.thickness
        crossings = (4 * prisms + self._inverse(Zone.INTERFACES).sum(axis=1)) / cells.size
        exits = 0.0
        for zone in BOUNDARY:
            plane, line = meshes.factors(zone)
            resistances = self._inverse(zone) @ np.bincount(line.labels, 1 / line.size)
            exits += float(resistances @ (1 / plane.size))
        return float(np.sqrt(total(self._d.comm, crossings.sum() + exits)))
