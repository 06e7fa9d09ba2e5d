"""Estimates at known sensors and at other places, each by the method that suits it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.network.profile import look_up
from kriglet.trainer.spacetime.filling import Filling
from kriglet.trainer.spacetime.paper import Paper
from kriglet.trainer.spacetime.recording import Asked, Recording
from kriglet.trainer.spacetime.separable import Separable, between
from kriglet.trainer.spacetime.usual import Usuals


@dataclass(frozen=True, eq=False)
class Estimator:
    """The filling answers for known sensors within the record, and the separable GP elsewhere.

    paper: the paper's GPs, if they answer instead of the separable one.
    """

    separable: Separable
    filling: Filling | None = None
    paper: Paper | None = None

    @classmethod
    def fit(cls, recording: Recording, usuals: Usuals) -> Self:
        separable, clock = Separable.fit(recording, usuals), recording.clock
        profile, scale = look_up(usuals.usual.mean, clock, recording.steps), usuals.unseen.scale
        if not usuals.proportional:
            scale = np.broadcast_to(np.sqrt(np.mean(scale**2, axis=0)), scale.shape)
        given = recording.values, profile, usuals.unseen.mean, scale
        return cls(separable, Filling.fit(*given, separable.correlation_with_all, clock.period))

    def predict(self, asked: Asked, latent: bool) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of each query, given the whole recording."""
        recording, known = self.separable.recording, asked.sensors >= 0
        # A sensor that never worked is an unmeasured place, if it has a position.
        silent = known & recording.silent[asked.sensors]
        moved = silent & recording.placed[asked.sensors]
        points = np.where(moved[:, None], recording.points[asked.sensors], asked.points)
        asked = Asked(asked.times, np.where(moved, -1, asked.sensors), points)
        rows = asked.times - recording.first
        filled = known & (rows >= 0) & (rows <= len(recording.values) - 1)
        filled &= self.filling.filled[asked.sensors] & ~silent if self.filling else False
        by_paper = (~silent | moved) & ~filled & (self.paper is not None)
        found = np.empty((2, len(rows)))
        for method, own in ((self.paper, by_paper), (self.separable, ~filled & ~by_paper)):
            if method and own.any():
                found[:, own] = method.predict(asked.take(own), latent)
        if self.filling and filled.any():
            found[:, filled] = self._filled(self.filling, asked.take(filled), latent)
        return found[0], found[1]

    def _filled(
        self, filling: Filling, asked: Asked, latent: bool
    ) -> tuple[FloatArray, FloatArray]:
        recording = self.separable.recording
        rows, columns = asked.times - recording.first, np.cumsum(filling.filled)[asked.sensors] - 1
        before, after = (edge(rows).astype(np.int64) for edge in (np.floor, np.ceil))
        shift, std, noise = (
            table[before, columns]
            + (rows - before) * (table[after, columns] - table[before, columns])
            for table in (filling.shifts, filling.stds, filling.noise)
        )
        usual = between(self.separable.usual.mean, recording.clock, asked.times, asked.sensors)
        return usual + shift, std**2 * (1 - noise * latent)
