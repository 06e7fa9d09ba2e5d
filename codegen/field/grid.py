"""Convert a regressor's inputs to the integer coordinates of the k-d tree that a device holds.

A value becomes ticks, value · 10^decimals, which is what the C API takes. Ticks become grid
steps, ((ticks − origin) · multiplier) >> 32, which are equally long in the kernel's metric along
every input.
"""

import math
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any, Self

import numpy as np

from kriglet.codegen.integers import halves
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.surfaces.surface import Surface

GRID_STEPS = 1 << 26  # along the longest input; a split's threshold has 27 bits
_LOG_SLACK = 4  # steps by which rounding may put a logarithm above that of a larger number
_FAR = 1 << 61  # ticks from the origin: far outside any domain, and still within 64 bits


def most_decimals(spread: float, limit: float, magnitude: float) -> int:
    """The largest d at which spread · 10^d < limit, and magnitude · 10^d is well within 64 bits."""
    room = math.log10(limit) - math.log10(spread)
    if magnitude > 0:
        room = min(room, math.log10(_FAR / 2) - math.log10(magnitude))
    return math.floor(room - 1e-9)


def to_ticks(value: float, decimals: int) -> int:
    """round(value · 10^decimals), exactly."""
    return round(Fraction(value) * Fraction(10) ** decimals)


def ticks_as_text(ticks: int, decimals: int) -> str:
    """The value in the user's units, exactly, with no trailing zeros."""
    return f"{Decimal(int(ticks)).scaleb(-int(decimals)).normalize():f}"


def from_ticks(ticks: IntArray | FloatArray, decimals: IntArray) -> FloatArray:
    """ticks / 10^decimals. Dividing by a power of ten gives 0.3, not 0.30000000000000004."""
    return ticks * 10.0 ** np.maximum(-decimals, 0) / 10.0 ** np.maximum(decimals, 0)


def log2_of(x: IntArray) -> IntArray:
    """log₂ x in Q5.27, within 0.0002, for x from 1 to 2³¹: as in kg_layered_postprocess.c."""
    # log₂(1 + f) ≈ f + f · (1 − f) · a quadratic in f
    whole = np.frexp(x)[1].astype(np.uint64) - np.uint64(1)
    fraction = (x.astype(np.uint64) << 32 - whole) & 0xFFFFFFFF
    curve = 1881195676 - (fraction * (1016618759 - (fraction * 344885874 >> 32)) >> 32)
    curve = (fraction * (0xFFFFFFFF - fraction) >> 32) * curve >> 32
    return ((whole << 27) + (fraction >> 5) + (curve >> 5)).astype(np.int64)


def log_steps(steps: IntArray, offset: int, start: int, gain: int) -> IntArray:
    """A skewed input's grid steps s as (log₂(s + offset) − start) · gain, on the same range."""
    return np.maximum(log2_of(steps + offset) - start, 0) * gain >> 32


@dataclass(frozen=True)
class Grid:
    """A model's domain. Every array has one entry for each input.

    A category's ticks are the numbers of its levels. It has no multiplier and no steps, so an array
    of steps has only the numeric inputs.
    """

    decimals: IntArray
    origin: IntArray  # the low corner, in ticks
    span: IntArray  # the widths, in ticks
    multiplier: IntArray  # steps per tick, times 2^32
    period: IntArray  # in ticks; 0 unless the input is periodic
    step: float  # its length in the kernel's metric
    log_offsets: IntArray | None = None  # c, where steps s become log(s + c) on the same range

    @classmethod
    def around(cls, surface: Surface, even: bool = False) -> Self:
        """The grid over a trained regressor's domain. If `even`, every input has the same number of
        steps, whatever the kernel's metric; the ticks are the same either way."""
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
        # The longest input gets GRID_STEPS, but a step is over a tick, so multipliers fit 32 bits.
        step = float(max((span * tick).max() / GRID_STEPS, 1.001 * tick.max())) or 1.0
        multiplier = np.maximum(np.round(tick / step * 2**32), is_numeric).astype(np.int64)
        top, offsets = span * multiplier >> 32, np.zeros(len(low), np.int64)
        for axis, offset in surface.logs.items():
            offsets[axis] = np.clip(
                round((low[axis] + offset) / width[axis] * top[axis]), 1, top[axis]
            )
        logs = offsets * (top > _LOG_SLACK) if surface.logs else None
        return cls(np.array(decimals), origin, span, multiplier, period, step, logs)

    def to_values(self) -> dict[str, Any]:
        """As JSON values."""
        return {name: np.asarray(v).tolist() for name, v in vars(self).items() if v is not None}

    @classmethod
    def from_values(cls, values: dict[str, Any]) -> Self:
        arrays = {name: np.array(item) for name, item in values.items() if name != "step"}
        return cls(step=values["step"], **arrays)

    def words(self) -> list[int]:
        """Each input's seven words in a blob."""
        rows = (*halves(self.origin), self.span, self.multiplier, *halves(self.period))
        return [*np.column_stack([*rows, self.decimals]).ravel().tolist()]

    @property
    def numeric(self) -> IntArray:
        """The indices of the inputs that are not categories."""
        return np.flatnonzero(self.multiplier)

    @property
    def top(self) -> IntArray:
        """The highest grid step along each numeric input."""
        return (self.span * self.multiplier >> 32)[self.numeric]

    def logarithms(self) -> dict[int, tuple[int, int, int]]:
        """The arguments of `log_steps` for each skewed input, by its index among the numeric."""
        arguments = {}
        offsets = () if self.log_offsets is None else self.log_offsets[self.numeric].tolist()
        for number, (offset, top) in enumerate(zip(offsets, self.top.tolist(), strict=False)):
            if offset:
                start, end = log2_of(np.array([offset, offset + top])).tolist()
                arguments[number] = offset, start, (top - _LOG_SLACK << 32) // (end - start)
        return arguments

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
        """Grid steps (n, d), clipped to the domain, and which rows lay outside it."""
        offset = np.clip(ticks, self.origin - _FAR, self.origin + _FAR) - self.origin
        gap = np.where(offset < 0, -offset, offset - self.span)
        # A periodic input moves by one period, if that brings it nearer to the domain.
        wraps = (gap > 0) & (gap <= self.period) & (2 * gap + self.span > self.period)
        offset = offset - wraps * np.sign(offset) * self.period
        outside = ((offset < 0) | (offset > self.span)).any(axis=1)
        steps = (np.clip(offset, 0, self.span) * self.multiplier >> 32)[:, self.numeric]
        for number, words in self.logarithms().items():
            steps[:, number] = log_steps(steps[:, number], *words)
        return steps, outside

    def first_tick(self, steps: IntArray) -> IntArray:
        """The inverse of `locate`: the least ticks at those steps, with categories unknown."""
        offsets, numeric = np.zeros((*steps.shape[:-1], len(self.span)), np.int64), self.numeric
        steps = steps.copy()
        for number, words in self.logarithms().items():
            wanted, below = steps[..., number], np.full(steps.shape[:-1], -1)
            for bit in reversed(range(GRID_STEPS.bit_length())):  # bisection
                below += (log_steps(below + (1 << bit), *words) < wanted) << bit
            steps[..., number] = below + 1
        offsets[..., numeric] = -(-(steps << 32) // self.multiplier[numeric])
        return self.origin + np.minimum(offsets, self.span)

    def wrapped(self, values: FloatArray) -> FloatArray:
        """Values with periodic inputs brought near the domain, as a node wraps them only once."""
        values = values.copy()
        for axis in np.flatnonzero(self.period):
            start, period = from_ticks(np.array([self.origin, self.period]), self.decimals)[:, axis]
            far = np.abs(values[:, axis] - start - period / 2) > period
            values[far, axis] = start + (values[far, axis] - start) % period
        return values
