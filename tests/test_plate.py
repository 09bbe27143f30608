"""A user's own meshes, tags and communicators, and what refinement makes of them."""

from mpi4py import MPI

import cases
import dolfinx
import numpy as np
import pytest
from cases import COMM
from dolfinx.mesh import CellType, GhostMode

import pgd_fenicsx as pgd


def tags(mesh, dim, locators):
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    found = [dolfinx.mesh.locate_entities(mesh, dim, locator) for locator in locators.values()]
    entities = np.concatenate(found)
    values = np.repeat(list(locators), list(map(len, found))).astype(np.int32)
    order = np.argsort(entities)
    return dolfinx.mesh.meshtags(mesh, dim, entities[order], values[order])


def series(mesh):
    """Conductivities 1 and 3 in series between 0 and 1, given by tags: the flow is 1.5."""
    plate = pgd.Plate(
        mesh,
        [pgd.Layer("a", 1)],
        cell_tags=tags(mesh, 2, {7: lambda x: x[0] > 0.499}),
        facet_tags=tags(mesh, 1, {1: cases.at(0, 0), 2: cases.at(0, 1), 3: cases.at(0, 0.5)}),
        regions={"right": [7]},
        sides={"ends": (1, 2)},
    )
    boundary = {pgd.Side("ends"): pgd.Dirichlet(0), pgd.Side(2): pgd.Dirichlet(1)}
    return pgd.Diffusion(plate, {pgd.Volume(): 1, pgd.Volume(7): 3}, boundary=boundary)


@pytest.mark.parametrize(
    "kind",
    [
        {"ghost_mode": GhostMode.none},
        {"ghost_mode": GhostMode.shared_facet},
        {"cell_type": CellType.quadrilateral},
        {"dtype": np.float32},
    ],
    ids=str,
)
def test_a_users_mesh_and_tags_go_in_unchanged(kind):
    mesh = cases.square(4, **kind)
    before = mesh.geometry.x.copy()
    problem = series(mesh)
    assert (problem.plate.regions, problem.plate.sides) == (("right", 7), ("ends", 1, 2))
    assert problem.plate.cells == (32, 1)
    assert 1.5 in pgd.solve(problem, rtol=1e-6, goal=pgd.BoundaryFlux(pgd.Side(2))).goal
    assert np.array_equal(mesh.geometry.x, before)


def test_each_half_of_the_ranks_solves_its_own_problem():
    half = COMM.Split(COMM.rank % 2)
    thickness = (1, 0.1)[COMM.rank % 2]
    plate = pgd.Plate(cases.line(4, half), [pgd.Layer("a", thickness)])
    problem = pgd.Diffusion(plate, 1, boundary=cases.heated_from_above(pgd.Side()))
    solution = pgd.solve(problem, rtol=1e-4, goal=pgd.Mean(pgd.Top()))
    assert cases.PRESCRIBED_FLUX[thickness] in solution.goal
    assert solution.plate.mesh.comm.size == half.size
    half.Free()


@pytest.fixture(scope="module")
def refined():
    return pgd.solve(cases.checkerboard(), rtol=0.02)


def test_refinement_hands_regions_and_sides_down(refined):
    """With u = 1 everywhere, an integral is the size of its part."""
    assert refined.history[-1].refinement >= 3
    problem = pgd.Diffusion(refined.plate, 1, boundary={pgd.Top(): pgd.Dirichlet(1)})
    solution = pgd.approximate(problem, 0, 0)
    sizes = {pgd.Bottom("dark"): 0.5, pgd.Side("left"): 0.1, pgd.Side(): 0.4}
    for part, size in sizes.items():
        assert solution.bound(pgd.Integral(part)).value == pytest.approx(size, rel=1e-12)


def test_refinement_keeps_the_ranks_balanced(refined):
    counts = COMM.allgather(refined.plate.mesh.topology.index_map(2).size_local)
    assert sum(counts) == refined.plate.cells[0]
    assert max(counts) <= 1.2 * np.mean(counts)


@pytest.mark.parametrize("comm", [COMM, MPI.COMM_SELF], ids=["world", "self"])
def test_a_single_cell_leaves_other_ranks_empty(comm):
    plate = pgd.Plate(cases.line(1, comm), [pgd.Layer("a", 1)])
    held = dict.fromkeys([pgd.Top(), pgd.Bottom(), pgd.Side()], pgd.Dirichlet())
    problem = pgd.Diffusion(plate, 1, source=1, boundary=held)
    solution = pgd.solve(problem, rtol=1e-5, goal=pgd.Integral(pgd.Volume()))
    assert cases.UNIFORM_SOURCE in solution.goal


def test_changing_a_function_does_not_change_the_problem():
    plate = pgd.Plate(cases.square(2), [pgd.Layer("a", 1)])
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(plate.mesh, ("P", 1)))
    source.x.array[:] = 2
    problem = pgd.Diffusion(plate, 1, source=source, boundary={pgd.Bottom(): pgd.Dirichlet()})
    source.x.array[:] = 5
    assert 1 in pgd.solve(problem, goal=pgd.Mean(pgd.Top())).goal
