"""kg_watch.c and kg_watch_observe.c, bit for bit: the pooled forecaster's state on a node.

The trainer's `classify` and `track` give the method in floats, under the same names.
"""

from collections.abc import Sequence
from typing import Any

from kriglet.codegen.filter import real
from kriglet.codegen.filter.real import (
    HALF,
    ONE,
    ZERO,
    Real,
    absolute,
    add,
    divide,
    lerp,
    less,
    maximum,
    minimum,
    multiply,
    pack,
    plus_product,
    square,
    subtract,
)
from kriglet.trainer.network.pooled import watch as w
from kriglet.trainer.network.pooled.features import FEATURES, FIXED_GATES, TERMS
from kriglet.trainer.network.pooled.watch import CONFIRMED, LAST, MEDIUM, PARAM_NAMES, QUICK, SLOW

DOUBTED, STUCK_FLAG = 8, 16  # flags in the status of an outlier, and of a stuck reading
STATS_WORDS = 5
TAIL_WORDS = len(w.Rules._fields) + 3  # The counts of neighbours, gates and horizons follow.
Z_SCORE, Z_CHANGE, LEVEL, ERROR = range(4, 8)  # in a level state, after the four means
_TWO, _THREE, _FAR_FROM, _ERROR_MEMORY, _MAX_ERROR = map(real.of, (2, 3, 10, 12, 100))
_MAX_GAIN, _MIN_FACTOR, _OFFSET_SHARE = real.of(3, -2), real.of(1, -10), real.of(1, -6)


def fourth(x: Real, unit: Real) -> Real:
    """(x / unit)⁴"""
    return square(square(divide(x, unit)))


def within(x: Real, limit: Real) -> Real:
    return real.clip(x, real.negate(limit), limit)


class IntegerWatches:
    """A blob's last words, and the state as 32-bit halves: fault states, level states, daily."""

    def __init__(self, words: Sequence[int], sensors: int, served: int, period: int) -> None:
        self.words, self.sensors, self.served, self.period = words, sensors, served, period
        tail = len(words) - TAIL_WORDS
        self.neighbours, self.gates, self.horizons = words[-3:]
        self.row_words = 2 + (self.gates + FIXED_GATES) * FEATURES + 2 * TERMS
        self.rows_at = tail - self.horizons * self.row_words
        self.gates_at = self.rows_at - (self.gates - 1) * 3
        self.neighbours_at = self.gates_at - served * self.neighbours * 3
        first = self.neighbours_at - sensors * len(PARAM_NAMES)
        self.reals = {at: real.from_word(words[at]) for at in range(first, len(words))}
        self.rules: Any = w.Rules(*(self.reals[at] for at in range(tail, len(words) - 3)))  # type: ignore[arg-type]
        self.proportional = self.rules.proportional != ZERO
        self.params = [
            {name: self.reals[at + i] for i, name in enumerate(PARAM_NAMES)}
            for at in range(first, self.neighbours_at, len(PARAM_NAMES))
        ]
        self.daily_at = 2 * sensors * (1 + STATS_WORDS)
        count = self.daily_at + served * w.DAILY_BINS if self.horizons else 2 * sensors
        self.halves = [0] * count

    def stats_at(self, sensor: int) -> int:
        return 2 * (self.sensors + sensor * STATS_WORDS)

    def bin_at(self, sensor: int, step: int) -> int:
        bin_ = step % self.period * min(self.period, w.DAILY_BINS) // self.period
        return self.daily_at + sensor * w.DAILY_BINS + bin_

    def in_range(self, mean: Real) -> Real:
        return real.clip(mean, self.rules.floor, self.rules.ceiling)

    def observe(self, step: int, sensor: int, value: Real, usual: Real) -> int:
        if self.proportional and not real.positive(usual):
            return 0
        watch, medium = IntegerWatch(self, sensor), self.rules.medium
        skipped, baseline = real.of(step - watch.next_step), watch.at_level(usual)
        decay = divide(medium, add(medium, skipped))
        quick = multiply(watch.residual_unit(baseline), watch.stats[QUICK])
        forecast = plus_product(baseline, quick, decay)
        watch.classify(value, usual, baseline, forecast)
        fields = watch.verdict | watch.outlier_run << 4 | watch.above << 7 | watch.evidence << 8
        self.halves[2 * sensor : 2 * sensor + 2] = pack(value), fields
        if watch.verdict == w.STUCK and self.horizons:
            at = self.stats_at(sensor) + 1
            self.halves[at : at + LEVEL] = [0] * LEVEL
        if watch.verdict > CONFIRMED:
            return STUCK_FLAG if watch.verdict == w.STUCK else DOUBTED
        if self.horizons:
            watch.update_error(subtract(value, forecast), baseline)
            watch.track(value, usual, baseline, skipped)
            at = self.stats_at(sensor)
            self.halves[at : at + 9] = step + 1, *map(pack, watch.stats)
            if sensor < self.served:
                at, limit = (self.bin_at(sensor, step), multiply(_THREE, watch.p["slow_range"]))
                detail = within(subtract(watch.stats[LAST], watch.stats[MEDIUM]), limit)
                mean = real.from_word(self.halves[at])
                self.halves[at] = pack(lerp(mean, detail, self.rules.daily_gain))
        return 0


class IntegerWatch:
    """One sensor's state, unpacked; a fresh one unless `live`."""

    def __init__(self, watches: IntegerWatches, sensor: int, live: bool = True) -> None:
        self.rules, self.proportional = watches.rules, watches.proportional
        self.p, at = watches.params[sensor], watches.stats_at(sensor)
        last, fields = watches.halves[2 * sensor : 2 * sensor + 2] if live else (0, 0)
        self.last, self.evidence = real.from_word(last), fields >> 8
        self.verdict, self.outlier_run, self.above = fields & 7, fields >> 4 & 7, fields >> 7 & 1
        self.next_step = watches.halves[at] if live and watches.horizons else 0
        self.stats = [ZERO] * LEVEL + [ONE if self.proportional else ZERO, self.p["initial_error"]]
        if self.next_step:
            self.stats = list(map(real.from_word, watches.halves[at + 1 : at + 9]))

    def at_level(self, usual: Real) -> Real:
        return (multiply if self.proportional else add)(usual, self.stats[LEVEL])

    def feature_unit(self, expected: Real) -> Real:
        return multiply(self.p["scale"], expected) if self.proportional else self.p["scale"]

    def residual_unit(self, expected: Real) -> Real:
        return self.feature_unit(self._with_offset(expected))

    def z_score(self, value: Real) -> Real:
        typical = self.at_level(self.p["typical"])
        unit = self.residual_unit(multiply(add(value, typical), HALF))
        return divide(subtract(value, typical), unit)

    def classify(self, value: Real, usual: Real, baseline: Real, forecast: Real) -> None:
        p, word, above = self.p, pack(value), int(less(forecast, value))
        repeated = self.verdict != w.NO_READING and word == pack(self.last)
        at_limit = word in (pack(self.rules.floor), pack(self.rules.ceiling))
        ratio, weight = self._outlier_ratio(value, forecast), p["repeat_evidence"]
        if at_limit:
            scales = multiply(_THREE, p["scale"])
            unit = self._with_offset(baseline) if self.proportional else scales
            share = divide(absolute(subtract(value, baseline)), unit)
            weight = multiply(p["limit_evidence"], minimum(share, ONE))
        weight = minimum(absolute(weight), ONE)
        self.evidence += real.rounded(multiply(weight, real.of(w.STUCK_EVIDENCE)))
        self.evidence = min(self.evidence, w.STUCK_EVIDENCE) if repeated else 0
        far = less(_FAR_FROM, ratio) and not at_limit
        self.outlier_run, self.above = self.outlier_run * (above == self.above), above
        if not less(ONE, ratio):
            self.verdict, self.outlier_run = w.ACCEPTED, 0
        elif less(self._outlier_ratio(value, usual), HALF):
            self.verdict, self.outlier_run = CONFIRMED, 0
        elif repeated and self.outlier_run:
            self.verdict, self.evidence = w.FAR_OUTLIER, 0 if far else w.STUCK_EVIDENCE
        else:
            self.outlier_run = min(self.outlier_run + 1, 4)
            confirmed = self.outlier_run >= (4 if far else 2)
            self.verdict = CONFIRMED if confirmed else w.FAR_OUTLIER if far else w.OUTLIER
        if self.evidence == w.STUCK_EVIDENCE:
            self.verdict = w.STUCK

    def update_error(self, innovation: Real, baseline: Real) -> None:
        p, mean = self.p, self.stats[ERROR]
        noise = multiply(
            p["poisson_variance"], plus_product(baseline, p["count_offset"], _OFFSET_SHARE)
        )
        variance = plus_product(noise, p["relative_variance"], square(self.feature_unit(baseline)))
        error = minimum(divide(square(innovation), variance), _MAX_ERROR)
        self.stats[ERROR] = add(mean, divide(subtract(error, mean), _ERROR_MEMORY))

    def track(self, value: Real, usual: Real, baseline: Real, skipped: Real) -> None:
        rules, stats, unit = self.rules, self.stats, self.residual_unit(baseline)
        stats[LAST] = residual = divide(subtract(value, baseline), unit)
        gap = minimum(add(skipped, ONE), rules.medium) if self.next_step else rules.medium
        for k, memory in enumerate((rules.quick, rules.medium, rules.slow), 1):
            share = divide(gap, add(gap, memory))
            stats[k] = residual if self.verdict == CONFIRMED else lerp(stats[k], residual, share)
        self._move_level(baseline, unit)
        moved = self.at_level(usual)
        new_unit, fall = self.residual_unit(moved), subtract(baseline, moved)
        limit = multiply(_TWO, rules.outlier_threshold)
        stats[:4] = [
            within(divide(plus_product(fall, m, unit), new_unit), limit) for m in stats[:4]
        ]
        z_score = self.z_score(value)
        stats[Z_CHANGE] = subtract(z_score, stats[Z_SCORE]) if gap == ONE else ZERO
        stats[Z_SCORE] = z_score

    def _move_level(self, baseline: Real, unit: Real) -> None:
        p, level, move = self.p, self.stats[LEVEL], multiply(self.stats[QUICK], unit)
        if self.verdict != CONFIRMED:
            excess = divide(fourth(self.stats[SLOW], p["slow_range"]), self.rules.slow)
            gain = add(divide(ONE, self.rules.level_memory), excess)
            move = multiply(move, minimum(gain, _MAX_GAIN))
        if not self.proportional:
            self.stats[LEVEL] = add(level, move)
            return
        damping = multiply(level, p["typical"])
        if self.verdict == CONFIRMED and less(move, ZERO):
            damping = minimum(damping, p["count_offset"])
        factor = add(ONE, divide(move, self._with_offset(add(baseline, damping))))
        self.stats[LEVEL] = multiply(level, maximum(factor, _MIN_FACTOR))

    def _with_offset(self, expected: Real) -> Real:
        return add(maximum(expected, ZERO), self.p["count_offset"])

    def _outlier_ratio(self, value: Real, expected: Real) -> Real:
        unit = self.residual_unit(minimum(value, expected))
        error = absolute(subtract(value, expected))
        return divide(error, multiply(unit, self.rules.outlier_threshold))
