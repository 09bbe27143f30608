"""Turns the values that a user gives into Data, and checks them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data import enclosure
from pgd_fenicsx.data.formulas import Formula, expanded
from pgd_fenicsx.data.snapshots import Snapshots
from pgd_fenicsx.data.tables import Data, Key
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes, Zone
from pgd_fenicsx.model.expressions import Translator, coordinates, plain_numbers
from pgd_fenicsx.model.parts import Part, Volume
from pgd_fenicsx.model.selection import select
from pgd_fenicsx.model.separation import ONE, Monomial, separate
from pgd_fenicsx.model.values import Separated, Total, Value
from pgd_fenicsx.parallel import require_same, together

# A "coefficient" is a scalar that will be inverted, as a "tensor" will. A "load" is a scalar that
# may be a Total.
Shape = Literal["scalar", "load", "coefficient", "vector", "tensor"]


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
    """Turns values on one plate into Data. A factor that is used twice is read once."""

    def __init__(self, meshes: Meshes) -> None:
        self._meshes, self._symbols = meshes, coordinates(meshes.dim)
        self._snapshots = Snapshots(meshes)
        self._formulas: dict[Any, Formula] = {}
        self._sizes = cache(meshes.sizes)

    def data(self, items: Iterable[Entry], name: str, shape: Shape = "scalar") -> Data:
        """The data that has each entry's value on its mask."""
        comm, items = self._meshes.comm, list(items)
        totals = [shape == "load" and isinstance(entry.value, Total) for entry in items]
        require_same(comm, name, totals, *(entry.mask for entry in items))
        tables = []
        for entry, is_total in zip(items, totals, strict=True):
            place = f"{name} on {entry.part}"
            value = self._density(entry, place) if is_total else entry.value
            for key, coefficient in self.terms(value, place, shape):
                tables.append((key, np.multiply.outer(entry.mask, coefficient)))
        data = Data.of(tables)
        require_same(comm, name, *data.tables.values())
        return data

    def terms(self, value: Value, name: str, shape: Shape) -> list[tuple[Key, Array]]:
        """A value as a sum of constant coefficients times scalar factors."""
        with together(self._meshes.comm):
            numbers = plain_numbers(value, name)
            if numbers is None:
                try:
                    terms = self._separated(value, name, shape)
                except RecursionError:
                    raise ProblemError(
                        f"{name} is nested too deeply for UFL. Write a long sum as a sum of "
                        "Separated values, one for each term."
                    ) from None
            else:
                terms = [(Monomial(), self._shaped(numbers, name, shape))]
            formulas = [
                (self._formula(monomial.plane, name), self._formula(monomial.height, name))
                for monomial, _ in terms
            ]
        if self._meshes.comm.size > 1:
            outlines = [f"{m.plane} {m.height} {len(m.functions)}" for m, _ in terms]
            require_same(self._meshes.comm, name, *outlines)
        result: list[tuple[Key, Array]] = []
        for (monomial, coefficient), (plane, height) in zip(terms, formulas, strict=True):
            copies = tuple(self._snapshots.of(function, name) for function in monomial.functions)
            result.append(((copies + plane, height), coefficient))
        return result or [(((), ()), np.zeros(self._full_shape(shape)))]

    def _density(self, entry: Entry, name: str) -> float:
        """A Total's amount over the size of the part where its entry holds."""
        with together(self._meshes.comm):
            amount = plain_numbers(entry.value.amount, name)
            if amount is None or amount.shape:
                raise ProblemError(
                    f"{name} is a Total, whose amount must be one real number, not "
                    f"{entry.value.amount!r}. Give a load that varies without Total."
                )
        return float(amount / self._sizes(entry.zone)[entry.mask].sum())

    def _separated(self, value: Value, name: str, shape: Shape) -> list[tuple[Monomial, Array]]:
        inverted = shape in ("tensor", "coefficient")
        # The terms of a load stay apart: each is simpler to integrate than their sum.
        parts = value._terms if isinstance(value, Separated) and not inverted else [value]
        terms = []
        for part in parts:
            expression = Translator(self._meshes, name).expression(part)
            if isinstance(expression, classes.Zero) and len(parts) > 1:
                continue
            for index in np.ndindex(expression.ufl_shape):
                unit = np.zeros(expression.ufl_shape)
                unit[index] = 1
                unit = self._shaped(unit, name, shape)
                component = expanded(expression, index)
                for monomial, coefficient in separate(component, self._symbols, name).items():
                    terms.append((monomial, coefficient * unit))
        if inverted and len({monomial.height for monomial, _ in terms}) > 1:
            raise ProblemError(
                f"{name} has terms or entries with different profiles in z, so its inverse does "
                "not separate. Give one product C(x) b(z) for each layer or region."
            )
        return terms

    def _formula(self, expression: Any, name: str) -> tuple[Formula, ...]:
        """The factors of a formula: itself, or none if it is 1."""
        if expression == ONE:
            return ()
        if expression not in self._formulas:
            for node in unique_pre_traversal(expression):
                if type(node) not in enclosure.FUNCTIONS and not isinstance(node, enclosure.LEAVES):
                    raise ProblemError(
                        f"{name} uses {type(node).__name__}, whose range cannot be bounded. "
                        "Interpolate it into a Function, or in z with np.interp."
                    )
            self._formulas[expression] = Formula(expression, name)
        return (self._formulas[expression],)

    def _full_shape(self, shape: Shape) -> tuple[int, ...]:
        return (self._meshes.dim,) * {"vector": 1, "tensor": 2}.get(shape, 0)

    def _shaped(self, value: Array, name: str, shape: Shape) -> Array:
        d = self._meshes.dim
        if shape == "tensor" and value.shape in ((), (d,)):
            return np.eye(d) * value
        if value.shape == self._full_shape(shape):
            return value
        wanted = {
            "vector": f"a vector of length {d}",
            "tensor": f"a scalar, a diagonal of length {d} or a {d} × {d} matrix (z comes last)",
        }.get(shape, "a scalar")
        hint = " Values for each cell or node go in a dolfinx Function." if value.size > 9 else ""
        raise ProblemError(f"{name} has shape {value.shape}, but must be {wanted}.{hint}")
