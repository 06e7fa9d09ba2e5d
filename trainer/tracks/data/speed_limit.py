"""`--max-speed`: the fewest GPS fixes to leave out, so that no step between the rest is faster."""

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.core.jit import compiled
from kriglet.trainer.tracks.base.trip import Trip

_LARGEST_RADIUS = 6_399_594.0  # of the ellipsoid's curvature, so that no step is taken as short


def too_fast(trip: Trip, max_speed: float) -> BoolArray:
    """(k,) the fixes to leave out, for a speed in m/s."""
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
