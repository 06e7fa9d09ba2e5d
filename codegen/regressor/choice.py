"""Choose how a node holds a surface, by measuring each way against the trained model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from kriglet.codegen.blob import CONTAINER_BYTES
from kriglet.codegen.field.reduction import Reducer, smallest_field_bytes
from kriglet.codegen.field.samples import relevance
from kriglet.codegen.field.training_samples import TrainingSamples, sample_count
from kriglet.codegen.layered import postprocess
from kriglet.codegen.layered.categories import LayerReducer, smallest_bytes
from kriglet.codegen.layered.reduced import ReducedLayers
from kriglet.codegen.layered.reduction import wide_copies
from kriglet.codegen.loss import NEGLIGIBLE, Predictions, compare
from kriglet.codegen.program import over_budget
from kriglet.codegen.regressor import drift, interval
from kriglet.codegen.regressor.engines import LAYERED, Reduced
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.surfaces.answers import KeptSurface
from kriglet.trainer.surfaces.surface import Surface

_SUFFICIENT = 0.025  # a shortfall that is not worth a slower engine, or newer firmware
_SHAPE = 0.1  # the cover that is lost to a squared error of 1 in the logarithm of the deviation
_CLEARLY_BETTER = 0.6
# For a converted model. Nothing has checked its deviation against real errors, and one that is too
# wide hides a loss: 0.7 % stood for 5 % more real error in benchmarks/convert.py.
_SUFFICIENT_IF_CONVERTED = 0.005
_THRIFTY_SAMPLES = (44_000, 2.5, 100_000)  # at least; for each training location; at most


class Choice(NamedTuple):
    """shortfall: the loss, plus any share by which the intervals' cover may be off.

    figures: the `reduction` that `export` prints.
    """

    reduced: Reduced
    shortfall: float
    figures: dict[str, float]


class Chooser:
    """Samples a surface once; `within` then gives the copy for any budget."""

    def __init__(self, surface: Surface, most_bytes: int, thrifty: bool = False) -> None:
        """thrifty: stop short of a budget where further bytes gain next to nothing."""
        self._needs_layers = bool(surface.categories) or surface.postprocess is not None
        words = interval.WORDS * (surface.intervals is not None)
        words += drift.BLOCK_WORDS * (surface.drift is not None)
        self._extra = CONTAINER_BYTES + 4 * (words + postprocess.size_in_words(surface.postprocess))
        least = smallest_bytes if self._needs_layers else smallest_field_bytes
        self.least, self._thrifty = least(surface) + self._extra, thrifty
        self._check(most_bytes)
        samples = sample_count(surface, most_bytes // 4)
        if thrifty and not surface.categories:
            fewest, each, most = _THRIFTY_SAMPLES
            samples = min(samples, int(np.clip(each * len(surface.points), fewest, most)))
        self.training = TrainingSamples.of(surface, samples)

    def within(self, budget: int, try_wide: bool = True) -> Choice:
        """The fastest form, unless it falls short and a slower one does clearly better."""
        self._check(budget)
        choices = map(self._measured, self._copies(budget - self._extra))
        best = next(choices)
        is_capped = self.training.surface.postprocess is not None  # its first form is, in size
        is_converted = isinstance(self.training.surface, KeptSurface)
        sufficient = _SUFFICIENT_IF_CONVERTED if is_converted else _SUFFICIENT
        to_beat = (0.9 if is_capped or is_converted else _CLEARLY_BETTER) * best.shortfall
        while try_wide and best.shortfall > sufficient and (choice := next(choices, None)):
            if choice.shortfall < to_beat:
                best, to_beat = choice, 0.9 * choice.shortfall
        surface, reduced = self.training.surface, best.reduced
        if surface.postprocess is not None:
            assert isinstance(reduced, ReducedLayers)
            last = postprocess.on_grid(surface.postprocess, reduced.grid)
            reduced = replace(reduced, postprocess=last, never_negative=bool(surface.intervals))
        return best._replace(reduced=reduced)

    def _copies(self, room: int) -> Iterator[Reduced]:
        """From the fastest to the slowest. For a map that is 16-bit kernel terms; a function that
        extrapolates is mostly smooth, and a short polynomial is quicker still."""
        surface = self.training.surface
        if surface.categories:
            yield from self._layers.copies(room, self._thrifty)
            return
        wide = wide_copies(self.training, room) if len(surface.outputs) == 1 else iter(())
        if surface.postprocess is None:
            yield self._field.within(room, self._thrifty)
        else:
            if surface.postprocess.extrapolates.any():
                yield from wide_copies(self.training, room, is_quick=True)
                yield from islice(wide, 1)
            yield next(self._layers.copies(room, self._thrifty))
        yield from wide

    @cached_property
    def _field(self) -> Reducer:
        return Reducer(self.training)

    @cached_property
    def _layers(self) -> LayerReducer:
        return LayerReducer(self.training)

    def _check(self, budget: int) -> None:
        if budget < self.least:
            raise over_budget(budget, self.least)

    def _measured(self, reduced: Reduced) -> Choice:
        trained, copy = self.training.trained, Predictions(*reduced.predict(self.training.tests))
        weights = relevance(self.training.surface, trained.std)
        comparison = compare(trained, copy, self.training.spread, weights=weights)
        cover, floor = abs(comparison.details["coverage_change"]), NEGLIGIBLE * self.training.spread
        wanted = trained.std**2 + comparison.details["distance"] ** 2 + floor**2
        cover += _SHAPE * _rms(np.log((copy.std**2 + floor**2) / wanted) / 2) ** 2
        if self._needs_layers:  # Compact leaves may round too coarsely.
            bound = LAYERED.pack(reduced, LAYERED.scale(reduced, self.training.spread))[1]
            cover += max(bound / float(self.training.tolerance[0]) - 1, 0)
        figures = {
            "mean_max": float(np.abs(copy.mean - trained.mean).max()),
            "mean_rms": _rms(copy.mean - trained.mean),
            "std_rms": _rms(copy.std - trained.std),
            "typical_std": _rms(trained.std),
        }
        return Choice(reduced, (comparison.loss or 0) + cover, figures)


def _rms(values: FloatArray) -> float:
    return float(np.sqrt(np.mean(values**2)))
