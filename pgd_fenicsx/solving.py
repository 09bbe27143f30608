"""The two ways of solving a problem."""

from collections.abc import Mapping
from dataclasses import replace

from pgd_fenicsx.adapt.history import History
from pgd_fenicsx.adapt.loop import Result, adapt, require_room
from pgd_fenicsx.adapt.outcome import Task
from pgd_fenicsx.arrays import single_threaded
from pgd_fenicsx.certificate.admissibility import require_admissible
from pgd_fenicsx.data.levelling import levelled, levelled_goal
from pgd_fenicsx.engines.choice import choose_engine
from pgd_fenicsx.errors import ConvergenceWarning, ProblemError, advice_on_precision, warn
from pgd_fenicsx.forms.discretisation import Discretisation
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
    goals: Mapping[str, Quantity] | None = None,
    options: Options | None = None,
) -> Solution:
    """Adapt the modes and both meshes until the guaranteed bound meets the tolerance.

    Without a goal, the bound in the energy norm must reach max(atol, rtol ‖u‖). With a `goal`, or
    with named `goals`, the half-width of each interval must reach max(atol, rtol |value|). A solve
    that hits a limit first gives a ConvergenceWarning, and returns its best solution with
    `converged` False.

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
        named = _named_goals(goal, goals)
    require_same(meshes.comm, "The tolerances and the goals", rtol, atol, repr(list(named)))
    with single_threaded(), advice_on_precision(), History(meshes.comm, options) as history:
        load = levelled(problem._load, meshes, medium)
        functionals = tuple(
            levelled_goal(functional(each, meshes, medium, problem._load), load, meshes, medium)
            for each in named.values()
        )
        task = Task(load, functionals, rtol, atol, options)
        result = adapt(
            meshes, medium, task, choose_engine(meshes, medium, options, history, len(named))
        )
    if result.shortfall is not None:
        warn(
            f"The tolerance was not met: {result.shortfall}. The bound of "
            f"{result.outcome.errors.max():.3g} still holds.",
            ConvergenceWarning,
        )
    return solved(problem, load, options, result, history.steps, list(named))


def _named_goals(
    goal: Quantity | None, goals: Mapping[str, Quantity] | None
) -> dict[str | None, Quantity]:
    """All goals by their names. The one passed as `goal` has the name None."""
    named = {} if goals is None else goals
    if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
        raise ProblemError('goals must be a dict from names to goals, as in {"die": Mean(...)}.')
    single: dict[str | None, Quantity] = {} if goal is None else {None: goal}
    return dict([*single.items(), *named.items()])


@collective
def approximate(
    problem: Diffusion, modes: int, flux_modes: int | None = None, *, options: Options | None = None
) -> Solution:
    """A solution with given ranks on the plate's own meshes, with its bound.

    `flux_modes` is `modes + 1` if None. The ranks come out lower where no more modes exist, and
    higher where voids or contacts need more.
    """
    options = _checked(problem, options)
    meshes, medium = problem.plate._meshes.rooted(), problem._medium
    with together(meshes.comm):
        modes = whole_number("modes", modes, 0)
        flux_modes = modes + 1 if flux_modes is None else whole_number("flux_modes", flux_modes, 0)
    require_same(meshes.comm, "The numbers of modes", modes, flux_modes)
    with single_threaded(), advice_on_precision(), History(meshes.comm, options) as history:
        load = levelled(problem._load, meshes, medium)
        engine = choose_engine(meshes, medium, replace(options, max_refinements=0), history)
        require_room(meshes, engine)
        with Discretisation(meshes, medium, options) as d:
            outcome = engine.with_ranks(d, load, (modes, flux_modes))
            require_admissible(d, outcome.pair)
            history.finish_mesh(d, outcome)
    return solved(problem, load, options, Result(meshes, outcome), history.steps, [])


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
