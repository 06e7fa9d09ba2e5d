"""One traveller's fitted track: the posterior of its position, from GPS fixes and dead reckoning.

It gives positions at any time, fits the Kalman filter that a tag runs, and is stored in the model.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.tracks.base.fix_errors import GROUPS, FixErrors, FixNoise
from kriglet.trainer.tracks.base.method import MOST_FITTED_FIXES, Method, Settings
from kriglet.trainer.tracks.base.posterior import Posterior
from kriglet.trainer.tracks.base.trip import Path, Trip
from kriglet.trainer.tracks.data.outliers import OutlierEffect
from kriglet.trainer.tracks.data.reading import FEWEST_FIXES, Fixes, TimeKind
from kriglet.trainer.tracks.default.blend import Blend
from kriglet.trainer.tracks.default.sweeps import AdaptiveFit
from kriglet.trainer.tracks.tag.duty_cycle import replayed
from kriglet.trainer.tracks.tag.filter import TagModel

COLUMNS = ("latitude", "longitude", "std_east_m", "std_north_m")
_CHUNK = 16_384  # rows at a time
_OUTLIER_STDS = 4.0  # from the track, beyond which a fix is left out of a robust tag's fit
_REMEMBERED_FIXES, _KEPT_ROWS = 60, 5000  # that a forecast uses; of the path, to fit a tag


@dataclass(frozen=True)
class Track:
    trip: Trip  # without the outlying ("doubted") fixes
    clock: TimeKind
    posterior: Posterior  # of the true position
    time_column: str | None
    noise: FixNoise | None  # of a fix; None for a method that has no uncertainty
    parameters: dict[str, Any]
    received: Posterior | None = None  # where fixes would lie, if they share a slow error
    memory: dict[str, Any] | None = None  # what `Blend` needs to go on with other fixes
    outliers: OutlierEffect | None = None  # what the doubted fixes add, if there are any

    @classmethod
    def of(cls, fitted: Method, fixes: Fixes, clock: TimeKind, time_column: str | None) -> Self:
        trip, doubted = fixes
        received, true = fitted.posterior(trip), fitted.true_posterior(trip)
        noise = fitted.noise()._replace(std=fitted.gps_std) if fitted.has_uncertainty else None
        outliers = None
        if len(doubted.times):
            outliers = OutlierEffect.of(doubted, trip, received, fitted.gps_std)
        return cls(
            trip=trip,
            clock=clock,
            posterior=true or received,
            time_column=time_column,
            noise=noise,
            parameters=fitted.summary(),
            received=true and received,
            memory=fitted.memory(),
            outliers=outliers,
        )

    @property
    def gps_std(self) -> float | None:
        """The usual fix's error along each axis, in metres."""
        return self.noise.std if self.noise else None

    def at(
        self, seconds: FloatArray, latent: bool = False, errors: FixErrors | None = None
    ) -> FloatArray:
        """(n, 4) latitude, longitude and deviations, or NaN outside the path's span. Unless
        `latent`, they are those of a new fix: the median one, or one with these `errors`."""
        path, values = self.trip.path, np.full((len(seconds), 4), np.nan)
        noise = self.noise.variances(errors) * (not latent) if self.noise else np.nan
        noise = np.broadcast_to(noise, (len(seconds), 2))
        for start in range(0, len(seconds), _CHUNK):
            rows = start + np.flatnonzero(path.holds(seconds[start : start + _CHUNK]))
            mean, variance = self.posterior.at(seconds[rows], path)
            if self.received and not latent:
                mean, _ = self.received.at(seconds[rows], path)
            if self.outliers:
                shifts, widths = self.outliers.at(seconds[rows], self.trip.times)
                mean, variance = mean + shifts, variance + widths**2
            degrees = self.trip.to_degrees(seconds[rows], mean)
            values[rows] = np.hstack([degrees, np.sqrt(variance + noise[rows])])
        return values

    @cached_property
    def distance(self) -> float:
        """The metres along the mean track, through every row of the path and every node."""
        rows, nodes, total = self.trip.path.times, self.posterior.nodes, 0.0
        for start in range(0, len(rows) - 1, _CHUNK):
            times = rows[start : start + _CHUNK + 1]
            times = np.union1d(times, nodes[(nodes > times[0]) & (nodes < times[-1])])
            total += np.hypot(*np.diff(self.posterior.at(times, self.trip.path)[0], axis=0).T).sum()
        return float(total)

    def forecasts(self, trip: Trip, seconds: FloatArray) -> FloatArray:
        """(n, 4) the `COLUMNS` at times in any trip, each from the fixes before it alone.

        With no `memory`, the default method is fitted now, with this one's error for a fix.
        """
        method = Blend(self.trip, Settings(gps_std=self.gps_std), self.memory)
        values = np.empty((len(seconds), 4))
        for row, time in zip(values, seconds[:, None], strict=True):
            past = trip.before(time[0], _REMEMBERED_FIXES)
            mean, variance = method.posterior(past).at(time, past.path)
            row[:2], row[2:] = past.to_degrees(time, mean), np.sqrt(variance + method.gps_std**2)
        return values

    def tag(self) -> tuple[Trip, TagModel]:
        """The trip with its path thinned, and the filter of a tag fitted to it. If some fixes look
        like outliers, a robust filter is tried too, and the better one on replay is kept."""
        trip, rows = self.trip, self.trip.path.times
        times = np.union1d(rows[:: len(rows) // _KEPT_ROWS + 1], trip.nodes())
        trip = replace(trip, path=Path(times, trip.path.at(times)))
        if not (self.gps_std and self.memory):
            return trip, TagModel.fit(trip, self.gps_std)
        fit = AdaptiveFit.from_values(self.memory["adaptive"])
        own = max(fit.noise.std, self.gps_std / 30)  # the part of a fix's error that is not shared
        misses = trip.fixes - (self.received or self.posterior).at(trip.times, trip.path)[0]
        inliers = (misses**2 < (_OUTLIER_STDS * self.gps_std) ** 2 * trip.error_shapes).all(axis=1)
        shared = max(self.gps_std**2 - own**2, 0) ** 0.5
        plain = TagModel.fit(trip, own, shared)
        if not fit.freedom or inliers.all() or inliers.sum() < FEWEST_FIXES:
            return trip, plain
        robust = TagModel.fit(trip.take(inliers), own, shared, robust=True)
        middle = trip.middle(MOST_FITTED_FIXES)
        return trip, min(plain, robust, key=lambda tag: replayed(tag, middle, every=1).rmse_m)

    def summary(self) -> dict[str, Any]:
        start, end = self.clock.text(self.trip.path.times[[0, -1]])
        doubted = len(self.outliers.times) if self.outliers else 0
        return {
            "fixes": len(self.trip.times) + doubted,
            "doubted": doubted,
            "path_rows": len(self.trip.path.times),
            "start": start,
            "end": end,
            "distance_m": self.distance,
            "gps_std_m": self.gps_std,
        }

    def to_record(self) -> Record:
        names = ("distance", "time_column", "gps_std", "parameters", "memory")
        record = Record({name: getattr(self, name) for name in names} | self.clock._asdict())
        if self.noise:
            record.values |= {"factors": self.noise.factors, "roundness": self.noise.roundness}
        record.put("trip", self.trip.to_record())
        record.put("posterior", self.posterior.to_record())
        if self.received:
            record.put("received", self.received.to_record())
            record.version = 2
        if self.outliers:
            record.put("doubt", Record({}, self.outliers._asdict(), version=3))
        if self.memory and self.memory["adaptive"]["tails"] is None:
            record.version = 3
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        values, noise, received = record.values, None, None
        if values["gps_std"] is not None:
            factors = np.reshape(values.get("factors", np.ones(len(GROUPS))), len(GROUPS))
            roundness = float(values.get("roundness", 1))
            noise = FixNoise(float(values["gps_std"]), tuple(map(float, factors)), roundness)
        if "received" in values:
            received = Posterior.from_record(record.part("received"))
        outliers = OutlierEffect.from_record(record.part("doubt")) if "doubt" in values else None
        track = cls(
            trip=Trip.from_record(record.part("trip")),
            clock=TimeKind(bool(values["is_date"]), bool(values["has_offsets"])),
            posterior=Posterior.from_record(record.part("posterior")),
            time_column=values["time_column"] and str(values["time_column"]),
            noise=noise,
            parameters=dict(values["parameters"]),
            received=received,
            memory=values.get("memory"),
            outliers=outliers,
        )
        vars(track)["distance"] = float(values["distance"])
        if track.memory:
            Blend(track.trip, Settings(), track.memory)  # Raises if it is damaged.
        return track
