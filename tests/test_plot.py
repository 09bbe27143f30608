import base64
import io
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from cases import COMM, grid, homogenisation, laminated, line, prescribed_flux
from file_cases import stack, stack_temperature

import pgd_fenicsx as pgd
from pgd_fenicsx import plot
from pgd_fenicsx.plot import output, patches, plans
from pgd_fenicsx.plot.view import View
from pgd_fenicsx.solution.separable import Separable

image = pytest.importorskip("matplotlib.image")
pytest.importorskip("pyvista")


@pytest.fixture(scope="module")
def flat():
    return pgd.solve(prescribed_flux(), rtol=0.2, options=pgd.Options.published())


@pytest.fixture(scope="module")
def solid():
    return pgd.approximate(laminated(), 3)


def pixels(path):
    return image.imread(path)[:, :, :3]


def colourful(picture):
    """The pixels that are neither text, lines nor background."""
    return np.ptp(picture, axis=2) > 0.1


def surface(solution, groups):
    """The whole surface on every rank, with u_m and the x component of A∇u_m."""
    fields = solution._fields
    values = [lambda at, _: fields.temperature_at(at), lambda at, _: fields.flux_at(at)[:, 0]]
    own = patches.joined(list(patches.sampled(fields.meshes, groups, values, 3)))
    return patches.joined(COMM.allgather(own))


def section(meshes, axis, position):
    if axis == 2:
        return [patches.horizontal_section(meshes, position)]
    return patches.vertical_section(meshes, axis, position, 1e-14)


def area(surface):
    points = np.pad(surface.points, ((0, 0), (0, 3 - surface.points.shape[1])))
    a, b, c = points[surface.triangles.T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


@pytest.fixture
def figure_of(monkeypatch, shared_path):
    """Draws a chart, and gives its matplotlib figure on rank 0 and None elsewhere."""
    figures, make = [], output._figure

    def recorded(**style):
        figure, show = make(**style)
        figures.append(figure)
        return figure, show

    def draw(function, subject, **arguments):
        path = shared_path / "new folder" / "picture.png"
        assert function(subject, str(path), **arguments) == path
        return figures.pop() if COMM.rank == 0 else None

    monkeypatch.setattr(output, "_figure", recorded)
    return draw


def colour_at(axes, x, y):
    """The colour that a chart has at a place in the coordinates of some axes."""
    buffer = io.BytesIO()
    axes.figure.savefig(buffer, format="png", dpi=axes.figure.dpi)
    buffer.seek(0)
    column, row = axes.transData.transform((x, y)).astype(int)
    return pixels(buffer)[-1 - row, column]


def colour(name, share):
    from matplotlib import colormaps

    return pytest.approx(colormaps[name](share)[:3], abs=0.03)


def plates_in(path):
    """The box round each panel's plate in a rendered picture, above the colour bars."""
    picture = pixels(path)[:-100]
    drawn = colourful(picture)
    columns = np.flatnonzero(drawn.any(axis=0))
    rows = np.flatnonzero(drawn.any(axis=1))
    runs = np.split(columns, 1 + np.flatnonzero(np.diff(columns) > 20))
    return [picture[rows[0] : rows[-1], run[0] : run[-1]] for run in runs]


def test_each_panel_of_a_flux_has_its_own_colours_and_voids_have_none(shared_path):
    """The z components are 2, 4 and 6 for A∇u, and one more for q̂."""

    def exact(x):
        return np.full(x.shape, 4.5)

    path = plot.flux(stack(2), shared_path / "q.png", component="z", exact=exact)
    values = [(4.5, 4.5, 4.5), (2, 4, 6), (3, 5, 7)]
    for panel, (base, post, roof) in zip(plates_in(path), values, strict=True):
        rows, columns = (np.array([[1, 3, 5]]).T * panel.shape[:2] // 6).T
        for row, value in zip(rows, (roof, post, base), strict=True):
            assert panel[row, columns[1]] == colour("viridis", (value - 2) / 5)
        assert (panel[rows[1], columns[[0, 2]]] == 1).all()


def test_a_level_slice_has_the_colour_of_its_value_and_the_area_of_its_solid(shared_path):
    def area_with(path, share):
        wanted = np.array(colour("viridis", share).expected)
        return (abs(pixels(path)[:-100] - wanted).max(axis=2) < 0.05).sum()

    slices = {"z": 0.1}
    path = plot.flux(stack(3), shared_path / "q.png", component="x", slices=slices, edges=True)
    assert area_with(path, 1.0) / area_with(path, 0.0) == pytest.approx(1 / 8, rel=0.15)


def test_a_profile_has_both_sides_of_a_contact_and_a_gap_in_a_void(figure_of):
    through, beside = (figure_of(plot.profile, stack(3), at=(x, 1.2)) for x in (1.5, 2.5))
    if through is not None:
        u, z = through.axes[0].lines[0].get_data()
        assert u == pytest.approx(1.5 + 2 * z + 10 * np.searchsorted([0.1, 0.3], z))
        assert u[abs(z - 0.1) < 1e-6] == pytest.approx([1.7, 11.7])
        q, z = beside.axes[3].lines[1].get_data()
        assert q == pytest.approx(np.select([z < 0.1, z > 0.3], [3, 7], np.nan), nan_ok=True)


def test_modes_draw_their_factors(figure_of):
    line_modes, plane_modes = (figure_of(plot.modes, stack(dim)) for dim in (2, 3))
    flux_modes = figure_of(plot.modes, stack(3), flux=True)
    if line_modes is not None:
        x, r = line_modes.axes[0].lines[0].get_data()
        assert r == pytest.approx(x, nan_ok=True) and np.nanmax(x) == 3
        s, z = line_modes.axes[3].lines[0].get_data()
        assert np.nanmax(s) == pytest.approx(20.8) and z[np.nanargmax(s)] == pytest.approx(0.4)
        assert colour_at(plane_modes.axes[0], 1.2, 0.3) == colour("RdBu_r", 0.7)
        assert colour_at(flux_modes.axes[0], 2.3, 0.3) == colour("viridis", 1.0)


def test_meshes_draw_indicators_whose_squares_sum_to_the_bound(flat, solid, figure_of):
    bars, triangles = (figure_of(plot.meshes, solution) for solution in (flat, solid))
    if bars is not None:
        heights = [path.vertices[:, 1].max() for path in bars.axes[0].collections[0].get_paths()]
        widths = [bar.get_width() for bar in bars.axes[1].containers[0]]
        colours = triangles.axes[0].collections[0].get_array()
        assert (len(heights), len(widths)) == flat.plate.cells
        for values, solution in (heights, flat), (widths, flat), (colours, solid):
            assert np.linalg.norm(values) == pytest.approx(solution.error_bound)


def test_a_heat_map_shows_one_layers_side_of_a_contact(figure_of):
    units = plans.Units("cm", 0.01, "K")
    roof = figure_of(plans.heat_map, stack(3), layer="roof", face="bottom", units=units)
    post = figure_of(plans.heat_map, stack(2), layer="post", face="top")
    if roof is not None:
        axes = roof.axes[0]
        assert axes.get_title() == "Bottom of roof: 21.6 to 23.6 K"
        assert colour_at(axes, 250, 250) == colour("inferno", 0.75)
        assert axes.get_xlim() == pytest.approx((100, 300), abs=5)
        places = {text.get_text(): np.array(text.get_position()) for text in axes.texts}
        assert places["post"] == pytest.approx([150, 150])
        assert abs(places["eaves"] - 150).max() > 50
        x, u = post.axes[0].lines[0].get_data()
        assert u == pytest.approx(x + 10.6, nan_ok=True)
        assert (np.nanmin(x), np.nanmax(x)) == (1, 2)


def test_a_stack_is_drawn_with_its_footprints_and_its_names_as_text(figure_of):
    odd = r"$\oops{$"
    layers = [pgd.Layer(odd, 1e-6, footprint=[odd, "b"]), pgd.Layer("lid", 0.5)]
    regions = {odd: lambda x: (x[0] < 1) & (x[1] > 2), "b": lambda x: (x[0] > 3) & (x[1] > 2)}
    plate = pgd.Plate(grid([0, 1, 3, 4], [0, 2, 3]), layers, regions=regions)
    figure = figure_of(plans.stack, plate)
    if figure is not None:
        plan, section = figure.axes
        assert {text.get_text() for text in plan.texts} == {odd, "b"}
        names = [label.get_text() for label in section.child_axes[0].get_yticklabels()]
        assert names == [f"{odd}: 4 × 1 × 1e-06", "lid: 4 × 3 × 0.5"]
        assert colour_at(plan, 0.2, 2.1) == colour("Set3", 0)
        assert colour_at(plan, 2, 1) == colour("Set3", 1)
        assert colour_at(section, 2, 0.3) == colour("Set3", 1)
        assert colour_at(section, 3.5, 0.05) == colour("Set3", 0)
        assert (colour_at(section, 2, 0.05) == 1).all()


def test_the_skin_of_a_stack_is_its_exposed_surface():
    for dim, expected in (2, 0.7), (3, (18 + 1.2) + 0.8 + (12 + 1) - 2):
        skin = surface(stack(dim), patches.skin(stack(dim)._fields.meshes))
        assert area(skin) == pytest.approx(expected)
        layer = np.rint(skin.values[:, 0] - stack_temperature(skin.points, 0)) / 10
        faces = np.array([0, 0.1, 0.3, 0.4])
        low, high = faces[layer.astype(int) + np.array([[0], [1]])]
        assert skin.points[:, -1] == pytest.approx(np.clip(skin.points[:, -1], low, high))


@pytest.mark.parametrize(
    ("axis", "position", "expected"),
    [(0, 0.5, 0.3), (0, 1, 0.8), (0, 2 + 1e-15, 0.8), (1, 2, 0.7), (2, 0.2, 1), (2, 0.3, 6)],
)
def test_a_slice_of_a_stack_has_its_solid_and_the_walls_in_its_plane(axis, position, expected):
    meshes = stack(3)._fields.meshes
    assert area(surface(stack(3), section(meshes, axis, position))) == pytest.approx(expected)


@pytest.mark.serial
def test_pictures_are_shown_inline_in_a_notebook(tmp_path):
    pytest.importorskip("ipykernel")
    nbclient, v4 = pytest.importorskip("nbclient"), pytest.importorskip("nbformat.v4")
    cells = [
        f"import sys; sys.path[:0] = {sys.path!r}; from file_cases import pgd, stack",
        "pgd.plot.temperature(stack(3))",
        "pgd.plot.flux(stack(2), component='z')",
        "pgd.plot.meshes(stack(3))",
    ]
    notebook = v4.new_notebook(cells=[v4.new_code_cell(cell) for cell in cells])
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=120)
    shown = [[out for out in cell.outputs if "data" in out] for cell in notebook.cells[1:]]
    pictures = [io.BytesIO(base64.b64decode(only.data["image/png"])) for (only,) in shown]
    assert plates_in(pictures[1])[0][-5, 5] == colour("viridis", 0.0)
    assert not list(tmp_path.iterdir())


def test_the_picture_shows_the_field_the_right_way_up(shared_path):
    """u = 300 + 1e6 z on a micrometre plate, which the one rank with a cell must hand over."""
    plate = pgd.Plate(line([1, 1 + 1e-4]), [pgd.Layer("film", 1e-6)])
    boundary = {pgd.Bottom(): pgd.Dirichlet(300), pgd.Top(): pgd.Dirichlet(301)}
    solution = pgd.approximate(pgd.Diffusion(plate, 1, boundary=boundary), 1)
    picture = pixels(plot.temperature(solution, shared_path / "u.png", stretch=25))[:-100]
    rows, columns = np.nonzero(colourful(picture))
    assert np.ptp(rows) / np.ptp(columns) == pytest.approx(0.25, rel=0.1)
    brightness = picture[rows.min() + 3 : rows.max() - 3 : 20, int(columns.mean())].sum(axis=1)
    assert (np.diff(brightness) < 0).all()


def test_convergence_draws_uniform_refinement_and_goals(flat, shared_path):
    def orange(path):
        return (np.abs(pixels(path) - [1, 0.5, 0.055]).max(axis=2) < 0.02).sum()

    options = pgd.Options.published()
    uniform = [pgd.approximate(prescribed_flux(n, n), 2, options=options) for n in (4, 8)]
    assert orange(plot.convergence(flat, shared_path / "both.png", uniform=uniform)) > 100
    goal = pgd.solve(homogenisation(1), goal=pgd.MeanGradient(pgd.Volume(), 1), rtol=0.1)
    assert orange(plot.convergence(goal, shared_path / "goal.png")) == 0
    with pytest.raises(pgd.ProblemError, match="each solved for the goal"):
        plot.convergence(goal, shared_path / "goal.png", uniform=uniform)


def test_a_loaded_solution_gives_the_same_picture(flat, shared_path):
    flat.save(shared_path / "flat.pgd")
    loaded = pgd.load(shared_path / "flat.pgd", COMM)
    before = pixels(plot.temperature(flat, shared_path / "before.png"))
    after = pixels(plot.temperature(loaded, shared_path / "after.png"))
    assert np.abs(after - before).mean() < 1e-3


def test_the_skin_covers_the_boundary_with_the_solution(flat, solid):
    for solution, expected in ((flat, 1), (solid, 2.4)):
        skin = surface(solution, patches.skin(solution._fields.meshes))
        assert area(skin) == pytest.approx(expected)
        assert skin.values[:, 0] == pytest.approx(solution.eval(skin.points), abs=1e-12)


def test_a_flux_keeps_its_jump_between_layers(solid):
    cut = surface(solid, section(solid._fields.meshes, 1, 0.3))
    at_corner = np.abs(cut.points - [1, 0.3, 0.075]).max(axis=1) < 1e-12
    core, skin = np.sort(cut.values[at_corner, 1])
    assert core == pytest.approx(10 * skin)


@pytest.mark.parametrize(
    ("axis", "position", "expected"),
    [(0, 0, 1.5), (0, 0.5, 1.5), (0, 1, 1.5), (0, 1.5, 1), (1, 2, 1.5), (1, 3, 1.5), (2, 0.5, 8)],
)
def test_a_slice_is_covered_once_even_along_edges_and_across_holes(axis, position, expected):
    ring = grid([0, 1, 2, 3], [0, 1, 2, 3], lambda x, y: (x, y) != (1.5, 1.5))
    meshes = pgd.Plate(ring, [pgd.Layer("all", 0.5, 2)])._meshes
    own = patches.joined(list(patches.sampled(meshes, section(meshes, axis, position), [], 2)))
    assert COMM.allreduce(area(own)) == pytest.approx(expected)
    assert own.points[:, axis] == pytest.approx(position)


def test_a_surface_does_not_grow_with_the_product_of_the_meshes():
    meshes = laminated(16, 50).plate._meshes
    count = COMM.allreduce(sum(len(group.cells) for group in patches.skin(meshes)))
    assert count == 2 * 512 + 64 * 200


def test_a_part_under_a_wider_one_is_seen_from_below(shared_path):
    """Only the post, at the top of the colour scale, has the value 1."""
    plate, fields = stack(3).plate, stack(3)._fields
    regions = replace(fields.meshes.regions, body=fields.meshes.regions.body[:, [1, 1, 0]])
    sides = replace(fields.meshes.sides, body=fields.meshes.sides.body[:, [1, 1, 0]])
    meshes = replace(fields.meshes, regions=regions, sides=sides)
    u = Separable(np.ones((len(meshes.cells), 1, 1)), (plate.z[1:] < 0.31)[:, None, None] * 1.0)
    hanging = replace(stack(3), _make_fields=lambda: replace(fields, meshes=meshes, temperature=u))
    picture = pixels(plot.temperature(hanging, shared_path / "u.png"))[:-100]
    rows, columns = np.nonzero(colourful(picture))
    assert picture[int(rows.mean()), int(columns.mean())] == colour("inferno", 1.0)


def test_only_thin_plates_are_stretched():
    stretches = [View.of(np.array([[0, 0, 0], [1, 1, t]]), None).stretch for t in (5, 0.2, 1e-4)]
    assert stretches == [1, 1, 2000]


def test_a_singular_point_does_not_take_over_the_colour_scale():
    from pgd_fenicsx.plot.colours import flux_scale

    values, areas = np.linspace(0, 1, 1000)[:, None], np.ones(1000)
    assert (flux_scale(values, areas).high, flux_scale(values, areas).clipped) == (1, False)
    values[-1] = 50
    assert flux_scale(values, areas).clipped
    assert flux_scale(values, areas).high == pytest.approx(1, abs=0.01)


def test_a_solution_that_is_zero_is_drawn(shared_path):
    plate = pgd.Plate(line(2), [pgd.Layer("all", 1)])
    zero = pgd.solve(pgd.Diffusion(plate, 1, boundary={pgd.Top(): pgd.Dirichlet()}))
    for draw in (plot.flux, plot.meshes, plot.convergence):
        assert draw(zero, shared_path / f"{draw.__name__}.png").exists()
    with pytest.raises(pgd.ProblemError, match="no modes"):
        plot.modes(zero, shared_path / "modes.png")


@pytest.mark.parametrize(
    ("plate", "draw", "arguments", "message"),
    [
        ("flat", plot.meshes, {"path": "picture.pdf"}, "must end in .png"),
        ("flat", plot.flux, {"component": "y"}, r"one of \('x', 'z'\)"),
        ("flat", plot.temperature, {"slices": {"x": 0.5}}, "drawn whole"),
        ("flat", plot.temperature, {"stretch": 0}, "must be positive"),
        ("flat", plot.temperature, {"exact": lambda x: x}, "to n values"),
        ("flat", plot.profile, {"at": 2}, "outside the plate"),
        ("flat", plot.modes, {"count": 0}, "at least 1"),
        ("flat", plot.convergence, {"uniform": [1]}, "list of Solutions"),
        ("flat", plans.heat_map, {"layer": "lid", "face": "top"}, r"one of \('all',\)"),
        ("flat", plans.heat_map, {"layer": "all", "face": "up"}, "face must be"),
        ("solid", plot.profile, {"at": 0.5}, r"a point \(x, y\)"),
        ("solid", plot.temperature, {"slices": {"z": 0.2}}, "runs from 0 to 0.1"),
        ("solid", plot.temperature, {"slices": {"t": 0}}, "key of slices"),
        ("solid", plot.temperature, {"slices": 0.5}, "slices must be like"),
    ],
)
def test_bad_arguments_are_refused(plate, draw, arguments, message, request, shared_path):
    with pytest.raises(pgd.ProblemError, match=message):
        draw(request.getfixturevalue(plate), **{"path": shared_path / "no.png"} | arguments)


def test_an_error_on_the_drawing_rank_reaches_every_rank(flat, shared_path):
    (shared_path / "file").touch()
    with pytest.raises(FileExistsError):
        plot.temperature(flat, shared_path / "file" / "u.png")


def test_a_missing_package_is_named_on_every_rank(flat, shared_path, monkeypatch):
    # Python refuses to import a module that is listed as None.
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(ImportError, match=r"needs pyvista.*pip install"):
        plot.temperature(flat, shared_path / "u.png")


@pytest.mark.serial
@pytest.mark.skipif(sys.platform != "linux", reason="hides Linux's display and EGL drivers")
def test_without_opengl_the_script_goes_on_and_is_told_the_remedy(tmp_path):
    script = (
        "import cases, pgd_fenicsx as pgd; from pgd_fenicsx import plot\n"
        "solution = pgd.approximate(cases.prescribed_flux(), 1, options=pgd.Options.published())\n"
        "print(plot.temperature(solution), solution.rank)"
    )
    hidden = {
        "VTK_DEFAULT_OPENGL_WINDOW": "vtkEGLRenderWindow",
        "__EGL_VENDOR_LIBRARY_FILENAMES": str(tmp_path / "absent.json"),
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parent), *sys.path]),
    }
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | hidden,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, done.stdout) == (0, "temperature.vtp 1\n"), done.stderr
    assert "OpenGL is not available" in done.stderr and "apt install libegl1" in done.stderr
    assert [file.name for file in tmp_path.iterdir()] == ["temperature.vtp"]


@pytest.mark.skipif(
    sys.platform != "linux" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ)),
    reason="would open windows",
)
def test_with_no_display_a_new_file_is_written_and_named(flat, shared_path, monkeypatch, caplog):
    monkeypatch.chdir(shared_path)
    Path("temperature.png").touch()
    files = [plot.temperature(flat), plot.meshes(flat)]
    assert files == [Path("temperature-2.png"), Path("meshes.png")]
    assert all(colourful(pixels(file)).any() for file in files)
    said = [str(file.resolve()) in caplog.text for file in files]
    assert said == [COMM.rank == 0] * 2
