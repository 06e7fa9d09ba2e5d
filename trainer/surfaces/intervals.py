"""The 95 % interval of a target that cannot be negative, from its mean and deviation alone.

The ends are quantiles of the gamma, or the log-normal, distribution with those two moments. Which
quantiles is learnt from leave-one-out errors, for each octave (doubling) of the deviation over the
mean. So a microcontroller needs only a small table, beside the mean and deviation that it has.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray, FloatPair

Z95 = 1.959963984540054  # Φ⁻¹(0.975)
OCTAVES = np.arange(-8.0, 5.0)  # the values of log₂(deviation / mean) at which quantiles are kept
_BANDWIDTH = 0.7  # octaves, of the Gaussian kernel that weighs the rows near each
_PRIOR_ROWS = 100.0  # With this many rows, an octave is halfway from pooled quantiles to its own.
_NEARLY_ZERO = 0.004  # A low end under this share of the mean is given as 0.


@dataclass(frozen=True)
class SkewedIntervals:
    """log: log-normal, not gamma. scores: (2, octaves) Φ⁻¹ of the two ends' probabilities."""

    log: bool
    scores: FloatArray

    @classmethod
    def usual(cls, log: bool, low: float = -Z95) -> Self:
        """The distribution's own quantiles: 97.5 %, and by default 2.5 %."""
        return cls(log, np.outer([low, Z95], np.ones(len(OCTAVES))))

    @classmethod
    def fit(cls, log: bool, truth: FloatArray, mean: FloatArray, std: FloatArray) -> Self:
        """From (n,) held-out predictions. Each row's normal score is Φ⁻¹(F(truth)), for the
        distribution F with its mean and deviation. Their quantiles are shrunk toward ±Z95."""
        ratio, relative = _ratio(mean, std), truth / mean
        if log:
            variance = np.log1p(ratio**2)
            z = (np.log(relative) + variance / 2) / np.sqrt(variance)
        else:
            z = scipy.special.ndtri(scipy.special.gammainc(ratio**-2, relative / ratio**2))
        order = np.argsort(z, kind="stable")
        z, octaves = np.clip(z[order], -16, 8), np.clip(np.log2(ratio[order]), -8, 4)

        def quantiles(start: FloatArray, weights: FloatArray, prior_rows: float) -> FloatArray:
            total = np.cumsum(weights + 1e-12)
            observed = z[np.searchsorted(total, total[-1] * np.array([0.025, 0.975]))]
            return start + (observed - start) * total[-1] / (total[-1] + prior_rows)

        pooled = quantiles(np.array([-Z95, Z95]), np.ones(len(z)), _PRIOR_ROWS / 3)
        kernel = np.exp(-0.5 * ((octaves - OCTAVES[:, None]) / _BANDWIDTH) ** 2)
        scores = np.column_stack([quantiles(pooled, row, _PRIOR_ROWS) for row in kernel])
        # Each end stays on its own side of the median, and where Φ can still be inverted.
        return cls(log, np.clip(scores, np.c_[[-8, 0.5]], np.c_[[-0.5, 6]]))

    def ends(self, mean: FloatArray, std: FloatArray) -> FloatPair:
        """The interval's low and high ends, F⁻¹(Φ(score)), in the shape of `mean`."""
        ratio = _ratio(mean, std)
        low, high = (np.interp(np.log2(ratio), OCTAVES, scores) for scores in self.scores)
        if self.log:
            variance = np.log1p(ratio**2)
            low, high = (np.exp(z * np.sqrt(variance) - variance / 2) for z in (low, high))
        else:
            shares = scipy.special.ndtr([low, high])
            low, high = scipy.special.gammaincinv(ratio**-2, shares) * ratio**2
            low = np.where(low < _NEARLY_ZERO, 0, low)
        # Beyond the range of OCTAVES, the ends keep their distance in deviations.
        below, above = (1 - low) / ratio, (np.maximum(high, 1) - 1) / ratio
        return np.maximum(mean - std * below, 0) * (low > 0), mean + std * above

    def to_record(self) -> Record:
        return Record({"log": self.log, "scores": self.scores.tolist()})

    @classmethod
    def from_record(cls, record: Record) -> Self:
        scores = np.array(record.values["scores"], float)
        require(scores.shape == (2, len(OCTAVES)), np.isfinite(scores).all())
        return cls(bool(record.values["log"]), scores)


def interval_ends(
    intervals: SkewedIntervals | None, mean: FloatArray, std: FloatArray
) -> FloatPair:
    """The ends of the 95 % interval; with no `intervals`, those of a normal distribution."""
    return intervals.ends(mean, std) if intervals else (mean - Z95 * std, mean + Z95 * std)


def _ratio(mean: FloatArray, std: FloatArray) -> FloatArray:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.clip(std / np.maximum(mean, 1e-300), 2 ** OCTAVES[0], 2 ** OCTAVES[-1])
