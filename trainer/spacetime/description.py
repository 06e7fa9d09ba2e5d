"""A fitted spacetime model: its GPs, and their estimates and forecasts."""

from dataclasses import dataclass, replace

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.network.adaptive.forecaster import Forecaster, Forecasts
from kriglet.trainer.network.adaptive.watch import Rules
from kriglet.trainer.network.description import Network
from kriglet.trainer.network.forecast import Outlook, Schedule
from kriglet.trainer.network.profile import look_up
from kriglet.trainer.spacetime.estimator import Estimator
from kriglet.trainer.spacetime.recording import Asked
from kriglet.trainer.spacetime.separable import NEIGHBOURHOOD, Separable
from kriglet.trainer.spacetime.usual import Usual


@dataclass(frozen=True, eq=False)
class SpaceTimeNetwork(Network):
    """Estimates at any place and time come from `estimator`."""

    estimator: Estimator

    @property
    def separable(self) -> Separable:
        return self.estimator.separable

    @property
    def variances(self) -> FloatArray:
        return self.separable.usual.scale**2

    @property
    def bounds(self) -> tuple[float, float]:
        """The quantity's range."""
        rules = self.learnt and self.learnt.forecaster.rules
        return (rules.floor, rules.ceiling) if rules else (-np.inf, np.inf)

    def estimate(self, asked: Asked, latent: bool = False) -> tuple[FloatArray, FloatArray]:
        """The mean and deviation of each query, given the whole training table."""
        mean, variance = self.estimator.predict(asked, latent)
        return np.clip(mean, *self.bounds), np.sqrt(variance)

    def outlook(self, forecaster: Forecaster, forecasts: Forecasts) -> Outlook:
        return reading_outlook(forecaster.rules, forecasts)

    def filtered(self, schedule: Schedule) -> Outlook:
        mean, variance = self.separable.forecast(schedule)
        return Outlook.normal(mean, np.sqrt(variance))

    def expect_at(self, points: FloatArray, schedule: Schedule) -> Outlook:
        """(steps, m) for unmeasured points: each as a silent sensor, among those nearest to it."""
        separable, values = self.separable, schedule.values
        if self.learnt:
            values = self.learnt.forecaster.believed(self.course(schedule))
        usual, doubt = separable.usual_at(points)
        placed, found = np.flatnonzero(self.places.placed), np.empty((2, len(values), len(points)))
        for k, point in enumerate(points):
            gaps = np.linalg.norm(self.places.points[placed] - point, axis=1)
            near = placed[np.argsort(gaps)[: NEIGHBOURHOOD - 1]]
            tables = np.array(separable.usual)[..., near], np.array(usual)[..., [k]]
            local = replace(
                separable,
                recording=replace(
                    separable.recording, points=np.vstack([self.places.points[near], point])
                ),
                usual=Usual(*np.concatenate(tables, axis=3)),
            )
            heard = np.pad(values[:, near], ((0, 0), (0, 1)), constant_values=np.nan)
            found[..., k] = np.array(local.forecast(replace(schedule, values=heard)))[..., -1]
        std = np.sqrt(found[1] + look_up(doubt, self.clock, schedule.steps))
        return Outlook.normal(np.clip(found[0], *self.bounds), std).within(*self.bounds)

    def typical(self, steps: int, seed: int) -> Schedule:
        """A stretch of the training table: of a few that the seed picks, the fullest."""
        recording = self.separable.recording
        last = max(len(recording.values) - steps, 0)
        starts = np.random.default_rng(seed).integers(last + 1, size=5)
        start = min(starts, key=lambda at: np.isnan(recording.values[at : at + steps]).sum())
        rows = slice(start, start + steps)
        return Schedule.stepwise(recording.steps[rows], recording.values[rows])


def reading_outlook(rules: Rules, forecasts: Forecasts) -> Outlook:
    """Normal intervals, within the quantity's range. A stuck sensor is forecast to stay so."""
    mean, std, *_ = Outlook.normal(forecasts.mean, np.sqrt(forecasts.variance)).holding(
        forecasts.held
    )
    return Outlook.normal(mean, std).within(rules.floor, rules.ceiling)
