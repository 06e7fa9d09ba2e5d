"""Which way a tag points, from its accelerometer and magnetometer.

The tag's axes are surge, sway and heave: forward, left and up. Vectors are (3, n).
"""

from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray

_CHUNK = 32_768  # samples at a time
_LEAST_COVERAGE = 0.04  # the variance of directions along their thinnest axis; 1/3 for a sphere
_MOST_MISFIT = 0.25  # the std of the calibrated samples' lengths


class Compass(NamedTuple):
    """A tilt-compensated compass: the two sensors' calibration, and the site's field."""

    centres: FloatArray  # (6,) A calibrated reading is (reading − centre) / radius.
    radii: FloatArray  # (6,) signed
    declination: float
    inclination: float
    max_gap: float  # the seconds after which the running mean starts afresh
    width: int  # the samples in that mean

    @property
    def field(self) -> FloatArray:
        return field_direction(self.declination, self.inclination)

    @property
    def frame(self) -> FloatArray:
        """(3, 3) columns: the earth's up plus its field, up less the field, and their normal."""
        return _frame(np.eye(3)[2], self.field).T


def field_direction(declination: FloatArray | float, inclination: FloatArray | float) -> FloatArray:
    """The unit magnetic field as east, north and up. It dips down for a positive inclination."""
    east, dip = np.radians(declination), np.radians(inclination)
    return np.array([np.cos(dip) * np.sin(east), np.cos(dip) * np.cos(east), -np.sin(dip)])


def unit(vectors: FloatArray) -> FloatArray:
    """The vectors scaled to length 1. Zero stays zero."""
    return vectors / np.maximum(np.sqrt((vectors**2).sum(axis=0)), 1e-300)


def forward_direction(up: FloatArray, field: FloatArray, earth_field: FloatArray) -> FloatArray:
    """The surge axis as east, north and up, under the rotation O that solves Wahba's problem:

        argmin |O up − (0, 0, 1)|² + |O field − earth_field|²

    For two unit vectors, O takes their sum to the sum and their difference to the difference.
    """
    return _frame(np.eye(3)[2], earth_field).T @ _frame(unit(up), unit(field))[:, 0]


def forward_directions(channels: FloatArray, earth_field: FloatArray) -> FloatArray:
    """The same for (6, n) calibrated channels, in their own precision and in little memory."""
    forward = np.empty((3, channels.shape[1]), channels.dtype)
    for start in range(0, channels.shape[1], _CHUNK):
        up, field = np.split(channels[:, start : start + _CHUNK].astype(float), 2)
        forward[:, start : start + _CHUNK] = forward_direction(up, field, earth_field)
    return forward


def _frame(a: FloatArray, b: FloatArray) -> FloatArray:
    total, difference = unit(a + b), unit(a - b)
    return np.array([total, difference, np.cross(total, difference, axis=0)])


def angles_of(forward: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The heading and the pitch of directions, in degrees."""
    east, north, up = forward
    return np.degrees(np.arctan2(east, north)) % 360, np.degrees(np.arcsin(np.clip(up, -1, 1)))


def direction_of(heading: FloatArray, pitch: FloatArray) -> FloatArray:
    """The inverse of `angles_of`."""
    return field_direction(heading, -pitch)


def fit_ellipsoid(samples: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    """The centre and radii, each (3,), of an axis-aligned ellipsoid through samples (3, n), by
    least squares on Σ aᵢxᵢ² + bᵢxᵢ = 1.

    None if the tag did not turn enough to tell, as one that stays level does not.
    """
    middle = samples.mean(axis=1)
    size = np.sqrt(samples.var(axis=1).sum())
    if not size > 0:
        return None
    x = (samples.T - middle) / size
    squares, linear = np.split(np.linalg.lstsq(np.hstack([x * x, x]), np.ones(len(x)))[0], 2)
    if not (squares > 0).all():
        return None
    centre = -linear / (2 * squares)
    radii = np.sqrt((1 + squares @ centre**2) / squares)
    on_sphere = ((x - centre) / radii).T
    thinnest = np.linalg.eigvalsh(np.cov(unit(on_sphere)))[0]
    misfit = np.linalg.norm(on_sphere, axis=0).std()
    if thinnest < _LEAST_COVERAGE or misfit > _MOST_MISFIT or radii.max() > 1.5 * radii.min():
        return None
    return middle + size * centre, size * radii
