"""A tracking tag's error against the number of GPS fixes that it takes, by replaying a trip.

The tag dead-reckons, and turns its GPS on when its deviation passes a limit, or else on a timer.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kriglet.trainer.tracks.base.geodesy import displacement
from kriglet.trainer.tracks.base.method import MOST_FITTED_FIXES
from kriglet.trainer.tracks.base.trip import Trip
from kriglet.trainer.tracks.tag.filter import Legs, TagFilter, TagModel

_TIMERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # fixes of the trip for each that is taken


class DutyScore(NamedTuple):
    """The tag is scored at every fix, taken or not, on the position that it held just before."""

    fixes_used: int
    rmse_m: float
    coverage: float


def replayed(model: TagModel, trip: Trip, limit: float = np.inf, every: int = 0) -> DutyScore:
    """Score a tag that takes a fix when its deviation passes `limit` metres, or every n-th fix."""
    tag, stds = TagFilter(model), model.gps_std * np.sqrt(trip.error_shapes.mean(axis=1))
    tag.fix(trip.degrees[0], stds[0])
    estimates, used = [], 1
    for row, (wait, step, distance) in enumerate(zip(*Legs.of(trip), strict=True), 1):
        estimates.append(tag.step(wait, np.array([step.real, step.imag]), distance))
        if estimates[-1].std > limit or (every and row % every == 0):
            tag.fix(trip.degrees[row], stds[row])
            used += 1
    degrees, std = map(np.array, zip(*estimates, strict=True))
    errors = displacement(degrees, trip.degrees[1:])
    inside = np.abs(errors) <= 1.96 * np.hypot(std, stds[1:])[:, None]
    return DutyScore(used, float(np.sqrt((errors**2).sum(axis=1).mean())), float(inside.mean()))


def duty_cycles(model: TagModel, trip: Trip) -> Iterator[dict[str, float]]:
    """Scores with every fix, then with rising limits (1, 2, 5, 10 …) on the tag's deviation.
    "timer_fixes" is how many fixes a timer would need for the same error."""
    trip, tag = trip.middle(MOST_FITTED_FIXES), TagFilter(model)
    timers = [replayed(model, trip, every=every) for every in _TIMERS if every < len(trip.times)]
    counts, errors, _ = np.transpose(timers)
    errors = np.minimum.accumulate(errors[::-1])[::-1]
    tag.fix(np.zeros(2))
    usual = tag.step(trip.scales.wait, np.array([trip.scales.wait * trip.scales.reckoned_speed, 0]))
    limits = np.outer(10 ** (np.floor(np.log10(usual.std)) + np.arange(4)), (1, 2, 5)).ravel()
    for limit in [0.0, *limits[limits > usual.std][:6].tolist()]:
        outcome = replayed(model, trip, limit)
        timer = round(np.exp(np.interp(outcome.rmse_m, errors, np.log(counts))))
        yield {"limit_m": limit, **outcome._asdict(), "timer_fixes": timer}
        if outcome.fixes_used <= max(len(trip.times) // 50, 1):
            break
