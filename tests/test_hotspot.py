"""HotSpot's files, against a Fourier series and closed forms, and their mistakes."""

import codecs
from dataclasses import replace

import hotspot_files as stack
import pytest
from hotspot_files import FILES, LOWER, UPPER, exact_mean

import pgd_fenicsx as pgd
from pgd_fenicsx.cases import read_hotspot
from pgd_fenicsx.cases.hotspot import files, steady
from pgd_fenicsx.cases.hotspot.package import read_package
from pgd_fenicsx.cases.hotspot.settings import Settings
from pgd_fenicsx.cli.survey import imposed_heat

STACKED = {"grid_layer_file": "stack.lcf", "materials_file": "stack.materials"}


@pytest.fixture(autouse=True)
def folder(shared_path, monkeypatch):
    monkeypatch.chdir(shared_path)
    stack.write(shared_path)
    return shared_path


def read_stack(**settings):
    return read_hotspot(trace="stack.ptrace", config="stack.config", settings=STACKED | settings)


def package(**settings):
    flags = {"p": "stack.ptrace", "c": "stack.config"} | STACKED | settings
    return read_package(Settings(flags.items()))


def test_one_die_with_an_overlap_and_a_gap():
    case = read_hotspot(trace="die.ptrace", floorplan="upper.flp", config="stack.config")
    goals = case.solve().goals
    assert list(goals) == ["a", "b"]
    for name, box in UPPER.items():
        assert exact_mean(stack.ONE_DIE, 0, box) in goals[name]
        assert goals[name].half_width <= 0.1


def test_stacked_dies_and_their_steady_files():
    solution = replace(read_stack(), atol=0.01).solve()
    exact = {}
    prefixes = "layer_0_", "layer_1_", "layer_2_", "hsp_", "hsink_"
    for index, prefix in enumerate(prefixes):
        for name, box in (UPPER if index < 2 else LOWER).items():
            exact[prefix + name] = exact_mean(stack.TWO_DIES, index, box)
    assert list(solution.goals) == ["layer_0_a", "layer_0_b", "layer_2_a", "layer_2_c"]
    assert all(exact[name] in interval for name, interval in solution.goals.items())

    # Without an overhang, the twelve inner nodes shrink to the edges.
    side = stack.SIDE
    edges = (0, 0, 0, side), (side, 0, side, side), (0, side, side, side), (0, 0, side, 0)
    for node in range(12):
        exact[f"inode_{node}"] = exact_mean(stack.TWO_DIES, 3 + (node > 3), edges[node % 4])
    rows = [line.split("\t") for line in steady.steady_text(package(), solution).splitlines()]
    assert [name for name, _ in rows] == list(exact)
    assert {name: float(kelvin) for name, kelvin in rows} == pytest.approx(exact, abs=0.03)

    grid = steady.grid_text(package(), (2, 4), solution).splitlines()
    assert grid[::9] == [f"Layer {number}:" for number in range(5)]
    for index, point in (1, (0.0015, 0.003)), (7, (0.0035, 0.001)):
        number, kelvin = grid[1 + index].split("\t")
        assert int(number) == index
        assert float(kelvin) == pytest.approx(exact_mean(stack.TWO_DIES, 0, point * 2), abs=0.1)


def test_resistivities_of_units_act_only_when_asked_for(folder):
    units = "hidden 0.001 0.001 0 0 1e6 9\nall 0.004 0.004 0 0 1e6 0.02 silicon\n"
    stack.write(folder, {"upper.flp": units, "die.ptrace": "hidden all\n0 16\n"})
    given = {"trace": "die.ptrace", "floorplan": "upper.flp", "config": "stack.config"}
    with pytest.warns(UserWarning, match=r"upper\.flp, line 1: .* without -detailed_3D on"):
        plain = read_hotspot(**given)
    detailed = read_hotspot(**given, settings={"detailed_3D": "on"})
    # 1e6 W/m² cross the die and then 5, 2.5 and 10 K of interface, spreader and sink.
    assert 300 + 32 + 17.5 + 1.5 in plain.solve().goals["all"]
    assert 300 + 32 + 17.5 + 3.0 in detailed.solve().goals["all"]


def test_slivers_and_noise_keep_the_power_and_the_squares_are_centred(folder):
    units = "a 0.001001 0.003 0 0\nb 1e-6 0.003 0.0010000000000000002 0\nc 0.001 0.003 0.001002 0\n"
    stack.write(folder, {"upper.flp": units, "die.ptrace": "a b c\n1 2 4\n"})
    case = read_hotspot(trace="die.ptrace", floorplan="upper.flp", settings={"s_sink": 0.02})
    assert sum(heat.sum() for heat in imposed_heat(case.problem).values()) == pytest.approx(7, 1e-9)
    low, high = case.problem.plate._meshes.box
    assert [*(high - low), *(high + low)] == pytest.approx([0.03, 0.03, 0.002002, 0.003])


def essence(package):
    """All but the numbers of the lines."""
    layers = [
        replace(layer, units=[replace(unit, place="") for unit in layer.units])
        for layer in package.layers
    ]
    return replace(package, layers=layers)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.replace(" ", " \t").strip().encode("utf-16"),
        lambda text: ("# 5 µm\n" + text.replace("\n", "  # note\n\n  ")).encode("cp1252"),
        lambda text: text.replace("b a c", "B A C").replace("-k_s", "-K_S").encode(),
    ],
)
def test_files_however_saved(folder, save):
    plain = essence(package())
    stack.write(folder, save=save)
    assert essence(package()) == plain


def test_paths_with_blanks_beside_the_file_that_names_them(folder, monkeypatch):
    plain = essence(package())
    changes = {
        "lower die.flp": FILES["lower.flp"],
        "my stack.lcf": FILES["stack.lcf"].replace("lower.flp", "lower die.flp"),
        "stack.config": FILES["stack.config"] + "-grid_layer_file my stack.lcf\n",
    }
    stack.write(folder, changes)
    monkeypatch.chdir(folder.parent)
    names = {"c": "stack.config", "p": "stack.ptrace", "materials_file": "stack.materials"}
    settings = Settings((key, str(folder / name)) for key, name in names.items())
    assert essence(read_package(settings)) == plain


def test_which_setting_wins():
    assert package().layers[-1].conductivity == 200
    assert package(K_SINK="5").layers[-1].conductivity == 5
    assert package(k_sink="5", material_sink="silicon").layers[-1].conductivity == 140
    assert package(model_type="grid", grid_rows="39", p_sink="1") == package()
    with pytest.warns(UserWarning, match=r"'r_convex' is ignored\. Did you mean 'r_convec'\?"):
        assert package(r_convex="1") == package()


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("o", "out.ttrace", "transients"),
        ("model_secondary", 1, "secondary heat path"),
        ("use_microchannels", 1, "microfluidic"),
        ("use_microfluidic_cooling", 1, "microfluidic"),
        ("leakage_used", 1, "leakage"),
        ("package_model_used", 1, "package model"),
        ("block_omit_lateral", 1, "lateral"),
        ("s_spreader", 0.003, "must cover the die"),
        ("r_convec", 0, "must be positive"),
        ("detailed_3D", "yes", "'on', 'off'"),
        ("material_sink", "Silicon", "Did you mean 'silicon'"),
    ],
)
def test_a_setting_is_refused_by_name(key, value, message):
    with pytest.raises(pgd.ProblemError, match=f"^-{key}: .*{message}"):
        read_stack(**{key: value})


@pytest.mark.parametrize(
    ("name", "right", "wrong", "message"),
    [
        ("lower.flp", "0 0.001\n", "0 0.001 1e6\n", "line 2: .* has 5 number"),
        ("lower.flp", "0 0.001\n", "0 0,001\n", "line 2: the bottom y .* with a point"),
        ("lower.flp", "0.003", "-0.003", "line 2: the height must be positive"),
        ("lower.flp", "0.003", "nan", "line 2: the height must be a finite"),
        ("lower.flp", "0.003 0 0.001", "0.003", "line 2: .* three fields .* no unit 'c'"),
        ("lower.flp", "0.003", "0.0031", "line 1: .* of one size"),
        ("lower.flp", "0.001 0 0", "1e-12 0 0", "line 1: the unit 'a' is less than"),
        ("lower.flp", "c ", "A ", "line 2: the name 'A' is taken"),
        ("stack.ptrace", "b a c a", "b c a a", "line 1: column 2: .* in layer_0 named 'c'"),
        ("stack.ptrace", "b a c a", "b b c a", "line 1: the unit 'b' in layer_0 has two"),
        ("stack.ptrace", "b a c a", "b a c", "line 1: the unit 'a' in layer_2 has no column"),
        ("stack.ptrace", "b a c a", "b a c a d", "line 1: column 5, 'd', is one too many"),
        ("stack.ptrace", "3 0 1", "3 0", "line 3: there are 3 powers for 4 names"),
        ("stack.ptrace", "3 0 1", "#DIV/0! 0 1", "line 3: the power of 'b'"),
        ("stack.ptrace", "3 0 1", "#N/A 0 1", "line 3: the power of 'b'"),
        ("stack.ptrace", "b a c a", "b,a,c,a", "line 1: .* blanks or tabs between fields"),
        ("lower.flp", "c 0.004 0.003 0 0.001", "c;1;1;0;0", "line 2: .* blanks or tabs between"),
        ("lower.flp", "0.003", "n/a", r"line 2: .* 1 number\(s\) before 'n/a'"),
        ("stack.ptrace", "3 0 1", "3 0 1_0", "line 3: the power of 'c'"),
        ("stack.ptrace", "3 0 1", "3 0 1e300", "line 3: the power of 'c' must be at most"),
        ("stack.ptrace", "3 0 1", "3 0 nan", "line 3: the power of 'c'"),
        ("stack.ptrace", "3 0 1", "3 0 1e999", "line 3: the power of 'c'"),
        ("stack.ptrace", "\n1 2 0 0.5\n3 0 1 1.5", "", "line 1: no row of powers"),
        ("stack.lcf", "silicon", "silcon", "line 4: .* Did you mean 'silicon'"),
        ("stack.lcf", "2\nY", "2\nN", "line 2: a layer without lateral heat flow"),
        ("stack.lcf", "2\nY", "0\nY", "line 7: layers are numbered"),
        ("stack.lcf", "2\nY", "3\nY", "there is no layer 2"),
        ("stack.lcf", "lower.flp", "pipes.csv", "line 6: microfluidic"),
        ("stack.lcf", "lower.flp", "lowr.flp", "line 6: there is no file 'lowr.flp'"),
        ("stack.lcf", "2e-5\nupper.flp", "2e-5", "line 14: the file ends before the floorplan"),
        ("stack.materials", "9e-4\n", "", "line 5: the viscosity must be"),
        ("stack.config", "-t_sink", "t_sink", "line 3: a line must be `-key value`"),
        ("stack.config", "-t_sink 0.002", "-t_sink", "line 3: the key 't_sink' has no value"),
        ("stack.config", "0.002", "2mm", "line 3: t_sink must be a finite number"),
    ],
)
def test_a_mistake_is_named(folder, name, right, wrong, message):
    stack.write(folder, {name: FILES[name].replace(right, wrong, 1)})
    with pytest.raises(pgd.ProblemError, match=f"^{name}[,:] {message}"):
        read_stack()


@pytest.mark.parametrize(("key", "kind"), [("c", "settings"), ("materials_file", "materials")])
def test_an_empty_file_draws_a_warning(folder, key, kind):
    stack.write(folder, {"empty": ""})
    with pytest.warns(UserWarning, match=f"empty: the file holds no {kind}"):
        read_hotspot(trace="die.ptrace", floorplan="upper.flp", settings={key: "empty"})


def test_a_thickness_in_another_unit_draws_a_warning(folder):
    with pytest.warns(UserWarning, match=r"-t_sink: t_sink is 6\.9 m\. All lengths are in metres"):
        package(t_sink="6.9")
    stack.write(folder, {"stack.lcf": FILES["stack.lcf"].replace("2e-4", "200")})
    with pytest.warns(UserWarning, match=r"stack\.lcf, line 5: the thickness is 200 m"):
        package()


def test_the_limits(folder):
    layer = "{}\nY\nN\n1\n1\n1\nlower.flp\n"
    for name, text, message in [
        ("lower.flp", "u 1 1 0 0\n" * (files.MAX_UNITS + 1), "10,000 units"),
        ("stack.lcf", "".join(map(layer.format, range(files.MAX_LAYERS + 1))), "500 layers"),
        ("stack.ptrace", "b a c a\n" + "1\n" * (files.MAX_TRACE_ROWS + 1), "2,000,000 rows"),
    ]:
        stack.write(folder, {name: text})
        with pytest.raises(pgd.ProblemError, match=f"^{name}.* the limit of {message}"):
            read_stack()
