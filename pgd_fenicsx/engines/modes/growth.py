"""The temperature and flux expansions of one load on one pair of meshes, as they grow."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pgd_fenicsx.adapt.history import History
from pgd_fenicsx.adapt.outcome import Outcome
from pgd_fenicsx.certificate.pair import DiscreteLoad, Pair
from pgd_fenicsx.data.problem import Load
from pgd_fenicsx.engines.dirichlet import require_dirichlet
from pgd_fenicsx.engines.modes.lifting import dirichlet_lifting
from pgd_fenicsx.engines.modes.particular import particular_flux
from pgd_fenicsx.engines.modes.spaces import ModeSpaces
from pgd_fenicsx.forms.loads import tested_error
from pgd_fenicsx.forms.sweep import Sweep
from pgd_fenicsx.parallel import total
from pgd_fenicsx.tensor.enrichment import STARTS
from pgd_fenicsx.tensor.expansion import Expansion, Seed
from pgd_fenicsx.tensor.lowrank import LowRank

# Gains are computed from the reduced problems. This covers their rounding in the history.
_GAIN_MARGIN = 1.001


@dataclass(frozen=True)
class Start:
    """An admissible pair without modes, and in-plane vectors that its flux modes may start from."""

    pair: Pair
    seeds: tuple[Seed, ...]

    @staticmethod
    def of(spaces: ModeSpaces, stated: Load, *, adjoint: bool) -> "Start":
        d = spaces.d
        load = DiscreteLoad.of(d, stated)
        lifting = dirichlet_lifting(spaces, load)
        require_dirichlet(d, load, lifting, adjoint=adjoint)
        flux = particular_flux(spaces, load.heat)
        modes = LowRank.zero(d.r.size, d.s.size), LowRank.zero(d.phi.size, d.psi.size)
        return Start(Pair(load, lifting, flux.along, flux.across, *modes), flux.seeds)

    def with_modes_of(self, other: Pair, factor: float) -> Pair:
        """Modes are admissible for a zero load, so any pair's modes keep this one admissible."""
        modes, flux_modes = other.modes * factor, other.flux_modes * factor
        return replace(self.pair, modes=modes, flux_modes=flux_modes)


def multiple(spaces: ModeSpaces, primal: Pair, adjoint: Start) -> float | None:
    """The c for which the adjoint's error is c times the primal one before any mode; or None."""
    d, gram = spaces.d, np.zeros((2, 2))
    bare = replace(primal, modes=adjoint.pair.modes, flux_modes=adjoint.pair.flux_modes)
    fields = [f(d) for pair in (bare, adjoint.pair) for f in (pair.flux, pair.gradient)]
    for _, _, (q, grad_u, p, grad_z) in Sweep(d, fields):
        errors = np.stack([(q - grad_u).ravel(), (p - grad_z).ravel()])
        gram += errors @ errors.T
    (first, mixed), (_, second) = total(d.comm, gram)
    return mixed / first if first > 0 and mixed**2 >= (1 - 1e-13) * first * second else None


def error_loads(spaces: ModeSpaces, pair: Pair) -> tuple[LowRank, LowRank]:
    """The loads of the two problems that minimise η by adding to u_m and to q̂."""
    d, tests = spaces.d, ((spaces.gradient_channels, False), (spaces.flux_channels, True))
    terms = [LowRank.zero(d.r.size, spaces.s.size)], [LowRank.zero(d.phi.size, spaces.psi.size)]
    for number, term in tested_error(d, pair.flux(d), pair.gradient(d), *tests):
        terms[number].append(term)
    return LowRank.sum(terms[0]).compressed(), LowRank.sum(terms[1]).compressed() * -1.0


@dataclass
class Attempts:
    """What each attempt to add a mode of one family to one expansion took off η²."""

    expansion: Expansion
    family: int
    gains: list[float] = field(default_factory=list)

    @property
    def exhausted(self) -> bool:
        return len(self.gains) >= STARTS and not any(self.gains[-STARTS:])

    def expected_gain(self, patience: int = 0) -> float:
        """A guess at what further modes could gain: what the last several did.

        Gains fall more slowly and less regularly as the rank and the number of materials grow.
        """
        least = STARTS + len(self.expansion.operator.terms) // 5
        window = max(least, len(self.gains) // 3, self.expansion.rank // 8) + patience
        if self.exhausted:
            return 0.0
        return sum(self.gains[-window:]) if len(self.gains) >= window else np.inf


@dataclass(frozen=True)
class _Change:
    """A change to the expansions since η was last measured."""

    ranks: tuple[int, int]
    time: float
    gain: float


@dataclass
class GrowingPair:
    """Grows both expansions. Each mode's gain in its own energy is its gain in η².

    Attributes:
        attempts: One record for each family that modes are drawn from.
        add_mode: Tries to add a mode, and returns its gain.
        assess: Measures a pair.
        recorded: Whether the steps go into the history.
    """

    spaces: ModeSpaces
    start: Pair
    primal: Expansion
    flux: Expansion
    attempts: list[Attempts]
    add_mode: Callable[[Attempts], float]
    assess: Callable[[Pair], Outcome]
    history: History
    recorded: bool
    _measured: Outcome | None = None
    _changes: list[_Change] = field(default_factory=list)
    _diverged: bool = False

    @property
    def ranks(self) -> tuple[int, int]:
        return self.primal.rank, self.flux.rank

    @property
    def pair(self) -> Pair:
        spaces, primal, flux = self.spaces, self.primal, self.flux
        return replace(
            self.start,
            modes=LowRank(primal.in_plane, spaces.s.embedded(primal.thickness, spaces.d.s)),
            flux_modes=LowRank(flux.in_plane, spaces.psi.embedded(flux.thickness, spaces.d.psi)),
            rank=primal.rank,
            flux_rank=flux.rank,
        )

    def open_attempts(self, ranks: tuple[int, int]) -> list[Attempts]:
        """The families that can still add a mode within these two ranks."""
        return [
            attempts
            for attempts in self.attempts
            if attempts.expansion.rank < ranks[attempts.expansion is self.flux]
            and not (attempts.exhausted or self._diverged)
        ]

    def enrich(self, attempts: Attempts) -> None:
        """Try to add one mode."""
        attempts.gains.append(gain := self.add_mode(attempts))
        if gain > 0:
            self.changed(gain)
        cells = self.spaces.d.meshes.counts
        self.history.show("{} × {} cells, {} + {} modes".format(*cells, *self.ranks))

    def changed(self, gain: float) -> None:
        self._changes.append(_Change(self.ranks, self.history.elapsed(), gain))

    def grow_to(self, ranks: tuple[int, int]) -> None:
        """Add modes to the two expansions in turn, until they have these ranks or run out."""
        while options := self.open_attempts(ranks):
            self.enrich(min(options, key=lambda a: (a.expansion.rank, -[np.inf, *a.gains][-1])))

    def square(self) -> float:
        """η², as the last measure less the gains since; measured anew if that has cancelled."""
        last = self.last_measure.error.cre**2
        square = last - sum(change.gain for change in self._changes)
        return square if square > 1e-4 * last else self.measure().error.cre ** 2

    @property
    def last_measure(self) -> Outcome:
        return self._measured or self.measure()

    def measure(self) -> Outcome:
        """The bound now. With the gains, it gives estimates for the steps since the last one."""
        if self._measured is None or self._changes:
            before = self._measured.error.cre if self._measured else np.inf
            self._measured = self.assess(self.pair)
            error = self._measured.error
            self._diverged = error.cre > 1.01 * before + error.rounding
            if self.recorded:
                self._record(self._measured)
            self._changes = []
        return self._measured

    def _record(self, now: Outcome) -> None:
        changes = self._changes or [_Change(self.ranks, self.history.elapsed(), 0.0)]
        for index, change in enumerate(changes):
            later = _GAIN_MARGIN * sum(each.gain for each in changes[index + 1 :])
            bound = np.sqrt(now.error.cre**2 + later) + now.error.data + now.error.rounding
            self.history.record(self.spaces.d, change.ranks, float(bound), now.floor, change.time)
