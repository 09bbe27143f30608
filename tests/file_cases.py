"""Small solutions in which every array that a file holds matters."""

from functools import cache

import numpy as np
from cases import at, grid, line, square

import pgd_fenicsx as pgd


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
