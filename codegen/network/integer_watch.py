"""kg_watch.c and kg_watch_observe.c, bit for bit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from kriglet.codegen.filter import real
from kriglet.codegen.filter.real import HALF, ONE, ZERO, Real, add, divide, less, multiply, subtract
from kriglet.trainer.network.pooled.features import FEATURES, PLAIN_GATES, TERMS
from kriglet.trainer.network.pooled.watch import (
    ABSURD,
    BELIEVED,
    HABIT_NAMES,
    PROOF,
    SHAPE_BINS,
    STUCK,
    SURGE,
    UNHEARD,
    WILD,
    Rules,
)

DOUBTED, HELD = 8, 16  # flags in the status of a reading that is wild, or stuck
TRAIL_WORDS = 5
TAIL_WORDS = len(Rules._fields) + 3
STANDING, CHANGE, LEVEL, ERROR = range(4, 8)  # in a trail, after the four means
_TWO, _THREE, _ABSURD_FROM, _ERROR_MEMORY, _MOST_ERROR = map(real.of, (2, 3, 10, 12, 100))
_MOST_GAIN, _LEAST_FACTOR, _CUSHION_SHARE = real.of(3, -2), real.of(1, -10), real.of(1, -6)


def plus(total: Real, a: Real, b: Real) -> Real:
    return add(total, multiply(a, b))


def least(a: Real, b: Real) -> Real:
    return b if less(b, a) else a


def most(a: Real, b: Real) -> Real:
    return b if less(a, b) else a


def size(x: Real) -> Real:
    return abs(x[0]), x[1]


def square(x: Real) -> Real:
    return multiply(x, x)


def fourth(x: Real, unit: Real) -> Real:
    return square(square(divide(x, unit)))


def toward(mean: Real, value: Real, share: Real) -> Real:
    return plus(mean, subtract(value, mean), share)


def _within(x: Real, limit: Real) -> Real:
    return least(most(x, real.negate(limit)), limit)


def pack(x: Real) -> int:
    mantissa = abs(x[0]) + 64 >> 7
    exponent = x[1] + 7 + (carry := mantissa >> 23)
    if not mantissa or exponent < -128:
        return 0
    mantissa >>= carry
    return ((mantissa if x[0] > 0 else -mantissa) << 8 | min(exponent, 127) & 0xFF) & 0xFFFFFFFF


class Shape(NamedTuple):
    """Of the network that the watches belong to."""

    sensors: int
    served: int
    period: int


class IntegerWatches:
    """The words at a blob's end, and the state as 32-bit halves: guards, trails, then shapes."""

    def __init__(self, words: Sequence[int], shape: Shape) -> None:
        self.words, self.shape, tail = words, shape, len(words) - TAIL_WORDS
        self.neighbours, self.gates, self.horizons = words[-3:]
        self.row_words = 2 + (self.gates + PLAIN_GATES) * FEATURES + 2 * TERMS
        self.rows_at = tail - self.horizons * self.row_words
        self.ramps_at = self.rows_at - (self.gates - 1) * 3
        self.neighbours_at = self.ramps_at - shape.served * self.neighbours * 3
        first = self.neighbours_at - shape.sensors * len(HABIT_NAMES)
        self.reals = {at: real.from_word(words[at]) for at in range(first, len(words))}
        self.rules: Any = Rules(*(self.reals[at] for at in range(tail, len(words) - 3)))  # type: ignore[arg-type]
        self.proportional = self.rules.proportional != ZERO
        self.habits = [
            {name: self.reals[at + i] for i, name in enumerate(HABIT_NAMES)}
            for at in range(first, self.neighbours_at, len(HABIT_NAMES))
        ]
        self.shapes_at = 2 * shape.sensors * (1 + TRAIL_WORDS)
        count = self.shapes_at + shape.served * SHAPE_BINS if self.horizons else 2 * shape.sensors
        self.halves = [0] * count

    def trail_at(self, sensor: int) -> int:
        return 2 * (self.shape.sensors + sensor * TRAIL_WORDS)

    def shape_at(self, sensor: int, step: int) -> int:
        period = self.shape.period
        return (
            self.shapes_at + sensor * SHAPE_BINS + step % period * min(period, SHAPE_BINS) // period
        )

    def in_range(self, mean: Real) -> Real:
        return least(most(mean, self.rules.floor), self.rules.ceiling)

    def observe(self, step: int, sensor: int, value: Real, usual: Real) -> int:
        if self.proportional and not real.positive(usual):
            return 0
        watch, medium = Watch(self, sensor), self.rules.medium
        skipped, base = real.of(step - watch.next_step), watch.at_level(usual)
        kept = divide(medium, add(medium, skipped))
        guess = plus(base, multiply(watch.span(base), watch.trail[1]), kept)
        watch.judge(value, usual, base, guess)
        fields = watch.verdict | watch.wilds << 4 | watch.above << 7 | watch.evidence << 8
        self.halves[2 * sensor : 2 * sensor + 2] = pack(value), fields
        if watch.verdict == STUCK and self.horizons:
            at = self.trail_at(sensor) + 1
            self.halves[at : at + LEVEL] = [0] * LEVEL
        if watch.verdict > SURGE:
            return HELD if watch.verdict == STUCK else DOUBTED
        if self.horizons:
            watch.note_error(subtract(value, guess), base)
            watch.follow(value, usual, base, skipped)
            at = self.trail_at(sensor)
            self.halves[at : at + 9] = step + 1, *map(pack, watch.trail)
            if sensor < self.shape.served:
                at, limit = self.shape_at(sensor, step), multiply(_THREE, watch.habit["band"])
                odd = _within(subtract(watch.trail[0], watch.trail[2]), limit)
                self.halves[at] = pack(
                    toward(real.from_word(self.halves[at]), odd, self.rules.shape_gain)
                )
        return 0


class Watch:
    """One sensor's, unpacked; a fresh one unless `live`."""

    def __init__(self, watches: IntegerWatches, sensor: int, live: bool = True) -> None:
        self.rules, self.proportional = watches.rules, watches.proportional
        self.habit, at = watches.habits[sensor], watches.trail_at(sensor)
        last, fields = watches.halves[2 * sensor : 2 * sensor + 2] if live else (0, 0)
        self.last, self.evidence = real.from_word(last), fields >> 8
        self.verdict, self.wilds, self.above = fields & 7, fields >> 4 & 7, fields >> 7 & 1
        self.next_step = watches.halves[at] if live and watches.horizons else 0
        self.trail = [ZERO] * LEVEL + [ONE if self.proportional else ZERO, self.habit["doubt"]]
        if self.next_step:
            self.trail = list(map(real.from_word, watches.halves[at + 1 : at + 9]))

    def at_level(self, usual: Real) -> Real:
        return (multiply if self.proportional else add)(usual, self.trail[LEVEL])

    def reach(self, expected: Real) -> Real:
        return multiply(self.habit["unit"], expected) if self.proportional else self.habit["unit"]

    def span(self, expected: Real) -> Real:
        return self.reach(self._cushioned(expected))

    def standing(self, value: Real) -> Real:
        centre = self.at_level(self.habit["centre"])
        return divide(subtract(value, centre), self.span(multiply(add(value, centre), HALF)))

    def judge(self, value: Real, usual: Real, base: Real, guess: Real) -> None:
        habit, word, above = self.habit, pack(value), int(less(guess, value))
        repeated = self.verdict != UNHEARD and word == pack(self.last)
        at_bound = word in (pack(self.rules.floor), pack(self.rules.ceiling))
        off, weight = self._distance(value, guess), habit["repeat"]
        if at_bound:
            far = self._cushioned(base) if self.proportional else multiply(_THREE, habit["unit"])
            share = divide(size(subtract(value, base)), far)
            weight = multiply(habit["repeat_at_bound"], least(share, ONE))
        self.evidence += real.rounded(multiply(least(size(weight), ONE), real.of(PROOF)))
        self.evidence = min(self.evidence, PROOF) if repeated else 0
        absurd = less(_ABSURD_FROM, off) and not at_bound
        self.wilds, self.above = self.wilds * (above == self.above), above
        if not less(ONE, off):
            self.verdict, self.wilds = BELIEVED, 0
        elif less(self._distance(value, usual), HALF):
            self.verdict, self.wilds = SURGE, 0
        elif repeated and self.wilds:
            self.verdict, self.evidence = ABSURD, 0 if absurd else PROOF
        else:
            self.wilds = min(self.wilds + 1, 4)
            confirmed = self.wilds >= (4 if absurd else 2)
            self.verdict = SURGE if confirmed else ABSURD if absurd else WILD
        if self.evidence == PROOF:
            self.verdict = STUCK

    def note_error(self, surprise: Real, base: Real) -> None:
        habit, mean = self.habit, self.trail[ERROR]
        noise = multiply(habit["noise"], plus(base, habit["cushion"], _CUSHION_SHARE))
        variance = plus(noise, habit["swing"], square(self.reach(base)))
        error = least(divide(square(surprise), variance), _MOST_ERROR)
        self.trail[ERROR] = add(mean, divide(subtract(error, mean), _ERROR_MEMORY))

    def follow(self, value: Real, usual: Real, base: Real, skipped: Real) -> None:
        rules, trail, width = self.rules, self.trail, self.span(base)
        trail[0] = residual = divide(subtract(value, base), width)
        gap = least(add(skipped, ONE), rules.medium) if self.next_step else rules.medium
        for k, memory in enumerate((rules.quick, rules.medium, rules.slow), 1):
            share = divide(gap, add(gap, memory))
            trail[k] = residual if self.verdict == SURGE else toward(trail[k], residual, share)
        self._move_level(base, width)
        moved = self.at_level(usual)
        new_width, fall, limit = self.span(moved), subtract(base, moved), multiply(_TWO, rules.wild)
        trail[:4] = [_within(divide(plus(fall, m, width), new_width), limit) for m in trail[:4]]
        stood = self.standing(value)
        trail[CHANGE] = subtract(stood, trail[STANDING]) if gap == ONE else ZERO
        trail[STANDING] = stood

    def _move_level(self, base: Real, width: Real) -> None:
        habit, level, move = self.habit, self.trail[LEVEL], multiply(self.trail[1], width)
        if self.verdict != SURGE:
            strain = divide(fourth(self.trail[3], habit["band"]), self.rules.slow)
            gain = add(divide(ONE, self.rules.level_memory), strain)
            move = multiply(move, least(gain, _MOST_GAIN))
        if not self.proportional:
            self.trail[LEVEL] = add(level, move)
            return
        steady = multiply(level, habit["centre"])
        if self.verdict == SURGE and less(move, ZERO):
            steady = least(steady, habit["cushion"])
        factor = add(ONE, divide(move, self._cushioned(add(base, steady))))
        self.trail[LEVEL] = multiply(level, most(factor, _LEAST_FACTOR))

    def _cushioned(self, expected: Real) -> Real:
        return add(most(expected, ZERO), self.habit["cushion"])

    def _distance(self, value: Real, expected: Real) -> Real:
        wild = multiply(self.span(least(value, expected)), self.rules.wild)
        return divide(size(subtract(value, expected)), wild)
