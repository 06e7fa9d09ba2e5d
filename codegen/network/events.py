"""Short sequences of calls that take `verify` through a forecasting node's rare branches.

An episode gives one sensor a fault, such as a glitch, a stuck run or a shift of level. Some go on
to load states that no readings would leave. Each ends by reading out a checksum of the state.
A verdict is the node's class for a reading (accepted, outlier, stuck); a learner is a sensor's
online forecaster. Probabilities and sizes only shape the random mix of test cases.
"""

from collections.abc import Iterator
from itertools import count
from random import Random
from typing import TYPE_CHECKING

import numpy as np

from kriglet.codegen.boundaries import Line, boundaries, with_value
from kriglet.codegen.filter.real import to_word
from kriglet.codegen.integers import signed
from kriglet.codegen.network.integer_learner import MISSING, state_words
from kriglet.codegen.network.reference import ASK, INPUTS, LOAD, MAX_COPIED, OBSERVE, RESUME, SAVE
from kriglet.codegen.network.timebase import STEPS
from kriglet.codegen.program import RESTART, Call
from kriglet.codegen.stress import any_size
from kriglet.trainer.network.data.inputs import INPUT_ONE
from kriglet.trainer.network.learner import layout as at

if TYPE_CHECKING:
    from kriglet.codegen.network.program import NetworkProgram

_GLITCH, _WAVE, _DRIFT, _STUCK, _AT_BOUND, _SHIFT = range(_WAYS := 6)  # kinds of faulty readings
_CLASSIFIED = (_GLITCH, _STUCK, _AT_BOUND)  # those that change a verdict
_LOADS = 8  # after one episode
_MAX_LOADED = 16  # words in one call, which any line has room for


def rare_events(program: "NetworkProgram", rng: Random) -> Iterator[list[Call]]:
    """Episodes of faulty readings, and states that no readings would leave."""
    for number in count():
        run = _episode(program, rng, number)
        if number % 5 in (0, 2):
            run += _going_on(program, rng, run, _nearby_states(program, rng, run))
        elif number % 5 == 4:
            run += _going_on(program, rng, run, _any_states(program, rng))
        if number == 1 and program.learners:
            run += _learner_extremes(program, program.learners.shape, run)
        yield [*run, *program.readout]
        if number == 2 * _WAYS:  # A short run of `verify` has ended before these.
            yield from _thresholds(program, rng) if program.pooled else ()
            yield _doubling(program, rng)


def _episode(program: "NetworkProgram", rng: Random, number: int) -> list[Call]:
    """One sensor's readings go wrong in one of the ways, and then recover."""
    sensors, served = len(program.labels), len(program.served)
    sensor = rng.choice([one for one in program.measured if one < served] or program.measured)
    sensor = rng.choice(program.measured) if rng.random() < 0.2 else sensor
    way, first, length = number % _WAYS, rng.randrange(3), rng.choice((2, 6, 6, 9))
    gaps = [rng.choice((1, 1, 1, 1, 1, 1, 0, 2, abs(any_size(rng, 9)))) for _ in range(13)]
    steps = _first_step(program, rng) + np.cumsum(gaps)
    values, _ = program.simulate(steps, np.random.default_rng(rng.getrandbits(32)))
    size = 2 ** rng.uniform(*((2, 14) if way == _GLITCH else (-2, 5))) * rng.choice((1, 1, -1))
    rows = np.arange(length)  # `away` is each one's error, in deviations of the readings
    away = size * {_WAVE: (-1.0) ** (rows // 2), _DRIFT: (rows + 1) / 3}.get(way, 1 + rows / 50)
    bad = values[first : first + length, sensor]
    bad += away * program.target_std
    if program.reader.counts:  # A count falls by a factor, so that it stays positive.
        bad[:] = np.where(away < 0, (bad - away * program.target_std) / (1 - away), bad)
    if way == _STUCK:
        bad[:] = bad[0] * rng.choice((1, 1, 1000))
    elif way == _AT_BOUND:
        bounds = _bounds(program)
        bad[:] = bounds[number // _WAYS % len(bounds)]
        if rng.random() < 0.6:  # The level comes close to the bound first.
            inward = -1 if bad[0] == program.range[1] else 1
            bad[:-2] += inward * abs(size) / 16 * program.target_std * (1 + rows[:-2] / 9)

    calls = [Call(RESTART)]
    for row, time in enumerate(program.time.ticks(steps[: first + length + 2].astype(float))):
        if program.inputs:
            calls += _inputs(program, rng, time)
        for one in (sensor, *[rng.randrange(sensors)] * (rng.random() < 0.2)):
            calls.append(_observe(program, time, one, values[row, one]))
        if program.pooled and first <= row < first + length and way in _CLASSIFIED:
            calls.append(_fault_state(program, sensor))
        if rng.random() < (0.2 if way in _CLASSIFIED else 0.6):
            ahead = rng.choice((0, 1, 1, 1, 2, -1, abs(any_size(rng, 10)))) * program.time.step
            asked = sensor if sensor < served else rng.randrange(served)
            exposure = rng.choice((1, 1, 2 ** rng.uniform(-12, 6)))
            calls.append(Call(ASK, (time + ahead, asked, *program.ask_arguments(exposure))))
    return calls


def _observe(program: "NetworkProgram", time: int, sensor: int, value: float) -> Call:
    return Call(OBSERVE, (time, sensor, *program.observe_arguments(value, 1)))


def _inputs(program: "NetworkProgram", rng: Random, time: int) -> list[Call]:
    """A call with inputs, likely or far beyond training; late, early, in advance, or none."""
    likely = program.likely_inputs(9, np.random.default_rng(rng.getrandbits(32)))
    assert likely is not None
    scale = INPUT_ONE * rng.choice((1, 1, 1, 4, -4))
    values = [MISSING if np.isnan(x) else int(np.clip(x * scale, -9e18, 9e18)) for x in likely[-1]]
    time += program.time.step * rng.choice((0, 0, 0, 1, 2, -1, 2**21))
    return [Call(INPUTS, (time, rng.randrange(2), *values))] * (rng.random() < 0.6)


def _learner_extremes(program: "NetworkProgram", shape: at.Shape, run: list[Call]) -> list[Call]:
    """States of the first learner that no short run reaches, each with a call that meets it."""
    time, _, reading, *rest = next(c for c in reversed(run) if c.operation == OBSERVE).values
    start = program.state_words - state_words(shape, len(program.served))

    def observe(steps: int, value: int = reading) -> Call:
        return Call(OBSERVE, (time + steps * program.time.step, 0, value, *rest))

    def ask(steps: int) -> Call:
        return Call(ASK, (time + steps * program.time.step, 0, *program.ask_arguments(1)))

    def load_words(field: int, words: list[int]) -> Call:
        """From the word that holds this field, which follows the inputs and the learner's head."""
        return Call(LOAD, (start + (2 * (1 + at.INPUT * shape.inputs) + 1 + field) // 2, *words))

    def load(field: int, value: float, count: int = 1) -> Call:
        """Sets `count` fields to the value, in whole words of two."""
        return load_words(field, [to_word(value) << 32 | to_word(value)] * ((count + 1) // 2))

    def borrowing(day_type: int) -> list[Call]:
        """That type of day has not been seen, and the other has."""
        return [*(load(at.DAYS_AT + k * at.BINS, k != day_type, at.BINS) for k in range(2)), ask(2)]

    running_total = [observe(1), load(at.TOTAL, 1), ask(2)]  # a meter that only rises
    beginner = [load(at.COUNT, 0), *(observe(2 + k, reading + k % 2) for k in range(16))]
    far = 2 * abs(reading) + 10_000
    stuck = [load(at.REPEATS, 2**20), ask(19), observe(19, far)]
    largest = load_words(at.PROFILE, [0x7FFFFF7F7FFFFF7F] * MAX_COPIED)
    smallest = load_words(at.PROFILE, [0x0000018000000180] * MAX_COPIED)
    calls = [*running_total, *borrowing(0), *borrowing(1), *beginner, observe(18, far), *stuck]
    return [*calls, largest, observe(20), smallest, observe(21)]


def _first_step(program: "NetworkProgram", rng: Random) -> int:
    """Any time of the week after training, or its end; or just before a holiday starts or ends."""
    clock, base = program.reader.clock, program.time.base
    holidays = [day for day in clock.holidays if base < day * clock.period - 4 < base + STEPS // 2]
    if holidays and rng.random() < 0.3:
        day = rng.choice((holidays[0], holidays[-1], rng.choice(holidays))) + rng.randrange(2)
        return day * clock.period - 4
    if program.learners and rng.random() < 0.2:  # Within training, a learner only follows.
        return program.last - 20
    return program.last + rng.randrange(clock.period * clock.week)


def _fault_state(program: "NetworkProgram", sensor: int) -> Call:
    """Its answer starts with the word that holds the verdict on the sensor's last reading."""
    return Call(SAVE, (program.network.state_words + sensor,))


def _thresholds(program: "NetworkProgram", rng: Random) -> list[list[Call]]:
    """Readings on both sides of each change of verdict: at the start, and at a new level."""
    sensor, steps = program.measured[0], program.last + np.arange(5)
    values, _ = program.simulate(steps, np.random.default_rng(rng.getrandbits(32)))
    times = program.time.ticks(steps.astype(float))
    calls = [_observe(program, times[k], sensor, values[k, sensor]) for k in range(len(times))]
    high = program.observe_arguments(values[0, sensor] + 100 * program.target_std, 1)[0]
    risen = [with_value(call, 2, high + k) for k, call in enumerate(calls[:4])]
    lines = [
        Line([Call(RESTART), *before], calls[-1], 2, [_fault_state(program, sensor)])
        for before in ([], risen)
    ]
    runs = boundaries(program, lines, lambda answer: answer.values[0] >> 32 & 7)  # the verdict

    # From a far level, straight to a bound; and an accepted reading, repeated as an outlier.
    start, fault_state = [Call(RESTART), *risen], _fault_state(program, sensor)
    for bound in _bounds(program):
        far = [with_value(call, 2, 1000 * call.values[2]) for call in risen]
        at_bound = with_value(calls[-1], 2, program.observe_arguments(bound, 1)[0])
        runs.append([Call(RESTART), *far, at_bound, fault_state, at_bound, fault_state])
    again = with_value(calls[-1], 2, high)
    accepted = program.reference([*start, again, fault_state])[-1].values[0]
    return [*runs, [Call(RESTART), Call(LOAD, (*fault_state.values, accepted)), again, fault_state]]


def _bounds(program: "NetworkProgram") -> list[float]:
    """The finite ends of the quantity's range, or else 0."""
    return [end for end in program.range if abs(end) < 1e18] or [0]


def _doubling(program: "NetworkProgram", rng: Random) -> list[Call]:
    """Readings double for 40 steps and then collapse, so forecasts pass through every size."""
    calls, sensor = [Call(RESTART)], program.measured[0]
    for bits, time in enumerate(program.time.ticks(program.last + np.arange(46.0))):
        _, *rest = program.observe_arguments(1, 1)
        value = int(2 ** (bits + rng.random() / 4)) if bits < 40 else 45 - bits
        calls.append(Call(OBSERVE, (time, sensor, value, *rest)))
        calls.append(Call(ASK, (time + program.time.step, 0, *program.ask_arguments(1))))
    return calls


def _nearby_states(program: "NetworkProgram", rng: Random, run: list[Call]) -> list[Call]:
    """Calls that load the run's last state with small changes to some of its 32-bit halves.

    The low bits of a half are an exponent, a step or a verdict, so each stays plausible.
    """
    starts = range(2, program.state_words, MAX_COPIED)
    saved = program.reference([*run, *(Call(SAVE, (start,)) for start in starts)])[len(run) :]
    used = [
        (start, got.values) for start, got in zip(starts, saved, strict=True) if any(got.values)
    ]

    def nudged(half: int) -> int:
        if half and rng.random() < 0.5:
            half = (half ^ rng.choice((0, 0, 0xFFFFFF00))) + rng.choice((-8, -1, 1, 2, 3, 4, 5, 7))
        return half & 0xFFFFFFFF

    def loading(start: int, words: tuple[int, ...]) -> Call:
        changed = (nudged(word >> 32) << 32 | nudged(word & 0xFFFFFFFF) for word in words)
        return Call(LOAD, (start, *(signed(word, 64) for word in changed)))

    return [loading(*rng.choice(used)) for _ in range(_LOADS if used else 0)]


def _any_states(program: "NetworkProgram", rng: Random) -> list[Call]:
    """Calls that load any bits: at the start of each part of the state, anywhere, and past it."""
    words = program.state_words

    def word() -> int:
        exponent = any_size(rng, rng.choice((5, 6, 13, 31, 31)))
        return exponent << 32 | rng.getrandbits(rng.choice((8, 32, 32, 32)))

    def loading(start: int) -> Call:
        size = min(rng.choice((1, 4, _MAX_LOADED)), words - start + (rng.random() < 0.3))
        return Call(LOAD, (start, *(word() for _ in range(size))))

    parts = [2, min(program.network.state_words, words - 1)]
    starts = [rng.choice((*parts, rng.randrange(2, words))) for _ in range(_LOADS)]
    return [*map(loading, starts), loading(rng.choice((0, words - 1)))]


def _going_on(
    program: "NetworkProgram", rng: Random, run: list[Call], loads: list[Call]
) -> list[Call]:
    """A forecast after each load, and then one more reading."""
    taken = [call for call in run if call.operation == OBSERVE]
    time, sensor, *_ = taken[-1].values
    later, served = time + program.time.step, len(program.served)
    asked = sensor if sensor < served else rng.randrange(served)
    ask = Call(ASK, (later, asked, *program.ask_arguments(1)))
    reading = with_value(rng.choice([call for call in taken if call.values[1] == sensor]), 0, later)
    calls = [call for load in loads for call in (load, ask)]
    return [*calls, *program.readout, reading, ask, *[Call(RESUME)] * (rng.random() < 0.3)]
