"""A model's fitted forecasters with their scores and faults, and the forecasts that they make."""

from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.schedule import Schedule
from kriglet.trainer.network.learner.learner import Learners
from kriglet.trainer.network.pooled.forecaster import Course, Forecasts, PooledForecaster
from kriglet.trainer.network.pooled.replay import Trace
from kriglet.trainer.network.stats.faults import Fault
from kriglet.trainer.network.stats.scorecard import Scorecard


class Forecasters(NamedTuple):
    """What a model of format 2 or later adds. unseen_days: weekdays with no reading in training.

    forecaster: the regression pooled over a network. learners: one for each sensor, from format 3.
    With neither, the family's own model forecasts. limits: the floor and ceiling of all readings.
    """

    forecaster: PooledForecaster | None
    faults: list[Fault]
    scorecard: Scorecard
    unseen_days: list[int]
    learners: Learners | None
    limits: tuple[float, float]

    def to_record(self) -> Record:
        record = Record({"faults": self.faults, "unseen_days": self.unseen_days})
        record.put("scorecard", self.scorecard.to_record())
        if self.forecaster:
            record.put("forecaster", self.forecaster.to_record())
        else:
            record.values["limits"], record.version = np.nan_to_num(self.limits).tolist(), 3
        if self.learners:
            record.put("learners", self.learners.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record, clock: Clock, sensors: int) -> Self:
        forecaster, learners, values = None, None, record.values
        if "forecaster" in values:
            forecaster = PooledForecaster.from_record(record.part("forecaster"))
        if "learners" in values:
            learners = Learners.from_record(record.part("learners"), clock, sensors)
        floor, ceiling = map(float, forecaster.rules[1:3] if forecaster else values["limits"])
        faults = [Fault(*fault) for fault in values["faults"]]
        known = len(forecaster.params) if forecaster else sensors
        if known != sensors or any(f.sensor not in range(sensors) for f in faults):
            raise ValueError("the forecaster does not fit the sensors")
        scorecard = Scorecard.from_record(record.part("scorecard"), sensors)
        unseen = list(map(int, values["unseen_days"]))
        return cls(forecaster, faults, scorecard, unseen, learners, (floor, ceiling))


class Run(NamedTuple):
    """forecasts: (rows, sensors). limits: their floors and ceilings, if a learner keeps them.

    flags: a learner's, of each reading. trace: the pooled forecaster's.
    """

    forecasts: Forecasts
    limits: tuple[FloatArray, FloatArray] | None
    flags: IntArray | None
    trace: Trace | None


def run_forecasters(
    forecaster: PooledForecaster | None,
    learners: Learners | None,
    clock: Clock,
    schedule: Schedule,
    course: Course,
) -> Run:
    """Either may be absent. The learners are those of the schedule's first sensors."""
    trace, pooled = None, (course.usual, course.variance, np.zeros(course.usual.shape))
    if forecaster:
        forecasts, trace, trust = forecaster.run(course, schedule.latest)
        if not learners:
            return Run(forecasts, None, None, trace)
        pooled = forecasts.mean, forecasts.variance, trust
    assert learners
    found = learners.run(clock, schedule, pooled)
    return Run(Forecasts(*found[:3]), (found.floor, found.ceiling), found.flags, trace)
