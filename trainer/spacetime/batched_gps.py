"""Many independent GPs on one set of points, each with the kernel σ² exp(−distance² / 2θ²) + a².

For one length θ, one eigendecomposition gives the likelihood at every σ² and noise a², for every GP
that has the same missing values. So the fit is a grid search, and cannot stop at a local optimum.
Past BLOCK points, the likelihood is that of independent blocks of neighbours.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.missing import count_seen
from kriglet.trainer.spacetime.partition import evenly, split

BLOCK = 48  # points in one eigendecomposition, whose cost is cubic
_LENGTHS = 14  # in the grid of θ
_RATIOS = np.geomspace(1e-4, 1e3, 43)  # the grid of a² / σ²
_MAX_BLOCKS = 3  # in `fit_one`, which runs once for each queried place or time


class GpFits(NamedTuple):
    """Each GP's constant mean, σ², θ and a²; each (g,). A GP with no value has a mean of NaN."""

    mean: FloatArray
    variance: FloatArray
    length: FloatArray
    noise: FloatArray


def fit_many(points: FloatArray, values: FloatArray) -> GpFits:
    """Maximum marginal likelihood for each row of (g, n) values at (n, d) points."""
    counts = count_seen(values.T)
    mean = np.nansum(values, axis=1) / np.where(counts, counts, np.nan)
    lengths = _lengths(points)
    squares, log_dets = np.zeros((2, len(values), len(lengths), len(_RATIOS)))
    for rows, columns in _by_holes(points, values):
        eigenvalues, vectors = _eigendecompose(points[columns], lengths)
        eigenvalues = eigenvalues[..., None] + _RATIOS
        projected = (values[np.ix_(rows, columns)] - mean[rows, None]) @ vectors
        squares[rows] += (projected**2 @ (1 / eigenvalues)).swapaxes(0, 1)
        log_dets[rows] += np.log(eigenvalues).sum(axis=1)
    # Given the length and the ratio, the best σ² is the mean square.
    least = 1e-12 * (np.nanvar(values) or 1.0)
    variances = np.maximum(squares / np.maximum(counts, 1)[:, None, None], least)
    losses = counts[:, None, None] * np.log(variances) + log_dets
    length, ratio = np.divmod(losses.reshape(len(values), -1).argmin(axis=1), len(_RATIOS))
    variance = variances[np.arange(len(values)), length, ratio]
    # With under three values a GP cannot estimate its variance, and takes that of all values.
    variance = np.where(counts < 3, 1e12 * least / (1 + _RATIOS[ratio]), variance)
    return GpFits(mean, variance, lengths[length], variance * _RATIOS[ratio])


def noise_losses(
    points: FloatArray, values: FloatArray, fits: GpFits, added: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """For each added noise variance, summed over the GPs: the negative marginal log likelihood,
    and the negative log density of each value given the others. Constants are left out."""
    marginal, left_out = np.zeros((2, len(added)))
    for members, columns in _by_holes(points, values):
        lengths, which = np.unique(fits.length[members], return_inverse=True)
        spectra = zip(*_eigendecompose(points[columns], lengths), strict=True)
        for number, (eigenvalues, vectors) in enumerate(spectra):
            rows = members[which == number]
            projected = (values[np.ix_(rows, columns)] - fits.mean[rows, None]) @ vectors
            totals = np.outer(fits.variance[rows], eigenvalues) + fits.noise[rows, None]
            totals = totals + added[:, None, None]
            marginal += np.sum(projected**2 / totals + np.log(totals), axis=(1, 2)) / 2
            weights, precisions = (projected / totals) @ vectors.T, (1 / totals) @ (vectors**2).T
            left_out += np.sum(weights**2 / precisions - np.log(precisions), axis=(1, 2)) / 2
    return marginal, left_out


def fit_one(points: FloatArray, values: FloatArray, noise: FloatArray) -> tuple[float, ...]:
    """The mean, σ² and θ of one GP through (n,) values whose noise variances are given."""
    mean, lengths = float(values.mean()), _lengths(points)
    variances = (values.var() + noise.mean()) * np.geomspace(1e-3, 30, 28)
    losses = np.zeros((len(lengths), len(variances)))
    for block in evenly(split(points, BLOCK), _MAX_BLOCKS):
        weights = noise[block] ** -0.5
        eigenvalues, vectors = _eigendecompose(points[block], lengths, weights)
        totals = 1 + eigenvalues[..., None] * variances
        projected = (weights * (values[block] - mean)) @ vectors
        losses += np.sum(projected[..., None] ** 2 / totals + np.log(totals), axis=1)
    length, variance = np.unravel_index(losses.argmin(), losses.shape)
    return mean, float(variances[variance]), float(lengths[length])


def posterior(
    points: FloatArray,
    values: FloatArray,
    noise: FloatArray | float,
    prior: tuple[float, ...],
    queries: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """m + kᵀ K⁻¹ (y − m) and σ² − kᵀ K⁻¹ k, for a prior of (m, σ², θ)."""
    mean, variance, length = prior
    K = variance * _correlation(points, points, length)
    K[np.diag_indices(len(points))] += noise + 1e-10 * variance
    both = np.column_stack([values - mean, variance * _correlation(points, queries, length)])
    root = np.linalg.cholesky(K)
    both = scipy.linalg.solve_triangular(root, both, lower=True, check_finite=False)
    remaining = variance - np.sum(both[:, 1:] ** 2, axis=0)
    return mean + both[:, 0] @ both[:, 1:], np.maximum(remaining, 1e-10 * variance)


def _correlation(a: FloatArray, b: FloatArray, length: FloatArray | float) -> FloatArray:
    # The floor keeps subnormal numbers, which are slow, out of the factorisations.
    squares = scipy.spatial.distance.cdist(a, b, "sqeuclidean")
    return np.exp(np.maximum(-0.5 * squares / length**2, -60))


def _lengths(points: FloatArray) -> FloatArray:
    """From half the usual gap between neighbours to twice the width of a block."""
    distinct = np.unique(points, axis=0)
    if len(distinct) < 2:
        return np.ones(1)
    gap = np.median(scipy.spatial.KDTree(distinct).query(distinct, [2])[0])
    width = np.median([np.linalg.norm(np.ptp(distinct[b], axis=0)) for b in split(distinct, BLOCK)])
    return np.geomspace(gap / 2, 2 * width, _LENGTHS)


def _eigendecompose(
    points: FloatArray, lengths: FloatArray, weights: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """The eigenvalues (lengths, n) and vectors (lengths, n, n) of each length's correlations."""
    matrices = _correlation(points, points, lengths[:, None, None])
    matrices *= 1 if weights is None else np.outer(weights, weights)
    eigenvalues, vectors = np.linalg.eigh(matrices)
    return np.maximum(eigenvalues, 0), vectors


def _by_holes(points: FloatArray, values: FloatArray) -> Iterator[tuple[IntArray, IntArray]]:
    """For each block: the rows that have the same holes in it, and the columns that they have."""
    for block in split(points, BLOCK):
        patterns, which = np.unique(~np.isnan(values[:, block]), axis=0, return_inverse=True)
        for number, seen in enumerate(patterns):
            if seen.any():
                yield np.flatnonzero(which == number), block[seen]
