"""Quantities of interest, and the adjoint load of each."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.problem import BOUNDARY, Functional, Kind, Load, Medium, no_data
from pgd_fenicsx.data.projection import Projector
from pgd_fenicsx.data.tables import Data
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes, Zone
from pgd_fenicsx.model.diffusion import without_interfaces
from pgd_fenicsx.model.jumps import warn_of_jumps
from pgd_fenicsx.model.parts import Part
from pgd_fenicsx.model.reading import Reader, Shape, entries
from pgd_fenicsx.model.selection import select
from pgd_fenicsx.model.values import Value
from pgd_fenicsx.parallel import require_same, together


@dataclass(frozen=True)
class Integral:
    """∫ u over a part."""

    part: Part


@dataclass(frozen=True)
class Mean:
    """The mean of u over a part."""

    part: Part


@dataclass(frozen=True)
class MeanGradient:
    """The mean of ∇u·direction over a Volume. `direction` is a vector, or the index of an axis."""

    part: Part
    direction: int | Sequence[float]


@dataclass(frozen=True)
class BoundaryFlux:
    """∫ q·n over a part of the boundary, which is positive where heat flows in."""

    part: Part


@dataclass(frozen=True, kw_only=True)
class Goal:
    """Q(u) = ∫ source u + ∫ flux·∇u + ∫ boundary u + ∫ A∇potential·∇u: the four extractors.

    Attributes:
        source: A value or a {Volume: value} dict.
        flux: A vector value of length d, or a {Volume: value} dict of them.
        boundary: A dict from Top, Bottom and Side parts to values.
        potential: A value or a {Volume: value} dict.
    """

    source: Value = None
    flux: Value = None
    boundary: Mapping[Part, Value] | None = None
    potential: Value = None


Quantity = Integral | Mean | MeanGradient | BoundaryFlux | Goal


def functional(goal: Quantity, meshes: Meshes, medium: Medium, primal: Load) -> Functional:
    """Check a goal against a problem, and write it in the one form that the bounds take."""
    with together(meshes.comm):
        if not isinstance(goal, Quantity):
            raise ProblemError(
                "A goal must be a Mean, Integral, MeanGradient, BoundaryFlux or Goal, not "
                f"{goal!r}."
            )
        selected = () if isinstance(goal, Goal) else select(meshes, goal.part)
    require_same(meshes.comm, "The goal", type(goal).__name__, *selected[1:])
    heat, flux = no_data(), Data()
    if isinstance(goal, Goal):
        heat, flux = _extractors(goal, meshes, medium)
    else:
        zone, mask = select(meshes, goal.part)
        if isinstance(goal, BoundaryFlux):
            return _boundary_flux(goal, zone, mask, meshes, medium, primal)
        weight = mask / (1.0 if isinstance(goal, Integral) else meshes.sizes(zone)[mask].sum())
        if isinstance(goal, MeanGradient):
            if zone is not Zone.VOLUME:
                raise ProblemError(f"{goal} cannot be bounded on a surface. Give it a Volume.")
            flux = Data.constant(np.multiply.outer(weight, _direction(goal, meshes)))
        else:
            heat[zone] = Data.constant(weight)
    heat = without_interfaces(heat, meshes, medium, "A goal")
    fixed = {zone: medium.kinds[zone] == Kind.DIRICHLET for zone in Zone}
    return Functional(
        Load({zone: heat[zone].scaled(~fixed[zone]) for zone in Zone}, flux=flux),
        {zone: heat[zone].scaled(fixed[zone]) for zone in Zone},
    )


def _direction(goal: MeanGradient, meshes: Meshes) -> Array:
    d = meshes.dim
    if isinstance(goal.direction, numbers.Integral):
        if not -d <= int(goal.direction) < d:
            raise ProblemError(f"The axes of this plate are 0 to {d - 1}, not {goal.direction}.")
        return np.eye(d)[goal.direction]
    (key, vector), *others = Reader(meshes).terms(goal.direction, "The direction", "vector")
    if others or key != ((), ()):
        raise ProblemError("MeanGradient needs a constant direction. Goal(flux=...) takes others.")
    return vector


def _extractors(goal: Goal, meshes: Meshes, medium: Medium) -> tuple[dict[Zone, Data], Data]:
    reader = Reader(meshes)

    def read(attribute: str, zone: Zone, shape: Shape = "scalar") -> Data:
        given, name = getattr(goal, attribute), f"The goal's {attribute}"
        zones = BOUNDARY if zone in BOUNDARY else [zone]
        with together(meshes.comm):
            items = entries(meshes, {} if given is None else given, name, zones)
        return reader.data([entry for entry in items if entry.zone is zone], name, shape)

    heat = no_data() | {zone: read("boundary", zone) for zone in BOUNDARY}
    heat[Zone.VOLUME] = read("source", Zone.VOLUME)
    potential = read("potential", Zone.VOLUME)
    warn_of_jumps(potential, meshes)
    slope = potential.gradient(meshes.dim)
    flux = read("flux", Zone.VOLUME, "vector")
    flux += medium.coefficients[Zone.VOLUME].times(slope, "ij,j->i")
    return heat, flux


def _boundary_flux(
    goal: BoundaryFlux, zone: Zone, mask: Array, meshes: Meshes, medium: Medium, primal: Load
) -> Functional:
    """∫ q·n is ∫ flux + h (ambient − u) where it is not Dirichlet; there the adjoint is −1."""
    if zone not in BOUNDARY:
        raise ProblemError(f"{goal} needs a Top, a Bottom or a Side.")
    known = primal.heat[zone] + medium.coefficients[zone].times(primal.ambient[zone])
    projector = Projector(meshes)
    tables = (*projector.integrals(known, zone), projector.integral_errors(known, zone))
    net, gross, error = (float(table[mask].sum()) for table in tables)
    ambient, fixed = no_data(), no_data()
    ambient[zone] = Data.constant(-1.0 * (mask & (medium.kinds[zone] == Kind.ROBIN)))
    fixed[zone] = Data.constant(-1.0 * (mask & (medium.kinds[zone] == Kind.DIRICHLET)))
    return Functional(Load(ambient=ambient, fixed=fixed), no_data(), net, gross, error)
