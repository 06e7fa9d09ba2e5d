"""What a counts or spacetime node computes in kg_network.c, bit for bit, in Python integers.

That is: the step of the week at a time; each served sensor's Kalman filter (reduced.py has its
model); and saving and loading the state, with a checksum called the seal. It also calls the pooled
regression and the learners. docs/internals/forecasters.md lists the operations and the words.
"""

import struct
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kriglet.codegen.blob import Blob
from kriglet.codegen.filter import real
from kriglet.codegen.filter.core import IntegerFilter
from kriglet.codegen.filter.number import ONE, ZERO, Number, exp
from kriglet.codegen.filter.real import Real
from kriglet.codegen.integers import signed
from kriglet.codegen.network.integer_forecast import IntegerCovariates, IntegerForecast
from kriglet.codegen.network.integer_learner import IntegerLearners
from kriglet.codegen.network.integer_pooled import IntegerPooled
from kriglet.codegen.program import ERROR_ARGUMENT, RESTART, Answer, Call

OBSERVE, ASK = 1, 2  # operations: take a reading, and give a forecast
SEAL, SAVE, LOAD, RESUME, INPUTS = range(4, 9)  # more operations
AFRESH = 4  # the status of RESUME, if the seal was wrong
MAX_COPIED = 8  # words in one SAVE
OWN_WORDS = 15  # where the engine's own four words start
_DECAY, _HOLIDAY_DAYS = 12, 19  # places in the blob
REFUSED = Answer(ERROR_ARGUMENT)


class StepTime(NamedTuple):
    """A time as a step, with its slot of the day and of the week."""

    step: int
    ticks_into_step: int
    slot: int
    slot_of_week: int


class FilterMoments(NamedTuple):
    """A filter's prediction of a sensor's residual. `kg_filter_moments` has the same fields."""

    loading: list[Real]  # on the filter's state
    mean: Number
    variance: Number
    prior: Number  # the variance given no readings
    unexplained: Number  # the part of it that the filter's factors leave


@dataclass
class _Weekdays:
    """Indexed by a day, it gives the weekday whose profile that day follows."""

    holidays: Sequence[int]
    week: int
    rest_day: int

    def __getitem__(self, day: int) -> int:
        return self.rest_day if day in self.holidays else day % self.week


Update = Callable[[FilterMoments], tuple[Number, Number]]  # the value to observe, and its noise


class IntegerNetwork:
    """A device's state, and the operations that both engines have."""

    tables: int  # weekly ones, for each sensor

    def __init__(self, blob: Blob) -> None:
        self.words, self._id = blob.body, blob.id
        self.length, self.period, self.week, self.sensors, self.served = self.words[2:7]
        self.links, self.factors, self.parts, holidays, rest_day = self.words[7:12]
        self.parts_at = _HOLIDAY_DAYS + holidays
        self.links_at = self.parts_at + self.period * self.parts
        self.sensors_at = self.links_at + self.served * self.links * (2 + self.factors)
        self.sensor_words = 1 + self.tables * self.week * self.period
        self._weekdays = _Weekdays(self.words[_HOLIDAY_DAYS : self.parts_at], self.week, rest_day)
        self.end = self.sensors_at + self.sensors * self.sensor_words
        self.pooled: IntegerPooled | None = None
        self.learners: IntegerLearners | None = None
        if blob.version > 2:
            given = self.period, self.week, self.served, self._weekdays
            self.learners = IntegerLearners(self.words, *given)
        rest = self.words[: self.learners.start if self.learners else None]
        if len(rest) > self._own_end():
            self.pooled = IntegerPooled(rest, self.sensors, self.served, self.period)
        self._stateful = [part for part in (self.pooled, self.learners) if part]
        self._start()

    def call(self, call: Call) -> Answer:  # INPUTS, SAVE, LOAD; then RESTART, SEAL, RESUME
        operation, values = call
        if operation == INPUTS and len(values) > 2 and values[1] in (0, 1):
            return self._take_inputs(values[0], values[1], values[2:])
        if operation == SAVE and len(values) == 1 and 0 <= values[0] < len(state := self._state()):
            return Answer(0, tuple(state[values[0] : values[0] + MAX_COPIED]))
        if operation == LOAD and values:
            state, at = self._state(), values[0]
            if not 0 <= at < len(state) or len(values) - 1 > len(state) - at:
                return REFUSED
            state[at : at + len(values) - 1] = values[1:]
            self.seal, self.next_step = (word & 0xFFFFFFFF for word in state[:2])
            cells = map(real.clean, state[2:])
            for one in self.filters:
                one.cells = [next(cells) for _ in one.cells]
            for part in reversed(self._stateful):
                tail = [state.pop() for _ in part.halves[::2]][::-1]
                part.halves = [word >> shift & 0xFFFFFFFF for word in tail for shift in (0, 32)]
            return Answer(0)
        if values or operation not in (RESTART, SEAL, RESUME):
            return REFUSED
        state = [signed(self._id, 64), *self._state()[1:]]
        checksum = zlib.crc32(struct.pack(f"<{len(state)}q", *state))
        if operation == SEAL:
            self.seal = checksum
        if operation != RESTART and self.seal == checksum:
            return Answer(0)
        self._start()
        return Answer(0 if operation == RESTART else AFRESH)

    def number_at(self, index: int) -> Number:
        return Number.from_word(self.words[index])

    def long_at(self, index: int) -> int:
        return self.words[index] | self.words[index + 1] << 32

    def locate(self, time: int) -> StepTime | None:  # None if the step does not fit 31 bits
        step, into = divmod((time - self.long_at(0)) % 2**64, self.length)
        day, slot = divmod(step, self.period)
        slot_of_week = self._weekdays[day] * self.period + slot
        return None if step >> 31 else StepTime(step, into, slot, slot_of_week)

    def constant(self, sensor: int) -> Number:  # its dispersion for counts, or else its noise
        return self.number_at(self.sensors_at + sensor * self.sensor_words)

    def table(self, now: StepTime, sensor: int, table: int) -> Number:
        """The entry for this time in one of a sensor's weekly tables."""
        at = 1 + table * self.week * self.period + now.slot_of_week
        return self.number_at(self.sensors_at + sensor * self.sensor_words + at)

    def predict(self, now: StepTime, sensor: int, live: bool = True) -> FilterMoments:
        """A served sensor's filter, decayed to `now`. Unless `live`, it is the prior."""
        link = self.links_at + sensor * self.links * (2 + self.factors)
        decay = self._decay(now) if live else (ZERO, ZERO)
        return self._moments(now, self.filters[sensor], link, decay)

    def move(self, now: StepTime) -> bool:
        """Move the filters to a reading's time. False, with no move, if it is up to a day late."""
        late = (self.next_step - now.step - 1) % 2**32
        if 1 <= late <= self.period:
            return False
        if self.next_step > now.step + 1:
            self._forget()
        if late:
            decay = self._decay(now)
            for one in self.filters:
                for index in range(one.size):
                    if (factor := decay[index % self.parts > 0]) != ONE:
                        one.decay(index, factor.real, (1 + factor * -factor).real)
            self.next_step = now.step + 1
        return True

    def forecast(
        self, now: StepTime, sensor: int, exposure: Number, prior: IntegerForecast, variance: Number
    ) -> IntegerForecast | None:
        """The pooled regression's, blended with the learner's; None if the blob has neither.

        prior: the profile as a forecast. variance: that about the profile, for the regression.
        """
        pooled = None
        if self.pooled and self.pooled.horizons:
            live = self.next_step <= now.step + 1
            covariates = IntegerCovariates(self.pooled, now.step, sensor, prior.mean, live)
            pooled = covariates.forecast(variance)
        if self.learners:
            return self.learners.forecast(now.step, sensor, exposure, pooled or prior)
        return pooled

    def observe(self, now: StepTime, sensor: int, update: Update) -> None:
        """Update each filter that is linked to the sensor."""
        links = range(self.links_at, self.sensors_at, 2 + self.factors)
        for k, one in enumerate(self.filters):
            its_links = links[k * self.links : (k + 1) * self.links]
            if matches := [link for link in its_links if self.words[link] == sensor]:
                moments = self._moments(now, one, matches[-1], None)
                value, noise = update(moments)
                one.observe(moments.loading, value.real, (noise + moments.unexplained).real)

    def _take_inputs(self, time: int, ahead: int, values: tuple[int, ...]) -> Answer:
        now = self.locate(time)
        if now is None or not self.learners or len(values) != self.learners.shape.inputs:
            return REFUSED
        self.learners.take_inputs(now.step, ahead, values)
        return Answer(0)

    def _forget(self) -> None:  # Clear the pooled regression's and the learners' state.
        for part in self._stateful:
            part.halves = [0] * len(part.halves)

    def _own_end(self) -> int:
        """Where the engine's words end, and the pooled regression's begin."""
        return self.end

    def _start(self) -> None:
        self._forget()
        self.seal = self.next_step = 0
        self.filters = [IntegerFilter(self.factors * self.parts) for _ in range(self.served)]

    def _state(self) -> list[int]:  # as 64-bit words, in the order that SAVE gives
        cells = (real.to_bits(cell) for one in self.filters for cell in one.cells)
        halves = [half for part in self._stateful for half in part.halves]
        words = struct.unpack(f"<{len(halves) // 2}q", struct.pack(f"<{len(halves)}I", *halves))
        return [self.seal, self.next_step, *cells, *words]

    def _decay(self, now: StepTime) -> tuple[Number, Number]:
        """What is left at `now` of the state's AR(1) parts, and of those that last a day."""
        gap = now.step + 1 - self.next_step
        if not self.next_step or gap < 0:
            return ZERO, ZERO
        return exp(self.number_at(_DECAY) * -gap), ONE if gap <= now.slot else ZERO

    def _moments(
        self, now: StepTime, one: IntegerFilter, link: int, decay: tuple[Number, Number] | None
    ) -> FilterMoments:
        """A link's residual: mean h · x, variance hᵀ P h + noise. No `decay` means 0 steps on."""
        parts = [
            self.number_at(self.parts_at + now.slot * self.parts + p) for p in range(self.parts)
        ]
        factors = [self.number_at(link + 2 + f) for f in range(self.factors)]
        parts_norm, factors_norm = (sum((x**2 for x in xs), ZERO) for xs in (parts, factors))
        loadings, fresh = [], ZERO
        for factor in factors:
            for p, part in enumerate(parts):
                loading = left = factor * part
                if decay:
                    left *= decay[p > 0]
                    fresh += (loading - left) * (loading + left)  # what the decay lets in
                loadings.append(left.real)
        unexplained = self.number_at(link + 1) * parts_norm
        variance = unexplained + fresh + Number(one.variance(loadings))
        prior = unexplained + factors_norm * parts_norm
        return FilterMoments(loadings, Number(one.mean(loadings)), variance, prior, unexplained)
