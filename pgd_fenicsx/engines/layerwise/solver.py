"""Takes loads to admissible pairs of full rank on one pair of meshes, and those to modes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.pair import DiscreteLoad, Pair
from pgd_fenicsx.data.problem import Load
from pgd_fenicsx.engines.dirichlet import require_dirichlet
from pgd_fenicsx.engines.layerwise.budget import Budget
from pgd_fenicsx.engines.layerwise.compression import Subspace, compressed
from pgd_fenicsx.engines.layerwise.flux import FluxProblem, FluxSolver
from pgd_fenicsx.engines.layerwise.repair import storeys
from pgd_fenicsx.engines.layerwise.start import ColumnFlux
from pgd_fenicsx.engines.layerwise.temperature import TemperatureSystem
from pgd_fenicsx.engines.layerwise.unknowns import dirichlet_values
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.loads import tested_data, tested_error
from pgd_fenicsx.forms.sweep import Field
from pgd_fenicsx.forms.thickness import ThicknessSpace
from pgd_fenicsx.forms.transfer import Cellwise
from pgd_fenicsx.parallel import total
from pgd_fenicsx.tensor.krylov import conjugate_gradients
from pgd_fenicsx.tensor.lowrank import LowRank

# The temperature's steps stop when one gains this share of η². Before η is known, it is taken to
# be this share of what the steps have gained, or of the last mesh's η².
_SETTLED, _COLD, _WARM = 0.002, 5e-3, 0.3

# The share of η² that compression may add, for each of the two fields.
_LOSS = 0.01

_MOST_STEPS = 300


@dataclass(frozen=True)
class FullPair:
    """An admissible pair whose modes are full tensors.

    Attributes:
        start: The pair without them.
        square: About η², or less.
    """

    start: Pair
    temperature: Array
    flux: Array
    square: float


@dataclass(frozen=True)
class Guess:
    """A temperature to start from, and the η² that is expected; either may be unknown."""

    temperature: Array | None = None
    square: float = np.nan


class PairSolver:
    """The two linear systems of one discretisation."""

    def __init__(
        self, d: Discretisation, prefix: str, on_step: Callable[[], None], budget: Budget
    ) -> None:
        self.d, self._on_step = d, on_step
        self._system = TemperatureSystem(d, prefix, budget)
        self._flux = FluxSolver(d, lambda: self._system.coarse, prefix, on_step, budget)
        self._column_flux = ColumnFlux(d, self._flux.columns)
        self.s = self._system.s
        self._embedding = self.s.embedded(np.eye(self.s.size), d.s)

    @property
    def flux_steps(self) -> int:
        """The steps that the flux's iteration has taken so far."""
        return self._flux.steps

    def solve(
        self, stated: Sequence[Load], guesses: Sequence[Guess], *, adjoint: bool
    ) -> list[FullPair]:
        """The pairs of least η for several loads at once."""
        d, system = self.d, self._system
        starts, jumping = zip(*(self._start(load, adjoint=adjoint) for load in stated), strict=True)
        liftings = np.array([self._restricted(start.lifting) for start in starts])
        loads = system.unknowns.fold(
            system.layout.accumulate(np.array([self._load(s.load) for s in starts]))
        )
        u, squares = np.zeros_like(loads), np.array([guess.square for guess in guesses])
        for own, guess, lifting in zip(u, guesses, liftings, strict=True):
            if guess.temperature is not None:
                own[:] = system.unknowns.expand(guess.temperature - lifting)
        for _ in range(4):
            change, last_gain = self._descend(self._residual(loads, u + liftings), squares)
            u += change
            problems = [
                FluxProblem(
                    start.flux(d), jumps, replace(start, modes=self._as_tensor(own)).gradient(d)
                )
                for start, jumps, own in zip(starts, jumping, u, strict=True)
            ]
            flux, squares = self._flux.solve(problems)
            if (last_gain <= 10 * _SETTLED * squares).all():
                break
        return list(map(FullPair, starts, u, flux, squares))

    def _start(self, stated: Load, *, adjoint: bool) -> tuple[Pair, LowRank]:
        d = self.d
        load, nothing = DiscreteLoad.of(d, stated), LowRank.zero(d.r.size, d.s.size)
        lifting = nothing
        if any(load.fixed.values()):
            values = dirichlet_values(d, self.s, self._system.unknowns, load)
            levels = total(d.comm, values.any(axis=0)) > 0
            lifting = LowRank(values.T[levels], self._embedding[levels])
            require_dirichlet(d, load, lifting, adjoint=adjoint)
        along, across, jumping = self._column_flux(load)
        return Pair(
            load, lifting, along, across, nothing, LowRank.zero(d.phi.size, d.psi.size)
        ), jumping

    def _restricted(self, u: LowRank) -> Array:
        return u.in_plane.T @ self.d.s.embedded(u.thickness, self.s)

    def _as_tensor(self, u: Array) -> LowRank:
        return LowRank(np.ascontiguousarray(u.T), self._embedding)

    def _load(self, load: DiscreteLoad) -> Array:
        d = self.d
        parts = [tested_data(d, products, zone) for zone, products in load.heat.items()]
        if any(load.flux):
            fields = load.given_flux(d), Field([], flux=False)
            parts += [term for _, term in tested_error(d, *fields, (d.gradient_channels, False))]
        functional = LowRank.sum(parts)
        return functional.in_plane.T @ (functional.thickness @ self._embedding.T)

    def _residual(self, loads: Array, u: Array) -> Array:
        return loads - self._system.apply(u) if total(self.d.comm, u.any()) else loads

    def _descend(self, residual: Array, squares: Array) -> tuple[Array, Array]:
        system = self._system
        for count, step in enumerate(
            conjugate_gradients(
                system.apply, system.precondition, system.layout.dot, residual, _MOST_STEPS
            )
        ):
            self._on_step()
            expected = np.maximum(
                np.where(np.isnan(squares), _COLD * step.gain, squares), 1e-14 * step.gain
            )
            settled = (step.last_gain <= _SETTLED * expected).all()
            if count >= (1 if system.factorised else 2) and settled:
                break
        return step.solution, step.last_gain

    def pair(self, full: FullPair) -> Pair:
        """The pair with a term for each thickness unknown."""
        modes, flux_modes = self._as_tensor(full.temperature), self._flux.as_tensor(full.flux)
        return replace(full.start, modes=modes, flux_modes=flux_modes)

    def compressed(self, full: FullPair, ranks: tuple[int, int]) -> Pair:
        """The pair in as few modes as keep η, and at most these many if that is admissible."""
        d, system, loss = self.d, self._system, _LOSS * full.square
        in_plane, thickness = d.gradient_diagonals
        modes = compressed(
            d.comm,
            full.temperature,
            self._temperature_subspaces(),
            _one_product(d, in_plane, thickness @ self._embedding.T),
            lambda u: system.layout.dot(u[None], system.apply(u[None]))[0],
            loss,
            ranks[0],
        )
        flux_modes = compressed(
            d.comm,
            full.flux.reshape(-1, d.psi.size),
            self._flux_subspaces(),
            _one_product(d, *d.flux_diagonals),
            lambda flux: self._flux.energy(flux.reshape(full.flux.shape)),
            loss,
            ranks[1],
        )
        modes = LowRank(
            np.array([d.r.layout.share(r) for r in modes.in_plane]).reshape(modes.in_plane.shape),
            modes.thickness @ self._embedding,
        )
        return replace(
            full.start,
            modes=modes,
            flux_modes=flux_modes,
            rank=len(modes),
            flux_rank=len(flux_modes),
        )

    def _temperature_subspaces(self) -> list[Subspace]:
        """Thickness unknowns mix if the same in-plane ones are fixed, and none is partly tied."""
        unknowns, units = self._system.unknowns, np.eye(self.s.size)
        fixed = 1.0 * unknowns.fixed[unknowns.fixed.any(axis=1)]
        alike = total(self.d.comm, fixed.T @ (1 - fixed) + (1 - fixed).T @ fixed) == 0
        below = unknowns.below[total(self.d.comm, unknowns.tied.any(axis=0)) > 0]
        tied = np.isin(np.arange(self.s.size), [below, below + 1])
        groups = [units[group & ~tied] for group in np.unique(alike, axis=0)]
        return [
            Subspace(units[tied], units[tied], optional=False),
            *(Subspace(g, g) for g in groups),
        ]

    def _flux_subspaces(self) -> list[Subspace]:
        """In each storey, the ψ that vanish at both ends mix. The two that do not must stay."""
        psi, units, found = self.d.psi, np.eye(self.d.psi.size), []
        of_layer = storeys(self.d)
        for storey in range(of_layer[-1] + 1):
            faces = psi.face_dofs[np.repeat(of_layer, 2) == storey]
            first, last = faces[[0, -1]]
            own = units[first : last + 1].sum(axis=0)
            ramp = self._column_flux.ramp(first, last)
            ends = Subspace(np.array([own - ramp, ramp]), units[[first, last]], optional=False)
            inner = np.setdiff1d(np.arange(first + 1, last), faces[2::2])
            basis = units[inner] + np.isin(inner, faces[1::2])[:, None] * units[inner + 1]
            found += [ends, Subspace(basis, units[inner] - ends.basis[:, inner].T @ ends.dual)]
        return found


def _one_product(d: Discretisation, in_plane: Array, thickness: Array) -> tuple[Array, Array]:
    """One product that is roughly like a sum of them."""
    sizes = total(d.comm, in_plane.sum(axis=1))
    return thickness.sum(axis=1) @ in_plane / (sizes @ thickness.sum(axis=1)), sizes @ thickness


@dataclass(frozen=True)
class WarmStart:
    """A temperature on its way to the next meshes."""

    in_plane: Cellwise
    s: ThicknessSpace
    square: float

    @staticmethod
    def of(solver: PairSolver, full: FullPair) -> "WarmStart":
        u = full.temperature + solver._restricted(full.start.lifting)
        return WarmStart(Cellwise.of(solver.d.r, u.T), solver.s, full.square)

    def on(self, solver: PairSolver, parents: Array) -> Guess:
        layout = solver._system.layout
        u = self.in_plane.on(solver.d.r, parents).T @ self.s.prolongation(solver.s)
        return Guess(layout.share(u[None])[0], _WARM * self.square)
