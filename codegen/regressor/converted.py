"""Export and verify a model that was converted from another library (see convert.py).

It is exported as any regressor is. But the original is not at hand afterwards, so the node's loss
is measured against predictions that were stored at conversion and held out of the fit.
"""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from kriglet.codegen.field.samples import relevance
from kriglet.codegen.loss import Comparison, Limits, Predictions
from kriglet.codegen.program import Answer, Trial
from kriglet.codegen.regressor.program import FieldProgram
from kriglet.trainer.core.text import counted
from kriglet.trainer.surfaces.queries import read_queries
from kriglet.trainer.tables import Table

logger = logging.getLogger(__name__)

_LIMITS = Limits(loss=0.05, cover=0.02)  # what docs/reference/convert.md promises of a copy
# At a user's rows the original's answers are interpolated from those stored. An error of more than
# this many standard deviations in doing so would pass for a loss of 5 %.
_FAIR_INTERPOLATION = 0.3
_WITHOUT_NOISE = (
    "The original's deviation leaves out the noise, and so does the node's: its intervals will "
    "hold under 95 % of noisy readings."
)


class ConvertedProgram(FieldProgram):
    def trial(self, model: Any, count: int, seed: int, table: Table | None = None) -> Trial:
        """Queries that measure the node's extra error: stored ones, or the rows of `table`."""
        if table is not None:
            inside = self._within_domain(model, table)
            if inside is None:
                return Trial([], lambda answers: Comparison(None, 0))
            trial = super().trial(model, count, seed, inside)
            is_fair = model.interpolation_error() < _FAIR_INTERPOLATION
            return trial if is_fair else trial._replace(compare=partial(_device_only, trial))
        surface = self._surface_of(model)
        queries, mean, std = surface.kept.held_out
        ticks = self.field.grid.ticks(queries)
        rows = np.random.default_rng(seed).permutation(len(ticks))[:count]
        rows = rows[self.field.owners(ticks[rows]) < 0]
        original, weights = Predictions(mean[rows], std[rows]), relevance(surface, std[rows])
        trial = self._trial_at(ticks[rows], original, surface.spread, None, weights)
        caveat = _WITHOUT_NOISE if model.facts["std_includes_noise"] is False else None
        return trial._replace(limits=_LIMITS, caveat=caveat)

    def remedy(self) -> str:
        if self.filled:  # It took most of its budget.
            return super().remedy()
        if len(self.outputs) > 1:
            return "Several targets share 16-bit terms. Convert a model of each, for finer ones."
        return (
            "More flash would not help. See what it means on new rows with `verify --data`, or fit "
            "the model with fewer inputs or more noise."
        )

    def _within_domain(self, model: Any, table: Table) -> Table | None:
        """The complete rows within the domain, where the original's answers are known; or None.

        Beyond the domain the saved model answers as at the edge, just as the node does, so the two
        would agree however far both were from the original.
        """
        queries, complete = read_queries(table, self.inputs, None)
        outside = model.surface().outside(queries)
        if outside.any():
            logger.warning(
                "%s: the comparison with the trained model leaves out %s of %s, outside the "
                "domain. The node answers there as at its edge, and may be far worse than the "
                "original. Convert the model again with an X that reaches there.",
                *(table.name, counted(int(outside.sum()), "row"), f"{len(outside):,}"),
            )
        return None if outside.all() else table.take(np.flatnonzero(complete)[~outside])


def _device_only(trial: Trial, answers: Sequence[Answer]) -> Comparison:
    """The device's error against the true values, with no comparison to the original."""
    details, keys = trial.compare(answers).details, ("rows", "device_rmse", "device_coverage")
    return Comparison(None, 0, {key: details[key] for key in keys if key in details})
