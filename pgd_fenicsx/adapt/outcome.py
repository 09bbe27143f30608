"""ESTIMATE: what is asked of a solve, and what the certificate says of a pair."""

from dataclasses import dataclass, replace

import numpy as np

from pgd_fenicsx.adapt.indicators import Causes, ErrorIndicators, LocalProduct
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.admissibility import require_admissible
from pgd_fenicsx.certificate.energy import ErrorBound, certify_energy
from pgd_fenicsx.certificate.goal import GoalCertificate, Interval, certify_goal
from pgd_fenicsx.certificate.pair import Pair
from pgd_fenicsx.certificate.primal import Primal
from pgd_fenicsx.data.problem import Functional, Load
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.shares import Shares
from pgd_fenicsx.forms.sweep import Slab
from pgd_fenicsx.options import Options
from pgd_fenicsx.parallel import total


@dataclass(frozen=True)
class Task:
    """A levelled load, its goals, and the tolerance on those or else on the energy."""

    load: Load
    goals: tuple[Functional, ...]
    rtol: float
    atol: float
    options: Options

    def tolerance(self, size: float) -> float:
        return max(self.atol, self.rtol * size)

    def tolerances(self, outcome: "Outcome") -> Array:
        """What each of the outcome's errors must not exceed."""
        return np.maximum(self.atol, self.rtol * outcome.sizes)

    def excess(self, goal: "GoalOutcome") -> float:
        """A goal's half-width over its tolerance, but not infinite."""
        width = goal.interval.half_width
        return width and width / max(self.tolerance(abs(goal.interval.value)), 1e-9 * width)

    def is_met_by(self, outcome: "Outcome") -> bool:
        return bool((outcome.errors <= self.tolerances(outcome)).all())


@dataclass(frozen=True)
class GoalOutcome:
    """A goal's interval, and where its width comes from.

    Attributes:
        rounding: The part of the half-width that allows for floating-point arithmetic.
        scale: ‖u‖ ‖ũ‖, roughly: how large the value could be.
        causes: The causes of the half-width, which sum to about 1. None if it comes from
            earlier meshes.
        uncorrected: The article's η^Q, which bounds |Q(u) − Q(u_m)|.
        contributions: The article's local contributions to it.
    """

    interval: Interval
    rounding: float
    scale: float
    causes: Causes | None
    uncorrected: float
    contributions: Shares

    def carried(self) -> "GoalOutcome":
        """The same on finer meshes, where the interval still holds."""
        return replace(self, causes=None)

    def no_wider_than(self, earlier: "GoalOutcome") -> "GoalOutcome":
        """The same, with the interval from earlier meshes if that is the narrower."""
        intervals = self.interval, earlier.interval
        return replace(self, interval=min(intervals, key=lambda interval: interval.half_width))


@dataclass(frozen=True)
class Outcome:
    """A pair on one pair of meshes, with its bounds and indicators.

    Attributes:
        floor: A lower bound on the energy norm of the exact solution.
        local: η² over each K × I and each ω × L.
        causes: The causes of the square of the bound.
        out_of_modes: Whether `max_modes` cut short an expansion that was still gaining.
    """

    pair: Pair
    error: ErrorBound
    energy_norm: float
    floor: float
    local: Shares
    causes: Causes
    goals: tuple[GoalOutcome, ...] = ()
    out_of_modes: bool = False

    @property
    def errors(self) -> Array:
        """What the tolerance applies to: the half-width of each goal, or else the bound."""
        return np.array([goal.interval.half_width for goal in self.goals] or [self.error.bound])

    @property
    def sizes(self) -> Array:
        """What a relative tolerance is relative to."""
        return np.array([abs(goal.interval.value) for goal in self.goals] or [self.floor])


def assess(d: Discretisation, pair: Pair, *, directions: bool, sharp: bool = True) -> Outcome:
    """The bound of a pair, which holds once `require_admissible` has passed it.

    Args:
        directions: Whether to find the directions in which triangles should be divided.
        sharp: Whether to use the better of the two lower bounds on ‖u‖.
    """
    indicators = ErrorIndicators(d, directions=directions)
    energy = certify_energy(d, pair, indicators)
    floor = energy.sharp_floor if sharp else energy.floor
    return Outcome(pair, energy.error, energy.energy_norm, floor, *indicators.result(energy.error))


def with_goal(
    d: Discretisation, outcome: Outcome, goal: Functional, adjoint: Pair, *, directions: bool
) -> Outcome:
    """The outcome with one more goal's interval."""
    primal = Primal.of(d, outcome.pair, outcome.error)
    found = goal_outcome(d, outcome, primal, goal, adjoint, directions=directions)
    return replace(outcome, goals=(*outcome.goals, found))


def goal_outcome(
    d: Discretisation,
    outcome: Outcome,
    primal: Primal,
    goal: Functional,
    adjoint: Pair,
    *,
    directions: bool,
) -> GoalOutcome:
    """A goal's interval, from a primal pair and the adjoint's, which is checked here.

    The primal pair is the outcome's, or a more accurate one. The causes are the outcome's.
    """
    require_admissible(d, adjoint)
    indicators, correction = ErrorIndicators(d, directions=directions), LocalProduct(d)

    def observe(slab: Slab, rows: slice, error: Array, dual_error: Array, gradient: Array) -> None:
        indicators(slab, rows, dual_error)
        correction.add(slab, rows, error, dual_error / 2 + gradient)

    found = certify_goal(d, goal, primal, adjoint, observe)
    (local, causes), contributions = indicators.result(found.adjoint), correction.result()
    shift = total(d.comm, contributions.in_plane.sum())
    spread = (outcome.local * found.adjoint.cre**2 + local * outcome.error.cre**2) * 0.5
    roots = Shares(np.sqrt(np.abs(spread.in_plane)), np.sqrt(np.abs(spread.thickness)))
    return GoalOutcome(
        found.interval,
        found.rounding,
        found.scale,
        _goal_causes(found, (outcome.error, outcome.causes), (found.adjoint, causes)),
        abs(shift) + found.interval.half_width,
        contributions + roots * np.copysign(0.5, shift),
    )


def _goal_causes(goal: GoalCertificate, *both: tuple[ErrorBound, Causes]) -> Causes:
    """The half-width is a product of two errors, so each bears half of it."""
    drift = goal.drift and goal.drift / max(goal.interval.half_width, goal.drift)
    first, second = (
        causes * (error.bound and (1 - drift) / error.bound**2)
        + Causes.isotropic(error.drift_shares) * (error.drift and drift / error.drift)
        for error, causes in both
    )
    return (first + second) * 0.5
