"""Build the calls that test a device's hidden Markov filter of traffic flow patterns.

A frame is one time step's readings, each a position and a velocity. The frames are recorded ones,
draws from the model, or extreme values.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from kriglet.codegen.field.grid import Grid
from kriglet.codegen.program import RESTART, Call
from kriglet.codegen.switch import layout
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.flows.filtering import ForwardFilter
from kriglet.trainer.flows.frames import Frames

_INT64 = np.iinfo(np.int64)
_STRETCHES, _SHORTEST_STRETCH = 8, 3  # of a recording; frames in each, so that transitions count


def frame_calls(frames: Frames, grid: Grid, decimals: int, asking: bool = False) -> list[Call]:
    """A restart, then every frame, the empty ones too. If `asking`, each frame with readings is
    followed by a question about the velocity at one of the recording's positions."""
    places = grid.ticks(frames.positions)
    speeds = np.clip(np.round(frames.velocities * 10.0**decimals), -(2.0**62), 2.0**62)
    rows = list(map(tuple, np.hstack([places, speeds.astype(np.int64)]).tolist()))
    calls, empty = [Call(RESTART)], np.diff(frames.numbers, prepend=frames.numbers[0] - 1) - 1
    for start, size, gap in zip(frames.starts, frames.sizes, empty, strict=True):
        calls += [Call(layout.END_FRAME)] * gap
        calls += [Call(layout.OBSERVE, row) for row in rows[start : start + size]]
        calls.append(Call(layout.END_FRAME))
        if asking:
            calls.append(Call(layout.VELOCITY, rows[-1 - start][:2]))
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
    """Frames of these sizes, which may be 0, from every state by turns and a few at a time."""
    states = np.resize(np.repeat(random.permutation(len(model.start)), 3), len(sizes))
    positions = sites[random.integers(len(sites), size=sizes.sum())]
    own = np.arange(len(positions)), np.repeat(states, sizes)
    mean, std = model.predict(positions)
    velocities = random.normal(mean[own], std[own]) @ model.axes.T
    return Frames(np.flatnonzero(sizes), sizes[sizes > 0], positions, velocities, own[0])


def extreme_calls(grid: Grid, count: int, random: np.random.Generator) -> list[Call]:
    """Velocities of every size that 64 bits hold, places in and out of the domain, and misuse."""

    def any_size() -> int:
        number = int(random.choice([-1, 1])) << int(random.integers(66))
        return min(max(number, _INT64.min), _INT64.max)

    calls = [Call(RESTART), Call(layout.OBSERVE, (0, 0)), Call(layout.END_FRAME, (0,)), Call(9)]
    for number in range(count):
        x, y = (grid.origin + random.integers(-grid.span // 8, grid.span * 9 // 8 + 1)).tolist()
        place = (any_size(), y) if number % 7 == 0 else (x, y)
        observe = Call(layout.OBSERVE, (*place, any_size(), any_size()))
        others = [Call(layout.END_FRAME), Call(layout.VELOCITY, place)]
        calls.append([observe, observe, *others][random.integers(4)])
    return calls
