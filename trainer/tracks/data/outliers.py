"""Find outliers ("doubted" fixes): those likelier a fault than a journey there and back.

A fix's own Student-t error cannot explain a run of GPS fixes that share one fault, since each
would pay for it anew. So the steps between fixes are judged first. A step of r metres in Δt
seconds is at the traveller's own pace (of scale `own` metres), or with the chance π a burst:

    P(a step this long) = (1 − π) T₄(r / own) + π T₂(r / (burst speed · Δt)),

where Tν is the tail of Student's t in a plane. A fault explains a step of any length. With
`--max-speed`, `too_fast` is used instead.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy

from kriglet.trainer.core import student
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.jit import compiled
from kriglet.trainer.tracks.base.geodesy import displacement
from kriglet.trainer.tracks.base.posterior import Posterior
from kriglet.trainer.tracks.base.trip import Trip

_JITTER = 10.0  # metres; any receiver may jump so far
_BURST_CHANCE, _BURST_SPEED = 0.02, 5.0  # in a usual wait; m/s, a dash on foot
_BURST_FREEDOM = 2.0  # heavy enough for a car or a bird
_FASTEST = 300.0  # m/s, an airliner's
_FAULT_COST = 3.5  # nats for each jump: one fault in a thousand fixes, just likelier than a burst
_LASTING_COST = 0.1  # nats for each of its fixes: few faults last for a hundred
_JUMP = 0.1  # the tail at one's own pace below which a fault may begin or end; it bounds the work
_LOOK_BACK = 600  # the most such places within one run of faults; it bounds the work too
_LARGEST_RADIUS = 6_399_594.0  # of the ellipsoid's curvature, so that no step is taken as short


class _StepModel:
    """The likelihood of steps between fixes.

    A speed is the traveller's own pace if two steps in a row keep it up, with less than a right
    angle between them. A jump and its return never do, and a flight does.
    """

    def __init__(self, trip: Trip) -> None:
        self._trip, self._reckoned = trip, trip.reckoned(trip.times)
        rows, waits = np.arange(len(trip.times)), np.diff(trip.times)
        steps, across = self._metres(rows[:-1], rows[1:]), self._metres(rows[:-2], rows[2:])
        stated = trip.errors.sizes if trip.errors else np.zeros(len(rows))
        median = np.quantile(steps, 0.5, method="lower")
        self._errors = np.hypot(2 * stated, np.hypot(median, _JITTER))
        speeds = np.maximum(steps - self._errors[:-1] - self._errors[1:], 0) / waits
        kept_up = np.minimum(speeds[:-1], speeds[1:])
        kept_up *= (across > np.hypot(steps[:-1], steps[1:])) & (kept_up < _FASTEST)
        self._wait = float(np.median(waits))
        nearby = scipy.ndimage.maximum_filter1d(np.pad(kept_up, 1), 5)
        self._paces = np.maximum(nearby, median / self._wait)

    def tails(self, a: IntArray, b: IntArray | int) -> tuple[FloatArray, FloatArray]:
        """The chance of a step as long as from fix a to fix b: at the own pace, and with bursts.

        In a long wait the traveller may have boarded anything, so π and the speed grow with it.
        """
        seconds, metres = self._trip.times[b] - self._trip.times[a], self._metres(a, b)
        pace, errors = np.maximum(self._paces[a], self._paces[b]), self._errors
        reckoned = np.linalg.norm(self._reckoned[b] - self._reckoned[a], axis=-1)
        scale = np.hypot(pace * seconds + reckoned, np.hypot(errors[a], errors[b]))
        waits = np.maximum(seconds / (b - a) / self._wait, 1)
        reach = np.minimum(_BURST_SPEED * waits, _FASTEST) * seconds
        own = student.tail((metres / scale) ** 2)
        burst = student.tail((metres / reach) ** 2, _BURST_FREEDOM)
        return own, own - np.expm1(-_BURST_CHANCE * waits) * (burst - own)

    def _metres(self, a: IntArray, b: IntArray | int) -> FloatArray:
        degrees = self._trip.degrees
        return np.asarray(np.linalg.norm(displacement(degrees[a], degrees[b]), axis=-1))


def doubted_fixes(trip: Trip) -> BoolArray:
    """(k,) the faulty fixes in the most probable labelling of the trip, by Viterbi's recursion."""
    steps, count = _StepModel(trip), len(trip.times)
    jumps = np.flatnonzero(steps.tails(np.arange(count - 1), np.arange(1, count))[0] < _JUMP) + 1
    # A piece also ends one fix from a jump: the step to the first fix after a gap shows nothing.
    cuts = np.setdiff1d([jumps - 1, jumps, jumps + 1], [0, count])
    firsts, ends = np.append(0, cuts), np.append(cuts, count)

    def faults(first: IntArray | int, end: IntArray | int) -> FloatArray:
        """−log P(these fixes are faulty). A fault begins, changes at each jump, and ends."""
        length = np.maximum(end - first, 1)
        inner = np.searchsorted(jumps, end) - np.searchsorted(jumps, first, "right")
        changes = inner + (first > 0) + (end < count)
        cost = changes * _FAULT_COST + 2 * np.log(length) + _LASTING_COST * length
        return np.where(end > first, cost, 0.0)

    best, before = faults(0, firsts), np.full(len(firsts), -1)  # least cost up to a sound piece
    for piece in range(1, len(firsts)):
        earlier = np.arange(max(piece - _LOOK_BACK, 0), piece)
        ways = best[earlier] + faults(ends[earlier], firsts[piece])
        own, chance = steps.tails(ends[earlier] - 1, firsts[piece])
        ways -= np.log(chance) * (own < _JUMP)  # Other steps are alike in every labelling.
        if ways.min() <= best[piece]:
            best[piece], before[piece] = ways.min(), earlier[ways.argmin()]
    doubted, piece = np.ones(count, bool), int((best + faults(ends, count)).argmin())
    while piece >= 0:
        doubted[firsts[piece] : ends[piece]], piece = False, before[piece]
    return doubted


class OutlierEffect(NamedTuple):
    """What k doubted fixes do to the track that the others give.

    times: (k,). shifts, widths: (k, 2) metres east and north, added to the mean and, in
    quadrature, to the deviation. Both fall to nothing at the believed fixes on either side.
    """

    times: FloatArray
    shifts: FloatArray
    widths: FloatArray

    @classmethod
    def of(cls, doubted: Trip, trip: Trip, posterior: Posterior, gps_std: float | None) -> Self:
        """A Kalman update by each fix, at its Student-t weight. The 95 % interval reaches it."""
        mean, variance = posterior.at(doubted.times, trip.path)
        residuals = displacement(trip.to_degrees(doubted.times, mean), doubted.degrees)
        noise = (gps_std or _JITTER) ** 2 * doubted.error_shapes
        weights = student.weight(((residuals**2 + variance) / noise).sum(axis=1), dimension=2)
        # The fixes between two believed ones share a fault, and so count as one.
        runs = np.searchsorted(trip.times, doubted.times)
        gains = variance / (variance + noise * (np.bincount(runs)[runs] / weights)[:, None])
        return cls(doubted.times, gains * residuals, np.abs((1 - gains) * residuals) / 1.96)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        times, shifts, widths = (np.asarray(record.arrays[name], float) for name in cls._fields)
        return cls(times.ravel(), shifts.reshape(times.size, 2), widths.reshape(times.size, 2))

    def at(self, times: FloatArray, believed: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The shifts and widths, each (n, 2), given the times of the `believed` fixes."""
        order = np.argsort(knots := np.append(self.times, believed))
        values = np.pad(np.hstack([self.shifts, self.widths]), ((0, len(believed)), (0, 0)))[order]
        effects = np.column_stack([np.interp(times, knots[order], column) for column in values.T])
        return effects[:, :2], effects[:, 2:]


def too_fast(trip: Trip, max_speed: float) -> BoolArray:
    """(k,) the fewest fixes to leave out, so that no step is faster than so many m/s."""
    north, east = np.radians(trip.degrees.T)
    points = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east)])
    points = np.column_stack([points, np.sin(north)])
    return ~_longest_chain(points, trip.times - trip.times[0], max_speed / _LARGEST_RADIUS)


@compiled()
def _longest_chain(points: FloatArray, times: FloatArray, speed: float) -> BoolArray:
    """The most points of a unit sphere that can be visited in order at this speed, by dynamic
    programming: length[b] is the longest chain that ends at b, and longest[b] the best up to b."""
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
