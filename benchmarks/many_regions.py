"""The case of the twelve-layer board with many components."""

import exact
import setups
from jobs import Job, Run, launch
from results import Figure, Table, certified, fastest

# The bracket on ‖u‖² is computed after the clock stops, but within this limit.
LIMIT = 1800


def _by_regions(sites: int, counts: tuple[int, ...], modes: int) -> Table:
    """The same work on the first mesh for each number of regions, then with them grouped."""
    few, full, grouped = (
        launch(
            Job(
                "pgd",
                "components",
                {"count": count, "sites": sites, "grouped": grouped},
                {"modes": (modes, modes)},
            ),
            f"{count} component(s), " + ("grouped by layer" if grouped else "a region each"),
        )
        for count, grouped in [*((count, False) for count in counts), (counts[-1], True)]
    )
    by_group, by_count = (full["seconds"] / run["seconds"] for run in (grouped, few))
    figures = [
        Figure("our time, a region each / the same layout grouped", by_group, "≤", 1.25),
        Figure(f"our time, {counts[-1]} components / {counts[0]}", by_count, "≤", 1.25),
    ]
    return Table("regions", "Twelve-layer board, at equal ranks", [few, full, grouped], figures)


def _peers(ours: Run, sites: int, rtol: float, ladder: list[setups.Setup]) -> list[Run]:
    """dolfinx on finer and finer meshes, until one certainly has the error."""
    runs = []
    for setup in ladder:
        runs.append(setup.run("dolfinx", "components", count=sites**2, sites=sites))
        if exact.relative_error(runs[-1]["energy"], ours["upper"]) <= rtol:
            break
    return runs


def regions(quick: bool) -> list[Table]:
    """Our cost against the number of regions, and against 3D at about the same true error.

    ‖u‖² is only bracketed, so a true error is a range. The 3D solve is given the benefit of the
    doubt: it counts once the lower end of its range meets the tolerance.
    """
    sites, counts, rtol = (2, (2, 4), 0.3) if quick else (10, (10, 100), 0.02)
    size, extras = {"count": counts[-1], "sites": sites}, ("energy", "bracket")
    job = Job("pgd", "components", size, {"rtol": rtol}, extras, limit=LIMIT)
    full = launch(job, f"to {100 * rtol:g} %")
    peers = _peers(full, sites, rtol, setups.COMPONENTS[: 2 if quick else None])
    if full.answer:
        finished = [run for run in (full, *peers) if run.answer]
        lower = max(full["lower"], *(run["energy"] for run in finished))
        exact.add_errors(finished, lower)
        exact.add_errors(finished, full["upper"], "error_at_most")
    peer = fastest(run for run in peers if run["error"] <= rtol)
    seconds = certified(full)["seconds"]
    figures = [
        Figure("our bound, %", 100 * full["bound"], "≤", 100 * rtol),
        Figure(f"time, 3D ({peer.setup}) / ours", peer["seconds"] / seconds),
        Figure("memory, ours / 3D", full["memory"] / peer["memory"]),
    ]
    title = f"Twelve-layer board with {counts[-1]} components, at contrast 1000"
    return [
        Table("regions", title, [full, *peers], figures, "", (rtol,)),
        _by_regions(sites, counts, 3 if quick else 20),
    ]
