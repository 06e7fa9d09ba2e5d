"""What is ordinary for each sensor, measured by running its training readings past a watch."""

from typing import Any

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.network.pooled import replay
from kriglet.trainer.network.pooled.features import departure
from kriglet.trainer.network.pooled.forecaster import Course, untrained_habit
from kriglet.trainer.network.pooled.replay import Replay, Trace
from kriglet.trainer.network.pooled.watch import HABIT, SHAPE_BINS, Rules
from kriglet.trainer.network.stats.faults import Screening

NEVER = 1e30  # a bound or a threshold that nothing reaches
_QUICK, _MEDIUM, _LEAST_SLOW = 1.2, 4.0, 10.0  # steps
_SHAPE_DAYS = 4
_FEW = 20  # A sensor's own figure has the weight n / (n + this), and the network's has the rest.
_WIDEST_BAND = 0.5  # of the expectation, where readings are proportional


def fit_habits(
    course: Course, screening: Screening, proportional: bool
) -> tuple[Rules, Any, Trace]:
    """From believed readings; also their trace under the rules and habits found."""
    values, usual, period = course.values, course.usual, course.period
    seen = np.sum(~np.isnan(values), axis=0)
    habits = np.zeros(len(seen), HABIT)
    habits["cushion"] = screening.cushions if proportional else 0
    width = usual + habits["cushion"] if proportional else 1
    # A node rounds readings to about a ten-thousandth of their spread, which must not look wild.
    spreads = np.sqrt(_squares(values - np.nansum(values, axis=0) / np.maximum(seen, 1)))
    grains = np.full(len(seen), 1e-4) if proportional else 2e-4 * spreads
    size = 1 if proportional else np.nanmax(abs(values))
    habits["unit"] = np.maximum(_units((values - usual) / width, size), 10 * grains)
    habits["centre"] = usual.mean(axis=0) if proportional else np.median(usual, axis=0)
    habits["repeat"] = habits["repeat_at_bound"] = 1 / NEVER
    habits["swing"], habits["band"], habits["doubt"] = 1, NEVER, 1
    memory = max(2.0 * period, 48.0)
    rules = Rules(
        proportional=float(proportional),
        floor=float(max(screening.floor, -NEVER)),
        ceiling=min(screening.ceiling, NEVER),
        wild=NEVER,
        quick=_QUICK,
        medium=_MEDIUM,
        slow=max(_LEAST_SLOW, period / 4),
        level_memory=memory,
        shape_gain=min(SHAPE_BINS / period, 1) / _SHAPE_DAYS,
        usual_error=NEVER,
        rare_error=NEVER,
        usual_level=NEVER,
        usual_residual=NEVER,
    )

    def traced() -> Trace:
        return Replay(rules, habits, values, usual, course.slot, period, figures=7).finish()

    figures = traced().figures
    level, surprise = figures[replay.LEVEL], figures[replay.SURPRISE].astype(float)
    base = usual * level if proportional else usual + level
    width = np.minimum(values, values - surprise).clip(0) + habits["cushion"] if proportional else 1
    largest = _quantile(np.abs(surprise) / (width * habits["unit"]), 0.9999)
    wild = max(6.0, largest * (1 if proportional else 1.25))  # An amount's tail is long already.
    if not screening.keeps_all:
        rules = rules._replace(
            wild=max(wild, 0.8 * proportional / float(np.median(habits["unit"])))
        )
    # The evidence of a repeat, as in `judge`. Runs that training believed are no fault.
    far = base.clip(0) + habits["cushion"] if proportional else 3 * habits["unit"]
    at_bound = np.isin(values, (rules.floor, rules.ceiling))
    evidence = 1.0 - at_bound, at_bound * np.minimum(np.abs(values - base) / far, 1)
    for name, weights in zip(("repeat", "repeat_at_bound"), evidence, strict=True):
        habits[name] = 1 / np.maximum(screening.patience, 3 * _longest_run(values, weights) + 4)
    habits["noise"], habits["swing"] = _surprises(surprise, base, habits, proportional)
    habits["swing"] = np.maximum(habits["swing"], (grains / habits["unit"]) ** 2)
    strays = np.abs(figures[replay.SLOW])
    bands = np.array([_quantile(column, 0.995) for column in strays.T])
    habits["band"] = 1.5 * np.maximum(bands, max(np.median(bands), 0.3))
    if proportional:
        habits["band"] = np.minimum(habits["band"], _WIDEST_BAND / habits["unit"])

    trace = traced()
    residuals, level = trace.figures[replay.RESIDUAL].astype(float), trace.figures[replay.LEVEL]
    habits["scatter"] = np.maximum(_pooled(residuals**2), 1e-6)
    products = _pooled(residuals[1:] * residuals[:-1])
    habits["persistence"] = np.clip(products / habits["scatter"], 0, 1)
    usual_level = max(1.5 * _quantile(departure(rules, habits, level), 0.98), 0.02)
    rules = rules._replace(
        usual_error=max(_quantile(trace.figures[replay.ERROR], 0.93), 1.3),
        rare_error=max(_quantile(trace.figures[replay.ERROR], 0.995), 2.5),
        usual_residual=(1 + proportional)
        * max(_quantile(abs(trace.figures[replay.MEDIUM]), 0.998), 1),
        usual_level=min(usual_level, _WIDEST_BAND) if proportional else usual_level,
    )
    if proportional:  # A fall by half is new, however far training's rises went.
        fall = _WIDEST_BAND / float(np.median(habits["unit"]))
        rules = rules._replace(usual_residual=min(rules.usual_residual, max(fall, 2)))
    if not seen.all():
        habits[seen == 0] = untrained_habit(habits[seen > 0])
    return rules, habits, trace


def _longest_run(values: FloatArray, weights: Any) -> FloatArray:
    """For each column, the largest sum of the weights of consecutive repeats."""
    repeats = values[1:] == values[:-1]
    totals = np.cumsum(np.where(repeats, weights[1:], 0), axis=0)
    return np.asarray((totals - np.maximum.accumulate(totals * ~repeats)).max(axis=0, initial=0))


def _units(residuals: FloatArray, size: float) -> FloatArray:
    """Each sensor's residual's size, drawn toward the network's by a factor of up to 2."""
    own = np.sqrt(_squares(residuals))
    least = 1e-12 * (size or 1)
    common = float(np.median(own[own > least])) if (own > least).any() else 1e6 * least
    return np.where(own > least, np.clip(common, own / 2, own * 2), common)


def _squares(values: FloatArray) -> FloatArray:
    """Each column's mean square, or 0 if it has no value."""
    counts = np.maximum(np.sum(~np.isnan(values), axis=0), 1)
    return np.asarray(np.nansum(values**2, axis=0) / counts)


def _surprises(
    surprise: FloatArray, base: FloatArray, habits: Any, proportional: bool
) -> tuple[FloatArray, FloatArray]:
    """Each sensor's noise and swing."""
    if not proportional:
        return 0 * habits["unit"], np.maximum(_pooled((surprise / habits["unit"]) ** 2), 1e-6)
    known = ~np.isnan(surprise)
    squares, base = np.where(known, surprise**2, 0), np.where(known, base, 0)
    terms = np.array([base, (habits["unit"] * base) ** 2])
    found = np.array([habits["cushion"] / 25, np.full(len(habits), 0.3)])
    for _ in range(3):
        variance = np.einsum("ktj,kj->tj", terms, found) + found[0] * habits["cushion"] / 64
        scaled, targets = terms / variance, squares / variance
        grams, sums = np.einsum("atj,btj->jab", scaled, scaled), np.sum(scaled * targets, axis=1).T
        for j, prior in enumerate(found.T.copy()):
            gram = grams[j] * np.outer(prior, prior) + 2 * np.eye(2)
            root = np.linalg.cholesky(gram)
            ratios = scipy.optimize.nnls(root.T, np.linalg.solve(root, sums[j] * prior + 2))[0]
            found[:, j] = prior * np.maximum(ratios, 0.2)
    # A sensor that has counted few bunches of arrivals takes the network's noise.
    bunches = base.sum(axis=0) / found[0] + 1e-9
    own = bunches / (bunches + 3 * _FEW)
    common = np.average(found[0] / habits["cushion"], weights=own) * habits["cushion"]
    return found[0] ** own * common ** (1 - own), found[1]


def _pooled(values: FloatArray) -> FloatArray:
    """Each column's mean, drawn toward the mean of all where it has few values."""
    counts, totals = np.sum(~np.isnan(values), axis=0), np.nansum(values, axis=0)
    return np.asarray((totals + _FEW * totals.sum() / max(counts.sum(), 1)) / (counts + _FEW))


def _quantile(values: Any, share: float) -> float:
    known = values[~np.isnan(values)]
    return float(np.quantile(known, share)) if len(known) else 0.0
