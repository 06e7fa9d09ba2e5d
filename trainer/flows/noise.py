"""How far readings scatter about a pattern, place by place.

A queue hardly scatters, and free traffic scatters along its lane but not across it.
"""

from dataclasses import dataclass

import numpy as np

from kriglet.trainer.core.arrays import FloatArray

# How many independent readings the wider average counts for. The last makes the map flat.
FIRMNESS = (0.25, 2.0, 1e9)
FULL_WEIGHT = 16.0  # the squared error, over the noise, beyond which a reading loses weight
_LEAST = 1e-2  # of the average noise: a simulated queue has none at all


@dataclass(frozen=True)
class NoiseMap:
    """The noise variance as a multiple of its average: a local mean of squared errors, shrunk
    toward the same mean over all patterns, which is shrunk toward 1.

    sums: (k, m, 3) for each pattern and centre, the terms of `tamed` from the readings near it.
    """

    sums: FloatArray
    firmness: float = FIRMNESS[-1]

    def near(self, nearness: FloatArray) -> FloatArray:
        """(n, k, 3) the sums about positions with these (n, m) shares of each centre."""
        return np.tensordot(nearness, self.sums, (1, 1))

    def shrunk(self, near: FloatArray) -> FloatArray:
        """(n, k + 1, 2) the multiples. The last is for an unseen pattern, and at least 1."""
        overall = near.sum(axis=1, keepdims=True)
        common = (overall[..., 1:] + self.firmness) / (overall[..., :1] + self.firmness)
        own = (near[..., 1:] + self.firmness * common) / (near[..., :1] + self.firmness)
        return np.concatenate([own, np.maximum(common, 1)], axis=1)


def tamed(squares: FloatArray, full_weight: float) -> tuple[FloatArray, FloatArray]:
    """From (n, 2) squared errors over the noise: (n,) weights that keep a wild reading from
    dragging a field, and (n, 3) terms: a count of 1, and the two squares, capped."""
    weights = 1 / np.maximum((squares[:, 0] + squares[:, 1]) / 2 / full_weight, 1)
    return weights, np.column_stack([np.ones(len(squares)), squares * weights[:, None] + _LEAST])
