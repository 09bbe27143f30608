"""A bound on what the part of the load that the flux does not balance adds to the error.

That part has zero mean on each cell of one mesh or the other. So it acts only on v less its mean
there, which Poincaré's inequality on convex cells bounds by diameter / π times the gradient.
docs/method.md derives each term.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.bounds.local import Local
from pgd_fenicsx.data.materials import Block
from pgd_fenicsx.data.problem import Kind
from pgd_fenicsx.data.projection import Projection
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.state import ProjectedLoad, data_degree
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.parallel import largest, total


def oscillation(d: Discretisation, load: ProjectedLoad) -> tuple[float, Local]:
    """The bound, in the energy norm, and shares of its square that say which mesh to refine."""
    terms, shares, bound = _Terms(d), Local.zero(d.meshes), 0.0
    for term in terms.of(load):
        size = np.sqrt(total(d.comm, term.in_plane.sum()) + term.thickness.sum())
        if size > 0:
            shares, bound = shares + term * (1 / size), bound + size
    return float(bound), shares * bound


def _ceiling(samples: Array) -> Array:
    """An upper value on each simplex; the samples' own spread covers what lies between them."""
    high, low = samples.max(axis=0), samples.min(axis=0)
    return high * np.divide(high, low, out=np.ones_like(high), where=low > 0)


class _Terms:
    """Each term is the square of a bound on one part of the residual, cell by cell."""

    def __init__(self, d: Discretisation) -> None:
        self._d, self._meshes = d, d.meshes
        self._cells, self._line = d.meshes.cells, d.meshes.thickness_cells
        self._layers = np.eye(len(d.meshes.layer_names))[d.meshes.z_layers]

    def of(self, load: ProjectedLoad) -> Iterator[Local]:
        degree = self._d.flux_degree - 1
        bounds = {Zone.VOLUME: self._source, Zone.FACES: self._face, Zone.SIDES: self._side}
        for zone, products in load.heat.items():
            for x, z in products:
                if self._unbalanced(x, z, degree):
                    yield from bounds[zone](x, z, degree)
        for component, products in enumerate(load.flux):
            for x, z in products:
                if self._unbalanced(x, z, data_degree(self._d)):
                    yield from self._flux(x, z, across=component == self._meshes.dim - 1)

    def _unbalanced(self, x: Projection, z: Projection, degree: int) -> bool:
        return bool(largest(self._d.comm, x.beyond(degree)) or z.beyond(degree).any())

    def _table(self, block: Block, inverse: Array) -> Array:
        """An upper value of inverse(x) / b(z) on each cell of ω and each layer or face."""
        on = self._meshes.factors(block.zone)[1]
        profile = np.zeros(self._meshes.table_shape(block.zone)[1])
        np.maximum.at(profile, on.labels, _ceiling(block.thickness(inverse=True)))
        return np.outer(_ceiling(inverse), profile)

    @cached_property
    def _resistivity(self) -> tuple[Array, Array]:
        """α and β, by cell and layer, with |∇ₓv|² ≤ α A∇v·∇v and |∂v/∂z|² ≤ β A∇v·∇v."""
        along, across = np.zeros((2, len(self._cells), self._layers.shape[1]))
        for block in self._d.blocks:
            if block.zone is Zone.VOLUME:
                inverse = block.in_plane(inverse=True)
                along += self._table(block, np.abs(inverse[:-1, :-1]).sum(axis=1).max(axis=0))
                across += self._table(block, inverse[-1, -1])
        return along, across

    @cached_property
    def _resistance(self) -> Array:
        """R, by cell, with v(x, z)² ≤ R times the energy of v in the column at x; may be ∞."""
        kinds = self._d.medium.faces
        faces = np.tile(np.where(kinds == Kind.NEUMANN, np.inf, 0.0), (len(self._cells), 1))
        for block in self._d.blocks:
            if block.zone is Zone.FACES:
                faces += self._table(block, block.in_plane(inverse=True)[0, 0])
        return self._resistivity[1] @ (self._line.size @ self._layers) + faces.min(axis=1)

    def _in_plane(self, squares: Array) -> Local:
        return Local(squares, np.zeros(len(self._line)))

    def _thickness(self, squares: Array) -> Local:
        return Local(np.zeros(len(self._cells)), total(self._d.comm, squares))

    def _by_layer(self, rms: Array) -> Array:
        return (rms**2 * self._line.size) @ self._layers

    def _source(self, x: Projection, z: Projection, degree: int) -> Iterator[Local]:
        cells, line, (along, across) = self._cells, self._line, self._resistivity
        factor = (cells.diameter / np.pi) ** 2 * (along @ self._by_layer(z.beyond(-1)))
        if mass := z.beyond(-1) @ line.size:
            factor = np.minimum(factor, mass**2 * self._resistance)
        yield self._in_plane(x.beyond(degree) ** 2 * cells.size * factor)
        weight = self._layers @ ((x.beyond(-1) ** 2 * cells.size) @ across)
        yield self._thickness((z.beyond(degree) * line.size / np.pi) ** 2 * line.size * weight)

    def _face(self, x: Projection, z: Projection, degree: int) -> Iterator[Local]:
        cells, (along, across) = self._cells, self._resistivity
        for layer, value in zip((0, -1), z.coefficients[0], strict=True):
            spread = along[:, layer] * (cells.diameter / np.pi) ** 2
            thickness = self._line.size @ self._layers[:, layer]
            depth = np.minimum(thickness, np.sqrt(3 * spread / across[:, layer]))
            factor = (np.sqrt(spread / depth) + np.sqrt(across[:, layer] * depth / 3)) ** 2
            factor = np.minimum(factor, self._resistance)
            yield self._in_plane((value * x.beyond(degree)) ** 2 * cells.size * factor)

    def _side(self, x: Projection, z: Projection, degree: int) -> Iterator[Local]:
        facets, line = self._meshes.boundary, self._line
        along, across = (table[facets.cells] for table in self._resistivity)
        h, reach = self._cells.diameter[facets.cells], 2 / self._cells.dim
        # Up to three facets of a cell draw on its energy.
        trace = self._meshes.dim * facets.size**2 / self._cells.size[facets.cells]
        squares = x.beyond(degree) ** 2 * trace * h**2 * (1 / np.pi**2 + reach / np.pi)
        squares *= along @ self._by_layer(z.beyond(-1))
        yield self._in_plane(np.bincount(facets.cells, squares, len(self._cells)).astype(float))
        weight, short = x.beyond(-1) ** 2 * trace, line.size / np.pi
        factor = short**2 * (self._layers @ (weight @ across))
        factor += short * reach * (self._layers @ ((weight * h) @ np.sqrt(along * across)))
        yield self._thickness(z.beyond(degree) ** 2 * line.size * factor)

    def _flux(self, x: Projection, z: Projection, across: bool) -> Iterator[Local]:
        cells, resistivity = self._cells, self._resistivity[across]
        yield self._in_plane(
            x.remainder**2 * cells.size * (resistivity @ self._by_layer(z.beyond(-1)))
        )
        weight = self._layers @ ((x.beyond(-1) ** 2 * cells.size) @ resistivity)
        yield self._thickness(z.remainder**2 * self._line.size * weight)
