"""Fuzzing for `verify`: calls that reach rare branches, compared only with the integer reference.

A call is a numbered operation of a model's C (its engine), with integer arguments. The integer
reference is the Python copy of that C. This mutates the calls of the ordinary checks, and asks the
reference where the limits lie. `program.readout` holds calls that reveal a changed state. The sizes
below only divide the budget of calls; rigs/mutation measures what they reach.
"""

import random
from collections.abc import Iterator, Sequence
from itertools import chain, islice, takewhile

import numpy as np

from kriglet.codegen.boundaries import Line, boundaries, with_value
from kriglet.codegen.program import RESTART, Answer, Call, Check, Program
from kriglet.trainer.core.arrays import FloatArray

_CALLS_AN_ARGUMENT = 25  # about as many as the boundaries of one argument take
_OPERATIONS = 10  # More than any engine has.
# The checks' sizes are multiples of one count: this share of the ordinary calls, up to so many.
_SHARE, _MOST_CALLS = 0.1, 1000


def stress_checks(program: Program, checks: Sequence[Check], seed: int) -> list[Check]:
    """The checks that `verify` adds to the program's own `checks`."""
    rng = random.Random(seed)
    count = min(round(_SHARE * sum(len(check.calls) for check in checks)), _MOST_CALLS)
    seeds = _SeedCalls(program, checks, rng)
    if not seeds.indices:
        return []
    groups = {
        "limits": [*_wrong_calls(seeds, count // 8), *_limits(seeds, count)],
        "every size": _first_calls(_every_size(seeds, count * 2 // 3), count),
        "distorted runs": _first_calls(_distorted_runs(seeds), count * 2 // 3),
        "rare events": _first_calls(program.rare_events(rng), count * 2),
    }
    return [
        Check(name, [*seeds.start, *calls], uncompared, checks[0].limit, is_raw=True)
        for name, calls in groups.items()
        if calls
    ]


def uncompared(answers: Sequence[Answer]) -> FloatArray:
    """The `errors` of a check that has no float model to compare with."""
    return np.full(len(answers), np.nan)


def any_size(rng: random.Random, bits: float = 63) -> int:
    """A number of either sign, whose logarithm is uniform up to `bits`."""
    return rng.choice((-1, 1)) * int(2 ** rng.uniform(0, bits))


class _SeedCalls:
    """The ordinary calls, to mutate. `indices` has the valid ones of each operation, and `start`
    is the call that resets an engine with state, or empty."""

    def __init__(self, program: Program, checks: Sequence[Check], rng: random.Random) -> None:
        self.program, self.rng = program, rng
        self.start = [Call(RESTART)] if Call(RESTART) in checks[0].calls[:1] else []
        self.has_state = bool(self.start)
        self.calls = [call for check in checks for call in check.calls]
        shapes: dict[tuple[int, int], list[int]] = {}
        for at, (operation, values) in enumerate(self.calls):
            shapes.setdefault((operation, len(values)), []).append(at)
        # Some checks make wrong calls, so take each operation's commonest length, if accepted.
        commonest = {op: shapes[op, n] for op, n in sorted(shapes, key=lambda k: len(shapes[k]))}
        tried = [[*self.start, self.calls[where[len(where) // 2]]] for where in commonest.values()]
        answers = program.reference([call for run in tried for call in run])
        answers = answers[1::2] if self.has_state else answers  # Leave out those to `start`.
        self.indices = {
            operation: where
            for (operation, where), answer in zip(commonest.items(), answers, strict=True)
            if answer.status >= 0 and self.calls[where[0]].values
        }
        self.sizes = {op: len(self.calls[where[0]].values) for op, where in self.indices.items()}

    def draw(self) -> int:
        """The index of a random valid call."""
        return self.rng.choice(self.indices[self.rng.choice(sorted(self.indices))])


def _first_calls(runs: Iterator[list[Call]], count: int) -> list[Call]:
    """The first `count` calls of the runs, up to any empty run."""
    return list(islice(chain.from_iterable(takewhile(bool, runs)), count))


def _wrong_calls(seeds: _SeedCalls, count: int) -> list[Call]:
    """Each operation, known or not, with as many values as any takes, one fewer and one more."""
    sizes = {max(n + d, 0) for n in (0, *seeds.sizes.values()) for d in (-1, 0, 1)}
    calls = []
    for operation in range(_OPERATIONS):
        for size in sorted(sizes):
            values = seeds.calls[seeds.draw()].values
            calls.append(Call(operation, (values + (0,) * size)[:size]))
    return seeds.rng.sample(calls, min(count, len(calls)))


def _limits(seeds: _SeedCalls, count: int) -> list[Call]:
    """For each argument, the values on both sides of each point at which the status changes:
    from a fresh start, and after the same call with ordinary values."""
    rng, program, lines = seeds.rng, seeds.program, []
    for indices in seeds.indices.values():
        call = seeds.calls[rng.choice(indices)]
        befores = [seeds.start, [*seeds.start, call]] if seeds.has_state else [[]]
        lines += [Line(b, call, i) for b in befores for i in range(len(call.values))]
    lines = rng.sample(lines, min(count // _CALLS_AN_ARGUMENT, len(lines)))
    runs = boundaries(program, lines, lambda answer: answer.status)
    return _first_calls(([*run, *program.readout] for run in runs), count)


def _every_size(seeds: _SeedCalls, count: int) -> Iterator[list[Call]]:
    """Each argument in turn moves by amounts from 1 to 2^63, evenly spaced in the logarithm.
    Every third amount is negative. The next calls follow, to show what it did to any state."""
    rng, following = seeds.rng, 2 if seeds.has_state else 0
    arguments = [(op, i) for op in seeds.indices for i in range(seeds.sizes[op])]
    steps = count // (len(arguments) * (1 + following) + 1)
    for step in range(steps):
        for operation, argument in arguments:
            at = rng.choice(seeds.indices[operation])
            size = int(2 ** (63 * (step + rng.random()) / steps)) * (-1 if step % 3 == 2 else 1)
            moved = with_value(seeds.calls[at], argument, seeds.calls[at].values[argument] + size)
            yield [moved, *seeds.calls[at + 1 : at + 1 + following]]


def _distorted_runs(seeds: _SeedCalls) -> Iterator[list[Call]]:
    """Short stretches of the ordinary calls, in which some arguments are stuck (at a power of two,
    or anywhere), shifted, drifting, or scaled by 0 to 4. Amounts have 12 to 63 bits."""
    rng = seeds.rng
    while True:
        first = seeds.draw()
        operation, values = seeds.calls[first]
        length, repeats = rng.choice((1, 2, 4, 8, 16)), rng.choice((0, 0, 1, 4))
        if not seeds.has_state:
            length, repeats = 1, 0
        run = [*[seeds.calls[first]] * repeats, *seeds.calls[first : first + length]]
        for argument in rng.sample(range(len(values)), min(rng.choice((1, 1, 2, 8)), len(values))):
            amount, way = any_size(rng, rng.choice((12, 32, 44, 63))), rng.randrange(5)
            edge = rng.choice((-1, 0, 1)) * (1 << rng.randrange(64)) + rng.choice((-1, 0, 0, 1))
            for at in range(rng.randrange(len(run)) // 2, len(run)):
                if run[at].operation == operation and argument < len(run[at].values):
                    old = run[at].values[argument]
                    drifting, scaled = old + amount * (at + 1), old * (amount % 33) // 8
                    new = (edge, amount, old + amount, drifting, scaled)[way]
                    run[at] = with_value(run[at], argument, new)
        others = [seeds.calls[seeds.draw()] for _ in range(2 if seeds.has_state else 0)]
        yield [*seeds.start * (rng.random() < 0.5), *run, *others, *seeds.program.readout]
