"""The default method: its two parts, their weights, and what each adds."""

from dataclasses import replace

import numpy as np
import pytest

from kriglet.trainer.tracks.base.geodesy import degrees_moved
from kriglet.trainer.tracks.base.method import Settings
from kriglet.trainer.tracks.base.posterior import Posterior
from kriglet.trainer.tracks.base.trip import Path, Trip
from kriglet.trainer.tracks.data.reading import Fixes, TimeKind
from kriglet.trainer.tracks.default.adaptive import Adaptive
from kriglet.trainer.tracks.default.blend import Blend
from kriglet.trainer.tracks.default.multipliers import StudentErrors
from kriglet.trainer.tracks.default.sweeps import AdaptiveFit
from kriglet.trainer.tracks.evaluation import held_out
from kriglet.trainer.tracks.track import Track


@pytest.fixture(scope="module")
def trip():
    """A winding path, which the tag reckons a third too long and turned by 20°."""
    rng, times = np.random.default_rng(0), 60.0 * np.arange(311)
    steps = 60 * np.exp(1j * np.cumsum(rng.normal(0, 0.4, len(times))))
    truth, path = (np.cumsum(steps * k) for k in (1, 4 / 3 * np.exp(0.35j)))
    fixes = np.c_[truth.real, truth.imag][::10] + rng.normal(0, 5, (32, 2))
    return Trip(
        times[::10], degrees_moved(np.zeros(32), fixes), Path(times, np.c_[path.real, path.imag])
    )


@pytest.fixture(scope="module")
def blend(trip):
    return Blend(trip, Settings(gps_std=5))


def moments(method, trip):
    return method.posterior(trip).at(trip.path.times, trip.path)


def with_memory(blend, trip, weight, **changes):
    adaptive = blend.memory()["adaptive"] | changes
    return Blend(trip, Settings(), {"adaptive": adaptive, "weight": weight})


def test_the_weight_goes_to_the_part_that_can_learn_a_wrong_heading(blend):
    assert blend.summary()["adaptive_weight"] > 0.9


def test_the_blend_has_the_moments_of_a_mixture_with_that_weight(blend, trip):
    a, a_variance = moments(Adaptive(trip, Settings(gps_std=5)), trip)
    b, b_variance = moments(with_memory(blend, trip, 0), trip)
    mean, variance = moments(with_memory(blend, trip, 0.8), trip)
    assert np.abs(a - b).max() > 10
    np.testing.assert_allclose(mean, 0.8 * a + 0.2 * b, atol=1e-6)
    np.testing.assert_allclose(variance, 0.8 * a_variance + 0.2 * b_variance + 0.16 * (a - b) ** 2)


@pytest.mark.parametrize("weight", [0, 1])
def test_a_hidden_error_widens_either_part_at_the_fixes_and_moves_neither(blend, trip, weight):
    plain, wide = (moments(with_memory(blend, trip, weight, hidden_std=s), trip) for s in (0, 7))
    np.testing.assert_allclose(wide[0], plain[0])
    np.testing.assert_allclose(wide[1][::10] - plain[1][::10], 49)


def test_heavy_tails_widen_the_interval_at_a_fix(blend, trip):
    """With t₂, a weighted mean's variance is half as large again as its weights suggest."""
    method = with_memory(blend, trip, 1, tails=2.0)._adaptive
    model, iterate = method._converged(trip)
    weighted = model.posterior(
        iterate.fit.parameters, iterate.fit.noise, iterate.multipliers(model), False
    )
    ratios = moments(method, trip)[1][::10] / weighted.at(trip.times, trip.path)[1]
    assert 1.1 < np.median(ratios) <= 1.5


def test_too_few_fixes_to_hold_any_out_get_the_prior_weight(trip):
    few = trip.stretch(0, 3)
    still = replace(few, path=Path.still(*few.times[[0, -1]]))
    weights = [Blend(each, Settings(gps_std=5)).memory()["weight"] for each in (few, still)]
    assert weights == [0.5, 0.85]


@pytest.mark.parametrize(("length", "left"), [(1, 0), (250, 50), (10_000, 100)])
def test_a_detour_is_drawn_in_only_if_its_ends_are_close(length, left):
    points, mean = np.array([[0, 0], [length / 2, 100], [length, 0]]), np.zeros((2, 2, 4))
    mean[..., 0], mean[..., 1] = points[:-1], points[1:]
    loop = Posterior(np.arange(3.0), mean, np.zeros((2, 2, 4, 4)), np.zeros((2, 2)))
    assert loop.without_loops(np.array([0.0, 2])).mean[1, 1, 0] == pytest.approx(left, abs=0.01)


def without_path(times, east, **more):
    """Fixes along a line, and the adaptive method with given parameters."""
    degrees = degrees_moved(np.zeros(len(times)), np.c_[east, 0 * east])
    trip = Trip(times, degrees, Path.still(*times[[0, -1]]))
    parameters = {"wander": 0.1, "current_std_m_s": 5.0, "current_time_s": 300.0, "gps_std": 5.0}
    parameters |= {"drift_std_m_s": 0.1, "drift_time_s": 3000.0} | more
    return trip, Adaptive(
        trip, Settings(), AdaptiveFit(parameters, gain=0.0, tails=StudentErrors(np.inf))
    )


def test_a_pause_after_a_run_is_not_drawn_as_a_loop():
    trip, method = without_path(np.r_[0:100:10.0, 700], np.r_[0:1000:100.0, 910])
    (middle,), _ = method.posterior(trip).at(np.array([400.0]), trip.path)
    assert middle == pytest.approx([905, 0], abs=10)


def test_close_fixes_do_not_average_away_the_error_that_they_share():
    times = np.arange(30.0)
    trip, method = without_path(times, times, slow_error_odds=24.0, slow_error_time_s=90.0)
    track = Track.of(method, Fixes(trip, trip.take(times < 0)), TimeKind(False, False), None)
    np.testing.assert_allclose(track.at(times, latent=True)[:, 2:], 5, rtol=0.1)


def test_a_held_out_fix_is_scored_with_its_own_error_too():
    trip, method = without_path(times := np.arange(30.0), times)
    errors, std = held_out(trip, lambda *_: method, Settings(), [np.array([15])], lambda _: None)
    assert np.abs(errors).max() < 0.1 and (std > 5).all() and (std < 5.5).all()
