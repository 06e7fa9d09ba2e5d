"""Check the rows `X` and the column names that a user gives to `kriglet.convert`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kriglet.trainer.converted.original import as_array
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.text import counted

Names = tuple[str, ...]


def names_of(given: str | Sequence[str] | None) -> Names | None:
    """Column names from a list, or from text with commas."""
    if isinstance(given, str):
        return tuple(name.strip() for name in given.split(","))
    return None if given is None else tuple(map(str, given))


def rows_of(X: Any, wanted: Names | None, width: int | None) -> tuple[FloatArray, Names | None]:
    """X as finite rows (n, d), and their column names if it has any. `wanted` names the columns to
    take from a data frame, in order, and `width` is d if that is known."""
    columns = [c for c in getattr(X, "columns", ()) if isinstance(c, str)]
    if wanted and columns:
        if missing := [name for name in wanted if name not in columns]:
            raise InputError(f'X has no column "{missing[0]}". It has {", ".join(columns)}.')
        X, columns = X[list(wanted)], list(wanted)
    try:
        rows = as_array(X)
    except (TypeError, ValueError) as error:
        raise InputError(
            "X is not an array or a data frame of numbers, and a converted model takes only "
            "numbers. Give its numeric inputs, with a row for each reading."
        ) from error
    rows = rows[:, None] if rows.ndim == 1 and width in (None, 1) else rows
    if rows.ndim != 2 or not rows.size or width not in (None, rows.shape[1]):
        raise InputError(
            f"X has the shape {rows.shape}. It needs a row for each reading, and a column for each "
            f"of the model's {f'{width} ' if width else ''}inputs."
        )
    if not (is_finite := np.isfinite(rows).all(axis=1)).all():
        raise InputError(f"row {is_finite.argmin()} of X has NaN or infinity. Leave such rows out.")
    return rows, tuple(columns) if len(columns) == rows.shape[1] else None


def named(given: Names | None, own: Names | None, count: int, stem: str, what: str) -> Names:
    """`count` column names: those `given`; else the model's `own`; else x0, x1, …, or just y."""
    if given is None:
        numbered = tuple(f"{stem}{number}" for number in range(count))
        return own or (("y",) if numbered == ("y0",) else numbered)
    if len(given) != count or not all(given):
        raise InputError(
            f"{what} gives {counted(sum(map(bool, given)), 'name')}, and the model needs {count}."
        )
    if own and any(name in own and name != old for name, old in zip(given, own, strict=True)):
        raise InputError(
            f"{what} names the model's columns in another order. Give {', '.join(own)}, or leave "
            "it out."
        )
    return given
