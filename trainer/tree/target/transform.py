"""Transform the target y to the scale on which the GP models it: z = (g(y) − centre) / width.

g is the identity, a root or the logarithm. The centre and width may depend on a trend, and on the
level (value) of one categorical input. `back_transform` turns predictions of g(y) into y's.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from kriglet.trainer.core import student
from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.surfaces.intervals import Z95
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.target.curve import Curve
from kriglet.trainer.tree.target.trend import LinearTrend

RARE_ROWS = 30  # A level with fewer is rare: the usual bound of a small sample.


class Moments(NamedTuple):
    """At each query: the mean and the variance of the function f, and a new row's noise."""

    mean: FloatArray
    variance: FloatArray
    noise: FloatArray

    def of(self, rows: BoolArray | IntArray) -> "Moments":
        return Moments(self.mean[rows], self.variance[rows], self.noise[rows])


class Scaling(NamedTuple):
    """Scalars or (n,). variance: of a level's centre. leverage: the trend's, over the noise's."""

    centre: Any
    width: Any
    variance: Any
    leverage: Any


@dataclass(frozen=True)
class Transform:
    """g(y) = (unit / power) (y / unit)^power, or log y for a power of 0.

    unit: the target at which g′ is 1, so that variances keep about their units.
    category: the index of that input.
    by_level: (3, levels + 1) each level's centre, its width, and the variance of its centre.
    """

    power: float = 1.0
    unit: float = 1.0
    category: int | None = None
    by_level: FloatArray | None = None
    trend: LinearTrend | Curve | None = None

    @property
    def is_plain(self) -> bool:
        """Whether it is the identity or the bare logarithm."""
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
        """z, and the targets' `known` variances carried to z by the delta method."""
        centre, width, _, _ = self.scaling_at(points)
        if known is not None and self.power == 0:
            known = np.log1p(known / targets**2)
        elif known is not None and self.power < 1:
            level = targets + np.sqrt(known) / 4 + 1e-300  # above 0, where g′ is infinite
            known = known * (level / self.unit) ** (2 * self.power - 2)
        return (self.powered(targets) - centre) / width, None if known is None else known / width**2

    def backward(
        self, points: FloatArray, mean: FloatArray, variance: FloatArray, noise: FloatArray
    ) -> Moments:
        """The mean, the variance of f and the noise of g(y), from those of z."""
        centre, width, level_variance, leverage = self.scaling_at(points)
        variance = width**2 * (variance + leverage * noise) + level_variance
        return Moments(centre + width * mean, variance, width**2 * noise)

    def with_trend(self, space: Space, rows: Rows) -> Self:
        """With the least-squares plane through the transformed rows as its trend."""
        values = self.forward(rows.points, rows.targets, None)[0]
        return replace(self, trend=LinearTrend.fit(space, rows.points, values, rows.precisions))

    def standardising(self, category: int, levels: int, rows: Rows) -> Self:
        """With a centre and a width for each level, both shrunk if the level has few rows.

            variance = (Σ squares + ν · prior) / (rows − 1 + ν), with ν = 4

        The prior is the variance of the typical row's level. For a level of larger values it grows
        with their square, up to the 99 % bound that its own rows allow. A centre is the posterior
        mean of a random effect, so the blank level has the overall mean.
        """
        level, values = rows.points[:, category].astype(int), self.powered(rows.targets)
        weights = rows.precisions * (level > 0)
        counts = np.bincount(level, weights, levels + 1)
        means = np.bincount(level, weights * values, levels + 1) / np.maximum(counts, 1e-300)
        squares = np.bincount(level, weights * (values - means[level]) ** 2, levels + 1)
        freedom = np.maximum(counts - 1, 0)
        pooled = squares.sum() / max(freedom.sum(), 1) or 1.0
        observed = squares / np.maximum(freedom, 1)
        typical = np.median(observed[level]) or pooled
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
        # A wide level's variance is itself uncertain, so its interval is widened to Student's.
        excess = (scipy.special.stdtrit(freedom + student.FREEDOM, 0.975) / Z95) ** 2 - 1
        wider = np.maximum(variances + centre_variances - typical, 0)
        centre_variances += excess * wider * (counts > 0)
        by_level = np.array([centres, np.sqrt(variances / typical), centre_variances])
        return replace(self, category=category, by_level=by_level, trend=None)

    def to_record(self) -> Record:
        values = {"power": self.power, "unit": self.unit, "category": self.category}
        record = Record(values, {} if self.by_level is None else {"standards": self.by_level}, 2)
        return record.nest(**{"curve" if isinstance(self.trend, Curve) else "trend": self.trend})

    @classmethod
    def from_record(cls, record: Record, inputs: int, levels: dict[int, tuple[str, ...]]) -> Self:
        power, unit, category = (record.values[key] for key in ("power", "unit", "category"))
        by_level = None
        if category is not None:
            by_level = record.floats("standards", 3, len(levels[category]) + 1)
            require(by_level[1:].min() >= 0)
        require(0 <= power <= 1, 0 < unit < np.inf)
        line = record.optional("trend", LinearTrend.from_record, inputs)
        trend = line or record.optional("curve", Curve.from_record)
        return cls(float(power), float(unit), category, by_level, trend)

    def scaling_at(self, points: FloatArray) -> Scaling:
        centre, width, variance = 0.0, 1.0, 0.0
        if self.by_level is not None:
            centre, width, variance = self.by_level[:, points[:, self.category].astype(int)]
        if self.trend is None:
            return Scaling(centre, width, variance, 0.0)
        trend = self.trend.at(points)
        return Scaling(centre + width * trend.centre, width * trend.scale, variance, trend.leverage)
