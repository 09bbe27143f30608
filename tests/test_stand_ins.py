"""The polynomials that stand in for loads and coefficients, and the bounds on what they leave."""

from mpi4py import MPI

import cases
import dolfinx
import numpy as np
import pytest
import scipy.linalg
import ufl

import pgd_fenicsx as pgd
from pgd_fenicsx.data.materials import sample_blocks
from pgd_fenicsx.data.projection import Projector
from pgd_fenicsx.data.standins import EXTRA_DEGREE, STAND_IN_DEGREE
from pgd_fenicsx.mesh.meshes import Zone
from pgd_fenicsx.mesh.simplices import polynomials, quadrature
from pgd_fenicsx.model.reading import Reader, entries
from pgd_fenicsx.parallel import largest

RULE = 4 + EXTRA_DEGREE


def read(mesh, value, shape="scalar"):
    """A projector on a plate of unit thickness, and a value on it as data."""
    meshes = pgd.Plate(mesh, [pgd.Layer("sheet", 1.0)])._meshes
    items = entries(meshes, value, "f", [Zone.VOLUME])
    return Projector(meshes), Reader(meshes).data(items, "f", shape)


def values_of(projector, data, reference):
    """Data that does not vary with z, at reference points of the cells: (points, cells, ...)."""
    cells = projector.meshes.cells
    return sum(
        np.multiply.outer(projector.evaluator(x).sample(cells, reference), table[0, 0])
        for (x, _), table in data.tables.items()
    )


def radius_squared(x):
    return (x[0] - 0.37) ** 2 + (x[1] - 0.41) ** 2


def ellipse(x):
    a, b = x[0] - 0.37, x[1] - 0.41
    return ufl.conditional((a * a + a * b + b * b) ** 0.5 < 2e-3, 1, 0)


def gauss_rule(ends):
    """A fine rule between the ends, crowded towards each lower one so that roots are exact."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    s, weights = (np.arange(50)[:, None] + (nodes + 1) / 2).ravel() / 50, np.tile(weights, 50) / 100
    lengths = np.diff(ends)[:, None]
    return (ends[:-1, None] + lengths * s**2).reshape(-1, 1), (2 * lengths * s * weights).ravel()


@pytest.mark.parametrize("cells", [1, 3])
@pytest.mark.parametrize(
    ("function", "breaks", "accuracy"),
    [
        (lambda x: ufl.sin(40 * x[0]), [], 1e-12),
        (lambda x: ufl.tanh(60 * (x[0] - 0.5)), [0.5], 1e-12),
        (lambda x: ufl.exp(-(((x[0] - 0.3) / 1e-4) ** 2)), [0.299, 0.301], 1e-9),
        (lambda x: abs(x[0] - 0.37) - ufl.min_value(x[0] ** 2, 0.64), [0.37, 0.8], 1e-12),
        (lambda x: ufl.sqrt(x[0]), [], 1e-12),
        (lambda x: ufl.conditional(x[0] ** 2 < 0.49, ufl.cos(x[0]), -2), [0.7], 1e-12),
        (
            lambda x: np.interp(x[0], [0, 0.2, 0.5, 0.6, 1], [1, -1, 3, 0, 1]),
            [0.2, 0.5, 0.6],
            1e-12,
        ),
    ],
)
def test_a_projection_is_within_its_bounds_of_the_exact_one(function, breaks, accuracy, cells):
    projector, data = read(cases.line(cells, MPI.COMM_SELF), pgd.Separated(function))
    ((x, z),), on = projector.products(data, Zone.VOLUME, 3), projector.meshes.cells
    ((factors, _), table), *_ = data.tables.items()
    f, scale = projector.evaluator(factors), table.item() / z.coefficients[0, 0]
    for cell, (start, end) in enumerate(on.vertices[:, :, 0]):
        t, weights = gauss_rule(
            np.unique(np.clip((np.r_[0, breaks, 1] - start) / (end - start), 0, 1))
        )
        values = scale * f.sample(on[[cell]], t)[:, 0]
        exact = polynomials(3, t) @ (weights * values)
        assert np.linalg.norm(exact - x.coefficients[:, cell]) <= x.error[cell] + 1e-14
        rests = [np.sqrt(weights @ (values - x.at(t, degree)[:, cell]) ** 2) for degree in (3, 1)]
        for bound, true in zip((x.remainder, x.beyond(1)), rests, strict=True):
            assert true - 1e-14 <= bound[cell] <= 1.001 * true + 1e-12
    assert x.error.max() <= accuracy * x.beyond(-1).max()


@pytest.mark.parametrize(
    ("function", "exact", "accuracy"),
    [
        (lambda x: ufl.exp(-radius_squared(x) / 1e-6), np.pi * 1e-6, 1e-10),
        (lambda x: ufl.max_value(x[0] + x[1] - 1.3, 0), 0.7**3 / 6, 1e-13),
        (lambda x: ufl.sqrt(x[0]), 2 / 3, 1e-12),
        (lambda x: ufl.max_value(0.3 - ufl.sqrt(radius_squared(x)), 0), np.pi * 0.009, 1e-6),
        (ellipse, 8e-6 * np.pi / np.sqrt(3), 1e-3),
    ],
)
def test_an_integral_over_triangles_is_within_its_bound(function, exact, accuracy):
    projector, data = read(cases.square(3), pgd.Separated(function))
    net, gross = (table.sum() for table in projector.integrals(data, Zone.VOLUME))
    error = projector.integral_errors(data, Zone.VOLUME).sum()
    assert abs(net - exact) <= error <= accuracy * exact
    assert gross >= exact * (1 - 1e-14)


def test_a_load_that_only_touches_the_plate_is_accepted():
    outside = pgd.Separated(lambda x: ufl.conditional(x[0] ** 2 + x[1] ** 2 > 2, 1, 0))
    projector, data = read(cases.square(2), outside)
    assert projector.integrals(data, Zone.VOLUME)[1].sum() < 1e-9


def test_a_function_times_a_formula_is_enclosed():
    mesh = cases.square(2)
    square = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2)))
    square.interpolate(lambda x: x[1] ** 2)
    projector, data = read(mesh, square * ufl.sin(9 * ufl.SpatialCoordinate(mesh)[0]))
    error = projector.integral_errors(data, Zone.VOLUME).sum()
    net = projector.integrals(data, Zone.VOLUME)[0].sum()
    assert abs(net - (1 - np.cos(9)) / 27) <= error + 1e-16 < 1e-13


@pytest.mark.parametrize(
    ("function", "leaves"),
    [
        (lambda x: x[0] * x[1], 0.0),
        (lambda x: abs(x[0] - 0.3) * x[1], 1e-14),
        (lambda x: ufl.conditional(x[0] < 0.7, 1, x[1]), 1e-14),
        (lambda x: ufl.sin(x[0]) ** 2 + ufl.cos(x[0]) ** 2, 1e-13),
    ],
)
def test_a_polynomial_on_each_cell_leaves_nothing(function, leaves):
    projector, data = read(cases.square(10), pgd.Separated(function))
    for x, _ in projector.products(data, Zone.VOLUME, 2):
        assert largest(cases.COMM, x.beyond(2)) <= leaves
        assert largest(cases.COMM, x.error) <= 10 * leaves


@pytest.mark.parametrize(
    ("message", "function"),
    [
        ("has no bound near", lambda x: 1 / (x[0] - 0.3)),
        ("has no bound near", lambda x: ufl.ln(x[0])),
        ("NaN or infinite", lambda x: ufl.conditional(ufl.sqrt(x[0] - 0.3) < 0.5, 1, 0)),
        ("NaN or infinite", lambda x: ufl.sqrt(1 - 2 * ufl.exp(-1e10 * (x[0] - 0.3) ** 2))),
        ("too many jumps", lambda x: ufl.conditional(ufl.sin(1e6 * x[0]) > 0, 1, 0)),
    ],
)
def test_a_load_that_cannot_be_enclosed_is_refused(message, function):
    projector, data = read(cases.line(2), pgd.Separated(function))
    with pytest.raises(pgd.ProblemError, match=message):
        projector.integrals(data, Zone.VOLUME)


def turning(x):
    """A tensor whose axes turn, and whose eigenvalues are 50, 1 and 1e-3."""
    c, s = ufl.cos(2 * x[0]), ufl.sin(2 * x[0])
    return [[1 + 49 * c * c, 49 * c * s, 0], [49 * c * s, 1 + 49 * s * s, 0], [0, 0, 1e-3]]


def block_of(mesh, value):
    projector, data = read(mesh, value, "tensor")
    return projector, data, sample_blocks(projector, data, Zone.VOLUME, RULE)[0]


@pytest.mark.parametrize("cells", [1, 4])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: 0.3 + 385 * x[0],
        lambda x: 0.01 + (x[0] - x[1] ** 2) ** 2,
        lambda x: 2 + ufl.sin(3 * x[0]) * x[1],
        lambda x: 1 + 9 * ufl.sqrt(x[0]),
        lambda x: 1 + abs(radius_squared(x) - 0.09),
        lambda x: ufl.conditional(x[0] + x[1] < 0.7, 100, 1),
        lambda x: ufl.exp(5 * x[1]) * ufl.as_matrix([[2, 1, 0], [1, 2, 1], [0, 1, 9]]),
        lambda x: [1 + x[0], 2 + abs(x[1] - 0.4), 7],
        turning,
    ],
)
def test_a_coefficient_and_its_stand_in_keep_their_bounds(function, cells):
    projector, data, block = block_of(cases.square(cells, MPI.COMM_SELF), pgd.Separated(function))
    bounds, (points, weights) = block.plane_bounds, quadrature(2, RULE)
    coefficients = (polynomials(STAND_IN_DEGREE, points) * weights) @ block.matrix
    fine, fine_weights = quadrature(2, 70)
    fine, fine_weights = np.r_[fine, np.eye(3)[:, 1:]], np.r_[fine_weights, 0, 0, 0]
    stand_in = np.einsum("pq,abpn->qnab", polynomials(STAND_IN_DEGREE, fine), coefficients)
    true = values_of(projector, data, fine) / block.profile[0, 0]

    def quotients(matrix, other):
        root = np.linalg.inv(np.linalg.cholesky(other))
        return np.linalg.eigvalsh(root @ matrix @ root.swapaxes(-1, -2))

    seen = np.abs(quotients(true, stand_in) - 1).max(axis=(0, 2))
    assert (seen <= bounds.deviation + 1e-11).all()
    assert bounds.deviation.max() < min(1, 30 * seen.max() + 1e-11)
    assert 0.5 < quotients(np.linalg.inv(true), bounds.ceiling.T).max() <= 1 + 1e-11

    def energy(matrices, at, rule, degree):
        table = polynomials(degree, at)
        gram = np.einsum("iq,jq,qab->iajb", table * rule, table, matrices, optimize=True)
        return gram.reshape(3 * len(table), -1)

    for cell in np.argsort(bounds.distortion)[[0, -1]]:
        sizes = np.abs(coefficients[..., cell]).max(axis=(0, 1))
        own = sum(sizes[k * (k + 1) // 2 :].max() > 1e-12 * sizes[0] for k in range(1, 5))
        exact = energy(np.linalg.inv(stand_in[:, cell]), fine, fine_weights, 2 + own)
        by_rule = energy(block.in_plane(inverse=True)[..., cell].T, points, weights, 2 + own)
        ratios = scipy.linalg.eigvalsh(exact, by_rule)
        assert max(ratios[-1], 1 / ratios[0]) <= bounds.distortion[cell] + 1e-9


@pytest.mark.parametrize(
    ("function", "order"),
    [
        (lambda x: 2 + ufl.sin(3 * x[0]), 4.5),
        (lambda x: 1 + abs(x[0] - 1 / 3), 0.9),
        (lambda x: 1 + 9 * ufl.sqrt(x[0]), 0.4),
    ],
)
def test_the_bounds_of_a_stand_in_tighten_with_the_mesh(function, order):
    coarse, fine = (
        block_of(cases.line(cells, MPI.COMM_SELF), pgd.Separated(function))[2].plane_bounds
        for cells in (16 if order > 0.5 else 1024, 64 if order > 0.5 else 4096)
    )
    assert fine.deviation.max() < coarse.deviation.max() / 4**order
    assert fine.distortion.max() - 1 < (coarse.distortion.max() - 1) / 2


def test_a_thin_feature_is_inside_the_deviation():
    k = pgd.Separated(thickness=lambda z: 1 / (1 + 1e-3 * ufl.exp(-(((z - 0.3) / 5e-5) ** 2))))
    block = block_of(cases.line(2), k)[2]
    (deviation,), stand_in = block.thickness_bounds.deviation, block.profile.mean()
    assert max(1 / stand_in - 1, 1 - 1 / 1.001 / stand_in) <= deviation + 1e-15 < 1.1e-3
    assert block.thickness_bounds.ceiling.item() >= 1.001 - 1e-15


@pytest.mark.parametrize("least", [1e-3, 2e-3, 3e-3, 7e-3])
def test_the_ceiling_holds_at_a_jump_of_great_contrast(least):
    k = pgd.Separated(thickness=lambda z: ufl.conditional(z * z < 0.3, least, 1e9))
    bounds = block_of(cases.line(2), k)[2].thickness_bounds
    assert 1 <= bounds.ceiling.item() * least < 2
    assert bounds.deviation.item() < 1


def test_a_constant_stands_for_itself():
    block = block_of(cases.square(2), [1.0, 2.0, 4.0])[2]
    for bounds in (block.plane_bounds, block.thickness_bounds):
        assert (bounds.deviation == 0).all()
        assert (bounds.distortion == 1).all()
    ceiling = block.plane_bounds.ceiling * block.thickness_bounds.ceiling.item()
    assert np.allclose(ceiling.T, np.diag([1, 0.5, 0.25]))


@pytest.mark.parametrize(
    ("message", "function"),
    [
        ("not positive.*small floor", lambda x: x[0]),
        ("not positive.*small floor", lambda x: ufl.sin(np.pi * x[0])),
        ("not positive", lambda x: 1 - 2 * ufl.exp(-1e10 * (x[0] - 0.3) ** 2)),
        ("not positive", lambda x: [[1, 1.001 * x[0]], [1.001 * x[0], 1]]),
        ("not symmetric", lambda x: [[2, x[0]], [x[0] ** 2, 2]]),
        ("not bounded", lambda x: 1 / x[0]),
    ],
)
def test_a_coefficient_that_cannot_be_enclosed_is_refused(message, function):
    with pytest.raises(pgd.ProblemError, match=message):
        block_of(cases.line(2), pgd.Separated(function))
