"""Runs every demo, and holds its numbers against published and independently computed ones."""

import logging
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from cases import COMM, DISCONTINUOUS, LAMINATED, PRESCRIBED_FLUX

from pgd_fenicsx.cases import read_case

DEMOS = Path(__file__).parents[1] / "demos"

# Plain dolfinx, with quadratic hexahedra on three nested meshes, gives a mean of 60.612, 60.697 and
# 60.731 under the processor. These are the limits that the mean and the maximum tend to, ± 0.01.
PROCESSOR, HOTTEST = 60.755, 63.36


@pytest.fixture
def run(shared_path, monkeypatch, capsys):
    """Runs a demo in an empty folder. Gives its variables, and what it printed as `printed`."""
    monkeypatch.chdir(shared_path)
    monkeypatch.syspath_prepend(DEMOS)
    logger = logging.getLogger("pgd_fenicsx")
    level = logger.level
    monkeypatch.setattr(logger, "handlers", [])

    def run(name):
        variables = runpy.run_path(str(DEMOS / f"{name}.py"), run_name="__main__")
        printed = COMM.allgather(capsys.readouterr().out)
        assert "mesh 0: " in printed[0]
        assert not any(printed[1:])
        return SimpleNamespace(**variables, printed=printed[0])

    yield run
    logger.setLevel(level)


def on_two_ranks(name, folder, **environment):
    command = ["mpiexec", "-n", "2", sys.executable, str(DEMOS / f"{name}.py")]
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def numbers(pattern, text):
    """The groups of the one place where a pattern matches."""
    (match,) = re.finditer(pattern, text)
    return [float(group) for group in match.groups()]


def assert_pictures(prefix, names, folder=Path()):
    files = list((folder / "output").glob("*.png"))
    assert {file.stem for file in files} == {f"{prefix}_{name}" for name in names.split()}
    assert all(file.stat().st_size > 10_000 for file in files)


def assert_to_last_digit(ours, printed):
    """Rounded as the printed figures are, ours are within one unit of their last digit."""
    for value, text in zip(ours, printed.split(), strict=True):
        unit = 10.0 ** -len(text.partition(".")[2])
        assert abs(round(value / unit) - round(float(text) / unit)) <= 1, (value, text)


def percent(step):
    return 100 * step.relative_error_bound


def test_every_demo_has_a_test():
    names = {file.stem for file in DEMOS.glob("*.py")} - {"common"}
    assert len(names) >= 10
    assert {name for name in names if f"test_{name}" not in globals()} == set()


def test_uniform_source(run):
    demo = run("uniform_source")
    by_rank = {
        1: "2.89 6.18 2.14 3.66 1.27 3.63 1.26",
        2: "2.85 3.63 1.27 3.60 1.26 3.59 1.26",
        3: "2.85 3.60 1.26 3.59 1.26 3.59 1.26",
        4: "2.85 3.59 1.26 3.59 1.26 3.59 1.26",
        5: "2.85 3.59 1.26 3.59 1.26 3.59 1.26",
    }
    by_mesh = {
        (1, 8): "2.89 6.18 2.14 2.85 3.59 1.26",
        (1, 16): "1.54 5.48 3.55 1.43 1.81 1.27",
        (1, 32): "0.940 5.29 5.63 0.715 0.914 1.28",
        (2, 8): "2.89 5.94 2.06 2.85 2.86 1.00",
        (2, 16): "1.54 5.41 3.51 1.43 1.44 1.01",
        (2, 32): "0.940 5.27 5.61 0.715 0.730 1.02",
    }
    for ours, published in ((demo.by_rank, by_rank), (demo.by_mesh, by_mesh)):
        for key, row in published.items():
            assert_to_last_digit(ours[key], row)
    centre = np.array([[0.5, 0.5]])
    assert demo.exact(centre)[0] == pytest.approx(0.0736713533, rel=1e-8)
    assert_pictures("uniform", "u flux")


def test_prescribed_flux(run):
    demo = run("prescribed_flux")
    assert demo.effectivities[1] == pytest.approx([1.14, 1.34, 1.35, 1.35, 1.35], abs=0.01)
    assert demo.effectivities[2] == pytest.approx([1.06, 1.08, 1.03, 1.03, 1.03], abs=0.01)
    steps = [(step.cells, step.rank) for step in (demo.first, demo.second, demo.last)]
    assert steps == [((8, 8), 3), ((10, 9), 4), ((50, 52), 6)]
    assert round(percent(demo.first), 2) == 28.08
    assert 2.94 <= round(percent(demo.last), 2) <= 2.96
    assert_pictures("prescribed", "u flux errors first_meshes meshes convergence")


def test_thin_domains(run):
    demo = run("thin_domains")
    for t, square in PRESCRIBED_FLUX.items():
        assert demo.exact_square(t) == pytest.approx(square, rel=1e-10)
    # An independent implementation's figures. The printed ones differ from them by up to 0.1.
    assert demo.effectivities[1] == pytest.approx([1.64, 1.56, 1.53], abs=0.005)
    assert demo.effectivities[0.1] == pytest.approx([1.20, 1.29, 1.32], abs=0.005)
    assert demo.effectivities[0.01] == pytest.approx([1.26, 1.31, 1.31], abs=0.005)
    assert demo.percentages[0.01] == pytest.approx([4.0, 3.5, 3.5], abs=0.05)
    assert_pictures("thin", "u modes")


def test_discontinuous_coefficient(run):
    demo = run("discontinuous_coefficient")
    assert DISCONTINUOUS[0] <= demo.EXACT_SQUARE <= DISCONTINUOUS[1]
    assert round(percent(demo.first), 2) == 32.35
    assert (demo.last.cells, demo.last.rank, round(percent(demo.last), 2)) == ((36, 31), 4, 4.76)
    assert 1 <= demo.solution.relative_error_bound / demo.error < 1.5
    assert_pictures("discontinuous", "u flux_x flux_z meshes convergence")


def assert_laminated_report(printed):
    (first,) = numbers(r"first mesh .* ([\d.]+) % +51 %", printed)
    last, error = numbers(r"last mesh .* ([\d.]+) % +1628 × 33.*\n +true error +([\d.]+)", printed)
    assert abs(first - 51) < 3
    assert last / 1.5 < error <= last <= 5
    bound, error = numbers(r"error bound .*\(([\d.]+) %\)\n.*\n +true error +([\d.]+)", printed)
    assert bound / 1.2 <= error <= bound <= 1
    lower, upper = numbers(r"top lies in \[(.*), (.*)\]", printed)
    assert lower <= LAMINATED[1] and LAMINATED[0] <= upper < lower + 2e-5


def test_laminated_plate(run):
    assert_laminated_report(run("laminated_plate").printed)
    assert_pictures("laminated", "u flux_x flux_z modes profile first_meshes meshes convergence")


@pytest.mark.serial
@pytest.mark.skipif(sys.platform != "linux", reason="hides the drivers of Linux's EGL")
@pytest.mark.slow
def test_laminated_plate_on_two_ranks_without_opengl(tmp_path):
    hidden = {
        "VTK_DEFAULT_OPENGL_WINDOW": "vtkEGLRenderWindow",
        "__EGL_VENDOR_LIBRARY_FILENAMES": str(tmp_path / "absent.json"),
    }
    printed = on_two_ranks("laminated_plate", tmp_path, **hidden)
    assert_laminated_report(printed)
    assert printed.count("OpenGL is not available") == printed.count("apt install libegl1") == 3
    assert_pictures("laminated", "modes profile first_meshes meshes convergence", tmp_path)
    surface = pytest.importorskip("pyvista").read(tmp_path / "output" / "laminated_u.vtp")
    assert surface.area == pytest.approx(2 + 4 * 0.1)
    # Far from the rim u on the top is the sum of thickness / conductivity.
    assert surface["PGD solution"].max() == pytest.approx(0.11, rel=0.01)


def test_homogenisation(run):
    demo = run("homogenisation")
    assert 0.55 in demo.across.goal
    assert demo.across.goal.half_width < 0.0055
    first, last = demo.first.goal, demo.solution.goal
    assert (first.lower, first.upper) == pytest.approx((0.27268, 0.28784), abs=5e-6)
    assert round(demo.effectivity(first), 2) == 1.74
    assert 0.281374 in last and 0.281381 in last
    assert last.half_width <= 0.01 * last.value
    assert demo.solution.rank == 4
    assert_pictures("homogenisation", "u flux_x flux_z meshes convergence")


def test_thermal_bridge(run):
    demo = run("thermal_bridge")
    flow = demo.solution.goal
    assert flow.lower <= 9.49148 and flow.upper >= 9.49143 and flow.half_width <= 0.001
    standard = {(0, 47.5): 7.1, (500, 47.5): 0.8, (0, 41.5): 7.9, (15, 41.5): 6.3, (500, 41.5): 0.8}
    standard |= {(0, 36.5): 16.4, (15, 36.5): 16.3, (0, 0): 16.8, (500, 0): 18.3}
    assert demo.temperatures == pytest.approx(standard, abs=0.1)
    assert_pictures("bridge", "u profile convergence")


def test_iron_bar(run):
    flow = run("iron_bar").solution.goal
    assert -flow.upper <= 0.54004 and -flow.lower >= 0.53995 and flow.half_width <= 0.0005
    assert_pictures("bar", "u slices")


def test_packaged_chip(run):
    demo = run("packaged_chip")
    goals = demo.solution.goals
    assert max(goal.half_width for goal in goals.values()) <= 0.1
    # All 42 W leave through the fins, and all of them cross the solder.
    assert 35 + 42 / (1200 * 0.06**2) in goals["fins"]
    assert goals["core"].lower > goals["die"].upper > goals["fins"].upper + 42 * 5e-6 / 120e-6
    stated = read_case(DEMOS / "cases" / "packaged_chip.toml").solve().goals
    assert all(stated[name].value == pytest.approx(goals[name].value, abs=0.2) for name in stated)
    assert_pictures("chip", "u slices profile")


def test_circuit_board(run):
    means = run("circuit_board").means
    assert 26.405087 in means["A"] and 31.531532 in means["B"]
    assert max(mean.half_width for mean in means.values()) <= 0.01
    assert_pictures("board", "u slices profile")


def test_embedding(run):
    demo = run("embedding")
    assert demo.solution.plate.mesh.comm.size == demo.comm.size
    assert demo.eta_total == pytest.approx(demo.solution.error_bound, rel=1e-6)
    assert 0 < demo.difference < 1e-3
    assert demo.means["plain dolfinx"] == pytest.approx(demo.interval.value, rel=2e-4)
    assert_pictures("embedding", "u modes")


def assert_gmsh_results(printed, folder):
    lower, upper = numbers(r"processor lies in \[(.*), (.*)\]", printed)
    assert lower - 0.01 < PROCESSOR < upper + 0.01
    assert upper - lower <= 0.202
    assert_pictures("gmsh", "u meshes", folder)
    grid = pytest.importorskip("pyvista").read(folder / "output" / "gmsh_plate.vtu")
    assert grid.bounds == pytest.approx((0, 0.12, 0, 0.08, 0, 0.00137))
    assert grid["u"].max() == pytest.approx(HOTTEST, abs=0.3)


def test_gmsh_plate(run):
    assert_gmsh_results(run("gmsh_plate").printed, Path())


@pytest.mark.serial
@pytest.mark.slow
def test_gmsh_plate_on_two_ranks(tmp_path):
    assert_gmsh_results(on_two_ranks("gmsh_plate", tmp_path), tmp_path)


def test_a_demo_prints_its_numbers_without_the_plotting_packages(run, monkeypatch):
    # Python refuses to import a module that is listed as None.
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    printed = run("thin_domains").printed
    assert printed.index("1.64 (1.65)") < printed.index("pip install matplotlib pyvista")
    assert not Path("output").exists()
