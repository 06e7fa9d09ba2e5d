"""Each method against a dense Gaussian computation, and on data drawn from its own model."""

from itertools import product

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import multivariate_normal

from kriglet.trainer.tracks.base.geodesy import degrees_moved
from kriglet.trainer.tracks.base.hyperparameters import Hyperposterior
from kriglet.trainer.tracks.base.method import Settings
from kriglet.trainer.tracks.base.motion import ACROSS, Effect, moving_system
from kriglet.trainer.tracks.base.trip import Path, Trip
from kriglet.trainer.tracks.default.adaptive import Adaptive
from kriglet.trainer.tracks.default.melding import BridgeMelding
from kriglet.trainer.tracks.paper.downscaling import AxisDownscaling, Downscaling, autoregression
from kriglet.trainer.tracks.paper.heterogeneous import Heterogeneous, HeterogeneousMelding
from kriglet.trainer.tracks.paper.ornstein_uhlenbeck import GeneralisedOU, OUMelding, spline_basis


def trip_of(times, fixes, path_times, path):
    degrees = degrees_moved(np.zeros(len(fixes)), fixes - fixes[0])
    return Trip(times, degrees, Path(path_times, path))


def brownian_trip(count, wander, error, gps_std, every=1, seed=0):
    rng, times = np.random.default_rng(seed), 100.0 * np.arange(count)
    truth = np.cumsum(10 * np.reshape(wander, (-1, 1)) * rng.normal(size=(count, 2)), axis=0)
    path = truth + np.cumsum(10 * error * rng.normal(size=(count, 2)), axis=0)
    fixes = truth + gps_std * rng.normal(size=(count, 2))
    return trip_of(times[::every], fixes[::every], times, path)


def covariance_of(transition, noise, start):
    """Of the first state at every node, by direct products."""
    count, own = len(transition) + 1, [start]
    for step, push in zip(transition, noise, strict=True):
        own.append(step @ own[-1] @ step.T + push)
    dense = np.zeros((count, count))
    for i, cross in enumerate(own):
        for j in range(i, count):
            dense[i, j] = dense[j, i] = cross[0, 0]
            cross = transition[min(j, count - 2)] @ cross
    return dense


def condition(mean, covariance, seen, values):
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    return mean + gain @ (values - mean[seen]), np.diag(covariance - gain @ covariance[seen])


@pytest.mark.parametrize("terms", [1, 3])
def test_the_bridge_at_every_row_equals_dense_conditioning(terms):
    trip = brownian_trip(31, 3.0, 2.0, 10.0, every=6)
    melding = BridgeMelding(trip, Settings(gps_std=10.0, bias_terms=terms), integrate=False)
    t, north = trip.path.times, melding.axes[1]
    wander, error, gps = np.exp(2 * north.mode)
    least, end = np.minimum.outer(t, t), trip.fixes[-1, 1]
    bridge = wander * (least - np.outer(t, t) / t[-1])
    basis = np.polynomial.legendre.legvander(2 * t / t[-1] - 1, terms - 1)
    joint = np.kron(np.ones((3, 3)), bridge)  # η, the fixes and the path, at each row
    joint[31:62, 31:62] += gps * np.eye(31)
    joint[62:, 62:] += error * least + trip.scales.vague**2 * basis @ basis.T
    prior, inner = np.tile(end * t / t[-1], 3), 31 + np.arange(6, 30, 6)
    values = np.append(trip.fixes[1:-1, 1], trip.reckoned(t)[:, 1])
    mean, variance = condition(prior, joint, np.append(inner, 62 + np.arange(31)), values)
    got = (melding.posterior(trip) if terms == 1 else melding.posterior_on(trip, t)).at(
        t, trip.path
    )
    np.testing.assert_allclose(got[0][:, 1], mean[:31], atol=1e-3)
    np.testing.assert_allclose(got[1][:, 1], variance[:31], atol=1e-2)

    seen = np.append(inner, 62 + np.arange(0, 31, 6))
    values = np.append(trip.fixes[1:-1, 1], trip.reckoned(trip.times)[:, 1])
    dense = multivariate_normal(prior[seen], joint[np.ix_(seen, seen)]).logpdf(values)
    first_fix = -np.log(2 * np.pi * trip.scales.vague**2) / 2
    assert north.hyperposterior.log_likelihood(north.mode) - first_fix == pytest.approx(dense, 1e-6)


def test_the_bridge_recovers_its_variances():
    summary = BridgeMelding(brownian_trip(600, 3.0, 1.5, 5.0), Settings(gps_std=5.0)).summary()
    for axis in summary.values():
        assert axis == pytest.approx({"wander": 3.0, "path_error": 1.5}, 0.1)


def test_the_grid_integrates_a_correlated_gaussian():
    covariance = np.array([[0.04, 0.03], [0.03, 0.09]])
    density = multivariate_normal([1, -1], covariance).logpdf
    posterior = Hyperposterior(density, np.zeros(2), np.full(2, 100.0))
    points, weights = posterior.grid(posterior.mode(), 2)
    np.testing.assert_allclose(weights @ points, [1, -1], atol=0.01)
    np.testing.assert_allclose(np.cov(points.T, aweights=weights, ddof=0), covariance, rtol=0.05)


def test_the_heterogeneous_bridge_has_the_covariance_of_its_definition():
    trip = brownian_trip(11, 1.0, 1.0, 1.0)
    t, prior = trip.times, Heterogeneous(trip, np.array([300.0, 700.0]))
    own = prior.dynamics(np.log([2.0, 0.5, 3.0, 1.0]), t)
    hats = np.column_stack([np.interp(t, prior.knots, unit) for unit in np.eye(4)])
    wanted = 4 * hats @ np.minimum.outer(prior.knots, prior.knots) @ hats.T
    for start, end, std in zip(prior.knots, prior.knots[1:], [0.5, 3.0, 1.0], strict=False):
        s = np.clip(t, start, end) - start
        wanted += std**2 * (np.minimum.outer(s, s) - np.outer(s, s) / (end - start))
    got = covariance_of(own.transition, own.noise, np.zeros((2, 2)))
    np.testing.assert_allclose(got, wanted, atol=1e-8)


def test_the_search_finds_a_change_of_behaviour_and_invents_none():
    settings = Settings(gps_std=1.0)
    changing = brownian_trip(160, np.repeat([1.0, 6.0], 80), 2.0, 1.0)
    summary = HeterogeneousMelding(changing, settings, integrate=False).summary()
    assert summary["knots_after_first_fix_s"] == [pytest.approx(8000, abs=300)]
    assert summary["east"]["period_wander"] == pytest.approx([1, 6], 0.25)
    steady = HeterogeneousMelding(brownian_trip(160, 3.0, 2.0, 1.0), settings, integrate=False)
    assert steady.summary()["knots_after_first_fix_s"] == []


def test_the_generalised_process_solves_its_moment_equations():
    trip, theta, drift = brownian_trip(13, 1.0, 1.0, 1.0), np.array([0.3, 1, -1, 2]), [1, -2, 3]
    own = GeneralisedOU(trip, (4, 3, 3, 2)).dynamics(theta, trip.times)

    def slopes(t, moments):
        log_psi = spline_basis(np.array([t - 1e-4, t + 1e-4]) / 1200, 4, 3)[:, :-1] @ theta[1:]
        pull, push = np.diff(log_psi)[0] / 2e-4, spline_basis(t / 1200, 3, 2) @ drift
        return pull * moments[0] + push, 2 * pull * moments[1] + np.exp(0.6)

    mean, variance = solve_ivp(slopes, (0, 1200), (5, 0), rtol=1e-7).y[:, -1]
    state = np.linalg.multi_dot([*own.transition[::-1], [5, *drift]])
    assert state[0] == pytest.approx(mean, 1e-4)
    assert covariance_of(own.transition, own.noise, np.zeros((4, 4)))[-1, -1] == pytest.approx(
        variance, 1e-4
    )


def test_the_generalised_process_separates_a_smooth_drift_from_the_noise(monkeypatch):
    monkeypatch.setattr("kriglet.trainer.tracks.paper.ornstein_uhlenbeck._SHAPES", [(3, 2), (5, 4)])
    rng, t = np.random.default_rng(0), 100.0 * np.arange(120)
    truth = np.cumsum(20 * rng.normal(size=(120, 2)) + 150 * np.cos(t / 3000)[:, None], axis=0)
    trip = trip_of(t, truth, t, truth + np.cumsum(20 * rng.normal(size=(120, 2)), axis=0))
    summary = OUMelding(trip, Settings(gps_std=1.0), integrate=False).summary()
    assert summary["east"]["splines"][2:] == [5, 4]
    assert [axis["wander"] for axis in summary.values()] == pytest.approx([2, 2], 0.2)
    assert BridgeMelding(trip, Settings(gps_std=1.0)).summary()["east"]["wander"] > 8


def test_velocity_effects_are_discretised_as_van_loan_does():
    effects = [Effect(np.array([1.0, -2.0]), 0.7, 40.0), Effect(np.array([0.5, 3.0]), 0.2)]
    slope, push = np.zeros((4, 4)), np.diag([0.3, 0.3, 2 * 0.7**2 / 40, 0])
    slope[:2, 2], slope[:2, 3], slope[2, 2] = effects[0].direction, effects[1].direction, -1 / 40
    for wait in (0.01, 25.0):
        system = moving_system(np.array([wait]), effects, np.array([0.3]), 1.0, 1.0)
        both = expm(wait * np.block([[-slope, push], [0 * slope, slope.T]]))
        np.testing.assert_allclose(system.transition[0], both[4:, 4:].T, atol=1e-12)
        np.testing.assert_allclose(system.noise[0], both[4:, 4:].T @ both[:4, 4:], 1e-6, 1e-14)


def test_the_adaptive_method_recovers_a_wrong_speed_and_heading():
    trip = brownian_trip(301, 5.0, 0.0, 0.0, every=3)
    true = trip.reckoned(trip.times) @ (2.5 * np.eye(2) + 0.6 * ACROSS.T)
    noisy = true + 10 * np.random.default_rng(1).normal(size=true.shape)
    fitted = Adaptive(trip_of(trip.times, noisy, trip.path.times, trip.path.metres), Settings())
    assert (fitted.summary()["gain"], fitted.summary()["turn"]) == pytest.approx((2.5, 0.6), 0.05)
    assert fitted.gps_std == pytest.approx(10, 0.25)


def test_an_autoregression_has_the_autocovariances_of_its_impulse_response():
    ticks = np.array([0, 1, 5, 2, 12])
    block = autoregression(np.array([0.8, -0.5, 0.3]), 2.0, ticks)
    response = np.zeros(600)
    response[3] = 2.0
    for i in range(4, 600):  # The coefficients that have those partial autocorrelations.
        response[i] = response[i - 3 : i] @ (0.3, -0.86, 1.35)
    lags = np.abs(np.subtract.outer(*2 * [np.append(0, np.cumsum(ticks))]))
    wanted = np.correlate(response, response, "full")[599 + lags]
    np.testing.assert_allclose(covariance_of(*block[1:], block.covariance), wanted, atol=1e-8)


def test_the_dic_picks_the_best_pair_of_effects(monkeypatch):
    monkeypatch.setattr("kriglet.trainer.tracks.paper.downscaling.EFFECTS", ("rw1", "rw2"))
    trip, pairs = brownian_trip(25, 3.0, 2.0, 10.0), list(product(("rw1", "rw2"), repeat=2))
    best = min(pairs, key=lambda pair: AxisDownscaling(trip, 0, pair, Settings()).dic)
    assert Downscaling(trip, Settings(effects=["dic"])).summary()["east"]["effects"] == list(best)


def test_downscaling_and_its_dic_equal_the_dense_regression():
    trip = brownian_trip(25, 3.0, 2.0, 10.0)
    fitted = AxisDownscaling(trip, 0, ("rw1", "rw1"), Settings())
    (level, slope, noise), scales = np.exp(2 * fitted.mode), trip.scales
    x, y = trip.reckoned(trip.times)[:, 0], trip.fixes[:, 0]
    ticks = np.minimum.outer(trip.times, trip.times) * 3 / 100
    gain = (10 * scales.speed / scales.reckoned_speed) ** 2
    prior = scales.vague**2 + level * ticks + np.outer(x, x) * (gain + slope * ticks)
    hat = prior @ np.linalg.inv(prior + noise * np.eye(25))
    deviance = 25 * np.log(2 * np.pi * noise) + ((y - hat @ y) ** 2).sum() / noise
    assert fitted.dic == pytest.approx(deviance + 2 * np.trace(hat), 1e-5)
    np.testing.assert_allclose(
        fitted.posterior(trip, trip.times).mean[:, 0, 0], (hat @ y)[:-1], 0, 1e-2
    )
