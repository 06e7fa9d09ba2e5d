"""Tabulate a kernel to 30 bits: sixteen cubics for each octave (doubling) of squared distance.

Every kernel here is a mixture of Gaussians, exp(−a·s) in the squared distance s. Over a segment of
length h ≤ s / 16, the fourth derivative of each, times h⁴, is at most 4⁴e⁻⁴ / 16⁴ whatever a is. A
cubic through the four Chebyshev nodes is within 1 / 3072 of that.
"""

import numpy as np

from kriglet.codegen.field.layout import TABLE_COLUMNS
from kriglet.codegen.field.reduced import GridKernel
from kriglet.trainer.core.arrays import IntArray

ONE = 1 << 30  # a correlation of 1
# The coefficients' rounding and the three products' truncation move a value by under 14 / ONE.
TABLE_ERROR = 4**4 * np.exp(-4) / TABLE_COLUMNS**4 / 3072 + 14 / ONE
_NODES = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2  # Chebyshev's, from 0 to 1
_UNITS = ONE * np.array([1, 2, 4, 1 / 4])  # as the device's Horner steps take them


def table_words(kernel: GridKernel, octaves: range) -> IntArray:
    """The four integer coefficients of each cubic, in a row for each of those octaves."""
    squares = 1 + (np.arange(TABLE_COLUMNS)[:, None] + _NODES) / TABLE_COLUMNS
    values = np.array([kernel(squares, octave) for octave in octaves]).reshape(-1, 4)
    coefficients = np.linalg.solve(np.vander(_NODES, increasing=True), values.T).T
    return np.round(coefficients * _UNITS).astype(np.int64).ravel()
