"""The case of the whole `hotspot` command, against HotSpot's grid model on the same files."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from jobs import Request, Run, one_thread
from results import Figure, Table, certified

FLAGS = ("-c", "-f", "-p", "-materials_file")
LIMIT = 300


def _timed(solver: str, setup: str, command: list[object], result: Path) -> Run:
    """A command's time from its start to its exit, if it leaves the file `result`."""
    print(f"  {solver}, hotspot: {setup}", file=sys.stderr, flush=True)
    start = time.perf_counter()
    try:
        done = subprocess.run(
            list(map(str, command)),
            cwd=result.parent,
            env=one_thread(),
            capture_output=True,
            text=True,
            timeout=LIMIT,
        )
    except subprocess.TimeoutExpired:
        return Run(solver, setup, note=f"stopped after {LIMIT} s")
    seconds = time.perf_counter() - start
    if not result.exists():
        print(done.stdout, done.stderr, file=sys.stderr)
        return Run(solver, setup, note=f"failed ({done.returncode})", crashed=True)
    return Run(solver, setup, {"seconds": seconds})


def _ours(files: list[object], atol: float, result: Path) -> Run:
    command = [sys.executable, "-m", "pgd_fenicsx", "hotspot", *files]
    run = _timed("pgd", f"to ± {atol:g} K", [*command, "--atol", atol, "--json", result], result)
    if run.answer:
        written = json.loads(result.read_text())
        units = {name: (goal["lower"], goal["upper"]) for name, goal in written["goals"].items()}
        run.answer.update(
            converged=written["converged"],
            units=units,
            shape=f"{len(units)} units",
            bound=max(upper - lower for lower, upper in units.values()) / 2,
        )
    return run


def _theirs(binary: Path, files: list[object], cells: int, ours: Run, result: Path) -> Run:
    """HotSpot's run. Its error is that of its worst unit, as far as our intervals tell."""
    grid = ["-model_type", "grid", "-grid_rows", cells, "-grid_cols", cells]
    command = [binary, *files, *grid, "-steady_file", result]
    run = _timed("HotSpot", f"grid, {cells} × {cells}", command, result)
    if run.answer and ours.answer:
        steady = dict(line.split() for line in result.read_text().splitlines())
        gaps = [
            (lower - float(steady[name]), float(steady[name]) - upper)
            for name, (lower, upper) in ours.answer["units"].items()
        ]
        run.answer["error"] = max(0, *map(max, gaps))
        run.answer["error_at_most"] = -min(map(min, gaps))
    return run


def whole_command(request: Request) -> list[Table]:
    """Both programs as a user runs them. A first, loose run of ours compiles the forms."""
    title = "HotSpot's files, the whole command"
    if request.hotspot_files is None:
        return [Table("hotspot", title, [Run("pgd", "", note="skipped: give --hotspot-files")])]
    files = [word for pair in zip(FLAGS, request.hotspot_files, strict=True) for word in pair]
    atol, cells = (5, 16) if request.quick else (0.1, 256)
    with tempfile.TemporaryDirectory() as folder:
        if not request.quick:
            _ours(files, 10 * atol, Path(folder, "warm-up.json"))
        ours = _ours(files, atol, Path(folder, "ours.json"))
        if not (request.peers and request.hotspot):
            return [Table("hotspot", title, [ours], unit="K")]
        theirs = _theirs(request.hotspot, files, cells, ours, Path(folder, "theirs.steady"))
    ratio = theirs["seconds"] / certified(ours)["seconds"]
    figures = [Figure("time, HotSpot / ours", ratio, ">", 1)]
    return [Table("hotspot", title, [ours, theirs], figures, "K")]
