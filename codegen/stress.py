"""Calls that take an engine down its rare branches. They are held to the reference's bits alone.

Nothing here knows an engine. It starts from the calls of the ordinary checks, and asks the integer
reference where the engine's limits lie, so it follows any model and any new operation.
rigs/mutation measures what it reaches.
"""

import random
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from kriglet.codegen.program import RESTART, Answer, Call, Check, Program
from kriglet.trainer.core.arrays import FloatArray

_LEAST, _MOST = -(2**63), 2**63 - 1
_OPERATIONS = 10  # More than any engine has.
# Of the ordinary calls. Past the default number of those, more would find nothing new.
_SHARE, _MOST_CALLS = 0.1, 1200


def stress_checks(program: Program, checks: Sequence[Check], seed: int) -> list[Check]:
    """The checks that `verify` adds to the program's own `checks`."""
    rng = random.Random(seed)
    count = min(round(_SHARE * sum(len(check.calls) for check in checks)), _MOST_CALLS)
    source = _Source(program, checks, rng)
    groups = {
        "limits": [*_wrong_calls(source, count // 8), *_limits(source, count)],
        "distorted runs": _joined(_distorted_runs(source), count),
        "rare events": _joined(program.rare_events(rng), count),
    }
    return [
        Check(name, [*source.start, *calls], uncompared, checks[0].limit, is_raw=True)
        for name, calls in groups.items()
        if calls
    ]


def uncompared(answers: Sequence[Answer]) -> FloatArray:
    """The `errors` of a check that has no float model to compare with."""
    return np.full(len(answers), np.nan)


def any_size(rng: random.Random, bits: float = 63) -> int:
    """A number of either sign, whose logarithm is uniform up to `bits`."""
    return rng.choice((-1, 1)) * int(2 ** rng.uniform(0, bits))


def clipped(value: int) -> int:
    """The nearest number that a call can hold."""
    return min(max(value, _LEAST), _MOST)


class _Source:
    """Draws from the ordinary calls, each operation as often as any other."""

    def __init__(self, program: Program, checks: Sequence[Check], rng: random.Random) -> None:
        self.program, self.rng = program, rng
        self.start = [Call(RESTART)] if Call(RESTART) in checks[0].calls[:1] else []
        # An operation's right number of values is the one that it has first.
        self.calls = [call for check in checks for call in check.calls]
        self.sizes = {call.operation: len(call.values) for call in reversed(self.calls)}
        self.places: dict[int, list[int]] = {}
        first = 0
        for check in checks:
            found: dict[int, list[int]] = {}
            for at, (operation, values) in enumerate(check.calls, first):
                if values and len(values) == self.sizes[operation]:
                    found.setdefault(operation, []).append(at)
            self.places = found | self.places
            first += len(check.calls)

    def place(self) -> int:
        return self.rng.choice(self.places[self.rng.choice(sorted(self.places))])


def _joined(runs: Iterator[list[Call]], count: int) -> list[Call]:
    calls: list[Call] = []
    while len(calls) < count and (run := next(runs, None)):
        calls += run
    return calls[:count]


def _with(call: Call, argument: int, value: int) -> Call:
    values = call.values
    return Call(call.operation, (*values[:argument], clipped(value), *values[argument + 1 :]))


def _wrong_calls(source: _Source, count: int) -> list[Call]:
    """Each operation, known or not, with as many values as any takes, one fewer and one more."""
    sizes = {max(n + d, 0) for n in (0, *source.sizes.values()) for d in (-1, 0, 1)}
    calls = []
    for operation in range(_OPERATIONS):
        for size in sorted(sizes):
            values = source.calls[source.place()].values
            calls.append(Call(operation, (values + (0,) * size)[:size]))
    return source.rng.sample(calls, min(count, len(calls)))


class _Line(NamedTuple):
    """A call with one argument left open, and the calls that lead up to it."""

    before: list[Call]
    call: Call
    argument: int

    def at(self, value: int) -> list[Call]:
        return [*self.before, _with(self.call, self.argument, value)]


def _limits(source: _Source, count: int) -> list[Call]:
    """For each argument, the values on both sides of each point at which the status changes.

    They are found by bisection: from a fresh start, and after the same call with ordinary values.
    """
    rng, lines = source.rng, []
    for places in source.places.values():
        call = source.calls[rng.choice(places)]
        befores = [source.start, [*source.start, call]] if source.start else [[]]
        lines += [_Line(b, call, i) for b in befores for i in range(len(call.values))]
    # A line costs the reference up to a few hundred calls.
    lines = rng.sample(lines, min(count // 25, len(lines)))

    def statuses(points: list[tuple[_Line, int]]) -> list[int]:
        runs = [line.at(value) for line, value in points]
        answers = source.program.reference([call for run in runs for call in run])
        return [answers[end - 1].status for end in np.cumsum([len(run) for run in runs], dtype=int)]

    steps = [0, *(sign << bits for sign in (-1, 1) for bits in (0, 6, 12, 20, 30, 42, 64))]
    points = [
        (line, value)
        for line in lines
        for value in sorted({clipped(line.call.values[line.argument] + step) for step in steps})
    ]
    brackets: list[list[Any]] = [
        [line, low, high, status]
        for ((line, low), status), ((other, high), after) in pairwise(
            zip(points, statuses(points), strict=True)
        )
        if line is other and status != after
    ]
    while wide := [bracket for bracket in brackets if bracket[2] - bracket[1] > 1]:
        middles = [(line, (low + high) // 2) for line, low, high, _ in wide]
        for bracket, (_, middle), status in zip(wide, middles, statuses(middles), strict=True):
            bracket[1 if status == bracket[3] else 2] = middle
    runs = [
        [*line.at(value), *source.program.readout]
        for line, low, high, _ in brackets
        for value in (low, high)
    ]
    return _joined(iter(runs), count)


def _distorted_runs(source: _Source) -> Iterator[list[Call]]:
    """Short stretches of the ordinary calls, in which an argument is stuck, shifted or scaled."""
    rng = source.rng
    while source.places:
        first = source.place()
        chosen = source.calls[first]
        run = source.calls[
            first : first + rng.choice((1, 2, 4, 8, 16)) if source.start else first + 1
        ]
        if source.start:
            run = [*run[:1] * rng.choice((0, 0, 1, 4)), *run]
        for argument in rng.sample(
            range(len(chosen.values)), min(rng.choice((1, 1, 2, 8)), len(chosen.values))
        ):
            amount, way = any_size(rng, rng.choice((12, 32, 44, 63))), rng.randrange(5)
            edge = rng.choice((-1, 0, 1)) * (1 << rng.randrange(64)) + rng.choice((-1, 0, 0, 1))
            for at in range(rng.randrange(len(run)) // 2, len(run)):
                call = run[at]
                if call.operation == chosen.operation and argument < len(call.values):
                    old = call.values[argument]
                    new = (
                        edge,
                        amount,
                        old + amount,
                        old + amount * (at + 1),
                        old * (amount % 33) // 8,
                    )
                    run[at] = _with(call, argument, new[way])
        others = [source.calls[source.place()] for _ in source.start * 2]
        yield [*source.start * (rng.random() < 0.5), *run, *others, *source.program.readout]
