"""Fit a regressor's `Postprocess`, the corrections that follow its GP's prediction.

They extrapolate beyond the training range, widen the interval near outliers ("doubted" rows), and
hold the prediction within any limits at which the target saturates.
"""

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, FloatPair
from kriglet.trainer.surfaces.postprocess import Postprocess
from kriglet.trainer.surfaces.surface import MARGIN
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import Space, with_logarithms
from kriglet.trainer.tree.fitted.posterior import moments_at
from kriglet.trainer.tree.fitted.state import Fitted

# Past this many outliers, faults are plainly common, and only the grossest widen an interval.
_MOST_DOUBTED = 32
# Two inputs are taken for map coordinates unless a plane explains this share of the variance that
# the model explains. On the maps among the benchmarks, that share is at most a third.
_PLANAR = 0.6
_PROFILES, _SEGMENTS = 24, 8  # rows that are moved along an input; the steps that they take
# The second difference of the last two steps has a standard error of up to √6 · 8² deviations.
# Using a bend that clear cuts the error one range beyond a smooth power law by a sixth.
_CLEAR_BEND = 150.0
_FEWEST_AT_LIMIT, _LEAST_SHARE = 5, 0.05  # distinct points, and share of rows, that a limit needs


def postprocess_of(
    fitted: Fitted, every: Rows, expected: FloatArray, extrapolates: bool, robust: bool, jobs: int
) -> Postprocess | None:
    """The postprocess of a fit, or None if no prediction needs one.

    every: the weighted training rows. expected: (n,) their leave-one-out means.
    extrapolates: False if the user gave the kernel, which is then used as it stands.
    robust: False for --keep-outliers.
    """
    rows, space, inputs = every.inliers, fitted.problem.space, fitted.problem.space.inputs
    axes = space.plain_axes(rows.points) if extrapolates and np.ptp(rows.targets) else []
    box, rates = np.outer([-np.inf, np.inf], np.ones(inputs)), np.zeros((inputs, 2, 3))
    if axes and not _may_be_a_map(fitted, rows, axes):
        ends = np.quantile(rows.points, [0, 1], axis=0)
        box[:, axes] = (ends + MARGIN * np.outer([-1, 1], ends[1] - ends[0]))[:, axes]
        low, high = with_logarithms(ends, space.logs)
        for axis, offset in space.logs.items():  # The margin stays where there is a logarithm.
            box[0, axis] = np.exp(low[axis] - MARGIN * (high[axis] - low[axis])) - offset
        rates = _rates_beyond(rows.points, axes, fitted, jobs)
    limits = _limits_of(rows, axes) if extrapolates and robust else np.array([-np.inf, np.inf])
    if fitted.back_transform.intervals and limits[0] <= 0:  # The intervals never go below 0.
        limits[0] = -np.inf
    boxes, stds = _doubted_boxes(space, every, expected)
    is_needed = np.isfinite(box).any() or len(boxes) or np.isfinite(limits).any()
    return Postprocess(box, rates, boxes, stds, limits) if is_needed else None


def _may_be_a_map(fitted: Fitted, rows: Rows, axes: list[int]) -> bool:
    """Whether two inputs look like a map's axes, along which a trend should not continue.

    Beside a simulated map, extrapolating gives more error, and intervals 3 to 6 times as wide.
    """
    space, errors = fitted.problem.space, fitted.findings.get("leave_one_out")
    is_pair = len(axes) == 2 == space.inputs - len(space.levels)
    if not (is_pair and errors) or space.logs or fitted.problem.transform.trend or fitted.backtest:
        return False
    design = np.c_[np.ones(len(rows)), (rows.points - rows.points[0])[:, axes]]
    residuals = rows.targets - design @ np.linalg.lstsq(design, rows.targets, rcond=None)[0]
    error = errors.get("rmse_undoubted", errors["rmse"])
    explained = max(rows.targets.var() - error**2, 0.1 * rows.targets.var())
    return bool(rows.targets.var() - residuals.var() < _PLANAR * explained)


def _doubted_boxes(space: Space, rows: Rows, expected: FloatArray) -> FloatPair:
    """A box about each outlier, and the deviation at which an interval there holds it.

    A box reaches halfway to the nearest inlier, in standardised inputs. An outlier with inliers at
    its own location gets none.
    """
    errors = np.abs(rows.targets - expected) * (rows.weights < 1)
    chosen = np.argsort(-errors, kind="stable")[: min(np.count_nonzero(errors), _MOST_DOUBTED)]
    if not len(chosen):
        return np.empty((0, 2, space.inputs)), np.empty(0)
    points = space.flatten(rows.points)[0]
    units = np.where(np.isin(range(space.inputs), list(space.levels)), 0, points.std(axis=0))
    scaled = (points - points[0]) / np.where(units > 0, units, 1e-9)
    gaps = scipy.spatial.KDTree(scaled[rows.weights == 1]).query(scaled[chosen], p=np.inf)[0]
    reach = np.minimum(gaps[:, None] / 2 * units, np.ptp(points, axis=0))
    boxes = np.stack([points[chosen] - reach, points[chosen] + reach], axis=1)
    return boxes[gaps > 0], errors[chosen][gaps > 0] / 1.9  # under 1.96, so just inside


def _rates_beyond(points: FloatArray, axes: list[int], fitted: Fitted, jobs: int) -> FloatArray:
    """(d, 2, 3) for each input and side: the slope and the deviation's growth beyond the data.

    Rows from the outer quarter of an input are moved across its range. Of their mean curve, s is
    the slope over the outermost quarter, s′ over the next, and β over all, each for a whole range.

        slope = β + ρ² c (s − β)        bend = max(4 |s − s′|, ρ² · 8/3 |s − β|)

    ρ is the curve's net rise over its total variation: 1 if it is monotone, and 0 for a wave, whose
    last slope says nothing. c is the share of (s − β)² that is not the model's own uncertainty.

    A curve that flattens can lose at most its slope, so its deviation grows linearly with the
    distance e. One that steepens has no such limit, and its deviation grows by bend · e² too.
    """
    rates, shares = np.zeros((points.shape[1], 2, 3)), np.linspace(1, 0, _SEGMENTS + 1)
    queries = []
    for axis in axes:
        order = np.argsort(points[:, axis], kind="stable")
        for rows in (order, order[::-1]):
            outer = points[rows[np.linspace(0, len(rows) // 4, _PROFILES).astype(int)]]
            moved = np.repeat(outer[None], len(shares), axis=0)
            edge, other = points[rows[[0, -1]], axis]
            moved[:, :, axis] = (edge + shares * (other - edge))[:, None]
            queries.append(moved.reshape(-1, points.shape[1]))
    normal = moments_at(fitted, np.concatenate(queries), jobs)
    moments = *fitted.in_target_units(normal), fitted.in_target_units(normal, latent=True)[1]
    answers = np.reshape(moments, (3, len(axes), 2, len(shares), -1))
    for number, axis in enumerate(axes):
        width = np.ptp(points[:, axis])
        for side in range(2):
            rates[axis, side] = _rates(*answers[:, number, side]) / [width, width, width**2]
    return rates


def _rates(means: FloatArray, stds: FloatArray, latent: FloatArray) -> FloatArray:
    """(3,) the slope beyond one edge, and the linear and quadratic growth of the deviation.

    The arguments are the mean, a new row's deviation and that of the mean itself. Each is (steps,
    moved rows), and ends at the edge. Distances are in input ranges. `_rates_beyond` has the rule.
    """
    quarter, curve = _SEGMENTS // 4, means.mean(axis=1)
    slopes = 4 * (means[-1] - means[-1 - quarter])
    outer, overall = slopes.mean(), curve[-1] - curve[0]
    inner = 4 * (curve[-1 - quarter] - curve[-1 - 2 * quarter])
    monotonicity = (overall / (np.abs(np.diff(curve)).sum() + 1e-300)) ** 2
    latent_std, noise_growth = latent[-1].mean(), max((stds[-1] - stds[0]).mean(), 0)
    departure = (outer - overall) ** 2
    signal_share = departure / (departure + (4 * latent_std) ** 2 + 1e-300)
    # Where the curve is sure, its last two steps give the tangent at the edge, and the bend there.
    before, last = _SEGMENTS * np.diff(curve[-3:])
    tangent = last + np.clip((last - before) / 2, -abs(last), abs(last))
    change = _SEGMENTS * abs(last - before)
    bend = max(4 * abs(outer - inner), monotonicity * 8 / 3 * abs(outer - overall))
    steepens = abs(outer) > abs(inner)
    if change > _CLEAR_BEND * latent_std:
        outer, bend, steepens = tangent, max(change, bend), steepens or abs(last) > abs(before)
    slope = overall + monotonicity * signal_share * (outer - overall)
    # The slope's errors: from flattening, from shrinkage, among the moved rows, and at the edge.
    shrinkage = slope - outer, (slope - overall) / 2
    slope_errors = [min(bend, abs(outer)), *shrinkage, slopes.std(), 2 * latent_std]
    # A small bend goes unseen. For evenly spread rows, the standard error of a quadratic term is
    # 6.7 times that of a straight line at its end.
    steepening = bend * steepens + 6.7 * latent_std
    return np.array([slope, np.linalg.norm(slope_errors) + noise_growth, steepening])


def _limits_of(rows: Rows, axes: list[int]) -> FloatArray:
    """(2,) the least and the greatest target if rows pile up there, as at 100 %; else infinite.

    A limit is met at several places, and by more than twice as many rows as the next value, unless
    that is the only other one. A calibration standard, whose inputs lie apart from the rest, is
    no limit. Nor is an error code such as 65535, further from the other values than they span.
    """
    values, counts = np.unique(rows.targets, return_counts=True)
    limits = np.array([-np.inf, np.inf])
    for end, next_ in ((0, 1), (-1, -2)) if len(values) > 1 else ():
        is_pile = len(values) == 2 or counts[end] > max(2 * counts[next_], _LEAST_SHARE * len(rows))
        gap, at_end = abs(values[end] - values[next_]), rows.targets == values[end]
        is_code = len(values) > 2 and gap > np.ptp(np.delete(values, end))
        if is_pile and not is_code:
            places = np.unique(rows.points[at_end], axis=0)
            pile, rest = rows.points[at_end][:, axes], rows.points[~at_end][:, axes]
            separation = np.maximum(pile.min(0) - rest.max(0), rest.min(0) - pile.max(0))
            is_standard = (separation > np.ptp(pile, axis=0)).any()
            if len(places) >= _FEWEST_AT_LIMIT and not is_standard:
                limits[end] = values[end]
    return limits
