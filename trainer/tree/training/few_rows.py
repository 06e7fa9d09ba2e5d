"""Fit a regressor to at most ten points or reference standards: too few to estimate a kernel."""

from dataclasses import replace

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.gp.fitting import KernelFit, spread_of
from kriglet.trainer.gp.kernels import Kernel, Part
from kriglet.trainer.gp.observations import starts_location
from kriglet.trainer.surfaces.intervals import Z95
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.fitted.state import Fitted
from kriglet.trainer.tree.target import curve
from kriglet.trainer.tree.target.curve import Curve
from kriglet.trainer.tree.target.transform import Transform
from kriglet.trainer.tree.training.candidates import CandidateFitter

_NO_SIGNAL = 1e-9  # the GP's variance over the noise's, where a curve is the whole model


def fit_standards(
    fitter: CandidateFitter, rows: Rows, space: Space, transform: Transform
) -> Fitted | None:
    """A curve through repeated readings of a few standards; None if the rows are not such.

    A standard, such as a known weight, is an exact target whose readings (the input) scatter. So
    the noise is scatter × slope, widened as Student's t would.
    """
    levels, level = np.unique(rows.targets, return_inverse=True)
    is_few = len(levels) <= min(curve.MOST_ROWS, len(rows) - 1) and rows.known is None
    if not (is_few and space.inputs == 1 and space.plain_axes(rows.points)):
        return None
    if not _are_standards(readings := rows.points[:, 0], level):
        return None
    means = np.bincount(level, readings) / np.bincount(level)
    if not (squares := float(np.sum((readings - means[level]) ** 2))) > 1e-20 * readings.var():
        return None
    noise = fitter.given.noise
    trend = Curve.fit(means, transform.powered(levels), None)[0]
    freedom = len(rows) - len(levels)
    scatter = np.sqrt(squares / freedom) * scipy.special.stdtrit(freedom, 0.975) / Z95
    std = scatter * np.abs(np.gradient(trend.y, trend.x))
    std = std if noise is None else np.full(len(std), np.sqrt(noise))
    trend = replace(trend, std=std + 1e-9 * np.ptp(trend.y), leverage=len(levels) / len(rows))
    kernel = Kernel((Part("matern32", _NO_SIGNAL * trend.noise, 1.0),), (readings.std(),))
    places, fit = means[level, None], KernelFit(kernel, trend.noise)
    return fitter.exact(rows, places, space, replace(transform, trend=trend), fit).fitted


def fit_few_rows(fitter: CandidateFitter, rows: Rows, space: Space, transform: Transform) -> Fitted:
    """Fit a monotone cubic to one input, or a plane to several, as the trend of one exact GP."""
    noise = fitter.given.noise
    distinct = rows[starts_location(np.c_[rows.points, rows.targets])]  # without copies
    values, known = transform.forward(distinct.points, distinct.targets, distinct.known)
    if space.inputs == 1:
        stated = noise if known is None else (noise or 0) + float(known.mean())
        trend, is_guess = Curve.fit(distinct.points[:, 0], values, stated)
        transform = replace(transform, trend=trend)
        noise = trend.noise if known is None else (noise or 0)
        signal = _NO_SIGNAL * trend.noise
    else:
        transform = transform.with_trend(space, rows)
        residuals = transform.forward(distinct.points, distinct.targets, None)[0]
        freedom = len(distinct) - space.inputs - 1
        guess = (curve.GUESSED_NOISE * np.ptp(values)) ** 2
        # The residual variance, widened as Student's t would, is split between curvature and
        # noise. With few degrees of freedom, a share of the target's variance is added.
        unexplained = float(residuals @ residuals) / max(freedom, 1) * (1 + 4 / max(freedom, 1)) / 2
        signal = max(unexplained + float(values.var()) / 4 ** (1 + 2 * max(freedom, 0)), guess)
        is_guess, noise = noise is None, signal if noise is None else noise
    lengths = spread_of(rows.points, space.groups) * np.sqrt(space.inputs)
    fit = KernelFit(Kernel((Part("matern32", signal, 1.0),), tuple(lengths)), noise)
    candidate = fitter.exact(rows, rows.points, space, transform, fit)
    return replace(candidate.fitted, findings={"noise_is_guessed": True} if is_guess else {})


def _are_standards(column: FloatArray, groups: IntArray) -> bool:
    """Whether rows of different groups lie further apart along an input than any group is wide, as
    repeated readings of known standards do. groups: (n,) each row's number."""
    ends = np.array([np.quantile(column[groups == k], [0, 1]) for k in np.unique(groups)])
    low, high = ends[np.argsort(ends[:, 0])].T
    return bool(len(low) > 1 and (low[1:] - high[:-1]).min() > (high - low).max())
