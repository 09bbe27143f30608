"""Random submeshes and renumberings, refined, against exact values. PGD_EXAMPLES sets how many.

Each plate is a random set of the squares of a grid, with its bottom held at zero. The weak form
with v = z gives k ∫_top u = ∫ source z + ∫_sides flux z, whatever the shape, so the integral over
the top follows from areas and lengths, which are counted on the grid.
"""

import sys
import warnings

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from cases import COMM
from dolfinx.mesh import CellType, GhostMode
from hypothesis import given
from test_limits import launch
from test_random import EXAMPLES, examples, generators

import pgd_fenicsx as pgd

THICKNESS, CONDUCTIVITY = 0.03, 2.0


def squares(random):
    """Which squares of a grid the plate has. Its left side is whole."""
    n = random.integers(6, 10)
    kept = random.random((n, n)) < random.uniform(0.5, 0.9)
    kept[0] = True
    return kept


def submesh(random):
    """On several ranks, most have a vertex that lies in no cell of the rank that owns it."""
    for _ in range(4):
        kept = squares(random)
        mesh = cut_out(random, kept)
        cells, vertices = (mesh.topology.index_map(dim).size_local for dim in (2, 0))
        links = mesh.topology.connectivity(2, 0)
        stray = np.setdiff1d(np.arange(vertices), links.array[: links.offsets[cells]])
        if COMM.allreduce(len(stray)):
            break
    return mesh, kept


def cut_out(random, kept):
    n = len(kept)
    kind = CellType.quadrilateral if random.random() < 0.2 else CellType.triangle
    ghosts = GhostMode.none if random.random() < 0.2 else GhostMode.shared_facet
    whole = dolfinx.mesh.create_unit_square(COMM, n, n, kind, ghost_mode=ghosts)
    cells = dolfinx.mesh.locate_entities(whole, 2, lambda x: x[0] > -1)
    i, j = (n * dolfinx.mesh.compute_midpoints(whole, 2, cells)[:, :2]).astype(int).T
    return dolfinx.mesh.create_submesh(whole, 2, cells[kept[i, j]])[0]


def renumbered(random):
    """With its nodes, its cells and their vertices in any order, and nodes that no cell uses."""
    kept = squares(random)
    n = len(kept)
    x = np.array(list(np.ndindex(n + 1, n + 1))) / n
    first = np.argwhere(kept) @ [n + 1, 1]
    cells = (first[:, None, None] + np.array([[0, n + 1, n + 2], [0, 1, n + 2]])).reshape(-1, 3)
    order = random.permutation(len(x))
    cells = random.permuted(random.permutation(np.argsort(order)[cells]), axis=1)
    variant = (
        basix.LagrangeVariant.equispaced if random.random() < 0.5 else basix.LagrangeVariant.unset
    )
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, variant, shape=(2,)))
    cells, x = (np.array_split(rows, COMM.size)[COMM.rank] for rows in (cells, x[order]))
    return dolfinx.mesh.create_mesh(COMM, cells, x=x, e=domain), kept


@pytest.mark.parametrize("make", [submesh, renumbered])
@examples(0.3)
@given(random=generators)
def test_refined_plates_keep_their_exact_values(make, random):
    mesh, kept = make(random)
    n = len(kept)
    columns = random.integers(1, n)
    plate = pgd.Plate(
        mesh,
        [pgd.Layer("all", THICKNESS)],
        regions={"heated": lambda x: x[0] < columns / n},
        sides={"left": lambda x: x[0] < 1e-9},
    )
    problem = pgd.Diffusion(
        plate,
        CONDUCTIVITY,
        source={pgd.Volume("heated"): 7.0},
        boundary={
            pgd.Bottom(): pgd.Dirichlet(),
            pgd.Side(): pgd.Neumann(1.0),
            pgd.Side("left"): pgd.Neumann(3.0),
        },
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pgd.ConvergenceWarning)
        solution = pgd.solve(problem, rtol=1e-3, options=pgd.Options(max_refinements=1))
    assert solution.plate.cells[0] > plate.cells[0]

    padded = np.pad(kept, 1)
    outline = sum(np.count_nonzero(np.diff(padded, axis=axis)) for axis in (0, 1)) / n
    inflow = 7 * kept[:columns].sum() / n**2 + (outline - 1) + 3
    exact = inflow * THICKNESS**2 / (2 * CONDUCTIVITY)
    interval = solution.bound(pgd.Integral(pgd.Top()))
    assert interval.lower <= exact <= interval.upper
    assert interval.half_width < 1e-4 * exact


@pytest.mark.slow
@pytest.mark.serial
@pytest.mark.parametrize("ranks", [2, 3])
def test_the_same_on_several_ranks(ranks, monkeypatch):
    monkeypatch.setenv("PGD_EXAMPLES", str(EXAMPLES // 2))
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", __file__]
    assert launch(command, ranks, 60 + 30 * EXAMPLES).stdout.count("2 passed") == ranks
