"""Dead and stuck spells and glitches in a training table, found with hindsight."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.network.clock import Clock
from kriglet.trainer.network.readings import Readings

COUNT_CUSHION = 25.0  # the count from which day-to-day variation outweighs Poisson noise
_LEAST_PATIENCE = 4.0, 2.5  # repeats of an ordinary value, and of a bound where more is expected
_HABITUAL = 10  # runs of one value that make them a habit of the sensor
_CHANCE = 1e-7  # of a run that is called stuck, if readings repeat independently


class Fault(NamedTuple):
    """kind: "dead" at 0, "stuck" at another value, or "glitch". first, last: steps."""

    sensor: int
    kind: str
    first: int
    last: int
    value: float


class Screening(NamedTuple):
    """floor, ceiling: the quantity's range, or infinite. cushions: (n,) as in a habit.

    patience: (2, n) the repeats that show a sensor to be stuck: at any value, and at a bound.
    """

    faults: list[Fault]
    floor: float
    ceiling: float
    cushions: FloatArray
    patience: FloatArray


def screened(readings: Readings, counts: bool) -> tuple[Readings, Screening]:
    """The readings without their faults. Each sensor is judged by itself."""
    steps, values, exposure = readings.dense()
    believed, found = _screen(readings.clock, steps, values, exposure, counts)
    kept = np.where(believed[readings.steps - steps[0]], readings.values, np.nan)
    return replace(readings, values=kept), found


def _screen(
    clock: Clock, steps: IntArray, values: FloatArray, exposure: FloatArray, counts: bool
) -> tuple[BoolArray, Screening]:
    rates = values / exposure
    usual = _rough_profile(clock, steps, rates)
    glitches = _glitches(rates, usual, COUNT_CUSHION if counts else 0)
    sound = np.where(glitches, np.nan, values)
    floor, ceiling = _bounds(sound, counts)
    sizes = np.nansum(np.abs(sound), axis=0) / np.maximum(np.sum(~np.isnan(sound), axis=0), 1)
    sizes = np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1)
    cushions = np.full(len(sizes), COUNT_CUSHION) if counts else sizes / 5
    spells, patience = np.zeros(values.shape, bool), np.empty((2, len(sizes)))
    flat = np.fmax.reduce(sound) == np.fmin.reduce(sound)
    for j in range(len(sizes)):
        rows = np.flatnonzero(~np.isnan(sound[:, j]))
        own, expected = sound[rows, j], usual[rows, j] * exposure[rows, j]
        weights = np.abs(own - expected) / (np.abs(own - expected) + cushions[j])
        weights[_every_week(clock, steps[rows], own)] = 0
        spells[rows, j], patience[:, j] = _spells(own, np.isin(own, (floor, ceiling)), weights)
    spells[:, flat] = _never_worked(sound, flat, counts)[flat] & ~np.isnan(sound[:, flat])
    patience[:, flat] = np.where(spells[:, flat].any(axis=0), np.array([[1], [0.25]]), 1e6)
    if not (~np.isnan(sound) & ~spells).any():
        spells[:] = False
    faults = list_faults(steps, values, spells, glitches)
    return ~(spells | glitches), Screening(faults, floor, ceiling, cushions, patience)


def list_faults(
    steps: IntArray, values: FloatArray, spells: BoolArray, glitches: BoolArray
) -> list[Fault]:
    """A fault for each run of marked readings. A spell includes the equal readings before it."""
    faults = []
    for j in np.flatnonzero((spells | glitches).any(axis=0)).tolist():
        rows = np.flatnonzero(~np.isnan(values[:, j]))
        own = values[rows, j]
        starts = np.flatnonzero(np.r_[True, own[1:] != own[:-1]])
        ends = np.r_[starts[1:], len(own)] - 1
        stuck, wild = (np.logical_or.reduceat(m[rows, j], starts) for m in (spells, glitches))
        for run in np.flatnonzero(stuck | wild):
            value, (first, last) = float(own[starts[run]]), steps[rows[[starts[run], ends[run]]]]
            kind = "glitch" if not stuck[run] else "stuck" if value else "dead"
            faults.append(Fault(j, kind, int(first), int(last), value))
    return faults


def in_faults(faults: list[Fault], steps: IntArray, sensors: int) -> BoolArray:
    """(steps, sensors) the cells that these faults cover, for consecutive steps."""
    covered = np.zeros((len(steps), sensors), bool)
    for fault in faults:
        covered[fault.first - steps[0] : fault.last + 1 - steps[0], fault.sensor] = True
    return covered


def _rough_profile(clock: Clock, steps: IntArray, values: FloatArray) -> FloatArray:
    """(steps, n) an upper median at that time of day; and of that weekday, given enough weeks.

    It holds while a sensor is dead for most of the record.
    """
    days, slots = np.divmod(steps, clock.period)
    table = np.full((days[-1] - days[0] + 1, clock.period, values.shape[1]), np.nan)
    table[days - days[0], slots] = values
    weekdays = clock.weekday(np.arange(days[0], days[-1] + 1) * clock.period)
    # With few weeks, Saturdays go with Sundays and the other days together.
    groups = weekdays if len(table) >= 4 * clock.week else weekdays // 5
    found = np.zeros((7, *table.shape[1:]))
    for group in np.unique(groups):
        ordered = np.sort(table[groups == group], axis=0)
        seen = np.sum(~np.isnan(ordered), axis=0, keepdims=True)
        rank = np.maximum(np.minimum(seen * 3 // 4, seen - 2), 0)
        found[group] = np.take_along_axis(ordered, rank, axis=0)[0]
    return np.asarray(found[groups[days - days[0]], slots])


def _glitches(values: FloatArray, usual: FloatArray, cushion: float) -> BoolArray:
    """Readings far beyond all that the sensor keeps up, and lone ones far from the next."""
    found, jumps = np.zeros(values.shape, bool), np.full(values.shape, np.nan, np.float32)
    for j in range(values.shape[1]):
        rows = np.flatnonzero(~np.isnan(values[:, j]))
        own, expected = values[rows, j], usual[rows, j]
        if len(own) < 12:
            continue
        steady = scipy.ndimage.median_filter(own, 5, mode="mirror")
        low, high = np.quantile(steady, [0.02, 0.98])
        common = np.quantile(own, [0.05, 0.95])
        low, high = min(low, common[0], expected.min()), max(high, common[1], expected.max())
        if not (width := high - low + cushion):
            continue
        beyond, lasting = (np.maximum(v - high, low - v) / width for v in (own, steady))
        residuals = own - expected
        jump = np.abs(residuals - scipy.ndimage.median_filter(residuals, 3, mode="mirror"))
        jump = np.minimum(jump, np.abs(own - scipy.ndimage.median_filter(own, 3, mode="mirror")))
        found[rows, j] = (beyond > 30) | ((beyond > 2) & (lasting < 0.5))
        if cushion:
            jump /= np.sqrt((steady + cushion / 5) * (steady + 4 * cushion))
        if size := np.quantile(jump, 0.95):
            jumps[rows, j] = np.where(found[rows, j], np.nan, jump / size)
    with warnings.catch_warnings(action="ignore"):
        tail = float(np.nanquantile(jumps, 0.995))
    return found | (jumps > max(6 * tail, 10))


def _bounds(values: FloatArray, counts: bool) -> tuple[float, float]:
    """0, if no reading is negative. And the largest reading, if they pile up there; or a little
    over it, if they keep close under it and fall far, as speeds do."""
    low, middle, top = np.nanquantile(values, [0, 0.5, 1]).tolist()
    floor, at_top = 0 if low >= 0 else -np.inf, values == top
    visits = int(np.sum(at_top[1:] & ~at_top[:-1]))
    below = np.nanmax(np.where(at_top, -np.inf, values))
    if counts or floor:
        return floor, np.inf
    if visits >= _HABITUAL and at_top.sum() > 2 * np.sum(values == below):
        return floor, top
    falls = middle - np.nanquantile(values, 0.01) > 5 * (top - middle) > 0
    return floor, 3 * top - 2 * middle if falls else np.inf


def _spells(
    values: FloatArray, at_bound: BoolArray, weights: FloatArray
) -> tuple[BoolArray, list[float]]:
    """Which of one sensor's readings are in a spell, and its two patiences."""
    fresh = np.r_[True, values[1:] != values[:-1]][: len(values)]
    run = np.cumsum(fresh) - 1
    evidence = np.bincount(run, ~fresh * np.where(at_bound, weights, 1))
    repeats, kinds, patience = np.bincount(run) - 1, at_bound[fresh], []
    for kind, least in enumerate(_LEAST_PATIENCE):
        own = kinds == kind
        habitual = evidence[own & (repeats > 0)]
        most = max(least, 6 * np.quantile(habitual, 0.75)) if len(habitual) >= _HABITUAL else least
        if not kind:
            chance = (len(habitual) + 0.5) / (own.sum() + 1)
            most = max(most, np.log(_CHANCE) / np.log(min(2 * chance, 0.9)))
        patience.append(float(most))
    return (evidence >= np.take(patience, kinds.astype(int)))[run], patience


def _every_week(clock: Clock, steps: IntArray, values: FloatArray) -> BoolArray:
    """Zeros at a time of the week that has had nothing else, in two weeks or more."""
    slots = clock.weekday(steps) * clock.period + steps % clock.period
    weeks, zeros = np.bincount(slots), np.bincount(slots, values == 0)
    return np.asarray(((zeros == weeks) & (weeks > 1))[slots])


def _never_worked(values: FloatArray, flat: BoolArray, counts: bool) -> BoolArray:
    """Sensors with one value throughout, where nearly all the others change often."""
    if flat.all():
        return ~flat
    changes = np.sum(np.abs(np.diff(values[:, ~flat], axis=0)) > 0, axis=0)
    rate = np.quantile(changes / np.maximum(np.sum(~np.isnan(values[:, ~flat]), axis=0), 1), 0.1)
    return np.asarray(flat & (rate * np.sum(~np.isnan(values), axis=0) > (30 if counts else 15)))
