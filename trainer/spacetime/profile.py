"""Fits the mean reading at each step of the week (the profile), and the deviation about it."""

from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.stats.profile import fit_profile
from kriglet.trainer.spacetime.recording import Recording

# The least scale, as a share of the sensor's over the whole week. It is high unless readings are
# proportional, since an hour that was calm in training may not be later: a jam may come early.
_MIN_SCALE, _MIN_PROPORTIONAL_SCALE = 0.4, 0.05


class MeanAndScale(NamedTuple):
    """A mean and a standard deviation, each (week, period, sensors)."""

    mean: FloatArray
    scale: FloatArray


class ProfileFit(NamedTuple):
    """profile: fitted to all days. held_out: (steps, sensors) each step's, without its own day.

    proportional: whether readings are amounts, such as flows, that vary more where they are large.
    """

    profile: MeanAndScale
    held_out: MeanAndScale
    proportional: bool


def fit_mean_and_scale(recording: Recording, types: IntArray) -> ProfileFit:
    """The profile is additive; or multiplicative for amounts, or if that cross-validates better."""
    clock, steps, values = recording.clock, recording.steps, recording.values
    profile, proportional = fit_profile(clock, types, steps, values), False
    if np.nanmin(values) >= 0 and (level := float(np.nanmean(values))) > 0:
        product = fit_profile(clock, types, steps, values, saturation=level / 10)
        errors = [np.nansum((values - p.held_out(steps)) ** 2) for p in (profile, product)]
        proportional = _is_proportional(values, product.held_out(steps))
        profile = product if proportional or errors[1] < errors[0] else profile
    held_out = profile.held_out(steps)
    squares = (values - held_out) ** 2
    unit = np.nanmean(squares) or 1e-18 * (np.nanmean(values**2) or 1)
    variance = fit_profile(clock, types, steps, squares / unit, saturation=1e-9)
    least = _MIN_PROPORTIONAL_SCALE if proportional else _MIN_SCALE
    floor = least**2 * variance.table.mean(axis=(0, 1))
    variances = variance.table, variance.held_out(steps)
    scales = (np.sqrt(unit * np.maximum(one, floor)) for one in variances)
    whole, without = map(MeanAndScale, (profile.table, held_out), scales)
    return ProfileFit(whole, without, proportional)


def root_origin(values: FloatArray, profiles: ProfileFit) -> float | None:
    """x₀ if the learner should work on √(reading − x₀), as it should for amounts; else None.

    It is 0, or a slightly negative minimum such as a solar inverter's standby draw.
    """
    if profiles.proportional:
        return 0.0
    low, high = float(np.nanmin(values)), np.nanmax(values)
    near_zero, expected = 0 < -low < high / 50, profiles.held_out.mean
    return low if near_zero and _is_proportional(values - low, expected - low) else None


def _is_proportional(values: FloatArray, expected: FloatArray) -> bool:
    """Whether both the profile and the error at peak times are over twice those at low times."""
    seen, size = ~np.isnan(values), expected.mean(axis=0) + 1e-300
    shares, errors = (expected / size)[seen], np.abs((values - expected) / size)[seen]
    low, high = np.quantile(shares, [0.2, 0.7])
    return bool(high > 2 * low and errors[shares >= high].mean() > 2 * errors[shares <= low].mean())
