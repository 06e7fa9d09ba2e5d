"""Choose which approximation of a trained regressor (a `Surface`) a device will hold.

The candidate forms are a 16-bit k-d tree of kernel sums (a "field"), then sums of trees (layers)
with wider numbers. Each fits the budget, and is scored against the trained model at held-out
points:

    shortfall = loss + |change of coverage| + a penalty on the std + any excess of rounding error
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kriglet.codegen.blob import CONTAINER_BYTES
from kriglet.codegen.field.quantize import Quantized
from kriglet.codegen.field.reduction import FieldReducer
from kriglet.codegen.field.samples import relevance
from kriglet.codegen.field.training_samples import TrainingSamples, sample_count
from kriglet.codegen.layered import postprocess
from kriglet.codegen.layered.reduced import ReducedLayers
from kriglet.codegen.layered.reduction import LayeredReducer, needs_layers
from kriglet.codegen.loss import NEGLIGIBLE, Predictions, compare
from kriglet.codegen.program import over_budget
from kriglet.codegen.regressor import drift, interval
from kriglet.codegen.regressor.engines import Reduced
from kriglet.trainer.core.scores import rmse
from kriglet.trainer.surfaces.stored_predictions import StoredSurface
from kriglet.trainer.surfaces.surface import Surface

_SUFFICIENT = 0.025  # A shortfall this small is not worth a slower form, or newer firmware.
# For a converted model. Nothing has checked its deviation against real errors, and one that is too
# wide hides a loss: 0.7 % stood for 5 % more real error in benchmarks/convert.py.
_SUFFICIENT_IF_CONVERTED = 0.005
# A slower form must cut the shortfall to this share: of the fastest form's, or of a later one's.
_CLEARLY_BETTER, _BETTER = 0.6, 0.9
_STD_PENALTY = 0.1  # the coverage that is lost to a squared error of 1 in the log std
# A thrifty export makes a smaller model, and so saves time with fewer samples:
_THRIFTY_SAMPLES = (44_000, 2.5, 100_000)  # the least; per training location; the most


class Choice(NamedTuple):
    reduced: Reduced  # the approximation, still in floats
    shortfall: float
    figures: dict[str, float]  # its errors against the trained model, which `export` prints
    quantized: Quantized | None  # its words, if they are known already


class Chooser:
    """Samples a surface once; `within` then gives the reduced model for any budget.

    Each engine's reducer yields `candidates`, the fastest first: a model, the share by which its
    rounding error passes the tolerance, and its quantized words if they were computed for that.
    thrifty: stop short of a budget where further bytes gain next to nothing.
    """

    def __init__(self, surface: Surface, most_bytes: int, thrifty: bool = False) -> None:
        kinds: list[Any] = [] if needs_layers(surface) else [FieldReducer]
        if len(surface.outputs) == 1 or not kinds:
            kinds.append(LayeredReducer)
        words = interval.WORDS * (surface.intervals is not None)
        words += drift.BLOCK_WORDS * (surface.drift is not None)
        self._extra = CONTAINER_BYTES + 4 * (words + postprocess.size_in_words(surface.postprocess))
        self.least, self._thrifty = kinds[0].smallest_bytes(surface) + self._extra, thrifty
        self._check(most_bytes)
        samples = sample_count(surface, most_bytes // 4)
        if thrifty and not surface.categories:
            fewest, each, most = _THRIFTY_SAMPLES
            samples = min(samples, int(np.clip(each * len(surface.points), fewest, most)))
        self.training = TrainingSamples.of(surface, samples)
        self._reducers = [kind(self.training) for kind in kinds]

    def within(self, budget: int, try_wide: bool = True) -> Choice:
        """The fastest form, unless it falls short and a slower one does clearly better."""
        self._check(budget)
        surface, room = self.training.surface, budget - self._extra
        candidates = (each for r in self._reducers for each in r.candidates(room, self._thrifty))
        choices = (self._measured(*candidate) for candidate in candidates)
        best, is_converted = next(choices), isinstance(surface, StoredSurface)
        sufficient = _SUFFICIENT_IF_CONVERTED if is_converted else _SUFFICIENT
        is_capped = surface.postprocess is not None  # Its first form may be kept small for speed.
        to_beat = (_BETTER if is_capped or is_converted else _CLEARLY_BETTER) * best.shortfall
        while try_wide and best.shortfall > sufficient and (choice := next(choices, None)):
            if choice.shortfall < to_beat:
                best, to_beat = choice, _BETTER * choice.shortfall
        if surface.postprocess is None:
            return best
        assert isinstance(best.reduced, ReducedLayers)
        post = postprocess.on_grid(surface.postprocess, best.reduced.grid)
        reduced = replace(best.reduced, postprocess=post, never_negative=bool(surface.intervals))
        return best._replace(reduced=reduced, quantized=None)

    def _check(self, budget: int) -> None:
        if budget < self.least:
            raise over_budget(budget, self.least)

    def _measured(self, reduced: Reduced, excess: float, quantized: Quantized | None) -> Choice:
        """Score a candidate. Its std should be √(trained variance + its own squared error)."""
        trained, node = self.training.trained, Predictions(*reduced.predict(self.training.tests))
        weights = relevance(self.training.surface, trained.std)
        comparison = compare(trained, node, self.training.spread, weights=weights)
        floor = NEGLIGIBLE * self.training.spread
        wanted = trained.std**2 + comparison.details["distance"] ** 2 + floor**2
        penalty = abs(comparison.details["coverage_change"])
        penalty += _STD_PENALTY * float(np.mean(np.log((node.std**2 + floor**2) / wanted) ** 2)) / 4
        figures = {
            "mean_max": float(np.abs(node.mean - trained.mean).max()),
            "mean_rms": rmse(trained.mean, node.mean),
            "std_rms": rmse(trained.std, node.std),
            "typical_std": float(np.sqrt(np.mean(trained.std**2))),
        }
        return Choice(reduced, (comparison.loss or 0) + (penalty + excess), figures, quantized)
