"""Interpolation across a sensor's gaps, by regression on its own residuals to either side.

Given a baseline, the estimate without the sensor's own readings, and residual = reading − baseline,

    estimate = baseline + Σₖ wₖ · (the residual's kth running mean, interpolated across the gap)
                        + w′ · (the baseline's and the profile's departures from a straight line)

The weights depend on the gap's length and on how smooth its ends are. They are fitted to readings
whose surroundings are hidden. A short gap gets nearly a straight line, and a long one the baseline.
"""

from typing import NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.stats import ridge
from kriglet.trainer.network.stats.ridge import GatedRidge, folds_of, gated_sum, hat_basis

_MEMORIES = (0, 1, 4, 16, 100)  # of the running means, in readings
_GAPS = (2, 4, 10, 30, 100, 300)  # the gap lengths, in steps, between which weights interpolate
_EXAMPLES = 30_000  # for each of those
_PRIOR = np.array([0.5, 0.25, 0.25, 0, 0, 0])  # the weights of the variance's terms
_FARTHEST = 10**6  # the distance to a reading that does not exist


class _Design(NamedTuple):
    """features (m, 8), gates (m, 3) and the variance's terms (m, 6)."""

    features: FloatArray
    gates: FloatArray
    terms: FloatArray


class _Sensor:
    """Running means of one sensor's residuals, both ways. roughness: their mean squared change."""

    def __init__(self, values: FloatArray, baseline: FloatArray, profile: FloatArray) -> None:
        self.rows = np.flatnonzero(~np.isnan(values))
        self.baseline, self.profile, self.values = baseline, profile, values[self.rows]
        self.residuals = residuals = self.values - baseline[self.rows]
        changes = np.diff(residuals, prepend=residuals[0], append=residuals[-1]) ** 2
        self.variance, self.roughness = np.mean(residuals**2) + 1e-9, changes.mean() + 1e-9
        self.forward = _running_means(residuals, changes[:-1], self.roughness)
        self.backward = _running_means(residuals[::-1], changes[:0:-1], self.roughness)[::-1]

    def design_at(self, rows: IntArray, back: IntArray, on: IntArray) -> tuple[_Design, FloatArray]:
        """The design from the readings a ≥ `back` steps before each row and b ≥ `on` steps after.

        Also 4 a b / (a + b): the gap at whose middle a Brownian bridge has the same variance.
        """
        left = np.searchsorted(self.rows, rows - back, "right") - 1
        right = np.searchsorted(self.rows, rows + on)
        has_left, has_right = left >= 0, right < len(self.rows)
        left, right = np.where(has_left, left, right), np.where(has_right, right, left)
        left, right = (np.minimum(end, len(self.rows) - 1) for end in (left, right))
        a = np.where(has_left, rows - self.rows[left], _FARTHEST)
        b = np.where(has_right, self.rows[right] - rows, _FARTHEST)
        w_left = np.where(has_right, b / (a + b), 1) * has_left
        w_right = (1 - w_left) * has_right
        means = w_left[:, None] * self.forward[left] + w_right[:, None] * self.backward[right]
        bends = [
            w_left * curve[self.rows[left]] + w_right * curve[self.rows[right]] - curve[rows]
            for curve in (self.baseline, self.profile)
        ]
        features = np.column_stack([means[:, :-1], *bends, (self.baseline - self.profile)[rows]])
        jump = (self.residuals[left] - self.residuals[right]) ** 2
        ones, recent = np.ones(len(rows)), means[:, -1]
        calm = self.roughness / (self.roughness + jump / 4 + recent)
        gates = np.column_stack([ones, calm, ones * min(self.roughness / self.variance, 2) / 2])
        terms = [ones * self.variance, ones * self.roughness, recent, jump]
        terms += [bends[0] ** 2, means[:, 1] ** 2]
        return _Design(features, gates, np.column_stack(terms)), 4 * a * b / (a + b)


def interpolate(
    values: FloatArray, baselines: FloatArray, profiles: FloatArray, period: int
) -> tuple[FloatArray, FloatArray]:
    """Each cell's leave-one-out mean and variance, for (steps, n) standardised values."""
    steps, count = values.shape
    rng, gaps = np.random.default_rng(0), [gap for gap in _GAPS if gap == 2 or gap <= steps / 3]
    examples: list[list[tuple[FloatArray | IntArray, ...]]] = [[] for _ in gaps]
    for j in range(count):
        sensor = _Sensor(values[:, j], baselines[:, j], profiles[:, j])
        for gap, of_gap in zip(gaps, examples, strict=True):
            at = rng.permutation(len(sensor.rows))[: _EXAMPLES // count + 1]
            # Pairs of distances with 4 a b / (a + b) near the gap.
            a = np.maximum(np.rint(gap / 4 / rng.uniform(0.1, 0.9, len(at))), 1)
            b = np.maximum(np.rint(1 / np.maximum(4 / gap - 1 / a, 0.1 / gap)), 1)
            if gap == 2:
                a = b = np.ones(len(at))
            design, _ = sensor.design_at(sensor.rows[at], a.astype(np.int64), b.astype(np.int64))
            of_gap.append((*design, sensor.residuals[at], folds_of(sensor.rows[at], period, steps)))
    weights, term_weights = map(np.array, zip(*map(_fit, examples), strict=True))
    means, variances = np.empty((2, steps, count))
    rows, one = np.arange(steps), np.ones(steps, np.int64)
    for j in range(count):
        sensor = _Sensor(values[:, j], baselines[:, j], profiles[:, j])
        design, lengths = sensor.design_at(rows, one, one)
        share = hat_basis(np.log(gaps), np.log(lengths))
        means[:, j] = baselines[:, j] + gated_sum(weights, share, design.gates, design.features)
        variances[:, j] = np.sum(share @ term_weights * design.terms, axis=1)
    return means, variances


def _fit(examples: list[tuple[FloatArray | IntArray, ...]]) -> tuple[FloatArray, FloatArray]:
    """The weights of the mean and of the variance, for one length of gap."""
    features, gates, terms, targets, folds = map(np.concatenate, zip(*examples, strict=True))
    weights, optimism = GatedRidge(gates, features, targets, folds, unshrunk=(0, 5, 6)).solve()
    errors = targets - np.sum(gates @ weights * features, axis=1)
    return weights, optimism * ridge.fit_variance(terms, errors, folds, _PRIOR)


def _running_means(residuals: FloatArray, changes: FloatArray, roughness: float) -> FloatArray:
    """(m, 6) an exponential moving average for each memory, and last one of the squared change."""

    def mean(values: FloatArray, memory: float) -> FloatArray:
        feedback = [1, -memory / (1 + memory)]
        return np.asarray(scipy.signal.lfilter([1 / (1 + memory)], feedback, values))

    recent = roughness + mean(changes - roughness, 6)
    return np.column_stack([*(mean(residuals, memory) for memory in _MEMORIES), recent])
