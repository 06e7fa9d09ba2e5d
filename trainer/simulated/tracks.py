"""Simulated animals and walkers with GPS or Argos fixes, whose true positions are known."""

from typing import NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.model import Columns
from kriglet.trainer.tracks.base.geodesy import degree_lengths, degrees_moved, wrapped


class SimulatedTrip(NamedTuple):
    """Tables for `TrackModel.fit`, and the true latitude and longitude at each row of the path."""

    gps: Columns
    dead_reckoning: Columns
    truth: FloatArray


def simulate_trip(
    rows: int = 3000,
    fixes: int = 100,
    seconds: float = 86_400.0,
    start: tuple[float, float] = (-46.0, 51.0),
    gps_std: float = 30.0,
    seed: int = 0,
) -> SimulatedTrip:
    """A swimmer that meanders in a current. Its tag's dead reckoning assumes 1.5 m/s, a quarter
    too fast on average, with a compass that reads 8° too far left."""
    rng, times = np.random.default_rng(seed), np.linspace(0, seconds, rows)

    def slow(std: float, share: float) -> FloatArray:
        """A process whose correlation time is this share of the trip."""
        return _ornstein_uhlenbeck(rng, std, share * rows, rows, axes=1)[:, 0]

    reckoned = 1.5 * times[1] * np.exp(1j * (slow(1.0, 0.01) + slow(2.0, 0.3)))  # east + i north
    true = reckoned * (0.8 + slow(0.15, 0.1)) * np.exp(-1j * np.radians(8))
    true += times[1] * (slow(0.15, 0.15) + 1j * slow(0.15, 0.15))
    latitude = start[0] + np.cumsum(true.imag) / degree_lengths(start[0])[1]
    steps = np.column_stack([true.real, true.imag])
    truth = wrapped(start + np.cumsum((steps / degree_lengths(latitude))[:, ::-1], axis=0))
    seen = np.sort([0, rows - 1, *(1 + rng.choice(rows - 2, fixes - 2, replace=False))])
    noise = degrees_moved(truth[seen, 0], gps_std * rng.normal(size=(fixes, 2)))
    north, east = wrapped(truth[seen] + noise).T
    return SimulatedTrip(
        {"time": times[seen], "latitude": north, "longitude": east},
        {"time": times, "east_m": np.cumsum(reckoned.real), "north_m": np.cumsum(reckoned.imag)},
        truth,
    )


class SimulatedFixes(NamedTuple):
    """A table for `TrackModel.fit`, and the true latitude and longitude at each of its rows."""

    gps: Columns
    truth: FloatArray


def simulate_argos(seed: int, fixes: int = 200, classes: bool = True) -> SimulatedFixes:
    """A seal heard about once an hour. Errors have heavy tails, and are wider east to west."""
    rng = np.random.default_rng(seed)
    times = 300 * np.cumsum(rng.geometric(1 / 12, fixes), dtype=float)
    path = _meander(rng, 0.6, 6 * 3600, np.arange(0, times[-1] + 1, 300))
    metres = path[(times // 300).astype(int)]
    lc = rng.choice(6, fixes, p=[0.05, 0.1, 0.15, 0.15, 0.2, 0.35])  # Argos location classes
    sizes = np.array([200, 400, 900, 2500, 2000, 5000])[lc] * np.sqrt(5 / rng.chisquare(5, fixes))
    track = _observed(times, metres, sizes[:, None] * rng.normal(size=(fixes, 2)) * (1.2, 0.8))
    if classes:
        track.gps["lc"] = np.array(list("3210AB"))[lc]
    return track


def simulate_watch(seed: int, fixes: int = 400, std: float = 4.0) -> SimulatedFixes:
    """A walker with a fix every two seconds, whose error takes about a minute to change."""
    rng, times = np.random.default_rng(seed), np.arange(0, 2 * fixes, 2, dtype=float)
    errors = _ornstein_uhlenbeck(rng, std, 30, fixes) + 0.05 * std * rng.normal(size=(fixes, 2))
    return _observed(times, _meander(rng, 0.8, 40, times), errors)


def simulate_rests(
    seed: int, fixes: int = 300, wait: int = 10, bout: float = 180.0, gps_std: float = 10.0
) -> SimulatedTrip:
    """An animal that rests half the time, in bouts of about `bout` minutes, with a fix every
    `wait` minutes. Each minute its tag reckons a step, with a wrong speed and a wrong heading."""
    rng, rows = np.random.default_rng(seed), (fixes - 1) * wait + 1
    times = np.arange(0, 60 * rows, 60, dtype=float)
    moving = np.cumsum(rng.random(rows) < 1 / bout) % 2
    steps = 60 * moving[:, None] * _ornstein_uhlenbeck(rng, 0.7, 20, rows)
    wrong = np.exp(0.1 + 0.1j + _ornstein_uhlenbeck(rng, 0.2, 30, rows) @ (1, 1j))
    reckoned = np.cumsum(steps @ (1, 1j) * wrong)
    whole = _observed(times, np.cumsum(steps, axis=0), gps_std * rng.normal(size=(rows, 2)))
    path = {"time": times, "east_m": reckoned.real, "north_m": reckoned.imag}
    return SimulatedTrip({k: v[::wait] for k, v in whole.gps.items()}, path, whole.truth)


def _ornstein_uhlenbeck(
    rng: np.random.Generator, std: float, time: float, rows: int, axes: int = 2
) -> FloatArray:
    """(rows, axes) a stationary process with a correlation time of `time` rows."""
    decay = np.exp(-1 / time)
    shocks = std * np.sqrt(1 - decay**2) * rng.normal(size=(rows, axes))
    start = std * rng.normal(size=(1, axes))
    return np.asarray(scipy.signal.lfilter([1], [1, -decay], shocks, 0, start)[0])


def _meander(rng: np.random.Generator, speed: float, time: float, times: FloatArray) -> FloatArray:
    """(n, 2) metres at even times, of a walk whose velocity is an Ornstein–Uhlenbeck process."""
    velocities = _ornstein_uhlenbeck(rng, speed, time / times[1], len(times))
    return np.cumsum(times[1] * velocities, axis=0)


def _observed(times: FloatArray, metres: FloatArray, errors: FloatArray) -> SimulatedFixes:
    """Fixes in degrees, from a path and its errors in metres east and north of 46° S, 51° E."""
    start = np.array([-46.0, 51.0])
    truth = start + degrees_moved(np.full(len(times), start[0]), metres)
    north, east = (truth + degrees_moved(truth[:, 0], errors)).T
    return SimulatedFixes({"time": times, "latitude": north, "longitude": east}, truth)
