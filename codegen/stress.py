"""Calls that take an engine down its rare branches. They are held to the reference's bits alone.

Nothing here knows an engine. It starts from the calls of the ordinary checks, and asks the integer
reference where the engine's limits lie, so it follows any model and any new operation.
rigs/mutation measures what it reaches.
"""

import random
from collections.abc import Iterator, Sequence

import numpy as np

from kriglet.codegen.boundaries import Line, boundaries, with_value
from kriglet.codegen.program import RESTART, Answer, Call, Check, Program
from kriglet.trainer.core.arrays import FloatArray

_CALLS_A_LINE = 25  # About what the limits of one argument take.
_OPERATIONS = 10  # More than any engine has.
# The unit of each check's size: this share of the ordinary calls, and as for the default at most.
_SHARE, _MOST_CALLS = 0.1, 1000


def stress_checks(program: Program, checks: Sequence[Check], seed: int) -> list[Check]:
    """The checks that `verify` adds to the program's own `checks`."""
    rng = random.Random(seed)
    count = min(round(_SHARE * sum(len(check.calls) for check in checks)), _MOST_CALLS)
    source = _Source(program, checks, rng)
    if not source.places:
        return []
    groups = {
        "limits": [*_wrong_calls(source, count // 8), *_limits(source, count)],
        "every size": _joined(_every_size(source, count * 2 // 3), count),
        "distorted runs": _joined(_distorted_runs(source), count * 2 // 3),
        "rare events": _joined(program.rare_events(rng), count * 2),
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


class _Source:
    """Draws from the ordinary calls, each operation as often as any other."""

    def __init__(self, program: Program, checks: Sequence[Check], rng: random.Random) -> None:
        self.program, self.rng = program, rng
        self.start = [Call(RESTART)] if Call(RESTART) in checks[0].calls[:1] else []
        self.calls = [call for check in checks for call in check.calls]
        shapes: dict[tuple[int, int], list[int]] = {}
        for at, (operation, values) in enumerate(self.calls):
            shapes.setdefault((operation, len(values)), []).append(at)
        # Some checks make wrong calls. An operation's own shape is its commonest, if accepted.
        commonest = {op: shapes[op, n] for op, n in sorted(shapes, key=lambda k: len(shapes[k]))}
        tried = [[*self.start, self.calls[found[len(found) // 2]]] for found in commonest.values()]
        answers = program.reference([call for run in tried for call in run])
        answers = answers[len(self.start) :: len(self.start) + 1]
        self.places = {
            operation: found
            for (operation, found), answer in zip(commonest.items(), answers, strict=True)
            if answer.status >= 0 and self.calls[found[0]].values
        }
        self.sizes = {op: len(self.calls[found[0]].values) for op, found in self.places.items()}

    def place(self) -> int:
        return self.rng.choice(self.places[self.rng.choice(sorted(self.places))])


def _joined(runs: Iterator[list[Call]], count: int) -> list[Call]:
    calls: list[Call] = []
    while len(calls) < count and (run := next(runs, None)):
        calls += run
    return calls[:count]


def _wrong_calls(source: _Source, count: int) -> list[Call]:
    """Each operation, known or not, with as many values as any takes, one fewer and one more."""
    sizes = {max(n + d, 0) for n in (0, *source.sizes.values()) for d in (-1, 0, 1)}
    calls = []
    for operation in range(_OPERATIONS):
        for size in sorted(sizes):
            values = source.calls[source.place()].values
            calls.append(Call(operation, (values + (0,) * size)[:size]))
    return source.rng.sample(calls, min(count, len(calls)))


def _limits(source: _Source, count: int) -> list[Call]:
    """For each argument, the values on both sides of each point at which the status changes:
    from a fresh start, and after the same call with ordinary values."""
    rng, program, lines = source.rng, source.program, []
    for places in source.places.values():
        call = source.calls[rng.choice(places)]
        befores = [source.start, [*source.start, call]] if source.start else [[]]
        lines += [Line(b, call, i) for b in befores for i in range(len(call.values))]
    lines = rng.sample(lines, min(count // _CALLS_A_LINE, len(lines)))
    runs = boundaries(program, lines, lambda answer: answer.status)
    return _joined(([*run, *program.readout] for run in runs), count)


def _every_size(source: _Source, count: int) -> Iterator[list[Call]]:
    """Each argument in turn moves by amounts from 1 to 2^63, as close together as there is room."""
    rng = source.rng
    arguments = [(op, i) for op in source.places for i in range(source.sizes[op])]
    rungs = count // (len(arguments) * (1 + 2 * len(source.start)) + 1)
    for rung in range(rungs):
        for operation, argument in arguments:
            at = rng.choice(source.places[operation])
            size = int(2 ** (63 * (rung + rng.random()) / rungs)) * (-1 if rung % 3 == 2 else 1)
            moved = with_value(source.calls[at], argument, source.calls[at].values[argument] + size)
            # What follows shows what it did to the state.
            yield [moved, *source.calls[at + 1 : at + 1 + 2 * len(source.start)]]


def _distorted_runs(source: _Source) -> Iterator[list[Call]]:
    """Short stretches of the ordinary calls, in which arguments are stuck, shifted or scaled."""
    rng = source.rng
    while True:
        first = source.place()
        operation, values = source.calls[first]
        length, repeats = rng.choice((1, 2, 4, 8, 16)), rng.choice((0, 0, 1, 4))
        if not source.start:
            length, repeats = 1, 0
        run = [*[source.calls[first]] * repeats, *source.calls[first : first + length]]
        for argument in rng.sample(range(len(values)), min(rng.choice((1, 1, 2, 8)), len(values))):
            amount, way = any_size(rng, rng.choice((12, 32, 44, 63))), rng.randrange(5)
            edge = rng.choice((-1, 0, 1)) * (1 << rng.randrange(64)) + rng.choice((-1, 0, 0, 1))
            for at in range(rng.randrange(len(run)) // 2, len(run)):
                if run[at].operation == operation and argument < len(run[at].values):
                    old = run[at].values[argument]
                    shifted, drifting = old + amount, old + amount * (at + 1)
                    new = (edge, amount, shifted, drifting, old * (amount % 33) // 8)[way]
                    run[at] = with_value(run[at], argument, new)
        others = [source.calls[source.place()] for _ in source.start * 2]
        yield [*source.start * (rng.random() < 0.5), *run, *others, *source.program.readout]
