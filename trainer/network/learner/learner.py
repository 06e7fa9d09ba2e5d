"""Holds an online forecaster (a "learner") for each sensor, and runs them over a table.

steps.py has the method. layout.py, imported as `at`, has the indices of their constants and state.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.schedule import Forecasts, Schedule
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner.layout import Shape
from kriglet.trainer.network.learner.regressions import horizon
from kriglet.trainer.network.learner.replay import replay, smooth_inputs
from kriglet.trainer.network.stats.faults import FREEDOM

# The first threshold for a record, as a share of the readings' range, at one false alarm a month.
# With half of it, benchmarks/alarms.py has 4 more false alarms.
_RECORD_MARGIN = 0.04


@dataclass(frozen=True, eq=False)
class Learners:
    """Each sensor's online forecaster, as a row of constants and a row of initial state."""

    shape: Shape
    constants: FloatArray
    states: FloatArray

    @classmethod
    def untrained(
        cls, shape: Shape, sensors: int, alarm_steps: float, keep_outliers: bool = False
    ) -> Self:
        """Learners that know nothing yet. alarm_steps: the steps between false alarms."""
        constants, state = np.zeros(shape.constants_size), np.zeros(shape.state_size)
        constants[at.SCALE], constants[at.INVERSE_FREEDOM] = 1, (not keep_outliers) / FREEDOM
        constants[at.ALARM_DECAY] = math.log(1.125) / (at.SIGNALS * alarm_steps)
        constants[at.PER_PERIOD] = 1 / shape.period
        # With one step a day, a correction that learnt from each in full would follow the level. A
        # far forecast would then be scored with a profile that has seen the readings in between.
        # So it learns by the week; and with no week, there is no profile to correct.
        daily = min(shape.period, at.BINS) / shape.period
        constants[at.BIN_SHARE] = daily if shape.period > 1 else (shape.week > 1) / shape.week
        constants[at.LEVEL_RATE] = 1 / max(2 * shape.period, 48)
        state[at.VOLATILITY] = state[at.RATIOS_AT : at.EFFECTS_AT] = 1
        state[[at.READING, at.CEILING, at.RESTING]] = at.NO_LIMIT
        # Until a sensor has shown how long it repeats, any value may last for half a day.
        state[at.LONGEST_RUN] = max(shape.period, 24) / 2
        # The thresholds start where normal errors would put them.
        tail = min(1 / (2 * at.SIGNALS * alarm_steps), 0.1)
        score, months = -NormalDist().inv_cdf(tail), alarm_steps / (30 * max(shape.period, 24))
        state[at.THRESHOLDS] = score, 0.75 * score, _RECORD_MARGIN * math.sqrt(months)
        return cls(shape, np.tile(constants, (sensors, 1)), np.tile(state, (sensors, 1)))

    def take(self, sensors: Sequence[int] | IntArray) -> Self:
        return replace(self, constants=self.constants[sensors], states=self.states[sensors])

    def with_newcomers(self, count: int) -> Self:
        """With further sensors, which start from nothing."""
        if not count:
            return self
        blank = self.untrained(self.shape, count, 1)
        blank.constants[:, : at.CURVES_AT] = self.constants[0, : at.CURVES_AT]
        blank.constants[:, at.TRAINED_COUNT] = 0
        forget_training(self.shape, blank.constants)
        blank.states[:, at.THRESHOLDS] = np.median(self.states[:, at.THRESHOLDS], axis=0)
        constants, states = np.r_[self.constants, blank.constants], np.r_[self.states, blank.states]
        return replace(self, constants=constants, states=states)

    def run(
        self, clock: Clock, schedule: Schedule, pooled: Sequence[FloatArray]
    ) -> tuple[Forecasts, tuple[FloatArray, FloatArray], IntArray]:
        """The forecasts, their floors and ceilings, and each reading's flags; all (rows, sensors).

        pooled: the means, variances and blend factors that `steps.forecast` takes.
        """
        rows, sensors = len(schedule.steps), len(self.states)
        weekdays, first = calendar(clock, schedule.steps, self.shape.week // clock.week)
        start = self.shape.learns_from - int(schedule.steps[0]) + first
        shape = self.shape._replace(learns_from=start if self.shape.rows else 0)
        inputs, latest = smoothed(schedule, self.shape), np.array(schedule.latest, np.int64)
        out, flags = np.empty((sensors, rows, 5)), np.zeros((sensors, rows), np.int64)
        columns = schedule.values, schedule.exposure, *pooled
        for j in range(sensors):
            series = np.column_stack([column[:, j] for column in columns])
            args = shape, self.constants[j].copy(), self.states[j].copy(), weekdays, first
            replay(*args, series, inputs, latest, out[j], flags[j], np.empty((0, 0)), 1)
        mean, variance, floor, ceiling, stuck_value = out.T
        return Forecasts(mean, variance, stuck_value), (floor, ceiling), flags.T

    def to_record(self) -> Record:
        arrays = {"constants": self.constants, "states": self.states}
        return Record(self.shape._asdict(), arrays, version=3)

    @classmethod
    def from_record(cls, record: Record, clock: Clock, sensors: int) -> Self:
        shape = Shape(**{name: int(value) for name, value in record.values.items()})
        constants, states = (record.arrays[name].astype(float) for name in ("constants", "states"))
        # The compiled loops check no index.
        if not (
            shape[:2] == (clock.period, clock.week)
            and 0 <= shape.inputs <= at.MAX_INPUTS
            and 0 <= shape.rest_days < 128
            and shape.rows >= 0
            and constants.shape == (sensors, shape.constants_size)
            and states.shape == (sensors, shape.state_size)
            and np.isfinite(constants.sum() + states.sum())
        ):
            raise ValueError("the learners do not fit the sensors and the clock")
        return cls(shape, constants, states)


def parts_of(shape: Shape, constants: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Views of (sensors, …) trained constants: the curves, direct regressions and profile."""
    direct_at = at.CURVES_AT + 2 * shape.inputs * at.CURVE
    profile_at = direct_at + shape.rows * at.DIRECT_WEIGHTS
    _, curves, direct, profile = np.split(constants, [at.CURVES_AT, direct_at, profile_at], axis=1)
    return curves, direct, profile


def forget_training(shape: Shape, constants: FloatArray) -> None:
    """No effects and no profile; and direct regressions that give the profile at the mean level."""
    curves, direct, profile = parts_of(shape, constants)
    curves[:], profile[:], direct[:] = 0, 0, np.tile(PROFILE_AT_MEAN, shape.rows)


# The direct regression's weights that forecast mean + b′, for the profile b now and b′ then:
# z − b − (z − b − level) − (level − mean) + b′
PROFILE_AT_MEAN = np.zeros(at.DIRECT_WEIGHTS)
PROFILE_AT_MEAN[[at.X_PROFILE_CHANGE, at.X_LEVEL, at.FEATURES, at.FEATURES + 1]] = 1, -1, -1, 1


def calendar(clock: Clock, numbers: IntArray, folds: int) -> tuple[IntArray, int]:
    """The weekday of each day from the first step's on, and that step's slot of its day.

    With several folds, each fold of days has a week of its own in the profile.
    """
    beyond = horizon(clock.period, at.HORIZONS - 1)
    days = np.arange(numbers[0] // clock.period, (numbers[-1] + beyond) // clock.period + 1)
    weekdays = clock.weekday(days * clock.period) + clock.week * (days % folds)
    return weekdays.astype(np.int64), int(numbers[0] % clock.period)


def smoothed(schedule: Schedule, shape: Shape) -> FloatArray:
    """(rows, inputs · INPUT) the inputs as a learner is given them."""
    rows, given = len(schedule.steps), schedule.inputs
    if not shape.inputs:
        return np.zeros((rows, 0))
    given = np.full((rows, shape.inputs), np.nan) if given is None else given
    return np.asarray(smooth_inputs(np.array(given, float, order="C")))


def rest_days(clock: Clock, types: IntArray, seen_all: bool) -> int:
    """A bit for each day that is not of the commonest type; failing those, for the weekend."""
    rest = types != np.bincount(types).argmax()
    if not (rest.any() and seen_all):
        rest = np.arange(clock.week) >= 5
    return int(rest @ (1 << np.arange(clock.week)))
