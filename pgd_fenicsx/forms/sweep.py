"""Gradients and fluxes at quadrature points, and their products without cancellation.

A field is a sum of products X(x) Z(z). With the Z made orthonormal, its norm is that of the X
alone, so a small difference of large fields is formed before anything is squared.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pgd_fenicsx.arrays import Array, chunks, compress
from pgd_fenicsx.data.materials import Block
from pgd_fenicsx.data.projection import Projection
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.operators import Channel
from pgd_fenicsx.forms.spaces import point_weights
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.mesh.simplices import quadrature
from pgd_fenicsx.tensor.lowrank import LowRank

# Samples that are worked on at once, for each component: few enough to stay in the cache.
_CHUNK = 60_000

_FEW_POINTS = 15

Products = Sequence[tuple[Projection, Projection]]


@dataclass(frozen=True)
class FieldTerm:
    """Σᵢ Xᵢ Zᵢ on a zone, for some components.

    Attributes:
        in_plane: Takes a range of simplices to X, of shape (components, i, points, simplices).
        thickness: Z, of shape (i, points, simplices).
    """

    zone: Zone
    components: slice
    in_plane: Callable[[slice], Array]
    thickness: Array


@dataclass(frozen=True)
class Field:
    """A sum of terms. A flux is measured with the inverse coefficient, a gradient with itself."""

    terms: Sequence[FieldTerm]
    flux: bool


def sampled(channels: Iterable[Channel], tensor: LowRank) -> list[FieldTerm]:
    """The gradient or the flux of a tensor."""
    return [
        FieldTerm(
            channel.zone,
            channel.components,
            partial(channel.in_plane.sample, tensor.in_plane),
            channel.thickness.sample(tensor.thickness)[0],
        )
        for channel in (channels if len(tensor) else ())
    ]


def given(
    products: Products, zone: Zone, rule: int, degree: int | None = None, component: int = 0
) -> list[FieldTerm]:
    """Projected data, up to `degree`, as one component of a field."""

    def values(factor: Projection, rows: slice) -> Array:
        return factor[rows].at(quadrature(factor.dim, rule)[0], degree)[None, None]

    return [
        FieldTerm(
            zone, slice(component, component + 1), partial(values, x), values(z, slice(None))[0]
        )
        for x, z in products
    ]


@dataclass(frozen=True, eq=False)
class Slab:
    """One component of some fields on one block, as Σᵢ Yᵢ(x) Qᵢ(z) with orthonormal Q.

    Both factors include the square roots of the quadrature weights and of the coefficient.

    Attributes:
        layers: The thickness simplices that the block covers.
        basis: Q on those, of shape (i, points, simplices).
        mixing: For each field, what takes the X of each of its components to Y.
    """

    block: Block
    component: int
    layers: Array
    basis: Array
    mixing: list[dict[int, Array]]

    def by_prism(self, field: Array) -> Array:
        """The square of a field's Y on each product of an in-plane and a thickness simplex."""
        root = np.linalg.qr(self.basis.transpose(2, 1, 0), mode="r")
        return np.array([np.einsum("iqn,iqn->n", *[np.tensordot(r, field, 1)] * 2) for r in root]).T


def _slabs(d: Discretisation, block: Block, fields: Sequence[Field]) -> Iterator[Slab]:
    layers = np.flatnonzero(block.profile[0] > 0)
    weights = point_weights(d.meshes.factors(block.zone)[1], d.rule)
    scales = [np.sqrt(weights * block.thickness(field.flux))[:, layers] for field in fields]
    for component in range(len(block.matrix)):
        rows = {
            (index, source): (np.concatenate(own)[..., layers] * scale).reshape(-1, scale.size)
            for index, (field, scale) in enumerate(zip(fields, scales, strict=True))
            for source in np.flatnonzero(block.pattern(field.flux)[component]).tolist()
            if (own := [term.thickness for term in _having(field, block.zone, source)])
        }
        factors = np.concatenate([np.zeros((0, scales[0].size)), *rows.values()])
        # A few points are their own basis. That saves more time than a smaller one would.
        few = factors.shape[1] <= min(len(factors), _FEW_POINTS)
        factors, basis = (factors, np.eye(factors.shape[1])) if few else compress(factors)
        if len(basis):
            mixing: list[dict[int, Array]] = [{} for _ in fields]
            cuts = np.cumsum([len(row) for row in rows.values()])[:-1]
            for (index, source), part in zip(rows, np.split(factors, cuts), strict=True):
                mixing[index][source] = np.ascontiguousarray(part.T)
            yield Slab(block, component, layers, basis.reshape(-1, *scales[0].shape), mixing)


def _having(field: Field, zone: Zone, component: int) -> list[FieldTerm]:
    return [
        term
        for term in field.terms
        if term.zone is zone and term.components.start <= component < term.components.stop
    ]


class Sweep:
    """Runs over the plate, giving each slab with a range of simplices and each field's Y there."""

    def __init__(self, d: Discretisation, fields: Sequence[Field]) -> None:
        self._d, self._fields = d, fields
        self.slabs = [slab for block in d.blocks for slab in _slabs(d, block, fields)]

    def __iter__(self) -> Iterator[tuple[Slab, slice, list[Array]]]:
        """A slab, a range of its simplices, and Y of shape (i, points, simplices)."""
        for zone in dict.fromkeys(slab.block.zone for slab in self.slabs):
            weights = np.sqrt(point_weights(self._d.meshes.factors(zone)[0], self._d.rule))
            own = [slab for slab in self.slabs if slab.block.zone is zone]
            rank = max(len(slab.basis) for slab in own)
            size = max(_CHUNK // (rank * len(weights)), 200)
            for rows in chunks(weights.shape[1], 1 + weights.size if zone is Zone.SIDES else size):
                samples = [_samples(field, zone, rows) for field in self._fields]
                for slab in own:
                    parts = zip(self._fields, slab.mixing, samples, strict=True)
                    yield slab, rows, [_whiten(slab, rows, weights[:, rows], *p) for p in parts]


def _samples(field: Field, zone: Zone, rows: slice) -> dict[int, Array]:
    found: dict[int, list[Array]] = {}
    for term in field.terms:
        if term.zone is zone:
            for component, values in enumerate(term.in_plane(rows), term.components.start):
                found.setdefault(component, []).append(values.reshape(len(values), -1))
    return {c: parts[0] if len(parts) == 1 else np.concatenate(parts) for c, parts in found.items()}


def _whiten(
    slab: Slab,
    rows: slice,
    weights: Array,
    field: Field,
    mixing: dict[int, Array],
    samples: dict[int, Array],
) -> Array:
    result, root = None, slab.block.root(field.flux)[slab.component]
    for source, matrix in mixing.items():
        term = (matrix @ samples[source]).reshape(-1, *weights.shape)
        term *= weights * root[source, :, rows]
        result = term if result is None else np.add(result, term, out=result)
    return np.zeros((len(slab.basis), *weights.shape)) if result is None else result
