"""A converted model: the original's predictions at fixed queries, and kriging between them.

The original is a regressor from another library. A model file holds only its predictions
("answers"), so that nothing later needs the original or that library.
"""

import logging
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from kriglet.trainer.converted.columns import rows_of
from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray, FloatPair
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns
from kriglet.trainer.core.text import counted
from kriglet.trainer.gp.kernels import Kernel, covariance_at
from kriglet.trainer.surfaces.intervals import interval_ends
from kriglet.trainer.surfaces.stored_predictions import StoredPredictions, StoredSurface
from kriglet.trainer.surfaces.surface import Surface, SurfaceModel

if TYPE_CHECKING:
    from kriglet.trainer.converted.original import Original
    from kriglet.trainer.tables import Table

logger = logging.getLogger(__name__)

_NUGGET = 1e-11  # of the kernel's variance: enough for a solve in double precision
_QUERIES_AT_ONCE = 500  # bounds memory: each has a system of up to 65 equations
_ERROR_QUERIES = 1000  # enough for the two digits that the warning gives
_AT_THE_EDGE = (
    "A saved converted model answers there as at the edge, unlike the original. Convert it again "
    "with an X that reaches there."
)


@dataclass(eq=False, repr=False)
class ConvertedModel(SurfaceModel):
    """What `kriglet.convert` returns, and `kriglet.load` reads back.

    points: (n, d) the distinct training inputs. counts: (n,) the rows at each.
    kernel: for the kriging, and for the exported copy. spread: (outputs,) each target's deviation.
    facts: what `summary` says of the original.
    kept: the original's stored predictions; None only while they are being collected.
    original: the model itself, which no file holds.
    """

    kind = "converted"

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    points: FloatArray
    counts: FloatArray
    kernel: Kernel
    spread: FloatArray
    facts: dict[str, Any] = field(default_factory=dict)
    kept: StoredPredictions | None = None
    original: "Original | None" = None

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The original's answers; for a model read from a file, interpolated from those it keeps.

        Parameters
        ----------
        X : array of shape (n, d), or a data frame with the inputs' names
        return_std : bool
            Whether to give the deviation too.

        Returns
        -------
        mean, or (mean, std) : arrays of shape (n,), or (n, targets) for several targets
        """
        self.interpolation_error()
        queries, _ = rows_of(X, self.inputs, len(self.inputs))
        if self.original is None and (count := int(self.surface().outside(queries).sum())):
            logger.warning(
                "X has %s outside the model's domain. %s", counted(count, "row"), _AT_THE_EDGE
            )
        moments = self._answer(queries)
        mean, std = (a[:, 0] if len(self.outputs) == 1 else a for a in moments)
        return (mean, std) if return_std else mean

    def _predict_table(self, table: "Table", latent: bool) -> Columns:
        from kriglet.trainer.surfaces.queries import mark_outside, read_queries

        if latent and self.facts["std_includes_noise"] is not False:
            raise InputError("a converted model has only the original's std. Leave out --latent.")
        self.interpolation_error()
        queries, complete = read_queries(table, self.inputs, None)
        mean, std = self._answer(queries)
        stats, suffixes = {"mean": mean, "std": std}, [f"_{name}" for name in self.outputs]
        if len(self.outputs) == 1:
            stats["low"], stats["high"] = interval_ends(None, mean, std)
            suffixes = [""]
        values = np.full((len(table), len(stats) * len(suffixes)), np.nan)
        values[complete] = np.hstack([*stats.values()])
        names = [kind + suffix for kind in stats for suffix in suffixes]
        effect = _AT_THE_EDGE if self.original is None else ""
        outside = mark_outside(table, complete, self.surface().outside(queries), effect)
        return {**dict(zip(names, values.T, strict=True)), "outside": outside}

    def surface(self) -> Surface:
        surface = Surface(
            inputs=self.inputs,
            outputs=self.outputs,
            points=self.points,
            counts=self.counts,
            metric=1 / np.array(self.kernel.lengths),
            periods=np.zeros(len(self.inputs)),
            parts=self.kernel.parts,
            predict=self._answer,
            spread=self.spread,
        )
        return surface if self.kept is None else StoredSurface(**vars(surface), kept=self.kept)

    def summary(self) -> dict[str, Any]:
        assert self.kept is not None
        return {
            "inputs": list(self.inputs),
            "outputs": list(self.outputs),
            "rows": int(self.counts.sum()),
            **self.facts,
            "answers_to_copy": len(self.kept.samples.queries),
            "answers_held_out": len(self.kept.held_out.queries),
        }

    def interpolation_error(self) -> float:
        """How far its means lie from the original's at typical queries, in deviations (RMS). Warns
        of that, unless the original is at hand."""
        if self.original is not None:
            return 0.0
        logger.warning(
            "A converted model's file holds the original's answers at fixed queries, so its "
            "answers for your rows are interpolated. At typical queries they are off by %.2g of "
            "the model's deviation (RMS).",
            self._interpolation_error,
        )
        return self._interpolation_error

    @cached_property
    def _interpolation_error(self) -> float:
        assert self.kept is not None
        queries, mean, std = (a[:_ERROR_QUERIES] for a in self.kept.held_out)
        # Each error is over its own deviation, so a few large deviations cannot hide the rest.
        scale = np.maximum(std, np.median(std, axis=0)) + 1e-100
        errors = (self._interpolated(queries)[0] - mean) / scale
        return float(np.sqrt(np.mean(errors**2, axis=0)).max())

    def _answer(self, queries: FloatArray) -> FloatPair:
        if self.original is None or not len(queries):
            return self._interpolated(queries)
        return self.original.ask(queries)

    def _interpolated(self, queries: FloatArray) -> FloatPair:
        """Ordinary kriging from the nearest kept answers, at the nearest point of the domain."""
        (tree, known), outputs = self._known, len(self.outputs)
        low, width = self.surface().domain()
        scaled = (np.clip(queries, low, low + width) - self.points[0]) / self.kernel.lengths
        count = min(8 + 5 * len(self.inputs), 64, tree.n)  # ≥ a quadratic's terms, to 8 inputs
        moments = np.empty((len(queries), 2 * outputs))
        for first in range(0, len(queries), _QUERIES_AT_ONCE):
            batch = slice(first, first + _QUERIES_AT_ONCE)
            distance, near = tree.query(scaled[batch], range(1, count + 1))
            offsets = tree.data[near] - scaled[batch, None]
            squares = distance[:, None] ** 2 + distance[..., None] ** 2 - 2 * offsets @ offsets.mT
            squares[:, range(count), range(count)] = 0
            # [K 1; 1ᵀ 0] [w; λ] = [k; 1]
            system = np.ones((len(near), count + 1, count + 1))
            right = np.ones((len(near), count + 1))
            system[:, :-1, :-1] = self._correlation(np.sqrt(np.maximum(squares, 0)))
            system[:, :-1, :-1] += _NUGGET * np.eye(count)
            system[:, -1, -1], right[:, :-1] = 0, self._correlation(distance)
            weights = np.linalg.solve(system, right[..., None])[:, :-1]
            values = known[near]
            least = values.min(axis=1)
            least[:, :outputs] = -np.inf  # A deviation is at least its neighbours' least.
            moments[batch] = np.maximum((weights * values).sum(axis=1), least)
        return moments[:, :outputs], moments[:, outputs:]

    def _correlation(self, distance: FloatArray) -> FloatArray:
        return covariance_at(self.kernel.parts, distance) / self.kernel.variance

    @cached_property
    def _known(self) -> tuple[Any, FloatArray]:
        """A k-d tree of the distinct stored queries, scaled; and their means and deviations."""
        assert self.kept is not None
        queries, mean, std = self.kept.samples
        queries, rows = np.unique(queries, axis=0, return_index=True)
        tree = scipy.spatial.KDTree((queries - self.points[0]) / self.kernel.lengths)
        return tree, np.hstack([mean, std])[rows]

    def _to_record(self) -> Record:
        values = {"inputs": self.inputs, "outputs": self.outputs, "facts": self.facts}
        arrays = {"points": self.points, "counts": self.counts, "spread": self.spread}
        return Record(values, arrays, version=3).nest(kernel=self.kernel, answers=self.kept)

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        inputs, outputs = (tuple(map(str, record.values[key])) for key in ("inputs", "outputs"))
        count, kernel = len(record.arrays["counts"]), Kernel.from_record(record.part("kernel"))
        points, counts = record.floats("points", count, len(inputs)), record.floats("counts", count)
        spread = record.floats("spread", len(outputs))
        require(len(kernel.lengths) == len(inputs), counts.min() >= 1)
        keys = ("original", "std_includes_noise", "metric_from")
        facts = {key: record.values["facts"][key] for key in keys}
        kept = StoredPredictions.from_record(record.part("answers"), len(inputs), len(outputs))
        return cls(inputs, outputs, points, counts, kernel, spread, facts, kept)
