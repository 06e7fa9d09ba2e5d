"""A fitted model of readings over space and time: its estimates and its forecasts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.network.data.schedule import Forecasts, Intervals, Schedule
from kriglet.trainer.network.fitted import FittedNetwork
from kriglet.trainer.network.forecasters import ForecastRun
from kriglet.trainer.network.stats.profile import look_up
from kriglet.trainer.spacetime.estimator import Estimator
from kriglet.trainer.spacetime.profile import MeanAndScale
from kriglet.trainer.spacetime.recording import QueryPoints
from kriglet.trainer.spacetime.separable import NEIGHBOURHOOD, SeparableGP


@dataclass(frozen=True, eq=False)
class SpaceTimeNetwork(FittedNetwork):
    """Readings as a weekly profile plus a GP. `estimator` answers for any place and time."""

    estimator: Estimator

    @property
    def separable(self) -> SeparableGP:
        return self.estimator.separable

    @property
    def variances(self) -> FloatArray:
        return self.separable.profile.scale**2

    @property
    def bounds(self) -> tuple[float, float]:
        """The quantity's range."""
        return self.forecasters.limits if self.forecasters else (-np.inf, np.inf)

    def estimate(self, queries: QueryPoints, latent: bool = False) -> tuple[FloatArray, FloatArray]:
        """The mean and deviation of each query, given the whole training table."""
        mean, variance = self.estimator.predict(queries, latent)
        return np.clip(mean, *self.bounds), np.sqrt(variance)

    def intervals(self, run: ForecastRun) -> Intervals:
        return normal_intervals(run.forecasts, run.limits or self.bounds)

    def kalman_forecasts(self, schedule: Schedule) -> Intervals:
        mean, variance = self.separable.forecast(schedule)
        return Intervals.normal(mean, np.sqrt(variance))

    def forecast_at(self, points: FloatArray, schedule: Schedule) -> Intervals:
        """(steps, m) for unmeasured points: each as a silent sensor, among those nearest to it."""
        separable, values = self.separable, schedule.values
        if self.pooled:
            values = self.pooled.accepted(self.profiled(schedule))
        profile, profile_variance = separable.profile_at(points)
        placed, out = np.flatnonzero(self.places.placed), np.empty((2, len(values), len(points)))
        for k, point in enumerate(points):
            distances = np.linalg.norm(self.places.points[placed] - point, axis=1)
            near = placed[np.argsort(distances)[: NEIGHBOURHOOD - 1]]
            tables = np.array(separable.profile)[..., near], np.array(profile)[..., [k]]
            sites = np.vstack([self.places.points[near], point])
            recording = replace(separable.recording, points=sites)
            both = MeanAndScale(*np.concatenate(tables, axis=3))
            local = replace(separable, recording=recording, profile=both)
            readings = np.pad(values[:, near], ((0, 0), (0, 1)), constant_values=np.nan)
            out[..., k] = np.array(local.forecast(replace(schedule, values=readings)))[..., -1]
        std = np.sqrt(out[1] + look_up(profile_variance, self.clock, schedule.steps))
        return Intervals.normal(np.clip(out[0], *self.bounds), std).within(*self.bounds)

    def sample_schedule(self, steps: int, seed: int) -> Schedule:
        """A stretch of the training table: of a few that the seed picks, the fullest."""
        recording = self.separable.recording
        if np.isnan(recording.values).all():  # Untrained, any smooth series will do.
            numbers, rng = self.last + np.arange(steps), np.random.default_rng(seed)
            wave = np.sin(2 * np.pi * numbers / max(self.clock.period, 24))[:, None]
            values = 10 + 3 * wave + rng.standard_normal((steps, len(self.sensors)))
            return Schedule.stepwise(numbers, values)
        last = max(len(recording.values) - steps, 0)
        starts = np.random.default_rng(seed).integers(last + 1, size=5)
        start = min(starts, key=lambda at: np.isnan(recording.values[at : at + steps]).sum())
        rows = slice(start, start + steps)
        return Schedule.stepwise(recording.steps[rows], recording.values[rows])


def normal_intervals(forecasts: Forecasts, limits: tuple[Any, Any]) -> Intervals:
    """Normal intervals, within the quantity's range. A stuck sensor is forecast to stay so."""
    working = Intervals.normal(forecasts.mean, np.sqrt(forecasts.variance))
    mean, std, *_ = working.stuck_at(forecasts.stuck_value)
    return Intervals.normal(mean, std).within(*limits)
