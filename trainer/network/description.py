"""A fitted model as codegen and the figures see it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.model import Columns
from kriglet.trainer.network.adaptive.forecaster import Course, Forecaster, Forecasts
from kriglet.trainer.network.adaptive.replay import Trace
from kriglet.trainer.network.clock import Clock
from kriglet.trainer.network.faults import Fault
from kriglet.trainer.network.forecast import Outlook, Schedule, forecast_columns
from kriglet.trainer.network.places import Places
from kriglet.trainer.network.profile import look_up
from kriglet.trainer.network.reader import Reader
from kriglet.trainer.network.readings import Layout
from kriglet.trainer.network.remarks import warn_of_forecasts
from kriglet.trainer.network.scorecard import Scorecard
from kriglet.trainer.tables import ReadOptions, Source


class Learnt(NamedTuple):
    """What a model of format 2 adds. unseen_days: weekdays with no reading in training."""

    forecaster: Forecaster
    faults: list[Fault]
    scorecard: Scorecard
    unseen_days: list[int]

    def to_record(self) -> Record:
        record = Record({"faults": self.faults, "unseen_days": self.unseen_days})
        record.put("forecaster", self.forecaster.to_record())
        record.put("scorecard", self.scorecard.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record, sensors: int) -> Self:
        forecaster = Forecaster.from_record(record.part("forecaster"))
        faults = [Fault(*fault) for fault in record.values["faults"]]
        if len(forecaster.habits) != sensors or any(f.sensor not in range(sensors) for f in faults):
            raise ValueError("the forecaster does not fit the sensors")
        scorecard = Scorecard.from_record(record.part("scorecard"), sensors)
        return cls(forecaster, faults, scorecard, list(map(int, record.values["unseen_days"])))


@dataclass(frozen=True, eq=False)
class Network(ABC):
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
    learnt: Learnt | None

    @property
    def clock(self) -> Clock:
        return self.reader.clock

    @property
    def sensors(self) -> list[str]:
        return self.reader.sensors

    @property
    def variances(self) -> FloatArray:
        """(week, period, sensors) of a reading about the profile; 0 if the family keeps none."""
        return np.zeros(self.profile.shape)

    def forecast(
        self, source: Source, options: ReadOptions | None, layout: Layout, ahead: int
    ) -> Columns:
        """The columns of `kriglet forecast`, with warnings about the readings."""
        readings = self.reader.read(source, options, layout, newcomers=self.learnt is not None)
        schedule = Schedule.of(readings, ahead)
        if self.learnt is None:
            outlook = self.filtered(schedule)
        else:
            forecaster, outlook, trace = self._adapted(self.learnt.forecaster, schedule)
            warn_of_forecasts(readings, schedule, forecaster, trace, outlook)
        return forecast_columns(readings, schedule, readings.sensors, outlook)

    def expect(self, schedule: Schedule) -> Outlook:
        """Every sensor's forecast for each step, from the rows that the step may use."""
        if self.learnt is None:
            return self.filtered(schedule)
        return self._adapted(self.learnt.forecaster, schedule)[1]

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
    def outlook(self, forecaster: Forecaster, forecasts: Forecasts) -> Outlook:
        """Forecasts with the family's intervals."""

    @abstractmethod
    def filtered(self, schedule: Schedule) -> Outlook:
        """The forecasts of a model of format 1."""

    @abstractmethod
    def typical(self, steps: int, seed: int) -> Schedule:
        """Up to `steps` steps of readings like the real ones, each forecast from those before."""

    def _adapted(self, own: Forecaster, schedule: Schedule) -> tuple[Forecaster, Outlook, Trace]:
        forecaster = own.with_newcomers(schedule.values.shape[1] - len(self.sensors))
        forecasts, trace = forecaster.run(self.course(schedule), schedule.latest)
        return forecaster, self.outlook(forecaster, forecasts), trace


def course_of(
    schedule: Schedule, clock: Clock, profile: FloatArray, variances: FloatArray
) -> Course:
    """A schedule's readings, with what (week, period, sensors) tables expect of them."""
    usual, variance = (look_up(table, clock, schedule.steps) for table in (profile, variances))
    slot = int(schedule.steps[0] % clock.period)
    return Course(schedule.values, usual * schedule.exposure, variance, slot, clock.period)
