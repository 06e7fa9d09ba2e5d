"""Fit the weights of a k-d tree's high-precision ("wide") leaf by ridge regression.

Given its polynomial and kernel terms, it is fitted to a trained model's mean and log std. The ridge
rises, within limits, until rounding does little harm. The std is widened for the leaf's error.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy.special import ndtr

from kriglet.codegen.field.greedy import search_ridge
from kriglet.codegen.layered.table import TABLE_ERROR
from kriglet.codegen.layered.targets import MAX_LOG_WEIGHT, Targets
from kriglet.codegen.layered.wide import WideKernel, WideLeaf, term_values
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.surfaces.intervals import Z95

_STD_RIDGE, _STD_TOLERANCE = 1e-7, 1e-4  # the log std's first ridge, and its most rounding error
_STD_OVERSHOOT = 0.5  # A leaf's log std is capped at most this far above that of any sample.


@dataclass(frozen=True)
class Batch:
    """Some of a cell's samples, with their shares of its weight."""

    rows: IntArray
    steps: IntArray  # their integer inputs, less the cell's low corner
    share: FloatArray

    def centred(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Makes (terms, samples) values into (values − means) · √share; and gives the means."""
        means = values @ self.share
        values -= means[:, None]
        values *= np.sqrt(self.share)
        return values, means


def solved(
    leaf: WideLeaf,
    kernel: WideKernel | None,
    targets: Targets,
    fitted: Batch,
    held_out: Batch,
    ridge: float,
) -> WideLeaf:
    """The leaf with its weights, by ridge regression on `fitted`: the mean's, then the log std's.

    The variance is multiplied by 1 + the mean's squared error on `held_out`, in predictive
    variances. The std is then scaled to cover 95 % there.
    """
    frame, degrees, points = leaf.frame, leaf.degrees, leaf.points
    basis, means = fitted.centred(term_values(frame, degrees, points, kernel, fitted.steps))
    gram, errors = basis @ basis.T, term_errors(degrees, len(points))
    unseen = term_values(frame, degrees, points, kernel, held_out.steps)

    def solve(
        wanted: FloatArray, ridge: float, tolerance: float, most: float
    ) -> tuple[FloatArray, float]:
        """The terms' weights, none above `most`, and the constant."""
        centred, (level,) = fitted.centred(wanted[None].copy())
        cross, identity = basis @ centred[0], np.eye(len(gram))

        def rounding_ratio(weights: FloatArray, ridge: float) -> float:
            """The rounding error over the tolerance; above 1, the ridge rises. That error is the
            terms' own, plus about 2⁻²⁷ of the largest weight for each term, with a 10 % margin."""
            sizes, largest = np.abs(weights), np.abs(weights).max(initial=0)
            rounding = 1.1 * (sizes @ errors + (len(sizes) + 8) * largest / 2**27)
            may_rise = ridge_may_rise(ridge, float(sizes @ sizes), tolerance)
            return float(max(rounding / tolerance * may_rise, largest / most))

        weights, _ = search_ridge(
            lambda ridge: np.linalg.solve(gram + ridge * identity, cross), rounding_ratio, ridge
        )
        return weights, level - means @ weights

    mean, log_std = targets.channels[fitted.rows].T
    test_mean, test_log_std = targets.channels[held_out.rows].T
    mean_weights, mean_level = solve(mean, ridge, targets.tolerance, targets.max_weight)
    distances = (test_mean - mean_level - mean_weights @ unseen) / targets.stds[held_out.rows]
    widened = log_std + np.log1p(np.minimum(held_out.share @ distances**2, 1e12)) / 2
    std_tolerance = min(_STD_TOLERANCE, targets.tolerance / targets.stds.max() / 4)
    std_weights, std_level = solve(widened, _STD_RIDGE, std_tolerance, MAX_LOG_WEIGHT)

    seen = np.vstack([np.c_[mean, widened], np.c_[test_mean, test_log_std]])
    low, high = targets.limits(seen, _STD_OVERSHOOT)
    log_stds = np.clip(std_level + std_weights @ unseen, low[1], high[1])
    lift = np.array([0, log_std_correction(held_out.share, distances, log_stds - test_log_std)])
    weights, levels = np.column_stack([mean_weights, std_weights]), np.r_[mean_level, std_level]
    return replace(leaf, weights=weights, constant=levels + lift, low=low + lift, high=high + lift)


def ridge_may_rise(ridge: float, squares: float, tolerance: float) -> bool:
    """Whether a larger ridge is worth its harm: while the penalty ridge · Σw² < (16 · tolerance)².

    The tolerance is about a quarter of a predictive std. If the target spans many decades it cannot
    be met, and with no such limit the ridge made the fit's error a hundred times larger.
    """
    return ridge * squares < (16 * tolerance) ** 2


def term_errors(degrees: IntArray, points: int) -> FloatArray:
    """The most that the device's value of each term is from the true one.

    Each step of Chebyshev's recurrence drops under 12 / 2^30, and k steps later that has grown at
    most (k + 1)-fold.
    """
    trend = 12 / 2**30 * (degrees * (degrees + 1) / 2).sum(axis=1)
    return np.concatenate([trend, np.full(points, TABLE_ERROR)])


def log_std_correction(share: FloatArray, distances: FloatArray, log_widths: FloatArray) -> float:
    """The c to add to the log std for 95 % coverage of the trained model's distribution:

        Σ share · (Φ(d + 1.96 exp(w + c)) − Φ(d − 1.96 exp(w + c))) = 0.95

    for the means' distances d in trained stds, and w = log(the leaf's std / trained std).
    """

    def surplus(lift: float) -> float:
        reach = Z95 * np.exp(np.clip(log_widths + lift, -50, 50))
        return float(share @ (ndtr(distances + reach) - ndtr(distances - reach)) - 0.95)

    return float(scipy.optimize.brentq(surplus, -100, 100, xtol=1e-4)) if surplus(100) > 0 else 0.0
