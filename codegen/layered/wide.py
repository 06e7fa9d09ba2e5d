"""A leaf in wide numbers: a polynomial trend, and kernel terms for what that leaves."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kriglet.codegen.field.reduced import GridKernel, squared_distances
from kriglet.codegen.layered.trend import trend_values
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.gp import compiled
from kriglet.trainer.gp.stack import Settings

_AT_ONCE = 1 << 21  # values of terms


class WideKernel(NamedTuple):
    """kernel: with its scales in the units of `step_lengths`, (d,) the length of a grid step.

    window: the octaves of squared distance that a leaf tells apart. 2^(32 − window) is added to
        every square, which keeps it within that many rows of the table.
    """

    kernel: GridKernel
    step_lengths: FloatArray
    window: int

    @property
    def is_rough(self) -> bool:
        """Whether it has a kink that no trend can follow."""
        return self.window >= 20

    def __call__(self, a: IntArray, b: IntArray, octave: int) -> FloatArray:
        """(len(a), len(b)) for points in a leaf's own steps."""
        squares = squared_distances(a, b, least=0) + 2.0 ** (32 - self.window)
        distances = np.sqrt(squares * 2.0**octave).reshape(1, -1)
        settings, total = Settings.shared(self.kernel.parts, 0), np.zeros(distances.shape)
        compiled.covariances(settings.codes, settings.variances, settings.scales, distances, total)
        return total.reshape(squares.shape)


class Frame(NamedTuple):
    """A leaf's own coordinates, from a query's grid steps above the cell's low corner.

    stretch: (d,) steps times this fill 32 bits, and that range stands for −1 to 1 in the trend.
    shrink: (d,) that product times this, over 2^32, is the coordinate for the kernel.
    octave: the kernel takes a squared distance in those coordinates times 2^octave.
    """

    stretch: IntArray
    shrink: IntArray
    octave: int

    @classmethod
    def over(cls, extent: IntArray, kernel: WideKernel | None) -> Self:
        """The finest in which terms up to half the cell's size beyond it are within reach: 16
        signed bits along an input, and under 32 bits squared and summed."""
        stretch = (2**32 - 1) // np.maximum(extent, 1)
        if kernel is None:
            return cls(stretch, 0 * stretch, 0)
        reach = 1.5 * np.maximum(extent, 1) * kernel.step_lengths
        octave = int(np.ceil(np.log2(max(reach.max() ** 2 / 2**30, reach @ reach / 2**32) * 1.02)))
        shrink = kernel.step_lengths / 2 ** (octave / 2) / stretch * 2**32
        return cls(stretch, shrink.astype(np.int64), octave)

    def for_trend(self, steps: IntArray) -> FloatArray:
        return steps * self.stretch / 2**31 - 1

    def for_kernel(self, steps: IntArray) -> IntArray:
        return steps * self.stretch * self.shrink >> 32


@dataclass(frozen=True)
class WideLeaf:
    """Each channel is clip(constant + Σ weight · term, low, high).

    degrees: (t, d) the trend's terms, in the device's order. points: (k, d) the kernel terms'.
    weights: (t + k, 2) the mean's and the deviation's.
    """

    frame: Frame
    degrees: IntArray
    points: IntArray
    weights: FloatArray
    constant: FloatArray
    low: FloatArray
    high: FloatArray

    @property
    def octave(self) -> int:
        return self.frame.octave

    def at(self, steps: IntArray, kernel: WideKernel | None) -> FloatArray:
        """(n, 2) at grid steps above the cell's low corner."""
        parts = np.array_split(steps, 1 + len(steps) * len(self.weights) // _AT_ONCE)
        values = (term_values(self.frame, self.degrees, self.points, kernel, p) for p in parts)
        sums = np.concatenate([each.T @ self.weights for each in values])
        return np.clip(self.constant + sums, self.low, self.high)


def term_values(
    frame: Frame, degrees: IntArray, points: IntArray, kernel: WideKernel | None, steps: IntArray
) -> FloatArray:
    """(terms, n): the trend's, then the kernel's."""
    trend = trend_values(degrees, frame.for_trend(steps))
    if kernel is None or not len(points):
        return trend
    return np.vstack([trend, kernel(points, frame.for_kernel(steps), frame.octave)])
