"""Runs pgd_fenicsx, dolfinx in 3D and NGSolve side by side:  ./run python benchmarks/run.py

Every run has its own process and one thread. For every solver the clock starts with the imports
done, the forms compiled by a tiny warm-up in that process, and the problem's description at hand,
with its in-plane mesh or grid. It stops at the answer. So our time includes stating the problem,
all refinement and the bound, and a peer's includes extruding its 3D mesh but not choosing it. A run
under two seconds counts as the best of five. Peak memory is the maximum resident set of the whole
process, summed over ranks. True errors are computed after both are read.

Runs that are known to lose are left out: GAMG and MUMPS on the large meshes, ICC in `plies` where
PETSc has hypre, and the coarsest meshes in `regions`.

Tables, JSON and charts go to output/. NGSolve is installed into build/ when it is first needed.
The exit status is 1 if a run crashed, and says nothing about the targets.
"""

import argparse
import sys
from pathlib import Path

import fixed_meshes
import hotspot
import many_regions
import report
import to_tolerance
from jobs import HERE, Request
from results import sharpness

CASES = {
    "fixed": fixed_meshes.fixed,
    "plies": fixed_meshes.plies,
    "tolerance": to_tolerance.tolerance,
    "regions": many_regions.regions,
    "vias": many_regions.vias,
    "growth": many_regions.growth,
    "grouping": many_regions.grouping,
    "checkerboard": to_tolerance.checkerboard,
    "goals": to_tolerance.goals,
    "hotspot": hotspot.whole_command,
    "export": fixed_meshes.export,
    "scaling": fixed_meshes.scaling,
    "ranks": fixed_meshes.ranks,
    "degrees": to_tolerance.degrees,
}


def _existing(text: str) -> Path:
    if not Path(text).exists():
        raise argparse.ArgumentTypeError(f"{text} does not exist")
    return Path(text).resolve()


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the plumbing")
    parser.add_argument("--no-peers", action="store_true", help="run pgd_fenicsx only")
    parser.add_argument(
        "--earlier",
        type=_existing,
        metavar="CHECKOUT",
        help="another version of pgd_fenicsx, to compare in fixed, plies, tolerance and export",
    )
    parser.add_argument("--hotspot", type=_existing, metavar="BINARY", help="HotSpot, as a peer")
    parser.add_argument(
        "--hotspot-files",
        type=_existing,
        nargs=4,
        metavar=("CONFIG", "FLP", "PTRACE", "MATERIALS"),
        help="the input of the case hotspot, which is skipped without it",
    )
    parser.add_argument(
        "--output",
        type=Path,
        default=HERE.parent / "output",
        metavar="FOLDER",
        help="for the results",
    )
    arguments = parser.parse_args()
    if arguments.earlier and not (arguments.earlier / "pgd_fenicsx" / "__init__.py").exists():
        parser.error(f"{arguments.earlier} holds no package pgd_fenicsx")
    if arguments.hotspot and not arguments.hotspot_files:
        parser.error("--hotspot needs --hotspot-files")
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    return arguments


def main() -> int:
    arguments = _arguments()
    flags = ["quick"] if arguments.quick else []
    request = Request(
        quick=arguments.quick,
        peers=not arguments.no_peers,
        earlier=arguments.earlier,
        hotspot=arguments.hotspot,
        hotspot_files=arguments.hotspot_files,
    )
    output = arguments.output
    output.mkdir(parents=True, exist_ok=True)
    stem = output / "-".join(["benchmarks", *flags, *arguments.cases])
    command = " ".join(["./run python benchmarks/run.py", *sys.argv[1:]])
    preamble = f"`{command}` on {report.machine()}."
    if arguments.quick:
        preamble += " The sizes are tiny, so the ratios and the targets mean nothing."
    print(preamble, end="\n\n", flush=True)

    tables = []
    for name in arguments.cases or CASES:
        new = CASES[name](request)
        print(*map(report.markdown, new), sep="\n", flush=True)
        tables += new
        report.write(stem, preamble, tables + sharpness(tables))
    print(*map(report.markdown, sharpness(tables)))
    print(f"Wrote {stem}.md and .json")

    # Not earlier, because a worker's peak memory starts from that of this process.
    import chart

    for table in tables:
        path = output / ("-".join(["benchmarks", *flags, table.name]) + ".png")
        if table.tolerances and chart.draw(table, path):
            print(f"Wrote {path}")
    return int(any(run.crashed for table in tables for run in table.runs))


if __name__ == "__main__":
    sys.exit(main())
