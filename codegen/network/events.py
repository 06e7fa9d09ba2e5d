"""What a network's sensors seldom do, as short runs of calls for `verify`."""

from collections.abc import Iterator
from itertools import count
from random import Random
from typing import TYPE_CHECKING

import numpy as np

from kriglet.codegen.network.reference import ASK, LOAD, MOST_COPIED, OBSERVE, RESUME, SAVE, SEAL
from kriglet.codegen.program import RESTART, Call
from kriglet.codegen.stress import any_size, clipped

if TYPE_CHECKING:
    from kriglet.codegen.network.program import NetworkProgram

# The seal is a checksum of the state, so it shows a wrong bit before any forecast does.
READOUT = (Call(SEAL), Call(SAVE, (0,)))


def rare_events(program: "NetworkProgram", rng: Random) -> Iterator[list[Call]]:
    """Spells of faulty readings, and states that no readings would leave."""
    for number in count():
        run = _spell(program, rng, number)
        if number % 4 == 3:
            run += _damage(program, rng, run)
        yield [*run, *READOUT]


def _spell(program: "NetworkProgram", rng: Random, number: int) -> list[Call]:
    """One sensor's readings leave their course by some factor, and may stick, turn or return."""
    sensors, served = len(program.labels), len(program.served)
    sensor = rng.randrange(sensors if number % 3 == 2 else served)
    gaps = [rng.choice((1, 1, 1, 1, 1, 0, 2, 1 + abs(any_size(rng, 9)))) for _ in range(12)]
    steps = program.last + rng.randrange(400) + np.cumsum(gaps)
    values, _ = program.simulate(steps, np.random.default_rng(rng.getrandbits(32)))
    times = program.time.ticks(steps.astype(float))
    size = 2 ** rng.uniform(-1, rng.choice((4, 8, 16))) * rng.choice((1, 1, -1))
    way, first, length = number % 5, rng.randrange(3), rng.choice((2, 6, 6, 9))
    calls, held = [Call(RESTART)], None
    for row, time in enumerate(times[: first + length + 2]):
        value = usual = values[row, sensor]
        if first <= row < first + length:
            away = size * (rng.choice((1, 1, -1)) if way == 1 else 1) * rng.uniform(1, 1.1)
            value += away * program.target_std
            if program.reader.counts and away < 0:
                value = usual / (1 - away)
            if way >= 3:
                stuck = (value, value, usual, 0.0, *program.range)
                held = rng.choice([v for v in stuck if abs(v) < 1e18]) if held is None else held
                value = held
        calls.append(Call(OBSERVE, (time, sensor, *program.observed(value, 1))))
        if rng.random() < 0.2:
            other = rng.randrange(sensors)
            calls.append(Call(OBSERVE, (time, other, *program.observed(values[row, other], 1))))
        if rng.random() < 0.35:
            ahead = rng.choice((0, 1, 1, 2, -1, abs(any_size(rng, 10))))
            asked = sensor if sensor < served else rng.randrange(served)
            exposure = rng.choice((1, 1, 2 ** rng.uniform(-12, 6)))
            calls.append(
                Call(ASK, (time + ahead * program.time.step, asked, *program.asked(exposure)))
            )
    return calls


def _damage(program: "NetworkProgram", rng: Random, run: list[Call]) -> list[Call]:
    """Any bits are loaded into the state, and the run's last calls are made again."""
    words = program.state_words
    at = rng.choice((0, 2, words - 1, *(rng.randrange(words) for _ in range(5))))
    size = min(rng.randint(1, MOST_COPIED), words - at + (rng.random() < 0.2))

    def word() -> int:
        exponent = rng.choice((any_size(rng, 6), any_size(rng, 13), any_size(rng, 31)))
        return clipped(exponent << 32 | any_size(rng, 31) & 0xFFFFFFFF)

    loading = Call(LOAD, (at, *(word() for _ in range(size))))
    ask = Call(ASK, (run[-1].values[0], rng.randrange(len(program.served)), *program.asked(1)))
    return [loading, Call(SAVE, (at,)), ask, *run[-3:], ask, *READOUT, Call(RESUME)]
