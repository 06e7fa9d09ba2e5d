"""Student-t weights for the steps of a track, by which `potential` and `flows` doubt a jump."""

import numpy as np

from kriglet.trainer.core import student
from kriglet.trainer.core.arrays import FloatArray


def step_weights(steps: FloatArray) -> FloatArray:
    """(n,) 1 for an ordinary step, and for a jump its Student-t weight beside the ordinary ones.

    steps: (n, 2) in order, scaled to a common variance; NaN between tracks. A jump is an outlier
    among the steps that move. Two in a row and onward are a fast traveller's, and are believed.
    """
    squares = np.nan_to_num((steps**2).sum(axis=1))
    jumps = student.outliers(squares, squares[squares > 0], dimension=2)[1]
    if not jumps.any():
        return np.ones(len(steps))
    onward = jumps[:-1] & jumps[1:] & ((steps[:-1] * steps[1:]).sum(axis=1) > 0)
    variance = squares[~jumps & (squares > 0)].mean() / 2
    jumps &= ~(np.append(onward, False) | np.append(False, onward))
    return np.where(jumps, student.weight(squares / variance, dimension=2), 1.0)
