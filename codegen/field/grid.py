"""From the user's units to the integers that a device routes on.

A value becomes ticks, value · 10^decimals, which is what the C API takes. Ticks become grid
steps, ((ticks − origin) · multiplier) >> 32, which are equally long in the kernel's metric along
every input.
"""

import math
from dataclasses import dataclass, fields
from decimal import Decimal
from fractions import Fraction
from typing import Any, Self

import numpy as np

from kriglet.codegen.integers import halves
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.surfaces.surface import Surface

GRID_STEPS = 1 << 26  # along the longest input; a split's threshold has 27 bits
_FAR = 1 << 61  # ticks from the origin: far outside any domain, and still within 64 bits


def most_decimals(spread: float, limit: float, magnitude: float) -> int:
    """The finest ticks that keep `spread` under `limit`, and `magnitude` well within 64 bits."""
    room = min(math.log10(limit) - math.log10(spread), math.log10(_FAR / 2) - _log10(magnitude))
    return math.floor(room - 1e-9)


def to_ticks(value: float, decimals: int) -> int:
    """round(value · 10^decimals), exactly."""
    return round(Fraction(value) * Fraction(10) ** decimals)


def ticks_as_text(ticks: int, decimals: int) -> str:
    """The value in the user's units, exactly, with no trailing zeros."""
    return f"{Decimal(int(ticks)).scaleb(-int(decimals)).normalize():f}"


def from_ticks(ticks: IntArray | FloatArray, decimals: IntArray) -> FloatArray:
    """Values in the user's units. Dividing by a power of ten gives 0.3, not 0.30000000000000004."""
    return ticks * 10.0 ** np.maximum(-decimals, 0) / 10.0 ** np.maximum(decimals, 0)


def _log10(value: float) -> float:
    return math.log10(value) if value > 0 else -math.inf


@dataclass(frozen=True)
class Grid:
    """A model's domain. Every array has one entry an input; `step` is in the kernel's metric.

    A category's ticks are its levels. It has no multiplier and no steps, so an array of steps has
    only the numeric inputs.
    """

    decimals: IntArray
    origin: IntArray
    span: IntArray
    multiplier: IntArray
    period: IntArray
    step: float

    @classmethod
    def around(cls, surface: Surface, even: bool = False) -> Self:
        """Over the surface's domain. If `even`, every input has as many steps, whatever the
        kernel's metric; the ticks are the same either way."""
        low, width = surface.domain()
        metric = 1 / width if even else surface.metric
        magnitude = np.maximum(np.maximum(np.abs(low), np.abs(low + width)), surface.periods)
        decimals = [most_decimals(w, 2**31, m) for w, m in zip(width, magnitude, strict=True)]
        decimals = [places * (axis in surface.numeric) for axis, places in enumerate(decimals)]
        origin, span, period = (
            np.array([to_ticks(v, d) for v, d in zip(values, decimals, strict=True)])
            for values in (low, width, surface.periods)
        )
        is_numeric = np.isin(range(len(low)), surface.numeric)
        tick = metric / 10.0 ** np.array(decimals) * is_numeric
        step = float(max((span * tick).max() / GRID_STEPS, 1.001 * tick.max())) or 1.0
        multiplier = np.maximum(np.round(tick / step * 2**32), is_numeric).astype(np.int64)
        return cls(np.array(decimals), origin, span, multiplier, period, step)

    def to_values(self) -> dict[str, Any]:
        """As JSON values."""
        return {f.name: np.asarray(getattr(self, f.name)).tolist() for f in fields(self)}

    @classmethod
    def from_values(cls, values: dict[str, Any]) -> Self:
        arrays = {name: np.array(item) for name, item in values.items() if name != "step"}
        return cls(step=values["step"], **arrays)

    def words(self) -> list[int]:
        """Each input's seven words in a blob."""
        words = []
        for i in range(len(self.span)):
            words += [*halves(int(self.origin[i])), int(self.span[i]), int(self.multiplier[i])]
            words += [*halves(int(self.period[i])), int(self.decimals[i])]
        return words

    @property
    def numeric(self) -> IntArray:
        """The inputs that are no category."""
        return np.flatnonzero(self.multiplier)

    @property
    def top(self) -> IntArray:
        """The highest grid step along each of those."""
        return (self.span * self.multiplier >> 32)[self.numeric]

    def ticks(self, values: FloatArray) -> IntArray:
        """(n, d) values as the nearest ticks. Counting from the origin keeps every digit."""
        near = from_ticks(self.origin, self.decimals)
        base = np.array([to_ticks(v, int(d)) for v, d in zip(near, self.decimals, strict=True)])
        with np.errstate(over="ignore"):
            offsets = np.clip((values - near) * 10.0**self.decimals, -_FAR, _FAR)
        return base + np.round(offsets).astype(np.int64)

    def values(self, ticks: IntArray) -> FloatArray:
        """(n, d) ticks in the user's units."""
        return from_ticks(ticks, self.decimals)

    def locate(self, ticks: IntArray) -> tuple[IntArray, BoolArray]:
        """Grid steps (n, d), held within the domain, and which rows lay outside it."""
        offset = np.clip(ticks, self.origin - _FAR, self.origin + _FAR) - self.origin
        gap = np.where(offset < 0, -offset, offset - self.span)
        nearer_round = (gap > 0) & (gap <= self.period) & (2 * gap + self.span > self.period)
        offset = offset - nearer_round * np.sign(offset) * self.period
        outside = ((offset < 0) | (offset > self.span)).any(axis=1)
        return (np.clip(offset, 0, self.span) * self.multiplier >> 32)[:, self.numeric], outside

    def first_tick(self, steps: IntArray) -> IntArray:
        """The least ticks that reach the given grid steps, with any category unknown."""
        offsets, numeric = np.zeros((*steps.shape[:-1], len(self.span)), np.int64), self.numeric
        offsets[..., numeric] = -(-(steps << 32) // self.multiplier[numeric])
        return self.origin + np.minimum(offsets, self.span)

    def come_round(self, values: FloatArray) -> FloatArray:
        """Periodic inputs within the one period each way that a node allows for."""
        values = values.copy()
        for axis in np.flatnonzero(self.period):
            start, period = from_ticks(np.array([self.origin, self.period]), self.decimals)[:, axis]
            far = np.abs(values[:, axis] - start - period / 2) > period
            values[far, axis] = start + (values[far, axis] - start) % period
        return values
