"""Replays a table of readings through one sensor's online forecaster, compiled for floats.

steps.py has the method, and says what `c`, `s` and `weekdays` are.
"""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from kriglet.trainer.core.jit import compiled
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner.baseline import profile_at, take_input, variance_ratio_at
from kriglet.trainer.network.learner.layout import FEATURES, Shape
from kriglet.trainer.network.learner.regressions import horizon, iterate
from kriglet.trainer.network.learner.steps import forecast, observe


def _drop_stale_code(folder: Path) -> None:
    """numba renews a function's cache only when its own file changes, not those that it calls."""
    with suppress(OSError, ValueError):
        newest = max(source.stat().st_mtime for source in folder.glob("*.py"))
        for index in folder.glob("__pycache__/*.nbi"):
            if index.stat().st_mtime < newest:
                index.unlink()


_drop_stale_code(Path(__file__).parent)


@compiled()
def smooth_inputs(values: Any) -> Any:
    """(rows, inputs · INPUT) what a learner is given at each row, for (rows, inputs) values."""
    smoothed = np.zeros((len(values), values.shape[1] * at.INPUT))
    for row in range(len(values)):
        for k in range(smoothed.shape[1]):
            smoothed[row, k] = smoothed[max(row - 1, 0), k]
        for i in range(values.shape[1]):
            take_input(smoothed[row], i, 1.0, values[row, i], not np.isnan(values[row, i]))
    return smoothed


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
    """Take the rows from step `first` on. Each row's forecast uses those up to its `latest`.

    series: (rows, 5) the reading, its exposure, and the `pooled` that `forecast` takes.
    answers: (rows, 5) the mean, variance, floor and ceiling; and a stuck sensor's value, or NaN.
    trace: for training, (rows, PATH + 2 + HORIZONS) the path, MEAN and variance ratio after each
        reading; and at every `stride`th row, the iterated forecast at each horizon.
    """
    path, x, effects = np.zeros(at.PATH), np.zeros(FEATURES + 1), np.zeros(at.MAX_INPUTS)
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
            trace[row, at.PATH] = s[at.MEAN]
            trace[row, at.PATH + 1] = variance_ratio_at(shape, c, s, step)
            passed = step
            for k in range(0 if row % stride else at.HORIZONS):
                while passed < step + horizon(shape.period, k):
                    passed += 1
                    iterate(c, s, path, profile_at(shape, c, s, weekdays, passed), x)
                trace[row, at.PATH + 2 + k] = path[at.VALUE]
        while wanted < len(latest) and latest[wanted] <= row:
            pooled = series[wanted, 2], series[wanted, 3], series[wanted, 4]
            step, exposure, given = first + wanted, series[wanted, 1], inputs[wanted]
            out = forecast(
                shape, c, s, weekdays, last, step, exposure, given, late, pooled, path, x
            )
            answers[wanted, 0], answers[wanted, 1] = out[0], out[1]
            answers[wanted, 2], answers[wanted, 3] = out[2], out[3]
            answers[wanted, 4] = s[at.READING] if out[4] else np.nan
            wanted += 1
