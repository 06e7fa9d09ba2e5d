"""Scalar formulas that work alike on floats and on a node's numbers."""

from typing import Any

from kriglet.trainer.core.jit import jitable


@jitable
def ratio(a: Any, b: Any) -> Any:
    """a / b, or 0 if b is 0, as on a node."""
    return a / b if b != 0 else b


@jitable
def clip(value: Any, low: Any, high: Any) -> Any:
    return min(max(value, low), high)


@jitable
def lerp(a: Any, b: Any, share: Any) -> Any:  # linear interpolation
    return a + (b - a) * share


@jitable
def update_mean(s: Any, index: int, value: Any, rate: Any) -> None:
    """One step of an exponential moving average."""
    s[index] = lerp(s[index], value, rate)
