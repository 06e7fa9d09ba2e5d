"""An approximate Kalman filter of Poisson counts' log rates, which forecasts the next counts.

For each spatial factor, the state has one AR(1) part that decays by exp(−θ_t) a step, and one part
for each row of B (covariance.py), which restarts at midnight. A log rate is h · x, with h the
sensor's loadings ⊗ the parts' loadings at that time of day.

A count y with expectation M, whose log rate has variance v, updates it as if the rate were gamma
with shape 1 / v (West, Harrison and Migon, 1985). That needs no iteration and no log 0. The
variance becomes v′ = v / (1 + v M), and the mean moves by log((1 + v y) / (1 + v M)) + (v − v′)/2.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.jit import compiled
from kriglet.trainer.core.progress import progress
from kriglet.trainer.counts.covariance import Covariance

MAX_LOG = 30.0  # A log rate stays this close to the profile's, whatever the counts.


@dataclass(frozen=True, eq=False)
class CountFilter:
    """spatial: (f, f) the factors' covariance. loadings: (n, f) each sensor's.

    unexplained: (n,) the variance that the factors leave, taken as independent at each step.
    dispersions: (n,) a count and its expectation are divided by this before they are taken in.
    parts: (T, 1 + rank). theta_t: the decay's rate.
    trust: the share of the log rate's shift that a forecast follows.
    """

    spatial: FloatArray
    loadings: FloatArray
    unexplained: FloatArray
    dispersions: FloatArray
    parts: FloatArray
    theta_t: float
    trust: float

    def run(
        self, first: int, counts: FloatArray, means: FloatArray, latest: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        """Each step's expected count and the variance of its log rate, both (steps, n).

        counts: (steps, n) from step `first`, with NaN for missing. means: what the profile and
        exposure expect. latest: (steps,) the last row that each forecast may use; it never falls.
        """
        scaled = (counts / self.dispersions, means / self.dispersions)
        arrays = (self.spatial, self.loadings, self.unexplained, self.parts, *scaled)
        # Of one type always, so that the loop is compiled once.
        given: list[Any] = [np.array(array, float, order="C") for array in arrays]
        given += [np.array(latest, np.int64), int(first % len(self.parts)), float(self.theta_t)]
        shift, variance = _filter(*given)
        return means * np.exp(self.trust * np.clip(shift, -MAX_LOG, MAX_LOG)), variance


def filter_clusters(
    covariance: Covariance,
    first: int,
    counts: FloatArray,
    means: FloatArray,
    latest: IntArray,
    trust: float,
) -> tuple[FloatArray, FloatArray]:
    """`CountFilter.run` for every sensor, with an exact filter over each cluster."""
    expected, variances = np.empty((2, *counts.shape))
    with progress("Forecasting", counts.shape[1]) as advance:
        for group in map(covariance.members, range(covariance.clusters.max() + 1)):
            exact = covariance.spatial(group), np.eye(len(group)), np.zeros(len(group))
            one = CountFilter(
                *exact, covariance.dispersions[group], covariance.parts, covariance.theta_t, trust
            )
            given = first, counts[:, group], means[:, group], latest
            expected[:, group], variances[:, group] = one.run(*given)
            advance(len(group))
    return expected, variances


@compiled("reassoc")
def _filter(
    spatial: FloatArray,
    loadings: FloatArray,
    unexplained: FloatArray,
    parts: FloatArray,
    counts: FloatArray,
    means: FloatArray,
    latest: IntArray,
    first: int,
    theta_t: float,
) -> tuple[FloatArray, FloatArray]:
    """`CountFilter.run`'s log shifts and variances. The state is N(x, its prior covariance − G)."""
    (steps, sensors), (period, n_parts) = counts.shape, parts.shape
    size = len(spatial) * n_parts
    x, G = np.zeros(size), np.zeros((size, size))
    h, gain, decay = np.zeros(size), np.zeros(size), np.zeros(size)
    shifts, variances = np.zeros((steps, sensors)), np.zeros((steps, sensors))
    cross, prior = np.zeros(loadings.shape), unexplained.copy()
    for j in range(sensors):
        for f in range(len(spatial)):
            for g in range(len(spatial)):
                cross[j, f] += spatial[f, g] * loadings[j, g]
            prior[j] += cross[j, f] * loadings[j, f]

    def set_decay(now: int, then: int) -> None:  # what is left of each state between two rows
        ar1 = math.exp(-theta_t * (then - now))
        same_day = 1.0 if (first + now) // period == (first + then) // period else 0.0
        for a in range(size):
            decay[a] = same_day if a % n_parts else ar1

    def predict(j: int, slot: int) -> tuple[float, float]:
        """log(expectation / profile) and the log rate's variance. Leaves G h in `gain`."""
        mean = explained = total = 0.0
        for part in range(n_parts):
            total += prior[j] * parts[slot, part] ** 2
            for f in range(len(spatial)):
                h[f * n_parts + part] = (
                    loadings[j, f] * parts[slot, part] * decay[f * n_parts + part]
                )
        for a in range(size):
            gain[a] = 0.0
        for a in range(size):
            if h[a] != 0.0:
                weight = h[a]
                for b in range(size):
                    gain[b] += G[a, b] * weight
        for a in range(size):
            mean += h[a] * x[a]
            explained += h[a] * gain[a]
        return mean - explained / 2, max(total - explained, 1e-12 * total)

    target = 0  # the next row to forecast
    for t in range(-1, steps):
        if t >= 0:
            set_decay(t - 1, t)
            for a in range(size):
                x[a] *= decay[a]
                for b in range(size):
                    G[a, b] *= decay[a] * decay[b]
            set_decay(t, t)
            slot = (first + t) % period
            for j in range(sensors):
                if not (counts[t, j] >= 0 and means[t, j] > 0):
                    continue
                shift, v = predict(j, slot)
                expected = means[t, j] * math.exp(min(max(shift, -MAX_LOG), MAX_LOG))
                shrink = 1 + v * expected
                move = math.log((1 + v * counts[t, j]) / shrink) + (v - v / shrink) / 2
                for a in range(size):
                    gain[a] = cross[j, a // n_parts] * parts[slot, a % n_parts] - gain[a]
                for a in range(size):
                    x[a] += gain[a] * move / v
                    weight = gain[a] * expected / shrink
                    for b in range(size):
                        G[a, b] += weight * gain[b]
        while target < steps and latest[target] <= t:
            set_decay(t, target)
            for j in range(sensors):
                shifts[target, j], variances[target, j] = predict(j, (first + target) % period)
            target += 1
    return shifts, variances
