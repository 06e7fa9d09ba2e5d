"""Forecast sensors' counts from a blob in Python integers, bit for bit as kg_counts.c does.

Counts go in, and a negative binomial's mean, deviation and 95 % interval come out. The forecast
starts from the profile, the usual count at that time. It is corrected by a regression pooled over
sensors and one that learns online (`learners`), or else by a Kalman filter on the log rate.
An exposure is how long a count was counted for.
"""

from functools import partial
from typing import Any

from kriglet.codegen.filter.number import ONE, ZERO, Number, exp, log
from kriglet.codegen.network import reference as network
from kriglet.codegen.network.integer_forecast import IntegerForecast
from kriglet.codegen.network.reference import ASK, OBSERVE, OWN_WORDS, REFUSED, FilterMoments
from kriglet.codegen.program import OUTSIDE, Answer, Call
from kriglet.trainer.counts.filtering import MAX_LOG
from kriglet.trainer.counts.predictive import MIN_EXCESS
from kriglet.trainer.network.learner.scalars import clip

ENGINE = 3  # the engine's number in a blob's header
COUNT_TICKS = 1000  # A mean and a deviation are in thousandths of a count.
_PER_EXPOSURE, _TRUST, _WIDENING, _BUNCHING = range(OWN_WORDS, OWN_WORDS + 4)
_SUMMED_BELOW, _MAX_TERMS = 16, 64  # the mean under which `interval` sums, and how far
_Z = Number((1052247652, -29))  # 1.96


class IntegerCounts(network.IntegerNetwork):
    """A fresh device: OBSERVE (time, sensor, count, exposure); ASK (time, sensor, exposure)."""

    tables = 1  # weekly ones for each sensor: just the profile

    def call(self, call: Call) -> Answer:
        if (call.operation, len(call.values)) == (OBSERVE, 4):
            return self._observe_count(*call.values)
        if (call.operation, len(call.values)) == (ASK, 3):
            return self._forecast(*call.values)
        return super().call(call)

    def _observe_count(self, time: int, sensor: int, count: int, ticks: int) -> Answer:
        """Take a count, whose exposure is `ticks`, into the regressions or else the filters."""
        now = self.locate(time)
        if now is None or not 0 <= sensor < self.sensors or count >> 32 or ticks >> 32:
            return REFUSED
        exposure = ticks * self.number_at(_PER_EXPOSURE)
        dispersion = ONE if self.pooled or self.learners else self.constant(sensor)
        value, profile = count / dispersion, self.table(now, sensor, 0) * exposure / dispersion
        if profile <= 0:
            return Answer(0)
        if not self.move(now):
            return Answer(OUTSIDE)
        status = self.pooled.observe(now.step, sensor, value, profile) if self.pooled else 0
        if self.learners and sensor < self.served:
            status = self.learners.observe(now.step, sensor, value, exposure)
        elif not (self.pooled or self.learners):
            self.observe(now, sensor, partial(_update, value, profile))
        return Answer(status)

    def _forecast(self, time: int, sensor: int, ticks: int) -> Answer:
        now = self.locate(time)
        if now is None or not 0 <= sensor < self.served or ticks >> 32:
            return REFUSED
        exposure, widening = ticks * self.number_at(_PER_EXPOSURE), self.number_at(_WIDENING)
        profile, dispersion = self.table(now, sensor, 0) * exposure, self.constant(sensor)
        prior = IntegerForecast(profile, profile * (dispersion + widening * profile))
        if regressed := self.forecast(now, sensor, exposure, prior, ZERO):
            return Answer(0, _result(regressed))
        moments = self.predict(now, sensor)  # See `Calibration` in trainer/counts/predictive.py.
        mean = profile * exp(self.number_at(_TRUST) * _shift(moments))
        excess = dispersion - 1 + self.number_at(_BUNCHING)
        return Answer(0, interval(mean, excess + widening * (exp(moments.variance) - 1) * mean))


def interval(mean: Any, excess: Any) -> tuple[int, ...]:
    """A negative binomial's mean and deviation in thousandths, and its 2.5 and 97.5 % points.

    The variance is mean · (1 + excess). For a small mean the probabilities are summed; otherwise
    the points are the Wilson–Hilferty approximation's.
    """
    ratio = 1 + excess
    std = (mean * ratio) ** 0.5
    ends: list[int] = []
    if mean < _SUMMED_BELOW:
        term, total, above, below = exp(-(mean / excess * log(ratio))), ZERO, mean, ZERO
        for k in range(_MAX_TERMS):
            total += term
            ends += [k for tail in (0.025, 0.975)[len(ends) :] if total >= tail]
            if len(ends) == 2:
                break
            below += ratio
            term, above = term * (above / below), above + excess  # P(k + 1) from P(k)
    for z in (-_Z, _Z)[len(ends) :]:
        t = (0.5 + excess) * (1 / 3) / std  # a sixth of the skewness
        tu = t * (u := z - t)
        ends.append(max(round(mean + std * u * (1 + tu * (1 + tu * (1 / 3)))), 0))
    return round(mean * COUNT_TICKS), round(std * COUNT_TICKS), *ends


def _result(forecast: IntegerForecast) -> tuple[int, ...]:
    """`interval`, within any limits. A stuck sensor is forecast to stay so."""
    mean, variance, stuck, _, limits = forecast
    excess = max(variance / mean - 1, Number.of(MIN_EXCESS))
    *moments, low, high = interval(mean, excess)
    if limits:
        high = max(high, round(mean + (mean * (1 + excess)) ** 0.5 - 0.5))
        low, high = (clip(end, *map(round, limits)) for end in (low, high))
    if stuck is None:
        return *moments, low, high
    std = ((stuck - mean) ** 2 + mean * (1 + excess)) ** 0.5
    moments = [round(stuck * COUNT_TICKS), round(std * COUNT_TICKS)]
    return *moments, min(low, round(stuck)), max(high, round(stuck))


def _shift(moments: FilterMoments) -> Any:
    """log(the expected count / the profile's), within ±MAX_LOG."""
    shift = moments.mean + (moments.variance - moments.prior) * 0.5
    return Number.of(clip(shift, -MAX_LOG, MAX_LOG))


def _update(count: Number, profile: Number, moments: FilterMoments) -> tuple[Number, Number]:
    """The normal observation, and its noise, that update a log rate as `CountFilter` does."""
    v, expected = moments.variance, profile * exp(_shift(moments))
    shrink = 1 + (gain := v * expected)
    return moments.mean + v * 0.5 + log((1 + v * count) / shrink) * (shrink / gain), 1 / expected
