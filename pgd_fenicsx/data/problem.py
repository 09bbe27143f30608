"""A problem as tables of data: its medium, and the loads that drive it and its adjoints."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.tables import Data
from pgd_fenicsx.mesh.meshes import Meshes, Zone

BOUNDARY = (Zone.FACES, Zone.SIDES)


class Kind(IntEnum):
    NEUMANN = 0
    ROBIN = 1
    DIRICHLET = 2


def no_data() -> dict[Zone, Data]:
    return {zone: Data() for zone in Zone}


@dataclass(frozen=True)
class Load:
    """What drives a problem or its adjoint.

    The solution has u = fixed on the Dirichlet boundary and, for every v that vanishes there,
    ∫ A∇u·∇v + ∫ h (u − ambient) v = Σ ∫ heat v + ∫ flux·∇v.
    """

    heat: dict[Zone, Data] = field(default_factory=no_data)
    ambient: dict[Zone, Data] = field(default_factory=no_data)
    fixed: dict[Zone, Data] = field(default_factory=no_data)
    flux: Data = field(default_factory=Data)


@dataclass(frozen=True)
class Medium:
    """What a problem and its adjoints share.

    Attributes:
        coefficients: A in the volume, and h on the faces and sides.
        kinds: The kind of condition on each entry of each zone's table; Neumann in the volume.
    """

    coefficients: dict[Zone, Data]
    kinds: dict[Zone, Array]

    @property
    def faces(self) -> Array:
        """The kinds of the bottom and the top."""
        return self.kinds[Zone.FACES][0]

    @property
    def sides(self) -> Array:
        """The kind of each side label."""
        return self.kinds[Zone.SIDES][:, 0]

    def closed_pieces(self, meshes: Meshes) -> Array:
        """Which pieces of ω have Neumann conditions on all their sides."""
        open_sides = meshes.sides.piece[self.sides != Kind.NEUMANN]
        return np.bincount(open_sides, minlength=meshes.piece_count) == 0

    def floating_pieces(self, meshes: Meshes) -> Array:
        """Which pieces have Neumann conditions only, so that u is known up to a constant."""
        return self.closed_pieces(meshes) & (self.faces == Kind.NEUMANN).all()


@dataclass(frozen=True)
class Functional:
    """Q(u) = constant + L̃(u) + Σ ∫ on_fixed u − ∫ load.fixed q·n, for the adjoint's load L̃.

    `magnitude` is what the constant would be if nothing in it cancelled.
    """

    load: Load
    on_fixed: dict[Zone, Data]
    constant: float = 0.0
    magnitude: float = 0.0
