"""One fitted track, as codegen and the figures see it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kriglet.trainer.arrays import FloatArray
from kriglet.trainer.tracks.blend import Blend
from kriglet.trainer.tracks.method import Settings
from kriglet.trainer.tracks.posterior import Posterior
from kriglet.trainer.tracks.reading import Clock
from kriglet.trainer.tracks.trip import Trip

COLUMNS = ("latitude", "longitude", "std_east_m", "std_north_m")
_CHUNK = 16_384
_REMEMBERED_FIXES = 60


@dataclass(frozen=True)
class Track:
    """What fitting gives. `gps_std` is None for a method that has no uncertainty."""

    trip: Trip
    clock: Clock
    posterior: Posterior
    time_column: str | None
    gps_std: float | None
    parameters: dict[str, Any]

    def at(self, seconds: FloatArray, latent: bool = False) -> FloatArray:
        """(n, 4) the `COLUMNS`, or NaN outside the path's span."""
        noise = np.nan if self.gps_std is None else 0 if latent else self.gps_std**2
        (first, last), values = self.trip.path.times[[0, -1]], np.full((len(seconds), 4), np.nan)
        for start in range(0, len(seconds), _CHUNK):
            times = seconds[start : start + _CHUNK]
            rows = np.flatnonzero((times >= first) & (times <= last))
            mean, variance = self.posterior.at(times[rows], self.trip.path)
            degrees = self.trip.to_degrees(times[rows], mean)
            values[start + rows] = np.hstack([degrees, np.sqrt(variance + noise)])
        return values

    def distance(self) -> float:
        """The metres along the mean track, through every row of the path and every node."""
        rows, nodes, total = self.trip.path.times, self.posterior.nodes, 0.0
        for start in range(0, len(rows) - 1, _CHUNK):
            times = rows[start : start + _CHUNK + 1]
            times = np.union1d(times, nodes[(nodes > times[0]) & (nodes < times[-1])])
            total += np.hypot(*np.diff(self.posterior.at(times, self.trip.path)[0], axis=0).T).sum()
        return float(total)

    def forecasts(self, trip: Trip, seconds: FloatArray) -> FloatArray:
        """(n, 4) the `COLUMNS` at times in any trip, each from the fixes before it alone."""
        method = Blend(self.trip, Settings(gps_std=self.gps_std))
        values = np.empty((len(seconds), 4))
        for row, time in zip(values, seconds[:, None], strict=True):
            past = trip.before(time[0], _REMEMBERED_FIXES)
            mean, variance = method.posterior(past).at(time, past.path)
            row[:2], row[2:] = past.to_degrees(time, mean), np.sqrt(variance + method.gps_std**2)
        return values
