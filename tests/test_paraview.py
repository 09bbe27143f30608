import resource
from dataclasses import replace

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import pyvista
from cases import COMM, line
from file_cases import points, solution, stack, stack_temperature
from mesh_files import on_first_rank, written
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes

import pgd_fenicsx as pgd
from pgd_fenicsx.solution.export import require_room


def exported(result, path):
    result.export(path)
    return pyvista.read(path)


def meanings(grid, array):
    """What the value of a cell array stands for on each cell, by the legend in the field data."""
    entries = (name for name in grid.field_data if name.startswith(f"{array} "))
    legend = {grid.field_data[name][0]: name.split(": ", 1)[1] for name in entries}
    return np.array([legend[number] for number in grid[array]])


def assert_true_to(grid, result, x):
    """VTK's own interpolation, inside the cells, gives what the solution does."""
    d = x.shape[1]
    probe = pyvista.PolyData(np.pad(x, ((0, 0), (0, 3 - d)))).sample(grid, tolerance=1e-12)
    assert probe["vtkValidPointMask"].all()
    assert probe["u"] == pytest.approx(result.eval(x), abs=1e-9)
    for name in ("flux", "equilibrated_flux"):
        values = np.pad(getattr(result, f"eval_{name}")(x), ((0, 0), (0, 3 - d)))
        assert probe[name] == pytest.approx(values, abs=1e-8)


def sizes(grid):
    """The area or volume of each cell."""
    corners = grid.points[grid.cell_connectivity.reshape(grid.n_cells, -1)[:, :4]]
    a, b, c = (corners[:, i] - corners[:, 0] for i in (1, 2, 3))
    if grid.celltypes[0] == pyvista.CellType.LAGRANGE_QUADRILATERAL:
        return np.cross(a, c)[:, 2]
    return (np.cross(a, b) * c).sum(axis=1) / 2


def with_thickness_cells(result, parts):
    """The same fields' first thickness cell, repeated without taking memory."""
    fields = result._fields

    def repeated(array):
        return np.broadcast_to(array[:1], (parts, *array.shape[1:]))

    def stretched(scalar):
        return replace(scalar, thickness=repeated(scalar.thickness))

    z, layers = np.linspace(-0.1, 0.3, parts + 1), repeated(fields.meshes.z_layers)
    tall = replace(
        fields,
        meshes=replace(fields.meshes, z=z, z_layers=layers),
        temperature=stretched(fields.temperature),
        equilibrated_flux=tuple(map(stretched, fields.equilibrated_flux)),
        conductivity={key: stretched(entry) for key, entry in fields.conductivity.items()},
    )
    plate = pgd.Plate._on(tall.meshes, result.plate.layers)
    return replace(result, plate=plate, _make_fields=lambda: tall)


@pytest.mark.parametrize("degree", [1, 2, 4])
@pytest.mark.parametrize("dim", [2, 3])
def test_vtk_interpolates_the_solution_exactly(shared_path, dim, degree):
    result = solution(dim, degree)
    grid = exported(result, shared_path / "out.vtu")
    assert grid.n_cells == np.prod(result.plate.cells)
    assert_true_to(grid, result, points(dim))
    assert sizes(grid).min() > 0


@pytest.mark.parametrize("dim", [2, 3])
def test_vtk_finds_the_size_of_the_plate(shared_path, dim):
    integrator = vtkIntegrateAttributes()
    integrator.SetInputData(exported(solution(dim), shared_path / "out.vtu"))
    integrator.Update()
    size = integrator.GetOutput().GetCellData().GetArray("Area" if dim == 2 else "Volume")
    assert size.GetValue(0) == pytest.approx(0.4)


@pytest.mark.parametrize("suffix", [".vtu", ".pvtu"])
@pytest.mark.parametrize("dim", [2, 3])
def test_layers_regions_and_error_density(shared_path, dim, suffix):
    result = solution(dim)
    grid = exported(result, shared_path / f"out é{suffix}")
    assert_true_to(grid, result, points(dim))
    middle = grid.points.reshape(grid.n_cells, -1, 3).mean(axis=1)
    near, skin = middle[:, 0] < 0.5, middle[:, dim - 1] > 0.2
    assert (meanings(grid, "layer") == np.where(skin, "skin", "core")).all()
    assert (meanings(grid, "region") == np.where(near, "près, all", "all")).all()
    tensor = np.diag(np.arange(1.0, dim + 1)) + 0.3
    inverse = np.where((near & skin)[:, None, None], np.linalg.inv(tensor), np.eye(dim))
    gap = (grid["equilibrated_flux"] - grid["flux"]).reshape(grid.n_cells, -1, 3)[..., :dim]
    density = np.einsum("npi,nij,npj->np", gap, inverse, gap)
    assert grid["error_density"] == pytest.approx(density.ravel())
    assert grid["mean_error_density"] @ sizes(grid) == pytest.approx(result.error_bound**2)


def test_a_tall_plate_is_written_in_one_piece(shared_path):
    result = with_thickness_cells(solution(2, 4), 6000)
    grid = exported(result, shared_path / "out.vtu")
    assert (shared_path / "out.vtu").read_bytes().count(b"<Piece ") == 1
    assert sizes(grid).sum() == pytest.approx(0.4)
    assert_true_to(grid, result, points(2, 10))


@pytest.mark.parametrize("suffix", [".vtu", ".pvtu"])
def test_a_loaded_single_cell_of_degree_1_on_any_number_of_ranks(shared_path, suffix):
    def save():
        plate = pgd.Plate(line(1, MPI.COMM_SELF), [pgd.Layer("all", 2)])
        boundary = {pgd.Top(): pgd.Dirichlet(6), pgd.Bottom(): pgd.Dirichlet(0)}
        problem = pgd.Diffusion(plate, 5, boundary=boundary)
        pgd.approximate(problem, 1, options=pgd.Options.published()).save(shared_path / "a")

    on_first_rank(save)
    grid = exported(pgd.load(shared_path / "a"), shared_path / f"out{suffix}")
    assert grid["u"] == pytest.approx(3 * grid.points[:, 1])
    assert grid["flux"] == pytest.approx(np.tile([0, 15, 0], (4, 1)))
    assert list(meanings(grid, "region")) == ["(none)"]


def test_paths(shared_path):
    for given, made in ("new/folder/out", "new/folder/out.vtu"), ("t_0.5", "t_0.5.vtu"):
        solution(2).export(str(shared_path / given))
        assert pyvista.read(shared_path / made).n_cells == 12
    with pytest.raises(pgd.ProblemError, match=r"\.vtu or a \.pvtu file, not \.xdmf"):
        solution(2).export(shared_path / "out.xdmf")
    written(shared_path / "taken", b"")
    written(shared_path / "out_pieces", b"")
    for name in "taken/out.vtu", "out.pvtu":
        with pytest.raises(OSError, match=r"taken|out_pieces"):
            solution(2).export(shared_path / name)
    assert not list(shared_path.glob("out.*"))


def test_an_export_that_cannot_fit_is_refused(shared_path):
    fields = solution(3, 4)._fields
    meshes = replace(
        fields.meshes,
        cell_labels=np.broadcast_to(0, 10**6 if COMM.rank == 0 else 0),
        z_layers=np.broadcast_to(0, 10**6),
    )
    huge = replace(solution(3, 4), _make_fields=lambda: replace(fields, meshes=meshes))
    with pytest.raises(pgd.ProblemError, match=r"needs 12,121,000\.00 GB of memory.*save\(\)"):
        huge.export(shared_path / "new" / "out.vtu")
    assert not list(shared_path.iterdir())


def test_the_disk_must_hold_the_export():
    require_room(10**6, 3000, memory=3 * 10**9, disk=3 * 10**9)
    with pytest.raises(pgd.ProblemError, match=r"3\.00 GB of free disk space.* 2\.90 GB"):
        require_room(10**6, 3000, memory=3 * 10**9, disk=29 * 10**8)


@pytest.mark.parametrize("fraction", [0.02, 0.5, 0.999])
def test_a_write_that_fails_leaves_the_earlier_export(shared_path, fraction):
    path = shared_path / "out.vtu"
    solution(3).export(path)
    earlier, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    if COMM.rank == 0:
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(fraction * len(earlier)), limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            solution(3).export(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == earlier
    assert list(shared_path.iterdir()) == [path]


@pytest.mark.parametrize("suffix", [".vtu", ".pvtu"])
@pytest.mark.parametrize(("dim", "volumes"), [(2, [0.3, 0.2, 0.2]), (3, [0.9, 0.2, 0.6])])
def test_only_the_solid_is_exported_with_both_sides_of_a_contact(shared_path, dim, volumes, suffix):
    grid = exported(stack(dim), shared_path / f"out{suffix}")
    assert np.bincount(grid["layer"], sizes(grid)) == pytest.approx(volumes)
    layer = grid["layer"].repeat(grid.n_points // grid.n_cells)
    assert grid["u"] == pytest.approx(stack_temperature(grid.points[:, :dim], layer))
    assert grid["error_density"] == pytest.approx(1 / (1 + layer))
    assert grid["mean_error_density"] == pytest.approx(1 / (1 + grid["layer"]))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("count", [1, 2, 12])
def test_meshio_reads_all_that_vtk_does_whatever_the_names(shared_path, dim, count):
    fields = solution(dim)._fields
    names = {f'<a href="{i}"> & é\x01': np.arange(2) == i % 2 for i in range(count)}
    meshes = replace(fields.meshes, regions=replace(fields.meshes.regions, names=names))
    named = replace(solution(dim), _make_fields=lambda: replace(fields, meshes=meshes))
    for result in named, stack(dim), with_thickness_cells(solution(dim), count):
        grid = exported(result, shared_path / "out.vtu")
        read = meshio.read(shared_path / "out.vtu")
        (cells,) = read.cells
        assert np.array_equal(cells.data.ravel(), grid.cell_connectivity)
        assert np.array_equal(read.points, grid.points)
        arrays = read.point_data | read.field_data | {k: v for k, (v,) in read.cell_data.items()}
        assert sorted(arrays) == sorted(grid.array_names)
        assert all(np.array_equal(values, grid[name]) for name, values in arrays.items())
        if result is named:
            assert any(name.startswith('<a href="0"> & é') for name in meanings(grid, "region"))
