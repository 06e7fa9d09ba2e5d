"""Simple predictors that a model should beat: the mean, least squares and nearest neighbours.

Each takes standardised training points (n, d), their values (n,) and queries (q, d). Its
deviation is that of its own errors on the training rows.
"""

from typing import NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, FloatPair
from kriglet.trainer.gp.fitting import spread_of
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import Space

_MOST_NEIGHBOURS = 40  # bounds the search; their mean already has a fortieth of the noise variance
_TRIAL_ROWS = 20_000  # on which k is chosen
_QUERIES_AT_ONCE = 1 << 14  # bounds memory


class NormalPrediction(NamedTuple):
    """Normal predictions of the target or its logarithm, and the size of what made them.

    points: those stored for a region, on average. size: bytes of arrays.
    """

    mean: FloatArray
    variance: float
    points: float
    size: float


def plain_columns(
    space: Space, points: FloatArray, values: FloatArray, queries: FloatArray
) -> FloatPair:
    """The training points and the queries as standardised numbers. A category is target-encoded:
    each value becomes the shrunk mean target of the other training rows that have it."""
    train, test = space.coordinates(points).copy(), space.coordinates(queries).copy()
    offsets = values - values.mean()
    for column, (_, labels) in enumerate(sorted(space.levels.items()), space.numeric):
        level = train[:, column].astype(int)
        sums, rows = (np.bincount(level, w * (level > 0), len(labels) + 1) for w in (offsets, 1.0))
        train[:, column] = (level > 0) * (sums[level] - offsets) / np.maximum(rows[level], 1)
        test[:, column] = (sums / (rows + 1))[test[:, column].astype(int)]
    categories = [[column] for column in range(space.numeric, train.shape[1])]
    spread = spread_of(train, [*space.groups, *categories])
    return (train - train[0]) / spread, (test - train[0]) / spread


def linear_design(space: Space, rows: Rows) -> FloatArray:
    """(n, d + 1) the rows' `plain_columns` and a constant, for least squares."""
    columns = plain_columns(space, rows.points, rows.targets, rows.points[:0])[0]
    return np.c_[columns, np.ones(len(rows))]


def overall_mean(points: FloatArray, values: FloatArray, queries: FloatArray) -> NormalPrediction:
    return NormalPrediction(np.full(len(queries), values.mean()), values.var(), 0, 8)


def least_squares(points: FloatArray, values: FloatArray, queries: FloatArray) -> NormalPrediction:
    """Least squares on the inputs and a constant."""
    design = np.column_stack([points, np.ones(len(points))])
    weights = np.linalg.lstsq(design, values, rcond=1e-8)[0]
    variance = ((values - design @ weights) ** 2).sum() / max(len(values) - len(weights), 1)
    return NormalPrediction(queries @ weights[:-1] + weights[-1], variance, 0, weights.nbytes)


def nearest_neighbours(
    points: FloatArray, values: FloatArray, queries: FloatArray
) -> NormalPrediction:
    """The mean of the k nearest rows, for the k up to 40 with the least leave-one-out error."""
    most = min(_MOST_NEIGHBOURS, len(values) - 1)
    if most < 1:
        return overall_mean(points, values, queries)
    tree = scipy.spatial.KDTree(points)
    rows = np.arange(0, len(values), 1 + len(values) // _TRIAL_ROWS)
    near = tree.query(points[rows], most + 1)[1]
    # Among repeats of one location, a row need not be its own first neighbour.
    others = np.take_along_axis(near, np.argsort(near == rows[:, None], kind="stable"), axis=1)
    means = values[others[:, :most]].cumsum(axis=1) / np.arange(1, most + 1)
    errors = ((means - values[rows, None]) ** 2).mean(axis=0)
    ranks = np.arange(errors.argmin() + 1) + 1
    batches = np.array_split(queries, 1 + len(queries) // _QUERIES_AT_ONCE)
    mean = np.concatenate([values[tree.query(some, ranks)[1]].mean(axis=1) for some in batches])
    return NormalPrediction(mean, errors.min(), len(ranks), points.nbytes + values.nbytes)


SIMPLE_PREDICTORS = {
    "nearest neighbours": nearest_neighbours,
    "linear": least_squares,
    "mean": overall_mean,
}
