"""Meshes are made and refined on any number of ranks, whichever partitioners the build has."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl

import pgd_fenicsx as pgd
from pgd_fenicsx import compat
from pgd_fenicsx.mesh.refine import refine

COMM = MPI.COMM_WORLD


@pytest.fixture(params=["as built", "without Scotch"], autouse=True)
def build(request, monkeypatch):
    if request.param == "without Scotch":
        monkeypatch.delattr(dolfinx.graph, "partitioner_scotch", raising=False)


def separate_triangles(count):
    """Triangles of area 1/2 that do not touch, all given by the first rank."""
    count = count if COMM.rank == 0 else 0
    corners = np.array([[0.0, 0], [1, 0], [0, 1]]) + 2 * np.arange(count)[:, None, None]
    cells = np.arange(3 * count, dtype=np.int64).reshape(-1, 3)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return compat.create_mesh(COMM, cells, corners.reshape(-1, 2), domain)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_cells_without_neighbours_are_shared_out_and_refined(count):
    meshes = pgd.Plate(separate_triangles(count), [pgd.Layer("a", 1)])._meshes
    for level in range(4):
        corners = meshes.omega.geometry.x[compat.geometry_dofmap(meshes.omega), :2]
        areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
        assert COMM.allreduce(len(areas)) == count * 4**level
        np.testing.assert_allclose(areas, 0.5 / 4**level)
        meshes, _ = refine(meshes, np.ones(len(areas)), np.zeros(1))
