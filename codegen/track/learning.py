"""A tag's adaptive terms, in the integer arithmetic of kg_track_learning.c, bit for bit.

They are a Kalman filter for errors in the dead reckoning's scale and heading (gain and turn), a
larger variance for an outlying fix, and more process noise after unreckoned movement.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kriglet.codegen.filter import real
from kriglet.codegen.filter.real import ONE, ZERO, Real, add, divide, multiply, negate, subtract

_STILL = _SUSPECT = real.of(8)  # variances, as in `TagFilter`: 8 is two deviations on each axis


class Constants(NamedTuple):
    """The blob's words: `TagModel` in the units of `words_of`. A plain tag has the first six."""

    gain: Real
    turn: Real
    rate: Real
    wander: Real
    current: Real
    gps_variance: Real
    gain_variance: Real = ZERO
    gain_distance: Real = ZERO
    slip: Real = ZERO
    shared_variance: Real = ZERO
    liveliness: Real = ZERO
    most_extra_activity: Real = ZERO
    distrust: Real = ZERO


@dataclass
class TagForecast:
    """The prediction since the last fix: `forecast` in kg_track_layout.h, member for member."""

    a: Real
    rest: Real
    steps: list[Real]
    moved: list[Real]
    variance: Real
    slipped: Real = ZERO
    own_variance: Real = ZERO
    gain_variance: Real = ZERO
    kept: Real = ZERO


class GainFilter:
    """g, the correction to the gain and the turn, and its variance P, which starts at P₀."""

    def __init__(self, constants: Constants) -> None:
        self._constants, self._learnt = constants, [ZERO, ZERO]
        self._variance = constants.gain_variance

    def predict(self, ahead: TagForecast, distance: Real, scales: Sequence[Real]) -> None:
        """Add g to a forecast. After steps s of total length d, with f = d / (d + gain_distance):

        g ← (1 − f/2) g, P ← P + f (P₀ − P), and the variance gains slip · d + |s|² P + shared.
        """
        words, (east, north) = self._constants, ahead.steps
        forgotten = divide(distance, add(distance, words.gain_distance))
        room = subtract(words.gain_variance, self._variance)
        ahead.kept = plus(ONE, negate(real.HALF), forgotten)
        ahead.gain_variance = plus(self._variance, room, forgotten)
        ahead.slipped = multiply(words.slip, distance)
        ahead.own_variance = add(ahead.variance, ahead.slipped)
        variance = plus(ahead.own_variance, _dot(east, east, north, north), ahead.gain_variance)
        ahead.variance = add(variance, words.shared_variance)
        for axis, length in enumerate(_rotated(self._learnt, ahead.steps)):
            ahead.moved[axis] = plus(ahead.moved[axis], multiply(ahead.kept, length), scales[axis])

    def update(self, ahead: TagForecast, variance: Real) -> None:
        """The Kalman update by the miss m (forecast − fix) in `moved`. With S the variance of m
        apart from g's part, and W = S + |s|² P: g −= (P / W) s̄m, P ← P S / W, and m ← m S / W.
        """
        (east, north), miss, total = ahead.steps, ahead.moved, add(ahead.own_variance, variance)
        whole = plus(total, _dot(east, east, north, north), ahead.gain_variance)
        pull, left = negate(divide(ahead.gain_variance, whole)), divide(total, whole)
        seen = _dot(east, miss[0], north, miss[1]), _dot(north, miss[0], negate(east), miss[1])
        pairs = zip(self._learnt, seen, strict=True)
        self._learnt = [_dot(ahead.kept, old, pull, new) for old, new in pairs]
        self._variance = multiply(ahead.gain_variance, left)
        ahead.moved = [multiply(each, left) for each in miss]


def inflated_variance(distrust: Real, variance: Real, ahead: TagForecast) -> Real:
    """A fix's variance R, plus distrust · max(|miss|² − 8 (the forecast's variance + R), 0)."""
    east, north = ahead.moved
    excess = plus(_dot(east, east, north, north), negate(_SUSPECT), add(ahead.variance, variance))
    return plus(variance, distrust, excess) if real.positive(excess) else variance


def activity(words: Constants, since: Sequence[int], moves: Sequence[Real], variance: Real) -> Real:
    """The factor on the process noise, 1 + liveliness · v², capped. v is the speed that the
    time and steps `since` the last fix do not account for: v² = (|moves − steps|² − 8R)₊ / time².
    """
    elapsed, *steps = map(real.of, since)
    square = multiply(negate(_STILL), variance)
    for move, reckoned in zip(moves, _rotated([words.gain, words.turn], steps), strict=True):
        square = plus(square, unreckoned := subtract(move, reckoned), unreckoned)
    extra = multiply(words.liveliness, square if real.positive(square) else ZERO)
    extra, most = divide(extra, multiply(elapsed, elapsed)), words.most_extra_activity
    return add(ONE, most if real.less(most, extra) else extra)


def plus(total: Real, a: Real, b: Real) -> Real:
    return add(total, multiply(a, b))


def _dot(a: Real, b: Real, c: Real, d: Real) -> Real:
    return plus(multiply(a, b), c, d)


def _rotated(gains: Sequence[Real], steps: Sequence[Real]) -> tuple[Real, Real]:
    """gain · steps + turn · (steps turned right)."""
    (gain, turn), (east, north) = gains, steps
    return _dot(gain, east, turn, north), _dot(gain, north, turn, negate(east))
