"""The values and the ranges of UFL expressions, against UFL's own evaluation."""

import numpy as np
import pytest
import ufl

from pgd_fenicsx.data.enclosure import enclose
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
]


@pytest.mark.parametrize("function", EXPRESSIONS)
def test_values_are_ufls_and_lie_in_their_range(function):
    random = np.random.default_rng(0)
    sizes = 10 ** random.uniform(-3, 0, (300, 1))
    vertices = random.uniform(-1, 1, (300, 2)) + sizes * random.uniform(-1, 1, (3, 300, 2))
    points = np.tensordot(random.dirichlet(np.full(3, 0.5), 200), vertices, 1)
    formula = Formula(expanded(function(coordinates(3).plane)), "f")
    values = formula.evaluate(points)
    assert values[0, :20] == pytest.approx([formula.expression(tuple(x)) for x in points[0, :20]])
    low, high = enclose(formula.expression, vertices).ends
    slack = 1e-7 * (1 + np.abs(values))
    assert ((low - slack <= values) & (values <= high + slack)).all()
    assert np.median(high - low) < 10 * np.median(np.ptp(values, axis=0))
