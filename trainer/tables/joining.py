"""Join two logs by time, such as a cheap sensor's and a reference station's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.names import listed, quoted
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.reading import Source, read_table
from kriglet.trainer.tables.times.clocks import HOUR
from kriglet.trainer.units.durations import UNITS, parse_duration

_MOST_HOURS = 26  # Time zones differ by no more.
_FEWEST_STEPS = 24  # for a shift to be judged: a day of hours
# A time shift is suggested if it leaves under this share of the squared error. Undoing the hour's
# offset in the AirQo data leaves a quarter; undoing a slow sensor's lag leaves nearly all.
_CLEARLY_CLOSER = 0.8


def read_log(source: Source, options: ReadOptions, step: str | None) -> Table:
    """Read one of the two logs. Only a Home Assistant history is resampled to `step` here."""
    table = read_table(source, replace(options, step=None))
    return read_table(table, replace(options, step=step)) if step and table.is_history else table


def join_by_time(
    first: Table,
    second: Table,
    inputs: Sequence[str],
    target: str,
    *,
    others: Sequence[str] = (),
    time: str | None = None,
    step: str | float | None = None,
    shift: str | float | None = None,
) -> tuple[Table, str]:
    """A table with a row for each step that both have, and the name of its time column.

    Each of the columns `inputs`, `target` and `others` comes from the table that has it. A number
    is averaged over the step, which starts at the row's time; a label is the step's first.
    step: by default the longer of the two logs' own. shift: is added to the second's times.
    """
    tables, offset = (first, second), _seconds("--join-shift", shift or 0, signed=True)
    clocks = [_time_column(table, time) for table in tables]
    logs = [pd.DataFrame(index=pd.Index(seconds)) for seconds in _on_one_clock(tables, clocks)]
    for name in dict.fromkeys([*inputs, target, *others]):
        owners = [k for k, table in enumerate(tables) if name in table]
        if not owners:
            raise InputError(
                f"neither table has a column {quoted(name)}. {first.name} has "
                f"{listed(first.columns)}, and {second.name} has {listed(second.columns)}."
            )
        # The sensor's log comes first and the reference's second, so that settles a name in both.
        owner = owners[-1 if name == target else 0]
        table, log = tables[owner], logs[owner]
        if len(owners) > 1:
            table.remark(f"both tables have {quoted(name)}, and this one's is taken.")
        column = table.resolve(name)
        is_text = table.holds_text(column)
        log[name] = table.text(column) if is_text else table.numbers(column)
    for table, log in zip(tables, logs, strict=True):
        if log.columns.empty:
            raise InputError(f"no column of {table.name} is used. Name one, or leave out --join.")
    logs = [log[~np.isnan(log.index)] for log in logs]
    log_step = max(_usual_step(log.index.to_numpy()) for log in logs)
    length = log_step if step is None else _seconds("--step", step)
    if not length > 0:
        raise InputError("the step must be longer than 0. Give one such as --step 1h.")

    steps = _by_step(logs[0], length, 0)
    joined = steps.join(_by_step(logs[1], length, offset), how="inner")
    if joined.dropna().empty:
        spans = (f"{t.name} runs from {_span(log)}" for t, log in zip(tables, logs, strict=True))
        raise InputError(f"the tables share no step with all its readings: {', and '.join(spans)}.")
    first.remark(f"{len(joined):,} steps of {_as_text(length)} are in {second.name} too.")
    if better := _better_shift(steps, logs[1], inputs, target, length, offset):
        second.remark(
            f"its clock seems to be off: with --join-shift={_as_text(better[0])}, a straight line "
            f"has {100 * (1 - better[1] ** 0.5):.0f} % less error. The time zones may differ, or "
            "one log may stamp the end of each step.",
            clocks[1],
        )
    name = clocks[0] if clocks[0] not in joined else f"{clocks[0]} of the step"
    joined.insert(0, name, pd.to_datetime(joined.index.to_numpy() * length, unit="s"))
    table = read_table(joined.reset_index(drop=True))
    table.name = f"{first.name} with {second.name}"
    return table, name


def _time_column(table: Table, given: str | None) -> str:
    """A table's column of dates: `given` if the table has it, and else the one that is found."""
    has_it = given is not None and all(part in table for part in given.split("+"))
    column = table.find("time", given if has_it else None)
    if not table.times(column).is_date:
        raise InputError(
            f"{table.name}, column {quoted(column)}: --join needs dates and times, and these are "
            "plain numbers."
        )
    return column


def _on_one_clock(tables: Sequence[Table], columns: Sequence[str]) -> list[FloatArray]:
    """Each table's times in UTC; or on the local clock, if only one table has UTC offsets."""
    times = [table.times(column) for table, column in zip(tables, columns, strict=True)]
    if times[0].has_offsets == times[1].has_offsets:
        return [each.seconds for each in times]
    naive = int(times[0].has_offsets)
    tables[naive].remark(
        f"its times have no UTC offset, and are taken as on the clock of {tables[1 - naive].name}."
        " If they are not, pass --time-zone.",
        columns[naive],
    )
    return [each.local for each in times]


def _by_step(log: pd.DataFrame, length: float, shift: float) -> pd.DataFrame:
    """A row for each step of `length` seconds: the mean of numbers, and the first of labels."""
    groups = log.groupby(np.floor((log.index.to_numpy() + shift) / length + 1e-9).astype(np.int64))
    return groups.agg({name: "mean" if log[name].dtype.kind == "f" else "first" for name in log})


def _better_shift(
    steps: pd.DataFrame,
    log: pd.DataFrame,
    inputs: Sequence[str],
    target: str,
    length: float,
    given: float,
) -> tuple[float, float] | None:
    """The time shift that most improves a least-squares fit of `target` on `inputs`, if any does.

    Whole steps and half hours are tried. Returns the shift, and its residual variance as a fraction
    of that with the `given` shift.
    """

    def unexplained(shift: float) -> tuple[float, int]:  # 1 − R², and the number of rows
        joined = steps.join(_by_step(log, length, shift), how="inner").select_dtypes(float).dropna()
        columns = [name for name in inputs if name in joined]
        if len(joined) < max(_FEWEST_STEPS, 4 * len(columns)) or not joined[target].var() > 0:
            return np.inf, len(joined)
        values = joined[target].to_numpy()
        design = np.c_[np.ones(len(joined)), joined[columns] - joined[columns].mean()]
        residuals = values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
        return float(residuals.var() / values.var()), len(joined)

    if target not in steps and log[target].dtype.kind != "f":
        return None
    hours = np.arange(-2 * _MOST_HOURS, 2 * _MOST_HOURS + 1) * HOUR / 2
    shifts = np.union1d(hours[hours % min(length, HOUR) == 0], length * np.arange(-3, 4)) + given
    at_given, rows = unexplained(given)
    tried = [(*unexplained(shift), shift) for shift in shifts.tolist()]
    shares = [(error, shift) for error, count, shift in tried if count > rows / 2]
    if not shares or not 0 < at_given < np.inf:
        return None
    # Shifts within one step of a coarse log give the same rows. The roundest of them is meant.
    least, shift = min(shares, key=lambda pair: (pair[0], pair[1] % length, abs(pair[1])))
    return (shift, least / at_given) if least < _CLEARLY_CLOSER * at_given else None


def _usual_step(seconds: FloatArray) -> float:
    """The median gap, to the minute if it is longer than one: loggers' clocks jitter."""
    gaps = np.diff(np.unique(seconds))
    gap = float(np.median(gaps)) if len(gaps) else 0.0
    return 60.0 * round(gap / 60) if gap > 55 else gap


def _seconds(flag: str, text: str | float, signed: bool = False) -> float:
    written = str(text).strip().replace("−", "-")
    seconds, has_unit = parse_duration(written.lstrip("+-") if signed else written)
    if np.isnan(seconds) or (seconds and isinstance(text, str) and not has_unit):
        raise InputError(f'{flag} takes a length of time such as 10min or 1h, not "{text}".')
    return -seconds if written.startswith("-") else seconds


def _as_text(seconds: float) -> str:
    unit = next((unit for unit in ("d", "h", "min") if seconds % UNITS[unit] == 0), "s")
    return f"{seconds / UNITS[unit]:g}{unit}"


def _span(log: pd.DataFrame) -> str:
    ends = np.quantile(log.index, [0, 1]).astype("M8[s]") if len(log) else ("nowhen", "nowhen")
    return " to ".join(str(end).replace("T", " ") for end in ends)
