"""A sensor's value at each step from its own readings to either side, around a guide.

The guide is what is expected without the sensor's own readings. The estimate is

    guide + Σ weight[distance, k] · (the residual's mean over time scale k, drawn across the gap)
          + weights · (how the guide and the profile bend inside the gap)

so it is near a straight line in a short gap, and near the guide in a long one. The weights are
learnt from the readings, as if those around each were missing.
"""

from typing import NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.pooled import GatedRidge, fit_variance, folds_of, shares, weighed

_MEMORIES = (0, 1, 4, 16, 100)  # readings
_GAPS = (2, 4, 10, 30, 100, 300)  # steps from one reading to the next, that have their own weights
_EXAMPLES = 30_000  # for each of those
_PRIOR = np.array([0.5, 0.25, 0.25, 0, 0, 0])  # of the variance's terms
_FARTHEST = 10**6


class _Parts(NamedTuple):
    """features (m, 8), gates (m, 3) and the variance's terms (m, 6)."""

    features: FloatArray
    gates: FloatArray
    terms: FloatArray


class _Sensor:
    """One sensor's readings, with running means from either end."""

    def __init__(self, values: FloatArray, guide: FloatArray, profile: FloatArray) -> None:
        self.rows = np.flatnonzero(~np.isnan(values))
        self.guide, self.profile, self.own = guide, profile, values[self.rows]
        self.residuals = residuals = self.own - guide[self.rows]
        changes = np.diff(residuals, prepend=residuals[0], append=residuals[-1]) ** 2
        self.scatter, self.roughness = np.mean(residuals**2) + 1e-9, changes.mean() + 1e-9
        self.forward = _running(residuals, changes[:-1], self.roughness)
        self.backward = _running(residuals[::-1], changes[:0:-1], self.roughness)[::-1]

    def around(self, rows: IntArray, back: IntArray, on: IntArray) -> tuple[_Parts, FloatArray]:
        """From the readings at least `back` steps before and `on` steps after; and the length of
        the gap whose middle is as hard."""
        left = np.searchsorted(self.rows, rows - back, "right") - 1
        right = np.searchsorted(self.rows, rows + on)
        has_left, has_right = left >= 0, right < len(self.rows)
        left, right = np.where(has_left, left, right), np.where(has_right, right, left)
        left, right = (np.minimum(end, len(self.rows) - 1) for end in (left, right))
        a = np.where(has_left, rows - self.rows[left], _FARTHEST)
        b = np.where(has_right, self.rows[right] - rows, _FARTHEST)
        near = np.where(has_right, b / (a + b), 1) * has_left
        far = (1 - near) * has_right
        means = near[:, None] * self.forward[left] + far[:, None] * self.backward[right]
        bends = [
            near * curve[self.rows[left]] + far * curve[self.rows[right]] - curve[rows]
            for curve in (self.guide, self.profile)
        ]
        features = np.column_stack([means[:, :-1], *bends, self.guide[rows] - self.profile[rows]])
        step = (self.residuals[left] - self.residuals[right]) ** 2
        calm = self.roughness / (self.roughness + step / 4 + means[:, -1])
        smooth = np.full(len(rows), min(self.roughness / self.scatter, 2) / 2)
        terms = [np.full(len(rows), self.scatter), np.full(len(rows), self.roughness), means[:, -1]]
        terms += [step, bends[0] ** 2, means[:, 1] ** 2]
        gates = np.column_stack([np.ones(len(rows)), calm, smooth])
        return _Parts(features, gates, np.column_stack(terms)), 4 * a * b / (a + b)


def bridge(
    values: FloatArray, guides: FloatArray, profiles: FloatArray, period: int
) -> tuple[FloatArray, FloatArray]:
    """The mean and variance of every cell, given all but its own reading. All are (steps, n), in
    units of each sensor's usual residual, and every sensor has a reading."""
    steps, count = values.shape
    rng, gaps = np.random.default_rng(0), [gap for gap in _GAPS if gap == 2 or gap <= steps / 3]
    examples: list[list[tuple[FloatArray | IntArray, ...]]] = [[] for _ in gaps]
    for j in range(count):
        sensor = _Sensor(values[:, j], guides[:, j], profiles[:, j])
        for gap, found in zip(gaps, examples, strict=True):
            at = rng.permutation(len(sensor.rows))[: _EXAMPLES // count + 1]
            # Pairs of distances with 4 a b / (a + b) near the gap.
            a = np.maximum(np.rint(gap / 4 / rng.uniform(0.1, 0.9, len(at))), 1)
            b = np.maximum(np.rint(1 / np.maximum(4 / gap - 1 / a, 0.1 / gap)), 1)
            if gap == 2:
                a = b = np.ones(len(at))
            parts, _ = sensor.around(sensor.rows[at], a.astype(np.int64), b.astype(np.int64))
            found.append((*parts, sensor.residuals[at], folds_of(sensor.rows[at], period, steps)))
    weights, spreads = map(np.array, zip(*map(_fit, examples), strict=True))
    means, variances = np.empty((2, steps, count))
    rows, one = np.arange(steps), np.ones(steps, np.int64)
    for j in range(count):
        parts, lengths = _Sensor(values[:, j], guides[:, j], profiles[:, j]).around(rows, one, one)
        share = shares(np.log(gaps), np.log(lengths))
        means[:, j] = guides[:, j] + weighed(weights, share, parts.gates, parts.features)
        variances[:, j] = np.sum(share @ spreads * parts.terms, axis=1)
    return means, variances


def _fit(examples: list[tuple[FloatArray | IntArray, ...]]) -> tuple[FloatArray, FloatArray]:
    features, gates, terms, targets, folds = map(np.concatenate, zip(*examples, strict=True))
    weights, optimism = GatedRidge(gates, features, targets, folds, core=(0, 5, 6)).solve()
    errors = targets - np.sum(gates @ weights * features, axis=1)
    return weights, optimism * fit_variance(terms, errors, folds, _PRIOR)


def _running(residuals: FloatArray, changes: FloatArray, roughness: float) -> FloatArray:
    """(m, 6) a mean for each memory, and last the recent squared change."""

    def mean(values: FloatArray, memory: float) -> FloatArray:
        return np.asarray(
            scipy.signal.lfilter([1 / (1 + memory)], [1, -memory / (1 + memory)], values)
        )

    recent = roughness + mean(changes - roughness, 6)
    return np.column_stack([*(mean(residuals, memory) for memory in _MEMORIES), recent])
