"""A fitted spacetime model: its GPs, and their estimates and forecasts."""

from dataclasses import dataclass, replace

import numpy as np

from kriglet.trainer.arrays import FloatArray
from kriglet.trainer.network.description import Network
from kriglet.trainer.network.forecast import Outlook, Schedule
from kriglet.trainer.network.profile import look_up
from kriglet.trainer.spacetime.paper import Paper
from kriglet.trainer.spacetime.recording import Asked
from kriglet.trainer.spacetime.separable import Separable
from kriglet.trainer.spacetime.usual import Usual


@dataclass(frozen=True, eq=False)
class SpaceTimeNetwork(Network):
    """paper: the paper's GPs, if estimates come from those."""

    separable: Separable
    paper: Paper | None

    def estimate(self, asked: Asked, latent: bool = False) -> tuple[FloatArray, FloatArray]:
        """The mean and deviation of each query, given the whole training table."""
        mean, variance = (self.paper or self.separable).predict(asked, latent)
        return mean, np.sqrt(variance)

    def expect(self, schedule: Schedule) -> Outlook:
        mean, variance = self.separable.forecast(schedule)
        return Outlook.normal(mean, np.sqrt(variance))

    def expect_at(self, points: FloatArray, schedule: Schedule) -> Outlook:
        """The same for (m, d) unmeasured points, as sensors that never report."""
        separable, count = self.separable, len(self.sensors)
        usual, doubt = separable.usual_at(points)
        wider = replace(
            separable,
            recording=replace(separable.recording, points=np.vstack([self.places.points, points])),
            usual=Usual(*np.concatenate([separable.usual, usual], axis=3)),
        )
        values = np.pad(schedule.values, ((0, 0), (0, len(points))), constant_values=np.nan)
        mean, variance = (a[:, count:] for a in wider.forecast(replace(schedule, values=values)))
        return Outlook.normal(mean, np.sqrt(variance + look_up(doubt, self.clock, schedule.steps)))

    def typical(self, steps: int, seed: int) -> Schedule:
        """A stretch of the training table: of a few that the seed picks, the fullest."""
        recording = self.separable.recording
        last = max(len(recording.values) - steps, 0)
        starts = np.random.default_rng(seed).integers(last + 1, size=5)
        start = min(starts, key=lambda at: np.isnan(recording.values[at : at + steps]).sum())
        rows = slice(start, start + steps)
        return Schedule.stepwise(recording.steps[rows], recording.values[rows])
