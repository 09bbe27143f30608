"""Where the error comes from: sums over the plate, split by the cells of each mesh."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.energy import ErrorBound
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.shares import Shares
from pgd_fenicsx.forms.sweep import Slab
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.mesh.simplices import derivatives, polynomials, quadrature
from pgd_fenicsx.parallel import total

# The error in z shows mostly, but not wholly, in the highest degree of each thickness cell.
_THICKNESS_SHARE = 1.25

# A cell of ω causes at most this many times the part of its error that has the highest degree in x.
# The rest is smooth, and spreads from a singular point that one mesh or the other fails to resolve.
_PLANE_SHARE = 2.0


@dataclass(frozen=True)
class Causes:
    """An error's square, shared out among the cells of both meshes whose size causes it.

    Attributes:
        along: Each triangle's share, less where the error changes little along an edge: (3, cells).
        lean: Each thickness cell's share, times where in it the error lies, from −1 to 1.
    """

    shares: Shares
    along: Array
    lean: Array

    @staticmethod
    def isotropic(shares: Shares) -> "Causes":
        return Causes(shares, np.tile(shares.in_plane, (3, 1)), np.zeros_like(shares.thickness))

    def __add__(self, other: "Causes") -> "Causes":
        return Causes(self.shares + other.shares, self.along + other.along, self.lean + other.lean)

    def __mul__(self, factor: float) -> "Causes":
        return Causes(self.shares * factor, self.along * factor, self.lean * factor)


class LocalProduct:
    """Gathers the product of two fields over each K × I and over each ω × L, during a sweep."""

    def __init__(self, d: Discretisation) -> None:
        self._d = d
        self._in_plane = {zone: np.zeros(len(d.meshes.factors(zone)[0])) for zone in Zone}
        self._grams: dict[Slab, Array] = {}

    def add(self, slab: Slab, rows: slice, first: Array, second: Array) -> None:
        gram = first.reshape(len(first), -1) @ second.reshape(len(second), -1).T
        self._grams[slab] = self._grams.get(slab, 0) + gram
        self._in_plane[slab.block.zone][rows] += np.einsum("iqn,iqn->n", first, second)

    def result(self) -> Shares:
        return Shares(_by_cell(self._d, self._in_plane), self.by_thickness(0))

    def by_thickness(self, degree: int) -> Array:
        """The sums over each ω × L, of the part of the fields that has at least a degree in z."""
        meshes, sums = self._d.meshes, np.zeros(len(self._d.meshes.z_layers))
        for slab, gram in self._grams.items():
            basis = _from_degree(slab, degree, self._d.rule)
            own = np.einsum("iqn,iqn->n", basis, np.tensordot(gram, basis, 1))
            np.add.at(sums, meshes.factors(slab.block.zone)[1].cells[slab.layers], own)
        return total(meshes.comm, sums)

    def centres(self) -> Array:
        """Where the product's mass lies in each thickness cell: −1 at its bottom, 1 at its top."""
        height = 2 * quadrature(1, self._d.rule)[0][:, 0] - 1
        sums = np.zeros((len(height), len(self._d.meshes.z_layers)))
        for slab, gram in self._grams.items():
            if slab.block.zone is Zone.VOLUME:
                sums[:, slab.layers] += (slab.basis * np.tensordot(gram, slab.basis, 1)).sum(axis=0)
        sums = total(self._d.comm, sums)
        return height @ sums / np.where(sums.any(axis=0), sums.sum(axis=0), 1)


def _by_cell(d: Discretisation, sums: dict[Zone, Array]) -> Array:
    count = len(d.meshes.cells)
    return (
        np.sum([np.bincount(d.meshes.factors(z)[0].cells, sums[z], count) for z in sums], 0) * 1.0
    )


def _from_degree(slab: Slab, degree: int, rule: int) -> Array:
    if degree == 0:
        return slab.basis
    if slab.block.zone not in (Zone.VOLUME, Zone.SIDES):
        return np.zeros_like(slab.basis)
    lower = _weighted_polynomials(degree - 1, rule)
    return slab.basis - lower.T @ (lower @ slab.basis)


@cache
def _weighted_polynomials(degree: int, rule: int, dim: int = 1) -> Array:
    points, weights = quadrature(dim, rule)
    return polynomials(degree, points) * np.sqrt(weights)


class ErrorIndicators:
    """Watches a sweep of E = q̂ − A∇u_m, to tell which mesh, cell and direction it is due to."""

    def __init__(self, d: Discretisation, *, directions: bool) -> None:
        self._d, self._degree = d, min(d.degree, d.flux_degree)
        self._squares = LocalProduct(d)
        self._in_z = {zone: np.zeros(len(d.meshes.factors(zone)[0])) for zone in Zone}
        self._smooth = {zone: np.zeros_like(sums) for zone, sums in self._in_z.items()}
        self._metrics: dict[Slab, Array] = {}
        self._changes = np.zeros((3, len(d.meshes.cells)))
        stretchable = directions and d.meshes.dim == 3
        self._slopes = _slopes(d.rule, max(d.degree, d.flux_degree)) if stretchable else None

    def __call__(self, slab: Slab, rows: slice, error: Array) -> None:
        zone = slab.block.zone
        self._squares.add(slab, rows, error, error)
        if slab not in self._metrics:
            basis = _from_degree(slab, self._degree, self._d.rule).reshape(len(error), -1)
            self._metrics[slab] = basis @ basis.T
        in_z = (self._metrics[slab] @ error.reshape(len(error), -1)).reshape(error.shape)
        self._in_z[zone][rows] += np.einsum("iqn,iqn->n", error, in_z)
        if dim := self._d.meshes.factors(zone)[0].dim:
            low = _weighted_polynomials(self._degree - 1, self._d.rule, dim) @ error
            self._smooth[zone][rows] += np.einsum("iqn,iqn->n", low, low)
        if self._slopes is not None and zone is not Zone.SIDES:
            # How much the error changes over the length of each edge.
            x, y = self._slopes[:, None] @ error
            xx, xy, yy = (np.einsum("iqn,iqn->n", *pair) for pair in ((x, x), (x, y), (y, y)))
            self._changes[:, rows] += xx - 2 * xy + yy, yy, xx

    def result(self, error: ErrorBound) -> tuple[Shares, Causes]:
        """η² over each K × I and each ω × L, and the causes of the bound's square."""
        local = self._squares.result()
        not_in_z = local.in_plane - _THICKNESS_SHARE * _by_cell(self._d, self._in_z)
        in_x = _PLANE_SHARE * (local.in_plane - _by_cell(self._d, self._smooth))
        shares = Shares(
            np.maximum(np.minimum(not_in_z, in_x), 0),
            np.maximum(_THICKNESS_SHARE * self._squares.by_thickness(self._degree), 0),
        )
        if explained := shares.sum(self._d.meshes):
            shares *= max(error.cre**2 / explained, 1)
        most = self._changes.max(axis=0)
        along = np.divide(self._changes, most, out=np.ones_like(self._changes), where=most > 0)
        causes = Causes(shares, along * shares.in_plane, self._squares.centres() * shares.thickness)
        if error.data:
            causes *= 1 + error.data / error.cre if error.cre else 0
            causes += Causes.isotropic(error.data_shares) * (1 + error.cre / error.data)
        return local, causes


@cache
def _slopes(rule: int, degree: int) -> Array:
    """Takes a sweep's samples of a polynomial to the coefficients of its reference gradient."""
    points, weights = quadrature(2, rule)
    return derivatives(2, degree) @ (polynomials(degree, points) * np.sqrt(weights))
