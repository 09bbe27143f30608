import io
import json
import os
import resource
import signal
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from cases import COMM, line
from file_cases import points, problem_on, solution, stack
from mesh_files import on_first_rank, written
from scipy.special import eval_jacobi, eval_legendre

import pgd_fenicsx as pgd
from pgd_fenicsx.model.selection import select

# Users hold files like this one, so it must never be written again.
VERSION_1 = Path(__file__).parent / "data" / "version_1.pgd"

RECORDS = ["converged", "error_bound", "relative_error_bound", "energy_norm", "rank", "flux_rank"]


def assert_same(loaded, original, x):
    for name in (*RECORDS, "goal", "goals", "history"):
        assert getattr(loaded, name) == getattr(original, name)
    for name in ("layers", "regions", "sides", "cells"):
        assert getattr(loaded.plate, name) == getattr(original.plate, name)
    for name in ("eval", "eval_flux", "eval_equilibrated_flux"):
        assert getattr(loaded, name)(x) == pytest.approx(getattr(original, name)(x), abs=1e-12)


def moments(function):
    """Sums over the dofs that change if a value moves to another place."""
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    values = function.x.array.reshape(-1, space.dofmap.bs)[:owned]
    return space.mesh.comm.allreduce(np.exp(space.tabulate_dof_coordinates()[:owned]).T @ values)


def members(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(contents, method=zipfile.ZIP_STORED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, data in contents.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_loaded_solution_is_the_saved_one(shared_path, dim):
    original = solution(dim)
    original.save(shared_path / "new folder" / "first")
    pgd.load(shared_path / "new folder" / "first").save(str(shared_path / "again.pgd"))
    loaded = pgd.load(str(shared_path / "again.pgd"))
    assert_same(loaded, original, points(dim))
    functions = [(*s.mode(1), *s.flux_mode(0), *s.indicators()) for s in (loaded, original)]
    for ours, theirs in zip(*functions, strict=True):
        assert moments(ours) == pytest.approx(moments(theirs), abs=1e-10)
    with pytest.raises(pgd.ProblemError, match="cannot bound a new goal"):
        loaded.bound(pgd.Mean(pgd.Top()))


@pytest.mark.parametrize("dim", [2, 3])
def test_voids_contacts_and_goals_are_saved(shared_path, dim):
    original = stack(dim)
    original.save(shared_path / "a.pgd")
    loaded, x = pgd.load(shared_path / "a.pgd"), np.full((3, dim), 1.5)
    x[:, -1] = 0.1, 0.2, 0.3
    assert_same(loaded, original, x)
    assert loaded.eval(x, side="below") == pytest.approx([1.7, 11.9, 12.1])
    for kind in "regions", "sides":
        bodies = [getattr(s.plate._meshes, kind).body for s in (loaded, original)]
        assert np.array_equal(*bodies)
    with pytest.raises(pgd.ProblemError, match="void of layer 'post'"):
        loaded.eval([*[0.5] * (dim - 1), 0.2])
    assert "  près         in [1, 3]" in repr(loaded).splitlines()


def test_a_side_that_is_partly_inside_is_remembered(shared_path):
    fields = solution(2)._fields
    meshes = replace(fields.meshes, partly_inside=frozenset(["left"]))
    replace(solution(2), _make_fields=lambda: replace(fields, meshes=meshes)).save(
        shared_path / "a"
    )
    with pytest.warns(UserWarning, match="'left'.*inside"):
        problem_on(pgd.load(shared_path / "a").plate)


def test_a_file_moves_between_numbers_of_ranks(shared_path):
    solution(3).save(shared_path / "all.pgd")
    alone = pgd.load(shared_path / "all.pgd", MPI.COMM_SELF)
    assert_same(alone, solution(3), points(3))
    on_first_rank(alone.save, shared_path / "one.pgd")
    assert_same(pgd.load(shared_path / "one.pgd"), solution(3), points(3))


def test_a_single_cell_without_modes_on_any_number_of_ranks(shared_path):
    def save():
        plate = pgd.Plate(line(1, MPI.COMM_SELF), [pgd.Layer("all", 1)])
        problem = pgd.Diffusion(plate, 1, boundary={pgd.Top(): pgd.Dirichlet(7)})
        pgd.solve(problem, options=pgd.Options(degree=2)).save(shared_path / "one.pgd")

    on_first_rank(save)
    pgd.load(shared_path / "one.pgd").save(shared_path / "all.pgd")
    assert pgd.load(shared_path / "all.pgd").eval([[0.3, 0.6]]) == pytest.approx(7)


def test_a_large_share_is_stored_in_several_blocks(shared_path):
    small, fields = solution(2), solution(2)._fields
    x, z = fields.temperature.in_plane, fields.temperature.thickness
    copies = 2**23 // (x.itemsize * x.shape[1] * x.shape[2]) + 1
    u = replace(
        fields.temperature, in_plane=np.tile(x, (copies, 1)), thickness=np.tile(z, (copies, 1))
    )
    replace(small, _make_fields=lambda: replace(fields, temperature=u)).save(shared_path / "a")
    with zipfile.ZipFile(shared_path / "a") as archive:
        assert json.loads(archive.read("manifest.json"))["blocks"]["cells"] == [1] * 4
    value = pgd.load(shared_path / "a").eval(points(2, 4))
    assert value == pytest.approx(copies * small.eval(points(2, 4)))


def test_infinite_bounds_and_intervals_survive(shared_path):
    goal = pgd.Interval(-np.inf, 0.1, 1 / 3)
    changes = {"relative_error_bound": np.inf, "goal": goal}
    steps = (replace(solution(2).history[0], **changes),)
    original = replace(solution(2), converged=False, history=steps, **changes)
    original.save(shared_path / "a.pgd")
    assert_same(pgd.load(shared_path / "a.pgd"), original, points(2))


@pytest.mark.parametrize("dim", [2, 3])
def test_a_loaded_plate_takes_a_new_problem(shared_path, dim):
    solution(dim).save(shared_path / "a.pgd")
    plate, options = pgd.load(shared_path / "a.pgd").plate, pgd.Options(degree=2)
    again = pgd.approximate(problem_on(plate), 2, options=options)
    assert again.energy_norm == pytest.approx(solution(dim).energy_norm, rel=1e-2)
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(plate.mesh, ("DG", 0)))
    source.x.array[:] = 3
    problem = pgd.Diffusion(plate, 1, source=source, boundary={pgd.Side("left"): pgd.Dirichlet()})
    assert pgd.solve(problem, options=options).energy_norm ** 2 == pytest.approx(0.4 * 3)


def exact_version_1(x, y, z):
    """u and A∇u on (0, 3) × (0, 2) × (−1/4, 1/2), in two layers that meet at z = 0."""
    u = x**2 + 3 * x * y - 2 * y**2 + y + np.where(z < 0, 5, 2) * z
    dx, dy = 2 * x + 3 * y, 3 * x - 4 * y + 1
    along = np.where(z < 0, [2 * dx, 2 * dy], [3 * dx + dy, dx + 4 * dy])
    return u, np.column_stack([*along, np.full(len(z), 10)])


def test_version_1_still_opens():
    loaded = pgd.load(VERSION_1)
    x = np.random.default_rng(1).uniform([0, 0, -0.25], [3, 2, 0.5], (50, 3))
    u, flux = exact_version_1(*x.T)
    assert loaded.eval(x) == pytest.approx(u, abs=1e-11)
    assert loaded.eval_flux(x) == pytest.approx(flux, abs=1e-10)
    assert loaded.eval_equilibrated_flux(x) == pytest.approx(flux, abs=1e-6)
    assert loaded.energy_norm**2 == pytest.approx(911)
    assert 41 / 6 in loaded.goal and loaded.goal.half_width < 1e-9
    assert loaded.converged and 0 < loaded.error_bound < 1e-7
    assert (loaded.rank, loaded.flux_rank, len(loaded.history)) == (3, 17, 20)
    assert loaded.history[-1].goal == loaded.goal
    assert [step.certified for step in loaded.history] == [False] * 19 + [True]
    plate = loaded.plate
    assert plate.layers == (pgd.Layer("base", 0.25), pgd.Layer("côté", 0.5, 2))
    for part, size in (pgd.Volume("near", "côté"), 1), (pgd.Side("left", "base"), 0.5):
        zone, rows = select(plate._meshes, part)
        assert plate._meshes.sizes(zone)[rows].sum() == pytest.approx(size)


def test_version_1_is_as_the_manual_defines_it():
    file = np.load(VERSION_1)
    X, Y, Z = 0.2, 0.7, 0.4
    in_plane = [
        np.sqrt((2 * p + 1) * (n + 1))
        * eval_legendre(p, (2 * X + Y - 1) / (1 - Y))
        * (1 - Y) ** p
        * eval_jacobi(n - p, 2 * p + 1, 0, 2 * Y - 1)
        for n in range(3)
        for p in range(n + 1)
    ]
    thickness = [np.sqrt(2 * n + 1) * eval_legendre(n, 2 * Z - 1) for n in range(3)]
    u = (file["cells/0/u"] @ in_plane) @ (file["thickness/u"] @ thickness)[0]
    x, y = ([1 - X - Y, X, Y] @ file["nodes/0/x"][file["cells/0/nodes"]]).T
    z = np.full(len(x), [1 - Z, Z] @ file["thickness/z"][:2])
    assert u == pytest.approx(exact_version_1(x, y, z)[0])


def test_a_flipped_bit_is_refused_wherever_it_matters(shared_path):
    data, refused = VERSION_1.read_bytes(), 0
    original, x = pgd.load(VERSION_1), [[2.0, 0.5, 0.1], [0.2, 1.5, -0.1]]
    places = range(0, len(data), 251)
    for place in places:
        flipped = bytearray(data)
        flipped[place] ^= 1 << place % 8
        try:
            loaded = pgd.load(written(shared_path / "a.pgd", flipped))
        except pgd.ProblemError as error:
            assert "damaged" in str(error)
            refused += 1
        else:
            assert_same(loaded, original, x)
    assert refused > 0.85 * len(places)


def test_other_files_are_refused(shared_path):
    data = VERSION_1.read_bytes()
    contents = members(data)
    manifest = json.loads(contents["manifest.json"])

    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(shared_path / "unpickled"),)

    def changed(name, member):
        return zipped(contents | {name: member})

    for file, cause in [
        *((data[:length], "damaged") for length in (0, 100, len(data) // 2, len(data) - 1)),
        (b"$MeshFormat\n", "not a saved solution"),
        (zipped({"x.npy": npy(1.0)}), "not a saved solution"),
        (changed("manifest.json", json.dumps(manifest | {"format": "other"})), "'other'"),
        (changed("manifest.json", json.dumps(manifest | {"version": 3})), "version 3.*newer"),
        (changed("cells/0/nodes.npy", npy(np.full((4, 3), 6))), "damaged"),
        (changed("cells/0/region.npy", npy(np.zeros(3, int))), "damaged"),
        (changed("thickness/z.npy", npy(np.array([Trap()]))), "damaged"),
    ]:
        with pytest.raises(pgd.ProblemError, match=cause):
            pgd.load(written(shared_path / "a.pgd", file))
    assert not (shared_path / "unpickled").exists()
    with pytest.raises(pgd.ProblemError, match="No such file"):
        pgd.load(shared_path / "missing.pgd")


def test_a_place_that_cannot_be_written_raises_on_every_rank(shared_path):
    with pytest.raises(OSError, match="taken"):
        solution(2).save(written(shared_path / "taken", b"") / "a.pgd")
    with pytest.raises(pgd.ProblemError, match="not a file"):
        solution(2).save(shared_path)


@pytest.mark.parametrize("fraction", [0.02, 0.5, 0.999])
def test_a_write_that_fails_leaves_the_earlier_file(shared_path, fraction):
    path, loaded = shared_path / "a.pgd", pgd.load(VERSION_1)
    loaded.save(path)
    earlier, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    if COMM.rank == 0:
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(fraction * len(earlier)), limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            loaded.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    COMM.barrier()
    assert path.read_bytes() == earlier
    assert list(shared_path.iterdir()) == [path]


@pytest.mark.serial
def test_a_process_that_is_killed_while_saving_leaves_the_earlier_file(tmp_path):
    solution(2).save(tmp_path / "a.pgd")
    code = """if True:
        import resource, signal, sys, pgd_fenicsx as pgd
        solution = pgd.load(sys.argv[1])
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
        solution.save(sys.argv[2])
    """
    run = subprocess.run([sys.executable, "-c", code, VERSION_1, tmp_path / "a.pgd"], timeout=60)
    assert run.returncode == -signal.SIGXFSZ
    assert [draft.stat().st_size for draft in tmp_path.glob("*.partial")] == [9000]
    assert_same(pgd.load(tmp_path / "a.pgd"), solution(2), points(2))


def test_saving_through_a_link_keeps_the_link_and_the_permissions(shared_path):
    target, link = written(shared_path / "target", b""), shared_path / "link"
    on_first_rank(target.chmod, 0o600)
    on_first_rank(link.symlink_to, target)
    solution(2).save(link)
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert pgd.load(target).error_bound == solution(2).error_bound
