"""Conjugate gradients for full tensors, several loads at a time.

A block of tensors has the shape (loads, in-plane unknowns, thickness unknowns). Every copy of an
entry holds the same value, in residuals too.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.parallel import Layout, total

# A load is left as it is once a step promises this share of its gain, or would be this long.
_NOISE, _LONGEST = 1e-16, 1e6


class TensorLayout:
    """How blocks of tensors are shared between the ranks."""

    def __init__(self, in_plane: Layout, thickness: int) -> None:
        self.in_plane, self.comm = in_plane, in_plane.comm
        self._whole = in_plane.widened(thickness)

    def accumulate(self, block: Array) -> Array:
        """The sum of every rank's contribution."""
        if self.comm.size == 1:
            return block
        return np.reshape([self._whole.accumulate(each.ravel()) for each in block], block.shape)

    def share(self, block: Array) -> Array:
        """The block whose copies equal the owners' values."""
        if self.comm.size == 1:
            return block
        return np.reshape([self._whole.share(each.ravel()) for each in block], block.shape)

    def dot(self, first: Array, second: Array) -> Array:
        """The product of two blocks, load by load."""
        owned = self.in_plane.owned
        return total(
            self.comm, [np.vdot(a[:owned], b[:owned]) for a, b in zip(first, second, strict=True)]
        )


@dataclass(frozen=True)
class Iterate:
    """The state after a step. The next step overwrites its tensors.

    Attributes:
        gain: For each load, by how much all steps have lowered the error's energy.
        last_gain: The same for this step alone.
    """

    solution: Array
    residual: Array
    gain: Array
    last_gain: Array


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    dot: Callable[[Array, Array], Array],
    load: Array,
    steps: int,
) -> Iterator[Iterate]:
    """The iterates from zero; the caller decides when to stop. The preconditioner may vary."""
    residual, solution, gain = load.copy(), np.zeros_like(load), np.zeros(len(load))
    direction, image, curvature, live = solution, solution, gain, np.ones(len(load), dtype=bool)
    for step in range(steps):
        guess = precondition(residual)
        if step:
            guess -= _ratio(dot(guess, image), curvature) * direction
        direction, image = guess, apply(guess)
        curvature, promise = dot(direction, image), dot(direction, residual)
        # On a body with no outlet, rounding leaves a residual that pushes along the constant.
        live &= (promise > _NOISE * gain) & (promise < _LONGEST * curvature)
        length = _ratio(promise * live, curvature)
        solution += length * direction
        residual -= length * image
        gain = gain + length.ravel() * promise
        yield Iterate(solution, residual, gain, length.ravel() * promise)


def _ratio(numerator: Array, denominator: Array) -> Array:
    ratio = np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=denominator > 0)
    return ratio[:, None, None]
