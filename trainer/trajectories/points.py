"""Sort a table's rows by track and time, leaving out those incomplete, flagged or repeated."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import columns_named, counted

_MARKS = ("manuallymarkedoutlier", "algorithmmarkedoutlier", "importmarkedoutlier")
_YES, _NO = ("true", "t", "1", "yes"), ("false", "f", "0", "no")


class Points(NamedTuple):
    """Rows in order of track, then of time. `rows` are their places in the table, or -1."""

    rows: IntArray
    tracks: IntArray
    time: FloatArray
    positions: FloatArray

    @classmethod
    def complete(
        cls,
        table: Table,
        id_column: str | None,
        joined: bool,
        seconds: FloatArray,
        positions: FloatArray,
        others: dict[str, FloatArray],
        keep_outliers: bool,
    ) -> "Points":
        """The rows that lack none of these, nor of the (n, k) `others`. Says what it leaves out.

        If rows are to be `joined` into steps, one with no id is left out, and a table with no ids
        is one track. Otherwise each row without an id is a track of its own.
        """
        given = {"time": seconds[:, None], "position": positions}
        lacking = {what: np.isnan(values).any(axis=1) for what, values in given.items()}
        tracks = np.arange(len(table)) * (not joined)
        if id_column:
            labels, codes = table.codes(id_column)
            if all(label.endswith(".0") for label in labels):  # whole numbers, saved as floats
                labels = [label.removesuffix(".0") for label in labels]
            # A hash gives an id the same number in every table of a stream.
            hashes = (hashlib.blake2b(label.encode(), digest_size=7).digest() for label in labels)
            tracks = np.where(codes < 0, tracks, np.array([*map(int.from_bytes, hashes), 0])[codes])
            lacking["track"] = (codes < 0) & joined
        lacking |= {what: np.isnan(values).any(axis=1) for what, values in others.items()}
        whole = ~np.any(list(lacking.values()), axis=0)
        why = ", ".join(f"{m.sum():,} with no {what}" for what, m in lacking.items() if m.any())
        if not len(rows := np.flatnonzero(whole & ~flagged_rows(table, keep_outliers))):
            why = why or "all are marked as outliers"
            raise InputError(f"{table.name} has no complete row: {why}. Choose other columns.")
        if why:
            table.remark(f"left out {(~whole).sum():,} of {len(table):,} rows: {why}.")
        rows = rows[np.lexsort((seconds[rows], tracks[rows]))]
        return cls(rows, tracks[rows], seconds[rows], positions[rows])

    def take(self, index: IntArray) -> "Points":
        return Points(self.rows[index], self.tracks[index], self.time[index], self.positions[index])


def without_repeats(table: Table, points: Points, most: float) -> Points:
    """One row for each track and time. Refuses them if more than the share `most` disagree."""
    repeat = (np.diff(points.tracks) == 0) & (np.diff(points.time) == 0)
    clash = repeat & np.diff(points.positions, axis=0).any(axis=1)
    if clash.sum() > most * len(points.rows):
        raise InputError(
            f"{table.where_is(int(points.rows[clash.argmax() + 1]))}: the track is in two places "
            f"at one time ({counted(int(clash.sum()), 'row')}). Check --id and --time; if the "
            "table holds several recordings, choose one with --where."
        )
    if repeat.any():
        rows = counted(int(repeat.sum()), "row")
        table.remark(f"left out {rows} with a repeated track and time.")
    return points.take(np.flatnonzero(np.append(True, ~repeat)))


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
