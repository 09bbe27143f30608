"""Random problems on full plates. `draws` says how to run more; -s prints the effectivities."""

import warnings
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from draws import EXAMPLES, FIRST_SEED, pick, skip_the_check
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st
from manufactured import Manufactured, full_tensor
from stacks import Stack

import pgd_fenicsx as pgd
from pgd_fenicsx.certificate import energy
from pgd_fenicsx.engines.modes import growth
from pgd_fenicsx.forms.sweep import Sweep
from pgd_fenicsx.mesh.meshes import Zone


def examples(share=1.0):
    """Seeded, so that every rank draws the same problems; shrinking would let them drift apart."""
    return settings(
        max_examples=max(1, int(share * EXAMPLES)),
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


@pytest.fixture(scope="module")
def effectivities():
    found = {}
    yield found
    for name, values in found.items():
        low, middle, high = np.percentile(values, [0, 50, 100])
        print(
            f"\n{name}: {len(values)} problems, bound / error {low:.4f}, {middle:.3g}, {high:.3g}"
        )


# One seed gives each problem: hypothesis's own choices would crowd round the simplest ones.
generators = st.integers(0, 2**32).map(lambda seed: np.random.default_rng(seed + FIRST_SEED))


def kinds(random, count):
    letters = "".join(random.choice(list("DNR"), count))
    return pick(random, letters, letters, letters[:-2] + "NN", "NN" + letters[2:], "N" * count)


def stack(random):
    d = pick(random, 2, 3)
    return Stack(
        tuple(random.integers(1, 4 if d == 2 else 3, d).tolist()),
        kinds(random, 2 * d),
        seed=int(random.integers(2**32)),
        contrast=pick(random, 1.0, 10.0, 100.0, 1e4),
        thickness=pick(random, 1.0, 0.3, 0.05, 1e-2, 1e-4),
        anisotropy=pick(random, "scalar", "diagonal", "full"),
    )


def manufactured(random):
    d = pick(random, 2, 3)
    return Manufactured(
        kinds(random, 4),
        pick(random, full_tensor(d), np.eye(d) * 1.5) * 10 ** random.uniform(-2, 2),
        thickness=10 ** random.uniform(-3, 0),
        frequency=random.uniform(1, 7),
        level=random.uniform(-300, 300),
        h=10 ** random.uniform(-2, 2),
        cells=pick(random, 1, 2),
    )


def solved(random, problem, most_degree=3):
    """A rough solution: few modes, a fixed point that may be cut short, or a few refinements."""
    engines = {"engine": "modes"}, {"engine": "layerwise"}, {}, {"algorithm": "published"}
    options = pgd.Options(
        degree=int(random.integers(1, most_degree + 1)),
        flux_degree=int(random.integers(1, 5)),
        max_fixed_point_steps=pick(random, 1, 2, 10),
        **pick(random, *engines),
    )
    if random.random() < 0.75:
        ranks = pick(random, 0, 1, 1, 3, 6), pick(random, 1, 4, 10)
        return pgd.approximate(problem, *ranks, options=options)
    with warnings.catch_warnings(action="ignore", category=pgd.ConvergenceWarning):
        limits = {"max_refinements": pick(random, 1, 1, 4), "max_modes": 8, "max_dofs": 10_000}
        return pgd.solve(problem, rtol=0.02, options=replace(options, **limits))


def stack_effectivity(case, solution):
    """‖u − u_m‖² = 2 (J(u_m) − J(u)), and any finite element solution has J(u_h) ≥ J(u)."""
    reference, _ = case.plain(*((8, 4) if case.d == 2 else (3, 3)))
    # The plain solve loses digits on thin plates at high contrast.
    doubt = 1e-14 * (case.k.max() / case.thickness) * (1 + np.abs(case.fixed).sum()) ** 2
    square = 2 * (case.potential(solution) - reference) - 1e-9 * abs(reference) - 1e3 * doubt
    assert square <= solution.error_bound**2
    return solution.error_bound / np.sqrt(square) if square > 0 else None


def manufactured_effectivity(case, solution):
    error, norm = case.error(solution)
    assert error <= solution.error_bound
    assert error / norm <= solution.relative_error_bound
    return solution.error_bound / error


@examples()
@given(generators)
def test_bound_against_plain_dolfinx(effectivities, random):
    case = stack(random)
    case = replace(case, thickness=max(case.thickness, 1e-2))
    ratio = stack_effectivity(case, solved(random, case.problem(shuffle=True), most_degree=2))
    if ratio is not None:
        effectivities.setdefault("plain dolfinx", []).append(ratio)


@examples()
@given(generators)
def test_bound_and_interval_against_manufactured_solutions(effectivities, random):
    case = manufactured(random)
    problem = case.problem()
    solution = solved(random, problem)
    effectivities.setdefault("manufactured", []).append(manufactured_effectivity(case, solution))
    goal, exact = pick(random, *case.goals(problem.plate))
    assert exact in solution.bound(goal)


def some_goal(random, case):
    column = str(tuple(int(random.integers(n)) for n in case.counts[:-1]))
    part = pick(random, pgd.Top(column), pgd.Bottom(), pgd.Volume(column, "0"), pgd.Side(layer="0"))
    goals = [pgd.Mean(part), pgd.MeanGradient(pgd.Volume(column), -1)]
    return pick(random, *goals, *[pgd.BoundaryFlux(pgd.Top(column))] * (case.kinds[-1] != "D"))


def overlap(intervals):
    return max(lower for lower, _ in intervals) <= min(upper for _, upper in intervals)


@examples(0.4)
@given(generators)
@example(np.random.default_rng(245))  # an adjoint flux that is what is left of far larger steps
@example(np.random.default_rng(496801))  # a flux that is zero but for rounding
@example(np.random.default_rng(438))  # divergence-free modes at a contrast of 10,000
def test_intervals_from_different_options_overlap(random):
    case = stack(random)
    problem, goal = case.problem(), some_goal(random, case)
    solutions = [solved(random, problem), solved(random, problem), pgd.approximate(problem, 12)]
    assert overlap([(i.lower, i.upper) for i in (s.bound(goal) for s in solutions)])


@examples(0.3)
@given(generators)
@example(np.random.default_rng(2**26))  # so many flux modes that their update has null directions
def test_results_follow_units_level_rotation_numbering_and_ranks(random):
    """With every thickness function that there is, the solution depends on the spaces alone."""
    case = stack(random)
    case = replace(case, counts=(*case.counts[:-1], 1), thickness=max(case.thickness, 1e-2))
    goal, options = pgd.Mean(pgd.Top()), pgd.Options(degree=2, flux_degree=2)
    changes = [{}, {"scale": 1e-6}, {"offset": 273.15}, {"angle": 0.7}, {"shuffle": True}]
    bounds, intervals = [], []
    for change in [*changes, {"comm": MPI.COMM_SELF}]:
        solution = pgd.approximate(case.problem(**change), 20, 30, options=options)
        bounds.append(solution.error_bound / change.get("scale", 1) ** ((case.d - 2) / 2))
        interval, level = solution.bound(goal), change.get("offset", 0) * (set(case.kinds) != {"N"})
        intervals.append((interval.lower - level, interval.upper - level))
    np.testing.assert_allclose(
        bounds, bounds[0], rtol=1e-3, atol=1e-6 * solution.energy_norm + 1e-9
    )
    assert overlap(intervals)


def break_equilibrium(monkeypatch):
    particular = growth.particular_flux

    def weaker(spaces, heat):
        flux = particular(spaces, heat)
        return replace(flux, along=flux.along * 0.9, across=flux.across * 0.9)

    monkeypatch.setattr(growth, "particular_flux", weaker)
    skip_the_check(monkeypatch)


def drop_oscillation(monkeypatch):
    monkeypatch.setattr(energy, "oscillation", lambda d, load: ())


def drop_robin(monkeypatch):
    class VolumeOnly(Sweep):
        def __init__(self, d, fields):
            super().__init__(d, fields)
            self.slabs = [slab for slab in self.slabs if slab.block.zone is Zone.VOLUME]

    monkeypatch.setattr(energy, "Sweep", VolumeOnly)


@pytest.mark.slow
@pytest.mark.parametrize("fault", [break_equilibrium, drop_oscillation, drop_robin])
def test_random_problems_catch_a_broken_bound(fault, monkeypatch):
    fault(monkeypatch)
    with pytest.raises(AssertionError, match="error_bound"):
        for random in map(np.random.default_rng, range(200)):
            case = manufactured(random)
            manufactured_effectivity(case, solved(random, case.problem()))
