"""Convert between wall-clock time and UTC, across changes of daylight saving time."""

from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.arrow import CellError
from kriglet.trainer.tables.cells.names import quoted
from kriglet.trainer.tables.times.clocks import DAY
from kriglet.trainer.tables.times.dates import offset_seconds

STANDARD_TIME = (
    "If the file keeps standard time all year, give --time-zone as an offset such as +01:00."
)


class UtcTimes(NamedTuple):
    seconds: FloatArray
    ambiguous: BoolArray  # in the repeated hour, with nothing to tell which pass is meant
    skipped: BoolArray  # in the hour that clocks skip


def zone_named(name: str) -> tzinfo:
    offset = offset_seconds(name)
    if offset is not None and abs(offset) < DAY:
        return timezone(timedelta(seconds=offset))
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        for known in available_timezones():
            if known.lower() == name.lower():
                return ZoneInfo(known)
    raise InputError(
        f"--time-zone {quoted(name)} is not known. Give a name such as Europe/Paris, or +01:00."
    )


def offsets_at(seconds: FloatArray, zone: str) -> FloatArray:
    """How far the zone's clocks are ahead of UTC at each instant."""
    import pandas as pd

    utc = pd.DatetimeIndex(np.floor(np.nan_to_num(seconds)).astype(np.int64).astype("M8[s]"))
    wall = utc.tz_localize("UTC").tz_convert(zone_named(zone)).tz_localize(None)
    return np.asarray((wall - utc).total_seconds(), dtype=float)


def to_utc(wall: FloatArray, zone: str, groups: IntArray) -> UtcTimes:
    """The UTC of each local clock reading, by the zone's offset a day before or a day after.

    When clocks go back, an hour's readings come twice. Within a group (a sensor or a track) the
    order of the rows tells the two passes apart. Where it cannot, the first pass is taken. A
    skipped reading is put after the change if its group has none there, and is otherwise NaN.
    """
    early, late = (wall - offsets_at(wall + shift, zone) for shift in (-DAY, DAY))
    fits_early, fits_late = (np.abs(t + offsets_at(t, zone) - wall) < 1 for t in (early, late))
    skipped = ~(fits_early | fits_late | np.isnan(wall))
    if skipped.any() and not (fits_early | fits_late).any():
        raise CellError(
            int(skipped.argmax()), f"clocks in {zone} skipped this time. {STANDARD_TIME}"
        )
    seconds = np.where(fits_early | skipped, early, late)
    if skipped.any():
        slots = np.floor(seconds / 3600) * (groups.max() + 2) + groups  # by hour and group
        seconds[skipped & np.isin(slots, slots[~skipped])] = np.nan
    ambiguous = np.zeros(len(wall), dtype=bool)
    twice = np.flatnonzero(fits_early & fits_late & (early != late))
    if len(twice) == 0:
        return UtcTimes(seconds, ambiguous, skipped)
    grouped = np.argsort(groups, kind="stable")
    steps = np.diff(wall[grouped])[np.diff(groups[grouped]) == 0]
    backward, forward = (steps < 0).sum(), (steps > 0).sum()
    ambiguous[twice] = min(backward, forward) > max(backward, forward) / 2  # shuffled rows
    twice = twice[::-1] if backward > forward else twice
    change = wall[twice] // (30 * DAY)  # Changes of the clock lie months apart.
    order = np.lexsort((change, groups[twice]))
    breaks = (np.diff(groups[twice][order]) != 0) | (np.diff(change[order]) != 0)
    for rows in np.split(twice[order], np.flatnonzero(breaks) + 1):
        second_pass = _second_pass(wall[rows])
        if second_pass is None:
            ambiguous[rows] = True
        else:
            seconds[rows[second_pass]] = late[rows[second_pass]]
    return UtcTimes(seconds, ambiguous, skipped)


def _second_pass(wall: FloatArray) -> BoolArray | None:
    """A mask of readings after the clock steps back, else of each equal pair's second; or None."""
    back = np.flatnonzero(np.diff(wall) < 0)
    if len(back) == 1:
        return np.arange(len(wall)) > back[0]
    _, first, counts = np.unique(wall, return_index=True, return_counts=True)
    return ~np.isin(np.arange(len(wall)), first) if (counts == 2).all() else None
