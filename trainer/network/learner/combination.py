"""Blends a sensor's three forecasts, and learns the shares and the variance from their errors.

    first = iterated + a · (direct − iterated)        forecast = first + b · (last value − first)

At each of six horizons, a and b are least-squares estimates between 0 and 1 (Bates and Granger
1969, "The combination of forecasts"). They come from "trials": forecasts kept until they fall due.

`c` is the learner's constants and `s` its state; layout.py, imported as `at`, has their indices.
"""

from typing import Any

from kriglet.trainer.core.jit import jitable
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner import regressions as ar
from kriglet.trainer.network.learner.baseline import is_borrowed, profile_at, variance_ratio_at
from kriglet.trainer.network.learner.layout import Shape
from kriglet.trainer.network.learner.regressions import horizon
from kriglet.trainer.network.learner.scalars import clip, lerp, ratio, update_mean

# Steps that the shares remember, set on benchmarks/scoreboard.py. The last value's is the shorter,
# so that it takes over within a day when the pattern breaks.
_SLOW_MEMORY, _FAST_MEMORY = 240, 100


@jitable
def _share(s: Any, sums: int) -> Any:
    """Σ (b − a)(truth − a) / Σ (b − a)², from 0 to 1. A small ridge settles it where a is b."""
    ridge = s[at.SCORES_AT + at.VARIANCE] / 1024
    return clip(ratio(s[sums + 1], s[sums] + ridge), 0.0, 1.0)


@jitable
def _blend(s: Any, sums: int, a: Any, b: Any, truth: Any, rate: Any) -> Any:
    """The blend that was forecast. Its share then learns from the truth."""
    blended = lerp(a, b, _share(s, sums))
    update_mean(s, sums, (b - a) * (b - a), rate)
    update_mean(s, sums + 1, (b - a) * (truth - a), rate)
    return blended


@jitable
def score_forecasts(
    s: Any, k: int, steps: int, forecasts: Any, truth: Any, variance_ratio: Any
) -> None:
    """Learn the shares and the variance at horizon k from one outcome.

    forecasts: iterated, direct and last value; and at one step, minus the change of the inputs'
    effect. Taking that back guards against an effect that is true of the day but not of the hour.
    """
    sums = at.SCORES_AT + k * at.SCORE
    s[sums + at.SCORED] += 1
    scored, one = s[sums + at.SCORED], truth * 0 + 1
    slow = ratio(one, min(scored, max(_SLOW_MEMORY // steps, 8)))
    fast = ratio(one, min(scored, max(_FAST_MEMORY // steps, 3)))
    blended = _blend(s, sums + at.TO_DIRECT, forecasts[0], forecasts[1], truth, slow)
    blended = _blend(s, sums + at.TO_LAST, blended, forecasts[2], truth, fast)
    if forecasts[3] != 0:
        blended = _blend(s, at.TO_UNCHANGED_AT, blended, blended + forecasts[3], truth, slow)
    error = truth - blended
    update_mean(s, sums + at.VARIANCE, ratio(error * error, variance_ratio), slow)


@jitable
def catch_up(
    shape: Shape, c: Any, s: Any, weekdays: Any, last: int, step: int, path: Any, x: Any
) -> None:
    """Run the trials on to this step, and the readings' path to the one before."""
    for passed in range(last + 1, step + 1):
        profile = profile_at(shape, c, s, weekdays, passed)
        for trial in range(at.TRIALS):
            start = at.TRIALS_AT + trial * at.TRIAL
            if s[start + at.AGE] > 0:
                ar.load_path(path, s, start)
                ar.iterate(c, s, path, profile, x)
                ar.store_path(s, start, path)
                s[start + at.AGE] += 1
        if passed < step:
            ar.load_path(path, s, 0)
            ar.iterate(c, s, path, profile, x)
            ar.store_path(s, 0, path)


@jitable
def run_trials(shape: Shape, c: Any, s: Any, path: Any, variance_ratio: Any, x: Any) -> None:
    """Score the trials that fall due at the path's end. One past its horizon restarts there."""
    for trial in range(at.TRIALS):
        start = at.TRIALS_AT + trial * at.TRIAL
        age = s[start + at.AGE]
        expired = not age > 0 or age > horizon(shape.period, 2 * trial + 1) + 1
        for side in range(2):
            k = 2 * trial + side
            steps = horizon(shape.period, k)
            if k and age == steps + 1:
                direct = s[start + at.DIRECT + side]
                direct += ar.direct_to(shape, c, steps, path[at.PROFILE])
                forecasts = s[start + at.VALUE], direct, s[start + at.FIRST_VALUE], age * 0
                score_forecasts(s, k, steps, forecasts, path[at.VALUE], variance_ratio)
            if k and expired:
                s[start + at.DIRECT + side] = ar.direct_from(shape, c, s, path, steps, x)
        if expired:
            ar.store_path(s, start, path)
            s[start + at.AGE], s[start + at.FIRST_VALUE] = 1, path[at.VALUE]


@jitable
def _variance(shape: Shape, s: Any, k: int, share: Any) -> Any:
    """The error variance between horizons k − 1 and k, each shrunk toward a random walk's."""
    upper = s[at.SCORES_AT + at.VARIANCE] * (ratio(4, s[at.SCORES_AT + at.SCORED]) + 1)
    lower = upper
    for j in range(1, k + 1):
        sums, lower = at.SCORES_AT + j * at.SCORE, upper
        prior = ratio(lower * (2 * horizon(shape.period, j)), horizon(shape.period, j - 1))
        upper = ratio(s[sums + at.VARIANCE] * s[sums + at.SCORED] + prior, s[sums + at.SCORED] + 2)
    return lerp(lower, upper, share)


@jitable
def _mixed(mean: Any, variance: Any, other: Any, share: Any) -> tuple[Any, Any]:
    """The mean and variance of a mixture in which `other` has this share."""
    gap = other - mean
    return mean + gap * share, variance + gap * gap * share * (1 - share)


@jitable
def blended_moments(
    shape: Shape,
    c: Any,
    s: Any,
    weekdays: Any,
    last: int,
    step: int,
    effect_change: Any,
    path: Any,
    x: Any,
) -> Any:
    """The forecast's mean, its long-run error variance, and that given the recent errors.

    effect_change: the inputs' effect at the last reading, less that at this step.
    """
    steps, k = max(step - last, 1), 1
    while k < at.HORIZONS - 1 and horizon(shape.period, k) < steps:
        k += 1
    below, above = horizon(shape.period, k - 1), horizon(shape.period, k)
    profile = profile_at(shape, c, s, weekdays, step)
    share, sums = (profile * 0 + (min(steps, above) - below)) / (above - below), k * at.SCORE
    ar.load_path(path, s, 0)
    direct = ar.direct_from(shape, c, s, path, steps, x) + ar.direct_to(shape, c, steps, profile)
    mean = ar.iterated_residual(shape, c, s, weekdays, last, step, path, x) + profile
    disagreement = share * 0
    for blend, other in ((at.TO_DIRECT, direct), (at.TO_LAST, s[at.VALUE])):
        pair = at.SCORES_AT + sums + blend
        part = lerp(_share(s, pair - at.SCORE) + share * 0, _share(s, pair), share)
        mean, disagreement = _mixed(mean, disagreement, other, part)
    if steps == 1 and effect_change != 0:
        part = _share(s, at.TO_UNCHANGED_AT)
        mean, disagreement = _mixed(mean, disagreement, mean + effect_change, part)
    if is_borrowed(shape, c, s, weekdays, step):
        # The more the autoregression leans on the profile, the less it can be trusted today.
        part = ratio(clip(s[at.WEIGHTS_AT], 0.0, 1.0) + share * 0, 2 * steps)
        mean, disagreement = _mixed(mean, disagreement, s[at.VALUE], part)
    long_run = _variance(shape, s, k, share) * variance_ratio_at(shape, c, s, step)
    # Large recent errors widen every horizon. Small ones narrow only the near horizons.
    excess = s[at.VOLATILITY] - 1
    excess = excess * 0.75 if excess > 0 else ratio(excess * 8, steps + 9)
    variance = long_run * (excess + 1.0625) + disagreement
    if s[at.SCORES_AT + at.SCORED] == 0:  # One reading says nothing of the next.
        variance += mean * mean + 1
    return (s[at.VALUE] if step == last else mean), long_run, variance
