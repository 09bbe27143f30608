"""HotSpot's floorplans, power traces, materials and layer files."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, takewhile
from pathlib import Path

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.cases.text import (
    MAX_LAYERS,
    MAX_NUMBER,
    MAX_UNITS,
    NUMBER,
    Line,
    lines,
    open_text,
    quoted,
    unknown,
)
from pgd_fenicsx.errors import ProblemError, warn

MAX_TRACE_ROWS = 2_000_000
MAX_TRACE_BYTES = 2_000_000_000

_THINNEST, _THICKEST = 1e-9, 0.1

_NOT_IN_NUMBERS = re.compile(r"[^0-9eE.+\-\s]")


@dataclass(frozen=True)
class Unit:
    """A rectangle of a floorplan.

    Attributes:
        place: The file and the line that give it.
        box: (x0, y0, x1, y1) in metres.
        conductivity: Its own, if the line gives a resistivity.
        power: Its mean power in watts.
    """

    name: str
    place: str
    box: tuple[float, ...]
    conductivity: float | None = None
    power: float = 0.0


@dataclass(frozen=True, kw_only=True)
class StackLayer:
    """A layer of the stack, with the units that HotSpot reports on it under `prefix`."""

    name: str
    prefix: str
    thickness: float
    conductivity: float
    units: tuple[Unit, ...]
    powered: bool = False


def read_floorplan(path: Path) -> tuple[Unit, ...]:
    """The units of a .flp file, shifted so that the box round them starts at (0, 0)."""
    units: list[Unit] = []
    connections = []
    for line in lines(path):
        if len(line.fields) == 3 and NUMBER.fullmatch(line.fields[2]):
            connections.append(line)
        else:
            units.append(_unit(line))
        if len(units) > MAX_UNITS:
            raise line.mistake(f"there are more than the limit of {MAX_UNITS:,} units.")
    names = {unit.name.casefold(): unit.name for unit in units}
    for line in connections:
        for name in line.fields[:2]:
            if name.casefold() not in names:
                cause = unknown("unit", name, names.values())
                raise line.mistake(f"a line of three fields connects two units, and {cause}")
    if not units:
        raise ProblemError(f"{path}: the floorplan has no units.")
    corner = np.tile(np.min([unit.box[:2] for unit in units], axis=0), 2)
    return tuple(replace(unit, box=tuple((unit.box - corner).tolist())) for unit in units)


def _unit(line: Line) -> Unit:
    name, *rest = line.fields
    # Words may follow the numbers. What starts as a number does, however, must be one.
    count = len(list(takewhile(re.compile(r"[+\-−]?\.?\d|nan$|inf$", re.I).match, rest)))
    if count not in (4, 6):
        then = f" before {quoted(rest[count])}" if count < len(rest) else ""
        raise line.mistake(
            "a unit is a name and then width, height, left x and bottom y, with or without heat "
            f"capacity and resistivity. {quoted(name)} has {count} number(s){then}.{line.advice}"
        )
    if not name.isprintable():
        raise line.mistake(f"the name {quoted(name)} holds a character that cannot be printed.")
    width = line.number("the width", 1, positive=True)
    height = line.number("the height", 2, positive=True)
    x, y = line.number("the left x", 3), line.number("the bottom y", 4)
    conductivity = 1 / line.number("the resistivity", 6, positive=True) if count == 6 else None
    return Unit(name, line.place, (x, y, x + width, y + height), conductivity)


def with_powers(layers: Sequence[StackLayer], path: Path) -> list[StackLayer]:
    """The layers with the mean powers of a .ptrace file, whose columns go layer by layer."""
    text = open_text(path, max_bytes=MAX_TRACE_BYTES)
    if next(islice(filter(str.strip, text), MAX_TRACE_ROWS + 1, None), None):
        raise ProblemError(f"{path}: there are more than the limit of {MAX_TRACE_ROWS:,} rows.")
    text.seek(0)
    rows = lines(path, text)
    header = next(rows, None)
    if header is None:
        raise ProblemError(f"{path}: the power trace is empty.")
    columns = _columns(header, [layer for layer in layers if layer.powered])
    powers = iter(_mean_row(header, rows)[columns].tolist())
    return [
        replace(layer, units=tuple(replace(unit, power=next(powers)) for unit in layer.units))
        if layer.powered
        else layer
        for layer in layers
    ]


def _columns(header: Line, layers: Sequence[StackLayer]) -> list[int]:
    """The column of each unit of the powered layers."""
    names, columns = enumerate(header.fields), []
    for layer in layers:
        units: dict[str, Unit] = {}
        for unit in layer.units:
            if (first := units.setdefault(unit.name.casefold(), unit)) is not unit:
                raise ProblemError(
                    f"{unit.place}: the name {unit.name!r} is taken ({first.place}), so a power "
                    "trace cannot tell the two apart."
                )
        where = f" in {layer.name}" if len(layers) > 1 else ""
        found: dict[str, int] = {}
        for column, name in islice(names, len(units)):
            if name.casefold() not in units:
                cause = unknown(f"unit{where} named", name, (unit.name for unit in units.values()))
                order = " Columns go by rising layer number." if where else ""
                raise header.mistake(f"column {column + 1}: {cause}{order}{header.advice}")
            if found.setdefault(name.casefold(), column) != column:
                raise header.mistake(f"the unit {name!r}{where} has two columns.")
        for key, unit in units.items():
            if key not in found:
                raise header.mistake(f"the unit {unit.name!r}{where} has no column.")
            columns.append(found[key])
    for column, name in names:
        raise header.mistake(
            f"column {column + 1}, {quoted(name)}, is one too many: there are {len(columns)} "
            "powered units."
        )
    return columns


def _mean_row(header: Line, rows: Iterator[Line]) -> Array:
    names = header.fields
    total, count = np.zeros(len(names)), 0
    for line in rows:
        total += _powers(line, names)
        count += 1
    if not count:
        raise header.mistake("no row of powers follows the names.")
    return total / count


def _powers(line: Line, names: list[str]) -> Array:
    fields = line.fields
    if len(fields) != len(names):
        raise line.mistake(f"there are {len(fields)} powers for {len(names)} names.{line.advice}")
    # Traces are long, so fields are examined one by one only to word a mistake.
    with suppress(ValueError):
        row = np.array(fields, dtype=float)
        if abs(row).max() <= MAX_NUMBER and not _NOT_IN_NUMBERS.search(line.text):
            return row
    return np.array([line.number(f"the power of {name!r}", i) for i, name in enumerate(names)])


def _following(rows: Iterator[Line], first: Line, what: str) -> Line:
    """The next line of a record that began with `first`."""
    line = next(rows, None)
    if line is None:
        raise first.mistake(f"the file ends before the {what} of the entry that starts here.")
    return line


def read_materials(path: Path) -> dict[str, float]:
    """The conductivity of each material in a materials file."""
    materials: dict[str, float] = {}
    rows = lines(path)
    for first in rows:
        state = _following(rows, first, "kind")
        if (kind := state.fields[0].lower()) not in ("solid", "fluid"):
            raise state.mistake(unknown("kind of material", kind, ("solid", "fluid")))
        line = _following(rows, first, "conductivity")
        materials.setdefault(first.fields[0], line.number("the conductivity", positive=True))
        for what in ("heat capacity", "viscosity")[: 2 if kind == "fluid" else 1]:
            _following(rows, first, what).number(f"the {what}")
    if not materials:
        warn(f"{path}: the file holds no materials.")
    return materials


def material_conductivity(line: Line, materials: Mapping[str, float]) -> float:
    """The conductivity of the material that a line names."""
    if (name := line.fields[0]) not in materials:
        advice = "" if materials else " Give -materials_file on the command line."
        raise line.mistake(unknown("material", name, materials) + advice)
    return materials[name]


def layer_thickness(line: Line, name: str) -> float:
    """The thickness on a line. One that no package has is probably in another unit."""
    thickness = line.number(name, positive=True)
    if not _THINNEST <= thickness <= _THICKEST:
        warn(f"{line.place}: {name} is {thickness:g} m. All lengths are in metres.")
    return thickness


def named_file(line: Line, folder: Path) -> Path:
    """The file that a line names, in the working directory, or else in `folder`.

    The name is the whole line if there is such a file, and else its first field.
    """
    names = [Path(name) for name in (line.text.strip("\"'"), line.fields[0])]
    for path in (*names, *(folder / name for name in names)):
        with suppress(OSError):
            if path.exists() and not path.is_dir():
                return path
    raise line.mistake(f"there is no file {line.text!r} in the working directory or in '{folder}'.")


def read_layers(path: Path, materials: Mapping[str, float], *, detailed: bool) -> list[StackLayer]:
    """The layers of an .lcf file, towards the sink. `detailed` is HotSpot's -detailed_3D."""
    layers: dict[int, StackLayer] = {}
    rows = lines(path)
    for first in rows:
        number = first.number("a layer's number")
        if not number.is_integer() or number < 0 or number in layers:
            raise first.mistake(f"layers are numbered 0, 1, 2, ..., each once; here is {number:g}.")
        if len(layers) == MAX_LAYERS:
            raise first.mistake(f"there are more than the limit of {MAX_LAYERS} layers.")
        lateral = _following(rows, first, "lateral heat flow")
        if not _is_yes(lateral, "lateral heat flow") and not detailed:
            raise lateral.mistake("a layer without lateral heat flow is not modelled. Write Y.")
        powered = _is_yes(_following(rows, first, "power dissipation"), "power dissipation")
        line = _following(rows, first, "heat capacity or material")
        if line.fields[0] in materials or not NUMBER.match(line.text):
            conductivity = material_conductivity(line, materials)
        else:
            line = _following(rows, first, "resistivity")
            conductivity = 1 / line.number("the resistivity", positive=True)
        thickness = layer_thickness(_following(rows, first, "thickness"), "the thickness")
        line = _following(rows, first, "floorplan")
        if ".csv" in line.text.lower():
            raise line.mistake("microfluidic cooling (a layer from a .csv file) is not modelled.")
        layers[int(number)] = StackLayer(
            name=f"layer_{number:.0f}",
            prefix=f"layer_{number:.0f}_",
            thickness=thickness,
            conductivity=conductivity,
            units=read_floorplan(named_file(line, path.parent)),
            powered=powered,
        )
        if sum(len(layer.units) for layer in layers.values() if layer.powered) > MAX_UNITS:
            raise line.mistake(f"there are more than the limit of {MAX_UNITS:,} powered units.")
    for missing in sorted(set(range(max(len(layers), 1))) - layers.keys()):
        raise ProblemError(f"{path}: there is no layer {missing}. Layers are numbered from 0.")
    if not any(layer.powered for layer in layers.values()):
        raise ProblemError(f"{path}: no layer dissipates power.")
    return [layers[number] for number in sorted(layers)]


def _is_yes(line: Line, what: str) -> bool:
    if line.text[0] not in "YyNn":
        raise line.mistake(f"{what} must be Y or N, not {quoted(line.text)}.")
    return line.text[0] in "Yy"
