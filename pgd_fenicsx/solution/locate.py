"""Finds points in the solid, at any scale, and evaluates fields there."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np

from pgd_fenicsx.arrays import EPS, Array, chunks
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.parallel import require_same, send, together, total
from pgd_fenicsx.solution.precision import (
    CELL_SHARE,
    plane_tolerance,
    thickness_tolerance,
    z_cells_at,
)
from pgd_fenicsx.solution.separable import Places
from pgd_fenicsx.units import require_plain

# Between cells of ω, a point goes to the greater x, or else the greater y. No edge of an ordinary
# mesh is parallel to this direction.
_ONWARDS = np.array([1, np.pi / 1000])

# The first entry of a claim, from the worst case to the best.
_NOWHERE, _VOID, _OTHER_SIDE, _OWN_SIDE = range(4)

_BATCH = 20_000


class _Found(NamedTuple):
    """A cell of both meshes for each of some points.

    Several cells may hold a point. Each has a claim, which is a row of three numbers, and the
    greatest in lexical order wins. A claim depends on the geometry alone, and not on any numbering.
    """

    claims: Array
    cells: Array
    z_cells: Array


class Locator:
    """Finds the cells that hold given points, and evaluates fields there. It is collective.

    Args:
        meshes: The plate.
        eps: The relative precision of the points' coordinates.
    """

    def __init__(self, meshes: Meshes, eps: float = EPS) -> None:
        self._meshes, cells = meshes, meshes.cells
        self._plane, self._thickness = (
            plane_tolerance(meshes, eps),
            thickness_tolerance(meshes, eps),
        )
        reach, owned = self._plane.reach, np.arange(len(cells), dtype=np.int32)
        self._tree = dolfinx.geometry.bb_tree(
            meshes.omega, cells.dim, padding=reach, entities=owned
        )
        x = cells.vertices.reshape(-1, cells.dim)
        box = x.min(axis=0, initial=np.inf) - reach, x.max(axis=0, initial=-np.inf) + reach
        self._boxes = meshes.comm.allgather(box)

    def everywhere(
        self, values_at: Callable[[Places], Array], points: Any, *, below: bool = False
    ) -> Array:
        """A field at points that every rank passes alike. `below` is the side of an interface."""
        comm, points = self._meshes.comm, self._checked(points)
        require_same(comm, "The points", points, below)
        found = self._find(points, np.append(_ONWARDS[: points.shape[1] - 1], -1 if below else 1))
        self._require_solid(points, total(comm, found.claims[:, 0], MPI.MAX))
        winning = np.ones(len(points), dtype=bool)
        for entries in (*found.claims.T, np.full(len(points), comm.rank)):
            winning &= entries == total(comm, np.where(winning, entries, -np.inf), MPI.MAX)
        return total(comm, self._values(values_at, points, found, winning))

    def in_solid(self, points: Array) -> Array:
        """Which points lie in the solid or on its surface. Every rank passes the same."""
        found = self._find(points, np.ones(points.shape[1]))
        return total(self._meshes.comm, found.claims[:, 0], MPI.MAX) > _VOID

    def scattered(self, values_at: Callable[[Places], Array], points: Array, sides: Array) -> Array:
        """A field at each rank's own points, which go only to the ranks that may hold them.

        `sides` has a vector for each point, towards the side whose value is wanted at a jump.
        """
        comm, points = self._meshes.comm, self._checked(points)
        x = points[:, :-1]
        rows = [np.flatnonzero(((x >= low) & (x <= high)).all(axis=1)) for low, high in self._boxes]
        ranks, asked = np.repeat(np.arange(comm.size), [len(r) for r in rows]), np.concatenate(rows)
        askers = np.full(len(asked), comm.rank)
        received, sides, askers = send(comm, ranks, points[asked], sides[asked], askers)
        found = self._find(received, sides)
        values = self._values(values_at, received, found, found.claims[:, 0] > _VOID)
        claims, values = send(comm, askers, found.claims, values)
        best, cases = _winners(asked, claims), np.full(len(points), _NOWHERE)
        cases[asked[best]] = claims[best, 0]
        self._require_solid(points, cases)
        return values[best]

    def _checked(self, points: Any) -> Array:
        d = self._meshes.dim
        with together(self._meshes.comm):
            require_plain("The array of points", points)
            try:
                array = np.array(points, dtype=float, ndmin=2)
            except (TypeError, ValueError):
                array = np.full((1, d), np.nan)
            if array.size == 0:
                array = array.reshape(0, d)
            if array.ndim != 2 or array.shape[1] != d or not np.isfinite(array).all():
                raise ProblemError(f"points must be finite numbers of shape (n, {d}), with z last.")
        return array

    def _require_solid(self, points: Array, cases: Array) -> None:
        meshes = self._meshes
        low, high = np.column_stack([meshes.box, meshes.z[[0, -1]]]).tolist()
        with together(meshes.comm):
            for row in np.flatnonzero(cases <= _VOID)[:1]:
                outside = f"The point {points[row].tolist()} is outside the plate"
                if cases[row] == _NOWHERE:
                    raise ProblemError(f"{outside}, which lies within {low} to {high}.")
                z_cell = np.searchsorted(meshes.z[1:-1], points[row, -1], side="right")
                layer = meshes.layer_names[meshes.z_layers[z_cell]]
                raise ProblemError(f"{outside}: it is in a void of layer {layer!r}.")

    def _values(
        self, values_at: Callable[[Places], Array], points: Array, found: _Found, wanted: Array
    ) -> Array:
        """A field at the wanted points, and zero at the others."""
        parts = [
            values_at(Places.of(self._meshes, points[rows], found.cells[rows], found.z_cells[rows]))
            for rows in np.array_split(np.flatnonzero(wanted), 1 + len(points) // _BATCH)
        ]
        values = np.zeros((len(points), *parts[0].shape[1:]))
        values[wanted] = np.concatenate(parts)
        return values

    def _find(self, points: Array, sides: Array) -> _Found:
        """The best cells on this rank. `sides` is as in `scattered`, or one vector for all."""
        count, sides = len(points), np.broadcast_to(sides, points.shape)
        found = _Found(np.zeros((count, 3)), np.zeros(count, dtype=int), np.zeros(count, dtype=int))
        for batch in chunks(count if len(self._meshes.cells) else 0, _BATCH):
            rows, candidates = self._candidates(points[batch], sides[batch])
            best = _winners(rows, candidates.claims)
            for chosen, offered in zip(found, candidates, strict=True):
                chosen[batch][rows[best]] = offered[best]
        return found

    def _candidates(self, points: Array, sides: Array) -> tuple[Array, _Found]:
        """The cells that may hold the points, with the row of the point that each may hold."""
        meshes, x, z = self._meshes, points[:, :-1], points[:, -1]
        padded = np.pad(x, ((0, 0), (0, 3 - x.shape[1])))
        hits = dolfinx.geometry.compute_collisions_points(self._tree, padded)
        rows, cells = np.repeat(np.arange(len(x)), np.diff(hits.offsets)), hits.array
        near, fit = self._fit(x[rows], sides[rows, :-1], cells)
        near &= (abs(z - np.clip(z, *meshes.z[[0, -1]])) <= self._thickness.reach)[rows]
        rows, cells, fit = rows[near], cells[near], fit[near]
        choices = z_cells_at(meshes.z, z, self._thickness, sides[:, -1] < 0)[:, rows]
        solid = meshes.regions.solid[meshes.cell_labels[cells], meshes.z_layers[choices]]
        case = np.select(list(solid), [_OWN_SIDE, _OTHER_SIDE], _VOID)
        last_resort = meshes.cells.vertices[cells].sum(axis=1) @ _ONWARDS[: x.shape[1]]
        claims = np.column_stack([case, fit, last_resort])
        return rows, _Found(claims, cells, np.where(solid[0], *choices))

    def _fit(self, x: Array, sides: Array, cells: Array) -> tuple[Array, Array]:
        """Whether each cell of ω is within reach of its point, and how well it holds it.

        The fit is the cosine of the least angle between `sides` and a way from the point into the
        cell. So it is 1 inside the cell. Outside, it is below −1.
        """
        candidates, tolerance = self._meshes.cells[cells], self._plane
        reference, inverse = candidates.pull_back(x).T, candidates.inverse
        barycentric = np.vstack([1 - reference.sum(axis=0), reference])
        gradients = np.concatenate([-inverse.sum(axis=0, keepdims=True), inverse])
        heights = 1 / np.linalg.norm(gradients, axis=1)
        distances, tie = barycentric * heights, np.minimum(tolerance.tie, CELL_SHARE * heights)
        leaves = (distances <= tie) & (np.einsum("fcn,nc->fn", gradients, sides) < 0)
        # The nearest way into the cell then runs to one of its vertices, if the point is not there.
        ways = _unit(candidates.vertices - x[:, None])
        cosines = np.einsum("nvc,nc->vn", ways, _unit(sides))
        cosines[heights - distances <= 2 * tie] = -1
        fit = np.where(leaves.any(axis=0), cosines.max(axis=0), 1)
        depth, outside = distances.min(axis=0), (distances < -tie).any(axis=0)
        return depth >= -tolerance.reach, np.where(outside, depth / tolerance.reach - 2, fit)


def _unit(vectors: Array) -> Array:
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def _winners(rows: Array, claims: Array) -> Array:
    """The index of the greatest claim for each distinct value in `rows`, by rising value."""
    order = np.lexsort((*claims.T[::-1], rows))
    return order[np.diff(rows[order], append=-1) != 0]
