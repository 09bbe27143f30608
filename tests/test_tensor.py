"""The algebra of sums of products, against dense Kronecker products."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from dolfinx.common import IndexMap

from pgd_fenicsx.parallel import Layout
from pgd_fenicsx.tensor.banded import Bands
from pgd_fenicsx.tensor.blocks import BlockSum, dense_blocks
from pgd_fenicsx.tensor.enrichment import add_greedy_mode, add_updated_mode
from pgd_fenicsx.tensor.expansion import Expansion, SearchSpace
from pgd_fenicsx.tensor.family import Conforming, Family
from pgd_fenicsx.tensor.krylov import TensorLayout, conjugate_gradients
from pgd_fenicsx.tensor.lowrank import LowRank
from pgd_fenicsx.tensor.operator import Operator, Term

IN_PLANE, THICKNESS = 9, 6


@pytest.fixture
def random():
    return np.random.default_rng(0)


def chain(random, size, *, stiffness):
    """The stiffness or the mass matrix of a chain of linear elements with random coefficients."""
    matrix, block = np.zeros((size, size)), [[1, -1], [-1, 1]] if stiffness else [[2, 1], [1, 2]]
    for i, coefficient in enumerate(random.uniform(0.2, 5, size - 1)):
        matrix[i : i + 2, i : i + 2] += coefficient * np.array(block)
    return sp.csr_array(matrix)


def dense(tensor):
    return (tensor.in_plane.T @ tensor.thickness).ravel()


def serial_layout():
    return Layout(MPI.COMM_SELF, IndexMap(MPI.COMM_SELF, IN_PLANE))


class System:
    """Two materials' K ⊗ M + M ⊗ K, held at the first unknown of each factor, and a load."""

    def __init__(self, random):
        self.terms = [
            Term(
                chain(random, IN_PLANE, stiffness=not flat),
                chain(random, THICKNESS, stiffness=flat),
                size=1.0,
                flat=flat,
                across=flat,
            )
            for flat in (False, True, False, True)
        ]
        self.operator = Operator(MPI.COMM_SELF, self.terms, np.linspace(0, 1, THICKNESS))
        self.matrix = sum(np.kron(t.in_plane.toarray(), t.thickness.toarray()) for t in self.terms)
        self.load = LowRank(random.normal(size=(3, IN_PLANE)), random.normal(size=(3, THICKNESS)))
        self.free = np.arange(IN_PLANE) > 0, np.arange(THICKNESS) > 0
        free, self.exact = np.kron(*self.free), np.zeros(len(self.matrix))
        self.exact[free] = np.linalg.solve(self.matrix[free][:, free], dense(self.load)[free])

    def error_square(self, u):
        return (self.exact - u) @ self.matrix @ (self.exact - u)


@pytest.fixture
def system(random):
    return System(random)


@pytest.fixture
def expansion(system):
    in_plane = Conforming(system.operator, serial_layout(), system.free[0], "tensor_test_")
    family = Family(system.operator, in_plane, system.free[1])
    yield Expansion(SearchSpace(system.operator, [family]), system.load)
    family.solvers.close()


def test_compression_keeps_a_sum_and_its_smallest_terms(random):
    basis = np.eye(THICKNESS)
    thickness = np.vstack([random.normal(size=(5, 2)) @ basis[:2], 1e-40 * basis[2:3]])
    tensor = LowRank(random.normal(size=(6, IN_PLANE)), thickness)
    short = (tensor + tensor * 2.0).compressed()
    assert len(short) == 3
    np.testing.assert_allclose(dense(short), 3 * dense(tensor), rtol=1e-10, atol=0)


@pytest.mark.parametrize("count", [1, 3])
def test_a_sum_of_blocks(random, count):
    weights, blocks = random.normal(size=(5, count)), random.normal(size=(count, 4, 4))
    matrix, x = BlockSum(weights, blocks), random.normal(size=20)
    whole = sum(np.kron(np.diag(w), block) for w, block in zip(weights.T, blocks, strict=True))
    np.testing.assert_allclose([matrix @ x, matrix.T @ x], [whole @ x, x @ whole])
    np.testing.assert_allclose(matrix.diagonal(), whole.diagonal())
    np.testing.assert_allclose(scipy.linalg.block_diag(*dense_blocks(matrix, np.arange(5))), whole)


def test_the_banded_solve_in_any_order_of_the_unknowns(system, random):
    shuffle = random.permutation(THICKNESS)
    matrices = [term.thickness[shuffle][:, shuffle] for term in system.terms]
    blocks = np.array([term.in_plane.toarray() for term in system.terms])
    solve = Bands(matrices, np.argsort(shuffle)).factorise(
        blocks, np.outer(*system.free)[:, shuffle]
    )
    load, exact = (v.reshape(IN_PLANE, -1)[:, shuffle] for v in (dense(system.load), system.exact))
    np.testing.assert_allclose(solve(load), exact, atol=1e-12)


def test_an_operator_restricted_to_one_thickness_vector(system, random):
    r, s = random.normal(size=IN_PLANE), random.normal(size=THICKNESS)
    product = (system.matrix @ np.kron(r, s)).reshape(IN_PLANE, THICKNESS) @ s
    np.testing.assert_allclose(system.operator.apply(system.operator.weights(s), r), product)


@pytest.mark.parametrize(
    ("add_mode", "left"),
    [
        (lambda expansion, attempt: add_updated_mode(expansion, 0, attempt, 10), 1e-20),
        (lambda expansion, attempt: add_greedy_mode(expansion, 1e-4, 100), 1e-3),
    ],
    ids=["updated", "greedy"],
)
def test_each_mode_gains_what_it_claims(system, expansion, random, add_mode, left):
    first = square = system.error_square(0)
    for attempt in range(12):
        square -= add_mode(expansion, attempt)
        u, s = dense(expansion.tensor), random.normal(size=THICKNESS)
        assert system.error_square(u) == pytest.approx(square, abs=1e-9 * first)
        residual = (dense(system.load) - system.matrix @ u).reshape(IN_PLANE, THICKNESS) @ s
        np.testing.assert_allclose(expansion.in_plane_residual(s), residual, atol=1e-10)
    assert system.error_square(u) <= left * first


def test_conjugate_gradients_solve_each_load_and_report_its_gain(system):
    free, diagonal = np.outer(*system.free), system.matrix.diagonal().reshape(IN_PLANE, -1)
    scales = np.array([1.0, -1e-9, 0.0])
    loads = scales[:, None, None] * dense(system.load).reshape(free.shape) * free
    for step in conjugate_gradients(
        lambda block: (block.reshape(3, -1) @ system.matrix).reshape(block.shape) * free,
        lambda block: block / diagonal,
        TensorLayout(serial_layout(), THICKNESS).dot,
        loads,
        40,
    ):
        gain = system.error_square(0) - system.error_square(step.solution[0].ravel())
        np.testing.assert_allclose(step.gain, scales**2 * gain, rtol=1e-8)
    for solution, scale in zip(step.solution, scales, strict=True):
        np.testing.assert_allclose(solution.ravel(), scale * system.exact, atol=1e-8 * abs(scale))
