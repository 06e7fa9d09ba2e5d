"""The predictions that a converted model stores, in place of the other library's model itself.

`kriglet.convert` collects them. Export fits the approximation for a node (an ESP8266) to them.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.surfaces.surface import Surface

_SETS = ("samples", "tests", "held_out")
_OF_SAMPLES = ("weights", "is_site", "is_anywhere")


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
        arrays = {name: getattr(self, name) for name in _OF_SAMPLES}
        for name in _SETS:
            arrays |= {f"{name}/{key}": a for key, a in getattr(self, name)._asdict().items()}
        return Record(arrays=arrays)

    @classmethod
    def from_record(cls, record: Record, inputs: int, outputs: int) -> Self:
        """Raises ValueError unless the arrays are finite, and fit a model of that shape."""

        def read(name: str) -> PredictionSet:
            rows = len(record.arrays[f"{name}/queries"])
            mean, std = (record.floats(f"{name}/{key}", rows, outputs) for key in ("mean", "std"))
            require(std.min() >= 0)
            return PredictionSet(record.floats(f"{name}/queries", rows, inputs), mean, std)

        samples, tests, held_out = map(read, _SETS)
        weights, is_site, is_anywhere = (record.floats(n, len(samples.mean)) for n in _OF_SAMPLES)
        require(weights.min() > 0, is_site.any())
        return cls(samples, weights, is_site != 0, is_anywhere != 0, tests, held_out)


@dataclass(frozen=True)
class StoredSurface(Surface):
    """A surface that is known by its stored predictions. Its `predict` may interpolate those."""

    kept: StoredPredictions = field(kw_only=True)
