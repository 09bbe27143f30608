"""A temperature of low rank that meets the Dirichlet data of a full plate."""

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.pair import DiscreteLoad
from pgd_fenicsx.data.problem import Kind
from pgd_fenicsx.engines.dirichlet import on_cells, on_facets
from pgd_fenicsx.engines.modes.spaces import ModeSpaces
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.tensor.lowrank import LowRank


def dirichlet_lifting(spaces: ModeSpaces, load: DiscreteLoad) -> LowRank:
    """Interpolate the sides' data, then add what each face still lacks, fading across the plate."""
    d, s = spaces.d, spaces.d.s
    lifting, sides = LowRank.zero(d.r.size, s.size), spaces.facets(Kind.DIRICHLET)
    if not any(load.fixed.values()):
        return lifting
    for x, z in load.fixed[Zone.SIDES]:
        profile = spaces.s.embedded(spaces.s.from_cells(z.at(s.nodes)), s)
        lifting += LowRank(_mean(on_facets(d.r, x, sides))[None], profile[None])
    for top in np.flatnonzero(spaces.faces == Kind.DIRICHLET):
        lack = -lifting.thickness[:, -top] @ lifting.in_plane
        for x, z in load.fixed[Zone.FACES]:
            lack += z.coefficients[0, -top] * _mean(on_cells(d.r, x))
        lifting += LowRank(lack[None], (s.height if top else 1 - s.height)[None])
    return lifting


def _mean(sums: Array) -> Array:
    return sums[0] / np.maximum(sums[1], 1)
