"""The bound against errors that are known exactly, and the two things that it rests on."""

import cases
import dolfinx
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
import ufl
from cases import COMM
from stacks import Stack
from truth import homogeneous_error, rules

import pgd_fenicsx as pgd
from pgd_fenicsx.adapt.history import History
from pgd_fenicsx.adapt.outcome import assess
from pgd_fenicsx.engines.modes import tuned
from pgd_fenicsx.engines.modes.growth import GrowingPair
from pgd_fenicsx.forms.loads import work

OPTIONS = {
    "modes": pgd.Options(engine="modes"),
    "layerwise": pgd.Options(engine="layerwise"),
    "published": pgd.Options.published(),
}

# The problem, ‖u‖² at its lowest and highest, its loads, and the published run's tolerance.
RUNS = {
    "uniform source": (cases.uniform_source, (cases.UNIFORM_SOURCE,) * 2, {"source": 1}, 0.1),
    "prescribed flux": (
        cases.prescribed_flux,
        (cases.PRESCRIBED_FLUX[1],) * 2,
        {"top_flux": 1},
        0.03,
    ),
    "thin": (
        lambda: cases.prescribed_flux(thickness=0.01),
        (cases.PRESCRIBED_FLUX[0.01],) * 2,
        {"top_flux": 1},
        0.1,
    ),
    "discontinuous": (cases.discontinuous, cases.DISCONTINUOUS, {"top_flux": 1}, 0.05),
    "laminated": (cases.laminated, cases.LAMINATED, {"top_flux": 1}, 0.15),
}


def potential(d, pair):
    """‖u_m‖² − 2 L(u_m), which is the squared error less ‖u‖²."""
    load = sum(work(d, heat, zone, pair.temperature).sum() for zone, heat in pair.load.heat.items())
    return assess(d, pair, directions=False).error.norm ** 2 - 2 * load


def test_bound_holds_at_every_step_of_a_run_that_condenses(monkeypatch):
    errors, gains, changed, steps = [], [], GrowingPair.changed, GrowingPair._record

    def record(growing):
        errors.append(np.sqrt(cases.PRESCRIBED_FLUX[1] + potential(growing.spaces.d, growing.pair)))

    def watched(growing, gain):
        changed(growing, gain)
        record(growing)
        gains.append(gain)

    def measured(growing, now):
        if not growing._changes:  # the step of a carried basis, before any new mode
            record(growing)
        steps(growing, now)

    monkeypatch.setattr(GrowingPair, "changed", watched)
    monkeypatch.setattr(GrowingPair, "_record", measured)
    monkeypatch.setattr(tuned, "_MANY", 3)
    solution = pgd.solve(cases.prescribed_flux(), rtol=0.005, options=OPTIONS["modes"])
    assert gains.count(0) > 3
    for step, error in zip(solution.history, errors, strict=True):
        assert error <= step.error_bound


@pytest.mark.parametrize("engine", OPTIONS)
@pytest.mark.parametrize("name", RUNS)
def test_bound_holds_at_every_step(name, engine, monkeypatch):
    make, (lowest, highest), loads, published_tolerance = RUNS[name]
    potentials, enrich, finish_mesh = {}, GrowingPair.enrich, History.finish_mesh
    published = engine == "published"

    def record(d, pair):
        potentials[d.meshes.counts, pair.rank, pair.flux_rank] = potential(d, pair)

    def enriched(growing, attempts):
        enrich(growing, attempts)
        record(growing.spaces.d, growing.pair)

    def finished(history, d, outcome):
        finish_mesh(history, d, outcome)
        record(d, outcome.pair)

    monkeypatch.setattr(GrowingPair, "enrich", enriched)
    monkeypatch.setattr(History, "finish_mesh", finished)
    rtol = published_tolerance if published else 0.02 if name == "discontinuous" else 0.01
    solution = pgd.solve(make(), rtol=rtol, options=OPTIONS[engine])

    last_on_mesh = {step.refinement: step for step in solution.history}
    assert [step for step in solution.history if step.certified] == list(last_on_mesh.values())
    assert engine == "layerwise" or len(solution.history) >= solution.rank
    for step in solution.history:
        error = np.sqrt(lowest + potentials[step.cells, step.rank, step.flux_rank])
        assert error <= step.error_bound
        assert error / np.sqrt(lowest) <= step.relative_error_bound
    assert error == pytest.approx(homogeneous_error(solution, lowest, **loads), rel=1e-6)
    assert solution.converged
    assert solution.error_bound == step.error_bound <= rtol * np.sqrt(highest)
    if not published:
        assert solution.error_bound <= 1.2 * error


@pytest.mark.parametrize(
    "kinds", ["DDDD", "NNDN", "NNNN", "RDNN", "NRDDNN", "NNNNRR", "DNRNNN", "NNNNNN"]
)
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_flux_is_in_equilibrium(kinds, options):
    """∫ q̂·∇v = ∫ f v + ∫ q̂·n v for polynomials v, and q̂·n is as prescribed."""
    stack = Stack((2,) * (len(kinds) // 2), kinds, seed=3, anisotropy="full")
    solution = pgd.approximate(stack.problem(shuffle=True), 1, 4, options=options)
    volume, boundary = rules(solution.plate, 8)
    q = solution.eval_equilibrated_flux(volume.points)
    inflow = (solution.eval_equilibrated_flux(boundary.points) * boundary.normals).sum(axis=1)
    for power, slope in enumerate(np.random.default_rng(0).normal(size=(5, stack.d))):
        inside, outside = (3 + rule.points @ slope for rule in (volume, boundary))
        terms = (
            volume(power * inside ** (power - 1) * (q @ slope)),
            -volume(stack.source[stack.box_at(volume.points)] * inside**power),
            -boundary(inflow * outside**power),
        )
        assert abs(sum(terms)) <= 1e-12 * boundary(np.abs(inflow * outside**power))
    face = 2 * np.abs(boundary.normals).argmax(axis=1) + (boundary.normals.sum(axis=1) > 0)
    neumann = np.array(list(kinds))[face] == "N"
    prescribed = stack.flux[(*stack.box_at(boundary.points), face)]
    np.testing.assert_allclose(inflow[neumann], prescribed[neumann], atol=1e-11)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("kinds", ["DRND", "NNNN"])
def test_modes_tend_to_the_finite_element_solution(kinds, degree):
    stack = Stack((3, 3), kinds, seed=5, anisotropy="full")
    full, _ = stack.plain(1, degree)
    options = pgd.Options(degree=degree)
    gaps = [
        stack.potential(pgd.approximate(stack.problem(), m, 0, options=options)) - full
        for m in (1, 20)
    ]
    assert gaps[0] > 1e-6 * abs(full)
    assert abs(gaps[1]) < 1e-11 * abs(full)


@pytest.mark.parametrize(
    "options", [pgd.Options(degree=1), pgd.Options.published()], ids=["default", "published"]
)
def test_modes_tend_to_the_solution_on_prisms(options):
    """The reference is the Kronecker product of plain dolfinx matrices."""

    def matrices(mesh, weight, held):
        space = dolfinx.fem.functionspace(mesh, ("P", 1))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        forms = (weight * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, weight * u * v * ufl.dx)
        x = space.tabulate_dof_coordinates().T
        free = ~held(x)
        whole = [dolfinx.fem.assemble_matrix(dolfinx.fem.form(a)).to_dense() for a in forms]
        return *(matrix[free][:, free] for matrix in whole), whole[1].sum(axis=1)[free], x[0, free]

    alone = cases.MPI.COMM_SELF
    line = cases.line(np.linspace(0, 0.1, 5), alone)
    k = ufl.conditional(abs(ufl.SpatialCoordinate(line)[0] - 0.05) < 0.025, 5.0, 0.5)
    kx, mx, areas, _ = matrices(cases.square(4, alone), 1, lambda x: x.max(axis=0) > 1 - 1e-9)
    kz, mz, _, z = matrices(line, k, lambda x: x[0] == 0)
    load = np.kron(areas, z == z.max())
    energy = load @ scipy.sparse.linalg.spsolve(
        sp.csr_array(np.kron(kx, mz) + np.kron(mx, kz)), load
    )
    solution = pgd.approximate(cases.laminated(comm=COMM), 10, 0, options=options)
    assert homogeneous_error(solution, energy, top_flux=1) < 1e-5 * np.sqrt(energy)
