"""Screens a training table for glitches and stuck sensors, and finds the limits of its readings.

Each sensor is screened on its own readings. A glitch is shrunk toward the running median by its
Student-t weight. A run of one value that is too long for the sensor is taken as missing.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core import student
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.readings import Readings
from kriglet.trainer.network.missing import count_seen

COUNT_OFFSET = 25.0  # the count from which day-to-day variation outweighs Poisson noise
# ν in the weight 1 / (1 + z² / ν), for z an error over the sensor's largest. With 9, the
# scoreboard's lockdown is followed 4 % worse than with 25; with 25, a glitch of 85 °C moves a
# forecast by 12.
FREEDOM = 16.0
GLITCH_WEIGHT = 0.375  # about that of z = 5. A reading that weighs less is called a glitch.
_USUAL_SHARE = 0.75  # so that a sensor which is dead for most of the record is still found
_OFTEN = 5  # What a sensor has done this many times is normal for it, and no fault.


class Fault(NamedTuple):
    """kind: "dead" at 0, "stuck" at another value, or "glitch". first, last: steps."""

    sensor: int
    kind: str
    first: int
    last: int
    value: float


class Screening(NamedTuple):
    """floor, ceiling: the whole network's limits, or infinite. limits: (2, n) each sensor's.

    count_offsets: (n,) the reading under which Poisson noise outweighs proportional noise.
    stuck_evidence: (n,) the repeats that show a sensor to be stuck.
    doubted: (rows, n) the readings that were changed.
    """

    faults: list[Fault]
    floor: float
    ceiling: float
    limits: FloatArray
    count_offsets: FloatArray
    stuck_evidence: FloatArray
    doubted: BoolArray
    keeps_all: bool  # --keep-outliers


def screened(readings: Readings, counts: bool, keep: bool) -> tuple[Readings, Screening]:
    """The readings with glitches shrunk and stuck runs missing; or with `keep`, as they stand."""
    steps, values, exposure = readings.dense()
    rates = values / exposure
    cleaned = rates if keep else np.column_stack([_shrunk(own, counts) for own in rates.T])
    glitches = np.abs(cleaned - rates) > 0
    cleaned = np.where(glitches, np.round(cleaned * exposure, 0 if counts else 15), values)
    floor, ceiling = _limits(cleaned)
    limits = np.transpose([_limits(own) for own in cleaned.T])
    limits[1] = np.floor(limits[1]) if counts else np.minimum(limits[1], ceiling)
    sizes = np.nansum(np.abs(cleaned), axis=0) / np.maximum(count_seen(values), 1)
    sizes = np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1)
    count_offsets = np.full(len(sizes), COUNT_OFFSET) if counts else sizes / 5
    stuck, stuck_evidence = np.zeros(values.shape, bool), np.full(len(sizes), 1e9)
    if not keep:
        for j, own in enumerate(cleaned.T):
            seen = ~np.isnan(own)
            stuck[seen, j], stuck_evidence[j] = _stuck_runs(readings.clock, steps[seen], own[seen])
        flat = np.fmax.reduce(cleaned) == np.fmin.reduce(cleaned)  # sensors of one value throughout
        stuck[:, flat] = (_never_worked(cleaned, flat) & ~np.isnan(cleaned))[:, flat]
        stuck_evidence[flat] = np.where(stuck[:, flat].any(axis=0), 4, 1e9)
        stuck &= (~np.isnan(cleaned) & ~stuck).any()  # unless no reading would be left
    rows = readings.steps - steps[0]
    kept = np.where(stuck[rows], np.nan, np.where(glitches[rows], cleaned[rows], readings.values))
    faults, doubted = list_faults(steps, values, stuck, glitches), stuck | glitches
    ceiling = np.inf if counts else ceiling
    result = Screening(faults, floor, ceiling, limits, count_offsets, stuck_evidence, doubted, keep)
    return replace(readings, values=kept), result


def list_faults(
    steps: IntArray, values: FloatArray, stuck: BoolArray, glitches: BoolArray
) -> list[Fault]:
    """A fault for each run of marked readings. A stuck one includes equal readings before it."""
    faults = []
    for j in np.flatnonzero((stuck | glitches).any(axis=0)).tolist():
        rows = np.flatnonzero(~np.isnan(values[:, j]))
        series = values[rows, j]
        starts = np.flatnonzero(np.r_[True, series[1:] != series[:-1]])
        ends = np.r_[starts[1:], len(series)] - 1
        is_stuck = np.logical_or.reduceat(stuck[rows, j], starts)
        is_glitch = np.logical_or.reduceat(glitches[rows, j], starts)
        for run in np.flatnonzero(is_stuck | is_glitch):
            value, (first, last) = float(series[starts[run]]), steps[rows[[starts[run], ends[run]]]]
            kind = "glitch" if not is_stuck[run] else "stuck" if value else "dead"
            faults.append(Fault(j, kind, int(first), int(last), value))
    return faults


def _shrunk(values: FloatArray, counts: bool) -> FloatArray:
    """One sensor's readings, with its glitches drawn to the running median.

    The scale is about the largest change that the sensor should make: the 95th percentile of its
    changes, times that over the 75th. So a long tail widens it, and plateaus do not narrow it.
    """
    seen = ~np.isnan(values)
    changes = np.abs(np.diff(values[seen]))
    if np.count_nonzero(changes) < _OFTEN:
        return values
    q75, q95 = np.quantile(changes[changes > 0], [0.75, 0.95], method="lower")
    middle = scipy.ndimage.median_filter(values[seen], 7, mode="mirror")
    errors, scale = values[seen] - middle, q95**2 / q75 + counts * COUNT_OFFSET
    weights = student.weight((errors / scale) ** 2, FREEDOM, dimension=0)
    shrunk = values.copy()
    shrunk[seen] = np.where(weights < GLITCH_WEIGHT, middle + weights * errors, values[seen])
    return shrunk


def _limits(values: FloatArray) -> tuple[float, float]:
    """The readings' floor and ceiling, which are infinite if they show none.

    The floor is 0 if none is negative. The ceiling is the largest reading if they pile up there;
    or a little over it if they keep close under it and fall far, as speeds do.
    """
    if np.isnan(values).all():
        return 0, np.inf
    low, rare, middle, top = np.nanquantile(values, [0, 0.01, 0.5, 1]).tolist()
    floor, at_top = 0 if low >= 0 else -np.inf, values == top
    visits, below = np.sum(at_top[1:] & ~at_top[:-1]), np.nanmax(np.where(at_top, -np.inf, values))
    if visits >= 2 * _OFTEN and at_top.sum() > 2 * np.sum(values == below):
        return floor, top
    return floor, 3 * top - 2 * middle if middle - rare > 5 * (top - middle) > 0 else np.inf


def _stuck_runs(clock: Clock, steps: IntArray, values: FloatArray) -> tuple[BoolArray, float]:
    """Which of one sensor's readings are stuck, and the evidence that makes a run so.

    A repeat gives the evidence 1 − p / _USUAL_SHARE, or 0. p is the share of readings that have its
    value: at that time of day or, if more, at that time of the week. So zeros at night or on
    Sundays, a dry month and a thermostat's setting give none. A stuck run has six times the
    evidence of the runs that the sensor often has, and four more, which chance does not reach.
    """
    codes, shares = np.unique(values, return_inverse=True)[1], np.zeros(len(values))
    of_day = steps % clock.period
    for slots in (of_day, of_day + clock.period * clock.weekday(steps)):
        _, cells, counts = np.unique(slots * len(values) + codes, False, True, True)
        shares = np.maximum(shares, (counts > 1)[cells] * counts[cells] / np.bincount(slots)[slots])
    fresh = np.diff(values, prepend=np.nan) != 0
    run = np.cumsum(fresh) - 1
    evidence = np.bincount(run, ~fresh * np.maximum(1 - shares / _USUAL_SHARE, 0))
    stuck_evidence = 6 * float(np.sort(np.r_[np.zeros(_OFTEN), evidence])[-_OFTEN]) + 4
    return (evidence >= stuck_evidence)[run], stuck_evidence


def _never_worked(values: FloatArray, flat: BoolArray) -> BoolArray:
    """Those `flat` sensors, of one value, in whose record nine others in ten change 30 times."""
    if flat.all():
        return ~flat
    changes = np.sum(np.abs(np.diff(values[:, ~flat], axis=0)) > 0, axis=0)
    rate = np.quantile(changes / np.maximum(count_seen(values[:, ~flat]), 1), 0.1)
    return np.asarray(flat & (rate * count_seen(values) > 30))
