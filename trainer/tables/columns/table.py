"""`Table`: what `read_table` returns. Cells are parsed when their column is asked for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.names import quoted
from kriglet.trainer.tables.columns import positions, time_columns
from kriglet.trainer.tables.columns.raw import RawTable
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.times.times import Times


class Table(RawTable):
    """Named columns of equal length. Make one with `read_table`.

    Attributes
    ----------
    columns : list of str
        The names, in the file's order. Methods match a name in any letter case.
    """

    def numbers(self, column: str) -> FloatArray:
        """The (n,) floats in `column`, with NaN for missing.

        A date is seconds from 1970, and a time of day is seconds from midnight.
        """
        column = self.resolve(column)
        if column not in self._numbers and self.holds_dates(column):
            self._numbers[column] = self.times(column).seconds
        elif column not in self._numbers and self.holds_clocks(column):
            self._numbers[column] = time_columns.clock_seconds(self, column)
        return self.plain_numbers(column)

    def times(self, column: str, by: str | None = None) -> Times:
        """The times in a column, or in "DATE+TIME". A date finds its time of day by itself.

        `by` names the sensor or track column, whose rows are in order when clocks go back.
        """
        return time_columns.read_times(self, self._parts(column), by)

    def time_columns(self, column: str) -> list[str]:
        """The one or two columns that `times(column)` reads."""
        return time_columns.columns_read(self, self._parts(column))

    def positions(
        self, lat: str | None = None, lon: str | None = None, *, zero_is_none: bool = False
    ) -> FloatArray:
        """(n, 2) latitude and longitude in degrees, with NaN for missing.

        `lat` and `lon` name the columns, if their names are not usual. With `options.crs` they are
        the northing and the easting. With `zero_is_none`, (0, 0) is missing too, as a GPS receiver
        means it, unless other positions lie near it.
        """
        north, east = self.origin.position_columns = positions.position_columns(self, lat, lon)
        return positions.read_positions(self, north, east, zero_is_none)

    def complete(self, columns: Sequence[str]) -> tuple[FloatArray, BoolArray]:
        """The (m, k) numbers of the rows that have all k `columns`, and those rows' (n,) mask."""
        columns = [self.resolve(column) for column in columns]
        values = np.column_stack([self.numbers(column) for column in columns])
        holes = np.isnan(values)
        kept: BoolArray = np.asarray(~holes.any(axis=1))
        if not kept.all():
            lacking = Counter(dict(zip(columns, holes.sum(axis=0).tolist(), strict=True)))
            why = ", ".join(f"{n:,} with no {quoted(c)}" for c, n in lacking.most_common(6) if n)
            if not kept.any():
                raise InputError(f"{self.name} has no complete row: {why}. Choose other columns.")
            self.remark(f"left out {len(self) - kept.sum():,} of {len(self):,} rows: {why}.")
        return values[kept], kept

    def take(self, rows: ArrayLike | slice) -> Table:
        """A table of `rows`: indices, a mask or a slice. They keep their numbers in messages."""
        if not isinstance(rows, slice):
            rows = np.atleast_1d(rows) if np.size(rows) else slice(0)
        index = np.arange(len(self))[rows]
        chosen = pa.array(index)
        columns = {name: cells.take(chosen) for name, cells in self._cells.items()}
        table = Table(self.name, columns, self.row_numbers[index], self.options, self.origin)
        table._numbers = {name: values[index] for name, values in self._numbers.items()}
        return table


def with_options(table: Table, options: ReadOptions) -> Table:
    """The same cells, to be read by other options."""
    return Table(table.name, table._cells, table.row_numbers, options, table.origin)
