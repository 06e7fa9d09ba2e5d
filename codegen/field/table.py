"""Tabulate a kernel in 16 bits for a device, and prove a bound on the table's error.

A row spans one octave (a doubling) of squared distance in 16 straight segments, so it resolves all
length scales alike and the device needs no square root. An entry is value << 16 | fall, and gives
(entry − fall · f) >> 16 at the fraction f / 2^16 of its segment.
"""

from functools import lru_cache

import numpy as np

from kriglet.codegen.field.layout import TABLE_COLUMNS, TABLE_WINDOW
from kriglet.codegen.field.reduced import GridKernel
from kriglet.trainer.core.arrays import IntArray

ONE = 65534  # a correlation of 1; one below the largest value leaves room for rounding
_PIECES = 32  # of a segment, for bounding its error


@lru_cache(maxsize=1024)
def table_row(kernel: GridKernel, octave: int) -> tuple[IntArray, float]:
    """The entries for squares from 2^octave to 2^(octave + 1); and a bound on their error."""
    t = np.linspace(0, 1, 2 * _PIECES + 1)
    true = ONE * kernel(1 + (np.arange(TABLE_COLUMNS)[:, None] + t) / TABLE_COLUMNS, octave)
    fall = np.round(true[:, :1] - true[:, -1:])
    # The device rounds down from this line, so it gives line − ½, give or take ½.
    line = fall / 2**16 - fall * t
    wanted = true + 0.5 - line
    value = np.round((wanted.min(axis=1) + wanted.max(axis=1)) / 2)[:, None]
    value = np.clip(value, fall, 2**16 - 1)

    # A kernel is convex in the squared distance, so `excess` is concave: within each piece it is
    # least at an end, and rises above its chord by at most twice what it does at the middle.
    excess = value - wanted
    bulge = (excess[:, 1::2] - (excess[:, :-1:2] + excess[:, 2::2]) / 2).max()
    # The fraction is cut to 16 bits, which can leave the line higher by fall / 2^16.
    error = np.abs(excess).max() + 2 * max(bulge, 0) + fall.max() / 2**16 + 0.5
    entries = value.astype(np.int64) << 16 | fall.astype(np.int64)
    return entries.ravel(), float(error) / ONE


@lru_cache(maxsize=1024)
def table_error(kernel: GridKernel, octave: int) -> float:
    """The bound over all the rows that a leaf of that octave can reach."""
    return max(table_row(kernel, octave + bit)[1] for bit in range(TABLE_WINDOW))


def table_words(kernel: GridKernel, lowest: int, highest: int) -> IntArray:
    """The rows for leaves of octaves `lowest` to `highest`, longest distances first."""
    octaves = range(highest + TABLE_WINDOW - 1, lowest - 1, -1)
    return np.concatenate([table_row(kernel, octave)[0] for octave in octaves])
