"""Latitude and longitude (degrees, WGS 84) as metres, with no seam at 180° or at the poles."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray, FloatPair
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.units.ellipsoid import ECCENTRICITY2, RADIUS


@dataclass(frozen=True)
class Projection:
    """Metres east and north of a centre: the azimuthal equidistant projection.

    Distances from the centre are exact. Others are too long by at most (r / 6,371 km)² / 6 at r
    from the centre: 0.1 % at 500 km. For wider data, use `geocentric`.
    """

    latitude: float
    longitude: float

    @classmethod
    def around(cls, latitude: ArrayLike, longitude: ArrayLike) -> Self:
        """The projection centred on these positions. Missing ones are ignored."""
        check_degrees(latitude, longitude)
        x, y, z = np.nanmean(geocentric(latitude, longitude).reshape(-1, 3), axis=0)
        north = np.arctan2(z, (1 - ECCENTRICITY2) * np.hypot(x, y))
        return cls(float(np.degrees(north)), float(np.degrees(np.arctan2(y, x))))

    def to_metres(self, latitude: ArrayLike, longitude: ArrayLike) -> FloatArray:
        """(..., 2) east and north."""
        check_degrees(latitude, longitude)
        azimuth, _, length = _geodesic("inv", self.longitude, self.latitude, longitude, latitude)
        azimuth = np.radians(azimuth)
        return np.stack([length * np.sin(azimuth), length * np.cos(azimuth)], axis=-1)

    def to_degrees(self, metres: ArrayLike) -> FloatPair:
        """The latitudes, and the longitudes in [−180, 180], of (..., 2) east and north."""
        east, north = np.moveaxis(np.asarray(metres, float), -1, 0)
        azimuth, length = np.degrees(np.arctan2(east, north)), np.hypot(east, north)
        longitude, latitude, _ = _geodesic("fwd", self.longitude, self.latitude, azimuth, length)
        return latitude, longitude

    def to_record(self) -> Record:
        return Record({"latitude": self.latitude, "longitude": self.longitude})

    @classmethod
    def from_record(cls, record: Record) -> Self:
        latitude, longitude = float(record.values["latitude"]), float(record.values["longitude"])
        require(abs(latitude) <= 90, abs(longitude) <= 360)
        return cls(latitude, longitude)


def distance(
    latitude_a: ArrayLike, longitude_a: ArrayLike, latitude_b: ArrayLike, longitude_b: ArrayLike
) -> FloatArray:
    """Metres along the ground from a to b. The arguments broadcast."""
    return _geodesic("inv", longitude_a, latitude_a, longitude_b, latitude_b)[2]


def geocentric(latitude: ArrayLike, longitude: ArrayLike) -> FloatArray:
    """(..., 3) metres from the Earth's centre.

    A straight line between two such points is within 0.1 % of the distance along the ground up
    to 1,000 km, anywhere on Earth, and any kernel of it is a valid covariance on the globe.
    """
    north, east = np.radians(latitude), np.radians(longitude)
    normal = RADIUS / np.sqrt(1 - ECCENTRICITY2 * np.sin(north) ** 2)
    ring, height = normal * np.cos(north), normal * (1 - ECCENTRICITY2) * np.sin(north)
    return np.stack([ring * np.cos(east), ring * np.sin(east), height], axis=-1)


def metres_per_degree(latitude: float) -> tuple[float, float]:
    """The length of a degree of latitude, and of longitude, at this latitude."""
    north = np.radians(latitude)
    w2 = 1 - ECCENTRICITY2 * np.sin(north) ** 2
    degree = np.radians(RADIUS) / np.sqrt(w2)
    return float(degree * (1 - ECCENTRICITY2) / w2), float(degree * np.cos(north))


def unwrap_longitudes(longitude: FloatArray) -> FloatArray:
    """The same meridians in the shortest interval: 179.5 and −179.5 become 179.5 and 180.5."""
    if np.ptp(longitude) <= 180:
        return longitude
    ring = np.sort(longitude % 360)
    gaps = np.diff(ring, append=ring[0] + 360)
    if 360 - gaps.max() >= np.ptp(longitude) - 1e-9:
        return longitude
    cut = ring[gaps.argmax()] + gaps.max() / 2
    turns = np.floor((longitude - cut) / 360)
    turns += np.floor(((longitude - 360 * turns).min() + 180) / 360)
    return longitude - 360 * turns


def check_degrees(latitude: ArrayLike, longitude: ArrayLike) -> None:
    """Refuse numbers that cannot be degrees. Missing values pass."""
    for name, values, limit in (("latitude", latitude, 90), ("longitude", longitude, 360)):
        degrees = np.asarray(values, float)
        wrong = degrees[np.abs(degrees) > limit]
        if wrong.size:
            raise InputError(
                f"{wrong[0]:g} is not a {name}, which lies between -{limit} and {limit}. "
                "Check that the columns hold degrees and are not swapped."
            )


def _geodesic(problem: str, *arguments: Any) -> list[FloatArray]:
    """pyproj's solution of the forward ("fwd") or inverse ("inv") geodesic problem, broadcast."""
    from pyproj import Geod

    arrays = np.broadcast_arrays(*(np.asarray(argument, float) for argument in arguments))
    results = getattr(Geod(ellps="WGS84"), problem)(*(a.ravel().tolist() for a in arrays))
    return [np.reshape(result, arrays[0].shape) for result in results]
