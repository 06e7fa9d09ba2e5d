"""What is wrong in a training table, with hindsight, and the limits that its readings keep to.

A reading is judged by its own sensor's others. A surprising one is drawn toward its neighbours in
time by its Student-t weight. Only a dead or stuck spell is taken as missing: it says nothing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core import student
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.network.clock import Clock
from kriglet.trainer.network.readings import Readings

COUNT_CUSHION = 25.0  # the count from which day-to-day variation outweighs Poisson noise
FREEDOM = 25.0  # With errors measured in a sensor's largest, one of five is half believed.
_OFTEN = 5  # What a sensor has done this many times is its nature.


class Fault(NamedTuple):
    """kind: "dead" at 0, "stuck" at another value, or "glitch". first, last: steps."""

    sensor: int
    kind: str
    first: int
    last: int
    value: float


class Screening(NamedTuple):
    """floor, ceiling: the whole network's limits, or infinite. limits: (2, n) each sensor's.

    resting: (n,) a value at which the sensor often rests, or infinity.
    cushions: (n,) the reading under which noise is not in proportion.
    patience: (2, n) the repeats that show a sensor to be stuck: at any value, and at a limit.
    doubted: (rows, n) the readings that were changed.
    """

    faults: list[Fault]
    floor: float
    ceiling: float
    limits: FloatArray
    resting: FloatArray
    cushions: FloatArray
    patience: FloatArray
    doubted: BoolArray
    keeps_all: bool


def screened(readings: Readings, counts: bool, keep: bool) -> tuple[Readings, Screening]:
    """The readings as they are believed. With `keep`, that is as they stand."""
    steps, values, exposure = readings.dense()
    rates = values / exposure
    believed = rates if keep else np.column_stack([_shrunk(own, counts) for own in rates.T])
    glitches = np.abs(believed - rates) > 0
    believed = np.where(glitches, np.round(believed * exposure, 0 if counts else 15), values)
    floor, ceiling = _limits(believed)
    limits = np.transpose([_limits(own) for own in believed.T])
    limits[1] = np.floor(limits[1]) if counts else np.minimum(limits[1], ceiling)
    resting = np.array([_resting(own[~np.isnan(own)]) for own in believed.T])
    sizes = np.nansum(np.abs(believed), axis=0) / np.maximum(np.sum(~np.isnan(values), axis=0), 1)
    sizes = np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1)
    cushions = np.full(len(sizes), COUNT_CUSHION) if counts else sizes / 5
    spells, patience = np.zeros(values.shape, bool), np.full(len(sizes), 1e9)
    if not keep:
        usual = _rough_profile(readings.clock, steps, believed / exposure) * exposure
        for j, own in enumerate(believed.T):
            rows = np.flatnonzero(~np.isnan(own))
            gaps = np.abs(own - usual[:, j])[rows]
            weights = (
                gaps / (gaps + cushions[j]) * ~_every_week(readings.clock, steps[rows], own[rows])
            )
            by_nature = np.isin(own[rows], (limits[1, j], resting[j]))
            weights = np.where(own[rows] == limits[0, j], weights, ~by_nature)
            spells[rows, j], patience[j] = _spells(own[rows], weights)
            if _is_sporadic(steps[rows] % readings.clock.period, own[rows], usual[rows, j]):
                spells[own == 0, j] = False
        flat = np.fmax.reduce(believed) == np.fmin.reduce(believed)
        spells[:, flat] = (_never_worked(believed, flat) & ~np.isnan(believed))[:, flat]
        patience[flat] = np.where(spells[:, flat].any(axis=0), 4, 1e9)
        spells &= (~np.isnan(believed) & ~spells).any()
    rows = readings.steps - steps[0]
    kept = np.where(spells[rows], np.nan, np.where(glitches[rows], believed[rows], readings.values))
    found = Screening(
        *(list_faults(steps, values, spells, glitches), floor, np.inf if counts else ceiling),
        *(limits, resting, cushions, np.array([patience, patience])),
        *(spells | glitches, keep),
    )
    return replace(readings, values=kept), found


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


def _shrunk(values: FloatArray, counts: bool) -> FloatArray:
    """One sensor's readings, with those that are under half believed drawn to the running median.

    The scale is about the largest change that the sensor should make: the 95th percentile of its
    changes, times that over the 75th. So a long tail widens it, and plateaus do not narrow it.
    """
    seen = ~np.isnan(values)
    changes = np.abs(np.diff(values[seen]))
    if np.count_nonzero(changes) < _OFTEN:
        return values
    usual, large = np.quantile(changes[changes > 0], [0.75, 0.95], method="lower")
    middle = scipy.ndimage.median_filter(values[seen], 7, mode="mirror")
    errors, scale = values[seen] - middle, large**2 / usual + counts * COUNT_CUSHION
    weights = student.weight((errors / scale) ** 2, FREEDOM, dimension=0)
    shrunk = values.copy()
    shrunk[seen] = np.where(weights < 0.5, middle + weights * errors, values[seen])
    return shrunk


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


def _limits(values: FloatArray) -> tuple[float, float]:
    """0, if no reading is negative. And the largest reading, if they pile up there; or a little
    over it, if they keep close under it and fall far, as speeds do."""
    if np.isnan(values).all():
        return 0, np.inf
    low, rare, middle, top = np.nanquantile(values, [0, 0.01, 0.5, 1]).tolist()
    floor, at_top = 0 if low >= 0 else -np.inf, values == top
    visits, below = np.sum(at_top[1:] & ~at_top[:-1]), np.nanmax(np.where(at_top, -np.inf, values))
    if visits >= 2 * _OFTEN and at_top.sum() > 2 * np.sum(values == below):
        return floor, top
    return floor, 3 * top - 2 * middle if middle - rare > 5 * (top - middle) > 0 else np.inf


def _resting(values: FloatArray) -> float:
    """The value of all the sensor's longest runs, if they are of one."""
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]][: len(values)])
    lengths = np.diff(starts, append=len(values))
    longest = np.argsort(-lengths, kind="stable")[:_OFTEN]
    alike = (
        len(longest) == _OFTEN
        and lengths[longest].min() > 1
        and not np.ptp(values[starts[longest]])
    )
    return float(values[starts[longest[0]]]) if alike else np.inf


def _spells(values: FloatArray, weights: FloatArray) -> tuple[BoolArray, float]:
    """Which of one sensor's readings are in a spell, and the evidence that makes a run one.

    Each repeat adds its weight to its run's evidence. A spell has six times that of the runs which
    the sensor has often, and four repeats more. A sensor that repeats by chance stays under that.
    """
    fresh = np.r_[True, values[1:] != values[:-1]][: len(values)]
    run = np.cumsum(fresh) - 1
    evidence = np.bincount(run, ~fresh * weights)
    patience = 6 * float(np.sort(np.r_[np.zeros(_OFTEN), evidence])[-_OFTEN]) + 4
    return (evidence >= patience)[run], patience


def _every_week(clock: Clock, steps: IntArray, values: FloatArray) -> BoolArray:
    """Zeros at a time of the week that has had nothing else, in two weeks or more."""
    slots = clock.weekday(steps) * clock.period + steps % clock.period
    weeks, zeros = np.bincount(slots), np.bincount(slots, values == 0)
    return np.asarray(((zeros == weeks) & (weeks > 1))[slots])


def _is_sporadic(slots: IntArray, values: FloatArray, usual: FloatArray) -> bool:
    """Whether a sensor usually reads 0 at every time of day, as a snow gauge does.

    Its rough profile is then other than 0 only where two events met by chance. That of a sensor
    which worked for a while and died is so at far more than a tenth of the steps.
    """
    active = np.bincount(slots, values != 0)
    return bool((4 * active <= np.bincount(slots)).all() and 10 * np.sum(usual != 0) < len(usual))


def _never_worked(values: FloatArray, flat: BoolArray) -> BoolArray:
    """Sensors with one value throughout, where nearly all the others change often."""
    if flat.all():
        return ~flat
    changes = np.sum(np.abs(np.diff(values[:, ~flat], axis=0)) > 0, axis=0)
    rate = np.quantile(changes / np.maximum(np.sum(~np.isnan(values[:, ~flat]), axis=0), 1), 0.1)
    return np.asarray(flat & (rate * np.sum(~np.isnan(values), axis=0) > 30))
