"""Small solutions in which every array that a file holds matters."""

from dataclasses import replace
from functools import cache

import numpy as np
from cases import COMM, at, grid, line, square

import pgd_fenicsx as pgd
from pgd_fenicsx.mesh.simplices import polynomials, quadrature
from pgd_fenicsx.solution.separable import Separable, SolvedFields


def problem_on(plate):
    """It has a full tensor, and jumps in the plane and through the thickness."""
    d = plate.mesh.topology.dim + 1
    tensor = np.diag(np.arange(1.0, d + 1)) + 0.3
    conductivity = {pgd.Volume(): 1, pgd.Volume("près", "skin"): tensor}
    boundary = {pgd.Side("left"): pgd.Dirichlet(2), pgd.Top("près"): pgd.Neumann(3)}
    return pgd.Diffusion(plate, conductivity, source=1, boundary=boundary)


def plate_on(mesh):
    return pgd.Plate(
        mesh,
        [pgd.Layer("core", 0.3, 2), pgd.Layer("skin", 0.1)],
        regions={"près": lambda x: x[0] < 0.5, "all": lambda x: x[0] < 2},
        sides={"left": at(0, 0)},
        z0=-0.1,
    )


@cache
def solution(dim, degree=2):
    """On the unit interval, whose cells point left at degree 2, or on the unit square."""
    if dim == 2:
        mesh = line([1, 0.7, 0.5, 0.1, 0] if degree == 2 else [0, 0.5, 1])
    else:
        mesh = square(2) if degree == 2 else grid([0, 0.5, 1], [0, 1])
    return pgd.approximate(problem_on(plate_on(mesh)), 2, options=pgd.Options(degree=degree))


def points(dim, count=40):
    unit = np.random.default_rng(0).random((count, dim))
    unit[:, -1] = 0.4 * unit[:, -1] - 0.1
    return unit


def fitted(cells, degree, *functions):
    """Functions of (x, middle of the cell), as (cells, functions, polynomials) coefficients."""
    reference, weights = quadrature(cells.dim, 2 * degree)
    x, middle = cells.points(reference).T, cells.vertices.mean(axis=1).T[:, :, None]
    values = np.stack([np.broadcast_to(f(x, middle), x.shape[1:]) for f in functions], axis=1)
    return values @ (polynomials(degree, reference) * weights).T


def stack_temperature(x, layer):
    """The field of `stack` at (n, d) points. It jumps by 10 from each layer to the next."""
    return x[:, 0] + 2 * x[:, -1] + 10 * layer


@cache
def stack(dim, comm=COMM):
    """A base, a post on 1 < x < 2 and a roof on x > 1, with a known field and no solve.

    ω is (0, 3), or (0, 3)² where the post also has 1 < y < 2. The faces are at z = 0, 0.1, 0.3 and
    0.4. The conductivity is 1 + layer, and 0 in the voids; q̂ is A∇u plus (0, 0, 1).
    """
    nodes = [0, 1, 1.5, 2, 3]
    layers = [
        pgd.Layer("base", 0.1),
        pgd.Layer("post", 0.2, 2, footprint="post"),
        pgd.Layer("roof", 0.1, footprint=["post", "eaves"]),
    ]
    regions = {
        "post": lambda x: (abs(x[: dim - 1] - 1.5) < 0.5).all(axis=0),
        "eaves": lambda x: x[0] > 1,
    }
    mesh = line(nodes, comm) if dim == 2 else grid(nodes, nodes, comm=comm, shuffle=True)
    plate = pgd.Plate(mesh, layers, regions=regions)
    meshes = plate._meshes
    plane, thickness = meshes.cells, meshes.thickness_cells

    def one(x, middle):
        return 1.0

    def rising(z, middle):
        return 2 * z[0] + 10 * np.searchsorted([0.1, 0.3], middle[0])

    u = Separable(fitted(plane, 2, lambda x, _: x[0], one), fitted(thickness, 2, one, rising))
    solid = meshes.regions.solid[meshes.cell_labels][:, :, None] * 1.0
    k = Separable(solid, np.diag([1.0, 2, 3])[meshes.z_layers][:, :, None])
    q = [k, *[Separable(solid, 0 * k.thickness)] * (dim - 2)]
    q.append(Separable(solid, 2 * k.thickness + (k.thickness > 0)))
    indicators = np.ones(len(plane)), np.ones(len(thickness))
    fields = SolvedFields(meshes, u, tuple(q), {(i, i): k for i in range(dim)}, indicators)
    goals = {"près": pgd.Interval(1, 2, 3), "far": pgd.Interval(-1 / 3, 0, 1 / 3)}
    changes = {"rank": 2, "flux_rank": 1, "goals": goals}
    return replace(solution(2), plate=plate, _make_fields=lambda: fields, **changes)
