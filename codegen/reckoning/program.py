"""Pack a `Reckoner` into a blob for an animal's tag, and build the tests of a device.

The float model (`rule`) turns accelerometer and magnetometer samples into a heading, pitch and
step. The blob holds its calibration and running mean's length. Ticks are readings as integers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any, Self

import numpy as np

from kriglet.codegen.blob import Blob
from kriglet.codegen.boundaries import clipped
from kriglet.codegen.filter import real
from kriglet.codegen.loss import Comparison, Predictions, compare
from kriglet.codegen.program import (
    RESTART,
    Answer,
    Call,
    Check,
    Program,
    Run,
    Target,
    Timing,
    Trial,
)
from kriglet.codegen.reckoning import reference
from kriglet.codegen.reckoning.reference import DEGREE, METRE, MOST_SAMPLES, SAMPLE, SECOND
from kriglet.codegen.stress import any_size, uncompared
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns
from kriglet.trainer.tables import Table
from kriglet.trainer.tracks.reckoning.model import Reckoner, Samples
from kriglet.trainer.tracks.reckoning.orientation import direction_of

TOLERANCE = 0.5  # degrees; a reading is kept to 2⁻¹¹ of its range, which is 0.03°
_TIMED_SAMPLES, _RARE_SAMPLES = 200, 800  # These bound the time of `verify`.


@dataclass
class ReckoningProgram(Program):
    """Errors are the angle in degrees between the tag's direction and the float rule's."""

    template = "reckoning"
    bound = None

    blob: Blob
    rule: Reckoner
    target_std: float

    @classmethod
    def lower(cls, model: Reckoner, target: Target) -> Self:
        if target.sensors:
            raise InputError("a reckoning model has no named sensors. Leave out --serve.")
        if model.compass.width > MOST_SAMPLES:
            raise InputError(
                f"a tag's running mean holds {MOST_SAMPLES} samples, and this one has "
                f"{model.compass.width:,}. Reckon with a shorter --smoothing, or fewer samples."
            )
        words = reference.words_of(model.compass, _ticks(model))
        spread = np.degrees(np.sqrt(model.directions(model.samples).var(axis=0).sum()))
        return cls(Blob.pack(reference.ENGINE, words, version=2), model, max(float(spread), 1.0))

    def reference(self, calls: Sequence[Call]) -> list[Answer]:
        return list(map(reference.IntegerReckoner(self.blob.body).call, calls))

    def checks(self, count: int, seed: int, table: Table | None = None) -> list[Check]:
        runs = {
            "training samples": self.rule.samples.first(max(count // 2, 20)),
            "every direction": self._random_rotations(max(count // 2, 20), seed),
        }
        if table is not None:
            runs["your samples"] = self.rule.read(table)
        limits = Check("extreme values", _extremes(), uncompared, 0)
        return [*(self._check(name, samples) for name, samples in runs.items()), limits]

    def rare_events(self, rng: Random) -> Iterator[list[Call]]:
        """Calls with waits near the gap that restarts the mean, sensors that read zero or lie along
        an axis, and speeds so high that a step shows every bit of the direction."""
        compass = self.rule.compass
        _, *calls = self._calls(self._random_rotations(_RARE_SAMPLES, rng.getrandbits(32)))
        gap = clipped(real.rounded(real.from_word(self.blob.body[-1])))
        yield [Call(SAMPLE, (clipped(gap + d), *calls[d].values[1:])) for d in (-1, 0, 1, 2)]
        for call in calls:
            elapsed, _, *readings = call.values
            if is_special := rng.random() < 0.15:  # 17 radii is past the 16 that a tag holds.
                unit = np.array([rng.choice((-1, 0, 0, 1, 17, -17)) for _ in readings])
                ticks = (compass.centres + compass.radii * unit) * _ticks(self.rule)
                readings = [round(value) for value in ticks.tolist()]
            sample = Call(SAMPLE, (elapsed, abs(any_size(rng)), *readings))
            yield [*[Call(RESTART)] * is_special, sample]

    def trial(self, model: Reckoner, count: int, seed: int, table: Table | None = None) -> Trial:
        """Compare the tag's directions with the model's. The std is that of the magnetic dip."""
        samples = model.samples.first(count) if table is None else model.read(table)
        trained = np.degrees(model.directions(samples))
        std = np.full_like(trained, model.dip_std)

        def compared(answers: Sequence[Answer]) -> Comparison:
            node = np.degrees(direction_of(*_decoded(answers[1:])[:, 2:].T).T)
            return compare(Predictions(trained, std), Predictions(node, std), self.target_std)

        return Trial(self._calls(samples), compared)

    def remedy(self) -> str:
        return "A tag holds a reading within 16 times its calibrated range. Check --calibration."

    def timings(self, seed: int) -> dict[str, Timing]:
        return {"per_query": Timing(self._calls(self.rule.samples.first(_TIMED_SAMPLES)), SAMPLE)}

    def describe(self, call: Call) -> str:
        if call.operation != SAMPLE or len(call.values) != 8:
            return f"operation {call.operation} with {list(call.values)}"
        readings = zip(self.rule.columns, call.values[2:], _ticks(self.rule), strict=True)
        return ", ".join(f"{name}={value / ticks:g}" for name, value, ticks in readings)

    def predict_table(self, table: Table, run: Run) -> Columns:
        samples = self.rule.read(table)
        angles = _decoded(run(self._calls(samples))[1:])[:, 2:]
        return self.rule.columns_for(table, samples, angles)

    def summary(self) -> dict[str, Any]:
        return {
            "inputs": list(self.rule.columns),
            "decimals": self.rule.decimals,
            "samples_a_second": self.rule.rate,
            "state_bytes": reference.state_bytes(self.rule.compass.width),
        }

    def template_values(self) -> dict[str, Any]:
        rule, decimals = self.rule, self.rule.decimals
        sensors = [
            {"member": name, "columns": rule.columns[3 * k : 3 * k + 3], "decimals": decimals[k]}
            for k, name in enumerate(("accelerometer", "magnetometer"))
        ]
        example = [list(call.values[2:]) for call in self._calls(rule.samples.first(8))[1:]]
        constants = {"interval": round(SECOND / rule.rate), "speed": round(METRE * rule.speed)}
        return {"sensors": sensors, "samples": rule.compass.width, "example": example, **constants}

    def to_record(self) -> Record:
        record = Record({"target_std": self.target_std}, version=2)
        record.put("rule", self.rule.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record, blob: Blob) -> Self:
        rule = Reckoner.from_record(record.part("rule"))
        if len(blob.body) != reference.WORDS or blob.body[0] != rule.compass.width:
            raise ValueError("not the words of this rule")
        return cls(blob, rule, float(record.values["target_std"]))

    def _calls(self, samples: Samples) -> list[Call]:
        speeds = np.full(len(samples.waits), METRE * self.rule.speed)
        values = [SECOND * samples.waits, speeds, samples.readings * _ticks(self.rule)]
        rows = np.clip(np.rint(np.column_stack(values)), -(2.0**62), 2.0**62).astype(np.int64)
        return [Call(RESTART), *(Call(SAMPLE, tuple(row)) for row in rows.tolist())]

    def _check(self, name: str, samples: Samples) -> Check:
        """An error is in degrees: of the direction, or the step's error over its length."""
        rule, ticks = self.rule, _ticks(self.rule)
        samples = samples._replace(readings=np.rint(samples.readings * ticks) / ticks)
        wanted = rule.directions(samples)
        metres = (rule.speed * samples.waits * (samples.waits <= rule.compass.max_gap))[:, None]

        def errors(answers: Sequence[Answer]) -> FloatArray:
            steps, angles = np.hsplit(_decoded(answers[1:]), 2)
            angle_error = np.linalg.norm(direction_of(*angles.T).T - wanted, axis=1)
            step_error = np.linalg.norm((steps - metres * wanted[:, :2]) / (metres + 1e-3), axis=1)
            return np.append(np.nan, np.degrees(np.maximum(angle_error, step_error)))

        return Check(name, self._calls(samples), errors, TOLERANCE)

    def _random_rotations(self, count: int, seed: int) -> Samples:
        """A tag that turns slowly every way, and has a new attitude after each of some gaps."""
        from scipy.spatial.transform import Rotation

        rng, compass = np.random.default_rng(seed), self.rule.compass
        gaps = (rng.random(count) < 0.02) & (compass.max_gap < 1e6)
        turns = np.where(gaps, 2, 0.3 / compass.width)[:, None] * rng.normal(size=(count, 3))
        attitudes = Rotation.from_rotvec(np.cumsum(turns, axis=0))
        unit = np.hstack([attitudes.apply(earth) for earth in ([0, 0, 1], compass.field)])
        waits = np.where(gaps, 2 * compass.max_gap, min(1 / self.rule.rate, compass.max_gap))
        return Samples(np.arange(count), waits, compass.centres + compass.radii * unit)


def _ticks(rule: Reckoner) -> FloatArray:
    """(6,) what each channel is multiplied by to make it an integer."""
    return np.repeat(10.0 ** np.array(rule.decimals), 3)


def _decoded(answers: Sequence[Answer]) -> FloatArray:
    """(n, 4) metres east and north, and degrees of heading and pitch; NaN for a refused call."""
    values = [answer.values if len(answer.values) == 4 else (np.nan,) * 4 for answer in answers]
    return np.array(values, float) / (METRE, METRE, DEGREE, DEGREE)


def _extremes() -> list[Call]:
    """Malformed calls, and each argument at its limits. Only the answers' bits are compared."""
    calls = [Call(RESTART), Call(SAMPLE), Call(RESTART, (0,)), Call(2, (0,) * 8)]
    for edge in (0, 1, -1, 2**31, 2**63 - 1, -(2**63)):
        calls.append(Call(SAMPLE, (1, 1, *[edge] * 6)))
        calls += [Call(SAMPLE, tuple(edge if k == i else k for k in range(8))) for i in range(8)]
    return calls
