"""Trains each sensor's online forecaster (its "learner") on a table of readings.

It fits the inputs' effects and the weekly profile, and runs the learner over the readings. From the
trace of that run it fits a direct regression for each horizon, and the blend's shares and
variances. layout.py, imported as `at`, has the indices of a learner's constants and state.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.schedule import Schedule
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner import learner
from kriglet.trainer.network.learner.baseline import PROFILE_DAYS
from kriglet.trainer.network.learner.effects import EffectDesign
from kriglet.trainer.network.learner.learner import PROFILE_AT_MEAN, Learners, parts_of
from kriglet.trainer.network.learner.regressions import FAST_RATE, direct_row, horizon
from kriglet.trainer.network.learner.replay import replay
from kriglet.trainer.network.learner.scalars import ratio
from kriglet.trainer.network.missing import column_means, count_seen
from kriglet.trainer.network.stats.faults import Screening
from kriglet.trainer.network.stats.profile import fit_profile
from kriglet.trainer.network.stats.ridge import FOLDS

_MAX_SCORED = 20_000  # origins, over all sensors, whose forecasts set the blends
_MIN_EXAMPLES = 20  # With fewer, a regression or a share keeps its untrained value.
_DIRECT_RIDGE = 10  # error variances for each step ahead, since the errors of n steps overlap
_MEAN, _VARIANCE_RATIO, _ITERATED = range(at.PATH, at.PATH + 3)  # in a trace


def fit_learners(
    blank: Learners,
    clock: Clock,
    types: IntArray,
    schedule: Schedule,
    screening: Screening,
    origin: float | None,
) -> tuple[Learners, Learners]:
    """The trained learners; and for scoring, a copy whose profile never saw the day at hand.

    blank: untrained ones. origin: x₀ if they work on √(reading − x₀), and otherwise None.
    """
    longest = horizon(clock.period, at.HORIZONS - 1)
    shape = blank.shape._replace(rows=direct_row(clock.period, longest) + 1)
    extra = shape.constants_size - blank.shape.constants_size
    learners = Learners(shape, np.pad(blank.constants, ((0, 0), (0, extra))), blank.states.copy())
    constants, states = learners.constants, learners.states
    learner.forget_training(shape, constants)
    rates = schedule.values / schedule.exposure
    counts = count_seen(rates)
    middle = np.nanmean(rates) if origin is None else origin
    constants[:, at.ORIGIN], constants[:, at.TRAINED_COUNT] = middle, counts
    constants[:, at.SCALE] = 1 / (np.nanmean(np.abs(rates - middle)) or 1)
    z = (rates - middle) * constants[:, at.SCALE]
    z = z if origin is None else np.sqrt(np.maximum(z, 0))

    weekdays, first = learner.calendar(clock, schedule.steps, FOLDS)
    resting = shape.rest_days >> np.arange(clock.week) & 1
    slots, inputs = schedule.steps % clock.period, learner.smoothed(schedule, shape)
    day_types = resting[clock.weekday(schedule.steps)]
    curves, direct, profiles = parts_of(shape, constants)
    if shape.inputs:
        design = EffectDesign(inputs, slots, clock.period)
        for j in np.flatnonzero(counts):
            given = z[:, j], slots + clock.period * day_types, constants[j, at.LEVEL_RATE]
            curves[j], effect = design.fit(*given)
            z[:, j] -= effect
        states[:, at.EFFECTS_AT + at.GAIN :: at.EFFECT] = 1
    types = types if types.any() and len(z) > clock.week * clock.period else resting
    profile = fit_profile(clock, types, schedule.steps, z - _trend(z, 7 * max(clock.period, 4)))
    profiles[:] = (profile.table * (counts > 0)).reshape(-1, len(counts)).T
    bins = day_types * at.BINS + slots * min(clock.period, at.BINS) // clock.period
    days = np.zeros((2 * at.BINS, len(counts)))
    np.add.at(days, bins, ~np.isnan(z) * constants[:, at.BIN_SHARE])
    states[:, at.DAYS_AT : at.RATIOS_AT] = np.minimum(days.T, PROFILE_DAYS)
    states[:, [at.FLOOR, at.CEILING]] = np.clip(screening.limits, -at.NO_LIMIT, at.NO_LIMIT).T

    # Each fold of days gets a week of its own, with the profile that was fitted without it.
    rest = sum(shape.rest_days << k * clock.week for k in range(FOLDS))
    folded = shape._replace(week=FOLDS * clock.week, rest_days=rest)
    fold_tables = profile.without.reshape(-1, len(counts)).T * (counts > 0)[:, None]
    stride = len(z) * len(counts) // _MAX_SCORED | 1
    with progress("Fitting the learners", int(np.sum(counts > 0))) as advance:
        for j in np.flatnonzero(counts):
            own = np.r_[constants[j, : -profiles.shape[1]], fold_tables[j]]
            series = np.zeros((len(z), 5))
            series[:, 0], series[:, 1] = schedule.values[:, j], schedule.exposure[:, j]
            states[j, at.LONGEST_RUN] = (screening.stuck_evidence[j] - 4) / 3  # inverts `is_stuck`
            given_rows = weekdays, first, series, inputs
            states[j], trace = _replayed(folded, own, states[j], given_rows, stride)
            direct[j] = _fit_direct(clock.period, shape.rows, trace).ravel()
            _set_scores(clock.period, direct[j].reshape(shape.rows, -1), trace, states[j], stride)
            advance(1)
    states[:, at.READING], states[:, at.REPEATS] = at.NO_LIMIT, 0
    for fault in screening.faults:
        if not counts[fault.sensor]:  # It stays stuck until it reads otherwise.
            states[fault.sensor, [at.READING, at.REPEATS]] = fault.value, at.NO_LIMIT
    end = int(schedule.steps[-1]) + 1
    fold_tables = np.hstack([constants[:, : -profiles.shape[1]], fold_tables])
    held_out = Learners(folded._replace(learns_from=end), fold_tables, states)
    return Learners(shape._replace(learns_from=end), constants, states), held_out


def with_pooled_share(learners: Learners, share: float) -> Learners:
    constants = learners.constants.copy()
    constants[:, at.POOLED_SHARE] = share
    return replace(learners, constants=constants)


def _replayed(
    shape: at.Shape, constants: FloatArray, start: FloatArray, rows: tuple[Any, ...], stride: int
) -> tuple[FloatArray, FloatArray]:
    """One learner's state after the training rows, and its trace. rows: as for `replay`.

    They have been screened, so it accepts them all, and learns how long the sensor may rest.
    """
    state, constants, count = start.copy(), constants.copy(), len(rows[-1])
    trace = np.full((count, _ITERATED + at.HORIZONS), np.nan)
    unasked = np.empty(0, np.int64), np.empty((0, 5))
    constants[at.INVERSE_FREEDOM] = 0
    replay(shape, constants, state, *rows, *unasked, np.zeros(count, int), trace, stride)
    state[at.LONGEST_RUN] = max(state[at.LONGEST_RUN], state[at.REPEATS])

    # MEAN has followed the first days, whose error a regression would learn as a bias. With
    # hindsight, it starts from the mean over its whole memory.
    seen, rate = ~np.isnan(trace[:, at.VALUE]), constants[at.LEVEL_RATE] / 16
    residuals = (trace[:, at.VALUE] - trace[:, at.PROFILE])[seen]
    first = residuals[: round(1 / rate)].mean()
    trace[seen, _MEAN] = first + scipy.signal.lfilter([rate], [1, rate - 1], residuals - first)
    state[at.MEAN] = trace[seen, _MEAN][-1]
    trace[: np.flatnonzero(seen)[len(residuals) // 10]] = np.nan  # while it settled
    return state, trace


def _trend(z: FloatArray, window: int) -> FloatArray:
    """(rows, sensors) a centred moving average about the mean, continued straight at both ends.

    Left in, a trend would pass for a difference between the days of the week.
    """
    seen, half = ~np.isnan(z), window // 2
    if len(z) < 2 * window:
        return np.zeros(z.shape)
    centred = np.where(seen, z - column_means(z), 0)
    totals, shares = scipy.ndimage.uniform_filter1d([centred, 1.0 * seen], window, axis=1)
    trend = totals / np.maximum(shares, 1 / window)
    rows, end = np.arange(len(z)), len(z) - half - 1
    inner = np.clip(rows, half, end)
    trend = trend[inner] + np.outer(rows - inner, (trend[end] - trend[half]) / (end - half))
    return np.asarray(trend - np.sum(trend * seen, axis=0) / np.maximum(seen.sum(axis=0), 1))


def _design(trace: FloatArray, ahead: int) -> FloatArray:
    """(rows − ahead, DIRECT_WEIGHTS) what `direct_from` and `direct_to` weigh."""
    path, target = trace[:-ahead].T, trace[ahead:].T
    residual = path[at.VALUE] - path[at.PROFILE]
    columns = [-path[at.PROFILE], path[at.PROFILE_CHANGE], residual - path[at.FAST]]
    columns += [residual - path[at.LEVEL], np.ones(len(residual)), *path[at.CHANGES : at.PATH]]
    return np.array([*columns, path[at.LEVEL] - path[_MEAN], target[at.PROFILE]]).T


def _fit_direct(period: int, rows: int, trace: FloatArray) -> FloatArray:
    """(rows, DIRECT_WEIGHTS) ridge regressions of the change of z, each about a prior mean.

    That is the mixture of `_simple_forecasts` with the least squared error. The constant keeps its
    prior value: from a few weeks its estimate is mostly noise, and the autoregression learns one.
    """
    weights = np.tile(PROFILE_AT_MEAN, (rows, 1))
    longest = horizon(period, at.HORIZONS - 1)
    horizons = np.arange(1, longest + 1)
    which = np.array([direct_row(period, ahead) for ahead in horizons.tolist()])
    fitted = np.arange(at.DIRECT_WEIGHTS) != at.CONSTANT_FEATURE
    residuals = trace[:, at.VALUE] - trace[:, at.PROFILE]
    seen = np.flatnonzero(~np.isnan(residuals))
    slope = np.polyfit(seen, residuals[seen], 1)[0] if len(seen) >= _MIN_EXAMPLES else 0.0
    for row in range(rows):
        ahead = longest if row == rows - 1 else int(horizons[which == row].mean())
        design, changes = _design(trace, ahead), trace[ahead:, at.VALUE] - trace[:-ahead, at.VALUE]
        used = ~np.isnan(changes + design.sum(axis=1))
        if used.sum() < max(_MIN_EXAMPLES, 2 * ahead):
            continue
        design, changes = design[used], changes[used]
        simple = _simple_forecasts(slope, ahead)
        weights[row] = _mixture(design @ simple.T - changes[:, None]) @ simple
        design, targets = design[:, fitted], changes - design @ weights[row]
        gram, moments = design.T @ design, design.T @ targets
        least = np.eye(len(gram)) * (1e-12 * (np.trace(gram) or 1))
        variance = np.mean((targets - design @ np.linalg.solve(gram + least, moments)) ** 2)
        penalty = np.eye(len(gram)) * (_DIRECT_RIDGE * ahead * variance)
        weights[row, fitted] += np.linalg.solve(gram + least + penalty, moments)
    return weights


def _simple_forecasts(slope: float, ahead: int) -> FloatArray:
    """(3, DIRECT_WEIGHTS) the weights that forecast the residual about the profile as its long-run
    mean; as its last value plus drift; and as its FAST mean plus drift.

    The drift is half the residual's slope in training, as in the Theta method. With all of it, a
    trend that turns costs twice the error (US construction jobs); with none, steady growth lags.
    """
    walk = np.zeros(at.DIRECT_WEIGHTS)
    walk[[at.X_PROFILE_CHANGE, at.FEATURES + 1, at.CONSTANT_FEATURE]] = 1, 1, slope / 2 * ahead
    smoothed = walk.copy()
    smoothed[at.X_FAST] = -1
    smoothed[at.CONSTANT_FEATURE] += slope / 2 * (1 / FAST_RATE - 1)  # the steps that FAST lags by
    return np.array([PROFILE_AT_MEAN, walk, smoothed])


def _mixture(errors: FloatArray) -> FloatArray:
    """(k,) the shares a ≥ 0 with Σ a = 1 that minimise |errors a|², for (n, k) errors.

    Non-negative least squares for |errors a|² + (Σ a − 1)² gives a multiple of them.
    """
    system = np.vstack([errors / (np.linalg.norm(errors) or 1), np.ones(errors.shape[1])])
    shares = scipy.optimize.nnls(system, np.r_[np.zeros(len(errors)), 1])[0]
    return np.asarray(shares / shares.sum())


def _set_scores(
    period: int, direct: FloatArray, trace: FloatArray, state: FloatArray, stride: int
) -> None:
    """Start the blends and variances from forecasts at every origin of the trace.

    The learner's own trials are fewer, and were made before `direct` was fitted.
    """
    for k in range(at.HORIZONS):
        ahead, scores = horizon(period, k), state[at.SCORES_AT + k * at.SCORE :]
        last, truth = trace[:-ahead, at.VALUE], trace[ahead:, at.VALUE]
        forecast = trace[:-ahead, _ITERATED + k]
        used = ~np.isnan(forecast + truth)
        if used.sum() < _MIN_EXAMPLES:
            continue
        regressed = last + _design(trace, ahead) @ direct[direct_row(period, ahead)]
        for blend, other in ((at.TO_DIRECT, regressed), (at.TO_LAST, last)):
            gap = other - forecast
            sums = np.mean(gap[used] ** 2), np.mean((gap * (truth - forecast))[used])
            scores[blend : blend + 2] = sums
            # Few days decide the last value's share, so it starts a standard error lower. Else the
            # scoreboard's CO₂ and room temperature are 4 % and 8 % worse a day ahead.
            if blend == at.TO_LAST:
                noise = np.mean((truth - forecast)[used] ** 2) * ahead / (stride * used.sum())
                scores[blend + 1] = max(sums[1] - np.sqrt(sums[0] * noise), 0)
            forecast = forecast + gap * np.clip(ratio(sums[1], sums[0]), 0, 1)
        squares = ((truth - forecast) ** 2 / trace[ahead:, _VARIANCE_RATIO])[used]
        scores[at.SCORED] = used.sum() * min(stride / ahead, 1)
        # With p weights and n examples, new errors are 1 + 2 p / n times training's (Mallows).
        # Without this, the scoreboard's CO₂ intervals cover 84 % a day ahead, not 89 %.
        optimism = min(2 * at.DIRECT_WEIGHTS / scores[at.SCORED], 3)
        scores[at.VARIANCE] = squares.mean() * (1 + optimism)
