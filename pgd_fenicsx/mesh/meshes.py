"""The two meshes of a plate, with the labels that tie data to their cells."""

from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import warn
from pgd_fenicsx.mesh.plane import Carrier, Plane
from pgd_fenicsx.mesh.simplices import Simplices
from pgd_fenicsx.mesh.topology import simplex_mesh
from pgd_fenicsx.parallel import bounding_box, total

Name = str | int


class Zone(Enum):
    """Where data lives. A table of data has a row for each label and these columns."""

    VOLUME = "cells × layers"
    FACES = "cells × the bottom and the top of each layer"
    SIDES = "boundary facets and walls × layers"
    INTERFACES = "cells × pairs of neighbouring layers"


def subdivided(z: Array, parts: Array) -> tuple[Array, Array]:
    """The nodes of intervals divided into equal parts, and the interval that each part lies in."""
    inner = (np.linspace(z[i], z[i + 1], count + 1)[1:] for i, count in enumerate(parts))
    return np.concatenate([z[:1], *inner]), np.repeat(np.arange(len(parts)), parts)


@dataclass(frozen=True)
class Labels:
    """What each label of cells, or of boundary facets, stands for. The same on every rank.

    Attributes:
        names: For each name or tag number, which labels it covers.
        piece: The connected piece of ω that each label lies in.
        body: By label and layer, the connected body of solid there. It is -1 in a void, and for a
            side that is not exposed. Meshes fill it in for a full plate.
    """

    names: dict[Name, Array]
    piece: Array
    body: Array = field(default_factory=lambda: np.zeros((0, 0), dtype=int))

    @property
    def solid(self) -> Array:
        """By label and layer, whether the cells are solid, or the facets exposed."""
        return self.body >= 0

    def __len__(self) -> int:
        return len(self.piece)


@dataclass(frozen=True)
class Meshes:
    """A mesh of ω and a mesh of I.

    Attributes:
        plane: The in-plane mesh.
        cell_labels: A label of `regions` for each cell.
        facet_labels: A label of `sides` for each facet of each cell that lies on the boundary of
            ω, or is a wall of the cell in some layer; -1 for the others.
        regions: The meaning of the cell labels.
        sides: The meaning of the facet labels.
        z: The nodes of the thickness mesh, rising.
        z_layers: The layer of each thickness cell.
        layer_names: Bottom to top.
        ancestors: Coarser meshes that may carry Functions, each with the global index of the
            cell that holds each cell of `plane`.
        partly_inside: The sides that were given with facets inside ω, which they leave out.
    """

    plane: Plane
    cell_labels: Array
    facet_labels: Array
    regions: Labels
    sides: Labels
    z: Array
    z_layers: Array
    layer_names: tuple[str, ...]
    ancestors: tuple[tuple[Carrier, Array], ...] = ()
    partly_inside: frozenset[Name] = frozenset()

    def __post_init__(self) -> None:
        for name in ("regions", "sides"):
            labels = getattr(self, name)
            if not labels.body.size:
                body = np.repeat(labels.piece[:, None], len(self.layer_names), axis=1)
                object.__setattr__(self, name, replace(labels, body=body))

    @property
    def omega(self) -> Mesh:
        """A dolfinx mesh of ω, with the cells in the arrays' order. Collective; do not keep it."""
        return self.plane.mesh

    @property
    def comm(self) -> MPI.Comm:
        return self.plane.comm

    @property
    def dim(self) -> int:
        """The dimension of the plate, 2 or 3."""
        return self.plane.dim + 1

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of cells of ω, on all ranks, and of I."""
        return self.plane.count, len(self.z_layers)

    @property
    def cell_numbers(self) -> Array:
        """The global index of each owned cell of ω."""
        return self.plane.numbers

    @property
    def piece_count(self) -> int:
        return int(self.regions.piece.max()) + 1

    @cached_property
    def cells(self) -> Simplices:
        return Simplices(self.plane.vertices, self.cell_labels, np.arange(len(self.cell_labels)))

    @cached_property
    def boundary(self) -> Simplices:
        cells, facets = np.nonzero(self.facet_labels >= 0)
        return self.cells.boundary(cells, facets, self.facet_labels[cells, facets])

    @cached_property
    def thickness_cells(self) -> Simplices:
        vertices = np.stack([self.z[:-1], self.z[1:]], axis=1)[:, :, None]
        return Simplices(vertices, self.z_layers, np.arange(len(vertices)))

    @cached_property
    def ends(self) -> Simplices:
        """The bottom and the top of each layer, as points of I."""
        layer, top = np.divmod(faces := np.arange(2 * len(self.layer_names)), 2)
        return self.thickness_cells.boundary(
            np.searchsorted(self.z_layers, layer + top) - top, top, faces
        )

    @cached_property
    def interfaces(self) -> Simplices:
        """The points of I between layers, each as the top of the cell below it."""
        tops = self.ends[1:-1:2]
        return replace(tops, labels=tops.labels // 2)

    def thickness_mesh(self) -> Mesh:
        """A new mesh of I, whole on every rank. dolfinx may number its cells in another order."""
        cells = np.arange(len(self.z_layers))[:, None] + np.arange(2)
        return simplex_mesh(MPI.COMM_SELF, cells, self.z[:, None])

    @cached_property
    def box(self) -> Array:
        """The lowest and the highest coordinates in ω."""
        return bounding_box(self.comm, self.cells.vertices.reshape(-1, self.dim - 1))

    @property
    def extent(self) -> float:
        """The diagonal of the box round ω."""
        return float(np.linalg.norm(self.box[1] - self.box[0]))

    def factors(self, zone: Zone) -> tuple[Simplices, Simplices]:
        """The in-plane and the thickness simplices whose products make up a zone."""
        if zone is Zone.SIDES:
            return self.boundary, self.thickness_cells
        if zone is Zone.VOLUME:
            return self.cells, self.thickness_cells
        return self.cells, self.ends if zone is Zone.FACES else self.interfaces

    def labels(self, zone: Zone) -> Labels:
        return self.sides if zone is Zone.SIDES else self.regions

    def table_shape(self, zone: Zone) -> tuple[int, int]:
        return self.bodies(zone).shape

    def bodies(self, zone: Zone) -> Array:
        """The body that each entry of a zone's table belongs to.

        It is -1 where the entry does not exist: in a void, on a face or a side that is not exposed,
        and between layers that do not touch.
        """
        body = self.labels(zone).body
        if zone is Zone.INTERFACES:
            return np.minimum(body[:, :-1], body[:, 1:])
        if zone is Zone.FACES:
            void = np.pad(body < 0, ((0, 0), (1, 1)), constant_values=True)
            faces = [np.where(beyond, body, -1) for beyond in (void[:, :-2], void[:, 2:])]
            return np.stack(faces, axis=2).reshape(len(body), -1)
        return body

    @property
    def body_count(self) -> int:
        return int(self.regions.body.max()) + 1

    def sizes(self, zone: Zone) -> Array:
        """The measure of each entry of a zone's table."""
        plane, thickness = (
            np.bincount(factor.labels, factor.size, count)
            for factor, count in zip(self.factors(zone), self.table_shape(zone), strict=True)
        )
        return np.outer(total(self.comm, plane), thickness)

    def describe(self, zone: Zone, label: int, column: int) -> str:
        """Words for an entry of a zone's table."""
        kind = "side" if zone is Zone.SIDES else "region"
        names = [repr(name) for name, covers in self.labels(zone).names.items() if covers[label]]
        place = f"{kind} {' and '.join(names)}" if names else f"no named {kind}"
        if zone is Zone.FACES:
            face = ("bottom", "top")[column % 2]
            return f"the {face} of layer {self.layer_names[column // 2]!r} ({place})"
        if zone is Zone.INTERFACES:
            lower, upper = self.layer_names[column : column + 2]
            return f"the interface between {lower!r} and {upper!r} ({place})"
        return f"layer {self.layer_names[column]!r} ({place})"

    def warn_if_partly_inside(self, side: Name | None) -> None:
        if side in self.partly_inside:
            warn(
                f"The side {side!r} also has facets inside the plate, which are left out: a side "
                "lies on the boundary only. Give the outer ones a group of their own. To hold a "
                "line inside the plate, cut a slot there."
            )

    def carrier_of(self, domain: ufl.Mesh) -> Carrier | None:
        """The cells of the dolfinx mesh with this UFL domain, if `plane` descends from it."""
        carriers = (carrier for carrier, _ in self.rooted().ancestors)
        return next((carrier for carrier in carriers if carrier.stands_for(domain)), None)

    def rooted(self) -> "Meshes":
        """The same meshes, such that refinement remembers the cells of `plane`."""
        if any(carrier is self.plane.carrier for carrier, _ in self.ancestors):
            return self
        return replace(self, ancestors=(*self.ancestors, (self.plane.carrier, self.cell_numbers)))
