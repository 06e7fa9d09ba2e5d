"""Estimate readings at sensors and places in Python integers, bit for bit as kg_spacetime.c.

The estimate is the profile (the usual reading at that time) plus a residual from a Kalman filter
over neighbouring sensors. At a sensor, a regression pooled over sensors and one that learns online
(`learners`) take its place if the blob has them. The series is stored estimates of the past.
"""

from typing import Any

from kriglet.codegen.filter.number import ONE, Number
from kriglet.codegen.integers import signed
from kriglet.codegen.network import reference as network
from kriglet.codegen.network.integer_forecast import IntegerForecast
from kriglet.codegen.network.reference import ASK, OBSERVE, OWN_WORDS, REFUSED, StepTime
from kriglet.codegen.program import OUTSIDE, Answer, Call
from kriglet.trainer.network.learner.scalars import clip, lerp

ENGINE = 4  # the engine's number in a blob's header
SERIES = 3  # the operation that reads the stored estimates
_OFFSET, _SERIES_FIRST, _SERIES_STEPS = OWN_WORDS, OWN_WORDS + 2, OWN_WORDS + 3
_PROFILE, _SCALE = 0, 1  # a sensor's weekly tables


class IntegerSpaceTime(network.IntegerNetwork):
    """A fresh device: OBSERVE (time, sensor, value); ASK or SERIES (time, sensor)."""

    tables = 2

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
        if (noise := self.constant(sensor)) <= 0:  # an unmeasured place
            return REFUSED
        centred = Number.of(signed(value - self.long_at(_OFFSET), 64))
        if not self.move(now):
            return Answer(OUTSIDE)
        profile = self.table(now, sensor, _PROFILE)
        status = self.pooled.observe(now.step, sensor, centred, profile) if self.pooled else 0
        if not status:
            residual = (centred - profile) / self.table(now, sensor, _SCALE)
            self.observe(now, sensor, lambda _: (residual, noise))
        if self.learners and sensor < self.served:
            status = self.learners.observe(now.step, sensor, centred, ONE)
        return Answer(status)

    def _own_end(self) -> int:  # after the extra variances and the series
        return self.end + self.served * (self.week * self.period + 2 * self.words[_SERIES_STEPS])

    def _answer(self, live: bool, time: int, sensor: int) -> Answer:
        """The mean, deviation and any limits: a forecast if `live`, else from the series."""
        now = self.locate(time)
        if now is None or not 0 <= sensor < self.served:
            return REFUSED
        status, moments = (0, self._estimate(now, sensor)) if live else self._stored(now, sensor)
        if not live and now.ticks_into_step and (then := self.locate(time + self.length)):
            share = Number.of(now.ticks_into_step) / self.length
            flag, following = self._stored(then, sensor)
            moments = [lerp(a, b, share) for a, b in zip(moments, following, strict=True)]
            status |= flag
        mean, std, *limits = map(round, moments)
        mean, *limits = (signed(value + self.long_at(_OFFSET), 64) for value in (mean, *limits))
        return Answer(status, (mean, std, *limits))

    def _estimate(self, now: StepTime, sensor: int, live: bool = True) -> list[Any]:
        """The mean, the deviation, and a learner's limits. Unless `live`, from no readings."""
        profile, scale = (self.table(now, sensor, table) for table in (_PROFILE, _SCALE))
        prior, measured = IntegerForecast(profile, scale**2), live and self.constant(sensor) > 0
        if measured and (found := self.forecast(now, sensor, ONE, prior, prior.variance)):
            mean = found.mean if found.stuck_value is None else found.stuck_value
            return [mean, (found.variance + (mean - found.mean) ** 2) ** 0.5, *found.limits]
        moments = self.predict(now, sensor, live)
        extra = self.number_at(self.end + sensor * self.week * self.period + now.slot_of_week)
        mean = profile + scale * moments.mean
        if self.pooled:
            mean = clip(mean, self.pooled.rules.floor, self.pooled.rules.ceiling)
        return [mean, (extra + prior.variance * moments.variance) ** 0.5]

    def _stored(self, now: StepTime, sensor: int) -> tuple[int, list[Any]]:
        """A status, and the series' mean and deviation; or OUTSIDE, and the profile's."""
        steps, row = self.words[_SERIES_STEPS], (now.step - self.words[_SERIES_FIRST]) % 2**32
        if row >= steps:
            return OUTSIDE, self._estimate(now, sensor, False)
        at = self.end + self.served * self.week * self.period + (sensor * steps + row) * 2
        return 0, [self.number_at(at), self.number_at(at + 1)]
