"""Turn a device's integer answers (ticks, value · 10^decimals) into a regressor's predictions."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from kriglet.codegen.field.grid import from_ticks
from kriglet.codegen.loss import Predictions
from kriglet.codegen.program import OUTSIDE, SATURATED, Answer
from kriglet.codegen.regressor.interval import ends
from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.core.model import Columns
from kriglet.trainer.core.text import counted
from kriglet.trainer.surfaces.queries import mark_outside
from kriglet.trainer.tables import Table

if TYPE_CHECKING:
    from kriglet.codegen.regressor.program import FieldProgram

logger = logging.getLogger(__name__)


def decode(program: "FieldProgram", answers: Sequence[Answer]) -> FloatArray:
    """(n, 2 · outputs): the means, then the deviations; NaN for what was not answered."""
    ticks = np.full((len(answers), 2 * len(program.outputs)), np.nan)
    for row, answer in zip(ticks, answers, strict=True):
        if answer.has_values:
            row[: len(answer.values)] = answer.values[: len(row)]
    return from_ticks(ticks, np.tile(program.scale.decimals, 2))


def predictions(program: "FieldProgram", answers: Sequence[Answer]) -> Predictions:
    """The means and deviations, with the 95 % interval that the C would compute from each pair."""
    mean, std = np.hsplit(decode(program, answers), 2)
    if not program.has_interval:
        return Predictions(mean, std)
    body = program.blob.body
    intervals = [Answer(status, ends(body, *v) if len(v) == 2 else v) for status, v in answers]
    return Predictions(mean, std, *np.hsplit(decode(program, intervals), 2))


def table_columns(
    program: "FieldProgram", table: Table, kept: BoolArray, answers: Sequence[Answer]
) -> Columns:
    """The columns that `predict` adds, from one answer for each row of `table` that is `kept`."""
    arrays = {k: v for k, v in predictions(program, answers)._asdict().items() if v is not None}
    suffixes = [""] if len(program.outputs) == 1 else [f"_{name}" for name in program.outputs]
    names = [kind + suffix for kind in arrays for suffix in suffixes]
    values = np.full((len(kept), len(names)), np.nan)
    values[kept] = np.hstack([*arrays.values()])
    columns: Columns = dict(zip(names, values.T, strict=True))
    statuses = np.array([answer.status for answer in answers], int)
    effect = "The node answers as at the nearest edge, and its std is too small there."
    if program.reaches:  # Some input extrapolates.
        effect = "The node extrapolates there, with a wider interval."
    columns["outside"] = mark_outside(table, kept, statuses & OUTSIDE > 0, effect)
    if program.reaches:
        columns["saturated"] = np.zeros(len(kept), bool)
        columns["saturated"][kept] = statuses & SATURATED
        if count := int(columns["saturated"].sum()):
            logger.warning(
                '%s: the node saturates in %s, marked in the column "saturated". Its answer '
                "has stopped following an input there, and its std is too small.",
                *(table.name, counted(count, "row")),
            )
    return columns
