"""Whether a coefficient's stand-in is close enough to be taken for it."""

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.materials import sample_blocks
from pgd_fenicsx.data.problem import Medium
from pgd_fenicsx.data.projection import Projector
from pgd_fenicsx.mesh.meshes import Meshes

# Bounds are widened by ten times this.
RESOLUTION = 1e-5


def unresolved_cells(meshes: Meshes, medium: Medium) -> tuple[Array, Array]:
    """The cells of ω and of I on which a coefficient varies too fast."""
    projector = Projector(meshes)
    marks = [np.zeros(len(meshes.cells), dtype=bool), np.zeros(len(meshes.z_layers), dtype=bool)]
    for zone, data in medium.coefficients.items():
        for block in () if data.cellwise_constant else sample_blocks(projector, data, zone, 0):
            both = block.plane_bounds, block.thickness_bounds
            for mark, on, bounds in zip(marks, meshes.factors(zone), both, strict=True):
                mark[on.cells[(bounds.deviation > RESOLUTION) | (bounds.distortion > 1.1)]] = True
    return marks[0], marks[1]
