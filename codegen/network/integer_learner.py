"""kg_network_learner*.c, bit for bit: the trainer's own `steps`, run on the node's numbers."""

from collections.abc import Callable, Sequence
from typing import Any

from kriglet.codegen.filter import real
from kriglet.codegen.filter.number import Number, as_real
from kriglet.codegen.filter.real import Real
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner import steps
from kriglet.trainer.network.learner.baseline import take_input
from kriglet.trainer.network.learner.layout import Shape

TAIL_WORDS = 6  # the last five of a Shape, less the clock's two; then the learners' length
MISSING = -(2**63)
_MILLIONTH: Real = (562949953, -49)
_LATEST, _STARTED = 1 << 20, 1 << 31


class _Words:
    """Numbers in words from `start` on. What is stored is rounded to a word."""

    def __init__(self, words: Any, start: int) -> None:
        self._words, self._start = words, start

    def __getitem__(self, index: int) -> Number:
        return Number(real.from_word(self._words[self._start + index]))

    def __setitem__(self, index: int, value: Any) -> None:
        self._words[self._start + index] = real.pack(as_real(value))


class _Weekdays:
    def __init__(self, weekday: Callable[[int], int]) -> None:
        self._weekday = weekday

    def __getitem__(self, day: int) -> int:
        return self._weekday(day)


class IntegerLearners:
    """The words at a blob's end, and the state's 32-bit halves: the inputs twice, then learners."""

    def __init__(
        self,
        words: Sequence[int],
        period: int,
        week: int,
        served: int,
        weekday: Callable[[int], int],
    ) -> None:
        self._words, self._weekdays = words, _Weekdays(weekday)
        self.start, self.shape = len(words) - words[-1], Shape(period, week, *words[-TAIL_WORDS:-1])
        self._given = 1 + self.shape.inputs * at.INPUT
        self.halves = [0] * (2 * state_words(self.shape, served))

    def take_inputs(self, step: int, ahead: int, values: Sequence[int]) -> None:
        halves, start = self.halves, ahead * self._given
        if ahead and (step + 1 < halves[start] or halves[start] <= halves[0]):
            halves[start : 2 * start] = halves[:start]
        gap = Number(real.of(max(step + 1 - halves[start], 0) if halves[start] else 1))
        halves[start] = step + 1
        for i, value in enumerate(values):
            given = Number(real.multiply(real.of(value), _MILLIONTH))
            take_input(_Words(halves, start + 1), i, gap, given, value != MISSING)

    def observe(self, step: int, sensor: int, reading: Real, exposure: Real) -> int:
        head, size = self._head(sensor), self.shape.state_size
        if (last := self._last(sensor)) == step:
            return 0
        if not self.halves[head] & _STARTED:
            first = self._initial(sensor)
            self.halves[head : head + 1 + size] = _STARTED, *self._words[first : first + size]
        flags = steps.observe(
            *(*self._own(sensor), last, step, Number(reading), Number(exposure)),
            *(*self._inputs(0, step), [0] * at.PATH, [0] * (at.FEATURES + 1), [0] * at.MAX_INPUTS),
        )
        if not flags & at.STUCK:
            self.halves[head] = _STARTED | step + 1
        return int(flags & ~at.CONFIRMED)

    def forecast(
        self, step: int, sensor: int, exposure: Real, pooled: Sequence[Real]
    ) -> tuple[Real, Real, Real | None, tuple[Real, Real]]:
        """The mean and variance, a stuck sensor's value, and the limits."""
        given = min(self._inputs(1, step), self._inputs(0, step), key=lambda pair: pair[1])
        own = self._own(sensor)
        *found, stuck = steps.forecast(
            *(*own, self._last(sensor), step, Number(exposure), *given, tuple(map(Number, pooled))),
            *([0] * at.PATH, [0] * at.FEATURES),
        )
        mean, variance, floor, ceiling = map(as_real, found)
        return mean, variance, own[2][at.READING].real if stuck else None, (floor, ceiling)

    def _head(self, sensor: int) -> int:
        return 2 * self._given + sensor * (1 + self.shape.state_size)

    def _last(self, sensor: int) -> int:
        head = self.halves[self._head(sensor)]
        return (head ^ _STARTED) - 1 if head & _STARTED else -1

    def _initial(self, sensor: int) -> int:
        constants = (sensor + 1) * self.shape.constants_size
        return self.start + sensor * self.shape.state_size + constants

    def _own(self, sensor: int) -> tuple[Shape, _Words, _Words, _Weekdays]:
        head, first = self._head(sensor), self._initial(sensor)
        started = self.halves[head] & _STARTED
        state = _Words(self.halves, head + 1) if started else _Words(self._words, first)
        constants = _Words(self._words, first - self.shape.constants_size)
        return self.shape, constants, state, self._weekdays

    def _inputs(self, ahead: int, step: int) -> tuple[_Words, int]:
        """One copy of the inputs, and how many steps from this one it was given."""
        head = self.halves[ahead * self._given]
        late = min(abs(step + 1 - head), _LATEST) if head else _LATEST
        return _Words(self.halves, ahead * self._given + 1), late


def state_words(shape: Shape, served: int) -> int:
    """Of 64 bits each."""
    return (2 * (1 + shape.inputs * at.INPUT) + served * (1 + shape.state_size) + 1) // 2
