"""Sensor readings drawn from a separable space-time Gaussian process with known parameters."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.model import Columns
from kriglet.trainer.gp.kernels import SHAPES

_NOISE = 0.3  # a reading's standard deviation, in degrees


@dataclass(frozen=True, eq=False)
class Field:
    """Hourly temperatures on a 10 km square: a daily wave, a separable GP, and noise.

    points: (n, 2); the first `measured` have sensors. values: (steps, n). wave: (steps, 1).
    spatial, temporal: the GP's two covariance matrices, (n, n) and (steps, steps).
    """

    points: FloatArray
    values: FloatArray
    measured: int
    wave: FloatArray
    spatial: FloatArray
    temporal: FloatArray

    @classmethod
    def draw(
        cls,
        measured: int = 40,
        hidden: int = 10,
        days: int = 14,
        in_time: str = "exponential",
        seed: int = 0,
    ) -> Self:
        rng, hours = np.random.default_rng(seed), np.arange(24.0 * days)[:, None]
        points = rng.uniform(0, 10_000, (measured + hidden, 2))
        spatial = 4 * SHAPES["matern32"](scipy.spatial.distance.cdist(points, points) / 3500)
        temporal = SHAPES[in_time](scipy.spatial.distance.cdist(hours, hours) / 6)
        temporal += 1e-9 * np.eye(len(hours))
        shocks, noise = rng.standard_normal((2, len(hours), len(points)))
        wave = 15 - 5 * np.cos(2 * np.pi * (hours - 3) / 24)
        field = np.linalg.cholesky(temporal) @ shocks @ np.linalg.cholesky(spatial).T
        return cls(points, wave + field + _NOISE * noise, measured, wave, spatial, temporal)

    @property
    def readings(self) -> Columns:
        times = np.datetime64("2024-03-04T00:00:00") + 3600 * np.arange(len(self.values))
        return {"time": times, **{f"s{j}": self.values[:, j] for j in range(self.measured)}}

    @property
    def sensors(self) -> Columns:
        x, y = self.points[: self.measured].T
        return {"sensor": np.array([f"s{j}" for j in range(self.measured)], object), "x": x, "y": y}

    def best_estimate(self) -> FloatArray:
        """(steps, hidden) the true model's posterior mean at the points with no sensor.

        (temporal ⊗ spatial + σ²I)⁻¹ is applied through the two factors' eigenvectors.
        """
        n = self.measured
        (sizes, axes), (gains, modes) = map(np.linalg.eigh, (self.spatial[:n, :n], self.temporal))
        along = modes.T @ (self.values[:, :n] - self.wave) @ axes
        weights = modes @ (along / (np.outer(gains, sizes) + _NOISE**2)) @ axes.T
        return self.wave + self.temporal @ weights @ self.spatial[:n, n:]
