"""Turns the values that a user gives into Data, and checks them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import dolfinx
import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.snapshots import snapshots
from pgd_fenicsx.data.tables import Data, Factors, Key
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes, Zone
from pgd_fenicsx.model.expressions import formulas
from pgd_fenicsx.model.parts import Part, Volume
from pgd_fenicsx.model.selection import select
from pgd_fenicsx.model.values import Separated, Value
from pgd_fenicsx.parallel import require_same, together

# A "coefficient" is a scalar that will be inverted, as a "tensor" will.
Shape = Literal["scalar", "coefficient", "vector", "tensor"]


@dataclass(frozen=True)
class Entry:
    """An item of a dict, with the table entries on which no later item overrides it."""

    part: Part
    value: Any
    zone: Zone
    mask: Array


def entries(meshes: Meshes, given: Any, name: str, zones: Iterable[Zone]) -> list[Entry]:
    """The items of a {part: value} dict. A bare value stands for the whole volume."""
    if not isinstance(given, Mapping):
        if Zone.VOLUME not in zones:
            raise ProblemError(f"{name} must be a dict whose keys are Top, Bottom or Side parts.")
        given = {Volume(): given}
    taken = {zone: np.zeros(meshes.table_shape(zone), dtype=bool) for zone in zones}
    found = []
    for part, value in reversed(list(given.items())):
        zone, mask = select(meshes, part)
        if zone not in taken:
            allowed = "Volume" if Zone.VOLUME in taken else "Top, Bottom or Side"
            raise ProblemError(f"{name} cannot be given on {part}. Its keys are {allowed} parts.")
        if not (mask & ~taken[zone]).any():
            raise ProblemError(
                f"Later entries of {name} hide {part} completely. Put general parts first, or "
                "remove the entry."
            )
        found.append(Entry(part, value, zone, mask & ~taken[zone]))
        taken[zone] |= mask
    return found[::-1]


class Reader:
    """Reads values on one plate. A Function or a callable that is used twice is read once."""

    def __init__(self, meshes: Meshes) -> None:
        self._meshes = meshes
        self._read: dict[tuple[int, bool], tuple[object, Array]] = {}

    def data(self, items: Iterable[Entry], name: str, shape: Shape = "scalar") -> Data:
        """The data that has each entry's value on its mask."""
        comm, items = self._meshes.comm, list(items)
        require_same(comm, name, *(entry.mask for entry in items))
        data = Data.of(
            (key, np.multiply.outer(entry.mask, coefficient))
            for entry in items
            for key, coefficient in self.terms(entry.value, f"{name} on {entry.part}", shape)
        )
        require_same(comm, name, *data.tables.values())
        return data

    def terms(self, value: Value, name: str, shape: Shape) -> Iterator[tuple[Key, Array]]:
        """A value as a sum of constant coefficients times scalar factors."""
        if isinstance(value, dolfinx.fem.Function):
            for factors, coefficient in self._expand(self._components(value, name), name, shape):
                yield (factors, ()), coefficient
        elif isinstance(value, Separated):
            if shape in ("tensor", "coefficient") and len(value._products) > 1:
                raise ProblemError(
                    f"{name} is a sum of Separated values, whose inverse does not separate. Give "
                    "one product for each layer or region."
                )
            for in_plane, thickness in value._products:
                plane = self._expand(self._components(in_plane, name), name, shape)
                profile = self._components(thickness, name, scalar=True)
                for z, scale in self._expand(profile, f"The thickness factor of {name}", "scalar"):
                    yield from (((x, z), scale * coefficient) for x, coefficient in plane)
        else:
            with together(self._meshes.comm):
                coefficient = self._shaped(_numbers(value, name), name, shape)
            yield ((), ()), coefficient

    def _components(self, source: Any, name: str, scalar: bool = False) -> Array:
        """The components of a Function or a callable, as factors or numbers."""
        if source is None:
            return np.array(1.0, dtype=object)
        if (id(source), scalar) not in self._read:
            if isinstance(source, dolfinx.fem.Function):
                components = snapshots(source, self._meshes, name)
            else:
                with together(self._meshes.comm):
                    components = formulas(
                        source, 1 if scalar else self._meshes.dim - 1, scalar, name
                    )
            self._read[id(source), scalar] = source, components
        return self._read[id(source), scalar][1]

    def _expand(self, components: Array, name: str, shape: Shape) -> list[tuple[Factors, Array]]:
        units = np.eye(components.size).reshape(-1, *components.shape)
        return [
            ((), self._shaped(item * unit, name, shape))
            if isinstance(item, float)
            else ((item,), self._shaped(unit, name, shape))
            for item, unit in zip(components.ravel(), units, strict=True)
        ]

    def _shaped(self, value: Array, name: str, shape: Shape) -> Array:
        d = self._meshes.dim
        if shape == "tensor" and value.shape in ((), (d,)):
            return np.eye(d) * value
        if value.shape == {"vector": (d,), "tensor": (d, d)}.get(shape, ()):
            return value
        wanted = {
            "vector": f"a vector of length {d}",
            "tensor": f"a scalar, a diagonal of length {d} or a {d} × {d} matrix (z comes last)",
        }.get(shape, "a scalar")
        raise ProblemError(f"{name} has shape {value.shape}, but must be {wanted}.")


def _numbers(value: Value, name: str) -> Array:
    if isinstance(value, dolfinx.fem.Constant):
        value = value.value
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise ProblemError(
            f"{name} must be a real number or array, a dolfinx Function or a Separated, "
            f"not {value!r}."
        )
    if not np.isfinite(array).all():
        raise ProblemError(f"{name} is NaN or infinite.")
    return array.astype(float)
