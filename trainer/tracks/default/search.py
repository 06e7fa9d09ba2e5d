"""Fit the adaptive Kalman smoother of GPS fixes and dead reckoning to one trip.

L-BFGS on its parameters alternates with sweeps that update the multipliers of its variances: one
for each fix's error (for outliers), and one for the movement between two fixes (the activity).
"""

from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.tracks.base.hyperparameters import Hyperposterior
from kriglet.trainer.tracks.base.method import Settings
from kriglet.trainer.tracks.base.trip import Trip
from kriglet.trainer.tracks.default.multipliers import Activity, StudentErrors
from kriglet.trainer.tracks.default.sweeps import SWEEPS, AdaptiveFit, Iterate
from kriglet.trainer.tracks.default.system import (
    NODES_PER_WAIT,
    USUAL_GPS_STD,
    AdaptiveModel,
    floors,
    priors,
)

_ROUNDS, _SEARCH_STEPS = 3, 15  # of alternation; of L-BFGS in each
_CONVERGED = 1.0  # nats gained in a round
_POOR_GPS_STD = 30.0  # metres, of a poor receiver
_FLOOR_STD = 0.1  # of the normal penalty on a logarithm below its floor
_MUCH_SMALLER, _AS_WELL = 4.0, 2.0  # see `with_hidden_error`: a divisor of the error; nats lost
_MOST_ARGOS_ACTIVITY = 4.0  # Argos errs by hundreds of kilometres, and no dash is to explain that.
_FEWEST_FOR_ACTIVITY, _ACTIVITY_COST = 20, 4.0  # fixes that it needs; nats that it must gain
_FULL_SEARCH = 100  # steps of L-BFGS, from a start that may be far off


class AdaptiveSearch:
    """The search for one trip. `gps_std` is a fix's error, in metres along each axis."""

    def __init__(self, trip: Trip, settings: Settings) -> None:
        has_path = bool(trip.path.metres.any())
        gain = has_path * trip.scales.speed / trip.scales.reckoned_speed
        self.model = AdaptiveModel.on(trip, trip.nodes(has_path * NODES_PER_WAIT), gain)
        self.tails = StudentErrors(np.inf) if settings.keep_outliers else StudentErrors()
        self.priors = priors(trip, settings)
        self.floors = floors(trip, settings) if "slow_error_odds" in self.priors else {}

    def best(self) -> Iterate:
        """The fit of greatest evidence. A sudden flight may pass for a run of bad fixes, and the
        reverse, so the activity is fitted both after the outliers and before them."""
        trip, centres = self.model.trip, {k: float(np.exp(v[0])) for k, v in self.priors.items()}
        if "slow_error_odds" in centres:  # Start high, or a quick velocity takes its place.
            centres["slow_error_odds"] = 10.0  # the variance that close fixes share, over the rest
        first = AdaptiveFit(centres, self.model.gain, tails=self.tails)
        gaussian = self._optimised(Iterate.first(first, len(trip.times)), _FULL_SEARCH)
        steady = self._alternated(gaussian)
        if len(trip.times) < _FEWEST_FOR_ACTIVITY:
            return steady
        is_argos = bool(trip.errors and trip.errors.is_argos)
        short_step = np.quantile(np.hypot(*np.diff(trip.fixes, axis=0).T), 0.1) + 0.01
        is_unstated = self.priors["gps_std"][1] and not (trip.errors or self.model.gain)
        # Steps at rest show the error. If it seems larger, flights may have inflated it.
        if is_unstated and short_step < gaussian.fit.noise.std:
            gaussian = self._optimised(gaussian, _FULL_SEARCH, gps_std=short_step)
        best = steady._replace(log_evidence=steady.log_evidence + _ACTIVITY_COST)
        for start in [steady] if is_argos or self.model.gain else [steady, gaussian]:
            varying = self._with_activity(start, _MOST_ARGOS_ACTIVITY if is_argos else np.inf)
            varying = self._alternated(varying, to_beat=best.log_evidence)
            best = max(best, varying, key=lambda iterate: iterate.log_evidence)
        return best

    def with_hidden_error(self, iterate: Iterate) -> AdaptiveFit:
        """The fit, with a `hidden_std` if the fixes' error is implausibly small, or a much smaller
        one fits as well. The track then follows the small error, with intervals for the larger."""
        fit, std = iterate.fit, iterate.fit.parameters["gps_std"]
        trip = self.model.trip
        expected = trip.errors.usual if trip.errors else USUAL_GPS_STD
        if not self.priors["gps_std"][1] or (trip.errors and trip.errors.is_argos):
            return fit  # A prior std of 0 means that the user gave the error.
        # A logger may smooth its fixes, or repeat them.
        if std < self.floors.get("gps_std", expected / 2) and trip.fixes.any():
            return replace(fit, hidden_std=(expected**2 - std**2) ** 0.5)
        if trip.errors or self.floors:
            return fit
        # Compare the likelihood at the fitted error with that at a much smaller one.
        unweighted = iterate._replace(errors=np.ones_like(iterate.errors))
        start = iterate if fit.tails.freedom < 5 else unweighted
        at_fitted = self._optimised(start, _SEARCH_STEPS, std)
        small = min(std / _MUCH_SMALLER, _POOR_GPS_STD)
        at_small = self._optimised(unweighted, _FULL_SEARCH, small)
        if at_small.log_evidence < at_fitted.log_evidence - _AS_WELL:
            return fit
        wide = np.clip(trip.scales.speed * trip.scales.wait / 5, 2 * small, std)
        tails = StudentErrors(10.0) if fit.freedom else fit.tails
        return replace(at_small.fit, tails=tails, hidden_std=float(wide**2 - small**2) ** 0.5)

    def _optimised(self, iterate: Iterate, steps: int, gps_std: float | None = None) -> Iterate:
        """The posterior mode of the parameters under these multipliers, with its log likelihood."""
        names, multipliers = list(self.priors), iterate.multipliers(self.model)
        chosen = self.priors | ({"gps_std": (np.log(gps_std), 0.0)} if gps_std else {})

        def fit_at(theta: FloatArray) -> AdaptiveFit:
            values = np.exp(np.clip(theta, -30, 30)).tolist()
            return replace(iterate.fit, parameters=dict(zip(names, values, strict=True)))

        def log_likelihood(theta: FloatArray) -> float:
            fit = fit_at(theta)
            system = self.model.system(fit.parameters, fit.noise, multipliers)
            ratios = (least / fit.parameters.get(k, least) for k, least in self.floors.items())
            short = [np.log(max(ratio, 1)) for ratio in ratios]
            penalty = float(np.dot(short, short)) / (2 * _FLOOR_STD**2)
            return system.log_likelihood(self.model.seen) - penalty

        start = np.log([iterate.fit.parameters[name] for name in names])
        centre, spread = np.array(list(chosen.values())).T
        theta = Hyperposterior(log_likelihood, centre, spread).mode(start, steps)
        return iterate._replace(fit=fit_at(theta), log_evidence=log_likelihood(theta))

    def _with_activity(self, iterate: Iterate, most: float) -> Iterate:
        vague = Activity.vague(self.model.trip.scales.wait, most)
        iterate = iterate._replace(fit=replace(iterate.fit, activity=vague))
        for _ in range(2 * SWEEPS):
            iterate = iterate.swept(self.model, learning=True, errors_too=False)
        return iterate

    def _alternated(self, iterate: Iterate, to_beat: float = -np.inf) -> Iterate:
        """Sweeps and L-BFGS by turns, until they converge or gain too slowly to reach `to_beat`."""
        before = -np.inf
        for left in range(_ROUNDS, -1, -1):
            if left < _ROUNDS:
                before, iterate = iterate.log_evidence, self._optimised(iterate, _SEARCH_STEPS)
            for _ in range(SWEEPS):
                iterate = iterate.swept(self.model, learning=True)
            gain = iterate.log_evidence - before
            if abs(gain) < _CONVERGED or iterate.log_evidence + left * abs(gain) < to_beat:
                break
        return iterate
