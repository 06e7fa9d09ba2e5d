"""The training rows, in an order that does not depend on the table's."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.gp.observations import sorted_rows


@dataclass(frozen=True)
class Rows:
    """points: (n, d) inputs. targets: (n,) in their own units, and `known` their known variances.

    index: (n,) each one's place in the table that was given.
    """

    points: FloatArray
    targets: FloatArray
    known: FloatArray | None
    index: IntArray

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: IntArray | BoolArray) -> Self:
        known = None if self.known is None else self.known[rows]
        return type(self)(self.points[rows], self.targets[rows], known, self.index[rows])

    def in_order(self) -> Self:
        """By inputs, then target."""
        known = np.zeros(len(self)) if self.known is None else self.known
        return self[sorted_rows(self.points, self.targets, known)]
