"""The colour scale of a field."""

from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import ListedColormap

from pgd_fenicsx.arrays import Array

# The share of the drawn area that may lie beyond each end of a clipped scale.
_TAIL = 0.002

_BOTH_SIGNS = "coolwarm"


@dataclass(frozen=True)
class Scale:
    """A matplotlib colour map, the values at its ends, and whether some values lie beyond."""

    colours: str
    low: float
    high: float
    clipped: bool = False

    def colour_map(self) -> Any:
        """The colours of the scale. A map for both signs is cut so that zero stays neutral."""
        whole = matplotlib.colormaps[self.colours]
        if self.colours != _BOTH_SIGNS:
            return whole
        values = np.linspace(self.low, self.high, 256) / max(-self.low, self.high)
        return ListedColormap(whole((values + 1) / 2))


def full_scale(values: Array, colours: str) -> Scale:
    """A scale from the least value to the greatest, widened if they differ by rounding only."""
    low, high = _extremes(values)
    size = max(abs(low), abs(high))
    if high - low <= 1e-9 * size:
        return Scale(colours, low - 0.01 * (size or 1), high + 0.01 * (size or 1))
    low, high = (0.0 if abs(end) < 1e-9 * size else end for end in (low, high))
    return Scale(colours, low, high)


def flux_scale(values: Array, areas: Array) -> Scale:
    """A scale that a singular corner cannot take over. Both signs get colours of their own.

    `values` is (points, fields), and `areas` gives the area that each point stands for.
    """
    whole = full_scale(values, "viridis")
    order = np.argsort(values, axis=None)
    shares = np.cumsum(np.repeat(areas, values.shape[1])[order])
    tails = np.searchsorted(shares, shares[-1] * np.array([_TAIL, 1 - _TAIL]))
    low, high = values.ravel()[order[tails]].tolist()
    clipped = 1e-6 < (high - low) / (whole.high - whole.low) < 0.6
    if not clipped:
        low, high = whole.low, whole.high
    mixed = min(-low, high) > 0.05 * max(-low, high)
    return Scale(_BOTH_SIGNS if mixed else "viridis", low, high, clipped)


def _extremes(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    return (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
