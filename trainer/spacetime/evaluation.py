"""`evaluate spacetime`: scores at held-out sensors, in gaps and of forecasts, beside baselines."""

from collections import defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from kriglet.trainer.core.aliases import squared
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import check_range
from kriglet.trainer.core.progress import progress
from kriglet.trainer.core.scores import coverage, log_density
from kriglet.trainer.network.data.places import Places
from kriglet.trainer.network.data.reader import Exposure
from kriglet.trainer.network.data.readings import ColumnRoles, Readings
from kriglet.trainer.network.data.schedule import Schedule
from kriglet.trainer.network.diagnostics import silenced
from kriglet.trainer.network.evaluation import TEST_SHARE, held_out_rows, method_row
from kriglet.trainer.network.missing import count_seen
from kriglet.trainer.network.stats.faults import Screening
from kriglet.trainer.network.stats.profile import look_up
from kriglet.trainer.spacetime.estimator import Estimator
from kriglet.trainer.spacetime.profile import fit_mean_and_scale
from kriglet.trainer.spacetime.recording import Recording
from kriglet.trainer.spacetime.separable import SeparableGP
from kriglet.trainer.spacetime.validation import HoldOut, default_gap, random_gaps
from kriglet.trainer.spacetime.varga import VargaGPs

if TYPE_CHECKING:
    from kriglet.trainer.spacetime.model import SpaceTimeModel

Estimates = dict[str, tuple[FloatArray, ...]]  # a method's mean, and its variance if it has one


def evaluate(
    model: "SpaceTimeModel",
    readings: Readings,
    places: Places,
    roles: ColumnRoles,
    folds: int,
    gap: int | None,
    worst: int,
) -> dict[str, Any]:
    """Cross-validation over sensors, then one set of gaps. Each fold is fitted afresh."""
    cleaned, screening = model._screen(readings, places, roles, Exposure())
    recording = Recording(model._clock, model._first, cleaned.dense()[1], places.points)
    shape, placed = recording.values.shape, np.flatnonzero(recording.placed)
    gap = default_gap(recording.clock, shape[0]) if gap is None else gap
    check_range("--gap", gap, 1, shape[0] // 2)
    check_range("--folds", folds, 2, 1000)
    fold = np.full(shape[1], -1)
    fold[placed] = np.random.default_rng(model.seed).permutation(len(placed)) % folds
    folds = min(folds, len(placed)) if len(placed) >= 4 else 0
    hidden = [("sensors", fold == k, np.broadcast_to(fold == k, shape)) for k in range(folds)]
    hidden.append(("gaps", fold < -1, random_gaps(shape, gap, np.random.default_rng(model.seed))))
    results, measured = defaultdict(list), readings.dense()[1]
    with progress("Evaluating", len(hidden)) as advance:
        for task, sensors, cells in hidden:
            held = HoldOut.hiding(recording, sensors, cells)
            if len(held.truth):
                for method, estimate in _estimates(model, held, task).items():
                    results[task, method].append((measured[held.cells], *estimate))
            advance(1)
    methods = []
    for (task, method), parts in results.items():
        truth, mean, *variance = np.hstack(parts)
        scores = [f(truth, mean, np.sqrt(v)) for v in variance for f in (log_density, coverage)]
        methods.append({"held_out": task} | method_row(method, truth, mean, *scores))
    forecasts = _forecasts(model, readings, places, roles, screening, worst)
    sizes = {"sensors": shape[1], "steps": shape[0], "folds": folds, "gap": gap}
    return sizes | forecasts | {"methods": methods}


def _forecasts(
    model: "SpaceTimeModel",
    readings: Readings,
    places: Places,
    roles: ColumnRoles,
    screening: Screening,
    worst: int,
) -> dict[str, Any]:
    """Scores of the last steps' forecasts, from a fit to the first; empty if there are too few."""
    start = np.quantile(readings.steps, 1 - TEST_SHARE)
    first = readings.take(readings.steps < start)
    known = count_seen(first.values) > 0
    if len(first.steps) < max(2 * readings.clock.period, 24) or not known.any():
        return {}
    model = replace(model, method="separable")
    with silenced():
        network = model._fit(first.of_sensors(known), places.take(known), roles).network()
    whole, numbers = Schedule.of(readings.of_sensors(known), 1), np.cumsum(known) - 1
    faults = [
        f._replace(sensor=int(numbers[f.sensor])) for f in screening.faults if known[f.sensor]
    ]
    tested = (whole.steps >= start)[:, None] & ~np.isnan(whole.values)
    screening = screening._replace(faults=faults, doubted=screening.doubted[:, known])
    return held_out_rows(network, whole, tested, screening, 1, worst) if tested.any() else {}


def _estimates(model: "SpaceTimeModel", held: HoldOut, task: str) -> Estimates:
    """Each method's and each baseline's estimates of the hidden "sensors" or "gaps"."""
    recording, queries = held.recording, held.queries
    profiles = fit_mean_and_scale(recording, model._types)
    separable = SeparableGP.fit(recording, profiles)
    estimates: Estimates = {}
    if model.method != "paper":
        gp = Estimator.fit(recording, profiles) if task == "gaps" else separable
        estimates["separable"] = gp.predict(queries, False)
    possible = VargaGPs.can_fit(recording) and recording.placed.sum() >= 2
    if model.method == "paper" or (model.method == "auto" and possible):
        paper = VargaGPs.fit(recording, squared(model.common_noise_std))
        estimates["paper"] = paper.predict(queries, False)
    steps, seen = queries.times.astype(np.int64), ~np.isnan(recording.values)
    if task == "gaps":
        profile, linear = look_up(separable.profile.mean, recording.clock, recording.steps), []
        for values, known in zip(recording.values.T, seen.T, strict=True):
            linear.append(np.interp(recording.steps, recording.steps[known], values[known]))
        tables = {"profile": profile, "linear interpolation": np.array(linear).T}
        columns = queries.sensors
    else:
        (points, columns), placed = queries.places, recording.placed
        values, seen = np.nan_to_num(recording.values[:, placed]), seen[:, placed]
        near = (scipy.spatial.distance.cdist(recording.points[placed], points) + 1e-9) ** -1.0
        level, tables = np.nanmean(recording.values), {}
        for name, weights in (("mean of the others", near**0), ("inverse distance", near)):
            total = seen @ weights
            tables[name] = np.where(total > 0, values @ weights / np.maximum(total, 1e-300), level)
    cells = steps - recording.first, columns
    return estimates | {name: (table[cells],) for name, table in tables.items()}
