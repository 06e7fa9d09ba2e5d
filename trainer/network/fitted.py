"""A fitted network model as one immutable object, for forecasts, codegen and figures."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.model import Columns
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.places import Places
from kriglet.trainer.network.data.reader import Reader
from kriglet.trainer.network.data.readings import ColumnRoles
from kriglet.trainer.network.data.schedule import Intervals, Schedule, forecast_columns
from kriglet.trainer.network.diagnostics import warn_of_forecasts
from kriglet.trainer.network.forecasters import Forecasters, Run, run_forecasters
from kriglet.trainer.network.learner.layout import ALARM
from kriglet.trainer.network.pooled.forecaster import Course
from kriglet.trainer.network.stats.profile import look_up
from kriglet.trainer.tables import ReadOptions, Source


@dataclass(frozen=True, eq=False)
class FittedNetwork(ABC):
    """first, last: the training table's steps. types: (week,) each weekday's type.

    spreads: (sensors,) the deviation of each one's readings. profile: (week, period, sensors).
    learnt: None for a model of format 1, which forecasts with a Kalman filter.
    """

    reader: Reader
    places: Places
    first: int
    last: int
    types: IntArray
    spreads: FloatArray
    profile: FloatArray
    learnt: Forecasters | None

    @property
    def clock(self) -> Clock:
        return self.reader.clock

    @property
    def sensors(self) -> list[str]:
        return self.reader.sensors

    @property
    def adapts(self) -> bool:
        """False if the family's own filter forecasts."""
        return bool(self.learnt and (self.learnt.forecaster or self.learnt.learners))

    @property
    def is_trained(self) -> bool:
        return not (self.learnt and self.learnt.learners and not self.learnt.learners.shape.rows)

    @property
    def variances(self) -> FloatArray:
        """(week, period, sensors) of a reading about the profile; 0 if the family keeps none."""
        return np.zeros(self.profile.shape)

    def forecast(
        self, source: Source, options: ReadOptions | None, layout: ColumnRoles, ahead: int
    ) -> Columns:
        """The columns of `kriglet forecast`, with warnings about the readings."""
        readings = self.reader.read(source, options, layout, newcomers=self.adapts)
        schedule = Schedule.of(readings, ahead)
        if not (self.learnt and self.adapts):
            return forecast_columns(readings, schedule, readings.sensors, self.filtered(schedule))
        run = self.run(schedule)
        outlook, alarms = self.outlook(run), None if run.flags is None else run.flags & ALARM > 0
        warn_of_forecasts(readings, schedule, self.learnt, run, outlook)
        return forecast_columns(readings, schedule, readings.sensors, outlook, alarms)

    def expect(self, schedule: Schedule) -> Intervals:
        """Every sensor's forecast for each step, from the rows that the step may use."""
        return self.outlook(self.run(schedule)) if self.adapts else self.filtered(schedule)

    def run(self, schedule: Schedule) -> Run:
        """The pooled forecaster's and the learners' forecasts, for a model that `adapts`."""
        assert self.learnt
        forecaster, learners = self.learnt.forecaster, self.learnt.learners
        extra = schedule.values.shape[1] - len(self.sensors)
        forecaster = forecaster and forecaster.with_newcomers(extra)
        learners = learners and learners.with_newcomers(extra)
        return run_forecasters(forecaster, learners, self.clock, schedule, self.course(schedule))

    def course(self, schedule: Schedule) -> Course:
        """A schedule's readings with the profile's. A new sensor gets a typical one."""
        tables = np.array([self.profile, self.variances])
        if extra := schedule.values.shape[1] - len(self.sensors):
            typical, levels = tables.mean(axis=3, keepdims=True), self.profile.mean(axis=(0, 1))
            if self.profile.min() >= 0 and levels.any():
                typical *= (np.median(levels) / levels.mean()) ** np.reshape([1, 2], (2, 1, 1, 1))
            tables = np.concatenate([tables, np.repeat(typical, extra, axis=3)], axis=3)
        return course_of(schedule, self.clock, *tables)

    @abstractmethod
    def outlook(self, run: Run) -> Intervals:
        """Forecasts with the family's intervals."""

    @abstractmethod
    def filtered(self, schedule: Schedule) -> Intervals:
        """The forecasts of the family's own filter."""

    @abstractmethod
    def typical(self, steps: int, seed: int) -> Schedule:
        """Up to `steps` steps of readings like the real ones, each forecast from those before."""


def course_of(
    schedule: Schedule, clock: Clock, profile: FloatArray, variances: FloatArray
) -> Course:
    """A schedule's readings, with what (week, period, sensors) tables expect of them."""
    usual, variance = (look_up(table, clock, schedule.steps) for table in (profile, variances))
    slot = int(schedule.steps[0] % clock.period)
    return Course(schedule.values, usual * schedule.exposure, variance, slot, clock.period)
