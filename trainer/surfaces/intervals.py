"""The 95 % interval of a target that cannot be negative, from its mean and deviation alone.

The ends are quantiles of the gamma, or the log-normal, distribution with those two moments. Which
quantiles is learnt from leave-one-out errors, for each ratio of the deviation to the mean. So a
node needs only a small table beside the two sums that it has anyway.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray

Z95 = 1.959963984540054
OCTAVES = np.arange(-8.0, 5.0)  # of the deviation over the mean
_BANDWIDTH = 0.7  # octaves
_PRIOR_ROWS = 100.0
_NEARLY_ZERO = 0.004  # of the mean


@dataclass(frozen=True)
class SkewedIntervals:
    """scores: (2, octaves) the low and the high quantile, as standard normal scores."""

    log: bool
    scores: FloatArray

    @classmethod
    def usual(cls, log: bool) -> Self:
        """With nothing learnt."""
        return cls(log, np.outer([-Z95, Z95], np.ones(len(OCTAVES))))

    @classmethod
    def fit(cls, log: bool, truth: FloatArray, mean: FloatArray, std: FloatArray) -> Self:
        """From predictions that did not see their own rows."""
        ratio, relative = _ratio(mean, std), truth / mean
        if log:
            variance = np.log1p(ratio**2)
            found = (np.log(relative) + variance / 2) / np.sqrt(variance)
        else:
            found = scipy.special.ndtri(scipy.special.gammainc(ratio**-2, relative / ratio**2))
        order = np.argsort(found, kind="stable")
        found, octaves = np.clip(found[order], -16, 8), np.clip(np.log2(ratio[order]), -8, 4)

        def toward(start: FloatArray, weights: FloatArray, prior_rows: float) -> FloatArray:
            total = np.cumsum(weights + 1e-12)
            own = found[np.searchsorted(total, total[-1] * np.array([0.025, 0.975]))]
            return start + (own - start) * total[-1] / (total[-1] + prior_rows)

        # Each octave starts from what all rows show, and those from the distribution's own.
        pooled = toward(np.array([-Z95, Z95]), np.ones(len(found)), _PRIOR_ROWS / 3)
        nearness = np.exp(-0.5 * ((octaves - OCTAVES[:, None]) / _BANDWIDTH) ** 2)
        scores = np.column_stack([toward(pooled, each, _PRIOR_ROWS) for each in nearness])
        return cls(log, np.clip(scores, np.c_[[-8, 0.5]], np.c_[[-0.5, 6]]))

    def ends(self, mean: FloatArray, std: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Of arrays of one shape."""
        ratio = _ratio(mean, std)
        low, high = (np.interp(np.log2(ratio), OCTAVES, scores) for scores in self.scores)
        if self.log:
            variance = np.log1p(ratio**2)
            low, high = (np.exp(z * np.sqrt(variance) - variance / 2) for z in (low, high))
        else:
            low, high = (
                scipy.special.gammaincinv(ratio**-2, scipy.special.ndtr(z)) * ratio**2
                for z in (low, high)
            )
            low = np.where(low < _NEARLY_ZERO, 0, low)
        # Beyond the ratios that are told apart, the ends keep their distance in deviations.
        below, above = (1 - low) / ratio, (np.maximum(high, 1) - 1) / ratio
        return np.maximum(mean - std * below, 0) * (low > 0), mean + std * above

    def to_record(self) -> Record:
        return Record({"log": self.log, "scores": self.scores.tolist()})

    @classmethod
    def from_record(cls, record: Record) -> Self:
        scores = np.array(record.values["scores"], float)
        if scores.shape != (2, len(OCTAVES)) or not np.isfinite(scores).all():
            raise ValueError("these are not the scores of intervals")
        return cls(bool(record.values["log"]), scores)


def ends_of(
    intervals: SkewedIntervals | None, mean: FloatArray, std: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """With no `intervals`, those of a normal distribution."""
    return intervals.ends(mean, std) if intervals else (mean - Z95 * std, mean + Z95 * std)


def _ratio(mean: FloatArray, std: FloatArray) -> FloatArray:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.clip(std / np.maximum(mean, 1e-300), 2 ** OCTAVES[0], 2 ** OCTAVES[-1])
