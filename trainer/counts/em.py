"""Expectation–maximisation of the covariance, with a Laplace or a Monte Carlo E-step.

The M-step never needs the JT × JT second moment Σ̂, only its two partial traces: a (T, T) matrix
weighted over sensors, and a (J, J) one weighted over slots.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.counts.covariance import Covariance, deviance, fit_temporal, frobenius
from kriglet.trainer.counts.laplace import Posterior, approximate
from kriglet.trainer.counts.moments import VARIANCE_RANGE, first_covariance, fit_clusters
from kriglet.trainer.counts.sampler import sample

_PRIOR_COUNTS = 20.0  # the weight of the last dispersion in the next
_CHUNK_CELLS = 30_000  # days × slots × sensors at once, to stay in the processor's cache


@dataclass(frozen=True)
class Settings:
    """detail: the cosines over the day that make up B and log τ; with 1, τ is constant.

    samples: the draws in each E-step of Monte Carlo EM; 0 for Laplace EM.
    """

    rank: int
    detail: int
    cluster_size: int
    iterations: int
    samples: int = 0
    seed: int = 0


class Moments(NamedTuple):
    """Estimates of K (T, T) up to its scale, R (J, J) and the dispersions; the acceptance rate."""

    temporal: FloatArray
    spatial: FloatArray
    dispersions: FloatArray
    acceptance: float | None


def fit_covariance(
    counts: FloatArray, means: FloatArray, points: FloatArray, settings: Settings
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
    covariance = first_covariance(
        counts, means, points, placed, settings.rank, settings.cluster_size, settings.detail
    )
    rng, acceptance = np.random.default_rng(settings.seed), None
    shape = 1 / covariance.variances
    centres = np.log((shape + counts) / (shape + means))
    with progress("Fitting the covariance", settings.iterations) as advance:
        for _ in range(settings.iterations):
            moments = expect(covariance, counts, means, centres, settings.samples, rng)
            covariance = _maximise(covariance, moments, placed, settings)
            acceptance = moments.acceptance
            advance(1)
    return covariance, acceptance


def expect(
    covariance: Covariance,
    counts: FloatArray,
    means: FloatArray,
    centres: FloatArray,
    samples: int,
    rng: np.random.Generator,
) -> Moments:
    """The E-step. `centres` start the search for each day's log rates, and are updated.

    The traces are weighted by R⁻¹ and K⁻¹ for the likelihood, or, with `samples`, by the
    correlations themselves for the published Frobenius criterion.
    """
    days, slots, sensors = counts.shape
    temporal = covariance.temporal
    by_slot = np.asarray(temporal if samples else np.linalg.inv(temporal), float)
    # A count of dispersion d says as much as a Poisson count 1 / d its size.
    counts, means = counts / covariance.dispersions, means / covariance.dispersions
    rates = means * np.exp(-covariance.variances / 2)  # so that E[count] is the mean
    misfits = np.full((2, sensors), _PRIOR_COUNTS)
    averages = np.empty(counts.shape)
    across, among, weight = np.zeros((slots, slots)), np.zeros((sensors, sensors)), 0.0
    acceptances = []
    for group in covariance.groups:
        spatial, scales = covariance.spatial(group), covariance.scales[group]
        by_sensor = spatial / np.outer(scales, scales) ** 2 if samples else np.linalg.inv(spatial)
        weights = np.asarray(by_sensor, float), by_slot
        weight += days * np.sum(by_sensor * spatial)
        for chunk in _chunks(days, slots * len(group)):
            given = (counts[chunk][..., group], rates[chunk][..., group], spatial, temporal)
            posterior = approximate(*given, centres[chunk][..., group], corrected=not samples)
            centres[chunk, :, group] = mean = posterior.mean
            if samples:
                mean, scatter, accepted = _summed(sample(*given, mean, samples, rng), *weights)
                acceptances.append(accepted)
            else:
                scatter = posterior.scatter(*weights)
                misfits[:, group] += _misfit(*given[:2], posterior)
            across += scatter[0] + _traces(mean, *weights)[0]
            among[np.ix_(group, group)] += scatter[1]
            averages[chunk, :, group] = mean
    # Groups are independent given the counts, so between them only the means contribute.
    among += averages.reshape(-1, sensors).T @ (by_slot @ averages).reshape(-1, sensors)
    among /= days * np.sum(by_slot * temporal)
    dispersions = np.maximum(covariance.dispersions * misfits[0] / misfits[1], 1)
    acceptance = float(np.mean(acceptances)) if samples else None
    return Moments(across / weight, among, dispersions, acceptance)


def _summed(
    draws: Iterator[tuple[FloatArray, float]], by_sensor: FloatArray, by_slot: FloatArray
) -> tuple[FloatArray, tuple[FloatArray, FloatArray], float]:
    """The draws' mean, their scatter as in `Posterior.scatter`, and the acceptance rate."""
    totals: list[Any] = [0, 0, 0, 0, 0]
    for draw, accepted in draws:
        terms = (1, draw, *_traces(draw, by_sensor, by_slot), accepted)
        totals = [total + term for total, term in zip(totals, terms, strict=True)]
    mean, across, among, accepted = (total / totals[0] for total in totals[1:])
    of_mean = _traces(mean, by_sensor, by_slot)
    return mean, (across - of_mean[0], among - of_mean[1]), accepted


def _misfit(counts: FloatArray, rates: FloatArray, posterior: Posterior) -> FloatArray:
    """(2, n) each sensor's squared residuals, and what they would be at the right dispersion."""
    variances = posterior.variances
    fitted = rates * np.exp(posterior.mean + variances / 2)
    free = fitted * np.maximum(1 - fitted * variances, 0.1)
    return np.array([np.sum(a / (1 + fitted), axis=(0, 1)) for a in ((counts - fitted) ** 2, free)])


def _maximise(
    covariance: Covariance, moments: Moments, placed: BoolArray, settings: Settings
) -> Covariance:
    loss = frobenius if settings.samples else deviance
    variances = np.diag(moments.spatial)
    correlations = moments.spatial / np.sqrt(np.outer(variances, variances))
    scales = np.sqrt(np.clip(variances, *VARIANCE_RANGE))
    covariance = replace(covariance, scales=scales, dispersions=moments.dispersions)
    covariance = fit_temporal(covariance, moments.temporal, loss, settings.detail)
    return fit_clusters(covariance, correlations, placed, settings.cluster_size, loss)


def _traces(u: FloatArray, by_sensor: FloatArray, by_slot: FloatArray) -> tuple[FloatArray, ...]:
    """Σ u by_sensor uᵀ and Σ uᵀ by_slot u over days."""
    return (u @ by_sensor @ u.mT).sum(axis=0), (u.mT @ by_slot @ u).sum(axis=0)


def _chunks(days: int, cells: int) -> list[slice]:
    count = min(-(-days * cells // _CHUNK_CELLS), days)
    edges: IntArray = np.arange(count + 1) * days // count
    return list(map(slice, edges[:-1], edges[1:]))
