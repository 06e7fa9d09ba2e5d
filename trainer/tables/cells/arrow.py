"""Operations on a column's cells in an Arrow array: missing values, patterns and conversions."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.tables.cells.names import quoted

_MARKS = (  # the texts that stand for a missing value, in lower case
    "|na|n/a|n.a.|n.a|n/d|n.d.|nd|k.a.|nan|-nan|nat|<na>|null|(null)|\\n|nil|none|missing|no data"
    "|-|--|---|–|—|?|.|..|...|…|:|#n/a|#na|#nv|#div/0!|#value!|#num!|#ref!|#null!|#name?"
)
MISSING = frozenset(_MARKS.split("|"))
_FEW = 300  # Arrow compiles a pattern at each call, which costs more than matching so few cells
_SAMPLE = 50  # cells by which a column's kind is judged
_MOST_MARKS = 3  # More distinct unreadable texts than this are data, and not marks for missing.
# An error code, or short text with no digit but 0 that is safe to paste into a shell.
_MARK_LIKE = re.compile(r'(?!.*[^\D0])[^"$`\\\n]{1,40}|(?i:e|err|error) ?\d+')
NO_TEXT = pa.nulls(1, pa.string())[0]


class CellError(Exception):
    """A cell cannot be read. The table adds the file, the row and the column to the message."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = int(index)


def refuse_unless(
    cells: pa.Array, valid: BoolArray, what: str, advice: str = "Correct it.", more: str = ""
) -> None:
    """Raise CellError for the first cell that is not `valid`, saying that it is not `what`.

    --missing is suggested only for what can be a mark: one of a few words among proper values.
    Anything with a value in it, such as "12%" or a date in an unknown form, would be lost.
    """
    if valid.all():
        return
    index = int(valid.argmin())
    text = cells[index].as_py()
    few = len(cells.filter(~valid).unique()) <= _MOST_MARKS
    if few and (valid & to_mask(cells.is_valid())).any() and _MARK_LIKE.fullmatch(text):
        advice = f"To treat it as missing, pass --missing {quoted(text)}."
    raise CellError(index, f"{quoted(text)} is not {what}. {advice}{more}")


def is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type))


def to_mask(mask: pa.Array) -> BoolArray:
    """An Arrow mask in NumPy, with null as False."""
    return np.array(mask.fill_null(False).to_numpy(zero_copy_only=False), dtype=bool)


def matching(cells: pa.Array, pattern: str) -> BoolArray:
    """Which cells match the whole of a pattern, which must suit both RE2 and `re`."""
    if len(cells) > _FEW:
        return to_mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))
    match = re.compile(pattern, re.ASCII).fullmatch
    return np.array([text is not None and bool(match(text)) for text in cells.to_pylist()], bool)


def sample(cells: pa.Array, marks: Sequence[object]) -> list[str]:
    """The first cells, as text, that are not missing. `marks` are further texts for missing."""
    known = MISSING | {str(mark).lower() for mark in marks}
    found = [text for text in as_text(cells[:_SAMPLE]).to_pylist() if text.lower() not in known]
    if len(found) < 10 and len(cells) > _SAMPLE:  # too few to judge by, so search the rest
        found = with_nulls(as_text(cells), marks).drop_null()[:_SAMPLE].to_pylist()
    return found


def match_rate(texts: Sequence[str], pattern: str) -> float:
    """The fraction of texts that match; 0 if there are none."""
    match = re.compile(pattern, re.ASCII).fullmatch
    return sum(bool(match(text)) for text in texts) / max(len(texts), 1)


def floats(cells: pa.Array) -> FloatArray:
    """Cells as float64, with NaN for null. Raises ArrowInvalid unless text is plain numbers."""
    return np.array(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def plain_floats(cells: pa.Array) -> FloatArray | None:
    """As `floats`, but None unless all the text is plain numbers."""
    try:
        floats(cells[:100])  # Arrow does not stop at the first failure, and each one is slow
        return floats(cells)
    except pa.ArrowInvalid:
        return None


def map_distinct(cells: pa.Array, function: Callable[[str], object]) -> FloatArray:
    """`function` of each cell, called once for each distinct text. None becomes NaN."""
    coded = cells.dictionary_encode()
    results = np.array(list(map(function, coded.dictionary.to_pylist())), float)
    return results[coded.indices.to_numpy()]


def with_nulls(cells: pa.Array, marks: Sequence[object] = ()) -> pa.Array:
    """Text with null for each mark of a missing value."""
    known = pa.array(sorted(MISSING | {str(mark).strip().lower() for mark in marks}), pa.string())
    return pc.if_else(pc.is_in(pc.utf8_lower(cells), known), NO_TEXT, cells)


def as_text(cells: pa.Array) -> pa.Array:
    """Any cells as text, with "" for null. A whole number has no point, and a date is ISO."""
    if pa.types.is_floating(cells.type):
        values = floats(cells)
        text = pc.if_else(np.isnan(values), NO_TEXT, cells.cast(pa.string()))
        large = (np.abs(values) >= 1e9) & (np.abs(values) < 2**53) & (values == np.rint(values))
        if large.any():  # Arrow would give these an exponent
            whole = pa.array(np.where(large, values, 0).astype(np.int64)).cast(pa.string())
            text = pc.if_else(large, whole, text)
        cells = text
    elif pa.types.is_timestamp(cells.type) or pa.types.is_time(cells.type):
        cells = pc.replace_substring_regex(cells.cast(pa.string()), r"\.0+($|[Z+-])", r"\1")
    elif pa.types.is_duration(cells.type):
        return as_text(pa.array(seconds_of(cells)))
    return cells.cast(pa.string()).fill_null("")


def seconds_of(cells: pa.Array) -> FloatArray:
    """Timestamps or durations in seconds."""
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[cells.type.unit]
    whole, part = np.divmod(cells.cast(pa.int64()).fill_null(0).to_numpy(), per_second)
    return np.where(to_mask(cells.is_valid()), whole + part / per_second, np.nan)
