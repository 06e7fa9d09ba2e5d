"""Forecasts of log rates from the counts so far, one count at a time.

The state has, for each spatial factor, one part that decays by exp(−θ_t) a step, and one for each
row of B, which lasts the day. A count's log rate is its sensor's loadings ⊗ its slot's parts.

A count y with expectation M, whose log rate has variance v, is taken in as if the rate were gamma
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

MOST_LOG = 30.0  # A log rate stays this close to the profile's, whatever the counts.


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
        shift, variance = _run(*given)
        return means * np.exp(self.trust * np.clip(shift, -MOST_LOG, MOST_LOG)), variance


def follow_clusters(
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
        for own in map(covariance.members, range(covariance.clusters.max() + 1)):
            exact = (covariance.spatial(own), np.eye(len(own)), np.zeros(len(own)))
            run = CountFilter(
                *exact, covariance.dispersions[own], covariance.parts, covariance.theta_t, trust
            ).run
            expected[:, own], variances[:, own] = run(first, counts[:, own], means[:, own], latest)
            advance(len(own))
    return expected, variances


@compiled("reassoc")
def _run(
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
    """Keeps the mean x, and G = the prior covariance less the present one, which starts at 0."""
    (steps, sensors), (period, count) = counts.shape, parts.shape
    size = len(spatial) * count
    x, G = np.zeros(size), np.zeros((size, size))
    h, gain, kept = np.zeros(size), np.zeros(size), np.zeros(size)
    shifts, variances = np.zeros((steps, sensors)), np.zeros((steps, sensors))
    reach, prior = np.zeros(loadings.shape), unexplained.copy()
    for j in range(sensors):
        for f in range(len(spatial)):
            for g in range(len(spatial)):
                reach[j, f] += spatial[f, g] * loadings[j, g]
            prior[j] += reach[j, f] * loadings[j, f]

    def survive(now: int, then: int) -> None:
        decay = math.exp(-theta_t * (then - now))
        same_day = 1.0 if (first + now) // period == (first + then) // period else 0.0
        for a in range(size):
            kept[a] = same_day if a % count else decay

    def view(j: int, slot: int) -> tuple[float, float, float]:
        """The log of the expectation over the profile's, the variance, and the prior variance."""
        mean = learnt = whole = 0.0
        for part in range(count):
            whole += prior[j] * parts[slot, part] ** 2
            for f in range(len(spatial)):
                h[f * count + part] = loadings[j, f] * parts[slot, part] * kept[f * count + part]
        for a in range(size):
            gain[a] = 0.0
        for a in range(size):
            if h[a] != 0.0:
                weight = h[a]
                for b in range(size):
                    gain[b] += G[a, b] * weight
        for a in range(size):
            mean += h[a] * x[a]
            learnt += h[a] * gain[a]
        return mean - learnt / 2, max(whole - learnt, 1e-12 * whole), whole

    wanted = 0
    for t in range(-1, steps):
        if t >= 0:
            survive(t - 1, t)
            for a in range(size):
                x[a] *= kept[a]
                for b in range(size):
                    G[a, b] *= kept[a] * kept[b]
            survive(t, t)
            slot = (first + t) % period
            for j in range(sensors):
                if not (counts[t, j] >= 0 and means[t, j] > 0):
                    continue
                shift, v, _ = view(j, slot)
                expected = means[t, j] * math.exp(min(max(shift, -MOST_LOG), MOST_LOG))
                spread = 1 + v * expected
                move = math.log((1 + v * counts[t, j]) / spread) + (v - v / spread) / 2
                for a in range(size):
                    gain[a] = reach[j, a // count] * parts[slot, a % count] - gain[a]
                for a in range(size):
                    x[a] += gain[a] * move / v
                    weight = gain[a] * expected / spread
                    for b in range(size):
                        G[a, b] += weight * gain[b]
        while wanted < steps and latest[wanted] <= t:
            survive(t, wanted)
            for j in range(sensors):
                shifts[wanted, j], variances[wanted, j], _ = view(j, (first + wanted) % period)
            wanted += 1
    return shifts, variances
