"""Takes a reference level, and on floating pieces the mean, out of a load."""

from dataclasses import dataclass, replace

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.problem import BOUNDARY, Functional, Kind, Load, Medium
from pgd_fenicsx.data.projection import Projector
from pgd_fenicsx.data.tables import Data
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes, Zone

# Loads that balance to this share of their size are taken to be meant to balance.
_BALANCED = 1e-10


@dataclass(frozen=True)
class Levelled:
    """The load of u − level, which is the same in kelvin and in Celsius.

    Attributes:
        load: That load. Its `heat` includes h · ambient.
        level: A temperature in the middle of the Dirichlet values, or else of the ambient ones.
        net: ∫ heat.
        gross: ∫ |heat|, or more.
    """

    load: Load
    level: float
    net: float
    gross: float


@dataclass(frozen=True)
class Adjoint:
    """Q(u) = constant + L̃(v) + Σ ∫ on_fixed v − ∫ fixed q·n, for v = u − its level.

    L̃ and `fixed` are those of `levelled.load`. `magnitude` is the size of the constant's terms.
    """

    levelled: Levelled
    on_fixed: dict[Zone, Data]
    constant: float
    magnitude: float


def levelled(load: Load, meshes: Meshes, medium: Medium, adjoint: bool = False) -> Levelled:
    """Level a load. Unless it is an adjoint's, it must balance on each floating piece."""
    projector = Projector(meshes)
    level = _level(load, projector, medium)

    def lowered(data: dict[Zone, Data], kind: Kind) -> dict[Zone, Data]:
        return {z: data[z] + Data.constant(-level * (medium.kinds[z] == kind)) for z in Zone}

    ambient = lowered(load.ambient, Kind.ROBIN)
    heat = load.heat | {
        zone: load.heat[zone] + medium.coefficients[zone].times(ambient[zone]) for zone in BOUNDARY
    }
    net, gross = _by_piece(heat, projector)
    excess = net * medium.floating_pieces(meshes)
    if not adjoint and (np.abs(excess) > _BALANCED * gross).any():
        piece = int(np.argmax(np.abs(excess) - _BALANCED * gross))
        place = meshes.describe(Zone.VOLUME, int(np.argmax(meshes.regions.piece == piece)), 0)
        where = "the plate" if len(net) == 1 else f"the piece of the plate that holds {place}"
        raise ProblemError(
            f"The loads on {where} do not balance: a net {net[piece]:.6g} flows in, and no "
            "Dirichlet or Robin condition lets it out. Balance them, or add such a condition."
        )
    sizes, pieces = meshes.sizes(Zone.VOLUME), meshes.regions.piece
    sink = (excess / np.bincount(pieces, sizes.sum(axis=1)))[pieces]
    heat[Zone.VOLUME] += Data.constant(-sink[:, None] * np.ones_like(sizes))
    shifted = replace(load, heat=heat, ambient=ambient, fixed=lowered(load.fixed, Kind.DIRICHLET))
    return Levelled(shifted, level, float((net - excess).sum()), float(gross.sum()))


def levelled_adjoint(goal: Functional, medium: Medium, primal: Levelled, meshes: Meshes) -> Adjoint:
    """Level a goal. Both levels c and c̃ end up in its constant, by the plate's heat balance."""
    projector, adjoint = Projector(meshes), levelled(goal.load, meshes, medium, adjoint=True)
    h = sum(projector.integrals(medium.coefficients[zone], zone)[0].sum() for zone in BOUNDARY)
    net, gross = (values.sum() for values in _by_piece(goal.on_fixed, projector))
    c, c_adjoint = primal.level, adjoint.level
    return Adjoint(
        adjoint,
        goal.on_fixed,
        goal.constant + c_adjoint * (primal.net + c * h) + c * (adjoint.net + net),
        goal.magnitude
        + abs(c_adjoint) * (primal.gross + abs(c) * h)
        + abs(c) * (adjoint.gross + gross),
    )


def _by_piece(heat: dict[Zone, Data], projector: Projector) -> tuple[Array, Array]:
    """∫ heat and a bound on ∫ |heat|, for each piece of ω."""
    meshes = projector.meshes
    sums = np.zeros((2, meshes.piece_count))
    for zone, data in heat.items():
        for row, table in zip(sums, projector.integrals(data, zone), strict=True):
            row += np.bincount(meshes.labels(zone).piece, table.sum(axis=1), len(row))
    return sums[0], sums[1]


def _level(load: Load, projector: Projector, medium: Medium) -> float:
    for data, kind in ((load.fixed, Kind.DIRICHLET), (load.ambient, Kind.ROBIN)):
        means = np.concatenate(
            [_means(data[zone], zone, projector)[medium.kinds[zone] == kind] for zone in BOUNDARY]
        )
        if len(means):
            return float(means.min() + means.max()) / 2
    return 0.0


def _means(data: Data, zone: Zone, projector: Projector) -> Array:
    """The mean on each entry of the table; exact for constants, so that they cancel exactly."""
    varying = dict(data.tables)
    constant = varying.pop(((), ()), 0.0)
    return constant + projector.integrals(Data(varying), zone)[0] / projector.meshes.sizes(zone)
