"""The weights of a wide leaf whose terms are chosen, and a deviation that stays honest."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import ndtr

from kriglet.codegen.layered.table import TABLE_ERROR
from kriglet.codegen.layered.wide import WideKernel, WideLeaf, term_values
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.surfaces.intervals import Z95

MOST_LOG_WEIGHT = 300  # keeps a logarithm's weights within 32 bits
_STD_RIDGE, _STD_TOLERANCE = 1e-7, 1e-4
_STD_ROOM = 0.5
_OVERSHOOT = 0.25  # of the range seen in a cell, which its limits allow on each side


class Targets(NamedTuple):
    """What a layer has to learn at each sample.

    channels: (n, 2) the mean, and the logarithm of the deviation, less what earlier layers give.
    stds: (n,) the trained deviation, in the units of the mean's channel. unit: a typical one.
    tolerance, most_weight, most_room: how far rounding may move that channel, the largest weight
        that it can hold, and how far it may pass the samples.
    """

    channels: FloatArray
    stds: FloatArray
    unit: float
    tolerance: float
    most_weight: float = np.inf
    most_room: float = np.inf


@dataclass(frozen=True)
class Batch:
    """Some of a cell's samples, with their shares of its weight."""

    rows: IntArray
    steps: IntArray  # above the cell's low corner
    share: FloatArray

    def centred(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Values (m, n) made ready for least squares, in place, and the means that they lost."""
        means = values @ self.share
        values -= means[:, None]
        values *= np.sqrt(self.share)
        return values, means


def solved(
    leaf: WideLeaf,
    kernel: WideKernel | None,
    targets: Targets,
    fitted: Batch,
    spare: Batch,
    ridge: float,
) -> WideLeaf:
    """The leaf with weights from one batch. Its error on the spare batch widens its deviation."""
    frame, degrees, points = leaf.frame, leaf.degrees, leaf.points
    basis, means = fitted.centred(term_values(frame, degrees, points, kernel, fitted.steps))
    gram, errors = basis @ basis.T, term_errors(degrees, len(points))
    unseen = term_values(frame, degrees, points, kernel, spare.steps)

    def solve(
        wanted: FloatArray, ridge: float, tolerance: float, most: float
    ) -> tuple[FloatArray, float]:
        """Weights and a constant. The ridge rises until they can be rounded within the tolerance,
        or it would do more harm than the rounding."""
        centred, (level,) = fitted.centred(wanted[None].copy())
        cross = basis @ centred[0]
        while True:
            weights = np.linalg.solve(gram + ridge * np.eye(len(gram)), cross)
            sizes, largest = np.abs(weights), np.abs(weights).max(initial=0)
            rounding = 1.1 * (sizes @ errors + (len(sizes) + 8) * largest / 2**27)
            excess = max(
                rounding / tolerance * is_worth(ridge, float(sizes @ sizes), tolerance),
                largest / most,
            )
            if excess <= 1:
                return weights, level - means @ weights
            ridge *= min(1.5 * excess**2.5, 100)

    mean, log_std = targets.channels[fitted.rows].T
    (spare_mean, spare_log), spare_stds = targets.channels[spare.rows].T, targets.stds[spare.rows]
    mean_weights, mean_level = solve(mean, ridge, targets.tolerance, targets.most_weight)
    distances = (spare_mean - mean_level - mean_weights @ unseen) / spare_stds
    # The copy strays most where the model is least sure, so its error is taken as a share of that.
    widened = log_std + np.log1p(np.minimum(spare.share @ distances**2, 1e12)) / 2
    std_tolerance = min(_STD_TOLERANCE, targets.tolerance / targets.stds.max() / 4)
    std_weights, std_level = solve(widened, _STD_RIDGE, std_tolerance, MOST_LOG_WEIGHT)

    seen = np.vstack([np.c_[mean, widened], np.c_[spare_mean, spare_log]])
    least, most = seen.min(axis=0), seen.max(axis=0)
    room = np.minimum(_OVERSHOOT * (most - least), [targets.most_room, _STD_ROOM])
    log_widths = np.clip(std_level + std_weights @ unseen, least[1], most[1] + room[1]) - spare_log
    lift = np.array([0, covering(spare.share, distances, log_widths)])
    return replace(
        leaf,
        weights=np.column_stack([mean_weights, std_weights]),
        constant=np.array([mean_level, std_level]) + lift,
        low=least - room * [1, 0] + lift,
        high=most + room + lift,
    )


def is_worth(ridge: float, squares: float, tolerance: float) -> bool:
    """Whether a ridge on weights with that sum of squares may rise further: not once it costs
    several predictive deviations, of which the tolerance is a quarter."""
    return ridge * squares < (16 * tolerance) ** 2


def term_errors(degrees: IntArray, points: int) -> FloatArray:
    """The most that the device's value of each term is from the true one.

    Each step of Chebyshev's recurrence drops under 12 / 2^30, and k steps later that has grown at
    most (k + 1)-fold.
    """
    trend = 12 / 2**30 * (degrees * (degrees + 1) / 2).sum(axis=1)
    return np.concatenate([trend, np.full(points, TABLE_ERROR)])


def covering(share: FloatArray, distances: FloatArray, log_widths: FloatArray) -> float:
    """What to add to the logarithm of the deviation so that the intervals hold 95 % of the trained
    model's distribution. Both arrays are relative to the trained deviation."""

    def surplus(lift: float) -> float:
        reach = Z95 * np.exp(np.clip(log_widths + lift, -50, 50))
        return float(share @ (ndtr(distances + reach) - ndtr(distances - reach)) - 0.95)

    return float(scipy.optimize.brentq(surplus, -100, 100, xtol=1e-4)) if surplus(100) > 0 else 0.0
