"""Rows that their source marks as not to be used."""

from collections.abc import Sequence

import numpy as np

from kriglet.trainer.core.arrays import BoolArray
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import columns_named, counted

_MARKS = ("manuallymarkedoutlier", "algorithmmarkedoutlier", "importmarkedoutlier")
_YES, _NO = ("true", "t", "1", "yes"), ("false", "f", "0", "no")


def flagged_rows(table: Table, keep_outliers: bool = False) -> BoolArray:
    """(n,) the rows that Movebank's flags mark as outliers, or a receiver as having no fix."""

    def says(name: str, words: Sequence[str]) -> BoolArray:
        found = columns_named(table.columns, [name])
        labels, codes = table.codes(found[0]) if found else ([], np.full(len(table), -1))
        return np.array([*(label.lower() in words for label in labels), False])[codes]

    marked = np.any([says(name, _YES) for name in _MARKS], axis=0)
    marked = says("visible", _NO) | (marked & ~says("manuallymarkedvalid", _YES))
    marked &= not keep_outliers
    for rows, why in ((marked, "marked as an outlier"), (lost := says("fix", ["none"]), "no fix")):
        if rows.any():
            table.remark(f"left out {counted(int(rows.sum()), 'row')}: {why}.")
    return np.asarray(marked | lost)
