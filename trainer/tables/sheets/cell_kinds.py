"""Classify cells as empty, missing, text, number or date, to find a header and summary rows."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from kriglet.trainer.core.arrays import BoolArray, IntArray
from kriglet.trainer.tables.cells import numbers
from kriglet.trainer.tables.cells.arrow import MISSING, matching
from kriglet.trainer.tables.times import clocks, dates

EMPTY, MARK, TEXT, NUMBER, DATE = range(5)  # MARK is a missing value. `>= NUMBER` is typed.
MOST_COLUMNS = 200  # that are looked at, for speed

Rows = Sequence[Sequence[str]]


def kinds_of(rows: Rows, missing: Sequence[object] = ()) -> IntArray:
    """The (rows, columns) kinds of the cells."""
    width = min(max(map(len, rows), default=0), MOST_COLUMNS)
    cells = [cell.strip() for row in rows for cell in [*row[:width], *[""] * (width - len(row))]]
    coded = pa.array(cells, pa.string()).dictionary_encode()
    text = coded.dictionary
    marks = MISSING | {str(mark).lower() for mark in missing}
    tests = {
        EMPTY: is_blank(text),
        DATE: dates.are_dates(text) | matching(text, clocks.CLOCK),
        NUMBER: matching(text, numbers.NUMBER),
        MARK: np.array([cell.lower() in marks for cell in text.to_pylist()], dtype=bool),
    }
    kinds = np.select(list(tests.values()), list(tests), TEXT)
    return kinds[coded.indices.to_numpy()].reshape(len(rows), width)


def is_blank(cells: pa.Array) -> BoolArray:
    return matching(cells, "[,;]*")
