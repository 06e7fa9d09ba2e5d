"""Statistics of each column of a (rows, columns) array, in which NaN is a missing value."""

from typing import Any

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray


def count_seen(values: Any) -> IntArray:
    """The number of values in each column."""
    return np.sum(~np.isnan(values), axis=0)


def column_means(values: Any) -> FloatArray:
    """Each column's mean, or 0 if it has no value."""
    return np.nansum(values, axis=0) / np.maximum(count_seen(values), 1)


def end_of_seen(values: FloatArray) -> int:
    """The row after the last that has any value."""
    return int(np.flatnonzero(~np.isnan(values).all(axis=1)).max(initial=-1)) + 1
