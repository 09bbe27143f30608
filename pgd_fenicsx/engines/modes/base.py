"""What the two engines that add modes have in common."""

from abc import abstractmethod
from dataclasses import dataclass

from pgd_fenicsx.adapt.engine import Engine
from pgd_fenicsx.adapt.limits import count_dofs
from pgd_fenicsx.adapt.outcome import Outcome
from pgd_fenicsx.certificate.pair import Pair
from pgd_fenicsx.data.problem import Functional, Load
from pgd_fenicsx.engines.modes.growth import GrowingPair, Start, multiple
from pgd_fenicsx.engines.modes.spaces import ModeSpaces
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.mesh.meshes import Meshes

# Bytes for each unknown of a mode, with matrices, factorisations and a dozen modes.
_BYTES = 800


@dataclass(frozen=True)
class Adjoint:
    """An adjoint's growing pair, or the factor by which its modes are the primal ones."""

    start: Start
    factor: float
    growing: GrowingPair | None

    def pair(self, primal: Pair) -> Pair:
        return self.growing.pair if self.growing else self.start.with_modes_of(primal, self.factor)


class ModeEngine(Engine):
    """An engine that grows expansions on a full plate."""

    @abstractmethod
    def growing(self, spaces: ModeSpaces, start: Start, number: int) -> GrowingPair:
        """The expansions of the problem, for `number` 0, or else of the adjoint of that goal."""

    def spaces(self, d: Discretisation) -> ModeSpaces:
        return ModeSpaces(d, self.options.petsc_prefix)

    def primal(self, spaces: ModeSpaces, load: Load) -> GrowingPair:
        return self.growing(spaces, Start.of(spaces, load, adjoint=False), 0)

    def dual(self, spaces: ModeSpaces, goal: Functional, primal: Pair, number: int = 1) -> Adjoint:
        start = Start.of(spaces, goal.load, adjoint=True)
        if (factor := multiple(spaces, primal, start)) is not None:
            return Adjoint(start, factor, None)
        return Adjoint(start, 0.0, self.growing(spaces, start, number))

    def with_ranks(self, d: Discretisation, load: Load, ranks: tuple[int, int]) -> Outcome:
        growing = self.primal(self.spaces(d), load)
        growing.grow_to(ranks)
        return growing.measure()

    def memory(self, meshes: Meshes) -> float:
        return _BYTES * count_dofs(meshes, self.options)
