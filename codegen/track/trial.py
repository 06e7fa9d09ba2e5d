"""Measure how far a tracking tag's positions lie from the trained model's forecasts.

Both are given the same dead-reckoned steps, and only the GPS fixes that are past.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from kriglet.codegen.loss import Comparison, Predictions, compare
from kriglet.codegen.program import Answer, Trial
from kriglet.codegen.track import probes
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.tracks.base.geodesy import displacement
from kriglet.trainer.tracks.base.trip import Trip
from kriglet.trainer.tracks.tag.filter import TagModel
from kriglet.trainer.tracks.track import Track

_MOST_FIXES_ASKED, _MOST_ROWS_ASKED = 100, 500  # Each costs a run of the trained smoother.
_FIXES_FIRST = 5  # before a comparison, unless the trip is short


@dataclass(frozen=True)
class TrialQueries:
    """The `times` at which the tag's position is compared, each just before any fix then.

    stops: further times at which it takes a step. truth: (n, 2) degrees or NaN, if they count.
    """

    trip: Trip
    stops: FloatArray
    times: FloatArray
    truth: FloatArray | None = None

    @classmethod
    def at_fixes(cls, trip: Trip, calls: int) -> Self:
        """At fixes of the training trip, in about so many calls."""
        trip = trip.middle(max(calls // 4, 10))
        rows = _evenly(np.flatnonzero(_answerable(trip, trip.times)), _MOST_FIXES_ASKED)
        stops = _evenly(np.arange(len(trip.path.times)), max(calls - 2 * len(trip.times), 2))
        return cls(trip, trip.path.times[stops], trip.times[rows])

    @classmethod
    def at_rows(cls, trip: Trip, seconds: FloatArray, truth: FloatArray) -> Self:
        """At a table's rows: those with a position, if it has any."""
        asked = _answerable(trip, seconds)
        known = asked & ~np.isnan(truth[:, 0])
        rows = _evenly(np.flatnonzero(known if known.any() else asked), _MOST_ROWS_ASKED)
        return cls(trip, trip.path.times, seconds[rows], truth[rows])

    def trial(self, track: Track, tag: TagModel, spread: float) -> Trial:
        """`spread` is the track's deviation, in metres."""
        if not len(self.times):
            return Trial([], lambda _: Comparison(None, 0))
        trip = self.trip
        replay = probes.replay(trip, np.append(self.stops, self.times), tag.gps_std)
        steps = replay.last[np.searchsorted(replay.times, self.times)]
        steps -= np.isin(self.times, trip.times)
        forecast, std = np.hsplit(track.forecasts(trip, self.times), 2)
        truth = None if self.truth is None else displacement(forecast, self.truth)

        def compared(answers: Sequence[Answer]) -> Comparison:
            degrees, own = np.hsplit(probes.decoded(answers)[steps], [2])
            node = Predictions(displacement(forecast, degrees), np.hypot(own, [tag.fix_std] * 2))
            return compare(Predictions(0 * std, std), node, spread, truth)

        return Trial(replay.calls, compared)


def _answerable(trip: Trip, seconds: FloatArray) -> BoolArray:
    first = max(min(_FIXES_FIRST, len(trip.times) // 2), 2)
    return trip.path.holds(seconds) & (np.searchsorted(trip.times, seconds) >= first)


def _evenly(rows: IntArray, most: int) -> IntArray:
    return rows[:: max(-(-len(rows) // most), 1)]
