"""Two baselines for a track between GPS fixes: straight lines, and shifted dead reckoning."""

from typing import Any, ClassVar

import numpy as np

from kriglet.trainer.tracks.base.method import Method, Settings
from kriglet.trainer.tracks.base.posterior import Posterior
from kriglet.trainer.tracks.base.trip import Trip


class Linear(Method):
    """Straight lines from fix to fix."""

    needs_path, has_uncertainty, takes = False, False, ()
    _gain: ClassVar[float] = 0.0

    def __init__(self, trip: Trip, settings: Settings) -> None:
        self.gps_std = 0.0

    def posterior(self, trip: Trip) -> Posterior:
        """gain · path, plus straight lines through the fixes' residuals from that."""
        nodes = trip.nodes()
        residuals = trip.fixes - self._gain * trip.reckoned(trip.times)
        track = self._gain * trip.reckoned(nodes)
        track += np.column_stack([np.interp(nodes, trip.times, miss) for miss in residuals.T])
        mean = np.zeros((len(nodes) - 1, 2, 4))
        mean[..., 0], mean[..., 1], mean[..., 2:] = track[:-1], track[1:], self._gain * np.eye(2)
        return Posterior(nodes, mean, np.zeros((*mean.shape, 4)), np.zeros(mean.shape[:2]))

    def summary(self) -> dict[str, Any]:
        return {}


class Conventional(Linear):
    """The path, with its error at each fix spread evenly over time (Wilson and others, 2007)."""

    needs_path = True
    _gain = 1.0
