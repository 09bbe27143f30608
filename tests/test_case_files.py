"""Case files, against closed forms and values from elsewhere, and their mistakes."""

import codecs
import re
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from cases import COMM

import pgd_fenicsx as pgd
from pgd_fenicsx.cases import read_case, schema
from pgd_fenicsx.cli.survey import exchanged_heat, heated_faces, hottest_point

DEMOS = Path(__file__).parents[1] / "demos"

# 3 W enter 200 mm² from below, and 1 W more between the upper two layers. All flows straight up.
COLUMN = """
length_unit = "mm"
outline = [0, 0, 20, 10]
atol = 1e-6

[[layers]]
name = "chip µ"
thickness = 1
conductivity = 100

[[layers]]
name = "glue"
thickness = 0.5
conductivity = [7, 7, 2]

[[layers]]
name = "lid"
thickness = 2

[[materials]]
layer = "lid"
conductivity = [[50, 1, 0], [1, 50, 0], [0, 0, 40]]

[[contacts]]
between = ["glue", "chip µ"]
resistance = 1e-4

[[sources]]
between = ["glue", "lid"]
power = 1

[[boundary]]
face = ["top", "bottom"]
h = 1000
ambient = 20

[[boundary]]
face = "bottom"
power = 3

[goals]
top = { mean = "top" }
joint = { mean = "interface", between = ["glue", "lid"] }
bottom = { mean = "bottom" }
stored = { integral = "volume", layer = "lid" }
flow = { heat_flow = "top" }
slope = { gradient = "z", layer = "glue" }
drop = { weights = [{ face = "bottom", weight = 5000 }, { face = "top", weight = -5000 }] }
"""
EXACT = {
    "top": 40,
    "joint": 41,
    "bottom": 41 + 15000 * (0.25e-3 + 1e-4 + 1e-5),
    "stored": 40.5 * 400e-9,
    "flow": -4,
    "slope": -7500,
    "drop": 1 + 15000 * (0.25e-3 + 1e-4 + 1e-5),
}


@pytest.fixture
def read(shared_path):
    def read(contents):
        path = shared_path / "my case.toml"
        if COMM.rank == 0:
            path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read_case(path)

    return read


def heat(case, solution):
    return exchanged_heat(case.problem, solution, case._labels.boundary)


def test_every_kind_of_entry_and_of_goal_in_a_column(read):
    case = read(COLUMN.replace("atol = 1e-6", "rtol = 1e-5"))
    solution = case.solve()
    assert {name: goal.value for name, goal in solution.goals.items()} == pytest.approx(EXACT, 1e-5)
    assert heat(case, solution) == pytest.approx({"top and bottom": -4})
    hottest = hottest_point(solution)
    assert (hottest.layer, hottest.point[2]) == ("chip µ", 0)
    assert hottest.temperature == pytest.approx(EXACT["bottom"])
    assert heated_faces(case.problem) == [("chip µ", "bottom"), ("lid", "bottom")]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: text.replace(" = ", "\t=\xa0").strip().encode("cp1252"),
    ],
)
def test_a_file_however_saved(read, save):
    plain, case = read(COLUMN), read(save(COLUMN))
    assert (case.goals, case.problem.plate.layers) == (plain.goals, plain.problem.plate.layers)


@pytest.mark.parametrize(
    ("plane", "flow"),
    [
        ("outline = [0, 4]\nsides = { hot = 0, cold = 4 }", 15),
        (
            "outline = { shapes = [[0, 0, 4, 3]], holes = [[0, 1, 4, 2]] }\n"
            "sides = { hot = [[0, 0], [0, 3]], cold = [4, 0, 4, 3] }",
            0.3,
        ),
    ],
)
def test_heat_between_two_sides(read, plane, flow):
    case = read(f"""
        length_unit = "cm"
        {plane}
        layers = [{{ name = "bar", thickness = 2, conductivity = 3 }}]
        boundary = [
            {{ face = "side", side = "hot", temperature = 30 }},
            {{ face = "side", side = "cold", temperature = 20 }},
        ]
        goals.flow = {{ heat_flow = "side", side = "hot" }}
    """)
    solution = case.solve()
    assert flow in solution.goals["flow"]
    assert heat(case, solution) == pytest.approx({"side hot": flow, "side cold": -flow})


def test_convection_is_told_from_the_flux_on_the_same_face(read):
    case = read("""
        outline = [0, 2]
        layers = [{ name = "slab", thickness = 1, conductivity = 1 }]
        boundary = [
            { face = "top", h = 1, ambient = 0, flux = 3 },
            { face = "bottom", temperature = 0 },
        ]
        sources = [{ density = 2 }]
    """)
    # u = 3z − z², so the top is at 2.
    assert heat(case, case.solve()) == pytest.approx({"top": -4, "bottom": -6})


def test_convection_without_an_ambient_draws_a_warning(read):
    with pytest.warns(UserWarning, match=r"boundary\[1\]: h has no ambient, so the air is at 0"):
        read(COLUMN.replace("ambient = 20", ""))


def test_materials_may_cover_a_layer_but_must_leave_no_part_bare(read):
    text = """
        outline = [0, 3]
        regions = { a = [0, 1], b = [1, 3] }
        layers = [{ name = "slab", thickness = 1, conductivity = 99 }]
        materials = [{ region = "a", conductivity = 1 }, { region = "b", conductivity = 2 }]
        boundary = [{ face = "top", temperature = 1 }, { face = "bottom", temperature = 0 }]
        goals.flow = { heat_flow = "top" }
    """
    assert 1 * 1 + 2 * 2 in read(text).solve().goals["flow"]
    with pytest.raises(pgd.ProblemError, match=r"layers\[1\]: the key 'conductivity' is missing"):
        read(text.replace(", conductivity = 99", "").replace("[1, 3]", "[1, 2]"))


def test_a_name_may_hold_a_joiner(read):
    name = "گرم\u200cترین"
    assert name in read(COLUMN.replace("slope =", f'"{name}" =')).goals


def test_a_mesh_file_lies_beside_its_case(read, shared_path):
    if COMM.rank == 0:
        shutil.copy(DEMOS / "gmsh_plate.msh", shared_path / "a plate.msh")
    case = read("""
        mesh = "a plate.msh"
        mesh_unit = "mm"
        length_unit = "µm"
        layers = [{ name = "board", thickness = 800, conductivity = 1 }]
        options.degree = 2
    """)
    assert case.problem.plate._meshes.box[1] == pytest.approx([0.12, 0.08])
    assert case.problem.plate.z[-1] == pytest.approx(8e-4)
    assert (case.options.degree, case.rtol, case.atol) == (2, 0.01, 0)


def test_the_manual_has_every_key_and_a_true_example(read):
    manual = (DEMOS.parent / "docs" / "cases.md").read_text(encoding="utf-8")
    tables = [*schema.Table.__subclasses__(), *schema.Located.__subclasses__()]
    keys = {key for table in tables for key in table.model_fields}
    assert "facet_tags" in keys and not keys - set(re.findall(r"`\[*(\w+)\]*`", manual))
    goals = replace(read(re.search(r"(?s)```toml\n(.*?)```", manual)[1]), atol=0.3).solve().goals
    rows = re.findall(r"(?m)^(\w+) +([\d.]+) +[\d.]+ +[\d.]+ +°C", manual)
    assert {name: float(value) in goals[name] for name, value in rows} == dict.fromkeys(goals, True)


def test_iso_10211_case_4():
    case = read_case(DEMOS / "cases" / "iso_10211_case_4.toml")
    solution = case.solve()
    flow = solution.goals["cold_face"]
    assert -flow.upper <= 0.54004 and -flow.lower >= 0.53995 and flow.half_width <= 0.0005
    flows = heat(case, solution)
    assert flows["top"] + flows["side of protrusion"] == pytest.approx(-flows["bottom"])
    assert flows["bottom"] == pytest.approx(-0.54, abs=0.002)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("thickness = 0.5", "thikness = 0.5", r"layers\[2\]: .* Did you mean 'thickness'\?"),
        ("thickness = 0.5", "", r"layers\[2\]: the key 'thickness' is missing"),
        ("thickness = 0.5", 'thickness = "0.5 mm"', r"layers\[2\].thickness: must be a positive"),
        ("thickness = 0.5", "thickness = true", "must be a positive"),
        ("thickness = 0.5", "thickness = 0,5", "not valid TOML.*line 13"),
        ("thickness = 0.5", "thickness = .5", r"line 13.*'thickness = \.5'.*digit on each side"),
        ("thickness = 0.5", "thickness = 0.5 mm", "line 13.* without units"),
        ('"glue"', "“glue”", "line 12.* straight quotes"),
        ("power = 1", "power = 1e250", r"sources\[1\].power: must be at most 1e\+30"),
        ("conductivity = 100", "conductivity = -1", r"layers\[1\].conductivity: must be a pos"),
        ("[7, 7, 2]", "[7, 2]", r"layers\[2\].conductivity: a list needs 3 entries"),
        ("[1, 50, 0]", "[2, 50, 0]", r"materials\[1\].conductivity: .* symmetric"),
        ("atol = 1e-6", "regions.a = [30, 0, 40, 5]", r"regions.a: .*\[0, 0, 20, 10\] mm"),
        ("atol = 1e-6", "regions.a = [0, 5]", "regions.a: .* 2D case"),
        ("atol = 1e-6", "regions.a = [0, 5, 1]", r"regions.a: must be \[x0, y0, x1, y1\]"),
        ("[0, 0, 20, 10]", "{ shapes = [[0, 0, 1, 1]], holes = [[0, 0, 2, 2]] }", "leave nothing"),
        ("atol = 1e-6", 'options.progress = "no"', "options: progress must be true or false"),
        ('gradient = "z"', "gradient = [0, 1]", "goals.slope: .* length 3"),
        ("[goals]", '[[boundary]]\nface = "top"\nlayer = "lid"\nflux = 1\n[goals]', r"\[3\]: it w"),
        ("conductivity = 100", "", r"layers\[1\]: the key 'conductivity' is missing"),
        ("conductivity = 100", "conductivity = nan", r"layers\[1\].conductivity: must be"),
        ("conductivity = 100", "conductivity = [[1, 2], [1]]", r"layers\[1\].conductivity: must"),
        ("thickness = 2", 'thickness = 2\nfootprint = "a"', r"layers\[3\].footprint: .* 'a'"),
        ('"mm"', '"MM"', r"length_unit: .* Did you mean 'mm'\?"),
        ("[0, 0, 20, 10]", "[20, 10, 5, 5]", r"outline is empty.*\[20, 10, 5, 5\]"),
        ("[0, 0, 20, 10]", "{ shapes = [0, 0, 1, 1] }", "outline: must be"),
        ("outline =", 'mesh = "a.msh"\noutline =', "not outline and mesh together"),
        ("atol = 1e-6", "atol = 0", "atol or rtol must be positive"),
        ("atol = 1e-6", "options.degre = 2", r"options: .* Did you mean 'degree'\?"),
        ("atol = 1e-6", "options.degree = 9", "options: degree must be"),
        ("[[sources]]", "[sources]", r"\[\[sources\]\], in double brackets"),
        ("power = 1", "power = 1\natol = 1", "belongs at the top"),
        ("power = 1", "power = 1\ndensity = 1", r"sources\[1\]: give one of power, density"),
        ("power = 3", "power = 3\ntemperature = 1", r"boundary\[2\]: give one of"),
        ("power = 3", "power = 3\nambient = 1", "ambient needs h"),
        ("power = 3", 'power = 3\nlayer = "glue"', r"boundary\[2\]: .* nowhere exposed"),
        ("power = 3", 'power = 3\nside = "a"', "'bottom' takes region and layer, but not side"),
        ("h = 1000", "h = 1000\npower = 1", "power takes one face"),
        ('["top", "bottom"]', '"bottom"', r"boundary\[2\]: it would replace boundary\[1\]"),
        ('["top", "bottom"]', '"Top"', r"boundary\[1\].face: .* Did you mean 'top'\?"),
        ('layer = "lid" }', 'layer = "lids" }', r"goals.stored: .* Did you mean 'lid'\?"),
        ('{ mean = "top" }', '{ maen = "top" }', r"goals.top: .* Did you mean 'mean'\?"),
        ("weight = 5000", "wieght = 5000", r"goals.drop.weights\[1\]: .* Did you mean 'weight'"),
        ("top = {", '"a\\nb" = {', "on one line"),
    ],
)
def test_a_mistake_is_named(read, right, wrong, message):
    with pytest.raises(pgd.ProblemError, match=f"(?s)my case.toml: .*{message}"):
        read(COLUMN.replace(right, wrong, 1))


def test_files_that_are_no_cases(read, shared_path):
    for contents, message in [
        (b"PK\3\4\0\0", "not a text file"),
        (b"", "'layers' is missing"),
        (b"a = " + b"[" * 100_000, "not valid TOML"),
        (COLUMN + "[[layers]]\nname = 'a'\nthickness = 1\n" * 500, "limit of 500"),
    ]:
        with pytest.raises(pgd.ProblemError, match=message):
            read(contents)
    with pytest.raises(pgd.ProblemError, match=r"Did you mean 'my case\.toml'"):
        read_case(shared_path / "mycase.toml")
