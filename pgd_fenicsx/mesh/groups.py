"""Finds the cells of the user's regions and the facets of the user's sides."""

import numbers
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError, warn
from pgd_fenicsx.mesh.intake import Intake
from pgd_fenicsx.mesh.labelling import on_boundary
from pgd_fenicsx.mesh.locators import Locator, Survey
from pgd_fenicsx.mesh.meshes import Name
from pgd_fenicsx.mesh.topology import cell_entities, entity_layout
from pgd_fenicsx.parallel import anywhere, require_same, together

# A locator, as in dolfinx, or one or more tag values or physical groups of dolfinx's gmsh reader.
Selector = Locator | int | Iterable[Any]

# The corners of each facet of an interval, a triangle and a quadrilateral.
_FACET_CORNERS = {2: [[0], [1]], 3: [[1, 2], [0, 2], [0, 1]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}


class Groups:
    """Each name, and then each tag value, with the mask of what it covers in the user's mesh.

    The masks are made one by one, collectively, as this is iterated over.

    Args:
        intake: The mesh.
        selectors: The user's `regions` or `sides`.
        tags: The user's `cell_tags` or `facet_tags`.
        heights: The heights of the layers' faces and middles.
    """

    kind: str
    entity: str
    argument: str
    codimension: int

    def __init__(
        self,
        intake: Intake,
        selectors: Mapping[str, Selector] | None,
        tags: MeshTags | None,
        heights: Array,
    ) -> None:
        self._intake, self._comm, self._heights = intake, intake.plane.comm, heights
        self._dim = intake.plane.dim - self.codimension
        self._selectors, self._tags = selectors or {}, tags
        with together(self._comm):
            if not isinstance(selectors, Mapping | None):
                raise ProblemError(
                    f"{self.kind}s must be a dict from names to locators or tag values."
                )
            self._check_tags()
            self._values = {name: self._tag_values(name) for name in self._selectors}
        require_same(self._comm, f"The {self.kind}s", repr(self._values), tags is None)

    def __iter__(self) -> Iterator[tuple[Name, Array]]:
        present = []
        if self._tags is not None:
            own = np.unique(self._tags.values).astype(np.int64)
            present = np.unique(np.concatenate(self._comm.allgather(own))).tolist()
        for name, values in self._values.items():
            if values is None:
                yield name, self._located(f"{self.kind} {name!r}", self._selectors[name])
            else:
                yield name, self._named(name, values, present)
        for value in present:
            yield value, self._tagged([value])

    def _check_tags(self) -> None:
        tags, topology = self._tags, self._intake.mesh.topology
        if tags is None:
            return
        if not isinstance(tags, MeshTags) or tags.dim != self._dim:
            raise ProblemError(
                f"{self.argument} must be dolfinx MeshTags on entities of dimension {self._dim}."
            )
        if tags.topology.index_map(self._dim) is not topology.index_map(self._dim):
            raise ProblemError(
                f"{self.argument} belong to another mesh. Make them on the plate's mesh."
            )
        if (tags.values != np.round(tags.values)).any():
            raise ProblemError(f"The values of {self.argument} must be whole numbers.")

    def _tag_values(self, name: str) -> list[int] | None:
        """The tag values that a name stands for; None if it has a locator."""
        if not isinstance(name, str):
            raise ProblemError(f"A {self.kind}'s name must be a string, not {name!r}.")
        selector: Any = self._selectors[name]
        if callable(selector):
            return None
        several = isinstance(selector, Iterable) and not hasattr(selector, "tag")
        values = []
        for item in selector if several else [selector]:
            if hasattr(item, "tag") and item.dim != self._dim:
                raise ProblemError(
                    f"The {self.kind} {name!r} is {item}, but {self.kind}s have dimension "
                    f"{self._dim}. Pass only the physical groups of that dimension."
                )
            value = getattr(item, "tag", item)
            if not isinstance(value, numbers.Integral):
                raise ProblemError(f"The {self.kind} {name!r} needs a locator or tag values.")
            values.append(int(value))
        if self._tags is None:
            raise ProblemError(
                f"The {self.kind} {name!r} is given by tag values: pass {self.argument}."
            )
        return sorted(values)

    def _named(self, name: str, values: list[int], present: list[int]) -> Array:
        mask = self._tagged(values)
        if not anywhere(self._comm, self._counted(mask).any()):
            raise ProblemError(
                f"The {self.kind} {name!r} selects no {self.entity}: none has the tag value(s) "
                f"{values}. The values of {self.argument} are {present}."
            )
        if absent := [value for value in values if value not in present]:
            warn(
                f"The {self.kind} {name!r} lists {absent}, but the values of {self.argument} are "
                f"{present}. It takes tag values, and not indices of entities or (dim, tag) pairs."
            )
        return mask

    def _indices(self, values: list[int]) -> Array:
        assert self._tags is not None
        return self._tags.indices[np.isin(self._tags.values, values)]

    def _counted(self, mask: Array) -> Array:
        """The entries of a mask that can belong to a group."""
        return mask

    def _tagged(self, values: list[int]) -> Array:
        raise NotImplementedError

    def _located(self, name: str, locator: Any) -> Array:
        raise NotImplementedError


class Regions(Groups):
    """Groups whose masks have an entry for each owned cell."""

    kind, entity, argument, codimension = "region", "cell", "cell_tags", 0

    @cached_property
    def _survey(self) -> Survey:
        return Survey(self._intake, self._intake.carrier.vertices, self.entity, self._heights)

    def _tagged(self, values: list[int]) -> Array:
        count = len(self._intake.carrier.vertices)
        return np.bincount(self._indices(values), minlength=count)[:count] > 0

    def _located(self, name: str, locator: Any) -> Array:
        return self._survey.select(name, locator)


class Sides(Groups):
    """Groups whose masks have an entry for each facet of each owned cell."""

    kind, entity, argument, codimension = "side", "boundary facet", "facet_tags", 1

    @cached_property
    def _boundary(self) -> Array:
        intake = self._intake
        cells, facets = np.nonzero(on_boundary(intake.plane.mesh))
        mask = np.zeros(intake.carrier.vertices.shape[:2], dtype=bool)
        mask[intake.cells[cells], intake.facets[cells, facets]] = True
        return mask

    @cached_property
    def _survey(self) -> Survey:
        corners, (cells, facets) = self._intake.carrier.vertices, np.nonzero(self._boundary)
        ends = corners[cells[:, None], np.array(_FACET_CORNERS[corners.shape[1]])[facets]]
        return Survey(self._intake, ends, self.entity, self._heights)

    def _counted(self, mask: Array) -> Array:
        return mask[self._boundary]

    def _tagged(self, values: list[int]) -> Array:
        layout = entity_layout(self._intake.mesh, self._dim)
        marks = layout.accumulate(1.0 * np.bincount(self._indices(values), minlength=layout.size))
        return marks[cell_entities(self._intake.mesh, self._dim)] > 0

    def _located(self, name: str, locator: Any) -> Array:
        mask = np.zeros_like(self._boundary)
        mask[self._boundary] = self._survey.select(name, locator)
        return mask
