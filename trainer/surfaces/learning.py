"""`predict --learn`: run the drift filter over a table's rows, in the order of time.

Each row is predicted with the correction so far. Then its reference reading, the true value where
that is known, updates the filter. `drift` has the filter itself.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns
from kriglet.trainer.surfaces.drift import DAY, EARLIEST, DriftFilter
from kriglet.trainer.surfaces.postprocess import LEAST_SHARE, MOST_RATIO
from kriglet.trainer.tables import Table

_FAR = 6  # deviations. Beyond this, the filter gives a reference under half its weight.


class References(NamedTuple):
    """The reference readings at the n rows that have a prediction.

    order: (n,) the rows' numbers, from the earliest. values: (n,) NaN where blank.
    times: (n,) Unix times; or with no dates, minus the seconds since training."""

    order: IntArray
    times: IntArray
    values: FloatArray

    def unix_times(self, epoch: int) -> list[int]:
        """Rows with no dates count on from `epoch`, the time of training, if that is not 0."""
        times = np.where(self.times < 0, (epoch or EARLIEST) - self.times, self.times)
        return list(np.minimum(times, 2**32 - 1).tolist())


def read_references(
    table: Table, column: str, time: str | None, outputs: Sequence[str], kept: BoolArray
) -> References:
    """The references and times of the `kept` rows. A blank time is interpolated."""
    if len(outputs) != 1:
        raise InputError(f"--learn is for a model of one output, and this has {len(outputs)}.")
    values = table.numbers(column)[kept]
    has_times = time is not None or any(map(table.holds_dates, table.columns))
    time = table.find("time", time, required=has_times)
    times = table.times(time) if time else None
    seconds, is_dated = np.arange(len(table), dtype=float), False
    if times is not None and (is_known := ~np.isnan(times.seconds)).any():
        seconds = np.interp(seconds, seconds[is_known], times.seconds[is_known])
        is_dated = times.is_date
    order = np.argsort(seconds[kept], kind="stable")
    if not is_dated:
        table.remark("it has no dates, so its rows count as an hour apart. Name them with --time.")
        return References(order, -3600 * (1 + np.argsort(order)), values)
    return References(order, np.clip(seconds[kept], 1, 2**32 - 1).astype(np.int64), values)


def warn_of_references(
    table: Table, column: str, kept: BoolArray, references: References, epoch: int, columns: Columns
) -> None:
    """Warn of references dated before `epoch`, and of those far from the corrected `columns`."""
    rows, is_given = np.asarray(table.row_numbers)[kept], np.isfinite(references.values)
    mean, std = (np.asarray(columns[name], float)[kept] for name in ("mean", "std"))
    is_early = is_given & (references.times > 0) & (references.times < (epoch or EARLIEST))
    if is_early.any():
        table.remark(
            f"{_listed(rows[is_early])} dated before "
            f"{'the last training row' if epoch else 2001}. Such a date is taken for an unset "
            "clock: the reference is learnt from first, and no time passes.",
            column,
        )
    if (is_far := is_given & (np.abs(references.values - mean) > _FAR * std)).any():
        table.remark(
            f"{_listed(rows[is_far])} over {_FAR} deviations from the prediction. One such counts "
            "for little, but several that agree are followed. Unless the unit is new or has "
            "changed, correct or blank them.",
            column,
        )


def _listed(rows: IntArray) -> str:
    if len(rows) == 1:
        return f"the reference in row {rows[0]} is"
    first = ", ".join(map(str, rows[:5])) + ", …" * (len(rows) > 5)
    return f"{len(rows):,} references (rows {first}) are"


def drift_columns(kept: BoolArray, terms: FloatArray) -> Columns:
    """Output columns, from (n, 3) each kept row's offset, gain and age in seconds."""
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
    references = read_references(table, column, time, surface.outputs, kept)
    raw_mean, raw_std = (np.asarray(columns[name], float)[kept] for name in ("mean", "std"))
    drift, (mean, std) = DriftFilter(surface.drift), np.empty((2, len(raw_mean)))
    times, terms = references.unix_times(epoch := drift.time), np.empty((len(raw_mean), 3))
    for row in references.order.tolist():
        now, prediction = times[row], (raw_mean[row], max(raw_std[row], 1e-100))
        mean[row], std[row] = drift.correct(now, *prediction)
        terms[row] = drift.offset, drift.gain, drift.age(now)
        if np.isfinite(reference := references.values[row]):
            drift.learn(now, *prediction, float(np.clip(reference, -1e40, 1e40)))
    if surface.intervals is not None:  # a target that cannot be negative, as in `Postprocess`
        mean = np.maximum(mean, LEAST_SHARE * raw_mean)
        std = np.minimum(std, np.maximum(raw_std, MOST_RATIO * mean))
    if surface.postprocess is not None:
        mean = surface.postprocess.limited(mean)
    values = np.full((4, len(table)), np.nan)
    values[:, kept] = mean, std, *surface.ends(mean, std)
    columns |= dict(zip(("mean", "std", "low", "high"), values, strict=True))
    warn_of_references(table, column, kept, references, epoch, columns)
    return columns | drift_columns(kept, terms)
