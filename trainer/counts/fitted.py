"""A fitted model of counts at sensors: its parameters, its forecasts, and simulation from it."""

from dataclasses import dataclass

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.counts import predictive
from kriglet.trainer.counts.covariance import Covariance
from kriglet.trainer.counts.filtering import filter_clusters
from kriglet.trainer.counts.predictive import MIN_EXCESS, Calibration, count_variances
from kriglet.trainer.network.data.schedule import Intervals, Schedule
from kriglet.trainer.network.fitted import FittedNetwork
from kriglet.trainer.network.forecasters import ForecastRun
from kriglet.trainer.network.pooled.forecaster import ProfiledReadings
from kriglet.trainer.network.stats.profile import look_up


@dataclass(frozen=True, eq=False)
class CountNetwork(FittedNetwork):
    """Poisson counts about a weekly profile (their mean), with jointly normal log rates."""

    covariance: Covariance
    calibration: Calibration
    shown: FloatArray  # (5, n) to plot: the busiest sensor's steps, counts, means, lows, highs

    @property
    def busiest(self) -> int:
        return int(self.profile.sum(axis=(0, 1)).argmax())

    def profiled(self, schedule: Schedule) -> ProfiledReadings:
        """Adds the counts' variance about the profile, unless a pooled regression fits its own."""
        profiled, covariance = super().profiled(schedule), self.covariance
        if not self.forecasters or self.pooled:
            return profiled
        given = profiled.profile, covariance.dispersions[0], covariance.scales[0]
        return profiled._replace(variance=count_variances(*given))

    def intervals(self, run: ForecastRun) -> Intervals:
        return predictive.count_intervals(run.forecasts, run.limits)

    def kalman_forecasts(self, schedule: Schedule) -> Intervals:
        """Filter each cluster's log rates, and give negative binomial intervals."""
        means = look_up(self.profile, self.clock, schedule.steps) * schedule.exposure
        given = schedule.steps[0], schedule.values, means, schedule.latest
        forecasts = filter_clusters(self.covariance, *given, self.calibration.trust)
        return self.calibration.predictive(*forecasts, self.covariance.dispersions).intervals()

    def draw(self, count: int, seed: int) -> tuple[IntArray, IntArray]:
        """`count` steps from the midnight after the training data, and (count, sensors) counts."""
        clock, covariance, rng = self.clock, self.covariance, np.random.default_rng(seed)
        steps = (self.last // clock.period + 1) * clock.period + np.arange(count)
        draws = covariance.draw(-(-count // len(covariance.tau)), rng) - covariance.variances / 2
        rates = np.exp(draws).reshape(-1, len(self.sensors))[:count]
        rates *= look_up(self.profile, clock, steps)
        excess = covariance.dispersions - 1 + MIN_EXCESS  # A gamma rate adds this variance.
        return steps, rng.poisson(rng.gamma(rates / excess, excess))

    def sample_schedule(self, steps: int, seed: int) -> Schedule:
        # A short run is centred on midday, since the night alone would test little.
        skipped = max(self.clock.period - steps, 0) // 2
        numbers, counts = self.draw(skipped + steps, seed)
        return Schedule.stepwise(numbers[skipped:], counts[skipped:].astype(float))
