"""Chooses the engine."""

import numpy as np

from pgd_fenicsx.adapt.engine import Engine
from pgd_fenicsx.adapt.history import History
from pgd_fenicsx.adapt.limits import memory_limit
from pgd_fenicsx.adapt.mark import Marks
from pgd_fenicsx.adapt.outcome import Outcome, Task
from pgd_fenicsx.arrays import Array
from pgd_fenicsx.certificate.pair import Pair
from pgd_fenicsx.data.problem import BOUNDARY, Functional, Load, Medium
from pgd_fenicsx.engines.layerwise.engine import Layerwise
from pgd_fenicsx.engines.modes.published import PublishedModes
from pgd_fenicsx.engines.modes.spaces import obstacle_to_modes
from pgd_fenicsx.engines.modes.tuned import TunedModes
from pgd_fenicsx.errors import ProblemError
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.mesh.meshes import Meshes, Zone
from pgd_fenicsx.options import Options

# Modes stall where h differs by more than this factor within the boundary.
_TRANSFER_CONTRAST = 1e6

# Modes need a set of their own for each goal, whereas full tensors are solved for as a block.
_FEW_GOALS = 2

# If all layers vary alike in the plane, modes are faster from this many bytes of full tensors on.
_LARGE = 2e8


def choose_engine(
    meshes: Meshes, medium: Medium, options: Options, history: History, goals: int = 0
) -> Engine:
    """The engine that the options ask for, or else one that picks the faster on each mesh."""
    obstacle = obstacle_to_modes(meshes, medium)
    if options.algorithm == "published" or options.engine == "modes":
        if obstacle:
            raise ProblemError(
                f"Single modes cannot solve this problem, since {obstacle}. Use the default "
                "algorithm and engine."
            )
        return (PublishedModes if options.algorithm == "published" else TunedModes)(
            options, history
        )
    if obstacle or options.engine == "layerwise":
        return Layerwise(options, history)
    return Switching(options, history, _layerwise_limit(meshes, medium, options, goals))


def _layerwise_limit(meshes: Meshes, medium: Medium, options: Options, goals: int) -> float:
    """The memory of full tensors up to which they should be faster than modes."""
    conductivity = medium.coefficients[Zone.VOLUME]
    isotropic_in_plane = all(
        (table == np.eye(meshes.dim) * table[:, :, :1, :1])[:, :, :-1].all()
        for table in conductivity.tables.values()
    )
    constant = all(data.cellwise_constant for data in medium.coefficients.values())
    if not (constant and isotropic_in_plane) or options.max_modes < Options().max_modes:
        return 0.0
    tables = [table for zone in BOUNDARY for table in medium.coefficients[zone].tables.values()]
    transfer = np.concatenate([[], *(table[table > 0] for table in tables)])
    limit = memory_limit(meshes.comm, options)
    if goals > _FEW_GOALS or transfer.max(initial=0) > _TRANSFER_CONTRAST * transfer.min(
        initial=np.inf
    ):
        return limit
    if all(not x and (table == table[:1]).all() for (x, _), table in conductivity.tables.items()):
        return 0.0
    return limit if len(list(conductivity.products())) > 1 else min(limit, _LARGE)


class Switching(Engine):
    """Solves layerwise while that needs at most `limit` bytes, and by modes from then on."""

    def __init__(self, options: Options, history: History, limit: float) -> None:
        super().__init__(options, history)
        self._layerwise, self._modes = Layerwise(options, history), TunedModes(options, history)
        self._limit = limit

    def _on(self, meshes: Meshes) -> Engine:
        return self._layerwise if self._layerwise.memory(meshes) <= self._limit else self._modes

    def solve(self, d: Discretisation, task: Task) -> Outcome:
        return self._on(d.meshes).solve(d, task)

    def with_ranks(self, d: Discretisation, load: Load, ranks: tuple[int, int]) -> Outcome:
        return self._modes.with_ranks(d, load, ranks)

    def adjoint(self, d: Discretisation, goal: Functional, primal: Pair) -> Pair:
        return self._on(d.meshes).adjoint(d, goal, primal)

    def memory(self, meshes: Meshes) -> float:
        return self._on(meshes).memory(meshes)

    def refined(self, parents: Array) -> None:
        self._layerwise.refined(parents)
        self._modes.refined(parents)

    def marks(self, meshes: Meshes, task: Task, outcome: Outcome) -> Marks:
        return self._on(meshes).marks(meshes, task, outcome)
