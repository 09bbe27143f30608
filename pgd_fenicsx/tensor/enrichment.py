"""Two ways of adding a mode to an expansion. Each returns its gain, 0 if it found none."""

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.parallel import total
from pgd_fenicsx.tensor.expansion import Expansion
from pgd_fenicsx.tensor.family import EXACT, Family

# How many kinds of start the fixed point takes in turn.
STARTS = 3

# One factorisation stands in for every matrix that it preconditions to this condition number.
_TOLERATED = 30.0

# The fixed point goes on while a step multiplies the gain by this much, for this many steps.
_PROGRESS, _STEPS = 2.0, 6

# A first step that gains this share of what the last mode did needs no second.
_LUCKY = 0.05


def _unit(s: Array) -> Array:
    return s / np.abs(s).max()


def add_updated_mode(
    expansion: Expansion, family_index: int, attempt: int, max_steps: int
) -> float:
    """A few inexact fixed-point steps for an in-plane vector, then the Galerkin update.

    The update makes up for what the steps lack, much as a Krylov method does for its
    preconditioner.
    """
    operator, family = expansion.operator, expansion.space.families[family_index]
    s = _start(expansion, family, attempt)
    if not s.any():
        return 0.0
    gain = 0.0
    for step in range(min(_STEPS, max_steps)):
        previous = gain
        solver = family.solvers.near(operator.weights(_unit(s)), _TOLERATED)
        r = solver.solve(expansion.in_plane_residual(_unit(s)))
        s, gain = expansion.best_thickness(r, family.free)
        if gain <= 0:
            return 0.0
        if gain < _PROGRESS * previous or (step == 0 and gain > _LUCKY * expansion.last_gain):
            break
    return expansion.update() if expansion.extend(r, family_index) else 0.0


def _start(expansion: Expansion, family: Family, attempt: int) -> Array:
    """The fixed point finds only what lies near its start, so three kinds of start take turns."""
    turn, random = attempt % STARTS, np.random.default_rng(attempt)
    if turn == 1 and expansion.rank and (newest := expansion.thickness[-1] * family.free).any():
        return newest
    if turn == 2:
        return _rough_start(expansion, family, random)
    x, waves = expansion.operator.coordinate, np.arange(4)
    amplitudes = random.normal(size=len(waves)) / (1 + waves) ** 2
    s = np.cos(np.pi * np.outer(x, waves)) @ amplitudes if attempt else 1 + x / 10
    for held in x[~family.free]:
        s *= x - held
    return s


def _rough_start(expansion: Expansion, family: Family, random: np.random.Generator) -> Array:
    """Fixed-point steps with only the diagonal find residuals that lie in a few small cells."""
    operator, s = expansion.operator, random.normal(size=len(family.free)) * family.free
    for _ in range(2 if s.any() else 0):
        diagonal = operator.safe_weights(operator.weights(_unit(s))) @ operator.diagonals
        r = family.space.relax(diagonal, expansion.in_plane_residual(_unit(s)))
        better, gain = expansion.best_thickness(r, family.free)
        s = better if gain > 0 else s
    return s


def add_greedy_mode(expansion: Expansion, tolerance: float, max_steps: int) -> float:
    """The article's step: the best single product, by a fixed point, from the best family."""
    families = expansion.space.families
    modes = [_fixed_point(expansion, family, tolerance, max_steps) for family in families]
    best = int(np.argmax([gain for _, _, gain in modes]))
    r, s, gain = modes[best]
    if gain > 0:
        expansion.append(families[best].restore(r), s, best, gain)
        gain += expansion.update(seeds_only=True)
    return gain


def _fixed_point(
    expansion: Expansion, family: Family, tolerance: float, max_steps: int
) -> tuple[Array, Array, float]:
    """Alternate until ‖r ⊗ s − r' ⊗ s'‖ ≤ tolerance ‖r' ⊗ s'‖ for two successive products."""
    operator = expansion.operator
    # Neither constant nor symmetric: the one is singular, the other misses half of the modes.
    s = (1 + operator.coordinate) * family.free
    r, gain, last = np.zeros(expansion.in_plane.shape[1]), 0.0, None
    for _ in range(max_steps if s.any() else 0):
        r = _best_in_plane(expansion, family, _unit(s))
        s, gain = expansion.best_thickness(r, family.free)
        if gain <= 0:
            break
        if last is not None:
            last_r, last_s, last_gain = last
            in_plane = total(operator.comm, operator.in_plane_products(r) @ last_r)
            overlap = in_plane @ (operator.thickness_products(s[None])[:, 0] @ last_s)
            if gain + last_gain - 2 * overlap <= tolerance**2 * last_gain:
                break
        last = r, s, gain
    return r, s, gain


def _best_in_plane(expansion: Expansion, family: Family, s: Array) -> Array:
    """The r for which u + r ⊗ s gains most. Conjugate gradients add what the solver leaves out."""
    operator = expansion.operator
    weights = operator.weights(s)
    solver = family.solvers.near(weights, EXACT)
    residual = expansion.in_plane_residual(s)
    direction = solver.solve(residual)
    r, gain = np.zeros_like(direction), 0.0
    promise = total(operator.comm, direction @ residual)
    for _ in range(20):
        image = operator.apply(weights, direction)
        curvature = total(operator.comm, direction @ image)
        # A direction that needs a huge step is rounding, which would lead out of the space.
        if not curvature > 1e-6 * promise > 0:
            break
        length = promise / curvature
        r += length * direction
        gain += length * promise
        residual = residual - length * image
        step = solver.solve(residual)
        promise, previous = total(operator.comm, step @ residual), promise
        if length * promise <= 1e-12 * gain:
            break
        direction = step + promise / previous * direction
    return r
