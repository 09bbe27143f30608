"""Asks a user's locator which cells or facets it means, and warns if it says more or less."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError, warn
from pgd_fenicsx.mesh.intake import Intake
from pgd_fenicsx.parallel import anywhere, together, total

Locator = Callable[[Array], Any]

# The points that are strewn over all edges or all plane cells, to find outlines within them.
_STREWN = {1: 2**11, 2: 2**15}

# Multiples of these numbers, modulo 1, cover the unit interval or square evenly.
_EVEN_STEPS = {1: [0.61803399], 2: [0.75487767, 0.56984029]}


class _Scaled(np.ndarray):
    """Coordinates, and what is computed from them, on which np.isclose suits the plate's size.

    Its default tolerances, 1e-8 + 1e-5 |b|, would take in much of a plate that is tiny or far from
    the origin. Here each is at most 1e-4 of the range of a − b. Given tolerances are kept.
    """

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if function is np.isclose and len(args) == 2:
            a, b = map(np.asarray, args)
            return np.isclose(a, b, **(_tolerances(a, b) | keywords))
        result = super().__array_function__(function, types, args, keywords)
        return result.view(_Scaled) if type(result) is np.ndarray else result


def _tolerances(a: Array, b: Array) -> dict[str, Array]:
    with np.errstate(all="ignore"):
        gaps = np.atleast_1d(1.0 * a - b)
        if not gaps.size:
            return {}
        spread = np.ptp(gaps, axis=int(np.argmax(gaps.shape)), keepdims=True)
        cap = np.where(spread > 0, 1e-4 * spread, np.inf)
        return {"atol": np.fmin(1e-8, cap), "rtol": np.fmin(1e-5, cap / np.abs(b))}


class Survey:
    """Asks locators about the user's cells, or about their boundary facets. It is collective.

    Args:
        intake: The mesh.
        corners: The plate's coordinates of the entities, of shape (entities, corners, dim).
        entity: What messages call them.
        heights: The heights of the layers' faces and middles.
    """

    def __init__(self, intake: Intake, corners: Array, entity: str, heights: Array) -> None:
        self._intake, self._comm = intake, intake.plane.comm
        self._corners, self._entity, self._heights = corners, entity, heights
        self._middles = np.einsum("nvc->nc", corners) / corners.shape[1]
        self._flat_axes = np.setdiff1d(np.arange(3), intake.carrier.axes)
        self._dim = min(corners.shape[1] - 1, 2)
        # Every question includes these, so that the range of x is the same on every rank.
        cells = intake.plane.vertices
        samples = cells[:: 1 + len(cells) // 16].mean(axis=1)
        self._everywhere = np.concatenate(self._comm.allgather(samples))

    def select(self, name: str, locator: Locator) -> Array:
        """Which entities have midpoints at which the locator holds."""

        def ask(points: Array, heights: Array | None = None) -> Array:
            x = self._coordinates(np.concatenate([points, self._everywhere]))
            if heights is not None:
                x[self._flat_axes, : len(points)] = heights
            return self._answers(name, locator, x.view(_Scaled))[: len(points)]

        mask = ask(self._middles)
        if not anywhere(self._comm, mask.any()):
            return self._by_numpys_tolerance(name, locator)
        self._warn_if_heights_matter(name, ask, mask)
        self._warn_if_cut(name, ask, mask)
        if self._corners.shape[1:] == (2, 2):
            self._warn_if_chords_are_missed(name, ask, mask)
        return mask

    def _coordinates(self, points: Array) -> Array:
        """Points of ω as dolfinx gives them to a locator: three rows, on the mesh's own axes."""
        x = np.empty((3, len(points)))
        x[self._intake.carrier.axes] = points.T
        x[self._flat_axes] = self._intake.box[0, self._flat_axes, None]
        return x

    def _answers(self, name: str, locator: Locator, x: Array) -> Array:
        with together(self._comm):
            answer = np.asarray(locator(x))
            boolean = answer.dtype == bool or np.isin(answer, (0, 1)).all()
            if answer.shape != x.shape[1:] or not boolean:
                raise ProblemError(
                    f"The locator of {name} must return one boolean for each column of x, as in "
                    "lambda x: x[0] < 0.5."
                )
        return answer.astype(bool)

    def _by_numpys_tolerance(self, name: str, locator: Locator) -> Array:
        x = self._coordinates(np.concatenate([self._middles, self._everywhere]))
        mask = self._answers(name, locator, x)[: len(self._middles)]
        if not anywhere(self._comm, mask.any()):
            raise ProblemError(
                f"The {name} selects no {self._entity}. Its locator must hold at the midpoint of "
                "one. It sees no height (choose that by layer), and on a curved outline the "
                "midpoints lie off the curve."
            )
        warn(
            f"The locator of {name} holds only within the default tolerance of np.isclose, which "
            "is wide for a plate of this size. Give it rtol=0 and an atol that suits the plate."
        )
        return mask

    def _warn_if_heights_matter(self, name: str, ask: Callable[..., Array], mask: Array) -> None:
        both = np.flatnonzero(mask), np.flatnonzero(~mask)
        rows = np.concatenate(
            [some[:: 1 + len(some) * len(self._heights) // 8192] for some in both]
        )
        rows, heights = np.repeat(rows, len(self._heights)), np.tile(self._heights, len(rows))
        if anywhere(self._comm, (ask(self._middles[rows], heights) != mask[rows]).any()):
            asked = " and ".join(f"x[{i}] = {self._intake.box[0, i]:g}" for i in self._flat_axes)
            warn(
                f"The locator of {name} depends on the height, but is asked only at {asked}, and "
                "what it selects runs through all layers. Leave the height out of it, and choose "
                "a layer with Volume(region, layer) or Side(name, layer)."
            )

    def _warn_if_cut(self, name: str, ask: Callable[..., Array], mask: Array) -> None:
        cut = np.zeros(len(mask), dtype=bool)
        if self._dim:
            for corner in self._corners.swapaxes(0, 1):
                cut |= ask(0.98 * corner + 0.02 * self._middles) != mask
            rows, points = self._strewn
            cut[rows[ask(points) != mask[rows]]] = True
        if count := int(total(self._comm, cut.sum())):
            warn(
                f"The locator of {name} cuts through {count} {self._entity}(s). Each goes where "
                "its midpoint lies, and the bounds hold for that shape. Use a mesh that follows "
                "the outline."
            )

    @cached_property
    def _strewn(self) -> tuple[Array, Array]:
        """Points within the entities, evenly dense, and the entity that each lies in."""
        sides = self._corners[:, 1:3] - self._corners[:, :1]
        if self._dim == 1:
            sizes = np.linalg.norm(sides[:, 0], axis=1)
        else:
            sizes = np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0])
        density = _STREWN[self._dim] / total(self._comm, sizes.sum())
        rows = np.repeat(np.arange(len(sizes)), (density * sizes).astype(int))
        steps = np.outer(_EVEN_STEPS[self._dim], np.arange(len(rows)))
        s, t = (steps - np.floor(steps))[[0, -1]]
        if self._dim == 1:
            weights = [1 - s, s]
        elif self._corners.shape[1] == 3:
            weights = [np.minimum(s, t), np.abs(s - t), 1 - np.maximum(s, t)]
        else:
            weights = [(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t]
        points = np.einsum("vn,nvc->nc", weights, self._corners[rows])
        return rows, 0.98 * points + 0.02 * self._middles[rows]

    def _warn_if_chords_are_missed(self, name: str, ask: Callable[..., Array], mask: Array) -> None:
        """Look for facets whose ends lie on a curve that the locator describes.

        A facet that merely joins two stretches of the side is none of them.
        """
        chords = ask(self._corners[:, 0]) & ask(self._corners[:, 1]) & ~mask
        if not anywhere(self._comm, chords.any()):
            return
        reached = np.concatenate(self._comm.allgather(self._corners[mask] @ [1, 1j]))
        missed = ~np.isin(self._corners[chords] @ [1, 1j], reached).all(axis=1)
        if count := int(total(self._comm, missed.sum())):
            warn(
                f"The locator of {name} holds at both ends of {count} {self._entity}(s), but not "
                "at their midpoints, so they are left out. On a curved outline, let it hold on a "
                "band round the curve, as in np.hypot(x[0], x[1]) > 0.9 * radius."
            )
