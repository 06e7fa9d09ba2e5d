"""An online forecaster's defences against faults: outliers' weights, stuck runs, and limits.

`c` is the learner's constants and `s` its state; layout.py, imported as `at`, has their indices.
"""

from typing import Any

from kriglet.trainer.core.jit import jitable
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner.layout import Shape
from kriglet.trainer.network.learner.scalars import ratio


@jitable
def is_stuck(c: Any, s: Any) -> Any:
    """Whether a run of one value has more repeats, weighted, than 3 × any sound run's + 4."""
    return c[at.INVERSE_FREEDOM] != 0 and s[at.REPEATS] > s[at.LONGEST_RUN] * 3 + 4


@jitable
def note_reading(c: Any, s: Any, reading: Any, residual: Any) -> Any:
    """Drop a limit that the reading passes, and add a repeat's evidence. True for a repeat."""
    previous = s[at.READING]
    s[at.READING] = reading
    reading = s[at.READING]
    if reading < s[at.FLOOR]:
        s[at.FLOOR] = -at.NO_LIMIT
    if reading > s[at.CEILING]:
        s[at.CEILING] = at.NO_LIMIT
    if reading != previous:
        if s[at.REPEATS] > s[at.LONGEST_RUN] and not is_stuck(c, s):
            s[at.LONGEST_RUN], s[at.RESTING] = s[at.REPEATS], previous
        s[at.REPEATS] = 0
    elif reading == s[at.FLOOR]:  # Zeros at night are no evidence.
        variance = s[at.SCORES_AT + (at.HORIZONS - 1) * at.SCORE + at.VARIANCE]
        s[at.REPEATS] += ratio(residual * residual, residual * residual + variance)
    elif reading != s[at.CEILING] and reading != s[at.RESTING]:
        s[at.REPEATS] += 1
    return reading == previous


@jitable
def is_total(s: Any) -> Any:
    """Whether the readings are a running total: no accepted one has fallen, but by a reset."""
    return s[at.TOTAL] > -at.NO_LIMIT


@jitable
def note_total(s: Any, may_fall: bool) -> None:
    """Take the last reading as accepted. may_fall: it is the first, or confirms a jump."""
    if is_total(s):
        s[at.TOTAL] = s[at.READING] if may_fall or s[at.READING] >= s[at.TOTAL] else -at.NO_LIMIT


@jitable
def student_weight(shape: Shape, c: Any, s: Any, error: Any, gap: int, rounding: Any) -> Any:
    """The Student-t weight 1 / (1 + z² / ν), with z the error over the sensor's largest of late.

    That scale is wider after a gap, and while the learner has seen under a day.
    """
    warm_up, size = ratio(shape.period + 8, s[at.COUNT]), s[at.LARGEST_ERROR]
    size = size if size > rounding else size * 0
    squared = ratio(error * error, size * size * gap * (warm_up * warm_up + 1))
    if gap == 1:
        grown = min(abs(error), size * 1.5) if warm_up < 1 and size > 0 else abs(error)
        s[at.LARGEST_ERROR] = max(size - size * c[at.LEVEL_RATE] * (1 / 64), grown)
    return ratio(1, squared * c[at.INVERSE_FREEDOM] + 1)
