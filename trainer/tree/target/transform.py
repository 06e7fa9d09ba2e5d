"""Transform the target to the scale on which the GP models it: z = (g(y) − centre) / width."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy

from kriglet.trainer.core import student
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.surfaces.intervals import Z95
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.target.curve import Curve
from kriglet.trainer.tree.target.trend import LinearTrend

RARE_ROWS = 30  # A level with fewer is rare.


@dataclass(frozen=True)
class Transform:
    """g(y) = (unit / power) (y / unit)^power, or log y for a power of 0.

    The centre and the width come from the level of one category, and from the trend.
    unit: the target at which g′ is 1, so that variances keep about their units.
    category: that input. standards: (3, levels + 1) each level's centre, its width, and the
        variance of its centre.
    """

    power: float = 1.0
    unit: float = 1.0
    category: int | None = None
    standards: FloatArray | None = None
    trend: LinearTrend | Curve | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it is no more than `log` asks for."""
        return self.power in (0, 1) and self.category is None and self.trend is None

    def powered(self, targets: FloatArray) -> FloatArray:
        """g(y)."""
        if self.power in (0, 1):
            return targets if self.power else np.log(targets)
        return self.unit / self.power * (targets / self.unit) ** self.power

    def unpowered(self, values: FloatArray) -> FloatArray:
        """g⁻¹, for a power between 0 and 1. Anything below zero stands for zero."""
        return self.unit * (np.maximum(values, 0) * self.power / self.unit) ** (1 / self.power)

    def forward(
        self, points: FloatArray, targets: FloatArray, known: FloatArray | None
    ) -> tuple[FloatArray, FloatArray | None]:
        """z, and its known variances by the delta method."""
        centre, width, _, _ = self._standards_at(points)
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
        """The mean, the variance of f and the noise of g(y), from those of z."""
        centre, width, own, leverage = self._standards_at(points)
        return (
            centre + width * mean,
            width**2 * (variance + leverage * noise) + own,
            width**2 * noise,
        )

    def leverages(self, points: FloatArray) -> FloatArray:
        """The variance of the trend, over that of the noise."""
        return np.asarray(self._standards_at(points)[3])

    def widths(self, points: FloatArray) -> FloatArray:
        """What a unit of the modelled values is on the scale of the power."""
        return np.asarray(self._standards_at(points)[1])

    def with_trend(self, space: Space, rows: Rows) -> Self:
        """With the least-squares plane through the transformed rows as its trend."""
        values = self.forward(rows.points, rows.targets, None)[0]
        axes = space.plain_axes(rows.points)
        return replace(
            self, trend=LinearTrend.fit(axes, space.logs, rows.points, values, rows.precisions)
        )

    def standardising(self, category: int, levels: int, rows: Rows) -> Self:
        """With a centre and a width for each level, shrunk toward a prior if it has few rows.

        The prior variance is that of the typical row's level. For a level of larger values it grows
        with their square, as far as its own rows allow. The blank level has the overall mean.
        """
        level, values = rows.points[:, category].astype(int), self.powered(rows.targets)
        weights = rows.precisions * (level > 0)
        counts = np.bincount(level, weights, levels + 1)
        means = np.bincount(level, weights * values, levels + 1) / np.maximum(counts, 1e-300)
        squares = np.bincount(level, weights * (values - means[level]) ** 2, levels + 1)
        freedom = np.maximum(counts - 1, 0)
        pooled = squares.sum() / max(freedom.sum(), 1) or 1.0
        own = squares / np.maximum(freedom, 1)
        typical = np.median(own[level]) or pooled
        prior = np.full(levels + 1, typical)
        if self.power and values.min() >= 0 and (size := np.median(means[level])) > 0:
            plausible = squares / scipy.special.chdtri(np.maximum(freedom, 1), 0.99)
            plausible[freedom < 1] = np.inf
            prior = np.maximum(prior, np.minimum(typical * (means / size) ** 2, plausible))
        variances = (squares + student.FREEDOM * prior) / (freedom + student.FREEDOM)
        variances[0] = pooled
        middle = np.average(values, weights=rows.precisions)
        between = np.mean((means[counts > 0] - middle) ** 2) + 1e-12 * pooled
        centre_variances = 1 / (1 / between + counts / variances)
        centres = middle + centre_variances * counts / variances * (means - middle)
        std_factor = (scipy.special.stdtrit(freedom + student.FREEDOM, 0.975) / Z95) ** 2 - 1
        centre_variances += (
            std_factor * np.maximum(variances + centre_variances - typical, 0) * (counts > 0)
        )
        standards = np.array([centres, np.sqrt(variances / typical), centre_variances])
        return replace(self, category=category, standards=standards, trend=None)

    def to_record(self) -> Record:
        values = {"power": self.power, "unit": self.unit, "category": self.category}
        record = Record(values, {} if self.standards is None else {"standards": self.standards}, 2)
        if self.trend is not None:
            record.put(
                "curve" if isinstance(self.trend, Curve) else "trend", self.trend.to_record()
            )
        return record

    @classmethod
    def from_record(cls, record: Record, inputs: int, levels: dict[int, tuple[str, ...]]) -> Self:
        power, unit, category = (record.values[key] for key in ("power", "unit", "category"))
        standards = None if category is None else record.arrays["standards"].astype(float)
        is_sound = standards is None or (
            standards.shape == (3, len(levels[category]) + 1)
            and np.isfinite(standards).all()
            and standards[1:].min() >= 0
        )
        if not (is_sound and 0 <= power <= 1 and 0 < unit < np.inf):
            raise ValueError("this is no transform of the target")
        trend: LinearTrend | Curve | None = None
        if "trend" in record.values:
            trend = LinearTrend.from_record(record.part("trend"), inputs)
        elif "curve" in record.values:
            trend = Curve.from_record(record.part("curve"))
        return cls(float(power), float(unit), category, standards, trend)

    def _standards_at(self, points: FloatArray) -> tuple[Any, Any, Any, Any]:
        """The centre, the width, the variance of a level's centre, and the trend's leverage."""
        centre, width, variance = 0.0, 1.0, 0.0
        if self.standards is not None:
            centre, width, variance = self.standards[:, points[:, self.category].astype(int)]
        if self.trend is None:
            return centre, width, variance, 0.0
        trend = self.trend.at(points)
        return centre + width * trend.centre, width * trend.scale, variance, trend.leverage
