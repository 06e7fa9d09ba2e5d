"""Reads the rows of a table as queries: a time, and a known sensor or a position."""

import logging
from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns
from kriglet.trainer.network.data.ids import match_sensors, unknown_sensor, with_routes
from kriglet.trainer.network.data.reader import Reader
from kriglet.trainer.network.data.readings import ColumnRoles, on_clock
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import counted, listed
from kriglet.trainer.tables.columns.positions import has_roles
from kriglet.trainer.tables.times.spacing import without_jitter

log = logging.getLogger(__name__)

_MAX_STEPS = 2.0**52  # Beyond this, a float cannot tell one step from the next.


class Queries(NamedTuple):
    """For the rows that are `complete`: times in steps, sensors (−1 for none), positions (m, 2)."""

    complete: BoolArray
    times: FloatArray
    sensors: IntArray
    positions: FloatArray

    def columns(self, mean: FloatArray, std: FloatArray) -> Columns:
        """The answers as columns of the table, with NaN in the other rows."""
        both = np.full((2, len(self.complete)), np.nan)
        both[:, self.complete] = mean, std
        return {"mean": both[0], "std": both[1]}


def read_queries(table: Table, reader: Reader, degrees: bool | None) -> Queries:
    """The rows as queries. `degrees`: latitude and longitude, or x and y; None for no positions.

    A known sensor comes before a position. An unknown one is refused unless it has a position.
    """
    clock, ids, named = reader.clock, reader.sensors, reader.named(table, ColumnRoles())
    table, column = with_routes(on_clock(table, clock), named.sensor)
    column = table.find("sensor", column, required=False)
    sensors, positions = np.full(len(table), -1), np.full((len(table), 2), np.nan)
    axes = ("latitude", "longitude") if degrees else ("x", "y")
    if degrees and (has_roles(table, *axes) or (table.options.crs and has_roles(table, "x", "y"))):
        positions = table.positions()
    elif degrees is False and has_roles(table, *axes):
        positions = np.column_stack([table.numbers(table.find(role)) for role in axes])
    elif column is None and len(ids) == 1:
        sensors[:] = 0
    elif column is None:
        wanted = '"sensor"' + (f", or {listed(axes)}" if degrees is not None else "")
        raise InputError(f"{table.name} does not say where to predict. Add a column {wanted}.")
    placed = ~np.isnan(positions).any(axis=1)
    if column is not None:
        names, codes = table.codes(column)
        sensors = np.r_[match_sensors(names, ids), -1][codes]
        if (unknown := (codes >= 0) & (sensors < 0) & ~placed).any():
            row = int(unknown.argmax())
            raise unknown_sensor(table.where_is(row), names[codes[row]], ids)
    written = table.times(table.find("time", named.time, flag=None), column)
    times = clock.position(without_jitter(written, sensors))
    complete = (np.abs(times) < _MAX_STEPS) & (placed | (sensors >= 0))
    if not complete.all():
        lacking = counted(int((~complete).sum()), "row")
        log.warning("%s: no prediction for %s with no time or no place.", table.name, lacking)
    return Queries(complete, times[complete], sensors[complete], positions[complete])
