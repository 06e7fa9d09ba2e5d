"""The effect of inputs such as the weather, as an additive model.

    effect(t) = Σᵢ fᵢ(xᵢ(t), time of day) + gᵢ(running mean of xᵢ, time of day)

Each curve is piecewise linear between quantiles, so heating and cooling can both raise a load. It
is a ridge regression on hinges, after the profile and the level are taken from both sides: else a
holiday season's low readings would be put down to its weather.
"""

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.stats.ridge import FOLDS, ridge_solution

_QUANTILES = (0, 0.15, 0.4, 0.65, 0.85, 0.95, 1)  # Closer at the top, where cooling and rain are.
# On the plain hinges, and on those that vary through the day. Blocks of time choose the pair.
_RIDGES = [(a, b) for a in (1e9, 300, 30, 3, 0.3) for b in (1e9, 300, 30, 3) if b >= a]
_AUTOCORRELATIONS = (0, 0.25, 0.5, 0.75, 0.9)  # of the errors; chosen with the ridges
_WAVES = np.array([[1, 1, 1, 1], [0.5, 0, -0.5, 0], [0, 0.5, 0, -0.5]])  # by part of the day


class EffectDesign:
    """The regression's columns, for (rows, inputs · INPUT) inputs at (rows,) steps of the day."""

    def __init__(self, inputs: FloatArray, slots: IntArray, period: int) -> None:
        given = inputs.reshape(len(inputs), -1, at.INPUT)
        self.known = (given[..., at.STALENESS] == 1).all(axis=1)
        values = given[..., [at.GIVEN, at.SMOOTHED]].reshape(len(inputs), -1)
        self._knots = [_knots(column[self.known]) for column in values.T]
        self._sizes = values[self.known].std(axis=0) + 1e-300
        hinges = np.hstack([self._hinges(k, column) for k, column in enumerate(values.T)])
        parts = np.arange(at.DAY_PARTS) / at.DAY_PARTS
        waves = [np.interp(slots / period, parts, wave, period=1) for wave in _WAVES]
        self._columns = np.hstack([hinges * wave[:, None] for wave in waves])

    def fit(
        self, z: FloatArray, cells: IntArray, level_rate: float
    ) -> tuple[FloatArray, FloatArray]:
        """The curves as a learner holds them, and each row's effect, for (rows,) readings.

        cells: rows with one number share a value of the profile.
        """
        used = self.known & ~np.isnan(z)
        weights = np.zeros(self._columns.shape[1])
        if used.sum() >= 2 * FOLDS:
            both = np.column_stack([self._columns, z])[used]
            weights = _ridge(_anomalies(both, cells[used], level_rate))
        effect = self._columns @ weights
        centre = effect[self.known].mean()
        by_curve = weights.reshape(len(_WAVES), len(self._knots), -1)
        curves = []
        for k, knots in enumerate(self._knots):
            values = _WAVES.T @ by_curve[:, k] @ self._hinges(k, knots).T
            curves += [knots, values.ravel() - centre / len(self._knots)]
        return np.concatenate(curves), np.where(self.known, effect - centre, 0)

    def _hinges(self, k: int, values: FloatArray) -> FloatArray:
        """(m, KNOTS − 1) a line through the middle knot, and a hinge at each inner knot."""
        knots = self._knots[k]
        bends = np.maximum(values[:, None] - knots[1:-1], 0)
        return np.column_stack([values - knots[at.KNOTS // 2], bends]) / self._sizes[k]


def _knots(values: FloatArray) -> FloatArray:
    """KNOTS rising knots. Where quantiles coincide, as for rain, the widest gaps are halved."""
    knots = np.unique(np.quantile(values, _QUANTILES))
    knots = knots[np.r_[True, np.diff(knots) > 1e-3 * np.ptp(knots)]]
    knots = knots if len(knots) > 1 else knots + np.array([0, 1 + abs(knots[0])])
    while len(knots) < at.KNOTS:
        widest = np.diff(knots).argmax()
        knots = np.insert(knots, widest + 1, knots[widest : widest + 2].mean())
    return knots


def _anomalies(columns: FloatArray, cells: IntArray, level_rate: float) -> FloatArray:
    """The columns less each cell's mean, and then less their exponential moving average."""
    cells = np.unique(cells, return_inverse=True)[1]
    totals = np.zeros((cells.max() + 1, columns.shape[1]))
    np.add.at(totals, cells, columns)
    columns = columns - (totals / np.bincount(cells)[:, None])[cells]
    level = scipy.signal.lfilter([level_rate], [1, level_rate - 1], columns, axis=0)
    return np.asarray(columns - level)


def _ridge(both: FloatArray) -> FloatArray:
    """The weights of all columns but the last, which is the target.

    The errors are taken as an AR(1), so the rows are whitened: (rowₜ − ρ rowₜ₋₁) / √(1 − ρ²). A
    large ρ fits the next step, and a small one the next day. So ρ and the ridges are those that
    give the least product of two variances in held-out blocks of time: that of the error, and that
    of what the error before it leaves unexplained.
    """
    size = both.shape[1]
    blocks = np.array_split(np.hstack([both[1:], both[:-1]]), FOLDS)
    grams = np.array([block.T @ block for block in blocks])
    now, across, before = grams[:, :size, :size], grams[:, :size, size:], grams[:, size:, size:]
    is_plain, fits = np.arange(size - 1) < (size - 1) // len(_WAVES), []
    for rho in _AUTOCORRELATIONS:
        own = (now - rho * (across + across.mT) + rho**2 * before) / (1 - rho**2)
        others = own.sum(axis=0) - np.r_[own, 0 * own[:1]]  # without each block, and then with all
        for ridges in _RIDGES:
            penalty = np.diag(np.where(is_plain, *ridges))
            solutions = ridge_solution(others, penalty)
            v = solutions[:-1]
            variance, covariance = ((v.mT @ gram @ v).sum() for gram in (now, across))
            fits.append((variance**2 - covariance**2, solutions[-1, :-1, 0]))
    return np.asarray(min(fits, key=lambda fit: fit[0])[1])
