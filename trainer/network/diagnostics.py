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

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.network.data.clock import Clock, length_text
from kriglet.trainer.network.data.readings import Readings
from kriglet.trainer.network.data.schedule import Intervals, Schedule
from kriglet.trainer.network.forecasters import ForecastRun
from kriglet.trainer.network.learner import layout
from kriglet.trainer.network.learner.learner import Learners
from kriglet.trainer.network.missing import column_means, count_seen
from kriglet.trainer.network.pooled import replay
from kriglet.trainer.network.pooled.features import level_shift
from kriglet.trainer.network.pooled.forecaster import PooledForecaster
from kriglet.trainer.network.pooled.layout import ACCEPTED, CONFIRMED, STUCK
from kriglet.trainer.network.pooled.replay import Trace
from kriglet.trainer.network.stats.faults import Fault, Screening, list_faults
from kriglet.trainer.network.stats.scorecard import Scorecard, cell_scores
from kriglet.trainer.tables.cells.names import counted, listed, quoted

log = logging.getLogger(__name__)

_MAX_NAMED = 5  # sensors in one warning
# The pooled regression's share in a forecast, under which its own errors do not matter.
_MIN_POOLED_SHARE = 0.25
_SHIFTED_SHARE, _SHIFTED_UNITS = 0.3, 1.5  # the least shift to report: relative, or in scales
# Of 50 readings, true 95 % intervals cover under 85 % about once in 300 times.
_MIN_COVERAGE, _MIN_SCORED = 0.85, 50
_WORSE = 1.1  # times a baseline's RMSE. A long record would show a smaller loss that is no matter.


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
                "Expect them to be too narrow. A longer table may help.",
                *(row["ahead"], 100 * row["coverage"]),
            )
            return


def warn_of_baselines(
    clock: Clock,
    forecasts: dict[int, Intervals],
    values: FloatArray,
    profile: FloatArray,
    scored: BoolArray,
    exposure: FloatArray | float = 1,
) -> None:
    """Warn of the first horizon at which a baseline is better by over two standard errors.

    This is the Diebold–Mariano test on each step's squared errors. Those n steps ahead overlap, so
    the variance is Newey and West's, with n − 1 lags. The arguments are those of `Scorecard.of`.
    """
    for ahead, found in forecasts.items() if scored.any() else ():
        cells = np.where(scored, cell_scores(ahead, found, values, profile, exposure), 0)
        own, _, *baselines = cells.sum(axis=2)[:, scored.any(axis=1)]
        for name, other in zip(("the last reading", "the profile"), baselines, strict=True):
            gaps = own - other
            variance = np.sum(np.convolve(gaps - gaps.mean(), np.ones(ahead)) ** 2) / ahead
            if own.sum() > _WORSE**2 * other.sum() and gaps.sum() > 2 * np.sqrt(variance):
                errors = np.sqrt(np.array([own.sum(), other.sum()]) / scored.sum())
                log.warning(
                    "%s ahead, the forecasts are off by %.4g (RMSE), and %s by only %.4g. "
                    "Use that at this horizon, or train on more readings.",
                    *(length_text(ahead * clock.length, clock.is_date), errors[0], name, errors[1]),
                )
                return


def warn_of_readings(readings: Readings, schedule: Schedule, run: ForecastRun) -> FloatArray:
    """Warn of faults and missing inputs. Returns the schedule's values without the faults."""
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
    return np.where(stuck | glitches, np.nan, schedule.values)


def warn_of_drift(
    readings: Readings,
    values: FloatArray,
    profile: FloatArray,
    pooled: PooledForecaster | None,
    learners: Learners | None,
    trace: Trace | None,
    inside: BoolArray,
) -> None:
    """Warn if the (rows, sensors) values, which have no faults, are no longer like training's.

    inside: whether each new reading lay within its forecast's interval.
    """
    clock, names = readings.clock, np.array(readings.sensors, object)
    count = max(clock.period, 4) if clock.month_day else 7 * clock.period  # a year, or a week
    proportional = pooled.rules.proportional if pooled else learners and learners.shape.root
    recent = np.where(_last(~np.isnan(values), count), values, np.nan)
    means, expected = column_means(recent), column_means(profile + 0 * recent)
    levels = (means + 1e-300) / (expected + 1e-300) if proportional else means - expected
    moved, reasons = _halved_or_doubled(recent, profile), {}
    if pooled and trace:
        pooled = pooled.with_newcomers(len(names) - len(pooled.params))
        rules, untrained = pooled.rules, pooled.params["initial_error"] > 1
        accepted = np.isin(trace.verdicts, (ACCEPTED, CONFIRMED))
        values = np.where(accepted, values, np.nan)
        if (woken := untrained & (np.fmax.reduce(values) > np.fmin.reduce(values))).any():
            log.warning(
                "%s: the model never saw %s working, so the forecasts start from a typical "
                "sensor's and follow the readings. Train again once there are a few weeks of them.",
                *(readings.name, listed(list(names[woken]), _MAX_NAMED)),
            )
        # A smaller move counts if the forecaster's own, slower level is beyond training's too.
        last, heard = _last(accepted, max(clock.period, 24)), accepted.any(axis=0)
        slow, errors = (
            np.where(heard, column_means(np.where(last, trace.stats[k], np.nan)), otherwise)
            for k, otherwise in ((replay.LEVEL, rules.proportional), (replay.ERROR, 1))
        )
        least = _SHIFTED_SHARE if proportional else _SHIFTED_UNITS
        beyond = level_shift(rules, pooled.params, slow) > max(rules.usual_level, least)
        moved |= beyond & (level_shift(rules, pooled.params, levels) > least)
        moved &= ~untrained
        reasons["most sensors' levels have moved"] = 2 * moved.sum() > heard.sum() > 1
        if not learners or learners.constants[0, layout.POOLED_SHARE] > _MIN_POOLED_SHARE:
            error = np.median(errors[~untrained])
            reason = f"recent errors are {np.sqrt(error):.1f} times their usual size"
            reasons[reason] = error > rules.rare_error
    else:
        moved[1:] = False  # Without a pooled regression, training had one sensor.
    if len(shifted := np.flatnonzero(moved)):
        sizes = np.abs(np.log(levels[shifted]) if proportional else levels[shifted])
        worst = shifted[np.argsort(-sizes)][:_MAX_NAMED]
        form = "{} (× {:.2g})" if proportional else "{} ({:+.3g})"
        moves = ", ".join(form.format(quoted(names[j]), levels[j]) for j in worst)
        log.warning(
            "%s: the level has moved since training at %s: %s%s, over the last %s. "
            "The forecasts follow it.",
            *(readings.name, counted(len(shifted), "sensor"), moves),
            ", …" * (len(shifted) > len(worst)),
            counted(int(count_seen(recent)[worst].max()), "reading"),
        )
    if len(inside) >= _MIN_SCORED and inside.mean() < _MIN_COVERAGE:
        reasons[f"the 95 % intervals hold {100 * inside.mean():.0f} % of them"] = True
    if found := [reason for reason, holds in reasons.items() if holds]:
        log.warning(
            "%s: the model no longer fits these readings: %s. Train it again on recent ones.",
            *(readings.name, ", and ".join(found)),
        )


def _last(chosen: BoolArray, count: int) -> BoolArray:
    """Only the last `count` of each column's chosen rows."""
    return chosen & (np.cumsum(chosen[::-1], axis=0)[::-1] <= count)


def _halved_or_doubled(values: FloatArray, profile: FloatArray) -> BoolArray:
    """The columns in which four readings in five are under half the profile, or over twice it.

    Quiet hours do not count, and nor does a 0 as a low reading, so a dry week is no change.
    """
    busy = (profile > 0) & (profile >= column_means(profile + 0 * values) / 2) & ~np.isnan(values)
    sides = (values > 0) & (values < profile / 2), values > 2 * profile
    most = np.sum(sides & busy, axis=1).max(axis=0)
    return np.asarray(most >= np.maximum(0.8 * busy.sum(axis=0), 4))


def _unconfirmed(outliers: BoolArray, confirming: BoolArray, seen: BoolArray) -> BoolArray:
    """Outliers, less those that a later one showed to be the start of a real change."""
    for j in np.flatnonzero(outliers.any(axis=0)):
        ends = np.flatnonzero(seen[:, j] & (~outliers[:, j] | confirming[:, j]))
        rows = np.flatnonzero(outliers[:, j])
        # Of the very last readings it is too early to say.
        outliers[rows, j] = ~np.r_[confirming[ends, j], True][np.searchsorted(ends, rows)]
    return outliers
