"""Stored predictions of another library's model, which stand in for the model itself."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.surfaces.surface import Surface

_SETS = ("samples", "tests", "held_out")


class PredictionSet(NamedTuple):
    """queries: (n, d). mean, std: (n, outputs)."""

    queries: FloatArray
    mean: FloatArray
    std: FloatArray


@dataclass(frozen=True)
class StoredPredictions:
    """The original model's predictions at three independent sets of queries.

    samples: to fit a node's approximation. weights, is_site, is_anywhere: (samples,) each one's
        share, and whether it is a training location, or was drawn from anywhere in the domain.
    tests: typical queries, to choose between approximations.
    held_out: typical queries only to measure the one that was chosen.
    """

    samples: PredictionSet
    weights: FloatArray
    is_site: BoolArray
    is_anywhere: BoolArray
    tests: PredictionSet
    held_out: PredictionSet

    def to_record(self) -> Record:
        arrays = {"weights": self.weights, "is_site": self.is_site, "is_anywhere": self.is_anywhere}
        for name in _SETS:
            arrays |= {f"{name}/{key}": a for key, a in getattr(self, name)._asdict().items()}
        return Record(arrays=arrays)

    @classmethod
    def from_record(cls, record: Record, inputs: int, outputs: int) -> Self:
        """Raises ValueError unless the arrays are finite, and fit a model of that shape."""
        arrays = record.arrays
        samples, tests, held_out = sets = [
            PredictionSet(*(arrays[f"{name}/{key}"].astype(float) for key in PredictionSet._fields))
            for name in _SETS
        ]
        weights = arrays["weights"].astype(float)
        marks = [arrays[name].astype(bool) for name in ("is_site", "is_anywhere")]
        for answers in sets:
            rows = max(len(answers.queries), 1)
            if [a.shape for a in answers] != [(rows, inputs), (rows, outputs), (rows, outputs)]:
                raise ValueError("the answers do not fit the model's columns")
            if not all(np.isfinite(a).all() for a in answers) or answers.std.min() < 0:
                raise ValueError("these are not means and deviations")
        if {a.shape for a in (weights, *marks)} != {samples.queries.shape[:1]}:
            raise ValueError("the weights do not fit the samples")
        if not (np.isfinite(weights).all() and weights.min() > 0 and marks[0].any()):
            raise ValueError("these are not the weights of samples")
        return cls(samples, weights, marks[0], marks[1], tests, held_out)


@dataclass(frozen=True)
class StoredSurface(Surface):
    """A surface that is known by its stored predictions. Its `predict` may interpolate those."""

    kept: StoredPredictions = field(kw_only=True)
