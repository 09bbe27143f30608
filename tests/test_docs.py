"""Runs the Python blocks of every page, in order, and the first case files, as a reader would."""

import dataclasses
import inspect
import logging
import re
from pathlib import Path

from mpi4py import MPI

import cases
import pytest

import pgd_fenicsx as pgd
from pgd_fenicsx import cases as readers

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name, language="python"):
    pattern = rf"^```{language}\n(.*?)^```"
    return re.findall(pattern, PAGES[name].read_text(), re.DOTALL | re.MULTILINE)


def save_case(name, path):
    """Write the first case file of a page."""
    if MPI.COMM_WORLD.rank == 0:
        path.write_text(blocks(name, "toml")[0])
    MPI.COMM_WORLD.barrier()
    return path


def readme(names):
    solution = names["solution"]
    interval = solution.bound(pgd.Mean(pgd.Top()))
    return solution.relative_error_bound <= 0.01 and all(v in interval for v in cases.LAMINATED)


def pictures(*stems):
    return lambda names: all(Path(f"{stem}.png").stat().st_size > 10_000 for stem in stems)


# What must hold after each block that has no assertion of its own.
CHECKS = {
    "README.md": [readme],
    "plots.md": [pictures("u", "flux"), pictures("modes", "meshes", "profile", "convergence")],
}


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name)])
def test_code_blocks(name, shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)
    if name == "tutorial.md":
        save_case(name, Path("chip.toml"))
    names, checks = {}, list(CHECKS.get(name, ()))
    for block in blocks(name):
        exec(compile(block, name, "exec"), names)
        assert re.search(r"^\s*assert ", block, re.MULTILINE) or checks.pop(0)(names)
    assert not checks


@pytest.mark.parametrize("name", ["README.md", "tutorial.md"])
def test_a_printed_table_overlaps_the_intervals_of_its_case(name, shared_path):
    found = readers.read_case(save_case(name, shared_path / "case.toml")).solve().goals
    rows = re.findall(r"^(\w+) +[\d.]+ +([\d.]+) +([\d.]+)", blocks(name, "text")[0], re.MULTILINE)
    assert [goal for goal, _, _ in rows] == list(found)
    for goal, lower, upper in rows:
        assert float(lower) <= found[goal].upper and found[goal].lower <= float(upper)


def test_the_readme_shows_the_case_that_its_command_solves():
    (path,) = re.findall(r"pgd-fenicsx solve (\S+)", blocks("README.md", "sh")[0])
    assert blocks("README.md", "toml")[0] == (ROOT / path).read_text()


def test_the_method_names_functions_that_exist():
    source = "".join(path.read_text() for path in ROOT.glob("pgd_fenicsx/**/*.py"))
    names = re.findall(r"`([\w.]+)`", PAGES["method.md"].read_text())
    defined = set(re.findall(r"^ *(?:def |class )?(\w+)[(:]", source, re.MULTILINE))
    assert {part for name in names for part in name.split(".")} - defined == set()


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        target = PAGES[name].parent / (file or name)
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]


def test_the_reference_has_every_public_name_and_every_default():
    text = PAGES["reference.md"].read_text()
    members = [
        name
        for kind in (pgd.Solution, pgd.Plate, pgd.Step, pgd.Interval, readers.Case)
        for name in [*vars(kind), *getattr(kind, "__annotations__", ())]
        if not name.startswith("_")
    ]
    public = pgd.__all__ + readers.__all__ + members
    assert [name for name in public if not re.search(rf"`{name}\b", text)] == []
    for field in dataclasses.fields(pgd.Options):
        (default,) = re.findall(rf"^\| `{field.name}` \| `(.*?)` \|", text, re.MULTILINE)
        assert eval(default) == field.default


def test_the_reference_has_the_arguments_of_every_call():
    text = PAGES["reference.md"].read_text()
    calls = {name: getattr(module, name) for module in (pgd, readers) for name in module.__all__}
    calls |= {name: call for name, call in vars(pgd.Solution).items() if not name.startswith("_")}
    results = {"Case", "Interval", "Solution", "Step"}
    for name, call in calls.items():
        is_error = isinstance(call, type) and issubclass(call, Exception)
        if callable(call) and not is_error and name not in results | {"Options"}:
            stated = re.search(rf"`{name}\((.*?)\)`", text)[1]
            wanted = [key for key in inspect.signature(call).parameters if key != "self"]
            assert re.findall(r"(?:^|, )(\w+)", stated) == wanted, name
