"""The primal and the complementary energy, as sums of products of matrices.

A Robin boundary is treated as a material of dimension one, with coefficient h. Its "gradient" is
u and its "flux" is flux + h · ambient − q·n, so that in every zone the error in the constitutive
relation is flux − coefficient · gradient. A contact resistance R is another, with coefficient 1/R,
whose gradient is the jump of u and whose flux is q_z.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sp

from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.data.materials import Block, mean_size
from pgd_fenicsx.forms.spaces import CellValues, PointValues, Space, Values
from pgd_fenicsx.forms.thickness import ThicknessSpace
from pgd_fenicsx.mesh.meshes import Meshes, Zone
from pgd_fenicsx.parallel import largest
from pgd_fenicsx.tensor.operator import Term


@dataclass(frozen=True, eq=False)
class Channel:
    """Some components of a gradient or a flux, on a zone: in_plane(r) · thickness(s) for r ⊗ s.

    Attributes:
        across: Whether it is made of the scalar part of the in-plane jet.
        flat: Whether it vanishes if s is constant.
    """

    zone: Zone
    components: slice
    in_plane: Values
    thickness: PointValues
    across: bool
    flat: bool


def gradient_channels(r: Space, s: ThicknessSpace) -> list[Channel]:
    """∇(r s) = (∇r s, r s′) in the volume, r s on the boundary, and its jump at a contact."""
    n, one, jump = r.element.dim, slice(0, 1), s.on_interfaces(below=-1.0, above=1.0)
    return [
        Channel(Zone.VOLUME, slice(0, n), r.vector, s.value, across=False, flat=False),
        Channel(Zone.VOLUME, slice(n, n + 1), r.scalar, s.slope, across=True, flat=True),
        Channel(Zone.FACES, one, r.scalar, s.on_faces(), across=True, flat=False),
        Channel(Zone.SIDES, one, r.trace(), s.value, across=False, flat=False),
        Channel(Zone.INTERFACES, one, r.scalar, jump, across=True, flat=True),
    ]


def flux_channels(phi: Space, psi: ThicknessSpace) -> list[Channel]:
    """q = (φ ψ′, −div φ ψ) in the volume, −q·n on the boundary, and q_z at a contact."""
    n, one, below = phi.element.dim, slice(0, 1), psi.on_interfaces(below=1.0, above=0.0)
    return [
        Channel(Zone.VOLUME, slice(0, n), phi.vector, psi.slope, across=False, flat=True),
        Channel(Zone.VOLUME, slice(n, n + 1), phi.scalar, psi.value, across=True, flat=False),
        Channel(Zone.FACES, one, phi.scalar, psi.on_faces(top=-1.0), across=True, flat=False),
        Channel(Zone.SIDES, one, phi.trace(-1.0), psi.slope, across=False, flat=True),
        Channel(Zone.INTERFACES, one, phi.scalar, below, across=True, flat=False),
    ]


@dataclass
class _Group:
    """Products whose in-plane coefficients are multiples of one, and so share a matrix."""

    test: Channel
    trial: Channel
    coefficient: Array
    thickness: list[sp.sparray] = field(default_factory=list)


def energy_terms(
    meshes: Meshes, channels: Sequence[Channel], blocks: Sequence[Block], inverse: bool
) -> Iterator[Term]:
    """The terms of Σ ∫ C u·v, or of Σ ∫ C⁻¹ p·q."""
    groups: list[_Group] = []
    for block in blocks:
        matrix, profile = block.in_plane(inverse), block.thickness(inverse)[None, None]
        own = [channel for channel in channels if channel.zone is block.zone]
        for test, trial in combinations_with_replacement(own, 2):
            part = matrix[test.components, trial.components]
            if scale := largest(meshes.comm, part):
                group = _group(meshes, groups, _Group(test, trial, part / scale))
                group.thickness.append(test.thickness.matrix(trial.thickness, scale * profile))
    for group in groups:
        test, trial = group.test, group.trial
        in_plane = test.in_plane.matrix(trial.in_plane, group.coefficient)
        thickness = sp.csr_array(sum(group.thickness[1:], group.thickness[0]))
        if test is not trial:
            yield Term(in_plane, thickness, 0.0, definite=False)
            yield Term(in_plane.T, thickness.T.tocsr(), 0.0, definite=False)
            continue
        size = 0.0
        if isinstance(test.in_plane, CellValues):
            size = mean_size(meshes.comm, group.coefficient, meshes.cells)
            size /= meshes.extent**2 if test.across == inverse else 1.0
        yield Term(in_plane, thickness, size, flat=test.flat, across=test.across)


def _group(meshes: Meshes, groups: list[_Group], new: _Group) -> _Group:
    for group in groups:
        if (
            (group.test.in_plane, group.trial.in_plane) == (new.test.in_plane, new.trial.in_plane)
            and group.test.flat == new.test.flat
            and group.coefficient.shape == new.coefficient.shape
        ):
            apart = np.abs(group.coefficient - new.coefficient) > 8 * EPS * np.abs(new.coefficient)
            if not largest(meshes.comm, apart):
                return group
    groups.append(new)
    return new
