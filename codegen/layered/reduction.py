"""Reduce a surface to wide leaves, in each of the ways that may suit it."""

from collections.abc import Iterator

import numpy as np

from kriglet.codegen.field import layout as field_layout
from kriglet.codegen.field.grid import Grid
from kriglet.codegen.field.lesson import Lesson
from kriglet.codegen.field.pruning import Forest, Goal
from kriglet.codegen.field.reduced import Kernel
from kriglet.codegen.layered import layout
from kriglet.codegen.layered.fitting import WideFitter, WideOptions
from kriglet.codegen.layered.reduced import Layer, ReducedLayers
from kriglet.codegen.layered.solving import MOST_LOG_WEIGHT, Targets
from kriglet.codegen.layered.wide import WideKernel
from kriglet.codegen.loss import NEGLIGIBLE
from kriglet.trainer.arrays import FloatArray
from kriglet.trainer.gp.kernels import Part

# Wide terms cost time as well as flash, so none is added once the loss, in predictive variances,
# is this small, or once doubling them would lower it by less than the second.
_ENOUGH, _LEAST_GAIN = 0.008, 0.006
_LONGEST_SCALE = 1.0  # of the domain's longest side
_LOG_ROOM = 0.4
# A kernel's first term that is no polynomial goes with this power of the distance.
_POWERS = {"exponential": 1, "matern32": 3, "matern52": 5, "squared_exponential": 7}
_WINDOWS = {1: 24, 3: 20, 5: 16, 7: 14}


def wide_copies(lesson: Lesson, budget: int) -> Iterator[ReducedLayers]:
    """Copies of at most `budget` bytes, first of trends alone, then with kernel terms."""
    grid, samples = Grid.around(lesson.surface, even=True), lesson.samples
    words = budget // 4 - field_layout.table_offset(len(grid.span), 1)
    words -= layout.LIMIT_WORDS + layout.LAYER_WORDS + 1
    log, targets = _targets(lesson)
    start = np.median(targets.channels, axis=0)
    targets = targets._replace(channels=targets.channels - start)
    # Far from the data the model is unsure, and a copy need not be closer than that.
    weights = samples.weights.copy()
    weights[samples.is_anywhere] /= 1 + (targets.stds[samples.is_anywhere] / targets.unit) ** 2
    kernel, steps = _kernel(lesson, grid), grid.locate(samples.ticks)[0]
    trends: dict[tuple[int, ...], WideOptions] = {}
    for each in (None, kernel):
        fitter = WideFitter(
            kernel=each,
            steps=steps,
            step_lengths=kernel.step_lengths,
            weights=weights,
            is_site=samples.is_site,
            targets=targets,
            enough=_ENOUGH,
            most_words=words,
            trends=trends,
        )
        if fitter.table_words(0) + layout.wide_words(len(grid.span)) <= words:
            forest = Forest(fitter, [np.arange(len(steps))], grid.top)
            grown = forest.grow(Goal(words, _ENOUGH, _LEAST_GAIN))
            layer = Layer(grown.roots, each)
            low = start + np.min([leaf.low for leaf in layer.leaves()], axis=0)
            high = start + np.max([leaf.high for leaf in layer.leaves()], axis=0)
            yield ReducedLayers(grid, [layer], log, kernel.step_lengths, start, low, high)


def _targets(lesson: Lesson) -> tuple[bool, Targets]:
    """Whether the mean's channel is a logarithm, and the channels.

    A mean that hardly varies beside its size is finer as it is, even for a log target.
    """
    mean, std = lesson.moments.T
    std = np.maximum(std, 0.01 * NEGLIGIBLE * lesson.spread[0])
    log = bool(lesson.surface.log and mean.max() > 2 * mean.min())
    unit, tolerance = float(lesson.uncertainty[0]), 0.9 * float(lesson.tolerance[0])
    if not log:
        return log, Targets(np.c_[mean, np.log(std)], std, unit, tolerance)
    relative, weights = std / mean, lesson.samples.weights * ~lesson.samples.is_anywhere
    unit = min(float(np.average(relative**2, weights=weights) ** 0.5), unit / np.median(mean))
    highest = mean.max() * np.exp(_LOG_ROOM)
    channels = np.c_[lesson.channels[:, 0], np.log(std)]
    return log, Targets(channels, relative, unit, tolerance / highest, MOST_LOG_WEIGHT, _LOG_ROOM)


def _kernel(lesson: Lesson, grid: Grid) -> WideKernel:
    """The model's kernel, without what the trend can do with smaller weights.

    A part that is longer than the domain is mostly a polynomial there, so it is shortened to the
    domain's size and keeps the strength of what is not one. An input that the kernel all but
    ignores keeps enough steps to be told apart.
    """
    sides: FloatArray = lesson.surface.metric * lesson.surface.domain()[1]
    parts = []
    for shape, variance, scale in lesson.surface.parts:
        longest = _LONGEST_SCALE * sides.max()
        shorter = min(scale, longest)
        parts.append(Part(shape, variance * (shorter / scale) ** _POWERS[shape], shorter))
    strongest = max(part.variance for part in parts)
    power = min(_POWERS[part.shape] for part in parts if part.variance > 1e-8 * strongest)
    step_lengths = sides / sides.max() * grid.top.max() / np.maximum(grid.top, 1)
    kernel = Kernel.of(parts, float(sides.max() / grid.top.max()))
    return WideKernel(kernel, step_lengths, _WINDOWS[power])
