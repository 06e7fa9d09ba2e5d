"""A fitted network model as one immutable object, which forecasts a table of readings.

It holds each sensor's profile (the expected reading at each step of the week) and the forecasters
that correct it from recent readings. codegen and the figures read a model through this.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.model import Columns
from kriglet.trainer.network import diagnostics
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.places import Places
from kriglet.trainer.network.data.reader import Reader
from kriglet.trainer.network.data.readings import ColumnRoles
from kriglet.trainer.network.data.schedule import Intervals, Schedule, forecast_columns
from kriglet.trainer.network.forecasters import Forecasters, ForecastRun, run_forecasters
from kriglet.trainer.network.learner.layout import ALARM
from kriglet.trainer.network.learner.learner import Learners
from kriglet.trainer.network.pooled.forecaster import PooledForecaster, ProfiledReadings
from kriglet.trainer.network.stats.profile import look_up
from kriglet.trainer.tables import ReadOptions, Source


@dataclass(frozen=True, eq=False)
class FittedNetwork(ABC):
    """first, last: the training table's steps. types: (week,) each weekday's type.

    stds: (sensors,) of each one's readings. profile: (week, period, sensors).
    forecasters: None for a model of format 1, which forecasts with a Kalman filter.
    """

    reader: Reader
    places: Places
    first: int
    last: int
    types: IntArray
    stds: FloatArray
    profile: FloatArray
    forecasters: Forecasters | None

    @property
    def clock(self) -> Clock:
        return self.reader.clock

    @property
    def sensors(self) -> list[str]:
        return self.reader.sensors

    @property
    def pooled(self) -> PooledForecaster | None:
        return self.forecasters.pooled if self.forecasters else None

    @property
    def learners(self) -> Learners | None:
        return self.forecasters.learners if self.forecasters else None

    @property
    def uses_kalman(self) -> bool:
        """Whether the family's own Kalman filter forecasts, for want of the other two."""
        return not (self.pooled or self.learners)

    @property
    def is_trained(self) -> bool:  # False for --untrained, which learns only as it forecasts
        return not self.learners or self.learners.shape.rows > 0

    @property
    def variances(self) -> FloatArray:
        """(week, period, sensors) of a reading about the profile; 0 if the family keeps none."""
        return np.zeros(self.profile.shape)

    def forecast(
        self, source: Source, options: ReadOptions | None, roles: ColumnRoles, ahead: int
    ) -> Columns:
        """The columns of `kriglet forecast`, with warnings about the readings."""
        readings = self.reader.read(source, options, roles, newcomers=not self.uses_kalman)
        schedule = Schedule.of(readings, ahead)
        if self.uses_kalman:
            intervals = self.kalman_forecasts(schedule)
            return forecast_columns(readings, schedule, readings.sensors, intervals)
        intervals = self.intervals(run := self.run(schedule))
        alarms = None if run.flags is None else run.flags & ALARM > 0
        believed = diagnostics.warn_of_readings(readings, schedule, run)
        if self.is_trained:
            given = believed, self.profiled(schedule).profile, self.pooled, self.learners
            # Only a forecast that had a reading to go on, of a step after training, tests the fit.
            is_test = (schedule.latest >= 0) & (schedule.steps > self.last)
            inside = intervals.covers(believed)[is_test[:, None] & ~np.isnan(believed)]
            diagnostics.warn_of_drift(readings, *given, run.trace, inside)
        return forecast_columns(readings, schedule, readings.sensors, intervals, alarms)

    def forecast_schedule(self, schedule: Schedule) -> Intervals:
        """Every sensor's forecast for each step, from the rows that the step may use."""
        if self.uses_kalman:
            return self.kalman_forecasts(schedule)
        return self.intervals(self.run(schedule))

    def run(self, schedule: Schedule) -> ForecastRun:
        """The pooled forecaster's and the learners' forecasts. Further columns are new sensors."""
        extra = schedule.values.shape[1] - len(self.sensors)
        pooled = self.pooled and self.pooled.with_newcomers(extra)
        learners = self.learners and self.learners.with_newcomers(extra)
        return run_forecasters(pooled, learners, self.clock, schedule, self.profiled(schedule))

    def profiled(self, schedule: Schedule) -> ProfiledReadings:
        """A schedule's readings beside the profile. A new sensor gets the network's mean one."""
        tables = np.array([self.profile, self.variances])
        if extra := schedule.values.shape[1] - len(self.sensors):
            typical, levels = tables.mean(axis=3, keepdims=True), self.profile.mean(axis=(0, 1))
            if self.profile.min() >= 0 and levels.any():
                typical *= (np.median(levels) / levels.mean()) ** np.reshape([1, 2], (2, 1, 1, 1))
            tables = np.concatenate([tables, np.repeat(typical, extra, axis=3)], axis=3)
        return with_profile(schedule, self.clock, *tables)

    @abstractmethod
    def intervals(self, run: ForecastRun) -> Intervals:
        """Forecasts with the family's intervals."""

    @abstractmethod
    def kalman_forecasts(self, schedule: Schedule) -> Intervals:
        """The forecasts of the family's own Kalman filter."""

    @abstractmethod
    def sample_schedule(self, steps: int, seed: int) -> Schedule:
        """Up to `steps` steps of readings like the real ones, each forecast from those before."""


def with_profile(
    schedule: Schedule, clock: Clock, profile: FloatArray, variances: FloatArray
) -> ProfiledReadings:
    """A schedule's readings, with what (week, period, sensors) tables expect of them."""
    mean, variance = (look_up(table, clock, schedule.steps) for table in (profile, variances))
    slot = int(schedule.steps[0] % clock.period)
    return ProfiledReadings(schedule.values, mean * schedule.exposure, variance, slot, clock.period)
