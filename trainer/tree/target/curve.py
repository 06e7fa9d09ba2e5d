"""A regressor's trend for a handful of rows of one input, as in a two-point calibration."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.tree.target.trend import TrendValues

MOST_ROWS = 10  # Up to this many rows cannot fix a kernel, so they get a curve in place of a GP.
GUESSED_NOISE = 0.01  # of the input's range: a guess, where the rows cannot measure the noise


@dataclass(frozen=True)
class Curve:
    """A monotone cubic through (x, y) (Fritsch and Butland, 1984), with straight ends.

    x, y: (k,) the knots, with x rising. std: (k,) the noise at each.
    leverage: the variance of a knot's y over that of the noise.
    """

    x: FloatArray
    y: FloatArray
    std: FloatArray
    leverage: float

    @classmethod
    def fit(cls, inputs: FloatArray, values: FloatArray, noise: float | None) -> tuple[Self, bool]:
        """The curve for rows (n,) at two or more inputs, and whether its noise is only a guess.

        It interpolates the rows, unless they plainly scatter or the variance `noise` is given. Then
        its knots come from a smoothing spline.
        """
        x, which, counts = np.unique(inputs, return_inverse=True, return_counts=True)
        y = np.bincount(which, values) / counts
        scatter = float(((values - y[which]) ** 2).sum())
        slopes = np.diff(y) / np.diff(x)
        if noise is None and not (scatter > 1e-20 * values.var() or _zigzags(slopes)):
            steepest = np.maximum(np.abs(np.r_[slopes, 0]), np.abs(np.r_[0, slopes]))
            rise = np.maximum(steepest * np.ptp(x), GUESSED_NOISE * np.ptp(y))
            return cls(x, y, GUESSED_NOISE * rise, 1.0), True
        smooth, variance, leverage = _smoothing_spline(x, y, counts, scatter, noise)
        if (sign := np.sign(y[-1] - y[0])) and (sign * slopes >= 0).all():
            smooth = sign * np.maximum.accumulate(sign * smooth)
        return cls(x, smooth, np.full(len(x), np.sqrt(variance)), leverage), False

    @property
    def noise(self) -> float:
        """The typical variance of a row."""
        return float(np.median(self.std) ** 2)

    def at(self, points: FloatArray) -> TrendValues:
        """The curve at points (n, 1). Its distance from the chord adds to its uncertainty."""
        inputs = points[:, 0]
        inside, slopes = np.clip(inputs, *self.x[[0, -1]]), np.diff(self.y) / np.diff(self.x)
        centre = scipy.interpolate.PchipInterpolator(self.x, self.y)(inside)
        std = np.exp(np.interp(inside, self.x, np.log(self.std)))
        leverage = self.leverage + ((centre - np.interp(inside, self.x, self.y)) / std) ** 2
        centre += (inputs - inside) * np.where(inputs < inside, slopes[0], slopes[-1])
        return TrendValues(centre, std / np.sqrt(self.noise), leverage)

    def to_record(self) -> Record:
        arrays = {"x": self.x, "y": self.y, "std": self.std}
        return Record({"leverage": self.leverage}, arrays, version=3)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        x, y, std = (record.floats(name, len(record.arrays["x"])) for name in ("x", "y", "std"))
        leverage = float(record.values["leverage"])
        require(0 <= leverage < np.inf, np.diff(x).min() > 0, std.min() > 0)
        return cls(x, y, std, leverage)


def _zigzags(slopes: FloatArray) -> bool:
    """Whether the slope or the curvature changes sign more than once, which suggests noise."""
    least = 1e-9 * np.abs(slopes).max()
    signs = (np.sign(each[np.abs(each) > least]) for each in (slopes, np.diff(slopes)))
    return any(np.count_nonzero(np.diff(each)) > 1 for each in signs)


def _smoothing_spline(
    x: FloatArray, y: FloatArray, counts: IntArray, scatter: float, noise: float | None
) -> tuple[FloatArray, float, float]:
    """The fitted values, the noise variance σ², and the mean leverage, of a cubic smoothing spline.

    With Q the second differences and R their overlaps (Green and Silverman, 1994, section 2.1),
    Qᵀy ~ N(0, qR + σ²QᵀN⁻¹Q), where N holds the counts. The results are posterior means over a grid
    of log q and, unless it is given, log σ². One best setting of so few rows would be a gamble.
    """
    gaps, size, repeats = np.diff(x) / np.ptp(x), len(x), counts.sum() - len(x)
    second = np.diff(np.diff(np.eye(size), axis=0) / gaps[:, None], axis=0).T
    roughness, basis = np.empty(0), np.empty((0, 0))
    if size > 2:
        beside = np.diag(gaps[1:-1], 1) / 6
        overlaps = np.diag(gaps[1:] + gaps[:-1]) / 3 + beside + beside.T
        roughness, basis = scipy.linalg.eigh(overlaps, second.T / counts @ second)
    contrasts = second @ basis
    scores, unit = y @ contrasts, np.ptp(y) ** 2 + scatter
    variances = unit * np.logspace(-10, -0.5, 39) if noise is None else np.array([noise])
    variances = np.maximum(variances, 1e-12 * unit)[:, None, None]
    total = unit * np.logspace(-6, 5, 45)[:, None] * roughness + variances
    deviance = (scores**2 / total + np.log(total)).sum(axis=2, keepdims=True)
    deviance += scatter / variances + repeats * np.log(variances)
    weights = np.exp((deviance.min() - deviance) / 2)
    weights /= weights.sum()
    shrinkage = (weights * variances / total).sum(axis=(0, 1))
    fitted = y - contrasts @ (shrinkage * scores) / counts
    # The mean of σ, since that of σ² has no bound with two degrees of freedom.
    variance = float((weights * np.sqrt(variances)).sum() ** 2)
    return fitted, variance, float((size - shrinkage.sum()) / counts.sum())
