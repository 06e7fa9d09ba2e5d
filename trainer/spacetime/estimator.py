"""Estimates readings at any place and time, by routing each query to one of three methods.

Gaps at known sensors come from a table of imputed values. Other places and times come from a GP
that is separable in space and time, or else from Varga's GPs for each step and each sensor.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.network.stats.profile import look_up
from kriglet.trainer.spacetime.imputation import Imputation
from kriglet.trainer.spacetime.profile import ProfileFit
from kriglet.trainer.spacetime.recording import QueryPoints, Recording
from kriglet.trainer.spacetime.separable import SeparableGP, at_times
from kriglet.trainer.spacetime.varga import VargaGPs


@dataclass(frozen=True, eq=False)
class Estimator:
    """The three fitted methods, of which two are optional."""

    separable: SeparableGP  # answers what the others do not
    imputation: Imputation | None = None  # answers for known sensors within the record
    paper: VargaGPs | None = None  # if present, answers in place of the separable GP

    @classmethod
    def fit(cls, recording: Recording, profiles: ProfileFit) -> Self:
        separable, clock = SeparableGP.fit(recording, profiles), recording.clock
        profile = look_up(profiles.profile.mean, clock, recording.steps)
        scale = profiles.held_out.scale
        if not profiles.proportional:
            scale = np.broadcast_to(np.sqrt(np.mean(scale**2, axis=0)), scale.shape)
        given = recording.values, profile, profiles.held_out.mean, scale
        return cls(separable, Imputation.fit(*given, separable.correlation_with_all, clock.period))

    def predict(self, queries: QueryPoints, latent: bool) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of each query, given the whole recording."""
        recording, known = self.separable.recording, queries.sensors >= 0
        # A sensor that never worked is an unmeasured place, if it has a position.
        silent = known & recording.silent[queries.sensors]
        moved = silent & recording.placed[queries.sensors]
        points = np.where(moved[:, None], recording.points[queries.sensors], queries.points)
        queries = QueryPoints(queries.times, np.where(moved, -1, queries.sensors), points)
        rows = queries.times - recording.first
        filled = known & (rows >= 0) & (rows <= len(recording.values) - 1)
        filled &= self.imputation.filled[queries.sensors] & ~silent if self.imputation else False
        by_paper = (~silent | moved) & ~filled & (self.paper is not None)
        moments = np.empty((2, len(rows)))
        for method, chosen in ((self.paper, by_paper), (self.separable, ~filled & ~by_paper)):
            if method and chosen.any():
                moments[:, chosen] = method.predict(queries.take(chosen), latent)
        if self.imputation and filled.any():
            moments[:, filled] = self._imputed(self.imputation, queries.take(filled), latent)
        return moments[0], moments[1]

    def _imputed(self, imputation: Imputation, queries: QueryPoints, latent: bool) -> Any:
        """The imputed mean and variance, interpolated linearly between steps."""
        recording, times, sensors = self.separable.recording, queries.times, queries.sensors
        rows, columns = times - recording.first, np.cumsum(imputation.filled)[sensors] - 1
        before, after = (edge(rows).astype(np.int64) for edge in (np.floor, np.ceil))
        tables = imputation.shifts, imputation.stds, imputation.noise
        ends = ((t[before, columns], t[after, columns]) for t in tables)
        shift, std, noise = (a + (rows - before) * (b - a) for a, b in ends)
        profile = at_times(self.separable.profile.mean, recording.clock, times, sensors)
        return profile + shift, std**2 * (1 - noise * latent)
