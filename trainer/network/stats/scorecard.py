"""Scores forecasts by horizon and by sensor: RMSE and coverage, beside two baselines' RMSE.

The baselines are the last reading and the profile, which is the usual reading at that time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.network.data.clock import Clock, length_text
from kriglet.trainer.network.data.schedule import Intervals

SCORES = ("rmse", "coverage", "last_value_rmse", "profile_rmse")


class Scorecard(NamedTuple):
    """Sums for each sensor, so that a model file can give its scores by horizon or by sensor.

    horizons: (h,) in steps. counts: (sensors,) the readings scored.
    totals: (h, sensors, SCORES) sums of squared errors, and the number of readings covered.
    """

    horizons: IntArray
    counts: IntArray
    totals: FloatArray

    @classmethod
    def of(
        cls,
        forecasts: dict[int, Intervals],
        values: FloatArray,
        profile: FloatArray,
        scored: BoolArray,
        exposure: FloatArray | float = 1,
    ) -> Self:
        """forecasts: by the steps ahead. All arrays are (rows, sensors)."""
        cells = (cell_scores(*one, values, profile, exposure) for one in forecasts.items())
        totals = [np.where(scored, parts, 0).sum(axis=1).T for parts in cells]
        return cls(np.array(list(forecasts)), scored.sum(axis=0), np.array(totals))

    @classmethod
    def empty(cls, sensors: int) -> Self:
        return cls(np.zeros(0, int), np.zeros(sensors, int), np.zeros((0, sensors, len(SCORES))))

    def by_horizon(self, clock: Clock) -> list[dict[str, Any]]:
        scores = _scores(self.totals.sum(axis=1), self.counts.sum())
        return [
            {"ahead": length_text(steps * clock.length, clock.is_date), "steps": steps, **row}
            for steps, row in zip(self.horizons.tolist(), scores, strict=True)
        ]

    def by_sensor(self, sensors: Sequence[str]) -> list[dict[str, Any]]:
        """At the first horizon, with the largest error first."""
        if not (scored := np.flatnonzero(self.counts).tolist()):
            return []
        scores = _scores(self.totals[0, scored], self.counts[scored, None])
        rows = [{"sensor": sensors[j], **row} for j, row in zip(scored, scores, strict=True)]
        return sorted(rows, key=lambda row: -row["rmse"])

    def to_record(self) -> Record:
        return Record({}, self._asdict())

    @classmethod
    def from_record(cls, record: Record, sensors: int) -> Self:
        loaded = cls(**record.arrays)
        require(
            loaded.totals.shape == (*loaded.horizons.shape, *loaded.counts.shape, len(SCORES)),
            loaded.counts.shape == (sensors,),
        )
        return loaded


def cell_scores(
    ahead: int, found: Intervals, values: FloatArray, profile: FloatArray, exposure: Any
) -> FloatArray:
    """(SCORES, rows, sensors) each reading's squared errors, and 1 if its interval holds it."""
    last = last_values(values / exposure, np.arange(len(values)) - ahead) * exposure
    last = np.where(np.isnan(last), profile, last)
    error, *baselines = ((mean - values) ** 2 for mean in (found.mean, last, profile))
    return np.array([error, found.covers(values), *baselines])


def usual_horizons(clock: Clock, rows: int) -> list[int]:
    """The steps ahead to score: 1, 3, and 6 or an hour's; less those that `rows` cannot show."""
    longest = int(np.clip(clock.period // 24, 6, 60))
    return [ahead for ahead in (1, 3, longest) if ahead == 1 or ahead < rows / 2]


def last_values(values: FloatArray, latest: IntArray) -> FloatArray:
    """(rows, sensors) each sensor's last reading up to each row's `latest`; NaN if it has none."""
    rows = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    last = np.take_along_axis(values, np.maximum.accumulate(rows)[np.maximum(latest, 0)], axis=0)
    return np.where(latest[:, None] < 0, np.nan, last)


def _scores(totals: FloatArray, counts: Any) -> list[dict[str, float]]:
    means = (totals / np.maximum(counts, 1)) ** [0.5, 1, 0.5, 0.5]
    return [dict(zip(SCORES, row, strict=True)) for row in means.tolist()]
