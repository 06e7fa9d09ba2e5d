"""Dead reckoning: from a tag's accelerometer and magnetometer to a path (Wilson and others, 2007).

Running means of the two sensors give the tag's forward axis. The path is the integral of the speed
along that axis, by the trapezoid rule.
"""

import logging
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.files import PathLike
from kriglet.trainer.core.model import Columns
from kriglet.trainer.tables import ReadOptions, Source, Table, read_table
from kriglet.trainer.tables.cells.names import counted, listed
from kriglet.trainer.tracks.data.rows import refuse_several_tracks, timed_rows
from kriglet.trainer.tracks.reckoning import orientation
from kriglet.trainer.tracks.reckoning.channels import (
    calibrate,
    read_calibration,
    sensor_columns,
    thinned,
)
from kriglet.trainer.tracks.reckoning.model import KEPT_SAMPLES, Reckoner, Samples
from kriglet.trainer.units.durations import parse_duration

log = logging.getLogger(__name__)

_LEAST_PITCH = np.sin(np.radians(20))  # Flatter than this, depth says little about speed.
_FASTEST = 10_000  # Hz; beyond it, the times are surely a spreadsheet's days
_DIP_TOLERANCE, _LEAST_DIP_STD = 20, 0.5  # degrees; a dip further from the site's is warned of


def reckon(
    samples: Source,
    *,
    inclination: float,
    declination: float = 0.0,
    speed: float | None = None,
    speed_column: str | None = None,
    depth_column: str | None = None,
    max_speed: float | None = None,
    calibration: Source | None = None,
    flip: Sequence[str] = (),
    smoothing: float = 2.0,
    max_gap: float = 10.0,
    every: float | str = 1.0,
    time: str | None = None,
    accelerometer: Sequence[str] | None = None,
    magnetometer: Sequence[str] | None = None,
    options: ReadOptions | None = None,
    model: PathLike | None = None,
) -> Columns:
    """Dead-reckon a path from a tag's accelerometer and magnetometer, for `TrackModel.fit`.

    Parameters
    ----------
    samples : table or path
        A time and the two sensors' three axes each, of one animal.
    inclination, declination : float
        The magnetic field at the site, in degrees down and east.
    speed, speed_column, depth_column : float, str, str
        Give one: a constant in m/s; a speed meter's readings; or depths in metres, whose rate over
        the sine of the pitch is the speed.
    max_speed : float, optional
        A cap on the speed, in m/s.
    calibration : table or path, optional
        Columns of channel, min, max and sign. By default an ellipsoid is fitted to each sensor.
    flip : list of str
        Channels whose sign is reversed, so that the axes are forward, left and up.
    smoothing : float
        Seconds of running mean, which separates gravity from the animal's own motion.
    max_gap : float
        Across more seconds than this with no sample, the path stands still.
    every : float or str
        Seconds, or as "1min", between the rows of the result; 0 keeps every sample.
    time, accelerometer, magnetometer : str, list of str, list of str, optional
        The columns, where their names are not obvious. A sensor's are forward, left and up.
    options : ReadOptions, optional
        How to read the files.
    model : path, optional
        A file in which to save the calibration, so that `export` can put it on a tag.

    Returns
    -------
    dict of arrays
        time, east_m, north_m, heading_deg, pitch_deg and speed_m_s.

    Examples
    --------
    A level tag heads north at 2 m/s, where the field dips by 45°:

    >>> axes = {"acc_x": 0, "acc_y": 0, "acc_z": 1, "mag_x": 0.7, "mag_y": 0, "mag_z": -0.7}
    >>> path = kriglet.reckon(pd.DataFrame({"time": range(11), **axes}), inclination=45, speed=2)
    >>> float(path["east_m"][-1]), float(path["north_m"][-1])
    (0.0, 20.0)
    """
    every = parse_duration(every)[0]
    for name, value, low, high in (
        ("inclination", inclination, -89, 89),
        ("declination", declination, -180, 180),
        ("speed", speed, 1e-6, 1e4),
        ("max-speed", max_speed, 1e-6, np.inf),
        ("smoothing", smoothing, 0, 3600),
        ("max-gap", max_gap, 1e-3, np.inf),
        ("every", every, 0, 1e6),
    ):
        if value is not None and not low <= value <= high:
            raise InputError(f"--{name} must be from {low:g} to {high:g}, not {value:g}.")
    if [speed, speed_column, depth_column].count(None) != 2:
        raise InputError("name one rule for the speed: --speed, --speed-column or --depth-column.")
    table = read_table(samples, options)
    refuse_several_tracks(table)
    columns = sensor_columns(table, "accelerometer", accelerometer)
    columns += sensor_columns(table, "magnetometer", magnetometer)
    flipped = {table.resolve(name) for name in ([flip] if isinstance(flip, str) else flip)}
    if not flipped <= set(columns):
        raise InputError(f"--flip takes some of {listed(columns)}.")
    known = {}
    if calibration is not None:
        side_options = options and options.for_side_table()
        known = read_calibration(read_table(calibration, side_options), columns)

    times = table.times(table.find("time", time))
    order, stamps = timed_rows(table, times.seconds)
    channels: NDArray[Any] = np.empty((6, len(table)), np.float32)  # Half the memory of doubles.
    for channel, column in zip(channels, columns, strict=True):
        channel[:] = table.written_numbers(column)[0]
    whole = np.isfinite(channels.sum(axis=0))[order]
    if not whole.all():
        table.remark(f"left out {counted(int((~whole).sum()), 'row')} lacking a motion channel.")
    rows, seconds, starts = _runs(table, order[whole], stamps[whole], max_gap)
    if (rate := 1 / np.median(np.diff(seconds))) > _FASTEST:
        raise InputError(
            f"{table.name} would have {rate:,.0f} samples a second. Give dates or seconds."
        )
    table.remark(f"{rate:.4g} samples a second.")
    width = 2 * int(min(smoothing * rate, len(rows)) / 2 + 1e-3) + 1  # an odd number of samples

    def smoothed(values: FloatArray) -> FloatArray:
        for first, end in pairwise(starts):
            run = values[first:end]
            run[:] = scipy.ndimage.uniform_filter1d(run, min(width, end - first))
        return values

    channels = channels.take(rows, axis=1)
    middle = slice(first := max(len(rows) - KEPT_SAMPLES, 0) // 2, first + KEPT_SAMPLES)
    raw, sensors = channels[:, middle].T.astype(float), (slice(0, 3), slice(3, 6))
    centres, radii = np.hstack(
        [calibrate(table, channels[axes], columns[axes], known, flipped) for axes in sensors]
    )
    for channel in channels:
        smoothed(channel)
    sign, dip_std = _dip(table, channels, inclination)
    channels[:3] *= sign
    radii[:3] *= sign
    forward = orientation.forward_directions(
        channels, orientation.field_direction(declination, inclination)
    )
    del channels, channel

    def readings(column: str) -> FloatArray:
        values = table.numbers(column)[order]
        if np.isnan(values).all():
            raise InputError(f'{table.name}: column "{column}" has no number. Name another.')
        return np.interp(seconds, stamps[~np.isnan(values)], values[~np.isnan(values)])

    if depth_column is not None:
        speeds = _dive_speeds(table, seconds, smoothed(readings(depth_column)), forward[2])
    else:
        speeds = readings(speed_column) if speed_column else np.full(len(rows), speed)
    speeds = np.clip(speeds, 0, max_speed or np.inf)

    waits = np.diff(seconds, prepend=seconds[0])
    if model is not None:
        compass = orientation.Compass(
            centres, radii, declination, inclination, min(max_gap, 1e12), width
        )
        pace = max(float(np.median(speeds)), 0.01)
        part = Samples(rows[middle], waits[middle], raw)
        Reckoner(compass, tuple(columns), time, float(rate), pace, dip_std, part).save(model)
    waits[starts[:-1]] = 0
    ticks = np.floor((seconds - np.floor(seconds[0])) / every + 1e-5) if every else seconds
    kept = np.union1d(np.flatnonzero(np.diff(ticks)) + 1, [*starts[:-1], *(starts[1:] - 1)])
    path = {"time": np.array(times.format(seconds[kept])) if times.is_date else seconds[kept]}
    for name, direction in (("east_m", forward[0]), ("north_m", forward[1])):
        velocity = speeds * direction
        path[name] = np.cumsum(waits * (velocity + np.roll(velocity, 1)) / 2)[kept].round(3) + 0.0
    heading, pitch = orientation.angles_of(forward[:, kept].astype(float))
    path |= {"heading_deg": heading.round(2), "pitch_deg": pitch.round(2)}
    return {**path, "speed_m_s": speeds[kept].round(4)}


def _runs(
    table: Table, rows: IntArray, seconds: FloatArray, max_gap: float
) -> tuple[IntArray, FloatArray, IntArray]:
    """The rows and times without isolated samples; and the bounds of the runs that have no gap."""
    broken = np.concatenate([[True], np.diff(seconds) > max_gap, [True]])
    alone = (broken[:-1] & broken[1:])[: len(rows)]
    if alone.all():
        raise InputError(
            f"{table.name} has no two whole samples within {max_gap:g} s of each other. Check that "
            "times are dates or seconds, or raise --max-gap."
        )
    if alone.any():
        place = table.where_is(rows[alone.argmax()])
        log.warning("%s: left out, with no sample near it in time (%d in all).", place, alone.sum())
        rows, seconds = rows[~alone], seconds[~alone]
    waits = np.diff(seconds)
    if len(gaps := np.flatnonzero(waits > max_gap)):
        log.warning(
            "%s: the path stands still across %s, of %s s in all. The first ends here.",
            table.where_is(rows[gaps[0] + 1]),
            *(counted(len(gaps), "gap"), f"{waits[gaps].sum():,.0f}"),
        )
    return rows, seconds, np.concatenate([[0], gaps + 1, [len(rows)]])


def _dip(table: Table, channels: FloatArray, inclination: float) -> tuple[int, float]:
    """The sign that makes the accelerometer read up, and the measured dip's deviation in degrees.
    That dip checks the calibration and the signs."""
    up, field = np.split(thinned(channels), 2)
    sines = np.clip(-(orientation.unit(up) * orientation.unit(field)).sum(axis=0), -1, 1)
    low, dip, high = np.degrees(np.arcsin(np.quantile(sines, [0.25, 0.5, 0.75])))
    sign = -1 if abs(-dip - inclination) + _DIP_TOLERANCE < abs(dip - inclination) else 1
    if sign < 0:
        table.remark("the accelerometer reads gravity downward, judging by --inclination.")
    if abs(sign * dip - inclination) > _DIP_TOLERANCE or high - low > _DIP_TOLERANCE:
        log.warning(
            "%s: the field's measured dip is %.0f° to %.0f°, and --inclination is %.0f°. Check "
            "the calibration, and that both sensors' axes point the same way (--flip).",
            *(table.name, *sorted([sign * low, sign * high]), inclination),
        )
    return sign, max(float(high - low) / 1.35, _LEAST_DIP_STD)  # A normal's IQR is 1.35 σ.


def _dive_speeds(
    table: Table, seconds: FloatArray, depth: FloatArray, up: FloatArray
) -> FloatArray:
    """|depth rate / sin pitch| where the pitch is steep, and straight lines in between."""
    steep = np.abs(up) > _LEAST_PITCH
    if not steep.any():
        raise InputError(f"{table.name}: the pitch never passes 20°. Pass --speed instead.")
    if steep.mean() < 0.2:
        log.warning(
            "%s: depth gives a speed for only %.0f %% of the time. --speed may do better.",
            *(table.name, 100 * steep.mean()),
        )
    speeds = np.abs(np.gradient(depth, seconds)[steep] / up[steep])
    return np.interp(seconds, seconds[steep], speeds)
