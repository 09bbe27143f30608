"""The mesh of ω as plain arrays, from which a dolfinx mesh is built when one is needed.

A dolfinx mesh holds several MPI communicators, of which there are only about 2000, and whoever
has it can move its nodes. Arrays can be kept by the thousand, be pickled, and be trusted.
"""

import weakref
from collections import defaultdict
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.mesh.topology import cell_vertices, original_cells, simplex_mesh
from pgd_fenicsx.parallel import anywhere, fetch, lasting, send, total

# So many planes on each communicator keep their dolfinx meshes. Older ones build them again.
_KEPT = 32


def _fingerprint(mesh: Mesh) -> int:
    return hash(mesh.geometry.x.tobytes())


class Carrier:
    """The cells of a mesh that may carry the user's Functions, as they were when a plate took it.

    It recognises that dolfinx mesh, but does not keep it alive.

    Attributes:
        vertices: The corners of each owned cell in the plate's coordinates, of shape
            (cells, corners, coordinates).
        axes: Which of the mesh's coordinates those are.
    """

    def __init__(self, vertices: Array, axes: Array) -> None:
        self.vertices, self.axes = vertices, axes
        self._domains: set[int] = set()
        self._fingerprints: weakref.WeakKeyDictionary[Mesh, int] = weakref.WeakKeyDictionary()

    def remember(self, mesh: Mesh) -> None:
        """Recognise, from now on, a dolfinx mesh that has these cells in this order."""
        self._fingerprints[mesh] = _fingerprint(mesh)
        if mesh.ufl_domain() is not None:
            self._domains.add(mesh.ufl_domain().ufl_id())

    def stands_for(self, domain: ufl.Mesh) -> bool:
        return domain.ufl_id() in self._domains

    def moved(self, mesh: Mesh | None = None) -> bool:
        """Whether this rank's nodes have changed, in the given mesh or in any that it knows."""
        meshes = list(self._fingerprints) if mesh is None else [mesh]
        return any(_fingerprint(known) != self._fingerprints[known] for known in meshes)

    def __reduce__(self) -> tuple[Any, ...]:
        return Carrier, (self.vertices, self.axes)

    def __deepcopy__(self, memo: dict) -> "Carrier":
        return self


class Shown(NamedTuple):
    """The dolfinx mesh that the user sees, and the plane's row for each of its owned cells."""

    mesh: Mesh
    rows: Array | slice


@dataclass
class _Built:
    mesh: Mesh
    shown: Shown


class Plane:
    """Intervals or triangles, spread over the ranks without ghosts. Making one is collective.

    The cells take the order that dolfinx gives them; `follow` brings other arrays into it.

    Args:
        comm: The ranks that share the mesh.
        cells: The global node numbers of this rank's share of the cells.
        x: The coordinates of this rank's share of the nodes, which are numbered in rank order.
        balance: Whether to share the cells out anew, or leave each on its rank.

    Attributes:
        vertices: The coordinates of each owned cell, of shape (cells, dim + 1, dim).
        numbers: The global index of each owned cell.
        count: The number of cells on all ranks together.
        carrier: Recognises the dolfinx meshes that were built from this plane.
    """

    def __init__(self, comm: MPI.Comm, cells: Array, x: Array, *, balance: bool = True) -> None:
        self.comm = lasting(comm)
        self._cells, self._x = cells, x
        ranks = None if balance else np.full(len(cells), self.comm.rank)
        mesh = simplex_mesh(self.comm, cells, x, ranks)
        self._origins = original_cells(mesh).copy()
        self._ranks = self._destinations() if balance and self.comm.size > 1 else ranks
        self._numbering = np.array(mesh.geometry.input_global_indices)
        index_map = mesh.topology.index_map(mesh.topology.dim)
        self.numbers, self.count = np.arange(*index_map.local_range), index_map.size_global
        self.vertices = cell_vertices(mesh)
        self.carrier = Carrier(self.vertices, np.arange(self.dim))
        self.carrier.remember(mesh)
        self._users: tuple[weakref.ref[Mesh], Carrier, Array] | None = None
        self._built: _Built | None = None
        self._keep(mesh, Shown(mesh, slice(None)))

    @property
    def dim(self) -> int:
        return self.vertices.shape[2]

    @property
    def nodes(self) -> Array:
        """The node numbers of each owned cell, as they were given. Collective."""
        return self.follow(self._cells)[0]

    def follow(self, *columns: Array) -> list[Array]:
        """Move rows that were given with `cells` to where those cells are now. Collective."""
        return fetch(self.comm, self._origins, *columns)

    @property
    def mesh(self) -> Mesh:
        """A dolfinx mesh of these cells in this order, always numbered alike. Collective."""
        self.refresh()
        assert self._built is not None
        return self._built.mesh

    @property
    def shown(self) -> Shown:
        """The mesh for the user's Functions. Collective if this plane has let go of its meshes."""
        if self._built is None:
            self._rebuild()
        assert self._built is not None
        return self._built.shown

    def refresh(self) -> None:
        """Replace meshes that were let go of, or that the user has moved. Collective."""
        if self._built is None or anywhere(self.comm, self._moved(self._built)):
            self._rebuild()

    def show_as(self, mesh: Mesh, carrier: Carrier, rows: Array) -> None:
        """Show the user's own mesh of the same cells, for as long as it exists."""
        assert self._built is not None
        self._users, self._built.shown = (weakref.ref(mesh), carrier, rows), Shown(mesh, rows)

    def _moved(self, built: _Built) -> bool:
        if built.shown.mesh is not built.mesh and self._users is not None:
            return self._users[1].moved(built.shown.mesh) or self.carrier.moved(built.mesh)
        return self.carrier.moved(built.mesh)

    def _destinations(self) -> Array:
        """The rank that each given cell went to, since a partitioner may not repeat itself."""
        starts = np.cumsum([0, *self.comm.allgather(len(self._cells))])
        givers = np.searchsorted(starts, self._origins, side="right") - 1
        cells, ranks = send(self.comm, givers, self._origins, np.full(len(givers), self.comm.rank))
        return ranks[np.argsort(cells)]

    def _rebuild(self) -> None:
        mesh = self._last and self._last()
        if anywhere(self.comm, mesh is None or self.carrier.moved(mesh)):
            mesh = simplex_mesh(self.comm, self._cells, self._x, self._ranks)
            same = np.array_equal(original_cells(mesh), self._origins)
            same &= np.array_equal(mesh.geometry.input_global_indices, self._numbering)
            if anywhere(self.comm, not same):
                raise ProblemError(
                    "dolfinx numbers this mesh otherwise than when it was made. To carry a "
                    "solution to another installation, use save and load in place of pickle."
                )
            self.carrier.remember(mesh)
        shown = Shown(mesh, slice(None))
        if self._users is not None:
            reference, carrier, rows = self._users
            users = reference()
            if not anywhere(self.comm, users is None or carrier.moved(users)):
                shown = Shown(users, rows)
        self._keep(mesh, shown)

    def _keep(self, mesh: Mesh, shown: Shown) -> None:
        """Hold these meshes, and have the oldest planes let go of theirs, on all ranks alike."""
        holders = _HOLDERS[id(self.comm)]
        for turn, plane in list(holders.planes.items()):
            if plane is self:
                del holders.planes[turn]
        holders.planes[next(holders.turns)] = self
        self._built = _Built(mesh, shown)
        self._last: weakref.ref[Mesh] | None = weakref.ref(mesh)
        planes = dict(holders.planes)
        last_to_go = total(self.comm, max(sorted(planes)[:-_KEPT], default=-1), MPI.MAX)
        for turn, plane in planes.items():
            if turn <= last_to_go:
                plane._built = None
                del holders.planes[turn]

    def __getstate__(self) -> dict[str, Any]:
        if self.comm.size > 1:
            raise ProblemError(
                f"This mesh is spread over {self.comm.size} ranks, so one rank cannot pickle it. "
                "Use Solution.save and load, or make the mesh on MPI.COMM_SELF."
            )
        return vars(self) | dict.fromkeys(["comm", "_built", "_last", "_users"])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, comm=MPI.COMM_SELF)

    def __deepcopy__(self, memo: dict) -> "Plane":
        return self


class _Holders:
    """The planes of one communicator that hold dolfinx meshes, by the turn at which they did."""

    def __init__(self) -> None:
        self.turns = count()
        self.planes: weakref.WeakValueDictionary[int, Plane] = weakref.WeakValueDictionary()


_HOLDERS: defaultdict[int, _Holders] = defaultdict(_Holders)
