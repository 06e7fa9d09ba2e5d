"""Round a regressor held as a sum of k-d trees (layers) to integers, and bound the error.

A float `ReducedLayers` goes in. Out come the blob's words and a worst-case error for the mean and
the std (the two channels). Compact leaves get 16-bit weights, and wide ones 32-bit weights.
docs/methods/export.md derives the bound.
"""

import math

import numpy as np

from kriglet.codegen.field import table as field_table
from kriglet.codegen.field.cells import Cell, tree_words
from kriglet.codegen.field.grid import most_decimals, to_ticks
from kriglet.codegen.field.quantize import LOG_GAIN, OutputScale, Quantized, header_words, leaf_head
from kriglet.codegen.field.reduced import GridKernel, Leaf
from kriglet.codegen.integers import EXP2_RELATIVE_ERROR, halves, paired
from kriglet.codegen.layered import layout, postprocess
from kriglet.codegen.layered.reduced import Layer, ReducedLayers
from kriglet.codegen.layered.reference import FINE_EXP2_RELATIVE_ERROR
from kriglet.codegen.layered.solving import term_errors
from kriglet.codegen.layered.table import table_words
from kriglet.codegen.layered.trend import step_to
from kriglet.codegen.layered.wide import WideKernel, WideLeaf
from kriglet.trainer.core.arrays import FloatArray


def scale_of(model: ReducedLayers, spread: FloatArray) -> OutputScale:
    """The finest scale at which every weight, and any sum of leaves, fits the device's integers."""
    beyond = 0.0
    if model.postprocess is not None:
        beyond = float(postprocess.farthest_changes(model.postprocess, model.grid).max())
    if model.log:
        high = np.logaddexp(model.high, math.log(beyond + 1e-300))
        return OutputScale.logarithmic(model.low, high)
    reach = sum(max(map(_reach, layer.leaves()), default=0.0) for layer in model.layers)
    middle = float(model.start[0])
    room = max(reach, *np.abs([model.low[0] - middle, model.high[0] - middle]), 8 * spread[0])
    largest_std = math.exp(model.high[1])
    decimals = most_decimals(room, 2**29, max(abs(middle), largest_std) + 16 * beyond)
    return OutputScale(
        np.array([decimals]),
        np.array([to_ticks(middle, decimals)]),
        np.array([middle, -decimals * math.log(10)]),
        np.array([10.0**decimals, LOG_GAIN]),
    )


def _reach(leaf: WideLeaf | Leaf) -> float:
    """The largest limit or weight of a leaf's mean. A compact leaf needs room for its shift."""
    room = 1 if isinstance(leaf, WideLeaf) else 2**layout.COMPACT_SPARE
    return room * float(np.abs([leaf.low[0], leaf.high[0], *leaf.weights[:, 0]]).max())


def quantize(model: ReducedLayers, scale: OutputScale) -> Quantized:
    """Round a model. Devices that share one also share its `scale`, and so give the same bits."""
    words, decimals = header_words(model.grid, scale, model.log), int(scale.decimals[0])
    if (post := model.postprocess) is not None:
        words[0] |= postprocess.FLAG
        words += postprocess.words_of(post, model.grid, decimals, model.never_negative)
    words[1] = len(words)
    limits = (np.array([model.start, model.low, model.high]) - scale.zero) * scale.gain
    words += np.round(np.clip(limits, -(2**30), 2**30)).astype(np.int64).T.ravel().tolist()
    errors = np.ones(2)  # the start's rounding, and a limit's or the base's
    for layer in model.layers:
        layer_words, layer_errors = _quantize_layer(model, layer, scale.gain)
        words, errors = words + layer_words, errors + layer_errors

    tick = 10.0 ** -float(decimals)
    bounds = errors * tick + 4 * np.spacing(np.abs([model.low, model.high]).max(axis=0))
    for channel, inexact in enumerate((FINE_EXP2_RELATIVE_ERROR, EXP2_RELATIVE_ERROR)):
        if channel or model.log:  # A logarithm's error becomes a relative one.
            relative = math.exp(errors[channel] / LOG_GAIN) * (1 + inexact) - 1
            bounds[channel] = math.exp(model.high[channel]) * relative + tick
    if post is not None:
        bounds = postprocess.bounds_after(post, model.grid, bounds, tick, model.never_negative)
    return Quantized(words, bounds)


def _quantize_layer(
    model: ReducedLayers, layer: Layer, gain: FloatArray
) -> tuple[list[int], FloatArray]:
    """A layer's words, and the most that it adds to each channel's error in device values."""
    kernel, errors, table = layer.kernel, np.zeros(2), []
    octaves = [leaf.octave for leaf in layer.leaves() if len(leaf.points)]
    highest, window = max(octaves, default=0), 1
    if octaves and isinstance(kernel, WideKernel):
        rows = range(highest + 31, min(octaves) + 31 - (window := kernel.window), -1)
        table = table_words(kernel.kernel, rows).tolist()
    elif octaves and isinstance(kernel, GridKernel):
        table = field_table.table_words(kernel, min(octaves), highest).tolist()

    def end_words(cell: Cell) -> list[int]:
        if (leaf := cell.node) is None:
            return [layout.TAG_EMPTY]
        row = highest - leaf.octave if len(leaf.points) else 0
        if isinstance(kernel, GridKernel):
            words, leaf_errors = _compact_words(leaf, row, gain, kernel)
        else:
            words, leaf_errors = _wide_words(leaf, row, gain, window)
        np.maximum(errors, leaf_errors, out=errors)
        return words

    categories = sum(1 << axis for axis in layer.categories)
    words = [0, categories, len(layer.roots), *[0] * len(layer.roots), *table]
    for level, root in enumerate(layer.roots):
        if root is not None:
            words[layout.LAYER_WORDS + level] = len(words)
            words += tree_words(root, model.grid.top, end_words)
    words[0] = len(words)
    return words, errors


def _compact_words(
    leaf: Leaf, row: int, gain: FloatArray, kernel: GridKernel
) -> tuple[list[int], FloatArray]:
    """A leaf's words and worst errors. The device sums weight · value / 16, where a value of 1 is
    the table's ONE, or for the constant 2^16; and shifts the sum."""
    terms, spare = len(leaf.points), 2**layout.COMPACT_SPARE
    ones = np.append(2**16, np.full(terms, field_table.ONE))[:, None]
    exact = np.vstack([leaf.constant, leaf.weights]) * gain * spare / ones
    sizes = np.abs(exact) + 1e-300
    room = np.minimum((2**15 - 1) / sizes.max(axis=0), 0.99 * 2**19 / sizes.sum(axis=0))
    shifts = np.minimum(np.floor(np.log2(room)), 31).astype(np.int64)  # 16-bit weights, 32-bit sums
    assert shifts.min() >= 0, "the scale, or for a logarithm the ridge, keeps weights in range"
    integers = np.round(exact * 2.0**shifts).astype(np.int64)
    stored, rounding = (a * ones / spare for a in (integers / 2.0**shifts, exact))
    rounding -= stored
    # A kernel's value lies in ½ ± ½, and each product and the shift drop under a unit.
    errors = np.abs(rounding[0] + rounding[1:].sum(axis=0) / 2)
    errors += np.abs(rounding[1:]).sum(axis=0) / 2
    errors += terms / 2.0**shifts + 1
    if terms:
        errors += field_table.table_error(kernel, leaf.octave) * np.abs(stored[1:]).sum(axis=0)

    weights = integers[:, :1] << 16 | integers[:, 1:] & 0xFFFF
    words = [leaf_head(layout.TAG_COMPACT, leaf, row, shifts), int(weights[0, 0])]
    return words + np.hstack([paired(leaf.points), weights[1:]]).ravel().tolist(), errors


def _wide_words(
    leaf: WideLeaf, row: int, gain: FloatArray, window: int
) -> tuple[list[int], FloatArray]:
    """A leaf's words and worst errors. The device sums weight · value / 2^32, where a value of 1
    is 2^30; and shifts the sum."""
    exact, terms = 4 * leaf.weights * gain, len(leaf.weights)
    largest = np.abs(exact).max(axis=0, initial=1)
    shifts = np.minimum(np.floor(np.log2((2**31 - 1) / largest)), 30).astype(np.int64)
    assert shifts.min() >= 0, "the scale, or for a logarithm the ridge, keeps weights in range"
    weights, unit = np.round(exact * 2.0**shifts).astype(np.int64), 2.0**shifts

    # Each product is up to 3 too low, and the shift drops up to a whole unit: the constant takes up
    # the middle of both.
    constants = [round(c) for c in leaf.constant * gain * unit + 1.5 * terms + unit / 2]
    from_terms = term_errors(leaf.degrees, len(leaf.points)) @ np.abs(weights) / 4
    from_floats = 2.0**-48 * (np.abs(weights).sum(axis=0) + np.abs(leaf.constant * gain * unit))
    errors = (from_terms + from_floats + (1.5 + 1 / 8) * terms + 0.5) / unit + 0.5

    head = layout.TAG_WIDE | len(leaf.degrees) << 5 | len(leaf.points) << 18
    words = [head, int(shifts[0] | shifts[1] << 5) | (window - 1) << 10 | row << 15]
    for channel, constant in enumerate(constants):
        limits = (round(end[channel] * gain[channel]) for end in (leaf.low, leaf.high))
        words += [*halves(constant), *limits]
    words += np.column_stack([leaf.frame.stretch, leaf.frame.shrink]).ravel().tolist()
    trend, kernel = np.split(weights, [len(leaf.degrees)])
    for (factors, axis, raises), pair in zip(map(step_to, leaf.degrees), trend, strict=True):
        words += [axis | (factors - 1) << 5 | raises << 31, *pair.tolist()]
    return words + np.hstack([paired(leaf.points), kernel]).ravel().tolist(), errors
