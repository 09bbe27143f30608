"""What each command does. Every function is collective, and says whether all went as asked."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from mpi4py import MPI

import click

from pgd_fenicsx.cases import Case, read_case
from pgd_fenicsx.cases.hotspot import steady
from pgd_fenicsx.cases.hotspot.package import read_package
from pgd_fenicsx.cases.hotspot.problem import as_case
from pgd_fenicsx.cases.hotspot.settings import Settings
from pgd_fenicsx.cases.text import at, near, read_once
from pgd_fenicsx.cli import outputs
from pgd_fenicsx.cli.report import Report, description
from pgd_fenicsx.cli.terminal import progress, say
from pgd_fenicsx.data.levelling import levelled
from pgd_fenicsx.solution.solution import Solution


def solve(case: Path, *, atol: float | None, json: Path | None, output: Path | None) -> bool:
    """Solve a case file."""
    outputs.require_writable([json], output, inputs=[case])
    return _run(read_case(case), source=case, atol=atol, json=json, output=output, texts={})


def check(case: Path, *, output: Path) -> bool:
    """Describe and draw a case file."""
    outputs.require_writable([], output)
    return _check(read_case(case), source=case, folder=output)


def hotspot(
    flags: Sequence[str], *, atol: float | None, json: Path | None, output: Path | None, check: bool
) -> bool:
    """Solve the run that HotSpot's flags state, or with `check` only describe and draw it."""
    pairs = _pairs(flags)
    settings = read_once(MPI.COMM_WORLD, lambda: Settings(pairs))
    package = read_once(MPI.COMM_WORLD, lambda: read_package(settings))
    steady_file, grid_file = map(settings.output_file, ("steady_file", "grid_steady_file"))
    inputs = read_once(MPI.COMM_WORLD, settings.input_files)
    outputs.require_writable([json, steady_file, grid_file], output, inputs=inputs)
    texts: dict[Path, Callable[[Solution], str]] = {}
    if steady_file:
        texts[steady_file] = partial(steady.steady_text, package)
    if grid_file:
        texts[grid_file] = partial(steady.grid_text, package, steady.grid_shape(settings))
    case = as_case(package, MPI.COMM_WORLD)
    if check:
        return _check(case, source="hotspot", folder=output or Path())
    return _run(case, source="hotspot", atol=atol, json=json, output=output, texts=texts)


def _pairs(flags: Sequence[str]) -> list[tuple[str, str]]:
    """HotSpot's `-key value` flags, which are too many to declare, and of any case."""
    own = ["--atol", "--json", "--output", "--check", "--help"]
    for flag, value in zip(flags[::2], [*flags[1::2], None], strict=False):
        if flag.startswith("--") or f"-{flag}" in own:
            raise click.UsageError(f"there is no option {flag!r}.{near(flag, own)}")
        if not flag.startswith("-"):
            raise click.UsageError(f"{flag!r} stands where a -key should. Quote paths with blanks.")
        if value is None or (value.startswith("-") and value[1:2].isalpha()):
            raise click.UsageError(f"{flag} needs a value.")
    return [(flag[1:], value) for flag, value in zip(flags[::2], flags[1::2], strict=True)]


def _check(case: Case, *, source: object, folder: Path) -> bool:
    problem = case.problem
    with at(source):
        # This refuses heat that has no way out, as a solve would.
        levelled(problem._load, problem.plate._meshes, problem._medium)
    say(description(case))
    if outputs.write_stack(case, folder):
        say(f"The stack is drawn in {folder / 'stack.png'}")
    return True


def _run(
    case: Case,
    *,
    source: object,
    atol: float | None,
    json: Path | None,
    output: Path | None,
    texts: Mapping[Path, Callable[[Solution], str]],
) -> bool:
    """Solve, print and write. `texts` makes the contents of further files from the solution."""
    case = replace(case, options=replace(case.options, interruptible=True))
    if atol is not None:
        case = replace(case, atol=atol, rtol=0.0)
    with at(source), progress() if case.options.progress else nullcontext():
        solution = case.solve()
    report = Report.of(case, solution)
    say(report.text(), err=any(map(outputs.is_stdout, [json, *texts])))
    contents = {path: make(solution) for path, make in texts.items()}
    # The folder goes first: it is what fills a disk, and then no earlier file has been replaced.
    if output:
        outputs.write_folder(report, output)
    for path, text in (contents | ({json: report.as_json()} if json else {})).items():
        outputs.write_text(path, text)
    return solution.converged
