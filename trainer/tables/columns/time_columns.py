"""Read a table's times from one column, a date and a time of day (a clock), or year, month and day.
`wall` is seconds from 1970 on the local clock. `by` names the column of sensors or tracks."""

from contextlib import suppress
from functools import partial
from itertools import takewhile

import numpy as np
import pyarrow as pa

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.arrow import (
    CellError,
    as_text,
    match_rate,
    matching,
    seconds_of,
    with_nulls,
)
from kriglet.trainer.tables.cells.names import (
    CLOCK_NAMES,
    HOUR_NAMES,
    YEAR_NAMES,
    alphanumeric,
    columns_named,
    listed,
    quoted,
)
from kriglet.trainer.tables.columns.raw import RawTable
from kriglet.trainer.tables.columns.utc import as_instants, rollover_days, warn_of_rollover
from kriglet.trainer.tables.times import clocks, dates, languages, midnight, zones
from kriglet.trainer.tables.times.clocks import DAY
from kriglet.trainer.tables.times.dates import Timestamps
from kriglet.trainer.tables.times.times import Times

_SPREADSHEET_EPOCH = 25569  # 1 January 1970, in days as spreadsheets count them
_CALENDAR = (  # the usual names of each part, from the year down to the second
    YEAR_NAMES,
    ("month", "mo", "monat", "mois", "mes", "mese", "maand", "kuukausi"),
    ("day", "dy", "tag", "jour", "dia", "giorno", "dag", "paiva"),
    CLOCK_NAMES,
    ("minute", "min"),
    ("second", "sec"),
)


def clock_seconds(table: RawTable, column: str) -> FloatArray:
    with table.blaming(column):
        return clocks.parse_clocks(_present(table, column), packed=_holds_packed(table, column))


def read_times(table: RawTable, columns: list[str], by: str | None) -> Times:
    """The times in one column, or in a column of dates and a column of times of day."""
    column, clock = columns[0], columns[1] if len(columns) > 1 else None
    if clock is None and (day := _date_beside(table, column)):
        column, clock = day, column
    if clock is None and (parts := _calendar_parts(table, column)):
        table.remark(f"times are put together from {listed(parts)}.")
        wall = _assembled(table, parts)
        if parts[3:]:
            wall += DAY * rollover_days(table, column, by, partial(_days_and_clocks, parts))
        return as_instants(table, column, Timestamps(wall, wall * np.nan, bool(parts[3:])), by)
    if clock is None and table.holds_clocks(column):
        seconds = midnight.past_one_midnight(clock_seconds(table, column))
        return Times(seconds, seconds, is_date=False)
    stamps = _stamps(table, column)
    if stamps is None:
        if clock is not None:
            raise InputError(f"{table.name}: {quoted(column)} holds no dates. Name the date first.")
        numbers = table.plain_numbers(column)
        return Times(numbers, numbers, is_date=False)
    if stamps.order:
        first = "day" if stamps.order == "dmy" else "month"
        table.remark(f"dates in {quoted(column)} have the {first} first (--date-order).")
    if clock is None and not np.nansum(stamps.wall % DAY):  # All are at midnight.
        clock = _clock_beside(table, column)
    if clock is not None:
        table.remark(f"times are the date in {quoted(column)} with the time in {quoted(clock)}.")
        wall = stamps.wall // DAY * DAY + clock_seconds(table, clock)
        wall += DAY * rollover_days(table, column, by, partial(_days_and_clocks, [column, clock]))
        stamps = stamps._replace(wall=wall, has_clock=True)
    elif stamps.has_clock and np.isnan(stamps.offset).all():
        warn_of_rollover(table, column, by, stamps.wall)
    return as_instants(table, column, stamps, by)


def _days_and_clocks(columns: list[str], table: RawTable) -> tuple[FloatArray, FloatArray]:
    """Days from 1970 and seconds from midnight, from [date, clock] or [year, month, day, ...]."""
    if len(columns) > 2:
        midnights = _assembled(table, columns[:3])
        return midnights / DAY, _assembled(table, columns) - midnights
    if (stamps := _stamps(table, columns[0])) is None:  # only with rows that --where left out
        raise InputError(f"{table.name}: {quoted(columns[0])} holds no dates.")
    return stamps.wall // DAY, clock_seconds(table, columns[1])


def columns_read(table: RawTable, columns: list[str]) -> list[str]:
    """The columns that `read_times` draws on."""
    if len(columns) > 1:
        return columns
    if day := _date_beside(table, columns[0]):
        return [day, *columns]
    if parts := _calendar_parts(table, columns[0]):
        return parts
    stamps = _stamps(table, columns[0])
    if stamps and not np.nansum(stamps.wall % DAY) and (clock := _clock_beside(table, columns[0])):
        return [*columns, clock]
    return columns


def _present(table: RawTable, column: str) -> pa.Array:
    """A column as text, with null for missing."""
    return with_nulls(as_text(table.cells(column)), table.options.missing)


def _date_beside(table: RawTable, column: str) -> str | None:
    """The column of dates that goes with a column of times of day, or of hours."""
    if not (table.holds_clocks(column) or _holds_hours(table, column)):
        return None
    found = [other for other in table.columns if table.holds_dates(other)]
    found = found or [c for c in columns_named(table.columns, ["date"]) if _stamps(table, c)]
    return _only(table, found, ("date", "datum", "fecha", "data"), column)


def _clock_beside(table: RawTable, column: str) -> str | None:
    """The column of times of day that is named as such, or that follows the dates."""
    timed = [other for other in table.columns if table.holds_clocks(other)]
    following = table.columns[table.columns.index(column) + 1 :][:1]
    found = columns_named(timed, CLOCK_NAMES) or [other for other in following if other in timed]
    found = found or [other for other in table.columns if _holds_hours(table, other)]
    return _only(table, found, CLOCK_NAMES, column)


def _holds_hours(table: RawTable, column: str) -> bool:
    """Whether a column holds what is a time of day only beside a date: 6, 6-7 or 0600."""
    texts = table.sample(column)
    if columns_named([column], HOUR_NAMES) and match_rate(texts, clocks.BARE_HOUR) == 1:
        return True
    if match_rate(texts, f"{clocks.PACKED} ?- ?{clocks.PACKED}") == 1:
        return match_rate(texts, r".*[05] ?-.*") == 1  # and not the years 2019-2020
    if match_rate(texts, f"{clocks.END}{clocks.DASH}{clocks.END}") == 1:
        start, end = clocks.bounds(pa.array(texts))
        # Each lasts an hour, to within a minute: 6:00-6:59 or 6-7.
        whole_hours = ((end - start + 60) % DAY // 120 == 30).all() and len(set(texts)) > 5
        return bool(whole_hours or columns_named([column], CLOCK_NAMES))
    return _holds_packed(table, column)


def _holds_packed(table: RawTable, column: str) -> bool:
    """Whether a column of times holds hours and minutes run together, such as 0600 or 1815."""
    if not columns_named([column], CLOCK_NAMES) or match_rate(table.sample(column), r"\d{1,4}") < 1:
        return False
    texts = _present(table, column).drop_null().unique()
    valid = matching(texts, rf"{clocks.PACKED}|[0-5]?\d").all()
    return bool(valid and matching(texts, r"\d{4}").any())


def _only(table: RawTable, found: list[str], names: tuple[str, ...], column: str) -> str | None:
    """The one column of `found` that goes with `column`, or None. Usual `names` settle a tie."""
    found = columns_named(found, names) or found
    if len(found) > 1:
        raise InputError(
            f"{table.name}: {quoted(column)} could go with {listed(found)}. "
            "Name the date and the time of day as --time DATE+TIME."
        )
    return found[0] if found else None


def _calendar_parts(table: RawTable, column: str) -> list[str]:
    """Year, month, day, and any hour, minute and second, if `column` is among them."""
    found = takewhile(bool, (columns_named(table.columns, names) for names in _CALENDAR))
    parts = [columns[0] for columns in found]
    if len(parts) > 3 and not _holds_hours(table, parts[3]):
        parts = parts[: 3 + table.holds_clocks(parts[3])]
    if len(parts) < 2 or column not in parts:
        return []
    numeric = [match_rate(table.sample(part), r"\d{1,4}") == 1 for part in parts[:3]]
    numeric[1] = numeric[1] or _named_months(table, parts[1]) is not None
    return parts if all(numeric) else []


def _named_months(table: RawTable, column: str) -> FloatArray | None:
    labels, codes = table.labels(column)
    numbers = languages.month_numbers(labels) if table.holds_text(column) else None
    return None if numbers is None else np.array([*numbers, np.nan])[codes]


def _assembled(table: RawTable, parts: list[str]) -> FloatArray:
    """Wall-clock seconds from the columns of year, month, day, and any hour, minute and second."""
    year, month = table.plain_numbers(parts[0]), _named_months(table, parts[1])
    month = table.plain_numbers(parts[1]) if month is None else month
    day = table.plain_numbers(parts[2]) if parts[2:] else np.ones(len(table))
    wall = dates.days_from_1970(year, month, day) * DAY
    if (wrong := np.isnan(wall) & ~np.isnan(year + month + day)).any():
        raise InputError(f"{table.where_is(wrong.argmax())}: no such date. Correct it.")
    if parts[3:]:
        wall += clock_seconds(table, parts[3])
    if parts[4:] and not np.nansum(wall % 3600):  # unless the hours came with minutes
        wall += sum(
            unit * table.plain_numbers(c) for unit, c in zip((60, 1), parts[4:], strict=False)
        )
    return wall


def _stamps(table: RawTable, column: str) -> Timestamps | None:
    """A column's dates, or None if it holds plain numbers."""
    cells = table.cells(column)
    if pa.types.is_timestamp(cells.type):
        seconds = seconds_of(cells)
        if cells.type.tz is None:
            return Timestamps(seconds, seconds * np.nan, bool(np.nansum(seconds % DAY)))
        offsets = zones.offsets_at(seconds, cells.type.tz)
        return Timestamps(seconds + offsets, offsets, True)
    month, clock = r"(19|20)\d\d(0[1-9]|1[012])", r"(([01]\d|2[0-4])([0-5]\d){0,2})?"
    packed = rf"{month}(0[1-9]|[12]\d|3[01]){clock}"  # as 2024032518
    if not columns_named([column], ("frame", "frameid", "step", "t")):  # 202403 may be a frame
        packed += f"|{month}"
    if (
        table.holds_dates(column)
        or (match_rate(table.sample(column), dates.LIKE_A_DATE) >= 0.5 and table.holds_text(column))
        or (
            match_rate(table.sample(column), packed) == 1
            and matching(_present(table, column).drop_null(), packed).all()
        )
    ):
        order, whole = table.options.date_order, table.origin.columns[column]
        if order is None and len(whole) > len(table):  # rows left out may hold the evidence
            with suppress(CellError):
                order = dates.parse_stamps(with_nulls(as_text(whole)), None).order
        with table.blaming(column):
            stamps = dates.parse_stamps(_present(table, column), order)
        return stamps if table.options.date_order else stamps._replace(order=stamps.order or order)
    return _numeric_stamps(table, column)


def _numeric_stamps(table: RawTable, column: str) -> Timestamps | None:
    """Unix time from 1990 to 2100 in any usual unit, or a spreadsheet's count of days."""
    numbers = table.plain_numbers(column)
    if np.isnan(numbers).all():
        return None
    low, high = np.nanmin(numbers), np.nanmax(numbers)
    for power, unit in enumerate(("seconds", "milliseconds", "microseconds", "nanoseconds")):
        if 6.3e8 <= low / 1000**power <= high / 1000**power <= 4.1e9:
            table.remark(f"{quoted(column)} is read as Unix time in {unit}.")
            return Timestamps(numbers / 1000**power, numbers * 0, True)
    if 20_000 <= low <= high <= 73_000 and (  # the years 1954 to 2099
        alphanumeric(column).startswith(("date", "datum", "month")) or _in_parts_of_a_day(numbers)
    ):
        table.remark(f"{quoted(column)} is read as a spreadsheet's dates, in days from 1900.")
        wall = np.rint((numbers - _SPREADSHEET_EPOCH) * DAY)
        return Timestamps(wall, wall * np.nan, bool(np.nansum(wall % DAY)))
    return None


def _in_parts_of_a_day(numbers: FloatArray) -> bool:
    """Whether the fractions, such as .041667, are whole minutes or seconds of a day.

    Round decimals are no evidence, and nor are the ticks of a sampler or a camera, whose usual
    rates divide 9,600.
    """
    minutes, seconds, thousandths, ticks = (
        np.nanmax(np.abs(x - np.rint(x))) for x in (numbers * k for k in (1440, DAY, 1000, 9600))
    )
    many = len(np.unique(numbers)) > 5
    return bool(minutes < 0.01 < thousandths or (many and seconds < 0.01 < min(thousandths, ticks)))
