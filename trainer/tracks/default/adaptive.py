"""The adaptive method: a Kalman smoother of a traveller's GPS fixes and dead-reckoned path.

It learns the path's errors in speed and heading, how the variance of movement (the activity)
changes, and which fixes are outliers. `AdaptiveModel` is the state-space model, `Iterate` updates
the multipliers of its variances, and `AdaptiveSearch` fits its parameters.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from kriglet.trainer.tracks.base.fix_errors import GROUPS, FixNoise
from kriglet.trainer.tracks.base.method import MOST_FITTED_FIXES, Method, Settings
from kriglet.trainer.tracks.base.posterior import Posterior
from kriglet.trainer.tracks.base.trip import Trip
from kriglet.trainer.tracks.default.search import AdaptiveSearch
from kriglet.trainer.tracks.default.sweeps import SWEEPS, AdaptiveFit, Iterate
from kriglet.trainer.tracks.default.system import (
    GAIN_TURN,
    NODES_PER_WAIT,
    AdaptiveModel,
    slow_share,
    without_momentum,
)

_MATCHED_WAITS = 3  # median waits, over which the track without momentum spreads as far
_ACTIVITY_SWEEPS = 12  # further sweeps for the activity; the first third leave the errors alone


class Adaptive(Method):
    needs_path = False

    def __init__(self, trip: Trip, settings: Settings, fit: AdaptiveFit | None = None) -> None:
        """Given an earlier `fit`, nothing is fitted."""
        self._trip, self._settings = trip.middle(MOST_FITTED_FIXES), settings
        if fit is None:
            search = AdaptiveSearch(self._trip, settings)
            fit = search.with_hidden_error(search.best())
        self.fit, self.is_local = fit, not fit.gain  # The gain is 0 if there is no path.
        self.gps_std = float(np.hypot(fit.parameters["gps_std"], fit.hidden_std))

    def posterior(self, trip: Trip) -> Posterior:
        return _posterior(trip, self.fit, self._converged(trip)[1], latent=False)

    def true_posterior(self, trip: Trip) -> Posterior | None:
        if not slow_share(self.fit.parameters):  # The fixes share no slow error.
            return None
        return _posterior(trip, self.fit, self._converged(trip)[1], latent=True)

    def both_posteriors(self, trip: Trip) -> list[Posterior]:
        """For a trip with no path: `posterior`, and the same with Brownian motion alone."""
        fit, iterate = self.fit, self._converged(trip)[1]
        brownian = without_momentum(fit.parameters, _MATCHED_WAITS * self._trip.scales.wait)
        both = fit, replace(fit, parameters=brownian)
        return [_posterior(trip, each, iterate, latent=False) for each in both]

    def noise(self) -> FixNoise:
        noise = self.fit.noise
        return noise if slow_share(self.fit.parameters) else noise._replace(std=self.gps_std)

    def memory(self) -> dict[str, Any]:
        return {"adaptive": self.fit.to_values(), "weight": 1.0}

    def caveat(self) -> str | None:
        if self._trip.errors or self._settings.gps_std:
            return None
        if slow_share(self.fit.parameters):
            return "they are so close in time that a slow error would pass for movement"
        return "theirs cannot be told from movement" if self.fit.hidden_std else None

    def summary(self) -> dict[str, Any]:
        fit, errors = self.fit, self._trip.errors
        level = fit.activity.mean**0.5 if fit.activity else 1.0
        values: dict[str, Any] = {
            name: value * (level if name == "wander" or name.endswith("_m_s") else 1)
            for name, value in fit.parameters.items()
            if name not in ("gps_std", "slow_error_odds")
        }
        values["error_freedom"] = fit.freedom
        if slow_share(fit.parameters):
            values["slow_error_std_m"] = (self.gps_std**2 - fit.noise.std**2) ** 0.5
        if fit.activity:
            values["activity_time_s"] = fit.activity.time
        if errors and np.ptp(errors.groups):
            sizes = np.sqrt(self.noise().variances(errors).mean(axis=1))
            values["error_std_m"] = {
                GROUPS[group]: float(np.median(sizes[errors.groups == group]))
                for group in np.unique(errors.groups)
            }
        if fit.gain:
            model, iterate = self._converged(self._trip)
            system = model.system(fit.parameters, fit.noise, iterate.multipliers(model))
            values["gain"], values["turn"] = system.filter(model.seen).mean[-1, GAIN_TURN].tolist()
        return values

    def _converged(self, trip: Trip) -> tuple[AdaptiveModel, Iterate]:
        """The model of this trip, and its variances' multipliers with the parameters held fixed."""
        gain = self.fit.gain
        model = AdaptiveModel.on(trip, trip.nodes(bool(gain) * NODES_PER_WAIT), gain)
        iterate = Iterate.first(self.fit, len(trip.times))
        extra = _ACTIVITY_SWEEPS if self.fit.activity else 0
        for sweep in range(extra + SWEEPS):
            iterate = iterate.swept(model, learning=False, errors_too=sweep >= extra // 3)
        return model, iterate


def _posterior(trip: Trip, fit: AdaptiveFit, iterate: Iterate, latent: bool) -> Posterior:
    """The smoothed mean, with a covariance that allows for the fixes' weights being estimated.

    If `latent`, it is of the true position, without the slow error that fixes share.
    """
    model = AdaptiveModel.on(trip, trip.nodes(NODES_PER_WAIT), fit.gain)
    last = iterate.multipliers(model)
    likeliest, wider = (
        model.posterior(fit.parameters, fit.noise, last._replace(errors=last.errors * k), latent)
        for k in (1, fit.tails.variance_inflation)
    )
    if latent or not slow_share(fit.parameters):
        wider.covariance[..., :2, :2] += fit.hidden_std**2
    posterior = replace(wider, mean=likeliest.mean)
    return posterior if fit.gain else posterior.without_loops(trip.times)
