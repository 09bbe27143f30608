"""Divides simplices into patches, where a function on them is not yet known well enough."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from pgd_fenicsx.arrays import EPS, Array, chunks
from pgd_fenicsx.mesh.simplices import Simplices, polynomials, reference_vertices

# How many patches are worked on at once, so that their arrays stay in the processor's cache.
BATCH = 2048


@dataclass(frozen=True)
class Patches:
    """Small simplices that lie in larger ones.

    Attributes:
        on: The larger simplices.
        owners: The one that each patch lies in.
        corners: Its vertices in the owner's reference coordinates: (patches, vertices, dim).
        share: Its share of the owner's measure.
    """

    on: Simplices
    owners: Array
    corners: Array
    share: Array

    @staticmethod
    def whole(on: Simplices) -> "Patches":
        corners = np.broadcast_to(reference_vertices(on.dim), (len(on), on.dim + 1, on.dim))
        return Patches(on, np.arange(len(on)), corners, np.ones(len(on)))

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, rows: Array | slice) -> "Patches":
        return Patches(self.on, self.owners[rows], self.corners[rows], self.share[rows])

    def __add__(self, other: "Patches") -> "Patches":
        pairs = (self.owners, other.owners), (self.corners, other.corners)
        return Patches(self.on, *map(np.concatenate, (*pairs, (self.share, other.share))))

    @cached_property
    def simplices(self) -> Simplices:
        """The patches in the coordinates of the plate."""
        owners = self.on[self.owners]
        first, edges = owners.vertices[:, :1], owners.vertices[:, 1:] - owners.vertices[:, :1]
        return Simplices(first + self.corners @ edges, owners.labels, owners.cells)

    @property
    def size(self) -> Array:
        return self.share * self.on.size[self.owners]

    @cached_property
    def extent(self) -> Array:
        """How large the owner's coordinates are, which sets rounding: (patches, coordinates)."""
        return np.abs(self.on.vertices[self.owners]).max(axis=1)

    @property
    def blur(self) -> Array:
        """The rounding of the coordinates, as a share of the patch's width."""
        width = self.size / self.simplices.diameter ** (self.on.dim - 1)
        return np.minimum(EPS * self.extent.max(axis=1) / width, 1.0)

    def polynomials(self, degree: int, points: Array) -> Array:
        """The owners' polynomials at the patches' points: (polynomials, points, patches)."""
        if (self.share == 1).all():
            table = polynomials(degree, points)[:, :, None]
            return np.broadcast_to(table, (*table.shape[:2], len(self)))
        inside = Simplices(self.corners, self.owners, self.owners).points(points)
        table = polynomials(degree, inside.reshape(-1, self.on.dim))
        return table.reshape(len(table), len(points), len(self))

    def divided(self, cut: Array) -> "Patches":
        """Divide along the zeros of an affine function with these vertex values, or else evenly."""
        crossed = (cut.min(axis=0) < 0) & (cut.max(axis=0) > 0)
        even = self[~crossed]._children(_even_parts(self.on.dim))
        return even + self[crossed]._children(_parts_beside(cut[:, crossed].T))

    def _children(self, parts: Array) -> "Patches":
        """The patches whose vertices are these (patches, parts, vertices, weights) of their own."""
        share = np.abs(np.linalg.det(parts)) * self.share[:, None]
        owners, kept = np.broadcast_to(self.owners[:, None], share.shape), share > 0
        return Patches(self.on, owners[kept], (parts @ self.corners[:, None])[kept], share[kept])


@cache
def _even_parts(dim: int) -> Array:
    """The eighths of an interval, or the quarters of a triangle."""
    if dim == 1:
        ends = (np.arange(8)[:, None] + np.arange(2)) / 8
        return np.stack([1 - ends, ends], axis=-1)[None]
    a, b, c = np.eye(3)
    ab, ac, bc = (a + b) / 2, (a + c) / 2, (b + c) / 2
    return np.array([[[a, ab, ac], [ab, b, bc], [ac, bc, c], [bc, ac, ab]]])


def _parts_beside(values: Array) -> Array:
    """The parts on either side of the zeros of affine functions with (patches, vertices) values."""
    count, positive = values.shape[1], values > 0
    # The first vertex, a, is alone on its side.
    alone = np.argmax(positive == (positive.sum(axis=1) == 1)[:, None], axis=1)
    order = (alone[:, None] + np.arange(count)) % count
    vertices, values = np.eye(count)[order], np.take_along_axis(values, order, axis=1)
    along = (values[:, :1] / (values[:, :1] - values[:, 1:]))[:, :, None]
    zeros = (1 - along) * vertices[:, :1] + along * vertices[:, 1:]
    a, b, c, ab, ac = vertices[:, 0], vertices[:, 1], vertices[:, -1], zeros[:, 0], zeros[:, -1]
    parts = [[a, ab], [ab, b]] if count == 2 else [[a, ab, ac], [ab, b, c], [ab, c, ac]]
    return np.moveaxis(np.array(parts), 2, 0)


# A NamedTuple of arrays whose last axis runs over patches. Its `cut` is that of an Enclosure.
Findings = TypeVar("Findings", bound=Any)


def subdivide(
    on: Simplices,
    examine: Callable[[Patches], Findings],
    urgency: Callable[[Patches, Findings], Array],
    budget: int,
) -> tuple[Patches, Findings]:
    """Divide the most urgent patches until none is urgent, or about `budget` have been made."""

    def examined(patches: Patches) -> tuple[Findings, Array]:
        batches = [patches[rows] for rows in chunks(len(patches), BATCH)]
        divisible = [b.simplices.diameter > 1024 * EPS * b.extent.max(axis=1) for b in batches]
        return _joined([examine(batch) for batch in batches]), np.concatenate(divisible)

    with np.errstate(all="ignore"):
        patches = Patches.whole(on)
        found, divisible = examined(patches)
        while True:
            need = np.where(divisible, urgency(patches, found), 0.0)
            wanted = np.flatnonzero(need)
            # A round spends part of what is left, so that a narrow feature can be followed down.
            chosen = wanted[np.argsort(-need[wanted], kind="stable")[: budget // 32 * on.dim]]
            if not len(chosen):
                return patches, found
            kept = np.delete(np.arange(len(patches)), chosen)
            children = patches[chosen].divided(found.cut[:, chosen])
            new, new_divisible = examined(children)
            patches, budget = patches[kept] + children, budget - max(len(children), 32)
            found = _joined([found._make(array[..., kept] for array in found), new])
            divisible = np.concatenate([divisible[kept], new_divisible])


def _joined(parts: list[Findings]) -> Findings:
    return parts[0]._make(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
