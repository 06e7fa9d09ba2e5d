"""Fit a regressor with less weight on the rows that `doubt` finds more likely faulty than not."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kriglet.trainer.core import student
from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.gp.fitting import spread_of
from kriglet.trainer.tree.adaptation import Survey, survey
from kriglet.trainer.tree.candidates import Candidate, Fitter
from kriglet.trainer.tree.doubt import Tail, borne_out, resolution, standardised
from kriglet.trainer.tree.outcome import Belief
from kriglet.trainer.tree.quality import row_by_row
from kriglet.trainer.tree.rows import FAR_INPUT, Rows
from kriglet.trainer.tree.space import Space
from kriglet.trainer.tree.transform import Transform
from kriglet.trainer.tree.trend import LinearTrend

_TRIALS = 4  # Each may show smaller faults than the last.
_DISTORTING = 0.2  # the suspects' share of the squared error, below which a trial fit is skipped
_EM_STEPS, _PLANAR = 8, 0.25  # The plane must leave under this share of the median deviation.
_LEAST_WEIGHT = 1e-30  # A file holds its inverse in 32 bits.


class Weighted(NamedTuple):
    """The fit; its leave-one-out errors, if they are at hand; and (n,) what was expected of each
    row, on the scale of the transform's power."""

    candidate: Candidate
    survey: Survey | None
    expected: FloatArray


def with_faulty_inputs_doubted(rows: Rows, space: Space) -> Rows:
    """Rows with an input far out of its column, such as 65535, that the target did not follow.

    One such row would decide a trend, and stretch the node's range. It moves to the edge of the
    others' box, with next to no weight.
    """
    axes, is_far = space.plain_axes(rows.points), np.zeros(len(rows), bool)
    for column in rows.points.T[axes]:
        offsets = column - np.median(column)
        is_far |= Tail.of(offsets, column, resolution(column)).doubts(offsets) > 0
    rest = rows[~is_far]
    if not is_far.any() or space.plain_axes(rest.points) != axes:
        return rows
    trend = LinearTrend.fit(axes, {}, rest.points, rest.targets, rest.precisions)
    points = rows.points.copy()
    points[:, axes] = np.clip(points[:, axes], *np.quantile(rest.points[:, axes], [0, 1], axis=0))
    errors = [np.abs(rows.targets - trend.at(each).centre) for each in (points, rows.points)]
    # A curve that saturates ends up between the two, and a faulty input at the first.
    is_far &= errors[0] < np.minimum(errors[1], 4 * rest.targets.std())
    points[~is_far] = rows.points[~is_far]
    return replace(
        rows, points=points, weights=np.where(is_far, FAR_INPUT, rows.weights)
    ).in_order()


def weighted(
    fitter: Fitter, first: Candidate, transform_of: Callable[[Rows], Transform]
) -> Weighted:
    """Set the suspects aside for a trial fit, judge every row by that, and fit again.

    A row with the doubt δ and the error e gets the weight (σ² / e²)^δ.
    """
    rows, space = first.rows, replace(first.fitted.problem.space, turn=None)
    values = first.fitted.problem.transform.powered(rows.targets)
    levels, aside = rows.points[:, list(space.levels)], np.zeros(len(rows), bool)
    trial, found = first, survey(first.fitted, fitter.workers)
    belief = _unseen(fitter, trial, found, rows, aside)
    for turn in range(_TRIALS + 1):
        errors = values - belief.mean
        scores = standardised(errors, np.sqrt(belief.variance + belief.noise), values, levels)
        tail = Tail.of(scores, values, 1.0)
        suspects = tail.suspects(scores)
        if turn == 0:
            off_plane = _off_the_plane(rows, space, values)
            is_hidden = (off_plane & ~suspects).any()
            suspects |= off_plane
        share = (errors[suspects & ~aside] ** 2).sum() / ((errors[~aside] ** 2).sum() + 1e-300)
        if (
            (share < _DISTORTING and (turn or not is_hidden))
            or turn == _TRIALS
            or np.ptp(values[~(aside | suspects)]) == 0
        ):
            break
        aside = aside | suspects
        trial = fitter.fit(rows[~aside], space, transform_of(rows[~aside]))
        belief = _unseen(fitter, trial, survey(trial.fitted, fitter.workers), rows, aside)
    # Off a plane that the rest keep to, a row that missed most of its move is no long tail.
    is_stray = off_plane & (np.abs(errors) > np.abs(belief.mean - np.median(values)) / 2)
    lighter = tail._replace(freedom=max(tail.freedom, student.FREEDOM))
    doubts = np.where(is_stray, lighter.doubts(scores), tail.doubts(scores))
    if doubts.any():
        # With the suspects aside there may be no pattern left, and then the lengths mean nothing.
        plain = space.coordinates(rows.points)[:, : space.numeric]
        for places in (
            trial.fitted.problem.scale(rows.points),
            plain / spread_of(plain, space.groups),
        ):
            doubts[borne_out(places, scores, suspects) & ~is_stray] = 0
    if not doubts.any():
        return Weighted(first, found, belief.mean)
    least = np.clip(belief.noise / (errors**2 + 1e-300), _LEAST_WEIGHT, 0.5)
    rows = replace(rows, weights=np.minimum(rows.weights, least**doubts))
    is_alike = not (aside & (doubts == 0) & suspects).any()  # the trial saw all that is believed
    space, start = (trial.fitted.problem.space, trial.start) if is_alike else (space, None)
    return Weighted(fitter.fit(rows, space, transform_of(rows), start), None, belief.mean)


def _off_the_plane(rows: Rows, space: Space, values: FloatArray) -> BoolArray:
    """Suspects by a robust plane, where that explains nearly all of the other rows.

    In a small table, or at its edge, a GP bends to meet a faulty row, and its errors show nothing.
    The plane is fitted by EM with Student-t errors.
    """
    axes, weights = space.plain_axes(rows.points), rows.precisions
    if not axes or len(rows) < 4 * len(axes):
        return np.zeros(len(rows), bool)
    usual = np.median(np.abs(values - np.median(values))) + 1e-150
    errors = values - np.median(values)
    for _ in range(_EM_STEPS):
        scale = max(np.median(np.abs(errors)), 1e-9 * usual)
        distances = np.minimum(np.abs(errors) / scale, 1e150)  # whose square is finite
        weights = rows.precisions * student.weight(distances**2, freedom=1)
        errors = (
            values - LinearTrend.fit(axes, {}, rows.points, values, weights).at(rows.points).centre
        )
        if np.median(np.abs(errors)) > 0.9 * usual:  # No plane is in sight.
            break
    is_planar = np.median(np.abs(errors)) < _PLANAR * usual
    return Tail.of(errors, values, resolution(values)).suspects(errors) & is_planar


def _unseen(
    fitter: Fitter, trial: Candidate, found: Survey, rows: Rows, aside: BoolArray
) -> Belief:
    """The belief about each row without it, from a trial fit to the rows that are not aside."""
    fitted, location, belief = trial.fitted, trial.location, np.empty((3, len(rows)))
    mean = fitted.experts.data.values - found.residual
    at_places = np.array([mean, found.variance, fitted.experts.row_noise[found.home]])
    every = np.arange(len(location))
    own = row_by_row(fitted.problem, trial.rows, location, every, Belief(*at_places[:, location]))
    belief[:, ~aside] = own
    if aside.any():
        belief[:, aside] = fitter.method.belief(fitted, rows.points[aside], True)
    return Belief(*belief)
