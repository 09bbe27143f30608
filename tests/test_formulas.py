"""The values and the enclosures of UFL expressions, against UFL's and numpy's own evaluation."""

import pickle

import numpy as np
import pytest
import ufl

from pgd_fenicsx.data.balls import RADII
from pgd_fenicsx.data.elementary import ANALYTIC
from pgd_fenicsx.data.enclosure import enclose, evaluate
from pgd_fenicsx.data.formulas import Formula, expanded
from pgd_fenicsx.model.expressions import coordinates

EXPRESSIONS = [
    lambda x: x[0] * x[1] - x[0] ** 3 + (x[1] - 0.3) ** 2,
    lambda x: ufl.sin(7 * x[0]) * ufl.cos(3 * x[1] - x[0]),
    lambda x: ufl.exp(-9 * ufl.dot(x, x)) + ufl.cosh(x[0]) - ufl.sinh(x[1]),
    lambda x: ufl.ln(0.1 + x[0] ** 2) / (3 + x[1]) + ufl.sqrt(abs(x[0] - x[1])),
    lambda x: ufl.tanh(9 * x[0]) * ufl.erf(x[1]) + ufl.atan(x[0]) - ufl.acos(x[1] / 3),
    lambda x: ufl.tan(2 * x[0]) + 1 / (x[1] - 0.1),
    lambda x: ufl.atan2(x[1], x[0]) * (2.5 + x[0]) ** x[1],
    lambda x: ufl.max_value(x[0], x[1] ** 2) - ufl.min_value(0.2, x[0]),
    lambda x: ufl.conditional(ufl.And(x[0] > 0.1, ufl.Not(x[1] <= x[0])), x[0], -3 * x[1]),
    lambda x: ufl.div(ufl.grad(ufl.sin(x[0] * x[1]))),
    lambda x: (x[0] ** 2 + x[0] * x[1] + x[1] ** 2) ** 0.5 + (x[0] - 0.2) ** -2 + x[1] ** 15.0,
    lambda x: ufl.conditional(ufl.max_value(x[0], 0) > 0, ufl.sqrt(x[0]), ufl.sign(x[1])),
    lambda x: ufl.conditional(ufl.Or(x[0] < 0, x[1] ** 2 >= 0.3), 2, ufl.asin(x[1] / 3)),
    lambda x: (x[0] + 3) ** ufl.conditional(x[1] > 0, 2, 3),
]


def formula(function):
    return Formula(expanded(function(coordinates(3).plane)), "f")


def triangles(random, count=300):
    sizes = 10 ** random.uniform(-3, 0, (count, 1))
    return random.uniform(-1, 1, (count, 2)) + sizes * random.uniform(-1, 1, (3, count, 2))


def ball_on(f, vertices):
    return enclose(f.expression, vertices, np.abs(vertices).max(axis=0)).ball


@pytest.mark.parametrize("function", EXPRESSIONS)
def test_values_are_ufls_and_lie_in_their_enclosure(function):
    random, f = np.random.default_rng(0), formula(function)
    vertices, weights = triangles(random), random.dirichlet(np.full(3, 0.5), 200)
    points = np.tensordot(weights, vertices, 1)
    values, ball = f.evaluate(points), ball_on(f, vertices)
    assert values[0, :20] == pytest.approx([f.expression(tuple(x)) for x in points[0, :20]])
    slack = 1e-12 * (1 + np.abs(values))
    assert ((ball.low - slack <= values) & (values <= ball.high + slack)).all()
    linear = ball.centre + weights @ np.broadcast_to(ball.slopes, vertices.shape[:2])
    assert (np.abs(values - linear) <= ball.rest[0] + slack).all()
    assert np.median(ball.high - ball.low) <= 3 * np.median(np.ptp(values, axis=0))


@pytest.mark.parametrize("function", EXPRESSIONS)
@pytest.mark.parametrize("degree", [1, 3, 7])
def test_a_polynomial_comes_as_close_as_is_claimed(function, degree):
    """The least-squares misfit along a line is below the largest misfit of any polynomial."""
    random, f = np.random.default_rng(1), formula(function)
    vertices, along = triangles(random), np.linspace(0.001, 0.999, 60)
    values = f.evaluate(np.tensordot(np.c_[along, 1 - along], vertices[:2], 1))
    basis = np.linalg.qr(np.polynomial.legendre.legvander(2 * along - 1, degree))[0]
    misfit = np.sqrt(np.mean((values - basis @ (basis.T @ values)) ** 2, axis=0))
    with np.errstate(all="ignore"):
        claimed = ball_on(f, vertices).distance(degree)
    assert (misfit <= claimed + 1e-12 * np.abs(values).max(axis=0)).all()
    assert np.sort(claimed)[30] < 0.5 * 0.1**degree


@pytest.mark.parametrize("kind", ANALYTIC)
def test_elementary_functions_stay_in_their_complex_discs(kind):
    random = np.random.default_rng(2)
    f = formula(lambda x: kind(0.4 + x[0] - x[1] ** 2))
    vertices = triangles(random)
    centres, ball = vertices.mean(axis=0), ball_on(f, vertices)
    for radius, rest in zip(RADII[1:, 0], ball.rest[1:], strict=True):
        t = radius * np.exp(2j * np.pi * np.arange(32) / 32)[:, None]
        known = np.isfinite(rest) & np.isfinite(evaluate(f.expression, centres))
        values = evaluate(f.expression, centres + t[..., None] * (vertices[0] - centres))
        values = np.where(known, values, 0)
        excess = np.abs(values - ball.centre - t * ball.slopes[0]) - 1e-12 * np.abs(values)
        assert (excess <= rest)[:, known].all()
        assert known.any() or radius > 16


def test_a_negative_base_is_not_lost_under_a_varying_exponent():
    f = formula(lambda x: (x[0] - 3) ** ufl.conditional(x[1] > 0, 2, 3))
    vertices = triangles(np.random.default_rng(4))
    values, ball = f.evaluate(vertices.mean(axis=0)), ball_on(f, vertices)
    assert ((ball.low <= values) & (values <= ball.high)).all()


def test_nan_does_not_pass_for_false_unless_it_is_guarded():
    points = np.array([[-1.0, 0.0]])
    bare = formula(lambda x: ufl.conditional(ufl.sqrt(x[0]) < 1, 1, 0))
    guarded = formula(lambda x: ufl.conditional(ufl.And(x[0] > 0, ufl.sqrt(x[0]) < 1), 1, 0))
    assert np.isnan(evaluate(bare.expression, points))
    assert guarded.evaluate(points) == 0


@pytest.mark.parametrize("function", EXPRESSIONS)
def test_a_formula_survives_pickling(function):
    f, points = formula(function), np.random.default_rng(3).uniform(-1, 1, (20, 2))
    twin = pickle.loads(pickle.dumps(f))
    assert (twin.name, twin.degree) == (f.name, f.degree)
    assert twin.evaluate(points) == pytest.approx(f.evaluate(points), rel=1e-13)
