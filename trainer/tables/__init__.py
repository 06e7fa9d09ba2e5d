"""Reading and writing tables, for every command and family. See docs/reference/input.md.

`reading` detects a file's format and calls a reader in `sheets`, `maps` or `logs`. Each returns a
`columns.table.Table`, whose cells stay text until a column is asked for as numbers, times or
positions.
"""

from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.reading import Source, read_table
from kriglet.trainer.tables.series.matrix import Series, read_series
from kriglet.trainer.tables.series.sensors import Sensors, read_sensors
from kriglet.trainer.tables.times.times import Times
from kriglet.trainer.tables.writing import write_table

__all__ = [
    "ReadOptions",
    "Sensors",
    "Series",
    "Source",
    "Table",
    "Times",
    "read_sensors",
    "read_series",
    "read_table",
    "write_table",
]
