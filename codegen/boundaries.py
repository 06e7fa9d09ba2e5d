"""Find boundary-value tests for a device's C, by bisection on one argument of a call.

The calls run on the integer reference (the Python copy of the C). The result is the calls on both
sides of each value at which the answer changes kind, as from accepted to refused.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from kriglet.codegen.program import Answer, Call, Program

# The search starts from the call's own value plus each of these, out to the ends of 64 bits.
_FIRST_STEPS = [0, *(sign << bits for sign in (-1, 1) for bits in (0, 6, 12, 20, 30, 42, 64))]
_MOST_ON_A_LINE = 12  # the most boundaries sought for one argument, to bound the time


class Line(NamedTuple):
    """A call whose one argument varies, between fixed calls. `before` must reset any state."""

    before: Sequence[Call]
    call: Call
    argument: int
    after: Sequence[Call] = ()

    def at(self, value: int) -> list[Call]:
        return [*self.before, with_value(self.call, self.argument, value), *self.after]


def boundaries(
    program: Program, lines: Sequence[Line], kind_of: Callable[[Answer], int]
) -> list[list[Call]]:
    """Each line's calls at every v and v + 1 where the kind of the last answer differs."""
    kinds: list[dict[int, int]] = [{} for _ in lines]
    wanted = [
        (number, clipped(line.call.values[line.argument] + step))
        for number, line in enumerate(lines)
        for step in _FIRST_STEPS
    ]

    def changes() -> list[tuple[int, int, int]]:  # (line, a, b): neighbours of different kinds
        brackets = []
        for number, known in enumerate(kinds):
            pairs = [(number, a, b) for a, b in pairwise(sorted(known)) if known[a] != known[b]]
            brackets += pairs[:_MOST_ON_A_LINE]
        return brackets

    while wanted:
        runs = [lines[number].at(value) for number, value in wanted]
        answers = program.reference([call for run in runs for call in run])
        for (number, value), end in zip(wanted, accumulate(map(len, runs)), strict=True):
            kinds[number][value] = kind_of(answers[end - 1])
        wanted = [(number, (low + high) // 2) for number, low, high in changes() if high - low > 1]
    return [lines[number].at(value) for number, *sides in changes() for value in sides]


def with_value(call: Call, argument: int, value: int) -> Call:
    values = call.values
    return Call(call.operation, (*values[:argument], clipped(value), *values[argument + 1 :]))


def clipped(value: int) -> int:
    """The nearest signed 64-bit number."""
    return min(max(value, -(2**63)), 2**63 - 1)
