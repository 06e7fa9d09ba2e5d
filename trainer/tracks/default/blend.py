"""The default track method: a mixture of two smoothers of GPS fixes and dead reckoning.

The mixture's weight is chosen by stacking: least squares on held-out fixes.
"""

from functools import cached_property
from typing import Any

import numpy as np

from kriglet.trainer.tracks.base.fix_errors import FixNoise
from kriglet.trainer.tracks.base.geodesy import displacement
from kriglet.trainer.tracks.base.method import MOST_FITTED_FIXES, Method, Settings
from kriglet.trainer.tracks.base.posterior import Posterior
from kriglet.trainer.tracks.base.trip import Trip
from kriglet.trainer.tracks.default.adaptive import Adaptive
from kriglet.trainer.tracks.default.melding import BridgeMelding
from kriglet.trainer.tracks.default.sweeps import AdaptiveFit

# The adaptive part's weight before any fix is held out. The fixes overrule it once they give a
# standard error below `_PRIOR_STD`.
_PRIOR_WEIGHT, _PRIOR_WEIGHT_WITHOUT_PATH, _PRIOR_STD = 0.5, 0.85, 0.2
_FOLDS, _LONGEST_BLOCK = 5, 5  # as in `TrackModel.evaluate`


class Blend(Method):
    """w · `Adaptive`, which learns the dead-reckoned path's errors, + (1 − w) · a Brownian track
    (`BridgeMelding`), which assumes the least, or with no path `Adaptive` without momentum.

    memory: what `memory()` gave for an earlier fit. Then nothing is fitted.
    """

    needs_path = False

    def __init__(
        self, trip: Trip, settings: Settings, memory: dict[str, Any] | None = None
    ) -> None:
        self._trip = trip = trip.middle(MOST_FITTED_FIXES)
        fit = AdaptiveFit.from_values(memory["adaptive"]) if memory else None
        self._adaptive = Adaptive(trip, settings, fit)
        self.gps_std, self.is_local = self._adaptive.gps_std, self._adaptive.is_local
        self._weight = float(memory["weight"]) if memory else self._stacking_weight(trip)

    @cached_property
    def _bridge(self) -> BridgeMelding:
        settings = Settings(gps_std=self._adaptive.fit.noise.std, open_end=True)
        return BridgeMelding(self._trip, settings, integrate=False)

    def posterior(self, trip: Trip) -> Posterior:
        if self._weight == 1:
            return self._adaptive.posterior(trip)
        return Posterior.mixture(np.array([self._weight, 1 - self._weight]), self._parts(trip))

    def true_posterior(self, trip: Trip) -> Posterior | None:
        return self._adaptive.true_posterior(trip)

    def noise(self) -> FixNoise:
        return self._adaptive.noise()

    def memory(self) -> dict[str, Any]:
        return self._adaptive.memory() | {"weight": self._weight}

    def caveat(self) -> str | None:
        return self._adaptive.caveat()

    def summary(self) -> dict[str, Any]:
        return {"adaptive_weight": self._weight, **self._adaptive.summary()}

    def _parts(self, trip: Trip) -> list[Posterior]:
        """The two posteriors that are mixed. A gain of 0 means that the trip has no path."""
        if not self._adaptive.fit.gain:
            return self._adaptive.both_posteriors(trip)
        adaptive = self._adaptive.posterior(trip)
        bridge = self._bridge.posterior_on(trip, adaptive.nodes)
        bridge.covariance[..., :2, :2] += self._adaptive.fit.hidden_std**2
        return [adaptive, bridge]

    def _stacking_weight(self, trip: Trip) -> float:
        """ŵ = argmin Σ |w a + (1 − w) b|², for the two parts' errors a and b at held-out blocks of
        fixes. It is shrunk toward a normal prior, by its variance over the blocks."""
        count = len(trip.times)
        prior = _PRIOR_WEIGHT if self._adaptive.fit.gain else _PRIOR_WEIGHT_WITHOUT_PATH
        if count < 4:
            return prior
        length = int(np.clip(count // (2 * _FOLDS), 1, _LONGEST_BLOCK))
        blocks = np.pad(np.arange(count - 2) // length, 1)
        folds = np.pad(blocks[1:-1] % _FOLDS, 1, constant_values=-1)  # The ends always stay.
        a, b = errors = np.zeros((2, count, 2))
        for fold in range(folds.max() + 1):
            rest, held = trip.take(folds != fold), trip.take(folds == fold)
            for error, part in zip(errors, self._parts(rest), strict=True):
                guess = rest.to_degrees(held.times, part.at(held.times, trip.path)[0])
                error[folds == fold] = displacement(held.degrees, guess)
        cross, squares = (np.bincount(blocks, (x * (b - a)).sum(axis=1)) for x in (b, b - a))
        best = cross.sum() / (total := max(squares.sum(), 1e-12))
        variance = ((cross - best * squares) ** 2).sum() / total**2 + 1 / count**2
        return float(np.clip(best + (prior - best) * variance / (variance + _PRIOR_STD**2), 0, 1))
