"""A problem as tables of data: its medium, and the loads that drive it and its adjoints."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.tables import Data
from pgd_fenicsx.mesh.meshes import Meshes, Zone

BOUNDARY = (Zone.FACES, Zone.SIDES)


class Kind(IntEnum):
    """A kind of condition. A contact resistance counts as Robin, and all else as Neumann."""

    NEUMANN = 0
    ROBIN = 1
    DIRICHLET = 2


def no_data() -> dict[Zone, Data]:
    return {zone: Data() for zone in Zone}


@dataclass(frozen=True)
class Load:
    """What drives a problem or its adjoint.

    The solution has u = fixed on the Dirichlet boundary and, for every v that vanishes there,
    ∫ A∇u·∇v + ∫ [u][v]/R + ∫ h (u − ambient) v = Σ ∫ heat v + ∫ flux·∇v. Heat on an interface is
    held as heat on the top of the layer below it.

    Once `levelled`, it is the load of u − level, and `heat` includes h · ambient.

    Attributes:
        level: A temperature in the middle of the Dirichlet values, or else of the ambient ones.
        net: ∫ heat.
        gross: ∫ |heat|, or more.
        net_error: A bound on the error of `net`, where the data are no polynomials.
    """

    heat: dict[Zone, Data] = field(default_factory=no_data)
    ambient: dict[Zone, Data] = field(default_factory=no_data)
    fixed: dict[Zone, Data] = field(default_factory=no_data)
    flux: Data = field(default_factory=Data)
    level: float = 0.0
    net: float = 0.0
    gross: float = 0.0
    net_error: float = 0.0


@dataclass(frozen=True)
class Medium:
    """What a problem and its adjoints share.

    Attributes:
        coefficients: A in the volume, h on the faces and sides, and 1/R on the interfaces.
        kinds: The kind of condition on each entry of each zone's table.
    """

    coefficients: dict[Zone, Data]
    kinds: dict[Zone, Array]

    def floating_bodies(self, meshes: Meshes) -> Array:
        """Which bodies have Neumann conditions only, so that u is known up to a constant."""
        held = [meshes.bodies(zone)[self.kinds[zone] != Kind.NEUMANN] for zone in BOUNDARY]
        return np.bincount(np.concatenate(held), minlength=meshes.body_count) == 0


@dataclass(frozen=True)
class Functional:
    """A goal, as Q(u) = constant + L̃(u) + Σ ∫ on_fixed u − ∫ load.fixed q·n.

    Attributes:
        load: L̃, the load of the adjoint problem.
        on_fixed: The goal's weights on the Dirichlet boundary.
        magnitude: What the constant would be if nothing in it cancelled.
        constant_error: A bound on the error of the constant, where the data are no polynomials.
    """

    load: Load
    on_fixed: dict[Zone, Data]
    constant: float = 0.0
    magnitude: float = 0.0
    constant_error: float = 0.0
