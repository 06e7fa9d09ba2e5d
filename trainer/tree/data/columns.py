"""Read a regressor's inputs, target and times from the columns of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.columns.positions import has_roles
from kriglet.trainer.tree.data.encoding import map_axes
from kriglet.trainer.units.durations import parse_duration


@dataclass(frozen=True)
class Sample:
    """The complete rows of a table, as `fit` takes them.

    has_position: whether the first two inputs are a latitude and a longitude.
    kept: each row's place in the table. The frame's index has the file's row numbers.
    times: when each was measured, as dates or as the table's own numbers; None if unknown.
    """

    X: pd.DataFrame
    y: pd.Series
    y_std: FloatArray | None
    has_position: bool
    kept: IntArray
    times: NDArray[Any] | None = None

    def take(self, rows: IntArray) -> "Sample":
        y_std, times = (each if each is None else each[rows] for each in (self.y_std, self.times))
        X, y = self.X.iloc[rows], self.y.iloc[rows]
        return Sample(X, y, y_std, self.has_position, self.kept[rows], times)


def read_sample(
    table: Table,
    target: str,
    inputs: str | Sequence[str] | None = None,
    lat: str | None = None,
    lon: str | None = None,
    target_std: str | None = None,
    categories: Sequence[str | int] | None = None,
    periodic: Sequence[str] = (),
) -> Sample:
    """The table's complete rows, in the columns that a regressor's parameters name.

    With no `inputs`, or with `lat` or `lon`, the position comes first among the inputs. A column of
    text is a category, and so are `categories`. Those and `periodic` join the inputs.
    """
    if isinstance(inputs, str) and not inputs.strip(", "):
        raise InputError("--inputs is empty. Name the columns to predict from, such as x,y.")
    target, inputs = table.resolve(target), _resolved(table, inputs)
    has_position = bool(lat or lon or not inputs)
    in_degrees = lat or lon or table.options.crs or has_roles(table, "latitude")
    if has_position and not in_degrees and has_roles(table, "x", "y"):
        plane = [table.find("x"), table.find("y")]
        if target not in plane:
            inputs, has_position = plane, False
    if has_position:
        if not (lat or lon or table.options.crs or table.find("latitude", required=False)):
            raise InputError(
                f"{table.name} has no obvious latitude and longitude, or x and y. Name the columns "
                "to predict from with --inputs A,B, or with --lat and --lon."
            )
        degrees = table.positions(lat, lon)
        inputs = [*(table.origin.position_columns or ()), *inputs]
    categories = _resolved(table, categories)
    inputs += [name for name in dict.fromkeys([*periodic, *categories]) if name not in inputs]
    columns = [*inputs, target, *([table.resolve(target_std)] if target_std else [])]
    for name in columns:
        if columns.count(name) > 1:
            raise InputError(f'column "{name}" is named twice. Give each column one role.')
    others = inputs[2 * has_position :]
    categorical = [name for name in others if name in categories or table.holds_text(name)]
    numeric = [name for name in columns if name not in categorical]
    values, kept = table.complete(numeric)
    frame = pd.DataFrame(values, columns=numeric)
    for name in categorical:
        labels, codes = table.labels(name)
        frame[name] = pd.Categorical.from_codes(codes[kept], labels)
        table.remark(f'"{name}" is a category of {frame[name].nunique():,} levels.')
    frame.index = pd.Index(np.asarray(table.row_numbers)[kept], name=table.origin.unit)
    X, y_std = frame[inputs].copy(), frame[columns[-1]].to_numpy() if target_std else None
    if has_position:
        if table.options.crs and not np.allclose(values[:, :2], degrees[kept], rtol=0, atol=1e-9):
            X.columns = ["latitude", "longitude", *inputs[2:]]
        X.iloc[:, :2] = degrees[kept]
    if y_std is not None and (y_std < 0).any():
        row = int(np.flatnonzero(kept)[y_std.argmin()])
        raise InputError(
            f'{table.where_is(row)}, column "{columns[-1]}": a standard deviation cannot be '
            "negative. Correct it, or name it with --missing."
        )
    return Sample(X, frame[target], y_std, has_position, np.flatnonzero(kept))


def with_times(table: Table, sample: Sample, column: str | None) -> Sample:
    """The sample with the times in that column, or else in the obvious column of dates.

    A row with no time is taken to lie between its neighbours in the table.
    """
    try:
        column = table.find("time", column) if column else _obvious_dates(table, sample)
        times = table.times(column) if column else None
    except InputError as error:
        if column is not None:
            raise
        table.remark(f"its rows are taken to have no times. {error}")
        return sample
    if times is None or np.isnan(seconds := times.seconds[sample.kept]).all():
        return sample
    places, is_known = np.arange(len(seconds)), ~np.isnan(seconds)
    seconds = np.interp(places, places[is_known], seconds[is_known])
    dates = np.rint(1e3 * seconds).astype("M8[ms]") if times.is_date else seconds
    return replace(sample, times=dates)


def _obvious_dates(table: Table, sample: Sample) -> str | None:
    """The column of dates, unless it is an input, or the model is spatial, and so has no drift."""
    used = [*sample.X.columns, sample.y.name]
    dated = [name for name in table.columns if table.holds_dates(name)]
    is_map = sample.has_position or map_axes(list(sample.X.columns))
    if is_map or not dated or set(dated) & set(used):
        return None
    column = table.find("time")
    table.times(column)  # to raise here, where an unreadable time is no error
    return column


def in_time_order(table: Table, sample: Sample) -> Sample:
    """The sample sorted by the table's times, or as it stands if there are none."""
    times = sample.times
    if times is None and (column := table.find("time", required=False)):
        times = with_times(table, sample, column).times
    if times is None:
        table.remark(
            "no time was found, so its last rows count as the latest. Name one with --time."
        )
        return sample
    return sample.take(np.argsort(times, kind="stable"))


def periods_in(table: Table, periodic: Mapping[Any, Any]) -> dict[str, Any]:
    """Each period in its column's own numbers, which for dates and times of day are seconds.

    A period under 3,600 with no unit is taken as days for dates, and as hours for times of day.
    """
    periods = {}
    for name, period in periodic.items():
        column = table.resolve(str(name))
        is_clock = table.holds_clocks(column)
        is_time = is_clock or table.holds_dates(column)
        length, has_unit = parse_duration(period, months=True)
        if has_unit and not is_time:
            raise InputError(
                f'"{column}" holds plain numbers, so its period is one too, in their unit: not '
                f'"{period}".'
            )
        unit, size = ("hours", 3600) if is_clock else ("days", 86_400)
        if is_time and not has_unit and length < 3600:
            if not is_clock and length in (12, 24, 168):
                raise InputError(
                    f'the period of "{column}" needs a unit: {length:g}h or {length:g}d.'
                )
            table.remark(f'the period of "{column}" is taken as {length:g} {unit}.')
            length *= size
        periods[column] = period if np.isnan(length) else length
    return periods


def listed_names(table: Table, names: Sequence[str | int] | None) -> list[str]:
    """Column names from a list, or from text with commas between."""
    if isinstance(names, str):
        names = [names] if names in table else [name.strip() for name in names.split(",")]
    return [str(name) for name in names or () if name != ""]


def _resolved(table: Table, names: Sequence[str | int] | None) -> list[str]:
    return list(map(table.resolve, listed_names(table, names)))
