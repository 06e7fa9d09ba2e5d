"""Parse numbers with a decimal point or comma, and with any usual thousands separator."""

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.tables.cells import arrow
from kriglet.trainer.tables.cells.names import counted, quoted

log = logging.getLogger(__name__)

_SPACES = " \u00a0\u202f\u2009'’"
_OTHER = {".": ",", ",": "."}
_AMBIGUOUS = r"[-+−]?[1-9]\d{0,2}[.,]\d{3}"  # 1.234 may mean 1234
TRUTH = "(?i:true|false)"
_BEYOND_LIMIT = r"(?i:[<>≤≥]=? ?(?:[-+]?[\d.,]+(?:e[-+]?\d+)?|[a-z]{2,4})|bdl|b?lo[dq]|bql)"
LIMIT_ADVICE = (
    "write a number in its place, such as half of a lower limit. Leaving such rows out would bias "
    "the model."
)
# Customary codes, and the ends of integer types, which sensors and rasters write for no value.
_SENTINELS = (
    *(-99999, -9999, -999.9, -999, -200, -99.9, -99, 999, 999.9, 9999, 99999, 999999),
    *(-128, -127, 255),
    *(-32768, -32767, 32767, 65535),
    *(-2147483648, -2147483647, 2147483647, 4294967295),
)
_FILL_VALUES = 1e20  # Floats from this size are such codes too: 1e20, 9.97e36, -3.4e38.


def number_pattern(decimal: str) -> str:
    """Numbers with this decimal mark. Groups are of three digits, or in the Indian manner."""
    group = f"[{_OTHER[decimal]}{_SPACES}]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return rf"[-+−]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+−]?\d+)?"


NUMBER = f"{number_pattern('.')}|{number_pattern(',')}"


def column_decimal_mark(cells: pa.Array) -> str | None:
    """The decimal mark that most of the unambiguous cells have; None if all are ambiguous."""
    point, comma = (arrow.matching(cells, number_pattern(mark)) for mark in ".,")
    excess = int(point.sum()) - int(comma.sum())
    if excess == 0:
        return "." if (point != comma).any() else None
    return "." if excess > 0 else ","


def table_decimal_mark(columns: Iterable[pa.Array]) -> str | None:
    """The decimal mark of a table, if its columns of numbers show one and only one."""
    samples = (
        arrow.with_nulls(cells[:2000]).drop_null() for cells in columns if arrow.is_text(cells)
    )
    marks = {column_decimal_mark(cells) for cells in samples if arrow.matching(cells, NUMBER).all()}
    marks.discard(None)
    return marks.pop() if len(marks) == 1 else None


def parse_numbers(
    cells: pa.Array, missing: Sequence[str], resolve_mark: Callable[[pa.Array], str]
) -> tuple[FloatArray, str | None]:
    """Text as numbers, and the decimal mark if the text was not in plain notation.

    `resolve_mark(cells)` gives the mark for a column in which each cell can be read either way.
    """
    values = None if missing else arrow.plain_floats(cells)
    if values is None:
        cells = arrow.with_nulls(cells, missing)
        values = arrow.plain_floats(cells)
    if values is None and arrow.matching(cells[:1].fill_null("true"), TRUTH)[0]:
        with suppress(pa.ArrowInvalid):
            return arrow.floats(cells.cast(pa.bool_())), None
    if values is not None and _is_unambiguous(cells):
        return values, None
    mark = column_decimal_mark(cells[:2000]) or column_decimal_mark(cells)
    if mark is None:
        _require_numbers(cells, ".")
        mark = resolve_mark(cells) if arrow.matching(cells, _AMBIGUOUS).any() else "."
    else:
        _require_numbers(cells, mark)
    if values is not None and mark == ".":
        return values, None
    for old, new in (*((s, "") for s in _OTHER[mark] + _SPACES), (",", "."), ("−", "-")):
        if pc.any(pc.match_substring(cells, old)).as_py():
            cells = pc.replace_substring(cells, old, new)
    return arrow.floats(cells), mark


def _is_unambiguous(cells: pa.Array) -> bool:
    """Whether cells that Arrow parses are unambiguous: 1.234 may mean 1234, but 1.23 cannot."""
    for part in (cells[:50], cells):
        pointed = part.filter(pc.match_substring(part, "."))
        if not arrow.matching(pointed, _AMBIGUOUS).all():
            return True
    return len(pointed) == 0


def _require_numbers(cells: pa.Array, mark: str) -> None:  # or raise CellError, with advice
    wrong = arrow.to_mask(cells.is_valid()) & ~arrow.matching(cells, number_pattern(mark))
    if not wrong.any():
        return
    index = int(wrong.argmax())
    text, cell = quoted(cells[index].as_py()), cells[index : index + 1]
    if arrow.matching(cell, number_pattern(_OTHER[mark]))[0]:
        fault = f"does not fit the decimal {mark_name(mark)} of the rest of the column"
        raise arrow.CellError(index, f"{text} {fault}. Correct it.")
    if arrow.matching(cell, _BEYOND_LIMIT)[0]:
        count = counted(arrow.matching(cells, _BEYOND_LIMIT).sum(), "row")
        raise arrow.CellError(
            index,
            f"{text} is not a number, but a reading beyond a detection limit ({count}). kriglet "
            f"has no model of those, so {LIMIT_ADVICE}",
        )
    advice, more = "Write it as a plain number.", ""
    if not arrow.matching(cell, r".*[%$€£°(].*")[0]:
        more = " If the column is an input of labels or codes, name it with --categories."
    if not arrow.matching(cells, r"(?s:[^A-Za-z]*\d.*)").any():
        advice, more = "The column holds text: choose one of numbers.", ""
    arrow.refuse_unless(cells, ~wrong, "a number", advice, more)


def mark_name(mark: str) -> str:
    return "point" if mark == "." else "comma"


def resolve_decimal_mark(
    cells: pa.Array, agreed: str | None, point_is_usual: bool, label: str
) -> str:
    """The decimal mark of an ambiguous column such as 987, 1.234, 12.500, or else a CellError.

    `agreed` is the mark of the other columns. A writer that keeps the zeros of 12.500 would not
    write a bare 987, so a column with both suggests thousands, and the user is asked.
    """
    doubtful = arrow.matching(cells, _AMBIGUOUS)
    index = int(doubtful.argmax())
    text = cells[index].as_py()
    seen = "." if "." in text else ","
    bare = arrow.matching(cells, r"[-+−]?[1-9]\d{0,2}").any()
    like_thousands = bare and (doubtful & arrow.to_mask(pc.ends_with(cells, "0"))).any()
    if agreed and not (like_thousands and agreed == seen):
        return agreed
    if seen == "." and point_is_usual and not like_thousands:
        if bare:
            log.warning(
                "%s: %s is read with a decimal point. If it marks thousands, pass --decimal comma.",
                *(label, quoted(text)),
            )
        return "."
    raise arrow.CellError(
        index,
        f"the {mark_name(seen)} in {quoted(text)} may mark decimals or thousands. Pass --decimal "
        f"{mark_name(seen)} for decimals, or --decimal {mark_name(_OTHER[seen])} for thousands.",
    )


def without_marks(values: FloatArray, missing: Sequence[str]) -> FloatArray:
    """NaN for each value equal to a number in `missing`, so that -200 also matches "-200,0"."""
    for mark in missing:
        with suppress(ValueError):
            values = np.where(values == float(mark.replace(",", ".")), np.nan, values)
    return values


def likely_sentinel(values: FloatArray) -> float | None:
    """A customary code for a missing value, such as -999, if the column seems to use one.

    It is the least or greatest value, over half its own size from the others, and either the only
    negative one or further from them than they range.
    """
    known = values[~np.isnan(values)]
    if len(known) < 5:
        return None
    for extreme in (known.min(), known.max()):
        if len(rest := known[known != extreme]) < 3:
            continue
        is_code = extreme in _SENTINELS or abs(extreme) >= _FILL_VALUES > 1e6 * np.abs(rest).max()
        gap = np.abs(rest - extreme).min()
        if is_code and gap > abs(extreme) / 2 and (rest.min() >= 0 > extreme or gap > np.ptp(rest)):
            return float(extreme)
    return None
