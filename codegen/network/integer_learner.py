"""A node's online forecasters ("learners"), bit for bit as kg_network_learner*.c computes them.

This runs the trainer's own functions, in trainer/network/learner/steps.py, on the node's software
floats. So all that is here is where each number lies, in the blob and in the state.
"""

from collections.abc import Sequence
from typing import Any

from kriglet.codegen.filter.number import Number, pack
from kriglet.codegen.network.integer_forecast import IntegerForecast
from kriglet.trainer.network.data.inputs import INPUT_ONE
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner import steps
from kriglet.trainer.network.learner.baseline import take_input
from kriglet.trainer.network.learner.layout import Shape

TAIL_WORDS = 6  # a Shape's last five fields, and then the number of the learners' words
MISSING = -(2**63)  # an input with no value
_MAX_LATE = 1 << 20  # steps, from which on an input is as good as missing
_STARTED = 1 << 31  # in a learner's first word, once its state has been copied from the blob


class _Words:
    """Numbers in words from `start` on. What is stored is rounded to a word."""

    def __init__(self, words: Any, start: int) -> None:
        self._words, self._start = words, start

    def __getitem__(self, index: int) -> Number:
        return Number.from_word(self._words[self._start + index])

    def __setitem__(self, index: int, value: Any) -> None:
        self._words[self._start + index] = pack(value)


class IntegerLearners:
    """`halves`, the state's 32-bit words: measured inputs, forecast inputs, then each learner."""

    def __init__(
        self, words: Sequence[int], period: int, week: int, served: int, weekdays: Any
    ) -> None:
        self._words, self._weekdays = words, weekdays
        self.start, self.shape = len(words) - words[-1], Shape(period, week, *words[-TAIL_WORDS:-1])
        self._inputs_size = 1 + self.shape.inputs * at.INPUT
        self.halves = [0] * (2 * state_words(self.shape, served))

    def take_inputs(self, step: int, ahead: int, values: Sequence[int]) -> None:
        """Store inputs such as the weather: measured ones, or if `ahead` is 1, forecast ones."""
        halves, start = self.halves, ahead * self._inputs_size
        if ahead and (step + 1 < halves[start] or halves[start] <= halves[0]):
            halves[start : 2 * start] = halves[:start]
        gap = Number.of(max(step + 1 - halves[start], 0) if halves[start] else 1)
        halves[start] = step + 1
        for i, value in enumerate(values):
            given = Number.of(value) * (1 / INPUT_ONE)
            take_input(_Words(halves, start + 1), i, gap, given, value != MISSING)

    def observe(self, step: int, sensor: int, reading: Number, exposure: Number) -> int:
        """Give a sensor's learner a reading, once a step. Returns its status flags."""
        head, size = self._head(sensor), self.shape.state_size
        if (last := self._last(sensor)) == step:
            return 0
        if not self.halves[head] & _STARTED:
            first = self._initial(sensor)
            self.halves[head : head + 1 + size] = _STARTED, *self._words[first : first + size]
        flags = steps.observe(
            *(*self._own(sensor), last, step, reading, exposure),
            *(*self._inputs(0, step), [0] * at.PATH, [0] * (at.FEATURES + 1), [0] * at.MAX_INPUTS),
        )
        if not flags & at.STUCK:
            self.halves[head] = _STARTED | step + 1
        return int(flags & ~at.CONFIRMED)

    def forecast(
        self, step: int, sensor: int, exposure: Number, pooled: IntegerForecast
    ) -> IntegerForecast:
        """The learner's forecast, blended with the pooled one."""
        given = min(self._inputs(1, step), self._inputs(0, step), key=lambda pair: pair[1])
        args, prior = self._own(sensor), (pooled.mean, pooled.variance, pooled.blend_factor)
        scratch = [0] * at.PATH, [0] * at.FEATURES
        found = steps.forecast(*args, self._last(sensor), step, exposure, *given, prior, *scratch)
        mean, variance, *limits = map(Number.of, found[:-1])
        stuck_value = args[2][at.READING] if found[-1] else None
        return IntegerForecast(mean, variance, stuck_value, limits=tuple(limits))

    def _head(self, sensor: int) -> int:  # where its learner starts in `halves`
        return 2 * self._inputs_size + sensor * (1 + self.shape.state_size)

    def _last(self, sensor: int) -> int:  # the step of its last reading, or −1
        head = self.halves[self._head(sensor)]
        return (head ^ _STARTED) - 1 if head & _STARTED else -1

    def _initial(self, sensor: int) -> int:  # where its trained state starts in the blob
        constants = (sensor + 1) * self.shape.constants_size
        return self.start + sensor * self.shape.state_size + constants

    def _own(self, sensor: int) -> tuple[Shape, _Words, _Words, Any]:
        """A sensor's shape, constants, state and weekdays, as the trainer's functions take them."""
        head, first = self._head(sensor), self._initial(sensor)
        started = self.halves[head] & _STARTED
        state = _Words(self.halves, head + 1) if started else _Words(self._words, first)
        constants = _Words(self._words, first - self.shape.constants_size)
        return self.shape, constants, state, self._weekdays

    def _inputs(self, ahead: int, step: int) -> tuple[_Words, int]:
        """One copy of the inputs, and how many steps from this one it was given."""
        head = self.halves[ahead * self._inputs_size]
        late = min(abs(step + 1 - head), _MAX_LATE) if head else _MAX_LATE
        return _Words(self.halves, ahead * self._inputs_size + 1), late


def state_words(shape: Shape, served: int) -> int:  # of 64 bits each
    return (2 * (1 + shape.inputs * at.INPUT) + served * (1 + shape.state_size) + 1) // 2
