"""Both methods on held-out sensors and in gaps, beside simple baselines."""

from collections import defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from kriglet.trainer.core.aliases import squared
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import check_range
from kriglet.trainer.core.progress import progress
from kriglet.trainer.core.scores import coverage, log_density, rmse
from kriglet.trainer.network.evaluation import held_out_rows
from kriglet.trainer.network.faults import Screening
from kriglet.trainer.network.forecast import Schedule
from kriglet.trainer.network.places import Places
from kriglet.trainer.network.profile import look_up
from kriglet.trainer.network.reader import Exposure
from kriglet.trainer.network.readings import Layout, Readings
from kriglet.trainer.network.remarks import silenced
from kriglet.trainer.spacetime.estimator import Estimator
from kriglet.trainer.spacetime.paper import Paper
from kriglet.trainer.spacetime.recording import Recording
from kriglet.trainer.spacetime.separable import Separable
from kriglet.trainer.spacetime.usual import fit_usual
from kriglet.trainer.spacetime.validation import Trial, gaps, usual_gap

if TYPE_CHECKING:
    from kriglet.trainer.spacetime.model import SpaceTimeModel

_TEST_SHARE = 0.3

Estimates = dict[str, tuple[FloatArray, ...]]  # a method's mean, and its variance if it has one


def evaluate(
    model: "SpaceTimeModel",
    readings: Readings,
    places: Places,
    layout: Layout,
    folds: int,
    gap: int | None,
    worst: int,
) -> dict[str, Any]:
    """With the model's settings. Every trial is fitted afresh, without what it hides."""
    believed, screening = model._begin(readings, places, layout, Exposure())
    recording = Recording(model._clock, model._first, believed.dense()[1], places.points)
    shape, placed = recording.values.shape, np.flatnonzero(recording.placed)
    gap = usual_gap(recording.clock, shape[0]) if gap is None else gap
    check_range("--gap", gap, 1, shape[0] // 2)
    check_range("--folds", folds, 2, 1000)
    fold = np.full(shape[1], -1)
    fold[placed] = np.random.default_rng(model.seed).permutation(len(placed)) % folds
    folds = min(folds, len(placed)) if len(placed) >= 4 else 0
    hidden = [("sensors", fold == k, np.broadcast_to(fold == k, shape)) for k in range(folds)]
    hidden.append(("gaps", fold < -1, gaps(shape, gap, np.random.default_rng(model.seed))))
    results, measured = defaultdict(list), readings.dense()[1]
    with progress("Evaluating", len(hidden)) as advance:
        for task, sensors, cells in hidden:
            trial = Trial.hiding(recording, sensors, cells)
            if len(trial.truth):
                for method, estimate in _estimates(model, trial, task).items():
                    results[task, method].append((measured[trial.cells], *estimate))
            advance(1)
    methods = []
    for (task, method), parts in results.items():
        truth, mean, *variance = np.hstack(parts)
        row: dict[str, Any] = {"held_out": task, "method": method, "rmse": rmse(truth, mean)}
        if variance:
            row["log_density"] = log_density(truth, mean, np.sqrt(variance[0]))
            row["coverage"] = coverage(truth, mean, np.sqrt(variance[0]))
        methods.append(row)
    forecasts = _forecasts(model, readings, places, layout, screening, worst)
    sizes = {"sensors": shape[1], "steps": shape[0], "folds": folds, "gap": gap}
    return sizes | forecasts | {"methods": methods}


def _forecasts(
    model: "SpaceTimeModel",
    readings: Readings,
    places: Places,
    layout: Layout,
    screening: Screening,
    worst: int,
) -> dict[str, Any]:
    """Of the last steps, from a fit to the first. Empty if there are too few."""
    start = np.quantile(readings.steps, 1 - _TEST_SHARE)
    first = readings.take(readings.steps < start)
    known = np.sum(~np.isnan(first.values), axis=0) > 0
    if len(first.steps) < max(2 * readings.clock.period, 24) or not known.any():
        return {}
    with silenced():
        network = (
            replace(model, method="separable")
            ._fit(first.of_sensors(known), places.take(known), layout)
            .network()
        )
    whole, numbers = Schedule.of(readings.of_sensors(known), 1), np.cumsum(known) - 1
    faults = [
        f._replace(sensor=int(numbers[f.sensor])) for f in screening.faults if known[f.sensor]
    ]
    tested = (whole.steps >= start)[:, None] & ~np.isnan(whole.values)
    screening = screening._replace(faults=faults, doubted=screening.doubted[:, known])
    return held_out_rows(network, whole, tested, screening, 1, worst) if tested.any() else {}


def _estimates(model: "SpaceTimeModel", trial: Trial, task: str) -> Estimates:
    recording, asked = trial.recording, trial.asked
    usuals = fit_usual(recording, model._types)
    separable = Separable.fit(recording, usuals)
    estimates: Estimates = {}
    if model.method != "paper":
        own = Estimator.fit(recording, usuals) if task == "gaps" else separable
        estimates["separable"] = own.predict(asked, False)
    possible = Paper.can_fit(recording) and recording.placed.sum() >= 2
    if model.method == "paper" or (model.method == "auto" and possible):
        estimates["paper"] = Paper.fit(recording, squared(model.common_noise_std)).predict(
            asked, False
        )
    steps, seen = asked.times.astype(np.int64), ~np.isnan(recording.values)
    if task == "gaps":
        profile, linear = look_up(separable.usual.mean, recording.clock, recording.steps), []
        for values, known in zip(recording.values.T, seen.T, strict=True):
            linear.append(np.interp(recording.steps, recording.steps[known], values[known]))
        tables = {"profile": profile, "linear interpolation": np.array(linear).T}
        columns = asked.sensors
    else:
        (points, columns), placed = asked.places, recording.placed
        values, seen = np.nan_to_num(recording.values[:, placed]), seen[:, placed]
        near = (scipy.spatial.distance.cdist(recording.points[placed], points) + 1e-9) ** -1.0
        level, tables = np.nanmean(recording.values), {}
        for name, weights in (("mean of the others", near**0), ("inverse distance", near)):
            total = seen @ weights
            tables[name] = np.where(total > 0, values @ weights / np.maximum(total, 1e-300), level)
    return estimates | {
        k: (table[steps - recording.first, columns],) for k, table in tables.items()
    }
