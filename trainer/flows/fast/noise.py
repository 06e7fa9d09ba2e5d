"""Heteroscedastic noise: how far velocities scatter about a traffic pattern, place by place.

A queue hardly scatters, and free traffic scatters along its lane but not across it.
"""

from dataclasses import dataclass

import numpy as np

from kriglet.trainer.core.arrays import FloatArray

# The choices of how many readings the prior mean counts for. The last makes the map flat.
PRIOR_COUNTS = (0.25, 2.0, 1e9)
FULL_WEIGHT = 16.0  # a squared error, over the noise: beyond four deviations a reading loses weight
_LEAST = 1e-2  # of the average noise: a simulated queue has none at all


@dataclass(frozen=True)
class NoiseMap:
    """The noise variance as a multiple of its average. With c the prior count, and local sums,

        common = (Σ squares of all patterns + c) / (their count + c)
        pattern = (Σ its squares + c · common) / (its count + c)

    sums: (k, m, 3) for each pattern and basis centre, `robust_terms` of the readings near it.
    """

    sums: FloatArray
    prior_count: float = PRIOR_COUNTS[-1]

    def near(self, locality: FloatArray) -> FloatArray:
        """(n, k, 3) the local sums at positions whose `NystromBasis.locality` is given."""
        return np.tensordot(locality, self.sums, (1, 1))

    def shrunk(self, near: FloatArray) -> FloatArray:
        """(n, k + 1, 2) the multiples. The last is for an unseen pattern, and at least 1."""
        overall = near.sum(axis=1, keepdims=True)
        common = (overall[..., 1:] + self.prior_count) / (overall[..., :1] + self.prior_count)
        pattern = (near[..., 1:] + self.prior_count * common) / (near[..., :1] + self.prior_count)
        return np.concatenate([pattern, np.maximum(common, 1)], axis=1)


def robust_terms(squares: FloatArray, full_weight: float) -> tuple[FloatArray, FloatArray]:
    """From (n, 2) squared errors over the noise: (n,) weights min(1, full_weight / mean square),
    which bound an outlier's influence, and (n, 3) terms: 1, and the two weighted squares."""
    weights = 1 / np.maximum((squares[:, 0] + squares[:, 1]) / 2 / full_weight, 1)
    return weights, np.column_stack([np.ones(len(squares)), squares * weights[:, None] + _LEAST])
