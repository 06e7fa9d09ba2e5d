"""`evaluate counts`: forecasts of the last days from a fit to the first, beside baselines."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from kriglet.trainer.core.aliases import FormerKey, repeat_key
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError, check_range
from kriglet.trainer.counts.predictive import NegBinomial
from kriglet.trainer.network.data.places import Places
from kriglet.trainer.network.data.readings import ColumnRoles, Readings
from kriglet.trainer.network.data.schedule import LEVEL, Forecasts, Intervals, Schedule
from kriglet.trainer.network.diagnostics import silenced
from kriglet.trainer.network.evaluation import TEST_SHARE, held_out_rows, method_row, replayed_rows
from kriglet.trainer.network.stats.faults import screened
from kriglet.trainer.network.stats.profile import look_up
from kriglet.trainer.network.stats.scorecard import last_values

if TYPE_CHECKING:
    from kriglet.trainer.counts.model import CountModel

_MIN_MEAN = 1e-9  # keeps a log probability finite
_HALF_COUNT = 0.5  # added to a plain mean's total, so that no rate is 0


def evaluate(
    model: "CountModel",
    readings: Readings,
    places: Places,
    roles: ColumnRoles,
    test_days: int | None,
    ahead: int,
    worst: int,
) -> dict[str, Any]:
    """Fits `model`. The log density is the mean log probability of a count: higher is better."""
    days = readings.steps // readings.clock.period
    present = np.unique(readings.read_steps // readings.clock.period)
    if len(present) < 3:
        raise InputError(
            f"{readings.name} has under three days, too few to hold any out. Give more."
        )
    if test_days is None:
        test_days = max(round(TEST_SHARE * len(present)), 1)
    check_range("--test-days", test_days, 1, len(present) - 2)
    later = days >= present[-test_days]  # the held-out rows
    known = ~np.isnan(readings.values[~later]).all(axis=0)
    readings = readings.of_sensors(known)
    with silenced():
        model._fit(readings.take(~later), places.take(known), roles)
    exposure = readings.exposure / (model._reader.exposure.typical or 1)
    whole = Schedule.of(replace(readings, exposure=exposure), ahead)
    _, screening = screened(readings, True, model.keep_outliers)
    tested = (whole.steps >= readings.steps[later].min())[:, None] & (whole.values >= 0)
    if not tested.any():
        raise InputError(
            "no sensor has counts in both the first and the last days. Hold out fewer."
        )
    truth, clock = whole.values[tested], model._clock

    network = model.network()
    rows = replayed_rows(tested, clock.period)
    recent = whole.take(rows).ahead(ahead)
    forecasts = Intervals(*(part[tested[rows]] for part in network.forecast_schedule(recent)))
    mean, std = forecasts.mean, forecasts.std
    # A sensor that is stuck at 0 may recover, but a count whose mean is 0 can be nothing else.
    possible = np.where(mean > 0, mean, np.maximum(std**2 / (1 + std), _MIN_MEAN))
    predictive = NegBinomial.of(Forecasts(possible, std**2, np.nan * mean))
    name = f"counts ({model.method if model.forecaster == 'paper' else model.forecaster})"
    logs = predictive.log_probability(truth)
    methods = [method_row(name, truth, mean, logs.mean(), forecasts.covers(truth).mean())]

    cells = model._types[clock.weekday(whole.steps)] * clock.period + whole.steps % clock.period
    training = (whole.values >= 0) & ~tested
    totals, exposures = np.zeros((2, cells.max() + 1, len(model.sensors_)))
    np.add.at(totals, cells, np.where(training, whole.values, 0))
    np.add.at(exposures, cells, training * whole.exposure)
    level = (totals.sum(axis=0) + _HALF_COUNT) / exposures.sum(axis=0)
    means = np.where(exposures > 0, (totals + _HALF_COUNT) / np.maximum(exposures, 1e-300), level)
    rates = whole.values / np.where(whole.exposure > 0, whole.exposure, np.nan)
    last = last_values(rates, whole.latest)
    baselines = {
        "Poisson, kriglet's profile": look_up(model.profile_, clock, whole.steps),
        "Poisson, mean by day type and slot": means[cells],
    }
    methods += [_poisson(k, truth, (v * whole.exposure)[tested]) for k, v in baselines.items()]
    last = np.where(np.isnan(last), level, last) * whole.exposure
    methods.append(method_row("last count", truth, last[tested]))
    repeat_key(methods, "log_density", "log_score")
    sizes = {"training_days": len(present) - test_days, "test_days": test_days}
    if clock.month_day:  # Its cycle is a year.
        years = {key.replace("days", "years"): size for key, size in sizes.items()}
        sizes = years | {FormerKey(key): size for key, size in sizes.items()}
    return {
        "sensors": len(model.sensors_),
        **sizes,
        "ahead": ahead,
        "counts": len(truth),
        **held_out_rows(network, whole, tested, screening, ahead, worst),
        "methods": methods,
    }


def _poisson(name: str, truth: FloatArray, mean: FloatArray) -> dict[str, Any]:
    """A method's row, with the log density and coverage of Poisson counts of this mean."""
    tail = (1 - LEVEL) / 2
    under = np.where(truth > 0, scipy.special.pdtr(np.maximum(truth - 1, 0), mean), 0)
    logs = scipy.special.xlogy(truth, mean) - mean - scipy.special.gammaln(truth + 1)
    covered = (scipy.special.pdtr(truth, mean) >= tail) & (under < 1 - tail)
    return method_row(name, truth, mean, logs.mean(), covered.mean())
