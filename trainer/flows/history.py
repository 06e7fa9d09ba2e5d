"""What a model keeps of the frames that it has seen."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.flows.frames import Frames

KEPT_READINGS, _KEPT_SITES = 10_000, 3_000


@dataclass(frozen=True)
class History:
    """numbers: (t,) of every frame that held readings. readings: how many they held in all.
    sites: (s, 2) a sample of their positions, with the outermost.
    recent: the latest frames, on which an export is measured and a young model is refitted.
    """

    numbers: IntArray
    readings: int
    sites: FloatArray
    recent: Frames

    @classmethod
    def of(cls, frames: Frames) -> Self:
        positions = frames.positions
        sites = _sample(positions, np.ones(len(positions)))
        return cls(frames.numbers, len(positions), sites, frames.latest(KEPT_READINGS))

    @property
    def is_whole(self) -> bool:
        """Whether `recent` still holds every frame."""
        return len(self.recent) == len(self.numbers)

    def then(self, frames: Frames) -> Self:
        count, each = len(frames.positions), self.readings / len(self.sites)
        weights = np.repeat([each, 1], [len(self.sites), count])
        return type(self)(
            np.append(self.numbers, frames.numbers),
            self.readings + count,
            _sample(np.vstack([self.sites, frames.positions]), weights),
            self.recent.then(frames).latest(KEPT_READINGS),
        )

    def to_record(self) -> Record:
        record = Record({"readings": self.readings}, {"numbers": self.numbers, "sites": self.sites})
        record.put("recent", self.recent.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        numbers, sites = record.arrays["numbers"], record.arrays["sites"]
        if sites.shape[1:] != (2,) or not len(sites):
            raise ValueError("the sites are not positions")
        recent = Frames.from_record(record.part("recent"))
        return cls(numbers, int(record.values["readings"]), sites, recent)


def _sample(positions: FloatArray, weights: FloatArray) -> FloatArray:
    keys = np.random.default_rng(int(weights.sum())).exponential(size=len(weights)) / weights
    keys[[*positions.argmin(axis=0), *positions.argmax(axis=0)]] = 0
    return positions[np.sort(np.argpartition(keys, min(_KEPT_SITES, len(keys) - 1))[:_KEPT_SITES])]
