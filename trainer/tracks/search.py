"""The search for the adaptive method's parameters."""

from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.tracks.drifts import (
    NODES_PER_WAIT,
    USUAL_GPS_STD,
    Drifts,
    floors,
    priors,
)
from kriglet.trainer.tracks.hyperparameters import Hyperposterior
from kriglet.trainer.tracks.levels import Activity, Tails
from kriglet.trainer.tracks.method import Settings
from kriglet.trainer.tracks.sweeps import SWEEPS, Guess, Learnt
from kriglet.trainer.tracks.trip import Trip

_ROUNDS, _SEARCH_STEPS = 3, 15
_SETTLED = 1.0  # nats in a round
_POOR_GPS_STD = 30.0
_FIRM = 0.1  # the spread of a logarithm below its floor
_MUCH_SMALLER, _AS_WELL = 4.0, 2.0  # times; nats
_MOST_ARGOS_ACTIVITY = 4.0  # Argos errs by hundreds of kilometres, and no dash is to explain that.
_FEWEST_FOR_ACTIVITY, _ACTIVITY_COST = 20, 4.0  # fixes; nats


class Search:
    """Parameters and multipliers for one trip, by turns."""

    def __init__(self, trip: Trip, settings: Settings) -> None:
        has_path = bool(trip.path.metres.any())
        gain = has_path * trip.scales.speed / trip.scales.reckoned_speed
        self.drifts = Drifts.on(trip, trip.nodes(has_path * NODES_PER_WAIT), gain)
        self.tails = Tails(np.inf) if settings.keep_outliers else Tails()
        self.priors = priors(trip, settings)
        self.floors = floors(trip, settings) if "slow_error_odds" in self.priors else {}

    def best(self) -> Guess:
        """A sudden flight may pass for a run of bad fixes, and the reverse. So one search begins
        by blaming the fixes, another by blaming the traveller, and the evidence decides."""
        trip, centres = self.drifts.trip, {k: float(np.exp(v[0])) for k, v in self.priors.items()}
        if "slow_error_odds" in centres:  # From below, a quick velocity would take its place.
            centres["slow_error_odds"] = 10.0
        first = Learnt(centres, self.drifts.gain, tails=self.tails)
        plain = self.tuned(Guess.first(first, len(trip.times)), 100)
        steady = self._improved(plain)
        if len(trip.times) < _FEWEST_FOR_ACTIVITY:
            return steady
        is_coarse = bool(trip.errors and trip.errors.is_argos)
        calm = np.quantile(np.hypot(*np.diff(trip.fixes, axis=0).T), 0.1) + 0.01
        is_free = self.priors["gps_std"][1] and not (trip.errors or self.drifts.gain)
        if is_free and calm < plain.learnt.noise.std:
            plain = self.tuned(plain, 100, gps_std=calm)
        best = steady._replace(merit=steady.merit + _ACTIVITY_COST)
        for start in [steady] if is_coarse or self.drifts.gain else [steady, plain]:
            lively = self._enlivened(start, _MOST_ARGOS_ACTIVITY if is_coarse else np.inf)
            lively = self._improved(lively, to_beat=best.merit)
            best = max(best, lively, key=lambda guess: guess.merit)
        return best

    def cautious(self, guess: Guess) -> Learnt:
        """The same, unless a much smaller error would do as well. Then the fixes are trusted, and
        the rest of the error is hidden."""
        learnt, std = guess.learnt, guess.learnt.parameters["gps_std"]
        trip = self.drifts.trip
        usual = trip.errors.usual if trip.errors else USUAL_GPS_STD
        if not self.priors["gps_std"][1] or (trip.errors and trip.errors.is_argos):
            return learnt
        if (
            std < self.floors.get("gps_std", usual / 2) and trip.fixes.any()
        ):  # A logger may smooth or stick.
            return replace(learnt, hidden_std=(usual**2 - std**2) ** 0.5)
        if trip.errors or self.floors:
            return learnt
        trusting = guess._replace(errors=np.ones_like(guess.errors))
        own = self.tuned(guess if learnt.tails.freedom < 5 else trusting, _SEARCH_STEPS, std)
        small = min(std / _MUCH_SMALLER, _POOR_GPS_STD)
        less = self.tuned(trusting, 100, small)
        if less.merit < own.merit - _AS_WELL:
            return learnt
        wide = np.clip(trip.scales.speed * trip.scales.wait / 5, 2 * small, std)
        tails = Tails(10.0) if learnt.freedom else learnt.tails
        return replace(less.learnt, tails=tails, hidden_std=float(wide**2 - small**2) ** 0.5)

    def tuned(self, guess: Guess, steps: int, gps_std: float | None = None) -> Guess:
        """The likeliest parameters under these multipliers. Its merit is their log likelihood."""
        names, multipliers = list(self.priors), guess.multipliers(self.drifts)
        chosen = self.priors | ({"gps_std": (np.log(gps_std), 0.0)} if gps_std else {})

        def learnt(theta: FloatArray) -> Learnt:
            values = np.exp(np.clip(theta, -30, 30)).tolist()
            return replace(guess.learnt, parameters=dict(zip(names, values, strict=True)))

        def log_likelihood(theta: FloatArray) -> float:
            own = learnt(theta)
            system = self.drifts.system(own.parameters, own.noise, multipliers)
            values = own.parameters
            short = [
                np.log(max(least / values.get(name, least), 1))
                for name, least in self.floors.items()
            ]
            return system.log_likelihood(self.drifts.seen) - float(np.dot(short, short)) / (
                2 * _FIRM**2
            )

        start = np.log([guess.learnt.parameters[name] for name in names])
        theta = Hyperposterior(log_likelihood, *np.array(list(chosen.values())).T).mode(
            start, steps
        )
        return guess._replace(learnt=learnt(theta), merit=log_likelihood(theta))

    def _enlivened(self, guess: Guess, most: float) -> Guess:
        vague = Activity.vague(self.drifts.trip.scales.wait, most)
        guess = guess._replace(learnt=replace(guess.learnt, activity=vague))
        for _ in range(2 * SWEEPS):
            guess = guess.swept(self.drifts, learning=True, errors_too=False)
        return guess

    def _improved(self, guess: Guess, to_beat: float = -np.inf) -> Guess:
        """Until it settles, or gains too slowly to pass a rival."""
        for left in range(_ROUNDS, -1, -1):
            before = guess.merit if left < _ROUNDS else -np.inf
            guess = self.tuned(guess, _SEARCH_STEPS) if left < _ROUNDS else guess
            for _ in range(SWEEPS):
                guess = guess.swept(self.drifts, learning=True)
            gain = guess.merit - before
            if abs(gain) < _SETTLED or guess.merit + left * abs(gain) < to_beat:
                break
        return guess
