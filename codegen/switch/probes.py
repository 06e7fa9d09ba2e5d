"""Build the calls that test a device's hidden Markov filter of traffic flow patterns.

A frame is one time step's positions and velocities (readings); a state's cost is −log₂ of their
likelihood. The frames are recorded ones, draws from the model, extreme values, or `rare_events`.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from random import Random

import numpy as np

from kriglet.codegen.boundaries import clipped
from kriglet.codegen.field.grid import Grid
from kriglet.codegen.program import RESTART, Call
from kriglet.codegen.stress import any_size
from kriglet.codegen.switch.layout import CERTAIN, END_FRAME, OBSERVE, VELOCITY
from kriglet.codegen.switch.reference import FLOOR, IntegerSwitch
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.flows.filtering import ForwardFilter
from kriglet.trainer.flows.frames import Frames

_STRETCHES, _SHORTEST_STRETCH = 8, 3  # of a recording; frames in each, so that transitions count
_BIT = 1 << 20  # one bit, in the units of a cost
_NEGLIGIBLE = 2.0**-24  # A state that is less likely adds nothing to a velocity.
_MOST_READINGS = 150  # in a frame


def frame_calls(frames: Frames, grid: Grid, decimals: int, asking: bool = False) -> list[Call]:
    """A restart, then every frame, the empty ones too. If `asking`, each frame with readings is
    followed by a question about the velocity at one of the recording's positions."""
    places = grid.ticks(frames.positions)
    speeds = np.clip(np.round(frames.velocities * 10.0**decimals), -(2.0**62), 2.0**62)
    rows = list(map(tuple, np.hstack([places, speeds.astype(np.int64)]).tolist()))
    calls, empty = [Call(RESTART)], np.diff(frames.numbers, prepend=frames.numbers[0] - 1) - 1
    for start, size, gap in zip(frames.starts, frames.sizes, empty, strict=True):
        calls += [Call(END_FRAME)] * gap
        calls += [Call(OBSERVE, row) for row in rows[start : start + size]]
        calls.append(Call(END_FRAME))
        if asking:
            calls.append(Call(VELOCITY, rows[-1 - start][:2]))
    return calls


def with_short_gaps(frames: Frames) -> Frames:
    """The same frames in rising order, with no more than three empty ones together."""
    steps = np.clip(np.diff(frames.numbers, prepend=frames.numbers[0]), 1, 4)
    return replace(frames, numbers=np.cumsum(steps))


def spread_out(frames: Frames, readings: int) -> Frames:
    """About so many readings: whole frames, in a few stretches from all over the recording."""
    length = max(int(readings / frames.sizes.mean() / _STRETCHES), _SHORTEST_STRETCH)
    if length * _STRETCHES >= len(frames):
        return frames
    firsts = np.linspace(0, len(frames) - length, _STRETCHES).astype(int).tolist()
    return with_short_gaps(reduce(Frames.then, (frames.between(k, k + length) for k in firsts)))


def drawn_frames(
    model: ForwardFilter, sites: FloatArray, sizes: IntArray, random: np.random.Generator
) -> Frames:
    """Frames of these sizes (0 is empty), drawn at `sites` from each state for three in a row."""
    states = np.resize(np.repeat(random.permutation(len(model.start)), 3), len(sizes))
    positions = sites[random.integers(len(sites), size=sizes.sum())]
    index = np.arange(len(positions)), np.repeat(states, sizes)
    mean, std = model.predict(positions)
    velocities = random.normal(mean[index], std[index]) @ model.axes.T
    return Frames(np.flatnonzero(sizes), sizes[sizes > 0], positions, velocities, index[0])


def extreme_calls(grid: Grid, count: int, random: np.random.Generator) -> list[Call]:
    """Velocities of every size that 64 bits hold, places in and out of the domain, and misuse."""

    def power_of_two() -> int:
        return clipped(int(random.choice([-1, 1])) << int(random.integers(66)))

    calls = [Call(RESTART), Call(OBSERVE, (0, 0)), Call(END_FRAME, (0,)), Call(9)]
    for number in range(count):
        x, y = (grid.origin + random.integers(-grid.span // 8, grid.span * 9 // 8 + 1)).tolist()
        place = (power_of_two(), y) if number % 7 == 0 else (x, y)
        observe = Call(OBSERVE, (*place, power_of_two(), power_of_two()))
        others = [Call(END_FRAME), Call(VELOCITY, place)]
        calls.append([observe, observe, *others][random.integers(4)])
    return calls


def rare_events(words: Sequence[int], readings: list[Call], rng: Random) -> Iterator[list[Call]]:
    """Frames of these readings that leave two states about equally likely, with answers next to a
    rounding boundary. An ordinary frame leaves one state certain, which hides errors in costs."""
    originals, switch = readings[: len(readings) // 2], IntegerSwitch(words)
    places = [call.values[:2] for call in originals]
    readings = readings + [  # and some with a wrong velocity
        Call(OBSERVE, (x, y, *(v + any_size(rng, 40) for v in velocity)))
        for _, (x, y, *velocity) in originals[::2]
    ]
    bits = np.array([switch.costs_of(call) for call in readings]) / _BIT  # (readings, states)
    prior = -np.log2(np.maximum(switch.first_prior(), 1e-300))
    moments = np.array([switch.moments_at(place) for place in places])

    def frame(chosen: list[int]) -> list[Call]:
        return [Call(RESTART), *(readings[i] for i in chosen), Call(END_FRAME)]

    # The unseen pattern leads by more than `FLOOR`, so its lead is capped; the next frame shows it.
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
    for number in itertools.count():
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
        # Ask the velocity where it is nearest a rounding boundary, and where unlikely states count.
        answers, more, fewer = (
            _velocities(posterior[chosen[-1]], moments, _NEGLIGIBLE * factor)
            for factor in (1, 0, 4)
        )
        scores = _margin(answers), _margin(answers, np.abs(more - fewer) + 1e-12)
        yield frame(chosen) + [Call(VELOCITY, places[score.argmin()]) for score in scores]


def _margin(answers: FloatArray, unit: FloatArray | float = 1) -> FloatArray:
    """For each row, the least distance of a value from a rounding boundary, in `unit`s."""
    return np.asarray((np.abs(answers % 1 - 0.5) / unit).min(axis=1))


def _velocities(posterior: FloatArray, moments: FloatArray, least: float) -> FloatArray:
    """(places, 4) the mixture's means and deviations, from moments (places, states, 2, 2)."""
    weights = np.where(posterior < least, 0, posterior)
    means, variances = moments[:, :, 0], moments[:, :, 1]
    mean = weights @ means / weights.sum()
    return np.hstack([mean, np.sqrt(weights @ (variances + (means - mean[:, None]) ** 2))])
