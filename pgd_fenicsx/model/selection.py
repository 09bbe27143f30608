"""Finds the entries of the tables of data that a part of the plate covers."""

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes, Name, Zone
from pgd_fenicsx.model.parts import Bottom, Part, Side, Top, Volume


def select(meshes: Meshes, part: Part) -> tuple[Zone, Array]:
    """The zone of a part, and the entries of that zone's table that it covers."""
    if isinstance(part, Top | Bottom):
        rows = _lookup("region", part.region, meshes.regions.names, len(meshes.regions))
        return Zone.FACES, np.outer(rows, [isinstance(part, Bottom), isinstance(part, Top)])
    if isinstance(part, Volume):
        zone = Zone.VOLUME
        rows = _lookup("region", part.region, meshes.regions.names, len(meshes.regions))
    elif isinstance(part, Side):
        meshes.warn_if_partly_inside(part.name)
        zone, rows = Zone.SIDES, _lookup("side", part.name, meshes.sides.names, len(meshes.sides))
    else:
        raise ProblemError(
            f"{part!r} is not a part of a plate. Use Volume(...), Top(...), Bottom(...) or "
            "Side(...), with the brackets."
        )
    count = len(meshes.layer_names)
    layers: dict[Name, Array] = dict(zip(meshes.layer_names, np.eye(count) > 0, strict=True))
    return zone, np.outer(rows, _lookup("layer", part.layer, layers, count))


def _lookup(kind: str, name: Name | None, known: dict[Name, Array], count: int) -> Array:
    if name is None:
        return np.ones(count, dtype=bool)
    if name not in known:
        listed = f"Its {kind}s are {', '.join(map(repr, known))}" if known else "It has none"
        raise ProblemError(f"The plate has no {kind} {name!r}. {listed}.")
    return known[name]
