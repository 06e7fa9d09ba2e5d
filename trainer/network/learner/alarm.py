"""The alarm: three signals, whose thresholds adapt to the rate of false alarms that was set."""

from typing import Any

from kriglet.trainer.core.jit import jitable
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner.layout import Shape
from kriglet.trainer.network.learner.scalars import clip, ratio, update_mean

EVENT_STEPS = 12  # Signals this close together are one event.
_ESCALATION = 4  # times an event's largest spike, from which a spike is an event of its own
RECORDS_AT = at.SIGNALS_AT + (at.SIGNALS - 1) * at.SIGNAL


@jitable
def _adapt_threshold(c: Any, s: Any, own: int, score: Any, starts_event: bool) -> Any:
    """Each event raises a threshold by an eighth to a half. It decays by an eighth in the time that
    the user set, times SIGNALS, so in the long run no more alarms come than were asked for."""
    threshold = s[own + at.THRESHOLD]
    if starts_event:
        threshold = clip(score, threshold * 1.125, threshold * 1.5)
    s[own + at.THRESHOLD] = threshold - threshold * c[at.ALARM_DECAY]
    return threshold


@jitable
def standard_score(c: Any, s: Any, k: int, accepted: Any, rejected: Any, rounding: Any) -> Any:
    """Of signal k. rejected: the part of its value that the Student-t weight took off."""
    own, rate = at.SIGNALS_AT + k * at.SIGNAL, max(ratio(1, s[at.COUNT]), c[at.LEVEL_RATE] / 16)
    before = accepted - s[own + at.SIGNAL_MEAN]
    update_mean(s, own + at.SIGNAL_MEAN, accepted, rate)
    after = accepted - s[own + at.SIGNAL_MEAN]
    update_mean(s, own + at.SIGNAL_VARIANCE, before * after, rate)
    return ratio(abs(after + rejected), abs(s[own + at.SIGNAL_VARIANCE]) ** 0.5 + rounding)


@jitable
def is_over(c: Any, s: Any, k: int, score: Any, young: bool) -> Any:
    """Whether a signal's standard score is over its threshold, and over its last event's peak.

    young: in the first day.
    The peak decays four times as fast. It keeps an event's aftermath from being a new event.
    """
    own = at.SIGNALS_AT + k * at.SIGNAL
    peak, in_event = s[own + at.PEAK], s[at.QUIET] < EVENT_STEPS
    over = score > max(s[own + at.THRESHOLD], peak)
    threshold = _adapt_threshold(c, s, own, score, over and (young or not in_event))
    if over and not young:
        peak = min(score, threshold * 3)
    s[own + at.PEAK] = peak - peak * c[at.ALARM_DECAY] * 4
    # A slow departure is one event for as long as it stands out.
    return (over or (k == at.SLOW_DEPARTURE and score > 2 and in_event)) and not young


@jitable
def escalates(s: Any, score: Any) -> Any:
    """Whether a spike's score dwarfs its threshold, and all others of the present event."""
    peak = s[RECORDS_AT + at.EVENT_PEAK]
    if s[at.QUIET] < EVENT_STEPS and score <= peak:
        return False
    s[RECORDS_AT + at.EVENT_PEAK] = score
    return peak > 0 and score > max(peak, s[at.SIGNALS_AT + at.THRESHOLD]) * _ESCALATION


@jitable
def restart_alarm(s: Any, value: Any) -> None:
    """A first reading past the records, as a trend's is, starts an event with no alarm.

    The next reading, which is forecast from no real changes, only sets that event's peak.
    """
    s[RECORDS_AT + at.EVENT_PEAK] = 0
    if value != clip(value, s[RECORDS_AT + at.LOWEST], s[RECORDS_AT + at.HIGHEST]):
        s[at.QUIET] = 0


@jitable
def is_record(c: Any, s: Any, accepted: Any, rejected: Any, rounding: Any, young: bool) -> Any:
    """Whether a reading passes the record low or high by over the threshold, as a share of their
    range. Only what was accepted sets a record, so a glitch does not hide later ones."""
    low, high, value = s[RECORDS_AT + at.LOWEST], s[RECORDS_AT + at.HIGHEST], accepted + rejected
    s[RECORDS_AT + at.LOWEST], s[RECORDS_AT + at.HIGHEST] = min(low, accepted), max(high, accepted)
    score = ratio(max(value - high, low - value) - rounding, high - low + rounding)
    over = not young and score > s[RECORDS_AT + at.THRESHOLD]
    _adapt_threshold(c, s, RECORDS_AT, score, over and s[at.QUIET] >= EVENT_STEPS)
    return over


@jitable
def alarm_flag(shape: Shape, s: Any, sudden: bool, slow: bool) -> int:
    """Once for each event. A slow departure within half a day of an event is its aftermath."""
    quiet, aftermath = s[at.QUIET], max(shape.period // 2, EVENT_STEPS)
    s[at.QUIET] = 0 if sudden or slow else min(quiet + 1, aftermath)
    return at.ALARM if (sudden and quiet >= EVENT_STEPS) or (slow and quiet >= aftermath) else 0
