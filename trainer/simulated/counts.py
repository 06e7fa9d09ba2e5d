"""Traffic counts drawn from a Poisson-lognormal model with known parameters."""

from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.model import Columns
from kriglet.trainer.counts.covariance import Covariance


class Planted(NamedTuple):
    """Two tables, and the truth: the covariance and (2, T, J) weekday and weekend profiles."""

    readings: Columns
    sensors: Columns
    covariance: Covariance
    profile: FloatArray


def planted(
    sensors: int = 12, clusters: int = 3, days: int = 70, level: float = 60, seed: int = 0
) -> Planted:
    """Hourly counts from Monday 4 March 2024: Poisson(daily profile × a log-normal GP of mean 1).
    Sensors lie at random on a 1 km square, and join the clusters in turn."""
    rng, hours = np.random.default_rng(seed), np.arange(24)
    points = rng.uniform(0, 1000, (sensors, 2))
    covariance = Covariance(
        points=points,
        scales=np.full(sensors, 0.3),
        clusters=np.arange(sensors) % clusters,
        share=0.9,
        theta_y=1e-6,
        theta_t=0.5,
        tau=np.full(24, np.sqrt(0.6)),
        basis=np.sqrt(0.4) * np.array([np.cos(hours / 12), np.sin(hours / 12)]),
        dispersions=np.ones(sensors),
    )
    peaks = [np.exp(-0.5 * ((hours - at) / width) ** 2) for at, width in ((8, 2), (17, 2), (13, 4))]
    shapes = 0.25 + 1.5 * np.array([peaks[0] + peaks[1], 0.6 * peaks[2]])
    profile = shapes[..., None] * level * rng.uniform(0.5, 1.5, sensors)
    rates = np.exp(covariance.draw(days, rng) - covariance.variances / 2)
    counts = rng.poisson(profile[(np.arange(days) % 7 >= 5).astype(int)] * rates)
    ids = np.array([f"s{number}" for number in range(sensors)], object)
    times = np.datetime64("2024-03-04T00:00:00") + 3600 * np.arange(days * 24)
    readings = {"time": times, **dict(zip(ids, counts.reshape(-1, sensors).T, strict=True))}
    return Planted(
        readings, {"sensor": ids, "x": points[:, 0], "y": points[:, 1]}, covariance, profile
    )
