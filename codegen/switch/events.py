"""Build test calls that expose small errors in a device's hidden Markov filter of flow patterns.

A frame is one time step's velocity readings, and a state's cost is −log₂ of their likelihood. An
ordinary frame leaves one state certain, and answers are rounded, so it hides errors in the costs.
These frames leave two states in doubt, and their answers fall next to a rounding boundary.
"""

from collections.abc import Iterator, Sequence
from itertools import count
from random import Random

import numpy as np

from kriglet.codegen.program import RESTART, Call
from kriglet.codegen.stress import any_size
from kriglet.codegen.switch.layout import CERTAIN, END_FRAME, OBSERVE, VELOCITY
from kriglet.codegen.switch.reference import FLOOR, IntegerSwitch
from kriglet.trainer.core.arrays import FloatArray

_BIT = 1 << 20  # of a cost
_NEGLIGIBLE = 2.0**-24  # A state that is less likely adds nothing to a velocity.
_MOST_READINGS = 150  # in a frame


def rare_events(words: Sequence[int], readings: list[Call], rng: Random) -> Iterator[list[Call]]:
    """Frames of these readings, chosen by their costs to leave a wanted gap between two states."""
    half, switch = readings[: len(readings) // 2], IntegerSwitch(words)
    places = [call.values[:2] for call in half]
    readings = readings + [_with_wrong_velocity(call, rng) for call in half[::2]]
    bits = np.array([switch.costs_of(call) for call in readings]) / _BIT  # (readings, states)
    prior = -np.log2(np.maximum(switch.first_prior(), 1e-300))
    moments = np.array([switch.moments_at(place) for place in places])

    def frame(chosen: list[int]) -> list[Call]:
        return [Call(RESTART), *(readings[i] for i in chosen), Call(END_FRAME)]

    # No known pattern fits: the floor holds, and shows in the next frame.
    advantage = bits[:, :-1].min(axis=1) - bits[:, -1]
    if advantage.max() * _MOST_READINGS > FLOOR / _BIT:
        repeats = int(FLOOR / _BIT / advantage.max()) + 1
        back = readings[int(advantage.argmin())]
        yield [*frame([int(advantage.argmax())] * repeats), back, Call(END_FRAME)]

    # One state falls further behind than 32 bits of cost can hold.
    spreads = np.ptp(bits[:, :-1], axis=1)
    if spreads.max() * _MOST_READINGS > 2**32 / _BIT:
        yield frame([int(spreads.argmax())] * (int(2**32 / _BIT / spreads.max()) + 1))

    # Add readings greedily until the best two states are `gap` bits apart: close, or about as far
    # as makes the second negligible.
    for number in count():
        gap = rng.uniform(22, 26) if number % 3 == 2 else rng.uniform(0, 4)
        chosen = [rng.randrange(len(readings)) for _ in range(rng.choice((1, 2, 4, 24)))]
        for _ in range(8):
            totals = prior + bits[chosen].sum(axis=0) + bits  # with each reading as the next
            totals -= totals.min(axis=1, keepdims=True)
            misses = np.abs(np.sort(totals, axis=1)[:, 1] - gap)
            posterior = 2**-totals / np.sum(2**-totals, axis=1, keepdims=True)
            hardest = np.where(misses < 1, _margin(CERTAIN * posterior), misses)
            chosen.append(int(hardest.argmin()))
            if misses.min() < 1:
                break
        # Of the places, the nearest to a boundary, and that where unlikely states count most.
        found, more, fewer = (
            _velocities(posterior[chosen[-1]], moments, _NEGLIGIBLE * factor)
            for factor in (1, 0, 4)
        )
        scores = _margin(found), _margin(found, np.abs(more - fewer) + 1e-12)
        yield frame(chosen) + [Call(VELOCITY, places[score.argmin()]) for score in scores]


def _with_wrong_velocity(call: Call, rng: Random) -> Call:
    x, y, *velocity = call.values
    return Call(OBSERVE, (x, y, *(value + any_size(rng, 40) for value in velocity)))


def _margin(answers: FloatArray, unit: FloatArray | float = 1) -> FloatArray:
    """For each row, the least distance of a value from a rounding boundary, in `unit`s."""
    return np.asarray((np.abs(answers % 1 - 0.5) / unit).min(axis=1))


def _velocities(posterior: FloatArray, moments: FloatArray, least: float) -> FloatArray:
    """(places, 4) the mixture's means and deviations, from moments (places, states, 2, 2)."""
    weights = np.where(posterior < least, 0, posterior)
    means, variances = moments[:, :, 0], moments[:, :, 1]
    mean = weights @ means / weights.sum()
    return np.hstack([mean, np.sqrt(weights @ (variances + (means - mean[:, None]) ** 2))])
