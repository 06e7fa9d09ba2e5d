"""Reduce a surface to wide leaves, in each of the ways that may suit it."""

from collections.abc import Iterator, Sequence

import numpy as np

from kriglet.codegen.field import layout as field_layout
from kriglet.codegen.field.grid import Grid
from kriglet.codegen.field.pruning import Forest, Goal
from kriglet.codegen.field.reduced import GridKernel
from kriglet.codegen.field.samples import Samples
from kriglet.codegen.field.training_samples import TrainingSamples, moments_of
from kriglet.codegen.layered import layout
from kriglet.codegen.layered.fitting import WideFitter, WideOptions
from kriglet.codegen.layered.reduced import Layer, ReducedLayers
from kriglet.codegen.layered.solving import MOST_LOG_WEIGHT, Targets
from kriglet.codegen.layered.wide import WideKernel
from kriglet.codegen.loss import NEGLIGIBLE
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp.kernels import Part
from kriglet.trainer.surfaces.surface import Surface

# Wide terms cost time as well as flash, so none is added once the loss, in predictive variances,
# is this small, or once doubling them would lower it by less than the second.
ENOUGH, LEAST_GAIN = 0.008, 0.006
# A user checks a handful of points one by one, and the least may be a thousandth of the greatest.
_HANDFUL, _THROUGH_POINTS = 10, 1e-5
_QUICK_TERMS, _QUICK_BYTES = 16, 12 << 10  # Each term takes 64 instructions, and the rest 1,800.
_LONGEST_SCALE = 1.0  # of the domain's longest side
_LOG_ROOM = 0.4
# A kernel's first term that is no polynomial goes with this power of the distance.
_POWERS = {"exponential": 1, "matern32": 3, "matern52": 5, "squared_exponential": 7}
_WINDOWS = {1: 24, 3: 20, 5: 16, 7: 14}


def wide_copies(
    training: TrainingSamples, budget: int, is_quick: bool = False
) -> Iterator[ReducedLayers]:
    """Copies of at most `budget` bytes, first of trends alone, then with kernel terms.

    is_quick: give only trends, in leaves so small that a query stays within 3,000 instructions.
    """
    budget = min(budget, _QUICK_BYTES) if is_quick else budget
    grid, samples = Grid.around(training.surface, even=True), training.samples
    words = budget // 4 - field_layout.table_offset(len(grid.span), 1)
    words -= layout.LIMIT_WORDS + layout.LAYER_WORDS + 1
    log, targets = targets_of(training, training.channels)
    start = np.median(targets.channels, axis=0)
    targets = targets._replace(channels=targets.channels - start)
    weights, steps = weights_of(samples, targets), grid.locate(samples.ticks)[0]
    kernel = wide_kernel(training.surface, grid, training.surface.parts)
    trends: dict[tuple[int, ...], WideOptions] = {}
    closeness = (
        _THROUGH_POINTS if len(training.surface.points) <= _HANDFUL else 0.25 if is_quick else 1
    )
    quick_words = layout.wide_words(len(grid.span)) + _QUICK_TERMS * layout.TREND_WORDS
    for each in (None,) if is_quick else (None, kernel):
        fitter = WideFitter(
            kernel=each,
            steps=steps,
            step_lengths=kernel.step_lengths,
            weights=weights,
            is_site=samples.is_site,
            targets=targets,
            enough=closeness * ENOUGH,
            most_words=min(words, quick_words) if is_quick else words,
            trends=trends,
        )
        if fitter.table_words(0) + layout.wide_words(len(grid.span)) <= words:
            forest = Forest(fitter, [np.arange(len(steps))], grid.top)
            grown = forest.grow(Goal(words, closeness * ENOUGH, closeness * LEAST_GAIN))
            layer = Layer(grown.roots, each)
            low = start + np.min([leaf.low for leaf in layer.leaves()], axis=0)
            low[0] = max(low[0], training.floor)
            high = start + np.max([leaf.high for leaf in layer.leaves()], axis=0)
            yield ReducedLayers(grid, [layer], log, kernel.step_lengths, start, low, high)


def weights_of(samples: Samples, targets: Targets) -> FloatArray:
    """Far from the data the model is unsure, and a copy need not be closer than that."""
    return samples.weights / (1 + samples.is_anywhere * (targets.stds / targets.unit) ** 2)


def targets_of(training: TrainingSamples, channels: FloatArray) -> tuple[bool, Targets]:
    """Whether the mean's channel is a logarithm; and the targets for those channels.

    A mean that hardly varies beside its size is finer as it is, even for a log target.
    """
    mean, std = moments_of(training.surface, channels).T
    # A mean that is held above zero needs as large a deviation, for its interval to reach zero.
    least = max(0.01 * NEGLIGIBLE * training.spread[0], training.floor)
    std, usual = np.maximum(std, least), training.moments[:, 0]
    log = bool(training.surface.log and usual.max() > 2 * usual.min())
    unit, tolerance = float(training.uncertainty[0]), 0.9 * float(training.tolerance[0])
    if not log:
        return log, Targets(np.c_[mean, np.log(std)], std, unit, tolerance)
    relative, weights = std / mean, training.samples.weights * ~training.samples.is_anywhere
    unit = min(float(np.average(relative**2, weights=weights) ** 0.5), unit / np.median(mean))
    highest = mean.max() * np.exp(_LOG_ROOM)
    channels = np.c_[channels[:, 0], np.log(std)]
    return log, Targets(channels, relative, unit, tolerance / highest, MOST_LOG_WEIGHT, _LOG_ROOM)


def wide_kernel(surface: Surface, grid: Grid, trained: Sequence[Part]) -> WideKernel:
    """The trained parts, without what the trend can do with smaller weights.

    A part that is longer than the domain is mostly a polynomial there, so it is shortened to the
    domain's size and keeps the strength of what is not one. An input that the kernel all but
    ignores keeps enough steps to be told apart.
    """
    sides: FloatArray = (surface.metric * surface.domain()[1])[surface.numeric]
    longest, steps, parts = float(sides.max(initial=0)) or 1.0, grid.top.max(initial=1), []
    for shape, variance, scale in trained:
        shorter = min(scale, _LONGEST_SCALE * longest)
        parts.append(Part(shape, variance * (shorter / scale) ** _POWERS[shape], shorter))
    strongest = max(part.variance for part in parts)
    power = min(_POWERS[part.shape] for part in parts if part.variance > 1e-8 * strongest)
    step_lengths = sides / longest * steps / np.maximum(grid.top, 1)
    kernel = GridKernel.of(parts, float(longest / steps))
    return WideKernel(kernel, step_lengths, _WINDOWS[power])
