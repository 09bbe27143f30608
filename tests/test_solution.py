"""What a Solution hands to its user, and what a solve reports on its way."""

import io
import itertools
import logging
import sys

import cases
import dolfinx
import numpy as np
import pytest
import ufl
from cases import COMM
from truth import rules

import pgd_fenicsx as pgd


@pytest.fixture(scope="module")
def solution():
    return pgd.solve(cases.laminated(), rtol=0.05)


def integral(integrand, mesh):
    form = dolfinx.fem.form(integrand * ufl.dx(mesh), jit_options={"timeout": 120})
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form))


def test_the_modes_sum_to_the_solution(solution):
    plate, modes = solution.plate, map(solution.mode, range(solution.rank))
    total = sum(integral(r, plate.mesh) * integral(s, plate.thickness_mesh) for r, s in modes)
    volume, _ = rules(plate, 3)
    assert total == pytest.approx(volume(solution.eval(volume.points)), rel=1e-10)


def test_flux_modes_meet_the_neumann_conditions(solution):
    phi, psi = solution.flux_mode(solution.flux_rank - 1)
    z = psi.function_space.tabulate_dof_coordinates()[:, 0]
    assert abs(psi.x.array[z.argmax()]) < 1e-12 * np.abs(psi.x.array).max()
    mesh = solution.plate.mesh
    # On the insulated sides x = 0 and y = 0, φ·n vanishes, and this weight does on the others.
    x = ufl.SpatialCoordinate(mesh)
    balance = integral(ufl.div((1 - x[0]) * (1 - x[1]) * phi), mesh)
    assert abs(balance) < 1e-10 * np.sqrt(integral(ufl.div(phi) ** 2, mesh))


def test_the_indicators_of_either_mesh_sum_to_the_bound(solution):
    for eta, count in zip(solution.indicators(), solution.plate.cells, strict=True):
        space = eta.function_space
        owned = eta.x.array[: space.dofmap.index_map.size_local]
        assert space.dofmap.index_map.size_global == count
        assert space.mesh.comm.allreduce(owned @ owned) == pytest.approx(solution.error_bound**2)


@pytest.mark.parametrize("element", [("P", 2), ("DG", 0)])
def test_interpolation_on_a_users_mesh(solution, element):
    mesh = dolfinx.mesh.create_box(COMM, [[0, 0, 0], [1, 1, 0.1]], [3, 2, 2])
    u = solution.interpolate(dolfinx.fem.functionspace(mesh, element))
    points, values = (
        np.concatenate(COMM.allgather(part))
        for part in (u.function_space.tabulate_dof_coordinates(), u.x.array)
    )
    np.testing.assert_allclose(values, solution.eval(points), atol=1e-14)
    assert values.max() > 0.05


def test_the_summary_is_short(solution):
    lines = str(solution).splitlines()
    assert len(lines) <= 5
    assert f"{solution.rank} modes" in lines[0]
    assert f"{100 * solution.relative_error_bound:.3g} %" in lines[2]


def test_a_printed_interval_is_rounded_outwards():
    assert str(pgd.Interval(71.32049, 71.33, 71.33951)) == "[71.3204, 71.3396]"
    assert str(pgd.Interval(-2 / 3, -0.5, -1 / 3)) == "[-0.667, -0.333]"


def test_rank_0_logs_a_line_for_each_mesh(caplog):
    with caplog.at_level(logging.INFO, "pgd_fenicsx"):
        history = pgd.solve(cases.laminated(), rtol=0.05).history
    last = {step.refinement: str(step) for step in history}
    assert 1 < len(last) < len(history)
    assert caplog.messages == (list(last.values()) if COMM.rank == 0 else [])


@pytest.mark.parametrize(("terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_progress_shows_on_a_terminal_only(terminal, progress, monkeypatch):
    stream, seconds = io.StringIO(), itertools.count()
    stream.isatty = lambda: terminal
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        patch.setattr("time.perf_counter", lambda: next(seconds))
        pgd.solve(cases.laminated(), rtol=0.2, options=pgd.Options(progress=progress))
    shown = stream.getvalue()
    if terminal and progress and COMM.rank == 0:
        assert "32 × 4 cells" in shown and shown.endswith("\r\x1b[K")
    else:
        assert shown == ""
