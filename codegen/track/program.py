"""Turn a trained `TrackModel` into a blob for an animal's tag, and build the tests of a device.

The blob holds the constants of a Kalman filter that estimates the position, and its deviation, from
dead-reckoned steps and occasional GPS fixes. A trip is one recording of both.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import Any, Self

import numpy as np

from kriglet.codegen.blob import Blob
from kriglet.codegen.program import (
    RESTART,
    Answer,
    Call,
    Check,
    Program,
    Run,
    Target,
    Timing,
    Trial,
)
from kriglet.codegen.stress import uncompared
from kriglet.codegen.track import probes, reference
from kriglet.codegen.track.probes import TrialQueries
from kriglet.codegen.track.reference import DEGREE, FIX, METRE, SECOND, STEP, model_of
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import quoted
from kriglet.trainer.tables.columns.positions import has_roles
from kriglet.trainer.tracks.base.geodesy import displacement
from kriglet.trainer.tracks.base.trip import Path, Trip
from kriglet.trainer.tracks.data.reading import TimeKind, read_path, read_times
from kriglet.trainer.tracks.model import TrackModel
from kriglet.trainer.tracks.tag.duty_cycle import duty_cycles
from kriglet.trainer.tracks.tag.filter import TagFilter, TagModel
from kriglet.trainer.tracks.track import COLUMNS
from kriglet.trainer.trajectories.points import flagged_rows

log = logging.getLogger(__name__)

TOLERANCE = 0.01  # of the smallest predictive deviation that the float filter gives in a check
_TIMED_CALLS = 2000  # bounds the time of `verify`
_COLUMN_NAMES = ("time_column", "id_column", "error_column")


@dataclass
class TrackProgram(Program):
    """trip: the training trip, with its path thinned. track_id: the animal's name, or "".
    duty: the tag's error on that trip when it takes fewer and fewer fixes.

    A recursion has no worst-case bound, so `verify` holds the measured error to `TOLERANCE`.
    """

    template = "track"
    bound = None

    blob: Blob
    trip: Trip
    clock: TimeKind
    duty: list[dict[str, float]]
    target_std: float
    track_id: str
    time_column: str | None
    id_column: str | None
    error_column: str | None

    @classmethod
    def lower(cls, model: TrackModel, target: Target) -> Self:
        """Fit the tag's filter to one animal's track, and pack its constants."""
        study = model.study()
        if len(target.sensors) > 1:
            raise InputError("a tag is on one animal. Name one with --serve.")
        name = study.choose(target.sensors[0] if target.sensors else None)
        if name and not target.sensors:
            log.info("The tag is fitted to %s, which has the most fixes (--serve).", quoted(name))
        track = study.tracks[name]
        trip, tag = track.tag()
        blob = Blob.pack(reference.ENGINE, reference.words_of(tag), version=2 if tag.learns else 1)
        duty = list(duty_cycles(model_of(blob.body), trip))
        spread = float(trip.fixes.std(axis=0).max())
        columns = track.time_column, study.id_column, study.error_column
        return cls(blob, trip, track.clock, duty, spread, name, *columns)

    @property
    def tag(self) -> TagModel:
        """The float filter's parameters, exactly as the blob has them."""
        return model_of(self.blob.body)

    def reference(self, calls: Sequence[Call]) -> list[Answer]:
        return list(map(reference.IntegerTrack(self.blob.body).call, calls))

    def checks(self, count: int, seed: int, table: Table | None = None) -> list[Check]:
        wait, speed = self.trip.scales.wait, self.trip.scales.reckoned_speed
        sparse = self.trip.take(np.arange(0, len(self.trip.times), 10))
        all_fixes = self._training_calls(self.trip)[: max(count, 20)]
        few_fixes = self._training_calls(sparse)[: max(count // 4, 20)]
        rest = max(count - len(all_fixes) - len(few_fixes), 0)
        groups = {
            "the training trip": all_fixes,
            "every tenth fix": few_fixes,
            "around the globe": probes.random_journeys(self.tag, wait, speed, rest, seed),
        }
        if table is not None:
            groups["your rows"] = self._replay_table(table)[0].calls
        limits = Check("extreme values", probes.extremes(), uncompared, 0)
        return [*(self._check(name, calls) for name, calls in groups.items()), limits]

    def rare_events(self, rng: Random) -> Iterator[list[Call]]:
        return probes.long_journeys(self.blob.body, self.trip.scales.wait, rng)

    def trial(self, model: TrackModel, count: int, seed: int, table: Table | None = None) -> Trial:
        """The tag against the trained model, when both know only the fixes that are past."""
        if table is None:
            queries = TrialQueries.at_fixes(self.trip, count)
        else:
            trip, seconds = self._trip_of(table)
            truth = np.full((len(table), 2), np.nan)
            if has_roles(table, "latitude", "longitude"):
                truth = table.positions()
            queries = TrialQueries.at_rows(trip, seconds, truth)
        return queries.trial(model.track(self.track_id or None), self.tag, self.target_std)

    def remedy(self) -> str:
        return (
            "The tag's filter is simpler than the trained model, and more flash will not help: "
            "take fixes more often, and work the track out afterwards with `kriglet predict`."
        )

    def timings(self, seed: int) -> dict[str, Timing]:
        calls = self._training_calls(self.trip)[:_TIMED_CALLS]
        return {"per_query": Timing(calls, STEP), "per_fix": Timing(calls, FIX)}

    def describe(self, call: Call) -> str:
        if call.operation not in (STEP, FIX) or len(call.values) != 3:
            return f"operation {call.operation} with {list(call.values)}"
        a, b, c = call.values
        if call.operation == STEP:
            return f"a step of {a / SECOND:g} s, {b / METRE:g} m east, {c / METRE:g} m north"
        return f"a fix at {a / DEGREE:.7f}, {b / DEGREE:.7f}"

    def predict_table(self, table: Table, run: Run) -> Columns:
        replay, seconds = self._replay_table(table)
        answers = run(replay.calls)
        stops = np.minimum(np.searchsorted(replay.times, seconds), len(replay.times) - 1)
        values = probes.decoded(answers)[replay.last[stops]]
        lost = np.array([a.status & reference.NO_FIX for a in answers], bool)[replay.last[stops]]
        values[lost | (replay.times[stops] != seconds)] = np.nan
        if missing := int(np.isnan(values[:, 0]).sum()):
            log.warning(
                "%s: no position for %s of the rows, before the first fix or outside the path.",
                *(table.name, f"{missing:,}"),
            )
        std = np.hypot(values[:, 2], self.tag.fix_std)
        return dict(zip(COLUMNS, (values[:, 0], values[:, 1], std, std), strict=True))

    def summary(self) -> dict[str, Any]:
        named = {"track": self.track_id} if self.track_id else {}
        return named | {
            "filter": self.tag._asdict(),
            "state_bytes": reference.STATE_BYTES,
            "duty_cycles": self.duty,
        }

    def template_values(self) -> dict[str, Any]:
        scales, (latitude, longitude) = self.trip.scales, self.trip.degrees[0].tolist()
        tag = TagFilter(self.tag)
        tag.fix(self.trip.degrees[0])
        seconds, speed = 4.5 * scales.wait, scales.reckoned_speed
        example = {
            "latitude": latitude,
            "longitude": longitude,
            "seconds": scales.wait,
            "east": scales.wait * speed,
            "limit": tag.step(seconds, np.array([seconds * speed, 0])).std,
        }
        return {"filter": self.tag, "example": example}

    def to_record(self) -> Record:
        names = ("duty", "target_std", "track_id", *_COLUMN_NAMES)
        record = Record({name: getattr(self, name) for name in names} | self.clock._asdict())
        record.put("trip", self.trip.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record, blob: Blob) -> Self:
        values, trip = record.values, Trip.from_record(record.part("trip"))
        clock = TimeKind(values["is_date"], values["has_offsets"])
        model_of(blob.body)  # Raises unless the words are a model.
        name, columns = values.get("track_id", ""), {k: values.get(k) for k in _COLUMN_NAMES}
        return cls(blob, trip, clock, values["duty"], values["target_std"], name, **columns)

    def _training_calls(self, trip: Trip) -> list[Call]:
        stops = trip.path.times[trip.path.times >= trip.times[0]]
        return probes.replay(trip, stops, self.tag.gps_std).calls

    def _replay_table(self, table: Table) -> tuple[probes.TripReplay, FloatArray]:
        """The calls for a table, and its rows' times."""
        trip, seconds = self._trip_of(table)
        stops = np.append(seconds[trip.path.holds(seconds)], trip.path.times[0])
        return probes.replay(trip, stops, self.tag.gps_std), seconds

    def _trip_of(self, table: Table) -> tuple[Trip, FloatArray]:
        """The table's path and fixes (the training trip's where it has none), and rows' times."""
        times = read_times(table, self.time_column)
        seconds, trip = times.seconds, self.trip
        if self.id_column and self.id_column in table:
            seconds = np.where(table.text(self.id_column) == self.track_id, seconds, np.nan)
            table.remark(f"the tag is that of {quoted(self.track_id)}, and gets only its rows.")
        path, has_path = trip.path, has_roles(table, "x", "y")
        if has_path:
            path = read_path(table.take(~np.isnan(seconds)), self.time_column, TimeKind.of(times))
        if has_roles(table, "latitude", "longitude") and (has_path or not path.metres.any()):
            positions = table.positions()
            fixed = np.flatnonzero(~np.isnan(seconds + positions[:, 0]) & ~flagged_rows(table))
            fixed = fixed[np.unique(seconds[fixed], return_index=True)[1]]
            if not has_path and len(fixed):
                path = Path.still(np.nanmin(seconds), np.nanmax(seconds))
            errors = trip.errors and trip.errors.like(table.take(fixed), self.error_column)
            trip = Trip(seconds[fixed], positions[fixed], path, errors)
        else:
            self.clock.check(times, table.name)
            table.remark("the device replays the training fixes, and uses only those already past.")
        return replace(trip, path=path).take(path.holds(trip.times)), seconds

    def _check(self, name: str, calls: list[Call]) -> Check:
        """Errors are metres: the distance between the positions, or between the deviations."""
        wanted, model = np.full((len(calls), 3), np.nan), self.tag
        for row, (operation, values) in zip(wanted, calls, strict=True):
            if operation == RESTART:
                tag = TagFilter(model)
            elif operation == STEP:
                row[:2], row[2] = tag.step(values[0] / SECOND, np.divide(values[1:], METRE))
            else:
                row[:2], row[2] = tag.fix(np.divide(values[:2], DEGREE), values[2] / METRE)

        def errors(answers: Sequence[Answer]) -> FloatArray:
            got = probes.decoded(answers)
            distance = np.hypot(*displacement(wanted[:, :2], got[:, :2]).T)
            return np.maximum(distance, np.abs(got[:, 2] - wanted[:, 2]))

        least = np.hypot(np.nanmin(wanted[:, 2]), model.fix_std)
        return Check(name, calls, errors, TOLERANCE * float(least))
