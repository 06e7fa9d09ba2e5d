"""kg_watch_situation.c and kg_watch_forecast.c, bit for bit."""

from collections.abc import Sequence
from typing import NamedTuple

from kriglet.codegen.filter import real
from kriglet.codegen.filter.real import ONE, ZERO, Real, add, divide, less, multiply, subtract
from kriglet.codegen.network.integer_watch import (
    CHANGE,
    ERROR,
    LEVEL,
    STANDING,
    IntegerWatches,
    Watch,
    fourth,
    least,
    most,
    plus,
    size,
    square,
    toward,
)
from kriglet.trainer.network.pooled.features import FEATURES, PLAIN_GATES, TERMS
from kriglet.trainer.network.pooled.watch import STUCK, SURGE, WILD

_LASTING, _AHEAD = 1, 2  # in a row
_STOOD, _PRESENT = 3, 4  # in a group, after its three means
_EXPECTED, _LIKE, _LEADERS_CHANGE = 5, 10, 13  # features
_ABSENT_WEIGHT: Real = (858993459, -33)
_NOVELTY_SLOPE, _LEAST_SHARE, _QUARTER = real.of(5, -1), real.of(1, -4), real.of(1, -2)


class IntegerOutlook(NamedTuple):
    """held: what a stuck sensor reads. trust: that a learner gives it. limits: a learner's."""

    mean: Real
    variance: Real
    held: Real | None
    trust: Real = ZERO
    limits: tuple[Real, Real] | None = None


class _Rows(NamedTuple):
    before: int
    after: int
    share: Real


class Situation:
    """Of a served sensor at a step. Unless `live`, nothing has been heard."""

    def __init__(
        self, watches: IntegerWatches, step: int, sensor: int, usual: Real, live: bool
    ) -> None:
        self.watches, self.step, self.own = watches, step, Watch(watches, sensor, live)
        self.base = self.own.at_level(usual)
        self._gather(sensor, live)
        self.features = self._features(sensor)
        self.gates = self._gates()

    def forecast(self, usual_variance: Real) -> IntegerOutlook:
        watches, own = self.watches, self.own
        beside = _AHEAD + watches.gates * FEATURES + TERMS
        longest = watches.words[watches.rows_at + (watches.horizons - 1) * watches.row_words]
        steps = (self.step + 1 - own.next_step) % 2**32 if own.next_step else longest
        rows = self._rows(steps)
        total, share = self._alone(rows, steps, longest), self._lent()
        if share != ZERO:
            total = toward(total, self._weighed(rows, beside, PLAIN_GATES), share)
        mean = self._within_range(plus(self.base, own.reach(self.base), total))

        terms, error = self._terms(mean, usual_variance), own.trail[ERROR]
        variance = self._dot(rows, beside - TERMS, terms)
        if share != ZERO:
            helped = self._dot(rows, watches.row_words - TERMS, terms)
            variance = toward(variance, helped, square(share))
        usual = toward(ONE, own.rules.usual_error, self.familiarity)
        widening = most(least(square(divide(error, usual)), error), ONE)
        doubt = plus(ONE, subtract(ONE, self.familiarity), _QUARTER)
        variance = multiply(variance, multiply(widening, doubt))
        if own.verdict == WILD:
            variance = plus(variance, square(subtract(own.last, mean)), _QUARTER)
        trust = plus(real.HALF, real.HALF, self.familiarity) if own.verdict <= SURGE else ZERO
        return IntegerOutlook(mean, variance, own.last if own.verdict == STUCK else None, trust)

    def _gather(self, sensor: int, live: bool) -> None:
        watches = self.watches
        first = watches.neighbours_at + sensor * watches.neighbours * 3
        others = {
            at: Watch(watches, watches.words[at], live)
            for at in range(first, first + watches.neighbours * 3, 3)
            if watches.words[at] < watches.shape.sensors
        }
        self.newest = max(watch.next_step for watch in (self.own, *others.values()))
        groups = [[ZERO] * 5, [ZERO] * 5]
        for at, other in others.items():
            if not other.next_step or other.verdict > SURGE:
                continue
            trail, age = other.trail, real.of(self.newest - other.next_step + 1)
            strain = add(
                fourth(trail[3], other.habit["band"]), fourth(trail[ERROR], other.rules.rare_error)
            )
            trust = divide(ONE, square(multiply(add(ONE, strain), age)))
            for group, sums in enumerate(groups):
                weight = multiply(trust, watches.reals[at + 1 + group])
                for k, value in enumerate((*trail[:3], trail[STANDING])):
                    sums[k] = plus(sums[k], weight, value)
                sums[_PRESENT] = add(sums[_PRESENT], weight)
        self.like, self.leaders = (
            [divide(total, add(sums[_PRESENT], _ABSENT_WEIGHT)) for total in sums]
            for sums in groups
        )

    def _features(self, sensor: int) -> list[Real]:
        own, watches, trail = self.own, self.watches, self.own.trail

        def apart(group: list[Real], strength: str, k: int) -> Real:
            mine = trail[STANDING if k == _STOOD else k]
            return multiply(
                own.habit[strength], subtract(group[k], multiply(group[_PRESENT], mine))
            )

        level, unit = trail[LEVEL], own.habit["unit"]
        offset = departure = divide(level, unit)
        if own.proportional:
            excess = subtract(level, ONE)
            offset = divide(excess, multiply(level, unit))
            departure = divide(excess, least(level, ONE))
        self.familiarity = divide(ONE, add(ONE, fourth(departure, own.rules.usual_level)))
        pull = multiply(offset, self.familiarity)
        shapes = (
            watches.halves[watches.shape_at(sensor, s)] for s in (self.step, own.next_step - 1)
        )
        return [
            *trail[: STANDING + 1],
            *(own.standing(self.base), ONE, pull),
            *(real.from_word(word if own.next_step else 0) for word in shapes),
            *(apart(self.like, "kinship", k) for k in range(3)),
            multiply(own.habit["lead"], subtract(self.leaders[0], self.leaders[1])),
            *(apart(self.leaders, "lead", k) for k in (0, _STOOD)),
            trail[CHANGE],
        ]

    def _gates(self) -> list[Real]:
        watches, habit, stood = self.watches, self.own.habit, self.features[STANDING]
        expected = self.features[_EXPECTED]
        if self.own.proportional:
            expected = divide(self.base, plus(self.base, real.of(4), habit["cushion"]))
        leaders = plus(self.leaders[_STOOD], subtract(ONE, self.leaders[_PRESENT]), stood)
        known = (
            habit["persistence"],
            habit["kinship"],
            stood,
            expected,
            leaders,
            self.own.trail[ERROR],
        )
        gates, sources = [ONE], dict(enumerate(known))
        for at in range(watches.ramps_at, watches.rows_at, 3):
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
        return sums[0] if len(sums) == 1 else toward(sums[0], sums[1], rows.share)

    def _weighed(self, rows: _Rows, offset: int, count: int) -> Real:
        total = ZERO
        for g, gate in enumerate(self.gates[:count]):
            if gate != ZERO:
                total = plus(total, gate, self._dot(rows, offset + g * FEATURES, self.features))
        return total

    def _alone(self, rows: _Rows, steps: int, longest: int) -> Real:
        own, features = self.own, self.features
        carried = (
            features[0] if own.proportional else subtract(features[STANDING], features[_EXPECTED])
        )
        if not own.next_step or not steps:
            return carried if own.next_step else ZERO
        total, far = self._weighed(rows, _AHEAD, len(self.gates)), real.of(steps)
        if steps > longest:
            total = multiply(total, divide(real.of(longest), far))
        beyond = divide(size(features[2]), own.rules.usual_residual)
        novelty = _unit_interval(multiply(_NOVELTY_SLOPE, subtract(beyond, ONE)))
        return toward(total, carried, divide(novelty, square(far)))

    def _lent(self) -> Real:
        if self.newest <= self.own.next_step:
            return ZERO
        steps, reals = (self.step + 1 - self.newest) % 2**32, self.watches.reals
        before, after, share = self._rows(steps)
        left = toward(reals[before + _LASTING], reals[after + _LASTING], share)
        return multiply(self.like[_PRESENT], left if steps else ONE)

    def _within_range(self, mean: Real) -> Real:
        own, rules = self.own, self.own.rules
        if own.proportional:
            mean = most(mean, multiply(self.base, _LEAST_SHARE))
        elif not own.verdict or not less(own.last, rules.floor):
            mean = most(mean, rules.floor)
        return mean if own.verdict and less(rules.ceiling, own.last) else least(mean, rules.ceiling)

    def _terms(self, mean: Real, usual: Real) -> list[Real]:
        own, features, reach = self.own, self.features, square(self.own.reach(mean))
        noise, swing = multiply(own.habit["noise"], mean), multiply(own.habit["swing"], reach)
        sizes = (
            subtract(features[0], features[1]),
            *(features[f] for f in (2, _LIKE, _LEADERS_CHANGE)),
        )
        return [
            *(noise, swing, multiply(add(noise, swing), own.trail[ERROR])),
            multiply(own.habit["scatter"], reach),
            multiply(usual, square(own.trail[LEVEL])) if own.proportional else usual,
            *(multiply(square(one), reach) for one in sizes),
        ]


def _unit_interval(x: Real) -> Real:
    return least(most(x, ZERO), ONE)
