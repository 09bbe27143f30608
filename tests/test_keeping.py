"""Solutions, plates and problems that are kept by the hundred, copied and pickled."""

import copy
import gc
import pickle
import weakref

from mpi4py import MPI

import cases
import dolfinx
import numpy as np
import pytest
import ufl
from cases import COMM

import pgd_fenicsx as pgd
from pgd_fenicsx.mesh import plane

POINTS, GOAL = [[0.3, 0.4, 0.1], [0.9, 0.9, 0.05]], pgd.Mean(pgd.Top())


def problem_on(mesh):
    plate = pgd.Plate(mesh, [pgd.Layer("a", 0.1)])
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)))
    source.interpolate(lambda x: 5 * x[0])
    boundary = cases.heated_from_above(pgd.Side())
    boundary[pgd.Top()] = pgd.Neumann(pgd.Separated(lambda x: ufl.cos(x[1])))
    return pgd.Diffusion(plate, 1, source=source, boundary=boundary)


def readings(solution):
    interval, (r, _) = solution.bound(GOAL), solution.mode(0)
    x = r.function_space.tabulate_dof_coordinates()
    owned = r.function_space.dofmap.index_map.size_local
    moment = r.function_space.mesh.comm.allgather((r.x.array * x[:, 0])[:owned].sum())
    return [*solution.eval(POINTS), interval.lower, interval.upper, sum(moment)]


def pickled(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("used", [False, True])
@pytest.mark.parametrize(("twin", "comm"), [(pickled, MPI.COMM_SELF), (copy.deepcopy, COMM)])
def test_a_copy_of_a_solution_does_all_that_it_does(twin, comm, used):
    solution = pgd.solve(problem_on(cases.square(3, comm)), rtol=0.1)
    assert solution.plate.cells[0] > 18
    if used:
        readings(solution)
    other = twin(solution)
    assert repr(other) == repr(solution)
    assert readings(other) == pytest.approx(readings(solution), rel=1e-9)


def test_a_pickled_problem_and_plate_solve_alike():
    problem = problem_on(cases.square(3, MPI.COMM_SELF))
    assert problem.plate.thickness_mesh.topology.dim == 1
    norms = [pgd.solve(each, rtol=0.1).energy_norm for each in (problem, pickled(problem))]
    assert norms[0] == pytest.approx(norms[1], rel=1e-12)
    plate = pickled(problem.plate)
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(plate.mesh, ("P", 1)))
    source.interpolate(lambda x: x[0])
    held = pgd.Diffusion(plate, 1, source=source, boundary={pgd.Bottom(): pgd.Dirichlet()})
    assert -0.05 in pgd.solve(held, rtol=0.1).bound(pgd.BoundaryFlux(pgd.Bottom()))


def test_a_loaded_solution_can_be_pickled(shared_path):
    solution = pgd.solve(cases.laminated(), rtol=0.1)
    solution.save(shared_path / "plate.pgd")
    other = pickled(pgd.load(shared_path / "plate.pgd", MPI.COMM_SELF))
    np.testing.assert_allclose(other.eval(POINTS), solution.eval(POINTS), rtol=1e-12)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_a_share_of_a_solution_cannot_be_pickled():
    with pytest.raises(pgd.ProblemError, match="save and load"):
        pickle.dumps(pgd.approximate(cases.laminated(), 1))


@pytest.mark.parametrize("refined", [False, True])
def test_an_old_solution_lets_go_of_its_meshes_and_builds_them_again(refined, monkeypatch):
    monkeypatch.setattr(plane, "_KEPT", 2)
    problem = problem_on(cases.square(3))
    solution = pgd.solve(problem, rtol=0.1) if refined else pgd.approximate(problem, 2)
    before = readings(solution)
    meshes = problem.plate.mesh, solution.plate.mesh, solution.plate._meshes.omega
    watched = list(map(weakref.ref, (*meshes, solution.plate.thickness_mesh)))
    del problem, meshes
    newer = [cases.laminated() for _ in range(2)]
    gc.collect()
    assert [mesh() for mesh in watched] == [None] * 4
    assert readings(solution) == pytest.approx(before, rel=1e-9)
    del newer


def test_a_function_on_an_old_solutions_mesh_stays_usable(monkeypatch):
    monkeypatch.setattr(plane, "_KEPT", 1)
    plate = pgd.solve(cases.laminated(), rtol=0.1).plate
    source = dolfinx.fem.Function(dolfinx.fem.functionspace(plate.mesh, ("P", 1)))
    source.interpolate(lambda x: x[0])
    newer = cases.laminated()
    assert plate.mesh is source.function_space.mesh is not newer.plate.mesh
    held = pgd.Diffusion(plate, 1, source=source, boundary={pgd.Bottom(): pgd.Dirichlet()})
    assert -0.05 in pgd.solve(held, rtol=0.1).bound(pgd.BoundaryFlux(pgd.Bottom()))
