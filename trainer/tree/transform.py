"""The scale on which a GP models the target."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray

_PRIOR_ROWS = 10.0  # at the pooled variance, which a level's own starts from


@dataclass(frozen=True)
class Transform:
    """A power of the target, or at 0 its logarithm; then a category's levels to one scale.

    unit: the target at which the power's slope is 1, so that variances keep about their units.
    category: that input. standards: (3, levels + 1) each level's centre, its width, and the
        variance of its centre.
    """

    power: float = 1.0
    unit: float = 1.0
    category: int | None = None
    standards: FloatArray | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it is no more than `log` asks for."""
        return self.power in (0, 1) and self.category is None

    def powered(self, targets: FloatArray) -> FloatArray:
        if self.power in (0, 1):
            return targets if self.power else np.log(targets)
        return self.unit / self.power * (targets / self.unit) ** self.power

    def unpowered(self, values: FloatArray) -> FloatArray:
        """For a power between 0 and 1. Anything below zero stands for zero."""
        return self.unit * (np.maximum(values, 0) * self.power / self.unit) ** (1 / self.power)

    def forward(
        self, points: FloatArray, targets: FloatArray, known: FloatArray | None
    ) -> tuple[FloatArray, FloatArray | None]:
        """The values to model, and their known variances."""
        centre, width, _ = self._standards_at(points)
        if known is not None and self.power == 0:
            known = np.log1p(known / targets**2)
        elif known is not None and self.power < 1:
            known = known * ((targets + np.sqrt(known) / 4 + 1e-300) / self.unit) ** (
                2 * self.power - 2
            )
        return (self.powered(targets) - centre) / width, None if known is None else known / width**2

    def backward(
        self, points: FloatArray, mean: FloatArray, variance: FloatArray, noise: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The same three on the scale of the power."""
        centre, width, doubt = self._standards_at(points)
        return centre + width * mean, width**2 * variance + doubt, width**2 * noise

    def widths(self, points: FloatArray) -> FloatArray:
        """What a unit of the modelled values is on the scale of the power."""
        return np.asarray(self._standards_at(points)[1])

    def standardising(
        self, category: int, levels: int, points: FloatArray, targets: FloatArray
    ) -> Self:
        """With each level's own mean and deviation, drawn toward the rest as far as its rows are
        few. The blank level has the mean of all, and the doubt of a new level."""
        level, values = points[:, category].astype(int), self.powered(targets)
        rows = np.bincount(level, minlength=levels + 1) * (np.arange(levels + 1) > 0)
        means = np.bincount(level, values, levels + 1) / np.maximum(rows, 1)
        squares = np.bincount(level, (values - means[level]) ** 2, levels + 1) * (rows > 0)
        pooled = squares.sum() / max(rows.sum() - (rows > 0).sum(), 1) or 1.0
        variances = (squares + _PRIOR_ROWS * pooled) / (np.maximum(rows - 1, 0) + _PRIOR_ROWS)
        middle = values.mean()
        between = np.mean((means[rows > 0] - middle) ** 2) + 1e-12 * pooled
        doubts = 1 / (1 / between + rows / variances)
        centres = middle + doubts * rows / variances * (means - middle)
        standards = np.array([centres, np.sqrt(variances / pooled), doubts])
        return replace(self, category=category, standards=standards)

    def to_record(self) -> Record:
        values = {"power": self.power, "unit": self.unit, "category": self.category}
        return Record(values, {} if self.standards is None else {"standards": self.standards}, 2)

    @classmethod
    def from_record(cls, record: Record, levels: dict[int, tuple[str, ...]]) -> Self:
        power, unit, category = (record.values[key] for key in ("power", "unit", "category"))
        standards = None if category is None else record.arrays["standards"].astype(float)
        is_sound = standards is None or (
            standards.shape == (3, len(levels[category]) + 1)
            and np.isfinite(standards).all()
            and standards[1:].min() >= 0
        )
        if not (is_sound and 0 <= power <= 1 and 0 < unit < np.inf):
            raise ValueError("this is no transform of the target")
        return cls(float(power), float(unit), category, standards)

    def _standards_at(self, points: FloatArray) -> FloatArray:
        if self.standards is None:
            return np.array([0.0, 1.0, 0.0])
        return self.standards[:, points[:, self.category].astype(int)]
