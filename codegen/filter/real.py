"""Software floating point with a 30-bit mantissa: kg_filter_real.c, bit for bit.

A `Real` is (mantissa, exponent), worth mantissa * 2^exponent, with 2^29 <= |mantissa| < 2^30, or
ZERO. Down to `log`, each function has the name of its C routine, less `kg_real_`.
"""

import math
from collections.abc import Sequence

from kriglet.codegen.integers import signed

Real = tuple[int, int]

ZERO: Real = (0, 0)
ONE: Real = (1 << 29, -29)
HALF: Real = (1 << 29, -30)

_EXPONENT_LIMIT = 4096  # Smaller numbers become 0, and larger ones saturate.
_LN_2: Real = (744261118, -30)
_LOG2_E: Real = (774541002, -29)
# (2^f − 1) / f as a polynomial in Q0.32, highest power first
_EXP2_TERMS = (89043, 627479, 5750554, 41301092, 238389752, 1031764902, 2977044473)


def of(value: int, exponent: int = 0) -> Real:
    """value * 2^exponent, cut to 30 bits."""
    if not value:
        return ZERO
    extra = value.bit_length() - 30
    if extra <= 0:
        value <<= -extra
    else:
        value = value >> extra if value > 0 else -(-value >> extra)
    exponent += extra
    if exponent > _EXPONENT_LIMIT:
        return value, _EXPONENT_LIMIT
    return ZERO if exponent < -_EXPONENT_LIMIT else (value, exponent)


def to_word(value: float) -> int:
    """A constant as one word of a blob, to 23 bits. Sizes under 2^-106 become 0."""
    if not abs(value) < 2.0**149:
        raise OverflowError(f"{value} does not fit in a blob's word")
    exponent = math.frexp(value)[1] - 23
    mantissa = min(round(math.ldexp(value, -exponent)), (1 << 23) - 1)
    return (mantissa << 8 | exponent & 0xFF) & 0xFFFFFFFF if value and exponent >= -128 else 0


def from_word(word: int) -> Real:
    """What `kg_real_at` reads."""
    return of(signed(word) >> 8, signed(word, 8))


def from_float(value: float) -> Real:
    """The number nearest to a finite float."""
    fraction, exponent = math.frexp(value)
    return of(round(fraction * (1 << 30)), exponent - 30)


def to_float(x: Real) -> float:
    """The value, held under the largest float."""
    return math.ldexp(x[0], min(x[1], 990))


def to_bits(x: Real) -> int:
    """The 64 bits of a `kg_real`, as a signed `kg_value`."""
    return x[1] << 32 | x[0] & 0xFFFFFFFF


def clean(bits: int) -> Real:
    """Any 64 bits as a well-formed number: the inverse of `to_bits`."""
    mantissa = signed(bits)
    extra = abs(mantissa).bit_length() - 30
    return of(mantissa, signed((bits >> 32) + extra) - extra)


def rounded(x: Real) -> int:
    """`kg_real_round`: the nearest integer, halves away from zero, held within ±2^62."""
    size, shift = abs(x[0]), x[1]
    whole = ((size >> ~shift) + 1) >> 1 if shift < 0 else min(size << shift, 1 << 62)
    return -whole if x[0] < 0 else whole


def negate(x: Real) -> Real:
    return (-x[0], x[1])


def add(a: Real, b: Real) -> Real:
    """a + b. Like `multiply`, it inlines the usual case of `of`, for speed."""
    if not a[0] or not b[0]:
        return a if a[0] else b
    if a[1] < b[1]:
        a, b = b, a
    if (shift := a[1] - b[1]) > 30:
        return a
    total = a[0] + (b[0] + (1 << shift >> 1) >> shift)
    return (total, a[1]) if total.bit_length() == 30 else of(total, a[1])


def subtract(a: Real, b: Real) -> Real:
    return add(a, (-b[0], b[1]))


def positive(x: Real) -> bool:
    return x[0] > 0


def less(a: Real, b: Real) -> bool:
    if a[0] * b[0] <= 0:  # The signs decide.
        return a[0] < b[0]
    return add(b, (-a[0], a[1]))[0] > 0


def multiply(a: Real, b: Real) -> Real:
    if not (product := a[0] * b[0]):
        return ZERO
    size = (abs(product) >> 28) + 1
    extra = size.bit_length() - 30
    if -_EXPONENT_LIMIT <= (exponent := a[1] + b[1] + 28 + extra) <= _EXPONENT_LIMIT:
        return size >> extra if product > 0 else -(size >> extra), exponent
    return of(size if product > 0 else -size, exponent - extra)


def divide(a: Real, b: Real) -> Real:
    """a / b, or 0 if b is 0."""
    if not a[0] or not b[0]:
        return ZERO
    size = (abs(a[0]) << 31) // abs(b[0]) + 1
    return of(size if (a[0] < 0) == (b[0] < 0) else -size, a[1] - b[1] - 31)


def sqrt(x: Real) -> Real:
    """The square root, or 0 unless x > 0: 16 bits exactly, then one step of Newton's method."""
    if x[0] <= 0:
        return ZERO
    shift = 2 - (x[1] & 1)
    square = x[0] << shift
    root = math.isqrt(square)
    rest = ((square - root * root) << 15) // (2 * root)
    return of((root << 15) + rest, ((x[1] - shift) >> 1) - 15)


def exp(x: Real) -> Real:
    """e^x = 2^whole · 2^f, for a fraction f."""
    mantissa, exponent = multiply(x, _LOG2_E)
    fixed = rounded((mantissa, exponent + 32))
    total = 0
    for term in _EXP2_TERMS:
        total = (total + term & 0xFFFFFFFF) * (fixed & 0xFFFFFFFF) >> 32
    return of(1 << 31 | total >> 1, (fixed >> 32) - 31)


def log(x: Real) -> Real:
    """The natural logarithm, or 0 unless x > 0. Each squaring of the mantissa gives a bit."""
    if x[0] <= 0:
        return ZERO
    mantissa, fixed = x[0] << 2, x[1] + 29
    for _ in range(32):
        mantissa = mantissa * mantissa >> 32
        bit = mantissa >> 31
        fixed, mantissa = 2 * fixed + bit, mantissa << 1 - bit
    return multiply(of(fixed, -32), _LN_2)


def plus_product(total: Real, a: Real, b: Real) -> Real:
    return add(total, multiply(a, b))


def dot(a: Sequence[Real], b: Sequence[Real], total: Real = ZERO) -> Real:
    """total + Σ aᵢ bᵢ, over the length of the shorter."""
    for x, y in zip(a, b, strict=False):
        total = add(total, multiply(x, y))
    return total


def square(x: Real) -> Real:
    return multiply(x, x)
