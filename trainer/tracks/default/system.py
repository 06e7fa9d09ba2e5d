"""The linear Gaussian state-space model by which the adaptive method smooths a track.

    dη = (gain + g(t) + s(t)) dX + (turn + h(t)) dX⊥ + c(t) dt + wander dW
    fix = η + b(t) + the fix's own error

η is the true position, X the dead-reckoned path, and X⊥ that turned right. c, g, s, h and b are
Ornstein–Uhlenbeck processes. c is a current or wind or, with no path, the traveller's own velocity
in a quick and a slow part. g is the slow error in speed: a resting animal, whose tag still reckons
a speed, has g near −gain. s and h are the quick errors in speed and in heading. b is the slow error
that close GPS fixes share. The activity multiplies the noise of c and of the wander. A wait is the
time between two fixes, and a cell lies between two nodes, at which the state is kept.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.statespace import System
from kriglet.trainer.tracks.base.fix_errors import FixNoise
from kriglet.trainer.tracks.base.method import Settings
from kriglet.trainer.tracks.base.motion import ACROSS, ALONG, Effect, moving_system, rate_within
from kriglet.trainer.tracks.base.posterior import Posterior
from kriglet.trainer.tracks.base.trip import Trip

NODES_PER_WAIT = 2  # about so many more nodes in each median wait
GAIN_TURN = slice(7, 9)  # where the gain and the turn lie in the state
DENSE_WAIT = 60.0  # Fixes under so many seconds apart share a slow error.
USUAL_GPS_STD = 3.5  # metres, of a consumer receiver in the open
_SLOW_ERROR_TIME, _QUICKEST_TURN = 90.0, 8.0  # correlation times in seconds: b's, and c's least

Parameters = dict[str, float]


def priors(trip: Trip, settings: Settings) -> dict[str, tuple[float, float]]:
    """The normal prior's mean and std for the logarithm of each parameter that this trip has.

    Most are centred on the trip's own scales, and wide: 1.5 allows twenty times either way.
    """
    scales, errors = trip.scales, trip.errors
    guesses = {"wander": scales.wander / 8, "current_std_m_s": scales.speed / 4}
    if trip.path.metres.any():
        size = scales.speed / scales.reckoned_speed / 4
        guesses |= {"current_time_s": 16 * scales.wait, "slow_time_s": 16 * scales.wait}
        guesses |= dict.fromkeys(("slow_gain_std", "quick_gain_std", "quick_turn_std"), size)
        guesses["quick_time_s"] = scales.wait
    else:
        guesses |= {"current_std_m_s": scales.speed / 2, "current_time_s": 3 * scales.wait}
        guesses |= {"drift_std_m_s": scales.speed / 4, "drift_time_s": 50 * scales.wait}
    prior = {name: (float(np.log(guess)), 1.5) for name, guess in guesses.items()}
    prior["gps_std"] = settings.gps_prior(trip)
    if errors and errors.is_argos:
        prior["roundness"] = (0.0, 0.7)
    elif scales.wait < DENSE_WAIT:  # Over seconds, motion is smooth, and any jitter is the fixes'.
        prior["wander"] = (float(np.log(scales.wander / 50)), 1.0)
        prior["current_time_s"] = (max(prior["current_time_s"][0], float(np.log(10))), 0.6)
        prior["slow_error_odds"] = (-4.0, 3.0)
        prior["slow_error_time_s"] = (float(np.log(max(_SLOW_ERROR_TIME, 3 * scales.wait))), 0.3)
        if not (errors or settings.gps_std):
            prior["gps_std"] = (float(np.log(USUAL_GPS_STD)), 1.5)
    return prior


def floors(trip: Trip, settings: Settings) -> Parameters:
    """Lower limits on parameters for dense fixes. These cannot show that a slow error is small, as
    it looks like movement; and a velocity with a very short memory could stand in for it."""
    least = dict.fromkeys(("current_time_s", "drift_time_s"), _QUICKEST_TURN)
    if not settings.gps_std:
        least["gps_std"] = trip.errors.usual if trip.errors else USUAL_GPS_STD
    return least


def slow_share(parameters: Parameters) -> float:
    """The share of a fix's variance that is b's, and so common to its neighbours."""
    odds = parameters.get("slow_error_odds", 0.0)
    return odds / (1 + odds)


def without_momentum(parameters: Parameters, lag: float) -> Parameters:
    """For a trip with no path: Brownian motion alone, which spreads about as far in `lag` seconds.
    A velocity of std σ and correlation time τ adds σ² · 2τ · lag / (2τ + lag) to its rate."""
    rate = parameters["wander"] ** 2
    for part in ("current", "drift"):
        time = parameters[f"{part}_time_s"]
        rate += parameters[f"{part}_std_m_s"] ** 2 * 2 * time * lag / (2 * time + lag)
    return parameters | {"wander": rate**0.5, "current_std_m_s": 0.0, "drift_std_m_s": 0.0}


class Multipliers(NamedTuple):
    errors: FloatArray  # (k,) on each fix's variance
    activity: FloatArray  # (cells,) on the variance of movement


@dataclass(frozen=True)
class AdaptiveModel:
    """The model of a trip on m nodes. The state is η, c, then g, s, h, gain and turn, then b."""

    trip: Trip
    nodes: FloatArray
    velocity: FloatArray  # (cells, 2) the reckoned velocity
    lost: FloatArray  # (cells,) the further variance a second in a gap of the path
    axes: FloatArray  # (m, 2, 2) of each fix's error ellipse
    seen: FloatArray  # (m, 2) the fix along those, or NaN
    gain: float  # the prior mean of the path's gain, or 0 if there is no path

    @classmethod
    def on(cls, trip: Trip, nodes: FloatArray, gain: float) -> Self:
        waits, axes = np.diff(nodes), np.tile(np.eye(2), (len(nodes), 1, 1))
        velocity = np.diff(trip.path.at(nodes), axis=0) / waits[:, None]
        lost = trip.path.lost(nodes) / waits * trip.scales.wander**2
        if trip.errors:
            axes[np.searchsorted(nodes, trip.times)] = trip.errors.axes
        seen = (axes @ trip.fixes_at(nodes)[..., None])[..., 0]
        return cls(trip, nodes, velocity, lost, axes, seen, gain)

    def system(self, parameters: Parameters, noise: FixNoise, multipliers: Multipliers) -> System:
        trip, effects = self.trip, self._effects(parameters, multipliers.activity)
        rate = parameters["wander"] ** 2 * multipliers.activity + self.lost
        system = moving_system(np.diff(self.nodes), effects, rate, 1.0, trip.scales.vague)
        stated = noise.along_axes(trip.errors) if trip.errors else noise.variances(None)
        variance = trip.at_nodes(self.nodes, stated * multipliers.errors[:, None], 1.0)
        loading = self._loading(parameters, len(system.mean))
        loading = self.axes @ loading if trip.errors else loading
        return replace(system, loading=loading, variance=variance)

    def activity_noise(self, parameters: Parameters, activity: FloatArray) -> FloatArray:
        """(cells, d, d) the part of the first d states' noise that the activity multiplies."""
        effects, rate = self._currents(parameters, activity), parameters["wander"] ** 2 * activity
        return moving_system(np.diff(self.nodes), effects, rate, 1.0, 1.0).noise

    def posterior(
        self, parameters: Parameters, noise: FixNoise, multipliers: Multipliers, latent: bool
    ) -> Posterior:
        """Of η if `latent`, and otherwise of η + b."""
        system, waits = self.system(parameters, noise, multipliers), np.diff(self.nodes)
        size, effects = len(system.mean), self._effects(parameters, multipliers.activity)
        rate = parameters["wander"] ** 2 * multipliers.activity + self.lost
        rate = rate[:, None] + rate_within(waits, effects)
        if slow_share(parameters) and not latent:
            slow = effects[-1]
            spread = slow.activity * slow.std**2 * 4 * np.tanh(waits / slow.time / 2)
            rate += (spread / waits)[:, None]
        gain = np.zeros((2, 2, size))
        if self.gain:
            gain[..., 4:9] = np.dstack([ALONG, ALONG, ACROSS, ALONG, ACROSS])  # g, s, h, gain, turn
        position = np.eye(2, size) if latent else self._loading(parameters, size)
        states = system.smooth(self.seen, lagged=True)
        return Posterior.from_states(self.nodes, states, position, gain, rate)

    def _currents(self, parameters: Parameters, activity: FloatArray) -> list[Effect]:  # c
        return [
            Effect(axis, parameters[f"{part}_std_m_s"], parameters[f"{part}_time_s"], 0, activity)
            for part in (("current",) if self.gain else ("current", "drift"))
            for axis in np.eye(2)
        ]

    def _effects(self, parameters: Parameters, activity: FloatArray) -> list[Effect]:
        effects = self._currents(parameters, activity)
        along, across = self.velocity, self.velocity @ ACROSS.T
        if self.gain:
            effects += [
                Effect(along, parameters["slow_gain_std"], parameters["slow_time_s"]),
                Effect(along, parameters["quick_gain_std"], parameters["quick_time_s"]),
                Effect(across, parameters["quick_turn_std"], parameters["quick_time_s"]),
                Effect(along, self.gain, mean=self.gain),
                Effect(across, self.gain),
            ]
        if share := slow_share(parameters):
            std, time = parameters["gps_std"] * share**0.5, parameters["slow_error_time_s"]
            stated = np.interp(self.nodes[1:], self.trip.times, self.trip.error_shapes.mean(axis=1))
            effects += [Effect(np.zeros(2), std, time, activity=stated)] * 2
        return effects

    def _loading(self, parameters: Parameters, size: int) -> FloatArray:
        """(2, size) what a fix observes of the state: η + b."""
        return np.eye(2, size) + bool(slow_share(parameters)) * np.eye(2, size, size - 2)
