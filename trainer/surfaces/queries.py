"""Read a regressor's inputs from a table, and mark the rows beyond its training data."""

import logging
from collections.abc import Sequence

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.surfaces.levels import Levels, numbered
from kriglet.trainer.tables import Table

logger = logging.getLogger(__name__)


def read_queries(
    table: Table,
    inputs: Sequence[str],
    position: tuple[int, int] | None,
    levels: Levels | None = None,
) -> tuple[FloatArray, BoolArray]:
    """A model's inputs (m, d) in the rows that have them all, and the mask of those rows.

    A position may come under other obvious names, or in a projected system. A category of `levels`
    may be blank.
    """
    columns, levels = dict(enumerate(inputs)), levels or {}
    if position is not None:
        named = [inputs[axis] for axis in position]
        degrees = table.positions(*(named if all(name in table for name in named) else ()))
        columns.update(zip(position, table.origin.position_columns or (), strict=True))
    numeric = [axis for axis in columns if axis not in levels]
    numbers, kept = np.empty((len(table), 0)), np.ones(len(table), bool)
    if numeric:
        numbers, kept = table.complete([columns[axis] for axis in numeric])
    values = np.empty((len(numbers), len(inputs)))
    values[:, numeric] = numbers
    if position is not None:
        values[:, position] = degrees[kept]
    for axis, known in levels.items():
        labels, codes = table.labels(table.resolve(inputs[axis]), known)
        values[:, axis] = numbered(inputs[axis], labels, codes[kept], known)
    return values, kept


def mark_outside(table: Table, kept: BoolArray, flags: BoolArray, effect: str = "") -> BoolArray:
    """The column `outside`, from the `kept` rows' flags. A warning states the `effect`."""
    column = np.zeros(len(kept), bool)
    column[kept] = flags
    if count := int(column.sum()):
        logger.warning(
            '%s: %s outside the range of the training data, marked in the column "outside". %s',
            *(table.name, "1 row lies" if count == 1 else f"{count:,} rows lie"),
            effect or "The model can only guess there.",
        )
    return column
