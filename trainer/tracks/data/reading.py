"""Read and check one trip: a table of GPS fixes and, if there is one, of a dead-reckoned path.

Fixes are sorted, repeats are merged, and outliers are set apart as "doubted".
"""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import Table, Times
from kriglet.trainer.tables.cells.names import counted, quoted
from kriglet.trainer.tracks.base.fix_errors import ErrorColumns, FixErrors
from kriglet.trainer.tracks.base.geodesy import displacement, wrapped
from kriglet.trainer.tracks.base.trip import Path, Trip
from kriglet.trainer.tracks.data.outliers import doubted_fixes, too_fast
from kriglet.trainer.tracks.data.rows import refuse_several_tracks, spread_stamps, time_order
from kriglet.trainer.units.ellipsoid import MAX_LATITUDE

log = logging.getLogger(__name__)

FEWEST_FIXES, MOST_FIXES = 3, 100_000  # two ends and one to hold out; a bound on the time
_FARTHEST = 1e10  # metres; a larger value in a path is no distance
_YEAR = 365 * 86_400.0
_PATH_NAMES = {
    "east": "east_m east easting_m easting x_m x xdim",
    "north": "north_m north northing_m northing y_m y ydim",
}


class TooFewFixes(InputError):
    """A track is too short. In a study, it is left out with a warning."""


class Fixes(NamedTuple):
    """One traveller's fixes, on one path: the ordinary ones, and the outliers, if any."""

    believed: Trip
    doubted: Trip


class TimeKind(NamedTuple):
    """What a trip's seconds are: dates or plain numbers, and tied to UTC or as written."""

    is_date: bool
    has_offsets: bool

    @classmethod
    def of(cls, times: Times) -> "TimeKind":
        return cls(times.is_date, times.has_offsets)

    def check(self, times: Times, name: str) -> None:
        """Refuse times of the other kind, and warn if only one side has a zone."""
        if times.is_date != self.is_date:
            kinds = ("plain numbers", "dates")
            raise InputError(
                f"{name}: its times are {kinds[times.is_date]}, and those of the fixes are "
                f"{kinds[self.is_date]}. Write both the same way."
            )
        if times.has_offsets != self.has_offsets:
            log.warning(
                "%s: only %s times have a zone, so the others are taken as UTC. If they are not, "
                "pass --time-zone.",
                *(name, "its" if times.has_offsets else "the fixes'"),
            )

    def text(self, seconds: FloatArray) -> list[str]:
        """Times as ISO dates or plain numbers."""
        return Times(seconds, seconds, self.is_date, None, self.has_offsets).format()

    def span(self, seconds: FloatArray) -> str:
        """From the first time to the last, for a message."""
        return " to ".join(self.text(seconds[[0, -1]]))


def read_times(table: Table, time: str | None, by: str | None = None) -> Times:
    """The column `time` if the table has it, and otherwise the obvious one."""
    return table.times(table.find("time", time if time and time in table else None), by)


def read_path(table: Table, time: str | None, clock: TimeKind) -> Path:
    """Columns of time, and of metres east and north."""
    refuse_several_tracks(table)
    times = read_times(table, time)
    clock.check(times, table.name)
    columns = [table.find(role, candidates=names.split()) for role, names in _PATH_NAMES.items()]
    metres = np.column_stack([table.numbers(column) for column in columns])
    seconds = times.seconds
    rows = _complete_rows(table, seconds, metres)
    if len(rows) < len(table) or (np.diff(rows) < 0).any():
        seconds, metres = seconds[rows], metres[rows]
    if not len(rows) or seconds[0] == seconds[-1] or np.abs(metres).max() > _FARTHEST:
        raise InputError(
            f"{table.name} is not a path: it needs metres east and north at two times or more."
        )
    repeated = np.diff(seconds) == 0
    # Two rows a stamp repeat half of the times, and more rows more.
    if repeated.mean() >= 0.4 and (metres[1:] != metres[:-1])[repeated].any():
        table.remark("rows that share a time are spread evenly up to the next.")
        return Path(spread_stamps(seconds), metres)
    if repeated.any():
        table.remark(f"left out {counted(int(repeated.sum()), 'row')} with a repeated time.")
        seconds, metres = seconds[np.append(True, ~repeated)], metres[np.append(True, ~repeated)]
    return Path(seconds, metres)


def read_trip(
    gps: Table,
    degrees: FloatArray,
    reckoning: Table | None,
    time: str | None,
    sources: Sequence[ErrorColumns],
    max_speed: float | None,
    keep_outliers: bool,
) -> tuple[Fixes, TimeKind]:
    """The checked trip and its kind of time, from the rows' positions `degrees`. Fixes that
    need over `max_speed` are dropped; with no such limit, outliers are set apart."""
    times = gps.times(column := gps.find("time", time))
    clock, rows = TimeKind.of(times), _complete_rows(gps, times.seconds, degrees)
    _check_count(gps, len(np.unique(times.seconds[rows])))
    if not clock.is_date:
        gps.remark("times are plain numbers, taken as seconds.")
    seconds = times.seconds[rows]
    if reckoning is None:
        _warn_of_epochs(gps, rows, seconds, clock, gps.time_columns(column)[0])
        path = Path.still(*seconds[[0, -1]])
    else:
        path = read_path(reckoning, time, clock)
        inside = path.holds(seconds)
        if len(np.unique(seconds[inside])) < FEWEST_FIXES:
            raise TooFewFixes(
                f"{reckoning.name} runs from {clock.span(path.times)}, which holds fewer than "
                f"{FEWEST_FIXES} of the fixes ({clock.span(seconds)}). Check the dates and zones."
            )
        if not inside.all():
            gps.remark(f"left out {(~inside).sum():,} of the fixes, outside the path's time span.")
            rows = rows[inside]
    errors = FixErrors.read(gps.take(rows), sources)
    if errors:  # Of fixes with one time, the best is kept.
        order = np.lexsort((errors.sizes, times.seconds[rows]))
        order = order[np.unique(times.seconds[rows[order]], return_index=True)[1]]
        if repeats := len(rows) - len(order):
            gps.remark(f"left out {repeats:,} of the fixes for better ones of the same time.")
        rows, errors = rows[order], errors.take(order).rescaled()
    rows, merged = _merge_repeats(gps, rows, times.seconds, degrees)
    trip = Trip(times.seconds[rows], merged, path, errors)
    doubted = np.zeros(len(rows), bool)
    if max_speed is not None:
        fast = too_fast(trip, max_speed)
        _name_fixes(gps, rows[fast], "needs more than --max-speed, and is left out")
        trip, rows, doubted = trip.take(~fast), rows[~fast], doubted[~fast]
    elif not keep_outliers and len(rows) > FEWEST_FIXES:
        doubted = doubted_fixes(trip)
        doubted &= (~doubted).sum() >= FEWEST_FIXES
        _name_fixes(
            gps,
            rows[doubted],
            "is out of reach of its neighbours, and is doubted",
            " The track hardly follows such a fix, but its interval widens to reach it. To believe "
            "every fix, pass --keep-outliers.",
        )
    _check_count(gps, len(rows))
    fixes = Fixes(trip.take(~doubted), trip.take(doubted))
    if (polar := (np.abs(trip.degrees[:, 0]) > MAX_LATITUDE) & ~doubted).any():
        raise InputError(
            f"{gps.where_is(rows[polar.argmax()])}: the fix is within 1° of a pole, where steps "
            "east and north do not add up. Leave such rows out with --where."
        )
    if reckoning is not None:
        _remark_on_path(fixes.believed, reckoning)
    return fixes, clock


def _warn_of_epochs(
    gps: Table, rows: IntArray, seconds: FloatArray, clock: TimeKind, time_name: str
) -> None:
    """Warn of a gap of over a year and half the trip: a GPS week rollover, or an unset clock."""
    first = int(np.diff(seconds).argmax()) + 1
    if (gap := seconds[first] - seconds[first - 1]) > max(_YEAR, np.ptp(seconds) / 2):
        is_early = 2 * first <= len(rows)
        few = rows[:first] if is_early else rows[first:]
        middle = clock.text(seconds[[first]] - gap / 2)[0][: 10 if clock.is_date else None]
        log.warning(
            "%s: %s dated %.1f years %s the rest, as by an unset clock or a GPS week rollover. "
            "If so, correct the dates, or pass --where %s.",
            gps.name,
            f"{gps.origin.unit}s {_ranges(gps.row_numbers[few])} are",
            *(gap / _YEAR, "before" if is_early else "after"),
            quoted(f"{time_name}{'>' if is_early else '<'}{middle}"),
        )


def _name_fixes(gps: Table, rows: IntArray, verdict: str, advice: str = "") -> None:
    if len(rows):
        log.warning(
            "%s: this fix %s (%s in all: %ss %s).%s",
            *(gps.where_is(rows[0]), verdict, f"{len(rows):,}", gps.origin.unit),
            *(_ranges(gps.row_numbers[rows]), advice),
        )


def _ranges(numbers: IntArray) -> str:
    """Such as "3, 7-11, 20"."""
    numbers = np.sort(numbers)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    text = ", ".join(f"{run[0]}" + (f"-{run[-1]}" if len(run) > 1 else "") for run in runs[:8])
    return text + (" and more" if len(runs) > 8 else "")


def _complete_rows(table: Table, seconds: FloatArray, values: FloatArray) -> IntArray:
    """The rows that have a time and a position, in order of time."""
    rows = np.flatnonzero(~(np.isnan(seconds) | np.isnan(values).any(axis=1)))
    if len(rows) < len(table):
        table.remark(f"left out {counted(len(table) - len(rows), 'row')} with no time or position.")
    return rows[time_order(seconds[rows])]


def _check_count(gps: Table, count: int) -> None:
    if not FEWEST_FIXES <= count <= MOST_FIXES:
        raise (TooFewFixes if count < FEWEST_FIXES else InputError)(
            f"{gps.name} has usable fixes at {counted(count, 'time')}, and a track takes from "
            f"{FEWEST_FIXES} to {MOST_FIXES:,}. Check the file, or choose a period with --where."
        )


def _merge_repeats(
    gps: Table, rows: IntArray, seconds: FloatArray, degrees: FloatArray
) -> tuple[IntArray, FloatArray]:
    """One row and the mean position for each time. Fixes of one time that lie further apart than
    ten usual steps, and than 100 m, are refused: nothing says which is right."""
    _, first, group = np.unique(seconds[rows], return_index=True, return_inverse=True)
    firsts = degrees[rows[first]]
    if len(first) == len(rows):
        return rows, firsts
    distance = np.hypot(*displacement(firsts[group], degrees[rows]).T)
    median_step = np.median(np.hypot(*displacement(firsts[:-1], firsts[1:]).T))
    if distance.max() > max(10 * median_step, 100):
        worst = distance.argmax()
        raise InputError(
            f"{gps.where_is(rows[worst])}: {gps.origin.unit} "
            f"{gps.row_numbers[rows[first[group[worst]]]]} has the same time, but lies "
            f"{distance.max():,.0f} m away. Remove one, or choose one animal with --where."
        )
    gps.remark(f"averaged {len(rows) - len(first):,} of the fixes with others of the same time.")
    shifts = np.zeros_like(firsts)
    np.add.at(shifts, group, wrapped(degrees[rows] - firsts[group]))
    return rows[first], wrapped(firsts + shifts / np.bincount(group)[:, None])


def _remark_on_path(trip: Trip, table: Table) -> None:
    """Report gaps, and a path that is mirrored, turned or of another size than the fixes. With
    steps as complex numbers, a mirror image correlates better with the conjugate."""
    if len(gaps := trip.path.gaps):
        table.remark(
            f"{counted(len(gaps), 'gap')} of {np.diff(gaps).sum():,.0f} s in all; movement "
            "there is taken as unknown."
        )
    true, reckoned = (
        np.diff(metres, axis=0) @ (1, 1j) for metres in (trip.fixes, trip.reckoned(trip.times))
    )
    turning, true_turning = reckoned - reckoned.mean(), true - true.mean()
    correlation = np.abs([np.vdot(turning, true_turning), turning @ true_turning])
    size = np.linalg.norm(turning) * np.linalg.norm(true_turning)
    mirrored = len(true) >= 5 and correlation[1] - correlation[0] > 0.4 * size
    if mirrored or abs(np.angle(np.vdot(reckoned, true), deg=True)) > 60:
        log.warning(
            "%s: the path is %s the fixes. Check that east and north are not swapped, and the "
            "signs of the tag's axes.",
            *(table.name, "a mirror image of" if mirrored else "turned far from"),
        )
    if not 0.05 < (ratio := trip.scales.reckoned_speed / trip.scales.speed) < 20:
        log.warning("%s: its steps are %.3g times the fixes'. Is it in metres?", table.name, ratio)
