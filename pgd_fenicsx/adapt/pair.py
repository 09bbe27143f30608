"""The temperature and flux expansions of one load on one mesh, as they grow."""

from dataclasses import dataclass, field, replace

import numpy as np

from pgd_fenicsx.adapt.history import History, Step
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.bounds.energy import Estimate, estimate, relative
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.fields import error_loads
from pgd_fenicsx.forms.state import State
from pgd_fenicsx.forms.transfer import Cellwise
from pgd_fenicsx.options import Options
from pgd_fenicsx.tensor.enrichment import STARTS, add_greedy_mode, add_updated_mode
from pgd_fenicsx.tensor.expansion import Expansion

# Gains are computed from the reduced problems. This covers their rounding in the history's bounds.
_GAIN_MARGIN = 1.001

# The share of η² that each expansion may lose on its way to the next meshes.
_FORGOTTEN = 0.005

# An expansion is condensed from this rank on, each time it has grown by this factor, and may lose
# this share of η². It is then tried for at most this many times `max_modes`.
_MANY, _GROWTH, _CONDENSED, _TRIES = 50, 1.4, 1e-5, 3


@dataclass
class Stream:
    """The modes that one expansion draws from one family, and what each took off η²."""

    expansion: Expansion
    family: int
    gains: list[float] = field(default_factory=list)

    @property
    def exhausted(self) -> bool:
        return len(self.gains) >= STARTS and not any(self.gains[-STARTS:])

    def outlook(self, patience: int = 0) -> float:
        """A guess at what further modes could gain: what the last several did.

        Gains fall more slowly and less regularly as the rank and the number of materials grow.
        """
        least = STARTS + len(self.expansion.operator.terms) // 5
        window = max(least, len(self.gains) // 3, self.expansion.rank // 8) + patience
        if self.exhausted:
            return 0.0
        return sum(self.gains[-window:]) if len(self.gains) >= window else np.inf


@dataclass(frozen=True)
class Legacy:
    """The in-plane vectors that a pair leaves to the next meshes, with their families.

    Attributes:
        square: The η² that the pair reached.
        parents: For each cell of those meshes, the global index of the cell that it came from.
    """

    bases: tuple[tuple[Cellwise, Array], ...]
    square: float
    parents: Array | None = None


class Pair:
    """Grows both expansions. Each mode's gain in its own energy is its gain in η².

    Args:
        d: The discretisation.
        start: The admissible pair without modes.
        options: The options.
        history: Where progress is shown.
        record: Whether to record the steps there too.
        legacy: Vectors to start from.
    """

    def __init__(
        self,
        d: Discretisation,
        start: State,
        options: Options,
        history: History,
        record: bool,
        legacy: Legacy | None = None,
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
        for index, (expansion, space) in enumerate(((self.primal, d.r), (self.flux, d.phi))):
            if legacy is not None and legacy.parents is not None:
                vectors, families = legacy.bases[index]
                expansion.adopt(vectors.on(space, legacy.parents), families)
            expansion.update()
        self._condensed = {self.primal: 0, self.flux: 0}
        self._lost = False  # whether rounding has made the modes raise η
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

    def legacy(self) -> Legacy:
        """What the modes have learnt, in as few vectors as leave η as it is."""
        bases, square = [], self.measure().cre ** 2
        for expansion, space in ((self.primal, self._d.r), (self.flux, self._d.phi)):
            vectors, families = expansion.principal(_FORGOTTEN * square)
            bases.append((Cellwise.of(space, vectors), families))
        return Legacy(tuple(bases), square)

    def open_streams(self, ranks: tuple[int, int] | None = None) -> list[Stream]:
        """The streams that can still add a mode within these two ranks, or within `max_modes`."""
        most = self._options.max_modes
        primal, flux = ranks or (most, most)
        return [
            stream
            for stream in self.streams
            if stream.expansion.rank < (primal if stream.expansion is self.primal else flux)
            and not (stream.exhausted or self._lost)
            and (ranks or len(stream.gains) < _TRIES * most)
        ]

    @property
    def crowded(self) -> bool:
        """Whether `max_modes` has stopped an expansion that could still gain much."""
        full = [s for s in self.streams if s.expansion.rank >= self._options.max_modes]
        return sum(stream.outlook() for stream in full) > 0.5 * self.measure().cre ** 2

    def enrich(self, stream: Stream) -> None:
        """Try to add one mode."""
        options = self._options
        if self._published:
            tolerance, steps = options.fixed_point_tolerance, options.max_fixed_point_steps
            gain = add_greedy_mode(stream.expansion, tolerance, steps)
        else:
            attempt, steps = len(stream.gains), options.max_fixed_point_steps
            gain = add_updated_mode(stream.expansion, stream.family, attempt, steps)
        stream.gains.append(gain)
        ranks, cells = (self.primal.rank, self.flux.rank), self._d.meshes.counts
        if gain > 0:
            self._changed(gain)
        self._history.show("{} × {} cells, {} + {} modes".format(*cells, *ranks))

    def condense(self, expansion: Expansion) -> None:
        """Merge an expansion's modes if they may far outnumber those that it needs."""
        if expansion.rank >= max(_MANY, _GROWTH * self._condensed[expansion]):
            expansion.condense(_CONDENSED * self.square())
            self._condensed[expansion] = expansion.rank
            # Counting the loss as no gain can only raise the bounds of the earlier steps.
            self._changed(0.0)

    def _changed(self, gain: float) -> None:
        self._unmeasured.append((self.primal.rank, self.flux.rank, self._history.elapsed(), gain))

    def grow_to(self, rank: int, flux_rank: int) -> None:
        """Add modes to the two expansions in turn, until they have these ranks or run out."""
        while streams := self.open_streams((rank, flux_rank)):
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
            before = self._measured.cre if self._measured else np.inf
            self._measured = estimate(self._d, self.state, sharp=not self._published)
            self._lost = self._measured.cre > 1.01 * before + self._measured.rounding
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
