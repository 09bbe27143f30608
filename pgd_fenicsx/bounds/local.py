"""Sums over the plate, split by the cells of each mesh."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.fields import Slab, Sweep
from pgd_fenicsx.mesh.meshes import Meshes, Zone
from pgd_fenicsx.mesh.simplices import polynomials, quadrature
from pgd_fenicsx.parallel import total


@dataclass(frozen=True)
class Local:
    """A number for each owned cell of ω, and one for each cell of I."""

    in_plane: Array
    thickness: Array

    @staticmethod
    def zero(meshes: Meshes) -> "Local":
        return Local(np.zeros(len(meshes.cells)), np.zeros(len(meshes.z_layers)))

    def __add__(self, other: "Local") -> "Local":
        return Local(self.in_plane + other.in_plane, self.thickness + other.thickness)

    def __mul__(self, factor: float) -> "Local":
        return Local(factor * self.in_plane, factor * self.thickness)


class LocalProduct:
    """Gathers the product of two fields over each K × I and over each ω × L, during a sweep.

    With `degree`, only the part of the fields that has at least that degree in z counts.
    """

    def __init__(self, d: Discretisation, sweep: Sweep, degree: int = 0) -> None:
        self._d, self._slabs = d, sweep.slabs
        self._bases = [_from_degree(slab, degree, d.rule) for slab in sweep.slabs]
        flat = [basis.reshape(len(basis), -1) for basis in self._bases]
        self._metrics = [basis @ basis.T if degree else None for basis in flat]
        self._sums = {zone: np.zeros(len(d.meshes.factors(zone)[0])) for zone in Zone}
        self.grams = [np.zeros((len(basis),) * 2) for basis in self._bases]

    def add(self, index: int, rows: slice, first: Array, second: Array) -> None:
        metric, flat = self._metrics[index], second.reshape(len(second), -1)
        if metric is None:
            self.grams[index] += first.reshape(flat.shape) @ flat.T
        else:
            second = (metric @ flat).reshape(second.shape)
        self._sums[self._slabs[index].block.zone][rows] += np.einsum("iqn,iqn->n", first, second)

    def result(self, whole: "LocalProduct | None" = None) -> Local:
        """The sums. One with a `degree` shares the work of the `whole` product."""
        meshes, local = self._d.meshes, Local.zero(self._d.meshes)
        for zone, sums in self._sums.items():
            local.in_plane[:] += np.bincount(meshes.factors(zone)[0].cells, sums, len(meshes.cells))
        for slab, basis, gram in zip(self._slabs, self._bases, (whole or self).grams, strict=True):
            sums = np.einsum("iqn,iqn->n", basis, np.tensordot(gram, basis, 1))
            np.add.at(local.thickness, meshes.factors(slab.block.zone)[1].cells[slab.layers], sums)
        return Local(local.in_plane, total(meshes.comm, local.thickness))


def _from_degree(slab: Slab, degree: int, rule: int) -> Array:
    if degree == 0:
        return slab.basis
    if slab.block.zone is Zone.FACES:
        return np.zeros_like(slab.basis)
    points, weights = quadrature(1, rule)
    lower = polynomials(degree - 1, points) * np.sqrt(weights)
    return slab.basis - lower.T @ (lower @ slab.basis)


class EdgeShares:
    """Gathers how much a field changes in each triangle, over the length of each of its edges."""

    def __init__(self, d: Discretisation, sweep: Sweep) -> None:
        self._slabs, self._sums = sweep.slabs, np.zeros((3, len(d.meshes.cells)))
        self._slopes = _slopes(d.rule, max(d.degree, d.flux_degree)) if d.stretching else None

    def add(self, index: int, rows: slice, field: Array) -> None:
        if self._slopes is not None and self._slabs[index].block.zone is not Zone.SIDES:
            x, y = self._slopes[:, None] @ field
            xx, xy, yy = (np.einsum("iqn,iqn->n", *pair) for pair in ((x, x), (x, y), (y, y)))
            self._sums[:, rows] += xx - 2 * xy + yy, yy, xx

    def result(self) -> Array:
        """Each edge's change as a share of the largest in its cell, or 1: (3, cells)."""
        most = self._sums.max(axis=0)
        return np.divide(self._sums, most, out=np.ones_like(self._sums), where=most > 0)


@cache
def _slopes(rule: int, degree: int) -> Array:
    """Takes a sweep's samples of a polynomial to the coefficients of its reference gradient."""
    points, weights = quadrature(2, rule)
    gradients = polynomials(degree, points, derivatives=True).swapaxes(1, 2)
    derivative = (polynomials(degree - 1, points) * weights) @ gradients
    return derivative @ (polynomials(degree, points) * np.sqrt(weights))
