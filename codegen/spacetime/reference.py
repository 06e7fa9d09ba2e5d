"""Estimate readings at sensors and places in Python integers, bit for bit as kg_spacetime.c.

The estimate is the profile (the "usual" reading at that time) plus a residual from a Kalman filter
over neighbouring sensors. At a sensor, a pooled regression (`watches`) and one that learns online
(`learners`) take its place if the blob has them. The series is stored estimates of the past.
"""

from kriglet.codegen.blob import Blob
from kriglet.codegen.filter import real
from kriglet.codegen.filter.real import ONE, Real, divide, multiply, plus_product, subtract
from kriglet.codegen.integers import signed
from kriglet.codegen.network.reference import ASK, OBSERVE, OWN, REFUSED, IntegerNetwork, StepTime
from kriglet.codegen.program import OUTSIDE, Answer, Call

ENGINE = 4
SERIES = 3
_OFFSET, _SERIES_FIRST, _SERIES_STEPS = OWN, OWN + 2, OWN + 3
_PROFILE, _SCALE = 0, 1


class IntegerSpaceTime(IntegerNetwork):
    """A fresh device: OBSERVE (time, sensor, value); ASK or SERIES (time, sensor)."""

    def __init__(self, blob: Blob) -> None:
        super().__init__(blob, tables=2)

    def call(self, call: Call) -> Answer:
        if (call.operation, len(call.values)) == (OBSERVE, 3):
            return self._observe_reading(*call.values)
        if call.operation in (ASK, SERIES) and len(call.values) == 2:
            return self._answer(call.operation == ASK, *call.values)
        return super().call(call)

    def _observe_reading(self, time: int, sensor: int, value: int) -> Answer:
        now = self.locate(time)
        if now is None or not 0 <= sensor < self.sensors or not -(2**60) <= value < 2**60:
            return REFUSED
        if not real.positive(noise := self.constant(sensor)):
            return REFUSED
        centred = real.of(signed(value - self.long_at(_OFFSET), 64))
        if not self.move(now):
            return Answer(OUTSIDE)
        usual = self.usual(now, sensor, _PROFILE)
        status = self.watches.observe(now.step, sensor, centred, usual) if self.watches else 0
        if not status:
            residual = divide(subtract(centred, usual), self.usual(now, sensor, _SCALE))
            self.observe(now, sensor, lambda _: (residual, noise))
        if self.learners and sensor < self.served:
            status = self.learners.observe(now.step, sensor, centred, ONE)
        return Answer(status)

    def _own_end(self) -> int:
        return self.end + self.served * (self.week * self.period + 2 * self.words[_SERIES_STEPS])

    def _answer(self, live: bool, time: int, sensor: int) -> Answer:
        now = self.locate(time)
        if now is None or not 0 <= sensor < self.served:
            return REFUSED
        status, found = (0, self._estimate(now, sensor)) if live else self._stored(now, sensor)
        if not live and now.ticks_into_step and (then := self.locate(time + self.length)):
            share = divide(real.of(now.ticks_into_step), real.of(self.length))
            flag, following = self._stored(then, sensor)
            found = [real.lerp(a, b, share) for a, b in zip(found, following, strict=True)]
            status |= flag
        mean, std, *limits = map(real.rounded, found)
        mean, *limits = (signed(value + self.long_at(_OFFSET), 64) for value in (mean, *limits))
        return Answer(status, (mean, std, *limits))

    def _estimate(self, now: StepTime, sensor: int, live: bool = True) -> list[Real]:
        """The mean, the deviation, and a learner's limits. Unless `live`, from no readings."""
        usual, scale = (self.usual(now, sensor, table) for table in (_PROFILE, _SCALE))
        measured, variance = live and real.positive(self.constant(sensor)), multiply(scale, scale)
        if measured and (found := self.forecast(now, sensor, ONE, usual, (variance, variance))):
            mean = found.mean if found.held is None else found.held
            gap = subtract(mean, found.mean)
            return [mean, real.sqrt(plus_product(found.variance, gap, gap)), *(found.limits or ())]
        moments = self.predict(now, sensor, live)
        further = self.real_at(self.end + sensor * self.week * self.period + now.slot_of_week)
        variance = plus_product(further, variance, moments.variance)
        mean = plus_product(usual, scale, moments.mean)
        return [self.watches.in_range(mean) if self.watches else mean, real.sqrt(variance)]

    def _stored(self, now: StepTime, sensor: int) -> tuple[int, list[Real]]:
        steps, row = self.words[_SERIES_STEPS], (now.step - self.words[_SERIES_FIRST]) % 2**32
        if row >= steps:
            return OUTSIDE, self._estimate(now, sensor, False)
        at = self.end + self.served * self.week * self.period + (sensor * steps + row) * 2
        return 0, [self.real_at(at), self.real_at(at + 1)]
