"""A node's software floats with Python's operators, so that a formula can be written as one."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from kriglet.codegen.filter import real
from kriglet.codegen.filter.real import Real

_new = object.__new__


def as_real(x: Any) -> Real:
    """A Number, a float or an integer as a `Real`."""
    return x.real if type(x) is Number else _constant(x)


@lru_cache(maxsize=1024, typed=True)
def _constant(x: Any) -> Real:
    return real.from_float(x) if type(x) is float else real.of(int(x))


def _operator(function: Callable[[Real, Real], Real], swapped: bool = False) -> Any:
    """A method that applies `function`. For speed, it inlines `as_real` and `__init__`."""

    def operator(self: "Number", other: Any) -> "Number":
        b, result = other.real if type(other) is Number else _constant(other), _new(Number)
        result.real = function(b, self.real) if swapped else function(self.real, b)
        return result

    return operator


class Number:
    """A `Real` with Python's operators. The only powers are 0.5 and 2."""

    __slots__ = ("real",)

    def __init__(self, value: Real) -> None:
        self.real = value

    @staticmethod
    def of(x: Any) -> "Number":
        return Number(as_real(x))

    @staticmethod
    @lru_cache(maxsize=1 << 14)  # A state's and a blob's words are read again and again.
    def from_word(word: int) -> "Number":
        return Number(real.from_word(word))

    __add__ = __radd__ = _operator(real.add)
    __mul__ = __rmul__ = _operator(real.multiply)
    __sub__, __rsub__ = _operator(real.subtract), _operator(real.subtract, swapped=True)
    __truediv__, __rtruediv__ = _operator(real.divide), _operator(real.divide, swapped=True)

    def __neg__(self) -> "Number":
        return Number(real.negate(self.real))

    def __abs__(self) -> "Number":
        return Number((abs(self.real[0]), self.real[1]))

    def __pow__(self, power: float) -> Any:
        return self * self if power == 2 else Number(real.sqrt(self.real))

    def __round__(self) -> int:
        return real.rounded(self.real)

    def __eq__(self, other: object) -> bool:
        return self.real == as_real(other)

    def __hash__(self) -> int:
        return hash(self.real)

    def __lt__(self, other: Any) -> bool:
        return real.less(self.real, as_real(other))

    def __gt__(self, other: Any) -> bool:
        return real.less(as_real(other), self.real)

    def __le__(self, other: Any) -> bool:
        return not self > other

    def __ge__(self, other: Any) -> bool:
        return not self < other


ZERO, ONE = Number(real.ZERO), Number(real.ONE)


def exp(x: Number) -> Number:
    return Number(real.exp(x.real))


def log(x: Number) -> Number:
    return Number(real.log(x.real))


def pack(x: Any) -> int:
    """x rounded to one word, as in a blob: a 24-bit mantissa over an 8-bit exponent."""
    signed, exponent = as_real(x)
    mantissa = abs(signed) + 64 >> 7
    exponent += 7 + (carry := mantissa >> 23)
    if not mantissa or exponent < -128:
        return 0
    mantissa >>= carry
    return ((mantissa if signed > 0 else -mantissa) << 8 | min(exponent, 127) & 0xFF) & 0xFFFFFFFF
