"""Looks for jumps in a goal's potential, where its gradient is no function.

The goal takes the gradient on either side of a jump, and is certified as such. That is seldom what
was meant, so it draws a warning. The search is by sampling, and the bound does not rest on it.
"""

from collections.abc import Callable
from math import prod

from mpi4py import MPI

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.tables import Data
from pgd_fenicsx.errors import warn
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.mesh.simplices import FACETS
from pgd_fenicsx.mesh.topology import cell_entities, facet_layout
from pgd_fenicsx.model.parts import Volume
from pgd_fenicsx.model.selection import select
from pgd_fenicsx.parallel import largest, together, total

# Samples keep this share of a cell away from its boundary, so that they see its own side of a jump.
_INSET = 1e-9
# A jump counts if it exceeds this share of the potential's range.
_JUMP = 1e-5
# Places along a facet, or in a thickness cell, that no symmetry singles out.
_PLACES = np.array([0.3183, 0.7391])
# The first scan of all segments together takes about this many samples.
_SAMPLES = 100_000


def warn_of_jumps(potential: Data, meshes: Meshes) -> None:
    """Warn, on every rank, if scalar data jumps anywhere inside the solid."""
    if not potential:
        return
    sampler = _Sampler(potential, meshes)
    with together(meshes.comm):
        on_facets = sampler.on_facets()
        jumps = {"from one layer, or cell of the thickness, to the next": sampler.across_nodes()}
        jumps["inside a cell"] = sampler.inside_cells()
    jumps["from one region, or cell of the plane, to the next"] = sampler.across_facets(on_facets)
    seen = on_facets[np.broadcast_to(sampler.solid[:, None, None], on_facets.shape)]
    high, low = (total(meshes.comm, (s * seen).max(initial=-np.inf), MPI.MAX) for s in (1, -1))
    for place, sizes in jumps.items():
        size = largest(meshes.comm, sizes)
        if size > _JUMP * (high + low) + 1e-7 * max(abs(high), abs(low)):
            warn(
                f"The goal's potential jumps {place}, by about {size:.3g}. Its gradient is no "
                "function there, and the goal leaves the jump out. Let the potential change "
                "continuously, over a layer or a few cells; or give Goal(flux=...).",
            )
            return


class _Sampler:
    """Evaluates Σ table[label, layer] · X(x) · Z(z), as the factors X and Z of each term."""

    def __init__(self, potential: Data, meshes: Meshes) -> None:
        self._meshes, self._keys = meshes, list(potential.tables)
        factors = dict.fromkeys(factor for x, z in self._keys for factor in x + z)
        self._evaluators = {factor: factor.on(meshes) for factor in factors}
        self._tables = np.array(list(potential.tables.values()))[:, :, meshes.z_layers]
        self._cells, self._levels = np.arange(len(meshes.cells)), np.arange(len(meshes.z_layers))
        solid = select(meshes, Volume())[1][meshes.cell_labels][:, meshes.z_layers]
        # Whether each cell is solid at each of the heights that `on_facets` samples.
        self.solid = np.repeat(solid, len(_PLACES), axis=1)
        vertices = meshes.cells.vertices
        self._vertices = vertices + _INSET * (vertices.mean(axis=1, keepdims=True) - vertices)
        weights = np.array([0.2718, 0.4142, 0.3140][: meshes.dim])
        self._inner = np.einsum("v,nvc->nc", weights / weights.sum(), vertices)

    def _factors(self, side: int, cells: Array, points: Array) -> Array:
        """X (side 0) or Z (side 1) at (q, n, coordinates) points: (terms, q, n)."""
        values = np.zeros((len(self._keys), *points.shape[:-1]))
        labels = cells if side else self._meshes.cell_labels[cells]
        for term, key, table in zip(values, self._keys, self._tables, strict=True):
            # A formula may have no value outside its own part.
            rows = table.any(axis=1 - side)[labels]
            term[:, rows] = prod(
                self._evaluators[f](cells[rows], points[:, rows]) for f in key[side]
            )
        return values

    def _profiles(self, places: Array) -> Array:
        """Z at (q, levels) places from 0 to 1 in the thickness cells."""
        z = self._meshes.z
        return self._factors(1, self._levels, (z[:-1] + places * np.diff(z))[..., None])

    def _columns(self, cells: Array, points: Array, places: Array) -> Array:
        """The potential above (q, n, coordinates) points: (n, q, levels, places)."""
        tables = self._tables[:, self._meshes.cell_labels[cells]]
        plane, profiles = self._factors(0, cells, points), self._profiles(places[:, None])
        return np.einsum("tnl,tqn,tpl->nqlp", tables, plane, profiles)

    def on_facets(self) -> Array:
        """The potential at points that neighbours share: (cells, facets, points, heights)."""
        facets = FACETS[self._meshes.dim - 1]
        ends, corners = self._vertices[:, facets], self._meshes.cells.vertices[:, facets]
        forwards = (corners[:, :, -1] - corners[:, :, 0]) @ _PLACES[: self._meshes.dim - 1] > 0
        places = np.where(forwards[..., None], _PLACES, 1 - _PLACES)[..., None]
        points = ends[:, :, :1] + places * (ends[:, :, -1:] - ends[:, :, :1])
        points = points.reshape(len(points), len(facets) * len(_PLACES), points.shape[-1])
        values = self._columns(self._cells, points.swapaxes(0, 1), _PLACES)
        return values.reshape(len(values), len(facets), len(_PLACES), self.solid.shape[1])

    def across_facets(self, on_facets: Array) -> Array:
        """The differences between the two cells of each facet. Collective."""
        omega = self._meshes.omega
        facets = cell_entities(omega, omega.topology.dim - 1)
        solid = np.broadcast_to(self.solid[:, None, None], on_facets.shape)
        terms = np.stack([on_facets * solid, solid], axis=2)
        block = int(np.prod(terms.shape[2:]))
        layout = facet_layout(omega, block)
        sums = np.zeros((layout.size // block, *terms.shape[2:]))
        np.add.at(sums, facets, terms)
        both = layout.accumulate(sums.ravel()).reshape(sums.shape)[facets]
        return np.where(both[:, :, 1] == 2, both[:, :, 0] - 2 * on_facets, 0.0)

    def across_nodes(self) -> Array:
        """The differences between the two sides of each inner node of the thickness mesh."""
        ends = self._columns(self._cells, self._inner[None], np.array([_INSET, 1 - _INSET]))[:, 0]
        solid = self.solid[:, :: len(_PLACES)]
        return (ends[:, 1:, 0] - ends[:, :-1, 1]) * (solid[:, 1:] & solid[:, :-1])

    def inside_cells(self) -> Array:
        """The largest jumps on some segments in each cell of both meshes."""
        found = [np.zeros(1)]
        smooth = [all(f.degree is not None for key in self._keys for f in key[s]) for s in (0, 1)]
        if not smooth[0] and len(self._cells):
            # From each vertex to the next, and to the middle of the opposite side.
            starts, after = self._vertices, np.roll(self._vertices, 1, axis=1)
            stops = np.hstack([after, (after + np.roll(after, 1, axis=1)) / 2])
            cells = np.repeat(self._cells, stops.shape[1])
            start, stop = (a.reshape(len(cells), -1) for a in (np.hstack([starts] * 2), stops))

            def along_plane(places: Array) -> Array:
                points = start + places[..., None] * (stop - start)
                return self._columns(cells, points, _PLACES[:1])[..., 0].swapaxes(0, 1)

            found.append(_scan(along_plane, len(cells)))
        if not smooth[1] and len(self._cells):
            # One cell of each label, and a few more, stand for the rest.
            _, firsts = np.unique(self._meshes.cell_labels, return_index=True)
            cells = np.union1d(firsts, self._cells[:: len(self._cells) // 32 + 1])
            labels = self._meshes.cell_labels[cells]
            plane = self._factors(0, cells, self._inner[None, cells])[:, 0]

            def along_height(places: Array) -> Array:
                profiles = self._profiles(_INSET + (1 - 2 * _INSET) * places)
                return np.einsum("tnl,tn,tql->qln", self._tables[:, labels], plane, profiles)

            found.append(_scan(along_height, len(self._levels)))
        return np.concatenate(found)


def _scan(function: Callable[[Array], Array], count: int) -> Array:
    """The jump on each of `count` segments, by closing in on the step that stands out most.

    The function takes (q, count) places from 0 to 1 to (q, count, components) values.
    """
    start, length, segments = np.zeros(count), 1.0, np.arange(count)
    parts = int(np.clip(_SAMPLES // count, 8, 512))
    while length > 1e-13:
        length /= parts
        steps = np.diff(function(start + length * np.arange(parts + 1)[:, None]), axis=0)
        odd = np.abs(steps - np.median(steps, axis=0)).max(axis=2).argmax(axis=0)
        start, parts = start + length * odd, 8
    return np.abs(steps[odd, segments]).max(axis=1)
