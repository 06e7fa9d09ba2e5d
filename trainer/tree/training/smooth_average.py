"""Fit a sensor's log by a linear trend plus a GP, averaging kernels by blocked cross-validation.

Neighbouring rows share their weather and their drift. Leave-one-out validation rewards a model for
learning those, though they are gone a week later. Holding out whole blocks does not.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.gp.fitting import KernelFit, spread_of
from kriglet.trainer.gp.kernels import SHAPES, Kernel, Part
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.fitted.backtest import BLOCKS, block_numbers
from kriglet.trainer.tree.target.transform import Moments
from kriglet.trainer.tree.target.trend import LinearTrend

FEWEST_ROWS = 4 * BLOCKS  # With fewer, a block's mean error is mostly noise.
MOST_ROWS = 6000  # A longer log is thinned evenly for the choice.
_KNOTS = 64  # inducing points of the Nyström features
_SHAPE = "matern32"
# The candidates: lengths in standard deviations of all inputs together, and the variance of the GP
# over that of the noise. A ratio of next to nothing is the trend alone.
_LENGTHS, _RATIOS, _NO_GP = (0.5, 1.0, 2.0, 4.0), (0.1, 1.0, 10.0, 100.0, 1000.0), 1e-6
# A candidate's weight is its squared error to this power. On two-week logs, the best one alone had
# up to 1.5 times the error of least squares; this average had at most 1.1 times.
_SHARPNESS = -6
# The prior variance of a standardised slope, over the target's variance. It steadies the slopes of
# inputs that move together, such as temperature and humidity.
_SLOPE_VARIANCE = 2.0
_MOST_CORRELATION = 0.98  # so that a hundred rows are worth at least one


class SmoothFit(NamedTuple):
    """A trend, and a kernel for its residuals.

    independent: the effective sample size of one row, (1 − r)/(1 + r).
    held_out: each row's predictive moments given the other blocks.
    """

    trend: LinearTrend
    fit: KernelFit
    independent: float
    held_out: Moments


def smooth_fit(
    space: Space, points: FloatArray, values: FloatArray, weights: FloatArray
) -> SmoothFit:
    """Average kernels by their errors on held-out blocks, for rows in the order of time.

    Each candidate is a Bayesian linear model in the trend's columns and the Nyström features of a
    Matérn 3/2 kernel. With r the lag-one correlation of the trend's residuals, τ = (1 + r)/(1 − r)
    rows are worth one, so each has the variance τσ².
    """
    trend = LinearTrend.fit(replace(space, logs={}), points, values, weights)
    trend = trend.with_noise_line(points, values, weights)
    centre, scale, _ = trend.at(points)
    design, residuals = trend.design(points), values - centre
    scaled = np.sqrt(weights) * residuals / scale
    correlation = scaled[1:] @ scaled[:-1] / (scaled @ scaled + 1e-300)
    correlation = np.clip(correlation, 0, _MOST_CORRELATION)
    independent = float((1 - correlation) / (1 + correlation))
    spread = weights @ (values - np.average(values, weights=weights)) ** 2
    ridge = np.full(design.shape[1], weights @ residuals**2 / spread / _SLOPE_VARIANCE + 1e-12)
    ridge[0] = 0

    coordinates = space.coordinates(points)
    lengths = spread_of(coordinates, space.groups) * np.sqrt(len(space.groups))
    places = (coordinates - coordinates[0]) / lengths
    knots = places[_farthest_points(places, _KNOTS)]
    among, across = (scipy.spatial.distance.cdist(each, knots) for each in (knots, places))

    def regression(parts: list[tuple[float, float]]) -> _BlockedRidge:
        """The linear model for a kernel that sums these (variance ratio, length) parts."""
        inner, outer = (sum(v * SHAPES[_SHAPE](r / s) for v, s in parts) for r in (among, across))
        sizes, directions = np.linalg.eigh(inner)
        kept = sizes > 1e-10 * sizes.max()
        features = outer @ (directions[:, kept] / np.sqrt(sizes[kept]))
        columns = np.c_[design / scale[:, None], features]
        return _BlockedRidge(columns, values / scale, independent * weights, ridge)

    def error(model: _BlockedRidge, ratio: float) -> float:
        return float(weights @ (values - scale * model.held_out(ratio)) ** 2) + 1e-300

    models = [regression([(1.0, length)]) for length in _LENGTHS]
    errors = np.array([[error(model, ratio) for ratio in _RATIOS] for model in models])
    least = min(errors.min(), no_gp_error := error(models[0], _NO_GP))
    shares = (errors / least) ** _SHARPNESS + 1e-30
    # Each length keeps its candidates' share of the weight, and their geometric mean ratio.
    ratios = np.exp(shares @ np.log(_RATIOS) / shares.sum(axis=1)) * shares.sum(axis=1)
    ratios /= shares.sum() + (no_gp_error / least) ** _SHARPNESS
    model = regression(list(zip(ratios, _LENGTHS, strict=True)))

    coefficients, size = model.coefficients(), design.shape[1]
    misses = model.values - model.columns @ coefficients
    noise = float(np.average(misses**2, weights=weights)) + 1e-12 * values.var()
    covariance = np.linalg.inv(model.gram[:size, :size] + np.diag(ridge))
    parts = [Part(_SHAPE, noise * r, s) for r, s in zip(ratios, _LENGTHS, strict=True)]
    held_out = scale * model.held_out(), noise * scale**2 * model.leverages(), noise * scale**2
    trend = replace(trend, coefficients=coefficients[:size], covariance=covariance)
    fit = KernelFit(Kernel(tuple(parts), space.collapse(tuple(lengths))), noise)
    return SmoothFit(trend, fit, independent, Moments(*held_out))


class _BlockedRidge:
    """Ridge regression, cross-validated by blocks: values ~ N(columns · β, 1 / weights), with
    βⱼ ~ N(0, 1 / ridgeⱼ) for the first columns and N(0, ratio) for the rest."""

    def __init__(
        self, columns: FloatArray, values: FloatArray, weights: FloatArray, ridge: FloatArray
    ) -> None:
        self.columns, self.values, self._ridge = columns, values, ridge
        numbers = block_numbers(len(values))
        self._blocks = [numbers == block for block in range(BLOCKS)]
        self._grams = [columns[b].T * weights[b] @ columns[b] for b in self._blocks]
        self._crosses = [columns[b].T @ (weights * values)[b] for b in self._blocks]
        self.gram, self._cross = np.sum(self._grams, axis=0), np.sum(self._crosses, axis=0)

    def coefficients(self) -> FloatArray:
        """The posterior mean of β, given all rows."""
        return np.linalg.solve(self.gram + self._prior(1.0), self._cross)

    def held_out(self, ratio: float = 1.0) -> FloatArray:
        """(n,) each row's mean, given the other blocks."""
        precision, means = self.gram + self._prior(ratio), np.empty(len(self.values))
        for rows, gram, cross in zip(self._blocks, self._grams, self._crosses, strict=True):
            coefficients = np.linalg.solve(precision - gram, self._cross - cross)
            means[rows] = self.columns[rows] @ coefficients
        return means

    def leverages(self) -> FloatArray:
        """(n,) the variances of the `held_out` means, over the noise variance."""
        precision, variances = self.gram + self._prior(1.0), []
        for block, gram in zip(self._blocks, self._grams, strict=True):
            columns = self.columns[block].T
            variances.append((columns * np.linalg.solve(precision - gram, columns)).sum(axis=0))
        return np.maximum(np.concatenate(variances), 0)

    def _prior(self, ratio: float) -> FloatArray:
        return np.diag(np.r_[self._ridge, np.full(len(self.gram) - len(self._ridge), 1 / ratio)])


def binned(points: FloatArray, places: FloatArray, count: int) -> FloatArray:
    """The points, each moved to the most central point of its cell, of at most `count` cells.

    places: the points in the kernel's metric. A smooth kernel cannot tell the rows of a cell apart,
    so one exact GP can hold a log of any length.
    """
    centres = _farthest_points(places, count)
    if len(centres) < count:
        return points
    cell = scipy.spatial.KDTree(places[centres]).query(places)[1]
    means = np.column_stack([np.bincount(cell, column) for column in places.T])
    distances = np.linalg.norm(places - (means / np.bincount(cell)[:, None])[cell], axis=1)
    order = np.lexsort((distances, cell))
    return points[order[np.searchsorted(cell[order], cell)]]


def _farthest_points(places: FloatArray, count: int) -> IntArray:
    """Up to `count` distinct rows, each the farthest from those before it (Gonzalez, 1985)."""
    columns, chosen = np.ascontiguousarray(places.T), [0]
    squares = np.full(len(places), np.inf)
    while len(chosen) < count:
        squares = np.minimum(squares, ((columns - columns[:, chosen[-1], None]) ** 2).sum(axis=0))
        if not squares.max() > 0:
            break
        chosen.append(int(squares.argmax()))
    return np.array(chosen)
