"""A fitted model's leave-one-out errors beside simple fits, and its permutation importances."""

from typing import Any

import numpy as np

from kriglet.trainer.core import scores
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.fitted.posterior import predict
from kriglet.trainer.tree.fitted.state import Fitted, Problem
from kriglet.trainer.tree.simple_predictors import linear_design
from kriglet.trainer.tree.target.transform import Moments

_ASKED_LOCATIONS, _MOST_ROWS = 8000, 20_000  # the most that validation samples, roughly
# Rows that `importance` shuffles. In a large table each solves a local GP, so an input gets 20.
_SHUFFLED_ROWS, _SHUFFLED_PER_INPUT = 120, 20


def validation_rows(fitted: Fitted, location: IntArray, jobs: int) -> IntArray:
    """The rows on which a fit is validated: all, or those of some regions of a large table."""
    experts, count = fitted.experts, len(fitted.problem.data)
    if len(fitted.partition.leaf_centres) > 1:
        region = fitted.region_of(experts.data.points, jobs)
        chosen = np.flatnonzero(np.isin(region[location], experts.validated()))
    else:
        chosen = np.flatnonzero(location % (1 + count * len(experts) // _ASKED_LOCATIONS) == 0)
    return chosen[:: 1 + len(chosen) // _MOST_ROWS]


def leave_one_row_out(
    problem: Problem, every: Rows, location: IntArray, sample: IntArray, held_out: Moments
) -> Moments:
    """Leave-one-row-out moments, from the leave-one-location-out moments of the `sample`.

    A location is a distinct point; `location` gives that of each row in `every`. Its other rows are
    added back by a Gaussian update. The trend was fitted to all rows, so the noise's share of the
    residual is divided by 1 − leverage, as for least squares.
    """
    rows, transform, at = every[sample], problem.transform, location[sample]
    values, known = transform.forward(rows.points, rows.targets, rows.known)
    total, noise = np.bincount(location, every.precisions)[at], held_out.noise
    noise = noise if known is None else noise + known
    others = np.maximum(total - rows.weights, 0) * (problem.data.counts[at] > 1)
    gain = held_out.variance / (others * held_out.variance + noise)
    mean = problem.mean + held_out.mean
    surplus = total * (problem.data.values[at] - mean) - rows.weights * (values - mean)
    mean, variance = mean + gain * surplus * (others > 0), gain * noise
    if transform.trend is not None:
        leverage = transform.scaling_at(rows.points).leverage
        leverage = rows.weights * leverage * noise / (variance + noise)
        mean = values - (values - mean) / (1 - np.minimum(leverage, 0.9))  # 1 would divide by 0.
    return transform.backward(rows.points, mean, variance, noise)


def errors_beside_simple_fits(
    space: Space, rows: Rows, mean: FloatArray, low: FloatArray, high: FloatArray
) -> dict[str, Any]:
    """Leave-one-out scores on `rows`: of the model, of least squares and of the mean.

    Least squares' leave-one-out residual is its ordinary one over 1 − leverage.
    """
    truth, count = rows.targets, len(rows)
    design = linear_design(space, rows)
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


def importance(fitted: Fitted, points: FloatArray, jobs: int) -> list[dict[str, Any]]:
    """Permutation importances, largest first: each input's share of the squared change in
    predictions when it alone is shuffled. A position counts as one input."""
    space, names = fitted.problem.space, fitted.problem.inputs
    position = list(space.position or ())
    inputs = [position] * bool(position) + [[i] for i in range(space.inputs) if i not in position]
    if len(inputs) < 2:
        return []
    random = np.random.default_rng(0)
    count = _SHUFFLED_ROWS
    if len(points) > _ASKED_LOCATIONS:
        count = min(count, _SHUFFLED_PER_INPUT * len(inputs))
    first, other = (points[random.integers(len(points), size=count)] for _ in range(2))
    mixed = [np.where(np.isin(range(space.inputs), axes), other, first) for axes in inputs]
    means = predict(fitted, np.concatenate([first, *mixed]), jobs, with_std=False)[0]
    unshuffled, *shuffled = means.reshape(-1, count)
    effects = np.nan_to_num(np.mean((np.array(shuffled) - unshuffled) ** 2, axis=1), posinf=0)
    shares = np.round(effects / (effects.sum() or 1), 3).tolist()
    labels = [", ".join(names[axis] for axis in axes) for axes in inputs]
    ranks = np.argsort(np.negative(shares), kind="stable")
    return [{"input": labels[k], "importance": shares[k]} for k in ranks]
