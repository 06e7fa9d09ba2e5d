"""The calls with which `verify` tries a counts or spacetime device, and what they should give."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kriglet.codegen.network.reference import ASK, LOAD, MOST_COPIED, OBSERVE, RESUME, SAVE, SEAL
from kriglet.codegen.network.timebase import STEPS
from kriglet.codegen.program import RESTART, Answer, Call, Check, Timing
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.data.readings import ColumnRoles
from kriglet.trainer.network.data.schedule import Intervals, Schedule

if TYPE_CHECKING:
    from kriglet.codegen.network.program import NetworkProgram
    from kriglet.trainer.tables import Table

_TIMED_STEPS = 24
_RELATIVE_ERROR = 1e-5  # allowed far from the usual readings, where it exceeds the tolerance
_LEARNER_ERROR = 0.01  # of a forecast's deviation: a learner's weights accumulate rounding


@dataclass(frozen=True)
class Examiner:
    """Builds the checks, which compare a device's answers with the reduced float model's."""

    program: "NetworkProgram"

    def checks(self, count: int, seed: int, table: "Table | None" = None) -> list[Check]:
        rng, each = np.random.default_rng(seed), len(self.program.labels) + len(self.program.served)
        checks = [
            self.run_check("simulated steps", self._simulated(0.7 * count / each, rng)),
            self._sleep_check(self._simulated(min(0.1 * count / each, 200), rng)),
            self._odd_check(min(count // 10 + 1, 2000), rng),
        ]
        if table is not None:
            readings = self.program.reader.read(table, None, ColumnRoles())
            checks.append(self.run_check("your rows", self.program.schedule(readings, 1)))
        return checks

    def timings(self, seed: int) -> dict[str, Timing]:
        calls, _ = self.program.calls(self._simulated(_TIMED_STEPS, np.random.default_rng(seed)))
        return {"per_query": Timing(calls, ASK), self.program.observe_key: Timing(calls, OBSERVE)}

    def _simulated(self, count: float, rng: np.random.Generator) -> Schedule:
        """With scattered holes, a long silence and faults; forecasts are of 0 to 3 steps ahead."""
        rows = np.arange(max(round(count), 3))
        steps = self.program.last + 1 + rows
        values, exposure = self.program.simulate(steps, rng)
        if (self.program.watches or self.program.learners) and len(rows) > 30:
            self._add_faults(values, rng)
            values = np.minimum(values, 2**32 - 1) if self.program.reader.counts else values
        values[(rng.random(values.shape) < 0.1) | (self.program.columns < 0)] = np.nan
        values[len(rows) // 2 : len(rows) // 2 + len(rows) // 12] = np.nan
        latest = np.maximum.accumulate(rows - rng.choice([0, 1, 1, 1, 3], len(rows)))
        inputs = self.program.likely_inputs(len(rows), rng)
        return Schedule(steps, values, exposure, np.maximum(latest, -1), inputs)

    @staticmethod
    def _add_faults(values: FloatArray, rng: np.random.Generator) -> None:
        """Late in the run, at the first sensor and the last: a glitch, a dead run and a shift."""
        count = len(values)
        for own in (values[:, 0], values[:, -1]):
            glitch, dead, shifted = rng.integers(count * 6 // 10, count * 9 // 10, 3)
            rise = np.ceil(2 * np.ptp(own))
            own[shifted:] += rise
            own[glitch] += 100 * rise
            own[dead : dead + 8] = own.min()

    def run_check(self, name: str, schedule: Schedule, calls: Any = None) -> Check:
        """calls: in place of the schedule's own, other calls and their forecasts' places."""
        calls, places = calls or self.program.calls(schedule)
        expected, slack = self.program.expect(schedule), self.program.slack(schedule)
        return self.check(name, calls, places, expected, slack)

    def check(
        self,
        name: str,
        calls: list[Call],
        places: IntArray,
        expected: Intervals,
        slack: FloatArray | None = None,
    ) -> Check:
        """With no `slack`, an interval's ends may be off by twice the tolerance more."""
        tolerance = self.program.tolerance
        errors = partial(self._errors, places, expected, 2 * tolerance if slack is None else slack)
        return Check(name, calls, errors, tolerance)

    def _errors(
        self,
        places: IntArray,
        expected: Intervals,
        slack: FloatArray | float,
        answers: Sequence[Answer],
    ) -> FloatArray:
        """Of the mean, the deviation, and whatever the interval's ends miss by beyond the slack."""
        errors = np.full(len(answers), np.nan)
        misses = np.abs(np.subtract(self.program.answered(places, answers), expected))
        misses[2:] -= slack
        if places.size:
            far = np.maximum(np.abs(expected.mean - np.median(expected.mean)), expected.std)
            accumulated = _LEARNER_ERROR * expected.std * bool(self.program.learners)
            allowed = np.maximum(_RELATIVE_ERROR * far, accumulated)
            misses /= np.maximum(allowed / self.program.tolerance, 1)
        errors[places] = np.nan_to_num(misses.max(axis=0), nan=np.inf)
        return errors

    def _sleep_check(self, schedule: Schedule) -> Check:
        """Part-way, the state is saved, lost and loaded again. The forecasts must not notice."""
        calls, places = self.program.calls(schedule)
        cut, starts = len(calls) // 2, range(0, self.program.state_words, MOST_COPIED)
        saving = [Call(SEAL), *(Call(SAVE, (start,)) for start in starts)]
        saved = self.program.reference([*calls[:cut], *saving])[-len(starts) :]
        loading = [Call(LOAD, (at, *got.values)) for at, got in zip(starts, saved, strict=True)]
        between = [*saving, Call(RESTART), Call(RESUME), *loading, Call(RESUME)]
        places = places + len(between) * (places >= cut)
        calls[cut:cut] = between
        return self.run_check("sleep", schedule, (calls, places))

    def _odd_check(self, count: int, rng: np.random.Generator) -> Check:
        """Extreme values, clocks that jump, and wrong calls: compared with the reference only."""
        program, time = self.program, self.program.time
        now, calls = time.ticks(np.array([1.0 * program.last]))[0], [Call(RESTART)]
        extremes = [0, 1, -1, 2**31, 2**32 - 1, 2**32, 2**60, -(2**60), 2**63 - 1, -(2**63)]
        jumps = [0, 0, 0, 1, 1, -1, 2, 1000, -1000]
        ends = [time.origin + k * time.step + d for k in (0, STEPS) for d in (-1, 0)]
        for _ in range(count):
            now += int(rng.choice(jumps)) * time.step + int(rng.integers(time.step))
            operation = int(rng.choice([*[OBSERVE] * 3, ASK, ASK, 3, int(rng.integers(9))]))
            known, rest = len(program.served), program.asked(1)
            if operation == OBSERVE:
                known, rest = len(program.labels), program.observed(int(rng.integers(100)), 1)
            values = [now, int(rng.integers(known)), *rest]
            if rng.random() < 0.4:
                at = int(rng.integers(len(values)))
                odd = extremes + ends * (at == 0)
                values[at] = odd[rng.integers(len(odd))]
            calls.append(Call(operation, tuple(values[: rng.choice([0, 1, 4, 4, 4, 4, 4, 4])])))
        return self.check("odd inputs", calls, np.empty(0, np.int64), Intervals(*np.empty((4, 0))))
