"""The lengths of a degree on the WGS 84 ellipsoid."""

import numpy as np

from kriglet.trainer.core.arrays import FloatArray

RADIUS = 6_378_137.0  # a, in metres
ECCENTRICITY2 = 6.694_379_990_14e-3  # e²
MAX_LATITUDE = 89.0  # Nearer a pole, east and north turn too fast for dead reckoning.


def degree_lengths(latitude: FloatArray | float) -> FloatArray:
    """(..., 2) metres in a degree eastward and northward, at latitude φ.

    They are π/180 times a cos φ / w and a (1 − e²) / w³, with w² = 1 − e² sin² φ.
    """
    cosine = np.cos(np.radians(np.clip(latitude, -MAX_LATITUDE, MAX_LATITUDE)))
    w2 = 1 - ECCENTRICITY2 * (1 - cosine**2)
    degree = np.radians(RADIUS) / np.sqrt(w2)
    return np.stack([degree * cosine, degree * (1 - ECCENTRICITY2) / w2], axis=-1)
