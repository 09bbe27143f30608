"""Which values of a temperature are free, which are prescribed, and which are tied together."""

from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.pair import DiscreteLoad
from pgd_fenicsx.data.problem import Kind
from pgd_fenicsx.engines.dirichlet import on_cells, on_facets
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.thickness import ThicknessSpace
from pgd_fenicsx.mesh.meshes import Zone


def breaks(d: Discretisation) -> Array:
    """The interfaces at which u may jump: at a contact, or where solids meet only along a line."""
    below, above = d.meshes.regions.solid[:, :-1], d.meshes.regions.solid[:, 1:]
    staggered = (below & ~above).any(axis=0) & (above & ~below).any(axis=0)
    return staggered | (d.medium.kinds[Zone.INTERFACES] != Kind.NEUMANN).any(axis=0)


@dataclass(frozen=True)
class Unknowns:
    """The constraints on tensors of shape (..., in-plane unknowns, thickness unknowns).

    Attributes:
        free: The entries that are unknowns of their own.
        fixed: The entries that have Dirichlet values.
        below: For each break, the thickness unknown below it. The next one is that above.
        tied: By in-plane unknown and break, where contact is perfect and the two are equal.
    """

    free: Array
    fixed: Array
    below: Array
    tied: Array

    @staticmethod
    def of(d: Discretisation, s: ThicknessSpace) -> "Unknowns":
        meshes, kinds, labels = d.meshes, d.medium.kinds, d.meshes.cell_labels
        solid, fixed = np.zeros((2, d.r.size, s.size), dtype=bool)
        for layer, (bottom, top) in enumerate(s.face_dofs.reshape(-1, 2)):
            own = meshes.regions.solid[:, layer]
            solid[:, bottom : top + 1] |= own.all() or d.r.in_cells(own[labels])[:, None]
            if (sides := kinds[Zone.SIDES][:, layer] == Kind.DIRICHLET).any():
                fixed[:, bottom : top + 1] |= d.r.on_facets(sides[meshes.boundary.labels])[:, None]
        for dof, faces in zip(s.face_dofs, kinds[Zone.FACES].T == Kind.DIRICHLET, strict=True):
            if faces.any():
                fixed[:, dof] |= d.r.in_cells(faces[labels])
        broken = np.flatnonzero(breaks(d))
        perfect = (meshes.bodies(Zone.INTERFACES) >= 0) & (kinds[Zone.INTERFACES] == Kind.NEUMANN)
        tied = np.zeros((d.r.size, len(broken)), dtype=bool)
        for column, interface in zip(tied.T, broken, strict=True):
            column[:] = d.r.in_cells(perfect[labels, interface])
        below = s.face_dofs[2 * broken + 1]
        either = tied & (fixed[:, below] | fixed[:, below + 1])
        fixed[:, below] |= either
        fixed[:, below + 1] |= either
        solid[:, below + 1] &= ~tied
        return Unknowns(solid & ~fixed, fixed, below, tied)

    def at(self, rows: Array, columns: Array) -> "Unknowns":
        """The constraints on some of the entries; `columns` has both sides of every break."""
        entries = np.ix_(rows, columns)
        below = np.searchsorted(columns, self.below)
        return Unknowns(self.free[entries], self.fixed[entries], below, self.tied[rows])

    def expand(self, tensor: Array) -> Array:
        """Make a tensor a temperature that vanishes on the Dirichlet boundary, in place."""
        tensor *= self.free
        tensor[..., self.below + 1] += self.tied * tensor[..., self.below]
        return tensor

    def fold(self, functional: Array) -> Array:
        """The transpose of `expand`, in place."""
        functional[..., self.below] += self.tied * functional[..., self.below + 1]
        functional *= self.free
        return functional

    def admits(self, profiles: Array) -> Array:
        """By in-plane unknown and profile, whether their product meets the constraints."""
        jumps = profiles[:, self.below] != profiles[:, self.below + 1]
        return 1.0 * self.fixed @ (profiles != 0).T + 1.0 * self.tied @ jumps.T == 0


def dirichlet_values(
    d: Discretisation, s: ThicknessSpace, unknowns: Unknowns, load: DiscreteLoad
) -> Array:
    """The tensor that has the Dirichlet values at their nodes, and is zero at all others."""
    meshes, kinds = d.meshes, d.medium.kinds
    sums = np.zeros((2, d.r.size, s.size))
    for face, dof in enumerate(s.face_dofs):
        if (labels := kinds[Zone.FACES][:, face] == Kind.DIRICHLET).any():
            sums[1, :, dof] += d.r.in_cells(chosen := labels[meshes.cell_labels])
            for x, z in load.fixed[Zone.FACES]:
                values, count = on_cells(d.r, x, chosen)
                sums[0, :, dof] += z.coefficients[0, face] * values / np.maximum(count, 1)
    for layer, (bottom, top) in enumerate(s.face_dofs.reshape(-1, 2)):
        if (labels := kinds[Zone.SIDES][:, layer] == Kind.DIRICHLET).any():
            chosen, own = labels[meshes.boundary.labels], slice(bottom, top + 1)
            sums[1, :, own] += d.r.on_facets(chosen)[:, None]
            for x, z in load.fixed[Zone.SIDES]:
                (values, count), nodal = on_facets(d.r, x, chosen), z.at(s.nodes)
                first, last = d.s.face_dofs[2 * layer : 2 * layer + 2]
                profile = d.s.from_cells(nodal)[first : last + 1]
                sums[0, :, own] += np.outer(values / np.maximum(count, 1), profile)
    below, tied = unknowns.below, unknowns.tied
    both = sums[..., below] + sums[..., below + 1]
    for side in (below, below + 1):
        sums[..., side] = np.where(tied, both, sums[..., side])
    return sums[0] / np.maximum(sums[1], 1)
