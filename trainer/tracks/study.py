"""The fitted tracks of one table of GPS fixes: a single one, or one for each animal of a study.

This sends each row of a query to its own track, and stores the tracks together.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import counted, listed, quoted, suggestion
from kriglet.trainer.tracks.data.reading import read_times
from kriglet.trainer.tracks.data.rows import id_column, rows_by_id
from kriglet.trainer.tracks.track import COLUMNS, Track

log = logging.getLogger(__name__)

MOST_ROWS = 20_000_000  # of a regular track


@dataclass(frozen=True)
class Study:
    """The tracks by their ids. With no `id_column` there is one, whose id is the empty text.
    `error_column` is what `--error` named."""

    tracks: dict[str, Track]
    id_column: str | None = None
    error_column: str | None = None

    def choose(self, name: str | None) -> str:
        """The id `name`, checked; or by default that of the track with the most fixes."""
        if name is None:
            return max(self.tracks, key=lambda key: len(self.tracks[key].trip.times))
        if self.id_column is None:
            raise InputError("this model holds one track, which has no name. Leave out --serve.")
        if name not in self.tracks:
            advice = suggestion(name, list(self.tracks), "tracks")
            raise InputError(f"the model has no track {quoted(name)}. {advice}")
        return name

    def predict(self, table: Table, latent: bool) -> Columns:
        """Each row's latitude, longitude and deviations, from the track that it belongs to."""
        first = next(iter(self.tracks.values()))
        column = id_column(table, self.id_column if (self.id_column or "") in table else None, 0)
        times = read_times(table, first.time_column, column)
        first.clock.check(times, table.name)
        values = np.full((len(table), 4), np.nan)
        for track, rows in self._rows_by_track(table, column, times.seconds):
            known = None if latent else track.trip.errors
            errors = known and known.like(table.take(rows), self.error_column)
            values[rows] = track.at(times.seconds[rows], latent, errors)
        if missing := int(np.isnan(values[:, 0]).sum()):
            span = f"the track's ({first.clock.span(first.trip.path.times)})"
            log.warning(
                "%s: no position for %s of the rows, which have no time within %s.",
                *(table.name, f"{missing:,}", "a track of theirs" if self.id_column else span),
            )
        return dict(zip(COLUMNS, values.T, strict=True))

    def times(self, every: float | None) -> dict[str, FloatArray]:
        """For each track: the multiples of `every` seconds within it; or with none the rows of its
        path, or even steps if it has no path."""
        paths = {name: track.trip.path.times for name, track in self.tracks.items()}
        if every is None:
            nodes = {name: track.posterior.nodes for name, track in self.tracks.items()}
            return {name: rows if len(rows) > 2 else nodes[name] for name, rows in paths.items()}
        ends = {k: (np.ceil(v[0] / every), np.floor(v[-1] / every) + 1) for k, v in paths.items()}
        if not 0 < (count := sum(end - first for first, end in ends.values())) <= MOST_ROWS:
            raise InputError(
                f"--every {every:g} s gives {count:,.0f} rows, and there may be 1 to "
                f"{MOST_ROWS:,}. Pass a {'longer' if count else 'shorter'} step."
            )
        return {k: np.clip(every * np.arange(*v), *paths[k][[0, -1]]) for k, v in ends.items()}

    def labelled(self, times: dict[str, FloatArray]) -> Columns:
        """The id and time columns of a table that has these times for each track."""
        seconds, columns = np.concatenate(list(times.values())), {}
        if self.id_column:
            columns[self.id_column] = np.repeat(list(times), list(map(len, times.values())))
        is_date = next(iter(self.tracks.values())).clock.is_date
        return {**columns, "time": np.rint(seconds * 1e6).astype("M8[us]") if is_date else seconds}

    def summary(self) -> dict[str, Any]:
        if self.id_column is None:
            return {**self.tracks[""].summary(), "parameters": self.tracks[""].parameters}
        rows = [{"id": name, **track.summary()} for name, track in self.tracks.items()]
        totals = {key: sum(row[key] for row in rows) for key in ("fixes", "doubted", "distance_m")}
        return {"id_column": self.id_column, **totals, "tracks": rows}

    def to_record(self) -> Record:
        if self.id_column is None:
            record = self.tracks[""].to_record()
        else:
            record = Record({"id_column": self.id_column, "ids": list(self.tracks)}, version=2)
            for number, track in enumerate(self.tracks.values()):
                record.put(f"track {number}", track.to_record())
        record.values["error_column"] = self.error_column
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        values = record.values
        error = values.get("error_column") and str(values["error_column"])
        if "ids" not in values:
            return cls({"": Track.from_record(record)}, None, error)
        parts = {str(name): record.part(f"track {k}") for k, name in enumerate(values["ids"])}
        if not parts:
            raise ValueError("a study with no track")
        tracks = {name: Track.from_record(part) for name, part in parts.items()}
        return cls(tracks, str(values["id_column"]), error)

    def _rows_by_track(
        self, table: Table, column: str | None, seconds: FloatArray
    ) -> Iterator[tuple[Track, IntArray]]:
        """Each track's rows: by their ids, or by their times if the tracks never overlap."""
        if self.id_column is None:
            yield self.tracks[""], np.arange(len(table))
        elif column:
            groups = rows_by_id(table, column)
            if unknown := [name for name in groups if name not in self.tracks]:
                table.remark(f"the model has no track for {listed(unknown, 4)}.", column)
            yield from ((self.tracks[k], rows) for k, rows in groups.items() if k in self.tracks)
        else:
            spans = sorted(tuple(track.trip.path.times[[0, -1]]) for track in self.tracks.values())
            if (np.diff(np.ravel(spans)) < 0).any():
                raise InputError(
                    f"the model holds {counted(len(spans), 'track')}, and {table.name} does not "
                    f"say which it asks about. Add a column {quoted(self.id_column)}."
                )
            for track in self.tracks.values():
                yield track, np.flatnonzero(track.trip.path.holds(seconds))
