"""Detect whether a table of readings is long or wide, and which cells are times and sensors.

A long table has a row for each time and sensor. A wide one has a column for each sensor, or a
column for each time.
"""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.arrow import match_rate, matching
from kriglet.trainer.tables.cells.names import (
    CLOCK_NAMES,
    ROLES,
    TOTALS,
    YEAR_NAMES,
    alphanumeric,
    columns_named,
    counted,
    listed,
    quoted,
)
from kriglet.trainer.tables.cells.numbers import NUMBER
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.times import clocks, dates, languages
from kriglet.trainer.tables.times.clocks import DAY
from kriglet.trainer.tables.times.times import Times

_CALENDAR = ("year", "month", "day", "hour", "minute", "weekday", "dayofweek", "week")
_HOUR_HEADING = re.compile(r"(?i)(?:h|hr|hour)?[ _]?(\d\d?)(?: ?h)?(?: ?[-–] ?\d\d?(?: ?h)?)?")
_FEWEST_ROWS = 20  # to judge a column by its values


@dataclass
class ReadingCells:
    """`values[i, j]` was read at time i, by sensor `codes[i, j]` (which broadcasts)."""

    times: Times
    sensors: list[str]
    codes: IntArray
    values: FloatArray


def arrange(table: Table, time: str | None, sensor: str | None, value: str | None) -> ReadingCells:
    """Each reading with its time and sensor. Columns that are not named are detected."""
    if value is None and (headings := _timed_headings(table, time)):
        return _times_across(table, headings, time, sensor)
    time = table.find("time", time)
    timing = table.time_columns(time)
    others = [column for column in table.columns if column not in (*timing, *table.origin.derived)]
    roles = list(ROLES["sensor"])
    for column in columns_named(others, ["id"])[:1]:  # It may only number the rows.
        if _holds_numbers(table, column) and len(table.codes(column)[0]) == len(table) > 1:
            others.remove(column)
            roles.remove("id")
    while (  # Pass over columns that are named like ids but hold readings.
        sensor is None
        and (named := columns_named(others, roles))
        and _holds_readings(table, named[0], time)
    ):
        roles = [role for role in roles if not columns_named(named[:1], [role])]
    sensor = table.find("sensor", sensor, False, candidates=roles)
    sensor = sensor or _sensor_text_column(table, others, time, value)
    if sensor is None:
        return _sensors_across(table, time, others, value)
    value = table.find("value", value, required=False) or _value_column(table, others, sensor, time)
    table.remark(f"long layout: {quoted(value)} for each {quoted(sensor)} and time.")
    sensors, codes = table.codes(sensor)
    values = table.numbers(value)[:, None]
    return ReadingCells(table.times(time, sensor), sensors, codes[:, None], values)


def _holds_readings(table: Table, column: str, time: str) -> bool:
    """Whether a column with a name such as "Station" holds readings, and not ids."""
    if len(table) < _FEWEST_ROWS or not _holds_numbers(table, column, 0.8):
        return False
    labels, codes = table.codes(column)
    return len(labels) > 5 and _is_one_series(table.times(time).seconds, codes)


def _is_one_series(seconds: FloatArray, codes: IntArray) -> bool:
    """Whether rows are evenly spaced in time (the gaps' 80th percentile is under 1.5 times their
    10th), and not because up to six sensors take turns."""
    order = np.argsort(seconds)
    take_turns = np.diff(codes[order]).all() and codes.max() < 6  # as weekdays do not
    short, usual = np.nanpercentile(np.diff(seconds[order]), [10, 80])
    return bool(usual < 1.5 * short and not take_turns)


def _holds_numbers(table: Table, column: str, least_share: float = 0.2) -> bool:
    """Whether a column is empty, or over `least_share` of its first cells are numbers."""
    texts = table.sample(column)
    return not texts or match_rate(texts, NUMBER) > least_share


def _sensor_text_column(
    table: Table, columns: list[str], time: str, value: str | None
) -> str | None:
    """The column of text that names the sensors; None if the rows are one series without it."""
    text = [column for column in columns if not _holds_numbers(table, column, 0.8)]
    varying = [column for column in text if len(table.codes(column)[0]) > 1]
    if not varying:
        return None
    seconds = table.times(time).seconds
    rows = _distinct_readings(table, [c for c in columns if c not in text], value, seconds)
    if len(np.unique(seconds)) < 0.9 * len(rows):  # Times repeat, so something tells rows apart.
        for column in varying:
            like_clocks = match_rate(table.sample(column), r"\D{0,5}\d\d?:\d\d.*") > 0.9
            if like_clocks or columns_named([column], CLOCK_NAMES):
                raise InputError(
                    f"{table.name}: {quoted(column)} seems to hold times of day, such as "
                    f"{quoted(table.sample(column)[0])}, in a form that kriglet does not know. "
                    "Write them as 06:00. If they are sensors, name the column with --sensor."
                )
        varying = [column for column in varying if not _is_function_of_time(table, column, seconds)]
        if len(varying) > 1:
            raise InputError(f"{table.name}: the sensor could be {listed(varying)}. Pass --sensor.")
        return next(iter(varying), None)
    if len(varying) == len(columns) - len(text) == 1 and not _holds_numbers(table, varying[0]):
        codes = table.codes(varying[0])[1]
        is_one = len(rows) >= _FEWEST_ROWS and _is_one_series(seconds[rows], codes[rows])
        return None if is_one else varying[0]
    return None


def _distinct_readings(
    table: Table, numeric: list[str], value: str | None, seconds: FloatArray
) -> IntArray:
    """The rows, less those that repeat a time and its reading under another label, as a table
    joined to the weather does. If nearly all times repeat, they are sensors that agree."""
    repeats = np.unique(seconds, return_counts=True)[1]
    if len(repeats) == len(table) or len(repeats) < _FEWEST_ROWS or np.mean(repeats == 1) < 0.2:
        return np.arange(len(table))
    readings = [value] if value else columns_named(numeric, ROLES["value"]) or numeric
    keys = np.column_stack([seconds, *(table.codes(column)[1] for column in readings)])
    return np.sort(np.unique(keys, axis=0, return_index=True)[1])


def _is_function_of_time(table: Table, column: str, seconds: FloatArray) -> bool:
    """Whether a column has one value at each time, as a weekday has and a sensor id has not."""
    order = np.argsort(seconds)
    same_time = np.diff(seconds[order]) == 0
    return not np.diff(table.codes(column)[1][order])[same_time].any()


def _is_date_part(table: Table, column: str, times: Times) -> bool:
    """Whether a column is a part of the date: by its name, or by 90 % of its values."""
    if alphanumeric(column) in _CALENDAR:
        return True
    are_whole = match_rate(table.sample(column), r"\d+") == 1
    if not (times.is_date and are_whole and len(table) >= _FEWEST_ROWS):
        return False
    rows = np.linspace(0, len(table) - 1, 200).astype(int)
    local = np.nan_to_num(times.local[rows])
    days = (local // DAY).astype(np.int64).astype("M8[D]")
    months, weekday = days.astype("M8[M]"), (days.astype(int) + 3) % 7
    year, month = np.divmod(months.astype(int), 12)
    # The month, the day, and the weekday counted from Monday or Sunday, and from 0 or 1.
    parts = np.array([month + 1, (days - months).astype(int) + 1])
    parts = np.vstack([parts, weekday, weekday + 1, (weekday + 1) % 7, (weekday + 1) % 7 + 1])
    parts = np.vstack([parts[np.ptp(parts, axis=1) > 0], year + 1970])
    return bool(((parts == table.numbers(column)[rows]).mean(axis=1) > 0.9).any())


def _value_column(table: Table, columns: list[str], sensor: str, time: str) -> str:
    """The one column of numbers that is not the sensor, a position or a part of the date."""
    found = [c for c in columns if c != sensor and _holds_numbers(table, c)]
    if not found:
        raise _no_readings(table)
    for role in ("latitude", "longitude", "x", "y"):
        found = [c for c in found if not columns_named([c], ROLES[role])] or found
    if len(found) > 1:
        times = table.times(time, sensor)
        found = [column for column in found if not _is_date_part(table, column, times)] or found
    if len(found) > 1:
        raise InputError(
            f"{table.name} has a row for each {quoted(sensor)} and time, and the readings could "
            f"be {listed(found)}. Pass --value."
        )
    return found[0]


def _no_readings(table: Table) -> InputError:
    return InputError(
        f"{table.name} has no column of numbers beside its times, among {listed(table.columns)}. "
        "Write the readings as plain numbers."
    )


def _sensors_across(table: Table, time: str, columns: list[str], value: str | None) -> ReadingCells:
    """A row for each time, and a column for each sensor."""
    times = table.times(time)
    if value is not None:
        sensors = [table.resolve(value)]
    else:
        sensors = [
            column
            for column in columns
            if _holds_numbers(table, column)
            and not TOTALS.fullmatch(column)
            and not _is_date_part(table, column, times)
            and not (column == "column_1" and table.columns[1] != "column_2")  # a saved index
        ]
        if not sensors:
            raise _no_readings(table)
        if passed := sorted(set(columns) - set(sensors), key=columns.index):
            table.remark(f"not taken for sensors: {listed(passed)}.")
        if _hours_of(sensors) and not np.nansum(times.local % DAY):
            advice = "If they are hours, head them 00:00, 01:00 and so on."
            table.remark(f"this and the next 23 are taken for sensors. {advice}", sensors[0])
    table.remark(f"wide layout: a column for each of {counted(len(sensors), 'sensor')}.")
    values = np.column_stack([table.numbers(column) for column in sensors])
    return ReadingCells(times, sensors, np.arange(len(sensors))[None, :], values)


def _timed_headings(table: Table, time: str | None) -> dict[str, str]:
    """The columns headed by a date or a time of day, if most are, each with its time.

    Beside a column of years, the name of a month gives the end of an ISO date, such as "-03".
    """
    labels = pa.array(table.columns)
    timed: BoolArray = matching(labels, clocks.CLOCK)
    timed |= dates.are_dates(labels) if time is None else False
    headings = {column: column for column, yes in zip(table.columns, timed, strict=True) if yes}
    headings = headings or _hours_of([c for c in table.columns if not c.isdecimal()])
    if not headings and columns_named(table.columns, YEAR_NAMES) and 12 < len(table.columns) < 20:
        runs = (table.columns[k : k + 12] for k in range(len(table.columns) - 11))
        months = next((run for run in runs if languages.month_numbers(run) == [*range(1, 13)]), [])
        headings = {column: f"-{number:02}" for number, column in enumerate(months, 1)}
    return headings if len(headings) >= max(2, len(table.columns) / 2) else {}


def _hours_of(columns: list[str]) -> dict[str, str]:
    """Headings such as 0-1, h00 or 1h as times, if there is one for each hour of a day."""
    hours = {c: int(match[1]) for c in columns if (match := _HOUR_HEADING.fullmatch(c))}
    whole_day = sorted(hours.values()) in (list(range(24)), list(range(1, 25)))
    return {column: f"{hour}:00" for column, hour in hours.items()} if whole_day else {}


def _times_across(
    table: Table, headings: dict[str, str], time: str | None, sensor: str | None
) -> ReadingCells:
    """A row for each sensor, or for each sensor and day, and a column for each time."""
    others = [c for c in table.columns if c not in headings and not TOTALS.fullmatch(c)]
    across = {"time": pa.array([*headings.values()] * len(table))}
    are_clocks = match_rate([*headings.values()], clocks.CLOCK) == 1
    if across["time"][0].as_py().startswith("-"):
        year = columns_named(table.columns, YEAR_NAMES)[0]
        months = headings.values()
        across["time"] = pa.array([y and y + month for y in table.text(year) for month in months])
        others.remove(year)
    elif are_clocks and (day := table.find("time", time, required=False)):
        if not table.times(day).is_date:
            raise InputError(
                f"{table.name}: {quoted(day)} holds no dates. Write them as 2024-03-25."
            )
        seconds = table.times(day).local
        days = np.repeat(seconds, len(headings))
        across["date"] = pa.array(np.nan_to_num(days).astype("M8[s]"), mask=np.isnan(days))
        others = [column for column in others if column not in table.time_columns(day)]
        if sensor is None and len(table) > 1 and len(np.unique(seconds)) == len(table):
            others = [column for column in others if len(table.codes(column)[0]) == 1][:1]
    sensor = table.find("sensor", sensor, required=len(others) > 1) or next(iter(others), None)
    sensors, codes = table.codes(sensor) if sensor else (["value"], np.zeros(len(table), int))
    codes = np.repeat(codes, len(headings))
    across["sensor"] = pa.array(codes)
    table.remark(f"wide layout: a column for each of {counted(len(headings), 'time')}.")
    rows = np.repeat(table.row_numbers, len(headings))
    times = Table(table.name, across, rows, table.options).times("time", "sensor")
    values = np.column_stack([table.numbers(column) for column in headings])
    return ReadingCells(times, sensors, codes[:, None], values.reshape(-1, 1))
