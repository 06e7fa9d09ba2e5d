"""What a tag learns as it goes (kg_track_learning.c), bit for bit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kriglet.codegen.filter import real
from kriglet.codegen.filter.real import (
    HALF,
    ONE,
    ZERO,
    Real,
    add,
    divide,
    multiply,
    negate,
    subtract,
)

_STILL = _SUSPECT = real.of(8)


class Constants(NamedTuple):
    """The engine's words."""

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
class Forecast:
    """What the time and the steps since the last fix have done; see kg_track_layout.h."""

    a: Real
    rest: Real
    steps: list[Real]
    moved: list[Real]
    variance: Real
    slipped: Real = ZERO
    own_variance: Real = ZERO
    gain_variance: Real = ZERO
    kept: Real = ZERO


class Learner:
    """What the fixes have added to the gain and the turn, and its variance."""

    def __init__(self, constants: Constants) -> None:
        self._constants, self._learnt = constants, [ZERO, ZERO]
        self._variance = constants.gain_variance

    def recall(self, ahead: Forecast, distance: Real, scales: Sequence[Real]) -> None:
        """Completes a forecast."""
        words, (east, north) = self._constants, ahead.steps
        forgotten = divide(distance, add(distance, words.gain_distance))
        room = subtract(words.gain_variance, self._variance)
        ahead.kept = plus(ONE, negate(HALF), forgotten)
        ahead.gain_variance = plus(self._variance, room, forgotten)
        ahead.slipped = multiply(words.slip, distance)
        ahead.own_variance = add(ahead.variance, ahead.slipped)
        variance = plus(ahead.own_variance, _dot(east, east, north, north), ahead.gain_variance)
        ahead.variance = add(variance, words.shared_variance)
        for axis, length in enumerate(_turned(self._learnt, ahead.steps)):
            ahead.moved[axis] = plus(ahead.moved[axis], multiply(ahead.kept, length), scales[axis])

    def learn(self, ahead: Forecast, variance: Real) -> None:
        """The gain takes its share of a fix's miss, which is in `moved`, and leaves the rest."""
        (east, north), miss, total = ahead.steps, ahead.moved, add(ahead.own_variance, variance)
        whole = plus(total, _dot(east, east, north, north), ahead.gain_variance)
        pull, left = negate(divide(ahead.gain_variance, whole)), divide(total, whole)
        seen = _dot(east, miss[0], north, miss[1]), _dot(north, miss[0], negate(east), miss[1])
        pairs = zip(self._learnt, seen, strict=True)
        self._learnt = [_dot(ahead.kept, old, pull, new) for old, new in pairs]
        self._variance = multiply(ahead.gain_variance, left)
        ahead.moved = [multiply(each, left) for each in miss]


def distrusted(distrust: Real, variance: Real, ahead: Forecast) -> Real:
    """A fix's variance, made larger if its miss, which is in `moved`, is suspect."""
    east, north = ahead.moved
    excess = plus(_dot(east, east, north, north), negate(_SUSPECT), add(ahead.variance, variance))
    return plus(variance, distrust, excess) if real.positive(excess) else variance


def activity(words: Constants, since: Sequence[int], moves: Sequence[Real], variance: Real) -> Real:
    """What a fix shows that lies `moves` from the last, after the time and steps `since`."""
    elapsed, *steps = map(real.of, since)
    square = multiply(negate(_STILL), variance)
    for move, reckoned in zip(moves, _turned([words.gain, words.turn], steps), strict=True):
        square = plus(square, unreckoned := subtract(move, reckoned), unreckoned)
    extra = multiply(words.liveliness, square if real.positive(square) else ZERO)
    extra, most = divide(extra, multiply(elapsed, elapsed)), words.most_extra_activity
    return add(ONE, most if real.less(most, extra) else extra)


def plus(total: Real, a: Real, b: Real) -> Real:
    return add(total, multiply(a, b))


def _dot(a: Real, b: Real, c: Real, d: Real) -> Real:
    return plus(multiply(a, b), c, d)


def _turned(gains: Sequence[Real], steps: Sequence[Real]) -> tuple[Real, Real]:
    (gain, turn), (east, north) = gains, steps
    return _dot(gain, east, turn, north), _dot(gain, north, turn, negate(east))
