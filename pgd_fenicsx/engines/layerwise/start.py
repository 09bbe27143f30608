"""A flux that balances the load within each column, and so leaves only jumps between columns."""

from collections.abc import Iterator

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.pair import DiscreteLoad
from pgd_fenicsx.data.problem import Kind
from pgd_fenicsx.engines.layerwise.columns import Columns
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.parallel import total
from pgd_fenicsx.tensor.lowrank import LowRank

# An outlet with this many times the run's own resistance counts as closed. A start through it would
# have so large an error that its rounding swamped the answer.
_POOR = 1e7


class ColumnFlux:
    """Carries each run's heat to its more open end, or out through its sides if it has none."""

    def __init__(self, d: Discretisation, columns: Columns) -> None:
        self._d = d
        keys = [
            (
                run.layers.start,
                run.layers.stop,
                run.resistance > _POOR * run.inner,
                run.anchored_below,
                column,
            )
            for column in columns.kinds
            for run in column.runs
        ]
        conductance = np.zeros(len(columns.layers))
        for column in columns.kinds:
            conductance += column.along * d.meshes.cells.size[column.cells].sum()
        self._below = d.psi.primitive(total(d.comm, conductance)[None, :: d.flux_degree])
        self._runs = []
        for key in sorted(set().union(*d.comm.allgather({key[:-1] for key in keys}))):
            cells = np.zeros(len(d.meshes.cells), dtype=bool)
            for column in (each[-1] for each in keys if each[:-1] == key):
                cells[column.cells] = True
            self._runs.append((*key, cells))

    def ramp(self, first: int, last: int) -> Array:
        """The ψ that rises from 0 to 1 between two nodes, as the plate's mean conductance does."""
        ramp = np.zeros(self._d.psi.size)
        ramp[first : last + 1] = self._below[first : last + 1] - self._below[first]
        return ramp / ramp[last]

    def __call__(self, load: DiscreteLoad) -> tuple[LowRank, LowRank, LowRank]:
        """The flux's `along` and `across`, and the part of `along` whose jumps are to be closed."""
        d, degree = self._d, self._d.flux_degree - 1
        nothing = LowRank.zero(d.phi.size, d.psi.size)
        through_sides, shed, across = [nothing], [nothing], [nothing]
        sources = list(self._sources(load))
        for x, z in load.heat[Zone.SIDES]:
            for psi, phi in self._side_fluxes(x.up_to(degree), z.up_to(degree)):
                through_sides.append(LowRank(phi[None], psi[None]))
                divergence = -d.phi.scalar.coefficients(phi[None], degree)[0, 0]
                sources.append((divergence, psi, np.zeros(len(d.meshes.ends))))
        for first, stop, closed, anchored_below, cells in self._runs:
            faces = d.psi.face_dofs[2 * first : 2 * stop]
            own = (np.arange(d.psi.size) >= faces[0]) & (np.arange(d.psi.size) <= faces[-1])
            ramp = self.ramp(faces[0], faces[-1])
            for in_plane, primitive, on_faces in sources:
                # Heat on the top of a layer enters above that layer's last node.
                steps = np.bincount(
                    faces + np.arange(len(faces)) % 2,
                    on_faces[2 * first : 2 * stop],
                    d.psi.size + 1,
                )
                psi = (primitive - primitive[faces[0]] + steps.cumsum()[:-1]) * own
                net = psi[faces[-1]] + on_faces[2 * stop - 1]
                if not (psi.any() or net):
                    continue
                phi = d.with_divergence(in_plane * cells)[None]
                if closed:
                    shed.append(LowRank(phi, -net * ramp[None]))
                psi -= net * (ramp if closed else own * (not anchored_below))
                across.append(LowRank(phi, psi[None]))
        shedding = LowRank.sum(shed).compressed()
        return LowRank.sum([*through_sides, shedding]), LowRank.sum(across).compressed(), shedding

    def _sources(self, load: DiscreteLoad) -> Iterator[tuple[Array, Array, Array]]:
        """Each product's X, the primitive of its Z in the volume, and its Z on the faces."""
        d, degree = self._d, self._d.flux_degree - 1
        for x, z in load.heat[Zone.VOLUME]:
            yield x.up_to(degree), d.psi.primitive(z.up_to(degree)), np.zeros(len(d.meshes.ends))
        for x, z in load.heat[Zone.FACES]:
            yield x.up_to(degree), np.zeros(d.psi.size), z.coefficients[0]

    def _side_fluxes(self, x: Array, z: Array) -> Iterator[tuple[Array, Array]]:
        """The ψ and φ that take in one product of heat on the Neumann sides."""
        d = self._d
        neumann = d.medium.kinds[Zone.SIDES] == Kind.NEUMANN
        for labels in np.unique(neumann, axis=1).T:
            own = z * (labels == neumann.T).all(axis=1)[d.meshes.z_layers]
            if labels.any() and own.any():
                yield (
                    d.psi.primitive(own),
                    d.phi.with_trace(x * labels[d.meshes.boundary.labels]).ravel(),
                )
