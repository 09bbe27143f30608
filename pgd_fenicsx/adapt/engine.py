"""What the adaptive loop asks of an engine."""

from abc import ABC, abstractmethod

from pgd_fenicsx.adapt.history import History
from pgd_fenicsx.adapt.mark import Marks, tuned_marks
from pgd_fenicsx.adapt.outcome import Outcome, Task
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.pair import Pair
from pgd_fenicsx.data.problem import Functional, Load
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.mesh.meshes import Meshes
from pgd_fenicsx.options import Options


class Engine(ABC):
    """Takes admissible pairs to better ones. The bound never trusts it.

    One engine serves one solve, and may remember its last answer to start the next mesh from.
    """

    def __init__(self, options: Options, history: History) -> None:
        self.options, self.history = options, history

    @abstractmethod
    def solve(self, d: Discretisation, task: Task) -> Outcome:
        """Improve a task's pairs until they meet its tolerance, or the meshes allow no more."""

    @abstractmethod
    def with_ranks(self, d: Discretisation, load: Load, ranks: tuple[int, int]) -> Outcome:
        """A pair with these numbers of temperature and flux modes."""

    @abstractmethod
    def adjoint(self, d: Discretisation, goal: Functional, primal: Pair) -> Pair:
        """The adjoint's pair for one more goal of a finished solve."""

    @abstractmethod
    def memory(self, meshes: Meshes) -> float:
        """About how many bytes `solve` needs on these meshes, on all ranks together."""

    def refined(self, parents: Array) -> None:  # noqa: B027
        """Learn which cell of the last mesh of ω holds each cell of the next."""

    def is_done(self, task: Task, outcome: Outcome) -> bool:
        return task.is_met_by(outcome)

    def marks(self, meshes: Meshes, task: Task, outcome: Outcome) -> Marks:
        return tuned_marks(meshes, task, outcome)

    @property
    def may_refine(self) -> bool:
        """Whether refinement may follow the present meshes."""
        return self.history.refinement < self.options.max_refinements
