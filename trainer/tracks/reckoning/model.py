"""Dead reckoning as a stored model: accelerometer and magnetometer samples to a heading and pitch.

It holds the calibration and settings that `reckon` used, so that they can be exported to a tag.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns, Model
from kriglet.trainer.tables import Table
from kriglet.trainer.tracks.data.rows import timed_rows
from kriglet.trainer.tracks.reckoning.orientation import Compass, angles_of, forward_directions

KEPT_SAMPLES = 5000  # in the model file, to verify a tag with


class Samples(NamedTuple):
    """Samples in order of time."""

    rows: IntArray  # (n,) their places in a table
    waits: FloatArray  # (n,) seconds since the last
    readings: FloatArray  # (n, 6) the accelerometer's and the magnetometer's, as they were logged

    def first(self, count: int) -> Self:
        return type(self)(self.rows[:count], self.waits[:count], self.readings[:count])


@dataclass(eq=False)
class Reckoner(Model):
    """What `reckon` saves. It gives the heading and the pitch of further samples."""

    kind: ClassVar[str] = "reckoning"

    compass: Compass
    columns: tuple[str, ...]  # the six channels
    time_column: str | None
    rate: float  # samples a second
    speed: float  # the median, in m/s
    dip_std: float  # of the magnetic field's measured dip, in degrees: a gauge of attitude error
    samples: Samples  # a stretch of the training samples

    @property
    def decimals(self) -> list[int]:
        """The decimals that a tag keeps of each sensor: 0 for whole counts, else five figures."""
        radii = np.abs(self.compass.radii).reshape(2, 3).min(axis=1)
        whole = (self.samples.readings % 1 == 0).reshape(-1, 2, 3).all(axis=(0, 2))
        decimals = np.maximum(4 - np.floor(np.log10(radii)), 0) * ~(whole & (radii > 100))
        return [int(count) for count in decimals]

    def read(self, table: Table) -> Samples:
        """The rows that have a time and all six channels."""
        given = self.time_column if (self.time_column or "") in table else None
        rows, seconds = timed_rows(table, table.times(table.find("time", given)).seconds)
        channels = [table.written_numbers(table.resolve(name))[0] for name in self.columns]
        readings = np.column_stack(channels)
        whole = ~np.isnan(readings[rows]).any(axis=1)
        if not whole.any():
            raise InputError(f"{table.name} has no row with all six channels. Check the file.")
        rows, seconds = rows[whole], seconds[whole]
        return Samples(rows, np.diff(seconds, prepend=seconds[0]), readings[rows])

    def directions(self, samples: Samples) -> FloatArray:
        """(n, 3) the forward axis as east, north and up, from the mean up to each sample."""
        compass, rows = self.compass, np.arange(len(samples.waits))
        sums = np.cumsum((samples.readings - compass.centres) / compass.radii, axis=0)
        sums = np.vstack([np.zeros(6), sums])
        firsts = np.maximum.accumulate(rows * (samples.waits > compass.max_gap))
        means = sums[1:] - sums[np.maximum(rows + 1 - compass.width, firsts)]
        return forward_directions(means.T, compass.field).T

    def columns_for(self, table: Table, samples: Samples, angles: FloatArray) -> Columns:
        """Each row's heading and pitch: trailing-mean `angles` (n, 2), shifted to centre on it."""
        rows = np.arange(len(samples.rows))
        ends = np.append(np.flatnonzero(samples.waits > self.compass.max_gap), len(rows))
        last = ends[np.searchsorted(ends, rows, side="right")] - 1
        values = np.full((len(table), 2), np.nan)
        values[samples.rows] = angles[np.minimum(rows + self.compass.width // 2, last)]
        return {"heading_deg": values[:, 0], "pitch_deg": values[:, 1]}

    def to_record(self) -> Record:
        names = ("columns", "time_column", "rate", "speed", "dip_std")
        values = {name: getattr(self, name) for name in names} | self.compass._asdict()
        arrays = {name: values.pop(name) for name in ("centres", "radii")}
        return Record(values, arrays | self.samples._asdict(), version=2)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        values, arrays, count = record.values, record.arrays, len(record.arrays["waits"])
        compass = Compass(
            centres=arrays["centres"].reshape(6).astype(float),
            radii=arrays["radii"].reshape(6).astype(float),
            declination=float(values["declination"]),
            inclination=float(values["inclination"]),
            max_gap=float(values["max_gap"]),
            width=int(values["width"]),
        )
        samples = Samples(arrays["rows"], arrays["waits"], arrays["readings"].reshape(count, 6))
        columns = tuple(map(str, values["columns"]))
        rate, speed, dip_std = (float(values[name]) for name in ("rate", "speed", "dip_std"))
        finite = all(np.isfinite(array).all() for array in arrays.values())
        if not (finite and count and compass.radii.all() and len(columns) == 6):
            raise ValueError("not a way to reckon")
        if not min(compass.width, rate, speed) > 0:
            raise ValueError("a size is not positive")
        time = values["time_column"] and str(values["time_column"])
        return cls(compass, columns, time, rate, speed, dip_std, samples)

    _to_record, _from_record = to_record, from_record  # An export stores the same as a model file.

    def _predict_table(self, table: Table, latent: bool) -> Columns:
        if latent:
            raise InputError("a heading is reckoned with no std. Leave out --latent.")
        samples = self.read(table)
        angles = np.column_stack(angles_of(self.directions(samples).T))
        return self.columns_for(table, samples, angles)

    def summary(self) -> dict[str, Any]:
        compass = self.compass
        channels = zip(self.columns, compass.centres.tolist(), compass.radii.tolist(), strict=True)
        return {
            "samples_a_second": self.rate,
            "smoothed_samples": compass.width,
            "inclination": compass.inclination,
            "declination": compass.declination,
            "dip_std_deg": self.dip_std,
            "speed_m_s": self.speed,
            "channels": [{"channel": name, "centre": c, "radius": r} for name, c, r in channels],
        }
