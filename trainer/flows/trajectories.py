"""From a table of trajectories to frames, with one reading for each vehicle in each frame."""

import re
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.flows.frames import Frames, inside
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import alphanumeric, counted, quoted
from kriglet.trainer.trajectories.columns import TrackColumns
from kriglet.trainer.trajectories.jumps import step_weights
from kriglet.trainer.trajectories.points import Ids, Points, without_repeats
from kriglet.trainer.units.durations import parse_duration
from kriglet.trainer.units.geo import metres_per_degree, unwrap_longitudes

MAX_FRAMES, MAX_READINGS, MAX_MAGNITUDE = 1_000_000, 5_000_000, 1e15
_BREAK = 10  # usual steps without a row, after which an id may be another vehicle's
_MOST_CLASHES = 0.01  # of the rows
_FRAMES_ACROSS = 30  # that a fast vehicle takes to cross the area, when no length is given


class Cut(NamedTuple):
    """frames; row_frames: (rows,) each row's frame number, or NaN if it has no time;
    ends: the last point of each track that may go on in a later table."""

    frames: Frames | None
    row_frames: FloatArray
    ends: Points


@dataclass(frozen=True)
class Framing:
    """How tables become frames. Frame i runs from i · length up to (i + 1) · length.

    dated: whether times are seconds from 1970, and not plain numbers.
    meridian: for degrees, the longitude that others are unwrapped about.
    """

    columns: TrackColumns
    length: float
    dated: bool
    meridian: float = 0.0
    keep_outliers: bool = False

    @classmethod
    def suiting(
        cls,
        table: Table,
        columns: TrackColumns,
        length: float | str | None,
        keep_outliers: bool = False,
    ) -> Self:
        """With no length given, one in which a fast vehicle crosses a thirtieth of the area."""
        longitudes = columns.positions(table, keep_outliers)[:, 0]
        longitudes = longitudes[~np.isnan(longitudes)] if columns.degrees else np.zeros(0)
        meridian = float(np.median(unwrap_longitudes(longitudes))) if len(longitudes) else 0.0
        dated = table.times(columns.time, columns.track).is_date
        framing = cls(columns, 1.0, dated, meridian, keep_outliers)
        if length is not None:
            return replace(framing, length=framing._parse(length))
        points = framing._points(table)[0]
        within = (np.diff(points.tracks) == 0) & (np.diff(points.time) > 0)
        steps = np.diff(points.time)[within] if within.any() else np.diff(np.unique(points.time))
        length = float(f"{np.median(steps):.4g}") if len(steps) else 1.0
        if within.any():
            stride = np.quantile(np.hypot(*np.diff(points.positions, axis=0)[within].T), 0.9)
            across = np.ptp(np.quantile(points.positions, [0.01, 0.99], axis=0), axis=0).max()
            length *= min(max(round(across / (_FRAMES_ACROSS * stride)), 1), 50) if stride else 1
        unit = " s" if framing.dated else f" in {quoted(columns.time)}"
        table.remark(f"a frame lasts {length:g}{unit} (--frame).")
        return replace(framing, length=length)

    def placed(self, positions: FloatArray) -> FloatArray:
        """(n, 2) positions, with any longitude brought within 180° of the meridian."""
        if not self.columns.degrees:
            return positions
        turns = np.round((positions[:, 0] - self.meridian) / 360)
        return positions - np.outer(turns, [360, 0])

    def frames(self, table: Table, sites: FloatArray | None = None) -> tuple[Frames, FloatArray]:
        """The frames of a table that must have some, and each row's frame number.

        Warns if many readings lie beyond `sites`, the positions that a model was trained on.
        """
        frames, row_frames, _ = self.cut(table)
        if frames is None:
            raise self.no_velocities(table)
        if sites is not None and (share := np.mean(~inside(sites, frames.positions))) > 0.05:
            advice = "Check the place and the units."
            remark = f"{share:.0%} of the readings lie outside the training area. {advice}"
            table.remark(remark, self.columns.input_names[0])
        return frames, row_frames

    def no_velocities(self, table: Table) -> InputError:
        return InputError(
            f"{table.name} gives no velocity: no track has rows at two times. Check --id and "
            "--time, or name velocity columns with --velocity VX,VY."
        )

    def cut(self, table: Table, earlier: Points | None = None, doubts: bool = True) -> Cut:
        """A table's frames, with velocities from its columns or else from each track's steps.

        `earlier` holds the ends of the tracks in the table before, if this one continues it.
        Without `doubts`, jumps stand as they are, as a score needs them.
        """
        points, time = self._points(table)
        row_frames = self._numbers(time)
        span = np.ptp(row_frames[points.rows]) + 1
        if span > MAX_FRAMES or np.abs(row_frames[points.rows]).max() > 2**52:
            raise InputError(
                f"{table.name} spans {span:,.0f} frames of {self.length:g}, past the limit of "
                f"{MAX_FRAMES:,}. Pass a longer --frame, or choose a period with --where."
            )
        points = without_repeats(table, points, _MOST_CLASHES)
        if self.columns.velocity:
            velocities = self.columns.velocities(table)[points.rows]
            ends = points.take(points.rows[:0])
        else:
            if earlier is not None and (earlier.time < points.time.min()).all():
                both = Points._make(map(np.concatenate, zip(earlier, points, strict=True)))
                points = both.take(np.lexsort((both.time, both.tracks)))
            steps, max_gap = self._steps(points)
            if doubts and not self.keep_outliers:
                points, steps = self._with_jumps_doubted(table, points, steps)
            nothing = np.full((1, 2), np.nan)
            since, until = np.vstack([nothing, steps]), np.vstack([steps, nothing])
            velocities = np.where(np.isnan(since), until, since)
            last = np.append(np.diff(points.tracks) != 0, True)
            ends = points.take(np.flatnonzero(last & (points.time >= points.time.max() - max_gap)))
            ends = ends._replace(rows=np.full(len(ends.rows), -1))
        if np.nanmax(np.abs([*points.positions.T, *velocities.T])) > MAX_MAGNITUDE:
            raise InputError(
                f"{table.name} has a position or velocity beyond {MAX_MAGNITUDE:g}. If it stands "
                "for no value, pass it to --missing."
            )
        known = np.flatnonzero(~np.isnan(velocities[:, 0]) & (points.rows >= 0))
        if not len(known):
            return Cut(None, row_frames, ends)
        return Cut(self._averaged(table, points.take(known), velocities[known]), row_frames, ends)

    def _parse(self, length: float | str) -> float:
        value, has_unit = parse_duration(length)
        if not value > 0:
            raise InputError(
                f"--frame {quoted(length)}: give a length above 0, such as 15 or 0.5s."
            )
        name = alphanumeric(self.columns.time)
        if (
            has_unit
            and not self.dated
            and re.search("frame|index|^(time)?step$|ms$|hour|min", name)
        ):
            raise InputError(
                f"--frame {length}: {quoted(self.columns.time)} is not in seconds. Give a plain "
                "number, in that column's own unit."
            )
        return value

    def _numbers(self, time: FloatArray) -> FloatArray:
        return np.floor(time / self.length + 1e-4)  # 0.3 / 0.1 is just under 3

    def _points(self, table: Table) -> tuple[Points, FloatArray]:
        """The complete rows, and every row's time."""
        columns = self.columns
        track = columns.track if not columns.velocity or (columns.track or "") in table else None
        times = table.times(columns.time, track)
        if times.is_date != self.dated:
            now, then = ("dates", "plain numbers")[:: 1 if times.is_date else -1]
            raise InputError(
                f"{table.name}: {quoted(columns.time)} holds {now}, but the model was trained on "
                f"{then}. Write the times as they were in training."
            )
        positions = self.placed(columns.positions(table, self.keep_outliers))
        others = {"velocity": columns.velocities(table)} if columns.velocity else {}
        ids = Ids(track, needed=not columns.velocity)
        points = Points.complete(table, ids, times.seconds, positions, others, self.keep_outliers)
        return points, times.seconds

    def _steps(self, points: Points) -> tuple[FloatArray, float]:
        """(n − 1, 2) the velocity from each point to the next, or NaN where a track breaks; and
        the longest time that a step may take."""
        within, intervals = np.diff(points.tracks) == 0, np.diff(points.time)
        if not within.any():
            return np.full((len(intervals), 2), np.nan), _BREAK * self.length
        max_gap = max(_BREAK * float(np.median(intervals[within])), 2 * self.length)
        within &= intervals <= max_gap
        steps = np.diff(points.positions, axis=0) / np.where(within, intervals, np.nan)[:, None]
        if self.columns.degrees:
            steps *= metres_per_degree(float(np.median(points.positions[:, 1])))[::-1]
        return steps, max_gap

    def _with_jumps_doubted(
        self, table: Table, points: Points, steps: FloatArray
    ) -> tuple[Points, FloatArray]:
        """A point between two jumps moves to the line between its neighbours, but for its
        Student-t weight. Any other jump breaks the track, as a new id would."""
        weights = step_weights(steps)
        if not (jumps := weights < 1).any():
            return points, steps
        table.remark(
            f"doubts {counted(int(jumps.sum()), 'step')} where a track jumps, such as to "
            f"{table.origin.unit} {table.row_numbers[points.rows[jumps.argmax() + 1]]}. To believe "
            "every step, pass --keep-outliers."
        )
        outliers = np.flatnonzero(jumps[:-1] & jumps[1:]) + 1
        positions, time = points.positions.copy(), points.time[:, None]
        share = (time[outliers] - time[outliers - 1]) / (time[outliers + 1] - time[outliers - 1])
        line = (1 - share) * positions[outliers - 1] + share * positions[outliers + 1]
        positions[outliers] = line + weights[outliers, None] * (positions[outliers] - line)
        steps = self._steps(points := points._replace(positions=positions))[0]
        steps[step_weights(steps) < 1] = np.nan
        return points, steps

    def _averaged(self, table: Table, points: Points, velocities: FloatArray) -> Frames:
        """One reading for each vehicle in each frame: the mean of its points there."""
        numbers = self._numbers(points.time).astype(np.int64)
        changes = (np.diff(points.tracks) != 0) | (np.diff(numbers) != 0)
        starts = np.flatnonzero(np.append(True, changes))
        if len(starts) > MAX_READINGS:
            raise InputError(
                f"{table.name} gives {len(starts):,} readings, past the limit of {MAX_READINGS:,}. "
                "Pass a longer --frame, or choose a period with --where."
            )
        counts = np.diff(starts, append=len(numbers))[:, None]
        order = np.lexsort((points.rows[starts], numbers[starts]))
        positions, velocities = (
            np.add.reduceat(values, starts)[order] / counts[order]
            for values in (points.positions, velocities)
        )
        frames, sizes = np.unique(numbers[starts], return_counts=True)
        return Frames(frames, sizes, positions, velocities, points.tracks[starts][order])

    def to_record(self) -> Record:
        record = Record(asdict(self), version=3 if self.keep_outliers else 1)
        if not self.keep_outliers:
            del record.values["keep_outliers"]
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        values, named = record.values, record.values["columns"]
        pairs = {key: tuple(named[key]) for key in ("position", "velocity") if named[key]}
        if not values["length"] > 0 or any(len(pair) != 2 for pair in pairs.values()):
            raise ValueError("not a way to cut frames")
        columns = TrackColumns(**{**named, **pairs})
        length, meridian = float(values["length"]), float(values["meridian"])
        return cls(columns, length, values["dated"], meridian, "keep_outliers" in values)
