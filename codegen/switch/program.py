"""Turn a trained `FlowPatterns` into a blob, and build the tests of a device that holds it.

The model is a hidden Markov model that switches between traffic patterns, each a GP map of velocity
(a field). The device runs the forward filter: from a frame (one time step's positions and
velocities) it gives each pattern's probability. Ticks are values scaled to integers.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import Any, Self

import numpy as np

from kriglet.codegen.blob import Blob
from kriglet.codegen.field.grid import ticks_as_text
from kriglet.codegen.integers import signed
from kriglet.codegen.loss import Comparison
from kriglet.codegen.program import (
    OUTSIDE,
    Answer,
    Call,
    Check,
    Program,
    Run,
    Target,
    Timing,
    Trial,
)
from kriglet.codegen.stress import uncompared
from kriglet.codegen.switch import layout, probes
from kriglet.codegen.switch.reduced import ReducedSwitch
from kriglet.codegen.switch.reference import IntegerSwitch
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns
from kriglet.trainer.flows import FlowPatterns
from kriglet.trainer.flows.filtering import frame_columns
from kriglet.trainer.flows.frames import Frames
from kriglet.trainer.flows.framing import Framing
from kriglet.trainer.tables import Table

logger = logging.getLogger(__name__)

TOLERANCE = 0.05  # of the velocities' deviation
_TIMED_FRAMES, _TIMED_READINGS, _RARE_READINGS = 10, 30, 400  # These bound the time of `verify`.


@dataclass
class SwitchProgram(Program):
    """recent: the last training frames, which checks replay.
    reduction: how often the reduced float filter agrees with the trained one on them.
    """

    template = "switch"
    bound = None  # a recursion has none

    blob: Blob
    reduced: ReducedSwitch
    framing: Framing
    recent: Frames
    target_std: float
    reduction: dict[str, float]

    @classmethod
    def lower(cls, model: FlowPatterns, target: Target) -> Self:
        """Fit the maps to the budget, pack them, and measure the change on recent frames."""
        if target.sensors:
            raise InputError("a flows model has no named sensors. Leave out --serve.")
        if model.n_patterns_ > layout.MAX_PATTERNS:
            raise InputError(
                f"a node takes {layout.MAX_PATTERNS} patterns, and this model has "
                f"{model.n_patterns_}. Train it with --max-patterns {layout.MAX_PATTERNS}."
            )
        described = model.description()
        reduced = ReducedSwitch.within(described, target.budget)
        recent, trained = probes.with_short_gaps(described.history.recent), described.filter
        before, after = (each.recognise(recent, 1) for each in (trained, reduced.filter()))
        reduction = {
            "frames": len(before.time),
            "same_pattern": float(np.mean(before.pattern == after.pattern)),
            "probability_max": float(np.abs(before.probabilities - after.probabilities).max()),
        }
        spread = trained.velocity(recent.positions[:1000], trained.start)
        target_std = float(np.sqrt(np.mean(spread[0].var(axis=0) + spread[1] ** 2)))
        blob = Blob.pack(layout.ENGINE, reduced.words())
        return cls(blob, reduced, described.framing, recent, target_std, reduction)

    @property
    def decimals(self) -> int:
        """A velocity in ticks is its value times 10 to this power."""
        return signed(self.blob.body[layout.DECIMALS])

    def reference(self, calls: Sequence[Call]) -> list[Answer]:
        return list(map(IntegerSwitch(self.blob.body).call, calls))

    def checks(self, count: int, seed: int, table: Table | None = None) -> list[Check]:
        random = np.random.default_rng(seed)
        sizes = np.append(3, random.choice([0, 1, 2, 5, 12, 30], count // 32))
        recordings = {
            "training frames": self.recent.latest(count // 2),
            "drawn frames": self._drawn(sizes, random),
        }
        if table is not None:
            recordings["your frames"], _ = self.framing.frames(table)
        runs = {k: self._calls(v, asking=True) for k, v in recordings.items()}
        limit = TOLERANCE * self.target_std
        checks = [Check(name, run, partial(self._errors, run), limit) for name, run in runs.items()]
        # Held to the reference's bits alone: the engine caps a reading's cost, and floats do not.
        extremes = probes.extreme_calls(self.reduced.grid, count // 20 + 1, random)
        return [*checks, Check("extreme values", extremes, uncompared, limit)]

    def trial(
        self, model: FlowPatterns, count: int, seed: int, table: Table | None = None
    ) -> Trial:
        """The share of frames with readings in which the node names another pattern."""
        if table is None:
            frames = probes.spread_out(self.recent, count)
        else:
            frames, _ = self.framing.frames(table)
        calls = self._calls(frames)
        trained = model.description().filter.recognise(frames, 1)
        ends = [row for row, call in enumerate(calls) if call.operation == layout.END_FRAME]

        def compare(answers: Sequence[Answer]) -> Comparison:
            named = np.array([(*answers[row].values, -1)[0] for row in ends])
            other = (named != trained.pattern)[trained.readings > 0]
            return Comparison(float(other.mean()), len(other))

        return Trial(calls, compare)

    def remedy(self) -> str:
        return "Export it with more --flash, or train it with a lower --max-patterns."

    def rare_events(self, rng: Random) -> Iterator[list[Call]]:
        random = np.random.default_rng(rng.getrandbits(32))
        frames = self._drawn(np.ones(_RARE_READINGS, np.int64), random)
        calls = self._calls(frames)
        readings = [call for call in calls if call.operation == layout.OBSERVE]
        yield from probes.rare_events(self.blob.body, readings, rng)

    def timings(self, seed: int) -> dict[str, Timing]:
        frames = self._drawn(np.full(_TIMED_FRAMES, _TIMED_READINGS), np.random.default_rng(seed))
        calls = self._calls(frames, asking=True)
        return {
            "per_query": Timing(calls, layout.OBSERVE),
            "to_end_frame": Timing(calls, layout.END_FRAME),
            "per_velocity": Timing(calls, layout.VELOCITY),
        }

    def describe(self, call: Call) -> str:
        names = [*self.framing.columns.input_names, "vx", "vy"]
        decimals = [*self.reduced.grid.decimals, self.decimals, self.decimals]
        values = zip(names, map(ticks_as_text, call.values, decimals), strict=False)
        action = dict(enumerate(("restart", "observe", "end of frame", "velocity at")))
        words = action.get(call.operation, f"operation {call.operation}")
        return f"{words} {', '.join(f'{name}={text}' for name, text in values)}".strip()

    def predict_table(self, table: Table, run: Run) -> Columns:
        frames, row_frames = self.framing.frames(table)
        answers = run(self._calls(frames))
        if outside := sum(answer.status == OUTSIDE for answer in answers):
            logger.warning(
                "%s readings lie outside the training area; the node passed over them.",
                f"{outside:,}",
            )
        results = np.array([answer.values for answer in answers if answer.values])
        probabilities, index = results[:, 3:] / layout.CERTAIN, row_frames - frames.numbers[0]
        return frame_columns(probabilities, results[:, 0], results[:, 1], index)

    def summary(self) -> dict[str, Any]:
        return {
            "inputs": list(self.framing.columns.input_names),
            "frame": self.framing.length,
            "patterns": len(self.reduced.start) - 1,
            "terms": sum(len(leaf.points) for f in self.reduced.fields for leaf in f.leaves()),
            "reduction": self.reduction,
            "runtime": {"state_bytes": layout.STATE_BYTES, "stack_bytes": layout.STACK_BYTES},
        }

    def template_values(self) -> dict[str, Any]:
        grid, columns = self.reduced.grid, self.framing.columns
        axes = [
            {
                "member": member,
                "name": name,
                "decimals": int(grid.decimals[i]),
                "low": ticks_as_text(grid.origin[i], grid.decimals[i]),
                "high": ticks_as_text(grid.origin[i] + grid.span[i], grid.decimals[i]),
            }
            for i, (member, name) in enumerate(zip("xy", columns.input_names, strict=True))
        ]
        frame = self.recent.between(fullest := int(self.recent.sizes.argmax()), fullest + 1)
        readings = np.hstack([frame.positions, frame.velocities])[:8].tolist()
        return {
            "axes": axes,
            "decimals": self.decimals,
            "patterns": len(self.reduced.start) - 1,
            "frame": self.framing.length,
            "time": None if self.framing.dated else columns.time,
            "degrees": columns.degrees,
            "given": columns.velocity is not None,  # whether velocities are read, not derived
            "readings": [[repr(float(f"{x:.10g}")) for x in row] for row in readings],
        }

    def to_record(self) -> Record:
        record = Record({"target_std": self.target_std, "reduction": self.reduction})
        for name in ("reduced", "framing", "recent"):
            record.put(name, getattr(self, name).to_record())
        return record

    @classmethod
    def from_record(cls, record: Record, blob: Blob) -> Self:
        return cls(
            blob,
            ReducedSwitch.from_record(record.part("reduced")),
            Framing.from_record(record.part("framing")),
            Frames.from_record(record.part("recent")),
            float(record.values["target_std"]),
            record.values["reduction"],
        )

    def _calls(self, frames: Frames, asking: bool = False) -> list[Call]:
        return probes.frame_calls(frames, self.reduced.grid, self.decimals, asking)

    def _drawn(self, sizes: IntArray, random: np.random.Generator) -> Frames:
        return probes.drawn_frames(self.reduced.filter(), self.recent.positions, sizes, random)

    def _errors(self, calls: Sequence[Call], answers: Sequence[Answer]) -> FloatArray:
        """Each answer's error against the reduced float filter, in units of velocity. At a frame's
        end it is the probabilities' total variation distance, times the velocities' deviation."""
        model, grid, tick = self.reduced.filter(), self.reduced.grid, 10.0**-self.decimals
        operations = np.array([call.operation for call in calls])
        observed, ended, asked = (
            np.flatnonzero(operations == operation)
            for operation in (layout.OBSERVE, layout.END_FRAME, layout.VELOCITY)
        )
        errors = np.full(len(calls), np.nan)

        evidence = np.zeros((len(ended) + 1, len(model.start)))
        ticks = np.array([calls[i].values for i in observed.tolist()], np.int64).reshape(-1, 4)
        if (used := ~grid.locate(ticks[:, :2])[1]).any():
            velocities = ticks[used, 2:].astype(float) * tick
            each = model.reading_evidence(grid.values(ticks[used, :2]), velocities)
            np.add.at(evidence, np.searchsorted(ended, observed[used]), each)
        posterior = np.vstack([model.start, model.forward(evidence)[0]])
        for row, expected in zip(ended.tolist(), posterior[1:], strict=False):
            misplaced = np.abs(np.array(answers[row].values[3:]) / layout.CERTAIN - expected)
            errors[row] = misplaced.sum() / 2 * self.target_std
        if len(asked):
            places = grid.values(np.array([calls[i].values for i in asked.tolist()], np.int64))
            wanted = np.hstack(model.velocity(places, posterior[np.searchsorted(ended, asked)]))
            got = np.array([answers[i].values for i in asked.tolist()]) * tick
            errors[asked] = np.abs(got - wanted).max(axis=1)
        return errors
