"""Finds the admissible flux nearest to A∇u_m, by hybridising the columns."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pgd_fenicsx.arrays import Array
from pgd_fenicsx.data.problem import Kind
from pgd_fenicsx.engines.layerwise.budget import Budget
from pgd_fenicsx.engines.layerwise.cells import CellSolver
from pgd_fenicsx.engines.layerwise.coarse import CoarseSolver
from pgd_fenicsx.engines.layerwise.columns import Columns
from pgd_fenicsx.engines.layerwise.faces import Faces
from pgd_fenicsx.engines.layerwise.modal import ModalFactorisation
from pgd_fenicsx.engines.layerwise.multipliers import MultiplierSystem, ThreeCorrections
from pgd_fenicsx.engines.layerwise.repair import Repair
from pgd_fenicsx.errors import SolverError
from pgd_fenicsx.forms.constraints import flux_constraints
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.loads import error_square, tested_error
from pgd_fenicsx.forms.operators import Channel
from pgd_fenicsx.forms.sweep import Field, sampled
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.parallel import total
from pgd_fenicsx.tensor.krylov import Iterate, conjugate_gradients
from pgd_fenicsx.tensor.lowrank import LowRank

# The repair of an inexact solve may add this share of η².
_REPAIR = 0.04

# Where the columns' conductivity is not the true one, outer steps go on until they gain this share.
_OUTER = 0.003

_MOST_STEPS, _MOST_OUTER_STEPS = 300, 80


@dataclass(frozen=True)
class FluxProblem:
    """A flux that balances its load in each column, the part of it that jumps, and ∇u_m."""

    flux: Field
    jumping: LowRank
    gradient: Field


class FluxSolver:
    """Solves for the modes (φ ψ′, −div φ ψ) that make such fluxes admissible and η least.

    Args:
        d: The discretisation.
        coarse: Gives the temperature's solver of the lowest order.
        prefix: The prefix of PETSc options.
        on_step: Is called at each step.
        budget: What a factorisation may cost, in place of the iteration.

    Attributes:
        steps: How many steps the iteration has taken; 0 with a factorisation.
    """

    def __init__(
        self,
        d: Discretisation,
        coarse: Callable[[], CoarseSolver],
        prefix: str,
        on_step: Callable[[], None],
        budget: Budget,
    ) -> None:
        self._d, self._on_step = d, on_step
        self.columns = Columns(d)
        constraints = flux_constraints(d.meshes, d.phi, np.ones(len(d.meshes.boundary)))
        self._sign = constraints.sign
        self._cells = CellSolver(d, self.columns, self._sign)
        self._faces = Faces(d, constraints, self._cells)
        self._system, self.steps = MultiplierSystem(self._faces, self._cells), 0
        self._inverse = self._factorisation(budget, prefix) or ThreeCorrections(
            d, self._faces, self._cells, self._sign, coarse(), prefix
        )
        d.cleanup.callback(self._inverse.close)
        self._repair = Repair(d, self._faces, self._cells, self._sign, prefix)
        self._amplification = 20.0

    def _factorisation(self, budget: Budget, prefix: str) -> ModalFactorisation | None:
        """None if it would not pay, or if rounding has left the matrix indefinite."""
        with suppress(SolverError):
            if budget.allows_flux(self._faces):
                return ModalFactorisation(self._faces, self._cells, prefix)
        return None

    def solve(self, problems: Sequence[FluxProblem]) -> tuple[Array, Array]:
        """The modes of each problem as a block of fluxes, and lower estimates of their η²."""
        d, faces = self._d, self._faces
        jumps = faces.summed(self._cells.flows(self._block([p.jumping for p in problems])))
        inside = [channel for channel in d.flux_channels if channel.zone is not Zone.SIDES]
        loads = np.empty((len(problems), *d.phi.dofs.shape, d.psi.size))
        for problem, load, jump in zip(problems, loads, jumps, strict=True):
            work, on_walls = self._tested(problem.flux, problem.gradient, inside)
            np.negative(work, out=load)
            if on_walls is not None:
                jump[:] = np.where(faces.transfer > 0, faces.transfer * on_walls, jump)
            del work
        modes, squares = self._joined(loads, jumps)
        if not self.columns.exact:
            for index, problem in enumerate(problems):
                modes[index], squares[index] = self._improved(problem, modes[index])
            # The steps may cancel, and leave the rounding of terms far larger than their sum.
            left = faces.summed(self._cells.flows(modes)) + jumps
            self._remove_jumps(modes, left * (faces.transfer == 0))
        return modes, squares

    def _block(self, tensors: Sequence[LowRank]) -> Array:
        block = np.empty((len(tensors), self._d.phi.size, self._d.psi.size))
        for out, tensor in zip(block, tensors, strict=True):
            np.matmul(tensor.in_plane.T, tensor.thickness, out=out)
        return block.reshape(len(block), *self._d.phi.dofs.shape, self._d.psi.size)

    def _tested(
        self, flux: Field, gradient: Field, channels: Sequence[Channel]
    ) -> tuple[Array, Array | None]:
        """∫ A⁻¹E·p over these channels, and the potentials that do its work on Robin walls."""
        d, faces, count = self._d, self._faces, self._sign.shape[1]
        walls = [channel for channel in d.flux_channels if channel not in channels]
        work, potentials = np.zeros((d.psi.size, d.phi.size)), None
        for number, term in tested_error(d, flux, gradient, (channels, True), (walls, True)):
            if number == 0:
                used = np.flatnonzero(term.thickness.any(axis=0))
                levels = slice(used.min(initial=d.psi.size), used.max(initial=0) + 1)
                work[levels] += term.thickness[:, levels].T @ term.in_plane
            else:
                on_facets = term.in_plane.T.reshape(*d.phi.dofs.shape, len(term))[:, :count]
                sums = faces.own_sums((on_facets * self._sign[:, :, None])[None])
                own = sums @ (term.thickness @ self._antiderivative)
                potentials = own if potentials is None else potentials + own
        work = work.T.reshape(*d.phi.dofs.shape, d.psi.size)
        return work, None if potentials is None else faces.layout.accumulate(potentials)[0]

    @cached_property
    def _antiderivative(self) -> Array:
        return np.linalg.pinv(self.columns.derivative.T, 1e-15)

    def _joined(self, loads: Array, jumps: Array) -> tuple[Array, Array]:
        """The best fluxes for these loads whose flows cancel these jumps, and their gain."""
        cells, faces = self._cells, self._faces
        local = cells.solve(loads)
        noise = 1e-24 * total(self._d.comm, np.einsum("lcim,lcim->l", local, loads))
        target = (faces.summed(cells.flows(local)) + jumps) * faces.active
        gross = self._squares(local)
        del local
        step = self._potentials(target, noise)
        flux = cells.solve(loads, step.solution.take(faces.index, axis=1))
        left = faces.summed(cells.flows(flux)) + jumps - faces.transfer * step.solution
        self._remove_jumps(flux, left, gross)
        return flux, step.gain + noise

    def _remove_jumps(self, flux: Array, jumps: Array, gross: Array | float = 0.0) -> None:
        """Repair a block in place; `gross` has the squares of terms that have cancelled in it."""
        gross = gross + self._squares(flux)
        flux += self._repair(jumps)
        # Where no flux but zero is admissible, what is left is rounding and balances nothing.
        flux[self._squares(flux) < 1e-24 * gross] = 0

    def _squares(self, block: Array) -> Array:
        return total(self._d.comm, [np.vdot(each, each) for each in block])

    def _potentials(self, jumps: Array, noise: Array) -> Iterate:
        """Iterate until the repair of the remaining jumps would add little to η².

        The repair is costly, so it is tried only when the last gain, times the ratio of harm to
        gain at the last try, is small enough.
        """
        factorised = isinstance(self._inverse, ModalFactorisation)
        for step in conjugate_gradients(
            self._system.apply, self._inverse.solve, self._faces.layout.dot, jumps, _MOST_STEPS
        ):
            self._on_step()
            self.steps += not factorised
            allowed = _REPAIR * step.gain + noise
            if factorised or (self._amplification * step.last_gain <= allowed).all():
                harm = self._cells.energy(self._repair(step.residual))
                unsettled = (harm > allowed) & (step.last_gain > 1e-20 * step.gain)
                if not unsettled.any():
                    break
                self._amplification = 1.5 * (harm[unsettled] / step.last_gain[unsettled]).max()
        return step

    def as_tensor(self, flux: Array) -> LowRank:
        """One flux of a block, with a term for each node of ψ."""
        size = self._d.psi.size
        return LowRank(np.ascontiguousarray(flux.reshape(-1, size).T), np.eye(size))

    def energy(self, flux: Array) -> float:
        """The energy of one flux, with the columns' conductivity."""
        faces = self._faces
        energy = self._cells.energy(flux[None])[0]
        if (self._d.medium.kinds[Zone.SIDES] == Kind.ROBIN).any():
            flows = faces.summed(self._cells.flows(flux[None]))
            energy += faces.layout.dot(
                flows, flows / np.where(faces.transfer > 0, faces.transfer, np.inf)
            )[0]
        return float(energy)

    def _improved(self, problem: FluxProblem, modes: Array) -> tuple[Array, float]:
        """Conjugate gradients on the true η², preconditioned by the columns' conductivity."""
        d, shape = self._d, (1, *modes.shape)

        def field(flux: Array) -> Field:
            return Field(sampled(d.flux_channels, self.as_tensor(flux)), flux=True)

        def tested(flux: Field, gradient: Field) -> Array:
            return self._tested(flux, gradient, d.flux_channels)[0].reshape(1, -1, d.psi.size)

        whole = Field([*problem.flux.terms, *field(modes).terms], flux=True)
        square = error_square(d, whole, problem.gradient)

        def precondition(load: Array) -> Array:
            # A flux that gains nothing is rounding, which is not admissible once scaled up.
            flux = self._joined(load.reshape(shape), np.zeros(()))[0].reshape(load.shape)
            return flux * (total(d.comm, np.vdot(flux, load)) > 1e-9 * square)

        steps = conjugate_gradients(
            lambda flux: tested(field(flux), Field([], flux=False)),
            precondition,
            lambda first, second: total(d.comm, [np.vdot(first, second)]),
            -tested(whole, problem.gradient),
            _MOST_OUTER_STEPS,
        )
        for step in steps:
            left = max(square - step.gain[0], 1e-12 * square)
            if step.last_gain[0] <= _OUTER * left:
                break
        return modes + step.solution.reshape(modes.shape), left
