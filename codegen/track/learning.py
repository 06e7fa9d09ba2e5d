"""The adaptive terms of a tracking tag's Kalman filter, bit for bit as kg_track_learning.c.

They are a Kalman filter for errors in the dead reckoning's scale and heading (gain and turn), a
larger variance for an outlying GPS fix, and more process noise after unreckoned movement.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kriglet.codegen.filter.number import ZERO, Number

_STILL = _SUSPECT = 8  # A squared move or miss under so many variances is noise: 2σ on each axis.


class TagWords(NamedTuple):
    """The blob's constants, in µm and µs. A tag that does not adapt has only the first six."""

    gain: Number  # A true step is gain · step + turn · (the step turned right).
    turn: Number
    rate: Number  # 1 / the correlation time of the current, a slowly changing drift
    wander: Number  # the Brownian variance in one such time
    current: Number  # (the current's deviation · that time)²
    gps_variance: Number
    gain_variance: Number = ZERO
    gain_distance: Number = ZERO  # the distance over which a learnt gain is forgotten
    slip: Number = ZERO  # the variance added by each unit of distance
    shared_variance: Number = ZERO  # of an error common to all fixes
    liveliness: Number = ZERO  # see `activity`
    most_extra_activity: Number = ZERO
    distrust: Number = ZERO  # see `inflated_variance`


@dataclass
class TagForecast:
    """The prediction since the last fix: `forecast` in kg_track_layout.h. Pairs are east, north."""

    a: Number  # 1 − exp(−x), after x correlation times of the current
    rest: Number  # x − a
    steps: list[Number]  # the sum of the reckoned steps
    moved: list[Number]  # from the last fix; at a new fix, the miss (forecast − fix)
    variance: Number
    slipped: Number = ZERO  # the variance that the distance has added
    own_variance: Number = ZERO  # all but the gain's part and the fixes' shared error
    gain_variance: Number = ZERO
    kept: Number = ZERO  # the share of the learnt gain that still holds


class GainFilter:
    """g, the correction to the gain and the turn, and its variance P, which starts at P₀."""

    def __init__(self, words: TagWords) -> None:
        self._words, self._mean, self._variance = words, [ZERO, ZERO], words.gain_variance

    def predict(self, ahead: TagForecast, distance: Number, scales: Sequence[Number]) -> None:
        """Add g to a forecast. With distance, g decays toward 0 and P returns to P₀."""
        words = self._words
        forgotten = distance / (distance + words.gain_distance)
        ahead.kept = 1 - 0.5 * forgotten
        ahead.gain_variance = self._variance + (words.gain_variance - self._variance) * forgotten
        ahead.slipped = words.slip * distance
        ahead.own_variance = ahead.variance + ahead.slipped
        of_gain = norm2(ahead.steps) * ahead.gain_variance
        ahead.variance = ahead.own_variance + of_gain + words.shared_variance
        for axis, length in enumerate(_rotated(self._mean, ahead.steps)):
            ahead.moved[axis] += ahead.kept * length * scales[axis]

    def update(self, ahead: TagForecast, variance: Number) -> None:
        """The Kalman update by a fix of this variance. It leaves the miss that g cannot explain."""
        (east, north), miss, total = ahead.steps, ahead.moved, ahead.own_variance + variance
        whole = total + norm2(ahead.steps) * ahead.gain_variance
        weight, unexplained = ahead.gain_variance / whole, total / whole
        along, across = east * miss[0] + north * miss[1], north * miss[0] - east * miss[1]
        gain, turn = self._mean
        self._mean = [ahead.kept * gain - weight * along, ahead.kept * turn - weight * across]
        self._variance = ahead.gain_variance * unexplained
        ahead.moved = [each * unexplained for each in miss]


def inflated_variance(distrust: Number, variance: Number, ahead: TagForecast) -> Number:
    """A fix's variance, plus a share of the squared miss beyond what is to be expected."""
    excess = norm2(ahead.moved) - _SUSPECT * (ahead.variance + variance)
    return variance + distrust * max(excess, ZERO)


def activity(words: TagWords, since: list[int], moves: list[Number], variance: Number) -> Number:
    """The factor on the process noise, 1 + liveliness · v², capped. v is the speed that neither the
    time and steps `since` the last fix nor the fix's own variance account for."""
    elapsed, *steps = map(Number.of, since)
    square = -_STILL * variance
    for move, reckoned in zip(moves, _rotated([words.gain, words.turn], steps), strict=True):
        square += (move - reckoned) ** 2
    extra = words.liveliness * max(square, ZERO) / elapsed**2
    return 1 + min(extra, words.most_extra_activity)


def norm2(pair: Sequence[Number]) -> Number:
    return pair[0] ** 2 + pair[1] ** 2


def _rotated(gains: Sequence[Number], steps: Sequence[Number]) -> tuple[Number, Number]:
    """gain · steps + turn · (steps turned right)."""
    (gain, turn), (east, north) = gains, steps
    return gain * east + turn * north, gain * north - turn * east
