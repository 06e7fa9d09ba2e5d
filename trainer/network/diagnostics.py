"""The warnings of training and forecasting, and the table of faults in a summary.

They name dead, stuck and glitching sensors, days and hours with no reading, levels that have moved
since training, and intervals that cover too few readings.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, IntArray
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.readings import Readings
from kriglet.trainer.network.data.schedule import Intervals, Schedule
from kriglet.trainer.network.forecasters import ForecastRun
from kriglet.trainer.network.learner import layout
from kriglet.trainer.network.learner.learner import Learners
from kriglet.trainer.network.missing import column_means
from kriglet.trainer.network.pooled import replay
from kriglet.trainer.network.pooled.features import level_shift
from kriglet.trainer.network.pooled.forecaster import PooledForecaster
from kriglet.trainer.network.pooled.layout import ACCEPTED, CONFIRMED, STUCK
from kriglet.trainer.network.pooled.replay import Trace
from kriglet.trainer.network.stats.faults import Fault, Screening, list_faults
from kriglet.trainer.network.stats.scorecard import Scorecard
from kriglet.trainer.tables.cells.names import counted, listed, quoted

log = logging.getLogger(__name__)

_MAX_NAMED = 5  # sensors in one warning
# The pooled regression's share in a forecast, under which its drift does not matter.
_MIN_POOLED_SHARE = 0.25
_SHIFTED_SHARE, _SHIFTED_UNITS = 0.3, 1.5  # the least shift to report: relative, or in scales
# Of 50 readings, true 95 % intervals cover under 85 % about once in 300 times.
_MIN_COVERAGE, _MIN_SCORED = 0.85, 50


@contextmanager
def silenced() -> Iterator[None]:
    """For a fit to part of a table, whose faults and missing days are not the whole table's."""
    log.addFilter(drop := lambda _: False)
    try:
        yield
    finally:
        log.removeFilter(drop)


def fault_rows(
    faults: Sequence[Fault], sensors: Sequence[str], clock: Clock
) -> list[dict[str, Any]]:
    """A row for each sensor and kind of fault, with its longest. The most steps come first."""
    groups = defaultdict(list)
    for fault in faults:
        groups[fault.sensor, fault.kind].append(fault)
    rows: list[dict[str, Any]] = []
    for (sensor, kind), own in groups.items():
        longest = max(own, key=lambda fault: (fault.last - fault.first, abs(fault.value)))
        first, last = clock.times(np.array([longest.first, longest.last])).format()
        steps = sum(fault.last - fault.first + 1 for fault in own)
        row = {"sensor": sensors[sensor], "fault": kind, "times": len(own), "steps": steps}
        rows.append(row | {"value": longest.value, "from": first, "to": last})
    return sorted(rows, key=lambda row: -row["steps"])


def warn_of_faults(readings: Readings, faults: Sequence[Fault], outcome: str) -> None:
    """Name the worst. `outcome` is a sentence on what became of such readings."""
    rows = fault_rows(faults, readings.sensors, readings.clock)
    for row in rows[:_MAX_NAMED]:
        what = {"dead": "is dead at", "stuck": "is stuck at", "glitch": "has a glitch of"}
        when = f"from {row['from']} to" if row["from"] != row["to"] else "at"
        when += f" {row['to']}"
        more = f", and {counted(row['times'] - 1, 'time')} more" if row["times"] > 1 else ""
        log.warning(
            "%s: sensor %s %s %.10g %s%s. %s",
            *(readings.name, quoted(row["sensor"]), what[row["fault"]], row["value"], when, more),
            outcome,
        )
    if others := list(dict.fromkeys(row["sensor"] for row in rows[_MAX_NAMED:])):
        log.warning("%s: there are lesser faults at %s.", readings.name, listed(others, _MAX_NAMED))


def unseen_days(readings: Readings, types: IntArray) -> list[int]:
    """The weekdays with no reading. A warning names them, and a holiday with no day to follow."""
    clock = readings.clock
    unseen = np.setdiff1d(np.arange(clock.week), clock.weekday(readings.read_steps)).tolist()
    if unseen:
        log.warning(
            "%s has no readings on %s, so those days are forecast like the others.",
            *(readings.name, ", ".join(clock.day_names()[day] for day in unseen)),
        )
    if clock.holidays and (not types.any() or clock.rest_day in unseen):
        log.warning(
            "%s shows no day of rest, so a --holiday is forecast like any other day. "
            "Train on weekends too, or name the day of rest with --day-types.",
            readings.name,
        )
    return unseen


def remark_on_training(readings: Readings, screening: Screening) -> None:
    """Log any faults, limits, hours with no reading, and readings that look like directions."""
    dead = [fault for fault in screening.faults if fault.kind != "glitch"]
    brief = [fault for fault in screening.faults if fault.kind == "glitch"]
    warn_of_faults(readings, dead, "Training takes such readings as missing (--keep-outliers).")
    warn_of_faults(readings, brief, "Training gives such readings little weight (--keep-outliers).")
    names, clock = np.array(readings.sensors, object), readings.clock
    if len(limited := np.flatnonzero(np.isfinite(screening.limits[1]))):
        first = limited[0]
        log.info(
            "%s: no forecast will pass a limit that the readings keep to, until a reading does: "
            "%.10g for %s%s.",
            *(readings.name, screening.limits[1, first], quoted(names[first])),
            f", and others for {counted(len(limited) - 1, 'sensor')}" * (len(limited) > 1),
        )
    if unseen := clock.period - len(np.unique(readings.read_steps % clock.period)):
        log.warning(
            "%s never has a reading at %d of the day's %d steps, so forecasts for those hours are "
            "guesses. If the value there is known, such as 0 at night, add those rows.",
            *(readings.name, unseen, clock.period),
        )
    # A direction lies within one turn, and now and then jumps by nearly all of it.
    values = readings.values
    jumps = np.abs(np.diff(values, axis=0))
    turning = np.sum(jumps > 300, axis=0) > 2 + 2 * np.sum((jumps > 150) & (jumps <= 300), axis=0)
    if (turning := turning & (np.fmin.reduce(values) >= 0) & (np.fmax.reduce(values) <= 360)).any():
        log.warning(
            "%s: %s looks like a direction in degrees, but is forecast as a plain number, with "
            "359 far from 1. Forecast its sine and its cosine instead.",
            *(readings.name, listed(list(names[turning]), _MAX_NAMED)),
        )


def warn_of_coverage(card: Scorecard, clock: Clock) -> None:
    """Warn of the nearest horizon whose intervals held too few readings.

    Errors n steps ahead overlap, so that horizon needs n times as many readings to be judged.
    """
    for row in card.by_horizon(clock):
        if card.counts.sum() >= _MIN_SCORED * row["steps"] and row["coverage"] < _MIN_COVERAGE:
            log.warning(
                "%s ahead, the 95 %% intervals held only %.0f %% of the readings that were scored. "
                "Expect them to be too narrow. More days of training may help.",
                *(row["ahead"], 100 * row["coverage"]),
            )
            return


def warn_of_forecasts(
    readings: Readings,
    schedule: Schedule,
    pooled: PooledForecaster | None,
    learners: Learners | None,
    run: ForecastRun,
    intervals: Intervals,
) -> None:
    """Warn of faults, missing inputs, levels that moved, and a model that no longer fits."""
    if run.flags is None:
        assert run.trace
        verdicts = run.trace.verdicts
        stuck, outliers, confirming = verdicts == STUCK, verdicts > CONFIRMED, verdicts == CONFIRMED
    else:
        flags = layout.STUCK, layout.DOUBTED, layout.CONFIRMED
        stuck, outliers, confirming = (run.flags & flag > 0 for flag in flags)
    glitches = _unconfirmed(outliers & ~stuck, confirming, ~np.isnan(schedule.values))
    faults = list_faults(schedule.steps, schedule.values, stuck, glitches)
    warn_of_faults(readings, faults, "The forecasts give such readings little weight.")
    if schedule.inputs is not None:
        future = schedule.steps > schedule.steps[schedule.latest[-1]]
        lacking = int(np.isnan(schedule.inputs[future]).any(axis=1).sum())
        # Every table is forecast one step on, asked or not, and the last inputs nearly do for that.
        if lacking and future.sum() > 1:
            log.warning(
                "%s lacks the inputs of %s after its last reading, so those intervals are wider. "
                "Add rows with the time and the inputs, and no reading.",
                *(readings.name, counted(lacking, "step")),
            )
    if pooled and run.trace:
        matters = not learners or learners.constants[0, layout.POOLED_SHARE] > _MIN_POOLED_SHARE
        pooled = pooled.with_newcomers(len(readings.sensors) - len(pooled.params))
        _warn_of_drift(readings, schedule, pooled, run.trace, intervals, matters)


def _warn_of_drift(
    readings: Readings,
    schedule: Schedule,
    pooled: PooledForecaster,
    trace: Trace,
    intervals: Intervals,
    matters: bool,
) -> None:
    """Warn if the readings are no longer like those that the pooled regression was fitted to.

    matters: False if that regression has too small a share in the forecasts to spoil them.
    """
    verdicts, names = trace.verdicts, np.array(readings.sensors, object)
    accepted, rules = np.isin(verdicts, (ACCEPTED, CONFIRMED)), pooled.rules
    untrained = pooled.params["initial_error"] > 1
    working = np.where(accepted, schedule.values, np.nan)
    if (woken := untrained & (np.fmax.reduce(working) > np.fmin.reduce(working))).any():
        log.warning(
            "%s: the model never saw %s working, so the forecasts start from a typical sensor's "
            "and follow the readings. Train again once there are a few weeks of them.",
            *(readings.name, listed(list(names[woken]), _MAX_NAMED)),
        )
    recent = accepted & (np.cumsum(accepted[::-1], axis=0)[::-1] <= max(readings.clock.period, 24))
    stats = np.where(recent, trace.stats.astype(float), np.nan)
    levels = np.where(recent.any(axis=0), column_means(stats[replay.LEVEL]), rules.proportional)
    errors = np.where(recent.any(axis=0), column_means(stats[replay.ERROR]), 1)
    offsets = level_shift(rules, pooled.params, levels)
    least = max(rules.usual_level, _SHIFTED_SHARE if rules.proportional else _SHIFTED_UNITS)
    shifted = np.flatnonzero((offsets > least) & ~untrained)
    most_moved = 2 * len(shifted) > recent.any(axis=0).sum()
    if len(shifted) and (matters or not most_moved):
        worst = shifted[np.argsort(-offsets[shifted])][:_MAX_NAMED]
        form = "{} (× {:.2g})" if rules.proportional else "{} ({:+.3g})"
        moves = ", ".join(form.format(quoted(names[j]), levels[j]) for j in worst)
        log.warning(
            "%s: the level has moved since training at %s: %s%s. The forecasts follow it.",
            *(readings.name, counted(len(shifted), "sensor"), moves),
            ", …" * (len(shifted) > len(worst)),
        )
    inside = intervals.covers(schedule.values)[accepted]
    error = np.median(errors[~untrained])
    reasons = {
        "most sensors' levels have moved": most_moved,
        f"recent errors are {np.sqrt(error):.1f} times their usual size": error > rules.rare_error,
        f"the 95 % intervals hold {100 * inside.sum() / max(len(inside), 1):.0f} % of them": (
            len(inside) >= _MIN_SCORED and inside.mean() < _MIN_COVERAGE
        ),
    }
    if matters and (found := [reason for reason, holds in reasons.items() if holds]):
        log.warning(
            "%s: the model no longer fits these readings: %s. Train it again on recent ones.",
            *(readings.name, ", and ".join(found)),
        )


def _unconfirmed(outliers: BoolArray, confirming: BoolArray, seen: BoolArray) -> BoolArray:
    """Outliers, less those that a later one showed to be the start of a real change."""
    for j in np.flatnonzero(outliers.any(axis=0)):
        ends = np.flatnonzero(seen[:, j] & (~outliers[:, j] | confirming[:, j]))
        rows = np.flatnonzero(outliers[:, j])
        # Of the very last readings it is too early to say.
        outliers[rows, j] = ~np.r_[confirming[ends, j], True][np.searchsorted(ends, rows)]
    return outliers
