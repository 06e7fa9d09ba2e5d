"""Fit candidate approximations of a trained regressor (a `Surface`), the fastest first.

Each is a sum of k-d trees (layers) within a budget of bytes. Its leaves are compact (16-bit kernel
terms) or wide (a polynomial trend, with or without kernel terms, in 30 bits).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from kriglet.codegen.field import layout as field_layout
from kriglet.codegen.field.grid import Grid
from kriglet.codegen.field.pruning import Forest, Goal
from kriglet.codegen.field.quantize import Quantized
from kriglet.codegen.field.training_samples import TrainingSamples
from kriglet.codegen.layered import layout
from kriglet.codegen.layered.fitting import TermPath, WideFitter
from kriglet.codegen.layered.quantize import quantize, scale_of
from kriglet.codegen.layered.reduced import Layer, ReducedLayers
from kriglet.codegen.layered.stagewise import StagewiseFit, smallest_layered_bytes
from kriglet.codegen.layered.targets import MIN_GAIN, TARGET_LOSS, targets_of
from kriglet.trainer.surfaces.surface import Surface

# A user checks a handful of points one by one, and the least may be a thousandth of the greatest.
# So with so few, the target loss is scaled down: a five-point curve comes over ten times closer.
_FEW_POINTS, _FEW_POINTS_SCALE = 10, 1e-5
# With `is_quick`, a query takes 64 instructions a term and 1,800 more, so under 3,000 in all.
_QUICK_TERMS, _QUICK_BYTES = 16, 12 << 10


def needs_layers(surface: Surface) -> bool:
    """Whether one 16-bit tree cannot hold it, as it has categories, extrapolation or limits."""
    return bool(surface.categories) or surface.postprocess is not None


@dataclass
class LayeredReducer:
    """Gives `choice.Chooser` its layered candidates, for a surface of one output."""

    training: TrainingSamples
    smallest_bytes = staticmethod(smallest_layered_bytes)

    @cached_property
    def _stagewise(self) -> StagewiseFit:
        return StagewiseFit(self.training)

    def candidates(
        self, budget: int, thrifty: bool
    ) -> Iterator[tuple[ReducedLayers, float, Quantized | None]]:
        """(model, its rounding error's excess over the tolerance, its quantized form or None)."""
        training = self.training
        if not needs_layers(training.surface):  # `FieldReducer` has tried 16-bit leaves already.
            yield from ((model, 0.0, None) for model in wide_models(training, budget))
            return
        for model in self._models(budget, thrifty):  # Compact leaves may round too coarsely.
            quantized = quantize(model, scale_of(model, training.spread))
            excess = float(quantized.bounds.max() / training.tolerance[0]) - 1
            yield model, max(excess, 0), quantized

    def _models(self, budget: int, thrifty: bool) -> Iterator[ReducedLayers]:
        """The models, fastest first. That is compact leaves, unless the function extrapolates: it
        is then mostly smooth, and a short polynomial is faster still."""
        training, postprocess = self.training, self.training.surface.postprocess
        if training.surface.categories:
            yield from self._stagewise.models(budget, thrifty)
            return
        wide = wide_models(training, budget)
        if postprocess is not None and postprocess.extrapolates.any():
            yield from wide_models(training, budget, is_quick=True)
            yield from islice(wide, 1)
        yield next(self._stagewise.models(budget, thrifty))
        yield from wide


def wide_models(
    training: TrainingSamples, budget: int, is_quick: bool = False
) -> Iterator[ReducedLayers]:
    """One layer of wide leaves in at most `budget` bytes: of trends alone, then with kernel terms.

    is_quick: give only trends, in leaves so small that a query stays within 3,000 instructions.
    """
    surface, grid = training.surface, Grid.around(training.surface, even=True)
    words = (min(budget, _QUICK_BYTES) if is_quick else budget) // 4
    words -= field_layout.table_offset(len(grid.span), 1) + layout.LIMIT_WORDS
    words -= layout.LAYER_WORDS + 1
    head = layout.wide_words(len(grid.span))
    leaf_words = min(words, head + _QUICK_TERMS * layout.TREND_WORDS) if is_quick else words
    scale = _FEW_POINTS_SCALE if len(surface.points) <= _FEW_POINTS else 0.25 if is_quick else 1
    goal = Goal(words, scale * TARGET_LOSS, scale * MIN_GAIN)
    targets = targets_of(training, training.channels)
    start = np.median(targets.channels, axis=0)
    targets = targets._replace(channels=targets.channels - start)
    trends: dict[tuple[int, int], TermPath] = {}
    for parts in [()] if is_quick else [(), surface.parts]:
        fitter = WideFitter(training, grid, parts, targets, leaf_words, goal.loss, trends)
        if fitter.table_words(0) + head <= words:
            roots, _ = Forest(fitter, [np.arange(len(fitter.steps))], grid.top).grow(goal)
            layer = Layer(roots, fitter.kernel)
            low = start + np.min([leaf.low for leaf in layer.leaves()], axis=0)
            low[0] = max(low[0], training.floor)
            high = start + np.max([leaf.high for leaf in layer.leaves()], axis=0)
            yield ReducedLayers(grid, [layer], targets.log, fitter.step_lengths, start, low, high)
