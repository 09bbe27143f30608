"""The plate ω × I."""

import numbers
import weakref
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.errors import ProblemError, warn
from pgd_fenicsx.mesh.groups import Regions, Selector, Sides
from pgd_fenicsx.mesh.intake import Intake, adopt, take_in
from pgd_fenicsx.mesh.labelling import Masks, label_mesh
from pgd_fenicsx.mesh.meshes import Meshes, Name, subdivided
from pgd_fenicsx.mesh.plane import Plane
from pgd_fenicsx.mesh.solid import with_footprints
from pgd_fenicsx.mesh.soundness import check_cells
from pgd_fenicsx.options import real_number, whole_number
from pgd_fenicsx.parallel import anywhere, collective, require_same, rows_before, together


@dataclass(frozen=True)
class Layer:
    """One layer of a plate, divided at first into `cells` equal cells.

    With a `footprint`, which is a region or a list of them, the layer exists only there.
    """

    name: str
    thickness: float
    cells: int = 1
    _: KW_ONLY
    footprint: Name | Iterable[Name] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise ProblemError(f"A layer's name must be a string, not {self.name!r}.")
        thickness = real_number(f"The thickness of layer {self.name!r}", self.thickness)
        if thickness <= 0:
            raise ProblemError(f"The thickness of layer {self.name!r} must be positive.")
        object.__setattr__(self, "thickness", thickness)
        object.__setattr__(self, "cells", whole_number(f"cells of {self.name!r}", self.cells, 1))
        if self.footprint is not None:
            single = isinstance(self.footprint, str) or not isinstance(self.footprint, Iterable)
            names = _region_names(self.name, [self.footprint] if single else self.footprint)
            object.__setattr__(self, "footprint", names[0] if single else names)

    @property
    def _regions(self) -> tuple[Name, ...] | None:
        """The regions of the footprint."""
        if isinstance(self.footprint, str | int):
            return (self.footprint,)
        return None if self.footprint is None else tuple(self.footprint)


def _region_names(layer: str, given: Any) -> tuple[Name, ...]:
    names = tuple(int(name) if isinstance(name, numbers.Integral) else name for name in given)
    if not names:
        raise ProblemError(f"The footprint of layer {layer!r} is empty. Name at least one region.")
    if not all(isinstance(name, str | int) for name in names):
        raise ProblemError(
            f"The footprint of layer {layer!r} must be the name of a region, or a list of names, "
            f"not {given!r}. Give its shape a name in `regions`."
        )
    return names


@dataclass(frozen=True)
class _Stack:
    """The checked layers, the nodes of the thickness mesh, and the layer of each of its cells."""

    layers: tuple[Layer, ...]
    z: Array
    z_layers: Array

    @property
    def heights(self) -> Array:
        """The faces and the middles of the thickness cells."""
        return np.concatenate([self.z, (self.z[:-1] + self.z[1:]) / 2])


class Plate:
    """A mesh of ω times a stack of layers.

    Args:
        mesh: Intervals, triangles or quadrilaterals (which are split), parallel to a coordinate
            axis or plane. The plate copies it, and never modifies it.
        layers: Bottom to top.
        regions: Names for sets of cells: each maps to a locator, asked at midpoints, or to values
            of `cell_tags`. They may overlap.
        sides: Names for sets of boundary facets, likewise, with `facet_tags`.
        cell_tags: Their values are regions too.
        facet_tags: Their values on the boundary are sides too.
        z0: The height of the bottom face.
    """

    # The user's mesh, if it is fit to be `mesh`. A solution's plate does not keep it alive.
    _given_mesh: Mesh | None = None
    _thickness_mesh: "weakref.ref[Mesh] | None" = None

    @collective
    def __init__(
        self,
        mesh: Mesh,
        layers: Iterable[Layer],
        *,
        regions: Mapping[str, Selector] | None = None,
        sides: Mapping[str, Selector] | None = None,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        z0: float = 0.0,
    ) -> None:
        intake = take_in(mesh)
        stack = _stack(intake, layers, z0)
        self._build(
            intake,
            stack,
            Regions(intake, regions, cell_tags, stack.heights),
            Sides(intake, sides, facet_tags, stack.heights),
        )

    @classmethod
    def _from_groups(
        cls,
        plane: Plane,
        layers: Iterable[Layer],
        regions: Mapping[Name, Array],
        sides: Mapping[Name, Array],
        z0: float = 0.0,
        locators: Mapping[str, Selector] | None = None,
    ) -> "Plate":
        """A plate whose regions and sides are masks, of the plane's cells and of their facets.

        Every rank gives the same names in the same order. Groups may overlap. A region without
        cells, and a side without facets on the boundary, are dropped. `locators` add sides.
        """
        plate, intake = cls.__new__(cls), adopt(plane)
        stack = _stack(intake, layers, z0)
        located = Sides(intake, locators, None, stack.heights)
        plate._build(intake, stack, regions.items(), [*sides.items(), *located])
        return plate

    def _build(self, intake: Intake, stack: _Stack, regions: Masks, sides: Masks) -> None:
        plane, self._layers = intake.plane, stack.layers
        check_cells(plane, intake.precision)
        first_cell = rows_before(plane.comm, len(intake.carrier.vertices))
        meshes = Meshes(
            plane=plane,
            **label_mesh(intake, regions, sides)._asdict(),
            z=stack.z,
            z_layers=stack.z_layers,
            layer_names=tuple(layer.name for layer in self._layers),
            ancestors=((intake.carrier, first_cell + intake.cells),),
        ).rooted()
        footprints = [layer._regions for layer in self._layers]
        require_same(plane.comm, "The footprints", repr(footprints))
        self._meshes = with_footprints(meshes, footprints)
        self._given_mesh = intake.mesh if intake.as_given else None

    @classmethod
    def _on(cls, meshes: Meshes, layers: tuple[Layer, ...]) -> "Plate":
        plate = cls.__new__(cls)
        plate._meshes, plate._layers = meshes, layers
        return plate

    @property
    def mesh(self) -> Mesh:
        """The mesh of ω: intervals or triangles."""
        return self._given_mesh or self._meshes.plane.shown.mesh

    @property
    def thickness_mesh(self) -> Mesh:
        """The mesh of I, whole on every rank."""
        mesh = (self._thickness_mesh and self._thickness_mesh()) or self._meshes.thickness_mesh()
        self._thickness_mesh = weakref.ref(mesh)
        return mesh

    @property
    def layers(self) -> tuple[Layer, ...]:
        """The layers as they were given."""
        return self._layers

    @property
    def z(self) -> Array:
        """The nodes of the thickness mesh, from the bottom face to the top."""
        return self._meshes.z.copy()

    @property
    def cells(self) -> tuple[int, int]:
        """The numbers of cells of ω, on all ranks together, and of I."""
        return self._meshes.counts

    @property
    def regions(self) -> tuple[Name, ...]:
        """The names and tag numbers of the regions."""
        return tuple(self._meshes.regions.names)

    @property
    def sides(self) -> tuple[Name, ...]:
        """The names and tag numbers of the sides."""
        return tuple(self._meshes.sides.names)

    def _on_mesh(self, rows: Array) -> tuple[Mesh, Array]:
        """The mesh for a new Function, and rows of the plate's cells in that mesh's order."""
        self._meshes.plane.refresh()
        shown = self._meshes.plane.shown
        return shown.mesh, rows[shown.rows]

    def _warn_if_moved(self) -> None:
        meshes = self._meshes
        if anywhere(meshes.comm, any(carrier.moved() for carrier, _ in meshes.ancestors)):
            warn(
                "The nodes of the mesh have moved since the plate was made, and the plate keeps "
                "the shape that it had then. For the new shape, make a new Plate."
            )

    def __getstate__(self) -> dict[str, Any]:
        return {"_meshes": self._meshes, "_layers": self._layers}

    def __repr__(self) -> str:
        size = "{} × {} cells".format(*self.cells)
        return f"<{self._meshes.dim}D Plate: {len(self.layers)} layer(s), {size}>"


def _stack(intake: Intake, layers: Iterable[Layer], z0: float) -> _Stack:
    with together(intake.plane.comm):
        checked = _checked_layers(layers)
        stack = _Stack(checked, *_thickness_nodes(checked, real_number("z0", z0)))
    require_same(intake.plane.comm, "The layers", stack.z)
    return stack


def _checked_layers(layers: Iterable[Layer]) -> tuple[Layer, ...]:
    stack = tuple(layers) if isinstance(layers, Iterable) else ()
    if not stack or not all(isinstance(layer, Layer) for layer in stack):
        raise ProblemError("layers must be a list of one or more Layer(name, thickness).")
    names = [layer.name for layer in stack]
    for name in names:
        if names.count(name) > 1:
            raise ProblemError(f"The layer name {name!r} is repeated in {names}. Rename one.")
    return stack


def _thickness_nodes(layers: tuple[Layer, ...], z0: float) -> tuple[Array, Array]:
    faces = z0 + np.cumsum([0.0, *(layer.thickness for layer in layers)])
    z, z_layers = subdivided(faces, np.array([layer.cells for layer in layers]))
    lost = np.diff(z) <= 1e6 * EPS * np.abs(z).max()
    if lost.any():
        raise ProblemError(
            f"Layer {layers[z_layers[lost][0]].name!r} is lost in the rounding of z. Move z0 "
            "nearer to 0, or leave the layer out."
        )
    return z, z_layers
