"""A fitted model's leave-one-out errors beside simple fits, and its permutation importances."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kriglet.trainer.core import scores
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.fitted.state import Fitted, Problem
from kriglet.trainer.tree.simple_predictors import plain_columns
from kriglet.trainer.tree.target.back_transform import Moments

_ASKED_LOCATIONS, _MOST_ROWS = 8000, 20_000  # Validation takes a sample of about so many.
_SHUFFLED_ROWS = 20, 120  # for each input of a large table, where each costs a leaf; at most


def validation_rows(fitted: Fitted, location: IntArray, workers: Workers) -> IntArray:
    """The rows on which a fit is validated: all, or for a large table those of some leaves."""
    experts, count = fitted.experts, len(fitted.problem.data)
    if len(fitted.partition.leaf_centres) > 1:
        chosen = np.flatnonzero(np.isin(fitted.homes(workers)[location], experts.validated()))
    else:
        chosen = np.flatnonzero(location % (1 + count * len(experts) // _ASKED_LOCATIONS) == 0)
    return chosen[:: 1 + len(chosen) // _MOST_ROWS]


def leave_one_row_out(
    problem: Problem, every: Rows, location: IntArray, sample: IntArray, unseen: Moments
) -> Moments:
    """Leave-one-row-out moments, from the leave-one-location-out moments of the `sample`.

    The location's other rows are added back by a Gaussian update. The trend was fitted to all rows,
    so the noise's share of the residual is divided by 1 − leverage, as for least squares.
    """
    rows, transform, at = every[sample], problem.transform, location[sample]
    values, known = transform.forward(rows.points, rows.targets, rows.known)
    total, noise = np.bincount(location, every.precisions)[at], unseen.noise
    noise = noise if known is None else noise + known
    others = np.maximum(total - rows.weights, 0) * (problem.data.counts[at] > 1)
    gain, mean = unseen.variance / (others * unseen.variance + noise), problem.mean + unseen.mean
    surplus = total * (problem.data.values[at] - mean) - rows.weights * (values - mean)
    mean, variance = mean + gain * surplus * (others > 0), gain * noise
    if transform.trend is not None:
        leverage = rows.weights * transform.leverages(rows.points) * noise / (variance + noise)
        mean = values - (values - mean) / (1 - np.minimum(leverage, 0.9))
    return Moments(*transform.backward(rows.points, mean, variance, noise))


def errors_beside_simple_fits(
    space: Space, rows: Rows, mean: FloatArray, low: FloatArray, high: FloatArray
) -> dict[str, Any]:
    """Leave-one-out scores on `rows`: of the model, of least squares and of the mean."""
    truth, count = rows.targets, len(rows)
    design = np.c_[plain_columns(space, rows.points, truth, rows.points[:0])[0], np.ones(count)]
    basis, sizes, _ = np.linalg.svd(design, full_matrices=False)
    basis = basis[:, sizes > 1e-8 * sizes[0]]
    unexplained = 1 - (basis**2).sum(axis=1)
    linear = (truth - basis @ (basis.T @ truth)) / np.maximum(unexplained, 1e-9)
    return {
        "rows": count,
        "rmse": scores.rmse(truth, mean),
        **scores.without_outliers(truth, mean, rows.weights == 1),
        "coverage": scores.interval_coverage(truth, low, high),
        "linear_rmse": float(np.sqrt(np.mean(linear**2))) if unexplained.min() > 1e-6 else None,
        "mean_rmse": float(truth.std() * count / (count - 1)),
    }


def importance(
    space: Space,
    names: Sequence[str],
    points: FloatArray,
    predict: Callable[[FloatArray], FloatArray],
) -> list[dict[str, Any]]:
    """Each input's share of the squared change in predictions when it alone is shuffled.

    A position counts as one input. The largest share comes first.
    """
    position = list(space.position or ())
    inputs = [position] * bool(position) + [[i] for i in range(space.inputs) if i not in position]
    if len(inputs) < 2:
        return []
    random = np.random.default_rng(0)
    count = min(_SHUFFLED_ROWS[0] * len(inputs), _SHUFFLED_ROWS[1])
    count = count if len(points) > _ASKED_LOCATIONS else _SHUFFLED_ROWS[1]
    first, other = (points[random.integers(len(points), size=count)] for _ in range(2))
    mixed = [np.where(np.isin(range(space.inputs), axes), other, first) for axes in inputs]
    own, *moved = predict(np.concatenate([first, *mixed])).reshape(-1, count)
    effects = np.nan_to_num(np.mean((np.array(moved) - own) ** 2, axis=1), posinf=0)
    shares = np.round(effects / (effects.sum() or 1), 3).tolist()
    rows = [
        {"input": ", ".join(names[axis] for axis in axes), "importance": share}
        for axes, share in zip(inputs, shares, strict=True)
    ]
    return sorted(rows, key=lambda row: -row["importance"])
