"""A Brownian bridge whose variance changes at knots, as the prior of a true track η.

It melds GPS fixes with dead reckoning (Liu, Statistical Methods for Big Tracking Data, chapter 5).
"""

from itertools import pairwise
from typing import Any

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tracks.base.method import Settings
from kriglet.trainer.tracks.base.trip import Trip
from kriglet.trainer.tracks.default.melding import AxisMelding, Dynamics, Melding, TrackPrior

MOST_KNOTS = 20  # Each adds a parameter, and so time.
_MOST_FOUND_KNOTS, _LEAST_PERIOD_FIXES = 8, 12  # limits of the search for knots
_PERIOD_SPREAD = 1.0  # the prior deviation of each log σₖ, about the whole trip's log σ


class Heterogeneous(TrackPrior):
    """Brownian with σ₀ at the knots and, given those, a bridge with its own σₖ in each period.

    The first and last fixes are knots too; beyond them the nearest period's σₖ goes on. The state
    is η and its value at the next knot, which is drawn on leaving a knot. The parameters are
    θ = (log σ₀, log σ₁, …), with a normal prior of mean `centre` and deviation `spread`.
    """

    def __init__(self, trip: Trip, inner: FloatArray) -> None:
        self.knots = np.concatenate([trip.times[:1], inner, trip.times[-1:]])
        self.centre = np.full(len(self.knots), np.log(trip.scales.wander))
        self.spread = np.repeat([self.log_std_spread, _PERIOD_SPREAD], [1, len(inner) + 1])
        self._vague = trip.scales.vague  # a deviation so large that it leaves the start open

    def dynamics(self, theta: FloatArray, nodes: FloatArray) -> Dynamics:
        """The state's transition and noise between consecutive times `nodes`. Over a wait Δ, η
        moves pull = Δ / (time to the next knot) of the way there: noise is σₖ² Δ (1 − pull)."""
        starts, waits, knots = nodes[:-1], np.diff(nodes), self.knots
        period = np.clip(np.searchsorted(knots, starts, side="right") - 1, 0, len(knots) - 2)
        inside, leaving = (starts >= knots[0]) & (starts < knots[-1]), starts == knots[period]
        remaining = np.where(inside, knots[period + 1] - starts, np.inf)
        pull, rate = waits / remaining, np.exp(2 * theta[1:])[period]
        transition = np.zeros((len(waits), 2, 2))
        transition[:, 0, 0], transition[:, 0, 1], transition[:, 1, 1] = 1 - pull, pull, 1
        transition[leaving] = [[1, 0], [1, 0]]
        share = np.column_stack([pull, np.ones_like(pull)])
        draw = np.where(leaving, remaining, 0) * np.exp(2 * theta[0])  # the next knot's variance
        noise = draw[:, None, None] * share[:, :, None] * share[:, None]
        noise[:, 0, 0] += rate * waits * (1 - pull)
        return Dynamics(np.array([self._vague, 0]), transition, noise, rate)

    def summary(self, theta: FloatArray) -> dict[str, Any]:
        return {"wander": float(np.exp(theta[0])), "period_wander": np.exp(theta[1:]).tolist()}


class HeterogeneousMelding(Melding):
    """A bridge with a variance for each period. Both axes share the knots.

    Left to itself, a search for knots favours tiny periods with tiny variances. Here a period has
    at least 12 fixes, its variances have a prior, and each knot must earn the BIC's penalty.
    """

    takes = ("gps_std", "open_end", "bias_terms", "knots")  # the settings that apply

    def _fit_axes(self, trip: Trip, settings: Settings) -> list[AxisMelding]:
        def fit(knots: FloatArray) -> list[AxisMelding]:
            prior, pinned = Heterogeneous(trip, np.unique(knots)), not settings.open_end
            return [AxisMelding(trip, axis, prior, settings, pinned) for axis in range(2)]

        if settings.knots is not None:
            given = np.array(settings.knots, float)
            if not ((given > trip.times[0]) & (given < trip.times[-1])).all():
                raise InputError("a knot is not between the first and last fixes. Check --knots.")
            return fit(given)
        rows: list[int] = []
        best = fit(trip.times[rows])
        penalty = 1.5 * np.log(2 * len(trip.times))  # a place, and a variance on each axis
        while len(rows) < _MOST_FOUND_KNOTS and (row := _best_split(trip, rows)) is not None:
            tried = fit(trip.times[[*rows, row]])
            if sum(a.log_density for a in tried) - sum(a.log_density for a in best) < penalty:
                break
            rows, best = [*rows, row], tried
        return best

    def summary(self) -> dict[str, Any]:
        knots = self.axes[0].prior.knots
        return {"knots_after_first_fix_s": (knots[1:-1] - knots[0]).tolist(), **super().summary()}


def _best_split(trip: Trip, rows: list[int]) -> int | None:
    """The fix at which a new knot most raises the likelihood of the fixes, taken as exact."""
    steps, waits = np.diff(trip.fixes, axis=0), np.diff(trip.times)[:, None]
    squares = np.vstack([np.zeros(2), np.cumsum(steps**2 / waits, axis=0)])

    def cost(first: Any, last: Any) -> FloatArray:
        """−2 log likelihood of a bridge. The whole trip's variance is a prior worth one step."""
        seconds, count = (trip.times[last] - trip.times[first])[..., None], last - first
        straight = (trip.fixes[last] - trip.fixes[first]) ** 2 / seconds
        rest = squares[last] - squares[first] - straight
        return count * np.log((rest + trip.scales.wander**2) / count[..., None]).sum(axis=-1)

    gains = {}
    for first, last in pairwise(np.sort([0, *rows, len(steps)])):
        cuts = np.arange(first + _LEAST_PERIOD_FIXES, last - _LEAST_PERIOD_FIXES + 1)
        if len(cuts):
            gain = cost(first, last) - cost(first, cuts) - cost(cuts, last)
            gains[int(cuts[gain.argmax()])] = gain.max()
    return max(gains, key=gains.__getitem__, default=None)
