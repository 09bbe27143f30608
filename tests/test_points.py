"""Values at points: on interfaces, corners and contacts, and beside voids."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from cases import COMM, grid, line
from file_cases import solution, stack, stack_temperature

import pgd_fenicsx as pgd
from pgd_fenicsx import compat

OPTIONS = pgd.Options(degree=2)


def along_x(mesh, layers, ends, conductivity, regions=None, z0=0.0):
    """The solution whose slope along x is 1, where the conductivity does not change with x."""
    left, right = ends
    near = 1e-3 * (right - left)
    sides = {"left": lambda x: x[0] < left + near, "right": lambda x: x[0] > right - near}
    plate = pgd.Plate(mesh, layers, regions=regions, sides=sides, z0=z0)
    fixed = {pgd.Side("left"): pgd.Dirichlet(0), pgd.Side("right"): pgd.Dirichlet(right - left)}
    return pgd.approximate(pgd.Diffusion(plate, conductivity, boundary=fixed), 1, options=OPTIONS)


@pytest.mark.parametrize(("unit", "z0"), [("e0", 0), ("e-9", 0), ("e6", 0), ("e-3", 7)])
def test_a_height_typed_as_a_decimal_is_on_its_interface(unit, z0):
    scale = float(f"1{unit}")
    layers = [pgd.Layer(str(i), float(f"0.1{unit}")) for i in range(30)]
    k = {pgd.Volume(layer=str(i)): 1.0 + i for i in range(30)}
    result = along_x(line([0, scale]), layers, (0, scale), k, z0=z0)
    x = [(scale / 3, z0 + float(f"{i / 10}{unit}")) for i in range(31)]
    above, below = [*range(1, 31), 30], [1, *range(1, 31)]
    for evaluate in result.eval_flux, result.eval_equilibrated_flux:
        assert evaluate(x)[:, 0] == pytest.approx(above, rel=1e-4)
        assert evaluate(x, side="below")[:, 0] == pytest.approx(below, rel=1e-4)
    assert result.eval_flux(np.float32(x))[:, 0] == pytest.approx(above, rel=1e-4)
    just_below = np.array(x[1:]) - [0, 1e-9 * scale]
    assert result.eval_flux(just_below)[:, 0] == pytest.approx(below[1:], rel=1e-4)


@pytest.mark.parametrize(
    ("dtype", "start", "size"),
    [
        (np.float32, 0, 0.7),
        (np.float32, 100.1, 0.7),
        (np.float64, 1e3 + 0.1, 0.7),
        (float, 0, 7e-8),
    ],
)
def test_corners_and_joints_to_the_precision_of_the_mesh(shared_path, dtype, start, size):
    corners = [[start, start], [start + size, start + size]]
    mesh = dolfinx.mesh.create_rectangle(
        COMM, np.array(corners, dtype), [2, 7], dtype=dtype, partitioner=compat.partitioner(COMM)
    )
    joints = start + size * np.arange(8) / 7
    regions = {str(i): lambda x, y=y: x[1] > y for i, y in enumerate(joints[:-1])}
    k = {pgd.Volume(str(i)): 1.0 + i for i in range(7)}
    solved = along_x(mesh, [pgd.Layer("all", size)], (start, start + size), k, regions)
    solved.save(shared_path / "a.pgd")
    x = [(start + size * t, y, z) for t in (0, 0.3, 0.5, 1) for z in (0, size) for y in joints]
    for result in solved, pgd.load(shared_path / "a.pgd"):
        assert result.eval_flux(x)[:, 0] == pytest.approx([*range(1, 8), 7] * 8, rel=1e-3)
        with pytest.raises(pgd.ProblemError, match="outside the plate"):
            result.eval([start + 1.001 * size, start, 0])


def test_the_numbering_and_the_ranks_do_not_choose_between_cells(shared_path):
    """The flux jumps across every edge, and every point lies on one."""
    solution(3).save(shared_path / "a.pgd")
    x = [(i / 4, j / 4, z) for i in range(5) for j in range(5) for z in (0.05, 0.2)]
    flux = solution(3).eval_flux(x)
    alone = pgd.load(shared_path / "a.pgd", MPI.COMM_SELF)
    assert alone.eval_flux(x) == pytest.approx(flux, abs=1e-12)
    onwards = np.array(x) + np.array([1e-7, 1e-9, 1e-9])
    inside = (onwards[:, :2] < 1).all(axis=1)
    assert alone.eval_flux(onwards[inside]) == pytest.approx(flux[inside], abs=1e-5)


@pytest.mark.parametrize("dim", [2, 3])
def test_surfaces_take_the_solid_and_contacts_have_two_values(dim):
    # x, z, and the layer that is taken from above and from below.
    table = np.array(
        [
            (0.5, 0.1, 0, 0),
            (1.0, 0.1, 1, 0),
            (1.7, 0.1, 1, 0),
            (1.0, 0.15, 1, 1),
            (2.0, 0.2, 1, 1),
            (2 + 1e-11, 0.2, 1, 1),
            (1.5, 0.3, 2, 1),
            (2.5, 0.3, 2, 2),
            (2.5, 0.3 - 1e-12, 2, 2),
            (2.5, 0.1 + 1e-12, 0, 0),
            (1.0, 0.4, 2, 2),
        ]
    )
    x = table[:, :2] if dim == 2 else np.insert(table[:, :2], 1, 2.0, axis=1)
    for side, layer in ("above", table[:, 2]), ("below", table[:, 3]):
        assert stack(dim).eval(x, side=side) == pytest.approx(stack_temperature(x, layer))
        assert stack(dim).eval_flux(x, side=side)[:, 0] == pytest.approx(1 + layer)


@pytest.mark.parametrize(("x", "z", "layer"), [(2.001, 0.2, "post"), (0.5, 0.4, "roof")])
def test_a_void_is_outside_the_plate(x, z, layer):
    with pytest.raises(pgd.ProblemError, match=f"outside the plate.*void of layer '{layer}'"):
        stack(3).eval([[0, 0, 0], [x, 1.5, z]])
    with pytest.raises(pgd.ProblemError, match='side must be "above" or "below"'):
        stack(3).eval([0, 0, 0], side="top")


def mesh_of_the_stack(dtype, keep):
    xs, zs = np.arange(4.0), [0, 0.1, 0.3, 0.4]
    whole = grid(xs, zs, keep, comm=MPI.COMM_SELF)
    cells, x = compat.geometry_dofmap(whole).astype(np.int64), whole.geometry.x[:, :2].astype(dtype)
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,), dtype=dtype))
    mine = slice(None if COMM.rank == 0 else 0)
    return compat.create_mesh(COMM, cells[mine], x[mine], domain)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("family", ["DG", "P"])
def test_each_cell_of_a_users_mesh_takes_its_own_side_of_a_contact(family, dtype):
    mesh = mesh_of_the_stack(dtype, lambda x, z: z < 0.1 or 1 < x < 2 or (z > 0.3 and x > 1))
    space = dolfinx.fem.functionspace(mesh, (family, 2))
    u, x = stack(2).interpolate(space), space.tabulate_dof_coordinates()[:, :2]
    dofs = space.dofmap.list
    layer = np.searchsorted([0.1, 0.3], x[dofs, 1].mean(axis=1)).repeat(dofs.shape[1])
    x = x[dofs.ravel()]
    if family == "P":
        shared = (abs(x[:, 0] - 1.5) < 0.501) & (
            abs(x[:, 1] - np.array([0.1, 0.3, 9])[layer]) < 1e-3
        )
        layer += shared
    assert u.x.array[dofs.ravel()] == pytest.approx(stack_temperature(x, layer), abs=1e-5)


def test_a_mesh_that_covers_a_void_is_refused():
    mesh = mesh_of_the_stack(np.float64, lambda x, z: True)
    with pytest.raises(pgd.ProblemError, match="void of layer"):
        stack(2).interpolate(dolfinx.fem.functionspace(mesh, ("DG", 0)))


def test_a_factor_is_discontinuous_only_if_it_jumps():
    factors = [*stack(2).mode(0), *stack(2).mode(1), *solution(3).mode(1)]
    jumps = [factor.ufl_element().discontinuous for factor in factors]
    assert jumps == [False, False, False, True, False, False]
    space = factors[3].function_space
    z = space.tabulate_dof_coordinates()[space.dofmap.list, 0]
    layer = np.searchsorted([0.1, 0.3], z.mean(axis=1, keepdims=True))
    assert factors[3].x.array[space.dofmap.list] == pytest.approx(2 * z + 10 * layer)
