"""The column of material over each cell of ω, and the thickness modes that decouple its flux.

In-plane fluxes are given along z by their coefficients in orthonormal polynomials on each cell, and
vertical ones by the nodal values of ψ.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.problem import Kind
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.mesh.simplices import polynomials, quadrature
from pgd_fenicsx.parallel import largest

# Above this many kinds of column on a rank, those within a factor of √2 count as one.
_MOST_KINDS = 400


@dataclass(frozen=True)
class Run:
    """Layers of a column that are solid, between two voids or ends.

    Attributes:
        floor: The resistance through which heat leaves at the bottom: 0, 1/h or ∞.
        ceiling: The same at the top.
        inner: The resistance of the solid between the two.
    """

    layers: range
    floor: float
    ceiling: float
    inner: float

    @property
    def resistance(self) -> float:
        """Roughly, that from the middle of the run to the outside."""
        return min(self.floor, self.ceiling) + self.inner / 3

    @property
    def closed(self) -> bool:
        return min(self.floor, self.ceiling) == np.inf

    @property
    def anchored_below(self) -> bool:
        """Whether it is the bottom through which heat leaves less easily."""
        return self.floor >= self.ceiling


@dataclass(frozen=True)
class Column:
    """A kind of column. Its flux is a sum over modes of (φ ψ′, −div φ ψ), with separate energies.

    Attributes:
        cells: The cells that have it.
        along: The in-plane conductivity for each polynomial; 0 in voids.
        psi: ψ for each mode, as rows.
        slopes: ψ′ for each of the first modes, with ∫ ψ′²/k = 1. The others are constant in a run.
        resistance: For each mode, the energy of the vertical flux ψ; ∞ if div φ must vanish.
        primitive: Takes a ψ′ to the ψ that vanishes at the anchored end of each run.
        root: R, for which the energy of the vertical flux ψ is |Rψ|².
    """

    cells: Array
    runs: list[Run]
    along: Array
    psi: Array
    slopes: Array
    resistance: Array
    primitive: Array
    root: Array

    @property
    def potentials(self) -> Array:
        """For each row of `slopes`, the potential along z that works on that mode alone."""
        return self.slopes / np.where(self.along > 0, self.along, 1)


class Columns:
    """The columns of a discretisation, for a conductivity diag(k(z) C(x), k_z(z)) in each.

    Attributes:
        shape: C in each cell, of determinant 1: (d − 1, d − 1, cells).
        exact: Whether that is the true conductivity, rather than one near it.
        derivative: Takes nodal values of ψ to the coefficients of ψ′.
        layers: The layer of each coefficient.
        wall_transfer: h on each boundary facet, for each coefficient.
    """

    def __init__(self, d: Discretisation) -> None:
        self._d, meshes, k = d, d.meshes, d.flux_degree
        sizes, (points, weights) = meshes.thickness_cells.size, quadrature(1, 2 * k)
        self.layers, count = np.repeat(meshes.z_layers, k), k * len(sizes)
        nodal = np.eye(d.psi.size)[:, d.psi.dofs.T]
        slopes = polynomials(k - 1, points) * weights @ d.psi.basis(points, slope=True) @ nodal
        self.derivative = (slopes / np.sqrt(sizes)).swapaxes(1, 2).reshape(-1, count)
        units = np.eye(count).reshape(count, -1, k).swapaxes(1, 2) / np.sqrt(sizes)
        self._primitive = d.psi.primitive(units)
        values = polynomials(k, points) * weights @ d.psi.basis(points) @ nodal
        self._values = (values * np.sqrt(sizes)).transpose(2, 1, 0)
        self._nodes = np.empty(d.psi.size, dtype=int)
        self._nodes[d.psi.dofs] = meshes.z_layers[:, None]
        self.wall_transfer = np.repeat(np.matmul(*self._tables(Zone.SIDES, 0)), k, axis=1)
        self.shape, along, error = self._in_plane()
        tables = [(along, self._tables(Zone.VOLUME, 0)[1])]
        tables += [self._tables(zone, -1) for zone in (Zone.VOLUME, Zone.FACES, Zone.INTERFACES)]
        kinds, coarsened = self._kinds(np.hstack([plane for plane, _ in tables]))
        self.exact = not (d.varying or largest(d.comm, np.array([coarsened, error > 1e-12])))
        order = np.argsort(kinds, kind="stable")
        self.kinds = [
            self._column(cells, *(plane[cells[0]] @ line for plane, line in tables))
            for cells in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1)
            if len(cells)
        ]

    def _tables(self, zone: Zone, component: int) -> tuple[Array, Array]:
        """Cell means of a diagonal coefficient, as (simplices, blocks) @ (blocks, z)."""
        blocks = [block for block in self._d.blocks if block.zone is zone]
        plane, line = self._d.meshes.factors(zone)
        means = [block.matrix[component, component].mean(axis=0) for block in blocks]
        profiles = [block.profile.mean(axis=0) for block in blocks]
        return np.reshape(means, (len(blocks), len(plane))).T, np.reshape(
            profiles, (len(blocks), len(line))
        )

    def _in_plane(self) -> tuple[Array, Array, float]:
        """C, each block's multiple of it, and how far the blocks are from that form."""
        blocks = [block for block in self._d.blocks if block.zone is Zone.VOLUME]
        matrices = np.array([block.matrix.mean(axis=2) for block in blocks])
        planar, n = matrices[:, :-1, :-1], self._d.meshes.dim - 1

        def size(m: Array) -> Array:
            return (
                m[..., 0, 0, :]
                if n == 1
                else np.sqrt(m[..., 0, 0, :] * m[..., 1, 1, :] - m[..., 0, 1, :] ** 2)
            )

        sizes = size(planar)
        unit = matrices / np.where(sizes > 0, sizes, np.inf)[:, None, None]
        shape = unit[:, :-1, :-1].sum(axis=0) + np.eye(n)[:, :, None] * ~sizes.any(axis=0)
        shape /= size(shape)
        misfit = unit[:, :-1, :-1] - shape * (sizes > 0)[:, None, None]
        return (
            shape,
            sizes.T,
            max(np.abs(misfit).max(initial=0), np.abs(unit[:, -1, :-1]).max(initial=0)),
        )

    def _kinds(self, features: Array) -> tuple[Array, bool]:
        """A number for each cell, shared by cells with like columns, and whether they differ."""
        d = self._d
        conditions = np.unique(d.medium.kinds[Zone.FACES], axis=0, return_inverse=True)[1].ravel()
        logarithms = np.log2(np.maximum(features, np.finfo(float).tiny))
        mixing = np.random.default_rng(0).integers(2**62, size=features.shape[1])
        for steps in (2.0**40, 2.0)[d.varying :]:
            keys = np.rint(steps * logarithms + 0.3).astype(np.int64) @ mixing
            found, kinds = np.unique(keys + conditions[d.meshes.cell_labels], return_inverse=True)
            if len(found) <= _MOST_KINDS:
                break
        return kinds, steps == 2

    def _runs(self, label: int, across: Array, transfer: Array) -> Iterator[Run]:
        solid, line = np.pad(self._d.meshes.regions.solid[label], 1), self._d.psi.cells
        resistance = np.divide(1, transfer, out=np.full(len(transfer), np.inf), where=transfer > 0)
        resistance[self._d.medium.kinds[Zone.FACES][label] == Kind.DIRICHLET] = 0
        for first, last in np.flatnonzero(solid[1:] != solid[:-1]).reshape(-1, 2):
            own = (line.labels >= first) & (line.labels < last)
            inner = line.size[own] @ (1 / across[own])
            yield Run(range(first, last), resistance[2 * first], resistance[2 * last - 1], inner)

    def _column(
        self, cells: Array, along: Array, across: Array, transfer: Array, contact: Array
    ) -> Column:
        d, faces = self._d, self._d.psi.face_dofs
        along, nodal = np.repeat(along, d.flux_degree), np.eye(d.psi.size)
        root = np.vstack(
            [
                (self._values[across > 0] / np.sqrt(across[across > 0])[:, None, None]).reshape(
                    -1, d.psi.size
                ),
                nodal[faces[transfer > 0]] / np.sqrt(transfer[transfer > 0])[:, None],
                nodal[faces[1:-1:2][contact > 0]] / np.sqrt(contact[contact > 0])[:, None],
            ]
        )
        runs, primitive = (
            list(self._runs(d.meshes.cell_labels[cells[0]], across, transfer)),
            np.zeros_like(self._primitive),
        )
        modes, constants = [(nodal[:0], primitive[:0, : len(along)], along[:0])], []
        for run in runs:
            own, nodes = (np.isin(each, run.layers) for each in (self.layers, self._nodes))
            rise = self._primitive[own, -1]
            primitive[own] = (
                self._primitive[own] - rise[:, None] * (not run.anchored_below)
            ) * nodes
            basis = np.diag(np.sqrt(along))[own]
            if run.closed:
                # One mode carries the run's net flow, and all others vanish at both ends.
                basis = scipy.linalg.qr((basis[:, own] @ rise)[:, None])[0].T @ basis
                modes.append((basis[:1] @ primitive, basis[:1], np.array([np.inf])))
                basis = basis[1:]
            psi = basis @ primitive
            if run.closed:
                psi[:, faces[2 * run.layers[-1] + 1]] = 0
            elif max(run.floor, run.ceiling) < np.inf:
                through = root @ nodes
                psi -= np.outer(psi @ (root.T @ through) / (through @ through), nodes)
                constants.append((1.0 * nodes[None], basis[:0], np.array([through @ through])))
            if len(basis):
                _, values, rotation = np.linalg.svd(root @ psi.T, full_matrices=False)
                modes.append((rotation @ psi, rotation @ basis, values**2))
        psi, slopes, resistance = map(np.concatenate, zip(*modes, *constants, strict=True))
        return Column(cells, runs, along, psi, slopes, resistance, primitive, root)
