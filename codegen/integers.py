"""Python copies of the device's fixed-point arithmetic (kg_math.h). A word is 32 bits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kriglet.trainer.core.arrays import IntArray

EXP2_FRACTION_BITS = 20  # of a logarithm on the device
EXP2_RELATIVE_ERROR = 5e-6  # the largest error of `exp2` with the quartic below
_EXP2_QUARTIC = (58221383, 223477498, 1036718105, 2976550303)  # 2^f − 1 in Q0.32, from f⁴ to f


def signed(value: int, bits: int = 32) -> int:
    """The low `bits` bits, read as two's complement."""
    half = 1 << (bits - 1)
    return ((value + half) & (2 * half - 1)) - half


def halves(value: Any) -> list[Any]:
    """A 64-bit number, or an array of them, as two words, the low one first."""
    return [value & 0xFFFFFFFF, value >> 32 & 0xFFFFFFFF]


def paired(points: IntArray) -> IntArray:
    """(n, d) 16-bit coordinates, two to a word and the first in the low half."""
    padded = np.pad(points, ((0, 0), (0, points.shape[1] % 2))) & 0xFFFF
    return padded[:, 0::2] | padded[:, 1::2] << 16


def exp2(x: int, polynomial: Sequence[int] = _EXP2_QUARTIC) -> int:
    """2^(x / 2^20), rounded down, with the exponent held between 0 and just under 62."""
    held = min(max(x, 0), (62 << EXP2_FRACTION_BITS) - 1)
    whole, fraction = held >> EXP2_FRACTION_BITS, held << 12 & 0xFFFFFFFF
    total = 0
    for coefficient in polynomial:
        total = (total + coefficient) * fraction >> 32
    return ((1 << 30) + (total >> 2)) << whole >> 30
