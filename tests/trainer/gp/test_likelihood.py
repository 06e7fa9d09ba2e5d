import numpy as np
import pytest
from scipy.optimize import approx_fprime

from kriglet.trainer.gp.kernels import SHAPES
from kriglet.trainer.gp.likelihood import negative_log_likelihood
from kriglet.trainer.gp.observations import merge_rows
from kriglet.trainer.gp.stack import StackParameters


@pytest.mark.parametrize("shape", SHAPES)
def test_gradient_matches_finite_differences(shape):
    random = np.random.default_rng(0)
    points = random.random((30, 3))[random.integers(30, size=50)]
    data, _ = merge_rows(points, random.normal(size=50), 0.1 * random.random(50))
    stack, groups = data[np.arange(20).reshape(2, 10)], [[0, 2], [1]]

    def loss(theta):
        value = np.exp(theta)
        parts = [(shape, value[0], value[2]), ("matern32", value[1], value[3])]
        scaled = stack.at(stack.points / value[[5, 6, 5]])
        return negative_log_likelihood(StackParameters.shared(parts, value[4], 2), scaled, groups)

    theta = random.normal(-0.5, 0.3, 7)
    numerical = approx_fprime(theta, lambda t: loss(t).value, 1e-7)
    np.testing.assert_allclose(loss(theta).gradient, numerical, atol=1e-4)
    assert np.linalg.eigvalsh(loss(theta).information).min() > -1e-9
