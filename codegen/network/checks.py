"""Builds the checks with which `verify` tries a counts or spacetime device.

A check is a list of calls, and the errors of their answers against the reduced model in floats.
There are simulated readings, a sleep part-way through those, odd inputs, and the user's own rows.
"""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kriglet.codegen.network.reference import ASK, LOAD, MAX_COPIED, OBSERVE, RESUME, SAVE, SEAL
from kriglet.codegen.network.timebase import STEPS
from kriglet.codegen.program import RESTART, Answer, Call, Check
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.data.schedule import Intervals, Schedule

if TYPE_CHECKING:
    from kriglet.codegen.network.program import NetworkProgram

_RELATIVE_ERROR = 1e-5  # allowed far from the usual readings, where it exceeds the tolerance
_LEARNER_ERROR = 0.01  # of a forecast's deviation: a learner's weights accumulate rounding


def simulated(program: "NetworkProgram", count: float, rng: np.random.Generator) -> Schedule:
    """`count` steps with holes, a long silence and faults. Forecasts are 0 to 3 steps ahead."""
    rows = np.arange(max(round(count), 3))
    steps = program.last + 1 + rows
    values, exposure = program.simulate(steps, rng)
    if (program.pooled or program.learners) and len(rows) > 30:
        _add_faults(values, rng)
        values = np.minimum(values, 2**32 - 1) if program.reader.counts else values
    values[(rng.random(values.shape) < 0.1) | (program.columns < 0)] = np.nan
    values[len(rows) // 2 : len(rows) // 2 + len(rows) // 12] = np.nan
    latest = np.maximum.accumulate(rows - rng.choice([0, 1, 1, 1, 3], len(rows)))
    inputs = program.likely_inputs(len(rows), rng)
    return Schedule(steps, values, exposure, np.maximum(latest, -1), inputs)


def _add_faults(values: FloatArray, rng: np.random.Generator) -> None:
    """Give the first and the last sensor a glitch, a dead run and a shift, late in the run."""
    count = len(values)
    for column in (values[:, 0], values[:, -1]):
        glitch, dead, shifted = rng.integers(count * 6 // 10, count * 9 // 10, 3)
        rise = np.ceil(2 * np.ptp(column))
        column[shifted:] += rise
        column[glitch] += 100 * rise
        column[dead : dead + 8] = column.min()


def run_check(program: "NetworkProgram", name: str, schedule: Schedule, calls: Any = None) -> Check:
    """A check of a schedule's forecasts. calls: (calls, forecasts' indices) to send instead."""
    calls, places = calls or program.calls(schedule)
    expected, slack = program.float_forecasts(schedule), program.slack(schedule)
    return check(program, name, calls, places, expected, slack)


def check(
    program: "NetworkProgram",
    name: str,
    calls: list[Call],
    places: IntArray,
    expected: Intervals,
    slack: FloatArray | None = None,
) -> Check:
    """A check of the answers at indices `places`. slack: how far more interval ends may miss."""
    allowed = 2 * program.tolerance if slack is None else slack
    errors = partial(_errors, program, places, expected, allowed)
    return Check(name, calls, errors, program.tolerance)


def _errors(
    program: "NetworkProgram",
    places: IntArray,
    expected: Intervals,
    slack: FloatArray | float,
    answers: Sequence[Answer],
) -> FloatArray:
    """Each answer's largest error: of the mean, the deviation, or an end beyond its slack."""
    errors = np.full(len(answers), np.nan)
    misses = np.abs(np.subtract(program.answered(places, answers), expected))
    misses[2:] -= slack
    if places.size:
        size = np.maximum(np.abs(expected.mean - np.median(expected.mean)), expected.std)
        accumulated = _LEARNER_ERROR * expected.std * bool(program.learners)
        allowed = np.maximum(_RELATIVE_ERROR * size, accumulated)
        misses /= np.maximum(allowed / program.tolerance, 1)  # scaled where more is allowed
    errors[places] = np.nan_to_num(misses.max(axis=0), nan=np.inf)
    return errors


def sleep_check(program: "NetworkProgram", schedule: Schedule) -> Check:
    """Part-way, the state is saved, lost and loaded again. The forecasts must not notice."""
    calls, places = program.calls(schedule)
    cut, starts = len(calls) // 2, range(0, program.state_words, MAX_COPIED)
    saving = [Call(SEAL), *(Call(SAVE, (start,)) for start in starts)]
    saved = program.reference([*calls[:cut], *saving])[-len(starts) :]
    loading = [Call(LOAD, (at, *got.values)) for at, got in zip(starts, saved, strict=True)]
    between = [*saving, Call(RESTART), Call(RESUME), *loading, Call(RESUME)]
    places = places + len(between) * (places >= cut)
    calls[cut:cut] = between
    return run_check(program, "sleep", schedule, (calls, places))


def odd_check(program: "NetworkProgram", count: int, rng: np.random.Generator) -> Check:
    """Extreme values, clocks that jump, and wrong calls: compared with the reference only."""
    time = program.time
    now, calls = time.ticks(np.array([1.0 * program.last]))[0], [Call(RESTART)]
    extremes = [0, 1, -1, 2**31, 2**32 - 1, 2**32, 2**60, -(2**60), 2**63 - 1, -(2**63)]
    jumps = [0, 0, 0, 1, 1, -1, 2, 1000, -1000]  # of the clock, in steps
    ends = [time.origin + k * time.step + d for k in (0, STEPS) for d in (-1, 0)]
    for _ in range(count):
        now += int(rng.choice(jumps)) * time.step + int(rng.integers(time.step))
        operation = int(rng.choice([*[OBSERVE] * 3, ASK, ASK, 3, int(rng.integers(9))]))
        known, rest = len(program.served), program.ask_arguments(1)
        if operation == OBSERVE:
            known, rest = len(program.labels), program.observe_arguments(int(rng.integers(100)), 1)
        values = [now, int(rng.integers(known)), *rest]
        if rng.random() < 0.4:
            at = int(rng.integers(len(values)))
            odd = extremes + ends * (at == 0)
            values[at] = odd[rng.integers(len(odd))]
        calls.append(Call(operation, tuple(values[: rng.choice([0, 1, 4, 4, 4, 4, 4, 4])])))
    return check(program, "odd inputs", calls, np.empty(0, np.int64), Intervals(*np.empty((4, 0))))
