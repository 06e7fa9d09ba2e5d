"""Converts between a model's numbered steps and a device's times, which are integer "ticks"."""

from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.network.data.clock import Clock

_STEPS_BEFORE = 1 << 20  # A device accepts so many steps before training's (kg_network.h).
STEPS = 1 << 31  # that a device can number


class Timebase(NamedTuple):
    """A tick is 10^−decimals of the time's unit. The device's step 0 starts at tick `origin`.

    base: the clock's number for that step. It begins a week, long before the training data.
    """

    decimals: int
    origin: int
    step: int
    base: int

    @classmethod
    def of(cls, clock: Clock, first: int) -> Self:
        """The timebase with the fewest decimals that make a step whole, or the most that fit."""
        week = clock.period * clock.week
        base = (first - _STEPS_BEFORE) // week * week
        most = int(np.floor(np.log10((2**31 - 1) / clock.step)))
        for decimals in range(min(most, 0), most + 1):
            origin, step = (length * 10.0**decimals for length in (clock.origin, clock.step))
            if max(abs(origin - round(origin)), abs(step - round(step))) < 1e-9 * step:
                break
        if abs(first * step) > 2.0**61:
            raise InputError(
                "these times are too large for a device. Count them from a later date."
            )
        origin += first * (step - round(step))  # A rounded step is then right near the data.
        return cls(decimals, round(origin) + base * round(step), round(step), base)

    def ticks(self, steps: FloatArray) -> list[int]:
        """The device's time for each of these steps of the clock, which may have fractions."""
        whole = np.floor(steps)
        if len(steps) and not (self.base <= whole.min() and whole.max() < self.base + STEPS):
            raise InputError(
                "a time is too far from the training data for a device. Check its date."
            )
        parts = np.minimum(np.rint((steps - whole) * self.step), self.step - 1)
        return [
            self.origin + (int(number) - self.base) * self.step + int(part)
            for number, part in zip(whole, parts, strict=True)
        ]
