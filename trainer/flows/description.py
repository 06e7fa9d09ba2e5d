"""What a fitted model of traffic patterns keeps of its training data, and gives to an export.

A pattern is a map (field) of velocity. A frame is one interval's positions and velocities.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.flows.exact import ExactFields
from kriglet.trainer.flows.fast.fields import BasisFields
from kriglet.trainer.flows.filtering import ForwardFilter
from kriglet.trainer.flows.frames import Frames
from kriglet.trainer.flows.framing import Framing
from kriglet.trainer.flows.regimes import RegimeTest
from kriglet.trainer.surfaces.surface import Surface

_SITE_WEIGHT = 2.0  # An export fits a field at the sites with weights of 1, plus this on average.
KEPT_READINGS, _KEPT_SITES = 10_000, 3_000  # so that a stream's model file stays bounded


@dataclass(frozen=True)
class History:
    """A bounded summary of the training frames.

    numbers: (t,) the number of each frame that was not empty. readings: their velocities' count.
    sites: (s, 2) a sample of their positions, with the outermost.
    recent: the latest frames, to measure an export's error on, and to refit a model with few.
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

    def then(self, frames: Frames) -> Self:
        """With more frames. In the new sample, each old site stands for `each` readings."""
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
    """A weighted sample without replacement (the smallest Exp(1) / weight), plus the extremes."""
    keys = np.random.default_rng(int(weights.sum())).exponential(size=len(weights)) / weights
    keys[[*positions.argmin(axis=0), *positions.argmax(axis=0)]] = 0
    return positions[np.sort(np.argpartition(keys, min(_KEPT_SITES, len(keys) - 1))[:_KEPT_SITES])]


@dataclass(frozen=True)
class FlowDescription:
    """The parts of a fitted model. framing: how rows become frames. regime_test: whether several
    patterns predict held-out time better than one; None if that was not tested."""

    framing: Framing
    filter: ForwardFilter
    fields: BasisFields | ExactFields
    history: History
    regime_test: RegimeTest | None

    def surfaces(self, state: int) -> Iterator[Surface]:
        """A `Surface` to export for each velocity component of the pattern numbered `state`. The
        number after the last learnt pattern stands for any pattern that is not yet seen."""
        learned, columns = self.fields, self.framing.columns
        sites, counts = np.unique(self.history.sites, axis=0, return_counts=True)
        latest: dict[bytes, FloatArray] = {}  # both axes are asked about the same points

        def predict(axis: int, queries: FloatArray) -> tuple[FloatArray, FloatArray]:
            if (key := queries.tobytes()) not in latest:
                latest.clear()
                mean, variance, noise = learned.predict(queries, slice(state, state + 1))
                latest[key] = np.array([mean[:, 0], np.sqrt(variance + noise)[:, 0]])
            mean, std = latest[key][..., axis : axis + 1]
            return mean, std

        for axis in range(2):
            mean, std = predict(axis, sites)
            precision = counts / std[:, 0] ** 2  # An error matters more where vehicles agree.
            yield Surface(
                inputs=columns.input_names,
                outputs=("velocity",),
                points=sites,
                counts=1 + _SITE_WEIGHT * precision / precision.mean(),
                metric=1 / np.array(learned.kernel.lengths),
                periods=np.array([360.0 * columns.degrees, 0]),  # A longitude wraps around.
                parts=learned.kernel.parts,
                predict=partial(predict, axis),
                spread=np.sqrt([mean.var() + np.mean(std**2)]),
            )
