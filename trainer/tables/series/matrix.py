"""Read several sensors' readings over time as a (times, sensors) matrix."""

import logging
import unicodedata
from dataclasses import dataclass

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import limits
from kriglet.trainer.tables.cells.names import counted, listed, quoted
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.series.layouts import ReadingCells, arrange
from kriglet.trainer.tables.times import spacing
from kriglet.trainer.tables.times.times import Times

log = logging.getLogger(__name__)

_DAYS = (36_526, 54_789)  # the years 2000 to 2049, as a spreadsheet counts days
_CLOCKS_WENT_BACK = " If clocks went back then, pass --time-zone."


@dataclass(frozen=True, eq=False)
class Series:
    """Readings as a matrix.

    values: (times, sensors), with NaN where there is no reading.
    sensors: the ids as typed, in order of appearance.
    times: in rising order, each once.
    step: the spacing of `times.seconds`, or None if they keep to no grid. With a step, a time that
        the table lacks is a row of NaN.
    months: the calendar months in a step, whose mean length `step` then is; else 0.
    """

    values: FloatArray
    sensors: list[str]
    times: Times
    step: float | None
    months: int = 0


def read_series(
    table: Table,
    time: str | None = None,
    sensor: str | None = None,
    value: str | None = None,
    *,
    counts: bool = False,
) -> Series:
    """Read a long table (time, sensor, value) or a wide one, with sensors or times across the top.

    Rows may come in any order. A reading given twice counts once. Two that differ are averaged;
    of two `counts`, the first is kept, since their average is no count.
    """
    readings = arrange(table, time, sensor, value)
    times = spacing.without_jitter(readings.times, readings.codes[:, 0])
    count, unit = len(readings.sensors), " s" if times.is_date else ""
    placed = ~np.isnan(times.seconds) & (readings.codes >= 0).all(axis=1)
    known = placed[:, None] & ~np.isnan(readings.values)
    if not known.any():
        raise InputError(f"{table.name} has no row with both a time and a reading. Check the file.")
    if not placed.all():
        table.remark(f"left out {counted((~placed).sum(), 'row')} with no time or no sensor.")
    if (jitter := np.nanmax(np.abs(times.seconds - readings.times.seconds))) > 1e-3:
        table.remark(f"times lie up to {jitter:.3g}{unit} off a step, and are moved to it.")
    instants, slots = np.unique(times.seconds[placed], return_inverse=True)
    grid = spacing.grid_of(times.at(instants))
    limits.check_shape(f"{table.name}, as times × sensors,", len(grid.times), count)
    rows = np.zeros(len(times), dtype=np.int64)
    rows[placed] = grid.places[slots]
    cells, values = (rows[:, None] * count + readings.codes)[known], readings.values[known]
    matrix = np.full(len(grid.times) * count, np.nan)
    matrix[cells[::-1]] = values[::-1]  # In reverse, so that the first of repeats stays.
    series = Series(matrix.reshape(-1, count), readings.sensors, grid.times, grid.step, grid.months)
    if len(cells) > np.count_nonzero(~np.isnan(matrix)):
        _merge_repeats(table, readings, series, cells, values, counts)
    _warn_of_split_sensor(table, series)
    if not times.is_date and instants[0] >= _DAYS[0] and instants[-1] < _DAYS[1]:
        advice = 'If they are a spreadsheet\'s dates, head their column "date".'
        log.warning("%s: its times are taken as plain numbers. %s", table.name, advice)
    gaps = f"{grid.step:g}{unit} apart" if grid.step else "unevenly spaced"
    table.remark(
        f"{counted(count, 'sensor')} at {counted(len(grid.times), 'time')}, "
        f"{counted(grid.months, 'month') + ' apart' if grid.months else gaps}; "
        f"{np.isnan(matrix).mean():.1%} of the readings are missing."
    )
    return series


def _warn_of_split_sensor(table: Table, series: Series) -> None:
    """Warn of two ids, such as "North" and "north.", that never have readings at the same time."""
    first: dict[str, int] = {}
    for k, name in enumerate(series.sensors):
        twin = first.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), k)
        if twin != k and np.isnan(series.values[:, twin] + series.values[:, k]).all():
            names = f"{quoted(series.sensors[twin])} and {quoted(name)}"
            advice = "If they are one, spell it one way."
            log.warning("%s: %s are taken for two sensors. %s", table.name, names, advice)
            return


def _merge_repeats(
    table: Table,
    readings: ReadingCells,
    series: Series,
    cells: IntArray,
    values: FloatArray,
    counts: bool,
) -> None:
    """Average a sensor's differing readings at one time (of `counts`, keep the first), or refuse if
    they are common. `cells` are the flat indices in `series` of the readings' `values`."""
    matrix = series.values.reshape(-1)
    filled = int(np.count_nonzero(~np.isnan(matrix)))
    clashing = np.unique(cells[matrix[cells] != values])
    if len(clashing) == 0:
        table.remark(f"left out {counted(len(cells) - filled, 'repeated reading')}.")
        return
    row, column = divmod(int(clashing[0]), len(series.sensors))
    first = f"{quoted(series.sensors[column])} at {series.times.take([row]).format()[0]}"
    is_wide, share = len(readings.codes) == 1, len(clashing) / filled
    # One clash for each sensor is the hour when clocks go back.
    is_common = share > 0.05 and len(clashing) > len(series.sensors)
    if (is_wide and share > 0.3) or (counts and is_common):
        raise InputError(
            f"{table.name} has different rows for the same time, such as {first}. "
            f"{_telling_apart(table, readings)}"
        )
    if not counts:
        involved = np.isin(cells, clashing)
        slots = np.searchsorted(clashing, cells[involved])
        matrix[clashing] = np.bincount(slots, values[involved]) / np.bincount(slots)
    advice = "" if series.times.zone or not series.times.is_date else _CLOCKS_WENT_BACK
    log.warning(
        "%s: in %s, a sensor has different readings at one time, first %s; %s.%s",
        *(table.name, counted(len(clashing), "case"), first),
        "the first is kept" if counts else "they are averaged",
        f" {_telling_apart(table, readings)}" if share > 0.05 else advice,
    )


def _telling_apart(table: Table, readings: ReadingCells) -> str:
    """Advice on rows that share a time. It names a column that tells them apart, if one does."""
    import pandas as pd

    found = []
    if len(readings.times) == len(table):
        keys = pd.DataFrame({"time": readings.times.seconds, "sensor": 0})
        keys["sensor"] += np.broadcast_to(readings.codes[:, 0], len(table))
        most = 2 * keys.value_counts().max()
        for column in table.columns[:50]:
            labels, codes = table.codes(column)
            if len(labels) <= most and keys.assign(code=codes).duplicated().mean() < 0.01:
                found.append(column)
    if not found:
        return "Keep one row for each time, or add a column that tells them apart."
    advice = f"The column {listed(found[:1])} tells them apart: "
    if len(readings.codes) > 1:
        return advice + "choose one of its values with --where."
    return advice + "if it holds sensors, name it with --sensor; if hours, pass --time DATE+HOUR."
