"""Approximate a trained regressor, within a budget of bytes, by a k-d tree of kernel sums.

Samples of its mean and std go in. The tree (a "field") is grown by cost-complexity pruning. If
`thrifty`, it stops short of the budget where further bytes gain next to nothing.
"""

from collections.abc import Iterator

import numpy as np

from kriglet.codegen.field import layout
from kriglet.codegen.field.fitting import FieldFitter
from kriglet.codegen.field.pruning import Forest, Goal
from kriglet.codegen.field.reduced import ReducedField
from kriglet.codegen.field.training_samples import TrainingSamples
from kriglet.trainer.surfaces.surface import Surface

# No byte is spent once the RMS error is this share of the predictive std. 0.07 is a loss of 0.24 %.
_TARGET_ERROR, _THRIFTY_TARGET_ERROR = 0.005, 0.07
_THRIFTY_GAIN = 0.01  # a `Goal.min_gain`, at which twice the size lowers the error by under 0.3 %


class FieldReducer:
    """Gives the field for any budget, and keeps the fitted cells for the next."""

    def __init__(self, training: TrainingSamples) -> None:
        self._training, self._fitter = training, FieldFitter(training, training.surface.parts)
        self._forest = Forest(self._fitter, [np.arange(len(training.channels))], training.grid.top)

    @staticmethod
    def smallest_bytes(surface: Surface) -> int:
        """The size of a field with one leaf and no terms."""
        inputs, outputs = len(surface.inputs), len(surface.outputs)
        table = layout.TABLE_WINDOW * layout.TABLE_COLUMNS
        return 4 * (layout.table_offset(inputs, outputs) + table + layout.leaf_words(outputs))

    def within(self, budget: int, thrifty: bool = False) -> ReducedField:
        """The best field of at most `budget` bytes, which is no fewer than `smallest_bytes`."""
        surface, variance = self._training.surface, self._fitter.predictive_variance()
        outputs = len(surface.outputs)
        goal = Goal(
            budget // 4 - layout.table_offset(len(surface.inputs), outputs),
            variance * (_THRIFTY_TARGET_ERROR if thrifty else _TARGET_ERROR) ** 2,
            variance * _THRIFTY_GAIN * thrifty,
        )
        (root,), _ = self._forest.grow(goal)
        return ReducedField(self._training.grid, self._fitter.kernel, root, outputs, surface.log)

    def candidates(self, budget: int, thrifty: bool) -> Iterator[tuple[ReducedField, float, None]]:
        """For `choice.Chooser`: the field, its excess rounding error (none), and no words yet."""
        yield self.within(budget, thrifty), 0.0, None  # The ridge keeps rounding within tolerance.
