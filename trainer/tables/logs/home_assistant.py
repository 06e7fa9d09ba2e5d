"""Resample Home Assistant's history (a row for each change) into a column for each entity."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import limits
from kriglet.trainer.tables.cells.names import counted, quoted
from kriglet.trainer.tables.columns.table import Table, with_options
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.sources.frames import new_table
from kriglet.trainer.tables.times.clocks import HOUR
from kriglet.trainer.tables.times.times import Times
from kriglet.trainer.units.durations import parse_duration

log = logging.getLogger(__name__)

# A value is stale once unchanged for this long, and for this many times the median gap.
_LEAST_HOLD, _HELD_GAPS = 2 * HOUR, 50


class _Changes(NamedTuple):
    """One entity's values, each of which holds from its time up to its end."""

    times: FloatArray
    ends: FloatArray
    values: FloatArray


def step_seconds(step: str) -> float:
    seconds, has_unit = parse_duration(step)
    if not (has_unit and 1 <= seconds < 1e14):
        raise InputError(f"--step {quoted(step)}: give a length such as 30s, 5min, 1h or 1d.")
    return seconds


def in_steps(table: Table, step: float, counts: bool = False) -> Table:
    """A row for each step, named by its start in the column "time".

    A number is the mean over the step, weighted by time, and text is the state at its middle. With
    `counts`, entities are running totals, and a number is how far one rose in the step.
    """
    missing = (*table.options.missing, "unavailable", "unknown")
    table = with_options(table, replace(table.options, missing=missing))
    entities, codes = table.codes("entity_id")
    times = table.times("last_changed", by="entity_id")
    placed = (codes >= 0) & ~np.isnan(times.seconds)
    if not times.is_date or not placed.any():
        raise InputError(f'{table.name} has no dates in "last_changed". Download it again.')
    if not placed.all():
        table.remark(f"left out {counted((~placed).sum(), 'row')} with no time or no entity.")
    edges = _edges(table.name, times.take(placed), step, len(entities))
    columns = {"time": pa.array(times.format(edges[:-1]))}
    order = np.flatnonzero(placed)[np.lexsort((times.seconds[placed], codes[placed]))]
    finish = times.seconds[placed].max()
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        entity, part, at = entities[codes[rows[0]]], table.take(rows), times.seconds[rows]
        if part.holds_text("state"):
            labels, states = part.labels("state")
            latest = np.searchsorted(at, (edges[:-1] + edges[1:]) / 2, "right") - 1
            texts = np.array([*labels, None])[np.where(latest < 0, -1, states[latest])]
            columns[entity] = pa.array(texts, pa.string())
            continue
        changes = _Changes(at, np.r_[at[1:], finish], part.numbers("state"))
        _warn_of_statistics(table.name, entity, at, step)
        if counts:
            values = _rises(table.name, entity, changes, edges)
        else:
            values = _means(_until_stale(table.name, entity, changes, step), edges)
        columns[entity] = pa.array(values, from_pandas=True)
    table.remark(
        f"a Home Assistant history, read as a column for each entity and a row for each {step:g} s."
    )
    options = ReadOptions(time_zone=table.options.time_zone, side_table=table.options.side_table)
    return new_table(table.name, columns, options, unit="step", is_in_steps=True)


def _edges(name: str, times: Times, step: float, entities: int) -> FloatArray:
    """The UTC boundaries of steps of `step` seconds, at multiples of it on the local clock."""
    first, last = times.seconds.argmin(), times.seconds.argmax()
    start = times.seconds[first] - times.local[first] % step
    count = int((times.seconds[last] - start) // step) + 1
    limits.check_shape(f"{name}, in steps of {step:g} s,", count, entities)
    edges = start + step * np.arange(count + 1)
    if step > HOUR:  # Keep the edges round on the local clock when daylight saving shifts it.
        shifts = times.at(edges).local - edges
        edges = np.unique(edges - (shifts - (times.local[first] - times.seconds[first])))
    return edges


def _until_stale(name: str, entity: str, changes: _Changes, step: float) -> _Changes:
    """Cut to the median length each value that holds suspiciously long, as when Home Assistant is
    off or a sensor hangs. A value of 0 is kept, since it often does last."""
    lengths = changes.ends - changes.times
    longest = max(_LEAST_HOLD, 2 * step, _HELD_GAPS * float(np.median(lengths)))
    stale = (lengths > longest) & (np.nan_to_num(changes.values) != 0)
    if stale.any():
        log.warning(
            "%s: %s stood still for up to %.3g hours, %s. That time is left out.",
            *(name, quoted(entity), lengths[stale].max() / HOUR, counted(stale.sum(), "time")),
        )
    cut_ends = changes.times + np.median(lengths)
    return changes._replace(ends=np.where(stale, cut_ends, changes.ends))


def _integral(changes: _Changes, heights: FloatArray, edges: FloatArray) -> FloatArray:
    """The integral over each step of the piecewise-constant function with these `heights`."""
    lengths = changes.ends - changes.times
    before = np.r_[0, np.cumsum(heights * lengths)]
    latest = np.maximum(np.searchsorted(changes.times, edges, "right") - 1, 0)
    part = np.clip(edges - changes.times[latest], 0, lengths[latest])
    return np.diff(before[latest] + heights[latest] * part)


def _means(changes: _Changes, edges: FloatArray) -> FloatArray:
    """The time-weighted mean in each step; NaN where the value is known under half the time."""
    known = ~np.isnan(changes.values)
    centre = np.median(changes.values[known]) if known.any() else 0
    seconds = _integral(changes, 1.0 * known, edges)
    sums = _integral(changes, np.where(known, changes.values - centre, 0), edges)
    means = centre + sums / np.where(seconds >= np.diff(edges) / 2, seconds, np.nan)
    # Where nothing changed, the value is as it was written, with no error from the sums.
    first = np.searchsorted(changes.times, edges[:-1], "right") - 1
    is_level = first == np.searchsorted(changes.times, edges[1:], "left") - 1
    return np.where(is_level & ~np.isnan(means), changes.values[first], means)


def _rises(name: str, entity: str, changes: _Changes, edges: FloatArray) -> FloatArray:
    """How far a running total rose in each step; NaN if unknown for over a tenth of the step."""
    known = ~np.isnan(changes.values)
    totals, moves = changes.values[known], np.diff(changes.values[known])
    if (moves < 0).sum() > 1 + 0.2 * np.count_nonzero(moves):  # too many falls for resets
        raise InputError(
            f"{name}: {quoted(entity)} rises and falls, so it is no running total. Leave it out "
            f"with --where entity_id!={entity}, or train spacetime."
        )
    rises = np.where(moves < 0, totals[1:], moves)  # After a reset, it counts from 0.
    # What was counted while the total was unknown belongs to no step in particular.
    outage = changes.times[known][1:] - changes.ends[known][:-1]
    rises[outage > np.diff(edges).min() / 10] = np.nan
    steps = np.searchsorted(edges, changes.times[known][1:], "right") - 1
    sums = np.bincount(steps, rises, len(edges))[: len(edges) - 1]
    is_whole = _integral(changes, 1.0 * known, edges) >= 0.9 * np.diff(edges)
    return np.where(is_whole, sums.round(6), np.nan)


def _warn_of_statistics(name: str, entity: str, times: FloatArray, step: float) -> None:
    """Warn of a day or more of hourly values: all that Home Assistant keeps of older days."""
    hourly = int(((np.diff(times) == HOUR) & (times[1:] % 900 == 0)).sum())
    if step < HOUR and hourly >= 24:
        log.warning(
            "%s: for %s, %s has only one value an hour, which shorter steps repeat. Pass --step "
            "1h, or leave those days out with --where.",
            *(name, counted(hourly // 24, "day"), quoted(entity)),
        )
