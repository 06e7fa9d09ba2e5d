"""Simulated crowds: smooth velocity fields (patterns) switched by a Markov chain; a pavement."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.model import Columns

_WAVES = 64  # random Fourier features in each field


class Simulation(NamedTuple):
    """table: columns time, x, y, vx and vy. labels: each frame's pattern. matrix: the chain.
    field: (pattern, positions (n, 2)) -> the true velocities (n, 2).
    """

    table: Columns
    labels: IntArray
    matrix: FloatArray
    field: Callable[[int, FloatArray], FloatArray]


def simulate(
    seed: int,
    patterns: int = 8,
    frames: int = 100,
    points: float = 100,
    noise: float = 1.0,
    stay: float = 0.0,
) -> Simulation:
    """Frames of Poisson(`points`) readings, uniform on [−2, 2]².

    Each component of each field is a sum of random Fourier features: nearly a draw from a GP with a
    squared exponential kernel of variance 1 and length 1. Each row of the transition matrix is
    uniform on the simplex, mixed with a further chance `stay` of staying.
    """
    random = np.random.default_rng(seed)
    waves = random.standard_normal((patterns, 2, _WAVES))
    phases = random.uniform(0, 2 * np.pi, (patterns, _WAVES))
    heights = random.standard_normal((patterns, _WAVES, 2)) * np.sqrt(2 / _WAVES)
    matrix = stay * np.eye(patterns) + (1 - stay) * random.dirichlet(np.ones(patterns), patterns)

    def field(pattern: int, positions: FloatArray) -> FloatArray:
        return np.cos(positions @ waves[pattern] + phases[pattern]) @ heights[pattern]

    labels = np.full(frames, random.integers(patterns))
    for t in range(1, frames):
        labels[t] = random.choice(patterns, p=matrix[labels[t - 1]])
    time = np.repeat(np.arange(frames), random.poisson(points, frames))
    positions = random.uniform(-2, 2, (len(time), 2))
    velocities = noise * random.standard_normal(positions.shape)
    for pattern in range(patterns):
        velocities[labels[time] == pattern] += field(pattern, positions[labels[time] == pattern])
    columns = dict(zip(("x", "y", "vx", "vy"), [*positions.T, *velocities.T], strict=True))
    return Simulation({"time": time, **columns}, labels, matrix, field)


def simulate_pavement(seed: int, frames: int = 200, arrivals: float = 0.8) -> Columns:
    """A scene with no regimes: walkers enter a pavement at random, from either end."""
    random = np.random.default_rng(seed)
    count = random.poisson(arrivals * frames)
    speed = random.choice([-1, 1], (count, 1)) * random.uniform(1, 1.6, (count, 1))
    age = np.arange(21)
    x = speed * age - 10 * np.sign(speed) + 0.05 * random.standard_normal((count, len(age)))
    y = random.uniform(0, 4, (count, 1)) + 0.05 * random.standard_normal(x.shape)
    time, seen = random.integers(frames, size=(count, 1)) + age, np.abs(x) < 10
    return {"time": time[seen], "id": np.nonzero(seen)[0], "x": x[seen], "y": y[seen]}
