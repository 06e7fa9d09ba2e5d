"""kg_watch_situation.c and kg_watch_forecast.c, bit for bit: the pooled regression's forecast.

The trainer's `Situation` and `Forecaster` give the method in floats, under the same names.
"""

from collections.abc import Sequence
from typing import NamedTuple

from kriglet.codegen.filter import real
from kriglet.codegen.filter.real import (
    ONE,
    ZERO,
    Real,
    add,
    divide,
    lerp,
    less,
    maximum,
    minimum,
    multiply,
    plus_product,
    square,
    subtract,
)
from kriglet.codegen.network import integer_watch as iw
from kriglet.trainer.network.pooled import features as f
from kriglet.trainer.network.pooled import watch as w
from kriglet.trainer.network.pooled.features import FEATURES, TERMS, Z_SCORE
from kriglet.trainer.network.pooled.watch import GROUP_Z, LAST, MEDIUM, QUICK, SLOW

_DECAY, _MAIN = 1, 2  # in a horizon's row of words
_PRESENT = GROUP_Z + 1  # in a group of neighbours' statistics
_ABSENT_WEIGHT: Real = (858993459, -33)
_NOVELTY_SLOPE, _MIN_SHARE, _QUARTER = real.of(5, -1), real.of(1, -4), real.of(1, -2)


class IntegerForecast(NamedTuple):
    """held: a stuck sensor's value. trust: a factor on its share of blends. limits: a learner's."""

    mean: Real
    variance: Real
    held: Real | None
    trust: Real = ZERO
    limits: tuple[Real, Real] | None = None


class _Rows(NamedTuple):
    """Where the rows of the horizons to either side start, and the share of the second."""

    before: int
    after: int
    share: Real


class IntegerSituation:
    """The features and gates of a served sensor at a step. Unless `live`, the state is fresh."""

    def __init__(
        self, watches: iw.IntegerWatches, step: int, sensor: int, usual: Real, live: bool
    ) -> None:
        self.watches, self.step = watches, step
        self.own = iw.IntegerWatch(watches, sensor, live)
        self.baseline = self.own.at_level(usual)
        self._gather(sensor, live)
        self.features = self._features(sensor)
        self.gates = self._gates()

    def forecast(self, usual_variance: Real) -> IntegerForecast:
        watches, own = self.watches, self.own
        silent = _MAIN + watches.gates * FEATURES + TERMS
        longest = watches.words[watches.rows_at + (watches.horizons - 1) * watches.row_words]
        steps = (self.step + 1 - own.next_step) % 2**32 if own.next_step else longest
        rows = self._rows(steps)
        total, silence = self._main(rows, steps, longest), self._silence()
        if silence != ZERO:
            total = lerp(total, self._gated_sum(rows, silent, f.FIXED_GATES), silence)
        mean = self._within_range(
            plus_product(self.baseline, own.feature_unit(self.baseline), total)
        )

        terms, error = self._terms(mean, usual_variance), own.stats[iw.ERROR]
        variance = self._dot(rows, silent - TERMS, terms)
        if silence != ZERO:
            other = self._dot(rows, watches.row_words - TERMS, terms)
            variance = lerp(variance, other, square(silence))
        usual = lerp(ONE, own.rules.usual_error, self.familiarity)
        widening = maximum(minimum(square(divide(error, usual)), error), ONE)
        unfamiliar = plus_product(ONE, subtract(ONE, self.familiarity), _QUARTER)
        variance = multiply(variance, multiply(widening, unfamiliar))
        if own.verdict == w.OUTLIER:
            variance = plus_product(variance, square(subtract(own.last, mean)), _QUARTER)
        trust = (
            plus_product(real.HALF, real.HALF, self.familiarity)
            if own.verdict <= w.CONFIRMED
            else ZERO
        )
        return IntegerForecast(mean, variance, own.last if own.verdict == w.STUCK else None, trust)

    def _gather(self, sensor: int, live: bool) -> None:
        watches = self.watches
        first = watches.neighbours_at + sensor * watches.neighbours * 3
        others = {
            at: iw.IntegerWatch(watches, watches.words[at], live)
            for at in range(first, first + watches.neighbours * 3, 3)
            if watches.words[at] < watches.sensors
        }
        self.newest = max(watch.next_step for watch in (self.own, *others.values()))
        groups = [[ZERO] * 5, [ZERO] * 5]
        for at, other in others.items():
            if not other.next_step or other.verdict > w.CONFIRMED:
                continue
            stats, age = other.stats, real.of(self.newest - other.next_step + 1)
            excess = iw.fourth(stats[SLOW], other.p["slow_range"])
            excess = add(excess, iw.fourth(stats[iw.ERROR], other.rules.rare_error))
            reliability = divide(ONE, square(multiply(add(ONE, excess), age)))
            for group, sums in enumerate(groups):
                weight = multiply(reliability, watches.reals[at + 1 + group])
                for k, value in enumerate((*stats[:3], stats[Z_SCORE])):
                    sums[k] = plus_product(sums[k], weight, value)
                sums[_PRESENT] = add(sums[_PRESENT], weight)
        self.correlated, self.leading = (
            [divide(total, add(sums[_PRESENT], _ABSENT_WEIGHT)) for total in sums]
            for sums in groups
        )

    def _features(self, sensor: int) -> list[Real]:
        own, watches, stats = self.own, self.watches, self.own.stats

        def apart(group: list[Real], strength: str, k: int) -> Real:
            mine = stats[Z_SCORE if k == GROUP_Z else k]
            return multiply(own.p[strength], subtract(group[k], multiply(group[_PRESENT], mine)))

        level, unit = stats[iw.LEVEL], own.p["scale"]
        offset = shift = divide(level, unit)
        if own.proportional:
            excess = subtract(level, ONE)
            offset = divide(excess, multiply(level, unit))
            shift = divide(excess, minimum(level, ONE))
        self.familiarity = divide(ONE, add(ONE, iw.fourth(shift, own.rules.usual_level)))
        level_offset = multiply(offset, self.familiarity)
        daily = (watches.halves[watches.bin_at(sensor, s)] for s in (self.step, own.next_step - 1))
        return [
            *stats[: Z_SCORE + 1],
            *(own.z_score(self.baseline), ONE, level_offset),
            *(real.from_word(word if own.next_step else 0) for word in daily),
            *(apart(self.correlated, "correlated", k) for k in range(3)),
            multiply(own.p["leading"], subtract(self.leading[LAST], self.leading[QUICK])),
            *(apart(self.leading, "leading", k) for k in (LAST, GROUP_Z)),
            stats[iw.Z_CHANGE],
        ]

    def _gates(self) -> list[Real]:
        watches, p, z_score = self.watches, self.own.p, self.features[Z_SCORE]
        expected = self.features[f.BASELINE_Z]
        if self.own.proportional:
            expected = divide(
                self.baseline, plus_product(self.baseline, real.of(4), p["count_offset"])
            )
        leading = plus_product(
            self.leading[GROUP_Z], subtract(ONE, self.leading[_PRESENT]), z_score
        )
        constants, error = (p["autocorrelation"], p["correlated"]), self.own.stats[iw.ERROR]
        gates, sources = [ONE], dict(enumerate((*constants, z_score, expected, leading, error)))
        for at in range(watches.gates_at, watches.rows_at, 3):
            past = subtract(sources.get(watches.words[at], ZERO), watches.reals[at + 1])
            gates.append(_unit_interval(multiply(past, watches.reals[at + 2])))
        return gates

    def _rows(self, steps: int) -> _Rows:
        watches, low, high = self.watches, 0, 0
        before = after = watches.rows_at
        for i in range(watches.horizons):
            if i and high >= steps:
                break
            before, after = after, watches.rows_at + i * watches.row_words
            low, high = high, watches.words[after]
        if steps >= high:
            return _Rows(after, after, ONE)
        return _Rows(before, after, divide(real.of(steps - low), real.of(high - low)))

    def _dot(self, rows: _Rows, offset: int, values: Sequence[Real]) -> Real:
        sums, reals = [], self.watches.reals
        for start in dict.fromkeys(rows[:2]):
            total = ZERO
            for at, value in enumerate(values, start + offset):
                total = add(total, multiply(value, reals[at]))
            sums.append(total)
        return sums[0] if len(sums) == 1 else lerp(sums[0], sums[1], rows.share)

    def _gated_sum(self, rows: _Rows, offset: int, count: int) -> Real:
        total = ZERO
        for g, gate in enumerate(self.gates[:count]):
            if gate != ZERO:
                total = plus_product(
                    total, gate, self._dot(rows, offset + g * FEATURES, self.features)
                )
        return total

    def _main(self, rows: _Rows, steps: int, longest: int) -> Real:
        own, x = self.own, self.features
        persistence = x[LAST] if own.proportional else subtract(x[Z_SCORE], x[f.BASELINE_Z])
        if not own.next_step or not steps:
            return persistence if own.next_step else ZERO
        total, far = self._gated_sum(rows, _MAIN, len(self.gates)), real.of(steps)
        if steps > longest:
            total = multiply(total, divide(real.of(longest), far))
        beyond = divide(real.absolute(x[MEDIUM]), own.rules.usual_residual)
        novelty = _unit_interval(multiply(_NOVELTY_SLOPE, subtract(beyond, ONE)))
        return lerp(total, persistence, divide(novelty, square(far)))

    def _silence(self) -> Real:
        if self.newest <= self.own.next_step:
            return ZERO
        steps, reals = (self.step + 1 - self.newest) % 2**32, self.watches.reals
        before, after, share = self._rows(steps)
        left = lerp(reals[before + _DECAY], reals[after + _DECAY], share)
        return multiply(self.correlated[_PRESENT], left if steps else ONE)

    def _within_range(self, mean: Real) -> Real:
        own, rules = self.own, self.own.rules
        if own.proportional:
            mean = maximum(mean, multiply(self.baseline, _MIN_SHARE))
        elif not own.verdict or not less(own.last, rules.floor):
            mean = maximum(mean, rules.floor)
        crossed = own.verdict and less(rules.ceiling, own.last)
        return mean if crossed else minimum(mean, rules.ceiling)

    def _terms(self, mean: Real, usual: Real) -> list[Real]:
        own, x, unit2 = self.own, self.features, square(self.own.feature_unit(mean))
        poisson = multiply(own.p["poisson_variance"], mean)
        relative = multiply(own.p["relative_variance"], unit2)
        sizes = subtract(x[LAST], x[QUICK]), x[MEDIUM], x[f.CORRELATED_MEANS], x[f.LEADING_CHANGE]
        return [
            *(poisson, relative, multiply(add(poisson, relative), own.stats[iw.ERROR])),
            multiply(own.p["residual_variance"], unit2),
            multiply(usual, square(own.stats[iw.LEVEL])) if own.proportional else usual,
            *(multiply(square(size), unit2) for size in sizes),
        ]


def _unit_interval(x: Real) -> Real:
    return minimum(maximum(x, ZERO), ONE)
