"""Raises the alarm once for each unusual event in a sensor's readings.

There are three signals: the standard scores of the one-step error (a spike) and of a running mean
of the residual (a slow departure), and the margin past a record high or low. Each has a threshold
that adapts, so as to keep to the rate of false alarms that was set.

`c` is the learner's constants and `s` its state; layout.py, imported as `at`, has their indices.
"""

from typing import Any

from kriglet.trainer.core.jit import jitable
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner.layout import Shape
from kriglet.trainer.network.learner.scalars import clip, ratio, update_mean

EVENT_STEPS = 12  # Signals this close together are one event.
_ESCALATION = 4  # times an event's largest spike, from which a spike is an event of its own


@jitable
def _adapt_threshold(c: Any, s: Any, index: int, score: Any, starts_event: bool) -> Any:
    """Raise the threshold s[index] by an eighth to a half at an event, and then let it decay.

    It decays by an eighth in SIGNALS times the period that the user set, so in the long run no more
    alarms come than were asked for.
    """
    threshold = s[index]
    if starts_event:
        threshold = clip(score, threshold * 1.125, threshold * 1.5)
    s[index] = threshold - threshold * c[at.ALARM_DECAY]
    return threshold


@jitable
def standard_score(c: Any, s: Any, k: int, accepted: Any, rejected: Any, rounding: Any) -> Any:
    """|value − mean| / deviation for signal k, with value = accepted + rejected.

    Only the part that the Student-t weight accepted updates the running mean and variance.
    """
    base, rate = at.SIGNALS_AT + k * at.SIGNAL, max(ratio(1, s[at.COUNT]), c[at.LEVEL_RATE] / 16)
    before = accepted - s[base + at.SIGNAL_MEAN]
    update_mean(s, base + at.SIGNAL_MEAN, accepted, rate)
    after = accepted - s[base + at.SIGNAL_MEAN]
    update_mean(s, base + at.SIGNAL_VARIANCE, before * after, rate)
    return ratio(abs(after + rejected), abs(s[base + at.SIGNAL_VARIANCE]) ** 0.5 + rounding)


@jitable
def is_over(c: Any, s: Any, k: int, score: Any, warming_up: bool) -> Any:
    """Whether a signal's standard score is over its threshold, and over its last event's peak.

    The peak, which decays four times as fast, keeps an event's aftermath from being a new event.
    While `warming_up`, in the first day, thresholds adapt but nothing is over them.
    """
    own = at.SIGNALS_AT + k * at.SIGNAL
    peak, in_event = s[own + at.PEAK], s[at.QUIET] < EVENT_STEPS
    over = score > max(s[own + at.THRESHOLD], peak)
    starts_event = over and (warming_up or not in_event)
    threshold = _adapt_threshold(c, s, own + at.THRESHOLD, score, starts_event)
    if over and not warming_up:
        peak = min(score, threshold * 3)
    s[own + at.PEAK] = peak - peak * c[at.ALARM_DECAY] * 4
    # A slow departure is one event for as long as it stands out.
    return (over or (k == at.SLOW_DEPARTURE and score > 2 and in_event)) and not warming_up


@jitable
def escalates(s: Any, score: Any) -> Any:
    """Whether a spike's score dwarfs its threshold, and all others of the present event."""
    peak = s[at.LARGEST_SPIKE]
    if s[at.QUIET] < EVENT_STEPS and score <= peak:
        return False
    s[at.LARGEST_SPIKE] = score
    return peak > 0 and score > max(peak, s[at.SIGNALS_AT + at.THRESHOLD]) * _ESCALATION


@jitable
def restart_alarm(s: Any, value: Any) -> None:
    """A first reading past the records, as a trend's is, starts an event with no alarm.

    The next reading, which is forecast from no real changes, only sets that event's peak.
    """
    s[at.LARGEST_SPIKE] = 0
    if value != clip(value, s[at.LOWEST], s[at.HIGHEST]):
        s[at.QUIET] = 0


@jitable
def is_record(c: Any, s: Any, accepted: Any, rejected: Any, rounding: Any, warming_up: bool) -> Any:
    """Whether (the margin past the record low or high) / (their range) is over its threshold."""
    # Only what was accepted sets a record, so a glitch does not hide later ones.
    low, high, value = s[at.LOWEST], s[at.HIGHEST], accepted + rejected
    s[at.LOWEST], s[at.HIGHEST] = min(low, accepted), max(high, accepted)
    score = ratio(max(value - high, low - value) - rounding, high - low + rounding)
    over = not warming_up and score > s[at.RECORD_THRESHOLD]
    _adapt_threshold(c, s, at.RECORD_THRESHOLD, score, over and s[at.QUIET] >= EVENT_STEPS)
    return over


@jitable
def alarm_flag(shape: Shape, s: Any, sudden: bool, slow: bool) -> int:
    """ALARM if an event starts. A slow departure within half a day of one is its aftermath."""
    quiet, aftermath = s[at.QUIET], max(shape.period // 2, EVENT_STEPS)
    s[at.QUIET] = 0 if sudden or slow else min(quiet + 1, aftermath)
    return at.ALARM if (sudden and quiet >= EVENT_STEPS) or (slow and quiet >= aftermath) else 0
