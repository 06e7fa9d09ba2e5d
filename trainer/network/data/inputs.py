"""Reads the inputs: columns known in advance, such as the weather, that all sensors share."""

import logging
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.ids import without
from kriglet.trainer.tables import Table, Times
from kriglet.trainer.tables.cells.names import listed, quoted
from kriglet.trainer.tables.times.spacing import without_jitter

log = logging.getLogger(__name__)

INPUT_ONE = 1_000_000  # A node takes inputs in millionths,
MAX_INPUT = 1e12  # which 64 bits hold up to here.


class InputRows(NamedTuple):
    """A table's times, and its (rows, inputs) values with NaN for a blank."""

    times: Times
    values: FloatArray


class Inputs(NamedTuple):
    """steps: (m,) rising. values: (m, inputs) the mean over each step, or NaN."""

    steps: IntArray
    values: FloatArray

    @classmethod
    def of(cls, rows: InputRows, clock: Clock) -> Self:
        position = clock.position(rows.times)
        dated = ~np.isnan(position)
        steps, which = np.unique(np.floor(position[dated]).astype(np.int64), return_inverse=True)
        totals, counts = np.zeros((2, len(steps), rows.values.shape[1]))
        np.add.at(totals, which, np.nan_to_num(rows.values[dated]))
        np.add.at(counts, which, ~np.isnan(rows.values[dated]))
        return cls(steps, totals / np.where(counts > 0, counts, np.nan))

    def at(self, steps: IntArray) -> FloatArray:
        """(n, inputs) the values at these steps; NaN where there are none."""
        rows = np.minimum(np.searchsorted(self.steps, steps), len(self.steps) - 1)
        return np.where((self.steps[rows] == steps)[:, None], self.values[rows], np.nan)


def split_inputs(
    table: Table, names: Sequence[str], time: str | None, *, required: bool
) -> tuple[Table, InputRows | None]:
    """The table without these columns, and the columns. Unless `required`, one may be absent."""
    if not names:
        return table, None
    columns = {name: table.resolve(name) for name in names if required or name in table}
    if absent := [name for name in names if name not in columns]:
        log.warning(
            "%s has no column %s, so the forecasts do without and their intervals are wider.",
            *(table.name, listed(absent)),
        )
    values = np.full((len(table), len(names)), np.nan)
    for k, name in enumerate(names):
        if name in columns:
            values[:, k] = table.numbers(columns[name])
        if (beyond := np.abs(values[:, k]) > MAX_INPUT).any():
            row = table.where_is(int(beyond.argmax()))
            raise InputError(f"{row}: the input {quoted(name)} is beyond ±1e12. Use a larger unit.")
    if required and np.isnan(values).any(axis=1).all():
        raise InputError(f"no row of {table.name} has all of {listed(names)}. Give fewer --inputs.")
    rest = without(table, list(columns.values()))
    times = rest.times(rest.find("time", time))
    return rest, InputRows(without_jitter(times, np.zeros(len(table), np.int64)), values)
