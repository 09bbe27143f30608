import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cases import COMM, grid, homogenisation, laminated, line, prescribed_flux

import pgd_fenicsx as pgd
from pgd_fenicsx import plot
from pgd_fenicsx.plot import patches
from pgd_fenicsx.plot.view import View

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


def area(surface):
    points = np.pad(surface.points, ((0, 0), (0, 3 - surface.points.shape[1])))
    a, b, c = points[surface.triangles.T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2


@pytest.mark.parametrize(
    ("plate", "draw", "arguments"),
    [
        ("flat", plot.flux, {"component": "z", "edges": True, "exact": lambda x: x}),
        ("flat", plot.modes, {"count": 1, "flux": True}),
        ("flat", plot.meshes, {}),
        ("flat", plot.profile, {"at": 0.3}),
        ("solid", plot.temperature, {"edges": True}),
        ("solid", plot.flux, {"slices": {"x": [0.3, 1], "z": 0.05}}),
        ("solid", plot.modes, {"count": 1, "flux": True}),
        ("solid", plot.meshes, {}),
    ],
)
def test_pictures_are_drawn(plate, draw, arguments, request, shared_path):
    path = shared_path / "new folder" / "picture.png"
    assert draw(request.getfixturevalue(plate), str(path), **arguments) == path
    assert 0.002 < colourful(pixels(path)).mean() < 0.8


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
    cut = surface(solid, [patches.section(solid._fields.meshes, 1, 0.3)])
    at_corner = np.abs(cut.points - [1, 0.3, 0.075]).max(axis=1) < 1e-12
    core, skin = np.sort(cut.values[at_corner, 1])
    assert core == pytest.approx(10 * skin)


@pytest.mark.parametrize(
    ("axis", "position", "expected"),
    [(0, 0, 1.5), (0, 0.5, 1.5), (0, 1.5, 1), (1, 2, 1.5), (1, 3, 1.5), (2, 0.5, 8)],
)
def test_a_slice_is_covered_once_even_along_edges_and_across_holes(axis, position, expected):
    ring = grid([0, 1, 2, 3], [0, 1, 2, 3], lambda x, y: (x, y) != (1.5, 1.5))
    meshes = pgd.Plate(ring, [pgd.Layer("all", 0.5, 2)])._meshes
    (own,) = patches.sampled(meshes, [patches.section(meshes, axis, position)], [], 2)
    assert COMM.allreduce(area(own)) == pytest.approx(expected)
    assert own.points[:, axis] == pytest.approx(position)


def test_a_surface_does_not_grow_with_the_product_of_the_meshes():
    meshes = laminated(16, 50).plate._meshes
    count = COMM.allreduce(sum(len(group.cells) for group in patches.skin(meshes)))
    assert count == 2 * 512 + 64 * 200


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
