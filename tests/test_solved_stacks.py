"""What a user gets from a solve with a void and a contact, fresh, saved and exported."""

from functools import cache
from pathlib import Path

import meshio
import numpy as np
import pytest
from cases import grid, line

import pgd_fenicsx as pgd

# `solved(3)`, as saved. Users hold files like this one, so it must never be written again.
VERSION_2 = Path(__file__).parent / "data" / "version_2.pgd"

LAYERS = (pgd.Layer("base", 0.5), pgd.Layer("pièce", 0.25, 2, footprint="pad"))
GOALS = {"top": pgd.Mean(pgd.Top(layer="pièce")), "flow": pgd.BoundaryFlux(pgd.Bottom())}


def solve_on(plate):
    """The same flux enters the block and the ledge beside it, so u depends on z alone."""
    problem = pgd.Diffusion(
        plate,
        conductivity={pgd.Volume(): 2, pgd.Volume(layer="pièce"): 3},
        contact={pgd.Interface("base", "pièce"): 0.5},
        boundary={pgd.Top(): pgd.Neumann(6), pgd.Bottom(): pgd.Dirichlet(1)},
    )
    return pgd.solve(problem, goals=GOALS, rtol=0, atol=1e-6, options=pgd.Options(degree=2))


def exact(z, layer):
    return np.where(layer == 0, 1 + 3 * z, 5.5 + 2 * (z - 0.5))


@cache
def solved(dim):
    mesh = line([0, 1, 3]) if dim == 2 else grid([0, 1, 3], [0, 1])
    return solve_on(pgd.Plate(mesh, LAYERS, regions={"pad": lambda x: x[0] < 1}))


def assert_exact(solution):
    dim = solution.plate.mesh.topology.dim + 1
    x = np.array([(0.4, 0.3, 0.2), (0.4, 0.3, 0.5), (1, 1, 0.6), (2, 0.3, 0.5)])
    x = x if dim == 3 else x[:, ::2]
    assert solution.eval(x) == pytest.approx([1.6, 5.5, 5.7, 2.5])
    assert solution.eval(x, side="below") == pytest.approx([1.6, 2.5, 5.7, 2.5])
    for flux in solution.eval_flux(x), solution.eval_equilibrated_flux(x):
        assert flux == pytest.approx(np.tile(6 * np.eye(dim)[-1], (4, 1)), abs=1e-5)
    with pytest.raises(pgd.ProblemError, match="void of layer 'pièce'"):
        solution.eval(x[-1] + 0.1)
    assert solution.plate.layers == LAYERS and list(solution.goals) == list(GOALS)
    for name, value in ("top", 6), ("flow", -18):
        assert value in solution.goals[name] and solution.goals[name].half_width < 1e-6


@pytest.mark.parametrize("dim", [2, 3])
def test_a_stack_is_exact_when_solved_loaded_and_solved_again(shared_path, dim):
    solved(dim).save(shared_path / "a.pgd")
    loaded = pgd.load(shared_path / "a.pgd")
    for solution in solved(dim), loaded, solve_on(solved(dim).plate), solve_on(loaded.plate):
        assert_exact(solution)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_export_of_a_solved_stack_has_both_values_at_the_contact(shared_path, dim):
    solved(dim).export(shared_path / "a.vtu")
    mesh = meshio.read(shared_path / "a.vtu")
    (cells,), (layer,) = mesh.cells, mesh.cell_data["layer"]
    x, u = mesh.points[cells.data], mesh.point_data["u"][cells.data]
    assert u == pytest.approx(exact(x[..., dim - 1], layer[:, None]))
    assert x[layer == 1, :, 0].max() == pytest.approx(1)
    assert mesh.point_data["error_density"] == pytest.approx(0, abs=1e-9)


def test_version_2_still_opens():
    loaded = pgd.load(VERSION_2)
    assert_exact(loaded)
    assert_exact(solve_on(loaded.plate))
