"""The two ways of solving a problem."""

from dataclasses import replace

from pgd_fenicsx.adapt.history import History
from pgd_fenicsx.adapt.loop import Result, adapt, resolved
from pgd_fenicsx.adapt.modes import Outcome, Task
from pgd_fenicsx.adapt.pair import Pair
from pgd_fenicsx.arrays import single_threaded
from pgd_fenicsx.data.levelling import levelled, levelled_adjoint
from pgd_fenicsx.errors import ConvergenceWarning, ProblemError, warn
from pgd_fenicsx.forms.discretisation import Discretisation
from pgd_fenicsx.forms.state import initial_state
from pgd_fenicsx.model.diffusion import Diffusion
from pgd_fenicsx.model.goals import Quantity, functional
from pgd_fenicsx.options import Options, real_number, whole_number
from pgd_fenicsx.parallel import collective, require_same, together
from pgd_fenicsx.solution.solution import Solution
from pgd_fenicsx.solution.source import solved


@collective
def solve(
    problem: Diffusion,
    *,
    rtol: float = 0.01,
    atol: float = 0.0,
    goal: Quantity | None = None,
    options: Options | None = None,
) -> Solution:
    """Adapt the modes and both meshes until the guaranteed bound meets the tolerance.

    Without a goal, the bound in the energy norm must reach max(atol, rtol ‖u‖). With one, the
    half-width of its interval must reach max(atol, rtol |value|). A solve that hits a limit first
    gives a ConvergenceWarning, and returns its best solution with `converged` False.

    Raises:
        ProblemError: If the problem cannot be certified.
        SolverError: If a linear solve fails.
    """
    options = _checked(problem, options)
    meshes, medium = problem.plate._meshes.rooted(), problem._medium
    with together(meshes.comm):
        rtol, atol = real_number("rtol", rtol, 0), real_number("atol", atol, 0)
        if rtol == atol == 0:
            raise ProblemError("rtol and atol are both zero. Make one of them positive.")
    require_same(meshes.comm, "The tolerances and the goal", rtol, atol, goal is None)
    with single_threaded(), History(meshes.comm, options.progress) as history:
        load = levelled(problem._load, meshes, medium)
        adjoint = (
            None
            if goal is None
            else levelled_adjoint(
                functional(goal, meshes, medium, problem._load), medium, load, meshes
            )
        )
        result = adapt(meshes, medium, Task(load, adjoint, rtol, atol, options), history)
    if result.shortfall is not None:
        warn(
            f"The tolerance was not met: {result.shortfall}. The bound of "
            f"{result.outcome.error:.3g} still holds.",
            ConvergenceWarning,
        )
    return solved(problem, load, options, result, history.steps)


@collective
def approximate(
    problem: Diffusion, modes: int, flux_modes: int | None = None, *, options: Options | None = None
) -> Solution:
    """A solution with given ranks on the plate's own meshes, with its bound.

    `flux_modes` is `modes + 1` if None. The ranks come out lower where no more modes exist.
    """
    options = _checked(problem, options)
    meshes, medium = problem.plate._meshes.rooted(), problem._medium
    with together(meshes.comm):
        modes = whole_number("modes", modes, 0)
        flux_modes = modes + 1 if flux_modes is None else whole_number("flux_modes", flux_modes, 0)
    require_same(meshes.comm, "The numbers of modes", modes, flux_modes)
    with single_threaded(), History(meshes.comm, options.progress) as history:
        load = levelled(problem._load, meshes, medium)
        unrefined = replace(options, max_refinements=0)
        with Discretisation(resolved(meshes, medium, unrefined), medium, unrefined) as d:
            pair = Pair(d, initial_state(d, load), options, history, record=True)
            pair.grow_to(modes, flux_modes)
            outcome = Outcome(pair.state, pair.measure())
        history.finish_mesh()
    return solved(problem, load, options, Result(meshes, outcome), history.steps)


def _checked(problem: Diffusion, options: Options | None) -> Options:
    if not isinstance(problem, Diffusion):
        raise ProblemError(f"The problem must be a Diffusion, not {problem!r}.")
    with together(problem.plate._meshes.comm):
        if not isinstance(options, Options | None):
            raise ProblemError(f"options must be an Options, not {options!r}.")
    problem.plate._warn_if_moved()
    options = options or Options()
    require_same(problem.plate._meshes.comm, "The options", repr(replace(options, progress=True)))
    return options
