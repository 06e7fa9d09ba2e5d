"""`Frames`: vehicles' positions and velocities (readings), grouped by equal intervals of time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray

_MARGIN = 0.05  # of the training area's sides, as in a device's domain


def chunks(count: int, size: int = 4096) -> Iterator[slice]:
    """Slices of so many rows at a time, which bound the memory of a prediction."""
    return (slice(first, first + size) for first in range(0, count, size))


def inside(sites: FloatArray, positions: FloatArray) -> BoolArray:
    """(n,) whether positions lie in the box round `sites`, with a margin."""
    low, high = sites.min(axis=0), sites.max(axis=0)
    margin = _MARGIN * np.where(high > low, high - low, np.inf)
    return np.asarray(((positions >= low - margin) & (positions <= high + margin)).all(axis=1))


@dataclass(frozen=True)
class Frames:
    """The frames that hold readings. A gap in `numbers` is a run of empty frames.

    numbers: (t,) each frame's start over the frame length.
    sizes: (t,) readings in each; the readings lie in the frames' order.
    positions, velocities: (n, 2). tracks: (n,) a number for each reading's vehicle.
    """

    numbers: IntArray
    sizes: IntArray
    positions: FloatArray
    velocities: FloatArray
    tracks: IntArray

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator[tuple[FloatArray, FloatArray]]:
        """Each frame's positions and velocities."""
        for start, size in zip(self.starts.tolist(), self.sizes.tolist(), strict=True):
            yield self.positions[start : start + size], self.velocities[start : start + size]

    @property
    def starts(self) -> IntArray:
        """(t,) the index of each frame's first reading."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def frame_of_reading(self) -> IntArray:
        """(n,) the index of each reading's frame."""
        return np.repeat(np.arange(len(self)), self.sizes)

    @property
    def follows(self) -> BoolArray:
        """(t,) whether a frame comes straight after the one before, or is the rest of it."""
        return np.append(False, np.isin(np.diff(self.numbers), (0, 1)))

    def totals(self, values: FloatArray) -> FloatArray:
        """(t, ...) sums over each frame of (n, ...) values."""
        return np.add.reduceat(values, self.starts, axis=0)

    def between(self, first: int, end: int) -> Self:
        """The frames from index `first` up to `end`."""
        rows = slice(int(self.sizes[:first].sum()), int(self.sizes[:end].sum()))
        readings = (self.positions[rows], self.velocities[rows], self.tracks[rows])
        return type(self)(self.numbers[first:end], self.sizes[first:end], *readings)

    def take(self, chosen: BoolArray) -> Self:
        """The frames that a (t,) mask marks."""
        rows = np.repeat(chosen, self.sizes)
        readings = (self.positions[rows], self.velocities[rows], self.tracks[rows])
        return type(self)(self.numbers[chosen], self.sizes[chosen], *readings)

    def latest(self, readings: int) -> Self:
        """The last frames that hold at most this many readings, and at least one frame."""
        count = np.searchsorted(np.cumsum(self.sizes[::-1]), readings, side="right")
        return self.between(len(self) - max(int(count), 1), len(self))

    def then(self, later: Self) -> Self:
        pairs = zip(vars(self).values(), vars(later).values(), strict=True)
        return type(self)(*map(np.concatenate, pairs))

    def to_record(self) -> Record:
        return Record(arrays=dict(vars(self)))

    @classmethod
    def from_record(cls, record: Record) -> Self:
        frames = cls(**record.arrays)
        shape = (int(frames.sizes.sum()), 2)
        if not (
            frames.numbers.shape == frames.sizes.shape
            and frames.sizes.min() > 0
            and frames.positions.shape == frames.velocities.shape == shape
            and frames.tracks.shape == shape[:1]
        ):
            raise ValueError("the frames' arrays do not fit together")
        return frames
