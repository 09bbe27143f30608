"""Finds points in the plate, at any scale, and evaluates fields there."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from pgd_fenicsx.arrays import EPS, Array, chunks
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.parallel import require_same, send, together, total
from pgd_fenicsx.solution.separable import Places

# How far outside the plate, relative to its size, a point still counts as on its boundary.
_SLACK = 1e-10

_BATCH = 20_000


class Locator:
    """Every method is collective."""

    def __init__(self, meshes: Meshes) -> None:
        self._meshes, cells = meshes, meshes.cells
        self._slack = _SLACK * meshes.extent + 8 * EPS * np.abs(meshes.box).max()
        owned = np.arange(len(cells), dtype=np.int32)
        self._tree = dolfinx.geometry.bb_tree(
            meshes.omega, cells.dim, padding=self._slack, entities=owned
        )
        x = cells.vertices.reshape(-1, cells.dim)
        box = (
            x.min(axis=0, initial=np.inf) - self._slack,
            x.max(axis=0, initial=-np.inf) + self._slack,
        )
        self._boxes = meshes.comm.allgather(box)

    def everywhere(self, field: Callable[[Places], Array], points: Any) -> Array:
        """A field at points that every rank passes alike."""
        comm, points = self._meshes.comm, self._checked(points)
        require_same(comm, "The points", points)
        depth, values = self._local(field, points)
        deepest = total(comm, depth, MPI.MAX)
        self._require_inside(points, deepest)
        owner = total(comm, np.where(depth == deepest, comm.rank, comm.size), MPI.MIN)
        values[owner != comm.rank] = 0
        return total(comm, values)

    def scattered(self, field: Callable[[Places], Array], points: Array) -> Array:
        """A field at each rank's own points, which go only to the ranks that may hold them."""
        comm, points = self._meshes.comm, self._checked(points)
        x = points[:, :-1]
        rows = [np.flatnonzero(((x >= low) & (x <= high)).all(axis=1)) for low, high in self._boxes]
        ranks, asked = np.repeat(np.arange(comm.size), [len(r) for r in rows]), np.concatenate(rows)
        received, askers = send(comm, ranks, points[asked], np.full(len(asked), comm.rank))
        depth, values = send(comm, askers, *self._local(field, received))
        order = np.argsort(depth, kind="stable")
        best = np.full(len(points), -1)
        np.maximum.at(best, asked[order], np.arange(len(order)))
        self._require_inside(points, np.append(depth[order], -np.inf)[best])
        return values[order[best]]

    def _checked(self, points: Any) -> Array:
        d = self._meshes.dim
        with together(self._meshes.comm):
            try:
                array = np.array(points, dtype=float, ndmin=2)
            except (TypeError, ValueError):
                array = np.full((1, d), np.nan)
            if array.size == 0:
                array = array.reshape(0, d)
            if array.ndim != 2 or array.shape[1] != d or not np.isfinite(array).all():
                raise ProblemError(f"points must be finite numbers of shape (n, {d}), with z last.")
        return array

    def _require_inside(self, points: Array, depth: Array) -> None:
        z = self._meshes.z
        slack = _SLACK * (z[-1] - z[0]) + 8 * EPS * np.abs(z).max()
        outside = (
            (depth < -self._slack)
            | (points[:, -1] < z[0] - slack)
            | (points[:, -1] > z[-1] + slack)
        )
        with together(self._meshes.comm):
            if outside.any():
                low, high = np.column_stack([self._meshes.box, z[[0, -1]]]).tolist()
                raise ProblemError(
                    f"The point {points[outside][0].tolist()} is outside the plate, which lies "
                    f"within {low} to {high}."
                )

    def _local(self, field: Callable[[Places], Array], points: Array) -> tuple[Array, Array]:
        """How deep each point lies in its best cell on this rank, and the field there."""
        meshes = self._meshes
        depth, cells = np.full(len(points), -np.inf), np.zeros(len(points), dtype=int)
        for batch in chunks(len(points) if len(meshes.cells) else 0, _BATCH):
            depth[batch], cells[batch] = self._best_cells(points[batch, :-1])
        found = np.flatnonzero(depth >= -self._slack)
        parts = []
        for rows in np.array_split(found, 1 + len(found) // _BATCH):
            x, z = points[rows, :-1], points[rows, -1:]
            layers = np.searchsorted(meshes.z[1:-1], z[:, 0], side="right")
            references = (
                meshes.cells[cells[rows]].pull_back(x),
                meshes.thickness_cells[layers].pull_back(z),
            )
            parts.append(field(Places(cells[rows], references[0], layers, references[1])))
        values = np.zeros((len(points), *parts[0].shape[1:]))
        values[found] = np.concatenate(parts)
        return depth, values

    def _best_cells(self, x: Array) -> tuple[Array, Array]:
        padded = np.zeros((len(x), 3))
        padded[:, : x.shape[1]] = x
        hits = dolfinx.geometry.compute_collisions_points(self._tree, padded)
        rows = np.repeat(np.arange(len(x)), np.diff(hits.offsets))
        candidates = self._meshes.cells[hits.array]
        reference = candidates.pull_back(x[rows]).T
        weights = np.vstack([1 - reference.sum(axis=0), reference])
        slopes = np.concatenate([candidates.inverse.sum(axis=0, keepdims=True), candidates.inverse])
        distance = (weights / np.linalg.norm(slopes, axis=1)).min(axis=0)
        depth, cells = np.full(len(x), -np.inf), np.zeros(len(x), dtype=int)
        np.maximum.at(depth, rows, distance)
        best = distance == depth[rows]
        cells[rows[best]] = hits.array[best]
        return depth, cells
