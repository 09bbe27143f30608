"""Stretched cells and condensed expansions, which only the default algorithm has."""

import cases
import numpy as np
import pytest
from cases import COMM
from stacks import Stack
from truth import homogeneous_error

import pgd_fenicsx as pgd
from pgd_fenicsx.adapt import mark
from pgd_fenicsx.engines.modes import tuned
from pgd_fenicsx.mesh.refine import refine
from pgd_fenicsx.model.selection import select


def test_any_choice_of_edges_gives_a_conforming_mesh_with_its_labels():
    mesh = cases.grid([0, 1, 3, 4], [0, 2, 3, 5], lambda x, y: (x, y) != (2, 2.5), shuffle=True)
    layers, names = [pgd.Layer("all", 1)], {"regions": {"left": lambda x: x[0] < 1}}
    names["sides"] = {"hole": cases.box(0.5, 3.5, 1, 4)}
    meshes = pgd.Plate(mesh, layers, **names)._meshes
    random = np.random.default_rng(COMM.rank)
    for _ in range(4):
        edges, before = random.random((len(meshes.cells), 3)) < 0.3, meshes.counts[0]
        meshes, _ = refine(meshes, edges.any(axis=1), np.zeros(1), edges)
        assert meshes.counts[0] >= before + COMM.allreduce(edges.sum())

    # A new plate finds its own boundary, which a hanging node would lengthen.
    for labelled in (meshes, pgd.Plate(meshes.omega, layers, **names)._meshes):
        for part, size in {
            pgd.Volume(): 18,
            pgd.Volume("left"): 5,
            pgd.Side(): 24,
            pgd.Side("hole"): 6,
        }.items():
            zone, entries = select(labelled, part)
            assert labelled.sizes(zone)[entries].sum() == pytest.approx(size, rel=1e-13)


def test_stretched_and_graded_cells_resolve_an_edge_with_far_fewer(monkeypatch):
    stretched = pgd.solve(cases.laminated(), rtol=0.004)
    error = homogeneous_error(stretched, cases.LAMINATED[1], top_flux=1)
    assert error <= stretched.error_bound
    monkeypatch.setattr(mark, "_ACROSS", 0)
    graded = pgd.solve(cases.laminated(), rtol=0.004)
    assert 2 * stretched.plate.cells[0] < graded.plate.cells[0]
    monkeypatch.setattr("pgd_fenicsx.mesh.bisection.NEAR", 0.5)
    assert 3 * stretched.plate.cells[0] < pgd.solve(cases.laminated(), rtol=0.004).plate.cells[0]


def test_a_singular_point_draws_few_cells_from_either_mesh():
    """A checkerboard through the thickness, whose flow is √(k₁k₂)."""
    layers, ends = [pgd.Layer("a", 0.5), pgd.Layer("b", 0.5)], [pgd.Bottom(), pgd.Top()]
    regions = {"l": lambda x: x[0] < 0.5, "r": lambda x: x[0] > 0.5}
    problem = pgd.Diffusion(
        pgd.Plate(cases.line(2), layers, regions=regions),
        {pgd.Volume(): 1, pgd.Volume("l", "a"): 25, pgd.Volume("r", "b"): 25},
        boundary={end: pgd.Dirichlet(value) for value, end in enumerate(ends)},
    )
    solution = pgd.solve(problem, rtol=0.005, goal=pgd.BoundaryFlux(pgd.Top()))
    assert 5 in solution.goal and max(solution.plate.cells) < 100


def test_the_bound_holds_on_very_thin_slanted_cells():
    """A strip with fixed ends, whose series has ‖u‖² = t − c t² for every small thickness t."""
    t, turn = 1e-4, np.array([[0.8, 0.6], [-0.6, 0.8]])
    exact = t - (0.01 - cases.PRESCRIBED_FLUX[0.01]) * (t / 0.01) ** 2
    mesh = cases.square(2)
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ turn + 5
    ends = {"ends": lambda x: np.isclose(abs(turn[0] @ (x[:2] - 5) - 0.5), 0.5)}
    plate = pgd.Plate(mesh, [pgd.Layer("all", t)], sides=ends)
    problem = pgd.Diffusion(plate, 1, boundary=cases.heated_from_above(pgd.Side("ends")))
    solution = pgd.solve(problem, rtol=0.002)
    error = homogeneous_error(solution, exact, top_flux=1)
    assert solution.converged and solution.plate.cells[0] < 5000
    assert error <= solution.error_bound <= 2 * error
    assert exact in solution.bound(pgd.Integral(pgd.Top()))


@pytest.mark.parametrize("kinds", ["DRND", "NNNN", "NNRR", "DRNNNN"])
def test_condensing_keeps_the_guarantee_and_the_sharpness(kinds, monkeypatch):
    stack = Stack((2,) * (len(kinds) // 2), kinds, seed=2, contrast=100.0, anisotropy="full")
    options = pgd.Options(degree=2, max_refinements=0, engine="modes")

    def solved():
        with pytest.warns(pgd.ConvergenceWarning):
            return pgd.solve(stack.problem(), rtol=1e-6, options=options)

    plain = solved()
    monkeypatch.setattr(tuned, "_MANY", 3)
    condensed = solved()
    assert len(condensed.history) > condensed.rank + condensed.flux_rank
    assert condensed.error_bound == pytest.approx(plain.error_bound, rel=0.03)
    reference, _ = stack.plain(3, 3)
    assert 0 < 2 * (stack.potential(condensed) - reference) <= condensed.error_bound**2


@pytest.mark.parametrize(
    ("stack", "rtol"),
    [
        # Tiny cells at high contrast, where the rounding of div φ outweighs the flux along them.
        (Stack((2, 2, 2), "NRRDDD", 3751883479, 1e4, 1.0, "diagonal"), 0.03),
        # Layers along the edges that are 10,000 times narrower than the first cells.
        (Stack((1, 2, 1), "DNDNDN", 2078969610, 100.0, 1e-4), 0.05),
        # Between Neumann faces a line has one divergence-free flux or none; the rest is rounding.
        (Stack((1, 3), "NNNN", 2181767410, 100.0, 1e-4), 0.002),
        (Stack((1, 3), "RDNN", 2967448536, 10.0, 0.3, "diagonal"), 0.002),
        # Rounding leaves a zero on one side only of an in-plane matrix's diagonal.
        (Stack((1, 2, 2), "DDNDDD", 3889401769, 1.0, 0.01, "full"), 0.2),
    ],
)
@pytest.mark.parametrize("engine", ["modes", "layerwise"])
def test_hard_plates_converge(stack, rtol, engine):
    options = pgd.Options(max_dofs=1e5, engine=engine)
    solution = pgd.solve(stack.problem(shuffle=True), rtol=rtol, options=options)
    assert solution.converged
    bounds = {}
    for step in solution.history:
        assert step.error_bound <= 1.001 * bounds.get(step.refinement, np.inf)
        bounds[step.refinement] = step.error_bound
