"""The temperature and flux expansions of one load on one mesh, as they grow."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from pgd_fenicsx.adapt.history import History, Step
from pgd_fenicsx.bounds.energy import Estimate, estimate, relative
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.fields import error_loads
from pgd_fenicsx.forms.state import State
from pgd_fenicsx.options import Options
from pgd_fenicsx.tensor.enrichment import add_greedy_mode, add_updated_mode
from pgd_fenicsx.tensor.expansion import Expansion

# Tries without any gain after which a family is taken to have no more modes.
_TRIES = 3

# Gains are computed from the reduced problems. This covers their rounding in the history's bounds.
_GAIN_MARGIN = 1.001


@dataclass
class Stream:
    """The modes that one expansion draws from one family, and what each took off η²."""

    expansion: Expansion
    family: int
    gains: list[float] = field(default_factory=list)

    @property
    def exhausted(self) -> bool:
        return len(self.gains) >= _TRIES and not any(self.gains[-_TRIES:])

    def outlook(self, patience: int = 0) -> float:
        """A guess at what further modes could gain: what the last few did, never one alone."""
        window = max(2, len(self.gains) // 3) + patience
        if self.exhausted:
            return 0.0
        return sum(self.gains[-window:]) if len(self.gains) >= window else np.inf


class Pair:
    """Grows both expansions. Each mode's gain in its own energy is its gain in η².

    Args:
        d: The discretisation.
        start: The admissible pair without modes.
        options: The options.
        history: Where progress is shown.
        record: Whether to record the steps there too.
    """

    def __init__(
        self, d: Discretisation, start: State, options: Options, history: History, record: bool
    ) -> None:
        self._d, self._start, self._options = d, start, options
        self._history, self._record = history, record
        self._published = options.algorithm == "published"
        spaces = d.primal, d.complementary
        loads = error_loads(d, start.flux(d), start.gradient(d))
        self.primal = Expansion(
            replace(spaces[0], seeds=()) if self._published else spaces[0], loads[0]
        )
        self.flux = Expansion(
            spaces[1], loads[1], () if self._published else start.particular.seeds
        )
        self.streams = [
            Stream(expansion, family)
            for expansion in (self.primal, self.flux)
            for family in range(1 if self._published else len(expansion.space.families))
        ]
        self.primal.update()
        self.flux.update()
        self._measured: Estimate | None = None
        self._unmeasured: list[tuple[int, int, float, float]] = []  # both ranks, time, gain

    @property
    def state(self) -> State:
        return replace(
            self._start,
            modes=self.primal.tensor,
            flux_modes=self.flux.tensor,
            rank=self.primal.rank,
            flux_rank=self.flux.rank,
        )

    def open_streams(self, expansions: Iterable[Expansion], limit: int) -> list[Stream]:
        """The streams of these expansions that can still add a mode within the limit."""
        room = [expansion for expansion in expansions if expansion.rank < limit]
        return [s for s in self.streams if s.expansion in room and not s.exhausted]

    def enrich(self, stream: Stream) -> None:
        """Try to add one mode."""
        options = self._options
        if self._published:
            tolerance, steps = options.fixed_point_tolerance, options.max_fixed_point_steps
            gain = add_greedy_mode(stream.expansion, tolerance, steps)
        else:
            attempt, steps = len(stream.gains), options.max_fixed_point_steps
            gain = add_updated_mode(stream.expansion, stream.family, attempt)
        stream.gains.append(gain)
        ranks, cells = (self.primal.rank, self.flux.rank), self._d.meshes.counts
        if gain > 0:
            self._unmeasured.append((*ranks, self._history.elapsed(), gain))
        self._history.show("{} × {} cells, {} + {} modes".format(*cells, *ranks))

    def grow_to(self, rank: int, flux_rank: int) -> None:
        """Add modes to the two expansions in turn, until they have these ranks or run out."""
        while streams := [
            *self.open_streams([self.primal], rank),
            *self.open_streams([self.flux], flux_rank),
        ]:
            self.enrich(min(streams, key=lambda s: (s.expansion.rank, -[np.inf, *s.gains][-1])))

    def square(self) -> float:
        """η², as the last measure less the gains since; measured anew if that has cancelled."""
        last = self._measured or self.measure()
        square = last.cre**2 - sum(gain for *_, gain in self._unmeasured)
        return square if square > 1e-4 * last.cre**2 else self.measure().cre ** 2

    @property
    def last_measure(self) -> Estimate:
        return self._measured or self.measure()

    def measure(self) -> Estimate:
        """The bound now. It also gives those of the steps since the last one, by their gains."""
        if self._measured is None or self._unmeasured:
            self._measured = estimate(self._d, self.state, sharp=not self._published)
            if self._record:
                self._history.steps += self._steps(self._measured)
            self._unmeasured = []
        return self._measured

    def _steps(self, now: Estimate) -> list[Step]:
        d, history, later = self._d, self._history, 0.0
        sizes = d.meshes.counts, (d.r.layout.global_size, d.s.size)
        earlier = self._unmeasured[:-1]
        gain = self._unmeasured[-1][3] if self._unmeasured else 0.0
        steps = []
        for rank, flux_rank, time, gain_then in reversed(
            [*earlier, (self.primal.rank, self.flux.rank, history.elapsed(), gain)]
        ):
            cre = float(np.sqrt(now.cre**2 + _GAIN_MARGIN * later)) if later else now.cre
            bound = cre + now.oscillation + now.rounding
            bounds = bound, relative(bound, now.floor)
            steps.append(Step(history.refinement, *sizes, rank, flux_rank, *bounds, None, time))
            later += gain_then
        return steps[::-1]
