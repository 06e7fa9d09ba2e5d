"""The mathematics, against dense computations and quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from kriglet.trainer.counts.covariance import (
    deviance,
    frobenius,
    spatial_loss,
    squared_distances,
    temporal_loss,
)
from kriglet.trainer.counts.em import e_step
from kriglet.trainer.counts.filtering import CountFilter
from kriglet.trainer.counts.laplace import approximate
from kriglet.trainer.counts.moments import find_clusters
from kriglet.trainer.counts.predictive import NegBinomial
from kriglet.trainer.counts.sampler import sample
from kriglet.trainer.simulated.counts import planted

WHOLE = planted(sensors=4, clusters=2, days=1).covariance
SMALL = replace(
    WHOLE, tau=WHOLE.tau[:5], basis=WHOLE.basis[:, :5], scales=np.r_[0.3, 0.5, 0.4, 0.6]
)
R, K = SMALL.spatial(np.arange(4)), SMALL.temporal
DENSE = np.kron(K, R)


def dense_laplace(counts, rates):
    u, counts, rates = np.zeros(counts.size), counts.ravel(), rates.ravel()
    for _ in range(50):
        covariance = np.linalg.inv(np.linalg.inv(DENSE) + np.diag(rates * np.exp(u)))
        u += 0.5 * covariance @ (counts - rates * np.exp(u) - np.linalg.solve(DENSE, u))
    return u, covariance


def draw(level, days=1, seed=0):
    rng = np.random.default_rng(seed)
    rates = np.tile(level * np.outer([1, 2, 3, 2, 1], [1, 0.5, 2, 1]), (days, 1, 1))
    return 1.0 * rng.poisson(rates * np.exp(SMALL.draw(days, rng))), rates


def quadrature(counts, rates, covariance):
    axes = np.meshgrid(*[np.linspace(-7, 7, 281)] * len(counts))
    u = np.column_stack([axis.ravel() for axis in axes])
    weights = stats.multivariate_normal(cov=covariance).pdf(u)
    weights *= stats.poisson.pmf(counts, rates * np.exp(u)).prod(axis=1)
    return np.average(u, axis=0, weights=weights), np.cov(u.T, aweights=weights, ddof=0), u, weights


@pytest.mark.parametrize("level", [0.1, 30])
def test_the_mode_is_that_of_the_dense_posterior_with_zeros_and_holes(level):
    counts, rates = draw(level)
    counts[0, 1:3, 2] = rates[0, 1:3, 2] = 0
    found = approximate(counts, rates, R, K, 0 * rates, corrected=False, tolerance=1e-8)
    np.testing.assert_allclose(found.mean.ravel(), dense_laplace(counts, rates)[0], atol=1e-7)


def test_the_covariance_is_the_dense_one_when_rates_are_a_product():
    rates = draw(4)[1]
    found = approximate(rates, rates, R, K, 0 * rates, corrected=False)
    dense = dense_laplace(rates, rates)[1]
    np.testing.assert_allclose(found.variances.ravel(), np.diag(dense))
    over_slots, over_sensors = found.scatter(R, K)
    np.testing.assert_allclose(over_slots, np.einsum("tjsk,jk->ts", dense.reshape(5, 4, 5, 4), R))
    np.testing.assert_allclose(over_sensors, np.einsum("tjsk,ts->jk", dense.reshape(5, 4, 5, 4), K))


@pytest.mark.parametrize("samples", [0, 300])
def test_the_e_step_gives_the_partial_traces_of_the_dense_second_moment(samples):
    counts, rates = draw(20, days=8)
    second = np.zeros(DENSE.shape)
    for day in zip(counts, rates, strict=True):
        mode, covariance = dense_laplace(*day)
        second += (np.outer(mode, mode) + covariance) / len(counts)
    means = rates * np.exp(SMALL.variances / 2)
    found = e_step(SMALL, counts, means, 0 * rates, samples, np.random.default_rng(0))
    by_slot = K if samples else np.linalg.inv(K)
    by_sensor = R / np.outer(SMALL.scales, SMALL.scales) ** 2 if samples else np.linalg.inv(R)
    second = second.reshape(5, 4, 5, 4)
    over_sensors = np.einsum("tjsk,ts->jk", second, by_slot) / np.sum(by_slot * K)
    over_slots = np.einsum("tjsk,jk->ts", second, by_sensor) / np.sum(by_sensor * R)
    np.testing.assert_allclose(found.spatial, over_sensors, atol=0.04 * over_sensors.max())
    np.testing.assert_allclose(found.temporal, over_slots, atol=0.04 * over_slots.max())


@pytest.mark.parametrize(
    ("counts", "shape"),
    [([0], (1, 1)), ([9], (1, 1)), ([0, 6], (2, 1)), ([0, 6], (1, 2)), ([0, 0], (1, 2))],
)
def test_the_sampler_agrees_with_quadrature(counts, shape):
    prior = np.array([[1, 0.7], [0.7, 1.5]])[: len(counts), : len(counts)]
    factors = (prior, np.eye(1)) if shape[0] == 1 else (np.eye(1), prior)
    chains = np.tile(np.reshape(counts, shape), (3000, 1, 1)) * 1.0
    given = (chains, np.full(chains.shape, 2.0), *factors)
    mode = approximate(*given, 0 * chains, corrected=False, tolerance=1e-4).mean
    draws, accepted = zip(*sample(*given, mode, 40, np.random.default_rng(0)), strict=True)
    draws = np.reshape(draws, (-1, len(counts)))
    mean, covariance, *_ = quadrature(counts, 2.0, prior)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.012)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.012)
    assert 0.3 < np.mean(accepted) < 0.95
    assert np.abs(mode[0].ravel() - mean).max() > 0.03  # so the proposal alone would not pass


@pytest.mark.parametrize("count", [0, 1, 12])
def test_the_corrected_centre_is_near_the_posterior_mean(count):
    mean, *_ = quadrature([count], 1.5, 0.8)
    given = (np.full((1, 1, 1), 1.0 * count), np.full((1, 1, 1), 1.5), 0.8 * np.eye(1), np.eye(1))
    mode = approximate(*given, np.zeros((1, 1, 1)), corrected=False, tolerance=1e-6).mean
    centre = approximate(*given, mode, corrected=True, tolerance=1e-6).mean
    assert abs(centre.item() - mean) < abs(mode.item() - mean) / 3


@pytest.mark.parametrize("loss", [frobenius, deviance])
def test_the_gradients_are_those_of_the_losses(loss):
    rng = np.random.default_rng(0)
    blocks = [(R / 0.2, squared_distances(SMALL.points), np.ones((4, 4)))]
    for misfit, x, given in (
        (temporal_loss, 0.3 * rng.normal(size=9), (K, rng.normal(size=(3, 5)), 2, loss)),
        (spatial_loss, np.array([0.6, -13.0]), (blocks, loss)),
    ):
        numeric = optimize.approx_fprime(x, lambda x, f=misfit, g=given: f(x, *g)[0], 1e-7)
        np.testing.assert_allclose(misfit(x, *given)[1], numeric, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_cluster_search_gives_a_partition_that_no_join_improves(seed):
    rng = np.random.default_rng(seed)
    estimate, expected = np.corrcoef(rng.normal(size=(30, 6))), np.full((30, 30), 0.6)
    labels = find_clusters(estimate, expected, 5)
    sizes = np.bincount(labels)
    assert sizes.min() >= 1
    assert 1 < sizes.max() <= 5
    for a, b in zip(*np.triu_indices(len(sizes), 1), strict=True):
        assert sizes[a] + sizes[b] > 5 or estimate[np.ix_(labels == a, labels == b)].mean() <= 0.3


@pytest.mark.parametrize("ahead", [1, 2])
def test_the_filter_conditions_on_the_day_so_far_as_dense_algebra_does(ahead):
    counts, rates = (a[0] for a in draw(1e6))
    counts[1, 2] = np.nan
    means, latest = rates * np.exp(SMALL.variances / 2), np.maximum(np.arange(5) - ahead, -1)
    follow = CountFilter(R, np.eye(4), np.zeros(4), np.ones(4), SMALL.parts, SMALL.theta_t, 1)
    expected, variances = follow.run(0, counts, means, latest)
    logs = np.log(counts / rates).ravel()
    for t in range(5):
        seen, now = np.flatnonzero(~np.isnan(logs[: 4 * (latest[t] + 1)])), 4 * t + np.arange(4)
        gain = DENSE[np.ix_(now, seen)] @ np.linalg.inv(DENSE[np.ix_(seen, seen)])
        left = np.diag(DENSE[np.ix_(now, now)] - gain @ DENSE[np.ix_(seen, now)])
        np.testing.assert_allclose(variances[t], left, rtol=1e-3)
        dense = rates[t] * np.exp(gain @ logs[seen] + left / 2)
        np.testing.assert_allclose(expected[t], dense, rtol=1e-3)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_a_small_count_moves_the_forecast_as_quadrature_says(count):
    follow = CountFilter(
        0.2 * np.eye(1), np.eye(1), np.zeros(1), np.ones(1), np.ones((2, 1)), 1e-9, 1
    )
    expected, _ = follow.run(0, np.array([[count], [np.nan]]), np.ones((2, 1)), np.array([-1, 0]))
    *_, u, weights = quadrature([count], np.exp(-0.1), 0.2)
    assert expected[1, 0] == pytest.approx(np.average(np.exp(u[:, 0] - 0.1), weights=weights), 0.02)


def test_intervals_and_scores_are_those_of_the_negative_binomial():
    rng = np.random.default_rng(0)
    mean, excess = 10 ** rng.uniform(-3, 5, 500), 10 ** rng.uniform(-3, 2, 500)
    peer, counts = stats.nbinom(mean / excess, 1 / (1 + excess)), rng.poisson(mean)
    *_, low, high = NegBinomial(mean, excess).intervals()
    np.testing.assert_array_equal([low, high], [peer.ppf(0.025), peer.ppf(0.975)])
    found = NegBinomial(mean, excess).log_probability(counts)
    np.testing.assert_allclose(found, peer.logpmf(counts), atol=1e-5)
