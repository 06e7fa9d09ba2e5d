"""Build the calls that test a tracking tag's Kalman filter: real trips, and random journeys.

A call is a dead-reckoned step (time, east, north) or a GPS fix (latitude, longitude, deviation).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from random import Random
from typing import NamedTuple, Self

import numpy as np

from kriglet.codegen.loss import Comparison, Predictions, compare
from kriglet.codegen.program import RESTART, Answer, Call, Trial
from kriglet.codegen.stress import any_size
from kriglet.codegen.track.reference import DEGREE, FIX, LARGEST, METRE, SECOND, STEP, IntegerTrack
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.tracks.base.geodesy import displacement, wrapped
from kriglet.trainer.tracks.base.trip import Trip
from kriglet.trainer.tracks.tag.filter import TagFilter, TagModel
from kriglet.trainer.tracks.track import Track

_MOST_FIXES_ASKED, _MOST_ROWS_ASKED = 100, 500  # Each costs a run of the trained smoother.
_FIXES_FIRST = 5  # before a comparison, unless the trip is short


class TripReplay(NamedTuple):
    """`calls[last[i]]` is the last call at `times[i]`."""

    calls: list[Call]
    times: FloatArray
    last: IntArray


def replay(trip: Trip, stops: FloatArray, gps_std: float) -> TripReplay:
    """The calls that step to each time in `stops` and each fix, and then give that fix.

    The running sums are rounded, so no error builds up. `gps_std` scales any stated errors.
    """
    times, path = np.union1d(stops, trip.times), trip.path
    stds = bool(trip.errors) * gps_std * np.sqrt(trip.error_shapes.mean(axis=1))
    totals = np.column_stack([(times - times[0]) * SECOND, path.at(times) * METRE])
    totals = np.rint(totals).astype(np.int64)
    steps = np.diff(totals, axis=0, prepend=totals[:1])
    fixes = dict(zip(trip.times.tolist(), map(fix_call, trip.degrees, stds.tolist()), strict=True))
    calls, last = [Call(RESTART)], []
    for time, step in zip(times.tolist(), steps.tolist(), strict=True):
        calls.append(Call(STEP, tuple(step)))
        if time in fixes:
            calls.append(fixes[time])
        last.append(len(calls) - 1)
    return TripReplay(calls, times, np.array(last))


def fix_call(degrees: FloatArray, std: float = 0.0) -> Call:
    """The call for a fix, with its own deviation in metres if it has one."""
    return Call(FIX, (*(round(value * DEGREE) for value in degrees.tolist()), round(std * METRE)))


def random_journeys(
    model: TagModel, wait: float, speed: float, count: int, seed: int
) -> list[Call]:
    """About `count` calls: short journeys all over the globe and along the 180° meridian, with some
    outlying fixes. Steps last from a tiny share of `wait`, the time between fixes, to several."""
    rng, calls = np.random.default_rng(seed), []
    for journey in range(count // 100 + 1):
        tag, pace = TagFilter(model), wait * 10 ** rng.uniform(-5, 0.5)
        place = rng.uniform((-80, -180), (80, 180))
        place[1] = (place[1], 180.0, -180.0)[journey % 3]
        calls += [Call(RESTART), Call(STEP, (1, 1, 1)), fix_call(place)]
        tag.fix(place)
        for _ in range(85):
            seconds = min(pace * rng.exponential(), 1e6)
            step = np.clip(seconds * speed * rng.normal(size=2), -1e5, 1e5)
            east, north = np.rint(step * METRE).astype(int).tolist()
            calls.append(Call(STEP, (round(seconds * SECOND), east, north)))
            held, std = tag.step(seconds, step)
            if rng.random() < 0.15:
                fix_std, factor = model.gps_std * rng.choice([0, 0, 3]), rng.choice([1, 1, 1, 1000])
                miss = np.clip(factor * std * rng.normal(size=2) / 111_000, -5, 5)
                place = np.clip(wrapped(held + miss), (-88, -180), (88, 180))
                calls.append(fix_call(place, fix_std))
                tag.fix(place, fix_std)
    return calls


def long_journeys(words: Sequence[int], wait: float, rng: Random) -> Iterator[list[Call]]:
    """Journeys with steps so long, in time or distance, that an answer shows its lowest bits.

    Fixes fall 1 to 30 deviations from the tag's position, so that it takes some and refuses others.
    """
    tag = IntegerTrack(words)

    def step() -> Call:
        elapsed = wait * SECOND * 2 ** rng.uniform(-8, rng.choice((4, 8, 30)))
        bits = rng.choice((0, 30, 43, 43))
        lengths = (round(rng.uniform(-1, 1) * 2**bits) for _ in range(2))
        return Call(STEP, (min(round(elapsed), LARGEST), *lengths))

    def fix(north: float, east: float) -> Call:
        place = np.array([min(max(north, -90), 90), (east + 180) % 360 - 180])
        return fix_call(place, rng.choice((0, 0, abs(any_size(rng, 43)) / METRE)))

    while True:
        calls = [Call(RESTART), fix(rng.uniform(-92, 92), rng.uniform(-180, 180))]
        for call in calls:
            tag.call(call)
        for _ in range(rng.choice((1, 1, 2, 5))):
            calls.append(step())
            north, east, std = tag.call(calls[-1]).values
            miss = std / METRE / 111_000 * 30 ** rng.random()  # A degree is about 111 km.
            calls.append(fix(*(at / DEGREE + rng.gauss(0, miss / 2) for at in (north, east))))
            tag.call(calls[-1])
        yield [*calls, step(), step()]


def extremes() -> list[Call]:
    """Malformed calls, and each argument at and past its limits. Only the bits are compared."""
    edges = [0, 1, -1, LARGEST, ~LARGEST, LARGEST + 1, -LARGEST - 2, 2**63 - 1, -(2**63)]
    calls = [Call(RESTART), Call(STEP), Call(FIX, (0, 0)), Call(RESTART, (0,)), Call(3, (0, 0, 0))]
    for north, east in ((90, 180), (-90, -180), (89, 0), (0, 0)):
        calls += [Call(FIX, (north * DEGREE, east * DEGREE, std)) for std in edges]
        calls += [Call(FIX, (value, 0, 0)) for value in (90 * DEGREE + 1, *edges[3:])]
        calls += [Call(FIX, (0, value, 0)) for value in (-180 * DEGREE - 1, *edges[3:])]
        for value in edges:
            calls += [Call(STEP, step) for step in ((value, 0, 0), (0, value, 0), (0, 0, value))]
    return calls


def decoded(answers: Sequence[Answer]) -> FloatArray:
    """(n, 3) latitude, longitude and deviation, or NaN."""
    values = [answer.values if len(answer.values) == 3 else (np.nan,) * 3 for answer in answers]
    return np.array(values, float) / (DEGREE, DEGREE, METRE)


@dataclass(frozen=True)
class TrialQueries:
    """The `times` at which a tag is compared with the trained model, both knowing only the past.

    stops: further times at which it takes a step. truth: (n, 2) degrees or NaN, if they count.
    """

    trip: Trip
    stops: FloatArray
    times: FloatArray
    truth: FloatArray | None = None

    @classmethod
    def at_fixes(cls, trip: Trip, calls: int) -> Self:
        """Queries at fixes in the middle of the training trip, replayed in about `calls` calls."""
        trip = trip.middle(max(calls // 4, 10))
        rows = _evenly(np.flatnonzero(_answerable(trip, trip.times)), _MOST_FIXES_ASKED)
        stops = _evenly(np.arange(len(trip.path.times)), max(calls - 2 * len(trip.times), 2))
        return cls(trip, trip.path.times[stops], trip.times[rows])

    @classmethod
    def at_rows(cls, trip: Trip, seconds: FloatArray, truth: FloatArray) -> Self:
        """Queries at a table's rows: only those with a true position, if it has any."""
        asked = _answerable(trip, seconds)
        known = asked & ~np.isnan(truth[:, 0])
        rows = _evenly(np.flatnonzero(known if known.any() else asked), _MOST_ROWS_ASKED)
        return cls(trip, trip.path.times, seconds[rows], truth[rows])

    def trial(self, track: Track, tag: TagModel, spread: float) -> Trial:
        """Compare the tag with `track`'s forecasts. `spread` is the track's deviation in metres."""
        if not len(self.times):
            return Trial([], lambda _: Comparison(None, 0))
        trip = self.trip
        calls, times, last = replay(trip, np.append(self.stops, self.times), tag.gps_std)
        steps = last[np.searchsorted(times, self.times)]
        steps -= np.isin(self.times, trip.times)  # At a fix, use the answer just before it.
        forecast, std = np.hsplit(track.forecasts(trip, self.times), 2)
        truth = None if self.truth is None else displacement(forecast, self.truth)

        def compared(answers: Sequence[Answer]) -> Comparison:
            degrees, held = np.hsplit(decoded(answers)[steps], [2])
            node = Predictions(displacement(forecast, degrees), np.hypot(held, [tag.fix_std] * 2))
            return compare(Predictions(0 * std, std), node, spread, truth)

        return Trial(calls, compared)


def _answerable(trip: Trip, seconds: FloatArray) -> BoolArray:
    """Which times lie within the path, and after enough fixes to forecast from."""
    first = max(min(_FIXES_FIRST, len(trip.times) // 2), 2)
    return trip.path.holds(seconds) & (np.searchsorted(trip.times, seconds) >= first)


def _evenly(rows: IntArray, most: int) -> IntArray:
    return rows[:: max(-(-len(rows) // most), 1)]
