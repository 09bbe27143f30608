"""Runs pgd_fenicsx, dolfinx in 3D and NGSolve side by side:  ./run python benchmarks/run.py

Every run has its own process and one thread. For every solver the clock starts with the imports
done, the forms compiled by a tiny warm-up in that process, and the problem's description at hand,
with its in-plane mesh or grid. It stops at the answer. So our time includes stating the problem,
all refinement and the bound, and a peer's includes extruding its 3D mesh but not choosing it. A run
under two seconds counts as the best of three. Peak memory is the maximum resident set of the whole
process, summed over ranks. True errors are computed after both are read.

Tables, JSON and charts go to output/. NGSolve is installed into build/ when it is first needed.
The exit status is 1 if a run crashed, and says nothing about the targets.
"""

import argparse
import sys

import fixed_meshes
import many_regions
import report
import to_tolerance
from jobs import HERE

CASES = {
    "fixed": fixed_meshes.fixed,
    "plies": fixed_meshes.plies,
    "tolerance": to_tolerance.tolerance,
    "regions": many_regions.regions,
    "scaling": fixed_meshes.scaling,
    "ranks": fixed_meshes.ranks,
    "degrees": to_tolerance.degrees,
}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the plumbing")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    return arguments


def main() -> int:
    arguments = _arguments()
    flags = ["quick"] if arguments.quick else []
    output = HERE.parent / "output"
    output.mkdir(exist_ok=True)
    stem = output / "-".join(["benchmarks", *flags, *arguments.cases])
    command = " ".join(["./run python benchmarks/run.py", *sys.argv[1:]])
    preamble = f"`{command}` on {report.machine()}."
    if arguments.quick:
        preamble += " The sizes are tiny, so the ratios and the targets mean nothing."
    print(preamble, end="\n\n", flush=True)

    tables = []
    for name in arguments.cases or CASES:
        new = CASES[name](arguments.quick)
        print(*map(report.markdown, new), sep="\n", flush=True)
        tables += new
        report.write(stem, preamble, tables)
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
