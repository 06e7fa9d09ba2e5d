"""A table of readings run past the watches, and what they held when each forecast was due."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.pooled.updates import take_rows
from kriglet.trainer.network.pooled.watch import SCALES, SHAPE_BINS, Rules, fresh_watches

# What a forecast starts from: the sensor's own watch; its shape at the target's time of day and at
# its last reading's; the newest step of any of its neighbours; and for its like and its leaders,
# the share present and their mean of the first three running means and of the standing.
VIEW = np.dtype(
    [
        *((name, np.int64) for name in ("verdict", "step", "newest")),
        *(
            (name, float)
            for name in ("last", "level", "error", "standing", "change", "then", "now")
        ),
        ("means", float, SCALES),
        ("present", float, 2),
        ("others", float, (2, 4)),
    ]
)


class Neighbours(NamedTuple):
    """sensors: (n, k), padded with −1. weights: (n, k, 2) as one of its like, and as a leader."""

    sensors: IntArray
    weights: FloatArray


class Asks(NamedTuple):
    """Each (m,): the last row that a forecast may use, in rising order; its row; its sensor."""

    latest: IntArray
    rows: IntArray
    sensors: IntArray


class Trace(NamedTuple):
    """For each (row, sensor): the verdict; and if believed, the figures just after it."""

    verdicts: NDArray[np.int8]
    figures: NDArray[np.float32]


LEVEL, ERROR, SURPRISE, RESIDUAL, QUICK, MEDIUM, SLOW = range(7)  # a trace's figures


@dataclass
class Replay:
    """Watches part-way through (rows, sensors) values, and the profile's `usual` for them.

    slot: the slot of the day of row 0. figures: how many of a trace's to keep.
    followed: False if readings are only judged, against the profile.
    """

    rules: Rules
    habits: Any
    values: FloatArray
    usual: FloatArray
    slot: int
    period: int
    figures: int = 2
    followed: bool = True

    def __post_init__(self) -> None:
        self._watches, self._taken = fresh_watches(self.habits, self.rules), 0
        slots = (self.slot + np.arange(len(self.values))) % self.period
        self._bins = slots * min(self.period, SHAPE_BINS) // self.period
        self._given = [np.require(a, float, ["C", "W"]) for a in (self.values, self.usual)]
        figures = np.full((self.figures, *self.values.shape), np.nan, np.float32)
        self._trace = Trace(np.zeros(self.values.shape, np.int8), figures)

    def views(self, asks: Asks, neighbours: Neighbours) -> Any:
        """A VIEW for each ask. Successive calls go on from where the last one stopped."""
        views = np.zeros(len(asks.rows), VIEW)
        arrays = [np.require(a, np.int64, ["C", "W"]) for a in (*asks, neighbours.sensors)]
        weights = np.require(neighbours.weights, float, ["C", "W"])
        self._taken = take_rows(
            *(self.rules, self.habits, self._watches, *self._given, self._bins, *self._trace),
            *(self.followed, self._taken, *arrays, weights, views),
        )
        return views

    def finish(self) -> Trace:
        """Take the remaining rows."""
        last = np.array([len(self.values) - 1])
        alone = Neighbours(np.empty((1, 0), np.int64), np.empty((1, 0, 2)))
        self.views(Asks(last, last, 0 * last), alone)
        return self._trace
