"""Reduce a surface with categories: a layer for each, which learns what the earlier ones leave.

The trained model answers for an unknown level too. So with the later categories unknown, it shows
each layer what to learn, and a level that needs no leaves of its own costs one word.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from kriglet.codegen.field import layout as field_layout
from kriglet.codegen.field.cells import Node
from kriglet.codegen.field.grid import Grid
from kriglet.codegen.field.pruning import Forest, Goal
from kriglet.codegen.field.reduced import GridKernel
from kriglet.codegen.field.training_samples import TrainingSamples, channels_of
from kriglet.codegen.layered import layout
from kriglet.codegen.layered.compact import CompactFitter
from kriglet.codegen.layered.fitting import WideFitter
from kriglet.codegen.layered.reduced import Layer, ReducedLayers, rows_by_tree
from kriglet.codegen.layered.reduction import (
    ENOUGH,
    LEAST_GAIN,
    targets_of,
    weights_of,
    wide_kernel,
)
from kriglet.codegen.layered.solving import Targets, covering
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp.kernels import Part
from kriglet.trainer.surfaces.surface import Surface

_FEW_LEVELS = 24  # So many can each learn what all share.
_MOST_JOINT, _MOST_WIDE = 2048, 1200  # trees of a layer
_SPARE = 16  # One in this many samples is kept to show the copy's own error.
_EARLY_SHARE = 0.4  # of the words that are left, for a layer that is not the last category's
_RELATIVE = 0.15  # how much an error counts against its own row's deviation, not the typical one
_ROOM, _STD_ROOM = 0.25, 0.1  # how far the limits pass the samples: in their range; in a logarithm
_MOST_STD_ERROR = 0.003


class Stage(NamedTuple):
    """A layer: the categories that pick its tree, those that are unknown to it, and its kernel."""

    categories: tuple[int, ...]
    unknown: tuple[int, ...]
    parts: tuple[Part, ...]


def stages_of(surface: Surface) -> list[Stage]:
    """From the fewest levels to the most."""
    order = sorted(surface.categories, key=lambda axis: len(surface.levels[axis]))
    stages = [
        Stage((axis,), tuple(order[k + 1 :]), surface.categories[axis].parts)
        for k, axis in enumerate(order)
    ]
    if not order or len(surface.levels[order[0]]) > _FEW_LEVELS:
        return [Stage((), tuple(order), surface.parts), *stages]
    return [stages[0]._replace(parts=surface.parts + stages[0].parts), *stages[1:]]


def smallest_bytes(surface: Surface) -> int:
    """The size with no leaf at all."""
    words = field_layout.table_offset(len(surface.inputs), 1) + layout.LIMIT_WORDS
    words += sum(_directory_words(surface, stage.categories) for stage in stages_of(surface))
    return 4 * words


def _trees(surface: Surface, categories: tuple[int, ...]) -> int:
    return math.prod(len(surface.levels[axis]) + 1 for axis in categories)


def _directory_words(surface: Surface, categories: tuple[int, ...]) -> int:
    return layout.LAYER_WORDS + _trees(surface, categories)


class LayerReducer:
    """Asks the trained model once; `copies` then serves any budget."""

    def __init__(self, training: TrainingSamples) -> None:
        self.training, self._stages = training, stages_of(training.surface)
        self._log, self._targets = targets_of(training, training.channels)
        self._channels = cache(self._channels_without)
        samples = training.samples
        is_spare = np.arange(len(samples.ticks)) % _SPARE == 0
        self._is_spare = is_spare & ~samples.is_site & ~samples.is_anywhere

    def copies(self, budget: int, thrifty: bool) -> Iterator[ReducedLayers]:
        """Of at most `budget` bytes: with compact leaves, then wide trends, then wide kernels."""
        surface = self.training.surface
        words = (budget - smallest_bytes(surface)) // 4
        gain = LEAST_GAIN if thrifty else LEAST_GAIN / 10
        yield self._copy(self.training.grid, self._compact, Goal(words, ENOUGH / 2, gain))
        if max(_trees(surface, stage.categories) for stage in self._stages) <= _MOST_WIDE:
            grid, goal = Grid.around(surface, even=True), Goal(words, ENOUGH / 2, LEAST_GAIN / 2)
            yield self._copy(grid, self._trend, goal)
            if surface.numeric:
                yield self._copy(grid, self._wide, goal)

    def _copy(
        self, grid: Grid, fitter_of: Callable[..., CompactFitter | WideFitter], goal: Goal
    ) -> ReducedLayers:
        surface, ticks, targets = self.training.surface, self.training.samples.ticks, self._targets
        start, words = np.median(targets.channels, axis=0), goal.words
        sums, layers = np.tile(start, (len(ticks), 1)), []
        stages = self._stages + self._joint_stage(words)
        words -= sum(_directory_words(surface, s.categories) for s in stages[len(self._stages) :])
        for number, stage in enumerate(stages):
            left = self._channels(stage.unknown) - sums
            share = _EARLY_SHARE if stage.unknown else 1 if stage is stages[-1] else 0.7
            own = targets._replace(channels=left, tolerance=targets.tolerance / len(stages))
            fitter = fitter_of(grid, stage.parts, own, int(share * words))
            roots: list[Node] = [None] * _trees(surface, stage.categories)
            groups = rows_by_tree(grid, stage.categories, ticks)
            fitted = {k: rows[~self._is_spare[rows]] for k, rows in groups.items()}
            fitted = {k: rows for k, rows in fitted.items() if len(rows)}
            grown = Forest(fitter, list(fitted.values()), grid.top).grow(
                goal._replace(words=int(share * words))
            )
            if grown.words <= words:
                words -= grown.words
                for tree, root in zip(fitted, grown.roots, strict=True):
                    roots[tree] = root
            layer = Layer(roots, fitter.kernel, stage.categories)
            if layer.leaves() or not number:
                layers.append(layer)
                sums += layer.at(grid, ticks)
        return self._finished(grid, layers, start, sums)

    def _joint_stage(self, words: int) -> list[Stage]:
        """For what no category does alone: a tree for each combination of those with few levels."""
        surface, chosen = self.training.surface, tuple[int, ...]()
        for axis in (axis for stage in self._stages for axis in stage.categories):
            if _trees(surface, (*chosen, axis)) <= min(_MOST_JOINT, words // 8):
                chosen += (axis,)
        parts = surface.parts + tuple(p for axis in chosen for p in surface.categories[axis].parts)
        return [Stage(tuple(sorted(chosen)), (), parts)] * (len(chosen) > 1)

    def _finished(
        self, grid: Grid, layers: list[Layer], start: FloatArray, sums: FloatArray
    ) -> ReducedLayers:
        """With limits, and a deviation that covers the copy's own error too."""
        surface, targets, spare = self.training.surface, self._targets, self._is_spare
        least, most = targets.channels.min(axis=0), targets.channels.max(axis=0)
        room = np.minimum(_ROOM * (most - least), [targets.most_room, _STD_ROOM])
        low, high = least - room * [1, 0], most + room
        low[0] = max(low[0], self.training.floor)
        errors = (np.clip(sums, low, high) - targets.channels)[spare]
        share = np.full(len(errors), 1 / len(errors))
        lift = np.array([0, covering(share, errors[:, 0] / targets.stds[spare], errors[:, 1])])
        lengths = wide_kernel(surface, grid, surface.parts).step_lengths
        return ReducedLayers(
            grid, layers, self._log, lengths, start + lift, low + lift, high + lift
        )

    def _channels_without(self, unknown: tuple[int, ...]) -> FloatArray:
        if not unknown:
            return self._targets.channels
        ticks = self.training.samples.ticks.copy()
        ticks[:, unknown] = 0
        distinct, which = np.unique(ticks, axis=0, return_inverse=True)
        channels = channels_of(self.training.surface, self.training.grid.values(distinct))
        return targets_of(self.training, channels[which.ravel()])[1].channels

    @cached_property
    def _weights(self) -> FloatArray:
        return weights_of(self.training.samples, self._targets)

    def _compact(
        self, grid: Grid, parts: tuple[Part, ...], targets: Targets, words: int
    ) -> CompactFitter:
        samples, kernel = self.training.samples, GridKernel.of(parts, grid.step)
        usual = np.maximum(targets.stds, targets.unit / 30)
        absolute: FloatArray | float = (1 - _RELATIVE) / targets.unit**2
        if self._log:  # An error in a logarithm is the larger for a large mean.
            sizes = (self.training.moments[:, 0] / self.training.uncertainty[0]) ** 2
            absolute = (1 - _RELATIVE) * sizes
        widest = self.training.moments[:, 1].max() * np.exp(2 * _STD_ROOM)
        of_std = self.training.tolerance[0] / widest / (len(self._stages) + 1)
        return CompactFitter(
            kernel=kernel,
            steps=grid.locate(samples.ticks)[0],
            weights=self._weights,
            is_site=samples.is_site,
            channels=targets.channels,
            spread=self.training.spread,
            tolerance=np.array([targets.tolerance, min(of_std, _MOST_STD_ERROR)]),
            log=self._log,
            stakes=absolute + _RELATIVE / usual**2,
        )

    def _wide(
        self, grid: Grid, parts: tuple[Part, ...], targets: Targets, words: int
    ) -> WideFitter:
        samples, kernel = self.training.samples, wide_kernel(self.training.surface, grid, parts)
        return WideFitter(
            kernel=kernel,
            steps=grid.locate(samples.ticks)[0],
            step_lengths=kernel.step_lengths,
            weights=self._weights,
            is_site=samples.is_site,
            targets=targets,
            enough=ENOUGH / 2,
            most_words=words,
            trends={},
        )

    def _trend(
        self, grid: Grid, parts: tuple[Part, ...], targets: Targets, words: int
    ) -> WideFitter:
        return replace(self._wide(grid, parts, targets, words), kernel=None)
