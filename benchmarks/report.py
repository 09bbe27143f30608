"""The results as Markdown, which also reads well in a terminal, and as JSON."""

import json
import math
import os
import platform
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

from jobs import NGSOLVE, Run
from results import Figure, Table


def _dolfinx_version() -> str:
    """Asked of another process, since a worker's peak memory starts from that of this one."""
    script = "from mpi4py import MPI; import dolfinx; print(dolfinx.__version__)"
    return subprocess.check_output([sys.executable, "-c", script], text=True).strip()


def machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return (
        f"{names[0] if names else platform.machine()}, {os.cpu_count()} cores, "
        f"{memory / 1e9:.0f} GB, load {os.getloadavg()[0]:.1f} at the start; "
        f"Python {platform.python_version()}, dolfinx {_dolfinx_version()}, {NGSOLVE}"
    )


def _number(value: float, suffix: str = "") -> str:
    if math.isnan(value):
        return ""
    return (f"{value:.0f}" if value >= 100 else f"{value:.3g}") + suffix


def _grid(rows: list[list[str]]) -> str:
    """A table with its header first, less its empty columns."""
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    widths = [max(map(len, column)) for column in columns]
    header, *body = zip(*columns, strict=True)
    return "\n".join(
        "| " + " | ".join(map(str.ljust, row, widths)) + " |"
        for row in (header, ["-" * width for width in widths], *body)
    )


def _run_row(run: Run, unit: str) -> list[str]:
    scale, suffix = (1, f" {unit}") if unit else (100, " %")
    errors = [_number(scale * run[key], suffix) for key in ("error", "error_at_most")]
    ratios = [_number(run["bound"] / run[key]) for key in ("error_at_most", "error") if run[key]]
    unknowns = f"{run['unknowns']:,} unknowns" if "unknowns" in run.answer else ""
    return [
        run.solver,
        run.setup,
        run.answer.get("shape", unknowns),
        _number(run["seconds"], " s"),
        _number(run["meshing"], " s"),
        _number(run["memory"] / 1e6, " MB"),
        " to ".join(filter(None, errors)),
        _number(scale * run["bound"], suffix),
        " to ".join(filter(None, ratios)),
        run.note if run.answer.get("converged", True) else "not converged",
    ]


def _figure_row(figure: Figure) -> list[str]:
    target = f"{figure.relation} {figure.target:g}" if figure.relation else ""
    return [figure.name, _number(figure.value) or "none", target, figure.verdict]


def markdown(table: Table) -> str:
    parts = [f"## {table.title}"]
    if table.runs:
        header = ["Solver", "Set-up", "Size", "Time", "Of it meshing", "Peak memory"]
        header += ["True error", "Bound", "Bound / error", "Note"]
        parts.append(_grid([header, *(_run_row(run, table.unit) for run in table.runs)]))
    if table.figures:
        parts.append(
            _grid([["Figure", "Value", "Target", "Met"], *map(_figure_row, table.figures)])
        )
    return "\n\n".join(parts) + "\n"


def _plain(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write(stem: Path, preamble: str, tables: list[Table]) -> None:
    text = "\n".join([f"# Benchmarks\n\n{preamble}\n", *map(markdown, tables)])
    stem.with_suffix(".md").write_text(text, encoding="utf-8")
    records = [
        asdict(table) | {"figures": [asdict(f) | {"verdict": f.verdict} for f in table.figures]}
        for table in tables
    ]
    stem.with_suffix(".json").write_text(
        json.dumps(_plain({"about": preamble, "tables": records}), indent=1)
    )
