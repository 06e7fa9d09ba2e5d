"""A high-precision ("wide") leaf of a regressor's k-d tree, in floats, and its coordinates.

    mean, log std = constant + Chebyshev series (the trend) + Σⱼ weightⱼ · k(|x − pointⱼ|)

x is in steps of the model's integer grid. A device holds 30-bit values and 32-bit weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kriglet.codegen.field.grid import Grid
from kriglet.codegen.field.reduced import GridKernel, squared_distances
from kriglet.codegen.layered.trend import trend_values
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.gp import compiled
from kriglet.trainer.gp.kernels import Part
from kriglet.trainer.gp.stack import StackParameters
from kriglet.trainer.surfaces.surface import Surface

_AT_ONCE = 1 << 21  # values of terms, to bound memory
# The first odd power of the distance in each kernel's Taylor series; a Gaussian is given 7.
_POWERS = {"exponential": 1, "matern32": 3, "matern52": 5, "squared_exponential": 7}
_WINDOWS = {1: 24, 3: 20, 5: 16, 7: 14}  # by that power: a rougher kernel needs more octaves


def _sides(surface: Surface, grid: Grid) -> tuple[FloatArray, float, int]:
    """The domain's sides in the kernel's metric, the longest, and the most steps along any."""
    sides: FloatArray = (surface.metric * surface.domain()[1])[surface.numeric]
    return sides, float(sides.max(initial=0)) or 1.0, int(grid.top.max(initial=1))


def step_lengths(surface: Surface, grid: Grid) -> FloatArray:
    """(d,) the length of a grid step along each input, in steps along the domain's longest side."""
    sides, longest, steps = _sides(surface, grid)
    return sides / longest * steps / np.maximum(grid.top, 1)


class WideKernel(NamedTuple):
    """The kernel of wide leaves, with its scales in the units of the (d,) `step_lengths`.

    window: the octaves (doublings) of squared distance that a leaf tells apart. 2^(32 − window) is
        added to every square, which keeps it within that many rows of the table.
    """

    kernel: GridKernel
    step_lengths: FloatArray
    window: int

    @classmethod
    def of(cls, surface: Surface, grid: Grid, trained: Sequence[Part]) -> Self:
        """From the trained kernel's parts. One whose length scale passes the domain is mostly a
        polynomial there, which the trend fits with smaller weights. So it is shortened to the
        domain's size, and its variance scaled to keep its term in distance^_POWERS[shape]."""
        (_, longest, steps), parts = _sides(surface, grid), []
        for shape, variance, scale in trained:
            shorter = min(scale, longest)
            parts.append(Part(shape, variance * (shorter / scale) ** _POWERS[shape], shorter))
        strongest = max(part.variance for part in parts)
        power = min(_POWERS[part.shape] for part in parts if part.variance > 1e-8 * strongest)
        kernel = GridKernel.of(parts, longest / steps)
        return cls(kernel, step_lengths(surface, grid), _WINDOWS[power])

    @property
    def is_rough(self) -> bool:
        """Whether it has a kink that no trend can follow."""
        return self.window >= _WINDOWS[3]

    def __call__(self, a: IntArray, b: IntArray, octave: int) -> FloatArray:
        """The kernel matrix (len(a), len(b)), for points in a leaf's own steps."""
        squares = squared_distances(a, b, least=0) + 2.0 ** (32 - self.window)
        distances = np.sqrt(squares * 2.0**octave).reshape(1, -1)
        settings, total = StackParameters.shared(self.kernel.parts, 0), np.zeros(distances.shape)
        compiled.covariances(settings.codes, settings.variances, settings.scales, distances, total)
        return total.reshape(squares.shape)


class LeafFrame(NamedTuple):
    """A leaf's own coordinates, from a query's grid steps above the cell's low corner."""

    stretch: IntArray  # (d,) Steps times this fill 32 bits, which stand for −1 to 1 in the trend.
    shrink: IntArray  # (d,) That product times this, over 2^32, is the kernel's coordinate.
    octave: int  # The kernel takes a squared distance in those coordinates times 2^octave.

    @classmethod
    def over(cls, extent: IntArray, kernel: WideKernel | None) -> Self:
        """The finest coordinates in which the distance to a term, up to half a cell outside, fits
        16 signed bits along an input, and under 32 bits squared and summed."""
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
    """Each channel is clip(constant + Σ weight · term, low, high)."""

    frame: LeafFrame
    degrees: IntArray  # (t, d) of the trend's terms, in the device's order
    points: IntArray  # (k, d) the kernel terms' centres
    weights: FloatArray  # (t + k, 2) for the mean and the log std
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
    frame: LeafFrame, degrees: IntArray, points: IntArray, kernel: WideKernel | None, at: IntArray
) -> FloatArray:
    """(terms, n) at grid steps (n, d) within the cell: the trend's terms, then the kernel's."""
    trend = trend_values(degrees, frame.for_trend(at))
    if kernel is None or not len(points):
        return trend
    return np.vstack([trend, kernel(points, frame.for_kernel(at), frame.octave)])
