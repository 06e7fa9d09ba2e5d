"""kg_network.c, bit for bit: the clock, state and Kalman filters of both network engines."""

import struct
import zlib
from collections.abc import Callable
from typing import NamedTuple

from kriglet.codegen.blob import Blob
from kriglet.codegen.filter import real
from kriglet.codegen.filter.core import IntegerFilter
from kriglet.codegen.filter.real import ONE, ZERO, Real, add, multiply, plus_product, subtract
from kriglet.codegen.integers import signed
from kriglet.codegen.network.integer_forecast import IntegerForecast, IntegerSituation
from kriglet.codegen.network.integer_learner import IntegerLearners
from kriglet.codegen.network.integer_watch import IntegerWatches
from kriglet.codegen.program import ERROR_ARGUMENT, RESTART, Answer, Call

OBSERVE, ASK = 1, 2
SEAL, SAVE, LOAD, RESUME, INPUTS = range(4, 9)
AFRESH = 4
MOST_COPIED = 8
OWN = 15  # where the engine's four words are
_DECAY, _TABLES = 12, 19
REFUSED = Answer(ERROR_ARGUMENT)


class StepTime(NamedTuple):
    """A time as a step, with its slot of the day and of the week."""

    step: int
    ticks_into_step: int
    slot: int
    slot_of_week: int


class FilterMoments(NamedTuple):
    """A filter's prediction of a sensor's residual. `kg_filter_moments` has the same fields."""

    loading: list[Real]
    mean: Real
    variance: Real
    prior: Real
    unexplained: Real


Update = Callable[[FilterMoments], tuple[Real, Real]]  # the value to observe, and its noise


class IntegerNetwork:
    """A device's state, and the operations that both engines have."""

    def __init__(self, blob: Blob, tables: int) -> None:
        self.words, self._id = blob.body, blob.id
        self.length, self.period, self.week, self.sensors, self.served = self.words[2:7]
        self.links, self.factors, self.parts, holidays, self.rest_day = self.words[7:12]
        self.parts_at = _TABLES + holidays
        self.links_at = self.parts_at + self.period * self.parts
        self.sensors_at = self.links_at + self.served * self.links * (2 + self.factors)
        self.sensor_words = 1 + tables * self.week * self.period
        self.end = self.sensors_at + self.sensors * self.sensor_words
        self.watches: IntegerWatches | None = None
        self.learners: IntegerLearners | None = None
        if blob.version > 2:
            given = self.period, self.week, self.served, self._weekday
            self.learners = IntegerLearners(self.words, *given)
        watched = self.words[: self.learners.start if self.learners else None]
        if len(watched) > self._own_end():
            self.watches = IntegerWatches(watched, self.sensors, self.served, self.period)
        self._stateful = [part for part in (self.watches, self.learners) if part]
        self._start()

    def call(self, call: Call) -> Answer:
        operation, values = call
        if operation == INPUTS and len(values) > 2 and values[1] in (0, 1):
            return self._take_inputs(values[0], values[1], values[2:])
        if operation in (SAVE, LOAD) and values:
            state, at = self._state(), values[0]
            if not 0 <= at < len(state):
                return REFUSED
            if operation == SAVE:
                copied = Answer(0, tuple(state[at : at + MOST_COPIED]))
                return copied if len(values) == 1 else REFUSED
            if len(values) - 1 > len(state) - at:
                return REFUSED
            state[at : at + len(values) - 1] = values[1:]
            self.seal, self.next_step = (word & 0xFFFFFFFF for word in state[:2])
            cells = map(real.clean, state[2:])
            for one in self.filters:
                one.cells = [next(cells) for _ in one.cells]
            for part in reversed(self._stateful):
                own = [state.pop() for _ in part.halves[::2]][::-1]
                part.halves = [word >> shift & 0xFFFFFFFF for word in own for shift in (0, 32)]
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

    def real_at(self, index: int) -> Real:
        return real.from_word(self.words[index])

    def long_at(self, index: int) -> int:
        return self.words[index] | self.words[index + 1] << 32

    def locate(self, time: int) -> StepTime | None:
        step, into = divmod((time - self.long_at(0)) % 2**64, self.length)
        day, slot = divmod(step, self.period)
        weekday = self._weekday(day)
        return None if step >> 31 else StepTime(step, into, slot, weekday * self.period + slot)

    def constant(self, sensor: int) -> Real:
        return self.real_at(self.sensors_at + sensor * self.sensor_words)

    def usual(self, now: StepTime, sensor: int, table: int) -> Real:
        at = 1 + table * self.week * self.period + now.slot_of_week
        return self.real_at(self.sensors_at + sensor * self.sensor_words + at)

    def predict(self, now: StepTime, sensor: int, live: bool = True) -> FilterMoments:
        link = self.links_at + sensor * self.links * (2 + self.factors)
        decay = self._decay(now) if live else (ZERO, ZERO)
        return self._moments(now, self.filters[sensor], link, decay)

    def move(self, now: StepTime) -> bool:
        """To the time of a reading, unless that is up to a day late."""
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
                        one.decay(index, factor, plus_product(ONE, factor, real.negate(factor)))
            self.next_step = now.step + 1
        return True

    def forecast(
        self, now: StepTime, sensor: int, exposure: Real, usual: Real, variances: tuple[Real, Real]
    ) -> IntegerForecast | None:
        """The pooled regression's, blended with the learner's; None if the blob has neither.

        variances: about the profile, for the regression, and for a learner that has no regression.
        """
        found = IntegerForecast(usual, variances[1], None)
        if self.watches and self.watches.horizons:
            live = self.next_step <= now.step + 1
            situation = IntegerSituation(self.watches, now.step, sensor, usual, live)
            found = situation.forecast(variances[0])
        elif not self.learners:
            return None
        if not self.learners:
            return found
        pooled = found.mean, found.variance, found.trust
        mean, variance, held, limits = self.learners.forecast(now.step, sensor, exposure, pooled)
        return IntegerForecast(mean, variance, held, limits=limits)

    def observe(self, now: StepTime, sensor: int, update: Update) -> None:
        links = range(self.links_at, self.sensors_at, 2 + self.factors)
        for unit, one in enumerate(self.filters):
            own = links[unit * self.links : (unit + 1) * self.links]
            if found := [link for link in own if self.words[link] == sensor]:
                moments = self._moments(now, one, found[-1], None)
                value, noise = update(moments)
                one.observe(moments.loading, value, add(noise, moments.unexplained))

    def _weekday(self, day: int) -> int:
        return self.rest_day if day in self.words[_TABLES : self.parts_at] else day % self.week

    def _take_inputs(self, time: int, ahead: int, values: tuple[int, ...]) -> Answer:
        now = self.locate(time)
        if now is None or not self.learners or len(values) != self.learners.shape.inputs:
            return REFUSED
        self.learners.take_inputs(now.step, ahead, values)
        return Answer(0)

    def _forget(self) -> None:
        for part in self._stateful:
            part.halves = [0] * len(part.halves)

    def _own_end(self) -> int:
        """Where the engine's words end, and any watches' begin."""
        return self.end

    def _start(self) -> None:
        self._forget()
        self.seal = self.next_step = 0
        self.filters = [IntegerFilter(self.factors * self.parts) for _ in range(self.served)]

    def _state(self) -> list[int]:
        cells = (real.to_bits(cell) for one in self.filters for cell in one.cells)
        halves = [half for part in self._stateful for half in part.halves]
        pairs = zip(halves[::2], halves[1::2], strict=True)
        return [self.seal, self.next_step, *cells, *(signed(b << 32 | a, 64) for a, b in pairs)]

    def _decay(self, now: StepTime) -> tuple[Real, Real]:
        """What is left at `now` of the state's AR(1) parts, and of those that last a day."""
        gap = now.step + 1 - self.next_step
        if not self.next_step or gap < 0:
            return ZERO, ZERO
        decayed = real.exp(multiply(self.real_at(_DECAY), real.of(-gap)))
        return decayed, ONE if gap <= now.slot else ZERO

    def _moments(
        self, now: StepTime, one: IntegerFilter, link: int, decay: tuple[Real, Real] | None
    ) -> FilterMoments:
        parts = [self.real_at(self.parts_at + now.slot * self.parts + p) for p in range(self.parts)]
        parts_norm = factors_norm = fresh = ZERO
        loadings = []
        for part in parts:
            parts_norm = plus_product(parts_norm, part, part)
        for f in range(self.factors):
            factor = self.real_at(link + 2 + f)
            factors_norm = plus_product(factors_norm, factor, factor)
            for p, part in enumerate(parts):
                loading = multiply(factor, part)
                if decay:
                    left = multiply(loading, decay[p > 0])
                    fresh, loading = (
                        plus_product(fresh, subtract(loading, left), add(loading, left)),
                        left,
                    )
                loadings.append(loading)
        unexplained = multiply(self.real_at(link + 1), parts_norm)
        variance = add(add(unexplained, fresh), one.variance(loadings))
        prior = plus_product(unexplained, factors_norm, parts_norm)
        return FilterMoments(loadings, one.mean(loadings), variance, prior, unexplained)
