"""`--where`: the rows that meet conditions such as road=A1 or year>=2015."""

import operator
import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pyarrow as pa

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.tables.cells.names import casefolded, quoted, suggestion
from kriglet.trainer.tables.columns.table import Table
from kriglet.trainer.tables.options import ReadOptions
from kriglet.trainer.tables.times.clocks import DAY

_ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SIGN = re.compile("!=|<=|>=|==|[=<>]")


def select(table: Table, options: ReadOptions) -> Table:
    """The rows that meet every condition. Several `=` on one column are alternatives.

    A command's second table (`options.side_table`) passes over conditions on columns that it lacks.
    """
    kept = np.ones(len(table), dtype=bool)
    alternatives: dict[str, list[BoolArray]] = defaultdict(list)
    applied = []
    for condition in options.where:
        column, sign, value = _parse(table, condition)
        if options.side_table and column not in table:
            continue
        column = table.resolve(column)
        applied.append(condition)
        if sign in _ORDERINGS:
            kept &= _ORDERINGS[sign](*_comparable(table, column, value))
        elif sign == "!=":
            kept &= ~_equal(table, column, value)
        else:
            alternatives[column].append(_equal(table, column, value))
            if not alternatives[column][-1].any() and not options.side_table:
                advice = suggestion(value, table.codes(column)[0][:10_000], "values")
                raise InputError(f"{table.name}: no row has {quoted(condition)}. {advice}")
    if not applied:
        return table
    for masks in alternatives.values():
        kept &= np.any(masks, axis=0)
    conditions = ", ".join(map(quoted, applied))
    if not kept.any():
        raise InputError(f"{table.name}: no row meets {conditions}. Loosen --where.")
    table.remark(f"kept {kept.sum():,} of {len(table):,} rows, where {conditions}.")
    return table.take(kept)


def split_conditions(table: Table, options: ReadOptions) -> tuple[ReadOptions, ReadOptions]:
    """The options with only the conditions on this table's columns, and with only the others."""
    here = [condition for condition in options.where if _parse(table, condition)[0] in table]
    others = [condition for condition in options.where if condition not in here]
    return replace(options, where=here), replace(options, where=others)


def _parse(table: Table, condition: str) -> tuple[str, str, str]:
    """(column, sign, value), split at the sign after a column's name, which may hold a sign too."""
    splits = [
        (condition[: sign.start()].strip(), sign[0], condition[sign.end() :].strip())
        for sign in _SIGN.finditer(condition)
    ]
    if not splits:
        raise InputError(f"--where {quoted(condition)}: write it as COLUMN=VALUE.")
    return next((split for split in splits if split[0] in table), splits[0])


def _equal(table: Table, column: str, value: str) -> BoolArray:
    """A mask of the cells that equal `value`: as typed, else in another case, or as numbers or
    dates. 7 equals 7.0, but equals 007 only where no cell is typed as 7."""
    labels, codes = table.codes(column)
    labels.append("")
    same = np.array([label == value for label in labels])
    if not same.any():
        same = np.array([casefolded(label) == casefolded(value) for label in labels])
    try:
        cells, wanted = _comparable(table, column, value)
    except InputError:
        return same[codes]
    may_differ = np.array([not (label.isdecimal() and same.any()) for label in labels])
    return np.asarray(same[codes] | (may_differ[codes] & (cells == wanted)))


def _comparable(table: Table, column: str, value: str) -> tuple[FloatArray, float]:
    """A column and a value as numbers. Dates use the local clock, in whole days for a bare date."""
    plain = ReadOptions(decimal=".", date_order=table.options.date_order)
    given = Table("--where", {column: pa.array([value])}, np.ones(1, dtype=np.int64), plain)
    kind = _kind(table, column)
    try:
        wanted = given.numbers(column)[0]
    except InputError:
        wanted = np.nan
    if np.isnan(wanted) or kind != _kind(given, column):
        raise InputError(f"--where: compare {quoted(column)} with {kind}, not {quoted(value)}.")
    if not table.holds_dates(column):
        return table.numbers(column), wanted
    times = table.times(column)
    if given.times(column).has_offsets:
        return times.seconds, wanted
    return (times.local if ":" in value or wanted % DAY else times.local // DAY * DAY), wanted


def _kind(table: Table, column: str) -> str:
    if table.holds_dates(column):
        return "a date such as 2024-01-31"
    return "a time such as 07:30" if table.holds_clocks(column) else "a number"
