"""The Kalman filter and smoother, against conditioning one dense Gaussian."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from kriglet.trainer.statespace import System


def random_case(seed, n=7, d=3, p=2):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(n, d, max(d - 1, 1)))  # singular on purpose
    covariances = roots @ roots.swapaxes(1, 2)
    variance = rng.uniform(0.1, 1, (n, p))
    variance[-1, 0] = 0
    transition, loading = rng.normal(size=(n - 1, d, d)) / 2, rng.normal(size=(n, p, d))
    y = np.where(rng.random((n, p)) < 0.3, np.nan, rng.normal(size=(n, p)))
    y[0, 0], y[3] = 1, np.nan
    mean = rng.normal(size=d)
    return System(mean, covariances[0], transition, covariances[1:], loading, variance), y


def dense(system, y):
    n, d = len(y), len(system.mean)
    steps = np.eye(n * d)
    steps[d:, :-d] -= block_diag(*system.transition)
    spread = np.linalg.inv(steps)
    mean = spread[:, :d] @ system.mean
    prior = spread @ block_diag(system.covariance, *system.noise) @ spread.T
    seen = ~np.isnan(y.ravel())
    H, values = block_diag(*system.loading)[seen], y.ravel()[seen]
    total = H @ prior @ H.T + np.diag(system.variance.ravel()[seen])
    gain = np.linalg.solve(total, H @ prior).T
    posterior = (prior - gain @ H @ prior).reshape(n, d, n, d).swapaxes(1, 2)
    density = multivariate_normal(H @ mean, total).logpdf(values)
    return (mean + gain @ (values - H @ mean)).reshape(n, d), posterior, density


@pytest.mark.parametrize("seed", range(6))
def test_smoother_and_likelihood_equal_the_dense_computation(seed):
    system, y = random_case(seed, d=1 + seed % 4, p=1 + seed % 3)
    mean, covariance, density = dense(system, y)
    states, t = system.smooth(y, lagged=True), np.arange(len(y))
    np.testing.assert_allclose(states.mean, mean, atol=1e-9)
    np.testing.assert_allclose(states.covariance, covariance[t, t], atol=1e-9)
    np.testing.assert_allclose(states.lagged, covariance[t[:-1], t[1:]], atol=1e-9)
    assert states.log_likelihood == system.log_likelihood(y) == pytest.approx(density, 1e-10)


def test_the_filter_sees_only_the_past():
    system, y = random_case(0)
    filtered = system.filter(y)
    y[5:] = np.nan
    mean, covariance, _ = dense(system, y)
    np.testing.assert_allclose(filtered.mean[4], mean[4], atol=1e-10)
    np.testing.assert_allclose(filtered.covariance[4], covariance[4, 4], atol=1e-10)


def test_matrices_that_do_not_change_may_be_given_once():
    system, y = random_case(1)
    names = ("transition", "noise", "loading", "variance")
    once = replace(system, **{name: getattr(system, name)[0] for name in names})
    each = replace(system, **{k: getattr(system, k) * 0 + getattr(once, k) for k in names})
    for got, wanted in zip(once.smooth(y, True), each.smooth(y, True), strict=True):
        np.testing.assert_array_equal(got, wanted)


def test_shapes_that_do_not_fit_are_refused():
    system, y = random_case(2)
    with pytest.raises(ValueError, match="transition has shape"):
        system.smooth(y[:-1])


@pytest.mark.parametrize("seed", range(3))
def test_the_scores_are_the_slopes_of_the_dense_density(seed):
    system, y = random_case(seed)
    scores, nudge = system.scores(y), 1e-7

    def slope(**change):
        return (dense(replace(system, **change), y)[2] - dense(system, y)[2]) / nudge

    noise, variance = system.noise.copy(), system.variance.copy()
    noise[2] += nudge * np.ones((3, 3))
    variance[0, 0] += nudge
    own = scores.step_r[2].sum() ** 2 - scores.step_n[2].sum()
    assert slope(noise=noise) == pytest.approx(own / 2, abs=1e-4)
    own = scores.observation_r[0, 0] ** 2 - scores.observation_n[0, 0]
    assert slope(variance=variance) == pytest.approx(own / 2, abs=1e-4)
