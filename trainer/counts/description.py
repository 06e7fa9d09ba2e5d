"""A fitted count model: its parameters, its forecasts and draws from it."""

from dataclasses import dataclass

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.counts.covariance import Covariance
from kriglet.trainer.counts.filtering import follow_clusters
from kriglet.trainer.counts.predictive import (
    LEAST_EXCESS,
    Calibration,
    count_outlook,
    count_variances,
)
from kriglet.trainer.network.adaptive.forecaster import Course
from kriglet.trainer.network.description import Network
from kriglet.trainer.network.forecast import Outlook, Schedule
from kriglet.trainer.network.learnt import Run
from kriglet.trainer.network.profile import look_up


@dataclass(frozen=True, eq=False)
class CountNetwork(Network):
    """shown: (5, n) the busiest sensor's last steps, counts, forecasts, lows and highs."""

    covariance: Covariance
    calibration: Calibration
    shown: FloatArray

    @property
    def busiest(self) -> int:
        return int(self.profile.sum(axis=(0, 1)).argmax())

    def course(self, schedule: Schedule) -> Course:
        """With variances only for learners that have no pooled regression, which takes none."""
        course, own = super().course(schedule), self.covariance
        if not self.learnt or self.learnt.forecaster:
            return course
        return course._replace(
            variance=count_variances(course.usual, own.dispersions[0], own.scales[0])
        )

    def outlook(self, run: Run) -> Outlook:
        return count_outlook(run.forecasts, run.limits)

    def filtered(self, schedule: Schedule) -> Outlook:
        means = look_up(self.profile, self.clock, schedule.steps) * schedule.exposure
        given = schedule.steps[0], schedule.values, means, schedule.latest
        forecasts = follow_clusters(self.covariance, *given, self.calibration.trust)
        return self.calibration.predictive(*forecasts, self.covariance.dispersions).outlook()

    def draw(self, count: int, seed: int) -> tuple[IntArray, IntArray]:
        """`count` steps from the midnight after the training data, and (count, sensors) counts."""
        clock, covariance, rng = self.clock, self.covariance, np.random.default_rng(seed)
        steps = (self.last // clock.period + 1) * clock.period + np.arange(count)
        draws = covariance.draw(-(-count // len(covariance.tau)), rng) - covariance.variances / 2
        rates = np.exp(draws).reshape(-1, len(self.sensors))[:count]
        rates *= look_up(self.profile, clock, steps)
        bunch = covariance.dispersions - 1 + LEAST_EXCESS  # A gamma rate adds this variance.
        return steps, rng.poisson(rng.gamma(rates / bunch, bunch))

    def typical(self, steps: int, seed: int) -> Schedule:
        # A short run is centred on midday, since the night alone would try little.
        skipped = max(self.clock.period - steps, 0) // 2
        numbers, counts = self.draw(skipped + steps, seed)
        return Schedule.stepwise(numbers[skipped:], counts[skipped:].astype(float))
