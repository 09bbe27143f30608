"""How the plate is scaled, and looked at."""

from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.options import real_number

# The thickness that a thin plate is stretched to, over its width, by dimension.
_THICKNESS = {2: 0.3, 3: 0.16}

_ROUND_FACTORS = np.outer(10.0 ** np.arange(16), [1, 2, 3, 5]).ravel()

_AZIMUTH, _ELEVATION = np.radians(-122), np.radians(28)


def axis_names(dim: int) -> tuple[str, ...]:
    return ("x", "z") if dim == 2 else ("x", "y", "z")


@dataclass(frozen=True)
class View:
    """Places a plate in a scene, and says from where it is seen.

    Attributes:
        box: The lowest and the highest coordinates of the plate, of shape (2, d).
        stretch: The factor on its thickness.
        from_below: Whether the camera looks up at a 3D plate.
    """

    box: Array
    stretch: float
    from_below: bool = False

    @staticmethod
    def of(box: Array, stretch: float | None, *, from_below: bool = False) -> "View":
        """The view with the user's factor, or else with a round one that lets the layers show."""
        *widths, thickness = box[1] - box[0]
        if stretch is None:
            ideal = _THICKNESS[box.shape[1]] * max(widths) / thickness
            stretch = _ROUND_FACTORS[np.abs(np.log(_ROUND_FACTORS / ideal)).argmin()]
        elif real_number("stretch", stretch) <= 0:
            raise ProblemError(f"stretch must be positive, not {stretch!r}.")
        return View(box, float(stretch), from_below and box.shape[1] == 3)

    @property
    def facing(self) -> int:
        """The sign of z on the side of the plate that faces the camera."""
        return -1 if self.from_below else 1

    @property
    def dim(self) -> int:
        return self.box.shape[1]

    def place(self, points: Array) -> Array:
        """Points of the plate in a 3D scene of size 1, where OpenGL's float32 loses nothing."""
        scale = np.append(np.ones(self.dim - 1), self.stretch)
        scale /= ((self.box[1] - self.box[0]) * scale).max()
        placed = (points - self.box[0]) * scale
        return placed if self.dim == 3 else np.insert(placed, 1, 0, axis=-1)

    @property
    def frame(self) -> Array:
        """The scene's directions to the right, upwards and towards the camera, as rows."""
        azimuth, elevation = (
            (_AZIMUTH, self.facing * _ELEVATION) if self.dim == 3 else (-np.pi / 2, 0)
        )
        right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
        level = np.array([np.cos(azimuth), np.sin(azimuth), 0])
        towards = np.cos(elevation) * level + np.sin(elevation) * np.array([0, 0, 1])
        return np.array([right, np.cross(towards, right), towards])

    @property
    def screen_box(self) -> Array:
        """The lowest and the highest coordinates of the plate's box in `frame`."""
        corners = np.stack(np.meshgrid(*self.box.T), axis=-1).reshape(-1, self.dim)
        seen = self.place(corners) @ self.frame.T
        return np.array([seen.min(axis=0), seen.max(axis=0)])

    def ruler(self, axis: int) -> tuple[Array, Array]:
        """The ends of the box's edge that carries an axis's numbers, and the way out from it."""
        ends = np.tile(self.box[0], (2, 1))
        upright = axis == self.dim - 1
        if upright and self.dim == 3:
            ends[:, 1] = self.box[1, 1]
        elif self.from_below:
            # From below, the far edges are the lowest on the screen.
            ends[:, 1 - axis] = self.box[1, 1 - axis]
        ends[:, axis] = self.box[:, axis]
        if upright:
            return ends, -self.frame[0]
        return ends, -np.array(
            [0, 0, 1] if self.dim == 2 else [self.facing * axis, self.facing * (1 - axis), 0.6]
        )
