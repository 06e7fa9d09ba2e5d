"""The distribution of a count to come: negative binomial, with the forecast's mean."""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.network.adaptive.forecaster import Forecasts
from kriglet.trainer.network.forecast import LEVEL, Outlook

LEAST_EXCESS = 1e-3  # A device takes log(1 + excess), which must keep its digits.


class Predictive(NamedTuple):
    """Counts with these means, whose variances are means · (1 + excess)."""

    mean: FloatArray
    excess: FloatArray

    @classmethod
    def of(cls, forecasts: Forecasts) -> Self:
        """Of a working sensor. No count varies less than Poisson's law has it."""
        mean = forecasts.mean
        return cls(
            mean, np.maximum(forecasts.variance / np.maximum(mean, 1e-300) - 1, LEAST_EXCESS)
        )

    @property
    def std(self) -> FloatArray:
        return np.sqrt(self.mean * (1 + self.excess))

    def log_probability(self, counts: FloatArray) -> FloatArray:
        shape, excess = np.maximum(self.mean, 1e-300) / self.excess, self.excess
        ways = -scipy.special.betaln(shape, counts + 1) - np.log(shape + counts)
        return np.asarray(
            ways - shape * np.log1p(excess) + scipy.special.xlogy(counts, excess / (1 + excess))
        )

    def outlook(self) -> Outlook:
        """With whole numbers that hold the count, ends included, with probability LEVEL or more."""
        low, high = (_quantile(0.5 + side * LEVEL / 2, *self) for side in (-1, 1))
        return Outlook(self.mean, self.std, low, high)


def count_variances(means: FloatArray, dispersions: Any, scales: Any) -> FloatArray:
    """Of counts about the profile, given the deviations of their log rates."""
    return np.asarray(means * (dispersions + np.expm1(scales**2) * means))


def count_outlook(
    forecasts: Forecasts, limits: tuple[FloatArray, FloatArray] | None = None
) -> Outlook:
    """A stuck sensor is forecast to stay so, with an interval that holds its recovery too."""
    mean, std, low, high = Predictive.of(forecasts).outlook()
    if limits:  # A doubted count's variance skews a negative binomial so far that it ends at 0.
        high = np.maximum(high, np.floor(mean + std))
        low, high = np.clip([low, high], *limits)
    return Outlook(mean, std, low, high).holding(forecasts.held)


class Calibration(NamedTuple):
    """A model of format 1 corrects its filter with these. Later ones leave it as it is.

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
    ) -> Predictive:
        least = dispersions - 1 + self.bunching + LEAST_EXCESS
        return Predictive(means, least + self.widening * np.expm1(variances) * means)


def _cube_root_quantile(z: float, means: FloatArray, stds: FloatArray) -> FloatArray:
    """A gamma's quantile, z normal deviations out, from its moments (Wilson and Hilferty)."""
    third = stds / np.maximum(3 * means, 1e-300)
    return means * np.maximum(1 + third * (z - third), 0) ** 3


def _quantile(tail: float, means: FloatArray, excess: FloatArray) -> FloatArray:
    """The least k with P(count ≤ k) ≥ tail: a search that gallops out from a close guess."""
    shape, odds = (np.maximum(means, 1e-300) / excess).ravel(), (1 / (1 + excess)).ravel()
    probe = np.rint(
        _cube_root_quantile(scipy.special.ndtri(tail), means, np.sqrt(means * (1 + excess)))
    ).ravel()
    below, above = np.full(len(probe), -1.0), np.full(len(probe), np.inf)
    open_, stride = np.arange(len(probe)), 1.0
    while len(open_) and stride < 2.0**110:
        enough = scipy.special.betainc(shape[open_], probe + 1, odds[open_]) >= tail
        above[open_[enough]], below[open_[~enough]] = probe[enough], probe[~enough]
        going = above[open_] - below[open_] > 1
        open_, enough = open_[going], enough[going]
        middle = np.floor((below[open_] + above[open_]) / 2)
        down, up = above[open_] - stride, below[open_] + stride
        probe, stride = (
            np.where(enough, np.maximum(down, middle), np.minimum(up, middle)),
            2 * stride,
        )
    return above.reshape(means.shape)
