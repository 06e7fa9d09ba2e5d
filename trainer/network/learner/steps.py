"""How a learner takes a reading, and how it forecasts.

With z a reading less its inputs' effect, it blends three forecasts: an autoregression of the
change of z, iterated; a direct regression for the horizon; and the last value.

numba compiles these functions for floats. codegen runs the same ones on the node's numbers, as the
reference for kg_network_learn*.c, so the order of operations matters and constants are dyadic.
They share a file because numba renews its cache only when a function's own file changes.

Throughout, `s` is the state and `c` the constants of layout.py; `weekdays[day]` is the day of the
week whose profile a day follows; `path` and `x` are scratch, of PATH and FEATURES numbers.
"""

from typing import Any

import numpy as np

from kriglet.trainer.core.jit import compiled, jitable
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner.layout import BINS, FEATURES, Shape

# Each of these was set on benchmarks/scoreboard.py.
PROFILE_DAYS = 20  # that a correction remembers; fewer let the noise in
_FAST_RATE = 1 / 4
_RECENT_RATE = 5 / 64  # about 12 steps
_RIDGE = 5  # error variances, for a prior deviation of about 0.45 on each weight
_LEAST_SPREAD = 3 / 64  # of the mean variance: a still night is no promise
_MOST_SQUARE = 25  # that one error adds to a variance, in variances
_EVENT_STEPS = 12  # Signals this close together are one event.
_PRECISION = 2.0**-20  # Under this share of a value, a node's differences are rounding.
_CONSTANT = 4  # the feature that is always 1


@jitable
def ratio(a: Any, b: Any) -> Any:
    """a / b, or 0 if b is 0, as on a node."""
    return a / b if b != 0 else b


@jitable
def clip(value: Any, low: Any, high: Any) -> Any:
    return min(max(value, low), high)


@jitable
def between(a: Any, b: Any, share: Any) -> Any:
    return a + (b - a) * share


@jitable
def follow(s: Any, index: int, value: Any, rate: Any) -> None:
    """One step of an exponential moving average."""
    s[index] = between(s[index], value, rate)


@jitable
def horizon(period: int, k: int) -> int:
    """The steps ahead at which forecasts are scored: 1, 3, 6, 12, and two more up to a day."""
    longest = min(max(period, 24), 288)
    return (1, 3, 6, 12, max(longest // 4, 18), longest)[k]


@jitable
def direct_row(period: int, steps: int) -> int:
    """Past EVERY_HORIZON, as many regressions again are evenly spaced up to the last horizon."""
    longest, every = horizon(period, at.HORIZONS - 1), at.EVERY_HORIZON
    steps, stride = min(steps, longest), max((longest - 1) // every, 1)
    return steps - 1 if steps <= every else every - 1 + (steps - every + stride // 2) // stride


@jitable
def transform(shape: Shape, c: Any, reading: Any) -> Any:
    """A root evens out the variance of counts and amounts."""
    z = (reading - c[at.ORIGIN]) * c[at.SCALE]
    return (z**0.5 if z > 0 else z * 0) if shape.root else z


# The profile, and the inputs.


@jitable
def _bins(shape: Shape, c: Any, step: int) -> tuple[int, int, Any]:
    """The bins to either side of a step's time of day, and the share of the second."""
    bins = min(shape.period, BINS)
    first, rest = divmod(step % shape.period * bins, shape.period)
    return first, (first + 1) % bins, c[at.PER_PERIOD] * rest


@jitable
def _day_type(shape: Shape, weekdays: Any, step: int) -> Any:
    return shape.rest_days >> weekdays[step // shape.period] & 1


@jitable
def _profile(shape: Shape, c: Any, s: Any, weekdays: Any, step: int) -> Any:
    """The trained profile, plus the correction that has been learnt."""
    first, second, share = _bins(shape, c, step)
    table = at.CORRECTIONS_AT + _day_type(shape, weekdays, step) * BINS
    value = between(s[table + first], s[table + second], share)
    if shape.rows:
        start = at.CURVES_AT + 2 * shape.inputs * at.CURVE + shape.rows * at.DIRECT_WEIGHTS
        value += c[start + weekdays[step // shape.period] * shape.period + step % shape.period]
    return value


@jitable
def _spread(shape: Shape, c: Any, s: Any, step: int) -> Any:
    first, second, share = _bins(shape, c, step)
    return between(s[at.SPREADS_AT + first], s[at.SPREADS_AT + second], share) + _LEAST_SPREAD


@jitable
def take_input(inputs: Any, index: int, gap: Any, value: Any, known: bool) -> None:
    """Bring one input `gap` steps on. Its running mean stands for a building's or a road's lag."""
    start = index * at.INPUT
    if inputs[start + at.STALENESS] != 0:
        inputs[start + at.STALENESS] += gap
    elif known:
        inputs[start + at.SMOOTHED] = value
    if known:
        inputs[start + at.GIVEN], inputs[start + at.STALENESS] = value, 1
    follow(inputs, start + at.SMOOTHED, inputs[start + at.GIVEN], ratio(gap, gap + 4))


@jitable
def _curve(shape: Shape, c: Any, start: int, step: int, value: Any) -> Any:
    """Piecewise linear in the value and in the time of day. It runs on for half the knots' span."""
    low, high = c[start], c[start + at.KNOTS - 1]
    margin = (high - low) * 0.5
    value, k = clip(value, low - margin, high + margin), 0
    while k < at.KNOTS - 2 and c[start + k + 1] < value:
        k += 1
    share = ratio(value - c[start + k], c[start + k + 1] - c[start + k])
    part, rest = divmod(step % shape.period * at.DAY_PARTS, shape.period)
    one = start + (1 + part) * at.KNOTS + k
    other = start + (1 + (part + 1) % at.DAY_PARTS) * at.KNOTS + k
    before, after = between(c[one], c[one + 1], share), between(c[other], c[other + 1], share)
    return between(before, after, c[at.PER_PERIOD] * rest)


@jitable
def _effect(shape: Shape, c: Any, s: Any, inputs: Any, late: int, step: int, x: Any) -> Any:
    """The effect of inputs that were given `late` steps before, and the variance of those missing.

    With u an input's curves and ū their running mean, the effect is ū + gain · (u − ū). Untrained,
    u is the input itself, and the first ū is left out. Leaves each u − ū in `x`.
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
        kept = ratio(4, staleness + (late + 3)) if staleness != 0 else staleness
        x[i], gain = (u - s[own + at.EFFECT_MEAN]) * kept, s[own + at.GAIN]
        effect += gain * x[i]
        variance += gain * gain * s[own + at.EFFECT_VARIANCE] * (1 - kept * kept)
    return effect, variance


# The regressions.


@jitable
def _load(path: Any, s: Any, start: int) -> None:
    for k in range(at.PATH):
        path[k] = s[start + k]


@jitable
def _store(s: Any, start: int, path: Any) -> None:
    for k in range(at.PATH):
        s[start + k] = path[k]


@jitable
def _features(path: Any, profile: Any, x: Any) -> None:
    residual = path[at.VALUE] - path[at.PROFILE]
    x[0], x[1] = profile - path[at.PROFILE], path[at.PROFILE_CHANGE]
    x[2], x[3], x[_CONSTANT] = residual - path[at.FAST], residual - path[at.LEVEL], profile * 0 + 1
    for k in range(at.LAGS):
        x[_CONSTANT + 1 + k] = path[at.CHANGES + k]


@jitable
def _dot(weights: Any, start: int, x: Any) -> Any:
    total = weights[start] * x[0]
    for k in range(1, FEATURES):
        total += weights[start + k] * x[k]
    return total


@jitable
def _extend(path: Any, change: Any, profile: Any, level_rate: Any) -> None:
    for k in range(at.LAGS - 1, 0, -1):
        path[at.CHANGES + k] = path[at.CHANGES + k - 1]
    path[at.CHANGES], path[at.VALUE] = change, path[at.VALUE] + change
    path[at.PROFILE_CHANGE], path[at.PROFILE] = profile - path[at.PROFILE], profile
    follow(path, at.FAST, path[at.VALUE] - profile, _FAST_RATE)
    follow(path, at.LEVEL, path[at.VALUE] - profile, level_rate)


@jitable
def _iterate(c: Any, s: Any, path: Any, profile: Any, x: Any) -> None:
    """One step of the autoregression. Its changes are bounded, so young weights cannot explode."""
    _features(path, profile, x)
    most = s[at.LARGEST_CHANGE] * 2 + abs(x[0])
    _extend(path, clip(_dot(s, at.WEIGHTS_AT, x), -most, most), profile, c[at.LEVEL_RATE])


@jitable
def _direct_start(shape: Shape, steps: int) -> int:
    row = min(direct_row(shape.period, steps), shape.rows - 1)
    return int(at.CURVES_AT + 2 * shape.inputs * at.CURVE + row * at.DIRECT_WEIGHTS)


@jitable
def _direct_from(shape: Shape, c: Any, s: Any, path: Any, steps: int, x: Any) -> Any:
    """The direct forecast is this plus `_direct_to`. Untrained, it is the profile at its mean."""
    if not shape.rows:
        return s[at.MEAN]
    start = _direct_start(shape, steps)
    _features(path, path[at.VALUE] * 0, x)
    return path[at.VALUE] + _dot(c, start, x) + c[start + FEATURES] * (path[at.LEVEL] - s[at.MEAN])


@jitable
def _direct_to(shape: Shape, c: Any, steps: int, profile: Any) -> Any:
    return c[_direct_start(shape, steps) + FEATURES + 1] * profile if shape.rows else profile


@jitable
def _learn_weights(c: Any, s: Any, x: Any, change: Any, weight: Any) -> None:
    """Ridge regression that forgets: (Σ x xᵀ + Λ) w = Σ x y, by Gauss–Seidel.

    To spare a node, each reading makes a third of a sweep, and every third one forgets.
    """
    turn, cell = s[at.TURN], at.GRAM_AT
    keep = 1 - min(c[at.LEVEL_RATE] * 0.75, 3 / 1024) if turn == 0 else turn * 0 + 1
    s[at.TURN] = turn + 1 if turn < 2 else 0
    for i in range(FEATURES):
        weighted = x[i] * weight
        for j in range(i + 1):
            s[cell] = s[cell] * keep + weighted * x[j]
            cell += 1
        s[at.MOMENTS_AT + i] = s[at.MOMENTS_AT + i] * keep + weighted * change
    ridge, youth = s[at.SCORES_AT + at.VARIANCE] * _RIDGE, ratio(2, s[at.COUNT]) + 1
    for i in range(0 if turn == 0 else 1 if turn == 1 else 2, FEATURES, 3):
        rest = s[at.MOMENTS_AT + i]
        for j in range(FEATURES):
            if j != i:
                row, column = max(i, j), min(i, j)
                rest -= s[at.GRAM_AT + row * (row + 1) // 2 + column] * s[at.WEIGHTS_AT + j]
        diagonal = s[at.GRAM_AT + i * (i + 3) // 2] * youth
        s[at.WEIGHTS_AT + i] = ratio(rest, diagonal + (_RIDGE if i == _CONSTANT else ridge))


# The blend (Bates and Granger 1969, "The combination of forecasts").


@jitable
def _share(s: Any, sums: int) -> Any:
    """Least squares for a + share · (b − a), from 0 to 1. The ridge settles it where a is b."""
    ridge = s[at.SCORES_AT + at.VARIANCE] / 1024
    return clip(ratio(s[sums + 1], s[sums] + ridge), 0.0, 1.0)


@jitable
def _blend(s: Any, sums: int, a: Any, b: Any, truth: Any, rate: Any) -> Any:
    """The blend that was forecast. Its share then learns from the truth."""
    blended = between(a, b, _share(s, sums))
    follow(s, sums, (b - a) * (b - a), rate)
    follow(s, sums + 1, (b - a) * (truth - a), rate)
    return blended


@jitable
def _score(s: Any, k: int, steps: int, forecasts: Any, truth: Any, spread: Any) -> None:
    """forecasts: iterated, direct and last value. The last one's share has the shorter memory."""
    sums = at.SCORES_AT + k * at.SCORE
    s[sums + at.SCORED] += 1
    scored, one = s[sums + at.SCORED], truth * 0 + 1
    slow = ratio(one, min(scored, max(240 // steps, 8)))
    fast = ratio(one, min(scored, max(100 // steps, 3)))
    blended = _blend(s, sums + at.TO_DIRECT, forecasts[0], forecasts[1], truth, slow)
    error = truth - _blend(s, sums + at.TO_LAST, blended, forecasts[2], truth, fast)
    follow(s, sums + at.VARIANCE, ratio(error * error, spread), slow)


# Doubt, and the alarm.


@jitable
def _is_stuck(c: Any, s: Any) -> Any:
    """A run of one value, three times as telling as any that the working sensor has had."""
    return c[at.INVERSE_FREEDOM] != 0 and s[at.REPEATS] > s[at.LONGEST_RUN] * 3 + 4


@jitable
def _note_reading(c: Any, s: Any, reading: Any, heard: bool, residual: Any) -> Any:
    """Lift the limits that it passes, and weigh a repeat. Returns whether it is one."""
    previous = s[at.READING]
    s[at.READING] = reading
    reading = s[at.READING]
    if reading < s[at.FLOOR]:
        s[at.FLOOR] = -at.NO_LIMIT
    if reading > s[at.CEILING]:
        s[at.CEILING] = at.NO_LIMIT
    if heard and reading < previous:
        s[at.RISING] = 0
    if reading != previous:
        if s[at.REPEATS] > s[at.LONGEST_RUN] and not _is_stuck(c, s):
            s[at.LONGEST_RUN], s[at.RESTING] = s[at.REPEATS], previous
        s[at.REPEATS] = 0
    elif reading == s[at.FLOOR]:  # Zeros at night are no evidence.
        usual = s[at.SCORES_AT + (at.HORIZONS - 1) * at.SCORE + at.VARIANCE]
        s[at.REPEATS] += ratio(residual * residual, residual * residual + usual)
    elif reading != s[at.CEILING] and reading != s[at.RESTING]:
        s[at.REPEATS] += 1
    return reading == previous


@jitable
def _belief(shape: Shape, c: Any, s: Any, error: Any, gap: int, grain: Any) -> Any:
    """The Student-t weight 1 / (1 + z² / ν), with z the error over the sensor's largest of late.

    That scale is wider after a gap, and while the learner has seen under a day.
    """
    youth, size = ratio(shape.period + 8, s[at.COUNT]), s[at.LARGEST_ERROR]
    size = size if size > grain else size * 0
    squared = ratio(error * error, size * size * gap * (youth * youth + 1))
    if gap == 1:
        grown = min(abs(error), size * 1.5) if youth < 1 and size > 0 else abs(error)
        s[at.LARGEST_ERROR] = max(size - size * c[at.LEVEL_RATE] * (1 / 64), grown)
    return ratio(1, squared * c[at.INVERSE_FREEDOM] + 1)


@jitable
def _is_over(c: Any, s: Any, k: int, believed: Any, rejected: Any, grain: Any, young: bool) -> Any:
    """Whether a signal's standard score is over its thresholds.

    Each event raises the lasting one by at least an eighth, and it decays by an eighth in the time
    that the user set, times SIGNALS. So in the long run no more alarms come than were asked for.
    The passing one starts at the event's peak, so that the event's aftermath is no new event.
    """
    own, rate = at.SIGNALS_AT + k * at.SIGNAL, max(ratio(1, s[at.COUNT]), c[at.LEVEL_RATE] / 16)
    before = believed - s[own + at.SIGNAL_MEAN]
    follow(s, own + at.SIGNAL_MEAN, believed, rate)
    after = believed - s[own + at.SIGNAL_MEAN]
    follow(s, own + at.SIGNAL_VARIANCE, before * after, rate)
    score = ratio(abs(after + rejected), abs(s[own + at.SIGNAL_VARIANCE]) ** 0.5 + grain)
    threshold, peak = s[own + at.THRESHOLD], s[own + at.PEAK]
    over = score > max(threshold, peak)
    if over and young:
        threshold = min(score, threshold * 1.5)
    elif over:
        if s[at.QUIET] >= _EVENT_STEPS:
            threshold = clip(score, threshold * 1.125, threshold * 1.5)
        peak = min(score, threshold * 3)
    s[own + at.THRESHOLD] = threshold - threshold * c[at.ALARM_DECAY]
    s[own + at.PEAK] = peak - peak * c[at.ALARM_DECAY] * 4
    # A slow departure is one event for as long as it stands out.
    lasts = k == 1 and score > 2 and s[at.QUIET] < _EVENT_STEPS
    return (over or lasts) and not young


@jitable
def _alarm(s: Any, over: bool) -> int:
    """Once for each event."""
    raised = over and s[at.QUIET] >= _EVENT_STEPS
    s[at.QUIET] = 0 if over else min(s[at.QUIET] + 1, _EVENT_STEPS)
    return at.ALARM if raised else 0


# Taking a reading.


@jitable
def _restart(s: Any, profile: Any) -> None:
    """After a long silence the path starts from the profile at its level."""
    s[at.VALUE], s[at.PROFILE], s[at.FAST] = profile + s[at.LEVEL], profile, s[at.LEVEL]
    s[at.PROFILE_CHANGE] = s[at.REJECTED] = 0
    for k in range(at.LAGS):
        s[at.CHANGES + k] = 0
    for trial in range(at.TRIALS):
        s[at.TRIALS_AT + trial * at.TRIAL + at.AGE] = 0


@jitable
def _catch_up(
    shape: Shape, c: Any, s: Any, weekdays: Any, last: int, step: int, path: Any, x: Any
) -> None:
    """Run the trials on to this step, and the readings' path to the one before."""
    for passed in range(last + 1, step + 1):
        profile = _profile(shape, c, s, weekdays, passed)
        for trial in range(at.TRIALS):
            start = at.TRIALS_AT + trial * at.TRIAL
            if s[start + at.AGE] > 0:
                _load(path, s, start)
                _iterate(c, s, path, profile, x)
                _store(s, start, path)
                s[start + at.AGE] += 1
        if passed < step:
            _load(path, s, 0)
            _iterate(c, s, path, profile, x)
            _store(s, 0, path)


@jitable
def _run_trials(shape: Shape, c: Any, s: Any, path: Any, spread: Any, x: Any) -> None:
    """Score those that fall due at the path's end. One past its horizon starts again from there."""
    for trial in range(at.TRIALS):
        start = at.TRIALS_AT + trial * at.TRIAL
        age = s[start + at.AGE]
        over = not age > 0 or age > horizon(shape.period, 2 * trial + 1) + 1
        for side in range(2):
            k = 2 * trial + side
            steps = horizon(shape.period, k)
            if k and age == steps + 1:
                direct = s[start + at.DIRECT + side] + _direct_to(shape, c, steps, path[at.PROFILE])
                forecasts = s[start + at.VALUE], direct, s[start + at.ORIGIN_VALUE]
                _score(s, k, steps, forecasts, path[at.VALUE], spread)
            if k and over:
                s[start + at.DIRECT + side] = _direct_from(shape, c, s, path, steps, x)
        if over:
            _store(s, start, path)
            s[start + at.AGE], s[start + at.ORIGIN_VALUE] = 1, path[at.VALUE]


@jitable
def _learn_spread(shape: Shape, c: Any, s: Any, step: int, error: Any, spread: Any) -> None:
    if s[at.SCORES_AT + at.VARIANCE] > 0:
        square = min(ratio(error * error, s[at.SCORES_AT + at.VARIANCE]), _MOST_SQUARE)
        follow(s, at.VOLATILITY, min(ratio(square, spread), _MOST_SQUARE), _RECENT_RATE)
        first, second, share = _bins(shape, c, step)
        rate = ratio(c[at.BIN_SHARE], min(s[at.COUNT] * c[at.PER_PERIOD] + 2, 48))
        follow(s, at.SPREADS_AT + first, square, rate * (1 - share))
        follow(s, at.SPREADS_AT + second, square, rate * share)


@jitable
def _learn_profile(
    shape: Shape, c: Any, s: Any, weekdays: Any, step: int, residual: Any, weight: Any
) -> None:
    """Running means. A type of day that has not been seen follows the other."""
    first, second, share = _bins(shape, c, step)
    day_type = _day_type(shape, weekdays, step)
    for side in range(2):
        amount, slot = (share if side else 1 - share) * weight, second if side else first
        own, other = day_type * BINS + slot, (1 - day_type) * BINS + slot
        if amount > 0:
            s[at.DAYS_AT + own] = min(s[at.DAYS_AT + own] + amount, PROFILE_DAYS)
            s[at.CORRECTIONS_AT + own] += ratio(residual * amount, max(s[at.DAYS_AT + own], 1))
            if s[at.DAYS_AT + other] == 0:
                s[at.CORRECTIONS_AT + other] = s[at.CORRECTIONS_AT + own]


@jitable
def _learn_gains(shape: Shape, c: Any, s: Any, effects: Any, residual: Any) -> None:
    """Normalised least mean squares, for each input's effect about its mean."""
    rate = max(ratio(1, s[at.COUNT]), c[at.LEVEL_RATE] / 8)
    for i in range(shape.inputs):
        own, move = at.EFFECTS_AT + i * at.EFFECT, effects[i] * rate
        s[own + at.EFFECT_MEAN] += move
        follow(s, own + at.EFFECT_VARIANCE, effects[i] * (effects[i] - move), rate)
        if s[at.COUNT] > 2 * at.MAX_INPUTS:  # Before that, the inputs' steps together overshoot.
            mean = s[own + at.EFFECT_MEAN]
            ridge = s[at.SCORES_AT + at.VARIANCE] if shape.rows else mean * mean * _PRECISION
            s[own + at.GAIN] += ratio(move * residual, s[own + at.EFFECT_VARIANCE] + ridge)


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

    Returns its flags. A STUCK reading is not taken.
    """
    effect, unknown = _effect(shape, c, s, inputs, late, step, effects)
    z = transform(shape, c, ratio(reading, exposure)) - effect
    grain = abs(z + effect) * _PRECISION
    profile, gap = _profile(shape, c, s, weekdays, step), step - last
    repeated = _note_reading(c, s, reading, last >= 0, z - profile - s[at.LEVEL])
    if _is_stuck(c, s):
        return at.STUCK | int(_alarm(s, True))
    if s[at.COUNT] == 0:
        s[at.LEVEL] = s[at.MEAN] = z - profile
    s[at.COUNT] += step >= shape.learns_from
    reach = 2 * horizon(shape.period, at.HORIZONS - 1)
    restarted = last < 0 or not 0 < gap <= reach
    if restarted:
        _restart(s, profile)
        gap = reach
    else:
        _catch_up(shape, c, s, weekdays, last, step, path, x)

    _load(path, s, 0)
    direct = _direct_from(shape, c, s, path, 1, x) + _direct_to(shape, c, 1, profile)
    _features(path, profile, x)
    change = z * 0 if restarted else _dot(s, at.WEIGHTS_AT, x)
    surprise = error = z - path[at.VALUE] - change
    flags = 0
    if not repeated and abs(error - s[at.REJECTED]) < abs(error) * 0.5:
        # The last reading was true after all: the level has jumped.
        flags, error, direct = at.CONFIRMED, error - s[at.REJECTED], direct + s[at.REJECTED]
        for k in (at.VALUE, at.FAST, at.LEVEL):
            path[k] += s[at.REJECTED]
        if abs(s[at.REJECTED]) > s[at.LARGEST_ERROR]:  # So large a jump is not about to return.
            s[at.MEAN] += s[at.REJECTED]
    weight, spread = _belief(shape, c, s, error, gap, grain), _spread(shape, c, s, step)
    doubt = surprise * (1 - weight)
    s[at.REJECTED], s[at.DOUBT] = error * (1 - weight), doubt * doubt
    error *= weight
    iterated, change = path[at.VALUE] + change, change + error
    z = path[at.VALUE] + change
    is_new = step >= shape.learns_from
    if gap == 1:
        _learn_spread(shape, c, s, step, error, spread)
    if gap == 1 and is_new:
        _score(s, 0, 1, (iterated, direct, path[at.VALUE]), z, spread)
        _learn_weights(c, s, x, change, ratio(weight * 2, spread * s[at.VOLATILITY] + 1))
        largest = s[at.LARGEST_CHANGE]
        s[at.LARGEST_CHANGE] = max(largest - largest * c[at.LEVEL_RATE] / 16, abs(change))

    residual = z - profile - path[at.LEVEL] - s[at.LEVEL_LAG]
    s[at.LEVEL_LAG] += residual * c[at.LEVEL_RATE]
    if is_new:
        _learn_profile(shape, c, s, weekdays, step, residual, weight * c[at.BIN_SHARE])
        _learn_gains(shape, c, s, effects, residual)
    first = ratio(1, s[at.COUNT])
    _extend(path, change, profile, max(first, c[at.LEVEL_RATE]))
    if restarted:
        path[at.CHANGES], path[at.FAST] = z * 0, z - profile
    _store(s, 0, path)
    follow(s, at.MEAN, path[at.LEVEL], max(first, c[at.LEVEL_RATE] / 16))
    if is_new:
        _run_trials(shape, c, s, path, spread, x)

    # Three signals: a spike, a slow departure from the profile, and an extreme of the reading.
    young, rejected = s[at.COUNT] <= shape.period + _EVENT_STEPS, s[at.REJECTED]
    noise = spread + 0.5 + ratio(unknown, s[at.SCORES_AT + at.VARIANCE])
    rate = ratio(spread + 0.5, noise) * _RECENT_RATE  # A missing input is no departure.
    follow(s, at.DEPARTURE, z - profile - s[at.MEAN], rate)
    scale = ratio(1, abs(noise * gap) ** 0.5)
    over = _is_over(c, s, 0, error * scale, rejected * scale, grain, young)
    over |= _is_over(c, s, 1, s[at.DEPARTURE], z * 0, grain, young)
    over |= _is_over(c, s, 2, z + effect, rejected, grain, young)
    return int(flags | _alarm(s, over) | (at.DOUBTED if weight < 0.5 else 0))


# Forecasting.


@jitable
def _iterated(
    shape: Shape, c: Any, s: Any, weekdays: Any, last: int, step: int, path: Any, x: Any
) -> Any:
    """Beyond twice the longest horizon, the residual stays as it is."""
    _load(path, s, 0)
    for passed in range(last + 1, min(step, last + 2 * horizon(shape.period, at.HORIZONS - 1)) + 1):
        _iterate(c, s, path, _profile(shape, c, s, weekdays, passed), x)
    return path[at.VALUE] - path[at.PROFILE]


@jitable
def _variance(shape: Shape, s: Any, k: int, share: Any) -> Any:
    """Between horizons k − 1 and k. Each starts from a random walk's growth on the one before."""
    upper = s[at.SCORES_AT + at.VARIANCE] * (ratio(4, s[at.SCORES_AT + at.SCORED]) + 1)
    lower = upper
    for j in range(1, k + 1):
        sums, lower = at.SCORES_AT + j * at.SCORE, upper
        prior = ratio(lower * (2 * horizon(shape.period, j)), horizon(shape.period, j - 1))
        upper = ratio(s[sums + at.VARIANCE] * s[sums + at.SCORED] + prior, s[sums + at.SCORED] + 2)
    return between(lower, upper, share)


@jitable
def _blended(
    shape: Shape, c: Any, s: Any, weekdays: Any, last: int, step: int, path: Any, x: Any
) -> Any:
    """The mean of z, its usual variance, and its variance as things stand."""
    steps, k = max(step - last, 1), 1
    while k < at.HORIZONS - 1 and horizon(shape.period, k) < steps:
        k += 1
    below, above = horizon(shape.period, k - 1), horizon(shape.period, k)
    profile = _profile(shape, c, s, weekdays, step)
    share, sums = (profile * 0 + (min(steps, above) - below)) / (above - below), k * at.SCORE
    _load(path, s, 0)
    direct = _direct_from(shape, c, s, path, steps, x) + _direct_to(shape, c, steps, profile)
    mean, disagreement = _iterated(shape, c, s, weekdays, last, step, path, x) + profile, share * 0
    for blend, other in ((at.TO_DIRECT, direct), (at.TO_LAST, s[at.VALUE])):
        own = at.SCORES_AT + sums + blend
        part = between(_share(s, own - at.SCORE) + share * 0, _share(s, own), share)
        disagreement += (other - mean) * (other - mean) * part * (1 - part)
        mean = between(mean, other, part)
    usual = _variance(shape, s, k, share) * _spread(shape, c, s, step)
    excess = s[at.VOLATILITY] - 1
    excess = excess * 0.75 if excess > 0 else ratio(excess * 8, steps + 9)
    variance = usual * (excess + 1.0625) + disagreement
    if s[at.SCORES_AT + at.SCORED] == 0:  # One reading says nothing of the next.
        variance += mean * mean + 1
    return (s[at.VALUE] if step == last else mean), usual, variance


@jitable
def _in_readings(shape: Shape, c: Any, mean: Any, variance: Any) -> Any:
    """The variance of a reading, given the moments of z. Var z² = 4 m² v + 2 v²."""
    if shape.root:
        variance = variance * 2 * (mean * mean * 2 + variance)
    return ratio(abs(variance), c[at.SCALE] * c[at.SCALE])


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

    pooled: the mean and variance of the pooled regression or else of the profile, and the trust in
    it from 0 to 1. They answer alone before the first reading, and for a step in the past.
    """
    mean, variance, trust = pooled
    floor, ceiling = s[at.FLOOR], s[at.CEILING]
    if 0 <= last <= step:
        effect, unknown = _effect(shape, c, s, inputs, late, step, x)
        z, usual, z_variance = _blended(shape, c, s, weekdays, last, step, path, x)
        z += effect
        own = z
        if shape.root:
            z = max(z, z * 0)
            own = z * z + (usual if step > last else 0)
        own = (ratio(own, c[at.SCALE]) + c[at.ORIGIN]) * exposure
        own_variance = _in_readings(shape, c, z, z_variance + unknown) * exposure * exposure
        own_variance += own * max(1 - exposure, 0)  # Part of a step has more counting noise.
        # The pooled weights do not learn, so their share falls as the readings outgrow training's.
        trained = c[at.TRAINED_COUNT]
        share = c[at.POOLED_SHARE] * trust * ratio(trained * 4, trained * 3 + s[at.COUNT])
        mean, variance = between(own, mean, share), between(own_variance, variance, share)
        variance += _in_readings(shape, c, z, s[at.DOUBT])
        if s[at.RISING] != 0 and s[at.COUNT] > shape.period + _EVENT_STEPS:
            floor = max(floor, s[at.READING])
    return clip(mean, floor, ceiling), variance, floor, ceiling, _is_stuck(c, s)


# A table, in floats.


@compiled()
def smooth_inputs(values: Any) -> Any:
    """(rows, inputs · INPUT) what a learner is given at each row, for (rows, inputs) values."""
    found = np.zeros((len(values), values.shape[1] * at.INPUT))
    for row in range(len(values)):
        for k in range(found.shape[1]):
            found[row, k] = found[max(row - 1, 0), k]
        for i in range(values.shape[1]):
            take_input(found[row], i, 1.0, values[row, i], not np.isnan(values[row, i]))
    return found


@compiled()
def replay(
    shape: Shape,
    c: Any,
    s: Any,
    weekdays: Any,
    first: int,
    series: Any,
    inputs: Any,
    latest: Any,
    answers: Any,
    flags: Any,
    trace: Any,
    stride: int,
) -> None:
    """One sensor's rows, from step `first`. Each row's forecast uses those up to its `latest`.

    series: (rows, 5) the reading, its exposure, and `pooled`.
    answers: (rows, 5) the mean, variance, floor and ceiling; and a stuck sensor's value, or NaN.
    trace: for training, (rows, PATH + 2 + HORIZONS) the path, MEAN and spread after each reading;
        and at every `stride`th row, the iterated forecast at each horizon.
    """
    path, x, effects = np.zeros(at.PATH), np.zeros(FEATURES), np.zeros(at.MAX_INPUTS)
    last, late, wanted = first * 0 - 1, first * 0, 0  # Literals would have numba compile all twice.
    for row in range(-1, len(series)):
        step, reading, exposure = first + row, series[row, 0], series[row, 1]
        if row >= 0 and not np.isnan(reading) and exposure > 0:
            given = inputs[row]
            flags[row] = observe(
                shape, c, s, weekdays, last, step, reading, exposure, given, late, path, x, effects
            )
            last = last if flags[row] & at.STUCK else step
        if len(trace) and row >= 0 and last == step:
            for k in range(at.PATH):
                trace[row, k] = path[k] = s[k]
            trace[row, at.PATH], trace[row, at.PATH + 1] = s[at.MEAN], _spread(shape, c, s, step)
            passed = step
            for k in range(0 if row % stride else at.HORIZONS):
                while passed < step + horizon(shape.period, k):
                    passed += 1
                    _iterate(c, s, path, _profile(shape, c, s, weekdays, passed), x)
                trace[row, at.PATH + 2 + k] = path[at.VALUE]
        while wanted < len(latest) and latest[wanted] <= row:
            pooled = series[wanted, 2], series[wanted, 3], series[wanted, 4]
            step, exposure, given = first + wanted, series[wanted, 1], inputs[wanted]
            found = forecast(
                shape, c, s, weekdays, last, step, exposure, given, late, pooled, path, x
            )
            answers[wanted, 0], answers[wanted, 1] = found[0], found[1]
            answers[wanted, 2], answers[wanted, 3] = found[2], found[3]
            answers[wanted, 4] = s[at.READING] if found[4] else np.nan
            wanted += 1
