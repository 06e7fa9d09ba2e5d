"""The forward filter of a hidden Markov model in integers, bit for bit as kg_switch_filter.c.

A state is a traffic pattern, with a map (field) of the velocity's mean and deviation; the last is
for unseen patterns. Each reading adds to each state's cost, −log₂ of its Student-t density. At the
end of a frame (a time step) the costs update the states' probabilities.
"""

from collections.abc import Sequence
from itertools import pairwise

from kriglet.codegen.field.reference import IntegerField
from kriglet.codegen.filter import real
from kriglet.codegen.filter.real import Real, add, multiply
from kriglet.codegen.integers import signed
from kriglet.codegen.program import ERROR_ARGUMENT, OUTSIDE, RESTART, Answer, Call
from kriglet.codegen.switch import layout

_WORD = 0xFFFFFFFF
# log₂(1 + f) / f as an alternating polynomial, highest power first, Q1.31.
_LOG2_TERMS = (32485902, 167840098, 413139539, 697105797, 1016002381, 1547295174, 3098097444)
_MOST_LOG_RATIO = 64 << 20  # times ν/2 + 1, at most 31, this fits in 32 bits
FLOOR = 907665237  # 600 nats as a cost: `filtering.FLOOR`
_NATS_PER_COST: Real = (-744261118, -50)  # −ln 2 / 2²⁰
_NEGLIGIBLE: Real = (1 << 29, -29 - 24)  # 2⁻²⁴: a less probable state adds nothing to a velocity


def log2(x: Real) -> int:
    """log₂ x · 2^20, to within two units, for x from 1 to 2^4096."""
    fraction, total = x[0] << 3 & _WORD, 0
    for term in _LOG2_TERMS:
        total = (term - total) * fraction >> 32
    return ((x[1] + 29 << 20) + (total >> 11)) & _WORD


class IntegerSwitch:
    """A fresh filter over a blob's body."""

    def __init__(self, words: Sequence[int]) -> None:
        states, self._freedom = words[layout.STATES], words[layout.FREEDOM]
        offsets = words[layout.offsets_at(states) : layout.header_words(states)]
        fields = [IntegerField(words[start:end]) for start, end in pairwise(offsets)]
        self._fields = list(zip(fields[0::2], fields[1::2], strict=True))
        numbers = list(map(real.from_word, words[layout.AXES : layout.offsets_at(states)]))
        self._axes, self._start, moves = numbers[:4], numbers[4 : 4 + states], numbers[4 + states :]
        self._arrivals = [moves[to::states] for to in range(states)]
        self._restart()

    def call(self, call: Call) -> Answer:
        """OBSERVE takes (x, y, vx, vy). END_FRAME gives the likeliest pattern, the next, whether it
        is novel, and the probabilities. VELOCITY gives two means and deviations at (x, y)."""
        match call.operation, len(call.values):
            case (layout.OBSERVE, 4):
                return self._observe(call.values[:2], call.values[2:])
            case (layout.END_FRAME, 0):
                return self._end_frame()
            case (layout.VELOCITY, 2):
                return self._velocity(call.values)
        return self._restart() if call == Call(RESTART) else Answer(ERROR_ARGUMENT)

    def costs_of(self, reading: Call) -> list[int]:
        """Starts afresh, and gives what this reading adds to each state's cost."""
        self._restart()
        self.call(reading)
        return self._costs

    def first_prior(self) -> list[float]:
        """Each state's probability in the first frame, before its readings."""
        return [real.to_float(_dot(self._start, arrivals)) for arrivals in self._arrivals]

    def moments_at(self, position: Sequence[int]) -> list[list[list[float]]]:
        """(2, states, 2) each state's mean velocity, and then its variances, east and north."""
        _, means, variances = zip(
            *(self._fields_at(state, position) for state in range(len(self._start))), strict=True
        )
        rows = [self._axes[:2], self._axes[2:]]
        squares = [list(map(_square, row)) for row in rows]
        return [
            [[real.to_float(_dot(row, pair)) for row in turn] for pair in pairs]
            for pairs, turn in ((means, rows), (variances, squares))
        ]

    def _restart(self) -> Answer:
        self._costs, self._probabilities = [0] * len(self._start), self._start
        return Answer(0)

    def _fields_at(self, state: int, position: Sequence[int]) -> tuple[int, list[Real], list[Real]]:
        answers = [field.evaluate(position) for field in self._fields[state]]
        means = [real.of(mean[0]) for _, mean, _ in answers]
        variances = [_square(real.of(sum(std))) for _, _, std in answers]
        return OUTSIDE * any(status for status, _, _ in answers), means, variances

    def _observe(self, position: Sequence[int], velocity: Sequence[int]) -> Answer:
        """Add (ν/2 + 1) log₂(b / a) + log₂(a) / 2, the Student-t cost, to each state. For errors e
        and variances v along the axes, a = (ν − 2) v₀v₁ and b = a + e₀²v₁ + e₁²v₀.
        """
        given, nu_minus_2 = [real.of(value) for value in velocity], real.of(self._freedom - 2)
        along = [_dot(self._axes[axis::2], given) for axis in range(2)]
        for state in range(len(self._costs)):
            status, means, variances = self._fields_at(state, position)
            if status:
                return Answer(status)
            a = multiply(multiply(*variances), nu_minus_2)
            errors = [_square(real.subtract(*pair)) for pair in zip(along, means, strict=True)]
            log_a, log_b = log2(a), log2(_dot(errors, variances[::-1], a))
            log_ratio = min(max(log_b - log_a, 0), _MOST_LOG_RATIO)
            self._costs[state] += (log_ratio * (self._freedom // 2 + 1) + (log_a >> 1)) & _WORD
        return Answer(0)

    def _end_frame(self) -> Answer:
        """The forward step: p ∝ (p A) · 2^−cost."""
        costs = self._costs
        costs[-1] = max(costs[-1], min(costs[:-1]) - FLOOR)
        least, weights, total = min(costs), [], real.ZERO
        for cost, arrivals in zip(costs, self._arrivals, strict=True):
            likelihood = real.exp(multiply(real.of(min(cost - least, _WORD)), _NATS_PER_COST))
            weights.append(multiply(_dot(self._probabilities, arrivals), likelihood))
            total = add(total, weights[-1])
        posterior = self._probabilities = [real.divide(weight, total) for weight in weights]
        self._costs = [0] * len(costs)
        ahead = [_dot(posterior, arrivals) for arrivals in self._arrivals[:-1]]
        result = (
            _first_largest(posterior[:-1], posterior[0]),
            _first_largest(ahead, real.ZERO),
            int(real.less(real.HALF, posterior[-1])),
        )
        certain = real.of(layout.CERTAIN)
        return Answer(
            0, (*result, *(signed(real.rounded(multiply(b, certain))) for b in posterior))
        )

    def _velocity(self, position: Sequence[int]) -> Answer:
        """The mixture's mean and deviation, by West's weighted update."""
        centre, spread, total, flags = [real.ZERO] * 2, [real.ZERO] * 2, real.ZERO, 0
        for state, weight in enumerate(self._probabilities):
            if real.less(weight, _NEGLIGIBLE):
                continue
            status, means, variances = self._fields_at(state, position)
            before, total, flags = total, add(total, weight), flags | status
            share = real.divide(weight, total)
            for i, row in enumerate((self._axes[:2], self._axes[2:])):
                step = real.subtract(_dot(row, means), centre[i])
                between = multiply(_square(step), multiply(before, share))
                within = multiply(weight, _dot(list(map(_square, row)), variances))
                centre[i] = add(centre[i], multiply(step, share))
                spread[i] = add(spread[i], add(between, within))
        return Answer(flags, tuple(map(real.rounded, [*centre, *map(real.sqrt, spread)])))


def _square(x: Real) -> Real:
    return multiply(x, x)


def _dot(a: Sequence[Real], b: Sequence[Real], total: Real = real.ZERO) -> Real:
    for pair in zip(a, b, strict=True):
        total = add(total, multiply(*pair))
    return total


def _first_largest(numbers: Sequence[Real], largest: Real) -> int:
    best = 0
    for index, number in enumerate(numbers):
        if real.less(largest, number):
            best, largest = index, number
    return best
