"""The training readings as a matrix of steps by sensors, and the places and times of queries."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.network.data.clock import Clock


@dataclass(frozen=True, eq=False)
class Recording:
    """values: (steps, n) from step `first`, NaN in holes. points: (n, d), NaN for no position."""

    clock: Clock
    first: int
    values: FloatArray
    points: FloatArray

    @property
    def steps(self) -> IntArray:
        return self.first + np.arange(len(self.values))

    @cached_property
    def silent(self) -> BoolArray:
        """The sensors with no reading."""
        return np.asarray(np.isnan(self.values).all(axis=0))

    @property
    def placed(self) -> BoolArray:
        return ~np.isnan(self.points[:, 0])


@dataclass(frozen=True, eq=False)
class QueryPoints:
    """times: (m,) in steps. sensors: (m,), or −1 for the new place at `points` (m, d)."""

    times: FloatArray
    sensors: IntArray
    points: FloatArray

    def take(self, rows: BoolArray) -> "QueryPoints":
        return QueryPoints(self.times[rows], self.sensors[rows], self.points[rows])

    @cached_property
    def places(self) -> tuple[FloatArray, IntArray]:
        """The distinct unmeasured points, and the index among them of each query that is at one."""
        return np.unique(self.points[self.sensors < 0], axis=0, return_inverse=True)
