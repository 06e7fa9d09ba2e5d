"""Replays a table of readings in order, through each sensor's running statistics.

When a forecast falls due, it takes a snapshot of the sensor's statistics and its neighbours'.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.pooled.layout import DAILY_BINS, GROUP_Z, STATE, Rules, fresh_states
from kriglet.trainer.network.pooled.updates import take_rows

_COPIED = ("verdict", "step", "last", "level", "error", "z_score", "z_change", "means")
SNAPSHOT = np.dtype(
    [
        *((name, STATE[name]) for name in _COPIED),
        ("daily_target", float),  # `daily` at the time of day that is forecast
        ("daily_last", float),  # and at the last accepted reading's
        ("newest", int),  # the last accepted step of the sensor or any neighbour
        ("present", float, 2),  # for each group of neighbours, the weight that is there, 0 to 1
        ("others", float, (2, GROUP_Z + 1)),  # and its statistics, times that weight
    ]
)
LEVEL, ERROR, INNOVATION, MEANS_AT = range(4)  # the rows of a trace's `stats`


class Neighbours(NamedTuple):
    """sensors: (n, k), padded with −1. weights: (n, k, 2) as a CORRELATED and a LEADING one."""

    sensors: IntArray
    weights: FloatArray


class Requests(NamedTuple):
    """Each (m,): the last row that a forecast may use, in rising order; its row; its sensor."""

    latest: IntArray
    rows: IntArray
    sensors: IntArray


class Trace(NamedTuple):
    """verdicts: (rows, sensors). stats: (k, rows, sensors) after each accepted reading, or NaN."""

    verdicts: NDArray[np.int8]
    stats: NDArray[np.float32]


@dataclass
class Replay:
    """The sensors' states, part-way through (rows, sensors) values and their profile.

    slot: the slot of the day of row 0. n_stats: how many of a trace's to keep.
    tracks: False if readings are only classified, against the profile.
    """

    rules: Rules
    params: Any
    values: FloatArray
    profile: FloatArray
    slot: int
    period: int
    n_stats: int = 2
    tracks: bool = True

    def __post_init__(self) -> None:
        self._states, self._row = fresh_states(self.params, self.rules), 0
        slots = (self.slot + np.arange(len(self.values))) % self.period
        bins = slots * min(self.period, DAILY_BINS) // self.period
        self._table = _plain(self.values, float), _plain(self.profile, float), bins
        stats = np.full((self.n_stats, *self.values.shape), np.nan, np.float32)
        self._trace = Trace(np.zeros(self.values.shape, np.int8), stats)

    def snapshots(self, requests: tuple[IntArray, ...], neighbours: Neighbours) -> Any:
        """A SNAPSHOT for each of some `Requests`. A call goes on from where the last stopped."""
        snapshots = np.zeros(len(requests[0]), SNAPSHOT)
        requests = Requests(*(_plain(part, int) for part in requests))
        neighbours = Neighbours(_plain(neighbours.sensors, int), _plain(neighbours.weights, float))
        args = self.rules, self.params, self._states, self._table, self._trace, self.tracks
        self._row = take_rows(*args, self._row, requests, neighbours, snapshots)
        return snapshots

    def finish(self) -> Trace:
        """Take the remaining rows, and return every reading's verdict and statistics."""
        last = np.array([len(self.values) - 1])
        alone = Neighbours(np.empty((1, 0), int), np.empty((1, 0, 2)))
        self.snapshots((last, last, 0 * last), alone)
        return self._trace


def _plain(array: Any, kind: type) -> Any:
    """Contiguous and writable, so that numba compiles the loop for one type only."""
    return np.require(array, kind, ["C", "W"])
