"""Downscaling: a regression of GPS fixes on the dead-reckoned path, along each axis apart.

    fix = β₀ + γ₁(t) + (β₁ + γ₂(t)) · path + ε

The two random effects γ are random walks (rw) or autoregressions (ar), of the order in their names
(Liu, Statistical Methods for Big Tracking Data, section 4.3).
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.statespace import System
from kriglet.trainer.tracks.base.hyperparameters import Hyperposterior
from kriglet.trainer.tracks.base.method import AXES, MOST_FITTED_FIXES, Method, Settings
from kriglet.trainer.tracks.base.posterior import Posterior
from kriglet.trainer.tracks.base.trip import Trip

EFFECTS = ("rw1", "rw2", "ar1", "ar2", "ar3")
_TICKS_PER_WAIT = 3  # An autoregression steps on a regular lattice this much finer than the fixes.
_MOST_CORRELATION = 0.9999  # keeps an autoregression stationary


class EffectStates(NamedTuple):
    """An effect's states, itself first: covariance (d, d), and transition and noise (m, d, d)."""

    covariance: FloatArray
    transition: FloatArray
    noise: FloatArray


def random_walk(order: int, std: float, ticks: FloatArray) -> EffectStates:
    """Brownian motion, or its integral, over so many ticks. It starts at 0, with any slope."""
    t, one = ticks[:, None, None], np.ones((len(ticks), 1, 1))
    if order == 1:
        return EffectStates(np.zeros((1, 1)), one, std**2 * t)
    noise = std**2 * np.block([[t**3 / 3, t**2 / 2], [t**2 / 2, t]])
    return EffectStates(np.diag([0, (100 * std) ** 2]), np.block([[one, t], [0 * one, one]]), noise)


def autoregression(partial: FloatArray, std: float, ticks: FloatArray) -> EffectStates:
    """The stationary process with these partial autocorrelations, over whole numbers of ticks."""
    coefficients, d = np.zeros(0), len(partial)
    for value in partial:  # Durbin and Levinson's recursion
        coefficients = np.append(coefficients - value * coefficients[::-1], value)
    step, shock = np.vstack([coefficients, np.eye(d)[:-1]]), np.diag(np.eye(d)[0] * std**2)
    stationary = np.linalg.solve(np.eye(d * d) - np.kron(step, step), shock.ravel()).reshape(d, d)
    counts, which = np.unique(ticks.astype(np.int64), return_inverse=True)
    transition, noise = np.tile(np.eye(d), (len(counts), 1, 1)), np.zeros((len(counts), d, d))
    for bit in range(int(counts[-1]).bit_length()):  # powers of `step`, by repeated squaring
        has = (counts >> bit & 1).astype(bool)
        transition[has], noise[has] = step @ transition[has], step @ noise[has] @ step.T + shock
        step, shock = step @ step, step @ shock @ step.T + shock
    return EffectStates((stationary + stationary.T) / 2, transition[which], noise[which])


class AxisDownscaling:
    """One axis, fitted. Each effect has its log deviation a tick and, if it is an autoregression,
    the inverse tanh of its partial autocorrelations. The last parameter is ε's log deviation.

    dic: the deviance information criterion, at the parameters' mode.
    """

    def __init__(self, trip: Trip, axis: int, effects: Sequence[str], settings: Settings) -> None:
        self.axis, self.effects, scales = axis, effects, trip.scales
        self._tick, self._origin = scales.wait / _TICKS_PER_WAIT, trip.times[0]
        self._ratio = scales.speed / scales.reckoned_speed
        step = scales.wander * np.sqrt(self._tick) / 3
        reach = np.abs(trip.reckoned(trip.times)[:, axis]).max() + step
        priors: list[tuple[float, float]] = []  # each parameter's normal mean and std
        for name, size in zip(effects, (step, step / reach), strict=True):
            priors.append((np.log(size / 3 if name == "rw2" else size), 2.0))
            priors += [(3.0, 1.5), (0.0, 0.7), (0.0, 0.7)][: _correlations(name)]
        # ε is lack of fit as well as the GPS's error, so it is estimated even if that is known.
        centre, spread = np.array([*priors, (settings.gps_prior(trip)[0], 1.0)]).T
        fixes, path = trip.fixes[:, [axis]], trip.reckoned(trip.times)[:, axis]

        def system(theta: FloatArray) -> System:
            return self._system(theta, trip.times, path, scales.vague)[0]

        self.mode = Hyperposterior(lambda t: system(t).log_likelihood(fixes), centre, spread).mode()
        best, self.noise = system(self.mode), float(np.exp(2 * self.mode[-1]))
        states, loading = best.smooth(fixes), best.loading[:, 0]
        miss = fixes[:, 0] - (loading * states.mean).sum(axis=1)
        freedom = np.einsum("ni,nij,nj->", loading, states.covariance, loading) / self.noise
        deviance = len(miss) * np.log(2 * np.pi * self.noise) + miss @ miss / self.noise
        self.dic = float(deviance + 2 * freedom)

    def posterior(self, trip: Trip, nodes: FloatArray) -> Posterior:
        path = trip.reckoned(nodes)[:, self.axis]
        lost = trip.path.lost(nodes) * trip.scales.wander**2
        system, slope = self._system(self.mode, nodes, path, trip.scales.vague)
        system.noise[:, 0, 0] += lost
        states = system.smooth(trip.fixes_at(nodes)[:, [self.axis]], lagged=True)
        loading = system.loading[1:]
        rate = (loading @ system.noise @ loading.swapaxes(1, 2))[:, 0] / np.diff(nodes)[:, None]
        gain = np.outer(np.eye(2)[self.axis], slope)
        return Posterior.from_states(nodes, states, system.loading, gain, rate)

    def _system(
        self, theta: FloatArray, nodes: FloatArray, path: FloatArray, vague: float
    ) -> tuple[System, FloatArray]:
        """The state is β₀, β₁, γ₁'s and γ₂'s. Also gives the loading of β₁ + γ₂."""
        clock, size = (nodes - self._origin) / self._tick, 2 + sum(int(e[2]) for e in self.effects)
        transition, noise = np.zeros((2, len(nodes) - 1, size, size))
        transition[:, :2, :2] = np.eye(2)
        covariance = np.diag(np.append([vague, 10 * self._ratio], np.zeros(size - 2)) ** 2)
        readings, first = np.eye(2, size), 2
        for reading, name in zip(readings, self.effects, strict=True):
            effect, theta = np.split(theta, [1 + _correlations(name)])
            if _correlations(name):
                partial = _MOST_CORRELATION * np.tanh(effect[1:])
                block = autoregression(partial, np.exp(effect[0]), np.diff(np.round(clock)))
            else:
                block = random_walk(int(name[2]), np.exp(effect[0]), np.diff(clock))
            rows = slice(first, first + int(name[2]))
            covariance[rows, rows], transition[:, rows, rows], noise[:, rows, rows] = block
            reading[first], first = 1, rows.stop
        loading = (readings[0] + np.outer(path, readings[1]))[:, None]
        variance = np.exp(2 * theta)
        return System(np.zeros(size), covariance, transition, noise, loading, variance), readings[1]


def _correlations(effect: str) -> int:  # how many partial autocorrelations it has: "ar2" has 2
    return int(effect[2]) if effect.startswith("ar") else 0


class Downscaling(Method):
    """RW1 for both effects unless others are named; "dic" tries all 25 pairs on each axis."""

    takes = ("gps_std", "effects")

    def __init__(self, trip: Trip, settings: Settings) -> None:
        trip, named = trip.middle(MOST_FITTED_FIXES), tuple(settings.effects or ("rw1", "rw1"))
        pairs = list(itertools.product(EFFECTS, EFFECTS)) if named == ("dic",) else [named]
        fits = ((AxisDownscaling(trip, axis, pair, settings) for pair in pairs) for axis in (0, 1))
        self.axes = [min(tried, key=lambda fit: fit.dic) for tried in fits]
        self.gps_std = float(np.sqrt(np.mean([axis.noise for axis in self.axes])))

    def posterior(self, trip: Trip) -> Posterior:
        nodes = trip.nodes(_TICKS_PER_WAIT)
        return Posterior.side_by_side([axis.posterior(trip, nodes) for axis in self.axes])

    def summary(self) -> dict[str, Any]:
        pairs = zip(AXES, self.axes, strict=True)
        return {name: {"effects": list(axis.effects), "dic": axis.dic} for name, axis in pairs}
