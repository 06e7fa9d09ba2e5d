"""Detect dates that roll over later than midnight.

Traffic surveys often count from 06:00 to 05:59, and give all those rows the first day's date.
"""

from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.tables.times.clocks import DAY, HOUR

_MEDIAN_ROWS = 11  # corrects runs of up to five wrong dates


class LateRollover(NamedTuple):
    """A date that runs on past midnight.

    row: the first row after midnight that has the date before.
    days: (n,) days to add to each row's date; None if no one rule fits the rows.
    mended: the rows whose dates fit neither the rule nor the rows around them.
    """

    row: int
    days: FloatArray | None = None
    mended: IntArray | None = None


def find_late_rollover(
    days: FloatArray, clocks: FloatArray, groups: IntArray
) -> LateRollover | None:
    """Detect a late rollover from the order of the rows in each group (a sensor or a track).

    `days` and `clocks` are each row's date in days and its time of day in seconds.
    The sign is a clock that goes back within a date by more than the hour of daylight saving time.
    """
    rows = np.flatnonzero(~np.isnan(days + clocks))
    rows = rows[np.argsort(groups[rows], kind="stable")]
    if np.sign(np.diff(clocks[rows])).sum() < 0:  # newest first
        rows = rows[::-1]
    day, clock, same_group = days[rows], clocks[rows], np.diff(groups[rows]) == 0
    advance, same_date = np.diff(clock), same_group & (np.diff(day) == 0)
    back, forward = same_date & (advance < -HOUR), same_date & (advance > 0)
    if not back.any() or forward.sum() < 2 * back.sum():  # sorted, or shuffled
        return None
    usual, longest = np.percentile(advance[forward], [50, 99])
    # Such a fall is midnight if, with a day added, it is about as long as other steps.
    midnights = back & (advance + DAY <= min(1.5 * max(usual, longest), 8 * HOUR))
    if 3 * midnights.sum() < back.sum():  # sorted as text, or an unnamed sensor's rows begin
        return None
    first = int(rows[midnights.argmax() + 1])
    date_changes = np.flatnonzero(same_group & (np.diff(day) == 1))
    # The clock at which a date's rows usually end, and the next date's start.
    last = date_changes if len(date_changes) else np.array([-1])
    end, start = np.median(clock[last]), np.median(clock[last + 1])
    if end >= start:  # An error if rare. If common, a date holds several sensors' rows in turn.
        return LateRollover(first) if midnights.sum() < len(date_changes) / 2 else None
    true_day = day + (clock < (end + start) / 2)
    steps = np.diff(true_day * DAY + clock)
    restarts = (clock[:-1] <= end) & (clock[1:] >= start)
    # The rule must leave the rows in order, but for a few.
    if (same_group & ~restarts & (steps < -HOUR)).sum() > max(back.sum() / 10, back.sum() > 4):
        return LateRollover(first)
    mended = _median_filtered(true_day, advance, same_group & (advance % DAY <= 2 * usual))
    added = np.zeros(len(days))
    added[rows] = mended - day
    return LateRollover(first, added, np.sort(rows[mended != true_day]))


def _median_filtered(day: FloatArray, advance: FloatArray, steady: BoolArray) -> FloatArray:
    """`day`, with runs of a few wrong dates corrected where the clock is `steady`.

    `advance` is the clock's change from row to row. day − (midnights passed) should never fall,
    and a running median removes short departures from such a sequence.
    """
    from scipy.ndimage import median_filter, minimum_filter1d

    passed = np.append(0, np.cumsum(advance < -HOUR))
    sure = minimum_filter1d(np.append(steady, False), _MEDIAN_ROWS, mode="constant")
    return np.where(sure, passed + median_filter(day - passed, _MEDIAN_ROWS), day)


def lacks_am_and_pm(clocks: FloatArray) -> bool:
    """Whether a clock shows only the hours 1 to 12, and passes from the last to the first."""
    hours = clocks // HOUR
    if ((hours < 1) | (hours > 12)).any():
        return False
    return bool(((hours[:-1] == 12) & (hours[1:] == 1)).any())


def past_one_midnight(clocks: FloatArray) -> FloatArray:
    """Times of day with no date, plus a day after midnight if they pass it once, in order."""
    known = clocks[~np.isnan(clocks)]
    back = np.diff(known)[np.diff(known) < 0]
    if len(back) == 1 and back[0] < -DAY * 2 / 3 and known[-1] < known[0]:
        return clocks + DAY * (clocks < known[0])
    return clocks
