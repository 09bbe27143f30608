"""Runs the Python blocks of every page, in order, as a reader would."""

import dataclasses
import logging
import re
from pathlib import Path

import cases
import pytest

import pgd_fenicsx as pgd

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(name):
    return re.findall(r"^```python\n(.*?)^```", PAGES[name].read_text(), re.DOTALL | re.MULTILINE)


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
    names, checks = {}, list(CHECKS.get(name, ()))
    for block in blocks(name):
        exec(compile(block, name, "exec"), names)
        assert re.search(r"^\s*assert ", block, re.MULTILINE) or checks.pop(0)(names)
    assert not checks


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
        for kind in (pgd.Solution, pgd.Plate, pgd.Step, pgd.Interval)
        for name in [*vars(kind), *getattr(kind, "__annotations__", ())]
        if not name.startswith("_")
    ]
    assert [name for name in pgd.__all__ + members if not re.search(rf"`{name}\b", text)] == []
    for field in dataclasses.fields(pgd.Options):
        (default,) = re.findall(rf"^\| `{field.name}` \| `(.*?)` \|", text, re.MULTILINE)
        assert eval(default) == field.default
