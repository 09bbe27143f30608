"""The commands: what they print and write, and their exit status."""

import csv
import json
import logging
import re
import resource
import signal
import subprocess
import sys
import time
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import hotspot_files
import pytest
from cases import COMM
from hypothesis import given, settings
from hypothesis import strategies as st

import pgd_fenicsx as pgd
from pgd_fenicsx.cli import terminal
from pgd_fenicsx.cli.commands import main
from pgd_fenicsx.cli.report import rounded

ROOT = Path(__file__).parents[1]
CASES = ROOT / "demos" / "cases"

# The exact mean temperature of the pad, in °C.
PAD_MEAN = 58.2406941
PAD = """
length_unit = "mm"
outline = [0, 0, 50, 20]
atol = 0.01
regions."$pad_{" = [0, 0, 10, 20]
layers = [
    { name = "core", thickness = 0.5, conductivity = 0.3 },
    { name = "../<copper>", thickness = 0.05, conductivity = 385 },
]
boundary = [
    { face = "top", h = 10, ambient = 25 },
    { face = "top", region = "$pad_{", power = 0.2 },
]
goals."=pad, \\"é\\"" = { mean = "top", region = "$pad_{" }
"""
NAME = '=pad, "é"'


@pytest.fixture
def run(shared_path, monkeypatch, capsys):
    """Runs the program in a folder that holds `a pad.toml` and HotSpot's files."""
    monkeypatch.chdir(shared_path)
    hotspot_files.write(shared_path, {"a pad.toml": PAD})

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        (out, err), *others = COMM.allgather(tuple(capsys.readouterr()))
        assert not any(map(any, others))
        return SimpleNamespace(status=status, out=out, err=err)

    return run


def results(path="r.json"):
    return json.loads(Path(path).read_text())


def test_solve_prints_and_writes_everything(run):
    done = run("solve", "a pad.toml", "--json", "r.json", "--output", "my results")
    assert done.status == 0 and results()["converged"]
    interval = pgd.Interval(**results()["goals"][NAME])
    assert PAD_MEAN in interval and interval.half_width <= 0.01
    _, lower, upper = map(float, done.out.splitlines()[1].removeprefix(NAME).split())
    assert interval.lower - 1e-3 < lower <= interval.lower
    assert interval.upper <= upper < interval.upper + 1e-3
    assert re.search(r"Heat in: +0.2 W +imposed\nHeat out: +0.2 W +through top \(not", done.out)
    assert re.search(r"Hottest point found: .* at \(0, .*, 0.55\) mm \(not certified\)", done.out)

    folder = Path("my results")
    names = {"goals.csv", "solution.pgd", "solution.vtu", "heat_map_2__copper__top.png"}
    assert {file.name for file in folder.iterdir()} == names
    with (folder / "goals.csv").open(encoding="utf-8", newline="") as file:
        (row,) = csv.DictReader(file)
    assert (row["goal"], float(row["lower"])) == (f"'{NAME}", interval.lower)
    assert pgd.load(folder / "solution.pgd").goals == {NAME: interval}


@pytest.mark.parametrize("depth", [5, 50, 80])
def test_a_heat_map_keeps_its_labels_inside_the_picture(run, shared_path, depth):
    from matplotlib.image import imread

    text = PAD.replace("20]", f"{depth}]").replace("atol", 'temperature_unit = "°C"\natol')
    hotspot_files.write(shared_path, {"a pad.toml": text})
    assert run("solve", "a pad.toml", "--atol", "1", "--output", "out").status == 0
    inked = (imread(next(Path("out").glob("*.png"))) < 1).any(axis=2)
    assert inked.any() and not inked[[0, -1]].any() and not inked[:, [0, -1]].any()


def test_a_tolerance_that_is_not_met(run, shared_path):
    hotspot_files.write(shared_path, {"a pad.toml": PAD + "options.max_refinements = 0"})
    done = run("solve", "a pad.toml", "--atol", "1e-6", "--json", "r.json")
    assert done.status == 1 and "NOT met" in done.out and "max_refinements" in done.err
    assert not results()["converged"] and PAD_MEAN in pgd.Interval(**results()["goals"][NAME])


def test_ctrl_c_gives_the_best_answer_so_far(run, monkeypatch):
    class PressesCtrlC(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("mesh 0"):
                signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(logging.getLogger("pgd_fenicsx"), "handlers", [PressesCtrlC()])
    done = run("solve", "a pad.toml", "--atol", "1e-7", "--json", "r.json")
    assert done.status == 1 and "interrupted" in done.err
    assert PAD_MEAN in pgd.Interval(**results()["goals"][NAME])


def test_a_failed_run_leaves_earlier_output_whole(run, shared_path):
    assert run("solve", "a pad.toml", "--json", "out/r.json", "--output", "out").status == 0
    before = {file: file.read_bytes() for file in Path("out").iterdir()}
    hotspot_files.write(shared_path, {"a pad.toml": PAD.replace("h = 10", "h = 0")})
    done = run("solve", "a pad.toml", "--json", "out/r.json", "--output", "out")
    assert done.status == 2 and done.err.startswith("error: a pad.toml: ")
    assert {file: file.read_bytes() for file in Path("out").iterdir()} == before


@pytest.mark.serial
def test_a_full_disk_leaves_earlier_output_whole(run):
    arguments = "solve", "a pad.toml", "--json", "out/r.json", "--output", "out"
    assert run(*arguments).status == 0
    before = {file: file.read_bytes() for file in Path("out").iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        done = run(*arguments, "--atol", "5")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert done.status == 2 and "File too large" in done.err
    assert {file: file.read_bytes() for file in Path("out").iterdir()} == before


@pytest.mark.serial
def test_a_solve_that_breaks_down_gets_no_traceback(run, shared_path):
    text = (CASES / "board.toml").read_text(encoding="utf-8").replace("= 150", "= 1e-25")
    hotspot_files.write(shared_path, {"case.toml": "options.max_refinements = 0\n" + text})
    done = run("solve", "case.toml")
    assert done.status != 0 and "error: " in done.err


def test_check_describes_and_draws(run):
    done = run("check", CASES / "packaged_chip.toml")
    assert done.status == 0
    assert "Outline: 60 × 60 mm" in done.out and "Imposed heat: 42 W" in done.out
    assert Path("stack.png").stat().st_size > 10_000


def test_check_refuses_heat_that_has_no_way_out(run, shared_path):
    hotspot_files.write(shared_path, {"a pad.toml": PAD.replace("h = 10", "h = 0")})
    done = run("check", "a pad.toml")
    assert done.status == 2 and re.match("error: a pad.toml: .* do not balance", done.err)


def test_the_pictures_are_left_out_without_matplotlib(run, monkeypatch):
    # Python refuses to import a module that is listed as None.
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    done = run("solve", "a pad.toml", "--output", "out")
    assert done.status == 0 and "pip install matplotlib" in done.err
    assert {file.suffix for file in Path("out").iterdir()} == {".csv", ".pgd", ".vtu"}


def test_hotspot_takes_its_own_flags(run):
    flags = "-p_chip 1e6 -c stack.config -f upper.flp --json r.json -p die.ptrace -ambient -10"
    done = run("hotspot", *flags.split(), "-steady_file", "stdout", "-grid_steady_file", "a b/grid")
    assert done.status == 0 and "Heat in:" in done.err
    exact = hotspot_files.exact_mean(hotspot_files.ONE_DIE, 0, hotspot_files.UPPER["b"]) - 310
    interval = pgd.Interval(**results()["goals"]["b"])
    assert exact in interval and interval.half_width <= 0.1
    lines = done.out.splitlines()
    assert len(lines) == 4 * 2 + 12 and lines[1] == f"b\t{interval.value:.2f}"
    assert len(Path("a b/grid").read_text().splitlines()) == 4 * (1 + 2 * 4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Missing command"),
        ("solve pad.toml", "Did you mean 'a pad.toml'?"),
        ("solve . ", "cannot be read"),
        ("solve x --atol nan", "must be a positive number"),
        ("solve x --atoll 1", "--atol"),
        ("solve x --json x", "would overwrite"),
        ("solve x --json out/goals.csv --output out", "two outputs"),
        ("solve x --json out --output out/more", "two outputs"),
        ("solve x --json .", "is a folder"),
        ("solve x --output upper.flp/out", "is a file"),
        ("hotspot -f upper.flp -p die.ptrace -grid_steady_file g -grid_rows 0", "r: -grid_rows: g"),
        ("hotspot -f upper.flp", "-p is missing"),
        ("hotspot -p die.ptrace", "-f is missing"),
        ("hotspot -f -p die.ptrace", "-f needs a value"),
        ("hotspot -f my plan.flp", "Quote paths with blanks"),
        ("hotspot -atol 1", "Did you mean '--atol'?"),
        ("hotspot -f upper.flp -p die.ptrace -o trace", "transients"),
        ("hotspot -f upper.flp -p die.ptrace -steady_file x --json x", "two outputs"),
        ("hotspot -f upper.flp -p die.ptrace -steady_file die.ptrace", "would overwrite"),
    ],
)
def test_bad_input_gets_one_line(run, arguments, message):
    done = run(*arguments.split())
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert done.err.startswith("error: ") and message in done.err


@pytest.mark.parametrize("flag", ["--help", "-h"])
@pytest.mark.parametrize(
    ("command", "word"), [("", "hotspot"), ("solve", "--atol"), ("hotspot", "-steady_file")]
)
def test_help(run, command, word, flag):
    done = run(*command.split(), flag)
    assert done.status == 0 and word in done.out


@pytest.mark.serial
def test_help_does_not_wait_for_the_readers_or_the_plots():
    command = [sys.executable, "-X", "importtime", "-m", "pgd_fenicsx", "solve", "--help"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=60)
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert "click" in imported and not imported & {"pydantic", "matplotlib", "pyvista"}


def test_a_slow_mesh_does_not_leave_a_log_silent(capsys, monkeypatch):
    monkeypatch.setattr(terminal, "_SILENCE", 0.05)
    with terminal.progress():
        time.sleep(0.3)
    assert ("still solving, 0 s" in capsys.readouterr().err) == (COMM.rank == 0)


@settings(deadline=None, derandomize=True, database=None)
@given(st.floats(-1e100, 1e100), st.floats(0, 1e100))
def test_printed_intervals_hold_the_computed_ones(value, half_width):
    interval = pgd.Interval(value - half_width, value, value + half_width)
    middle, lower, upper = map(Decimal, rounded(interval))
    assert lower <= Decimal(interval.lower) and upper >= Decimal(interval.upper)
    assert lower <= middle <= upper


def test_the_demos_floorplan(run):
    folder = CASES / "floorplan"
    flags = "-c", folder / "chip.config", "-f", folder / "chip.flp", "-p", folder / "chip.ptrace"
    assert run("hotspot", *flags, "--json", "r.json").status == 0
    goals = results()["goals"]
    assert results()["imposed_heat"] == pytest.approx(27.5)
    assert max(goals, key=lambda name: goals[name]["value"]) == "vector"
    assert min(goal["lower"] for goal in goals.values()) > 308.15 + 0.3 * 27.5


@pytest.mark.serial
def test_the_demos_board_on_two_ranks(tmp_path):
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "pgd_fenicsx", "solve"]
    done = subprocess.run(
        [*command, CASES / "board.toml", "--atol", "1", "--output", tmp_path],
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert re.findall(r"Heat (in|out): +3.3 W", done.stdout) == ["in", "out"]
    maps = {file.stem for file in tmp_path.glob("*.png")}
    assert maps == {"heat_map_1_board_top", "heat_map_2_packages_top"}
