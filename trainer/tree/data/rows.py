"""`Rows`: the training rows with their weights, sorted so that the table's order has no effect."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.gp.observations import sorted_rows

FAR_INPUT = 1e-6  # the weight of a row with an extreme input: as good as none


@dataclass(frozen=True)
class Rows:
    """points: (n, d) inputs. The other arrays are (n,).

    targets: in their own units. known: their known variances, if any.
    index: each row's place in the table that was given.
    weights: a factor on each row's precision; under 1 for an outlier.
    copies: how many times each row's reading stands in the table. They share its weight.
    times: when each was measured, if that is known.
    """

    points: FloatArray
    targets: FloatArray
    known: FloatArray | None
    index: IntArray
    weights: FloatArray
    copies: FloatArray
    times: FloatArray | None = None

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: IntArray | BoolArray | slice) -> Self:
        return replace(self, **{k: v[rows] for k, v in vars(self).items() if v is not None})

    @property
    def precisions(self) -> FloatArray:
        """(n,) the factor on each row's precision: its weight over its number of copies."""
        return self.weights / self.copies

    @property
    def inliers(self) -> Self:
        """The rows of full weight."""
        return self if (self.weights == 1).all() else self[self.weights == 1]

    def in_order(self) -> Self:
        """Sorted by inputs, then target."""
        known = np.zeros(len(self)) if self.known is None else self.known
        return self[sorted_rows(self.points, self.targets, known)]
