"""The default method: the adaptive track and the bridge, weighed by how each bridges gaps."""

from functools import cached_property
from typing import Any

import numpy as np

from kriglet.trainer.tracks.adaptive import Adaptive, Learnt
from kriglet.trainer.tracks.bridges import BridgeMelding
from kriglet.trainer.tracks.fix_errors import FixNoise
from kriglet.trainer.tracks.ground import displacement
from kriglet.trainer.tracks.method import MOST_FITTED_FIXES, Method, Settings
from kriglet.trainer.tracks.posterior import Posterior
from kriglet.trainer.tracks.trip import Trip

_WEIGHT_SPREAD = 0.2
_HANDS, _LONGEST_BLOCK = 5, 5


class Blend(Method):
    """A mixture of `Adaptive`, which learns the most from the path, and an open-ended bridge, which
    assumes the least. The weight is found by stacking: least squares on blocks of the training
    fixes, each predicted from the others. With no path, the bridge has the adaptive track's own
    errors and activity."""

    needs_path = False

    def __init__(
        self, trip: Trip, settings: Settings, memory: dict[str, Any] | None = None
    ) -> None:
        trip, learnt = trip.middle(MOST_FITTED_FIXES), memory and memory["adaptive"]
        self._adaptive = Adaptive(trip, settings, Learnt.from_values(learnt) if learnt else None)
        self.gps_std, self.is_local = self._adaptive.gps_std, self._adaptive.is_local
        self._trip, self._weight = trip, float(memory["weight"]) if memory else 1.0
        if not memory:
            self._weight = self._stacking_weight(trip)

    @cached_property
    def _bridge(self) -> BridgeMelding:
        settings = Settings(gps_std=self._adaptive.learnt.noise.std, open_end=True)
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

    def doubt(self) -> str | None:
        return self._adaptive.doubt()

    def summary(self) -> dict[str, Any]:
        return {"adaptive_weight": self._weight, **self._adaptive.summary()}

    def _parts(self, trip: Trip) -> list[Posterior]:
        if not self._adaptive.learnt.gain:
            return self._adaptive.both_posteriors(trip)
        adaptive = self._adaptive.posterior(trip)
        bridge = self._bridge.posterior_on(trip, adaptive.nodes)
        bridge.covariance[..., :2, :2] += self._adaptive.learnt.hidden_std**2
        return [adaptive, bridge]

    def _stacking_weight(self, trip: Trip) -> float:
        """argmin Σ |w a + (1 − w) b|² over the two parts' errors, drawn toward a prior as far as
        the blocks disagree about it."""
        count, prior = len(trip.times), 0.5 if self._adaptive.learnt.gain else 0.85
        if count < 4:
            return prior
        length = int(np.clip(count // (2 * _HANDS), 1, _LONGEST_BLOCK))
        blocks = np.pad(np.arange(count - 2) // length, 1)
        hands = np.pad(blocks[1:-1] % _HANDS, 1, constant_values=-1)
        a, b = errors = np.zeros((2, count, 2))
        for hand in range(hands.max() + 1):
            rest, left = trip.take(hands != hand), trip.take(hands == hand)
            for own, part in zip(errors, self._parts(rest), strict=True):
                found = rest.to_degrees(left.times, part.at(left.times, trip.path)[0])
                own[hands == hand] = displacement(left.degrees, found)
        pulls, sizes = (np.bincount(blocks, (x * (b - a)).sum(axis=1)) for x in (b, b - a))
        best = pulls.sum() / (total := max(sizes.sum(), 1e-12))
        doubt = ((pulls - best * sizes) ** 2).sum() / total**2 + 1 / count**2
        return float(np.clip(best + (prior - best) * doubt / (doubt + _WEIGHT_SPREAD**2), 0, 1))
