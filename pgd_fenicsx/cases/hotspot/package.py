"""The package that HotSpot's files describe: the dies' layers, a spreader and a sink."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.cases.hotspot import files
from pgd_fenicsx.cases.hotspot.files import StackLayer
from pgd_fenicsx.cases.hotspot.settings import Settings
from pgd_fenicsx.errors import ProblemError, warn

# HotSpot takes floorplans whose sizes differ by less than this, in metres, to be of one size.
_SAME_SIZE = 1e-6

# Edges nearer than this share of the widest layer are one edge. It exceeds the distance at which
# `draw_plate` joins edges, so the mesh has exactly the rectangles that the powers are spread over.
_JOINED = 3e-7


@dataclass(frozen=True, kw_only=True)
class Package:
    """A stack in metres, with the corner of the die at (0, 0).

    Attributes:
        layers: From the farthest from the sink. The last two are the spreader and the sink.
        die: The footprint of all the other layers, as (x0, y0, x1, y1).
        spreader: Its footprint.
        sink: Its footprint.
        transfer: The heat transfer coefficient of the sink's far face.
        ambient: The temperature of the air, in kelvin.
    """

    layers: tuple[StackLayer, ...]
    die: tuple[float, ...]
    spreader: tuple[float, ...]
    sink: tuple[float, ...]
    transfer: float
    ambient: float


def read_package(settings: Settings) -> Package:
    """Read the files that the settings name."""
    trace = settings.required_file("p", "the power trace")
    path = settings.input_file("materials_file")
    materials = files.read_materials(path) if path else {}

    def from_keys(key: str, name: str, prefix: str, units: tuple[files.Unit, ...]) -> StackLayer:
        material = settings.get(f"material_{key}")
        return StackLayer(
            name=name,
            prefix=prefix,
            thickness=settings.number(f"t_{key}"),
            conductivity=files.material_conductivity(material, materials)
            if material
            else settings.number(f"k_{key}"),
            units=units if key == "chip" else _plain(units),
            powered=key == "chip",
        )

    detailed = settings.is_on("detailed_3d")
    if path := settings.input_file("grid_layer_file"):
        layers = files.read_layers(path, materials, detailed=detailed)
    else:
        units = files.read_floorplan(settings.required_file("f", "a floorplan or -grid_layer_file"))
        layers = [from_keys("chip", "die", "", units)]
        layers.append(from_keys("interface", "interface", "iface_", units))
    own = [unit for layer in layers for unit in layer.units if unit.conductivity]
    if own and not detailed:
        warn(f"{own[0].place}: the resistivities of units are ignored without -detailed_3D on.")
        layers = [replace(layer, units=_plain(layer.units)) for layer in layers]
    size, units = _die_size(layers), layers[-1].units
    layers += [from_keys("spreader", "spreader", "hsp_", units)]
    layers += [from_keys("sink", "sink", "hsink_", units)]
    return _with_joined_edges(
        Package(
            layers=tuple(files.with_powers(layers, trace)),
            die=(0.0, 0.0, *size),
            spreader=_square(settings, "s_spreader", size),
            sink=_square(settings, "s_sink", size),
            transfer=1 / (settings.number("r_convec") * settings.number("s_sink") ** 2),
            ambient=settings.number("ambient"),
        )
    )


def _plain(units: Sequence[files.Unit]) -> tuple[files.Unit, ...]:
    return tuple(replace(unit, conductivity=None) for unit in units)


def _die_size(layers: Sequence[StackLayer]) -> Array:
    """The width and the height of the box that holds every floorplan."""
    sizes = np.array([np.max([unit.box[2:] for unit in layer.units], axis=0) for layer in layers])
    for layer, size in zip(layers, sizes, strict=True):
        if abs(size - sizes[0]).max() > _SAME_SIZE * (1 + 1e-6):
            raise ProblemError(
                f"{layer.units[0].place}: the floorplan of {layer.name} is {_in_words(size)}, "
                f"and that of {layers[0].name} {_in_words(sizes[0])}. They must be of one size."
            )
    return sizes.max(axis=0)


def _in_words(size: Array) -> str:
    return f"{size[0]:.6g} × {size[1]:.6g} m"


def _square(settings: Settings, key: str, die: Array) -> tuple[float, ...]:
    """The square, centred on the die, whose side a key gives."""
    side = settings.number(key)
    if not die.max() <= side * (1 + _JOINED) or side > 1e3:
        raise ProblemError(
            f"{settings.place(key)}: {key} is {side:g} m, which does not suit a die of "
            f"{_in_words(die)}. It must cover the die, and all lengths are in metres."
        )
    return (*((die - side) / 2).tolist(), *((die + side) / 2).tolist())


def _with_joined_edges(package: Package) -> Package:
    """Give edges that differ only by rounding the same coordinate."""
    units = [unit for layer in package.layers for unit in layer.units]
    boxes = np.array([package.die, package.spreader, package.sink, *(unit.box for unit in units)])
    tolerance = _JOINED * np.ptp(boxes)
    for edges in boxes[:, 0::2], boxes[:, 1::2]:
        kept = [edges.min()]
        for value in np.unique(edges):
            if value - kept[-1] > tolerance:
                kept.append(value)
        edges[:] = np.array(kept)[np.searchsorted(kept, edges, side="right") - 1]
    die, spreader, sink, *joined = map(tuple, boxes.tolist())
    for unit, (x0, y0, x1, y1) in zip(units, joined, strict=True):
        if x0 == x1 or y0 == y1:
            raise ProblemError(
                f"{unit.place}: the unit {unit.name!r} is less than {tolerance:.1g} m wide, which "
                "is lost beside the sink. All lengths are in metres."
            )
    each = iter(joined)
    layers = tuple(
        replace(layer, units=tuple(replace(unit, box=next(each)) for unit in layer.units))
        for layer in package.layers
    )
    return replace(package, layers=layers, die=die, spreader=spreader, sink=sink)
