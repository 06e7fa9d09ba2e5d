"""Steps in metres east and north, as a compass and a log count them, on the WGS 84 ellipsoid.

A step is a rhumb line, by the mid-latitude rule. There is no projection, so a track may be of any
length and cross the 180° meridian. Positions are (..., 2) latitude and longitude.
"""

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.units.ellipsoid import degree_lengths


def wrapped(degrees: FloatArray) -> FloatArray:
    """Positions, or differences of them, with the longitude in [−180, 180]."""
    return degrees - 360 * np.round(degrees / 360) * (0, 1)


def displacement(start: FloatArray, end: FloatArray) -> FloatArray:
    """(..., 2) metres east and north, the short way round."""
    return wrapped(end - start)[..., ::-1] * degree_lengths((start[..., 0] + end[..., 0]) / 2)


def degrees_moved(latitude: FloatArray, metres: FloatArray) -> FloatArray:
    """The change of position that has this `displacement`, from this latitude."""
    middle = latitude + metres[..., 1] / (2 * 111_132)  # a first guess: mean metres a degree
    middle = latitude + metres[..., 1] / (2 * degree_lengths(middle)[..., 1])
    return (metres / degree_lengths(middle))[..., ::-1]
