"""A count's predictive distribution: negative binomial, with the forecast's mean and variance."""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.network.data.schedule import LEVEL, Forecasts, Intervals

MIN_EXCESS = 1e-3  # A device takes log(1 + excess), which must keep its digits.


class NegBinomial(NamedTuple):
    """Counts with these means, whose variances are means · (1 + excess)."""

    mean: FloatArray
    excess: FloatArray

    @classmethod
    def of(cls, forecasts: Forecasts) -> Self:
        """Matches the moments, but never with less variance than a Poisson count has."""
        excess = forecasts.variance / np.maximum(forecasts.mean, 1e-300) - 1
        return cls(forecasts.mean, np.maximum(excess, MIN_EXCESS))

    @property
    def std(self) -> FloatArray:
        return np.sqrt(self.mean * (1 + self.excess))

    def log_probability(self, counts: FloatArray) -> FloatArray:
        shape, excess = np.maximum(self.mean, 1e-300) / self.excess, self.excess
        log_binomial = -scipy.special.betaln(shape, counts + 1) - np.log(shape + counts)
        successes = scipy.special.xlogy(counts, excess / (1 + excess))
        return np.asarray(log_binomial - shape * np.log1p(excess) + successes)

    def intervals(self) -> Intervals:
        """Central intervals of whole numbers that, ends included, hold LEVEL or more."""
        low, high = (_quantile(0.5 + side * LEVEL / 2, *self) for side in (-1, 1))
        return Intervals(self.mean, self.std, low, high)


def count_variances(means: FloatArray, dispersions: Any, scales: Any) -> FloatArray:
    """m · (dispersion + (exp(s²) − 1) m), for a mean m whose log rate has the deviation s."""
    return np.asarray(means * (dispersions + np.expm1(scales**2) * means))


def count_intervals(
    forecasts: Forecasts, limits: tuple[FloatArray, FloatArray] | None = None
) -> Intervals:
    """A stuck sensor is forecast to stay so, with an interval that holds its recovery too."""
    mean, std, low, high = NegBinomial.of(forecasts).intervals()
    if limits:  # A doubted count's variance skews a negative binomial so far that it ends at 0.
        high = np.maximum(high, np.floor(mean + std))
        low, high = np.clip([low, high], *limits)
    return Intervals(mean, std, low, high).stuck_at(forecasts.stuck_value)


class Calibration(NamedTuple):
    """Corrections to `CountFilter`. Only a model file of format 1 has other than the defaults.

    trust: the share of the filter's shift that a forecast follows. Rare large events inflate the
        fitted covariance, and the filter then follows noise.
    widening, bunching: Var(count) = (dispersion + bunching) M + widening (exp(v) − 1) M², for a
        mean M and a log rate of variance v.
    """

    trust: float = 1.0
    widening: float = 1.0
    bunching: float = 0.0

    def predictive(
        self, means: FloatArray, variances: FloatArray, dispersions: FloatArray
    ) -> NegBinomial:
        least = dispersions - 1 + self.bunching + MIN_EXCESS
        return NegBinomial(means, least + self.widening * np.expm1(variances) * means)


def _quantile(level: float, means: FloatArray, excess: FloatArray) -> FloatArray:
    """The least k with P(count ≤ k) ≥ level, by exponential search and bisection."""
    shape, p = (np.maximum(means, 1e-300) / excess).ravel(), (1 / (1 + excess)).ravel()
    # The first guess is the Wilson–Hilferty approximation to a gamma's quantile.
    third = np.sqrt(means * (1 + excess)) / np.maximum(3 * means, 1e-300)
    probe = np.rint(means * np.maximum(1 + third * (scipy.special.ndtri(level) - third), 0) ** 3)
    probe = probe.ravel()
    below, above = np.full(len(probe), -1.0), np.full(len(probe), np.inf)
    active, stride = np.arange(len(probe)), 1.0
    while len(active) and stride < 2.0**110:
        enough = scipy.special.betainc(shape[active], probe + 1, p[active]) >= level
        above[active[enough]], below[active[~enough]] = probe[enough], probe[~enough]
        going = above[active] - below[active] > 1
        active, enough = active[going], enough[going]
        middle = np.floor((below[active] + above[active]) / 2)
        down, up = above[active] - stride, below[active] + stride
        probe = np.where(enough, np.maximum(down, middle), np.minimum(up, middle))
        stride *= 2
    return above.reshape(means.shape)
