"""Detect the sampling interval of times: exact, with a clock's jitter, or in calendar months."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.tables.times.clocks import DAY
from kriglet.trainer.tables.times.times import Times
from kriglet.trainer.units.durations import MONTH as MONTH

JITTER = 0.2  # of a step: how far from it a time may lie
_MOST_STEPS_A_TIME = 50  # With more grid steps than this for each time, times are irregular.
_FEWEST_JITTERED = 8  # fewer may lie near a grid by chance
_SIXTIETHS = np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30])
# Seconds that divide a minute, an hour or a day; and a week.
_ROUND_STEPS = np.r_[_SIXTIETHS, 60 * _SIXTIETHS, 3600 * np.array([1, 2, 3, 4, 6, 8, 12, 24, 168])]


class TimeGrid(NamedTuple):
    """Every step from the first time to the last, and the index there of each given time."""

    times: Times
    places: IntArray
    step: float | None
    months: int = 0


def grid_of(times: Times) -> TimeGrid:
    """The regular grid through distinct, rising `times`. Without one, `step` is None."""
    step, places = _even_steps(times.seconds)
    if times.is_date and (monthly := _monthly(times, slack=3 * (step is None))):
        return monthly
    if step is None:
        return TimeGrid(times, places, None)
    seconds = times.seconds[0] + step * np.arange(places[-1] + 1)
    seconds[places] = times.seconds
    return TimeGrid(times.at(seconds), places, step)


def _even_steps(instants: FloatArray) -> tuple[float | None, IntArray]:
    """The commonest gap and each time's index on its grid; (None, 0..n−1) if any is off it."""
    if len(instants) > 1:
        gaps, counts = np.unique(np.round(np.diff(instants), 6), return_counts=True)
        step = float(gaps[counts.argmax()])
        span = instants - instants[0]
        if step > 0 and span[-1] / step <= _MOST_STEPS_A_TIME * len(instants):
            places = np.concatenate([[0], np.cumsum(np.rint(np.diff(span) / step))])
            step = float(f"{span[-1] / max(places[-1], 1):.9g}")
            if np.abs(span - places * step).max() < 1e-3 * step and np.diff(places).all():
                return step, places.astype(np.int64)
    return None, np.arange(len(instants))


def months_and_days(local: FloatArray) -> tuple[IntArray, IntArray]:
    """Months from January 1970, and days of the month from 1. A month's last day is 31."""
    days = (local // DAY).astype(np.int64).astype("M8[D]")
    months = days.astype("M8[M]")
    is_last = (days + 1).astype("M8[M]") > months
    return months.astype(np.int64), np.where(is_last, 31, (days - months).astype(np.int64) + 1)


def day_in(months: IntArray, day: int) -> FloatArray:
    """Seconds from 1970 to a day of each month, or to its last if it is too short."""
    first, following = ((months + k).astype("M8[M]").astype("M8[D]").astype(float) for k in (0, 1))
    return np.asarray((np.minimum(first + day, following) - 1) * DAY)


def _monthly(times: Times, slack: int) -> TimeGrid | None:
    """The grid in calendar months, if all times are within `slack` days of one day of the month."""
    months, days = months_and_days(times.local)
    gaps = np.diff(months)
    if not len(gaps) or not gaps.all():
        return None
    step, day = int(np.gcd.reduce(gaps)), int(np.median(days))
    places = (months - months[0]) // step
    off = np.abs(times.local // DAY - day_in(months, day) / DAY)
    if off.max() > slack or places[-1] > _MOST_STEPS_A_TIME * len(months):
        return None
    seconds = day_in(months[0] + step * np.arange(places[-1] + 1), day)
    seconds -= times.at(seconds).local - seconds
    seconds[places] = times.seconds
    return TimeGrid(times.at(seconds), places, step * MONTH, step)


def without_jitter(times: Times, sensors: IntArray) -> Times:
    """Times moved to the nearest round step, if 95 % lie within `JITTER` of one.

    The step is the round length nearest to a sensor's median gap. Its phase is 0, or else the
    times' circular mean to a sixtieth of a step.
    """
    sensors = np.broadcast_to(sensors, len(times))
    known = np.flatnonzero(~np.isnan(times.seconds))
    instants = np.unique(times.seconds[known])
    if len(instants) < _FEWEST_JITTERED:
        return times
    exact = _even_steps(instants)[0]
    if exact and len(instants) == len(known) and not np.ptp(sensors):
        return times
    known = known[np.lexsort((times.seconds[known], sensors[known]))]
    gaps = np.diff(times.seconds[known])[np.diff(sensors[known]) == 0]
    if not len(gaps := gaps[gaps > 0]):
        return times
    median = float(np.median(gaps))
    steps = np.r_[_ROUND_STEPS, 10 ** np.floor(np.log10(median)) * np.array([1, 2, 2.5, 5, 10])]
    step = float(steps[np.abs(np.log(steps / median)).argmin()])
    if exact and exact > step / 13:  # an exact finer grid: up to a dozen sensors take turns
        return times
    turns = times.local / step % 1
    phase = np.angle(np.exp(2j * np.pi * turns[known]).mean()) / (2 * np.pi)  # circular mean
    for phase_meant in (0, round(phase * 60) / 60):
        off = (turns - phase_meant + 0.5) % 1 - 0.5
        near = np.abs(off) < JITTER
        if near[known].mean() >= 0.95 and abs(phase - phase_meant) < JITTER / 2:
            shift = np.where(near, off * step, 0)
            seconds, local = (np.round(t - shift, 4) for t in (times.seconds, times.local))
            return replace(times, seconds=seconds, local=local) if shift.any() else times
    return times
