"""Holds a model's two forecasters, and runs them together over a table of readings.

The pooled regression, whose fixed weights all sensors share, goes first. Each sensor's learner,
which keeps learning online, then blends that forecast with its own.
"""

from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.schedule import Forecasts, Schedule
from kriglet.trainer.network.learner.learner import Learners
from kriglet.trainer.network.pooled.forecaster import PooledForecaster, ProfiledReadings
from kriglet.trainer.network.pooled.replay import Trace
from kriglet.trainer.network.stats.faults import Fault
from kriglet.trainer.network.stats.scorecard import Scorecard


class Forecasters(NamedTuple):
    """The forecasters, with training's faults and scores. A model file of format 1 has none.

    pooled: one regression for the whole network. learners: one for each sensor, from format 3.
    unseen_days: weekdays with no reading in training. limits: all readings' floor and ceiling.
    """

    pooled: PooledForecaster | None
    faults: list[Fault]
    scorecard: Scorecard
    unseen_days: list[int]
    learners: Learners | None
    limits: tuple[float, float]

    def to_record(self) -> Record:
        record = Record({"faults": self.faults, "unseen_days": self.unseen_days})
        record.nest(scorecard=self.scorecard, forecaster=self.pooled)
        if not self.pooled:
            record.values["limits"], record.version = np.nan_to_num(self.limits).tolist(), 3
        return record.nest(learners=self.learners)

    @classmethod
    def from_record(cls, record: Record, clock: Clock, sensors: int) -> Self:
        values, pooled = record.values, record.optional("forecaster", PooledForecaster.from_record)
        learners = record.optional("learners", Learners.from_record, clock, sensors)
        rules = pooled and pooled.rules
        floor, ceiling = map(float, (rules.floor, rules.ceiling) if rules else values["limits"])
        faults = [Fault(*fault) for fault in values["faults"]]
        known = len(pooled.params) if pooled else sensors
        require(known == sensors, all(f.sensor in range(sensors) for f in faults))
        scorecard = Scorecard.from_record(record.part("scorecard"), sensors)
        unseen = list(map(int, values["unseen_days"]))
        return cls(pooled, faults, scorecard, unseen, learners, (floor, ceiling))


class ForecastRun(NamedTuple):
    """The forecasts of a table, and what the forecasters found in its readings."""

    forecasts: Forecasts  # (rows, sensors)
    limits: tuple[FloatArray, FloatArray] | None  # floors and ceilings, if a learner keeps them
    flags: IntArray | None  # a learner's status of each reading: doubted, stuck or alarm
    trace: Trace | None  # the pooled forecaster's verdicts and statistics


def run_forecasters(
    pooled: PooledForecaster | None,
    learners: Learners | None,
    clock: Clock,
    schedule: Schedule,
    profiled: ProfiledReadings,
) -> ForecastRun:
    """Run whichever of the two is given. The learners are of the schedule's first sensors."""
    trace, prior = None, (profiled.profile, profiled.variance, np.zeros(profiled.profile.shape))
    if pooled:
        forecasts, trace, blend_factor = pooled.run(profiled, schedule.latest)
        if not learners:
            return ForecastRun(forecasts, None, None, trace)
        prior = forecasts.mean, forecasts.variance, blend_factor
    assert learners
    return ForecastRun(*learners.run(clock, schedule, prior), trace)
