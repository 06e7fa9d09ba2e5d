import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

from kriglet.trainer.core.errors import InputError
from kriglet.trainer.gp.kernels import SHAPES, Kernel, Part
from kriglet.trainer.gp.observations import merge_rows

NU = {"exponential": 0.5, "matern32": 1.5, "matern52": 2.5, "squared_exponential": np.inf}


def sample(rows, inputs=2, seed=0):
    random = np.random.default_rng(seed)
    X = random.random((rows, inputs))
    return X, np.sin(6 * X[:, 0]) + X[:, -1] + 0.1 * random.normal(size=rows)


@pytest.mark.parametrize("shape", SHAPES)
def test_posterior_equals_scikit_learns_with_per_row_noise(exact_gp, shape):
    (X, y), (queries, _) = sample(150), sample(300, seed=1)
    noise = np.linspace(0.01, 0.2, len(y))
    ours = exact_gp(Kernel([Part(shape, 2.0, 0.5)], [0.4, 3.0]), X, y, noise)
    kernel = ConstantKernel(2.0) * Matern([0.2, 1.5], nu=NU[shape])
    theirs = GaussianProcessRegressor(kernel, alpha=noise, optimizer=None).fit(X, y)
    mean, covariance = theirs.predict(queries, return_cov=True)
    np.testing.assert_allclose(ours.predict(queries), (mean, np.diag(covariance)), atol=1e-10)
    np.testing.assert_allclose(ours.covariance(queries, queries), covariance, atol=1e-10)
    np.testing.assert_allclose(ours.alpha, theirs.alpha_, atol=1e-8)
    assert ours.log_likelihood == pytest.approx(theirs.log_marginal_likelihood_value_)


@settings(max_examples=30)
@given(
    rows=st.integers(1, 70) | st.just(300),
    inputs=st.integers(1, 5),
    shapes=st.lists(st.sampled_from(list(SHAPES)), min_size=1, max_size=3),
    scale=st.floats(1e-3, 1e2),
)
def test_any_sum_of_parts_matches_a_dense_solve(exact_gp, rows, inputs, shapes, scale):
    (X, y), (queries, _) = sample(rows, inputs), sample(5, inputs, seed=1)
    kernel = Kernel([Part(shape, 1.0 + k, scale * 3**k) for k, shape in enumerate(shapes)])
    weights = np.linalg.solve(kernel(X, X) + 0.1 * np.eye(rows), kernel(X, queries))
    mean, variance = exact_gp(kernel, X, y, 0.1, mean=3.0).predict(queries)
    np.testing.assert_allclose(mean, 3 + (y - 3) @ weights, atol=1e-9)
    explained = (weights * kernel(X, queries)).sum(axis=0)
    np.testing.assert_allclose(variance, kernel.variance - explained, atol=1e-9)


def test_leave_one_out_equals_refitting_without_each_row(exact_gp):
    X, y = sample(20)
    kernel = Kernel([Part("matern32", 1.0, 0.3)])
    residual, variance = exact_gp(kernel, X, y, 0.05).leave_one_out()
    for row in range(len(y)):
        others = exact_gp(kernel, np.delete(X, row, 0), np.delete(y, row), 0.05)
        (mean,), (expected,) = others.predict(X[row : row + 1])
        assert (residual[row], variance[row]) == pytest.approx((y[row] - mean, expected))


def test_repeated_points_without_noise_are_still_solved(exact_gp):
    X, _ = sample(40)
    gp = exact_gp(Kernel([Part("squared_exponential", 1, 5)]), X.repeat(2, 0), X[:, 0].repeat(2), 0)
    np.testing.assert_allclose(gp.predict(X)[0], X[:, 0], atol=1e-3)


def test_fitting_reaches_scikit_learns_optimum(fit_kernel):
    X, y = sample(120)
    y = y + np.cos(3 * X[:, 1])
    start = ConstantKernel() * RBF([0.3, 0.3]) + WhiteKernel(0.01)
    theirs = GaussianProcessRegressor(start, alpha=0).fit(X, y - y.mean())
    ours = fit_kernel(X, y, ["squared_exponential"])
    assert ours.log_likelihood == pytest.approx(theirs.log_marginal_likelihood_value_, abs=0.1)
    assert ours.noise == pytest.approx(theirs.kernel_.k2.noise_level, rel=0.02)


def test_known_variances_are_not_counted_again_as_noise(fit_kernel, exact_gp):
    X, y = sample(200)
    known = np.where(np.arange(200) % 2, 1.0, 0.0)
    y = y + np.sqrt(known) * np.random.default_rng(2).normal(size=200)
    assert fit_kernel(X, y, known=known).noise == pytest.approx(0.01, rel=0.4)
    assert exact_gp.fit(X, y, isotropic=True).noise > 0.3


def test_merging_repeats_changes_neither_posterior_nor_likelihood(fit_kernel, exact_gp):
    X, y = sample(60)
    X = X.round(1)
    kernel, noise, likelihood = fit_kernel(X, y)
    dense = multivariate_normal(np.full(60, y.mean()), kernel(X, X) + noise * np.eye(60))
    assert likelihood == pytest.approx(dense.logpdf(y), abs=1e-5)
    data, location = merge_rows(X, y)
    assert len(data) < 60
    np.testing.assert_array_equal(data.points[location], X)
    merged = exact_gp(kernel, data.points, data.values, data.error_variance(noise))
    np.testing.assert_allclose(
        merged.predict(X), exact_gp(kernel, X, y, noise).predict(X), atol=1e-9
    )


def test_a_precise_row_outweighs_a_rough_one_at_the_same_location():
    data, _ = merge_rows(np.zeros((2, 1)), np.array([1.0, 5.0]), np.array([0.01, 100.0]))
    assert data.values[0] == pytest.approx(1.0, abs=0.01)
    assert data.error_variance(0.0)[0] == pytest.approx(0.01, rel=0.01)


@pytest.mark.parametrize("parts", [[], [("gaussian", 1, 1)], [("matern32", -1, 1)]])
def test_an_impossible_kernel_is_refused(parts):
    with pytest.raises(InputError, match="kernel"):
        Kernel(parts)
