"""Read a table of sensors' positions: an id with latitude and longitude, or with x and y."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.names import casefolded, quoted
from kriglet.trainer.tables.columns.positions import has_roles
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.reading import Source, read_table


@dataclass(frozen=True, eq=False)
class Sensors:
    """Each sensor once.

    ids: as typed.
    positions: (n, 2) latitude and longitude if `geographic`, else x and y; NaN if not given.
    columns: the two columns that the positions came from.
    """

    ids: list[str]
    positions: FloatArray
    geographic: bool
    columns: tuple[str, str]

    def locate(self, ids: Sequence[str]) -> FloatArray:
        """(len(ids), 2) positions, with NaN for an id that is not here.

        An id with no exact match takes the only one that differs from it just in letter case or
        leading zeros, as a spreadsheet leaves them.
        """
        exact = {name: row for row, name in enumerate(self.ids)}
        near: dict[str, int] = {}
        for name in exact.keys() - set(ids):
            near[_key(name)] = -1 if _key(name) in near else exact[name]
        rows = [exact.get(name, near.get(_key(name), -1)) for name in ids]
        return np.vstack([self.positions, [np.nan, np.nan]])[rows]


def _key(name: str) -> str:  # "007" and "7.0" are both "7"
    return casefolded(name).removesuffix(".0").lstrip("0")


def read_sensors(
    source: Source,
    options: ReadOptions | None = None,
    sensor: str | None = None,
    lat: str | None = None,
    lon: str | None = None,
) -> Sensors:
    """Read a sensors table, with the options of the readings that it goes with.

    `sensor` is passed over if the table has no such column, as it may name that of the readings.
    """
    table = read_table(source, options and options.for_side_table())
    given = sensor if sensor is not None and sensor in table else None
    column = table.find("sensor", given, required=False)
    if column is None:
        column = table.columns[0]
        table.remark(f"sensor is the first column, {quoted(column)}.")
    in_degrees = bool(lat or lon or table.options.crs) or has_roles(table, "latitude", "longitude")
    geographic = in_degrees or not has_roles(table, "x", "y")
    if geographic:
        points = table.positions(lat, lon)
        assert table.origin.position_columns is not None
        columns = table.origin.position_columns
    else:
        columns = table.find("x"), table.find("y")
        points = np.column_stack([table.numbers(name) for name in columns])
    ids, codes = table.codes(column)
    rows = np.flatnonzero((codes >= 0) & ~np.isnan(points).any(axis=1))
    positions = np.full((len(ids), 2), np.nan)
    positions[codes[rows[::-1]]] = points[rows[::-1]]  # Each sensor's first row wins.
    moved = rows[(positions[codes[rows]] != points[rows]).any(axis=1)]
    if len(moved):
        raise InputError(
            f"{table.where_is(moved[0])}: sensor {quoted(ids[codes[moved[0]]])} has a second, "
            "different position. Keep one row for it, or name the ids' column with --sensor."
        )
    return Sensors(ids, positions, geographic, columns)
