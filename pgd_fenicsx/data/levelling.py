"""Takes a reference level, and on floating bodies the mean, out of a load.

A problem then solves alike in kelvin and in Celsius.
"""

from dataclasses import replace

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.problem import BOUNDARY, Functional, Kind, Load, Medium
from pgd_fenicsx.data.projection import Projector
from pgd_fenicsx.data.tables import Data
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes, Zone

# Loads that balance to this share of their size are taken to be meant to balance.
_BALANCED = 1e-10


def levelled(load: Load, meshes: Meshes, medium: Medium, *, adjoint: bool = False) -> Load:
    """The load of u − level. Unless it is an adjoint's, it must balance on each floating body."""
    projector = Projector(meshes)
    level = _level(load, projector, medium)

    def lowered(data: dict[Zone, Data], kind: Kind) -> dict[Zone, Data]:
        shifts = {zone: Data.constant(-level * (medium.kinds[zone] == kind)) for zone in BOUNDARY}
        return data | {zone: data[zone] + shifts[zone] for zone in BOUNDARY}

    ambient = lowered(load.ambient, Kind.ROBIN)
    heat = load.heat | {
        zone: load.heat[zone] + medium.coefficients[zone].times(ambient[zone]) for zone in BOUNDARY
    }
    net, gross, error = _by_body(heat, projector)
    excess = net * medium.floating_bodies(meshes)
    if not adjoint:
        _require_balance(meshes, excess, _BALANCED * gross + error)
    sizes, body, solid = meshes.sizes(Zone.VOLUME), meshes.regions.body, meshes.regions.solid
    sink = excess / np.bincount(body[solid], sizes[solid])
    heat[Zone.VOLUME] += Data.constant(-sink[body] * solid)
    fixed = lowered(load.fixed, Kind.DIRICHLET)
    sums = (float(values.sum()) for values in (net - excess, gross, error))
    return Load(heat, ambient, fixed, load.flux, level, *sums)


def _require_balance(meshes: Meshes, excess: Array, allowed: Array) -> None:
    worst = int(np.argmax(np.abs(excess) - allowed))
    if abs(excess[worst]) > allowed[worst]:
        place = meshes.describe(Zone.VOLUME, *np.argwhere(meshes.regions.body == worst)[0])
        where = "the plate" if len(excess) == 1 else f"the piece of the plate that holds {place}"
        raise ProblemError(
            f"The loads on {where} do not balance: a net {excess[worst]:.6g} flows in, and no "
            "Dirichlet or Robin condition lets it out. Balance them, or add such a condition."
        )


def levelled_goal(goal: Functional, primal: Load, meshes: Meshes, medium: Medium) -> Functional:
    """The goal as one of u − level. By the heat balance, both levels end up in its constant."""
    projector, adjoint = Projector(meshes), levelled(goal.load, meshes, medium, adjoint=True)
    transfer = {zone: medium.coefficients[zone] for zone in BOUNDARY}
    h, _, h_error = _by_body(transfer, projector).sum(axis=1)
    net, gross, error = _by_body(goal.on_fixed, projector).sum(axis=1)
    c, c_adjoint = primal.level, adjoint.level
    return replace(
        goal,
        load=adjoint,
        constant=goal.constant + c_adjoint * (primal.net + c * h) + c * (adjoint.net + net),
        magnitude=goal.magnitude
        + abs(c_adjoint) * (primal.gross + abs(c) * h)
        + abs(c) * (adjoint.gross + gross),
        constant_error=goal.constant_error
        + abs(c_adjoint) * (primal.net_error + abs(c) * h_error)
        + abs(c) * (adjoint.net_error + error),
    )


def _by_body(heat: dict[Zone, Data], projector: Projector) -> Array:
    """For each body: ∫ heat, a bound on ∫ |heat|, and a bound on the error of the first."""
    meshes = projector.meshes
    sums = np.zeros((3, meshes.body_count))
    for zone, data in heat.items():
        if data:
            # Heat on an interface lies on a face that is not exposed.
            body = meshes.labels(zone).body.repeat(2 if zone is Zone.FACES else 1, axis=1)
            tables = (*projector.integrals(data, zone), projector.integral_errors(data, zone))
            sums += [np.bincount(body[body >= 0], t[body >= 0], sums.shape[1]) for t in tables]
    return sums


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
