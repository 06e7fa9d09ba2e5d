"""Round a k-d tree of kernel sums (a "field") to integers, and bound the error of doing so.

A float `ReducedField` goes in. Out come the blob's 32-bit words (header, kernel table and tree,
with 16-bit weights) and a worst-case error for each channel, which is an output's mean or std. A
tick is 10^−decimals of the target's unit. docs/methods/export.md derives the bound.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kriglet.codegen.field import layout
from kriglet.codegen.field.cells import Cell, tree_words
from kriglet.codegen.field.grid import Grid, most_decimals, to_ticks
from kriglet.codegen.field.reduced import Leaf, ReducedField
from kriglet.codegen.field.table import ONE, table_error, table_words
from kriglet.codegen.integers import EXP2_FRACTION_BITS, EXP2_RELATIVE_ERROR, halves, paired
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError

LOG_GAIN = 2**EXP2_FRACTION_BITS / math.log(2)  # from a natural logarithm to log₂ in Q11.20


@dataclass(frozen=True)
class OutputScale:
    """How channels become the device's 32-bit values: (channel − zero) · gain.

    A plain output's value is in ticks from `base`; a log output's is log₂ of its ticks, Q11.20.
    """

    decimals: IntArray  # (outputs,)
    base: IntArray  # (outputs,)
    zero: FloatArray  # (channels,)
    gain: FloatArray  # (channels,)

    @classmethod
    def fitting(cls, field: ReducedField, spread: FloatArray) -> Self:
        """The finest scale at which neither a leaf's sum nor 8 target stds can pass 2^26."""
        leaves = field.leaves()
        low = np.min([leaf.low for leaf in leaves], axis=0)
        high = np.max([leaf.high for leaf in leaves], axis=0)
        if field.log:
            return cls.logarithmic(low, high)
        zero = (low + high) / 2 * np.resize([1, 0], len(low))
        sums = [np.abs(leaf.constant - zero) + np.abs(leaf.weights).sum(axis=0) for leaf in leaves]
        reach = np.max([*sums, high - zero, 8 * np.repeat(spread, 2)], axis=0)
        pairs = zip(reach.reshape(-1, 2).max(axis=1), zero[::2], strict=True)
        decimals = np.array([most_decimals(r, 2**26, abs(middle)) for r, middle in pairs])
        base = np.array([to_ticks(z, int(d)) for z, d in zip(zero[::2], decimals, strict=True)])
        return cls(decimals, base, zero, np.repeat(10.0**decimals, 2))

    @classmethod
    def logarithmic(cls, low: FloatArray, high: FloatArray) -> Self:
        """For channels that are all logarithms, within those limits."""
        if high.max() > 600:  # A float overflows at exp(709).
            raise InputError("the model's predictions overflow. Train it without --log.")
        top = np.exp(high.reshape(-1, 2).max(axis=1))
        # Seven digits for the least value, as far as the greatest leaves room for them.
        wanted = np.ceil(7 - low.reshape(-1, 2).min(axis=1) / math.log(10)).astype(np.int64)
        decimals = np.minimum(wanted, [most_decimals(t, 2**60, t) for t in top])
        zero = np.repeat(-decimals * math.log(10), 2)
        return cls(decimals, np.zeros_like(decimals), zero, np.full(len(zero), LOG_GAIN))


class Quantized(NamedTuple):
    """A model's words, and each channel's worst rounding error in the target's units."""

    words: list[int]
    bounds: FloatArray


def quantize(field: ReducedField, scale: OutputScale) -> Quantized:
    """Round a field. Devices that share a model share one `scale`, and so give the same bits."""
    octaves = [leaf.octave for leaf in field.leaves()]
    lowest, highest = min(octaves), max(octaves)
    words = header_words(field.grid, scale, field.log)
    words += table_words(field.kernel, lowest, highest).tolist()
    words[1] = len(words)
    bounds = np.zeros(2 * field.outputs)

    def leaf_words(cell: Cell) -> list[int]:
        words, errors = _quantize_leaf(field, cell, cell.node, scale, highest - cell.node.octave)
        np.maximum(bounds, _in_target_units(field, cell.node, scale, errors), out=bounds)
        return words

    words += tree_words(field.root, field.grid.top, leaf_words)
    return Quantized(words, bounds)


def header_words(grid: Grid, scale: OutputScale, log: bool) -> list[int]:
    """The words that describe the inputs and outputs. The caller fills in word 1, an offset."""
    words = [len(grid.span) | len(scale.base) << 8 | log << 16, 0, *grid.words()]
    for base, decimals in zip(scale.base.tolist(), scale.decimals.tolist(), strict=True):
        words += [*halves(base), decimals]
    return words


def leaf_head(tag: int, leaf: Leaf, row: int, shifts: IntArray) -> int:
    """A 16-bit leaf's first word, with its first `row` of the table and its sums' `shifts`."""
    head = tag | len(leaf.points) << 5 | leaf.shift << 12 | row << 16
    return head | int(shifts[0]) << 22 | int(shifts[1]) << 27


def _quantize_leaf(
    field: ReducedField, cell: Cell, leaf: Leaf, scale: OutputScale, row: int
) -> tuple[list[int], FloatArray]:
    """A leaf's words, and each channel's worst error in the device's values:

    Σⱼ radiusⱼ · |wⱼ − storedⱼ| + the table's error · Σⱼ |storedⱼ| + the last roundings
    """
    # Every kernel value that a query in the cell can give lies within middle ± radius.
    extent, points = (cell.high - cell.low) >> leaf.shift, leaf.points
    nearest = ((points - np.clip(points, 0, extent)) ** 2).sum(axis=1)
    farthest = (np.maximum(points, extent - points) ** 2).sum(axis=1)
    most, least = (field.kernel(np.maximum(s, 1.0), leaf.octave) for s in (nearest, farthest))
    middle, radius = (most + least) / 2, (most - least) / 2
    table = table_error(field.kernel, leaf.octave)

    # The device computes (Σ (integer · ONE · k) >> spare) >> shift. All means share one shift,
    # and all deviations another.
    exact, spare = leaf.weights * scale.gain, layout.product_shift(points.shape[1])
    integers, shifts = np.empty(exact.shape, np.int64), np.empty(exact.shape[1], np.int64)
    for which in (slice(0, None, 2), slice(1, None, 2)):
        integers[:, which], shifts[which] = _round_weights(
            exact[:, which], middle, radius + table, spare
        )
    stored = integers * ONE / 2.0 ** (shifts + spare)

    # The constant takes up the middle of the weights' rounding, and of what the shifts drop.
    rounding, dropped = exact - stored, 1 + (len(points) if spare else 0) / 2.0**shifts
    constant = (leaf.constant - scale.zero) * scale.gain + middle @ rounding + dropped / 2
    errors = radius @ np.abs(rounding) + table * np.abs(stored).sum(axis=0) + dropped / 2 + 0.5
    low, high = ((limit - scale.zero) * scale.gain for limit in (leaf.low, leaf.high))
    sums = np.round([constant, low, high]).astype(np.int64)
    if not field.log:
        sums[1:, 1::2] = np.maximum(sums[1:, 1::2], 1)  # a deviation never vanishes

    weights = integers[:, 0::2] << 16 | integers[:, 1::2] & 0xFFFF
    words = [leaf_head(layout.TAG_LEAF, leaf, row, shifts), *sums.T.ravel().tolist()]
    return words + np.hstack([paired(points), weights]).ravel().tolist(), errors


def _round_weights(
    exact: FloatArray, middle: FloatArray, radius: FloatArray, spare: int
) -> tuple[IntArray, int]:
    """The weights at the largest shift at which they fit 16 bits and every sum fits 32."""
    largest = np.abs(exact).max(initial=0)
    first = 31 if largest < 1 else min(31, int(math.log2(2**15 * ONE / largest)) - spare)
    for shift in range(first, -1, -1):
        integers = np.round(exact * 2 ** (shift + spare) / ONE)
        reach = ONE * (np.abs(middle @ integers) + radius @ np.abs(integers)) / 2**spare
        if np.abs(integers).max(initial=0) < 2**15 and reach.max() < 2**31 - 2**8:
            return integers.astype(np.int64), shift
    raise AssertionError("the output scale keeps every sum under 2^27")


def _in_target_units(
    field: ReducedField, leaf: Leaf, scale: OutputScale, errors: FloatArray
) -> FloatArray:
    """Errors in device values as errors of the target, with the last steps' rounding added."""
    tick = np.repeat(10.0 ** -scale.decimals.astype(float), 2)
    if field.log:
        relative = np.exp(errors / scale.gain) * (1 + EXP2_RELATIVE_ERROR) - 1
        return np.exp(leaf.high) * relative + tick
    return (errors + 0.5) * tick + 4 * np.spacing(np.maximum(np.abs(leaf.low), np.abs(leaf.high)))
