"""Removes the jumps that an inexact solve leaves between columns, so that q̂ balances exactly.

Each jump is shared between its two cells. What a run of a column then gains flows through a network
of resistances: along the plate, and out through the floors and ceilings that are not insulated.
"""

import numpy as np
import scipy.sparse as sp

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.engines.layerwise.cells import CellSolver
from pgd_fenicsx.engines.layerwise.faces import Faces
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.mesh.simplices import FACETS
from pgd_fenicsx.mesh.topology import facet_layout
from pgd_fenicsx.parallel import largest, total
from pgd_fenicsx.tensor.krylov import TensorLayout
from pgd_fenicsx.tensor.petsc import SparseSolver


def storeys(d: Discretisation) -> Array:
    """A number for each layer, shared by neighbours with the same footprint and kinds of side."""
    table = np.vstack([d.meshes.regions.solid, d.medium.kinds[Zone.SIDES]])
    return np.cumsum([0, *(table[:, 1:] != table[:, :-1]).any(axis=0)])


class Repair:
    """Finds a small flux, admissible within each column, that cancels given jumps."""

    def __init__(
        self, d: Discretisation, faces: Faces, cells: CellSolver, sign: Array, prefix: str
    ) -> None:
        self._faces, self._columns, self._sign = faces, cells.columns, sign
        plane, element, count = d.meshes.cells, d.phi.element, sign.shape[1]
        ends = plane.vertices[:, FACETS[plane.dim]]
        lengths = (
            ((ends[:, :, -1] - ends[:, :, 0]) ** 2).sum(axis=2)
            if plane.dim == 2
            else np.ones((1, 2))
        )
        geometry, along = (
            lengths / plane.size[:, None],
            np.zeros((len(plane), len(cells.columns.layers))),
        )
        for column in cells.columns.kinds:
            along[column.cells] = column.along
        weights = geometry.repeat(faces.width, axis=1)[:, :, None] * along[:, None]
        sums = faces.summed(weights[None])[0]
        self._shares = weights * (faces.active / np.where(sums > 0, sums, 1))[faces.index]
        # Within a cell, the flows through its facets get the extension of constant divergence.
        higher = element.divergence_root[1:]
        inner = -np.linalg.pinv(higher[:, count:]) @ higher[:, :count]
        self._extension = np.vstack([np.eye(count), inner])
        self._network = _Network(d, faces, cells, geometry, along, prefix)

    def __call__(self, jumps: Array) -> Array:
        faces = self._faces
        flows = -self._shares * jumps.take(faces.index, axis=1)
        self._network.add_balancing_flows(flows[:, :, :: faces.width])
        flows *= self._sign[:, :, None]
        on_facets = np.zeros((*flows.shape[:3], len(self._columns.derivative)))
        for column in self._columns.kinds:
            on_facets[:, column.cells] = np.tensordot(flows[:, column.cells], column.primitive, 1)
        return self._extension @ on_facets


class _Network:
    """Conductances from each run to its facets, storey by storey. Runs leak at their ends."""

    def __init__(
        self,
        d: Discretisation,
        faces: Faces,
        cells: CellSolver,
        geometry: Array,
        along: Array,
        prefix: str,
    ) -> None:
        columns, of_layer = cells.columns, storeys(d)
        count = of_layer[-1] + 1
        member = of_layer[columns.layers] == np.arange(count)[:, None]
        constant = np.zeros((len(d.meshes.z_layers), d.flux_degree))
        constant[:, 0] = np.sqrt(d.meshes.thickness_cells.size)
        self._integrals = member * constant.ravel()
        self._profiles = self._integrals * total(d.comm, d.meshes.cells.size @ along)
        self._profiles /= (self._profiles * self._integrals).sum(axis=1, keepdims=True)
        self._conductance = geometry[:, :, None] * (along @ self._integrals.T**2)[:, None]
        # Which storeys of a cell lie in the same run, and what each run leaks, in its first storey.
        self._together, self._leak = (
            np.zeros((len(along), count, count)),
            np.zeros((len(along), count)),
        )
        for column in columns.kinds:
            for run in column.runs:
                own = np.isin(np.arange(count), of_layer[run.layers])
                self._together[column.cells] += np.outer(own, own)
                self._leak[column.cells, own.argmax()] = (
                    d.meshes.cells.size[column.cells] / run.resistance
                )
        self._rounds = (
            3 if largest(d.comm, np.array([r.closed for c in columns.kinds for r in c.runs])) else 1
        )
        sums = np.einsum("cgh,ch->cg", self._together, self._conductance.sum(axis=1) + self._leak)
        self._together /= np.where(sums > 0, sums, 1)[:, :, None]
        layout, self._facets = (
            facet_layout(d.meshes.omega),
            faces.index[:, :: faces.width] // faces.width,
        )
        self._layout = TensorLayout(layout, count)
        self._transfer = faces.transfer[:: faces.width] @ self._integrals.T**2
        self._free = faces.active[:: faces.width] @ member.T
        self._solver = SparseSolver(
            layout.widened(count), self._matrix(), self._free.ravel(), prefix, direct=True
        )
        d.cleanup.callback(self._solver.close)

    def _own_sums(self, flows: Array) -> Array:
        sums = np.zeros((len(flows), self._layout.in_plane.size, flows.shape[3]))
        np.add.at(sums.swapaxes(0, 1), self._facets, flows.transpose(1, 2, 0, 3))
        return sums

    def _summed(self, flows: Array) -> Array:
        return self._layout.accumulate(self._own_sums(flows))

    def _matrix(self) -> sp.csr_array:
        conductance, count = self._conductance, len(self._integrals)
        numbers = self._facets[:, :, None] * count + np.arange(count)
        blocks = np.einsum("cfg,cgh,ceh->cfgeh", conductance, self._together, conductance)
        c, f, g, e, h = np.nonzero(blocks)
        diagonal, owned = self._own_sums(conductance[None])[0], self._layout.in_plane.owned
        diagonal[:owned] += self._transfer[:owned]
        every = np.arange(diagonal.size)
        places = np.append(every, numbers[c, f, g]), np.append(every, numbers[c, e, h])
        return sp.csr_array(
            (np.append(diagonal, -blocks[c, f, g, e, h]), places), shape=(len(every),) * 2
        )

    def add_balancing_flows(self, means: Array) -> None:
        """Balance the (loads, cells, facets, z) mean flows, by adding some without jumps."""
        surplus = (means @ self._integrals.T).sum(axis=2)
        flows = np.zeros((len(means), *self._conductance.shape))
        leaving = np.zeros((len(means), *self._transfer.shape))
        # Where a run cannot leak, the result must be exact, so its rounding is solved for again.
        for count in range(self._rounds + 1):
            if count:
                jumps = self._summed(flows) - leaving
                jumps[:, self._layout.in_plane.owned :] = 0
                potentials = self._solver.solve(jumps.reshape(len(jumps), -1)).reshape(jumps.shape)
                flows -= self._conductance * potentials[:, self._facets]
                leaving += self._transfer * potentials
            drop = np.einsum("cgh,lch->lcg", self._together, flows.sum(axis=2) + surplus)
            flows -= self._conductance * drop[:, :, None]
            surplus -= self._leak * drop
        means += flows @ self._profiles
