"""A surface on the field engine."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from kriglet.codegen.blob import CONTAINER_BYTES, Blob
from kriglet.codegen.field import layout
from kriglet.codegen.field.grid import from_ticks, ticks_as_text
from kriglet.codegen.field.probes import probes
from kriglet.codegen.field.quantize import OutputScale, quantize
from kriglet.codegen.field.reduced import Elsewhere, ReducedField
from kriglet.codegen.field.reference import IntegerField
from kriglet.codegen.loss import Comparison, Predictions, compare
from kriglet.codegen.names import member_names
from kriglet.codegen.program import (
    ELSEWHERE,
    OUTSIDE,
    Answer,
    Call,
    Check,
    Program,
    Run,
    Target,
    Timing,
    Trial,
    over_budget,
)
from kriglet.trainer.archive import Record
from kriglet.trainer.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.errors import InputError
from kriglet.trainer.model import Columns
from kriglet.trainer.surface import Surface

if TYPE_CHECKING:
    from kriglet.trainer.tables import Table

_KEPT_SITES = 30_000
_TIMED_QUERIES = 1000


@dataclass
class FieldProgram(Program):
    """sites: training locations as ticks. reduction: what `reduction_cost` measured."""

    template = "field"

    blob: Blob
    field: ReducedField
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    scale: OutputScale
    sites: IntArray
    bound: float
    target_std: float
    reduction: dict[str, float]
    position: tuple[int, int] | None

    @classmethod
    def lower(cls, model: Any, target: Target) -> Self:
        if target.sensors:
            raise InputError(f"a {model.kind} model has no named sensors. Leave out --serve.")
        return cls.from_surface(model.surface(), target.budget)

    @classmethod
    def from_surface(cls, surface: Surface, budget: int) -> Self:
        """The closest program whose blob is at most `budget` bytes."""
        from kriglet.codegen.field.cost import reduction_cost
        from kriglet.codegen.field.reduction import Reducer, smallest_field_bytes

        least = smallest_field_bytes(surface) + CONTAINER_BYTES
        if budget < least:
            raise over_budget(budget, least)
        reducer = Reducer(surface)
        field = reducer.within(budget - CONTAINER_BYTES)
        scale = OutputScale.fitting(field, reducer.spread)
        words, _, bounds = quantize(field, scale)
        sites = np.random.default_rng(0).permutation(surface.points)[:_KEPT_SITES]
        return cls(
            Blob.pack(layout.ENGINE, words),
            field,
            surface.inputs,
            surface.outputs,
            scale,
            field.grid.ticks(sites),
            float(bounds.max()),
            float(surface.spread.max()),
            reduction_cost(surface, field),
            surface.position,
        )

    def shards(self, nodes: int | FloatArray) -> list[Self]:
        from kriglet.codegen.field.sharing import owners_by_distance, owners_by_size, shard

        if isinstance(nodes, np.ndarray):
            owners = owners_by_distance(self.field, self.field.grid.ticks(nodes), self.sites)
        else:
            owners = owners_by_size(self.field, nodes)
        programs = []
        for node in range(owners.max() + 1):
            field = shard(self.field, owners, node)
            words, _, bounds = quantize(field, self.scale)
            blob = Blob.pack(layout.ENGINE, words)
            program = replace(self, blob=blob, field=field, bound=float(bounds.max()))
            own = self.sites[program.owners(self.sites) < 0]
            if not len(own):
                own = field.grid.first_tick(np.array([c.low for c in field.leaf_cells()]))
            programs.append(replace(program, sites=own))
        return programs

    def owners(self, ticks: IntArray) -> IntArray:
        """The node that owns each query, or −1 where this program answers it."""
        owners = np.full(len(ticks), -1)
        for cell, rows in self.field.route(self.field.grid.locate(ticks)[0]):
            if isinstance(cell.node, Elsewhere):
                owners[rows] = cell.node.owner
        return owners

    def reference(self, calls: Sequence[Call]) -> list[Answer]:
        return list(map(IntegerField(self.blob.body).call, calls))

    def checks(self, count: int, seed: int, table: "Table | None" = None) -> list[Check]:
        groups = probes(self.field, self.sites, count, seed)
        if table is not None:
            groups["your rows"], _ = self._ticks_of(table)
        checks = []
        for name, ticks in groups.items():
            # The mean alone is another path through the C, so every fourth query takes it.
            operations = np.resize([*[layout.MEAN_AND_STD] * 3, layout.MEAN], len(ticks)).tolist()
            calls = list(map(Call, operations, map(tuple, ticks.tolist())))
            checks.append(Check(name, calls, partial(self._errors, ticks), self.bound))
        return checks

    def trial(self, model: Any, count: int, seed: int, table: "Table | None" = None) -> Trial:
        from kriglet.codegen.field.samples import typical_queries

        surface, grid, truth = model.surface(), self.field.grid, None
        if (surface.inputs, surface.outputs) != (self.inputs, self.outputs):
            raise InputError("the trained model has other columns than the node's. Export again.")
        if table is None:
            ticks = typical_queries(surface, grid, count, seed)
        else:
            ticks, kept = self._ticks_of(table)
            if all(name in table for name in self.outputs):
                truth = np.column_stack([table.numbers(name) for name in self.outputs])[kept]
        own = self.owners(ticks) < 0
        ticks, truth = ticks[own], None if truth is None else truth[own]
        trained = Predictions(*surface.moments(grid.values(ticks)))

        def compared(answers: Sequence[Answer]) -> Comparison:
            node = Predictions(*np.hsplit(self._decode(answers), 2))
            return compare(trained, node, surface.spread, truth)

        return Trial(_calls(layout.MEAN_AND_STD, ticks), compared)

    def remedy(self) -> str:
        return "Export it with more --flash, or share it among nodes with --nodes."

    def timings(self, seed: int) -> dict[str, Timing]:
        ticks = np.random.default_rng(seed).permutation(self.sites)[:_TIMED_QUERIES]
        keys = {"per_query": layout.MEAN, "with_std": layout.MEAN_AND_STD}
        return {key: Timing(_calls(operation, ticks), operation) for key, operation in keys.items()}

    def describe(self, call: Call) -> str:
        values = map(ticks_as_text, call.values, self.field.grid.decimals)
        return ", ".join(f"{name}={text}" for name, text in zip(self.inputs, values, strict=True))

    def predict_table(self, table: "Table", run: Run) -> Columns:
        from kriglet.trainer.queries import mark_outside

        ticks, kept = self._ticks_of(table)
        answers = run(_calls(layout.MEAN_AND_STD, ticks))
        outside = np.array([answer.status & OUTSIDE for answer in answers], bool)
        so = "The node answers as at the nearest edge, and its std is too small there."
        values = np.full((len(kept), 2 * len(self.outputs)), np.nan)
        values[kept] = self._decode(answers)
        suffixes = [""] if len(self.outputs) == 1 else [f"_{name}" for name in self.outputs]
        names = [kind + suffix for kind in ("mean", "std") for suffix in suffixes]
        columns: Columns = dict(zip(names, values.T, strict=True))
        return columns | {"outside": mark_outside(table, kept, outside, so)}

    def summary(self) -> dict[str, Any]:
        inputs, outputs = len(self.inputs), len(self.outputs)
        terms = np.array([len(leaf.points) for leaf in self.field.leaves()])
        depths = np.array([cell.depth for cell in self.field.leaf_cells()])
        # A split's two words; a term's own words and one of the table; the header, each input's
        # origin, span and multiplier; the leaf's head, and each output's sum and base.
        words = 2 * depths + terms * outputs * (layout.term_words(inputs, 1) + 1)
        words += layout.HEADER_WORDS + 4 * inputs + 1 + outputs * (layout.SUM_WORDS + 2)
        return {
            "inputs": list(self.inputs),
            "outputs": list(self.outputs),
            "leaves": len(terms),
            "terms": int(terms.sum()),
            "reduction": self.reduction,
            "runtime": {
                "code_bytes": layout.CODE_BYTES,
                "ram_bytes": layout.RAM_BYTES,
                "stack_bytes": layout.STACK_BYTES,
            },
            "worst_query": {
                "splits": int(depths.max()),
                "terms": int(terms.max()),
                "bytes_read": 4 * int(words.max()),
            },
        }

    def template_values(self) -> dict[str, Any]:
        grid, count = self.field.grid, len(self.inputs)
        names = [*self.inputs, *self.outputs]
        decimals = [*grid.decimals.tolist(), *self.scale.decimals.tolist()]
        columns = [
            {"name": name, "member": member, "decimals": places}
            for name, member, places in zip(names, member_names(names), decimals, strict=True)
        ]
        ends = {"low": grid.origin, "high": grid.origin + grid.span, "example": self.sites[0]}
        for key, ticks in ends.items():
            for column, value, places in zip(columns, ticks, grid.decimals, strict=False):
                column[key] = ticks_as_text(value, places)
        return {"inputs": columns[:count], "outputs": columns[count:], "log": self.field.log}

    def to_record(self) -> Record:
        names = ("inputs", "outputs", "bound", "target_std", "reduction", "position")
        record = Record(
            {name: getattr(self, name) for name in names},
            {"sites": self.sites},
        )
        record.put("scale", Record(arrays=vars(self.scale)))
        record.put("field", self.field.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record, blob: Blob) -> Self:
        values = record.values
        return cls(
            blob,
            ReducedField.from_record(record.part("field")),
            tuple(values["inputs"]),
            tuple(values["outputs"]),
            OutputScale(**record.part("scale").arrays),
            record.arrays["sites"],
            values["bound"],
            values["target_std"],
            values["reduction"],
            values["position"] and tuple(values["position"]),
        )

    def _ticks_of(self, table: "Table") -> tuple[IntArray, BoolArray]:
        """The complete rows' inputs, and which rows those are."""
        from kriglet.trainer.queries import read_queries

        values, kept = read_queries(table, self.inputs, self.position)
        return self.field.grid.ticks(values), kept

    def _decode(self, answers: Sequence[Answer]) -> FloatArray:
        """(n, 2 · outputs): the means, then the deviations; NaN for what was not answered."""
        ticks = np.full((len(answers), 2 * len(self.outputs)), np.nan)
        for row, (status, values) in zip(ticks, answers, strict=True):
            if status >= 0 and not status & ELSEWHERE:
                row[: len(values)] = values[: len(row)]
        return from_ticks(ticks, np.tile(self.scale.decimals, 2))

    def _errors(self, ticks: IntArray, answers: Sequence[Answer]) -> FloatArray:
        differences = np.abs(self._decode(answers) - np.hstack(self.field.predict(ticks)))
        return np.fmax.reduce(differences, axis=1)


def _calls(operation: int, ticks: IntArray) -> list[Call]:
    return [Call(operation, tuple(row)) for row in ticks.tolist()]
