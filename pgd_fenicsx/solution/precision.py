"""How near a point must be to a face or an interface to lie on it."""

from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import EPS, Array
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.parallel import total

SINGLE = float(np.finfo(np.float32).eps)

# However coarse the rounding, it moves no point by more than this share of a cell.
CELL_SHARE = 0.1

# How far outside the solid, relative to the plate's size, a point still counts as on its surface.
_REACH = 1e-10


@dataclass(frozen=True)
class Tolerance:
    """Two distances, either in the plane or through the thickness.

    Attributes:
        tie: A point this near to a facet between two cells lies on it.
        reach: A point this far outside the solid lies on its surface.
    """

    tie: float
    reach: float

    @staticmethod
    def of(ends: Array, rounding: float) -> "Tolerance":
        """For coordinates between two `ends` that are off by a relative error of `rounding`."""
        tie = rounding * float(np.abs(ends).max())
        return Tolerance(tie, tie + _REACH * float(np.linalg.norm(ends[1] - ends[0])))


def plane_tolerance(meshes: Meshes, eps: float = EPS) -> Tolerance:
    """The tolerance in ω, for points of a relative precision `eps`. Collective."""
    single = total(meshes.comm, _was_single(meshes.cells.vertices)) > 0
    return Tolerance.of(meshes.box, max(16 * EPS, 2 * eps, 2 * SINGLE * single))


def thickness_tolerance(meshes: Meshes, eps: float = EPS) -> Tolerance:
    """The tolerance in z. Each layer adds its rounding to the heights of those above."""
    summed = (8 + len(meshes.layer_names)) * EPS
    return Tolerance.of(meshes.z[[0, -1]], max(summed, 2 * eps, 2 * SINGLE * _was_single(meshes.z)))


def _was_single(coordinates: Array) -> bool:
    """Whether some coordinate is a short decimal or fraction that was rounded to single precision.

    An example is 0.30000001192092896. It shows in a mesh that has since been converted, refined or
    saved, when the type of its numbers no longer does.
    """
    values = np.abs(coordinates[(np.abs(coordinates) > 1e-30) & (np.abs(coordinates) < 1e30)])
    values = values[values == values.astype(np.float32)]
    # Those of few bits, or of few digits, are exact in double precision too.
    values = values[np.frexp(values)[0] * 2**18 % 1 != 0]
    digits = values * 10 ** (3 - np.floor(np.log10(values)))
    rounded = abs(digits - digits.round(7)) > 1e-10
    # Multiples of 1/63 of the fourth digit include short decimals, thirds, sevenths and ninths.
    meant = values * np.round(63 * digits) / (63 * digits)
    return bool((rounded & (meant.astype(np.float32) == values)).any())


def z_cells_at(z: Array, heights: Array, tolerance: Tolerance, below: Array | bool) -> Array:
    """The cell of I for each height, and the cell to take if that one is void: (2, heights).

    On a node the first is the upper cell, or the lower where `below`. The second differs from it
    only within reach of a node.
    """
    last = len(z) - 2
    inside = np.searchsorted(z[1:-1], heights, side="right")
    node = inside + (z[inside + 1] - heights < heights - z[inside])
    distance, lower, upper = abs(heights - z[node]), np.maximum(node - 1, 0), np.minimum(node, last)
    tied = distance <= np.minimum(tolerance.tie, CELL_SHARE * np.diff(z)[inside])
    first = np.where(tied, np.where(below, lower, upper), inside)
    return np.stack([first, np.where(distance <= tolerance.reach, lower + upper - first, first)])
