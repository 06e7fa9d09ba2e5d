"""`Backtest`: a model's predictions of held-out blocks of time, from which drift is estimated."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray, IntArray

BLOCKS = 7  # of two days each, in the usual fortnight


def block_numbers(rows: int, blocks: int = BLOCKS) -> IntArray:
    """(rows,) the block of each of that many rows, which are in the order of time."""
    return np.arange(rows) * blocks // rows


def drift_factor(errors: FloatArray, weights: FloatArray) -> float:
    """√(1 + s), where s is the share of the squared error that is the blocks' own mean errors.

    A held-out block lies amid its training rows, and the future lies to one side of them. So the
    sensor is taken to drift once more by as much as the blocks differ.
    """
    numbers = block_numbers(len(errors))
    biases = np.bincount(numbers, weights * errors) / np.bincount(numbers, weights)
    return float(np.sqrt(1 + weights @ biases[numbers] ** 2 / (weights @ errors**2 + 1e-300)))


@dataclass(frozen=True)
class Backtest:
    """Training rows in the order of time, each predicted without its block. Arrays are (n,).

    times: seconds from 1970, or the table's own numbers if not `is_dated`. points: (n, d).
    mean, low, high: the model's prediction and interval. linear: that of least squares.
    """

    times: FloatArray
    points: FloatArray
    targets: FloatArray
    weights: FloatArray
    mean: FloatArray
    low: FloatArray
    high: FloatArray
    linear: FloatArray
    is_dated: bool = False

    @property
    def drift_factor(self) -> float:
        """How much larger errors are to be expected later than on these rows."""
        return drift_factor(self.targets - self.mean, self.weights)

    def raw_axis(self, axes: list[int]) -> int | None:
        """The input among `axes` that is the uncalibrated reading of the target, if there is one.

        It is the one most correlated with the target. It must rise with it, vary at least a quarter
        as much, and have an RMS error of at most twice the target's RMS.
        """
        errors = np.mean((self.points[:, axes] - self.targets[:, None]) ** 2, axis=0)
        offsets = self.points[:, axes] - self.points[:, axes].mean(axis=0)
        scores = (self.targets - self.targets.mean()) @ offsets / (offsets.std(axis=0) + 1e-300)
        best = int(np.abs(scores).argmax()) if axes else None
        if best is None or scores[best] <= 0 or errors[best] > 4 * np.mean(self.targets**2):
            return None
        return axes[best] if offsets[:, best].std() > self.targets.std() / 4 else None

    def to_record(self) -> Record:
        arrays = {each.name: getattr(self, each.name) for each in fields(self)[:-1]}
        return Record({"is_dated": self.is_dated}, arrays, version=3)

    @classmethod
    def from_record(cls, record: Record, inputs: int) -> Self:
        require((count := len(record.arrays["times"])) >= 2)
        shapes = {each.name: [count] for each in fields(cls)[:-1]} | {"points": [count, inputs]}
        arrays = {name: record.floats(name, *shape, finite=False) for name, shape in shapes.items()}
        return cls(**arrays, is_dated=bool(record.values["is_dated"]))
