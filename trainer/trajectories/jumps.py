"""Find jumps: steps of a track that are far too long, as from a bad GPS fix or a swapped id.

A jump is "doubted": it gets a Student-t weight below 1, and is not deleted.
"""

import numpy as np

from kriglet.trainer.core import student
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import counted


def step_weights(steps: FloatArray) -> FloatArray:
    """(n,) 1 for an ordinary step, and for a jump its Student-t weight beside the ordinary ones.

    steps: (n, 2) in order, scaled to a common variance; NaN between tracks. A jump is an outlier
    among the steps that move. Two in a row that go the same way are a fast traveller's, and stand.
    """
    squares = np.nan_to_num((steps**2).sum(axis=1))
    jumps = student.outliers(squares, squares[squares > 0], dimension=2)[1]
    if not jumps.any():
        return np.ones(len(steps))
    onward = jumps[:-1] & jumps[1:] & ((steps[:-1] * steps[1:]).sum(axis=1) > 0)
    variance = squares[~jumps & (squares > 0)].mean() / 2
    jumps &= ~(np.append(onward, False) | np.append(False, onward))
    return np.where(jumps, student.weight(squares / variance, dimension=2), 1.0)


def remark_on_jumps(table: Table, rows: IntArray, effect: str = "") -> None:
    """Tell the user of the jumps, which end at these rows, if there are any."""
    if len(rows):
        table.remark(
            f"doubts {counted(len(rows), 'step')} where a track jumps, such as to "
            f"{table.origin.unit} {table.row_numbers[rows[0]]}. {effect}To believe every step, "
            "pass --keep-outliers."
        )
