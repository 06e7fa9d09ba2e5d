"""Student-t weights for a regressor's outliers, in the target or in an input.

A suspect has an improbably large leave-one-out error; an outlier is a suspect that a wide gap parts
from the other errors. Only outliers lose weight, or a skewed target's mean would move to its mode.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from kriglet.trainer.core import student
from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.gp.fitting import spread_of
from kriglet.trainer.tree.data.rows import FAR_INPUT, Rows
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.fitted.posterior import moments_at
from kriglet.trainer.tree.fitted.quality import leave_one_row_out
from kriglet.trainer.tree.target.transform import Moments, Transform
from kriglet.trainer.tree.target.trend import LinearTrend
from kriglet.trainer.tree.training.candidates import Candidate, CandidateFitter
from kriglet.trainer.tree.training.leaf_calibration import LeafResiduals, leaf_residuals

_TRIALS = 4  # refits without the suspects. Each may unmask smaller outliers than the last.
# The scatter allowed within one level of a category, as a share of its distance from the median.
# With 0, the two rows of a level that is 60 times the others are taken for outliers.
_LEVEL_SCATTER = 0.3
_LEAST_WEIGHT = 1e-30  # A file holds its inverse in 32 bits.


def reweight_outliers(
    fitter: CandidateFitter, first: Candidate, transform_of: Callable[[Rows], Transform]
) -> tuple[Candidate, LeafResiduals | None, FloatArray]:
    """Refit with Student-t weights on the outliers in the target.

    Returns the fit; its leaf residuals, if no refit was needed; and each row's leave-one-out mean.
    An outlier biases its neighbours' predictions and masks other outliers, so trial fits first
    leave out every suspect row.
    """
    rows, space = first.rows, replace(first.fitted.problem.space, anisotropy=None)
    values = first.fitted.problem.transform.powered(rows.targets)
    level_variance = _level_variances(rows, space, values)
    value_index = np.unique(values, return_inverse=True)[1]
    trial, left_out = first, np.zeros(len(rows), bool)
    residuals = leaf_residuals(first.fitted, fitter.workers)
    mean, variance, noise = normal = np.array(_left_out(first, residuals))  # views, updated below
    for round_ in range(_TRIALS + 1):
        errors = values - mean
        suspects, outlying = _outliers(errors, values, np.median(variance + noise) + level_variance)
        # Equal wrong values can predict each other, so all rows of a value are suspect if most are.
        suspects |= (np.bincount(value_index, suspects - 0.5) > 0)[value_index]
        if round_ == _TRIALS or not suspects.any() or (suspects == left_out).all():
            break
        left_out, rest = suspects, rows[~suspects]
        trial = fitter.fit(rest, space, transform_of(rest))
        normal[:, ~left_out] = _left_out(trial, leaf_residuals(trial.fitted, fitter.workers))
        normal[:, left_out] = moments_at(trial.fitted, rows.points[left_out], fitter.workers.jobs)
    # A row far from all others is hard to predict, so it must be suspect by its own variance too.
    row_variance = np.maximum(variance + noise, np.median(variance + noise))
    outlying &= _outliers(errors, values, row_variance + level_variance)[0]
    if outlying.any():  # Clusters are real. A value that also occurs alone is a code, such as 99.9.
        outlying &= np.isin(values, values[suspects & ~_clustered(rows, space, errors * suspects)])
    if not outlying.any():
        return first, residuals, mean
    # Cauchy weights (ν = 1). At most a half, so that every outlier counts as one.
    weights = np.clip(student.weight(errors**2 / (noise + 1e-300), 1), _LEAST_WEIGHT, 0.5)
    rows, start = replace(rows, weights=np.minimum(weights**outlying, rows.weights)), None
    if (outlying == left_out).all():
        space, start = trial.fitted.problem.space, trial.start
    return fitter.fit(rows, space, transform_of(rows), start), None, mean


def reweight_extreme_inputs(rows: Rows, space: Space) -> Rows:
    """Downweight rows with an extreme input, such as 65535, whose target is not extreme too.

    One such row would decide a trend, and stretch the node's range. It is moved to the edge of the
    others' box, with almost no weight.
    """
    axes, points = space.plain_axes(rows.points), rows.points.copy()
    is_far = np.any([_outliers(x - np.median(x), x)[1] for x in points.T[axes]], axis=0)
    if not is_far.any() or space.plain_axes((rest := rows[~is_far]).points) != axes:
        return rows
    trend = LinearTrend.fit(space, rest.points, rest.targets, rest.precisions)
    points[:, axes] = np.clip(points[:, axes], *np.quantile(rest.points[:, axes], [0, 1], axis=0))
    at_edge, beyond = (np.abs(rows.targets - trend.at(x).centre) for x in (points, rows.points))
    # A faulty input's target fits the trend at the edge; a saturating curve's lies further on.
    is_far &= at_edge < np.minimum(beyond, 4 * rest.targets.std())
    points, weights = np.where(is_far[:, None], points, rows.points), np.where(is_far, FAR_INPUT, 1)
    return replace(rows, points=points, weights=weights).in_order()


def _outliers(
    errors: FloatArray, values: FloatArray, variances: FloatArray | float = 1.0
) -> tuple[BoolArray, BoolArray]:
    """Masks of the suspects and the outliers among `errors`, by `student.outliers`.

    - No error counts as less than that of rounding, δ²/12 at the `values`' resolution δ.
    - Rows at the commonest value, such as dry days, are left out of the reference sample.
    - Values that are never negative may have a long upper tail. To be an outlier, an error e above
      their mean m counts as it would in the square root: 2 √m (√(m + e) − √m).
    """
    distinct, counts = np.unique(values, return_counts=True)
    rounding = np.diff(distinct).min(initial=np.ptp(distinct)) ** 2 / 12
    squares = np.maximum(errors**2, rounding) / (variances + rounding + 1e-300)
    in_sample = values != distinct[counts.argmax()]
    suspects = student.outliers(squares, squares[in_sample])[0]
    if values.min() >= 0 and values.any():
        squares *= (2 / (1 + np.sqrt(1 + np.maximum(errors, 0) / values.mean()))) ** 2
    return suspects, suspects & student.outliers(squares, squares[in_sample])[1]


def _level_variances(rows: Rows, space: Space, values: FloatArray) -> FloatArray:
    """(n,) extra variance for levels far from the overall median, whose scatter grows with size."""
    variances = np.zeros(len(rows))
    for level in rows.points[:, list(space.levels)].T.astype(int):
        medians = scipy.ndimage.median(values, level, np.arange(level.max() + 1))
        variances += (_LEVEL_SCATTER * (np.take(medians, level) - np.median(values))) ** 2
    return variances


def _clustered(rows: Rows, space: Space, errors: FloatArray) -> BoolArray:
    """(n,) which suspects (rows whose error is not 0) cluster in space, as under one plume.

    Faults strike at random. With k suspects in n rows, the chance that one has another of its sign
    among its r nearest rows is 1 − exp(−r (k − 1) / n), a uniform p-value. Fisher's method combines
    those, counting each pair once. If that is significant, rows with p < 0.5 are clustered.
    """
    places, count = space.coordinates(rows.points)[:, : space.numeric], np.count_nonzero(errors)
    tree = scipy.spatial.KDTree(places := places / spread_of(places, space.groups))
    p_values = np.ones(len(rows))
    for same_sign in (errors > 0, errors < 0):
        if len(group := places[same_sign]) > 1:
            gaps = scipy.spatial.KDTree(group).query(group, 2)[0][:, 1]
            ranks = tree.query_ball_point(group, gaps * (1 + 1e-9), return_length=True) - 1
            p_values[same_sign] = -np.expm1(-ranks * (count - 1) / len(rows))
    significance = scipy.special.gammaincc(count / 2, -np.log(p_values).sum() / 2)
    return np.asarray((significance < student.SIGNIFICANCE) & (p_values < 0.5))


def _left_out(candidate: Candidate, found: LeafResiduals) -> Moments:
    """Each row's leave-one-out moments."""
    rows, location, fitted, _ = candidate
    noise = fitted.experts.parameters.row_noise[found.home]
    normal = Moments(fitted.experts.data.values - found.residual, found.variance, noise).of(
        location
    )
    return leave_one_row_out(fitted.problem, rows, location, np.arange(len(rows)), normal)
