"""The diffusion problem."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.materials import sample_blocks
from pgd_fenicsx.data.problem import BOUNDARY, Kind, Load, Medium
from pgd_fenicsx.data.projection import Projector
from pgd_fenicsx.data.tables import Data
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes, Zone
from pgd_fenicsx.model.parts import Part
from pgd_fenicsx.model.plate import Plate
from pgd_fenicsx.model.reading import Entry, Reader, Shape, entries
from pgd_fenicsx.model.values import Dirichlet, Neumann, Robin, Value
from pgd_fenicsx.parallel import collective, require_same, together


class Diffusion:
    """−div(A∇u) = source in a plate. In each dict, a later entry overrides an earlier one.

    Values are copied: changing a Function afterwards does not change the problem.

    Args:
        plate: The plate.
        conductivity: A, as one value or a {Volume: value} dict.
        source: One value or a {Volume: value} dict.
        boundary: A dict from Top, Bottom and Side parts to conditions. The rest is insulated.
    """

    @collective
    def __init__(
        self,
        plate: Plate,
        conductivity: Value,
        *,
        source: Value = 0.0,
        boundary: Mapping[Part, Dirichlet | Neumann | Robin] | None = None,
    ) -> None:
        if not isinstance(plate, Plate):
            raise ProblemError(f"Diffusion needs a Plate, not {plate!r}.")
        self._plate, meshes = plate, plate._meshes
        plate._warn_if_moved()
        with together(meshes.comm):
            materials = entries(meshes, conductivity, "conductivity", [Zone.VOLUME])
            sources = entries(meshes, source, "source", [Zone.VOLUME])
            conditions = entries(meshes, {} if boundary is None else boundary, "boundary", BOUNDARY)
            kinds = {zone: _kinds(meshes, zone, conditions) for zone in Zone}
        require_same(meshes.comm, "The kinds of condition", *kinds.values())
        reader = Reader(meshes)

        def read(zone: Zone, attribute: str, shape: Shape = "scalar") -> Data:
            given = [e for e in conditions if e.zone is zone and hasattr(e.value, attribute)]
            values = [replace(e, value=getattr(e.value, attribute)) for e in given]
            return reader.data(values, f"The boundary's {attribute}", shape)

        coefficients = {zone: read(zone, "h", "coefficient") for zone in Zone}
        coefficients[Zone.VOLUME] = reader.data(materials, "The conductivity", "tensor")
        self._medium = Medium(coefficients, kinds)
        _check_coefficients(meshes, self._medium)
        heat = {zone: read(zone, "flux", "load") for zone in Zone}
        heat[Zone.VOLUME] = reader.data(sources, "The source", "load")
        self._load = Load(
            heat,
            ambient={zone: read(zone, "ambient") for zone in Zone},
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
    for label, column in np.argwhere(kinds != (kinds[:1] if zone is Zone.FACES else kinds[:, :1])):
        first = (0, column) if zone is Zone.FACES else (label, 0)
        one, other = (
            f"{Kind(kinds[place]).name.title()} on {meshes.describe(zone, *place)}"
            for place in (first, (label, column))
        )
        where = "within one face" if zone is Zone.FACES else "along the thickness of one side"
        raise ProblemError(
            f"The kind of condition changes {where}: {one} but {other}; what is not named is "
            "Neumann. The spaces would not separate. Use Robin throughout: its h, ambient and "
            "flux may vary, and a small or large h comes close to Neumann or Dirichlet."
        )
    return kinds


def _check_coefficients(meshes: Meshes, medium: Medium) -> None:
    projector = Projector(meshes)
    for zone, data in medium.coefficients.items():
        missing = (medium.kinds[zone] == Kind.ROBIN) | (zone is Zone.VOLUME)
        for table in data.tables.values():
            missing &= ~table.reshape(*missing.shape, -1).any(axis=2)
        if missing.any():
            place = meshes.describe(zone, *np.argwhere(missing)[0])
            if zone is Zone.VOLUME:
                raise ProblemError(
                    f"The conductivity is zero or not given in {place}. It must be positive "
                    "everywhere: start the dict with a Volume() entry, and give a void a small one."
                )
            raise ProblemError(f"h must be positive, but is zero on {place}. Use Neumann instead.")
        sample_blocks(projector, data, zone, 8)
