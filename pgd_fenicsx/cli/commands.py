"""The commands, their flags and their exit status."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from pgd_fenicsx.cli.terminal import complain, plain_warnings, silent_on_other_ranks
from pgd_fenicsx.errors import ProblemError, SolverError

# Each command imports `runs` itself, so that help and mistakes in flags do not wait for it.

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


@click.group(
    no_args_is_help=False,
    context_settings={"max_content_width": 100, "help_option_names": ["-h", "--help"]},
)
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
    from pgd_fenicsx.cli import runs

    return _status(runs.solve(case, atol=atol, json=json, output=output))


@program.command()
@click.argument("case", type=_PATH)
@click.option("--output", type=_PATH, metavar="FOLDER", default=".", help="Where stack.png goes.")
def check(case: Path, output: Path) -> int:
    """Check a case file and draw its stack, without solving."""
    from pgd_fenicsx.cli import runs

    return _status(runs.check(case, output=output))


# As a short option, -h would be found inside keys such as -t_chip.
@program.command(context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]})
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
    if "-h" in flags[::2]:
        click.echo(click.get_current_context().get_help())
        return MET
    from pgd_fenicsx.cli import runs

    return _status(runs.hotspot(flags, atol=atol, json=json, output=output, check=check))


def _status(met: bool) -> int:
    return MET if met else NOT_MET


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
        complain("error", f"{error.filename or 'cannot write'}: {error.strerror or error}.")
    except (SolverError, MemoryError) as error:
        complain("error", f"the solve failed: {str(error) or 'there is too little memory.'}")
        return NOT_MET
    except click.Abort:
        complain("error", "interrupted.")
        return INTERRUPTED
    return BAD_INPUT
