"""Select and calibrate a regressor on held-out blocks of time, for use on later rows.

Two candidates compete: the maximum-likelihood GP, and the "smooth average", a linear trend plus an
average of smooth kernels. The winner's held-out predictions are stored as its `Backtest`.
"""

from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp.fitting import KernelFit
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import skewed_inputs
from kriglet.trainer.tree.fitted.backtest import BLOCKS, Backtest, block_numbers, drift_factor
from kriglet.trainer.tree.fitted.posterior import interval, moments_at
from kriglet.trainer.tree.kernel.selection import SMALL_TABLE
from kriglet.trainer.tree.simple_predictors import linear_design
from kriglet.trainer.tree.target.back_transform import BackTransform, may_be_skewed
from kriglet.trainer.tree.target.transform import Moments, Transform
from kriglet.trainer.tree.training import smooth_average
from kriglet.trainer.tree.training.candidates import Candidate, CandidateFitter, score

_EXACT_ROWS = 1000  # With large local GPs, held-out fits are thinned to at most about this many.
_PLACES = 512  # The smooth average bins its rows to this many points, to be one exact GP.
# The most likely kernel can follow fine detail, and also the weather of its training days. It is
# kept only where held-out blocks show that much less squared error than the smooth average has.
_CLEARLY_BETTER = 0.7


def select_by_time(fitter: CandidateFitter, likeliest: Candidate, may_choose: bool) -> Candidate:
    """The winner, with its backtest. Unless `may_choose`, `likeliest` is only calibrated."""
    every, problem = likeliest.rows, likeliest.fitted.problem
    assert every.times is not None
    order = np.argsort(every.times, kind="stable")
    rows = every[order[:: (stride := 1 + (len(order) - 1) // smooth_average.MOST_ROWS)]]
    options = [(likeliest, _held_out(fitter, likeliest, rows))]
    space, axes = problem.space, problem.space.plain_axes(rows.points)
    if may_choose and axes and not (space.levels or space.is_map):
        options.append(_smooth(fitter, likeliest, rows, stride))
    scores = []
    for candidate, held_out in options:
        if likeliest.start is not None:
            back = _calibration(candidate.fitted.problem.transform, held_out, rows, every)
            candidate = candidate._replace(fitted=replace(candidate.fitted, calibration=back))
        scores.append(score(candidate, held_out, rows))
    best = scores[0] if scores[0].error < _CLEARLY_BETTER * scores[-1].error else scores[-1]
    fitted, linear = best.candidate.fitted, _least_squares(linear_design(space, rows), rows)
    assert rows.times is not None
    predictions = best.mean, *interval(fitted, best.mean, best.std), linear
    backtest = Backtest(rows.times, rows.points, rows.targets, rows.weights, *predictions)
    return best.candidate._replace(fitted=replace(fitted, backtest=backtest))


def _calibration(transform: Transform, held_out: Moments, rows: Rows, every: Rows) -> BackTransform:
    """A back-transform whose intervals hold 95 % of the held-out `rows`, widened for more drift."""
    inliers = held_out.of(rows.weights == 1), rows.inliers.targets
    back = BackTransform.fit(transform, *inliers, may_be_skewed(every.inliers.targets))
    back = back.covering(transform, *inliers)
    errors = rows.targets - back.moments(transform, held_out)[0]
    return replace(back, std_factor=back.std_factor * drift_factor(errors, rows.weights))


def _held_out(fitter: CandidateFitter, candidate: Candidate, rows: Rows) -> Moments:
    """Each row's moments given the other blocks, with the candidate's kernel and trend."""
    problem, numbers = candidate.fitted.problem, block_numbers(len(rows))
    fit, blocks_moments = KernelFit(problem.kernel, problem.noise), []
    # Large leaves are slow to solve seven times over, and mean a kernel so smooth that fewer do.
    stride = 1 + len(rows) // _EXACT_ROWS * int(candidate.fitted.experts.sizes.max() > SMALL_TABLE)
    for block in range(BLOCKS):
        rest, points = rows[numbers != block][::stride], rows.points[numbers == block]
        fitted = fitter.with_kernel(rest, problem.space, problem.transform, fit)
        blocks_moments.append(moments_at(fitted, points, fitter.workers.jobs))
    return Moments(*np.hstack(blocks_moments))


def _smooth(
    fitter: CandidateFitter, other: Candidate, rows: Rows, stride: int
) -> tuple[Candidate, Moments]:
    """The smooth average, with held-out moments: chosen on one row in `stride`, fitted to all."""
    every, space = other.rows, other.fitted.problem.space
    transform = Transform(0.0 if other.fitted.problem.log else 1.0)
    logs = skewed_inputs(every.points, space.plain_axes(every.points))
    space = replace(space, anisotropy=None, logs=logs)
    values = transform.powered(rows.targets)
    smooth = smooth_average.smooth_fit(space, rows.points, values, rows.precisions)
    coordinates = space.coordinates(every.points) / space.expand(smooth.fit.kernel.lengths)
    places = smooth_average.binned(every.points, coordinates - coordinates[0], _PLACES)
    downweighted = replace(every, weights=every.weights * smooth.independent / stride)
    transform = replace(transform, trend=smooth.trend)
    candidate = fitter.exact(downweighted, places, space, transform, smooth.fit)
    return candidate._replace(rows=every), smooth.held_out


def _least_squares(design: FloatArray, rows: Rows) -> FloatArray:
    """Each row's prediction by weighted least squares on the other blocks."""
    numbers, roots, means = block_numbers(len(rows)), np.sqrt(rows.precisions), np.empty(len(rows))
    for block in range(BLOCKS):
        rest = numbers != block
        weighted = (design * roots[:, None])[rest], (rows.targets * roots)[rest]
        means[~rest] = design[~rest] @ np.linalg.lstsq(*weighted, rcond=1e-8)[0]
    return means
