"""The two regressions of a sensor's online forecaster, for its transformed readings z.

The autoregression predicts the next change of z, is iterated, and keeps learning. The direct
regressions predict z at each horizon, and are fitted only in training (else `shape.rows` is 0).
Their features `x` come from a `path`: the last changes of z, its profile (the usual z at that
time), and running means of the residual about that.

`c` is the learner's constants and `s` its state; layout.py, imported as `at`, has their indices.
"""

from typing import Any

from kriglet.trainer.core.jit import jitable
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner.baseline import profile_at
from kriglet.trainer.network.learner.layout import FEATURES, Shape
from kriglet.trainer.network.learner.scalars import clip, ratio, update_mean

FAST_RATE = 1 / 4  # The residual's FAST mean remembers about 4 steps.
_RIDGE = 0.5  # error variances. With 5, a tide trained on 20 rows is 8 % worse.
_CONSTANT_RIDGE = 5  # The constant's prior is as strong as this many readings with no drift.


@jitable
def horizon(period: int, k: int) -> int:
    """The steps ahead at which forecasts are scored: 1, 3, 6, 12, and two more up to a day."""
    longest = min(max(period, 24), 288)
    return (1, 3, 6, 12, max(longest // 4, 18), longest)[k]


@jitable
def direct_row(period: int, steps: int) -> int:
    """The direct regression for a horizon. Past EVERY_HORIZON, as many again are evenly spaced."""
    longest, every = horizon(period, at.HORIZONS - 1), at.EVERY_HORIZON
    steps, stride = min(steps, longest), max((longest - 1) // every, 1)
    return steps - 1 if steps <= every else every - 1 + (steps - every + stride // 2) // stride


@jitable
def load_path(path: Any, s: Any, start: int) -> None:
    for k in range(at.PATH):
        path[k] = s[start + k]


@jitable
def store_path(s: Any, start: int, path: Any) -> None:
    for k in range(at.PATH):
        s[start + k] = path[k]


@jitable
def set_features(path: Any, profile: Any, x: Any) -> None:
    residual = path[at.VALUE] - path[at.PROFILE]
    x[at.X_PROFILE_CHANGE] = profile - path[at.PROFILE]
    x[at.X_LAST_PROFILE_CHANGE] = path[at.PROFILE_CHANGE]
    x[at.X_FAST], x[at.X_LEVEL] = residual - path[at.FAST], residual - path[at.LEVEL]
    x[at.CONSTANT_FEATURE] = profile * 0 + 1
    for k in range(at.LAGS):
        x[at.CONSTANT_FEATURE + 1 + k] = path[at.CHANGES + k]


@jitable
def _dot(weights: Any, start: int, x: Any) -> Any:
    total = weights[start] * x[0]
    for k in range(1, FEATURES):
        total += weights[start + k] * x[k]
    return total


@jitable
def next_change(s: Any, x: Any) -> Any:
    """w · x, within twice the largest change of late, so that unstable weights cannot explode."""
    limit = s[at.LARGEST_CHANGE] * 2 + abs(x[at.X_PROFILE_CHANGE])
    return clip(_dot(s, at.WEIGHTS_AT, x), -limit, limit)


@jitable
def extend_path(path: Any, change: Any, profile: Any, level_rate: Any) -> None:
    """Move the path one step on, by this change of z."""
    for k in range(at.LAGS - 1, 0, -1):
        path[at.CHANGES + k] = path[at.CHANGES + k - 1]
    path[at.CHANGES], path[at.VALUE] = change, path[at.VALUE] + change
    path[at.PROFILE_CHANGE], path[at.PROFILE] = profile - path[at.PROFILE], profile
    update_mean(path, at.FAST, path[at.VALUE] - profile, FAST_RATE)
    update_mean(path, at.LEVEL, path[at.VALUE] - profile, level_rate)


@jitable
def iterate(c: Any, s: Any, path: Any, profile: Any, x: Any) -> None:
    """One step of the autoregression, with no reading."""
    set_features(path, profile, x)
    extend_path(path, next_change(s, x), profile, c[at.LEVEL_RATE])


@jitable
def iterated_residual(
    shape: Shape, c: Any, s: Any, weekdays: Any, last: int, step: int, path: Any, x: Any
) -> Any:
    """The autoregression's residual at `step`. It is iterated for two longest horizons at most."""
    load_path(path, s, 0)
    for passed in range(last + 1, min(step, last + 2 * horizon(shape.period, at.HORIZONS - 1)) + 1):
        iterate(c, s, path, profile_at(shape, c, s, weekdays, passed), x)
    return path[at.VALUE] - path[at.PROFILE]


@jitable
def move_mean(s: Any, jump: Any, is_new: bool) -> None:
    """Move the long-run mean with a jump of the level that is larger than any recent error.

    Unless `is_new`, the reading was in training, and the mean already holds the jump.
    """
    if is_new and abs(jump) > s[at.LARGEST_ERROR]:
        s[at.MEAN] += jump


@jitable
def restart_path(c: Any, s: Any, z: Any, profile: Any, is_new: bool) -> None:
    """Start the path at a first reading, or at one after a long silence, when the level is unknown.

    With e the reading's error about the old level and σ² the usual variance of that, the level
    moves by e · e⁴ / (e⁴ + (3 σ)⁴): hardly for an ordinary error, and fully for a far one. The move
    may be a glitch's, so it widens the next forecast, and the next reading can take it back.
    The earlier changes are taken to be the trend's slope, which the level's lag gives.
    """
    error = z - profile - s[at.LEVEL] - s[at.LEVEL_LAG]
    square, limit = error * error, s[at.LEVEL_VARIANCE] * 9
    move = error * ratio(square * square, square * square + limit * limit)
    s[at.LEVEL] += move
    move_mean(s, move, is_new)
    s[at.REJECTED], s[at.OUTLIER_VARIANCE] = -move, move * move
    s[at.VALUE], s[at.PROFILE], s[at.FAST], s[at.PROFILE_CHANGE] = z, profile, z - profile, 0
    for k in range(at.LAGS):
        s[at.CHANGES + k] = s[at.LEVEL_LAG] * c[at.LEVEL_RATE]
    for trial in range(at.TRIALS):
        s[at.TRIALS_AT + trial * at.TRIAL + at.AGE] = 0


@jitable
def learn_weights(c: Any, s: Any, x: Any, weight: Any) -> None:
    """Recursive least squares that forgets, by Givens rotations without square roots.

    x: the features and then the target; it is overwritten. With Σ weight · x xᵀ + Λ = Rᵀ D R and R
    unit upper triangular, the weights solve R w = θ. The state holds D without the ridge Λ, so
    forgetting leaves the ridge whole. Unlike Σ x xᵀ, these factors suit a node's 23 bits.
    """
    keep, cell = 1 - min(c[at.LEVEL_RATE] / 4, 1 / 1024), at.FACTOR_AT
    ridge = s[at.SCORES_AT + at.VARIANCE] * _RIDGE
    for i in range(FEATURES):
        old, added = s[cell] * keep, weight * x[i] * x[i]
        s[cell] = old + added
        old += _CONSTANT_RIDGE if i == at.CONSTANT_FEATURE else ridge
        scale = ratio(weight, old + added)
        gain, weight = scale * x[i], scale * old
        for j in range(i + 1, FEATURES + 1):
            x[j] -= x[i] * s[cell + j - i]
            s[cell + j - i] += gain * x[j]
        cell += FEATURES + 1 - i
    for i in range(FEATURES - 1, -1, -1):
        cell -= FEATURES + 1 - i
        x[i] = s[cell + FEATURES - i]
        for j in range(i + 1, FEATURES):
            x[i] -= s[cell + j - i] * x[j]
        s[at.WEIGHTS_AT + i] = x[i]


@jitable
def _direct_start(shape: Shape, steps: int) -> int:
    row = min(direct_row(shape.period, steps), shape.rows - 1)
    return int(at.CURVES_AT + 2 * shape.inputs * at.CURVE + row * at.DIRECT_WEIGHTS)


@jitable
def direct_from(shape: Shape, c: Any, s: Any, path: Any, steps: int, x: Any) -> Any:
    """The direct forecast is this plus `direct_to`. Untrained, it is the profile at its mean."""
    if not shape.rows:
        return s[at.MEAN]
    start = _direct_start(shape, steps)
    set_features(path, path[at.VALUE] * 0, x)
    return path[at.VALUE] + _dot(c, start, x) + c[start + FEATURES] * (path[at.LEVEL] - s[at.MEAN])


@jitable
def direct_to(shape: Shape, c: Any, steps: int, profile: Any) -> Any:
    """The direct forecast's term in the profile at the step that is forecast."""
    return c[_direct_start(shape, steps) + FEATURES + 1] * profile if shape.rows else profile
