"""Problems whose exact values are known from series or from converged independent solves."""

from mpi4py import MPI

import dolfinx
import numpy as np

import pgd_fenicsx as pgd
from pgd_fenicsx.compat import geometry_dofmap, partitioner
from pgd_fenicsx.mesh.topology import simplex_mesh

COMM = MPI.COMM_WORLD

# ‖u‖², as (lowest, highest) where the last digit is uncertain.
UNIFORM_SOURCE = 0.0351442537388
PRESCRIBED_FLUX = {1: 0.270415406999, 0.1: 0.0891449128218, 0.01: 0.00989144909710}
DISCONTINUOUS = (0.157501, 0.157504)
LAMINATED = (0.09543006, 0.09543010)


def line(nodes, comm=COMM):
    """An interval mesh with these nodes, or with that many equal cells on (0, 1)."""
    nodes = np.linspace(0, 1, nodes + 1) if np.isscalar(nodes) else np.array(nodes, dtype=float)
    cells = len(nodes) - 1
    mesh = dolfinx.mesh.create_interval(comm, cells, [0, cells], partitioner=partitioner(comm))
    mesh.geometry.x[:, 0] = nodes[np.rint(mesh.geometry.x[:, 0]).astype(int)]
    return mesh


def square(n, comm=COMM, **options):
    return dolfinx.mesh.create_unit_square(comm, n, n, **options)


def grid(xs, ys, keep=lambda x, y: True, comm=COMM, shuffle=False):
    """Triangles on the boxes of a grid whose middles `keep` accepts."""
    cells = []
    for i, j in np.ndindex(len(xs) - 1, len(ys) - 1):
        if keep((xs[i] + xs[i + 1]) / 2, (ys[j] + ys[j + 1]) / 2):
            a, b = i * len(ys) + j, (i + 1) * len(ys) + j
            cells += [[a, b, b + 1], [a, b + 1, a + 1]]
    used, cells = np.unique(cells, return_inverse=True)
    x = np.array([(x, y) for x in xs for y in ys], dtype=float)[used]
    cells = cells.reshape(-1, 3)
    if shuffle:
        random = np.random.default_rng(1)
        order = random.permutation(len(x))
        cells, x = random.permuted(random.permutation(np.argsort(order)[cells]), axis=1), x[order]
    mine = slice(None if comm.rank == 0 else 0)
    return simplex_mesh(comm, cells[mine], x[mine])


def at(axis, value):
    return lambda x: np.isclose(x[axis], value, rtol=1e-9, atol=1e-14)


def uniform_source(n=8):
    plate = pgd.Plate(line(n), [pgd.Layer("all", 1, n)])
    fixed = dict.fromkeys([pgd.Top(), pgd.Bottom(), pgd.Side()], pgd.Dirichlet())
    return pgd.Diffusion(plate, 1, source=1, boundary=fixed)


def heated_from_above(side):
    return {pgd.Top(): pgd.Neumann(1), pgd.Bottom(): pgd.Dirichlet(), side: pgd.Dirichlet()}


def prescribed_flux(n=8, cells=8, thickness=1):
    plate = pgd.Plate(line(n), [pgd.Layer("all", thickness, cells)])
    return pgd.Diffusion(plate, 1, boundary=heated_from_above(pgd.Side()))


def discontinuous():
    plate = pgd.Plate(
        line(8),
        [pgd.Layer("all", 1, 8)],
        regions={"right": lambda x: x[0] > 0.5},
        sides={"left": at(0, 0)},
    )
    conductivity = {pgd.Volume(): 1, pgd.Volume("right"): 10}
    return pgd.Diffusion(plate, conductivity, boundary=heated_from_above(pgd.Side("left")))


def laminated(n=4, cells=1, comm=COMM):
    layers = [
        pgd.Layer("lower", 0.025, cells),
        pgd.Layer("core", 0.05, 2 * cells),
        pgd.Layer("upper", 0.025, cells),
    ]
    plate = pgd.Plate(square(n, comm), layers, sides={"rim": lambda x: at(0, 1)(x) | at(1, 1)(x)})
    conductivity = {pgd.Volume(): 0.5, pgd.Volume(layer="core"): 5}
    return pgd.Diffusion(plate, conductivity, boundary=heated_from_above(pgd.Side("rim")))


def homogenisation(axis):
    plate = pgd.Plate(
        line(8),
        [pgd.Layer("all", 1, 8)],
        regions={"soft": lambda x: abs(x[0] - 0.5) < 0.25},
        sides={"left": at(0, 0), "right": at(0, 1)},
    )
    low, high = (pgd.Bottom(), pgd.Top()) if axis else (pgd.Side("left"), pgd.Side("right"))
    conductivity = {pgd.Volume(): 10, pgd.Volume("soft"): 1}
    return pgd.Diffusion(plate, conductivity, boundary={low: pgd.Neumann(-1), high: pgd.Neumann(1)})


def iso_10211():
    mm = 1e-3
    names = {"foot": 1.5, "web": 33.5, "flange": 1.5, "wood": 5, "concrete": 6}
    plate = pgd.Plate(
        line(np.array([0, 1.5, 15, 500]) * mm),
        [pgd.Layer(name, thickness * mm) for name, thickness in names.items()],
        regions={"web": lambda x: x[0] < 1.5 * mm, "joist": lambda x: x[0] < 15 * mm},
    )
    conductivity = {
        pgd.Volume(): 0.029,
        pgd.Volume(layer="concrete"): 1.15,
        pgd.Volume("joist", "wood"): 0.12,
        pgd.Volume(layer="foot"): 230,
        pgd.Volume("web", "web"): 230,
        pgd.Volume("joist", "flange"): 230,
    }
    boundary = {pgd.Top(): pgd.Robin(1 / 0.06, 0), pgd.Bottom(): pgd.Robin(1 / 0.11, 20)}
    return pgd.Diffusion(plate, conductivity, boundary=boundary)


def nafems_t4(offset=0.0):
    plate = pgd.Plate(line([0, 0.3, 0.6]), [pgd.Layer("all", 1, 2)], sides={"right": at(0, 0.6)})
    air = pgd.Robin(750, offset)
    boundary = {pgd.Bottom(): pgd.Dirichlet(100 + offset), pgd.Top(): air, pgd.Side("right"): air}
    return pgd.Diffusion(plate, 52, boundary=boundary)


def l_shape(thickness=0.1):
    mesh = grid([-1, 0, 1], [-1, 0, 1], lambda x, y: x < 0 or y > 0)
    plate = pgd.Plate(mesh, [pgd.Layer("all", thickness)])
    return pgd.Diffusion(plate, 1, source=1, boundary={pgd.Side(): pgd.Dirichlet()})


def checkerboard(low=1, high=10, thickness=0.1):
    plate = pgd.Plate(
        square(2),
        [pgd.Layer("all", thickness)],
        regions={"dark": lambda x: (x[0] < 0.5) == (x[1] < 0.5)},
        sides={"left": at(0, 0), "right": at(0, 1)},
    )
    boundary = {pgd.Side("left"): pgd.Dirichlet(0), pgd.Side("right"): pgd.Dirichlet(1)}
    return pgd.Diffusion(plate, {pgd.Volume(): low, pgd.Volume("dark"): high}, boundary=boundary)


def box(x0, x1, y0, y1):
    return lambda x: (x0 < x[0]) & (x[0] < x1) & (y0 < x[1]) & (x[1] < y1)


def circuit_board():
    mesh = dolfinx.mesh.create_rectangle(COMM, [[0, 0], [0.1, 0.08]], [10, 8])
    layers = [
        pgd.Layer(f"core{i}", 0.5e-3) if i % 2 else pgd.Layer(f"copper{i}", 35e-6) for i in range(7)
    ]
    regions = {"A": box(0.02, 0.03, 0.02, 0.03), "B": box(0.06, 0.08, 0.04, 0.05)}
    plate = pgd.Plate(mesh, layers, regions=regions)
    cores = {pgd.Volume(layer=f"core{i}"): [0.8, 0.8, 0.3] for i in (1, 3, 5)}
    boundary = {pgd.Bottom(): pgd.Robin(10), pgd.Top(): pgd.Robin(10)}
    boundary |= {pgd.Top(name): pgd.Robin(10, flux=1e4) for name in regions}
    return pgd.Diffusion(plate, {pgd.Volume(): 385} | cores, boundary=boundary)


def value_at(function, x):
    """The value of a Function on an interval mesh, at a point inside a cell, on every rank."""
    mesh, point = function.function_space.mesh, np.array([[x, 0.0, 0.0]])
    cells = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    ends = mesh.geometry.x[geometry_dofmap(mesh)[cells], 0]
    own = cells[(ends.min(axis=1) < x) & (x < ends.max(axis=1))]
    return mesh.comm.allreduce(function.eval(point, own).item() if len(own) else 0.0)
