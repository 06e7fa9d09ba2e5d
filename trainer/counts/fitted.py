"""A fitted count model's parameters, its forecasts and simulation from it."""

from dataclasses import dataclass

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.counts.covariance import Covariance
from kriglet.trainer.counts.filtering import filter_clusters
from kriglet.trainer.counts.predictive import (
    MIN_EXCESS,
    Calibration,
    count_outlook,
    count_variances,
)
from kriglet.trainer.network.data.schedule import Intervals, Schedule
from kriglet.trainer.network.fitted import FittedNetwork
from kriglet.trainer.network.forecasters import Run
from kriglet.trainer.network.pooled.forecaster import Course
from kriglet.trainer.network.stats.profile import look_up


@dataclass(frozen=True, eq=False)
class CountNetwork(FittedNetwork):
    """shown: (5, n) the busiest sensor's last steps, counts, forecasts, lows and highs."""

    covariance: Covariance
    calibration: Calibration
    shown: FloatArray

    @property
    def busiest(self) -> int:
        return int(self.profile.sum(axis=(0, 1)).argmax())

    def course(self, schedule: Schedule) -> Course:
        """Adds the counts' variance about the profile, unless a pooled regression fits its own."""
        course, covariance = super().course(schedule), self.covariance
        if not self.learnt or self.learnt.forecaster:
            return course
        variance = count_variances(course.usual, covariance.dispersions[0], covariance.scales[0])
        return course._replace(variance=variance)

    def outlook(self, run: Run) -> Intervals:
        return count_outlook(run.forecasts, run.limits)

    def filtered(self, schedule: Schedule) -> Intervals:
        means = look_up(self.profile, self.clock, schedule.steps) * schedule.exposure
        given = schedule.steps[0], schedule.values, means, schedule.latest
        forecasts = filter_clusters(self.covariance, *given, self.calibration.trust)
        return self.calibration.predictive(*forecasts, self.covariance.dispersions).outlook()

    def draw(self, count: int, seed: int) -> tuple[IntArray, IntArray]:
        """`count` steps from the midnight after the training data, and (count, sensors) counts."""
        clock, covariance, rng = self.clock, self.covariance, np.random.default_rng(seed)
        steps = (self.last // clock.period + 1) * clock.period + np.arange(count)
        draws = covariance.draw(-(-count // len(covariance.tau)), rng) - covariance.variances / 2
        rates = np.exp(draws).reshape(-1, len(self.sensors))[:count]
        rates *= look_up(self.profile, clock, steps)
        excess = covariance.dispersions - 1 + MIN_EXCESS  # A gamma rate adds this variance.
        return steps, rng.poisson(rng.gamma(rates / excess, excess))

    def typical(self, steps: int, seed: int) -> Schedule:
        # A short run is centred on midday, since the night alone would test little.
        skipped = max(self.clock.period - steps, 0) // 2
        numbers, counts = self.draw(skipped + steps, seed)
        return Schedule.stepwise(numbers[skipped:], counts[skipped:].astype(float))
