"""Convert a table's wall-clock times to UTC, with warnings for rows whose time is ambiguous. A late
rollover is a date that runs on past midnight, as in a survey from 06:00 to 05:59."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.names import ROLES, columns_named, counted
from kriglet.trainer.tables.columns.raw import RawTable
from kriglet.trainer.tables.times import zones
from kriglet.trainer.tables.times.clocks import DAY
from kriglet.trainer.tables.times.dates import Timestamps
from kriglet.trainer.tables.times.midnight import LateRollover, find_late_rollover, lacks_am_and_pm
from kriglet.trainer.tables.times.times import Times

_TWICE = (
    "clocks showed this time twice, and the rows do not tell which is meant ({}). The first is "
    "taken, then the second. To be sure, write UTC offsets."
)
_LEFT_OUT = "clocks skipped this time, so it is left out ({}). " + zones.STANDARD_TIME
_MOVED = "clocks skipped this time, so it is read as the hour after, which has no row ({})."


def _groups(table: RawTable, by: str | None) -> IntArray:
    """A number for each row's sensor or track (column `by`), within which rows are in order."""
    roles = ROLES["track"] + ROLES["sensor"]
    column = by or next(iter(columns_named(table.columns, roles)), None)
    codes = table.codes(column)[1] if column else np.zeros(len(table), dtype=np.int64)
    return codes if by or codes.max() + 1 < len(table) else 0 * codes  # an id may number the rows


def rollover_days(
    table: RawTable,
    column: str,
    by: str | None,
    days_and_clocks: Callable[[RawTable], tuple[FloatArray, FloatArray]],
) -> FloatArray:
    """The days to add to each row's date, where the date does not change at midnight. The rule is
    detected on the whole file, since --where may have left out the evidence."""
    origin = table.origin
    if origin.row_numbers is not None and len(origin.row_numbers) > len(table):
        whole = RawTable(table.name, origin.columns, origin.row_numbers, table.options, origin)
        with suppress(InputError):
            rows = np.searchsorted(origin.row_numbers, table.row_numbers)
            return rollover_days(whole, column, by, days_and_clocks)[rows]
    days, clocks = days_and_clocks(table)
    _warn_of_12_hours(table, column, clocks)
    return _reported(table, column, find_late_rollover(days, clocks, _groups(table, by)))


def warn_of_rollover(table: RawTable, column: str, by: str | None, wall: FloatArray) -> None:
    """Warn if a column of full timestamps passes midnight with no change of date."""
    steps = np.diff(wall)
    if not (steps < 0).any() or (np.abs(steps) > 2 * DAY).mean() > 0.5:  # sorted, or shuffled
        return
    days, clocks = np.divmod(wall, DAY)
    _warn_of_12_hours(table, column, clocks)
    if rollover := find_late_rollover(days, clocks, _groups(table, by)):
        _reported(table, column, LateRollover(rollover.row))


def _warn_of_12_hours(table: RawTable, column: str, clocks: FloatArray) -> None:
    if lacks_am_and_pm(clocks):
        table.remark("the clock goes from 12 to 1. If it shows 12 hours, add am and pm.", column)


def _reported(table: RawTable, column: str, rollover: LateRollover | None) -> FloatArray:
    """Warn of a late rollover, and return the days to add to each row's date."""
    if rollover is None:
        return np.zeros(len(table))
    first = f"{table.origin.unit} {table.row_numbers[rollover.row]}"
    if rollover.days is None or rollover.mended is None:
        table.remark(
            f"the clock passes midnight at {first}, but the date does not change. That is "
            "ambiguous, and dates are taken as written. If such rows belong to the next day, "
            "correct their dates.",
            column,
        )
        return np.zeros(len(table))
    table.remark(
        f"a date's rows run past midnight, first at {first}, and those after it are given to the "
        "next day. If the dates are right as written, sort the rows by date and time.",
        column,
    )
    if len(rollover.mended):
        count, row = counted(len(rollover.mended), "row"), table.row_numbers[rollover.mended[0]]
        table.remark(
            f"the date is out of step with the rows around it, and theirs is taken "
            f"({count}, from {table.origin.unit} {row}).",
            column,
        )
    return rollover.days


def as_instants(table: RawTable, column: str, stamps: Timestamps, by: str | None) -> Times:
    """Local clock readings as UTC, by the offsets written beside them or else by the time zone."""
    zone = table.options.time_zone or getattr(table.cells(column).type, "tz", None)
    written = ~np.isnan(stamps.offset)
    naive = ~written & ~np.isnan(stamps.wall)
    if zone is not None:
        zones.zone_named(zone)  # refuses an unknown one
    if not written.any() and (zone is None or not stamps.has_clock):
        return Times(stamps.wall, stamps.wall, is_date=True)
    seconds = stamps.wall - stamps.offset
    if zone is None:
        if naive.any():
            raise InputError(
                f"{table.where_is(naive.argmax(), column)}: this time has no UTC offset, though "
                "others have. Pass --time-zone."
            )
        return Times(seconds, stamps.wall, is_date=True, has_offsets=True)
    if naive.any():
        with table.blaming(column):
            utc = zones.to_utc(np.where(naive, stamps.wall, np.nan), zone, _groups(table, by))
        seconds = np.where(naive, utc.seconds, seconds)
        lost = np.isnan(seconds)
        doubts = {_TWICE: utc.ambiguous, _LEFT_OUT: utc.skipped & lost, _MOVED: utc.skipped & ~lost}
        for text, rows in doubts.items():
            if rows.any():
                first = f"{table.origin.unit} {table.row_numbers[rows.argmax()]}"
                table.remark(f"in {first}, {text.format(counted(rows.sum(), 'row'))}", column)
    return Times(seconds, seconds + zones.offsets_at(seconds, zone), True, zone, has_offsets=True)
