"""A node's software floats with Python's operators, so that a formula can be written as one."""

from collections.abc import Callable
from typing import Any

from kriglet.codegen.filter import real
from kriglet.codegen.filter.real import Real


def as_real(x: Any) -> Real:
    """A Number, a float or an integer as a `Real`."""
    if type(x) is Number:
        return x.real
    return real.from_float(x) if type(x) is float else real.of(int(x))


def _operator(function: Callable[[Real, Real], Real], swapped: bool = False) -> Any:
    if swapped:
        return lambda self, other: Number(function(as_real(other), self.real))
    return lambda self, other: Number(function(self.real, as_real(other)))


class Number:
    """A `Real` with Python's operators. The only power is the square root."""

    __slots__ = ("real",)

    def __init__(self, value: Real) -> None:
        self.real = value

    __add__ = __radd__ = _operator(real.add)
    __mul__ = __rmul__ = _operator(real.multiply)
    __sub__, __rsub__ = _operator(real.subtract), _operator(real.subtract, swapped=True)
    __truediv__, __rtruediv__ = _operator(real.divide), _operator(real.divide, swapped=True)

    def __neg__(self) -> "Number":
        return Number(real.negate(self.real))

    def __abs__(self) -> "Number":
        return Number(real.absolute(self.real))

    def __pow__(self, half: float) -> "Number":
        return Number(real.sqrt(self.real))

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
