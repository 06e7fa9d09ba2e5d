"""Estimates each sensor's scale, noise and fault thresholds for the pooled forecaster.

The training readings pass twice through the running statistics of updates.py. Most parameters are
then a high quantile of those statistics, with a margin and a floor. layout.py defines each one.
An innovation is a one-step error; proportional readings, such as counts, vary with their size.
"""

from typing import Any

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.network.missing import column_means, count_seen
from kriglet.trainer.network.pooled import layout
from kriglet.trainer.network.pooled.features import level_shift
from kriglet.trainer.network.pooled.forecaster import ProfiledReadings, untrained_params
from kriglet.trainer.network.pooled.layout import LAST, MEANS, MEDIUM, PARAMS, SLOW, Rules
from kriglet.trainer.network.pooled.replay import ERROR, INNOVATION, LEVEL, MEANS_AT, Trace
from kriglet.trainer.network.stats.faults import Screening

NEVER = 1e30  # a bound or a threshold that nothing reaches
_QUICK, _MEDIUM, _MIN_SLOW = 1.2, 4.0, 10.0  # the running means' memories, in steps
_DAILY_MEMORY = 4  # days
_FEW = 20  # A sensor's own figure has the weight n / (n + this), and the network's has the rest.
_MAX_SHARE = 0.5  # of the baseline: no larger departure is usual, if readings are proportional


def fit_parameters(
    profiled: ProfiledReadings, screening: Screening, proportional: bool
) -> tuple[Rules, Any, Trace]:
    """The rules, each sensor's PARAMS, and the trace of the screened readings under those."""
    values, profile, period = profiled.values, profiled.profile, profiled.period
    seen = count_seen(values)
    p = np.zeros(len(seen), PARAMS)
    p["count_offset"] = screening.count_offsets if proportional else 0
    unit = profile + p["count_offset"] if proportional else 1
    # A node rounds readings to about 1/10,000 of their deviation, which must not make outliers.
    stds = np.sqrt(column_means((values - column_means(values)) ** 2))
    rounding = np.full(len(seen), 1e-4) if proportional else 2e-4 * stds
    size = 1 if proportional else np.nanmax(abs(values))
    p["scale"] = np.maximum(_scales((values - profile) / unit, size), 10 * rounding)
    p["typical"] = profile.mean(axis=0) if proportional else np.median(profile, axis=0)
    p["repeat_evidence"] = p["limit_evidence"] = 1 / NEVER
    p["relative_variance"], p["slow_range"], p["initial_error"] = 1, NEVER, 1
    rules = Rules(*[NEVER] * len(Rules._fields))._replace(
        proportional=float(proportional),
        floor=float(max(screening.floor, -NEVER)),
        ceiling=min(screening.ceiling, NEVER),
        quick=_QUICK,
        medium=_MEDIUM,
        slow=max(_MIN_SLOW, period / 4),
        level_memory=max(2.0 * period, 48.0),
        daily_gain=min(layout.DAILY_BINS / period, 1) / _DAILY_MEMORY,
    )

    def traced() -> Trace:
        return profiled.replay(rules, p, MEANS_AT + MEANS).finish()

    # The first pass has no thresholds, and measures the innovations.
    stats, median_scale = traced().stats, float(np.median(p["scale"]))
    innovation = stats[INNOVATION].astype(float)
    baseline = profile * stats[LEVEL] if proportional else profile + stats[LEVEL]
    if proportional:
        unit = np.minimum(values, values - innovation).clip(0) + p["count_offset"]
    largest = _quantile(np.abs(innovation) / (unit * p["scale"]), 0.9999)
    threshold = max(6.0, largest * (1 if proportional else 1.25))  # Amounts have a long tail.
    if not screening.keeps_all:
        rules = rules._replace(outlier_threshold=max(threshold, 0.8 * proportional / median_scale))
    # A stuck run has three times the evidence of training's longest, as `classify` counts it.
    far = baseline.clip(0) + p["count_offset"] if proportional else 3 * p["scale"]
    at_limit = np.isin(values, (rules.floor, rules.ceiling))
    evidence = 1.0 - at_limit, at_limit * np.minimum(np.abs(values - baseline) / far, 1)
    for name, weights in zip(("repeat_evidence", "limit_evidence"), evidence, strict=True):
        p[name] = 1 / np.maximum(screening.stuck_evidence, 3 * _longest_run(values, weights) + 4)
    p["poisson_variance"], relative = _innovation_variance(innovation, baseline, p, proportional)
    p["relative_variance"] = np.maximum(relative, (rounding / p["scale"]) ** 2)
    ranges = np.array([_quantile(column, 0.995) for column in np.abs(stats[MEANS_AT + SLOW]).T])
    p["slow_range"] = 1.5 * np.maximum(ranges, max(np.median(ranges), 0.3))
    if proportional:
        p["slow_range"] = np.minimum(p["slow_range"], _MAX_SHARE / p["scale"])

    # The second has them, and measures what is usual for the statistics.
    trace = traced()
    stats, residuals = trace.stats, trace.stats[MEANS_AT + LAST].astype(float)
    p["residual_variance"] = np.maximum(_shrunk_means(residuals**2), 1e-6)
    products = _shrunk_means(residuals[1:] * residuals[:-1])
    p["autocorrelation"] = np.clip(products / p["residual_variance"], 0, 1)
    level = max(1.5 * _quantile(level_shift(rules, p, stats[LEVEL]), 0.98), 0.02)
    residual = max(_quantile(abs(stats[MEANS_AT + MEDIUM]), 0.998), 1)
    if proportional:  # A fall by half is new, however far training's rises went.
        level = min(level, _MAX_SHARE)
        residual = min(2 * residual, max(_MAX_SHARE / median_scale, 2))
    rules = rules._replace(
        usual_error=max(_quantile(stats[ERROR], 0.93), 1.3),
        rare_error=max(_quantile(stats[ERROR], 0.995), 2.5),
        usual_level=level,
        usual_residual=residual,
    )
    if not seen.all():
        p[seen == 0] = untrained_params(p[seen > 0])
    return rules, p, trace


def _longest_run(values: FloatArray, weights: Any) -> FloatArray:
    """For each column, the largest sum of the weights of consecutive repeats."""
    repeats = values[1:] == values[:-1]
    totals = np.cumsum(np.where(repeats, weights[1:], 0), axis=0)
    return np.asarray((totals - np.maximum.accumulate(totals * ~repeats)).max(axis=0, initial=0))


def _scales(residuals: FloatArray, size: float) -> FloatArray:
    """Each sensor's RMS residual, moved toward the network's median by a factor of up to 2."""
    rms = np.sqrt(column_means(residuals**2))
    least = 1e-12 * (size or 1)
    common = float(np.median(rms[rms > least])) if (rms > least).any() else 1e6 * least
    return np.where(rms > least, np.clip(common, rms / 2, rms * 2), common)


def _innovation_variance(
    innovation: FloatArray, baseline: FloatArray, p: Any, proportional: bool
) -> tuple[FloatArray, FloatArray]:
    """Each sensor's a and b in Var(innovation) = a · baseline + b · (scale · baseline)².

    If readings are proportional, they come from a reweighted non-negative regression of the
    squared innovations, shrunk toward the last iterate. Otherwise it is b · scale², and a is 0.
    """
    if not proportional:
        return 0 * p["scale"], np.maximum(_shrunk_means((innovation / p["scale"]) ** 2), 1e-6)
    known = ~np.isnan(innovation)
    squares, baseline = np.where(known, innovation**2, 0), np.where(known, baseline, 0)
    terms = np.array([baseline, (p["scale"] * baseline) ** 2])
    coefs = np.array([p["count_offset"] / 25, np.full(len(p), 0.3)])
    for _ in range(3):
        variance = np.einsum("ktj,kj->tj", terms, coefs) + coefs[0] * p["count_offset"] / 64
        scaled, targets = terms / variance, squares / variance
        grams, sums = np.einsum("atj,btj->jab", scaled, scaled), np.sum(scaled * targets, axis=1).T
        for j, prior in enumerate(coefs.T.copy()):
            gram = grams[j] * np.outer(prior, prior) + 2 * np.eye(2)
            root = np.linalg.cholesky(gram)
            ratios = scipy.optimize.nnls(root.T, np.linalg.solve(root, sums[j] * prior + 2))[0]
            coefs[:, j] = prior * np.maximum(ratios, 0.2)
    # A sensor with a small total count is shrunk toward the network's, geometrically.
    evidence = baseline.sum(axis=0) / coefs[0] + 1e-9
    trust = evidence / (evidence + 3 * _FEW)
    common = np.average(coefs[0] / p["count_offset"], weights=trust) * p["count_offset"]
    return coefs[0] ** trust * common ** (1 - trust), coefs[1]


def _shrunk_means(values: FloatArray) -> FloatArray:
    """Each column's mean, drawn toward the mean of all where it has few values."""
    counts, totals = count_seen(values), np.nansum(values, axis=0)
    return np.asarray((totals + _FEW * totals.sum() / max(counts.sum(), 1)) / (counts + _FEW))


def _quantile(values: Any, share: float) -> float:
    known = values[~np.isnan(values)]
    return float(np.quantile(known, share)) if len(known) else 0.0
