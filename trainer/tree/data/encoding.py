"""Encode a regressor's inputs X as numbers, and find each one's role: position, periodic or
category. A category's levels are its distinct labels, numbered from 1; 0 is blank or unseen."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.text import counted
from kriglet.trainer.surfaces.levels import Levels, label_of, loose_key, numbered, quoted_labels
from kriglet.trainer.tables.cells.names import with_role
from kriglet.trainer.tree.data import checks
from kriglet.trainer.tree.data.space import Space

logger = logging.getLogger("kriglet.trainer.tree")

# A column with more levels is an id. Each category adds two parts to the kernel that is fitted.
MAX_LEVELS, MAX_CATEGORIES = 50_000, 8


def names_of(X: Any, count: int) -> tuple[str, ...]:
    """The names of a data frame's columns, or else x0, x1, …"""
    names = list(getattr(X, "columns", ()))
    named = names and all(isinstance(name, str) for name in names)
    return tuple(names if named else (f"x{axis}" for axis in range(count)))


def find_levels(X: Any, categories: Any) -> dict[int, tuple[str, ...]]:
    """The labels of each column that holds text, is categorical, or is among `categories`."""
    columns = _columns(X)
    names = names_of(X, len(columns))
    if categories is None or not columns:
        categories = []
    given = [categories] if isinstance(categories, str | int) else categories
    asked = {checks.input_index("a category must", each, names) for each in given}
    levels = {}
    for axis, column in enumerate(columns):
        if axis in asked or _holds_labels(names[axis], column):
            labels = tuple(sorted(set(map(label_of, column.dropna().unique())) - {""}))
            _check_labels(names[axis], labels, int(column.notna().sum()))
            levels[axis] = labels
    if len(levels) > MAX_CATEGORIES:
        raise InputError(f"{len(levels)} categories are too many. Use at most {MAX_CATEGORIES}.")
    return levels


def encoded(X: Any, levels: Levels, remark: bool = True) -> Any:
    """X with each category's levels as numbers. `remark`: say which levels are unknown."""
    if not levels or len(columns := _columns(X)) <= max(levels):
        return X
    names = names_of(X, len(columns))
    for axis, known in levels.items():
        codes, labels = pd.factorize(columns[axis])
        name = names[axis] if remark else None
        columns[axis] = pd.Series(numbered(name, list(labels), codes, known))
    frame = pd.concat(columns, axis=1)
    return frame.set_axis(list(X.columns), axis=1) if hasattr(X, "columns") else frame.to_numpy()


def space_of(model: Any, names: Sequence[str], levels: dict[int, tuple[str, ...]]) -> Space:
    """The role of each input, from a regressor's `lat`, `lon` and `periodic`."""
    position = checks.position_columns(model.lat, model.lon, names)
    if not isinstance(periodic := model.periodic or {}, Mapping):
        raise InputError(f'periodic maps inputs to periods, as {{"hour": 24}}, not {periodic!r}.')
    periods = {}
    for column, period in periodic.items():
        if isinstance(period, bool) or not (isinstance(period, Real) and 0 < float(period) < 1e60):
            raise InputError(f'the period of "{column}" must be a positive number, not {period!r}.')
        periods[checks.input_index("a period must", column, names)] = float(period)
    for axis, roles in Counter([*(position or ()), *periods, *levels]).items():
        if roles > 1:
            raise InputError(
                f'"{names[axis]}" can be only one of a category, a periodic input and a position. '
                "Give each column one role."
            )
    periods = dict(sorted(periods.items()))
    return Space(len(names), position, periods, levels, map_axes=map_axes(names))


def map_axes(names: Sequence[str]) -> tuple[int, ...]:
    """The two inputs that are named as map coordinates, such as x and y; or none."""
    for roles in (("latitude", "longitude"), ("x", "y")):
        if all(matches := [with_role(names, role) for role in roles]):
            return tuple(names.index(each[0]) for each in matches)
    return ()


def check_periodic(points: FloatArray, space: Space, names: Sequence[str]) -> None:
    """Warn of a code such as 999 among angles, which would pass for an angle too."""
    for axis, period in space.periods.items():
        column = points[:, axis]
        beyond = column[(column < -period) | (column > 1.01 * period)]
        values, counts = np.unique(beyond, return_counts=True)
        # Many values beyond the period are a clock that runs on, and a few repeated ones are codes.
        if 0 < len(values) <= 3 and counts.sum() < len(column) / 2:
            code, rows = values[counts.argmax()], counted(int(counts.max()), "row")
            logger.warning(
                '"%s" is %g in %s, outside its period of %g, and is taken as %g. If that means '
                '"no reading", pass --missing %g.',
                *(names[axis], code, rows, period, code % period, code),
            )


def in_order_of(X: Any, names: Sequence[str]) -> Any:
    """A frame's columns by name, if it has them all. Others of its columns are left out."""
    given = list(getattr(X, "columns", ()))
    return X[list(names)] if given != list(names) and set(names) <= set(given) else X


def _columns(X: Any) -> list[pd.Series]:
    """X as a list of columns; empty if X is no table, which scikit-learn then reports."""
    if isinstance(X, pd.DataFrame):
        return [X.iloc[:, axis].reset_index(drop=True) for axis in range(X.shape[1])]
    if hasattr(X, "columns") and hasattr(X, "get_column"):  # Polars
        return [pd.Series(X.get_column(name).to_numpy()) for name in X.columns]
    array = np.asarray(X, object if isinstance(X, list) else None)  # A sparse matrix gets no axes.
    return [pd.Series(column).infer_objects() for column in array.T] if array.ndim == 2 else []


def _holds_labels(name: str, column: pd.Series) -> bool:
    """Whether it is a category. Numbers written as text are not; a stray word among them is an
    error."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind not in "OUS":
        return False
    values = pd.Series([v for v in column.dropna().tolist() if v != ""], dtype=object)
    words = values.map(lambda value: isinstance(value, str)).astype(bool)
    if not words.any() or not (words := words & pd.to_numeric(values, "coerce").isna()).any():
        return False
    if values[words].nunique() < values.nunique() / 2 and words.mean() < 0.5:
        raise InputError(
            f'"{name}" holds numbers, and also {quoted_labels(values[words].unique())}. '
            "Correct that, or name the column in `categories`."
        )
    return True


def _check_labels(name: str, labels: Sequence[str], rows: int) -> None:
    if not 0 < len(labels) <= MAX_LEVELS:
        raise InputError(
            f'"{name}" has {len(labels):,} levels, and a category takes from 1 to {MAX_LEVELS:,}. '
            "Leave it out."
        )
    if len(labels) == rows > 10:
        logger.warning('"%s" differs in every row, so the model can learn nothing from it.', name)
    spellings = Counter(loose_key(label) for label in labels)
    if alike := sorted((a for a in labels if spellings[loose_key(a)] > 1), key=loose_key):
        logger.warning(
            '"%s" has levels that are spelt almost alike, and count as different: %s.',
            name,
            quoted_labels(alike),
        )
