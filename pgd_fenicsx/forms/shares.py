"""Numbers that belong to the cells of the two meshes."""

from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.parallel import total


@dataclass(frozen=True)
class Shares:
    """A number for each owned cell of ω, and one for each cell of I."""

    in_plane: Array
    thickness: Array

    @staticmethod
    def zero(meshes: Meshes) -> "Shares":
        return Shares(np.zeros(len(meshes.cells)), np.zeros(len(meshes.z_layers)))

    def __add__(self, other: "Shares") -> "Shares":
        return Shares(self.in_plane + other.in_plane, self.thickness + other.thickness)

    def __mul__(self, factor: float) -> "Shares":
        return Shares(factor * self.in_plane, factor * self.thickness)

    def sum(self, meshes: Meshes) -> float:
        """The sum over both meshes."""
        return total(meshes.comm, self.in_plane.sum()) + float(self.thickness.sum())
