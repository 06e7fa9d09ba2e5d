"""Routes each query to the imputed table, the separable GP or Varga's GPs."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.network.stats.profile import look_up
from kriglet.trainer.spacetime.imputation import Imputation
from kriglet.trainer.spacetime.profile import ProfileFit
from kriglet.trainer.spacetime.recording import Recording, Sites
from kriglet.trainer.spacetime.separable import SeparableGP, at_times
from kriglet.trainer.spacetime.varga import VargaGPs


@dataclass(frozen=True, eq=False)
class Estimator:
    """filling: answers for known sensors within the record. separable: answers the rest.

    paper: if present, it answers in place of the separable GP.
    """

    separable: SeparableGP
    filling: Imputation | None = None
    paper: VargaGPs | None = None

    @classmethod
    def fit(cls, recording: Recording, profiles: ProfileFit) -> Self:
        separable, clock = SeparableGP.fit(recording, profiles), recording.clock
        profile, scale = look_up(profiles.usual.mean, clock, recording.steps), profiles.unseen.scale
        if not profiles.proportional:
            scale = np.broadcast_to(np.sqrt(np.mean(scale**2, axis=0)), scale.shape)
        given = recording.values, profile, profiles.unseen.mean, scale
        return cls(separable, Imputation.fit(*given, separable.correlation_with_all, clock.period))

    def predict(self, asked: Sites, latent: bool) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of each query, given the whole recording."""
        recording, known = self.separable.recording, asked.sensors >= 0
        # A sensor that never worked is an unmeasured place, if it has a position.
        silent = known & recording.silent[asked.sensors]
        moved = silent & recording.placed[asked.sensors]
        points = np.where(moved[:, None], recording.points[asked.sensors], asked.points)
        asked = Sites(asked.times, np.where(moved, -1, asked.sensors), points)
        rows = asked.times - recording.first
        filled = known & (rows >= 0) & (rows <= len(recording.values) - 1)
        filled &= self.filling.filled[asked.sensors] & ~silent if self.filling else False
        by_paper = (~silent | moved) & ~filled & (self.paper is not None)
        found = np.empty((2, len(rows)))
        for method, own in ((self.paper, by_paper), (self.separable, ~filled & ~by_paper)):
            if method and own.any():
                found[:, own] = method.predict(asked.take(own), latent)
        if self.filling and filled.any():
            found[:, filled] = self._imputed(self.filling, asked.take(filled), latent)
        return found[0], found[1]

    def _imputed(self, filling: Imputation, asked: Sites, latent: bool) -> Any:
        """The imputed mean and variance, interpolated linearly between steps."""
        recording = self.separable.recording
        rows, columns = asked.times - recording.first, np.cumsum(filling.filled)[asked.sensors] - 1
        before, after = (edge(rows).astype(np.int64) for edge in (np.floor, np.ceil))
        tables = filling.shifts, filling.stds, filling.noise
        ends = ((t[before, columns], t[after, columns]) for t in tables)
        shift, std, noise = (a + (rows - before) * (b - a) for a, b in ends)
        usual = at_times(self.separable.usual.mean, recording.clock, asked.times, asked.sensors)
        return usual + shift, std**2 * (1 - noise * latent)
