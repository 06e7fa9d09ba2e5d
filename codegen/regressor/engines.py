"""The two forms of a regressor on a device, each with its functions to round, pack and run it.

FIELD is one k-d tree of 16-bit kernel sums. LAYERED is a sum of trees, for categories,
extrapolation or more precision. A "reduced" model is either one in floats.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from kriglet.codegen.blob import Blob
from kriglet.codegen.field import layout, sharing
from kriglet.codegen.field.quantize import OutputScale, Quantized, quantize
from kriglet.codegen.field.reduced import ReducedField
from kriglet.codegen.field.reference import IntegerField
from kriglet.codegen.layered import layout as layered_layout
from kriglet.codegen.layered import postprocess
from kriglet.codegen.layered import quantize as layered_quantize
from kriglet.codegen.layered import sharing as layered_sharing
from kriglet.codegen.layered.reduced import ReducedLayers
from kriglet.codegen.layered.reference import IntegerLayers
from kriglet.codegen.program import Answer, Call
from kriglet.codegen.regressor.interval import with_table, with_words
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.surfaces.intervals import SkewedIntervals

Reduced = ReducedField | ReducedLayers


class Engine(NamedTuple):
    """The functions of one form. Each first takes a reduced model of that form, or a blob's words.

    name, number: the C's kg_NAME_engine, and its number in a blob.
    scale: the units of the integer outputs, given each target's standard deviation.
    reference: the answers that the C gives to calls, computed in Python.
    shards: a part for each node of a fleet, given their number or positions, and training points.
    """

    name: str
    number: int
    blob_version: int
    from_record: Callable[[Record], Reduced]
    scale: Callable[[Any, FloatArray], OutputScale]
    quantize: Callable[[Any, OutputScale], Quantized]
    reference: Callable[[Sequence[int], Sequence[Call]], list[Answer]]
    shards: Callable[[Any, int | IntArray, IntArray], Sequence[Reduced]]

    def pack(
        self,
        reduced: Reduced,
        scale: OutputScale,
        intervals: SkewedIntervals | None = None,
        drift_block: Sequence[int] = (),
        quantized: Quantized | None = None,
    ) -> tuple[Blob, float]:
        """The blob, and the most that its means and deviations are from the reduced model's.

        `quantized` saves the work, if the model has been quantized at this scale before.
        """
        words, bounds = quantized or self.quantize(reduced, scale)
        version = 3 if words[0] & postprocess.FLAG else self.blob_version
        words = with_table(with_words(words, drift_block), intervals)
        return Blob.pack(self.number, words, version), float(bounds.max())


FIELD = Engine(
    name="field",
    number=layout.ENGINE,
    blob_version=1,
    from_record=ReducedField.from_record,
    scale=OutputScale.fitting,
    quantize=quantize,
    reference=lambda words, calls: list(map(IntegerField(words).call, calls)),
    shards=sharing.shards,
)
LAYERED = Engine(
    name="layered",
    number=layered_layout.ENGINE,
    blob_version=2,
    from_record=ReducedLayers.from_record,
    scale=layered_quantize.scale_of,
    quantize=layered_quantize.quantize,
    reference=lambda words, calls: IntegerLayers(words).run(calls),
    shards=layered_sharing.shards,
)
ENGINES = {engine.number: engine for engine in (FIELD, LAYERED)}


def engine_of(reduced: Reduced) -> Engine:
    return FIELD if isinstance(reduced, ReducedField) else LAYERED
