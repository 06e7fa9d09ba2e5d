"""Wild fixes: those that the traveller could not have reached and come back from."""

import numpy as np
import scipy

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.jit import compiled
from kriglet.trainer.tracks.ground import displacement
from kriglet.trainer.tracks.trip import Trip

_LARGEST_RADIUS = 6_399_594.0  # of the ellipsoid's curvature, so that no step is taken as short
_LEAST_JUMP = 10.0  # metres
_FREEDOM = 6.0  # of a step's Student's t
# Any traveller may have a burst that it shows nowhere else. It costs so many nats up to this
# speed in m/s, and beyond it the speed's logarithm is half normal.
_BURST_COST, _BURST_SPEED, _BURST_SPREAD = 4.0, 2.0, 1.3
_FASTEST = 100.0  # m/s; a few fixes in a row are no proof of more
_SURPRISING, _MOST_COST = 2.0, 16.0  # nats, of one step
_RUN_COST, _END_COST, _WHOLE_COST = 7.0, 5.0, 10.0  # a wild run; one at an end; for its share
_INNER_COST = 4.5  # the most for a jump within one
_MOST_PIECES = 200  # in one wild run


def wild_fixes(trip: Trip, max_speed: float | None) -> BoolArray:
    """(k,) the fixes to leave out: with `max_speed`, the fewest so that no step needs more."""
    if max_speed is None:
        return _unlikely(trip) if len(trip.times) > 3 else np.zeros(len(trip.times), bool)
    north, east = np.radians(trip.degrees.T)
    points = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east)])
    points = np.column_stack([points, np.sin(north)])
    return ~_longest_chain(points, trip.times - trip.times[0], max_speed / _LARGEST_RADIUS)


class _Steps:
    """The likelihood of a step, given the fixes' errors and the pace that the trip keeps up.

    A pace is kept up if two steps in a row have it in much the same direction. A jump and its
    return never do, and a flight does.
    """

    def __init__(self, trip: Trip) -> None:
        self._trip, self._reckoned = trip, trip.reckoned(trip.times)
        rows, waits = np.arange(len(trip.times)), np.diff(trip.times)
        steps, across = self._metres(rows[:-1], rows[1:]), self._metres(rows[:-2], rows[2:])
        stated = trip.errors.sizes if trip.errors else np.zeros(len(rows))
        self._errors = np.hypot(2 * stated, np.hypot(np.quantile(steps, 0.4), _LEAST_JUMP) / 1.4)
        speeds = np.maximum(steps - self._errors[:-1] - self._errors[1:], 0) / waits
        usual = np.quantile(steps / waits, 0.5, method="lower")
        kept_up = np.minimum(speeds[:-1], speeds[1:]) * (across > 0.7 * (steps[:-1] + steps[1:]))
        kept_up[kept_up > max(_FASTEST, 3 * usual)] = 0
        brisk = max(np.quantile(kept_up, 0.98, method="lower"), usual)
        self._paces = np.maximum(scipy.ndimage.maximum_filter1d(np.pad(kept_up, 1), 5), brisk)

    def cost(self, a: IntArray | int, b: IntArray | int) -> FloatArray:
        """−log of the chance of a step as long as that from fix a to fix b."""
        seconds, metres = self._trip.times[b] - self._trip.times[a], self._metres(a, b)
        pace = np.maximum(self._paces[a], self._paces[b])
        reckoned = np.linalg.norm(self._reckoned[b] - self._reckoned[a], axis=-1)
        scale = np.hypot(pace * seconds + reckoned, np.hypot(self._errors[a], self._errors[b]))
        own = _FREEDOM / 2 * np.log1p((metres / scale) ** 2 / _FREEDOM)
        excess = np.log(np.maximum(metres / seconds / np.maximum(pace, _BURST_SPEED), 1))
        burst = _BURST_COST + (excess / _BURST_SPREAD) ** 2 / 2
        return np.asarray(np.minimum(np.minimum(own, burst), _MOST_COST))

    def _metres(self, a: IntArray | int, b: IntArray | int) -> FloatArray:
        degrees = self._trip.degrees
        return np.asarray(np.linalg.norm(displacement(degrees[a], degrees[b]), axis=-1))


def _unlikely(trip: Trip) -> BoolArray:
    """Cut at each surprising step, and keep the likeliest pieces, by Viterbi's recursion."""
    steps, count = _Steps(trip), len(trip.times)
    rows = np.arange(count)
    costs = steps.cost(rows[:-1], rows[1:])
    cuts = np.flatnonzero(costs > _SURPRISING) + 1
    jumps = np.cumsum([0, *np.minimum(costs[cuts - 1], _INNER_COST)])
    firsts, ends = np.append(0, cuts), np.append(cuts, count)

    def run_cost(length: IntArray, start: float) -> FloatArray:
        cost = start + 2 * np.log(np.maximum(length, 1)) + _WHOLE_COST * length / count
        return np.where(length > 0, cost, 0.0)

    def end_cost(length: IntArray) -> FloatArray:
        return np.where(length < count / 3, run_cost(length, _END_COST), np.inf)

    best, before = end_cost(firsts) + np.append(0, jumps[:-1]), np.full(len(firsts), -1)
    for piece in range(1, len(firsts)):
        earlier = np.arange(max(piece - _MOST_PIECES, 0), piece)
        ways = best[earlier] + run_cost(firsts[piece] - ends[earlier], _RUN_COST)
        ways += steps.cost(ends[earlier] - 1, firsts[piece])
        ways += np.maximum(jumps[piece - 1] - jumps[earlier + 1], 0)
        if ways.min() <= best[piece]:
            best[piece], before[piece] = ways.min(), earlier[ways.argmin()]
    best += end_cost(count - ends) + jumps[-1] - np.append(jumps[1:], jumps[-1])
    wild, piece = np.ones(count, bool), int(best.argmin())
    while piece >= 0:
        wild[firsts[piece] : ends[piece]], piece = False, before[piece]
    return wild


@compiled()
def _longest_chain(points: FloatArray, times: FloatArray, speed: float) -> BoolArray:
    """The most points of a unit sphere that can be visited in order at this speed."""
    count = len(times)
    length, longest, before = np.ones(count), np.ones(count), np.full(count, -1)
    for b in range(1, count):
        a = b - 1
        while a >= 0 and longest[a] >= length[b]:
            if length[a] >= length[b]:
                square = 0.0
                for axis in range(3):
                    square += (points[a, axis] - points[b, axis]) ** 2
                if 2 * np.arcsin(min(np.sqrt(square) / 2, 1.0)) <= speed * (times[b] - times[a]):
                    length[b], before[b] = length[a] + 1, a
            a -= 1
        longest[b] = max(longest[b - 1], length[b])
    kept, last = np.zeros(count, np.bool_), int(np.argmax(length))
    while last >= 0:
        kept[last], last = True, before[last]
    return kept
