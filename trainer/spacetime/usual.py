"""Each sensor's usual reading through the week, and how far it usually strays."""

from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.profile import fit_profile
from kriglet.trainer.spacetime.recording import Recording

# Of the sensor's own over the whole week. Unless readings are proportional, a calm hour is no
# promise: a jam may come early.
_LEAST_SCALE, _LEAST_PROPORTIONAL_SCALE = 0.4, 0.05


class Usual(NamedTuple):
    """Each (week, period, sensors)."""

    mean: FloatArray
    scale: FloatArray


class Usuals(NamedTuple):
    """unseen: the same at each step, (steps, sensors), as other days have them.

    proportional: whether readings are amounts, such as flows, that vary more where they are large.
    """

    usual: Usual
    unseen: Usual
    proportional: bool


def fit_usual(recording: Recording, types: IntArray) -> Usuals:
    """Readings that are never negative get effects that multiply, if those predict better."""
    clock, steps, values = recording.clock, recording.steps, recording.values
    profile, proportional = fit_profile(clock, types, steps, values), False
    if np.nanmin(values) >= 0 and (level := float(np.nanmean(values))) > 0:
        other = fit_profile(clock, types, steps, values, saturation=level / 10)
        errors = [np.nansum((values - p.unseen(steps)) ** 2) for p in (profile, other)]
        proportional = _grows(values, other.unseen(steps))
        profile = other if proportional or errors[1] < errors[0] else profile
    unseen = profile.unseen(steps)
    squares = (values - unseen) ** 2
    unit = np.nanmean(squares) or 1e-18 * (np.nanmean(values**2) or 1)
    variance = fit_profile(clock, types, steps, squares / unit, saturation=1e-9)
    least = _LEAST_PROPORTIONAL_SCALE if proportional else _LEAST_SCALE
    floor = least**2 * variance.table.mean(axis=(0, 1))
    scales = [
        np.sqrt(unit * np.maximum(v, floor)) for v in (variance.table, variance.unseen(steps))
    ]
    return Usuals(Usual(profile.table, scales[0]), Usual(unseen, scales[1]), proportional)


def root_origin(values: FloatArray, usuals: Usuals) -> float | None:
    """The reading to count from, if readings are amounts: 0, or a standby draw just under it."""
    if usuals.proportional:
        return 0.0
    low, high = float(np.nanmin(values)), np.nanmax(values)
    near_zero = 0 < -low < high / 50
    return low if near_zero and _grows(values - low, usuals.unseen.mean - low) else None


def _grows(values: FloatArray, expected: FloatArray) -> bool:
    """Whether sensors' high times are far above their low ones, and stray far more."""
    seen, size = ~np.isnan(values), expected.mean(axis=0) + 1e-300
    shares, errors = (expected / size)[seen], np.abs((values - expected) / size)[seen]
    low, high = np.quantile(shares, [0.2, 0.7])
    return bool(high > 2 * low and errors[shares >= high].mean() > 2 * errors[shares <= low].mean())
