"""The forward filter of a hidden Markov model in integers, bit for bit as kg_switch_filter.c.

A state is a traffic pattern, with a map (field) of the velocity's mean and deviation; the last is
for unseen patterns. Each reading adds to each state's cost, −log₂ of its Student-t density. At the
end of a frame (a time step) the costs update the states' probabilities.
"""

from collections.abc import Sequence
from itertools import pairwise

from kriglet.codegen.field.reference import IntegerField
from kriglet.codegen.filter import real
from kriglet.codegen.filter.number import ZERO, Number, exp
from kriglet.codegen.integers import signed
from kriglet.codegen.program import ERROR_ARGUMENT, OUTSIDE, RESTART, Answer, Call
from kriglet.codegen.switch import layout

_WORD = 0xFFFFFFFF
# log₂(1 + f) / f as an alternating polynomial, highest power first, Q1.31.
_LOG2_TERMS = (32485902, 167840098, 413139539, 697105797, 1016002381, 1547295174, 3098097444)
_MOST_LOG_RATIO = 64 << 20  # times ν/2 + 1, at most 31, this fits in 32 bits
FLOOR = 907665237  # 600 nats as a cost: the most that the unseen pattern may lead by
_NATS_PER_COST = Number((-744261118, -50))  # −ln 2 / 2²⁰
_NEGLIGIBLE = 2.0**-24  # A less probable state adds nothing to a velocity.
_Moments = tuple[int, list[Number], list[Number]]  # a status, two means and two variances


def log2(x: real.Real) -> int:
    """log₂ x · 2^20, to within two units, for x from 1 to 2^4096."""
    fraction, total = x[0] << 3 & _WORD, 0
    for term in _LOG2_TERMS:
        total = (term - total) * fraction >> 32
    return ((x[1] + 29 << 20) + (total >> 11)) & _WORD  # x is (mantissa, exponent).


class IntegerSwitch:
    """A fresh filter over a blob's body. A `Number` is the node's software float."""

    def __init__(self, words: Sequence[int]) -> None:
        states, self._freedom = words[layout.STATES], words[layout.FREEDOM]
        offsets = words[layout.offsets_at(states) : layout.header_words(states)]
        fields = [IntegerField(words[start:end]) for start, end in pairwise(offsets)]
        self._fields = list(zip(fields[0::2], fields[1::2], strict=True))
        numbers = list(map(Number.from_word, words[layout.AXES : layout.offsets_at(states)]))
        self._rotation = [numbers[:2], numbers[2:4]]  # from the fields' axes to east and north
        self._start, moves = numbers[4 : 4 + states], numbers[4 + states :]
        self._arrivals = [moves[to::states] for to in range(states)]  # the matrix A's columns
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
        """Restart the filter, and return what this reading adds to each state's cost."""
        self._restart()
        self.call(reading)
        return self._costs

    def first_prior(self) -> list[float]:
        """Each state's probability in the first frame, before its readings."""
        return [real.to_float(_dot(self._start, arrivals).real) for arrivals in self._arrivals]

    def moments_at(self, position: Sequence[int]) -> list[list[list[float]]]:
        """(states, 2, 2) each state's mean velocity, and then its variances, east and north."""
        states = (self._rotated_at(state, position)[1:] for state in range(len(self._start)))
        return [[[real.to_float(x.real) for x in pair] for pair in state] for state in states]

    def _restart(self) -> Answer:
        self._costs, self._probabilities = [0] * len(self._start), self._start
        return Answer(0)

    def _fields_at(self, state: int, position: Sequence[int]) -> _Moments:
        answers = [field.evaluate(position) for field in self._fields[state]]
        means = [Number.of(mean[0]) for _, mean, _ in answers]
        variances = [Number.of(sum(std)) ** 2 for _, _, std in answers]
        return OUTSIDE * any(status for status, _, _ in answers), means, variances

    def _rotated_at(self, state: int, position: Sequence[int]) -> _Moments:
        status, means, variances = self._fields_at(state, position)
        rotated = [_dot([x * x for x in row], variances) for row in self._rotation]  # east, north
        return status, [_dot(row, means) for row in self._rotation], rotated

    def _observe(self, position: Sequence[int], velocity: Sequence[int]) -> Answer:
        """Add (ν/2 + 1) log₂(b / a) + log₂(a) / 2, the Student-t cost, to each state. For errors e
        and variances v along the axes, a = (ν − 2) v₀v₁ and b = a + e₀²v₁ + e₁²v₀."""
        along = [x * velocity[0] + y * velocity[1] for x, y in zip(*self._rotation, strict=True)]
        for state in range(len(self._costs)):
            status, means, (v0, v1) = self._fields_at(state, position)
            if status:
                return Answer(status)
            a, e0, e1 = v0 * v1 * (self._freedom - 2), along[0] - means[0], along[1] - means[1]
            log_a, log_b = log2(a.real), log2((a + e0**2 * v1 + e1**2 * v0).real)
            log_ratio = min(max(log_b - log_a, 0), _MOST_LOG_RATIO)
            self._costs[state] += (log_ratio * (self._freedom // 2 + 1) + (log_a >> 1)) & _WORD
        return Answer(0)

    def _end_frame(self) -> Answer:
        """The forward step: p ∝ (p A) · 2^−cost, where A is the transition matrix."""
        costs = self._costs
        costs[-1] = max(costs[-1], min(costs[:-1]) - FLOOR)
        least, weights = min(costs), []
        for cost, arrivals in zip(costs, self._arrivals, strict=True):
            likelihood = exp(min(cost - least, _WORD) * _NATS_PER_COST)
            weights.append(_dot(self._probabilities, arrivals) * likelihood)
        total = sum(weights, ZERO)
        posterior = self._probabilities = [weight / total for weight in weights]
        self._costs, known = [0] * len(costs), range(len(costs) - 1)
        pattern = max(known, key=posterior.__getitem__)
        next_pattern = max(known, key=lambda state: _dot(posterior, self._arrivals[state]))
        millionths = (signed(round(p * layout.CERTAIN)) for p in posterior)
        return Answer(0, (pattern, next_pattern, int(posterior[-1] > 0.5), *millionths))

    def _velocity(self, position: Sequence[int]) -> Answer:
        """The mixture's mean and deviation, by West's weighted update."""
        mean, variance, total, flags = [ZERO] * 2, [ZERO] * 2, ZERO, 0
        for state, weight in enumerate(self._probabilities):
            if weight < _NEGLIGIBLE:
                continue
            status, means, variances = self._rotated_at(state, position)
            before, total, flags = total, total + weight, flags | status
            share = weight / total
            for i in range(2):
                step = means[i] - mean[i]
                mean[i] += step * share
                variance[i] += step**2 * (before * share) + weight * variances[i]
        return Answer(flags, (*map(round, mean), *(round(each**0.5) for each in variance)))


def _dot(a: Sequence[Number], b: Sequence[Number]) -> Number:
    return Number(real.dot([x.real for x in a], [x.real for x in b]))
