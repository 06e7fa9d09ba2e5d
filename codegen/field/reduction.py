"""Reduce a surface to the 16-bit field that is closest to it within a budget."""

import numpy as np

from kriglet.codegen.field import layout
from kriglet.codegen.field.fitting import FieldFitter
from kriglet.codegen.field.pruning import Forest, Goal
from kriglet.codegen.field.reduced import GridKernel, ReducedField
from kriglet.codegen.field.training_samples import TrainingSamples
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.surfaces.surface import Surface

# No byte is spent once the error is this share of the predictive deviation.
_CLOSE_ENOUGH, _THRIFTILY_CLOSE = 0.005, 0.07
# A thrifty reducer stops where doubling the size would lower the node's error by under 0.3 %.
THRIFTY_GAIN = 0.01


def smallest_field_bytes(surface: Surface) -> int:
    """The size of a field with one leaf and no terms."""
    inputs, outputs = len(surface.inputs), len(surface.outputs)
    table = layout.TABLE_WINDOW * layout.TABLE_COLUMNS
    return 4 * (layout.table_offset(inputs, outputs) + table + layout.leaf_words(outputs))


class Reducer:
    """Fits cells to the samples once; `within` then gives the field for any budget."""

    def __init__(self, training: TrainingSamples) -> None:
        self.training, surface = training, training.surface
        self._fitter = FieldFitter.of(training, GridKernel.of(surface.parts, training.grid.step))
        self._forest = Forest(self._fitter, [np.arange(len(training.channels))], training.grid.top)

    @property
    def spread(self) -> FloatArray:
        """Each target's deviation; for a constant target, its size or else 1."""
        return self.training.spread

    def within(self, budget: int, thrifty: bool = False) -> ReducedField:
        """The best field of at most `budget` bytes, no fewer than `smallest_field_bytes`.

        thrifty: stop where further bytes gain next to nothing.
        """
        surface, variance = self.training.surface, self._fitter.predictive_variance
        outputs = len(surface.outputs)
        goal = Goal(
            budget // 4 - layout.table_offset(len(surface.inputs), outputs),
            variance * (_THRIFTILY_CLOSE if thrifty else _CLOSE_ENOUGH) ** 2,
            variance * THRIFTY_GAIN * thrifty,
        )
        (root,) = self._forest.grow(goal).roots
        return ReducedField(self.training.grid, self._fitter.kernel, root, outputs, surface.log)
