"""Finds the entries of the tables of data that a part of the plate covers."""

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes, Name, Zone
from pgd_fenicsx.model.parts import Bottom, Interface, Part, Side, Top, Volume


def select(meshes: Meshes, part: Part) -> tuple[Zone, Array]:
    """The zone of a part, and the entries of that zone's table that it covers; at least one."""
    if not isinstance(part, Volume | Top | Bottom | Side | Interface):
        raise ProblemError(
            f"{part!r} is not a part of a plate. Use Volume(...), Top(...), Bottom(...), "
            "Side(...) or Interface(...), with the brackets."
        )
    if isinstance(part, Side):
        meshes.warn_if_partly_inside(part.name)
        rows = _lookup("side", part.name, meshes.sides.names, len(meshes.sides))
    else:
        rows = _lookup("region", part.region, meshes.regions.names, len(meshes.regions))
    if isinstance(part, Interface):
        zone, columns = Zone.INTERFACES, _interface(meshes, part)
    elif isinstance(part, Top | Bottom):
        faces = [isinstance(part, Bottom), isinstance(part, Top)]
        zone, columns = Zone.FACES, np.outer(_layers(meshes, part.layer), faces).ravel()
    else:
        zone = Zone.SIDES if isinstance(part, Side) else Zone.VOLUME
        columns = _layers(meshes, part.layer)
    mask = np.outer(rows, columns) & (meshes.bodies(zone) >= 0)
    if not mask.any():
        raise ProblemError(f"{part} {_EMPTY[zone]}")
    return zone, mask


_EMPTY = {
    Zone.VOLUME: "holds no solid. Check the layer's footprint.",
    Zone.FACES: "is nowhere exposed: another layer covers it, or it lies over a void. For a face "
    "between two layers, use Interface(lower, upper).",
    Zone.SIDES: "is nowhere exposed: the layer's footprint does not reach that side. Side() "
    "without a name has the walls of footprints.",
    Zone.INTERFACES: "is empty: the two layers do not touch there. Check their footprints.",
}


def _layers(meshes: Meshes, name: str | None) -> Array:
    count = len(meshes.layer_names)
    layers: dict[Name, Array] = dict(zip(meshes.layer_names, np.eye(count) > 0, strict=True))
    return _lookup("layer", name, layers, count)


def _interface(meshes: Meshes, part: Interface) -> Array:
    columns = _layers(meshes, part.lower)[:-1] & _layers(meshes, part.upper)[1:]
    if not columns.any():
        raise ProblemError(
            f"The layers of {part} do not touch: the second must lie directly on the first. From "
            f"the bottom up, the layers are {', '.join(map(repr, meshes.layer_names))}."
        )
    return columns


def _lookup(kind: str, name: Name | None, known: dict[Name, Array], count: int) -> Array:
    if name is None:
        return np.ones(count, dtype=bool)
    if name not in known:
        listed = f"Its {kind}s are {', '.join(map(repr, known))}" if known else "It has none"
        raise ProblemError(f"The plate has no {kind} {name!r}. {listed}.")
    return known[name]
