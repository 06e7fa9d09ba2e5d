"""Cut a table of vehicles' trajectories into frames: intervals of time of one length.

Each vehicle gives a frame one reading, its mean position and velocity there. Velocities come from
the table's columns, or else from the steps between a vehicle's rows.
"""

import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.flows.frames import Frames, inside
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import alphanumeric, quoted
from kriglet.trainer.trajectories.columns import TrackColumns
from kriglet.trainer.trajectories.jumps import remark_on_jumps, step_weights
from kriglet.trainer.trajectories.points import Points, without_repeats
from kriglet.trainer.units.durations import parse_duration
from kriglet.trainer.units.geo import metres_per_degree, unwrap_longitudes

MAX_FRAMES, MAX_READINGS = 1_000_000, 5_000_000  # These bound the memory.
MAX_MAGNITUDE = 1e15  # A larger position or velocity is a code for a missing value.
_BREAK = 10  # median intervals without a row, after which an id may be another vehicle's
_MOST_CLASHES = 0.01  # of the rows may put a track in two places at once; more means a wrong id
_FRAMES_ACROSS = 30  # that a fast vehicle takes to cross the area, when no length is given


class Cut(NamedTuple):
    frames: Frames
    row_frames: FloatArray  # (rows,) each row's frame number, or NaN if it has no time
    ends: Points  # the last point of each track that may go on in a later table
    with_jumps: Callable[[], Frames] | None = None  # the frames as written, if jumps were mended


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
        """The framing for a table. The default `length` is the multiple of the sampling interval,
        up to 50, in which a fast vehicle (90th percentile) crosses a thirtieth of the area."""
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
        """A table's frames, and each row's frame number.

        Warns if many readings lie beyond `sites`, the positions that a model was trained on.
        """
        frames, row_frames, *_ = self.cut(table)
        if sites is not None and (share := np.mean(~inside(sites, frames.positions))) > 0.05:
            advice = "Check the place and the units."
            remark = f"{share:.0%} of the readings lie outside the training area. {advice}"
            table.remark(remark, self.columns.input_names[0])
        return frames, row_frames

    def cut(self, table: Table, earlier: Points | None = None) -> Cut:
        """Cut a table into frames, mending jumps (implausibly long steps). If it continues a
        stream, it may give none, and `earlier` holds the tracks' ends in the table before."""
        points, time = self._points(table)
        row_frames = self._numbers(time)
        span = np.ptp(row_frames[points.rows]) + 1
        if span > MAX_FRAMES or np.abs(row_frames[points.rows]).max() > 2**52:
            raise InputError(
                f"{table.name} spans {span:,.0f} frames of {self.length:g}, past the limit of "
                f"{MAX_FRAMES:,}. Pass a longer --frame, or choose a period with --where."
            )
        points = without_repeats(table, points, _MOST_CLASHES)
        with_jumps = None
        if self.columns.velocity:
            velocities = self.columns.velocities(table)[points.rows]
            ends = points.take(points.rows[:0])
        else:
            if earlier is not None and (earlier.time < points.time.min()).all():
                both = Points._make(map(np.concatenate, zip(earlier, points, strict=True)))
                points = both.take(np.lexsort((both.time, both.tracks)))
            steps, max_gap = self._steps(points)
            if not self.keep_outliers and ((weights := step_weights(steps)) < 1).any():
                remark_on_jumps(table, points.rows[1:][weights < 1])
                with_jumps = partial(self._averaged, table, points, _at_points(steps))
                steps = self._steps(points := _without_spikes(points, weights))[0]
                steps[step_weights(steps) < 1] = np.nan  # Any other jump breaks the track.
            velocities = _at_points(steps)
            last = np.append(np.diff(points.tracks) != 0, True)
            ends = points.take(np.flatnonzero(last & (points.time >= points.time.max() - max_gap)))
            ends = ends._replace(rows=np.full(len(ends.rows), -1))
        frames = self._averaged(table, points, velocities)
        if earlier is None and not len(frames):
            raise InputError(
                f"{table.name} gives no velocity: no track has rows at two times. Check --id and "
                "--time, or name velocity columns with --velocity VX,VY."
            )
        return Cut(frames, row_frames, ends, with_jumps)

    def _parse(self, length: float | str) -> float:
        value, has_unit = parse_duration(length)
        if not value > 0:
            raise InputError(
                f"--frame {quoted(length)}: give a length above 0, such as 15 or 0.5s."
            )
        other_units = "frame|index|^(time)?step$|ms$|hour|min"
        if has_unit and not self.dated and re.search(other_units, alphanumeric(self.columns.time)):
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
        time, joined = times.seconds, not columns.velocity
        points = Points.complete(table, track, joined, time, positions, others, self.keep_outliers)
        return points, time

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

    def _averaged(self, table: Table, points: Points, velocities: FloatArray) -> Frames:
        """One reading for each vehicle in each frame: the mean of its points with a velocity."""
        if np.nanmax(np.abs([*points.positions.T, *velocities.T])) > MAX_MAGNITUDE:
            raise InputError(
                f"{table.name} has a position or velocity beyond {MAX_MAGNITUDE:g}. If it stands "
                "for no value, pass it to --missing."
            )
        known = np.flatnonzero(~np.isnan(velocities[:, 0]) & (points.rows >= 0))
        points, velocities = points.take(known), velocities[known]
        numbers = self._numbers(points.time).astype(np.int64)
        starts = np.flatnonzero(np.diff(points.tracks, prepend=-1) | np.diff(numbers, prepend=0))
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


def _at_points(steps: FloatArray) -> FloatArray:
    """(n, 2) each point's velocity: that of the step to it, or else of the step from it."""
    nothing = np.full((1, 2), np.nan)
    since, until = np.vstack([nothing, steps]), np.vstack([steps, nothing])
    return np.where(np.isnan(since), until, since)


def _without_spikes(points: Points, weights: FloatArray) -> Points:
    """Move each point between two jumps (steps of weight under 1) toward the line between its
    neighbours. Its distance from that line is multiplied by the weight."""
    spikes = np.flatnonzero((weights[:-1] < 1) & (weights[1:] < 1)) + 1
    positions, time = points.positions.copy(), points.time[:, None]
    share = (time[spikes] - time[spikes - 1]) / (time[spikes + 1] - time[spikes - 1])
    line = (1 - share) * positions[spikes - 1] + share * positions[spikes + 1]
    positions[spikes] = line + weights[spikes, None] * (positions[spikes] - line)
    return points._replace(positions=positions)
