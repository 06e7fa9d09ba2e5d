import numpy as np
import pytest
from scipy import stats

from kriglet.trainer.core import student


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("freedom", [1.0, 4.0, 30.0, np.inf])
def test_the_weight_is_the_slope_of_scipys_log_density(freedom, dimension):
    errors = np.random.default_rng(0).standard_cauchy((50, dimension))
    squares = np.sum(errors**2, axis=1)
    oracle = stats.multivariate_t(np.zeros(dimension), df=freedom)

    def density(z2):
        return oracle.logpdf(errors * np.sqrt(z2 / squares)[:, None])

    slope = (density(squares + 1e-5) - density(squares - 1e-5)) / 2e-5
    np.testing.assert_allclose(student.weight(squares, freedom, dimension), -2 * slope, rtol=1e-4)


def test_the_tail_in_a_plane_is_that_of_fishers_f():
    squares = np.logspace(-2, 6, 9)
    np.testing.assert_allclose(student.tail(squares, 3), stats.f(2, 3).sf(squares / 2))


@pytest.mark.parametrize("dimension", [1, 2])
def test_faults_are_outliers_and_a_long_tail_seldom_is(dimension):
    random, alarms = np.random.default_rng(0), []
    for _ in range(100):
        squares = random.f(dimension, 3, 500)
        alarms.append(student.outliers(squares, squares, dimension)[1].any())
    assert np.mean(alarms) < 0.15
    squares = np.append(random.chisquare(dimension, 500), [400, 400, 900, 1e30])
    assert np.flatnonzero(student.outliers(squares, squares, dimension)[1]).tolist() == [
        500,
        501,
        502,
        503,
    ]
