"""Both methods, against dense computations and scikit-learn."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.schedule import Schedule
from kriglet.trainer.simulated.spacetime import Field
from kriglet.trainer.spacetime import separable
from kriglet.trainer.spacetime.batched_gps import fit_one, noise_losses
from kriglet.trainer.spacetime.kernel import SeparableKernel, deviance
from kriglet.trainer.spacetime.profile import MeanAndScale
from kriglet.trainer.spacetime.recording import QueryPoints, Recording
from kriglet.trainer.spacetime.separable import SeparableGP
from kriglet.trainer.spacetime.varga import VargaGPs

KERNEL = SeparableKernel(
    "matern32", common=0.2, near=0.7, own=0.1, noise=0.05, length=3000, decay=0.3
)
PLACE = np.array([[4000.0, 6000.0]])
HOURS = np.arange(24.0)[:, None]


def recording(sensors, days=1):
    field = Field.draw(sensors, 0, days, "squared_exponential")
    values = field.values - 15
    values[np.random.default_rng(0).random(values.shape) < 0.15] = np.nan
    values[7] = np.nan
    return Recording(Clock(0.0, 1.0, 1, 1, False), 100, values, field.points)


def plain(given):
    shape = (1, 1, len(given.points))
    return SeparableGP(given, MeanAndScale(np.zeros(shape), np.ones(shape)), KERNEL, KERNEL)


def dense(given, times, sensors, last=np.inf):
    """The field's posterior; sensor −1 is at PLACE."""
    spatial = KERNEL.among(np.vstack([given.points, PLACE]))
    rows, columns = np.nonzero(~np.isnan(given.values) & (given.steps <= last)[:, None])

    def covariance(t, j):
        return spatial[np.ix_(j, columns)] * np.exp(-0.3 * np.abs(t[:, None] - given.steps[rows]))

    cross = covariance(times, sensors)
    gain = cross @ np.linalg.inv(covariance(given.steps[rows], columns) + 0.05 * np.eye(len(rows)))
    return gain @ given.values[rows, columns], KERNEL.variance - np.sum(gain * cross, axis=1)


def asked(times, sensors):
    return QueryPoints(
        np.array(times, float), np.array(sensors), np.repeat(PLACE, len(times), axis=0)
    )


def test_the_smoother_is_the_dense_gp_in_holes_between_steps_and_beyond_the_record():
    given = recording(9)
    times = np.tile([95, 100, 107, 110.3, 122.9, 123, 125.5], 3)
    queries = asked(times, np.repeat([0, 5, -1], 7))
    np.testing.assert_allclose(plain(given)._field(queries), dense(given, times, queries.sensors))


def test_neighbourhoods_and_windows_lose_little(monkeypatch):
    monkeypatch.setattr(separable, "_WINDOW", 10)
    given, queries = recording(50), asked(np.arange(100, 124), np.arange(24) * 2 - 1)
    # Only for readings of the kernel's own size is an error comparable with its deviation.
    shocks, noise = np.random.default_rng(0).normal(size=(2, 24, 50))
    along = np.linalg.cholesky(np.exp(-0.3 * np.abs(HOURS - HOURS.T)))
    drawn = along @ shocks @ np.linalg.cholesky(KERNEL.among(given.points)).T + 0.05**0.5 * noise
    given = replace(given, values=drawn + 0 * given.values)
    mean, variance = plain(given)._field(queries)
    best, least = dense(given, queries.times, queries.sensors)
    assert np.abs(mean - best).max() < 0.3 * np.sqrt(least.max())
    np.testing.assert_allclose(variance, least, rtol=0.03)


def test_a_forecast_is_the_dense_gp_given_the_readings_before_it(monkeypatch):
    monkeypatch.setattr(separable, "_WINDOW", 10)
    given, latest = recording(6), np.maximum(np.arange(24) - 2, -1)
    schedule = Schedule(given.steps, given.values, np.ones(given.values.shape), latest)
    mean, variance = plain(given).forecast(schedule)
    for row in (1, 9, 23):
        best, least = dense(given, np.full(6, 100 + row), np.arange(6), 100 + latest[row])
        np.testing.assert_allclose([mean[row], variance[row]], [best, least + 0.05], atol=1e-9)


def test_profiles_are_kriged_as_the_bordered_system_has_it():
    given = recording(9)
    profile = np.random.default_rng(0).normal(5, 2, (1, 1, 9))
    model = replace(plain(given), profile=MeanAndScale(profile, np.ones((1, 1, 9))))
    usual, variance = model.profile_at(PLACE)
    system = np.pad(KERNEL.among(given.points) + 0.05 * np.eye(9), (0, 1), constant_values=1)
    system[-1, -1], right = 0, np.r_[KERNEL.between(given.points, PLACE)[:, 0], 1]
    weights = np.linalg.solve(system, right)
    assert usual.mean.item() == pytest.approx(weights[:9] @ profile.ravel())
    assert variance.item() == pytest.approx(profile.var() * (1.05 - weights @ right))


def test_the_kernels_gradient_is_that_of_its_likelihood():
    rng, points = np.random.default_rng(0), recording(4).points
    given = (
        "matern32",
        [(cdist(points, points), np.cov(rng.normal(size=(12, 40))))],
        np.r_[0, 1, 3],
    )
    x = np.log(KERNEL[1:])
    numeric = optimize.approx_fprime(x, lambda x: deviance(x, *given)[0], 1e-7)
    np.testing.assert_allclose(deviance(x, *given)[1], numeric, rtol=1e-4, atol=1e-4)


def peer(points, values, prior, noise):
    """scikit-learn's GP, as a function from queries to the mean and the latent variance."""
    mean, variance, length = prior
    kernel = ConstantKernel(variance, "fixed") * RBF(length, "fixed")
    gp = GaussianProcessRegressor(kernel, alpha=noise).fit(points, values - mean)

    def predict(queries):
        centre, std = gp.predict(queries, return_std=True)
        return centre + mean, std**2

    return predict, gp.log_marginal_likelihood_value_


def gps(fits, points, values, common):
    for row, (*prior, noise) in zip(values, np.array(fits).T, strict=True):
        if (seen := ~np.isnan(row)).any():
            yield *peer(points[seen], row[seen], prior, noise + common), noise + common


@pytest.fixture(scope="module")
def paper():
    """The size of the paper's own example: 20 sensors for 24 hours."""
    return VargaGPs.fit(recording(20), 0.05)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_each_gp_is_nearly_as_likely_as_an_optimiser_can_make_it(paper):
    given = paper.recording
    found = [likelihood for _, likelihood, _ in gps(paper.temporal, HOURS, given.values.T, 0)]
    for sensor in range(5):
        seen = ~np.isnan(values := given.values[:, sensor])
        gp = GaussianProcessRegressor(ConstantKernel(9) * RBF(5) + WhiteKernel(0.1))
        gp.fit(HOURS[seen], values[seen] - values[seen].mean())
        assert found[sensor] > gp.log_marginal_likelihood_value_ - 0.7


def test_a_series_at_an_unmeasured_place_follows_algorithm_2(paper):
    given = paper.recording
    knots = np.array(
        [
            (*predict(PLACE), [noise])
            for predict, _, noise in gps(paper.spatial, given.points, given.values, 0.05)
        ]
    )
    hours, means, noise = np.delete(HOURS, 7, axis=0), knots[:, 0, 0], knots[:, 1:, 0].sum(axis=1)
    predict, _ = peer(hours, means, fit_one(hours, means, noise), noise)
    found = paper.predict(asked(100 + HOURS[:, 0], [-1] * 24), latent=True)
    np.testing.assert_allclose(found, predict(HOURS), rtol=1e-5)


def test_a_map_at_an_unmeasured_time_turns_the_algorithm_round(paper):
    given, time = paper.recording, np.array([[11.5]])
    knots = np.array(
        [
            (*predict(time), [noise])
            for predict, _, noise in gps(paper.temporal, HOURS, given.values.T, 0.05)
        ]
    )
    means, noise = knots[:, 0, 0], knots[:, 1:, 0].sum(axis=1)
    predict, _ = peer(given.points, means, fit_one(given.points, means, noise), noise)
    np.testing.assert_allclose(paper.predict(asked([111.5], [-1]), True), predict(PLACE), rtol=1e-5)
    np.testing.assert_allclose(
        paper.predict(asked([111.5], [3]), False), [[means[3]], [noise[3]]], rtol=1e-5
    )


def test_the_common_noise_is_scored_as_in_equation_11_and_by_leaving_sensors_out(paper):
    given, fits = paper.recording, paper.spatial
    marginal, left_out = noise_losses(given.points, given.values, fits, np.array([0, 0.3]))
    totals = [
        sum(one[1] for one in gps(fits, given.points, given.values, added)) for added in (0, 0.3)
    ]
    assert marginal[1] - marginal[0] == pytest.approx(totals[0] - totals[1])
    score = 0.0
    for row, column in np.argwhere(~np.isnan(given.values)):
        others = ~np.isnan(given.values[row]) & (np.arange(20) != column)
        mean, variance, length, noise = np.array(fits)[:, row]
        among = variance * RBF(length)(given.points) + (noise + 0.3) * np.eye(20)
        gain = np.linalg.solve(among[np.ix_(others, others)], among[others, column])
        miss = given.values[row, column] - mean - gain @ (given.values[row, others] - mean)
        spread = among[column, column] - gain @ among[others, column]
        score += (miss**2 / spread + np.log(spread)) / 2
    assert left_out[1] == pytest.approx(score)
    assert VargaGPs.fit(given, "likelihood").common < 1e-3 * np.nanvar(given.values)
