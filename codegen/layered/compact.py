"""Fit a small ("compact") leaf of a k-d tree: a constant plus kernel terms, with 16-bit weights.

The targets are a regressor's mean and log std, less what earlier trees (layers) give. The fit is
`FieldFitter`'s greedy ridge regression. A leaf's head takes only two words, so that each of a
category's thousands of levels can have its own.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kriglet.codegen.field.fitting import FieldFitter
from kriglet.codegen.field.pruning import LeafOptions
from kriglet.codegen.field.reduced import Leaf
from kriglet.codegen.field.training_samples import TrainingSamples
from kriglet.codegen.layered import layout
from kriglet.codegen.layered.targets import IMPORTANCE, Targets
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.gp.kernels import Part

STD_OVERSHOOT = 0.1  # The log std's high limit passes the samples by at most this.
_MAX_STD_ERROR = 0.003  # the most that rounding may change the std, as a share of it
# A squared error in the mean has the weight 0.15 / its own sample's variance + 0.85 / the typical.
_LOCAL_SHARE = 0.15


class CompactFitter(FieldFitter):
    """Fits one of a model's `layers`, among which the tolerance for rounding is shared."""

    _TERMS_IN_2D = 10  # Two layers of these keep a query within 2,000 instructions.

    def __init__(
        self, training: TrainingSamples, parts: Sequence[Part], targets: Targets, layers: int
    ) -> None:
        super().__init__(training, parts)
        self._weights, self._channels, self._log = targets.weights, targets.channels, targets.log
        self._head_words, (mean, std) = layout.COMPACT_WORDS, training.moments.T
        of_std = training.tolerance[0] / (std.max() * np.exp(2 * STD_OVERSHOOT)) / (layers + 1)
        self._tolerance = np.array([targets.tolerance, min(of_std, _MAX_STD_ERROR)])
        typical: FloatArray | float = (1 - _LOCAL_SHARE) / targets.unit**2
        if targets.log:  # An error in a logarithm is the larger for a large mean.
            typical = (1 - _LOCAL_SHARE) * (mean / training.uncertainty[0]) ** 2
        self._precision = typical + _LOCAL_SHARE / np.maximum(targets.stds, targets.unit / 30) ** 2

    def fit(self, rows: IntArray, low: IntArray, high: IntArray) -> LeafOptions:
        """Option 0 is no leaf at all, in one word, and option m has m − 1 terms."""
        losses, words, octave, field_leaf = super().fit(rows, low, high)
        empty = self._weights[rows] @ self._channels[rows] ** 2 @ self._importance_in(rows)

        def leaf(option: int) -> Leaf | None:
            """The device stores no limits for a compact leaf, so these are ones that never bind."""
            if not option:
                return None
            fit: Leaf = field_leaf(option - 1)
            falls, rises = np.minimum(fit.weights, 0), np.maximum(fit.weights, 0)
            return replace(fit, low=fit.constant + falls.sum(0), high=fit.constant + rises.sum(0))

        return LeafOptions(np.append(empty, losses), np.append(1, words), octave, leaf)

    def _importance_in(self, rows: IntArray) -> FloatArray:
        return IMPORTANCE * [np.average(self._precision[rows], weights=self._weights[rows]), 1]

    def _first_ridge(self, samples: int) -> float:
        """More than `FieldFitter`'s, as no clipping stops the leaf overshooting between samples."""
        return 0.1 / samples**2

    def _tolerance_below(self, highest: FloatArray) -> FloatArray:
        return self._tolerance

    def _widening(self, channels: FloatArray, share: FloatArray, errors: FloatArray) -> FloatArray:
        """The std is not widened here, since a later layer would undo that."""
        return np.zeros_like(errors)
