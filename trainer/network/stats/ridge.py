"""Ridge regression with varying coefficients, and a regression of its errors' variance.

Each coefficient is linear in some "gates", which run from 0 to 1. Cross-validation over days
chooses the penalty. The pooled forecaster and the filling of gaps use both regressions.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.data.schedule import LEVEL

FOLDS = 5  # Day d is in fold d mod 5, so each fold sees every weekday.
# Penalties on the first gate's weights and on the others', relative to the Gram matrix's diagonal.
_RIDGES = ((10, 1e6), (1, 1), (0.3, 0.3), (0.1, 0.1), (0.03, 0.03), (0, 0.1), (0, 0.01), (0, 1e-3))
_PRIOR_EXAMPLES = 20.0  # the weight of the prior, so that a fit to few examples stays cautious
_MAX_EXAMPLES = 30_000  # More are thinned in the variance's regression, for speed.


def folds_of(rows: IntArray, period: int, length: int) -> IntArray:
    """Each row's cross-validation fold: by day, or by tenths of a record of under ten days."""
    return rows // max(min(period if period > 1 else length, length // 10), 1) % FOLDS


def ridge_solution(gram: FloatArray, penalty: FloatArray) -> FloatArray:
    """v = [(XᵀX + penalty)⁻¹ Xᵀy; −1] for each Gram matrix G of [X y]. Then ‖X w − y‖² = vᵀ G v."""
    weights = np.linalg.solve(gram[..., :-1, :-1] + penalty, gram[..., :-1, -1:])
    return np.concatenate([weights, -np.ones((*gram.shape[:-2], 1, 1))], axis=-2)


def held_out_losses(grams: FloatArray, penalty: FloatArray) -> FloatArray:
    """(folds,) each fold's squared error under a ridge fit to the others, from their Grams."""
    solutions = ridge_solution(grams.sum(axis=0) - grams, penalty)
    return np.asarray(solutions.mT @ grams @ solutions)[:, 0, 0]


class GatedRidge:
    """target ≈ Σ gate[g] · weight[g, f] · feature[f], for (m, g) gates of which the first is 1.

    Features share one unit, and the first is of a typical size. unshrunk: those that get a fiftieth
    of the penalty.
    """

    def __init__(
        self,
        gates: FloatArray,
        features: FloatArray,
        targets: FloatArray,
        folds: IntArray,
        unshrunk: Sequence[int],
    ) -> None:
        self._gate_means = np.r_[0, gates[:, 1:].mean(axis=0)]
        self._shape, self._unshrunk = (gates.shape[1], features.shape[1]), list(unshrunk)
        self._min_ridge = _PRIOR_EXAMPLES / len(targets) + 1e-4
        gates, count = gates - self._gate_means, gates.shape[1] * features.shape[1]
        self._grams = np.zeros((FOLDS, count + 1, count + 1))
        for fold, gram in enumerate(self._grams):
            for rows in np.array_split(own := np.flatnonzero(folds == fold), len(own) // 2000 + 1):
                design = (gates[rows, :, None] * features[rows, None]).reshape(len(rows), count)
                design = np.column_stack([design, targets[rows]])
                gram += design.T @ design

    def solve(self, without: Sequence[int] = ()) -> tuple[FloatArray, float]:
        """The (g, f) weights; and the optimism, their held-out squared error over that in training.

        The penalty is the strongest within one standard error of the best in cross-validation, so
        that a few odd days do not decide. without: features to leave out.
        """
        gate, feature = np.indices(self._shape).reshape(2, -1)
        used = np.r_[~np.isin(feature, without), True]
        grams = self._grams * np.outer(used, used)
        whole = grams.sum(axis=0)
        sizes = np.diag(whole)[feature] + whole[0, 0] + 1e-9
        sizes[self._unshrunk] /= 50
        ridges = (np.where(gate == 0, first, others) for first, others in _RIDGES)
        penalties = [np.diag(sizes * (self._min_ridge + ridge)) for ridge in ridges]
        losses = np.array([held_out_losses(grams, penalty) for penalty in penalties])
        excess = losses - losses[losses.sum(axis=1).argmin()]
        best = np.argmax(excess.mean(axis=1) <= excess.std(axis=1, ddof=1) / np.sqrt(FOLDS))
        solution = ridge_solution(whole, penalties[best])
        optimism = losses[best].sum() / max((solution.T @ whole @ solution).item(), 1e-300)
        weights = solution[:-1].reshape(self._shape)
        weights[0] -= self._gate_means @ weights
        return weights, float(np.clip(optimism, 1, 1.5))


def fit_variance(
    terms: FloatArray,
    errors: FloatArray,
    folds: IntArray,
    prior: FloatArray,
    counts: FloatArray | None = None,
) -> FloatArray:
    """w ≥ 0 with Var(error) ≈ (m, t) terms @ w, by reweighted non-negative least squares.

    w is then scaled so that normal intervals cover LEVEL in the harder folds, since days differ.
    prior: w given no example. counts: the forecasts, if of counts; a small one has little weight.
    """
    counts = np.full(len(errors), 1e9) if counts is None else counts
    few = slice(None, None, len(errors) // _MAX_EXAMPLES + 1)
    start, reliability = terms[few] @ prior + 1e-300, np.sqrt(counts / (counts + 1))[few]
    # Each weight is tied to its prior by about two examples.
    prior_rows = np.diag(np.sqrt(2 * np.mean((terms[few] / start[:, None]) ** 2, axis=0) + 1e-2))
    weights = prior
    for _ in range(4):
        rates = reliability / (0.98 * terms[few] @ weights + 0.02 * start)
        design = np.vstack([terms[few] * rates[:, None], prior_rows])
        targets = np.r_[np.minimum(errors[few] ** 2 * rates, 100), prior_rows @ prior]
        triangle = np.asarray(np.linalg.qr(np.column_stack([design, targets]), mode="r"))
        weights = scipy.optimize.nnls(triangle[:, :-1], triangle[:, -1], maxiter=200)[0]
    weights = (weights + 0.01 * prior) * (1 + _PRIOR_EXAMPLES / len(errors))
    z = scipy.special.ndtri((1 + LEVEL) / 2)
    scores = np.abs(errors) / np.sqrt(terms @ weights + 1e-300) / z
    large = counts >= 10  # Only these forecasts set the scale.
    scales = [np.quantile(scores[large & (folds == k)], LEVEL) for k in np.unique(folds[large])]
    share = large.sum() / (len(errors) / 10 + large.sum() + 100)
    return np.asarray(weights * (1 + share * (np.quantile(scales or [1], 0.8) - 1)) ** 2)


def forward_selection(
    covariance: FloatArray, noise: FloatArray, target: int, most: int, least_gain: float = -1
) -> list[int]:
    """`target`, then the variables whose noisy values most reduce its variance: `most` in all.

    Observing j reduces it by C[target, j]² / (C[j, j] + noise[j]), with C given those before.
    """
    left, chosen = covariance.copy(), [target]
    while len(chosen) < min(len(covariance), most):
        totals = np.diag(left) + noise
        gains = left[target] ** 2 / totals
        gains[chosen] = -1
        if gains[best := int(gains.argmax())] <= least_gain:
            break
        left -= np.outer(left[best], left[best]) / totals[best]
        chosen.append(best)
    return chosen


def hat_basis(knots: FloatArray | IntArray, at: FloatArray | IntArray) -> FloatArray:
    """(m, knots) each knot's share in a linear interpolation. They add up to 1."""
    return np.column_stack([np.interp(at, knots, row) for row in np.eye(len(knots))])


def gated_sum(
    weights: FloatArray, share: FloatArray, gates: FloatArray, features: FloatArray
) -> FloatArray:
    """(m,) Σ share[k] gate[g] weight[k, g, f] feature[f]. The weights may lack the later gates."""
    total = np.zeros(len(share))
    for knot, table in enumerate(weights):
        part = share[:, knot]
        rows = np.flatnonzero(part)
        total[rows] += part[rows] * np.sum(gates[rows, : len(table)] @ table * features[rows], 1)
    return total
