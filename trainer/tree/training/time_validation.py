"""Select and calibrate a regressor on held-out blocks of time, for use on later rows."""

from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp.fitting import KernelFit
from kriglet.trainer.surfaces.intervals import interval_ends
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import skewed_inputs
from kriglet.trainer.tree.fitted.backtest import BLOCKS, Backtest, block_numbers, drift_factor
from kriglet.trainer.tree.fitted.posterior import moments_at
from kriglet.trainer.tree.kernel.selection import SMALL_TABLE
from kriglet.trainer.tree.simple_predictors import plain_columns
from kriglet.trainer.tree.target.back_transform import BackTransform, Moments
from kriglet.trainer.tree.target.transform import Transform
from kriglet.trainer.tree.training import smooth_average
from kriglet.trainer.tree.training.candidates import (
    Candidate,
    CandidateFitter,
    fit_back_transform,
    score,
)

_EXACT_ROWS = 1000  # about as many rows are kept when leaves are large
_PLACES = 512  # that one exact GP holds
# The most likely kernel can follow fine detail, and also the weather of its training days. It is
# kept only where held-out blocks show that much less squared error than the smooth average has.
_CLEARLY_BETTER = 0.7


def select_by_time(fitter: CandidateFitter, likeliest: Candidate, may_choose: bool) -> Candidate:
    """The better of the maximum-likelihood candidate and a smooth average, with its backtest.

    Its intervals hold 95 % of the held-out rows, and are widened for further drift.
    """
    every, problem = likeliest.rows, likeliest.fitted.problem
    assert every.times is not None
    order = np.argsort(every.times, kind="stable")
    rows = every[order[:: (stride := 1 + (len(order) - 1) // smooth_average.MOST_ROWS)]]
    options = [(likeliest, _held_out(fitter, likeliest, rows))]
    space, axes = problem.space, problem.space.plain_axes(rows.points)
    if may_choose and axes and not (space.levels or space.position or space.map_axes):
        options.append(_smooth(fitter, likeliest, rows, stride))
    scores = []
    for candidate, unseen in options:
        transform = candidate.fitted.problem.transform
        back_transform: BackTransform | None = candidate.fitted.calibration
        if likeliest.start is not None:
            inliers = rows.weights == 1
            back_transform = fit_back_transform(transform, unseen, rows, every)
            back_transform = back_transform.covering(
                transform, unseen.of(inliers), rows.targets[inliers]
            )
            errors = rows.targets - back_transform.moments(transform, unseen)[0]
            back_transform = replace(
                back_transform,
                std_factor=back_transform.std_factor * drift_factor(errors, rows.weights),
            )
        fitted = replace(candidate.fitted, calibration=back_transform)
        scores.append(score(candidate._replace(fitted=fitted), unseen, rows))
    best = scores[0] if scores[0].error < _CLEARLY_BETTER * scores[-1].error else scores[-1]
    fitted = best.candidate.fitted
    low, high = interval_ends(fitted.back_transform.intervals, best.mean, best.std)
    assert rows.times is not None
    columns = plain_columns(space, rows.points, rows.targets, rows.points[:0])[0]
    linear = _least_squares(columns, rows)
    backtest = Backtest(
        rows.times, rows.points, rows.targets, rows.weights, best.mean, low, high, linear
    )
    return best.candidate._replace(fitted=replace(fitted, backtest=backtest))


def _held_out(fitter: CandidateFitter, candidate: Candidate, rows: Rows) -> Moments:
    """Each row's moments given the other blocks, with the candidate's kernel and trend."""
    problem, numbers = candidate.fitted.problem, block_numbers(len(rows))
    fit, blocks_moments = KernelFit(problem.kernel, problem.noise), []
    # Large leaves are slow to solve seven times over, and mean a kernel so smooth that fewer do.
    stride = 1 + len(rows) // _EXACT_ROWS * int(candidate.fitted.experts.sizes.max() > SMALL_TABLE)
    for block in range(BLOCKS):
        rest = fitter.with_kernel(
            rows[numbers != block][::stride], problem.space, problem.transform, fit
        )
        points = rows.points[numbers == block]
        blocks_moments.append(moments_at(rest.fitted, points, True, fitter.workers.jobs))
    return Moments(*np.hstack(blocks_moments))


def _smooth(
    fitter: CandidateFitter, other: Candidate, rows: Rows, stride: int
) -> tuple[Candidate, Moments]:
    """The smooth average, with held-out moments: chosen on one row in `stride`, fitted to all."""
    every, space = other.rows, other.fitted.problem.space
    transform = Transform(0.0 if other.fitted.problem.log else 1.0)
    logs = skewed_inputs(every.points, space.plain_axes(every.points))
    space = replace(space, anisotropy=None, logs=logs)
    found = smooth_average.smooth_fit(
        space, rows.points, transform.powered(rows.targets), rows.precisions
    )
    coordinates = space.coordinates(every.points) / space.expand(found.fit.kernel.lengths)
    places = smooth_average.binned(every.points, coordinates - coordinates[0], _PLACES)
    diluted = replace(every, weights=every.weights * found.independent / stride)
    transform = replace(transform, trend=found.trend)
    candidate = fitter.exact(diluted, places, space, transform, found.fit)
    return candidate._replace(rows=every), found.held_out


def _least_squares(columns: FloatArray, rows: Rows) -> FloatArray:
    """Each row's prediction by weighted least squares on the other blocks."""
    design, numbers = np.c_[columns, np.ones(len(rows))], block_numbers(len(rows))
    roots, found = np.sqrt(rows.precisions), np.empty(len(rows))
    for block in range(BLOCKS):
        rest = numbers != block
        weighted = (design * roots[:, None])[rest], (rows.targets * roots)[rest]
        found[~rest] = design[~rest] @ np.linalg.lstsq(*weighted, rcond=1e-8)[0]
    return found
