"""The slow parts of a sensor's online forecaster: its profile, inputs' effect and variance.

    z = transform(reading) − effect(inputs) = profile(step) + residual

The profile is the usual z at that time of the week. Var(residual) is in proportion to
variance_ratio(step), which averages about 1 over the day. Each is corrected by running means.

`c` is the learner's constants and `s` its state; layout.py, imported as `at`, has their indices.
`shape.rows` is 0 if it was never trained.
"""

from typing import Any

from kriglet.trainer.core.jit import jitable
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner.layout import BINS, Shape
from kriglet.trainer.network.learner.scalars import clip, lerp, ratio, update_mean

PROFILE_DAYS = 20  # that a correction remembers; with fewer, it is noisier
RECENT_RATE = 5 / 64  # a memory of about 12 steps
_MIN_RATIO = 3 / 64  # of the mean variance: hours that were calm so far may not stay so
_MAX_SQUARE = 25  # An error counts for five deviations at most, so a glitch inflates little.


@jitable
def transform(shape: Shape, c: Any, reading: Any) -> Any:
    """Centre and scale. For counts and amounts also take the root, to stabilise the variance."""
    z = (reading - c[at.ORIGIN]) * c[at.SCALE]
    return (z**0.5 if z > 0 else z * 0) if shape.root else z


@jitable
def variance_in_readings(shape: Shape, c: Any, mean: Any, variance: Any) -> Any:
    """The variance of a reading, given the moments of z. Var z² = 4 m² v + 2 v²."""
    if shape.root:
        variance = variance * 2 * (mean * mean * 2 + variance)
    return ratio(abs(variance), c[at.SCALE] * c[at.SCALE])


@jitable
def _bins(shape: Shape, c: Any, step: int) -> tuple[int, int, Any]:
    """The bins to either side of a step's time of day, and the share of the second."""
    bins = min(shape.period, BINS)
    first, rest = divmod(step % shape.period * bins, shape.period)
    return first, (first + 1) % bins, c[at.PER_PERIOD] * rest


@jitable
def _day_type(shape: Shape, weekdays: Any, step: int) -> Any:
    """1 on a day of rest, and 0 on a workday."""
    return shape.rest_days >> weekdays[step // shape.period] & 1


@jitable
def profile_at(shape: Shape, c: Any, s: Any, weekdays: Any, step: int) -> Any:
    """The trained profile, plus the correction that has been learnt."""
    first, second, share = _bins(shape, c, step)
    table = at.CORRECTIONS_AT + _day_type(shape, weekdays, step) * BINS
    value = lerp(s[table + first], s[table + second], share)
    if shape.rows:
        start = at.CURVES_AT + 2 * shape.inputs * at.CURVE + shape.rows * at.DIRECT_WEIGHTS
        value += c[start + weekdays[step // shape.period] * shape.period + step % shape.period]
    return value


@jitable
def is_borrowed(shape: Shape, c: Any, s: Any, weekdays: Any, step: int) -> Any:
    """Whether this hour has been seen only on the other type of day, whose profile it then has."""
    days, day_type = at.DAYS_AT + _bins(shape, c, step)[0], _day_type(shape, weekdays, step)
    return s[days + day_type * BINS] == 0 and s[days + (1 - day_type) * BINS] != 0


@jitable
def learn_profile(
    shape: Shape, c: Any, s: Any, weekdays: Any, step: int, residual: Any, weight: Any
) -> None:
    """Add the residual to the running means of two bins. An unseen day type copies the other."""
    first, second, share = _bins(shape, c, step)
    day_type = _day_type(shape, weekdays, step)
    for side in range(2):
        amount, slot = (share if side else 1 - share) * weight, second if side else first
        this, other = day_type * BINS + slot, (1 - day_type) * BINS + slot
        if amount > 0:
            s[at.DAYS_AT + this] = min(s[at.DAYS_AT + this] + amount, PROFILE_DAYS)
            s[at.CORRECTIONS_AT + this] += ratio(residual * amount, max(s[at.DAYS_AT + this], 1))
            if s[at.DAYS_AT + other] == 0:
                s[at.CORRECTIONS_AT + other] = s[at.CORRECTIONS_AT + this]


@jitable
def variance_ratio_at(shape: Shape, c: Any, s: Any, step: int) -> Any:
    """The error variance at this time of day over the whole day's, interpolated between bins."""
    first, second, share = _bins(shape, c, step)
    return lerp(s[at.RATIOS_AT + first], s[at.RATIOS_AT + second], share) + _MIN_RATIO


@jitable
def learn_variance_ratio(
    shape: Shape, c: Any, s: Any, step: int, error: Any, variance_ratio: Any
) -> None:
    """Update two running means of error² / its usual size: the recent one, and this hour's."""
    if s[at.SCORES_AT + at.VARIANCE] > 0:
        square = min(ratio(error * error, s[at.SCORES_AT + at.VARIANCE]), _MAX_SQUARE)
        update_mean(s, at.VOLATILITY, min(ratio(square, variance_ratio), _MAX_SQUARE), RECENT_RATE)
        first, second, share = _bins(shape, c, step)
        rate = ratio(c[at.BIN_SHARE], min(s[at.COUNT] * c[at.PER_PERIOD] + 2, 48))
        update_mean(s, at.RATIOS_AT + first, square, rate * (1 - share))
        if share != 0:
            update_mean(s, at.RATIOS_AT + second, square, rate * share)


@jitable
def take_input(inputs: Any, index: int, gap: Any, value: Any, known: bool) -> None:
    """Bring one input `gap` steps on. Its running mean models a lag, such as a building's."""
    start = index * at.INPUT
    if inputs[start + at.STALENESS] != 0:
        inputs[start + at.STALENESS] += gap
    elif known:
        inputs[start + at.SMOOTHED] = value
    if known:
        inputs[start + at.GIVEN], inputs[start + at.STALENESS] = value, 1
    update_mean(inputs, start + at.SMOOTHED, inputs[start + at.GIVEN], ratio(gap, gap + 4))


@jitable
def _curve(shape: Shape, c: Any, start: int, step: int, value: Any) -> Any:
    """An input's curve: piecewise linear in the value and the time of day, and flat far outside."""
    low, high = c[start], c[start + at.KNOTS - 1]
    margin = (high - low) * 0.5
    value, k = clip(value, low - margin, high + margin), 0
    while k < at.KNOTS - 2 and c[start + k + 1] < value:
        k += 1
    share = ratio(value - c[start + k], c[start + k + 1] - c[start + k])
    part, rest = divmod(step % shape.period * at.DAY_PARTS, shape.period)
    one = start + (1 + part) * at.KNOTS + k
    other = start + (1 + (part + 1) % at.DAY_PARTS) * at.KNOTS + k
    before, after = lerp(c[one], c[one + 1], share), lerp(c[other], c[other + 1], share)
    return lerp(before, after, c[at.PER_PERIOD] * rest)


@jitable
def input_effect(shape: Shape, c: Any, s: Any, inputs: Any, late: int, step: int, x: Any) -> Any:
    """The effect of inputs that were given `late` steps before, and the variance of those missing.

    With u an input's curves and ū their running mean, the effect is ū + gain · (u − ū). Untrained,
    u is the input itself, the first ū is left out, and u − ū counts for three deviations at most,
    or a straight line would overshoot after a downpour. Leaves each u − ū in `x`.
    """
    effect = variance = c[at.ORIGIN] * 0
    for i in range(shape.inputs):
        own, given = at.EFFECTS_AT + i * at.EFFECT, i * at.INPUT
        u, staleness = inputs[given + at.GIVEN], inputs[given + at.STALENESS]
        if shape.rows:
            curves = at.CURVES_AT + 2 * i * at.CURVE
            u = _curve(shape, c, curves, step, u)
            u += _curve(shape, c, curves + at.CURVE, step, inputs[given + at.SMOOTHED])
            effect += s[own + at.EFFECT_MEAN]
        fade = ratio(4, staleness + (late + 3)) if staleness != 0 else staleness
        x[i], gain = (u - s[own + at.EFFECT_MEAN]) * fade, s[own + at.GAIN]
        counted, u_variance = x[i], s[own + at.EFFECT_VARIANCE]
        if not shape.rows:
            counted = clip(counted, abs(u_variance) ** 0.5 * -3, abs(u_variance) ** 0.5 * 3)
        effect += gain * counted
        variance += gain * gain * u_variance * (1 - fade * fade)
    return effect, variance


@jitable
def learn_gains(shape: Shape, c: Any, s: Any, effects: Any, residual: Any) -> None:
    """Normalised least mean squares, for each input's effect about its mean.

    residual: that about the profile plus the one-step error, so a gain suits both far and near.
    """
    rate = max(ratio(1, s[at.COUNT]), c[at.LEVEL_RATE] / 8)
    for i in range(shape.inputs):
        own, move = at.EFFECTS_AT + i * at.EFFECT, effects[i] * rate
        s[own + at.EFFECT_MEAN] += move
        update_mean(s, own + at.EFFECT_VARIANCE, effects[i] * (effects[i] - move), rate)
        if s[at.COUNT] > 2 * at.MAX_INPUTS:  # Before that, the inputs' steps together overshoot.
            mean = s[own + at.EFFECT_MEAN]
            ridge = s[at.SCORES_AT + at.VARIANCE] if shape.rows else mean * mean * at.PRECISION
            s[own + at.GAIN] += ratio(move * residual, s[own + at.EFFECT_VARIANCE] + ridge)
