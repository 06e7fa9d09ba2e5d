"""Baselines for a track between GPS fixes: straight lines, shifted dead reckoning, and CRAWL."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.statespace import System
from kriglet.trainer.tracks.base.hyperparameters import Hyperposterior
from kriglet.trainer.tracks.base.method import MOST_FITTED_FIXES, Method, Settings
from kriglet.trainer.tracks.base.motion import Effect, moving_system, rate_within
from kriglet.trainer.tracks.base.posterior import Posterior
from kriglet.trainer.tracks.base.trip import Trip


class Linear(Method):
    """Straight lines from fix to fix."""

    needs_path, has_uncertainty, takes = False, False, ()
    _gain: ClassVar[float] = 0.0  # the weight of the dead-reckoned path

    def __init__(self, trip: Trip, settings: Settings) -> None:
        self.gps_std = 0.0

    def posterior(self, trip: Trip) -> Posterior:
        """gain · path, plus straight lines through the fixes' residuals from that."""
        nodes = trip.nodes()
        residuals = trip.fixes - self._gain * trip.reckoned(trip.times)
        track = self._gain * trip.reckoned(nodes)
        track += np.column_stack([np.interp(nodes, trip.times, miss) for miss in residuals.T])
        mean = np.zeros((len(nodes) - 1, 2, 4))  # each cell's two ends, and the path's weights
        mean[..., 0], mean[..., 1], mean[..., 2:] = track[:-1], track[1:], self._gain * np.eye(2)
        return Posterior(nodes, mean, np.zeros((*mean.shape, 4)), np.zeros(mean.shape[:2]))

    def summary(self) -> dict[str, Any]:
        return {}


class Conventional(Linear):
    """The path, with its error at each fix spread evenly over time (Wilson and others, 2007)."""

    needs_path = True
    _gain = 1.0


class Crawl(Method):
    """The correlated random walk with drift of Johnson and others (2008), on the fixes alone:
    the velocity is a quick Ornstein–Uhlenbeck process plus a slow one, alike on both axes."""

    needs_path = False

    def __init__(self, trip: Trip, settings: Settings) -> None:
        trip = trip.middle(MOST_FITTED_FIXES)
        scales = trip.scales
        guess = [scales.speed, scales.wait, scales.speed / 2, 30 * scales.wait]
        centre, spread = np.array([*((np.log(g), 2) for g in guess), settings.gps_prior(trip)]).T
        self._theta = Hyperposterior(
            lambda theta: self._model(theta, trip, trip.times)[0].log_likelihood(trip.fixes),
            centre,
            spread,
        ).mode()
        self.gps_std = float(np.exp(self._theta[-1]))

    def posterior(self, trip: Trip) -> Posterior:
        nodes = trip.nodes(6)  # about six states for each median interval between fixes
        system, effects = self._model(self._theta, trip, nodes)
        states = system.smooth(trip.fixes_at(nodes), lagged=True)
        rate = rate_within(np.diff(nodes), effects)
        return Posterior.from_states(nodes, states, np.eye(2, 6), np.zeros((2, 2, 6)), rate)

    def summary(self) -> dict[str, Any]:
        names = ("velocity_std_m_s", "velocity_time_s", "drift_std_m_s", "drift_time_s")
        return dict(zip(names, np.exp(self._theta).tolist(), strict=False))

    @staticmethod
    def _model(theta: FloatArray, trip: Trip, nodes: FloatArray) -> tuple[System, list[Effect]]:
        *sizes, gps_std = np.exp(theta)
        effects = [Effect(axis, *pair) for pair in (sizes[:2], sizes[2:]) for axis in np.eye(2)]
        waits = np.diff(nodes)
        system = moving_system(waits, effects, 0 * waits, gps_std, trip.scales.vague)
        variance = gps_std**2 * trip.at_nodes(nodes, trip.error_shapes, 1.0)
        return replace(system, variance=variance), effects
