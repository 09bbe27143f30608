"""The regions of ω, as outlines and names on a drawing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.mesh.meshes import Labels, Meshes
from pgd_fenicsx.mesh.simplices import FACETS, Simplices
from pgd_fenicsx.plot.patches import gathered

# How many places are tried for a name, and how many heights for a section.
_TRIALS = 200

# The height of the names of intervals, as a share of the axes.
_NEAR_THE_TOP = 0.98


@dataclass(frozen=True)
class _Name:
    """The name of a region on a drawing, with the place of its middle and its size in points."""

    text: str
    at: Array
    size: float
    upright: bool

    @property
    def box(self) -> Array:
        """Its width and height in points, roughly."""
        sides = self.size * np.array([0.65 * len(self.text) + 0.3, 1])
        return sides[::-1] if self.upright else sides

    def overlaps(self, other: "_Name", zoom: float) -> bool:
        return bool((zoom * abs(self.at - other.at) < 0.45 * (self.box + other.box)).all())


@dataclass(frozen=True)
class RegionMap:
    """Cells of ω in a drawing's unit of length, and what their labels stand for."""

    cells: Simplices
    regions: Labels

    @staticmethod
    def gathered(meshes: Meshes, scale: float) -> "RegionMap":
        """All of ω on rank 0, and none of it elsewhere. Collective."""
        vertices = gathered(meshes.comm, meshes.cells.vertices) / scale
        labels = gathered(meshes.comm, meshes.cell_labels)
        return RegionMap(Simplices(vertices, labels, np.arange(len(labels))), meshes.regions)

    @property
    def widths(self) -> Array:
        """The sides of the box round the cells."""
        return np.ptp(self.cells.vertices, axis=(0, 1))

    def within(self, labels: Array) -> "RegionMap":
        """The part whose labels a mask selects."""
        return RegionMap(self.cells[labels[self.cells.labels]], self.regions)

    def outline(self) -> Array:
        """The facets that belong to one cell only, of shape (facets, dim, dim)."""
        dim = self.cells.dim
        x, nodes = np.unique(self.cells.vertices.reshape(-1, dim), axis=0, return_inverse=True)
        facets = np.sort(nodes.reshape(-1, dim + 1)[:, FACETS[dim]]).reshape(-1, dim)
        facets, counts = np.unique(facets, axis=0, return_counts=True)
        return x[facets[counts == 1]]

    def spans(self, y: float | None = None) -> list[tuple[float, float]]:
        """The start and the width in x of each run of cells: all of them, or those along a line."""
        x = self.cells.vertices[:, :, 0]
        if y is not None and self.cells.dim == 2:
            a, b = self.cells.vertices[:, FACETS[2]].reshape(-1, 2, 2).swapaxes(0, 1)
            crossed = (a[:, 1] > y) != (b[:, 1] > y)
            a, b = a[crossed], b[crossed]
            x = (a[:, 0] + (b - a)[:, 0] * (y - a[:, 1]) / (b - a)[:, 1]).reshape(-1, 2)
        if len(x) == 0:
            return []
        # Sorted apart, a start lies beyond the end before it exactly where there is a gap.
        starts, ends = np.sort(x.min(axis=1)), np.sort(x.max(axis=1))
        gaps = starts[1:] > ends[:-1] + 1e-9 * np.ptp(x)
        starts, ends = starts[np.append(True, gaps)], ends[np.append(gaps, True)]
        return list(zip(starts.tolist(), (ends - starts).tolist(), strict=True))

    def best_cut(self) -> float:
        """The y of a line that meets the most layers, and of such lines the most labels."""
        y = self.cells.vertices[:, :, 1]
        low, high, trials = y.min(axis=1), y.max(axis=1), np.sort(y.mean(axis=1))
        trials = trials[np.linspace(0, len(trials) - 1, _TRIALS).astype(int)]
        met = [np.unique(self.cells.labels[(low < trial) & (trial < high)]) for trial in trials]
        scores = [(self.regions.solid[labels].any(axis=0).sum(), len(labels)) for labels in met]
        most = max(scores)
        best = trials[[score == most for score in scores]]
        return float(best[len(best) // 2])

    def draw_regions(self, axes: Any, size: float) -> None:
        """Outline and name the regions, on axes where the cells span about `size` points.

        A name goes where no smaller region covers its own. It is left out if it would overlap the
        name of a larger region.
        """
        from matplotlib.collections import LineCollection
        from matplotlib.patheffects import withStroke

        taken, zoom = np.zeros(len(self.regions), dtype=bool), size / self.widths.max()
        names = []
        for title, labels in self._named_parts():
            part, free = self.within(labels), self.within(labels & ~taken)
            taken |= labels
            names.append((free if len(free.cells) else part)._name(title, zoom))
            outline = part.outline()
            if self.cells.dim == 1:
                for x in outline.ravel():
                    axes.axvline(x, color="0.6", linewidth=0.6, linestyle=":")
            else:
                for colour, width in ("white", 1.4), ("black", 0.6):
                    axes.add_collection(LineCollection(list(outline), color=colour, lw=width))
        style = {
            "ha": "center",
            "va": "center",
            "parse_math": False,
            "path_effects": [withStroke(linewidth=2, foreground="white")],
            "transform": axes.transData if self.cells.dim == 2 else axes.get_xaxis_transform(),
        }
        shown: list[_Name] = []
        for name in reversed(names):
            if not any(name.overlaps(other, zoom) for other in shown):
                shown.append(name)
                axes.text(*name.at, name.text, size=name.size, rotation=90 * name.upright, **style)

    def _name(self, text: str, zoom: float) -> _Name:
        """A name for these cells, as large as fits. `zoom` is the points in a unit of length."""
        if self.cells.dim == 1:
            start, width = max(self.spans(), key=lambda span: span[1])
            at, room = np.array([start + width / 2, _NEAR_THE_TOP]), np.array([zoom * width, 9])
        else:
            at, room = self._innermost(), zoom * self.widths
        level, upright = ((room / _Name(text, at, 1, turn).box).min() for turn in (False, True))
        turned = bool(level < 7 and upright > 1.3 * level)
        return _Name(text, at, float(np.clip(upright if turned else level, 5, 9)), turned)

    def _named_parts(self) -> list[tuple[str, Array]]:
        """The title and the labels of each distinct region here, from the smallest.

        Of regions with the same cells here, only those that reach least far elsewhere are named,
        and a tag number only if there is no name.
        """
        sizes = np.bincount(self.cells.labels, self.cells.size, len(self.regions))
        alike: dict[bytes, list[str | int]] = {}
        for name, covers in self.regions.names.items():
            if sizes[covers].any():
                alike.setdefault((covers & (sizes > 0)).tobytes(), []).append(name)
        parts = []
        for names in alike.values():
            least = min(self.regions.names[name].sum() for name in names)
            closest = [name for name in names if self.regions.names[name].sum() == least]
            words = [name for name in closest if isinstance(name, str)] or closest
            parts.append((", ".join(map(str, words)), self.regions.names[names[0]] & (sizes > 0)))
        return sorted(parts, key=lambda part: sizes[part[1]].sum())

    def _innermost(self) -> Array:
        """A point of these triangles that lies far from their outline; the centroid if it does."""
        cells, (a, b) = self.cells, self.outline().swapaxes(0, 1)
        middles = cells.vertices.mean(axis=1)
        points, centroid = middles[:: 1 + len(cells) // _TRIALS], cells.size @ middles
        centroid /= cells.size.sum()
        reference = cells.pull_back(centroid)
        if (np.minimum(reference.min(axis=1), 1 - reference.sum(axis=1)) > -1e-9).any():
            points = np.vstack([centroid, points])
        offsets, edges = points[:, None] - a, b - a
        along = np.clip((offsets * edges).sum(axis=2) / (edges**2).sum(axis=1), 0, 1)
        depths = np.linalg.norm(offsets - along[:, :, None] * edges, axis=2).min(axis=1)
        return points[0 if depths[0] > 0.8 * depths.max() else depths.argmax()]
