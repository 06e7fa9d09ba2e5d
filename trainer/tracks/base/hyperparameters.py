"""The posterior of a model's few hyperparameters: its mode, and a grid to integrate over."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray

_IMPOSSIBLE = -1e15  # a log density that is still finite, for the optimiser
_GRID_DROP, _GRID_STEPS, _GRID_DIRECTIONS = 3.0, 8, 2  # nats; most steps each way; most axes
_PROBE, _CORNERS = 0.05, ((1, 1), (1, -1), (-1, 1), (-1, -1))  # central differences, for a Hessian


@dataclass(frozen=True)
class Hyperposterior:
    """A likelihood times independent priors N(centre, spread²). A spread of 0 fixes a parameter."""

    log_likelihood: Callable[[FloatArray], float]
    centre: FloatArray
    spread: FloatArray

    def log_density(self, theta: FloatArray) -> float:
        """Up to a constant."""
        z = (theta - self.centre) / np.where(self.spread > 0, self.spread, 1)
        with np.errstate(all="ignore"):
            value = self.log_likelihood(theta) - z @ z / 2
        return float(value) if np.isfinite(value) else _IMPOSSIBLE

    def mode(self, start: FloatArray | None = None, rounds: int = 100) -> FloatArray:
        """The most probable parameters, found from `start` or else from the prior's centre.

        The search has no bounds: with them, L-BFGS-B's first step leaps to a corner.
        """
        free = np.eye(len(self.centre))[self.spread > 0]
        origin = self.centre if start is None else np.where(self.spread > 0, start, self.centre)
        result = scipy.optimize.minimize(
            lambda shift: -self.log_density(origin + shift @ free),
            np.zeros(len(free)),
            method="L-BFGS-B",
            options={"ftol": 1e-8, "gtol": 0.02, "eps": 1e-5, "maxiter": rounds, "maxcor": 20},
        )
        return np.asarray(origin + result.x @ free)

    def grid(self, mode: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
        """Points (g, parameters) and their weights, over the first `count` parameters.

        As in INLA (Rue, Martino and Chopin, 2009): steps of one posterior deviation along the
        principal axes of the curvature, until the log density has fallen by 3. With more than two
        parameters, only the two widest axes are explored.
        """
        probes, top = _PROBE * np.eye(len(mode))[:count], self.log_density(mode)
        curvature = np.zeros((count, count))
        for i, j in itertools.combinations_with_replacement(range(count), 2):
            corners = [self.log_density(mode + a * probes[i] + b * probes[j]) for a, b in _CORNERS]
            curvature[i, j] = curvature[j, i] = np.dot(corners, (-1, 1, 1, -1)) / (2 * _PROBE) ** 2
        values, vectors = np.linalg.eigh(curvature)
        values = np.maximum(values, self.spread[:count].max() ** -2)
        axes = ((vectors / np.sqrt(values)).T @ probes / _PROBE)[:_GRID_DIRECTIONS]

        def reach(direction: FloatArray) -> int:
            steps = range(1, _GRID_STEPS)
            far = (k for k in steps if top - self.log_density(mode + k * direction) >= _GRID_DROP)
            return next(far, _GRID_STEPS)

        ranges = [range(-reach(-axis), reach(axis) + 1) for axis in axes]
        points = mode + np.array(list(itertools.product(*ranges))) @ axes
        densities = np.array([self.log_density(point) for point in points])
        weights = np.exp(densities - densities.max())
        kept = weights > 0.003  # about e⁻⁶: a corner, where both axes have fallen by 3
        return points[kept], weights[kept] / weights[kept].sum()
