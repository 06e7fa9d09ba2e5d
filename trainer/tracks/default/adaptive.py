"""The adaptive method: a Kalman smoother that learns the path's errors in speed and heading, how
the traveller's activity changes, and which fixes are outliers.

`AdaptiveModel` is the state-space model, `Iterate` updates its variances, and `Search` fits it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from kriglet.trainer.tracks.base.fix_errors import GROUPS, FixNoise
from kriglet.trainer.tracks.base.method import MOST_FITTED_FIXES, Method, Settings
from kriglet.trainer.tracks.base.posterior import Posterior
from kriglet.trainer.tracks.base.trip import Trip
from kriglet.trainer.tracks.default.search import Search
from kriglet.trainer.tracks.default.sweeps import SWEEPS, AdaptiveFit, Iterate
from kriglet.trainer.tracks.default.system import (
    NODES_PER_WAIT,
    AdaptiveModel,
    slow_share,
    without_momentum,
)

_MATCHED_WAITS = 3  # median waits, over which the track without momentum spreads as far
_ACTIVITY_SWEEPS = 12  # further sweeps for the activity; the first third leave the errors alone


class Adaptive(Method):
    needs_path = False

    def __init__(self, trip: Trip, settings: Settings, learnt: AdaptiveFit | None = None) -> None:
        """Given what an earlier fit `learnt`, nothing is fitted."""
        self._trip, self._settings = trip.middle(MOST_FITTED_FIXES), settings
        if learnt is None:
            search = Search(self._trip, settings)
            learnt = search.cautious(search.best())
        self.learnt, self.is_local = learnt, not learnt.gain
        self.gps_std = float(np.hypot(learnt.parameters["gps_std"], learnt.hidden_std))

    def posterior(self, trip: Trip) -> Posterior:
        return _posterior(trip, self.learnt, self._converged(trip)[1], true=False)

    def true_posterior(self, trip: Trip) -> Posterior | None:
        if not slow_share(self.learnt.parameters):
            return None
        return _posterior(trip, self.learnt, self._converged(trip)[1], true=True)

    def both_posteriors(self, trip: Trip) -> list[Posterior]:
        """With no path: `posterior`, and the same for a traveller who has no momentum."""
        learnt, guess = self.learnt, self._converged(trip)[1]
        brownian = without_momentum(learnt.parameters, _MATCHED_WAITS * self._trip.scales.wait)
        both = learnt, replace(learnt, parameters=brownian)
        return [_posterior(trip, each, guess, true=False) for each in both]

    def noise(self) -> FixNoise:
        noise = self.learnt.noise
        return noise if slow_share(self.learnt.parameters) else noise._replace(std=self.gps_std)

    def memory(self) -> dict[str, Any]:
        return {"adaptive": self.learnt.to_values(), "weight": 1.0}

    def caveat(self) -> str | None:
        if self._trip.errors or self._settings.gps_std:
            return None
        if slow_share(self.learnt.parameters):
            return "they are so close in time that a slow error would pass for movement"
        return "theirs cannot be told from movement" if self.learnt.hidden_std else None

    def summary(self) -> dict[str, Any]:
        learnt, errors = self.learnt, self._trip.errors
        level = learnt.activity.mean**0.5 if learnt.activity else 1.0
        values: dict[str, Any] = {
            name: value * (level if name == "wander" or name.endswith("_m_s") else 1)
            for name, value in learnt.parameters.items()
            if name not in ("gps_std", "slow_error_odds")
        }
        values["error_freedom"] = learnt.freedom
        if slow_share(learnt.parameters):
            values["slow_error_std_m"] = (self.gps_std**2 - learnt.noise.std**2) ** 0.5
        if learnt.activity:
            values["activity_time_s"] = learnt.activity.time
        if errors and np.ptp(errors.groups):
            sizes = np.sqrt(self.noise().variances(errors).mean(axis=1))
            values["error_std_m"] = {
                GROUPS[group]: float(np.median(sizes[errors.groups == group]))
                for group in np.unique(errors.groups)
            }
        if learnt.gain:
            drifts, guess = self._converged(self._trip)
            system = drifts.system(learnt.parameters, learnt.noise, guess.multipliers(drifts))
            values["gain"], values["turn"] = system.filter(drifts.seen).mean[-1, 7:9].tolist()
        return values

    def _converged(self, trip: Trip) -> tuple[AdaptiveModel, Iterate]:
        """The multipliers for these fixes, with the parameters held fixed."""
        gain = self.learnt.gain
        drifts = AdaptiveModel.on(trip, trip.nodes(bool(gain) * NODES_PER_WAIT), gain)
        guess = Iterate.first(self.learnt, len(trip.times))
        extra = _ACTIVITY_SWEEPS if self.learnt.activity else 0
        for sweep in range(extra + SWEEPS):
            guess = guess.swept(drifts, learning=False, errors_too=sweep >= extra // 3)
        return drifts, guess


def _posterior(trip: Trip, learnt: AdaptiveFit, guess: Iterate, true: bool) -> Posterior:
    """The smoothed mean, with the covariance that allows for the weights being estimated."""
    drifts = AdaptiveModel.on(trip, trip.nodes(NODES_PER_WAIT), learnt.gain)
    own = guess.multipliers(drifts)
    likeliest, wider = (
        drifts.posterior(learnt.parameters, learnt.noise, own._replace(errors=own.errors * k), true)
        for k in (1, learnt.tails.variance_inflation)
    )
    if true or not slow_share(learnt.parameters):
        wider.covariance[..., :2, :2] += learnt.hidden_std**2
    posterior = replace(wider, mean=likeliest.mean)
    return posterior if learnt.gain else posterior.without_loops(trip.times)
