"""`predict --learn`: a table's rows in the order of time, each predicted and then learnt from."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns
from kriglet.trainer.surfaces.drift import DAY, DriftFilter
from kriglet.trainer.surfaces.postprocess import LEAST_SHARE, MOST_RATIO
from kriglet.trainer.tables import Table

logger = logging.getLogger(__name__)


class Lessons(NamedTuple):
    """Of the n rows that have a prediction. order: (n,) their numbers, from the earliest.
    times: (n,) Unix times; or with no dates, minus the seconds since training.
    references: (n,) NaN where blank."""

    order: IntArray
    times: IntArray
    references: FloatArray


def read_lessons(
    table: Table, column: str, time: str | None, outputs: Sequence[str], kept: BoolArray
) -> Lessons:
    """A row with no time lies between its neighbours. With no dates, rows are an hour apart."""
    if len(outputs) != 1:
        raise InputError(f"--learn is for a model of one output, and this has {len(outputs)}.")
    references = table.numbers(column)[kept]
    if time is not None or any(map(table.holds_dates, table.columns)):
        time = table.find("time", time)
    else:
        time = table.find("time", required=False)
    found = table.times(time) if time else None
    places = np.arange(len(table))
    seconds = places.astype(float)
    if found is not None and (is_known := ~np.isnan(found.seconds)).any():
        seconds = np.interp(places, places[is_known], found.seconds[is_known])
    else:
        found = None
    order = np.argsort(seconds[kept], kind="stable")
    if found is None or not found.is_date:
        table.remark("it has no dates, so its rows count as an hour apart. Name them with --time.")
        return Lessons(order, -3600 * (1 + np.argsort(order)), references)
    return Lessons(order, np.clip(seconds[kept], 1, 2**32 - 1).astype(np.int64), references)


def clock_of(lessons: Lessons, epoch: int) -> list[int]:
    """The rows' Unix times. Those with no dates, which are negative, count on from `epoch`."""
    times = np.where(lessons.times < 0, epoch - lessons.times, lessons.times)
    early = times[(times < epoch) & np.isfinite(lessons.references)]
    if len(early):
        logger.warning(
            "references from %s on are older than the model's last training row (%d of them). "
            "If a clock was not set, correct or blank them: the gap counts as drift.",
            np.datetime64(int(early.min()), "s").astype("datetime64[D]"),
            len(early),
        )
    return list(np.minimum(times, 2**32 - 1).tolist())


def drift_columns(kept: BoolArray, terms: FloatArray) -> Columns:
    """From each kept row's offset, gain and age in seconds, (n, 3)."""
    values = np.full((len(kept), 3), np.nan)
    values[kept] = terms / [1, 1, DAY]
    return dict(zip(("offset", "gain", "age_days"), values.T, strict=True))


def predict_learning(
    model: Any, table: Table, column: str, time: str | None = None, latent: bool = False
) -> Columns:
    """The columns of a regressor's `predict_table` after the correction, and the correction."""
    if not hasattr(model, "surface"):
        raise InputError("only a regressor can --learn from a reference. Leave it out.")
    if latent:
        raise InputError("--learn weighs a reference by the noise, so it cannot go with --latent.")
    surface, columns = model.surface(), dict(model.predict_table(table))
    kept = ~np.isnan(columns.get("mean", np.zeros(len(table))))
    lessons = read_lessons(table, column, time, surface.outputs, kept)
    own_mean, own_std = (np.asarray(columns[name], float)[kept] for name in ("mean", "std"))
    unit, found = DriftFilter(surface.drift), np.empty((len(own_mean), 5))
    times = clock_of(lessons, unit.time)
    for row in lessons.order.tolist():
        now, prediction = times[row], (own_mean[row], max(own_std[row], 1e-100))
        found[row] = *unit.correct(now, *prediction), unit.offset, unit.gain, unit.age(now)
        if np.isfinite(reference := lessons.references[row]):
            unit.learn(now, *prediction, float(np.clip(reference, -1e40, 1e40)))
    mean, std = found[:, 0], found[:, 1]
    if surface.intervals is not None:  # as beyond the training data
        mean = np.maximum(mean, LEAST_SHARE * own_mean)
        std = np.minimum(std, np.maximum(own_std, MOST_RATIO * mean))
    if surface.postprocess is not None:
        mean = surface.postprocess.limited(mean)
    values = np.full((4, len(table)), np.nan)
    values[:, kept] = mean, std, *surface.ends(mean, std)
    columns |= dict(zip(("mean", "std", "low", "high"), values, strict=True))
    return columns | drift_columns(kept, found[:, 2:])
