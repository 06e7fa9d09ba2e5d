"""A generalised Ornstein–Uhlenbeck prior for a true track η, to meld GPS with dead reckoning.

This is chapter 6 of Liu, Statistical Methods for Big Tracking Data.
"""

from typing import Any

import numpy as np
import scipy
from numpy.polynomial.legendre import leggauss

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.tracks.base.method import Settings
from kriglet.trainer.tracks.base.trip import Trip
from kriglet.trainer.tracks.default.melding import AxisMelding, Dynamics, Melding, TrackPrior

MOST_SPLINE_TERMS = 12  # twice the thesis's most; each is a state or a parameter
# The thesis's (functions, order) for each of the two splines: 81 models in all.
_SHAPES = [(count, order) for order in (2, 3, 4) for count in range(order + 1, 7)]
_POINTS, _WEIGHTS = leggauss(4)  # Gauss–Legendre quadrature over each cell
_COEFFICIENT_SPREAD = 3.0  # the prior std of a coefficient of log Ψ


def spline_basis(share: FloatArray, count: int, order: int) -> FloatArray:
    """(..., count) B-splines with even knots on [0, 1], held at their end values outside it."""
    knots = np.pad(np.linspace(0, 1, count - order + 2), order - 1, mode="edge")
    return scipy.interpolate.BSpline(knots, np.eye(count), order - 1)(np.clip(share, 0, 1))


class GeneralisedOU(TrackPrior):
    """dη = (A(t) η + a(t)) dt + σ dW, with ∫A = log Ψ and a both splines. Over a cell (s, t),

        η(t) = Ψ(t)/Ψ(s) η(s) + ∫ Ψ(t)/Ψ(u) a(u) du + N(0, σ² ∫ Ψ(t)²/Ψ(u)² du).

    η is linear in the coefficients of a, so they join the state and are integrated out exactly.
    The parameters are log σ and the coefficients of log Ψ, of which the last is 0.
    """

    def __init__(self, trip: Trip, splines: tuple[int, ...]) -> None:
        self.splines, self._trip = splines, trip
        self.centre = np.append(np.log(trip.scales.wander), np.zeros(splines[0] - 1))
        self.spread = np.repeat([self.log_std_spread, _COEFFICIENT_SPREAD], [1, splines[0] - 1])
        self._nodes = np.zeros(0)

    def dynamics(self, theta: FloatArray, nodes: FloatArray) -> Dynamics:
        if nodes is not self._nodes:
            self._nodes, self._bases = nodes, self._bases_at(nodes)
        across, to_end, drift, weights = self._bases
        size, rate = 1 + self.splines[2], np.full(len(across), np.exp(2 * theta[0]))
        carried = np.exp(to_end @ theta[1:])
        transition = np.tile(np.eye(size), (len(rate), 1, 1))
        noise = np.zeros_like(transition)
        transition[:, 0, 0] = np.exp(across @ theta[1:])
        transition[:, 0, 1:] = np.einsum("mq,mqj->mj", carried * weights, drift)
        noise[:, 0, 0] = rate * (carried**2 * weights).sum(axis=1)
        scales = self._trip.scales
        std = np.append(scales.vague, np.full(size - 1, 3 * scales.speed))
        return Dynamics(std, transition, noise, rate)

    def _bases_at(self, nodes: FloatArray) -> tuple[FloatArray, ...]:
        """The change in log Ψ's basis across each cell, and from its quadrature points to its end;
        a's basis at those points; and their weights."""
        first, last = self._trip.times[[0, -1]]
        ends = (nodes - first) / (last - first)
        points = ends[:-1, None] + np.outer(np.diff(ends), (_POINTS + 1) / 2)
        at_ends, inside = (spline_basis(s, *self.splines[:2])[..., :-1] for s in (ends, points))
        drift = spline_basis(points, *self.splines[2:])
        weights = np.outer(np.diff(nodes), _WEIGHTS / 2)
        return np.diff(at_ends, axis=0), at_ends[1:, None] - inside, drift, weights

    def summary(self, theta: FloatArray) -> dict[str, Any]:
        wander, log_psi = float(np.exp(theta[0])), [*theta[1:].tolist(), 0.0]
        return {"splines": list(self.splines), "wander": wander, "log_psi": log_psi}


class OUMelding(Melding):
    """Unless they are given, each axis takes the splines with the best BIC: first that of a(t),
    with the simplest A(t), and then that of A(t)."""

    takes = ("gps_std", "bias_terms", "splines")
    _is_brownian = False

    def _fit_axes(self, trip: Trip, settings: Settings) -> list[AxisMelding]:
        def fit(axis: int, splines: tuple[int, ...]) -> AxisMelding:
            return AxisMelding(trip, axis, GeneralisedOU(trip, splines), settings, pinned=False)

        def score(fitted: AxisMelding) -> float:  # −BIC / 2
            return fitted.log_density - len(fitted.mode) * np.log(len(trip.times)) / 2

        def choose(axis: int) -> AxisMelding:
            fits = {drift: fit(axis, (*_SHAPES[0], *drift)) for drift in _SHAPES}
            drift = max(fits, key=lambda shape: score(fits[shape]))
            others = (fit(axis, (*pull, *drift)) for pull in _SHAPES[1:])
            return max(fits[drift], *others, key=score)

        given = settings.splines
        return [fit(axis, tuple(given)) if given else choose(axis) for axis in range(2)]
