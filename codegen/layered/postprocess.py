"""Adjust a regressor's mean and deviation in integers, as kg_layered_postprocess.c does.

Beyond the training range the mean follows a straight line and the deviation a quadratic. In a box
about a training outlier (a "doubted" row) the deviation has a floor. Last, the mean is clipped to
the target's limits. `words_of` packs the constants into a "block" of 32-bit words, `applied` uses
them, and `bounds_after` bounds the rounding. A tick is the unit of an integer on the device.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kriglet.codegen.field import layout as field_layout
from kriglet.codegen.field.grid import Grid, log_steps, to_ticks
from kriglet.codegen.field.reference import long_at, place
from kriglet.codegen.filter import real
from kriglet.codegen.integers import halves, signed
from kriglet.codegen.program import OUTSIDE, SATURATED
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.surfaces.postprocess import MOST_RATIO, Postprocess

FLAG = 1 << 24  # set in the first word of a model that has this block
REACH = 8  # How far a node extrapolates on each side, in widths of its domain.
# The block has a head, words for each input, and for each box a deviation and each input's side.
_HEAD_WORDS, _AXIS_WORDS, _BOX_WORDS, _SIDE_WORDS = 8, 15, 2, 3
_BOXES, _NEVER_NEGATIVE, _LOGARITHMS, _EXTRAPOLATES = range(4, _HEAD_WORDS)  # after the two limits
_LARGEST = 2**62  # ticks; stands for an infinite limit
_REAL_ERROR = 2**-28  # relative, of a software float operation: four for a term, one to add it


def size_in_words(postprocess: Postprocess | None) -> int:
    """The block's size, padded to a multiple of 16: a remainder marks a table of intervals."""
    if postprocess is None:
        return 0
    boxes, _, inputs = postprocess.doubted.shape
    words = _HEAD_WORDS + _AXIS_WORDS * inputs + boxes * (_BOX_WORDS + _SIDE_WORDS * inputs)
    return words + -words % field_layout.TABLE_COLUMNS


def on_grid(postprocess: Postprocess, grid: Grid) -> Postprocess:
    """The postprocess for inputs in ticks from the grid's origin."""
    tick = 10.0 ** -grid.decimals.astype(float)
    box = np.where(postprocess.extrapolates, np.outer([0, 1], grid.span), postprocess.box)
    doubted = np.clip(grid.ticks(postprocess.doubted) - grid.origin, 0, grid.span)
    rates = postprocess.rates * tick[:, None, None] ** np.array([1, 1, 2])
    return replace(postprocess, box=box, rates=rates, doubted=doubted.astype(float))


def words_of(
    postprocess: Postprocess, grid: Grid, decimals: int, never_negative: bool
) -> list[int]:
    """The block of a postprocess that is `on_grid`, for an output with those decimals."""

    def ticks(value: float) -> list[int]:
        held = np.clip(value * 10.0**decimals, -_LARGEST, _LARGEST)
        return halves(int(held) if abs(held) == _LARGEST else to_ticks(value, decimals))

    logarithms = grid.logarithms()
    words = [*ticks(postprocess.limits[0]), *ticks(postprocess.limits[1])]
    words += [len(postprocess.doubted), int(never_negative), sum(1 << k for k in logarithms)]
    words += [sum(1 << int(axis) for axis in np.flatnonzero(postprocess.extrapolates))]
    for axis, rates in enumerate(postprocess.rates * 10.0**decimals):
        words += logarithms.get(axis, (0, 0, 0))
        for rate in rates.ravel().tolist():
            words += halves(real.to_bits(real.from_float(rate)))
    boxes = postprocess.doubted.astype(int)
    for (low, high), std in zip(boxes, postprocess.doubted_std, strict=True):
        words += ticks(min(std, _LARGEST / 16 / 10.0**decimals))  # so that its interval fits too
        for start, width in zip((grid.origin + low).tolist(), (high - low).tolist(), strict=True):
            words += [*halves(start), width]
    return words + [0] * (size_in_words(postprocess) - len(words))


def farthest_changes(postprocess: Postprocess, grid: Grid) -> FloatArray:
    """(2,) the most that extrapolation adds to the size of a mean, and to a deviation."""
    gaps = REACH * grid.span[:, None].astype(float)
    slope, linear, quadratic = np.moveaxis(np.abs(postprocess.rates), 2, 0)
    return np.array([slope * gaps, (linear + quadratic * gaps) * gaps]).max(axis=2).sum(axis=1)


def bounds_after(
    postprocess: Postprocess, grid: Grid, bounds: FloatArray, tick: float, never_negative: bool
) -> FloatArray:
    """The (2,) error bounds of the mean and deviation, given the trees'. Clipping adds nothing,
    except where the deviation is capped at a multiple of the mean."""
    error = _REAL_ERROR * (4 + int(postprocess.extrapolates.sum()))
    mean, std = bounds + error * farthest_changes(postprocess, grid) + tick
    is_capped = never_negative and postprocess.extrapolates.any()
    return np.array([mean, max(std, MOST_RATIO * mean * is_capped)])


def block_at(words: Sequence[int]) -> int | None:
    """The offset of a model's postprocess, if it has one."""
    return field_layout.table_offset(words[0] & 0xFF, 1) if words[0] & FLAG else None


def limited(words: Sequence[int], value: int) -> int:
    """The value clipped to the target's limits, if it has any, as by `kg_field_limited`."""
    if (block := block_at(words)) is None:
        return value
    low, high = (signed(long_at(words, block + at), 64) for at in (0, 2))
    return low if value < low else min(value, high)


def with_logarithms(words: Sequence[int], block: int, steps: list[int]) -> list[int]:
    """Grid steps after the skewed inputs' logarithms, as by `kg_layered_logarithms`."""
    for number, step in enumerate(steps := list(steps)):
        if words[block + _LOGARITHMS] >> number & 1:
            offset, start, gain = words[block + _HEAD_WORDS + _AXIS_WORDS * number :][:3]
            steps[number] = int(log_steps(np.array(step), offset, start, gain))
    return steps


def applied(
    words: Sequence[int], block: int, values: Sequence[int], status: int, mean: int, std: int
) -> tuple[int, int, int]:
    """The final status, mean and deviation at inputs `values`, from the trees' own answer."""
    if status & OUTSIDE:
        flags, moved, wider = _extrapolated(words, block, values, mean, std)
        if words[block + _NEVER_NEGATIVE]:
            moved = max(moved, mean >> 3)  # at least 1/8 of the trees' mean (LEAST_SHARE)
            wider = min(wider, max(std, signed(moved << 2, 64)))  # up to 4 means (MOST_RATIO)
        status, mean, std = status | flags, moved, wider
    first = block + _HEAD_WORDS + _AXIS_WORDS * len(values)
    size = _BOX_WORDS + _SIDE_WORDS * len(values)
    for box in range(first, first + words[block + _BOXES] * size, size):
        sides = zip(values, range(box + _BOX_WORDS, box + size, _SIDE_WORDS), strict=True)
        if all((value - long_at(words, at)) % 2**64 <= words[at + 2] for value, at in sides):
            std = max(std, signed(long_at(words, box), 64))
    return status, limited(words, mean), std


def _extrapolated(
    words: Sequence[int], block: int, values: Sequence[int], mean: int, std: int
) -> tuple[int, int, int]:
    """Flags, mean + Σ slope · e and std + Σ (linear + quadratic · e) · e, at e ticks outside."""
    status, shift, growth = 0, real.ZERO, real.ZERO
    for axis, value in enumerate(values):
        at = field_layout.table_offset(axis, 0)
        offset, (span, multiplier) = value - signed(long_at(words, at), 64), words[at + 2 : at + 4]
        if not (multiplier and place(words, axis, value)[1]):
            continue
        distance = -offset if offset < 0 else offset - span
        extrapolates = words[block + _EXTRAPOLATES] >> axis & 1
        status |= SATURATED * (not extrapolates or distance > REACH * span)
        if extrapolates:
            first = block + _HEAD_WORDS + _AXIS_WORDS * axis + (3 if offset < 0 else 9)
            slope, linear, quadratic = (real.clean(long_at(words, first + k)) for k in (0, 2, 4))
            gap = real.of(min(distance, REACH * span))
            rate = real.add(linear, real.multiply(quadratic, gap))
            growth = real.add(growth, real.multiply(rate, gap))
            shift = real.add(shift, real.multiply(slope, gap))
    return status, signed(mean + real.rounded(shift), 64), signed(std + real.rounded(growth), 64)
