"""`TrackModel`: where a tagged animal or vehicle was, from its fixes and its dead reckoning."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self

import numpy as np

from kriglet.trainer.archive import Record
from kriglet.trainer.errors import InputError
from kriglet.trainer.model import Columns, Model
from kriglet.trainer.tables import ReadOptions, Source, Table, read_table
from kriglet.trainer.tracks.choices import METHODS, checked_settings
from kriglet.trainer.tracks.evaluation import leave_out
from kriglet.trainer.tracks.method import Settings
from kriglet.trainer.tracks.posterior import Posterior
from kriglet.trainer.tracks.reading import Clock, read_times, read_trip
from kriglet.trainer.tracks.track import COLUMNS, Track
from kriglet.trainer.tracks.trip import Trip

log = logging.getLogger(__name__)


@dataclass(eq=False)
class TrackModel(Model):
    """Melds GPS fixes with a dead-reckoned path. docs/tracks.md describes the methods.

    method: blend, adaptive, bridge, heterogeneous, gou, downscaling, crawl, conventional or linear.
    gps_std: a fix's error along each axis, in metres. By default it is estimated.
    max_speed: m/s; fixes that need more, there and back, are left out. By default it is judged
        from the trip.
    open_end: for the bridges, the first and last fixes are no surer than the others.
    bias_terms: for melding, the terms of the polynomial bias of the path; 1 is a constant.
    knots: for heterogeneous, the times at which behaviour changes. By default they are searched.
    splines: for gou, the functions and order of A(t), then of a(t). By default they are chosen.
    effects: for downscaling, two of rw1, rw2, ar1, ar2 and ar3, or "dic" to choose them.
    """

    kind: ClassVar[str] = "track"

    method: str = "blend"
    gps_std: float | None = field(default=None, kw_only=True)
    max_speed: float | None = field(default=None, kw_only=True)
    open_end: bool = field(default=False, kw_only=True)
    bias_terms: int = field(default=1, kw_only=True)
    knots: Sequence[Any] | None = field(default=None, kw_only=True)
    splines: Sequence[int] | None = field(default=None, kw_only=True)
    effects: Sequence[str] | str | None = field(default=None, kw_only=True)

    def fit(
        self,
        gps: Source,
        dead_reckoning: Source | None = None,
        *,
        time: str | None = None,
        lat: str | None = None,
        lon: str | None = None,
        options: ReadOptions | None = None,
    ) -> Self:
        """`gps` has time, latitude and longitude; `dead_reckoning` has time, east_m and north_m.

        Times are dates, or seconds.
        """
        trip, clock, settings = self._prepare(gps, dead_reckoning, time, lat, lon, options)
        fitted = METHODS[self.method](trip, settings)
        gps_std = fitted.gps_std if fitted.has_uncertainty else None
        self._fitted = Track(trip, clock, fitted.posterior(trip), time, gps_std, fitted.summary())
        self._distance = self._fitted.distance()
        return self

    def evaluate(
        self,
        gps: Source,
        dead_reckoning: Source | None = None,
        *,
        leave: int = 5,
        refits: int = 5,
        compare: Sequence[str] | None = None,
        time: str | None = None,
        lat: str | None = None,
        lon: str | None = None,
        options: ReadOptions | None = None,
    ) -> dict[str, Any]:
        """Leave out `leave` fixes in a row at a time, and score this method and those of `compare`.

        The parameters are fitted `refits` times, never on the fixes that they are scored on.
        """
        trip, _, settings = self._prepare(gps, dead_reckoning, time, lat, lon, options)
        if compare is None:
            usual = ("linear", "conventional", "crawl", "bridge", "downscaling")
            compare = [m for m in usual if dead_reckoning is not None or not METHODS[m].needs_path]
        for name in compare:
            checked_settings(name, {}, dead_reckoning is not None)
        return leave_out(
            trip, list(dict.fromkeys([self.method, *compare])), settings, leave, refits
        )

    def predict(self, times: Any = None, *, latent: bool = False) -> Columns:
        """latitude, longitude, std_east_m and std_north_m at a table's times, or at a sequence of
        them. With no times: `time` too, at every row of the path, or at even steps without one.

        The deviations are those of a new fix, or if `latent` of the true position.
        """
        if times is None:
            track, rows = self.track(), self.track().trip.path.times
            rows = rows if len(rows) > 2 else track.posterior.nodes
            stamps = np.rint(rows * 1e6).astype("M8[us]") if track.clock.is_date else rows.copy()
            return {"time": stamps, **dict(zip(COLUMNS, track.at(rows, latent).T, strict=True))}
        is_sequence = isinstance(times, Sequence) and not isinstance(times, str)
        if is_sequence or len(getattr(times, "shape", ())) == 1:
            times = {"time": times}
        return self.predict_table(read_table(times), latent=latent)

    def predict_table(self, table: Table, *, latent: bool = False) -> Columns:
        track = self.track()
        times = read_times(table, track.time_column)
        track.clock.check(times, table.name)
        values = track.at(times.seconds, latent)
        if missing := int(np.isnan(values[:, 0]).sum()):
            log.warning(
                "%s: no position for %s of the rows, which have no time within the track's (%s).",
                *(table.name, f"{missing:,}", track.clock.span(track.trip.path.times)),
            )
        return dict(zip(COLUMNS, values.T, strict=True))

    def summary(self) -> dict[str, Any]:
        track = self.track()
        start, end = track.clock.text(track.trip.path.times[[0, -1]])
        return {
            "method": self.method,
            "fixes": len(track.trip.times),
            "path_rows": len(track.trip.path.times),
            "start": start,
            "end": end,
            "distance_m": self._distance,
            "gps_std_m": track.gps_std,
            "parameters": track.parameters,
        }

    def track(self) -> Track:
        """All that an export or a figure needs."""
        if not hasattr(self, "_fitted"):
            raise InputError("this TrackModel is not fitted. Call fit first.")
        return self._fitted

    def _prepare(
        self,
        gps: Source,
        reckoning: Source | None,
        time: str | None,
        lat: str | None,
        lon: str | None,
        options: ReadOptions | None,
    ) -> tuple[Trip, Clock, Settings]:
        given = {setting.name: getattr(self, setting.name) for setting in fields(Settings)}
        if self.max_speed is not None and not self.max_speed > 0:
            raise InputError("--max-speed must be a positive number of metres a second, or inf.")
        checked_settings(self.method, given | {"knots": None}, reckoning is not None)
        table = read_table(gps, options)
        if reckoning is not None:
            reckoning = read_table(reckoning, options and options.for_side_table())
        trip, clock = read_trip(table, reckoning, time, lat, lon, self.max_speed)
        if self.knots is not None and len(self.knots):
            same = ReadOptions(
                time_zone=table.options.time_zone, date_order=table.options.date_order
            )
            knots = read_table({"knots": list(self.knots)}, same).times("knots")
            clock.check(knots, "--knots")
            given["knots"] = knots.seconds.tolist()
        return trip, clock, checked_settings(self.method, given, reckoning is not None)

    def _to_record(self) -> Record:
        track = self.track()
        values = {"method": self.method, "distance": self._distance, **track.clock._asdict()}
        values |= {name: getattr(track, name) for name in ("time_column", "gps_std", "parameters")}
        record = Record(values)
        record.put("trip", track.trip.to_record())
        record.put("posterior", track.posterior.to_record())
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        values = record.values
        model = cls(str(values["method"]))
        model._distance = float(values["distance"])
        model._fitted = Track(
            Trip.from_record(record.part("trip")),
            Clock(bool(values["is_date"]), bool(values["has_offsets"])),
            Posterior.from_record(record.part("posterior")),
            values["time_column"] and str(values["time_column"]),
            values["gps_std"] and float(values["gps_std"]),
            dict(values["parameters"]),
        )
        return model
