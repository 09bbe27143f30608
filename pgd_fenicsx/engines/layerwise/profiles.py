"""The thickness profiles for which the preconditioners solve in the plane.

Lines through z leave the errors that are smooth in the plane. The lowest order takes most of them,
but not those that vary along stretched cells. These profiles do, where cells are narrow enough.
"""

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.engines.layerwise.coarse import CoarseSolver
from pgd_fenicsx.forms.thickness import ThicknessSpace
from pgd_fenicsx.mesh.meshes import Meshes

# A profile is solved for where its diagonal is this many times what flow along z alone gives it.
STIFF = 30


def _ranges(meshes: Meshes) -> Array:
    """Ranges of thickness cells, as rows of a mask: each layer, and all."""
    ranges = meshes.z_layers == np.arange(len(meshes.layer_names))[:, None]
    return np.unique(np.vstack([ranges, ranges.any(axis=0)]), axis=0)


def temperature_profiles(meshes: Meshes, s: ThicknessSpace, coarse: CoarseSolver) -> Array:
    """Hats, plateaus over ranges of cells, and the bubbles of each cell."""
    hats, ranges = coarse.hats, _ranges(meshes)
    plateaus = np.zeros((len(ranges), hats.size))
    for plateau, cells in zip(plateaus, ranges, strict=True):
        plateau[hats.dofs[cells]] = 1
    across_breaks = 1.0 * (hats.height == hats.height[:, None])
    linear = np.unique(np.vstack([np.eye(hats.size), across_breaks, plateaus]), axis=0)
    bubble = np.eye(len(s.cells))[:, None] * s.nodes * (1 - s.nodes)
    bubbles = [s.from_cells(bubble * (2 * s.nodes - 1) ** n) for n in range(s.degree - 1)]
    return np.vstack([linear @ coarse.thickness, *bubbles])


def flux_profiles(meshes: Meshes, degree: int) -> Array:
    """The polynomials of each cell, and constants over ranges of cells."""
    ranges, sizes = _ranges(meshes), meshes.thickness_cells.size
    constants = np.zeros((len(ranges), len(sizes), degree))
    constants[:, :, 0] = ranges * np.sqrt(sizes)
    units = np.eye(len(sizes) * degree)
    return np.vstack([units, constants[ranges.sum(axis=1) > 1].reshape(-1, len(units))])
