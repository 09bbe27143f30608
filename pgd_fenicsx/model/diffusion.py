"""The diffusion problem."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.materials import sample_blocks
from pgd_fenicsx.data.problem import BOUNDARY, Kind, Load, Medium
from pgd_fenicsx.data.projection import Projector
from pgd_fenicsx.data.standins import EXTRA_DEGREE
from pgd_fenicsx.data.tables import Data
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes, Zone
from pgd_fenicsx.model.parts import Interface, Part
from pgd_fenicsx.model.plate import Plate
from pgd_fenicsx.model.reading import Entry, Reader, Shape, entries
from pgd_fenicsx.model.values import Dirichlet, Neumann, Robin, Value
from pgd_fenicsx.options import real_number
from pgd_fenicsx.parallel import collective, require_same, together


class Diffusion:
    """−div(A∇u) = source in a plate. In each dict, a later entry overrides an earlier one.

    Values are copied: changing a Function afterwards does not change the problem.

    Args:
        plate: The plate.
        conductivity: A, as one value or a {Volume: value} dict.
        source: One value, or a dict from Volume and Interface parts to heat per volume or area.
        boundary: A dict from Top, Bottom and Side parts to conditions. The rest is insulated.
        contact: A dict from Interface parts to the contact resistance of a unit area.
    """

    @collective
    def __init__(
        self,
        plate: Plate,
        conductivity: Value,
        *,
        source: Value = 0.0,
        boundary: Mapping[Part, Dirichlet | Neumann | Robin] | None = None,
        contact: Mapping[Interface, float] | None = None,
    ) -> None:
        if not isinstance(plate, Plate):
            raise ProblemError(f"Diffusion needs a Plate, not {plate!r}.")
        self._plate, meshes = plate, plate._meshes
        plate._warn_if_moved()
        with together(meshes.comm):
            materials = entries(meshes, conductivity, "conductivity", [Zone.VOLUME])
            sources = entries(meshes, source, "source", [Zone.VOLUME, Zone.INTERFACES])
            conditions = entries(meshes, {} if boundary is None else boundary, "boundary", BOUNDARY)
            kinds = {zone: _kinds(meshes, zone, conditions) for zone in Zone}
            conductance = _contact_conductance(meshes, {} if contact is None else contact)
        require_same(meshes.comm, "The kinds of condition", *kinds.values())
        require_same(meshes.comm, "The contact resistances", conductance)
        reader = Reader(meshes)

        def read(zone: Zone, attribute: str, shape: Shape = "scalar") -> Data:
            given = [e for e in conditions if e.zone is zone and hasattr(e.value, attribute)]
            values = [replace(e, value=getattr(e.value, attribute)) for e in given]
            return reader.data(values, f"The boundary's {attribute}", shape)

        coefficients = {zone: read(zone, "h", "coefficient") for zone in Zone}
        coefficients[Zone.VOLUME] = reader.data(materials, "The conductivity", "tensor")
        coefficients[Zone.INTERFACES] = Data.constant(conductance)
        kinds[Zone.INTERFACES][conductance > 0] = Kind.ROBIN
        for zone in BOUNDARY:
            no_transfer = ~_given(coefficients[zone], kinds[zone].shape)
            kinds[zone][(kinds[zone] == Kind.ROBIN) & no_transfer] = Kind.NEUMANN
        self._medium = Medium(coefficients, kinds)
        _check_coefficients(meshes, self._medium)
        heat = {zone: read(zone, "flux", "load") for zone in Zone}
        for zone in (Zone.VOLUME, Zone.INTERFACES):
            heat[zone] = reader.data([e for e in sources if e.zone is zone], "The source", "load")
        robin = {zone: kinds[zone] == Kind.ROBIN for zone in Zone}
        self._load = Load(
            without_interfaces(heat, meshes, self._medium, "A source"),
            ambient={zone: read(zone, "ambient").scaled(robin[zone]) for zone in Zone},
            fixed={zone: read(zone, "value") for zone in Zone},
        )

    @property
    def plate(self) -> Plate:
        """The plate, with its initial meshes."""
        return self._plate


def _kinds(meshes: Meshes, zone: Zone, conditions: list[Entry]) -> Array:
    kinds = np.full(meshes.table_shape(zone), Kind.NEUMANN)
    for entry in conditions:
        if not isinstance(entry.value, Dirichlet | Neumann | Robin):
            raise ProblemError(
                f"The condition on {entry.part} must be Dirichlet(...), Neumann(...) or "
                f"Robin(...), not {entry.value!r}."
            )
        if entry.zone is zone and not isinstance(entry.value, Neumann):
            kinds[entry.mask] = Kind.ROBIN if isinstance(entry.value, Robin) else Kind.DIRICHLET
    return kinds


def _contact_conductance(meshes: Meshes, contact: Mapping[Interface, float]) -> Array:
    """1/R on each entry of the interfaces' table, and 0 for perfect contact."""
    if not isinstance(contact, Mapping) or not all(isinstance(key, Interface) for key in contact):
        raise ProblemError("contact must be a dict from Interface(lower, upper) to a resistance.")
    conductance = np.zeros(meshes.table_shape(Zone.INTERFACES))
    for entry in entries(meshes, contact, "contact", [Zone.INTERFACES]):
        resistance = real_number(f"The contact resistance on {entry.part}", entry.value, 0)
        conductance[entry.mask] = 1 / resistance if resistance else 0.0
    return conductance


def _given(data: Data, shape: tuple[int, ...]) -> Array:
    """The entries of a table on which data is not zero."""
    given = np.zeros(shape, dtype=bool)
    for table in data.tables.values():
        given |= table.reshape(*shape, -1).any(axis=2)
    return given


def without_interfaces(
    heat: dict[Zone, Data], meshes: Meshes, medium: Medium, name: str
) -> dict[Zone, Data]:
    """Move heat, or a goal's weight, from each interface to the top of the layer below it."""
    contacts = medium.kinds[Zone.INTERFACES] == Kind.ROBIN
    for place in np.argwhere(contacts & _given(heat[Zone.INTERFACES], contacts.shape)):
        raise ProblemError(
            f"{name} cannot lie on {meshes.describe(Zone.INTERFACES, *place)}: it has a contact "
            "resistance, so u has two values there. Use a thin layer on one side of it."
        )

    def on_tops(table: Array) -> Array:
        faces = np.zeros(meshes.table_shape(Zone.FACES))
        faces[:, 1:-1:2] = table
        return faces

    faces = heat[Zone.FACES] + heat[Zone.INTERFACES].map(on_tops)
    return heat | {Zone.FACES: faces, Zone.INTERFACES: Data()}


def _check_coefficients(meshes: Meshes, medium: Medium) -> None:
    solid = meshes.regions.solid
    for place in np.argwhere(solid & ~_given(medium.coefficients[Zone.VOLUME], solid.shape)):
        raise ProblemError(
            f"The conductivity is zero or not given in {meshes.describe(Zone.VOLUME, *place)}. It "
            "must be positive everywhere: start the dict with a Volume() entry. For a void, give "
            "the layer a footprint."
        )
    projector = Projector(meshes)
    for zone, data in medium.coefficients.items():
        sample_blocks(projector, data, zone, 2 + EXTRA_DEGREE)
