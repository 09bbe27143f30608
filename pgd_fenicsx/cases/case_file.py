"""Makes a problem and its goals of a case file."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import shapely

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.cases import schema
from pgd_fenicsx.cases.case import METRES, Case, Labels
from pgd_fenicsx.cases.schema import CaseTable, key_path
from pgd_fenicsx.cases.text import at, quoted, read_once, unknown
from pgd_fenicsx.errors import ProblemError, warn
from pgd_fenicsx.io.files import PathLike
from pgd_fenicsx.io.mesh_file import read_plate
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.model import shapes
from pgd_fenicsx.model.diffusion import Diffusion
from pgd_fenicsx.model.drawing import draw_plate
from pgd_fenicsx.model.goals import (
    BoundaryFlux,
    Goal,
    Integral,
    Mean,
    MeanGradient,
    Quantity,
    functional,
)
from pgd_fenicsx.model.parts import Bottom, Interface, Part, Side, Top, Volume
from pgd_fenicsx.model.plate import Layer, Plate
from pgd_fenicsx.model.selection import select
from pgd_fenicsx.model.values import Dirichlet, Geometry, Neumann, Robin, Total
from pgd_fenicsx.options import Options
from pgd_fenicsx.parallel import collective

_DEFAULT_RTOL = 0.01

# The keys that may narrow each kind of part.
_KEYS = {
    "volume": ("region", "layer"),
    "top": ("region", "layer"),
    "bottom": ("region", "layer"),
    "side": ("side", "layer"),
    "interface": ("between", "region"),
}


@collective
def read_case(path: PathLike, *, comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """The problem and the goals that a TOML case file states. Collective; rank 0 reads the file.

    Raises:
        ProblemError: For a mistake, with the file, the line or the key, and the cause.
    """
    file = Path(path).expanduser()
    tables = read_once(comm, lambda: schema.read_tables(file))
    with at(file):
        with at("options"):
            options = Options(**tables.options)
        plate = _plate(tables, file.parent, comm)
        boundary = _by_part(plate, "boundary", tables.boundary, lambda entry: entry.face)
        sources = _by_part(
            plate, "sources", tables.sources, lambda e: ["interface" if e.between else "volume"]
        )
        contacts = _by_part(plate, "contacts", tables.contacts, lambda _: ["interface"])
        problem = Diffusion(
            plate,
            _conductivities(plate, tables),
            source={
                part: entry.density if entry.power is None else Total(entry.power)
                for part, entry in sources.items()
            },
            boundary={part: _condition(entry) for part, entry in boundary.items()},
            contact={part: entry.resistance for part, entry in contacts.items()},
        )
        goals = {}
        for name, goal in tables.goals.items():
            with at(key_path("goals", name)):
                goals[name] = _goal(plate, goal)
                # A solve would refuse the same goals, but could not name the key.
                functional(goals[name], plate._meshes, problem._medium, problem._load)
    for index, entry in enumerate(tables.boundary):
        if entry.h and not entry.given("ambient"):
            warn(f"{file}: {key_path('boundary', index)}: h has no ambient, so the air is at 0.")
    return Case(
        problem=problem,
        goals=goals,
        rtol=tables.rtol or (0.0 if tables.atol else _DEFAULT_RTOL),
        atol=tables.atol or 0.0,
        options=options,
        _labels=Labels(
            length_unit=tables.length_unit,
            temperature_unit=tables.temperature_unit,
            boundary={part: _title(entry) for part, entry in boundary.items()},
        ),
    )


def _plate(tables: CaseTable, folder: Path, comm: MPI.Comm) -> Plate:
    scale = METRES[tables.length_unit]
    layers = [
        Layer(layer.name, layer.thickness * scale, layer.cells, footprint=layer.footprint)
        for layer in tables.layers
    ]
    if tables.mesh:
        return read_plate(
            folder / Path(tables.mesh).expanduser(),
            layers,
            comm=comm,
            scale=METRES[tables.mesh_unit or tables.length_unit],
            facet_tags=tables.facet_tags and folder / Path(tables.facet_tags).expanduser(),
        )
    for index, layer in enumerate(layers):
        with at(key_path("layers", index, "footprint")):
            for name in layer._regions or ():
                _known("region", name, tables.regions)
    outline = _shape(tables.outline, "outline", scale)
    regions = {n: _shape(s, key_path("regions", n), scale) for n, s in tables.regions.items()}
    for name, region in regions.items():
        with at(key_path("regions", name)):
            _require_within(_box(region) / scale, _box(outline) / scale, tables.length_unit)
    return draw_plate(
        layers,
        outline=outline,
        regions=regions,
        sides={name: np.multiply(side, scale).tolist() for name, side in tables.sides.items()},
        comm=comm,
    )


def _shape(given: Any, key: str, scale: float) -> Geometry:
    """A shape in metres. It is checked first, so that a message quotes the file's own numbers."""
    if not isinstance(given, dict):
        if np.shape(given) not in ((2,), (4,), (max(len(given), 3), 2)):
            raise ProblemError(
                f"{key}: must be [x0, y0, x1, y1], three or more points [x, y], or [x0, x1] in 2D, "
                f"not {quoted(given)}."
            )
        (shapes.interval if shapes.is_interval(given, key) else shapes.polygons)(given, key)
        return np.multiply(given, scale).tolist()
    solid, holes = (
        shapely.union_all([p for shape in given.get(name, []) for p in shapes.polygons(shape, key)])
        for name in ("shapes", "holes")
    )
    if (rest := solid.difference(holes)).is_empty:
        raise ProblemError(f"{key}: the holes leave nothing of the shapes.")
    return shapely.transform(rest, lambda x: x * scale)


def _box(shape: Any) -> Array:
    """The lowest and the highest corner of the box round a shape."""
    numbers = np.array(shape.bounds if isinstance(shape, shapely.Geometry) else shape)
    points = numbers.reshape(2, -1) if numbers.ndim == 1 else numbers
    return np.array([points.min(axis=0), points.max(axis=0)])


def _require_within(region: Array, outline: Array, unit: str) -> None:
    """Refuse a region whose box misses the outline's, in the file's own unit."""
    if region.shape != outline.shape:
        raise ProblemError("[x0, x1] is a shape of a 2D case, and only of that. See the outline.")
    if (region[0] >= outline[1]).any() or (region[1] <= outline[0]).any():
        corners = ", ".join(f"{x:.6g}" for x in outline.ravel())
        raise ProblemError(f"it lies outside the outline, which spans [{corners}] {unit}.")


def _conductivities(plate: Plate, tables: CaseTable) -> dict[Part, Any]:
    """Those of the materials, and each layer's own where no material holds."""
    meshes = plate._meshes
    for key in "layers", "materials":
        for index, entry in enumerate(getattr(tables, key)):
            if set(np.shape(entry.conductivity)) - {meshes.dim}:
                axes = "x, y and z" if meshes.dim == 3 else "x and z"
                place = key_path(key, index, "conductivity")
                raise ProblemError(f"{place}: a list needs {meshes.dim} entries, for {axes}.")
    materials = _by_part(plate, "materials", tables.materials, lambda _: ["volume"])
    bare = meshes.regions.solid.copy()
    for part in materials:
        bare &= ~select(meshes, part)[1]
    own: dict[Part, Any] = {}
    for index, layer in enumerate(tables.layers):
        if (bare & select(meshes, Volume(layer=layer.name))[1]).any():
            if layer.conductivity is None:
                place = key_path("layers", index)
                raise ProblemError(f"{place}: the key 'conductivity' is missing.")
            own[Volume(layer=layer.name)] = layer.conductivity
    return own | {part: entry.conductivity for part, entry in materials.items()}


def _known(kind: str, name: Any, known: Iterable[Any]) -> Any:
    if name is not None and name not in known:
        raise ProblemError(unknown(kind, name, known))
    return name


def _part(plate: Plate, kind: str, entry: schema.Table) -> Any:
    """The part of one kind that an entry names, which is known to exist."""
    for key in entry.given("region", "layer", "side", "between"):
        if key not in _KEYS[kind]:
            raise ProblemError(f"{kind!r} takes {' and '.join(_KEYS[kind])}, but not {key}.")
    keys, layers = dict(entry), [layer.name for layer in plate.layers]
    region = _known("region", keys.get("region"), plate.regions)
    layer = _known("layer", keys.get("layer"), layers)
    part: Part
    if kind == "interface":
        if not keys.get("between"):
            raise ProblemError('an interface needs between = ["one layer", "the next"].')
        lower, upper = sorted(
            (_known("layer", n, layers) for n in keys["between"]), key=layers.index
        )
        part = Interface(lower, upper, region)
    elif kind == "side":
        part = Side(_known("side", keys.get("side"), plate.sides), layer)
    else:
        part = {"volume": Volume, "top": Top, "bottom": Bottom}[kind](region, layer)
    select(plate._meshes, part)
    return part


def _by_part(
    plate: Plate, key: str, entries: Sequence[Any], kinds: Callable[[Any], list[str]]
) -> dict[Any, Any]:
    """The entry that holds on each part, with later entries later."""
    parts: list[tuple[int, Part, Zone, Array]] = []
    owners = {zone: np.full(plate._meshes.table_shape(zone), -1) for zone in Zone}
    for index, entry in enumerate(entries):
        with at(key_path(key, index)):
            for kind in kinds(entry):
                part = _part(plate, kind, entry)
                zone, mask = select(plate._meshes, part)
                owners[zone][mask] = index
                parts.append((index, part, zone, mask))
    holding = [(i, part) for i, part, zone, mask in parts if (owners[zone][mask] == i).any()]
    heard = {index for index, _ in holding}
    for index, _, zone, mask in parts:
        if index not in heard:
            raise ProblemError(
                f"{key_path(key, int(owners[zone][mask].max()))}: it would replace "
                f"{key_path(key, index)}, of which nothing is left. Entries do not add up: put the "
                "wider one first, or make one entry of the two."
            )
    return {part: entries[index] for index, part in holding}


def _condition(entry: schema.BoundaryTable) -> Dirichlet | Neumann | Robin:
    if entry.temperature is not None:
        return Dirichlet(entry.temperature)
    flux = entry.flux if entry.power is None else Total(entry.power)
    return Neumann(flux) if entry.h is None else Robin(entry.h, entry.ambient, flux)


def _title(entry: schema.BoundaryTable) -> str:
    """A condition's place in words, such as "top and side of lid"."""
    words = [" and ".join(entry.face)]
    for joint, name in ("", entry.side), ("of ", entry.layer), ("over ", entry.region):
        words += [] if name is None else [f"{joint}{name}"]
    return " ".join(words)


def _goal(plate: Plate, entry: schema.GoalTable) -> Quantity:
    if entry.weights:
        terms = _by_part(plate, "weights", entry.weights, lambda term: [term.face or "volume"])
        inside = {part: term.weight for part, term in terms.items() if term.face is None}
        return Goal(
            source={part: weight for part, weight in inside.items() if np.ndim(weight) == 0},
            flux={part: weight for part, weight in inside.items() if np.ndim(weight) > 0},
            boundary={part: term.weight for part, term in terms.items() if term.face},
        )
    part = _part(plate, entry.mean or entry.integral or entry.heat_flow or "volume", entry)
    if entry.gradient is None:
        return (Mean if entry.mean else Integral if entry.integral else BoundaryFlux)(part)
    if isinstance(entry.gradient, str):
        axes = ["x", "y", "z"] if plate._meshes.dim == 3 else ["x", "z"]
        return MeanGradient(part, axes.index(_known("axis", entry.gradient, axes)))
    return MeanGradient(part, entry.gradient)
