"""A regressor's linear trend: a least-squares plane, whose residuals the GP then models."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.tree.data.space import Space, with_logarithms

# A line through the residuals' sizes would reach zero at some level. Rows there would then decide
# the whole fit, so the noise stays above this share of its mean.
_LEAST_NOISE = 0.4


class TrendValues(NamedTuple):
    """The trend at n points: value = centre + scale · (f + noise), where f is the GP. `leverage` is
    the variance of the centre, in units of a row's noise variance."""

    centre: FloatArray
    scale: FloatArray
    leverage: FloatArray


@dataclass(frozen=True)
class LinearTrend:
    """centre = z · coefficients, where z is 1 and then the standardised inputs `axes`.

    logs: input -> c, for those that enter as log(x + c).
    scaling: (2, k) the means and the deviations of those k inputs.
    covariance: (k + 1, k + 1) of the coefficients, over the noise variance.
    noise_line: (k + 1,) z times this is the size of the noise there, 1 on average.
    """

    axes: tuple[int, ...]
    logs: dict[int, float]
    scaling: FloatArray
    coefficients: FloatArray
    covariance: FloatArray
    noise_line: FloatArray

    @classmethod
    def fit(cls, space: Space, points: FloatArray, values: FloatArray, weights: FloatArray) -> Self:
        """Weighted least squares on the space's plain inputs: β = (ZᵀWZ)⁺ ZᵀWy."""
        axes, logs = space.plain_axes(points), space.logs
        columns = with_logarithms(points, logs)[:, axes]
        scaling = np.array([columns.mean(axis=0), columns.std(axis=0)])
        constant = np.eye(len(axes) + 1)[0]
        trend = cls(tuple(axes), logs, scaling, constant, np.diag(constant), constant)
        design = trend.design(points)
        # Inputs that are sums of others leave directions with no information but rounding.
        covariance = np.linalg.pinv(design.T * weights @ design, 1e-12, hermitian=True)
        middle = np.average(values, weights=weights)
        coefficients = covariance @ (design.T * weights @ (values - middle)) + middle * constant
        return replace(trend, coefficients=coefficients, covariance=covariance.astype(float))

    def with_noise_line(self, points: FloatArray, values: FloatArray, weights: FloatArray) -> Self:
        """With a noise that changes with the trend's value: |residual| regressed on the centre."""
        centre = self.at(points).centre
        sizes, middle = np.abs(values - centre), np.average(centre, weights=weights)
        spread = weights @ (centre - middle) ** 2 * np.average(sizes, weights=weights)
        if not spread > 0:
            return self
        line = weights @ ((centre - middle) * sizes) / spread
        constant = np.eye(len(self.coefficients))[0]
        return replace(self, noise_line=constant + line * (self.coefficients - middle * constant))

    def design(self, points: FloatArray) -> FloatArray:
        """(n, k + 1) the rows z."""
        columns = with_logarithms(points, self.logs)[:, self.axes]
        return np.c_[np.ones(len(points)), (columns - self.scaling[0]) / self.scaling[1]]

    def at(self, points: FloatArray) -> TrendValues:
        """The trend at points (n, d). Not by BLAS, whose last bit depends on the number of rows."""
        design = self.design(points)
        centre, line = (np.einsum("ij,j", design, b) for b in (self.coefficients, self.noise_line))
        scale = _softly_above(line, _LEAST_NOISE) / _softly_above(np.ones(1), _LEAST_NOISE)
        leverage = np.einsum("ij,jk,ik->i", design, self.covariance, design) / scale**2
        return TrendValues(centre, scale, np.maximum(leverage, 0))

    def to_record(self) -> Record:
        arrays = {key: getattr(self, key) for key in ("coefficients", "covariance", "noise_line")}
        values = {"axes": list(self.axes), "logs": list(self.logs.items())}
        return Record(values, {"standards": self.scaling, **arrays}, version=3)

    @classmethod
    def from_record(cls, record: Record, inputs: int) -> Self:
        axes = tuple(map(int, record.values["axes"]))
        logs = {int(axis): float(offset) for axis, offset in record.values["logs"]}
        size, scaling = len(axes) + 1, record.floats("standards", 2, len(axes))
        require({*axes, *logs} <= set(range(inputs)), (scaling[1] > 0).all())
        coefficients, line = record.floats("coefficients", size), record.floats("noise_line", size)
        return cls(axes, logs, scaling, coefficients, record.floats("covariance", size, size), line)


def _softly_above(values: FloatArray, floor: float) -> FloatArray:
    """max(values, floor) with its corner rounded, which export approximates in fewer terms."""
    return (values + floor + np.hypot(values - floor, floor)) / 2
