"""The plate ω × I."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from pgd_fenicsx import compat
from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.labelling import Selector, label_mesh, selected_groups
from pgd_fenicsx.mesh.meshes import Meshes, Name, subdivided
from pgd_fenicsx.mesh.solid import with_footprints
from pgd_fenicsx.mesh.topology import follow_cells, owned_cells, simplex_mesh
from pgd_fenicsx.options import real_number, whole_number
from pgd_fenicsx.parallel import largest, lasting, require_same, together, total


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


class Plate:
    """A mesh of ω times a stack of layers.

    Args:
        mesh: Intervals, triangles or quadrilaterals (which are split). It is never modified.
        layers: Bottom to top.
        regions: Names for sets of cells: each maps to a locator, asked at midpoints, or to values
            of `cell_tags`. They may overlap.
        sides: Names for sets of boundary facets, likewise, with `facet_tags`.
        cell_tags: Their values are regions too.
        facet_tags: Their values on the boundary are sides too.
        z0: The height of the bottom face.
    """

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
        _check_mesh(mesh)
        self._build(mesh, layers, *selected_groups(mesh, regions, sides, cell_tags, facet_tags), z0)

    @classmethod
    def _from_groups(
        cls,
        mesh: Mesh,
        layers: Iterable[Layer],
        regions: Mapping[Name, Array],
        sides: Mapping[Name, Array],
        z0: float = 0.0,
    ) -> "Plate":
        """A plate whose regions and sides are masks, of the owned cells and of their facets.

        Every rank gives the same names in the same order. Groups may overlap. A region without
        cells, and a side without facets on the boundary, are dropped.
        """
        _check_mesh(mesh)
        plate = cls.__new__(cls)
        plate._build(mesh, layers, regions, sides, z0)
        return plate

    def _build(
        self,
        mesh: Mesh,
        layers: Iterable[Layer],
        regions: Mapping[Name, Array],
        sides: Mapping[Name, Array],
        z0: float,
    ) -> None:
        with together(mesh.comm):
            self._layers = _checked_layers(layers)
            z, z_layers = _thickness_nodes(self._layers, real_number("z0", z0))
        require_same(mesh.comm, "The layers", z)
        labels = label_mesh(mesh, regions, sides)
        names = tuple(layer.name for layer in self._layers)
        self._meshes = _as_simplices(Meshes(mesh, *labels, z, z_layers, names).rooted())
        _check_cells(self._meshes)
        footprints = [layer._regions for layer in self._layers]
        require_same(mesh.comm, "The footprints", repr(footprints))
        self._meshes = with_footprints(self._meshes, footprints)

    @classmethod
    def _on(cls, meshes: Meshes, layers: tuple[Layer, ...]) -> "Plate":
        plate = cls.__new__(cls)
        plate._meshes, plate._layers = meshes, layers
        return plate

    @property
    def mesh(self) -> Mesh:
        """The mesh of ω: intervals or triangles."""
        return self._meshes.omega

    @cached_property
    def thickness_mesh(self) -> Mesh:
        """The mesh of I, whole on every rank."""
        return self._meshes.thickness_mesh()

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

    def __repr__(self) -> str:
        size = "{} × {} cells".format(*self.cells)
        return f"<{self._meshes.dim}D Plate: {len(self.layers)} layer(s), {size}>"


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


def _check_mesh(mesh: Mesh) -> None:
    if not isinstance(mesh, Mesh):
        raise ProblemError(
            f"A plate needs a dolfinx Mesh, not {mesh!r}. For a file use read_plate."
        )
    dim, comm = mesh.topology.dim, lasting(mesh.comm)
    if dim not in (1, 2):
        raise ProblemError("This is a volume mesh. Give the mesh of the plate's plane, and layers.")
    if compat.geometry_degree(mesh) != 1:
        raise ProblemError(
            "The mesh has curved cells. Mesh the plane with straight ones (order 1)."
        )
    if mesh.topology.index_map(dim).size_global == 0:
        raise ProblemError("The mesh has no cells.")
    x = mesh.geometry.x
    if comm.allreduce(not np.isfinite(x).all(), MPI.LOR):
        raise ProblemError("The mesh has coordinates that are NaN or infinite.")
    extremes = [[(sign * c).max(initial=-np.inf) for c in x.T] for sign in (1, -1)]
    spans = total(comm, extremes, MPI.MAX).sum(axis=0)
    if spans[dim:].max() > 1e-12 * spans.max():
        space = "the x axis" if dim == 1 else "the x–y plane"
        raise ProblemError(f"The mesh is not parallel to {space}. Turn it so that it is.")


def _as_simplices(meshes: Meshes) -> Meshes:
    """The same plate on intervals or triangles, with float64 coordinates and no spare ones."""
    mesh = meshes.omega
    dim, geometry = mesh.topology.dim, mesh.geometry
    nodes = compat.geometry_dofmap(mesh)[: owned_cells(mesh)]
    if nodes.shape[1] == dim + 1 and geometry.dim == dim and geometry.x.dtype == np.float64:
        return meshes
    parents, facet_labels = np.arange(len(nodes)), meshes.facet_labels
    if nodes.shape[1] == 4:
        # Cut along the diagonal 0–3 unless that leaves a non-convex cell; -1 is the diagonal.
        a, b, c = (geometry.x[nodes[:, i]] - geometry.x[nodes[:, 0]] for i in (1, 3, 2))
        cut = (np.cross(a, b)[:, 2] * np.cross(b, c)[:, 2] <= 0).astype(int)
        vertices = np.array([[[0, 1, 3], [0, 2, 3]], [[0, 1, 2], [3, 1, 2]]])[cut].reshape(-1, 3)
        facets = np.array([[[2, -1, 0], [3, -1, 1]], [[-1, 1, 0], [-1, 3, 2]]])[cut].reshape(-1, 3)
        parents = np.repeat(parents, 2)
        nodes = nodes[parents[:, None], vertices]
        facet_labels = np.where(facets < 0, -1, facet_labels[parents[:, None], facets])
    index_map = geometry.index_map()
    numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    omega = simplex_mesh(mesh.comm, numbers[nodes], geometry.x[: index_map.size_local, :dim])
    cell_labels, facet_labels, origin = follow_cells(
        omega, meshes.cell_labels[parents], facet_labels, meshes.ancestors[0][1][parents]
    )
    return replace(
        meshes,
        omega=omega,
        cell_labels=cell_labels,
        facet_labels=facet_labels,
        ancestors=((mesh, origin),),
    ).rooted()


def _check_cells(meshes: Meshes) -> None:
    cells = meshes.cells
    rounding = 100 * EPS * largest(meshes.comm, cells.vertices)
    with together(meshes.comm):
        flat = cells.size <= rounding * cells.diameter ** (cells.dim - 1)
        if flat.any():
            raise ProblemError(
                f"The cell with vertices {cells.vertices[flat][0].tolist()} is degenerate. Mend "
                "or remove it."
            )
