"""Regressions over all sensors' examples at once: of a mean with gates, and of its variance."""

from collections.abc import Sequence

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.forecast import LEVEL

FOLDS = 5
# On the plain weights and on the gated ones, relative to the data's weight; the strongest first.
_RIDGES = ((10, 1e6), (1, 1), (0.3, 0.3), (0.1, 0.1), (0.03, 0.03), (0, 0.1), (0, 0.01), (0, 1e-3))
_PRIOR_EXAMPLES = 20.0
_MOST_FOR_VARIANCE = 30_000


def folds_of(rows: IntArray, period: int, length: int) -> IntArray:
    """By day, or by shorter stretches in a record of under ten days."""
    return rows // max(min(period if period > 1 else length, length // 10), 1) % FOLDS


class GatedRidge:
    """target ≈ Σ gate[g] · weight[g, f] · feature[f], for (m, g) gates of which the first is 1.

    Features are in one unit, and the first is of a typical size. The `core` ones are hardly shrunk.
    """

    def __init__(
        self,
        gates: FloatArray,
        features: FloatArray,
        targets: FloatArray,
        folds: IntArray,
        core: Sequence[int],
    ) -> None:
        self._middle = np.r_[0, gates[:, 1:].mean(axis=0)]
        self._shape, self._core = (gates.shape[1], features.shape[1]), list(core)
        self._least = _PRIOR_EXAMPLES / len(targets) + 1e-4
        gates, count = gates - self._middle, gates.shape[1] * features.shape[1]
        self._grams = np.zeros((FOLDS, count + 1, count + 1))
        for fold, gram in enumerate(self._grams):
            for rows in np.array_split(own := np.flatnonzero(folds == fold), len(own) // 2000 + 1):
                design = (gates[rows, :, None] * features[rows, None]).reshape(len(rows), count)
                design = np.column_stack([design, targets[rows]])
                gram += design.T @ design

    def solve(self, without: Sequence[int] = ()) -> tuple[FloatArray, float]:
        """The weights; and how much larger their squared error is on days left out of the fit.

        The ridges are the strongest that predict those days within a standard error of the best,
        so that a few odd days do not decide.
        """
        gate, feature = np.indices(self._shape).reshape(2, -1)
        used = np.r_[~np.isin(feature, without), True]
        grams = self._grams * np.outer(used, used)
        whole = grams.sum(axis=0)
        sizes = np.diag(whole)[feature] + whole[0, 0] + 1e-9
        sizes[self._core] /= 50

        def solved(gram: FloatArray, ridges: tuple[float, float]) -> FloatArray:
            penalty = np.diag(sizes * (self._least + np.where(gate == 0, *ridges)))
            weights = np.linalg.solve(gram[..., :-1, :-1] + penalty, gram[..., :-1, -1:])
            return np.concatenate([weights, -np.ones((*gram.shape[:-2], 1, 1))], axis=-2)

        misses = np.array([solved(whole - grams, ridges) for ridges in _RIDGES])
        losses = (misses.mT @ grams @ misses)[..., 0, 0]
        behind = losses - losses[losses.sum(axis=1).argmin()]
        best = np.argmax(behind.mean(axis=1) <= behind.std(axis=1, ddof=1) / np.sqrt(FOLDS))
        found = solved(whole, _RIDGES[best])
        optimism = losses[best].sum() / max((found.T @ whole @ found).item(), 1e-300)
        weights = found[:-1].reshape(self._shape)
        weights[0] -= self._middle @ weights
        return weights, float(np.clip(optimism, 1, 1.5))


def fit_variance(
    terms: FloatArray,
    errors: FloatArray,
    folds: IntArray,
    prior: FloatArray,
    counts: FloatArray | None = None,
) -> FloatArray:
    """The likeliest weights of (m, t) terms, none negative, scaled so that intervals cover.

    Days differ, so the scale is that of the harder folds. prior: the weights given no example.
    counts: the forecasts, if they are of counts. A small count tells little of its variance.
    """
    counts = np.full(len(errors), 1e9) if counts is None else counts
    few = slice(None, None, len(errors) // _MOST_FOR_VARIANCE + 1)
    start, heed = terms[few] @ prior + 1e-300, np.sqrt(counts / (counts + 1))[few]
    # Each weight is tied to its prior by about two examples.
    anchor = np.diag(np.sqrt(2 * np.mean((terms[few] / start[:, None]) ** 2, axis=0) + 1e-2))
    weights = prior
    for _ in range(4):
        rates = heed / (0.98 * terms[few] @ weights + 0.02 * start)
        design = np.vstack([terms[few] * rates[:, None], anchor])
        targets = np.r_[np.minimum(errors[few] ** 2 * rates, 100), anchor @ prior]
        triangle = np.asarray(np.linalg.qr(np.column_stack([design, targets]), mode="r"))
        weights = scipy.optimize.nnls(triangle[:, :-1], triangle[:, -1], maxiter=200)[0]
    weights = (weights + 0.01 * prior) * (1 + _PRIOR_EXAMPLES / len(errors))
    scores = (
        np.abs(errors) / np.sqrt(terms @ weights + 1e-300) / scipy.special.ndtri((1 + LEVEL) / 2)
    )
    fine = counts >= 10
    scales = [np.quantile(scores[fine & (folds == k)], LEVEL) for k in np.unique(folds[fine])]
    share = fine.sum() / (len(errors) / 10 + fine.sum() + 100)
    return np.asarray(weights * (1 + share * (np.quantile(scales or [1], 0.8) - 1)) ** 2)


def shares(knots: FloatArray | IntArray, at: FloatArray | IntArray) -> FloatArray:
    """(m, knots) each knot's share in a linear interpolation. They add up to 1."""
    return np.column_stack([np.interp(at, knots, row) for row in np.eye(len(knots))])


def weighed(
    weights: FloatArray, share: FloatArray, gates: FloatArray, features: FloatArray
) -> FloatArray:
    """(m,) the gated sum, for (knots, gates, features) weights. They may lack the later gates."""
    total = np.zeros(len(share))
    for knot, table in enumerate(weights):
        own = share[:, knot]
        rows = np.flatnonzero(own)
        total[rows] += own[rows] * np.sum(gates[rows, : len(table)] @ table * features[rows], 1)
    return total
