"""The commands, their flags and their exit status."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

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
from pgd_fenicsx.cli.terminal import complain, plain_warnings, progress, say, silent_on_other_ranks
from pgd_fenicsx.errors import ProblemError, SolverError
from pgd_fenicsx.solution.solution import Solution

MET, NOT_MET, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130

_PATH = click.Path(path_type=Path, readable=False)


def _positive(_context: click.Context, _option: click.Parameter, value: float | None) -> Any:
    if value is not None and not 0 < value < math.inf:
        raise click.BadParameter(f"it must be a positive number, not {value:g}.")
    return value


_atol = click.option(
    "--atol", type=float, callback=_positive, metavar="K", help="The half-width for every goal."
)
_json = click.option("--json", type=_PATH, metavar="FILE", help="Write the results as JSON.")
_output = click.option(
    "--output",
    type=_PATH,
    metavar="FOLDER",
    help="Write the table as CSV, heat maps, the solution and a ParaView file.",
)


@click.group(no_args_is_help=False, context_settings={"max_content_width": 100})
@click.version_option(package_name="pgd-fenicsx")
def program() -> None:
    """Steady temperatures in layered parts, each in an interval that is guaranteed.

    The exit status is 0 if the tolerance is met, 1 if it is not, and 2 for bad input. Ctrl-C ends
    a solve with its best certified answer so far. Every command also runs under mpiexec.
    """


@program.command()
@click.argument("case", type=_PATH)
@_atol
@_json
@_output
def solve(case: Path, atol: float | None, json: Path | None, output: Path | None) -> int:
    """Solve a TOML case file."""
    outputs.require_writable([json], output, inputs=[case])
    return _run(read_case(case), source=case, atol=atol, json=json, output=output, texts={})


@program.command()
@click.argument("case", type=_PATH)
@click.option("--output", type=_PATH, metavar="FOLDER", default=".", help="Where stack.png goes.")
def check(case: Path, output: Path) -> int:
    """Check a case file and draw its stack, without solving."""
    outputs.require_writable([], output)
    return _check(read_case(case), output)


@program.command(context_settings={"ignore_unknown_options": True})
@click.argument("flags", nargs=-1, type=click.UNPROCESSED, metavar="[-KEY VALUE]...")
@_atol
@_json
@_output
@click.option("--check", is_flag=True, help="Check the files and draw the stack, without solving.")
def hotspot(
    flags: Sequence[str], atol: float | None, json: Path | None, output: Path | None, check: bool
) -> int:
    """Solve a steady run of HotSpot, from its own flags and files.

    Every powered unit is certified, by default to ± 0.1 K. The usual flags are:

    \b
      -c FILE                the configuration, whose keys are flags too
      -f FILE                the floorplan
      -p FILE                the power trace
      -grid_layer_file FILE  the layers of stacked dies, in place of -f
      -materials_file FILE   the materials
      -detailed_3D on        use the resistivities of single units
      -steady_file FILE      write the temperatures in HotSpot's format
    """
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
        return _check(case, output or Path())
    return _run(case, source="hotspot", atol=atol, json=json, output=output, texts=texts)


def _pairs(flags: Sequence[str]) -> list[tuple[str, str]]:
    """HotSpot's `-key value` flags, which are too many to declare, and of any case."""
    own = ["--atol", "--json", "--output", "--check", "--help"]
    for flag, value in zip(flags[::2], [*flags[1::2], None], strict=False):
        if flag.startswith("--") or f"-{flag}" in own or flag == "-h":
            raise click.UsageError(f"there is no option {flag!r}.{near(flag, own)}")
        if not flag.startswith("-"):
            raise click.UsageError(f"{flag!r} stands where a -key should. Quote paths with blanks.")
        if value is None or (value.startswith("-") and value[1:2].isalpha()):
            raise click.UsageError(f"{flag} needs a value.")
    return [(flag[1:], value) for flag, value in zip(flags[::2], flags[1::2], strict=True)]


def _check(case: Case, folder: Path) -> int:
    say(description(case))
    if outputs.write_stack(case, folder):
        say(f"The stack is drawn in {folder / 'stack.png'}")
    return MET


def _run(
    case: Case,
    *,
    source: object,
    atol: float | None,
    json: Path | None,
    output: Path | None,
    texts: Mapping[Path, Callable[[Solution], str]],
) -> int:
    """Solve, print and write. `texts` makes the contents of further files from the solution."""
    case = replace(case, options=replace(case.options, interruptible=True))
    if atol is not None:
        case = replace(case, atol=atol, rtol=0.0)
    with at(source), progress() if case.options.progress else nullcontext():
        solution = case.solve()
    report = Report.of(case, solution)
    say(report.text(), err=any(map(outputs.is_stdout, [json, *texts])))
    contents = {path: make(solution) for path, make in texts.items()}
    for path, text in (contents | ({json: report.as_json()} if json else {})).items():
        outputs.write_text(path, text)
    if output:
        outputs.write_folder(report, output)
    return MET if solution.converged else NOT_MET


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the program on every rank, and return its exit status."""
    try:
        with plain_warnings(), silent_on_other_ranks():
            return program.main(arguments, "pgd-fenicsx", standalone_mode=False)
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "pgd-fenicsx"
        complain("error", f"{error.format_message()} See `{command} --help`.")
    except (ProblemError, ImportError) as error:
        complain("error", error)
    except OSError as error:
        complain("error", f"{error.filename}: {error.strerror}." if error.filename else error)
    except (SolverError, MemoryError) as error:
        complain("error", f"the solve failed: {str(error) or 'there is too little memory.'}")
        return NOT_MET
    except click.Abort:
        complain("error", "interrupted.")
        return INTERRUPTED
    return BAD_INPUT
