"""The lengths of a degree on the WGS 84 ellipsoid."""

import numpy as np

from kriglet.trainer.core.arrays import FloatArray

RADIUS = 6_378_137.0
ECCENTRICITY2 = 6.694_379_990_14e-3
MAX_LATITUDE = 89.0  # Nearer a pole, east and north turn too fast for dead reckoning.


def degree_lengths(latitude: FloatArray | float) -> FloatArray:
    """(..., 2) metres in a degree eastward, and in a degree northward."""
    cosine = np.cos(np.radians(np.clip(latitude, -MAX_LATITUDE, MAX_LATITUDE)))
    squeeze = 1 - ECCENTRICITY2 * (1 - cosine**2)
    degree = np.radians(RADIUS) / np.sqrt(squeeze)
    return np.stack([degree * cosine, degree * (1 - ECCENTRICITY2) / squeeze], axis=-1)
