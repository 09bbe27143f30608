"""Limits, failures on one rank, failed linear solves, and what a solve leaves behind."""

import logging
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import cases
import numpy as np
import pytest
from petsc4py import PETSc
from truth import homogeneous_error

import pgd_fenicsx as pgd

SCRIPTS = Path(__file__).parent / "scripts"


@pytest.mark.parametrize(
    "limit", [{"max_dofs": 20_000}, {"max_modes": 1}, {"max_refinements": 0}], ids=str
)
def test_a_limit_returns_the_best_certified_solution(limit):
    with pytest.warns(pgd.ConvergenceWarning, match="{} = {}".format(*next(iter(limit.items())))):
        solution = pgd.solve(cases.laminated(), rtol=1e-5, options=pgd.Options(**limit))
    assert not solution.converged
    assert "NOT converged" in str(solution)
    assert solution.error_bound == min(step.error_bound for step in solution.history)
    assert homogeneous_error(solution, cases.LAMINATED[1], top_flux=1) <= solution.error_bound
    assert max(solution.rank, solution.flux_rank) <= limit.get("max_modes", np.inf)


@pytest.mark.parametrize("engine", ["modes", "layerwise"])
def test_the_memory_limit_returns_the_best_certified_solution(engine):
    options = pgd.Options(engine=engine, max_memory=8e6)
    with pytest.warns(pgd.ConvergenceWarning, match="max_memory is 0.008 GB"):
        solution = pgd.solve(cases.laminated(), rtol=1e-5, options=options)
    assert not solution.converged
    assert homogeneous_error(solution, cases.LAMINATED[1], top_flux=1) <= solution.error_bound
    with pytest.raises(pgd.ProblemError, match="Start from coarser"):
        pgd.solve(cases.laminated(), options=pgd.Options(engine=engine, max_memory=1e3))


@pytest.mark.parametrize("engine", ["modes", "layerwise"])
def test_ctrl_c_on_one_rank_returns_the_best_certified_solution(engine, caplog, monkeypatch):
    def press_ctrl_c(message, step):
        if step.refinement == 1:
            signal.raise_signal(signal.SIGINT)

    caplog.set_level(logging.INFO, "pgd_fenicsx")
    monkeypatch.setattr(logging.getLogger("pgd_fenicsx"), "info", press_ctrl_c)
    before, options = (
        signal.getsignal(signal.SIGINT),
        pgd.Options(engine=engine, interruptible=True),
    )
    with pytest.warns(pgd.ConvergenceWarning, match="interrupted"):
        solution = pgd.solve(cases.laminated(), rtol=1e-5, options=options)
    assert signal.getsignal(signal.SIGINT) is before
    assert not solution.converged and solution.history[-1].refinement == 1
    assert homogeneous_error(solution, cases.LAMINATED[1], top_flux=1) <= solution.error_bound


@contextmanager
def petsc_options(prefix="pgd_", **options):
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


@pytest.mark.parametrize(
    ("problem", "goal", "exact"),
    [
        (cases.laminated, pgd.Mean(pgd.Top()), cases.LAMINATED[0]),
        (cases.checkerboard, pgd.BoundaryFlux(pgd.Side("right")), np.sqrt(10) / 10),
        (cases.circuit_board, pgd.Mean(pgd.Top("A")), 26.405087),
        (cases.l_shape, pgd.Integral(pgd.Volume()), 0.02140758),
    ],
)
def test_multigrid_keeps_the_guarantee(problem, goal, exact):
    with petsc_options(pc_type="gamg"):
        assert exact in pgd.solve(problem(), rtol=2e-3, goal=goal).goal


def test_multigrid_that_stalls_gives_way_to_a_direct_solver(monkeypatch):
    if not PETSc.Sys.hasExternalPackage("mumps"):
        pytest.skip("needs MUMPS")
    direct = pgd.approximate(cases.laminated(8), 3)
    monkeypatch.setattr("pgd_fenicsx.tensor.petsc._DIRECT_LIMITS", (0, 0))
    with petsc_options(ksp_max_it=1, ksp_rtol=1e-12):
        stalled = pgd.approximate(cases.laminated(8), 3)
    assert stalled.error_bound == pytest.approx(direct.error_bound, rel=1e-6)


def test_a_poor_solver_costs_sharpness_but_not_the_guarantee():
    sharp = pgd.approximate(cases.laminated(), 3)
    with petsc_options(ksp_type="preonly", pc_type="jacobi"):
        poor = pgd.approximate(cases.laminated(), 3)
    error = homogeneous_error(poor, cases.LAMINATED[1], top_flux=1)
    assert sharp.error_bound < error <= poor.error_bound


@pytest.mark.parametrize(
    ("options", "problem", "message"),
    [
        ({"pc_type": "none", "ksp_max_it": 1}, cases.laminated, "solve failed .DIVERGED"),
        ({"pc_type": "unheard_of"}, cases.laminated, "cannot set up"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, cases.l_shape, "too loose to certify"),
    ],
)
def test_a_failed_linear_solve_is_an_error(options, problem, message):
    with petsc_options("mine_", **options):
        with pytest.raises(pgd.SolverError, match=message):
            pgd.solve(problem(), options=pgd.Options(petsc_prefix="mine_"))
        assert pgd.solve(problem(), rtol=0.2).converged


def test_a_mesh_that_cannot_be_certified_ends_the_solve_with_the_last_that_could():
    # Eight steps solve the systems of the first meshes, and are too few for later ones.
    weak = {
        "pc_type": "jacobi",
        "ksp_max_it": 8,
        "ksp_convergence_test": "skip",
        "ksp_type": "gmres",
    }
    with petsc_options(**weak), pytest.warns(pgd.ConvergenceWarning, match="too loose"):
        solution = pgd.solve(
            cases.l_shape(),
            goal=pgd.Integral(pgd.Volume()),
            rtol=1e-5,
            options=pgd.Options(degree=1, flux_degree=1),
        )
    assert not solution.converged
    assert 0.02140758 in solution.goal


def launch(command, ranks, seconds):
    """Runs a command under mpiexec, and ends all its ranks if it hangs."""
    command = ["mpiexec", "-n", str(ranks), *command]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(SCRIPTS.parent), *sys.path])}
    # With more ranks than cores, MPICH crawls unless waiting ranks give way.
    environment["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment, start_new_session=True, **pipes) as process:
        try:
            printed = process.communicate(timeout=seconds)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGTERM)
            raise
    return subprocess.CompletedProcess(command, process.returncode, *printed)


def output_of(script, ranks, seconds):
    run = launch([sys.executable, str(SCRIPTS / script)], ranks, seconds)
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


@pytest.mark.serial
def test_an_error_on_one_rank_is_raised_on_all():
    assert output_of("one_rank_fails.py", 2, 90) == ["15", "raised", "everywhere"]


@pytest.mark.serial
@pytest.mark.parametrize(
    ("place", "ranks", "words"),
    [
        ("inside", 2, "rank 1 met this error alone"),
        ("script", 2, "Another rank has ended"),
        ("typo", 1, "TypeError"),
    ],
)
def test_an_unforeseen_error_ends_the_run(place, ranks, words):
    run = launch([sys.executable, str(SCRIPTS / "fails_alone.py"), place], ranks, 90)
    assert run.returncode != 0
    assert "is not callable" in run.stderr and words in run.stderr


@pytest.mark.serial
def test_kept_solutions_hold_no_communicators():
    # Each solution that held a mesh would add five or more.
    assert int(*output_of("kept_solutions.py", 1, 120)) < 20


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("ranks", [1, 2])
def test_many_solves_leak_nothing(ranks):
    communicators, objects, megabytes = map(float, output_of("many_solves.py", ranks, 600))
    # On several ranks the order in which MPI reuses handles moves the count by a few either way.
    assert communicators <= (0 if ranks == 1 else 10)
    assert objects == 0
    assert megabytes < 10
