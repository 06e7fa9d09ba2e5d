"""Reads a table of sensors' readings into a matrix, with a row for each step of a clock.

`read_training` finds the clock, and `read_later` uses a trained model's. Readings that share a step
are averaged; counts are summed, and so is their exposure (how long each was counted for).
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kriglet.trainer import tables
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.network.data.clock import Clock, find_period, length_text, parse_length
from kriglet.trainer.network.data.exposure import read_with_exposure
from kriglet.trainer.network.data.ids import match_sensors, unknown_sensor, with_routes
from kriglet.trainer.network.data.inputs import Inputs, split_inputs
from kriglet.trainer.network.missing import count_seen
from kriglet.trainer.tables import ReadOptions, Series, Source, Table, Times, read_table
from kriglet.trainer.tables.cells.names import alphanumeric, counted, listed, quoted
from kriglet.trainer.tables.logs.home_assistant import in_steps, step_seconds
from kriglet.trainer.tables.times.spacing import JITTER, MONTH

log = logging.getLogger(__name__)

MAX_CELLS = 20_000_000  # steps × sensors: 160 MB for each copy of the readings
_MIN_STEPS = 5  # one for each fold of cross-validation


@dataclass(frozen=True)
class ColumnRoles:
    """Which columns hold what: --time, --sensor, --value, --exposure, --absent-zero, --inputs."""

    time: str | None = None
    sensor: str | None = None
    value: str | None = None
    exposure: "Source | None" = None
    absent_zero: bool = False
    inputs: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Readings:
    """values, exposure: (n, sensors), NaN where unknown. Exposure is 1 unless it was given.

    times, steps: (n,). A step repeats where clocks went back.
    """

    name: str
    sensors: list[str]
    values: FloatArray
    exposure: FloatArray
    times: Times
    steps: IntArray
    clock: Clock
    exposure_column: str | None = None
    inputs: Inputs | None = None

    def take(self, rows: BoolArray | slice) -> Self:
        index = np.arange(len(self.steps))[rows]
        values, exposure, steps = self.values[index], self.exposure[index], self.steps[index]
        times = self.times.take(index)
        return replace(self, values=values, exposure=exposure, times=times, steps=steps)

    def of_sensors(self, chosen: BoolArray) -> Self:
        sensors = [name for name, yes in zip(self.sensors, chosen, strict=True) if yes]
        values, exposure = self.values[:, chosen], self.exposure[:, chosen]
        return replace(self, sensors=sensors, values=values, exposure=exposure)

    @property
    def read_steps(self) -> IntArray:
        """The steps at which any sensor has a reading."""
        return self.steps[~np.isnan(self.values).all(axis=1)]

    def dense(self, block: int = 1) -> tuple[IntArray, FloatArray, FloatArray]:
        """Consecutive steps that fill whole blocks, with their values and exposure."""
        first, last = self.steps.min() // block, self.steps.max() // block
        steps = np.arange(first * block, (last + 1) * block)
        values, exposure = np.full((2, len(steps), len(self.sensors)), np.nan)
        taken, rows = np.unique(self.steps - steps[0], return_index=True)  # a repeated step's first
        values[taken], exposure[taken] = self.values[rows], self.exposure[rows]
        return steps, values, exposure


def read_training(
    source: Source,
    options: ReadOptions | None,
    roles: ColumnRoles,
    *,
    counts: bool,
    step: str | float | None,
    period: int | None,
) -> Readings:
    """Read readings, and find their clock. `counts` are checked, and summed into a longer step."""
    table = read_table(source, options)
    table, given = split_inputs(table, roles.inputs, roles.time, required=True)
    if step is not None and _is_bare_history(table, roles):
        table = in_steps(table, step_seconds(str(step)), counts)
    series, exposure = _read(table, roles, counts)
    times = series.times
    if step is None and series.step is None:
        fault = "one time only" if len(times) == 1 else "unevenly spaced times"
        advice = ", and each interval's length with --exposure" * (counts and not roles.exposure)
        raise InputError(f"{table.name} has {fault}. Give the model's step with --step{advice}.")
    length = series.step or 0 if step is None else parse_length(step, times.is_date)
    if step is not None and not (series.months and length == series.step):
        # Steps of a given length start with the year or on the hour, or at a multiple of it.
        if times.is_date and length % MONTH == 0:
            times = replace(times, seconds=times.seconds[-1:] - times.local[-1:], local=np.zeros(1))
        else:
            times = times.at(times.seconds[:1] - times.local[:1] % length)
    if times.is_date:
        if period is not None:
            raise InputError("--period is for times that are plain numbers. Leave it out.")
        clock = Clock.of_dates(times, length)
    else:
        clock = Clock.of_numbers(times, length, 1)
    readings = _on_steps(table.name, series, exposure, clock, counts, roles.exposure is not None)
    if not times.is_date:
        period = _period(table, roles, readings) if period is None else period
        if period < 1:
            raise InputError("--period is the number of steps in a day, 1 or more.")
        readings = replace(readings, clock=Clock.of_numbers(times, length, period))
    if isinstance(roles.exposure, str) and roles.exposure in table:
        readings = replace(readings, exposure_column=roles.exposure)
    if len(known := readings.read_steps) < _MIN_STEPS:
        raise InputError(
            f"{table.name} has readings at {counted(len(known), 'step')}, and a model needs "
            f"{_MIN_STEPS} at least. Give more, or a shorter --step."
        )
    if readings.clock.period > 1 and np.ptp(known) + 1 < 2 * readings.clock.period:
        words = ("years", "yearly") if clock.month_day else ("days", "daily")
        log.info("%s: with under two %s of readings, there is no %s profile.", table.name, *words)
        readings = replace(readings, clock=replace(readings.clock, period=1, week=1))
    inputs = Inputs.of(given, readings.clock) if given else None
    if not (seen := count_seen(readings.values) > 0).all():
        empty = listed(readings.of_sensors(~seen).sensors)
        log.warning("%s: left out, for want of any reading: %s.", readings.name, empty)
        readings = readings.of_sensors(seen)
    return replace(readings, inputs=inputs)


def _is_bare_history(table: Table, roles: ColumnRoles) -> bool:
    """Whether it is a Home Assistant history. With its columns named, it is a plain table."""
    return table.is_history and not (roles.time or roles.sensor or roles.value)


def read_later(
    source: Source,
    options: ReadOptions | None,
    roles: ColumnRoles,
    clock: Clock,
    sensors: Sequence[str],
    *,
    counts: bool,
    newcomers: bool = False,
) -> Readings:
    """Read readings for a trained model: on its clock, with a column for each of its sensors."""
    table = on_clock(read_table(source, options), clock)
    table, given = split_inputs(table, roles.inputs, roles.time, required=False)
    if _is_bare_history(table, roles) and clock.is_date and not clock.month_day:
        table = in_steps(table, clock.step, counts)
    series, exposure = _read(table, roles, counts)
    series, exposure = _on_nearest_steps(series, exposure, clock, roles.exposure is not None)
    seen = count_seen(series.values) > 0
    columns = match_sensors(series.sensors, sensors)
    if (columns < 0).all() and len(sensors) == len(columns) == 1 and roles.value:
        columns[:] = 0
    if unknown := [s for s, c, y in zip(series.sensors, columns, seen, strict=True) if c < 0 and y]:
        if (columns < 0).all():
            raise unknown_sensor(table.name, unknown[0], sensors)
        if newcomers:
            columns[(columns < 0) & seen] = len(sensors) + np.arange(len(unknown))
            sensors = [*sensors, *unknown]
        else:
            log.warning(
                "%s: left out %s that the model does not know: %s. To forecast those, train again.",
                *(table.name, counted(len(unknown), "sensor"), listed(unknown, 5)),
            )
    read = _on_steps(table.name, series, exposure, clock, counts, roles.exposure is not None)
    values, exposure = np.full((2, len(read.steps), len(sensors)), np.nan)
    known = columns >= 0
    if roles.absent_zero and roles.exposure is None:
        values[:], exposure[:] = 0, read.exposure[:, :1]
    values[:, columns[known]] = read.values[:, known]
    exposure[:, columns[known]] = read.exposure[:, known]
    inputs = Inputs.of(given, clock) if given else None
    return replace(read, sensors=list(sensors), values=values, exposure=exposure, inputs=inputs)


def on_clock(table: Table, clock: Clock) -> Table:
    """The table, read in the model's time zone unless it has been given one."""
    if clock.zone is None or table.options.time_zone is not None:
        return table
    return read_table(table, replace(table.options, time_zone=clock.zone, where=()))


def _read(table: Table, roles: ColumnRoles, counts: bool) -> tuple[Series, FloatArray]:
    """The table's (times, sensors) values, and their exposure."""
    table, sensor = with_routes(table, roles.sensor)
    if roles.exposure is None:
        series = tables.read_series(table, roles.time, sensor, roles.value, counts=counts)
        exposure = np.ones(series.values.shape)
    else:
        series, exposure = read_with_exposure(
            table, roles.exposure, roles.time, sensor, roles.value
        )
    absent = np.isnan(series.values)
    if roles.absent_zero:
        series.values[absent] = 0
    elif counts and absent.mean() > 0.05 and np.nanmin(series.values) == 1:
        log.warning(
            "%s has no count of 0, and lacks %.0f%% of its counts, which are taken as unknown. "
            "If they are zeros, train with --absent-zero.",
            *(table.name, 100 * absent.mean()),
        )
    if counts:
        _check_counts(table.name, series, exposure)
    return series, exposure


def _check_counts(name: str, series: Series, exposure: FloatArray) -> None:
    values = series.values
    for wrong, fault, advice in (
        (values < 0, "is negative", "If it stands for no value, pass --missing {}."),
        (values % 1 > 0, "is not a whole number", "For rates or averages, train spacetime."),
        (values >= 2**30, "is over the limit of 2^30", "Train spacetime instead."),
        ((values > 0) & (exposure == 0), "has an exposure of 0", "Correct one of the two."),
    ):
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            text, others = f"{values[row, column]:.12g}", int(wrong.sum()) - 1
            raise InputError(
                f"{name}, sensor {quoted(series.sensors[column])} at "
                f"{series.times.take([row]).format()[0]}: the count {text} {fault}"
                f"{f', like {others:,} more' if others else ''}. {advice.format(text)}"
            )
    values[~(exposure > 0)] = np.nan


def _on_nearest_steps(
    series: Series, exposure: FloatArray, clock: Clock, has_exposure: bool
) -> tuple[Series, FloatArray]:
    """Snap jittered times to the model's steps. A few rows are too few to show their own step."""
    position, seen = clock.position(series.times), ~np.isnan(series.values)
    off = position - np.rint(position)
    first = np.unique(np.rint(position), return_index=True)[1]
    near = 0 < np.abs(off).max() < (JITTER / 10 if has_exposure else JITTER)
    if not near or np.add.reduceat(1 * seen, first).max() > 1:
        return series, exposure
    times = series.times.at(np.round(series.times.seconds - off * clock.step, 4)[first])
    values, exposure = (np.fmax.reduceat(cells, first) for cells in (series.values, exposure))
    step = series.step if series.step and series.step > 1.5 * clock.step else None
    return Series(values, series.sensors, times, step), exposure


def _on_steps(
    name: str, series: Series, exposure: FloatArray, clock: Clock, counts: bool, has_exposure: bool
) -> Readings:
    """Readings that share a step are summed with their exposure if counts, else averaged."""
    times, ratio = series.times, (series.step or clock.length) / clock.length
    position = clock.position(times)
    given, wanted = (length_text(k * clock.length, clock.is_date) for k in (ratio, 1))
    steps = np.floor(position).astype(np.int64)
    if counts and not has_exposure and ratio > 1.001 and len(times) > 2:
        raise InputError(
            f"{name} has counts {given} apart, but the model's step is {wanted}. Give counts of "
            "that step, or each interval's length with --exposure."
        )
    if (size := (int(np.ptp(steps)) + 1) * len(series.sensors)) > MAX_CELLS:
        raise InputError(
            f"{name} spans {size:,} steps × sensors, and the limit is {MAX_CELLS:,}. "
            "Use a longer --step, or fewer days."
        )
    if (position == steps).all() and abs(ratio - 1) < 1e-3 and series.step is not None:
        return Readings(name, series.sensors, series.values, exposure, times, steps, clock)
    starts = times.seconds - (position - steps) * clock.step
    # A step ends early or late where clocks change; the same step twice needs a whole one between.
    again = np.abs(np.diff(starts) / clock.step - 1) < 1e-3
    is_first = np.r_[True, (np.diff(steps) != 0) | again]
    portion = np.full((len(steps), 1), min(ratio, 1))  # of a step, that one reading covers
    if clock.month_day:
        is_first = np.r_[True, np.diff(steps) != 0]
        named, following = (clock.times(steps + k).local for k in (0, 1))
        starts = named - (times.local - times.seconds)
        if series.step and not series.months:
            portion = np.minimum(series.step / (following - named), 1)[:, None]
    if counts and not has_exposure and ratio > 0.999 and not is_first.all():
        raise InputError(
            f"{name} has unevenly spaced times. Give each interval's length with --exposure."
        )
    if not is_first.all():
        log.info("%s: readings are %s over %s.", name, "summed" if counts else "averaged", wanted)
    first, seen = np.flatnonzero(is_first), ~np.isnan(series.values)
    share = exposure if has_exposure else exposure * portion
    parts = (series.values, 1.0 * seen, share * seen, share * has_exposure)
    totals, present, covered, planned = (np.add.reduceat(np.nan_to_num(p), first) for p in parts)
    values = np.where(present > 0, totals if counts else totals / np.maximum(present, 1), np.nan)
    exposure = np.where(present > 0, covered, np.where(planned > 0, planned, np.nan))
    exposure = exposure if counts else np.ones(values.shape)
    begun = times.at(np.round(starts[first], 6))
    return Readings(name, series.sensors, values, exposure, begun, steps[first], clock)


def _period(table: Table, roles: ColumnRoles, readings: Readings) -> int:
    """The steps in a day, for times that are numbers: from a column of hours, or else the data."""
    column = table.find("time", roles.time, required=False) or ""
    hours = 24 / readings.clock.step
    if alphanumeric(column).startswith("hour") and hours >= 1 and hours % 1 == 0:
        period = int(hours)
    else:
        period = find_period(readings.dense()[1])
    remark = f"a day is taken to be {period} steps" if period > 1 else "no daily cycle was found"
    table.remark(f"{remark} (--period).")
    return period
