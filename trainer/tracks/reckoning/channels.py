"""Find a tag's accelerometer and magnetometer columns, and calibrate each onto the unit sphere."""

from collections.abc import Sequence

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import alphanumeric, listed, quoted
from kriglet.trainer.tracks.reckoning.orientation import fit_ellipsoid

_CALIBRATION_SAMPLES = 50_000  # bounds the time; an ellipsoid has six parameters
_AXES = (("surge", "x"), ("sway", "y"), ("heave", "z"))
_PREFIXES = {
    "accelerometer": ("acc", "accel", "acceleration", "accelerometer", "a"),
    "magnetometer": ("mag", "magnetic", "magnetometer", "m"),
}


def sensor_columns(table: Table, sensor: str, given: Sequence[str] | None) -> list[str]:
    """The surge, sway and heave columns of "accelerometer" or "magnetometer"."""
    if given is not None:
        if len({table.resolve(name) for name in given}) != 3 or len(given) != 3:
            raise InputError(f"--{sensor} takes three columns: forward, left and up.")
        return [table.resolve(name) for name in given]
    return [
        table.find(
            f"{sensor}'s {names[0]}",
            candidates=[f"{prefix}_{name}" for name in names for prefix in _PREFIXES[sensor]],
            flag=f"--{sensor} X,Y,Z",
        )
        for names in _AXES
    ]


def read_calibration(table: Table, columns: Sequence[str]) -> dict[str, FloatArray]:
    """Each listed column's centre and signed radius, from rows of channel, min, max and sign."""
    names = table.text(table.find("channel", candidates=["channel", "column", "axis", "name"]))
    low, high = (
        table.numbers(table.find(end, candidates=[end, f"{end}imum"])) for end in ("min", "max")
    )
    signs = table.numbers("sign") if "sign" in table else np.ones(len(table))
    known, ranges = {alphanumeric(column): column for column in columns}, {}
    for row, name in enumerate(names):
        if alphanumeric(name) not in known or known[alphanumeric(name)] in ranges:
            raise InputError(
                f"{table.where_is(row)}: {quoted(name)} is repeated, or is none of "
                f"{listed(columns)}. List each channel once."
            )
        if not (low[row] < high[row] and abs(signs[row]) == 1):
            raise InputError(f"{table.where_is(row)}: give a min below the max, and a sign of ±1.")
        ends = np.array([high[row] + low[row], signs[row] * (high[row] - low[row])])
        ranges[known[alphanumeric(name)]] = ends / 2
    for sensor in (columns[:3], columns[3:]):
        if 0 < sum(column in ranges for column in sensor) < 3:
            raise InputError(f"{table.name} has only some of {listed(sensor)}. List all three.")
    return ranges


def calibrate(
    table: Table,
    sensor: FloatArray,
    columns: list[str],
    known: dict[str, FloatArray],
    flip: set[str],
) -> FloatArray:
    """Put one sensor's (3, n) samples on the unit sphere, in place; return (2, 3) centres and
    signed radii. They are `known`, or else fitted; `flip` names channels to negate."""
    if columns[0] in known:
        centre, radii = np.transpose([known[column] for column in columns])
    elif fitted := fit_ellipsoid(thinned(sensor)):
        centre, radii = fitted
        ranges = (f"{c - r:.4g} to {c + r:.4g}" for c, r in zip(centre, radii, strict=True))
        table.remark(f"{listed(columns)} are calibrated from the data: {', '.join(ranges)}.")
    else:
        radius = np.median(np.linalg.norm(thinned(sensor), axis=0)) or 1
        centre, radii = np.zeros(3), np.full(3, radius)
        table.remark(
            f"{listed(columns)} are too unsteady, or turned too little, to calibrate themselves. "
            "They are taken as they are; if they have offsets, pass --calibration."
        )
    sensor -= centre[:, None]
    radii = radii * [-1 if column in flip else 1 for column in columns]
    sensor /= radii[:, None]
    return np.array([centre, radii])


def thinned(vectors: FloatArray) -> FloatArray:
    """(k, n) samples, evenly thinned to as many as a calibration needs."""
    return vectors[:, :: vectors.shape[1] // _CALIBRATION_SAMPLES + 1].astype(float)
