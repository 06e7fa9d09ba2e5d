"""A regressor's inputs and target, from the columns of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from kriglet.trainer.arrays import FloatArray
from kriglet.trainer.errors import InputError
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.positions import has_roles

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Sample:
    """The complete rows of a table, as `fit` takes them.

    has_position: whether the first two inputs are a latitude and a longitude.
    """

    X: "pd.DataFrame"
    y: "pd.Series"
    y_std: FloatArray | None
    has_position: bool


def read_sample(
    table: Table,
    target: str,
    inputs: Sequence[str] = (),
    lat: str | None = None,
    lon: str | None = None,
    target_std: str | None = None,
) -> Sample:
    """With no `inputs`, or with `lat` or `lon`, the position comes first among the inputs."""
    import pandas as pd

    target, inputs = table.resolve(target), [table.resolve(name) for name in inputs]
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
    columns = [*inputs, target, *([table.resolve(target_std)] if target_std else [])]
    for name in columns:
        if columns.count(name) > 1:
            raise InputError(f'column "{name}" is named twice. Give each column one role.')
    values, kept = table.complete(columns)
    count = len(inputs)
    if has_position:
        if table.options.crs and not np.allclose(values[:, :2], degrees[kept], rtol=0, atol=1e-9):
            inputs[:2] = "latitude", "longitude"
        values[:, :2] = degrees[kept]
    if target_std and (values[:, -1] < 0).any():
        row = int(np.flatnonzero(kept)[values[:, -1].argmin()])
        raise InputError(
            f'{table.where_is(row)}, column "{columns[-1]}": a standard deviation cannot be '
            "negative. Correct it, or name it with --missing."
        )
    return Sample(
        pd.DataFrame(values[:, :count], columns=inputs),
        pd.Series(values[:, count], name=target),
        values[:, -1] if target_std else None,
        has_position,
    )
