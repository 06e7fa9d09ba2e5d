"""Back-transform the GP's normal prediction into a mean, deviation and interval of the target.

For z ~ N(μ, σ²) and y = g⁻¹(z), the mean is gain · E[g⁻¹(N(μ, (std_share · σ)²))]. That is
exp(μ + σ²/2) for a logarithm, and is found by quadrature for a power. Both factors are 1 unless
leave-one-out errors show a bias.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray, FloatPair
from kriglet.trainer.surfaces.intervals import Z95, SkewedIntervals
from kriglet.trainer.tree.target.transform import Moments, Transform

# Gauss–Hermite quadrature, exact for polynomials up to degree 31.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_STD_SHARES = np.linspace(0, 1.2, 13)  # the grid that is searched
_FEWEST_ROWS = 50  # With fewer, about one row lies beyond each end of the interval.
_SKEW = 0.5  # the usual bound of "roughly symmetric"
_BELOW_ZERO = 0.01  # Intervals turn skewed if more than this share of normal ones reach below 0.
_LOW_WITH_ZEROS = -5.0  # a normal score, which reaches 0 once the deviation is half the mean
_SOFTNESS = 0.1  # in deviations: the width over which max(mean, 0) is rounded off


@dataclass(frozen=True)
class BackTransform:
    """The back-transform's calibrated factors.

    intervals: the quantiles of a target that cannot be negative; None for normal intervals.
    std_share: how much of σ enters the mean. A logarithm with a long lower tail has a large
        σ that says little of the target's mean.
    gain, std_factor: factors on the mean, and on the deviation.
    """

    intervals: SkewedIntervals | None = None
    std_share: float = 1.0
    gain: float = 1.0
    std_factor: float = 1.0

    @classmethod
    def usual(cls, log: bool) -> Self:
        """With no calibration: normal, or log-normal."""
        return cls(SkewedIntervals.usual(True) if log else None)

    @classmethod
    def fit(
        cls, transform: Transform, held_out: Moments, targets: FloatArray, is_skewed: bool
    ) -> Self:
        """Calibrate on some rows' `targets` and their held-out moments.

        An untransformed target keeps normal intervals, unless it is skewed and they reach below 0.
        """
        log, std = transform.power == 0, np.sqrt(held_out.variance + held_out.noise)
        reaches_zero = is_skewed and np.mean(held_out.mean < Z95 * std) > _BELOW_ZERO
        if transform.power == 1 and not reaches_zero:
            return cls()
        fitted = cls(SkewedIntervals.usual(log))
        if len(targets) < _FEWEST_ROWS:
            # A gamma distribution has no mass at 0, so with zeros its low end must lie further.
            return cls(SkewedIntervals.usual(log, _LOW_WITH_ZEROS if 0 in targets else -Z95))
        if transform.power < 1:
            fitted = fitted.unbiased(transform, held_out, targets)
            mean, std = fitted.moments(transform, held_out)
            # Mean squared z-scores should be 1, but run from 0.4 to 1.4 for the log of a gamma.
            squares = np.minimum(((targets - mean) / std) ** 2, 50)  # No one row decides.
            if _means_differ(squares, np.ones(len(squares))):
                fitted = replace(fitted, std_factor=float(np.sqrt(squares.mean())))
        intervals = SkewedIntervals.fit(log, targets, *fitted.moments(transform, held_out))
        return replace(fitted, intervals=intervals)

    def covering(self, transform: Transform, held_out: Moments, targets: FloatArray) -> Self:
        """Widened until normal intervals hold 95 % of these rows, with the quantiles refitted."""
        mean, std = self.moments(transform, held_out)
        factor = np.quantile(np.abs(targets - mean) / (std + 1e-300), 0.95) / Z95
        fitted = replace(self, std_factor=self.std_factor * float(max(factor, 1)))
        if self.intervals is None or len(targets) < _FEWEST_ROWS:
            return fitted
        moments = fitted.moments(transform, held_out)
        return replace(fitted, intervals=SkewedIntervals.fit(self.intervals.log, targets, *moments))

    def unbiased(self, transform: Transform, held_out: Moments, targets: FloatArray) -> Self:
        """If the means are significantly biased, refit `std_share` and `gain` by Poisson loss."""
        mean = self.moments(transform, held_out)[0]
        if not (_means_differ(targets, mean) or _means_differ(targets / mean, np.ones(len(mean)))):
            return self

        def tried(std_share: float) -> tuple[float, Self]:
            mean = (trial := replace(self, std_share=std_share)).moments(transform, held_out)[0]
            gain = float(targets.sum() / mean.sum())
            return -float(targets @ np.log(gain * mean)), replace(trial, gain=gain)

        std_shares = _STD_SHARES if transform.power == 0 else _STD_SHARES[6::2]
        return min(map(tried, std_shares.tolist()), key=lambda pair: pair[0])[1]

    def moments(self, transform: Transform, normal: Moments, latent: bool = False) -> FloatPair:
        """The target's mean and deviation. `latent` leaves the noise out of the deviation only."""
        total = np.sqrt(normal.variance + normal.noise)
        stated = np.sqrt(normal.variance) if latent else total
        if transform.power == 1:
            mean = normal.mean if self.intervals is None else _positive(normal.mean, total)
            return mean, self.std_factor * stated
        if transform.power == 0:
            with np.errstate(over="ignore"):
                mean = self.gain * np.exp(normal.mean + (self.std_share * total) ** 2 / 2)
                ratio = np.sqrt(np.expm1((max(self.std_share, 0.6) * stated) ** 2))
                return mean, self.std_factor * mean * ratio
        mean = self.gain * _powered_moments(transform, normal.mean, self.std_share * total)[0]
        std = _powered_moments(transform, normal.mean, stated)[1]
        # Far below zero both moments vanish. A small floor keeps their ratio defined.
        least_mean, least_std = _powered_moments(transform, 0 * total, _SOFTNESS * total)
        std = std + least_std * stated / (total + 1e-300)
        return mean + least_mean / 4 + 1e-300, self.std_factor * self.gain * std

    def to_record(self) -> Record:
        values = {"trust": self.std_share, "gain": self.gain, "widening": self.std_factor}
        return Record(values, version=2).nest(intervals=self.intervals)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        factors = [float(record.values[key]) for key in ("trust", "gain", "widening")]
        require(*(0 <= factor < np.inf for factor in factors))
        return cls(record.optional("intervals", SkewedIntervals.from_record), *factors)


def may_be_skewed(targets: FloatArray) -> bool:
    """Whether they are never negative, and have a long upper tail or many zeros."""
    if targets.min() < 0 or not targets.std() > 0:
        return False
    scores = (targets - targets.mean()) / targets.std()
    return bool(np.mean(scores**3) > _SKEW or np.mean(targets == 0) > 0.05)


def _positive(mean: FloatArray, std: FloatArray) -> FloatArray:
    """max(mean, 0), smoothed: (μ + √(μ² + (0.1 σ)²)) / 2, without cancellation for μ < 0."""
    reach = np.hypot(mean, _SOFTNESS * std)
    return np.where(mean > 0, mean + reach, (_SOFTNESS * std) ** 2 / (reach - mean + 1e-300)) / 2


def _powered_moments(transform: Transform, mean: FloatArray, std: FloatArray) -> FloatPair:
    """The mean and deviation of g⁻¹(N(mean, std²)), by Gauss–Hermite quadrature."""
    middle = transform.unpowered(mean)
    first, second = np.zeros((2, len(mean)))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        offset = transform.unpowered(mean + node * std) - middle
        first += weight * offset
        second += weight * offset**2
    return middle + first, np.sqrt(np.maximum(second - first**2, 0))


def _means_differ(found: FloatArray, expected: FloatArray) -> bool:
    """Whether they differ by more than 1 %, and by more than 2.5 standard errors."""
    gaps = found - expected
    return bool(abs(gaps.mean()) > max(0.01 * found.mean(), 2.5 * gaps.std() / np.sqrt(len(gaps))))
