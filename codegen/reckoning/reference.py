"""Dead reckoning from accelerometer and magnetometer in integers, bit for bit as kg_reckon.c.

A sample is calibrated and joins a running mean. The mean directions of gravity and of the magnetic
field give the tag's forward axis, and the step is speed · elapsed time along that axis.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kriglet.codegen.filter import real
from kriglet.codegen.filter.number import Number
from kriglet.codegen.program import ERROR_ARGUMENT, RESTART, Answer, Call
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.tracks.reckoning.orientation import Compass

ENGINE, SAMPLE = 10, 1  # the engine's number, and its operation
DEGREE = METRE = SECOND = 10**6  # in microdegrees, µm and µs
MOST_SAMPLES, WORDS = 680, 23  # in a running mean whose state fits in 8 KB; in the blob

_UNIT, _LARGEST_READING = 1 << 11, 32767  # a calibrated reading of 1; the most in 16 bits
# CORDIC's turns. The last, and so its error, is under a thousandth of a degree.
_ARCTANGENTS = [round(DEGREE * math.degrees(math.atan(2.0**-i))) for i in range(18)]


def words_of(compass: Compass, ticks: FloatArray) -> list[int]:
    """The blob: the mean's length, 6 centres, 6 scales, the earth's 3 × 3 frame, and the longest
    gap in µs. `ticks` (6,) are the integer counts in one unit of each channel."""
    centres, scales = compass.centres * ticks, _UNIT / (compass.radii * ticks)
    values = [*centres, *scales, *np.ravel(compass.frame), SECOND * min(compass.max_gap, 1e12)]
    return [compass.width, *map(real.to_word, values)]


def state_bytes(samples: int) -> int:
    return 4 * (8 + 3 * samples)  # 8 fixed words, and six 16-bit readings a sample


class IntegerReckoner:
    """A fresh device that holds these words. A `Number` is the node's software float."""

    def __init__(self, words: Sequence[int]) -> None:
        numbers = [Number.from_word(word) for word in words[1:]]
        self._centres, self._scales, self._gap = numbers[:6], numbers[6:12], numbers[21]
        self._frame = [numbers[first : first + 3] for first in (12, 15, 18)]
        self._ring: deque[list[int]] = deque(maxlen=words[0])
        self._sums = [0] * 6

    def call(self, call: Call) -> Answer:
        """SAMPLE takes (elapsed, speed, six readings), and gives (east, north, heading, pitch)."""
        operation, values = call
        if operation == RESTART and not values:
            self._reset()
            return Answer(0)
        if operation != SAMPLE or len(values) != 8 or min(values[:2]) < 0:
            return Answer(ERROR_ARGUMENT)
        elapsed, speed, *readings = values
        if self._gap < elapsed:  # After a long gap, the mean restarts and the tag takes no step.
            self._reset()
            elapsed = 0
        self._add_to_mean(readings)
        east, north, up = self._forward()
        length = Number.of(elapsed) * speed * (1 / SECOND)
        step = (round(length * part) for part in (east, north))
        level = (east**2 + north**2) ** 0.5
        return Answer(0, (*step, _angle(north, east) % (360 * DEGREE), _angle(level, up)))

    def _reset(self) -> None:
        self._ring.clear()
        self._sums = [0] * 6

    def _add_to_mean(self, readings: Sequence[int]) -> None:
        channels = zip(readings, self._centres, self._scales, strict=True)
        new = [_within((x - centre) * scale, _LARGEST_READING) for x, centre, scale in channels]
        old = self._ring[0] if len(self._ring) == self._ring.maxlen else [0] * 6
        self._sums = [total + a - b for total, a, b in zip(self._sums, new, old, strict=True)]
        self._ring.append(new)

    def _forward(self) -> list[Number]:
        """The forward axis as east, north and up. The rotation that best takes gravity and the
        field to the earth's takes their sum to the sum, and their difference to the difference."""
        sums = np.array(list(map(Number.of, self._sums)))
        up, field = _unit(sums[:3]), _unit(sums[3:])
        total, difference = _unit(up + field), _unit(up - field)
        normal = total[1] * difference[2] - total[2] * difference[1]
        return [row[0] * total[0] + row[1] * difference[0] + row[2] * normal for row in self._frame]


def _within(x: Number, limit: int) -> int:
    return min(max(round(x), -limit), limit)


def _unit(vector: NDArray[Any]) -> NDArray[Any]:
    return vector * (1 / sum(vector * vector) ** 0.5)


def _angle(along: Number, across: Number) -> int:
    """atan2(across, along) by CORDIC, in microdegrees from −90° to 270°."""
    x, y = (_within(part * (1 << 28), 1 << 28) for part in (along, across))
    x, y, angle = (-x, -y, 180 * DEGREE) if x < 0 else (x, y, 0)
    for i, turn in enumerate(_ARCTANGENTS):
        sign = -1 if y < 0 else 1
        x, y, angle = x + sign * (y >> i), y - sign * (x >> i), angle + sign * turn
    return angle
