"""Reading and writing tables, for every command and family. See docs/reference/input.md.

`reading` detects a file's format and calls a reader in `sheets`, `maps` or `logs`. Each returns a
`columns.table.Table`, whose cells stay text until a column is asked for as numbers, times or
positions.
"""

from kriglet.trainer.tables.columns.table import Table as Table
from kriglet.trainer.tables.options import ReadOptions as ReadOptions
from kriglet.trainer.tables.reading import Source as Source
from kriglet.trainer.tables.reading import read_table as read_table
from kriglet.trainer.tables.series.matrix import Series as Series
from kriglet.trainer.tables.series.matrix import read_series as read_series
from kriglet.trainer.tables.series.sensors import Sensors as Sensors
from kriglet.trainer.tables.series.sensors import read_sensors as read_sensors
from kriglet.trainer.tables.times.times import Times as Times
from kriglet.trainer.tables.writing import write_table as write_table
