"""Shrink a hidden Markov model of traffic flow patterns to a budget of bytes, and pack its words.

Each pattern has a GP map for each of two components of velocity. Each map is approximated by a k-d
tree of kernel sums (a "field"); the start and transition probabilities are kept.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kriglet.codegen.blob import CONTAINER_BYTES
from kriglet.codegen.field.grid import Grid, most_decimals, to_ticks
from kriglet.codegen.field.quantize import OutputScale, quantize
from kriglet.codegen.field.reduced import ReducedField
from kriglet.codegen.filter.real import to_word
from kriglet.codegen.program import over_budget
from kriglet.codegen.switch import layout
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.progress import progress, showing
from kriglet.trainer.flows.description import FlowDescription
from kriglet.trainer.flows.filtering import ForwardFilter

# Samples that a field is approximated from. A patch is one kernel length square.
_SAMPLES_PER_PATCH, _FEWEST_SAMPLES, _MOST_SAMPLES = 100, 2_000, 12_000
_SHARED_SAMPLES = 144_000  # a model of few fields has time for more in each
_RAREST = 1e-30  # a probability that a word can still hold


@dataclass(frozen=True)
class ReducedSwitch:
    """The float model that the integers are held to. Members are as in `ForwardFilter`.

    fields: for each pattern and the unseen one, a field along each axis. Two fields of one output
        take the field engine's fast path, and cost half of what one field of two would.
    """

    fields: list[ReducedField]
    axes: FloatArray
    freedom: int
    start: FloatArray
    matrix: FloatArray

    @classmethod
    def within(cls, model: FlowDescription, budget: int) -> Self:
        """Approximate each field in turn, in an equal share of the `budget`'s remaining bytes."""
        from kriglet.codegen.field.reduction import FieldReducer
        from kriglet.codegen.field.training_samples import TrainingSamples

        trained = model.filter
        surfaces = [each for state in range(len(trained.start)) for each in model.surfaces(state)]
        fixed = CONTAINER_BYTES + 4 * layout.header_words(len(trained.start))
        least = fixed + sum(map(FieldReducer.smallest_bytes, surfaces))
        if budget < least:
            raise over_budget(budget, least)
        patches = len(np.unique(np.floor(surfaces[0].points * surfaces[0].metric), axis=0))
        most = max(_MOST_SAMPLES, _SHARED_SAMPLES // len(surfaces))
        samples = min(max(_SAMPLES_PER_PATCH * patches, _FEWEST_SAMPLES), most)
        fields, left = [], budget - fixed
        with progress("Reducing fields", len(surfaces)) as advance, showing(None):
            for done, surface in enumerate(surfaces):
                reducer = FieldReducer(TrainingSamples.of(surface, samples))
                fields.append(reducer.within(left // (len(surfaces) - done)))
                left -= 4 * len(quantize(fields[-1], _own_scale(fields[-1])).words)
                advance(1)
        return cls(fields, trained.axes, trained.freedom, trained.start, trained.matrix)

    @property
    def grid(self) -> Grid:
        """The domain, which all the fields share."""
        return self.fields[0].grid

    def filter(self) -> ForwardFilter:

        def predict(positions: FloatArray) -> tuple[FloatArray, FloatArray]:
            ticks = self.grid.ticks(positions)
            both = np.concatenate([field.predict(ticks) for field in self.fields], axis=2)
            mean, std = both.reshape(2, len(ticks), -1, 2)
            return mean, std

        return ForwardFilter(predict, self.axes, self.freedom, self.start, self.matrix)

    def words(self) -> list[int]:
        """The blob's body, as `layout` orders it. All fields share one number of decimals."""
        scales = list(map(_own_scale, self.fields))
        decimals = min(int(scale.decimals[0]) for scale in scales)
        fastest = max(abs(scale.zero[0]) for scale in scales)
        decimals = min(decimals, most_decimals(fastest or 10.0**-decimals, 2**29, fastest))
        common = {"decimals": np.array([decimals]), "gain": np.full(2, 10.0**decimals)}
        parts = []
        for field, scale in zip(self.fields, scales, strict=True):
            base = np.array([to_ticks(scale.zero[0], decimals)])
            parts.append(quantize(field, replace(scale, base=base, **common)).words)
        states = len(self.start)
        chances = np.maximum(np.append(self.start, self.matrix), _RAREST)
        words = [states, self.freedom, decimals, *map(to_word, [*self.axes.ravel(), *chances])]
        words += np.cumsum([layout.header_words(states), *map(len, parts)]).tolist()
        return words + [word for part in parts for word in part]

    def to_record(self) -> Record:
        arrays = {"axes": self.axes, "start": self.start, "matrix": self.matrix}
        record = Record({"tails": self.freedom}, arrays)
        for number, field in enumerate(self.fields):
            record.put(f"field {number}", field.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        axes, start, matrix = (record.arrays[name] for name in ("axes", "start", "matrix"))
        parts = (record.part(f"field {number}") for number in range(2 * len(start)))
        fields = list(map(ReducedField.from_record, parts))
        return cls(fields, axes, int(record.values["tails"]), start, matrix)


def _own_scale(field: ReducedField) -> OutputScale:
    """The integer scale that this field's mean and largest deviation would have on their own."""
    return OutputScale.fitting(field, np.array([max(leaf.high[1] for leaf in field.leaves())]))
