"""Sample a trained regressor's mean and std: the data that a device's approximation is fit to.

A `Surface` is the trained regressor. Ticks are its inputs as integers, value · 10^decimals.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from kriglet.codegen.field import layout
from kriglet.codegen.field.grid import Grid
from kriglet.codegen.field.samples import WeightedQueries, draw_samples, relevance, typical_queries
from kriglet.codegen.loss import NEGLIGIBLE, Predictions
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.surfaces.postprocess import MOST_RATIO
from kriglet.trainer.surfaces.stored_predictions import StoredSurface
from kriglet.trainer.surfaces.surface import Surface

_SAMPLES_PER_SITE = 12  # a training location itself, and points in the gaps around it
_MIN_SAMPLES, _MAX_SAMPLES = 10_000, 240_000  # for each of up to 3 inputs; and a cap on the time
TESTS, _TEST_SEED = 3000, 1 << 32  # held-out queries, with a seed that no `verify` is likely to use
# Rounding may move an answer by under 1 % of the target's std, and a quarter of the predictive std.
_OF_SPREAD, _OF_UNCERTAINTY = 0.0095, 0.24


@dataclass(frozen=True)
class TrainingSamples:
    """The trained model's predictions at weighted `samples`.

    channels: (n, 2 · outputs) the first output's mean, its std, the second's mean, and so on.
        For a log target their logarithms, so that the device needs one exponential for each.
    tests, trained: typical queries that no fit sees, as ticks, and the model's answers to them.
    """

    surface: Surface
    grid: Grid
    samples: WeightedQueries
    channels: FloatArray
    tests: IntArray
    trained: Predictions

    @classmethod
    def of(cls, surface: Surface, count: int | None = None) -> Self:
        """Query the model at about `count` points, or take those that a converted one stores."""
        inputs, outputs = len(surface.inputs), len(surface.outputs)
        if inputs > layout.MAX_INPUTS or outputs > layout.MAX_OUTPUTS:
            raise InputError(
                f"a device takes at most {layout.MAX_INPUTS} inputs and {layout.MAX_OUTPUTS} "
                f"outputs, and this model has {inputs} and {outputs}. Train on fewer columns."
            )
        grid = Grid.around(surface)
        if not isinstance(surface, StoredSurface):
            samples = draw_samples(surface, grid, count or sample_count(surface), seed=0)
            tests = typical_queries(surface, grid, TESTS, _TEST_SEED)
            channels = channels_of(surface, grid.values(np.concatenate([tests, samples.ticks])))
        else:
            kept = surface.kept
            ticks, tests = grid.ticks(kept.samples.queries), grid.ticks(kept.tests.queries)
            samples = WeightedQueries(ticks, kept.weights, kept.is_site, kept.is_anywhere)
            channels = np.concatenate([_interleaved(*a[1:]) for a in (kept.tests, kept.samples)])
        if not np.isfinite(channels).all():
            raise InputError("the model's predictions are not finite. Train it again.")
        moments = moments_of(surface, channels[: len(tests)])
        trained = Predictions(moments[:, 0::2], moments[:, 1::2])
        stds = moments_of(surface, channels[len(tests) :])[:, 1::2]
        weights = samples.weights * relevance(surface, stds).min(axis=1) ** 2
        samples = samples._replace(weights=weights / weights.sum())
        return cls(surface, grid, samples, channels[len(tests) :], tests, trained)

    @cached_property
    def moments(self) -> FloatArray:
        """The channels in the target's own units."""
        return moments_of(self.surface, self.channels)

    @cached_property
    def spread(self) -> FloatArray:
        """Each target's standard deviation; for a constant target, its size or else 1."""
        size, spread = np.abs(self.moments[:, ::2]).max(axis=0), self.surface.spread
        return np.where(spread > 1e-14 * size, spread, np.where(size > 0, size, 1))

    @cached_property
    def uncertainty(self) -> FloatArray:
        """Each output's RMS predictive std near the data, but at least a negligible distance."""
        weights = self.samples.weights * ~self.samples.is_anywhere
        typical = np.sqrt(np.average(self.moments[:, 1::2] ** 2, axis=0, weights=weights))
        return np.maximum(typical, NEGLIGIBLE * self.spread)

    @property
    def floor(self) -> float:
        """The least mean: a little above 0 for a target that cannot be negative, else −∞."""
        is_bounded = self.surface.intervals is not None and not self.surface.log
        return NEGLIGIBLE * float(self.spread[0]) if is_bounded else -np.inf

    @cached_property
    def tolerance(self) -> FloatArray:
        """For each output, the worst-case rounding error that a leaf may have.

        A small predictive std tightens it only with one output, as 30-bit leaves take no more.
        """
        if len(self.spread) > 1:
            return _OF_SPREAD * self.spread
        most, postprocess = _OF_UNCERTAINTY * self.uncertainty, self.surface.postprocess
        # A skewed target's extrapolated std is capped at MOST_RATIO · mean, and takes on its error.
        is_capped = self.surface.intervals and postprocess and postprocess.extrapolates.any()
        return np.minimum(_OF_SPREAD * self.spread, most) / (MOST_RATIO if is_capped else 1)


def moments_of(surface: Surface, channels: FloatArray) -> FloatArray:
    return np.exp(np.minimum(channels, 300)) if surface.log else channels


def sample_count(surface: Surface, words: int = _MAX_SAMPLES) -> int:
    """How many samples to draw: 12 · min(training locations, budget in words), within limits."""
    wanted = min(_SAMPLES_PER_SITE * len(surface.points), 12 * words, _MAX_SAMPLES)
    return max(wanted, _MIN_SAMPLES * min(len(surface.inputs), 3))


def channels_of(surface: Surface, values: FloatArray) -> FloatArray:
    """The trained model's channels at queries in the user's units. A log target is log-normal:
    log(mean) = μ + σ²/2, and log(std) = log(mean) + log(exp(σ²) − 1) / 2."""
    mean, std = surface.predict(values)
    if surface.log:
        variance = np.maximum(std**2, 1e-18)
        mean = mean + variance / 2
        std = mean + (variance + np.log(-np.expm1(-variance))) / 2
    return _interleaved(mean, std)


def _interleaved(mean: FloatArray, std: FloatArray) -> FloatArray:
    return np.stack([mean, std], axis=2).reshape(len(mean), -1)
