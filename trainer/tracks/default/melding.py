"""Bayesian melding of GPS fixes with a dead-reckoned path, along each axis apart:

    fix  Y = η + N(0, gps_std²)
    path X = η + h + ξ

The true track η has a `TrackPrior`. The bias h is a polynomial with flat priors, and ξ is Brownian
motion (Liu, Statistical Methods for Big Tracking Data, 2017). The variances come from the path at
the times of fixes only: it is smooth at finer scales, which would shrink them and the intervals.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.statespace import System
from kriglet.trainer.tracks.base.hyperparameters import Hyperposterior
from kriglet.trainer.tracks.base.method import AXES, Method, Settings
from kriglet.trainer.tracks.base.posterior import Posterior
from kriglet.trainer.tracks.base.trip import Trip

_IN_A_GAP = 1e4  # times the path's usual error rate, so that it says nothing there


class Dynamics(NamedTuple):
    """A prior's d states, η first, over the m cells between the smoother's times (nodes)."""

    std: FloatArray  # (d,) at the first node
    transition: FloatArray  # (m, d, d)
    noise: FloatArray  # (m, d, d)
    rate: FloatArray  # (m,) η's variance a second


class TrackPrior(ABC):
    """A Gauss–Markov process for the true track along one axis.

    centre, spread: the normal prior of its parameters. The first is the log of its deviation.
    knots: times that must be nodes.
    """

    centre: FloatArray
    spread: FloatArray
    knots: FloatArray = np.zeros(0)
    log_std_spread = 3.0  # of a log deviation: nearly the thesis's flat prior, but proper

    @abstractmethod
    def dynamics(self, theta: FloatArray, nodes: FloatArray) -> Dynamics: ...

    @abstractmethod
    def summary(self, theta: FloatArray) -> dict[str, Any]: ...


class Brownian(TrackPrior):
    """dη = σ dW."""

    def __init__(self, trip: Trip) -> None:
        self.centre, self.spread = np.log([trip.scales.wander]), np.array([self.log_std_spread])
        self._vague = trip.scales.vague

    def dynamics(self, theta: FloatArray, nodes: FloatArray) -> Dynamics:
        waits = np.diff(nodes)[:, None, None]
        rate = np.full(len(waits), np.exp(2 * theta[0]))
        return Dynamics(np.array([self._vague]), np.ones_like(waits), rate[0] * waits, rate)

    def summary(self, theta: FloatArray) -> dict[str, Any]:
        return {"wander": float(np.exp(theta[0]))}


class AxisMelding:
    """One axis, fitted. Its parameters are the prior's, then the log deviations of ξ and of a fix.

    If `pinned`, the first and last fixes are exact, and the prior is conditioned on them.
    """

    def __init__(self, trip: Trip, axis: int, prior: TrackPrior, settings: Settings, pinned: bool):
        self.axis, self.prior, self._pinned = axis, prior, pinned
        self._terms = settings.bias_terms
        gps_centre, gps_spread = settings.gps_prior(trip)
        miss = np.diff(trip.reckoned(trip.times) - trip.fixes, axis=0)[:, axis]
        error = np.maximum(np.sqrt(miss @ miss / np.ptp(trip.times)), trip.scales.wander / 100)
        nodes = np.union1d(trip.times, prior.knots)
        seen, fixed = self._observations(trip, nodes), self._fixed_parts(trip, nodes)
        seen[np.isnan(seen[:, 0])] = np.nan

        def log_likelihood(theta: FloatArray) -> float:
            total = self._system(theta, trip, nodes, *fixed)[0].log_likelihood(seen)
            if pinned:  # A bridge is Brownian motion given its end: divide by that end's density.
                variance = np.exp(2 * theta[0]) * np.ptp(trip.times)
                total += (np.log(2 * np.pi * variance) + trip.fixes[-1, axis] ** 2 / variance) / 2
            return total

        self.hyperposterior = Hyperposterior(
            log_likelihood,
            np.append(prior.centre, [np.log(error), gps_centre]),
            np.append(prior.spread, [prior.log_std_spread, gps_spread]),
        )
        self.mode = self.hyperposterior.mode()
        self.log_density = self.hyperposterior.log_density(self.mode)

    def posterior(
        self, trip: Trip, nodes: FloatArray, points: Iterable[FloatArray], weights: FloatArray
    ) -> Posterior:
        """The mixture over a grid of parameters. Inside a cell, the share of the path's detail
        that is real is ρ = σ_η² / (σ_η² + σ_ξ²), and the rest has the rate σ_η² (1 − ρ)."""
        seen, fixed = self._observations(trip, nodes), self._fixed_parts(trip, nodes)

        def given(theta: FloatArray) -> Posterior:
            system, rate, error_rate = self._system(theta, trip, nodes, *fixed)
            size, share = len(system.mean), rate / (rate + error_rate)
            states, left = system.smooth(seen, lagged=True), (share * error_rate)[:, None]
            part = Posterior.from_states(nodes, states, np.eye(1, size), np.zeros((2, size)), left)
            part.mean[:, 0, 2 + self.axis] = share
            return part

        return Posterior.mixture(weights, map(given, points))

    def summary(self) -> dict[str, Any]:
        return {**self.prior.summary(self.mode[:-2]), "path_error": float(np.exp(self.mode[-2]))}

    def _observations(self, trip: Trip, nodes: FloatArray) -> FloatArray:
        both = [trip.fixes_at(nodes), trip.reckoned(nodes)]
        return np.column_stack([metres[:, self.axis] for metres in both])

    def _fixed_parts(self, trip: Trip, nodes: FloatArray) -> tuple[FloatArray, ...]:
        """What no parameter changes: h's Legendre basis (ξ takes the constant), the seconds of ξ's
        noise in each cell, and each fix's variance over gps_std²."""
        first, last = trip.times[[0, -1]]
        basis = legvander(2 * (nodes - first) / (last - first) - 1, self._terms - 1)
        noisy = ~(self._pinned & ((nodes == first) | (nodes == last)))
        shapes = trip.at_nodes(nodes, trip.error_shapes[:, self.axis], 1.0)
        return basis, np.diff(nodes) + _IN_A_GAP * trip.path.lost(nodes), noisy * shapes

    def _system(
        self, theta: FloatArray, trip: Trip, nodes: FloatArray, *fixed: FloatArray
    ) -> tuple[System, FloatArray, FloatArray]:
        """The system (the prior's states, ξ, then h's terms), and η's and ξ's variance rates."""
        basis, seconds, noisy = fixed
        own, (error, gps_variance) = self.prior.dynamics(theta[:-2], nodes), np.exp(2 * theta[-2:])
        d, size = len(own.std), len(own.std) + self._terms
        transition, noise = np.zeros((2, len(seconds), size, size))
        transition[:, :d, :d], transition[:, d:, d:] = own.transition, np.eye(self._terms)
        noise[:, :d, :d], noise[:, d, d] = own.noise, error * seconds
        loading = np.zeros((len(nodes), 2, size))
        loading[:, :, 0], loading[:, 1, d:] = 1, basis
        covariance = np.diag(np.append(own.std, np.full(self._terms, trip.scales.vague)) ** 2)
        variance = np.outer(noisy, (gps_variance, 0))
        system = System(np.zeros(size), covariance, transition, noise, loading, variance)
        return system, own.rate, error * seconds / np.diff(nodes)


class Melding(Method):
    """Both axes, each integrated over its variances. A subclass chooses the priors."""

    _is_brownian = True  # between fixes; then a constant bias needs no further nodes

    def __init__(self, trip: Trip, settings: Settings, integrate: bool = True) -> None:
        self.axes = self._fit_axes(trip, settings)
        self._grids = [
            a.hyperposterior.grid(a.mode, len(a.mode) - 1) if integrate else ([a.mode], np.ones(1))
            for a in self.axes
        ]
        self._nodes_per_wait = int(settings.bias_terms > 1 or not self._is_brownian)
        self.gps_std = float(np.sqrt(np.mean([np.exp(2 * a.mode[-1]) for a in self.axes])))

    @abstractmethod
    def _fit_axes(self, trip: Trip, settings: Settings) -> list[AxisMelding]: ...

    def posterior(self, trip: Trip) -> Posterior:
        return self.posterior_on(trip, trip.nodes(self._nodes_per_wait, self.axes[0].prior.knots))

    def posterior_on(self, trip: Trip, nodes: FloatArray) -> Posterior:
        """The track on given nodes, which include the fixes and knots."""
        pairs = zip(self.axes, self._grids, strict=True)
        return Posterior.side_by_side([axis.posterior(trip, nodes, *grid) for axis, grid in pairs])

    def summary(self) -> dict[str, Any]:
        return {name: axis.summary() for name, axis in zip(AXES, self.axes, strict=True)}


class BridgeMelding(Melding):
    """The track is a Brownian bridge from the first fix to the last, or has an open end."""

    takes = ("gps_std", "open_end", "bias_terms")

    def _fit_axes(self, trip: Trip, settings: Settings) -> list[AxisMelding]:
        prior, pinned = Brownian(trip), not settings.open_end
        return [AxisMelding(trip, axis, prior, settings, pinned) for axis in range(2)]
