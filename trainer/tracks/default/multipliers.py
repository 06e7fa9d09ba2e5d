"""Two kinds of multiplier on the variances of a Kalman smoother of GPS fixes, with discrete priors.

One scales each fix's error, which gives it heavy tails. The other, the activity, scales the
movement between two fixes. The smoother gives each multiplier's exact likelihood with the others
held fixed. Times its prior, that gives its next value, as in expectation propagation. A level is
one of the values that a multiplier may take, and a wait is the time between two fixes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.jit import compiled

# The values that each may take. In deviations, from 1/16 to 128, and from 2⁻¹⁴ at rest to 1024.
ERROR_LEVELS: FloatArray = np.exp2(np.arange(-8.0, 15))
ACTIVITY_LEVELS: FloatArray = np.exp2(np.arange(-28.0, 21, 2))
_FREEDOMS = {2.0: -2.0, 3.0: -1.0, 5.0: 0.0, 10.0: 0.0, 40.0: 0.0}  # and the log prior of each
_DWELL_WAITS = (0.5, 2, 5, 15, 50, 200)  # the mean durations of a level to try, in median waits
_PSEUDO_COUNT = 0.5  # draws, spread over the levels next to those that the trip has shown


class LevelLikelihood(NamedTuple):
    """The likelihood of each of n multipliers at each of some levels. Arrays are (n, levels)."""

    levels: FloatArray
    likelihood: FloatArray  # relative to that of the best level
    log: FloatArray  # its logarithm, relative to that of the present multiplier
    precision: FloatArray  # 1 / D; see `of`

    @classmethod
    def of(
        cls,
        levels: FloatArray,
        present: FloatArray,
        squares: FloatArray,
        leverage: FloatArray,
        together: bool = False,
    ) -> Self:
        """A noise N(0, Q) with the score r and the information N has `squares` rᵀQr and `leverage`
        tr NQ. With h of that in each of d directions, scaling Q by ρ adds to the log likelihood

            ½ rᵀQr (ρ − 1) / D − ½ d log D,    D = 1 + (ρ − 1) h.

        Noises that change `together` cannot stand in for one another, which is as if h were large.
        Then the lesser of the two answers is taken.
        """
        ratio, leverage = levels / present[:, None], np.maximum(leverage, 1e-200)[:, None]

        def given(share: FloatArray) -> tuple[FloatArray, FloatArray]:
            spread = 1 - share + ratio * share
            gain = squares[:, None] * (ratio - 1) / spread - leverage / share * np.log(spread)
            return gain / 2, spread

        share = np.minimum(leverage / 2, 1 - 1e-10)
        log, spread = given(share)
        if together:
            log = np.minimum(log, given(np.maximum(share, 0.5))[0])
        likelihood = np.exp(np.maximum(log - log.max(axis=1, keepdims=True), -500))
        return cls(levels, likelihood, log, 1 / spread)

    def log_gain(self, posterior: FloatArray, log_total: float) -> float:
        """The log evidence over that of the present multipliers, given the log of the prior's mean
        of `likelihood`. The expected gain from changing them is left out, as it is not yet made."""
        expected = np.maximum((posterior * self.log).sum(axis=1), 0)
        return log_total + float((self.log.max(axis=1) - expected).sum())

    def multipliers(self, posterior: FloatArray) -> FloatArray:
        """(n,) new multipliers: the posterior's mean level, weighted by `precision`. Each noise
        then has the mean that it has under `posterior`."""
        weights = posterior * self.precision
        return np.asarray(weights @ self.levels / weights.sum(axis=1))


@dataclass(frozen=True)
class StudentErrors:
    """A fix's error as Student's t, scaled so that ±1.96 holds 95 %. Infinite freedom is normal."""

    freedom: float = 40.0

    @property
    def variance_inflation(self) -> float:
        """By how much a weighted mean's variance exceeds what its weights would suggest."""
        return 1 + 2 / (self.freedom + 2)

    def prior(self, scale: float = 1.0) -> FloatArray:
        """(levels,) the chance of each multiplier, which is inverse gamma."""
        half = self.freedom / 2
        unit = scale * (1.96 / scipy.special.stdtrit(self.freedom, 0.975)) ** 2
        below = scipy.special.gammaincc(half, half * unit / (ERROR_LEVELS[:-1] * 2**0.5))
        return np.asarray(np.diff(below, prepend=0, append=1) + 1e-12)

    def weigh(self, evidence: LevelLikelihood) -> tuple[FloatArray, float]:
        """The levels' posterior (n, levels), and the log evidence over the present multipliers'."""
        joint = evidence.likelihood * self.prior()
        total = joint.sum(axis=1)
        posterior = joint / total[:, None]
        return posterior, evidence.log_gain(posterior, float(np.log(total).sum()))

    @classmethod
    def likeliest(cls, evidence: LevelLikelihood, scales: FloatArray) -> Self:
        """The most probable freedom, each at the best of `scales`, since the two trade off."""

        def log_evidence(freedom: float) -> float:
            priors = np.array([cls(freedom).prior(scale) for scale in scales])
            totals = np.log(evidence.likelihood @ priors.T).sum(axis=0)
            return float(totals.max()) + _FREEDOMS[freedom]

        return cls(max(_FREEDOMS, key=log_evidence))


@dataclass(frozen=True)
class Activity:
    """A hidden Markov chain: a level lasts an exponential `time`, and is redrawn by `shares`."""

    shares: FloatArray
    time: float

    @classmethod
    def vague(cls, wait: float, most: float) -> Self:
        """Equal shares for the levels up to `most`. The others stay ruled out."""
        allowed = most >= ACTIVITY_LEVELS
        return cls(allowed / allowed.sum(), 5 * wait)

    @property
    def mean(self) -> float:
        return float(self.shares @ ACTIVITY_LEVELS)

    def weigh(self, evidence: LevelLikelihood, waits: FloatArray) -> tuple[FloatArray, float]:
        """The levels' posterior by the forward–backward algorithm, and the gain in log evidence."""
        posterior, _, total = self._chain(evidence, waits)
        return posterior, evidence.log_gain(posterior, total)

    def improved(self, evidence: LevelLikelihood, waits: FloatArray) -> Self:
        """The best of a few times, and then steps of EM for the shares. Levels just beyond those
        in use keep a little weight."""
        tried = [replace(self, time=count * float(np.median(waits))) for count in _DWELL_WAITS]
        best = max(tried, key=lambda activity: activity._chain(evidence, waits)[2])
        for _ in range(4):
            draws = best._chain(evidence, waits)[1]
            near = np.convolve(draws / draws.sum(), [0.02, 0.2, 0.56, 0.2, 0.02], "same")
            draws += _PSEUDO_COUNT * near + 1e-4 / np.maximum(ACTIVITY_LEVELS, 1)
            draws *= self.shares > 0
            best = replace(best, shares=draws / draws.sum())
        return best

    def within(self, levels: FloatArray, fixes: FloatArray, nodes: FloatArray) -> FloatArray:
        """(cells,) the activity between `nodes`. Beyond the end `fixes`, it decays to the mean."""
        middles = (nodes[:-1] + nodes[1:]) / 2
        interval = np.clip(np.searchsorted(fixes, middles) - 1, 0, len(levels) - 1)
        kept = np.exp(-np.abs(middles - np.clip(middles, *fixes[[0, -1]])) / self.time)
        return np.asarray(kept * levels[interval] + (1 - kept) * self.mean)

    def _chain(
        self, evidence: LevelLikelihood, waits: FloatArray
    ) -> tuple[FloatArray, FloatArray, float]:
        stays = np.exp(-(waits[:-1] + waits[1:]) / (2 * self.time)) * (1 - 1e-9)
        return _forward_backward(evidence.likelihood, np.append(0, stays), self.shares)


@compiled()
def _forward_backward(
    likelihood: FloatArray, stays: FloatArray, shares: FloatArray
) -> tuple[FloatArray, FloatArray, float]:
    """The posterior, each level's expected draws, and the log likelihood. From t − 1 to t, the
    level stays with the chance stays[t], and is otherwise drawn by `shares`."""
    count, size = likelihood.shape
    posterior, sums = np.zeros((count, size)), np.zeros(count)
    for t in range(count):
        for k in range(size):
            before = stays[t] * posterior[t - 1, k] + (1 - stays[t]) * shares[k]
            posterior[t, k] = before * likelihood[t, k]
            sums[t] += posterior[t, k]
        for k in range(size):
            posterior[t, k] /= sums[t]
    later, draws = np.ones(size), np.zeros(size)
    for t in range(count - 1, -1, -1):
        redrawn = 0.0
        for k in range(size):
            posterior[t, k] *= later[k]
            later[k] *= likelihood[t, k] / sums[t]
            draws[k] += (1 - stays[t]) * shares[k] * later[k]
            redrawn += (1 - stays[t]) * shares[k] * later[k]
        for k in range(size):
            later[k] = stays[t] * later[k] + redrawn
    return posterior, draws, float(np.log(sums).sum())
