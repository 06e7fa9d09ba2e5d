"""A forecaster's input and output, and the table that `kriglet forecast` makes of the output.

A `Schedule` has the readings at each step, and says which of them each step's forecast may use.
`Forecasts` has means and variances, from which each family makes its 95 % `Intervals`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns
from kriglet.trainer.network.data.readings import MAX_CELLS, Readings
from kriglet.trainer.network.missing import end_of_seen

LEVEL = 0.95  # of every interval


class Forecasts(NamedTuple):
    """What a working sensor would read. stuck_value: what a stuck one reads, or else NaN."""

    mean: FloatArray
    variance: FloatArray
    stuck_value: FloatArray


class Intervals(NamedTuple):
    """Means, predictive standard deviations, and the ends of 95 % intervals; all of one shape."""

    mean: FloatArray
    std: FloatArray
    low: FloatArray
    high: FloatArray

    @classmethod
    def normal(cls, mean: FloatArray, std: FloatArray) -> Self:
        half_width = scipy.special.ndtri((1 + LEVEL) / 2) * std
        return cls(mean, std, mean - half_width, mean + half_width)

    def covers(self, truth: FloatArray) -> BoolArray:
        return (self.low <= truth) & (truth <= self.high)

    def stuck_at(self, values: FloatArray) -> "Intervals":
        """With the mean at `values` where those are not NaN, and the interval stretched to them."""
        mean = np.where(np.isnan(values), self.mean, values)
        std = np.hypot(self.std, mean - self.mean)
        return Intervals(mean, std, np.fmin(self.low, values), np.fmax(self.high, values))

    def within(self, floor: Any, ceiling: Any, slack: float = 0) -> "Intervals":
        """With intervals cut at the quantity's range, unless the mean is over `slack` beyond it."""
        low = np.where(self.mean < floor - slack, self.low, np.maximum(self.low, floor))
        high = np.where(self.mean > ceiling + slack, self.high, np.minimum(self.high, ceiling))
        return self._replace(low=low, high=high)


@dataclass(frozen=True, eq=False)
class Schedule:
    """Consecutive steps: those of the readings, and then `ahead` more with no reading.

    latest: (steps,) the last row whose readings each step's forecast may use, or −1.
    inputs: (steps, inputs), NaN where one is missing; None if the model takes none.
    """

    steps: IntArray
    values: FloatArray
    exposure: FloatArray
    latest: IntArray
    inputs: FloatArray | None = None

    @classmethod
    def stepwise(cls, steps: IntArray, values: FloatArray) -> Self:
        """Each step sees those before it, and has the typical exposure."""
        return cls(steps, values, np.ones(values.shape), np.arange(len(steps)) - 1)

    @classmethod
    def of(cls, readings: Readings, ahead: int) -> Self:
        """A step sees the readings up to `ahead` steps before it. Steps past the end see all."""
        most = MAX_CELLS // len(readings.sensors)
        if not 1 <= ahead <= most:
            raise InputError(f"--ahead is a number of steps, from 1 to {most:,}.")
        steps, *known = readings.dense()
        end, size = len(steps), len(steps) + ahead
        if readings.inputs:  # Last rows with inputs and no reading are steps past the end.
            end = end_of_seen(known[0])
            size = max(end + ahead, len(steps), min(readings.inputs.steps[-1] + 1 - steps[0], most))
        padding = (0, size - len(steps)), (0, 0)
        values, exposure = (np.pad(a, padding, constant_values=np.nan) for a in known)
        rows = np.arange(size)
        latest = np.where(rows < end, np.maximum(rows - ahead, -1), end - 1)
        inputs = readings.inputs.at(steps[0] + rows) if readings.inputs else None
        exposure = np.where(np.isnan(exposure), 1, exposure)
        return cls(steps[0] + rows, values, exposure, latest, inputs)

    def ahead(self, steps: int) -> Self:
        """Each step sees the readings up to so many steps before it."""
        return replace(self, latest=np.maximum(np.arange(len(self.steps)) - steps, -1))

    def take(self, rows: slice) -> Self:
        """Each of these steps sees those of them that are before it."""
        steps, inputs = self.steps[rows], None if self.inputs is None else self.inputs[rows]
        latest = np.arange(len(steps)) - 1
        return type(self)(steps, self.values[rows], self.exposure[rows], latest, inputs)


def forecast_columns(
    readings: Readings,
    schedule: Schedule,
    sensors: Sequence[str],
    intervals: Intervals,
    alarms: BoolArray | None = None,
) -> Columns:
    """time, sensor, mean, low, high, alarm: a row for each sensor at each time of the table."""
    last = readings.steps.argmax()
    beyond = schedule.steps[schedule.steps > readings.steps[last]]
    starts = readings.clock.times(np.r_[readings.steps[last], beyond]).local
    later = readings.times.seconds[last] + (starts[1:] - starts[0])
    times = np.array(readings.times.format(np.r_[readings.times.seconds, later]), object)
    rows = np.r_[readings.steps, beyond] - schedule.steps[0]
    return {
        "time": np.repeat(times, len(sensors)),
        "sensor": np.tile(np.array(sensors, object), len(rows)),
        **{name: getattr(intervals, name)[rows].ravel() for name in ("mean", "low", "high")},
        **({} if alarms is None else {"alarm": alarms[rows].ravel()}),
    }
