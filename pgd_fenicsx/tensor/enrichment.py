"""Two ways of adding a mode to an expansion. Each returns its gain, 0 if it found none."""

import os

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.parallel import total
from pgd_fenicsx.tensor.expansion import Expansion
from pgd_fenicsx.tensor.family import Family

_TOLERATED = float(os.environ.get("TOL", 10))
_SWEEPS = int(os.environ.get("SWEEPS", 2))
_STEPS = int(os.environ.get("STEPS", 2))
_START = os.environ.get("START", "smooth")
_CG = float(os.environ.get("CG", 0.3))


def _best_in_plane(
    expansion: Expansion, family: Family, s: Array, tolerated: float, accuracy: float
) -> Array:
    """The r for which u + r ⊗ s gains most, by conjugate gradients with a nearby factorisation."""
    operator = expansion.operator
    weights = operator.weights(s)
    solver, _ = family.solvers.near(weights, tolerated)
    residual = expansion.in_plane_residual(s)
    direction = solver.solve(residual)
    if accuracy >= 1:
        return direction
    r, gain = np.zeros_like(direction), 0.0
    promise = total(operator.comm, direction @ residual)
    for _ in range(20):
        image = operator.apply(weights, direction)
        curvature = total(operator.comm, direction @ image)
        if not (promise > 0 and curvature > 0):
            break
        length = promise / curvature
        r += length * direction
        gain += length * promise
        residual = residual - length * image
        step = solver.solve(residual)
        promise, previous = total(operator.comm, step @ residual), promise
        if length * promise <= accuracy**2 * gain:
            break
        direction = step + promise / previous * direction
    return r


def _unit(s: Array) -> Array:
    return s / np.abs(s).max()


def add_greedy_mode(expansion: Expansion, tolerance: float, max_steps: int) -> float:
    """The article's step: the best single product, by a fixed point, from the best family."""
    modes = [
        _fixed_point(expansion, family, tolerance, max_steps) for family in expansion.space.families
    ]
    family = int(np.argmax([gain for _, _, gain in modes]))
    r, s, gain = modes[family]
    if gain > 0:
        expansion.append(expansion.space.families[family].restore(r), s, family, gain)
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
        r = _best_in_plane(expansion, family, _unit(s), 1 + 1e-9, 1e-6)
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


def add_updated_mode(expansion: Expansion, family_index: int, attempt: int) -> float:
    """A few inexact fixed-point steps for an in-plane vector, then the Galerkin update."""
    operator, family = expansion.operator, expansion.space.families[family_index]
    random = np.random.default_rng(attempt)
    x = operator.coordinate
    s = np.cos(np.pi * np.outer(x, np.arange(4))) @ (
        random.normal(size=4) / (1 + np.arange(4)) ** 2
    )
    if attempt == 0:
        s = 1 + x
    if _START == "last" and expansion.rank and attempt % 2:
        s = expansion.thickness[-1]
    s = s * family.free
    if not s.any():
        return 0.0
    for _ in range(_SWEEPS):
        diagonal = operator.safe_weights(operator.weights(_unit(s))) @ operator.diagonals
        r = family.space.relax(diagonal, expansion.in_plane_residual(_unit(s)))
        better, gain = expansion.best_thickness(r, family.free)
        if gain > 0:
            s = better
    for _ in range(_STEPS):
        r = _best_in_plane(expansion, family, _unit(s), _TOLERATED, _CG)
        s, gain = expansion.best_thickness(r, family.free)
        if gain <= 0:
            return 0.0
    return expansion.update() if expansion.extend(r, family_index) else 0.0
