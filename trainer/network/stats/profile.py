"""Each sensor's profile, its expected reading at each step of the week, fitted coarse to fine.

An effect is the weighted mean residual of a group of readings (the network on Fridays, one sensor
at 08:00), shrunk toward 0: Σ w r / (Σ w + κ). Each stage's κ is chosen by cross-validation over
days, so a busy sensor with a month of data keeps its detail and a quiet one borrows the network's
shape. Effects multiply for counts and amounts (such as flows), and add for other readings.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.stats.ridge import FOLDS

MAX_PROFILE_CELLS = 5_000_000  # days of the week × slots × sensors
# A weekend must leave under this share of the variance between weekdays, since the best of 14
# splits always explains some of it.
_MAX_REMAINING = 0.4
_SHRINKAGES = np.r_[np.geomspace(1e-4, 1e4, 25), np.inf]  # the grid of κ


class _Grouping(NamedTuple):
    """Which readings share an effect, in one stage of the fit."""

    by_sensor: bool
    days: str  # "all", "type" or "weekday"
    window: float  # the share of a day to either side that is smoothed over; 1 for the whole day


# Coarse groups come first, so that finer ones are shrunk toward them.
_STAGES = (
    _Grouping(False, "all", 0),
    _Grouping(True, "all", 1),
    _Grouping(False, "type", 0),
    _Grouping(False, "weekday", 1 / 12),
    _Grouping(False, "weekday", 0),
    _Grouping(True, "type", 1),
    _Grouping(True, "all", 1 / 6),
    _Grouping(True, "type", 1 / 6),
    _Grouping(True, "type", 1 / 16),
    _Grouping(True, "all", 0),
    _Grouping(True, "type", 0),
    _Grouping(False, "weekday", 0),  # again, for what the sensors' own effects have uncovered
    _Grouping(True, "weekday", 1 / 12),
    _Grouping(True, "weekday", 0),
)


@dataclass(frozen=True, eq=False)
class Profile:
    """Each sensor's expected reading at each step of the week, for an exposure of 1."""

    clock: Clock
    table: FloatArray  # (week, period, sensors)
    without: FloatArray  # (FOLDS, week, period, sensors) fitted without each fold of days

    def held_out(self, steps: IntArray) -> FloatArray:
        """(n, sensors) the profile at these steps, each fitted without its own day."""
        return self.without[steps // self.clock.period % FOLDS, *self.clock.of_week(steps)]


def look_up(table: FloatArray, clock: Clock, steps: IntArray) -> FloatArray:
    """(n, sensors) the rows of a (week, period, sensors) table at these steps."""
    return table[clock.of_week(steps)]


def fit_profile(
    clock: Clock,
    types: IntArray,
    steps: IntArray,
    values: FloatArray,
    exposure: FloatArray | None = None,
    *,
    saturation: float | None = None,
) -> Profile:
    """The profile of (n, sensors) values, given the day type of each weekday.

    saturation: None for additive effects. Otherwise they multiply, and a reading whose expectation
        is m has a relative variance in proportion to 1/m + 1/saturation.
    """
    totals, exposures = _sums(clock, steps, values, exposure)
    # Axis 0 is the fit without each fold, and last the fit to everything.
    known = [np.concatenate([s.sum(axis=0) - s, s.sum(axis=0)[None]]) for s in (totals, exposures)]
    level = totals.sum() / exposures.sum()
    table = np.full(known[0].shape, level if saturation is None else max(level, 1e-9))
    groups = {"all": np.zeros(clock.week, int), "type": types, "weekday": np.arange(clock.week)}
    for stage in _STAGES:
        member = np.eye(groups[stage.days].max() + 1)[groups[stage.days]]
        training = _residuals(known[0], known[1], table, saturation)
        fit = [_group_sums(s, stage, member, True) for s in training]
        held = _residuals(totals, exposures, table[:-1], saturation)
        held_sum, held_weight = (_group_sums(s, stage, member, False) for s in held)
        used = held_weight > 0
        sums, weights = (s[:-1][used] for s in fit)
        held_sum, held_weight = held_sum[used], held_weight[used]
        losses = []
        for shrinkage in _SHRINKAGES:
            effect = sums / (weights + shrinkage)
            if saturation is None:
                losses.append(effect @ (held_weight * effect - 2 * held_sum))
            else:  # Poisson deviance, which punishes a rate near 0
                losses.append(held_weight @ effect - (held_sum + held_weight) @ np.log1p(effect))
        best = _SHRINKAGES[len(losses) - 1 - np.argmin(losses[::-1])]
        effect = (fit[0] / (fit[1] + best))[:, groups[stage.days]]
        table = table + effect if saturation is None else table * (1 + effect)
    if saturation is not None:  # A level multiplies it, so it must stay above 0.
        table = np.maximum(table, 1e-9 * table.mean())
    return Profile(clock, table[-1], table[:-1])


def with_calendar(
    clock: Clock,
    steps: IntArray,
    values: FloatArray,
    day_types: str | None,
    holidays: tuple[int, ...],
) -> tuple[Clock, IntArray]:
    """The clock with its holidays, and a type for each weekday: as given, or else found.

    The weekend is the one or two adjacent days whose network profile stands clearly apart, if any
    do. Holidays follow its quieter day.
    """
    if (cells := clock.week * clock.period * values.shape[1]) > MAX_PROFILE_CELLS:
        raise InputError(
            f"a week of these sensors has {cells:,} readings, and the limit is "
            f"{MAX_PROFILE_CELLS:,}. Use a longer --step."
        )
    ordinary = ~np.isin(steps // clock.period, holidays)
    totals, exposures = np.sum(_sums(clock, steps[ordinary], values[ordinary], None), axis=1)
    levels = totals.sum(axis=(0, 1)) / np.maximum(exposures.sum(axis=(0, 1)), 1)
    weights = exposures.sum(axis=2)
    shapes = (totals - exposures * levels).sum(axis=2) / np.maximum(weights, 1)
    if day_types is not None:
        types = labelled_types(clock, day_types)
    else:
        days = np.arange(clock.week)
        splits = [((days - first) % clock.week < n).astype(int) for n in (2, 1) for first in days]
        splits = splits[5:] + splits[:5]  # Saturday and Sunday win a tie.
        types = min(splits, key=lambda split: _sum_of_squares(shapes, weights, split))
        left, whole = (_sum_of_squares(shapes, weights, split) for split in (types, 0 * types))
        types = types - types.min() if left < _MAX_REMAINING * whole else 0 * types
    level_of_day = (shapes * weights).sum(axis=1) / np.maximum(weights.sum(axis=1), 1)
    rare = np.bincount(types)[types] < np.bincount(types).max()
    rest_day = int(np.lexsort((level_of_day, ~rare))[0])
    return replace(clock, holidays=holidays, rest_day=rest_day), types


def labelled_types(clock: Clock, day_types: str) -> IntArray:
    """A type for each weekday, from the labels of --day-types."""
    labels = list(day_types.replace(" ", ""))
    labels = "".join(labels).split(",") if "," in labels else labels
    if len(labels) != clock.week:
        raise InputError(
            f'--day-types "{day_types}": give a label for each of {clock.week} days, starting '
            f"with {clock.day_names()[0]}, such as {'1111123'[: clock.week]}."
        )
    return np.array([list(dict.fromkeys(labels)).index(label) for label in labels])


def type_names(clock: Clock, types: IntArray, unseen: Sequence[int] = ()) -> list[str]:
    """Each day type by the days that it was learnt from, such as "Sat+Sun"."""
    names, seen = np.array(clock.day_names()), ~np.isin(np.arange(clock.week), unseen)
    return ["+".join(names[seen & (types == kind)]) for kind in np.unique(types[seen])]


def _sum_of_squares(shapes: FloatArray, weights: FloatArray, split: IntArray) -> float:
    """Of the weekdays' (week, period) shapes about their two groups' means; rounded, for ties."""
    total = 0.0
    for group in (split == 0, split == 1):
        mean = (shapes * weights)[group].sum(axis=0) / np.maximum(weights[group].sum(axis=0), 1)
        total += float((weights * (shapes - mean) ** 2)[group].sum())
    return float(f"{total:.9g}")


def _sums(
    clock: Clock, steps: IntArray, values: FloatArray, exposure: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """The totals of values and of exposure, each (FOLDS, week, period, sensors)."""
    shape = (FOLDS, clock.week, clock.period)
    cells = (steps // clock.period % FOLDS, *clock.of_week(steps))
    entries = (np.ones(len(steps)), (np.ravel_multi_index(cells, shape), np.arange(len(steps))))
    gather, seen = scipy.sparse.csr_array(entries, (np.prod(shape), len(steps))), ~np.isnan(values)
    totals = gather @ np.where(seen, values, 0)
    exposures = gather @ np.where(seen, 1.0 if exposure is None else exposure, 0)
    return totals.reshape(*shape, -1), exposures.reshape(*shape, -1)


def _residuals(
    totals: FloatArray, exposures: FloatArray, table: FloatArray, saturation: float | None
) -> tuple[FloatArray, FloatArray]:
    """Σ w r and Σ w for each cell, with w at most 1 a reading."""
    if saturation is None:
        return totals - exposures * table, exposures
    damping = 1 / (table + saturation)
    weights = exposures * table * damping
    return totals * damping - weights, weights


def _group_sums(
    cells: FloatArray, stage: _Grouping, member: FloatArray, smooth: bool
) -> FloatArray:
    """Sums over each group of a stage: (folds, day groups, slots or 1, sensors or 1)."""
    if not stage.by_sensor:
        cells = cells.sum(axis=3, keepdims=True)
    period = cells.shape[2]
    if stage.window == 1:
        cells = cells.sum(axis=2, keepdims=True)
    if member.shape[1] < len(member):
        flat = member.T @ cells.reshape(*cells.shape[:2], -1)
        cells = flat.reshape(len(cells), -1, *cells.shape[2:])
    if smooth and stage.window < 1 and (window := stage.window * period) > 1:
        offsets = np.arange(-int(window), int(window) + 1)
        cells = scipy.ndimage.convolve1d(cells, 1 - np.abs(offsets) / window, axis=2, mode="wrap")
    return cells
