"""Group a logger's rows by id, sort them by time, and spread out repeated time stamps."""

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import ROLES, columns_named, counted, listed, quoted
from kriglet.trainer.units.durations import parse_duration

_IDS = (*ROLES["track"], "taglocalidentifier", "deployid", "ptt", "platformid")


def time_order(seconds: FloatArray) -> IntArray:
    """The rows from first to last. Rows of one stamp keep their order, newest-first files too."""
    waits = np.diff(seconds)
    if (waits >= 0).all():
        return np.arange(len(seconds))
    if (waits <= 0).all():
        return np.arange(len(seconds))[::-1]
    return np.argsort(seconds, kind="stable")


def spread_stamps(seconds: FloatArray) -> FloatArray:
    """Distinct times for sorted stamps, not all equal: each run of equal ones is spread over one
    tick of the clock. A short run that follows a pause is placed at the end of its tick."""
    starts = np.flatnonzero(np.diff(seconds, prepend=-np.inf))
    if len(starts) == len(seconds):
        return seconds
    sizes, waits = np.diff(starts, append=len(seconds)), np.diff(seconds[starts])
    unit = np.median(waits)
    slots = np.maximum(sizes, int(np.median(sizes)))
    late = np.append(True, waits > 1.5 * unit) * (slots - sizes)
    places = np.arange(len(seconds), dtype=float)
    places -= np.repeat(starts - late, sizes)
    places *= np.repeat(np.minimum(np.append(waits, unit), unit) / slots, sizes)
    return np.add(places, seconds, out=places)


def parse_every(step: str | float) -> float:
    """The seconds of `--every`. A plain number is seconds."""
    if not 1e-6 <= (seconds := parse_duration(step)[0]) <= 1e12:
        raise InputError(f"--every {quoted(step)}: give a time above 0, such as 30s, 15min or 1h.")
    return seconds


def id_column(table: Table, given: str | None, least: int = 2) -> str | None:
    """The column that names the animals or vehicles, if it names at least so many.

    Unless it is `given`, one that differs in most rows is taken for a row number.
    """
    for column in [table.resolve(given)] if given else columns_named(table.columns, _IDS):
        count = len(table.codes(column)[0])
        if count >= least and (given or count <= max(len(table) / 2, 1)):
            return column
    return None


def rows_by_id(table: Table, column: str) -> dict[str, IntArray]:
    """Each id's rows, in the table's order."""
    names, codes = table.codes(column)
    order = np.argsort(codes, kind="stable")
    parts = np.split(order, np.searchsorted(codes[order], np.arange(len(names))))
    return dict(zip(names, parts[1:], strict=True))


def refuse_several_tracks(table: Table) -> None:
    """Stop if a column names more than one animal or vehicle."""
    if column := id_column(table, None):
        names, _ = table.codes(column)
        raise InputError(
            f"{table.name} holds {counted(len(names), 'track')} in column {quoted(column)}: "
            f"{listed(names, 4)}. Choose one, as in --where {quoted(f'{column}={names[0]}')}."
        )


def timed_rows(table: Table, seconds: FloatArray) -> tuple[IntArray, FloatArray]:
    """The rows that have a time, in order, and a distinct time for each."""
    rows = np.flatnonzero(~np.isnan(seconds))
    if len(rows) < len(table):
        table.remark(f"left out {counted(len(table) - len(rows), 'row')} with no time.")
    rows = rows[time_order(seconds[rows])]
    if not len(rows) or seconds[rows[0]] == seconds[rows[-1]]:
        raise InputError(f"{table.name} needs samples at two times or more. Check --time.")
    return rows, spread_stamps(seconds[rows])
