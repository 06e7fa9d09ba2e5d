"""Fits the covariance R ⊗ K of counts' log rates (covariance.py) by expectation–maximisation.

The E-step is Laplace's approximation or Monte Carlo, for J sensors and T steps a day.
The hidden variables are each day's log rates u, (T, J). The M-step never needs their JT × JT second
moment, only its partial traces E[u A uᵀ], (T, T), and E[uᵀ C u], (J, J). For the likelihood, A is
R⁻¹ and C is K⁻¹. Monte Carlo EM follows the published Frobenius criterion, with R and K themselves.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, starmap
from typing import Any, NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.counts.covariance import Covariance, deviance, fit_temporal, frobenius
from kriglet.trainer.counts.laplace import KroneckerNormal, approximate
from kriglet.trainer.counts.moments import VARIANCE_RANGE, fit_clusters, initial_covariance
from kriglet.trainer.counts.sampler import sample

_PRIOR_COUNTS = 20.0  # pseudo-counts that shrink a new dispersion toward the last one
_CHUNK_CELLS = 30_000  # days × slots × sensors at once, to stay in the processor's cache


@dataclass(frozen=True)
class EmSettings:
    """The size of the covariance model, and the effort of its fit."""

    rank: int  # the rows of B
    n_cosines: int  # the terms of the cosine series of B and log τ; with 1, τ is constant
    cluster_size: int
    iterations: int
    samples: int = 0  # the draws in each E-step of Monte Carlo EM; 0 for Laplace EM
    seed: int = 0


class SecondMoments(NamedTuple):
    """Estimates of K (T, T) up to its scale, R (J, J) and the dispersions; the acceptance rate."""

    temporal: FloatArray
    spatial: FloatArray
    dispersions: FloatArray
    acceptance: float | None


def fit_covariance(
    counts: FloatArray, means: FloatArray, points: FloatArray, settings: EmSettings
) -> tuple[Covariance, float | None]:
    """The covariance, and the last acceptance rate if there was a sampler.

    counts: (days, T, J) with NaN for missing. means: what the profile and exposure expect of them.
    points: (J, d); a sensor at NaN stays out of every cluster, unless all are.
    """
    seen = ~np.isnan(counts)
    days = seen.any(axis=(1, 2))
    counts, means = (np.where(seen, a, 0)[days] for a in (counts, means))
    placed = ~np.isnan(points[:, 0]) | np.isnan(points).all()
    points = np.nan_to_num(points)
    points = np.where(placed[:, None], points, points[placed].mean(axis=0))
    covariance = initial_covariance(
        counts, means, points, placed, settings.rank, settings.cluster_size, settings.n_cosines
    )
    rng, acceptance = np.random.default_rng(settings.seed), None
    shape = 1 / covariance.variances
    starts = np.log((shape + counts) / (shape + means))  # a gamma prior's posterior mean
    with progress("Fitting the covariance", settings.iterations) as advance:
        for _ in range(settings.iterations):
            moments = e_step(covariance, counts, means, starts, settings.samples, rng)
            covariance = _m_step(covariance, moments, placed, settings)
            acceptance = moments.acceptance
            advance(1)
    return covariance, acceptance


def e_step(
    covariance: Covariance,
    counts: FloatArray,
    means: FloatArray,
    starts: FloatArray,
    samples: int,
    rng: np.random.Generator,
) -> SecondMoments:
    """The posterior second moments of the log rates, for (days, T, J) counts and their means.
    starts: where Newton's method starts; updated in place.
    """
    days, slots, sensors = counts.shape
    temporal = covariance.temporal
    C = np.asarray(temporal if samples else np.linalg.inv(temporal), float)
    # Quasi-Poisson: a count of dispersion d is as informative as a Poisson count 1 / d its size.
    counts, means = counts / covariance.dispersions, means / covariance.dispersions
    rates = means * np.exp(-covariance.variances / 2)  # so that E[count] is the mean
    pearson = np.full((2, sensors), _PRIOR_COUNTS)
    log_rates = np.empty(counts.shape)
    over_slots, over_sensors, weight = np.zeros((slots, slots)), np.zeros((sensors, sensors)), 0.0
    acceptances = []
    for group in covariance.groups:
        spatial, scales = covariance.spatial(group), covariance.scales[group]
        A = spatial / np.outer(scales, scales) ** 2 if samples else np.linalg.inv(spatial)
        weights = np.asarray(A, float), C
        weight += days * np.sum(A * spatial)
        n_chunks = min(-(-days * slots * len(group) // _CHUNK_CELLS), days)
        for chunk in starmap(slice, pairwise(np.arange(n_chunks + 1) * days // n_chunks)):
            given = (counts[chunk][..., group], rates[chunk][..., group], spatial, temporal)
            posterior = approximate(*given, starts[chunk][..., group], corrected=not samples)
            starts[chunk, :, group] = mean = posterior.mean
            if samples:
                mean, scatter, accepted = _mc_moments(sample(*given, mean, samples, rng), *weights)
                acceptances.append(accepted)
            else:
                scatter = posterior.scatter(*weights)
                pearson[:, group] += _pearson_sums(*given[:2], posterior)
            over_slots += scatter[0] + _traces(mean, *weights)[0]
            over_sensors[np.ix_(group, group)] += scatter[1]
            log_rates[chunk, :, group] = mean
    # Groups are independent given the counts, so between them only the means contribute.
    over_sensors += log_rates.reshape(-1, sensors).T @ (C @ log_rates).reshape(-1, sensors)
    over_sensors /= days * np.sum(C * temporal)
    dispersions = np.maximum(covariance.dispersions * pearson[0] / pearson[1], 1)
    acceptance = float(np.mean(acceptances)) if samples else None
    return SecondMoments(over_slots / weight, over_sensors, dispersions, acceptance)


def _mc_moments(
    draws: Iterator[tuple[FloatArray, float]], A: FloatArray, C: FloatArray
) -> tuple[FloatArray, tuple[FloatArray, FloatArray], float]:
    """The draws' mean, the partial traces of their covariance, and the acceptance rate."""
    totals: list[Any] = [0, 0, 0, 0, 0]
    for draw, accepted in draws:
        terms = (1, draw, *_traces(draw, A, C), accepted)
        totals = [total + term for total, term in zip(totals, terms, strict=True)]
    mean, over_slots, over_sensors, accepted = (total / totals[0] for total in totals[1:])
    of_mean = _traces(mean, A, C)
    return mean, (over_slots - of_mean[0], over_sensors - of_mean[1]), accepted


def _pearson_sums(counts: FloatArray, rates: FloatArray, posterior: KroneckerNormal) -> FloatArray:
    """(2, n) each sensor's Σ (count − fit)² / (1 + fit), and its mean for Poisson counts."""
    variances = posterior.variances
    fitted = rates * np.exp(posterior.mean + variances / 2)
    free = fitted * np.maximum(1 - fitted * variances, 0.1)  # fit · (1 − leverage)
    return np.array([np.sum(a / (1 + fitted), axis=(0, 1)) for a in ((counts - fitted) ** 2, free)])


def _m_step(
    covariance: Covariance, moments: SecondMoments, placed: BoolArray, settings: EmSettings
) -> Covariance:
    """Refit the scales, K, and then the clusters and R to the E-step's moments."""
    loss = frobenius if settings.samples else deviance
    variances = np.diag(moments.spatial)
    correlations = moments.spatial / np.sqrt(np.outer(variances, variances))
    scales = np.sqrt(np.clip(variances, *VARIANCE_RANGE))
    covariance = replace(covariance, scales=scales, dispersions=moments.dispersions)
    covariance = fit_temporal(covariance, moments.temporal, loss, settings.n_cosines)
    return fit_clusters(covariance, correlations, placed, settings.cluster_size, loss)


def _traces(u: FloatArray, A: FloatArray, C: FloatArray) -> tuple[FloatArray, ...]:
    """Σ u A uᵀ and Σ uᵀ C u over days."""
    return (u @ A @ u.mT).sum(axis=0), (u.mT @ C @ u).sum(axis=0)
