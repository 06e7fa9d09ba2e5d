"""One sensor's online forecaster (a "learner"): how it takes a reading, and how it forecasts.

With z a transformed reading less its inputs' effect, it blends three forecasts: an autoregression
of the change of z, iterated; a direct regression for the horizon; and the last value.

numba compiles this package's `jitable` functions for floats. codegen runs the same ones on the
node's numbers, as the reference for kg_network_learner*.c, so the order of operations matters and
constants are exact in binary. `z * 0` is a zero of whichever type z has.

In all of them, `s` is the state and `c` the constants of layout.py; `weekdays[day]` is the day of
the week whose profile a day follows; `path` and `x` are scratch, of PATH and FEATURES + 1 numbers.
"""

from typing import Any

from kriglet.trainer.core.jit import jitable
from kriglet.trainer.network.learner import alarm, baseline, combination, outliers
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner import regressions as ar
from kriglet.trainer.network.learner.alarm import EVENT_STEPS
from kriglet.trainer.network.learner.baseline import profile_at, variance_in_readings
from kriglet.trainer.network.learner.combination import blended_moments, score_forecasts
from kriglet.trainer.network.learner.layout import FEATURES, Shape
from kriglet.trainer.network.learner.outliers import is_stuck, is_total, note_total
from kriglet.trainer.network.learner.scalars import clip, lerp, ratio, update_mean
from kriglet.trainer.network.stats.faults import GLITCH_WEIGHT


@jitable
def observe(
    shape: Shape,
    c: Any,
    s: Any,
    weekdays: Any,
    last: int,
    step: int,
    reading: Any,
    exposure: Any,
    inputs: Any,
    late: int,
    path: Any,
    x: Any,
    effects: Any,
) -> int:
    """Take the reading of a step other than `last`, which is that of the last one taken, or −1.

    late: the steps since the inputs were given. Returns the flags. A STUCK reading is not taken.
    """
    effect, input_variance = baseline.input_effect(shape, c, s, inputs, late, step, effects)
    z = baseline.transform(shape, c, ratio(reading, exposure)) - effect
    rounding = abs(z + effect) * at.PRECISION
    profile, gap = profile_at(shape, c, s, weekdays, step), step - last
    repeated = outliers.note_reading(c, s, reading, z - profile - s[at.LEVEL])
    if is_stuck(c, s):
        return at.STUCK | int(alarm.alarm_flag(shape, s, True, False))
    if s[at.COUNT] == 0:
        s[at.LEVEL] = s[at.MEAN] = z - profile
        s[at.LOWEST] = s[at.HIGHEST] = z + effect
    is_new = step >= shape.learns_from
    s[at.COUNT] += is_new
    if last < 0 or not 0 < gap <= 2 * ar.horizon(shape.period, at.HORIZONS - 1):
        # With nothing to compare it to, the reading sets the level, and counts as no error.
        ar.restart_path(c, s, z, profile, is_new)
        alarm.restart_alarm(s, z + effect)
        note_total(s, last < 0)
        s[at.LAST_EFFECT] = effect
        if is_new:
            baseline.learn_profile(shape, c, s, weekdays, step, z * 0, c[at.BIN_SHARE])
            baseline.learn_gains(shape, c, s, effects, z * 0)
        return 0

    combination.catch_up(shape, c, s, weekdays, last, step, path, x)

    # Forecast this step, and accept the error in proportion to its Student-t weight.
    ar.load_path(path, s, 0)
    direct = ar.direct_from(shape, c, s, path, 1, x) + ar.direct_to(shape, c, 1, profile)
    ar.set_features(path, profile, x)
    change = ar.next_change(s, x)
    innovation = error = z - path[at.VALUE] - change
    flags = 0
    # A repeat may come from a stuck sensor, and so confirms nothing. But a total often rests.
    if (not repeated or is_total(s)) and abs(error - s[at.REJECTED]) < abs(error) * 0.5:
        # The last reading was true after all: the level has jumped.
        flags, error, direct = at.CONFIRMED, error - s[at.REJECTED], direct + s[at.REJECTED]
        for k in (at.VALUE, at.FAST, at.LEVEL):
            path[k] += s[at.REJECTED]
        ar.move_mean(s, s[at.REJECTED], is_new)
    weight = outliers.student_weight(shape, c, s, error, gap, rounding)
    variance_ratio = baseline.variance_ratio_at(shape, c, s, step)
    if weight < GLITCH_WEIGHT:
        flags |= at.DOUBTED
    else:
        note_total(s, flags == at.CONFIRMED)
    discounted = innovation * (1 - weight)
    s[at.REJECTED], s[at.OUTLIER_VARIANCE] = error * (1 - weight), discounted * discounted
    error *= weight
    iterated, change = path[at.VALUE] + change, change + error
    z = path[at.VALUE] + change
    if gap == 1:
        baseline.learn_variance_ratio(shape, c, s, step, error, variance_ratio)
    if gap == 1 and is_new:
        forecasts = iterated, direct, path[at.VALUE], s[at.LAST_EFFECT] - effect
        score_forecasts(s, 0, 1, forecasts, z, variance_ratio)
        if s[at.COUNT] > at.LAGS + 2:  # Until then the lags are not all real.
            x[FEATURES] = change
            ar.learn_weights(c, s, x, ratio(weight * 2, variance_ratio * s[at.VOLATILITY] + 1))
        largest = s[at.LARGEST_CHANGE]
        s[at.LARGEST_CHANGE] = max(largest - largest * c[at.LEVEL_RATE] / 16, abs(change) * weight)
    s[at.LAST_EFFECT] = effect

    # Learn the slow parts, and add the accepted value to the path.
    residual = z - profile - path[at.LEVEL] - s[at.LEVEL_LAG]
    s[at.LEVEL_LAG] += residual * c[at.LEVEL_RATE]
    if is_new:
        baseline.learn_profile(shape, c, s, weekdays, step, residual, weight * c[at.BIN_SHARE])
        baseline.learn_gains(shape, c, s, effects, residual + error)
    first = ratio(1, s[at.COUNT])
    update_mean(s, at.LEVEL_VARIANCE, residual * residual, max(first, c[at.LEVEL_RATE]))
    ar.extend_path(path, change, profile, max(first, c[at.LEVEL_RATE]))
    ar.store_path(s, 0, path)
    update_mean(s, at.MEAN, path[at.LEVEL], max(first, c[at.LEVEL_RATE] / 16))
    if is_new:
        combination.run_trials(shape, c, s, path, variance_ratio, x)

    # Three signals: a spike, a slow departure from the profile, and a record.
    warming_up, rejected = s[at.COUNT] <= shape.period + EVENT_STEPS, s[at.REJECTED]
    noise = variance_ratio + 0.5 + ratio(input_variance, s[at.SCORES_AT + at.VARIANCE])
    # A missing input is no departure.
    rate = ratio(variance_ratio + 0.5, noise) * baseline.RECENT_RATE
    update_mean(s, at.DEPARTURE, z - profile - s[at.MEAN], rate)
    scale = ratio(1, abs(noise * gap) ** 0.5)
    score = alarm.standard_score(c, s, at.SPIKE, error * scale, rejected * scale, rounding)
    sudden = alarm.is_over(c, s, at.SPIKE, score, warming_up)
    flags |= at.ALARM if alarm.escalates(s, score) and sudden else 0
    sudden |= alarm.is_record(c, s, z + effect, rejected, rounding, warming_up)
    score = alarm.standard_score(c, s, at.SLOW_DEPARTURE, s[at.DEPARTURE], z * 0, rounding)
    slow = alarm.is_over(c, s, at.SLOW_DEPARTURE, score, warming_up)
    return int(flags | alarm.alarm_flag(shape, s, sudden, slow))


@jitable
def forecast(
    shape: Shape,
    c: Any,
    s: Any,
    weekdays: Any,
    last: int,
    step: int,
    exposure: Any,
    inputs: Any,
    late: int,
    pooled: Any,
    path: Any,
    x: Any,
) -> Any:
    """A working sensor's mean and variance, its floor and ceiling, and whether it is stuck.

    pooled: the mean and variance of the pooled regression or else of the profile, and a factor from
    0 to 1 on its share. They answer alone before the first reading, and for a past step.
    """
    mean, variance, blend_factor = pooled
    floor, ceiling = s[at.FLOOR], s[at.CEILING]
    if 0 <= last <= step:
        effect, input_variance = baseline.input_effect(shape, c, s, inputs, late, step, x)
        effect_change = s[at.LAST_EFFECT] - effect
        z, long_run, z_variance = blended_moments(
            shape, c, s, weekdays, last, step, effect_change, path, x
        )
        z, z_variance = z + effect, z_variance + input_variance
        own, bias = z, z * 0  # own: the learner's forecast, before it is blended with `pooled`
        if shape.root:
            z = max(z, z * 0)
            own = z * z
            if step > last:
                # E z² = m² + v. The mean takes the usual v, which is steadier. What that is off by
                # counts as error, or in a still night the interval would not reach down to m².
                own, bias = own + long_run, ratio(long_run - z_variance, c[at.SCALE])
        own = (ratio(own, c[at.SCALE]) + c[at.ORIGIN]) * exposure
        own_variance = variance_in_readings(shape, c, z, z_variance) + bias * bias
        own_variance = own_variance * exposure * exposure
        own_variance += own * max(1 - exposure, 0)  # Part of a step has more counting noise.
        # The pooled weights do not learn, so their share falls as the readings outgrow training's.
        trained = c[at.TRAINED_COUNT]
        share = c[at.POOLED_SHARE] * blend_factor * ratio(trained * 4, trained * 3 + s[at.COUNT])
        mean, variance = lerp(own, mean, share), lerp(own_variance, variance, share)
        variance += variance_in_readings(shape, c, z, s[at.OUTLIER_VARIANCE])
        if is_total(s) and s[at.COUNT] > shape.period + EVENT_STEPS:
            floor = max(floor, min(s[at.TOTAL], s[at.READING]))
    return clip(mean, floor, ceiling), variance, floor, ceiling, is_stuck(c, s)
