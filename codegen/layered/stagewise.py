"""Approximate a regressor that has categorical inputs by forward stagewise additive fitting.

Each category gets a layer (a k-d tree for each of its levels), fitted to the earlier layers'
residuals. The trained model answers for an unknown level too, so with the later categories unknown
it gives each layer's target. A level that needs no leaves of its own costs one word. Compact leaves
have 16-bit kernel terms, and wide ones a polynomial trend and 32-bit weights.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from kriglet.codegen.field import layout as field_layout
from kriglet.codegen.field.cells import Node
from kriglet.codegen.field.grid import Grid
from kriglet.codegen.field.pruning import Forest, Goal
from kriglet.codegen.field.training_samples import TrainingSamples, channels_of
from kriglet.codegen.layered import layout
from kriglet.codegen.layered.compact import STD_OVERSHOOT, CompactFitter
from kriglet.codegen.layered.fitting import WideFitter
from kriglet.codegen.layered.reduced import Layer, ReducedLayers, rows_by_tree
from kriglet.codegen.layered.solving import log_std_correction
from kriglet.codegen.layered.targets import MIN_GAIN, TARGET_LOSS, targets_of
from kriglet.codegen.layered.wide import step_lengths
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp.kernels import Part
from kriglet.trainer.surfaces.surface import Surface

_FEW_LEVELS = 24  # With no more, each level's tree also learns what all levels share.
_MAX_JOINT_TREES, _MAX_WIDE_TREES = 2048, 1200  # in one layer; these bound the time of a fit
_HELD_OUT = 16  # One in this many samples is held out, to measure the reduced model's own error.
# A layer may take this share of the words left, so that later layers get some: one before the last
# category's, and that one if a layer of interactions follows.
_EARLY_SHARE, _LATE_SHARE = 0.4, 0.7


class Stage(NamedTuple):
    """A layer: the categories that pick its tree, those that are unknown to it, and its kernel."""

    categories: tuple[int, ...]
    unknown: tuple[int, ...]
    parts: tuple[Part, ...]


def stages_of(surface: Surface) -> list[Stage]:
    """The layers, from the category with the fewest levels to the one with the most. Unless the
    first has few levels, a layer with no category precedes it, for what all levels share."""
    order = sorted(surface.categories, key=lambda axis: len(surface.levels[axis]))
    stages = [
        Stage((axis,), tuple(order[k + 1 :]), surface.categories[axis].parts)
        for k, axis in enumerate(order)
    ]
    if not order or len(surface.levels[order[0]]) > _FEW_LEVELS:
        return [Stage((), tuple(order), surface.parts), *stages]
    return [stages[0]._replace(parts=surface.parts + stages[0].parts), *stages[1:]]


def smallest_layered_bytes(surface: Surface) -> int:
    """The size of a model whose trees are all empty."""
    words = field_layout.table_offset(len(surface.inputs), 1) + layout.LIMIT_WORDS
    return 4 * (words + _directory_words(surface, stages_of(surface)))


def _tree_count(surface: Surface, categories: tuple[int, ...]) -> int:
    return math.prod(len(surface.levels[axis]) + 1 for axis in categories)  # + 1 for unknown


def _directory_words(surface: Surface, stages: list[Stage]) -> int:
    """The 32-bit words of those layers' headers, with an offset for each tree."""
    return sum(layout.LAYER_WORDS + _tree_count(surface, stage.categories) for stage in stages)


class StagewiseFit:
    """Fits the layers for any budget. It queries the trained model only once for each stage."""

    def __init__(self, training: TrainingSamples) -> None:
        self._training, self._stages = training, stages_of(training.surface)
        self._targets = targets_of(training, training.channels)
        self._channels = cache(self._channels_without)
        samples = training.samples
        is_picked = np.arange(len(samples.ticks)) % _HELD_OUT == 0
        self._is_held_out = is_picked & ~samples.is_site & ~samples.is_anywhere

    def models(self, budget: int, thrifty: bool) -> Iterator[ReducedLayers]:
        """Models within `budget` bytes: of compact leaves, wide trends, then wide kernel sums."""
        training, surface, stages = self._training, self._training.surface, self._stages
        words = (budget - smallest_layered_bytes(surface)) // 4
        goal = Goal(words, TARGET_LOSS / 2, MIN_GAIN if thrifty else MIN_GAIN / 10)
        yield self._fit(
            training.grid, goal, lambda parts, y, _: CompactFitter(training, parts, y, len(stages))
        )
        if max(_tree_count(surface, stage.categories) for stage in stages) <= _MAX_WIDE_TREES:
            grid, goal = Grid.around(surface, even=True), goal._replace(min_gain=MIN_GAIN / 2)
            wide = partial(WideFitter, training, grid, target_loss=goal.loss)
            yield self._fit(grid, goal, lambda _, targets, words: wide((), targets, words))
            if surface.numeric:
                yield self._fit(grid, goal, wide)

    def _fit(
        self, grid: Grid, goal: Goal, fitter_of: Callable[..., CompactFitter | WideFitter]
    ) -> ReducedLayers:
        """Fit each layer to the residuals in turn, with fitter_of(kernel parts, targets, words)."""
        surface, ticks = self._training.surface, self._training.samples.ticks
        start, joint = np.median(self._targets.channels, axis=0), self._joint_stage(goal.words)
        stages, words = self._stages + joint, goal.words - _directory_words(surface, joint)
        sums, layers = np.tile(start, (len(ticks), 1)), []
        tolerance = self._targets.tolerance / len(stages)
        for number, stage in enumerate(stages):
            share = _EARLY_SHARE if stage.unknown else 1 if stage is stages[-1] else _LATE_SHARE
            residuals, allowed = self._channels(stage.unknown) - sums, int(share * words)
            targets = self._targets._replace(channels=residuals, tolerance=tolerance)
            fitter = fitter_of(stage.parts, targets, allowed)
            groups = rows_by_tree(grid, stage.categories, ticks)
            groups = {tree: rows[~self._is_held_out[rows]] for tree, rows in groups.items()}
            groups = {tree: rows for tree, rows in groups.items() if len(rows)}
            forest = Forest(fitter, list(groups.values()), grid.top)
            grown, size = forest.grow(goal._replace(words=allowed))
            roots: list[Node] = [None] * _tree_count(surface, stage.categories)
            if size <= words:
                words -= size
                for tree, root in zip(groups, grown, strict=True):
                    roots[tree] = root
            layer = Layer(roots, fitter.kernel, stage.categories)
            if layer.leaves() or not number:
                layers.append(layer)
                sums += layer.at(grid, ticks)
        lengths, limits = step_lengths(surface, grid), self._start_and_limits(start, sums)
        return ReducedLayers(grid, layers, self._targets.log, lengths, *limits)

    def _joint_stage(self, words: int) -> list[Stage]:
        """A last layer, if any fits, with a tree for each combination of levels. One layer for each
        category can only add their effects, and would miss a product such as weekday × weather."""
        surface, chosen = self._training.surface, tuple[int, ...]()
        for axis in (axis for stage in self._stages for axis in stage.categories):
            if _tree_count(surface, (*chosen, axis)) <= min(_MAX_JOINT_TREES, words // 8):
                chosen += (axis,)
        parts = surface.parts + tuple(p for axis in chosen for p in surface.categories[axis].parts)
        return [Stage(tuple(sorted(chosen)), (), parts)] * (len(chosen) > 1)

    def _start_and_limits(
        self, start: FloatArray, sums: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The sums' start and limits, with the std scaled to cover 95 % at held-out samples."""
        targets, held_out = self._targets, self._is_held_out
        low, high = targets.limits(targets.channels, STD_OVERSHOOT)
        low[0] = max(low[0], self._training.floor)
        mean, log_std = (np.clip(sums, low, high) - targets.channels)[held_out].T
        share = np.full(len(mean), 1 / len(mean))
        lift = np.array([0, log_std_correction(share, mean / targets.stds[held_out], log_std)])
        return start + lift, low + lift, high + lift

    def _channels_without(self, unknown: tuple[int, ...]) -> FloatArray:
        """The targets at the samples, with those categories unknown."""
        if not unknown:
            return self._targets.channels
        ticks = self._training.samples.ticks.copy()
        ticks[:, unknown] = 0
        distinct, which = np.unique(ticks, axis=0, return_inverse=True)
        channels = channels_of(self._training.surface, self._training.grid.values(distinct))
        return targets_of(self._training, channels[which.ravel()]).channels
