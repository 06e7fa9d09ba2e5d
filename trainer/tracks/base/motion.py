"""The exact discrete state-space form of motion in a plane with Ornstein–Uhlenbeck velocities.

η is the position. A cell is the interval between two times of the state, and lasts a `wait`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.jit import compiled, jitable
from kriglet.trainer.statespace import System

# A path's velocity as it is, and turned clockwise by a right angle.
ALONG, ACROSS = np.eye(2), np.array([[0.0, 1.0], [-1.0, 0.0]])
_STEADY = np.ones(1)  # an activity that never changes


class Effect(NamedTuple):
    """An Ornstein–Uhlenbeck process e, which adds e · direction to the velocity.

    direction: (2,), or (cells, 2). time: its correlation time; infinite for a constant.
    """

    direction: FloatArray
    std: float
    time: float = np.inf
    mean: float = 0.0  # of a constant
    activity: FloatArray = _STEADY  # (cells,) multiplies its noise


@jitable
def integral_variance(x: float) -> float:
    """Var(∫ e | e(0)) / (std · time)² over x correlation times: 2 (x − a) − a², a = 1 − e⁻ˣ."""
    a = -math.expm1(-x)
    return x * x * x * (2 / 3 - x / 2) if x < 1e-3 else 2 * (x - a) - a * a


def moving_system(
    waits: FloatArray, effects: Sequence[Effect], rate: FloatArray, gps_std: float, vague: float
) -> System:
    """The exact discrete form of dη = Σ effects dt + √rate dW. The state is η, then the effects.
    η starts with the deviation `vague`, and is observed with the error `gps_std`."""
    size = 2 + len(effects)
    transition, noise = np.zeros((2, len(waits), size, size))
    for axis in range(2):
        transition[:, axis, axis], noise[:, axis, axis] = 1, rate * waits
    start = [vague**2, vague**2]
    for j, (direction, std, time, _, activity) in enumerate(effects, 2):
        along = np.ascontiguousarray(direction, float).reshape(-1, 2)
        variances = std**2 * activity
        start.append(_add_effect(transition, noise, j, waits, along, variances, float(time)))
    mean = np.array([0, 0, *(effect.mean for effect in effects)])
    return System(mean, np.diag(start), transition, noise, np.eye(2, size), np.full(2, gps_std**2))


@compiled()
def _add_effect(
    transition: FloatArray,
    noise: FloatArray,
    j: int,
    waits: FloatArray,
    directions: FloatArray,
    variances: FloatArray,
    time: float,
) -> float:
    """Fill in state j, and give its variance at the start. An array of one entry serves all cells.

    With a = 1 − exp(−wait / time), e keeps the share 1 − a and moves η by e · time · a. Over e's
    variance, the noise is a (2 − a) in e, time · a² between e and η, and time² `integral_variance`.
    """
    total = 0.0
    for t in range(len(waits)):
        row, variance = min(t, len(directions) - 1), variances[min(t, len(variances) - 1)]
        a = -math.expm1(-waits[t] / time)
        carry = time * a if time < math.inf else waits[t]
        spread = variance * time**2 * integral_variance(waits[t] / time) if a else 0.0
        transition[t, j, j], noise[t, j, j] = 1 - a, variance * a * (2 - a)
        for i in range(2):
            transition[t, i, j] = directions[row, i] * carry
            noise[t, i, j] = noise[t, j, i] = directions[row, i] * variance * carry * a
            for k in range(2):
                noise[t, i, k] += directions[row, i] * directions[row, k] * spread
        total += variance
    return max(variances[0], total / len(waits))


def rate_within(waits: FloatArray, effects: Sequence[Effect]) -> FloatArray:
    """(cells, 2) the Brownian rate that stands for the effects' wandering inside a cell. It is
    exact at the middle of a cell that is much shorter, or much longer, than their times."""
    rate = np.zeros((len(waits), 2))
    for direction, std, time, _, activity in effects:
        if time < np.inf:
            share = activity * waits**2 / (12 * time**2 + waits**2)
            rate += 2 * std**2 * time * share[:, None] * direction**2
    return rate
