"""The targets, weights and tolerances for fitting k-d trees to a trained model's predictions.

The two targets ("channels") are its mean and its log std at sample points. A layer is one of the
trees that are summed.
"""

from typing import NamedTuple

import numpy as np

from kriglet.codegen.field.fitting import OVERSHOOT
from kriglet.codegen.field.training_samples import TrainingSamples, moments_of
from kriglet.codegen.loss import NEGLIGIBLE
from kriglet.trainer.core.arrays import FloatArray

# The loss is the mean's squared error in predictive variances, plus 0.12 that of the log std.
IMPORTANCE = np.array([1, 0.12])
# Wide terms cost time as well as flash, so growth stops at this loss or gain though bytes are left.
# That loss raises the device's error by 0.4 %. The gain is −d loss / d log(size).
TARGET_LOSS, MIN_GAIN = 0.008, 0.006
MAX_LOG_WEIGHT = 300  # keeps a logarithm's weights within 32 bits
_LOG_OVERSHOOT = 0.4  # A log mean's limits pass the samples by at most this.


class Targets(NamedTuple):
    """What a layer is fitted to. From `stds` on, all are in the mean's units: logs, if `log`."""

    log: bool
    channels: FloatArray  # (n, 2) the mean and the log std, less what earlier layers give
    weights: FloatArray  # (n,) of the samples
    stds: FloatArray  # (n,) the trained model's predictive stds
    unit: float  # a typical one of those
    tolerance: float  # how far rounding may move the mean
    max_weight: float = np.inf  # of one term
    max_overshoot: float = np.inf  # how far the mean's clipping limits may pass the samples

    def limits(self, seen: FloatArray, std_overshoot: float) -> FloatArray:
        """(2, 2) the low and the high limits for a fit to the channels `seen`: a little beyond
        their range, but the std no lower than the least seen."""
        least, most = seen.min(axis=0), seen.max(axis=0)
        room = np.minimum(OVERSHOOT * (most - least), [self.max_overshoot, std_overshoot])
        return np.array([least - room * [1, 0], most + room])


def targets_of(training: TrainingSamples, channels: FloatArray) -> Targets:
    """The targets, from the (n, 2) mean and std at the samples (logs, for a log target). The mean
    stays a logarithm only if it varies more than twofold; otherwise plain units are finer."""
    samples, (mean, std) = training.samples, moments_of(training.surface, channels).T
    # A mean that is held above zero needs as large a std, for its interval to reach zero.
    std = np.maximum(std, max(0.01 * NEGLIGIBLE * training.spread[0], training.floor))
    unit, tolerance = float(training.uncertainty[0]), 0.9 * float(training.tolerance[0])
    means, limits = training.moments[:, 0], tuple[float, ...]()
    log = bool(training.surface.log and means.max() > 2 * means.min())
    channels = np.c_[channels[:, 0] if log else mean, np.log(std)]
    if log:
        std, near = std / mean, samples.weights * ~samples.is_anywhere
        unit = min(float(np.average(std**2, weights=near) ** 0.5), unit / np.median(mean))
        tolerance /= mean.max() * np.exp(_LOG_OVERSHOOT)
        limits = MAX_LOG_WEIGHT, _LOG_OVERSHOOT
    # Far from the data the model is unsure, and the reduced one need be no closer than that.
    weights = samples.weights / (1 + samples.is_anywhere * (std / unit) ** 2)
    return Targets(log, channels, weights, std, unit, tolerance, *limits)
