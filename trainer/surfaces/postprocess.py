"""The last step of a regressor, in Python and on a node: extrapolation, outliers and limits."""

from dataclasses import asdict, dataclass
from typing import Self

import numpy as np

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import BoolArray, FloatArray, FloatPair

# Beyond the data, a target that cannot be negative keeps at least this share of its mean at the
# edge, and a deviation of at most this many means. Past that ratio, the 97.5 % quantile of a gamma
# distribution falls as the deviation rises, so the interval would shrink with the distance.
LEAST_SHARE, MOST_RATIO = 1 / 8, 4.0


@dataclass(frozen=True)
class Postprocess:
    """Three steps, for a model of d inputs. The GP has answered at the nearest point of a box.

    1. Extrapolation. With eᵢ the distance by which input i lies beyond the box,

           mean += Σ slopeᵢ eᵢ        std += Σ (linearᵢ eᵢ + quadraticᵢ eᵢ²)

       For a target that is never negative, both changes are bounded; see `LEAST_SHARE`.
    2. Near a doubted row (an outlier), the deviation is at least that row's `doubted_std`.
    3. The mean, and later the interval, are held within the target's limits.

    box: (2, d) the low and the high corner; infinite for an input that does not extrapolate.
    rates: (d, 2, 3) below and above the box: the slope, linear and quadratic terms, outward.
    doubted: (m, 2, d) the corners of a box about each doubted row. doubted_std: (m,).
    limits: (2,) the least and the greatest value of the target, which may be infinite.
    """

    box: FloatArray
    rates: FloatArray
    doubted: FloatArray
    doubted_std: FloatArray
    limits: FloatArray

    @property
    def extrapolates(self) -> BoolArray:
        """(d,) which inputs do."""
        return np.isfinite(self.box[0])

    def apply(
        self, points: FloatArray, mean: FloatArray, std: FloatArray, never_negative: bool
    ) -> FloatPair:
        """The final (n,) mean and deviation at points (n, d), given those within the box."""
        shift, growth = np.zeros((2, len(points)))
        for axis in np.flatnonzero(self.extrapolates):
            gaps = self.box[0, axis] - points[:, axis], points[:, axis] - self.box[1, axis]
            for gap, (slope, linear, quadratic) in zip(gaps, self.rates[axis], strict=True):
                gap = np.clip(gap, 0, 1e60)
                shift += slope * gap
                growth += (linear + quadratic * gap) * gap
        moved, wider = mean + shift, std + growth
        if never_negative:
            moved = np.maximum(moved, LEAST_SHARE * mean)
            wider = np.minimum(wider, np.maximum(std, MOST_RATIO * moved))
        for (low, high), least in zip(self.doubted, self.doubted_std, strict=True):
            is_near = ((low <= points) & (points <= high)).all(axis=1)
            wider = np.maximum(wider, least * is_near)
        return self.limited(moved), wider

    def limited(self, values: FloatArray) -> FloatArray:
        return np.clip(values, *self.limits)

    def to_record(self) -> Record:
        return Record({}, asdict(self), version=3)

    @classmethod
    def from_record(cls, record: Record, inputs: int) -> Self:
        count = len(record.arrays["doubted_std"])
        box = record.floats("box", 2, inputs, finite=False)
        limits = record.floats("limits", 2, finite=False)
        require((box[0] < box[1]).all(), limits[0] < limits[1])
        doubted = record.floats("doubted", count, 2, inputs), record.floats("doubted_std", count)
        return cls(box, record.floats("rates", inputs, 2, 3), *doubted, limits)
