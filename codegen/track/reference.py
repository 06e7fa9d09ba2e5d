"""Estimate a position from dead-reckoned steps and GPS fixes, bit for bit as kg_track.c does.

Each axis has a Kalman filter of two states: the offset from the last fix, and a current (an
Ornstein–Uhlenbeck drift). Time is x = elapsed / its correlation time. The current is held as the
distance that it has still to carry the tag, of which the share a = 1 − exp(−x) has acted. `rest`
is x − a. A `Number` is the node's software float, so the order of the operations matters.
"""

import math
from collections.abc import Sequence

from kriglet.codegen.filter import real
from kriglet.codegen.filter.core import IntegerFilter
from kriglet.codegen.filter.number import ONE, ZERO, Number, exp
from kriglet.codegen.integers import signed
from kriglet.codegen.program import ERROR_ARGUMENT, OUTSIDE, RESTART, Answer, Call
from kriglet.codegen.track import learning
from kriglet.codegen.track.learning import GainFilter, TagForecast, TagWords, norm2
from kriglet.trainer.tracks.tag.filter import GATE, MOST_REFUSED, TagModel
from kriglet.trainer.units.ellipsoid import ECCENTRICITY2, RADIUS

ENGINE, STEP, FIX = 2, 1, 2  # the engine's number, and its operations
NO_FIX, REFUSED = 4, 8  # flags in an answer's status
DEGREE, METRE, SECOND = 10**9, 10**6, 10**6  # in nanodegrees, µm and µs
LARGEST = (1 << 44) - 1  # of a step's values, and of a fix's deviation
STATE_BYTES = 320
_PLAIN_WORDS = 6  # in the blob of a tag that does not adapt

_RADIANS_PER_NANODEGREE = math.radians(1 / DEGREE)
_NANODEGREES_PER_MICROMETRE = DEGREE / METRE / math.radians(RADIUS)  # on the equator


def words_of(model: TagModel) -> list[int]:
    """The engine's words. Time is in correlation times of the current, and length in µm."""
    time = model.current_time
    lengths = (model.wander * math.sqrt(time), model.current_std * time, model.gps_std)
    values = [model.gain, model.turn, 1 / (time * SECOND), *((METRE * x) ** 2 for x in lengths)]
    if model.learns:
        values += [model.gain_std**2, METRE * model.gain_distance, METRE * model.slip]
        values += [(METRE * model.shared_std) ** 2, model.liveliness, model.most_activity - 1]
        values.append(model.distrust)
    return [real.to_word(value) for value in values]


def model_of(words: Sequence[int]) -> TagModel:
    """The float model that has exactly these constants."""
    if len(words) not in (_PLAIN_WORDS, len(TagWords._fields)):
        raise ValueError("not the words of a tag")
    named = TagWords(*map(Number.from_word, words))._asdict()
    value = {name: real.to_float(x.real) for name, x in named.items()}
    time = 1 / (value["rate"] * SECOND)
    return TagModel(
        gain=value["gain"],
        turn=value["turn"],
        wander=math.sqrt(value["wander"] / time) / METRE,
        current_std=math.sqrt(value["current"]) / METRE / time,
        current_time=time,
        gps_std=math.sqrt(value["gps_variance"]) / METRE,
        gain_std=math.sqrt(value["gain_variance"]),
        gain_distance=value["gain_distance"] / METRE,
        slip=value["slip"] / METRE,
        liveliness=value["liveliness"],
        most_activity=1 + value["most_extra_activity"],
        distrust=value["distrust"],
        shared_std=math.sqrt(value["shared_variance"]) / METRE,
    )


class IntegerTrack:
    """A fresh device that holds these words."""

    def __init__(self, words: Sequence[int]) -> None:
        self._words = TagWords(*map(Number.from_word, words))
        self._fixes = 0  # 0 before the first fix; then 1 + the fixes refused in a row
        self._since, self._distance = [0, 0, 0], 0  # the time and the steps since the last fix
        self._anchor, self._scales = (0, 0), (ZERO, ZERO)  # that fix, and `_scales_at` it
        self._filters = IntegerFilter(2), IntegerFilter(2)
        self._gain_filter = GainFilter(self._words)
        self._wander = self._current = ZERO  # those two constants, times `learning.activity`
        self._motion: list[list[Number]] = []
        self._variance_terms: list[Number] = []

    def call(self, call: Call) -> Answer:
        """STEP takes (elapsed, east, north), and FIX (latitude, longitude, deviation). Both give
        the estimated latitude, longitude and deviation."""
        operation, values = call
        if operation == RESTART and not values:
            self._fixes = 0
            return Answer(0)
        if operation == STEP and len(values) == 3:
            return self._step(values)
        if operation == FIX and len(values) == 3:
            return self._fix(*values)
        return Answer(ERROR_ARGUMENT)

    def _step(self, values: Sequence[int]) -> Answer:
        if values[0] < 0 or not all(~LARGEST <= value <= LARGEST for value in values):
            return Answer(ERROR_ARGUMENT)
        self._since = [signed(a + b, 64) for a, b in zip(self._since, values, strict=True)]
        shorter, longer = sorted(map(abs, values[1:]))  # length ≈ longer + 3/8 shorter
        self._distance = signed(self._distance + longer + (shorter >> 2) + (shorter >> 3), 64)
        return self._locate()

    def _fix(self, latitude: int, longitude: int, std: int) -> Answer:
        """Update the filter by a fix, or refuse it as too far off. The first fix, and a far one
        after `MOST_REFUSED` refusals in a row, start the filter afresh."""
        if abs(latitude) > 90 * DEGREE or abs(longitude) > 180 * DEGREE or not 0 <= std <= LARGEST:
            return Answer(ERROR_ARGUMENT)
        variance = Number.of(std) ** 2 if std else self._words.gps_variance
        apart = _wrapped(longitude - self._anchor[0]), latitude - self._anchor[1]
        ahead, level = self._within_gate(apart, variance) if self._fixes else None, ONE
        if ahead:
            variance = learning.inflated_variance(self._words.distrust, variance, ahead)
            self._absorb(ahead, variance)
        elif 0 < self._fixes <= MOST_REFUSED:
            self._fixes += 1
            status, values = self._locate()
            return Answer(status | REFUSED, values)
        if self._fixes and self._words.liveliness != 0:
            moves = [length / scale for length, scale in zip(apart, self._scales, strict=True)]
            level = learning.activity(self._words, self._since, moves, variance)
        self._wander, self._current = self._words.wander * level, self._words.current * level
        if not ahead:
            self._gain_filter = GainFilter(self._words)
            for axis in self._filters:
                axis.cells = [real.ZERO, real.ZERO, variance.real, real.ZERO, self._current.real]
        self._fixes, self._since, self._anchor = 1, [0, 0, 0], (longitude, latitude)
        self._distance, self._scales = 0, _scales_at(latitude)
        self._set_coefficients()
        return self._locate()

    def _set_coefficients(self) -> None:
        """Between fixes, the move is `_motion` · (1, a, east, north), and its variance
        `_variance_terms` · (1, a, a², x − a)."""
        gain, turn = self._words.gain, self._words.turn
        rows = zip(self._filters, ((gain, turn), (-turn, gain)), self._scales, strict=True)
        self._motion = [
            [length * scale for length in (*map(Number, axis.means), *per_step)]
            for axis, per_step, scale in rows
        ]
        offset_variance, coupling, current_variance = map(Number, self._filters[0].cells[2:])
        covariance = current_variance * coupling
        self._variance_terms = [
            offset_variance + covariance * coupling,
            self._wander + 2 * covariance,
            current_variance - self._current,
            self._wander + 2 * self._current,
        ]

    def _look_ahead(self) -> TagForecast:  # the Kalman prediction, from the last fix to now
        elapsed, east, north = map(Number.of, self._since)
        x = elapsed * self._words.rate
        mantissa, exponent = x.real
        if exponent < -32:  # Under 1/8, x − a would cancel: it is x² (1/2 − x/6 + x²/24 − …).
            fixed = (mantissa & 0xFFFFFFFF) >> (-exponent - 32)  # Q0.32
            total = 35791394 - ((5965232 >> 8) * (fixed >> 16) >> 8)  # 1/120 and 1/720
            for term in (178956971, 715827883, 2147483648):  # 1/24, 1/6 and 1/2
                total = term - (total * fixed >> 32)
            rest = x * x * Number(real.of(total, -32))
            a = x - rest
        else:
            a = 1 - exp(-x)
            rest = x - a
        v = self._variance_terms
        variance = v[0] + (v[1] + v[2] * a) * a + v[3] * rest
        moved = [m[0] + m[1] * a + m[2] * east + m[3] * north for m in self._motion]
        ahead = TagForecast(a, rest, [east, north], moved, variance)
        if self._words.gain_distance != 0:
            self._gain_filter.predict(ahead, Number.of(self._distance), self._scales)
        return ahead

    def _locate(self) -> Answer:
        if not self._fixes:
            return Answer(NO_FIX, (0, 0, 20_000_000 * METRE))  # a deviation of half the globe
        ahead = self._look_ahead()
        east, north = (
            anchor + _clamped(round(moved), 180)
            for anchor, moved in zip(self._anchor, ahead.moved, strict=True)
        )
        values = _clamped(north, 90), _wrapped(east), round(ahead.variance**0.5)
        return Answer(OUTSIDE if abs(north) > 89 * DEGREE else 0, values)

    def _within_gate(self, apart: tuple[int, int], variance: Number) -> TagForecast | None:
        """The forecast, with the miss in `moved`, unless the fix is over 10 deviations from it."""
        ahead = self._look_ahead()
        axes = zip(ahead.moved, apart, self._scales, strict=True)
        ahead.moved = [(moved - length) / scale for moved, length, scale in axes]
        return None if GATE**2 * (ahead.variance + variance) < norm2(ahead.moved) else ahead

    def _absorb(self, ahead: TagForecast, variance: Number) -> None:
        """Each axis's time update, as `advance` in the C, and its measurement update by the fix.

        The noise is current · a (2 − a) along (a / (2 − a), 1), and the rest in the offset alone.
        """
        a, rest = ahead.a, ahead.rest
        if self._words.gain_distance != 0:
            self._gain_filter.update(ahead, variance)
        slope, shared = a / (2 - a), self._current * (a * (2 - a))
        alone = self._current * 2 * (rest - a * slope) + self._wander * (rest + a) + ahead.slipped
        for axis, miss in zip(self._filters, ahead.moved, strict=True):
            axis.means[0], axis.columns[1][0] = miss.real, real.add(axis.columns[1][0], a.real)
            axis.decay(1, (1 - a).real, real.ZERO)
            axis.columns[0][0] = real.add(axis.columns[0][0], alone.real)
            axis.disturb([slope.real, real.ONE], shared.real)
            axis.observe([real.ONE, real.ZERO], real.ZERO, variance.real)


def _scales_at(latitude: int) -> tuple[Number, Number]:
    """Nanodegrees in a µm east and north: w / (R cos φ) and w³ / (R (1 − e²)), on the ellipsoid,
    where w² = 1 − e² sin² φ. The cosine is the sine series of the angle from the pole."""
    from_pole = Number.of(90 * DEGREE - _clamped(abs(latitude), 89))
    cosine = angle = from_pole * _RADIANS_PER_NANODEGREE
    for k in range(14, 0, -2):
        cosine = angle - cosine * (angle**2 / (k * (k + 1)))
    polar = ONE - ECCENTRICITY2
    w2 = polar + ECCENTRICITY2 * cosine**2
    scale = _NANODEGREES_PER_MICROMETRE * w2**0.5
    return scale / cosine, scale * w2 / polar


def _clamped(value: int, degrees: int) -> int:
    return min(max(value, -degrees * DEGREE), degrees * DEGREE)


def _wrapped(east: int) -> int:
    return east - 360 * DEGREE * ((east > 180 * DEGREE) - (east < -180 * DEGREE))
