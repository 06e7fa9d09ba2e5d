"""A regressor's inputs and target, from the columns of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.positions import has_roles

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Sample:
    """The complete rows of a table, as `fit` takes them.

    has_position: whether the first two inputs are a latitude and a longitude.
    kept: each row's place in the table. The frame's index has the numbers that its author knows.
    """

    X: "pd.DataFrame"
    y: "pd.Series"
    y_std: FloatArray | None
    has_position: bool
    kept: IntArray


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
    """With no `inputs`, or with `lat` or `lon`, the position comes first among the inputs.

    A column of text is a category, and so are `categories`. Those and `periodic` join the inputs.
    """
    import pandas as pd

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
    labelled = [
        name for name in inputs[2 * has_position :] if name in categories or table.holds_text(name)
    ]
    numeric = [name for name in columns if name not in labelled]
    values, kept = table.complete(numeric)
    frame = pd.DataFrame(values, columns=numeric)
    for name in labelled:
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


def in_time_order(table: Table, sample: Sample, column: str | None) -> Sample:
    """From the earliest row to the latest, by the table's times or else by its own order."""
    column = column or table.find("time", required=False)
    if column is None:
        table.remark(
            "no time was found, so its last rows count as the latest. Name one with --time."
        )
        return sample
    times = table.times(column).seconds[sample.kept]
    if (undated := np.isnan(times)).any():
        table.remark(f"left out {undated.sum():,} rows with no time.")
    order = np.argsort(times, kind="stable")[: len(times) - undated.sum()]
    y_std = None if sample.y_std is None else sample.y_std[order]
    return Sample(
        sample.X.iloc[order], sample.y.iloc[order], y_std, sample.has_position, sample.kept[order]
    )


def _resolved(table: Table, names: Sequence[str | int] | None) -> list[str]:
    """From a list, or from text with commas between."""
    if isinstance(names, str):
        names = [names] if names in table else [name.strip() for name in names.split(",")]
    return [table.resolve(str(name)) for name in names or () if name != ""]
