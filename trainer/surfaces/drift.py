"""Correct a sensor's drift from occasional reference readings, by Kalman filters on the offset and
gain of a regressor's mean. kg_drift.c is the same in integers.

    reference = mean + offset + gain · (mean − centre) + noise

Three hypotheses are weighed by their likelihoods (a Gaussian-sum filter):

- the leader: the offset and the gain are random walks;
- the rival: the same, after a jump at some earlier reference, or because the unit is new. Each
  reference proposes such a jump, and only the likeliest is kept. It leads once it is likelier;
- steady: both are 0. Its probability shrinks the leader's correction.

The constants are powers of two, so that C can shift. They were chosen on real and simulated
sensors; see docs/benchmarks/calibration.md. Below, an "error" is the model's typical error, a
"spread" is a set distance of the mean from its centre (see `Drift`), and a "unit" is one sensor.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.arrays import FloatArray

DAY = 86_400
EARLIEST = 978_307_200  # 2001. An unset clock starts in 1970 or 2000.
LONGEST_GAP = 2**25  # Seconds, 388 days. A reference with a wrong date adds no more drift.

START = 2**-4  # The offset's variance before any reference, in squared errors.
HEAD_START = 2**19  # Seconds of walk added to it: a fortnight's training is centred six days back.
UNDATED_RATE = 2**-25  # Squared errors a second, where no times tell it: 0.05 errors in a √day.
GAIN_SHARE = 2**-1  # The gain's variance, one spread from the centre, over the offset's.
LEVEL_SHARE = 2**-2  # The noise's variance grows by this share, one spread from the centre.
# It also gains this share of std⁴ / noise, from the model's own deviation. That is 2 % at an
# ordinary row, and so much at a glitched input that its reference teaches nothing.
FAR_SHARE = 2**-6
TAIL = 2**-5  # A reference counts half at 1 / √TAIL = 5.7 deviations, and less beyond.
OUTLIER = 2**-8  # The least likelihood, so that no one reference decides between hypotheses.
STEADY_START = 2**-2  # The odds of the steady hypothesis before any reference.
STEADY_BEGINS, STEADY_ENDS = 2**-6, 2**-2  # The odds of entering and leaving it at a reference.
FADING = 2**-16  # Per second. References over 18 hours apart are less evidence of the same jump.
HAZARD, NEW_UNIT = 2**-10, 4  # The odds of a jump at a reference, and at the first.
JUMP = 2**-3  # The variance of a jump in the gain, and in the offset in squared spreads.


@dataclass(frozen=True)
class Drift:
    """What training says of a sensor's drift.

    epoch: the Unix time of the last training row. rate: the walk's variance a second, in error².
    error: the model's typical error. centre: its mean prediction. spread: the distance from that
        at which a change of the gain is compared with one of the offset.
    """

    epoch: int
    rate: float
    error: float
    centre: float
    spread: float


class Hypothesis(NamedTuple):
    """One Kalman filter: its odds against the leader, the (2,) offset and gain, and their (2, 2)
    covariance."""

    odds: float
    terms: FloatArray = np.zeros(2)
    covariance: FloatArray = np.zeros((2, 2))

    def observed(self, loading: FloatArray, residual: float, noise: float) -> Self:
        """The filter after observing residual = loading · terms + an error of variance `noise`.

        With the innovation e, its variance S and q = TAIL e² / S, the likelihood is
        OUTLIER + √(noise / S) / (1 + q)⁸, which is a Student's t above a floor. The Kalman update,
        in Joseph's form, takes the noise to be 1 + q² times as large.
        """
        innovation, cross = residual - loading @ self.terms, self.covariance @ loading
        variance = noise + float(loading @ cross)
        q = min(float(TAIL * innovation**2 / variance), 1e30)  # so that its powers stay finite
        likelihood = OUTLIER + float(np.sqrt(noise / variance)) / (1 + q) ** 8
        noise *= 1 + q**2
        gain = cross / (noise + loading @ cross)
        remaining = np.eye(2) - np.outer(gain, loading)
        covariance = remaining @ self.covariance @ remaining.T + noise * np.outer(gain, gain)
        return type(self)(self.odds * likelihood, self.terms + gain * innovation, covariance)


class DriftFilter:
    """The correction of one sensor. Times are Unix times, or 0 if unknown.

    With no `drift`, the first reference gives the centre, the model's deviation stands for its
    error, and the interval does not widen with age.
    """

    def __init__(self, drift: Drift | None) -> None:
        self.drift, self.is_new = drift, True
        self.centre, self.time = (drift.centre, drift.epoch) if drift else (0.0, 0)
        self.leader, self.rival, self.steady_odds = Hypothesis(1), Hypothesis(0), 0.0

    @property
    def terms(self) -> FloatArray:
        """The mean of the offset and the gain over the leader and the steady hypothesis."""
        return self.leader.terms / (1 + self.steady_odds)

    @property
    def offset(self) -> float:
        """The corrected mean is offset + gain · mean."""
        return float(self.terms @ [1, -self.centre])

    @property
    def gain(self) -> float:
        return float(1 + self.terms[1])

    def age(self, time: int) -> float:
        """Seconds since the last reference, or else since training; NaN if there was neither."""
        return self._elapsed(time) if time and self.time else np.nan

    def correct(self, time: int, mean: float, std: float) -> tuple[float, float]:
        """The mean plus the estimated drift, and the deviation widened by its uncertainty."""
        loading, covariance = np.array([1, mean - self.centre]), self.leader.covariance
        if self.drift:
            covariance = covariance + self._walk(self.drift, self._elapsed(time))
        return mean + loading @ self.terms, np.sqrt(std**2 + loading @ covariance @ loading)

    def learn(self, time: int, mean: float, std: float, reference: float) -> None:
        """Update on a true value, given the model's uncorrected mean and deviation there."""
        if self.drift is None and self.is_new:
            self.centre = mean
        size = math.hypot(mean, self.centre, std)
        drift = self.drift or Drift(EARLIEST, UNDATED_RATE, std, self.centre, size)
        loading, residual = np.array([1, mean - self.centre]), reference - mean
        # Not simply the model's own deviation: just beyond the training data, most of that is an
        # error in the gain, which is what the reference is to correct.
        noise = drift.error**2 * (1 + LEVEL_SHARE * (loading[1] / drift.spread) ** 2)
        variance = min(std, 1e15 * drift.error) ** 2  # so that its square stays finite
        noise += FAR_SHARE * variance * (variance / noise)
        elapsed = min(self._elapsed(time), LONGEST_GAP)
        walk, gap = self._walk(drift, elapsed), 1 + FADING * elapsed
        # Each hypothesis gets its prior odds and covariance for now, and then sees the reference.
        steady_odds = STEADY_BEGINS + self.steady_odds + STEADY_START * self.is_new
        square, scale = (residual - loading @ self.leader.terms) ** 2, JUMP * drift.spread**2
        leader, rival, jumped, steady = (
            hypothesis.observed(loading, residual, noise)
            for hypothesis in (
                Hypothesis(1, self.leader.terms, self.leader.covariance + walk),
                Hypothesis(self.rival.odds / gap, self.rival.terms, self.rival.covariance + walk),
                Hypothesis(0, self.leader.terms, np.diag([scale + square, JUMP])),
                Hypothesis(steady_odds / (1 + STEADY_ENDS * self.steady_odds)),
            )
        )
        # A jump's size has a Cauchy prior, so a larger one needs more references that agree.
        likelihood = np.sqrt(noise * (noise + scale)) / (noise + scale + square)
        jumped = jumped._replace(odds=(HAZARD * gap + NEW_UNIT * self.is_new) * likelihood)
        if leader.odds < rival.odds:
            leader, rival, steady = rival, leader, Hypothesis(0)
        elif rival.odds < jumped.odds:
            rival = jumped
        self.leader, self.rival = leader, rival._replace(odds=rival.odds / leader.odds)
        self.steady_odds, self.is_new = steady.odds / leader.odds, False
        self.time = time if time >= drift.epoch else self.time

    def _elapsed(self, time: int) -> int:
        return max(time - self.time, 0) if self.time else 0

    def _walk(self, drift: Drift, elapsed: int) -> FloatArray:
        """The covariance that the random walks add in that time, and a new unit's prior."""
        share = drift.rate * (elapsed + HEAD_START * self.is_new) + START * self.is_new
        variance = share * drift.error**2
        return np.diag([variance, GAIN_SHARE * variance / drift.spread**2])
