"""kg_counts.c, bit for bit, from a blob's words."""

from functools import partial

from kriglet.codegen.blob import Blob
from kriglet.codegen.filter import real
from kriglet.codegen.filter.real import HALF, ONE, ZERO, Real, add, divide, multiply, subtract
from kriglet.codegen.network.integer_forecast import IntegerOutlook
from kriglet.codegen.network.integer_watch import most, plus, square
from kriglet.codegen.network.reference import (
    ASK,
    OBSERVE,
    OWN,
    REFUSED,
    Belief,
    IntegerNetwork,
    Moment,
)
from kriglet.codegen.program import OUTSIDE, Answer, Call

ENGINE = 3
COUNT_TICKS = 1000
_PER_EXPOSURE, _TRUST, _WIDENING, _BUNCHING = range(OWN, OWN + 4)
_MOST_LOG, _SUMMED_BELOW, _MOST_TERMS = real.of(30), real.of(16), 64
_LEAST_EXCESS: Real = (549755814, -39)
_THIRD: Real = (715827883, -31)
_DEVIATIONS: Real = (1052247652, -29)
_TAILS: tuple[Real, Real] = ((858993459, -35), (1046898278, -30))


class IntegerCounts(IntegerNetwork):
    """A fresh device."""

    def __init__(self, blob: Blob) -> None:
        super().__init__(blob, tables=1)

    def call(self, call: Call) -> Answer:
        if (call.operation, len(call.values)) == (OBSERVE, 4):
            return self._take(*call.values)
        if (call.operation, len(call.values)) == (ASK, 3):
            return self._forecast(*call.values)
        return super().call(call)

    def _share(self, exposure: int) -> Real:
        return multiply(real.of(exposure), self.real_at(_PER_EXPOSURE))

    def _usual(self, now: Moment, sensor: int, exposure: int) -> Real:
        return multiply(self.usual(now, sensor, 0), self._share(exposure))

    def _take(self, time: int, sensor: int, count: int, exposure: int) -> Answer:
        now = self.locate(time)
        if now is None or not 0 <= sensor < self.sensors or count >> 32 or exposure >> 32:
            return REFUSED
        dispersion = ONE if self.watches or self.learners else self.constant(sensor)
        usual = divide(self._usual(now, sensor, exposure), dispersion)
        if not real.positive(usual):
            return Answer(0)
        if not self.move(now):
            return Answer(OUTSIDE)
        value = divide(real.of(count), dispersion)
        status = self.watches.observe(now.step, sensor, value, usual) if self.watches else 0
        if self.learners and sensor < self.served:
            status = self.learners.observe(now.step, sensor, value, self._share(exposure))
        elif not (self.watches or self.learners):
            self.observe(now, sensor, partial(_update, value, usual))
        return Answer(status)

    def _forecast(self, time: int, sensor: int, exposure: int) -> Answer:
        now = self.locate(time)
        if now is None or not 0 <= sensor < self.served or exposure >> 32:
            return REFUSED
        usual = self._usual(now, sensor, exposure)
        outlook = self.outlook(now, sensor, usual, ZERO)
        if self.learners and not outlook:
            ratio = plus(self.constant(sensor), self.real_at(_WIDENING), usual)
            outlook = IntegerOutlook(usual, multiply(usual, ratio), None)
        if outlook:
            return Answer(
                0, _from_outlook(self.blended(now, sensor, self._share(exposure), outlook))
            )
        belief = self.expect(now, sensor)
        growth = real.exp(multiply(self.real_at(_TRUST), _shift(belief)))
        mean = multiply(self._usual(now, sensor, exposure), growth)
        least = add(subtract(self.constant(sensor), ONE), self.real_at(_BUNCHING))
        relative = subtract(real.exp(belief.variance), ONE)
        return Answer(
            0, interval(mean, plus(least, multiply(self.real_at(_WIDENING), relative), mean))
        )


def interval(mean: Real, excess: Real) -> tuple[int, ...]:
    """A negative binomial's mean and deviation in thousandths, and its 2.5 and 97.5 % points."""
    ratio = add(ONE, excess)
    std = real.sqrt(multiply(mean, ratio))
    ends: list[int] = []
    if real.less(mean, _SUMMED_BELOW):
        term = real.exp(real.negate(multiply(divide(mean, excess), real.log(ratio))))
        total, above, below = ZERO, mean, ZERO
        for k in range(_MOST_TERMS):
            total = add(total, term)
            ends += [k for tail in _TAILS[len(ends) :] if not real.less(total, tail)]
            if len(ends) == 2:
                break
            below = add(below, ratio)
            term, above = multiply(term, divide(above, below)), add(above, excess)
    for z in (real.negate(_DEVIATIONS), _DEVIATIONS)[len(ends) :]:
        t = divide(multiply(add(HALF, excess), _THIRD), std)
        u = subtract(z, t)
        tu = multiply(t, u)
        bend = plus(ONE, tu, plus(ONE, tu, _THIRD))
        ends.append(max(real.rounded(plus(mean, multiply(std, u), bend)), 0))
    return (*(real.rounded(multiply(x, real.of(COUNT_TICKS))) for x in (mean, std)), *ends)


def _from_outlook(outlook: IntegerOutlook) -> tuple[int, ...]:
    mean, variance, held, _, limits = outlook
    excess = most(subtract(divide(variance, mean), ONE), _LEAST_EXCESS)
    found = interval(mean, excess)
    if limits:
        floor, ceiling = map(real.rounded, limits)
        reach = add(mean, real.sqrt(multiply(mean, add(ONE, excess))))
        ends = found[2], max(found[3], real.rounded(subtract(reach, HALF)))
        found = (*found[:2], *(min(max(end, floor), ceiling) for end in ends))
    if held is None:
        return found
    std = real.sqrt(plus(square(subtract(held, mean)), mean, add(ONE, excess)))
    ticks = (real.rounded(multiply(x, real.of(COUNT_TICKS))) for x in (held, std))
    return *ticks, min(found[2], real.rounded(held)), max(found[3], real.rounded(held))


def _shift(belief: Belief) -> Real:
    log = plus(belief.mean, subtract(belief.variance, belief.prior), HALF)
    least = real.negate(_MOST_LOG)
    return _MOST_LOG if real.less(_MOST_LOG, log) else least if real.less(log, least) else log


def _update(count: Real, usual: Real, belief: Belief) -> tuple[Real, Real]:
    v, expected = belief.variance, multiply(usual, real.exp(_shift(belief)))
    gain = multiply(v, expected)
    spread = add(ONE, gain)
    ratio = divide(plus(ONE, v, count), spread)
    value = plus(plus(belief.mean, v, HALF), real.log(ratio), divide(spread, gain))
    return value, divide(ONE, expected)
