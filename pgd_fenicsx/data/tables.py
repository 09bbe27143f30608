"""Data on a zone of the plate, in a form that does not depend on the meshes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.formulas import Formula
from pgd_fenicsx.data.snapshots import Snapshot

Factor = Formula | Snapshot
Factors = tuple[Factor, ...]
Key = tuple[Factors, Factors]


@dataclass(frozen=True)
class Product:
    """(Σ column[label] · factors(x)) · profile[layer] · thickness(z), over `in_plane`'s items."""

    in_plane: dict[Factors, Array]
    profile: Array
    thickness: Factors


@dataclass(frozen=True)
class Data:
    """Σ table[label, layer] · Π factors(x) · Π factors(z), over the items of `tables`.

    A table's further axes are the shape of the value. Tables are the same on every rank.
    """

    tables: dict[Key, Array] = field(default_factory=dict)

    @staticmethod
    def of(items: Iterable[tuple[Key, Array]]) -> "Data":
        tables: dict[Key, Array] = {}
        for key, table in items:
            tables[key] = tables[key] + table if key in tables else table
        return Data({key: table for key, table in tables.items() if table.any()})

    @staticmethod
    def constant(table: Array) -> "Data":
        return Data.of([(((), ()), table.astype(float))])

    def __bool__(self) -> bool:
        return bool(self.tables)

    def __add__(self, other: "Data") -> "Data":
        return Data.of([*self.tables.items(), *other.tables.items()])

    def map(self, change: Callable[[Array], Array]) -> "Data":
        """Apply a linear map to every table."""
        return Data.of((key, change(table)) for key, table in self.tables.items())

    def scaled(self, weights: Array | float) -> "Data":
        """Multiply by a number, or by a table of numbers such as a mask."""
        return self.map(lambda table: (table.T * np.transpose(weights)).T)

    def component(self, index: int) -> "Data":
        return self.map(lambda table: table[:, :, index])

    def times(self, other: "Data", subscripts: str = ",->") -> "Data":
        """The product, with the values' axes contracted as in einsum."""
        left, right, result = subscripts.replace("->", ",").split(",")
        return Data.of(
            ((x + y, z + w), np.einsum(f"ab{left},ab{right}->ab{result}", table, second))
            for (x, z), table in self.tables.items()
            for (y, w), second in other.tables.items()
        )

    def gradient(self, dim: int) -> "Data":
        """The gradient of scalar data, within each cell and layer."""

        def derivatives(factors: Factors, axis: int) -> Iterator[Factors]:
            for i, factor in enumerate(factors):
                yield (*factors[:i], factor.derivative(axis), *factors[i + 1 :])

        items = []
        for (x, z), table in self.tables.items():
            for axis, unit in enumerate(np.eye(dim)):
                if axis < dim - 1:
                    keys = [(slope, z) for slope in derivatives(x, axis)]
                else:
                    keys = [(x, slope) for slope in derivatives(z, 0)]
                items += [(key, table[..., None] * unit) for key in keys]
        return Data.of(items)

    @property
    def cellwise_constant(self) -> bool:
        return all(factor.degree == 0 for x, z in self.tables for factor in x + z)

    def products(self) -> Iterator[Product]:
        """Separate the tables by layers, merging layers that are multiples of each other.

        The number of products therefore does not depend on the number of regions.
        """
        for thickness in dict.fromkeys(z for _, z in self.tables):
            keys = [x for x, z in self.tables if z == thickness]
            layers = np.moveaxis(np.array([self.tables[x, thickness] for x in keys]), 2, 0)
            merged: dict[bytes, tuple[Array, Array]] = {}
            for index, layer in enumerate(layers):
                if scale := np.abs(layer).max():
                    unit = layer / scale + 0.0
                    entry = merged.setdefault(unit.tobytes(), (unit, np.zeros(len(layers))))
                    entry[1][index] = scale
            for unit, profile in merged.values():
                columns = {x: column for x, column in zip(keys, unit, strict=True) if column.any()}
                yield Product(columns, profile, thickness)
