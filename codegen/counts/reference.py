"""Forecast sensors' counts from a blob in Python integers, bit for bit as kg_counts.c does.

Counts go in, and a negative binomial's mean, deviation and 95 % interval come out. The forecast
starts from the profile (the "usual" count at that time). It is corrected by a regression pooled
over sensors (`watches`) and one that learns online (`learners`), or else by a Kalman filter on the
log rate. An exposure is how long a count was counted for.
"""

from functools import partial

from kriglet.codegen.blob import Blob
from kriglet.codegen.filter import real
from kriglet.codegen.filter.real import (
    HALF,
    ONE,
    ZERO,
    Real,
    add,
    divide,
    multiply,
    plus_product,
    subtract,
)
from kriglet.codegen.network import reference as network
from kriglet.codegen.network.integer_forecast import IntegerForecast
from kriglet.codegen.network.reference import ASK, OBSERVE, OWN, REFUSED, FilterMoments, StepTime
from kriglet.codegen.program import OUTSIDE, Answer, Call

ENGINE = 3
COUNT_TICKS = 1000
_PER_EXPOSURE, _TRUST, _WIDENING, _BUNCHING = range(OWN, OWN + 4)
_MAX_LOG, _SUMMED_BELOW, _MAX_TERMS = real.of(30), real.of(16), 64
_MIN_EXCESS: Real = (549755814, -39)  # 0.001
_THIRD: Real = (715827883, -31)
_Z: Real = (1052247652, -29)  # 1.96
_TAILS: tuple[Real, Real] = ((858993459, -35), (1046898278, -30))  # 0.025 and 0.975


class IntegerCounts(network.IntegerNetwork):
    """A fresh device: OBSERVE (time, sensor, count, exposure); ASK (time, sensor, exposure)."""

    def __init__(self, blob: Blob) -> None:
        super().__init__(blob, tables=1)

    def call(self, call: Call) -> Answer:
        if (call.operation, len(call.values)) == (OBSERVE, 4):
            return self._observe_count(*call.values)
        if (call.operation, len(call.values)) == (ASK, 3):
            return self._forecast(*call.values)
        return super().call(call)

    def _share(self, exposure: int) -> Real:
        return multiply(real.of(exposure), self.real_at(_PER_EXPOSURE))

    def _usual(self, now: StepTime, sensor: int, exposure: int) -> Real:
        return multiply(self.usual(now, sensor, 0), self._share(exposure))

    def _observe_count(self, time: int, sensor: int, count: int, exposure: int) -> Answer:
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
        variance = multiply(
            usual, plus_product(self.constant(sensor), self.real_at(_WIDENING), usual)
        )
        if found := self.forecast(now, sensor, self._share(exposure), usual, (ZERO, variance)):
            return Answer(0, _result(found))
        moments = self.predict(now, sensor)
        mean = multiply(usual, real.exp(multiply(self.real_at(_TRUST), _shift(moments))))
        excess = add(subtract(self.constant(sensor), ONE), self.real_at(_BUNCHING))
        relative = multiply(self.real_at(_WIDENING), subtract(real.exp(moments.variance), ONE))
        return Answer(0, interval(mean, plus_product(excess, relative, mean)))


def interval(mean: Real, excess: Real) -> tuple[int, ...]:
    """A negative binomial's mean and deviation in thousandths, and its 2.5 and 97.5 % points.

    The variance is mean · (1 + excess). For a small mean the probabilities are summed; otherwise
    the points are the Wilson–Hilferty approximation's.
    """
    ratio = add(ONE, excess)
    std = real.sqrt(multiply(mean, ratio))
    ends: list[int] = []
    if real.less(mean, _SUMMED_BELOW):
        term = real.exp(real.negate(multiply(divide(mean, excess), real.log(ratio))))
        total, above, below = ZERO, mean, ZERO
        for k in range(_MAX_TERMS):
            total = add(total, term)
            ends += [k for tail in _TAILS[len(ends) :] if not real.less(total, tail)]
            if len(ends) == 2:
                break
            below = add(below, ratio)
            term, above = multiply(term, divide(above, below)), add(above, excess)
    for z in (real.negate(_Z), _Z)[len(ends) :]:
        t = divide(multiply(add(HALF, excess), _THIRD), std)
        u = subtract(z, t)
        tu = multiply(t, u)
        bend = plus_product(ONE, tu, plus_product(ONE, tu, _THIRD))
        ends.append(max(real.rounded(plus_product(mean, multiply(std, u), bend)), 0))
    return (*(real.rounded(multiply(x, real.of(COUNT_TICKS))) for x in (mean, std)), *ends)


def _result(forecast: IntegerForecast) -> tuple[int, ...]:
    mean, variance, held, _, limits = forecast
    excess = real.maximum(subtract(divide(variance, mean), ONE), _MIN_EXCESS)
    found = interval(mean, excess)
    if limits:
        floor, ceiling = map(real.rounded, limits)
        reach = add(mean, real.sqrt(multiply(mean, add(ONE, excess))))
        ends = found[2], max(found[3], real.rounded(subtract(reach, HALF)))
        found = (*found[:2], *(min(max(end, floor), ceiling) for end in ends))
    if held is None:
        return found
    std = real.sqrt(plus_product(real.square(subtract(held, mean)), mean, add(ONE, excess)))
    ticks = (real.rounded(multiply(x, real.of(COUNT_TICKS))) for x in (held, std))
    return *ticks, min(found[2], real.rounded(held)), max(found[3], real.rounded(held))


def _shift(moments: FilterMoments) -> Real:
    """log(the expected count / the profile's), within ±_MAX_LOG."""
    shift = plus_product(moments.mean, subtract(moments.variance, moments.prior), HALF)
    return real.clip(shift, real.negate(_MAX_LOG), _MAX_LOG)


def _update(count: Real, usual: Real, moments: FilterMoments) -> tuple[Real, Real]:
    """The normal observation, and its noise, that update a log rate as `CountFilter` does."""
    v, expected = moments.variance, multiply(usual, real.exp(_shift(moments)))
    gain = multiply(v, expected)
    spread = add(ONE, gain)
    ratio = divide(plus_product(ONE, v, count), spread)
    value = plus_product(plus_product(moments.mean, v, HALF), real.log(ratio), divide(spread, gain))
    return value, divide(ONE, expected)
