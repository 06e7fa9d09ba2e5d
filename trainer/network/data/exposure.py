"""Reads counts with their exposure: how long, or over how much, each was counted."""

import logging
from pathlib import Path

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.network.data.ids import match_sensors, with_routes, without
from kriglet.trainer.tables import Series, Source, Table, read_series, read_table
from kriglet.trainer.tables.cells.names import counted, quoted

log = logging.getLogger(__name__)


def read_with_exposure(
    table: Table, given: Source, time: str | None, sensor: str | None, value: str | None
) -> tuple[Series, FloatArray]:
    """The counts, and an exposure of the same shape, NaN where none is given.

    `given` is a column of the table, or another table of times and sensors.
    """
    if isinstance(given, str) and (
        given in table or not (Path(given).suffix or Path(given).exists())
    ):
        column = table.resolve(given)
        series = read_series(without(table, [column]), time, sensor, value, counts=True)
        other = read_series(table, time, sensor, column, counts=True)
        name, shared = table.name, other.sensors == [column]
    else:
        series = read_series(table, time, sensor, value, counts=True)
        side, key = with_routes(read_table(given, table.options.for_side_table()), None)
        key = sensor if sensor and sensor in side else key
        other = read_series(side, time if time in side.columns else None, key, counts=True)
        name = side.name
        shared = len(other.sensors) == 1 and other.sensors[0] not in series.sensors
    columns = np.zeros(len(series.sensors), int)
    if not shared:  # shared: one series of exposures serves every sensor
        columns = match_sensors(series.sensors, other.sensors)
    seconds = other.times.seconds
    rows = np.minimum(np.searchsorted(seconds, series.times.seconds), len(seconds) - 1)
    matched = (seconds[rows] == series.times.seconds)[:, None] & (columns >= 0)
    exposure = np.where(matched, other.values[np.ix_(rows, columns)], np.nan)
    if (exposure < 0).any():
        row, sensor_at = np.argwhere(exposure < 0)[0]
        raise InputError(
            f"{name}, sensor {quoted(series.sensors[sensor_at])} at "
            f"{series.times.take([row]).format()[0]}: the exposure is negative. Correct it."
        )
    counts = ~np.isnan(series.values)
    if not (counts & (exposure > 0)).any():
        raise InputError(f"{name} gives no count an exposure. Check its times and sensors.")
    if lacking := int((counts & np.isnan(exposure)).sum()):
        log.warning("%s: left out %s with no exposure.", name, counted(lacking, "count"))
    return series, exposure
