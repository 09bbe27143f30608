"""What the demos share: printing, the folder for pictures, and the true error."""

import logging
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import pgd_fenicsx as pgd

FIRST_RANK = MPI.COMM_WORLD.rank == 0


def say(text: object = "") -> None:
    """Print on rank 0."""
    if FIRST_RANK:
        print(text, flush=True)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print rows under a header, in aligned columns."""
    lines = [[str(entry) for entry in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    say(f"\n{title}")
    for line in lines:
        say("  " + "   ".join(map(str.ljust, line, widths)).rstrip())
    say()


def beside(ours: Iterable[float], published: Iterable[float], style: str) -> list[str]:
    """Each of our figures, with the published one in brackets."""
    return [f"{a:{style}} ({b:{style}})" for a, b in zip(ours, published, strict=True)]


def show_log() -> None:
    """Print the solver's line for each mesh, and its warnings."""
    logger = logging.getLogger("pgd_fenicsx")
    logger.setLevel(logging.INFO)
    logger.addHandler(logging.StreamHandler(sys.stdout) if FIRST_RANK else logging.NullHandler())


@contextmanager
def pictures() -> Iterator[Path]:
    """The folder to draw into. Without the plotting packages, say so and carry on."""
    try:
        yield Path("output")
    except ImportError as error:
        say(f"The remaining pictures are skipped. {error}")
    else:
        say(f"The pictures are in {Path('output').resolve()}")


def last_steps(solution: pgd.Solution) -> list[pgd.Step]:
    """The last step on each mesh of an adaptive solve."""
    return list({step.refinement: step for step in solution.history}.values())


def describe(step: pgd.Step) -> str:
    """The meshes, the rank and the bound of a step."""
    size = "{} × {} cells".format(*step.cells)
    return f"{size}, {step.rank} modes, {100 * step.relative_error_bound:.2f} %"


def _integral(factor: dolfinx.fem.Function, top: bool = False) -> float:
    """∫ factor over its mesh, or with `top`, its value at the upper end of an interval."""
    space = factor.function_space
    if top:
        return float(factor.x.array[space.tabulate_dof_coordinates()[:, 0].argmax()])
    return space.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(factor * ufl.dx)))


def true_error(solution: pgd.Solution, exact_square: float, load: str) -> float:
    """‖u − u_m‖ = (‖u‖² + ‖u_m‖² − 2 L(u_m))^½, where all other data are zero.

    `load` is "source" for f = 1, so that L(r s) = ∫ r ∫ s, or "top" for a unit flux into the top,
    so that L(r s) = s(top) ∫ r.
    """
    modes = map(solution.mode, range(solution.rank))
    work = sum(_integral(r) * _integral(s, top=load == "top") for r, s in modes)
    return float(np.sqrt(exact_square + solution.energy_norm**2 - 2 * work))
