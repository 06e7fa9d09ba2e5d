"""Estimate how a fitted model continues beyond its data, and any hard limits of its target."""

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.fitted.posterior import moments_at
from kriglet.trainer.tree.fitted.state import Fitted

_PROFILES, _SEGMENTS = 24, 8  # rows that are moved along an input; the steps that they take
# The second difference of the last two steps has a standard error of up to √6 · 8² deviations.
# Using a bend that clear cuts the error one range beyond a smooth power law by a sixth.
_CLEAR_BEND = 150.0
_FEWEST_AT_LIMIT, _LEAST_SHARE = 5, 0.05  # places, and a share of the rows, for a pile


def rates_beyond(points: FloatArray, axes: list[int], fitted: Fitted, jobs: int) -> FloatArray:
    """(d, 2, 3) the `rates` of a Postprocess, from the model's own curve along each of the `axes`.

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
    profiles), and ends at the edge. Distances are in ranges of the input.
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
    # The slope's error: from flattening, from its own shrinkage, among profiles, and at the edge.
    shrinkage = slope - outer, (slope - overall) / 2
    slope_errors = [min(bend, abs(outer)), *shrinkage, slopes.std(), 2 * latent_std]
    # A small bend goes unseen. For evenly spread rows, the standard error of a quadratic term is
    # 6.7 times that of a straight line at its end.
    steepening = bend * steepens + 6.7 * latent_std
    return np.array([slope, np.linalg.norm(slope_errors) + noise_growth, steepening])


def limits_of(rows: Rows, axes: list[int]) -> FloatArray:
    """(2,) the least and the greatest target if rows pile up there, as at 100 %; else infinite.

    A limit is met at several places, and by more than twice as many rows as the next value, unless
    that is the only other one. Repeated readings of a standard lie apart from the rest, and are
    no limit. Nor is a code such as 65535, which is further from the other values than they span.
    """
    values, counts = np.unique(rows.targets, return_counts=True)
    limits = np.array([-np.inf, np.inf])
    for end, next_ in ((0, 1), (-1, -2)) if len(values) > 1 else ():
        is_pile = len(values) == 2 or counts[end] > max(2 * counts[next_], _LEAST_SHARE * len(rows))
        gap, at_end = abs(values[end] - values[next_]), rows.targets == values[end]
        is_code = len(values) > 2 and gap > np.ptp(np.delete(values, end))
        if is_pile and not is_code:
            places = np.unique(rows.points[at_end], axis=0)
            is_standard = any(_lie_apart(column, at_end) for column in rows.points.T[axes])
            if len(places) >= _FEWEST_AT_LIMIT and not is_standard:
                limits[end] = values[end]
    return limits


def _lie_apart(column: FloatArray, chosen: BoolArray) -> bool:
    """Whether the gap to all other rows is wider than the chosen ones are."""
    own, rest = column[chosen], column[~chosen]
    return bool(max(own.min() - rest.max(), rest.min() - own.max()) > np.ptp(own))
