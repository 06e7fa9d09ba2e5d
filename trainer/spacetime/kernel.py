"""The separable covariance of readings at places x, x′ and times t, t′, and its fit.

    (common + near · shape(|x − x′| / length) + own · [same sensor]) · exp(−decay |t − t′|)

Each reading also has the independent variance `noise`.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp.kernels import SHAPES
from kriglet.trainer.spacetime.partition import evenly, split

_SHAPES = ("exponential", "matern32", "squared_exponential")
_LAGS = (0, 1, 3, 7)  # in steps. Their differences are 1, 2, 3, 4, 6 and 7, with no repeat.
_BLOCK, _BLOCKS = 64, 10  # sensors × lags in one term of the likelihood, and the number of terms
_VARIANCE_RANGE = (1e-4, 30.0)  # for values of variance 1
# Some sensors' distances (m, m), and their second moments at some lags (L m, L m).
LagMoments = tuple[FloatArray, FloatArray]


class SeparableKernel(NamedTuple):
    """Variances are relative to the values' own; length is in the points' unit, decay a step."""

    shape: str
    common: float
    near: float
    own: float
    noise: float
    length: float
    decay: float

    @property
    def variance(self) -> float:
        """Of the field at one sensor, without the noise."""
        return self.common + self.near + self.own

    def between(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """(n, m) for different sensors at one time."""
        distances = scipy.spatial.distance.cdist(a, b)
        return self.common + self.near * SHAPES[self.shape](distances / self.length)

    def among(self, points: FloatArray) -> FloatArray:
        """(n, n) for these sensors at one time. A lone sensor needs no position."""
        points = np.nan_to_num(points)
        return self.between(points, points) + self.own * np.eye(len(points))

    @classmethod
    def fit(cls, points: FloatArray, values: FloatArray, timed: bool = True) -> Self:
        """Maximum composite likelihood, for standardised (steps, n) values with NaN in holes.

        The log likelihood is summed over groups of neighbours, each at a few lags. It needs only
        their second moments, so its cost does not grow with the record.
        timed: False if the rows are independent repeats, not consecutive steps.
        """
        lags = np.array([lag for lag in _LAGS if lag < len(values) / 3] if timed else [0])
        groups = evenly(split(points, _BLOCK // len(lags)), _BLOCKS)
        within = [scipy.spatial.distance.cdist(points[g], points[g]) for g in groups]
        blocks = [(d, _moments(values[:, g], lags)) for d, g in zip(within, groups, strict=True)]
        distances = np.concatenate(within, axis=None)
        median = float(np.median(distances[distances > 0])) if distances.any() else 1.0
        bounds = np.log([*[_VARIANCE_RANGE] * 4, (median / 100, median * 30), (1e-3, 5)])
        start, fits = np.log([0.2, 0.4, 0.2, 0.2, median / 2, 0.3]), {}
        for shape in _SHAPES if distances.any() else _SHAPES[:1]:
            fits[shape] = scipy.optimize.minimize(
                deviance, start, (shape, blocks, lags), jac=True, bounds=bounds, tol=1e-5
            )
        shape = min(fits, key=lambda name: fits[name].fun)
        return cls(shape, *np.exp(fits[shape].x).tolist())

    def to_record(self) -> Record:
        return Record(self._asdict())

    @classmethod
    def from_record(cls, record: Record) -> Self:
        kernel = cls(**record.values)
        require(kernel.shape in SHAPES, all(0 < number < np.inf for number in kernel[1:]))
        return kernel


def deviance(
    x: FloatArray, shape: str, blocks: Sequence[LagMoments], lags: FloatArray
) -> tuple[float, FloatArray]:
    """The mean of log |Σ| + tr(Σ⁻¹ moments), and its gradient in x, the parameters' logs."""
    common, near, own, noise, length, decay = np.exp(x)
    lag_gaps = np.abs(lags[:, None] - lags)
    temporal, total, gradient = np.exp(-decay * lag_gaps), 0.0, np.zeros(6)
    for distances, moments in blocks:
        count, scaled = len(distances), distances / length
        shared = SHAPES[shape](scaled)
        d_length = (SHAPES[shape](scaled * (1 - 1e-6)) - SHAPES[shape](scaled * (1 + 1e-6))) / 2e-6
        spatial = common + near * shared + own * np.eye(count)
        covariance = np.kron(temporal, spatial) + noise * np.eye(len(moments))
        inverse = np.linalg.inv(covariance)
        total += np.linalg.slogdet(covariance)[1] + np.sum(inverse * moments)
        d_covariance = inverse - inverse @ moments @ inverse
        parts = d_covariance.reshape(len(lags), count, len(lags), count)
        d_spatial = np.einsum("aibj,ab->ij", parts, temporal)
        d_temporal = np.einsum("aibj,ij->ab", parts, spatial)
        gradient += (
            common * d_spatial.sum(),
            near * np.sum(d_spatial * shared),
            own * np.trace(d_spatial),
            noise * np.trace(d_covariance),
            near * np.sum(d_spatial * d_length),
            -decay * np.sum(d_temporal * temporal * lag_gaps),
        )
    return total / len(blocks), gradient / len(blocks)


def _moments(values: FloatArray, lags: FloatArray) -> FloatArray:
    """Each product is averaged over the steps that have both, and the whole made semi-definite."""
    stacked = np.hstack([values[lag : len(values) - lags[-1] + lag] for lag in lags])
    seen, filled = 1.0 - np.isnan(stacked), np.nan_to_num(stacked)
    pairs = seen.T @ seen
    moments = np.where(pairs > 0, filled.T @ filled / np.maximum(pairs, 1), np.eye(len(pairs)))
    eigenvalues, eigenvectors = np.linalg.eigh(moments)
    return np.asarray((eigenvectors * np.maximum(eigenvalues, 0)) @ eigenvectors.T)
