"""Turn a trained regressor (a `Surface`) into a blob, and build the queries that test a device.

The model is approximated within a budget of bytes by a k-d tree of kernel sums (the "field" engine)
or a sum of trees ("layered"), and rounded. A device takes and gives ticks, value · 10^decimals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from kriglet.codegen.blob import Blob
from kriglet.codegen.field import layout
from kriglet.codegen.field.cells import walk
from kriglet.codegen.field.grid import ticks_as_text
from kriglet.codegen.field.quantize import OutputScale
from kriglet.codegen.field.samples import relevance, typical_queries
from kriglet.codegen.layered.postprocess import REACH
from kriglet.codegen.layered.wide import WideLeaf
from kriglet.codegen.loss import Predictions, compare
from kriglet.codegen.program import Answer, Call, Check, Program, Run, Target, Timing, Trial
from kriglet.codegen.regressor import decoding, drift, drift_calls, header, interval, probes
from kriglet.codegen.regressor.choice import Chooser
from kriglet.codegen.regressor.cost import cost_summary
from kriglet.codegen.regressor.engines import ENGINES, Engine, Reduced, engine_of
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns
from kriglet.trainer.surfaces import learning
from kriglet.trainer.surfaces.intervals import SkewedIntervals
from kriglet.trainer.surfaces.levels import Levels, quoted_labels
from kriglet.trainer.surfaces.postprocess import Postprocess
from kriglet.trainer.surfaces.queries import read_queries
from kriglet.trainer.surfaces.surface import Surface, position_among
from kriglet.trainer.tables import Table

_KEPT_SITES = 30_000  # training locations that the export keeps, for `verify` to query
_FILLED = 0.6  # A blob that takes more of its budget than this could have used a larger one.
_BUDGETS = [512 << doublings for doublings in range(11)]  # bytes, for `budget_curve`
_TIMED_QUERIES = 1000  # the most that a cost is averaged over
_BEYOND_SHARE = 20  # A trial has one query beyond the data for this many typical ones.


@dataclass
class FieldProgram(Program):
    """A regressor on the field engine, or on the layered one. `Program` documents the methods.

    field: the reduced model, which is the approximation in floats that the blob holds in integers.
    sites: (n, d) training locations, as ticks. bound: the most that the blob's rounding can cost.
    reduction: the reduced model's errors against the trained one.
    filled: whether it took most of its budget. position, levels, intervals: as in `Surface`.
    has_interval: whether its C has NAME_interval, which that of release 0.1.0 lacks.
    chooser: what fitted it, kept for other budgets; None if it was read from a folder.
    """

    template = "field"

    blob: Blob
    field: Reduced
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    scale: OutputScale
    sites: IntArray
    bound: float
    target_std: float
    reduction: dict[str, float]
    position: tuple[int, int] | None
    filled: bool
    levels: Levels
    intervals: SkewedIntervals | None
    has_interval: bool
    chooser: Chooser | None = None

    @classmethod
    def lower(cls, model: Any, target: Target) -> Self:
        if target.sensors:
            raise InputError(f"a {model.kind} model has no named sensors. Leave out --serve.")
        return cls.from_surface(model.surface(), target.budget, target.thrifty)

    @classmethod
    def from_surface(cls, surface: Surface, budget: int, thrifty: bool = False) -> Self:
        """The closest program whose blob is at most `budget` bytes."""
        chooser = Chooser(surface, budget, thrifty)
        field, _, figures, quantized = chooser.within(budget)
        engine = engine_of(field)
        scale = engine.scale(field, chooser.training.spread)
        block = drift.block_for(surface.drift, int(scale.decimals[0]))
        blob, bound = engine.pack(field, scale, surface.intervals, block, quantized)
        sites = np.random.default_rng(0).permutation(surface.points)[:_KEPT_SITES]
        return cls(
            blob=blob,
            field=field,
            inputs=surface.inputs,
            outputs=surface.outputs,
            scale=scale,
            sites=field.grid.ticks(sites),
            bound=bound,
            target_std=float(surface.spread.max()),
            reduction=figures,
            position=surface.position,
            filled=len(blob.data) > _FILLED * budget,
            levels=surface.levels,
            intervals=surface.intervals,
            has_interval=len(surface.outputs) == 1,
            chooser=chooser,
        )

    @property
    def engine(self) -> Engine:
        return engine_of(self.field)

    @property
    def postprocess(self) -> Postprocess | None:
        """The extrapolation and limits after the trees, for inputs in ticks from the origin."""
        return getattr(self.field, "postprocess", None)

    @property
    def reaches(self) -> dict[int, list[str]]:
        """For each input that extrapolates, the range where a node follows its trend, as text."""
        grid, postprocess = self.field.grid, self.postprocess
        ends = grid.origin + np.outer([-REACH, REACH + 1], grid.span)
        axes = np.flatnonzero(postprocess.extrapolates).tolist() if postprocess else []
        return {i: [ticks_as_text(end, grid.decimals[i]) for end in ends[:, i]] for i in axes}

    def budget_curve(self, surface: Surface) -> list[tuple[float, float]]:
        """(KB, RMS error) of this blob, and at smaller budgets; at larger ones too if `filled`."""
        size = len(self.blob.data)
        most = max(int(size * (2 if self.filled else 0.8)), 4096)
        chooser = self.chooser or Chooser(surface, max(most, size), thrifty=True)
        is_wide = any(isinstance(leaf, WideLeaf) for leaf in self.field.leaves())
        curve, least = [(size / 1024, self.reduction["mean_rms"])], max(chooser.least, size / 128)
        for budget in (each for each in _BUDGETS if least <= each <= most):
            reduced, _, figures, quantized = chooser.within(budget, try_wide=is_wide)
            scale = engine_of(reduced).scale(reduced, chooser.training.spread)
            blob, _ = engine_of(reduced).pack(reduced, scale, quantized=quantized)
            curve.append((len(blob.data) / 1024, figures["mean_rms"]))
        return curve

    def shards(self, nodes: int | FloatArray) -> list[Self]:
        """A program for each device that shares the model, with only the leaves of its region."""
        grid, block, programs = self.field.grid, drift.block_in(self.blob.body), []
        places = grid.ticks(nodes) if isinstance(nodes, np.ndarray) else nodes
        for field in self.engine.shards(self.field, places, self.sites):
            blob, bound = self.engine.pack(field, self.scale, self.intervals, block)
            sites = self.sites[field.owners(self.sites) < 0]
            if not len(sites):  # A region with no training point is tested at its cells' corners.
                lows = [cell.low for root, _ in field.trees() for cell in walk(root, grid.top)]
                sites = grid.first_tick(np.array(lows))
                sites = sites[field.owners(sites) < 0]
            programs.append(replace(self, blob=blob, field=field, bound=bound, sites=sites))
        return programs

    def reference(self, calls: Sequence[Call]) -> list[Answer]:
        queries = [call for call in calls if call.operation != drift.OPERATION]
        answers = iter(self.engine.reference(self.blob.body, queries))
        return [
            drift.answer(self.blob, values) if operation == drift.OPERATION else next(answers)
            for operation, values in calls
        ]

    def optional_checks(self, count: int, seed: int) -> list[Check]:
        pairs = self._moments_at_sites(50, seed) if len(self.outputs) == 1 else []
        return [drift_calls.drift_check(self.blob, pairs, count, seed, self.bound)] if pairs else []

    def typed_only(self, seed: int) -> dict[Call, Answer]:
        """Test calls of the C's NAME_interval, with their right answers."""
        if not self.has_interval:
            return {}
        pairs = self._moments_at_sites(_TIMED_QUERIES // 5, seed)
        pairs += probes.interval_probes(_TIMED_QUERIES // 2, seed)
        ends = partial(interval.ends, self.blob.body)
        return {Call(layout.INTERVAL, pair): Answer(0, ends(*pair)) for pair in pairs}

    def _moments_at_sites(self, count: int, seed: int) -> list[tuple[int, ...]]:
        """The mean and the deviation, in ticks, at up to `count` training locations."""
        answers = self.reference(self.timings(seed)["with_std"].calls[:count])
        return [answer.values for answer in answers if answer.has_values]

    def checks(self, count: int, seed: int, table: Table | None = None) -> list[Check]:
        groups = probes.probes(self.field, self.sites, count, seed)
        if (post := self.postprocess) is not None:
            groups |= probes.postprocess_probes(self.field.grid, post, self.sites, count, seed)
        if table is not None:
            groups["your rows"], _ = self._ticks_of(table)
        checks = []
        for name, ticks in groups.items():
            # The mean alone is another path through the C, so every fourth query takes it.
            operations = np.resize([*[layout.MEAN_AND_STD] * 3, layout.MEAN], len(ticks)).tolist()
            calls = list(map(Call, operations, map(tuple, ticks.tolist())))
            checks.append(Check(name, calls, partial(self._errors, ticks), self.bound))
        return checks

    def trial(self, model: Any, count: int, seed: int, table: Table | None = None) -> Trial:
        """Queries that measure the device's extra error: typical ones, or the rows of `table`."""
        surface, grid, truth = self._surface_of(model), self.field.grid, None
        if table is None:
            ticks = typical_queries(surface, grid, count, seed)
            if self.reaches:
                some = ticks[: count // _BEYOND_SHARE]
                ticks = np.r_[ticks, probes.extrapolated(grid, list(self.reaches), some, seed)]
        else:
            ticks, kept = self._ticks_of(table)
            if all(name in table for name in self.outputs):
                truth = np.column_stack([table.numbers(name) for name in self.outputs])[kept]
        is_local = self.field.owners(ticks) < 0
        ticks, truth = ticks[is_local], None if truth is None else truth[is_local]
        points = grid.values(ticks)
        mean, inner = surface.inner_moments(points)  # the mean and std before postprocessing
        mean, std = surface.postprocessed(points, mean, inner)
        trained = Predictions(mean, std, *surface.ends(mean, std) if self.has_interval else ())
        # The wide deviations far beyond the data, or near an outlier, would otherwise outweigh
        # all the others, and excuse any error of the node's.
        weights = inner / np.maximum(std, inner + 1e-300)
        weights *= relevance(surface, inner) if table is None else 1
        return self._trial_at(ticks, trained, surface.spread, truth, weights)

    def _surface_of(self, model: Any) -> Any:
        surface = model.surface()
        columns = surface.inputs, surface.outputs, surface.levels
        if columns != (self.inputs, self.outputs, self.levels):
            raise InputError("the trained model has other columns than the node's. Export again.")
        return surface

    def _trial_at(self, ticks: IntArray, trained: Predictions, *arguments: Any) -> Trial:
        """Compares a node's answers there with `trained`. `arguments` go on to `compare`."""
        return Trial(
            _calls(layout.MEAN_AND_STD, ticks),
            lambda answers: compare(trained, decoding.predictions(self, answers), *arguments),
        )

    def remedy(self) -> str:
        if self.filled:
            return "Export it with more --flash, or share it among nodes with --nodes."
        return (
            "More flash would not help: the model is finer than a node's numbers. Train it on "
            "fewer inputs, or with a larger --noise-std."
        )

    def timings(self, seed: int) -> dict[str, Timing]:
        ticks = np.random.default_rng(seed).permutation(self.sites)[:_TIMED_QUERIES]
        keys = {"per_query": layout.MEAN, "with_std": layout.MEAN_AND_STD}
        return {key: Timing(_calls(operation, ticks), operation) for key, operation in keys.items()}

    def describe(self, call: Call) -> str:
        if call.operation == layout.INTERVAL:
            mean, std = (ticks_as_text(value, self.scale.decimals[0]) for value in call.values)
            return f"the interval of {mean} ± {std}"
        values = list(map(ticks_as_text, call.values, self.field.grid.decimals))
        for axis, labels in self.levels.items():
            if 0 < call.values[axis] <= len(labels):
                values[axis] = quoted_labels([labels[call.values[axis] - 1]])
        return ", ".join(f"{name}={text}" for name, text in zip(self.inputs, values, strict=True))

    def predict_learning(
        self, table: Table, run: Run, column: str, time: str | None = None
    ) -> Columns:
        ticks, kept = self._ticks_of(table)
        references = learning.read_references(table, column, time, self.outputs, kept)
        answers, decimals = run(_calls(layout.MEAN_AND_STD, ticks)), int(self.scale.decimals[0])
        answers, terms = drift_calls.correct(self.blob, run, answers, references, decimals)
        columns = decoding.table_columns(self, table, kept, answers)
        epoch = drift_calls.epoch_of(self.blob)
        learning.warn_of_references(table, column, kept, references, epoch, columns)
        return columns | learning.drift_columns(kept, terms)

    def predict_table(self, table: Table, run: Run) -> Columns:
        ticks, kept = self._ticks_of(table)
        return decoding.table_columns(self, table, kept, run(_calls(layout.MEAN_AND_STD, ticks)))

    def summary(self) -> dict[str, Any]:
        reach = {self.inputs[i]: list(map(float, ends)) for i, ends in self.reaches.items()}
        return {
            "inputs": list(self.inputs),
            "outputs": list(self.outputs),
            "engine": self.engine.name,
            "reduction": self.reduction,
            **({"reach": reach} if reach else {}),
            **cost_summary(self.field),
        }

    def template_values(self) -> dict[str, Any]:
        return {**header.template_columns(self), "log": self.field.log, "engine": self.engine.name}

    def to_record(self) -> Record:
        names = ("inputs", "outputs", "bound", "target_std", "reduction", "position", "filled")
        record = Record({name: getattr(self, name) for name in names}, {"sites": self.sites})
        record.values |= {"levels": list(self.levels.items()), "has_interval": self.has_interval}
        if self.intervals is not None:
            record.put("intervals", self.intervals.to_record())
        record.put("scale", Record(arrays=vars(self.scale)))
        record.put("field", self.field.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record, blob: Blob) -> Self:
        values, skewed = record.values, "intervals" in record.values
        return cls(
            blob=blob,
            field=ENGINES[blob.engine].from_record(record.part("field")),
            inputs=tuple(values["inputs"]),
            outputs=tuple(values["outputs"]),
            scale=OutputScale(**record.part("scale").arrays),
            sites=record.arrays["sites"],
            **{name: values[name] for name in ("bound", "target_std", "reduction")},
            position=values["position"] and tuple(values["position"]),
            filled=values.get("filled", True),
            levels={int(i): tuple(map(str, labels)) for i, labels in values.get("levels", ())},
            intervals=SkewedIntervals.from_record(record.part("intervals")) if skewed else None,
            has_interval=values.get("has_interval", False),
        )

    def places_of(self, table: Table) -> tuple[FloatArray, BoolArray]:
        """(m, d) the rows that have every numeric input, with levels unknown; and their mask."""
        numeric = self.field.grid.numeric.tolist()
        position = position_among(self.position, numeric)
        numbers, kept = read_queries(table, [self.inputs[axis] for axis in numeric], position)
        values = np.zeros((len(numbers), len(self.inputs)))
        values[:, numeric] = numbers
        return values, kept

    def _ticks_of(self, table: Table) -> tuple[IntArray, BoolArray]:
        """(m, d) the complete rows' inputs, and the mask of those rows."""
        values, kept = read_queries(table, self.inputs, self.position, self.levels)
        return self.field.grid.ticks(self.field.grid.wrapped(values)), kept

    def _errors(self, ticks: IntArray, answers: Sequence[Answer]) -> FloatArray:
        """(n,) each answer's greatest difference from the reduced model."""
        differences = np.abs(decoding.decode(self, answers) - np.hstack(self.field.predict(ticks)))
        return np.fmax.reduce(differences, axis=1)


def _calls(operation: int, ticks: IntArray) -> list[Call]:
    return [Call(operation, tuple(row)) for row in ticks.tolist()]
