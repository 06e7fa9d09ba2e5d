"""A Kalman filter on a regressor's offset and gain. kg_drift.c is the same in integers.

    reference = mean + offset + gain · (mean − centre) + noise of the model's own deviation

Both terms are random walks. docs/drift.md gives the reasons for the constants.
"""

from dataclasses import dataclass, field

import numpy as np

from kriglet.trainer.core.arrays import FloatArray

DAY = 86_400
# Variances are in squared errors of the model, and a gain's is for a mean one spread from centre.
START = 1 / 16  # how far a unit is from its calibration, before any reference
UNDATED_RATE = 2.0**-26  # a second's walk where no times tell it: 0.036 errors in a √day
SUSPECT = 4.0  # A squared innovation above this many variances counts for less,
AGREEING = 9.0  # and two such agree if one predicts the other within this many.


@dataclass(frozen=True)
class Drift:
    """What training says of a sensor's drift.

    epoch: the Unix time of the last training row. rate: the walk's variance a second, in error².
    error: the model's typical error. centre: its mean prediction. spread: how far from that a
        change of the gain counts as much as one of the offset.
    """

    epoch: int
    rate: float
    error: float
    centre: float
    spread: float


@dataclass
class DriftFilter:
    """One unit's correction. Times are Unix times, or 0 if unknown.

    With no `drift`, the first reference gives the centre and the error, and nothing ages.
    """

    drift: Drift | None
    terms: FloatArray = field(default_factory=lambda: np.zeros(2))
    covariance: FloatArray = field(default_factory=lambda: np.zeros((2, 2)))
    centre: float = 0.0
    error: float = 0.0  # 0 until the filter has started
    time: int = 0
    is_settled: bool = False  # whether it has accepted a reference
    suspects: int = 0  # how many that agree have come in a row
    suspect: tuple[FloatArray, float, float] | None = None

    def __post_init__(self) -> None:
        if self.drift:
            self.centre, self.error, self.time = (
                self.drift.centre,
                self.drift.error,
                self.drift.epoch,
            )

    @property
    def offset(self) -> float:
        """The corrected mean is offset + gain · mean."""
        return float(self.terms[0] - self.terms[1] * self.centre)

    @property
    def gain(self) -> float:
        return float(1 + self.terms[1])

    def age(self, time: int) -> float:
        """Seconds since the last reference, or else since training; NaN if there was neither."""
        return max(time - self.time, 0) if time and self.time else np.nan

    def correct(self, time: int, mean: float, std: float) -> tuple[float, float]:
        """The model's mean and deviation, as they should be at that time."""
        loading = np.array([1, mean - self.centre])
        covariance = self._aged(time, mean) if self.drift else self.covariance
        return mean + loading @ self.terms, np.sqrt(std**2 + loading @ covariance @ loading)

    def learn(self, time: int, mean: float, std: float, reference: float) -> None:
        """From the true value behind the model's own, uncorrected, mean and deviation."""
        if not self.error:
            self.centre, self.error = mean, std
        self.covariance, self.time = self._aged(time, mean), time or self.time
        reading = (np.array([1, mean - self.centre]), reference - mean, std**2)
        surprise = self._surprise(*reading)
        if surprise > SUSPECT:
            if self._is_confirmed(*reading):
                surprise = 0
            else:
                self.suspect = reading
        if surprise <= SUSPECT:
            self.suspects, self.is_settled = 0, True
        self._observe(*reading[:2], std**2 * max(surprise / SUSPECT, 1))

    def _aged(self, time: int, mean: float) -> FloatArray:
        elapsed = max(time - self.time, 0) if self.time else 0
        is_new = not (self.is_settled or self.suspects)
        rate = self.drift.rate if self.drift else UNDATED_RATE
        variance = self.error**2 * (rate * elapsed + START * is_new)
        spread = self.drift.spread**2 if self.drift else mean**2 + self.centre**2 + self.error**2
        return self.covariance + np.diag([variance, variance / spread if spread else 0])

    def _is_confirmed(self, loading: FloatArray, residual: float, noise: float) -> bool:
        """Suppose that the sensor jumped before the last suspect. Keep that if it explains this
        one too, and they are two on a new unit, or three."""
        before, run, self.suspects = (self.terms, self.covariance), self.suspects, 1
        if run and self.suspect:
            jump = self.suspect[1] - self.suspect[0] @ self.terms
            size = self.centre**2 + 4 * jump**2
            self.covariance = self.covariance + np.diag([jump**2, jump**2 / size if size else 0])
            self._observe(self.suspect[0], self.suspect[1], noise)
            if self._surprise(loading, residual, noise) <= AGREEING:
                if run > self.is_settled:
                    return True
                self.suspects = 2
            self.terms, self.covariance = before
        return False

    def _surprise(self, loading: FloatArray, residual: float, noise: float) -> float:
        """The squared innovation over its variance."""
        variance = noise + loading @ self.covariance @ loading
        return float((residual - loading @ self.terms) ** 2 / variance)

    def _observe(self, loading: FloatArray, residual: float, noise: float) -> None:
        gain = self.covariance @ loading / (noise + loading @ self.covariance @ loading)
        kept = np.eye(2) - np.outer(gain, loading)
        self.terms = self.terms + gain * (residual - loading @ self.terms)
        self.covariance = kept @ self.covariance @ kept.T + noise * np.outer(gain, gain)
