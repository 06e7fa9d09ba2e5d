"""A linear-Gaussian state-space model, and what can be inferred in it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.statespace import recursions


class States(NamedTuple):
    """mean (n, d) and covariance (n, d, d) of each state, and the observations' log density.

    lagged: (n − 1, d, d) Cov(x[t], x[t + 1]) if it was asked for, and otherwise empty.
    """

    mean: FloatArray
    covariance: FloatArray
    lagged: FloatArray
    log_likelihood: float


class DisturbanceScores(NamedTuple):
    """The gradient of the log likelihood in a noise's covariance is (r rᵀ − N) / 2.

    step_r (n − 1, d) and step_n (n − 1, d, d) are for each step's noise; observation_r and
    observation_n, both (n, p), for each observation's, and 0 where that is missing.
    """

    step_r: FloatArray
    step_n: FloatArray
    observation_r: FloatArray
    observation_n: FloatArray
    log_likelihood: float


@dataclass(frozen=True)
class System:
    """States x of d dimensions at n times, each seen through p observations y:

        x[0] ~ N(mean, covariance)
        x[t + 1] = transition[t] x[t] + N(0, noise[t])
        y[t, i] = loading[t, i] · x[t] + N(0, variance[t, i])

    transition, noise: (n − 1, d, d). loading: (n, p, d). variance: (n, p).
    Each of the four may leave out its first axis if it does not change. Covariances may be
    singular, and a variance may be 0. Observations are (n, p), with NaN for missing.
    """

    mean: FloatArray
    covariance: FloatArray
    transition: FloatArray
    noise: FloatArray
    loading: FloatArray
    variance: FloatArray

    def log_likelihood(self, observations: FloatArray) -> float:
        """log p(y), in memory that does not grow with n."""
        return float(recursions.forward(False, *self._arrays(observations))[0])

    def filter(self, observations: FloatArray) -> States:
        """Each state given the observations up to its own time."""
        total, mean, covariance, _, _ = recursions.forward(True, *self._arrays(observations))
        return States(mean, covariance, covariance[:0], total)

    def smooth(self, observations: FloatArray, lagged: bool = False) -> States:
        """Each state given all the observations."""
        arrays = self._arrays(observations)
        total, mean, covariance, gains, innovations = recursions.forward(True, *arrays)
        lags = recursions.backward(lagged, mean, covariance, gains, innovations, *arrays[2:5])
        return States(mean, covariance, lags, total)

    def scores(self, observations: FloatArray) -> DisturbanceScores:
        """The disturbance smoother's r and N, from which any noise parameter's gradient follows."""
        arrays = self._arrays(observations)
        total, _, _, gains, innovations = recursions.forward(True, *arrays)
        r, n = recursions.scores(gains, innovations, arrays[2], arrays[4])
        return DisturbanceScores(r, n, innovations[..., 0], innovations[..., 1], total)

    def _arrays(self, observations: FloatArray) -> list[FloatArray]:
        """Checked, because the compiled loops check nothing; and of one type, to compile once."""
        (n, p), d = np.shape(observations), len(self.mean)

        def with_time_axis(name: str, *shape: int) -> FloatArray:
            array = np.asarray(getattr(self, name))
            if array.shape not in (shape, shape[1:]):
                raise ValueError(f"{name} has shape {array.shape}, not {shape} or {shape[1:]}")
            return array if array.shape == shape else array[None]

        arrays = [
            with_time_axis("mean", 1, d)[0],
            with_time_axis("covariance", 1, d, d)[0],
            with_time_axis("transition", n - 1, d, d),
            with_time_axis("noise", n - 1, d, d),
            with_time_axis("loading", n, p, d),
            with_time_axis("variance", n, p),
            observations,
        ]
        return [np.require(array, float, ["C", "W"]) for array in arrays]
